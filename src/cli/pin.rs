//! `glff pin` and `glff unpin`: set or remove a pin by annotation on each resource that has a flag.

use super::options;
use super::output::{self, Colour, Format, cell, header, plain, table};
use super::progress::{self, POLL, SECOND_LOOK, Step, USUAL_TIMEOUT};
use super::resources::{Choice, Found, Search};
use crate::api::{Reason, Warning, names};
use crate::infra::cluster::{Api, ApiError, path};
use crate::model::flags::evaluate::Decisions;
use crate::model::flags::lifecycle::{Lifecycle, Pin};
use crate::model::flags::{self, key_of_name_or_key, name_of};
use crate::model::spec::{duration, project::Project};
use crate::text::nearest;
use futures::StreamExt;
use serde_json::{Map, Value, json};
use std::collections::BTreeSet;
use std::{process::ExitCode, time::Duration};
use tokio::time::{Instant, sleep};

const CONCURRENT_CALLS: usize = 8;
const WAIT_FOR_THE_OPERATOR: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct PinArgs {
    /// The flag's name in GitLab or its key, and true or false, such as new_ui=false
    #[arg(value_name = "FLAG=VALUE", value_parser = flag_and_value)]
    pin: (Flag, bool),
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct UnpinArgs {
    /// The flag's name in GitLab, or its key
    #[arg(value_parser = flag)]
    flag: Flag,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    choice: Choice,
    /// Only the resources that read this project, as their spec gives it
    #[arg(long, value_parser = Project::parse)]
    project: Option<Project>,
    /// Only the resources of this environment
    #[arg(long, value_parser = options::environment)]
    environment: Option<String>,
    /// Show what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Wait until the running Pods have the value
    #[arg(long)]
    wait: bool,
    /// How long to wait at most. Default: 5m
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
    /// The output's format
    #[arg(long, short, value_enum, default_value = "text", value_name = "FORMAT")]
    output: Format,
}

#[derive(Clone)]
struct Flag {
    name: String,
    key: String,
}

fn flag(text: &str) -> Result<Flag, &'static str> {
    let key = options::key_of_flag(text)?;
    let name = if flags::is_valid_name(text) {
        flags::split_name(text).0.into()
    } else {
        name_of(&key)
    };
    Ok(Flag { name, key })
}

fn flag_and_value(text: &str) -> Result<(Flag, bool), &'static str> {
    let allowed = "must be a flag and true or false, such as new_ui=false";
    let (name, value) = text.split_once('=').ok_or(allowed)?;
    Ok((flag(name)?, value.parse().map_err(|_| allowed)?))
}

/// What the command does with one resource.
struct Row {
    found: Found,
    /// The annotations to set and to remove.
    annotations: Map<String, Value>,
    result: Result<String, String>,
    /// True until the Pods have the result, if there is one to wait for.
    is_open: bool,
}

/// Returns why a pin would not decide the flag in some version range, and whether it would in any other.
fn obstacle(lifecycle: &Lifecycle, flag: &Flag, value: bool) -> (Option<String>, bool) {
    if lifecycle
        .flags
        .iter()
        .all(|declared| declared.key != flag.key)
    {
        return (None, true);
    }
    let mut lifecycle = lifecycle.clone();
    lifecycle.pins.insert(
        flag.key.clone(),
        Pin {
            name: flag.name.clone(),
            value: Some(value),
        },
    );
    let (mut obstacle, mut decides) = (None, false);
    for range in lifecycle.ranges().into_iter().map(Some).chain([None]) {
        let mut resolved = lifecycle.resolve(range, Decisions::new());
        decides |= resolved.pinned.contains_key(&flag.key);
        // A version that lacks the flag, or has it unfinished, is meant to keep it off.
        let other = resolved
            .decisions
            .remove(&flag.key)
            .filter(|own| own.value != value && (own.value || range.is_none()));
        obstacle = other.map(|own| own.reason).or(obstacle);
    }
    (obstacle, decides)
}

/// Decides the row of a resource that has the flag. A `value` of `None` unpins it.
fn plan(found: Found, flag: &Flag, value: Option<bool>) -> Row {
    let (resource, key) = (&found.resource, &flag.key);
    let is_its_own = |name: &&String| {
        name.strip_prefix(names::PIN_PREFIX)
            .and_then(key_of_name_or_key)
            .as_ref()
            == Some(key)
    };
    let mut annotations: Map<_, _> = found
        .pin_annotations
        .iter()
        .filter(is_its_own)
        .map(|name| (name.clone(), Value::Null))
        .collect();
    let mut declared = resource.lifecycle.flags.iter();
    let gate = declared
        .find(|declared| declared.key == *key)
        .and_then(|declared| declared.pin);
    let result = match value {
        None if annotations.is_empty() && gate.is_some() => {
            Err("spec.gates pins it; remove it from the resource's manifest".into())
        }
        None if annotations.is_empty() => Ok("not pinned".into()),
        None if resource.is_suspended() => {
            Err("it is unpinned, but keeps its value while spec.suspend is true".into())
        }
        None => Ok(gate.map_or("unpinned".into(), |gate| {
            format!("unpinned, and spec.gates pins it to {gate}")
        })),
        Some(_) if resource.is_suspended() || resource.config.is_none() => {
            annotations.clear();
            Err(match resource.is_suspended() {
                true => {
                    "spec.suspend is true; set it to false and pin again, or edit the Secret".into()
                }
                false => format!(
                    "its spec is invalid: {}",
                    resource.findings.describe_errors()
                ),
            })
        }
        Some(value) => {
            let (obstacle, decides) = obstacle(&resource.lifecycle, flag, value);
            if decides {
                annotations.insert(
                    format!("{}{}", names::PIN_PREFIX, flag.name),
                    value.to_string().into(),
                );
            } else {
                annotations.clear();
            }
            match obstacle {
                Some(reason) if decides => Err(format!(
                    "it is pinned only in the versions that allow that, as in others {reason}"
                )),
                Some(reason) => Err(format!("{reason}; change that in the resource's manifest")),
                None if decides => Ok(format!("pinned to {value}")),
                None => Ok(format!("locked to {value} already")),
            }
        }
    };
    Row {
        is_open: result.is_ok() && !annotations.is_empty(),
        found,
        annotations,
        result,
    }
}

pub async fn pin(args: PinArgs) -> anyhow::Result<ExitCode> {
    run(&args.pin.0, Some(args.pin.1), &args.common).await
}

pub async fn unpin(args: UnpinArgs) -> anyhow::Result<ExitCode> {
    run(&args.flag, None, &args.common).await
}

async fn run(flag: &Flag, value: Option<bool>, args: &Common) -> anyhow::Result<ExitCode> {
    let (mut rows, mut other_keys) = (Vec::new(), BTreeSet::new());
    let consider = |found: Found| {
        let (resource, contents) = (&found.resource, &found.status.contents);
        let project = resource.source.as_ref().map(|(_, project)| project);
        let is_chosen = args
            .project
            .as_ref()
            .is_none_or(|wanted| project == Some(wanted))
            && args
                .environment
                .as_ref()
                .is_none_or(|wanted| wanted == found.environment());
        let is_annotated = value.is_none() && resource.lifecycle.pins.contains_key(&flag.key);
        if is_chosen && contents.keys().all(|key| key != flag.key) {
            other_keys.extend(contents.keys().map(String::from));
        }
        if is_chosen && (contents.has_key(&flag.key) || is_annotated) {
            rows.push(plan(found, flag, value));
        }
    };
    let mut search = args.choice.search(consider).await?;
    if !args.dry_run {
        let api = &search.api;
        futures::stream::iter(&mut rows)
            .for_each_concurrent(CONCURRENT_CALLS, |row| annotate(api, row))
            .await;
        let if_it_has_the_flag = async |mut row: Row| {
            let is_in_doubt =
                value.is_some() && row.is_open && row.found.status.contents.may_hide(&flag.key);
            let lacks_it = is_in_doubt && take_back_if_unknown(api, &mut row, &flag.key).await;
            (!lacks_it).then_some(row)
        };
        let checked = futures::future::join_all(rows.into_iter().map(if_it_has_the_flag)).await;
        rows = checked.into_iter().flatten().collect();
    }
    if rows.is_empty() {
        let narrowed = if args.project.is_some() || args.environment.is_some() {
            " of that project and environment"
        } else {
            ""
        };
        let hint = match nearest(&flag.key, other_keys.iter().map(String::as_str)) {
            Some(key) => format!("the nearest is {}", name_of(key)),
            None => "`kubectl get glff -A` lists the resources".into(),
        };
        search.fail(&format!(
            "no resource{narrowed} in {} has the flag {}; {hint}",
            search.place, flag.name
        ));
        return Ok(search.exit_code());
    }
    if args.output == Format::Text {
        print_table(&rows, flag, args.dry_run)?;
    }
    if args.wait && !args.dry_run {
        wait(
            &search.api,
            &mut rows,
            flag,
            value,
            args.timeout.unwrap_or(USUAL_TIMEOUT),
        )
        .await;
    }
    finish(&mut search, &rows, flag, value, args)
}

/// Flux removes what kubectl's field managers have written, and leaves ours alone.
async fn annotate(api: &Api, row: &mut Row) {
    let path = path::resource(&row.found.namespace, &row.found.resource.name);
    let patch = json!({"metadata": {"annotations": row.annotations}});
    if !row.annotations.is_empty()
        && let Err(error) = api.patch_as(names::FIELD_MANAGER, &path, &patch).await
    {
        (row.result, row.is_open) = (Err(error.to_string()), false);
    }
}

/// Returns the operator's warning that the resource has no such flag, if it has given one.
fn unknown_flag<'a>(found: &'a Found, key: &str) -> Option<&'a Warning> {
    let mut warnings = found.status.contents.warnings.iter().flatten();
    warnings.find(|one| one.tells_of_unknown_flag(&name_of(key)))
}

/// A status that is cut short does not show whether its resource has the flag, so it is pinned in case it does. This
/// takes the pin back if the operator then finds no such flag in GitLab's list, and returns whether it did.
async fn take_back_if_unknown(api: &Api, row: &mut Row, key: &str) -> bool {
    let path = path::resource(&row.found.namespace, &row.found.resource.name);
    let deadline = Instant::now() + WAIT_FOR_THE_OPERATOR;
    while Instant::now() < deadline {
        let json = api.get(&path).await.ok().flatten();
        match json.and_then(|json| Found::parse(&json).ok()) {
            Some(found) if found.status.contents.pin_of(key).is_some() => break,
            Some(found) if unknown_flag(&found, key).is_some() => {
                if found.resource.status.reason != Some(Reason::Synced) {
                    break;
                }
                row.annotations
                    .values_mut()
                    .for_each(|value| *value = Value::Null);
                annotate(api, row).await;
                return row.result.is_ok();
            }
            _ => sleep(POLL).await,
        }
    }
    false
}

fn print_table(rows: &[Row], flag: &Flag, is_dry_run: bool) -> anyhow::Result<()> {
    let row = |Row { found, result, .. }: &Row| {
        let mut on_trial = found
            .status
            .contents
            .trial
            .iter()
            .flat_map(|trial| &trial.keys);
        let on_trial = on_trial
            .find(|new| new.key == flag.key)
            .map(|new| new.value.unwrap_or_default());
        let was = found.status.contents.value_of(&flag.key);
        let was = was.map_or("unknown".into(), |value| value.to_string())
            + &on_trial.map_or(String::new(), |new| format!(" ({new} on trial)"));
        let result = match result {
            Ok(done) if is_dry_run => plain(format!("{done} (dry run)")),
            Ok(done) => cell(done, Colour::Green),
            Err(reason) => cell(format!("failed: {reason}"), Colour::Red),
        };
        let place = [
            &found.namespace,
            &*found.resource.name,
            &found.project(),
            found.environment(),
            &flag.key,
            &was,
        ];
        place.into_iter().map(plain).chain([result]).collect()
    };
    let titles = header([
        "NAMESPACE",
        "NAME",
        "PROJECT",
        "ENVIRONMENT",
        "KEY",
        "WAS",
        "RESULT",
    ]);
    output::print(&table(
        &[titles]
            .into_iter()
            .chain(rows.iter().map(row))
            .collect::<Vec<_>>(),
    ))
}

/// An annotation raises no generation, so only `status.pins` shows that the operator has seen it.
fn step_of(found: &Found, key: &str, value: Option<bool>) -> Step {
    let (resource, status) = (&found.resource, &found.status);
    let gate = resource
        .lifecycle
        .flags
        .iter()
        .find(|flag| flag.key == key)
        .and_then(|flag| flag.pin);
    let (applied, synced) = (
        status.contents.pin_of(key).map(|pin| pin.value),
        status.summary.readiness.synced(),
    );
    // Lists of users that do not fit keep no pin out, and Delivered tells whether they concern this flag.
    let lacks_only_lists = resource.status.reason == Some(Reason::SecretWriteFailed)
        && status
            .summary
            .oversized
            .as_ref()
            .is_some_and(|all| all.written);
    let failure = synced
        .filter(|synced| !synced.is_true() && !lacks_only_lists)
        .map(progress::describe);
    // A pin needs no GitLab, only a Secret that may be written.
    let is_unwritable = matches!(
        resource.status.reason,
        Some(
            Reason::NotAllowed
                | Reason::NamespaceNotServed
                | Reason::SecretConflict
                | Reason::SecretWriteFailed
        )
    );
    let is_unseen = applied != value.or(gate) && (value.is_some() || applied.is_some());
    match (value, failure) {
        _ if resource.lifecycle.annotated_pin(key) != value => {
            Step::Failed("someone has changed the pin since".into())
        }
        (_, Some(failure)) if is_unseen && is_unwritable => Step::Failed(failure),
        _ if is_unseen => match unknown_flag(found, key) {
            Some(warning) => Step::Failed(warning.message.clone()),
            None => Step::Waiting("waiting for the operator to apply it".into()),
        },
        (None, Some(failure)) if is_unwritable => Step::Failed(failure),
        (None, Some(failure)) => Step::Failed(format!(
            "it may keep the pinned value until GitLab answers; {failure}"
        )),
        _ => progress::of(status, resource.generation, Some(key)),
    }
}

async fn wait(api: &Api, rows: &mut [Row], flag: &Flag, value: Option<bool>, timeout: Duration) {
    let deadline = Instant::now() + timeout;
    let wait_for_one = async |row: &mut Row| {
        let (namespace, name) = (&row.found.namespace, &row.found.resource.name);
        let (mut shown, mut last_hope) = (String::new(), Instant::now());
        let result = loop {
            let step = match api.get(&path::resource(namespace, name)).await {
                Ok(Some(json)) => Found::parse(&json).map_or_else(
                    |error| Step::Failed(error.to_string()),
                    |found| step_of(&found, &flag.key, value),
                ),
                Ok(None) => Step::Failed("the resource was deleted".into()),
                Err(
                    error @ ApiError::Refused {
                        code: 401 | 403, ..
                    },
                ) => Step::Failed(error.to_string()),
                Err(error) => Step::Waiting(error.to_string()),
            };
            match step {
                Step::Delivered(_) => break Ok(()),
                Step::Failed(reason) if last_hope.elapsed() >= SECOND_LOOK => break Err(reason),
                Step::Failed(_) => {}
                Step::Waiting(what) if Instant::now() >= deadline => {
                    break Err(format!("--timeout has passed: {what}"));
                }
                Step::Waiting(what) => {
                    if what != shown {
                        output::message(&format!("{namespace}/{name}: {what}"));
                    }
                    (shown, last_hope) = (what, Instant::now());
                }
            }
            sleep(2 * POLL).await;
        };
        let done = row.result.clone().unwrap_or_default();
        row.result = result
            .map_err(|reason| format!("it is {done}, but its Pods may lack that: {reason}"))
            .map(|()| done);
        row.is_open = false;
    };
    // The operator works on all of them at once, so those that come later in this queue are soon done.
    let open = rows.iter_mut().filter(|row| row.is_open);
    futures::stream::iter(open)
        .for_each_concurrent(4 * CONCURRENT_CALLS, &wait_for_one)
        .await;
}

fn finish(
    search: &mut Search,
    rows: &[Row],
    flag: &Flag,
    value: Option<bool>,
    args: &Common,
) -> anyhow::Result<ExitCode> {
    for Row { found, result, .. } in rows {
        if let Err(reason) = result {
            search.fail(&format!(
                "{}/{}: {reason}",
                found.namespace, found.resource.name
            ));
        }
    }
    if args.output == Format::Json {
        let row = |Row { found, result, .. }: &Row| {
            json!({
                "namespace": found.namespace, "name": found.resource.name, "project": found.project(), "environment": found.environment(),
                "key": flag.key, "value": value, "ok": result.is_ok(), "result": result.as_ref().unwrap_or_else(|reason| reason),
            })
        };
        output::json(&rows.iter().map(row).collect())?;
    }
    if !args.dry_run && !search.has_failed {
        let (key, unpin) = (&flag.key, unpin_line(flag, rows, args));
        let omits = |row: &Row| {
            row.found
                .resource
                .config
                .as_ref()
                .is_some_and(|config| config.filter.omit_disabled)
        };
        let or_unset = if value == Some(false) && rows.iter().any(omits) {
            ", or no such variable under omitDisabled"
        } else {
            ""
        };
        output::message(&match (value, args.wait) {
            (Some(value), true) => format!(
                "Every running Pod of these has {key}={value}{or_unset}. The pin lasts until `{unpin}`."
            ),
            (Some(_), false) => format!(
                "The pin lasts until `{unpin}`. Run this again with --wait to see it reach the Pods."
            ),
            (None, true) => format!(
                "Every running Pod of these has the value of {key} that it would have without the pin."
            ),
            (None, false) => format!(
                "GitLab decides {key} again, so make sure that it has the value that you want."
            ),
        });
    }
    Ok(search.exit_code())
}

/// Returns the command that removes the pins of these rows, and no others.
fn unpin_line(flag: &Flag, rows: &[Row], args: &Common) -> String {
    let place = match rows.first() {
        Some(row) if !args.choice.all_namespaces => format!("-n {}", row.found.namespace),
        _ => "-A".into(),
    };
    let words = [
        Some(format!("glff unpin {}", flag.name)),
        args.choice.name.clone(),
        Some(place),
        args.project
            .as_ref()
            .map(|project| format!("--project {project}")),
        args.environment
            .as_ref()
            .map(|scope| format!("--environment '{scope}'")),
    ];
    words.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
