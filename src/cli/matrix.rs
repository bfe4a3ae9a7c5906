//! `glff matrix`: a project's flags by environment.

use super::options;
use super::output::{self, Colour, Format, cell, plain};
use super::remote::{self, Remote};
use crate::api::EnvironmentNames;
use crate::model::flags::environment::Keywords;
use crate::model::flags::environment::other_spelling;
use crate::model::flags::{Audience, Flag, key_of};
use crate::model::spec::duration;
use serde_json::{Map, json};
use std::{collections::BTreeSet, time::Duration};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// The columns. Default: the scopes of the keyword table, and every other that a flag names
    #[arg(long, short, value_delimiter = ',', value_parser = options::environment)]
    environment: Vec<String>,
    /// Mark a flag as possibly stale if it is on everywhere and GitLab dates its last update this far back
    #[arg(long, default_value = "28d", value_name = "DURATION", value_parser = duration::parse_with_days)]
    stale_after: Duration,
    /// The output's format
    #[arg(long, short, value_enum, default_value = "text", value_name = "FORMAT")]
    output: Format,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let list = args.remote.fetch(Default::default()).await?;
    // The columns and the test for stale flags go by the names that the project uses.
    let short = Keywords::default();
    let uses_full_names = short
        .scopes()
        .any(|scope| other_spelling(scope, list.flags()).is_some());
    let names = if uses_full_names {
        EnvironmentNames::Full
    } else {
        EnvironmentNames::Short
    };
    let keywords = Keywords { names, ..short };
    let mut environments: Vec<&str> = args.environment.iter().map(String::as_str).collect();
    if environments.is_empty() {
        let named: BTreeSet<_> = list
            .flags()
            .flat_map(|flag| flag.rules.iter())
            .map(|rule| &*rule.scope)
            .collect();
        let others = named
            .into_iter()
            .filter(|scope| *scope != "*" && !keywords.scopes().any(|known| known == *scope));
        environments.extend(keywords.scopes().chain(others));
    }
    for environment in &environments {
        remote::warn_of_other_spelling(environment, &list);
    }
    let cutoff = jiff::Timestamp::now().checked_sub(args.stale_after).ok();
    let is_stale = |flag: &Flag| {
        flag.is_on_everywhere(&keywords) && flag.updated_at.is_some_and(|at| Some(at) <= cutoff)
    };
    let state = |flag: &Flag, environment| match flag.active.map(|_| flag.audience(environment)) {
        None => ("unknown", Colour::Red),
        Some(Audience::Nobody) => ("off", Colour::Dim),
        Some(Audience::Some) => ("partial", Colour::Yellow),
        Some(Audience::Everyone) => ("on", Colour::Green),
    };

    if args.output == Format::Json {
        let flags = list.flags().map(|flag| {
            let states: Map<_, _> =
                environments.iter().map(|name| (name.to_string(), state(flag, name).0.into())).collect();
            json!({"name": flag.name, "key": key_of(&flag.name), "environments": states, "stale": is_stale(flag)})
        });
        return output::json(
            &json!({"environments": environments, "flags": flags.collect::<Vec<_>>()}),
        );
    }
    let mut rows = vec![output::header(
        ["FLAG", "KEY"]
            .into_iter()
            .chain(environments.iter().copied())
            .chain(["NOTE"]),
    )];
    for flag in list.flags() {
        let names = [
            plain(&flag.name),
            plain(key_of(&flag.name).unwrap_or_else(|| "-".into())),
        ];
        let states = environments
            .iter()
            .map(|name| state(flag, name))
            .map(|(text, colour)| cell(text, colour));
        rows.push(
            names
                .into_iter()
                .chain(states)
                .chain(is_stale(flag).then(|| cell("possibly stale", Colour::Yellow)))
                .collect(),
        );
    }
    output::print(&output::table(&rows))
}
