//! `glff env`: the variables that a Pod would get, for work on a laptop or in a pipeline.

use super::options;
use super::output;
use super::remote::{self, Remote};
use crate::api::{FileFormat, PartialRollouts};
use crate::infra::gitlab::Detail;
use crate::model::flags::environment::Keywords;
use crate::model::flags::evaluate::evaluate;
use crate::model::flags::{files, filter::Filter, lifecycle::Lifecycle};
use anyhow::Context;
use std::{ffi::OsString, os::unix::process::CommandExt};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// The GitLab environment, as a resource's environmentScope would name it. Default: the job's CI_ENVIRONMENT_NAME
    #[arg(long, short, env = "GLFF_ENVIRONMENT", value_parser = options::environment)]
    environment: Option<String>,
    /// Whether a flag that is on for only some users counts as on
    #[arg(
        long,
        value_enum,
        ignore_case = true,
        default_value = "enabled",
        value_name = "CHOICE"
    )]
    partial_rollouts: PartialRollouts,
    /// Keep only the flags that match these patterns, as a resource's filter.names would
    #[arg(long, value_delimiter = ',', value_name = "PATTERNS", value_parser = pattern)]
    names: Vec<String>,
    /// Leave out the flags that are off
    #[arg(long)]
    omit_disabled: bool,
    /// The output's format. flagd and unleash are the files flagd.json and unleash.json, with their user IDs
    #[arg(
        long,
        short,
        value_enum,
        default_value = "text",
        value_name = "FORMAT",
        conflicts_with = "command"
    )]
    output: Format,
    /// A command to run with the variables set
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Flagd,
    Unleash,
}

fn pattern(text: &str) -> Result<String, String> {
    crate::model::spec::syntax::flag_pattern(text).map(|()| text.into())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let environment = options::or_variable(args.environment, "CI_ENVIRONMENT_NAME", options::environment)?
        .context("give the environment with --environment or GLFF_ENVIRONMENT, or give the job an `environment:`")?;
    let file = match args.output {
        Format::Flagd => Some(FileFormat::Flagd),
        Format::Unleash => Some(FileFormat::Unleash),
        Format::Text | Format::Json => None,
    };
    let detail = if file.is_some() {
        Detail::Users
    } else {
        Detail::Audience
    };
    let list = args.remote.fetch(detail).await?;
    let lifecycle = Lifecycle::default();
    let filter = Filter {
        names: args.names.into(),
        omit_disabled: args.omit_disabled,
    };
    let (flags, unmatched) = filter.select(&list.flags().collect::<Vec<_>>(), &lifecycle);
    let evaluation = evaluate(
        flags.iter().copied(),
        &environment,
        args.partial_rollouts,
        &Keywords::default(),
    );
    remote::warn_of_other_spelling(&environment, &list);
    // A file keeps who a flag is on for, so `--partial-rollouts` matters only where it changes the file.
    let by_choice = file.map(|file| {
        [PartialRollouts::Enabled, PartialRollouts::Disabled]
            .map(|choice| file.definitions(&flags, &environment, choice))
    });
    let plays_no_part = |key: &str| {
        by_choice
            .as_ref()
            .is_some_and(|[enabled, disabled]| enabled.get(key) == disabled.get(key))
    };
    for warning in unmatched.iter().chain(evaluation.warnings(plays_no_part)) {
        output::message(&format!("warning: {}: {}", warning.reason, warning.message));
    }
    let definitions =
        file.unwrap_or(FileFormat::Flagd)
            .definitions(&flags, &environment, args.partial_rollouts);
    let mut resolved = lifecycle.resolve(None, evaluation.decisions);
    filter.omit(&mut resolved, &lifecycle, |key| {
        files::is_on_for_some(&definitions, key)
    });
    // A key is letters, digits and underscores whatever the flag is called, so the lines are safe to source.
    let variables = resolved
        .decisions
        .iter()
        .map(|(key, decision)| (key, decision.value.to_string()));
    match (args.command.split_first(), file) {
        (Some((program, arguments)), _) => Err(std::process::Command::new(program)
            .args(arguments)
            .envs(variables)
            .exec())
        .context(format!("cannot run {program:?}")),
        (None, Some(file)) => {
            let document = file.document(&resolved, &definitions, &lifecycle, usize::MAX);
            output::json(&serde_json::from_str(&document.unwrap_or_default())?)
        }
        (None, None) if args.output == Format::Json => output::json(&variables.collect()),
        (None, None) => output::print(
            &variables
                .map(|(key, value)| format!("{key}={value}\n"))
                .collect::<String>(),
        ),
    }
}
