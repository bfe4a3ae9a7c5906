//! `glff explain`. It reads resources and their namespace's workloads, so the `view` role is enough.

use super::options;
use super::output::{self, Cell, Colour, Format, cell, header, plain, table};
use crate::api::{
    Condition, DELIVERED, DeliveredReason, FlagsStatus, READY, SYNCED, Stored, variant_named,
    whole_seconds,
};
use crate::decide::inject::{Injectable, selects};
use crate::infra::cluster::{Api, path};

use crate::model::flags::environment::Source;
use crate::model::state::Resource;
use crate::model::workload::{KINDS, Kind};

use super::resources::{Choice, Found};
use crate::api::{Contents, PinStatus};
use crate::model::flags::name_of;
use crate::text::nearest;
use serde_json::json;
use std::{collections::BTreeSet, process::ExitCode};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    choice: Choice,
    /// Show only this flag, in the resources that have it. Give its name in GitLab, or its key
    #[arg(long, value_name = "FLAG", value_parser = options::key_of_flag)]
    flag: Option<String>,
    /// The output's format
    #[arg(long, short, value_enum, default_value = "text", value_name = "FORMAT")]
    output: Format,
}

#[derive(serde::Serialize)]
struct FlagUser {
    kind: String,
    name: String,
    /// The resource's Secret that the workload's template names, if any.
    secret: Option<String>,
    behind: bool,
    state: String,
}

/// A workload's kind, name and JSON.
type Listed = (&'static Kind, String, String);

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut resources, mut other_keys) = (Vec::new(), BTreeSet::new());
    let consider = |mut found: Found| match &args.flag {
        Some(key) if !found.status.contents.has_key(key) => {
            other_keys.extend(found.status.contents.keys().map(String::from))
        }
        key => {
            if let Some(key) = key {
                if found.status.contents.may_hide(key) {
                    output::message(&format!(
                        "warning: the status of {}/{} is cut short, and does not list {key}; look it up in Secret {}",
                        found.namespace, found.resource.name, found.resource.secret_names.target
                    ));
                }
                keep_only(key, &mut found.status.contents);
            }
            resources.push(found);
        }
    };
    let mut search = args.choice.search(consider).await?;
    if let (Some(key), []) = (&args.flag, &resources[..]) {
        let nearest = nearest(key, other_keys.iter().map(String::as_str));
        let hint = nearest.map_or(String::new(), |key| {
            format!("; the nearest is {}", name_of(key))
        });
        search.fail(&format!(
            "no resource in {} has the flag {}{hint}",
            search.place,
            name_of(key)
        ));
    }
    let is_one = args.choice.name.is_some() && !args.choice.all_namespaces;
    let (mut reports, mut pages) = (Vec::new(), Vec::new());
    for of_namespace in resources.chunk_by(|one, other| one.namespace == other.namespace) {
        let Some(Found { namespace, .. }) = of_namespace.first() else {
            continue;
        };
        let listed = match list_workloads(&search.api, namespace).await {
            Err(error) if args.choice.all_namespaces => {
                search.fail(&format!(
                    "the workloads of namespace {namespace} cannot be listed: {error}"
                ));
                Vec::new()
            }
            listed => listed?,
        };
        for Found {
            resource, status, ..
        } in of_namespace
        {
            let (name, workloads) = (&resource.name, consumers(&listed, resource, status));
            if !resource.status.is_current {
                output::message(&format!(
                    "warning: the operator has not caught up with the newest spec of {name}; check that it is running"
                ));
            }
            let title = match (is_one, args.choice.all_namespaces) {
                (true, _) => String::new(),
                (false, true) => format!("== {namespace}/{name}\n"),
                (false, false) => format!("== {name}\n"),
            };
            pages.push(title + &page(resource, status, &workloads, search.outage.as_deref()));
            let is_current = resource.status.is_current && search.outage.is_none();
            reports.push(json!({"namespace": namespace, "name": name, "current": is_current, "status": status, "workloads": workloads}));
        }
    }
    match (args.output, &reports[..]) {
        (Format::Text, _) => output::print(&pages.join("\n"))?,
        (Format::Json, [report]) if is_one => output::json(report)?,
        (Format::Json, _) => output::json(&reports.into())?,
    }
    Ok(search.exit_code())
}

/// Leaves out what status says of other flags.
fn keep_only(key: &str, contents: &mut Contents) {
    contents
        .flags
        .iter_mut()
        .for_each(|flags| flags.retain(|flag| flag.key == key));
    contents
        .omitted
        .iter_mut()
        .for_each(|omitted| omitted.retain(|other| other == key));
    contents
        .pins
        .iter_mut()
        .for_each(|pins| pins.retain(|pin| pin.key == key));
    contents
        .rejected
        .iter_mut()
        .for_each(|held| held.retain(|held| held.key == key));
    contents
        .history
        .iter_mut()
        .for_each(|history| history.retain(|entry| entry.key == key));
    if let Some(trial) = &mut contents.trial {
        trial
            .waiting
            .iter_mut()
            .chain([&mut trial.keys])
            .for_each(|keys| keys.retain(|new| new.key == key));
    }
}

fn page(
    resource: &Resource,
    status: &FlagsStatus,
    workloads: &[FlagUser],
    outage: Option<&str>,
) -> String {
    let mut overview = overview(resource, status);
    overview.splice(
        ..0,
        outage.map(|outage| vec![cell("Operator", Colour::Bold), cell(outage, Colour::Red)]),
    );
    let sections = [
        overview,
        keys(status),
        pins(resource, status),
        trial(status),
        rejected(status),
        ranges(status),
        consumer_rows(workloads),
        history(status),
        warnings(status),
    ];
    let tables = sections.iter().filter(|rows| rows.len() > 1);
    tables
        .map(|rows| table(rows))
        .collect::<Vec<_>>()
        .join("\n")
}

fn pins(resource: &Resource, status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let row = |pin: &PinStatus| {
        let remedy = match resource.lifecycle.annotated_pin(&pin.key) {
            Some(_) => format!("run `glff unpin {}`", name_of(&pin.key)),
            None => "remove it from spec.gates".into(),
        };
        vec![
            cell(format!("{}={}", pin.key, pin.value), Colour::Yellow),
            plain(pin.since.to_string()),
            plain(remedy),
        ]
    };
    titled(
        &["PINNED", "SINCE", "TO HAND IT BACK"],
        status.contents.pins.iter().flatten().map(row),
    )
}

async fn list_workloads(api: &Api, namespace: &str) -> anyhow::Result<Vec<Listed>> {
    let mut listed = Vec::new();
    for kind in KINDS.iter().filter(|kind| kind.mutable) {
        let each = |json: &str| {
            listed.extend(
                serde_json::from_str::<Stored>(json)
                    .map(|object| (kind, object.metadata.name, json.into())),
            )
        };
        match api.list(&path::workloads(kind, namespace), "", each).await {
            Err(error) if kind.is_optional && matches!(error.code(), Some(403 | 404)) => {}
            result => drop(result?),
        }
    }
    Ok(listed)
}

fn consumers(listed: &[Listed], resource: &Resource, status: &FlagsStatus) -> Vec<FlagUser> {
    let behind = status
        .workloads
        .as_ref()
        .map_or(&[][..], |workloads| &workloads.behind);
    let is_cut = status
        .workloads
        .as_ref()
        .is_some_and(|workloads| workloads.behind_count > behind.len());
    let is_tracked = resource.is_tracked();
    // Status names the workloads only a moment after the flags change, so an absent list may mean "not known yet".
    let delivered = status.summary.readiness.condition(DELIVERED);
    let is_settled = |found: &Condition| {
        found.is_true() || variant_named(&found.reason) == Some(DeliveredReason::Reverted)
    };
    let is_undecided = status.workloads.is_none() && !delivered.is_some_and(is_settled);
    let consider = |(kind, name, json): &Listed| {
        let object = serde_json::from_str(json).ok()?;
        let injectable = Injectable::new(kind, &object)?;
        let secret = injectable
            .pod
            .secrets()
            .find(|secret| resource.secret_names.is_family(secret))
            .map(String::from);
        let is_served = selects(resource, injectable.pod) && !injectable.pod.opts_out();
        let lag = behind
            .iter()
            .find(|behind| behind.kind == kind.name && behind.name == *name);
        let joined = secret.as_ref().and_then(|secret| {
            injectable.on_workload.before_trial.get(secret)?;
            injectable.on_pod.checksums.revision(secret)?.since
        });
        let trial = status.contents.trial.as_ref();
        let is_on_trial = trial.is_some_and(|trial| joined.map(whole_seconds) == Some(trial.since));
        let mut warnings = status.contents.warnings.iter().flatten();
        let is_overridden =
            warnings.any(|warning| warning.tells_of_override(&format!("{}/{name}", kind.name)));
        let state = match (lag, is_served, &secret) {
            (Some(lag), _, _) if is_on_trial => &format!("on trial: {}", lag.reason),
            (None, _, _) if is_on_trial => "on trial: it has stayed healthy with the change",
            (Some(lag), _, _) => &format!("behind: {}", lag.reason),
            (None, false, None) => return None,
            (None, false, Some(_)) => {
                "uses the Secret by an entry of its own; we do not restart it"
            }
            (None, true, None) if injectable.may_be_patched() => "selected, and not injected",
            (None, true, _) if is_overridden => {
                "overridden: a container sees another value; see the warnings"
            }
            (None, true, _)
                if !status
                    .summary
                    .readiness
                    .synced()
                    .is_some_and(Condition::is_true) =>
            {
                if delivered.is_some_and(Condition::is_true) {
                    "has the Secret's values, pins included; GitLab's may differ, as the resource is not Synced"
                } else {
                    "keeps what its Secret has, as the resource is not Synced"
                }
            }
            (None, true, _)
                if !is_tracked || (!kind.restarts && !resource.secret_names.has_files()) =>
            {
                "gets the current values when its Pods start"
            }
            (None, true, _) if is_cut => "unknown: status lists only some of those behind",
            (None, true, _) if is_undecided => "unknown: its Pods have not been looked at yet",
            (None, true, _) => "current",
        };
        Some(FlagUser {
            kind: kind.name.into(),
            name: name.clone(),
            secret,
            behind: lag.is_some(),
            state: state.into(),
        })
    };
    let mut consumers: Vec<_> = listed.iter().filter_map(consider).collect();
    // Workloads of kinds that we do not list appear only in status.
    for lag in behind {
        if !consumers
            .iter()
            .any(|consumer| consumer.kind == lag.kind && consumer.name == lag.name)
        {
            consumers.push(FlagUser {
                kind: lag.kind.clone(),
                name: lag.name.clone(),
                secret: None,
                behind: true,
                state: format!("behind: {}", lag.reason),
            });
        }
    }
    consumers
}

fn overview(resource: &Resource, status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let summary = &status.summary;
    let unknown = || "unknown".to_owned();
    let readiness = &summary.readiness;
    let condition = |found: Option<&Condition>| match found {
        Some(found) => cell(
            format!("{} ({}): {}", found.status, found.reason, found.message),
            if found.is_true() {
                Colour::Green
            } else {
                Colour::Red
            },
        ),
        None => plain(unknown()),
    };
    let environment = summary
        .environment_scope
        .as_ref()
        .zip(summary.environment_source.as_deref());
    let environment = environment
        .map(|(scope, source)| format!("{scope} ({source}: {})", describe_source(source)));
    let rows = [
        (READY, condition(readiness.condition(READY))),
        (SYNCED, condition(readiness.synced())),
        (DELIVERED, condition(readiness.condition(DELIVERED))),
        ("Environment", plain(environment.unwrap_or_else(unknown))),
        (
            "Secret",
            plain(summary.secret_name.clone().unwrap_or_else(unknown)),
        ),
        (
            "Last change",
            plain(
                status
                    .contents
                    .last_change_time
                    .map_or_else(unknown, |time| time.to_string()),
            ),
        ),
    ];
    let files = resource
        .secret_names
        .files_of(&resource.secret_names.target);
    let files = files.and_then(|secret| {
        Some((
            "Files",
            plain(format!(
                "Secret {secret}, at {}",
                resource.mount_path_of(secret)?
            )),
        ))
    });
    rows.into_iter()
        .chain(files)
        .map(|(title, value)| vec![cell(title, Colour::Bold), value])
        .collect()
}

fn describe_source(source: &str) -> &str {
    match variant_named(source) {
        Some(Source::Spec) => "spec.environmentScope says so",
        Some(Source::EnvironmentLabel | Source::DeploymentEnvironmentLabel) => {
            "a label of the namespace says so"
        }
        Some(Source::GitLabEnvironment) => "GitLab has marked the namespace for it",
        Some(Source::TrackingId) => "from the name of the namespace's Argo CD application",
        Some(Source::NamespaceName) => "from the namespace's name",
        Some(Source::InstanceLabel) => "from the resource's app.kubernetes.io/instance label",
        Some(Source::ResourceName) => "from the resource's name",
        Some(Source::OperatorDefault) => "the operator's default",
        Some(Source::Wildcard) => "nothing names one, so every scope matches",
        None => "a newer glff can say more",
    }
}

fn titled(titles: &[&str], rows: impl Iterator<Item = Vec<Cell>>) -> Vec<Vec<Cell>> {
    [header(titles.iter().copied())]
        .into_iter()
        .chain(rows)
        .collect()
}

fn keys(status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let value = |on: bool| cell(on.to_string(), if on { Colour::Green } else { Colour::Dim });
    let contents = &status.contents;
    let flags = contents
        .flags
        .iter()
        .flatten()
        .map(|flag| vec![plain(&flag.key), value(flag.value), plain(&flag.reason)]);
    let omitted = contents.omitted.iter().flatten().map(|key| {
        let state = if contents.pin_of(key).is_some() {
            "pinned to false"
        } else {
            "off"
        };
        vec![
            plain(key),
            cell("unset", Colour::Dim),
            plain(format!(
                "it is {state}, so filter.omitDisabled leaves it out"
            )),
        ]
    });
    titled(&["KEY", "VALUE", "WHY"], flags.chain(omitted))
}

fn trial(status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let rows = status.contents.trial.iter().flat_map(|trial| {
        let first = trial.workload.as_deref().unwrap_or("not chosen yet");
        let tried = trial.keys.iter().map(move |new| {
            vec![
                plain(new.to_string()),
                plain(trial.since.to_string()),
                plain(first),
            ]
        });
        let waiting = trial.waiting.iter().flatten();
        tried.chain(waiting.map(|new| {
            vec![
                cell(new.to_string(), Colour::Dim),
                plain("waits for the next trial"),
                plain(""),
            ]
        }))
    });
    titled(&["ON TRIAL", "SINCE", "FIRST IN"], rows)
}

fn rejected(status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let row = |held: &crate::api::Rejected| {
        vec![
            cell(held.to_string(), Colour::Red),
            plain(held.time.to_string()),
            plain(&held.workload),
            plain(&held.message),
        ]
    };
    titled(
        &["HELD BACK", "SINCE", "FAILED IN", "HOW"],
        status.contents.rejected.iter().flatten().map(row),
    )
}

fn history(status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let row = |entry: &crate::api::HistoryEntry| {
        let value = entry
            .value
            .map_or("unset".into(), |value| value.to_string());
        vec![
            plain(entry.time.to_string()),
            plain(&entry.key),
            plain(value),
            plain(format!("{:?}", entry.cause)),
        ]
    };
    titled(
        &["CHANGED", "KEY", "TO", "CAUSE"],
        status.contents.history.iter().flatten().map(row),
    )
}

fn ranges(status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let names = |flags: &[crate::api::Named]| {
        plain(crate::text::some_of(flags.iter().map(|flag| &flag.name), 8))
    };
    let ranges = status.contents.feature_gates.iter().flatten();
    titled(
        &["FROM VERSION", "ON", "OFF"],
        ranges.map(|range| {
            vec![
                plain(&range.version),
                names(&range.enabled),
                names(&range.disabled),
            ]
        }),
    )
}

fn consumer_rows(consumers: &[FlagUser]) -> Vec<Vec<Cell>> {
    let row = |consumer: &FlagUser| {
        let state = cell(
            &consumer.state,
            if consumer.behind {
                Colour::Yellow
            } else {
                Colour::Plain
            },
        );
        vec![
            plain(format!("{}/{}", consumer.kind, consumer.name)),
            plain(consumer.secret.as_deref().unwrap_or("-")),
            state,
        ]
    };
    titled(&["WORKLOAD", "SECRET", "STATE"], consumers.iter().map(row))
}

fn warnings(status: &FlagsStatus) -> Vec<Vec<Cell>> {
    let warnings = status.contents.warnings.iter().flatten();
    titled(
        &["WARNING", "MESSAGE"],
        warnings.map(|warning| {
            vec![
                cell(&warning.reason, Colour::Yellow),
                plain(&warning.message),
            ]
        }),
    )
}
