//! `glff history`: which flags changed and when, over many resources.

use super::output::{self, Colour, Format, cell, header, plain, table};
use super::resources::{Choice, Found};
use crate::api::ChangeCause;

use crate::model::spec::duration;
use jiff::Timestamp;
use std::{process::ExitCode, time::Duration};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    choice: Choice,
    /// Show only the changes of this last while, such as 30m or 2d. Default: each resource's last 20
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_with_days)]
    since: Option<Duration>,
    /// The output's format
    #[arg(long, short, value_enum, default_value = "text", value_name = "FORMAT")]
    output: Format,
}

#[derive(serde::Serialize)]
struct Change {
    time: Timestamp,
    namespace: String,
    name: String,
    project: String,
    environment: String,
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<bool>,
    /// One of `status.history`'s causes, or `Trial`.
    cause: String,
    /// What has become of the change, in words.
    state: &'static str,
}

fn changes_of(found: &Found) -> Vec<Change> {
    let contents = &found.status.contents;
    let change = |time, key: &str, value, cause, state| Change {
        time,
        namespace: found.namespace.clone(),
        name: found.resource.name.to_string(),
        project: found.project(),
        environment: found.environment().into(),
        key: key.into(),
        value,
        cause,
        state,
    };
    let mut changes = Vec::new();
    for trial in contents.trial.iter() {
        let state = if trial.workload.is_some() {
            "on trial in some Pods"
        } else {
            "waits for its trial"
        };
        changes.extend(
            trial
                .keys
                .iter()
                .map(|new| change(trial.since, &new.key, new.value, "Trial".into(), state)),
        );
    }
    let history = contents.history.as_deref().unwrap_or_default();
    for (at, entry) in history.iter().enumerate() {
        let mut later = history.iter().take(at);
        let state = match entry.cause {
            ChangeCause::Rejected => "failed its trial, and was taken back",
            _ if later.any(|one| one.key == entry.key && one.cause != ChangeCause::Rejected) => {
                "changed again since"
            }
            _ if found.resource.has_unwritten_flags()
                && !found.status.only_others_are_oversized(&entry.key) =>
            {
                "may not be in force, as a Secret cannot be written"
            }
            ChangeCause::Spec if contents.pin_of(&entry.key).is_some() => "in force, by a pin",
            _ if contents.pin_of(&entry.key).is_some() => "in force, and pinned since",
            _ => "in force",
        };
        changes.push(change(
            entry.time,
            &entry.key,
            entry.value,
            format!("{:?}", entry.cause),
            state,
        ));
    }
    changes
}

/// Words an age as kubectl does, in its largest unit.
fn age(time: Timestamp, now: Timestamp) -> String {
    match now.duration_since(time).as_secs().max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let now = Timestamp::now();
    let start = args.since.and_then(|span| now.checked_sub(span).ok());
    let mut changes = Vec::new();
    let note = |found| {
        changes.extend(
            changes_of(&found)
                .into_iter()
                .filter(|one| Some(one.time) >= start),
        )
    };
    let search = args.choice.search(note).await?;
    changes.sort_by_key(|change| std::cmp::Reverse(change.time));
    if args.output == Format::Json {
        output::json(&serde_json::to_value(changes)?)?;
        return Ok(search.exit_code());
    }
    if changes.is_empty() {
        let since = args.since.map_or(String::new(), |span| {
            format!(" in the last {}", duration::display(span))
        });
        output::message(&format!("no flag has changed in {}{since}", search.place));
        return Ok(search.exit_code());
    }
    let row = |change: &Change| {
        let value = match change.value {
            Some(true) => cell("true", Colour::Green),
            Some(false) => plain("false"),
            None => plain("unset"),
        };
        let (time, age) = (change.time.to_string(), age(change.time, now));
        let place = [
            &time,
            &age,
            &change.namespace,
            &change.name,
            &change.project,
            &change.environment,
            &change.key,
        ];
        place
            .into_iter()
            .map(plain)
            .chain([value, plain(&change.cause), plain(change.state)])
            .collect()
    };
    let titles = header([
        "TIME",
        "AGE",
        "NAMESPACE",
        "NAME",
        "PROJECT",
        "ENVIRONMENT",
        "KEY",
        "VALUE",
        "CAUSE",
        "STATE",
    ]);
    let rows: Vec<_> = [titles]
        .into_iter()
        .chain(changes.iter().map(row))
        .collect();
    output::print(&table(&rows))?;
    output::message(
        "To switch a flag off, run `glff pin KEY=false -A --project PROJECT --wait`. With --dry-run it only shows where that goes.",
    );
    Ok(search.exit_code())
}
