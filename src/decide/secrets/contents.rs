//! Builds the fields of a status that describe the Secrets. They hold no times but those of changes, so a poll that
//! finds nothing new leaves them equal.

use super::inputs::{COLD_START, FlagSource, Inputs};
use super::pins;
use crate::api::{
    Contents, FlagClock, FlagStatus, Named, RangeStatus, Rejected, Stage, StageClock, TrialStatus,
    Warning, whole_seconds,
};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::version::Version;
use crate::model::flags::{Flag, environment};
use crate::model::spec::duration;
use crate::text::{cut, some_of};
use jiff::Timestamp;
use serde::Serialize;
use std::collections::BTreeSet;

pub struct Described {
    pub contents: Contents,
    pub stale_flags: usize,
    pub wake: Option<Timestamp>,
}

type Range = (Option<Version>, Resolved);

/// What a sync found while it worked out the values, and that status has to show.
pub struct Gathered<'a> {
    /// The flags that pass the filter, or `None` if GitLab has given no list.
    pub flags: Option<&'a [&'a Flag]>,
    pub warnings: Vec<Warning>,
    pub trial: Option<TrialStatus>,
    pub rejected: Vec<Rejected>,
    pub omitted: BTreeSet<String>,
    pub provisional: bool,
}

pub fn describe(inputs: &Inputs, ranges: &[Range], gathered: Gathered) -> Described {
    let Inputs { snapshot, .. } = inputs;
    let mut warnings = spec_warnings(inputs);
    if gathered.provisional {
        warnings.push(Warning::new(
            COLD_START,
            "GitLab has not answered yet, so the Secret holds the declared defaults",
        ));
    }

    let clocks = on_everywhere(inputs, gathered.flags);
    let turns_stale = |clock: &FlagClock| {
        clock
            .since
            .checked_add(snapshot.operator.stale_after)
            .unwrap_or(Timestamp::MAX)
    };
    let stale: Vec<_> = clocks
        .iter()
        .filter(|clock| turns_stale(clock) <= snapshot.now)
        .map(|clock| &clock.name)
        .collect();
    if !stale.is_empty() {
        let names = some_of(&stale, 20);
        let age = duration::display(snapshot.operator.stale_after);
        warnings.push(Warning::new(
            "StaleFlag",
            format!("on for everyone, everywhere, for over {age}: {names}; consider removal"),
        ));
    }
    let stale_flags = stale.len();
    let wake = clocks
        .iter()
        .map(turns_stale)
        .filter(|time| *time > snapshot.now)
        .min();

    warnings.extend(gathered.warnings);
    for warning in ranges.iter().flat_map(|(_, resolved)| &resolved.warnings) {
        if warnings.len() < 1000 && !warnings.contains(warning) {
            warnings.push(warning.clone());
        }
    }
    let decisions = || {
        ranges
            .last()
            .into_iter()
            .flat_map(|(_, target)| &target.decisions)
    };
    let flags = decisions().map(|(key, decision)| FlagStatus {
        key: key.clone(),
        value: decision.value,
        reason: decision.reason.clone(),
    });

    let pins = pins::in_force(inputs, ranges);
    if !inputs.resource.lifecycle.pins.is_empty() {
        let keys = decisions().map(|(key, _)| key).chain(&gathered.omitted);
        let keys: Vec<_> = keys.map(String::as_str).collect();
        warnings.splice(..0, pins::warnings(inputs, &pins, &keys));
    }
    let pinned = some_of(
        pins.iter().map(|pin| format!("{}={}", pin.key, pin.value)),
        3,
    );

    // With the conditions and the workloads, these budgets keep a status under 256 kB.
    let mut shortened = Vec::new();
    let mut contents = Contents {
        flag_count: Some(decisions().count()),
        enabled_count: Some(decisions().filter(|(_, decision)| decision.value).count()),
        flags: within(85_000, "flags", flags, &mut shortened),
        omitted: within(10_000, "omitted", gathered.omitted, &mut shortened),
        pins: within(8_000, "pins", pins, &mut shortened),
        pinned: (!pinned.is_empty()).then_some(pinned),
        trial: gathered.trial.map(|trial| TrialStatus {
            keys: within(15_000, "trial.keys", trial.keys, &mut shortened).unwrap_or_default(),
            waiting: within(
                5_000,
                "trial.waiting",
                trial.waiting.into_iter().flatten(),
                &mut shortened,
            ),
            ..trial
        }),
        rejected: within(10_000, "rejected", gathered.rejected, &mut shortened),
        feature_gates: within(
            40_000,
            "featureGates",
            ranges
                .iter()
                .filter_map(|range| range_status(inputs, range)),
            &mut shortened,
        ),
        on_everywhere: within(30_000, "onEverywhere", clocks, &mut shortened),
        stages: within(25_000, "stages", stage_clocks(inputs), &mut shortened),
        warnings: within(15_000, "warnings", warnings, &mut shortened),
        // The caller fills in these two, once the Secrets' histories are known.
        last_change_time: None,
        history: None,
    };
    if !shortened.is_empty() {
        let message = format!(
            "these lists are cut to keep status small: {}; that takes nothing from the Secrets",
            shortened.join(", ")
        );
        contents
            .warnings
            .get_or_insert_default()
            .push(Warning::new(Warning::TRUNCATED, message));
    }
    Described {
        contents,
        stale_flags,
        wake,
    }
}

fn spec_warnings(inputs: &Inputs) -> Vec<Warning> {
    let mended = inputs.resource.findings.errors.iter();
    let mended = mended.filter_map(|error| {
        let message = format!("{error}; {}", error.workaround?);
        Some(Warning::new("SpecAdjusted", cut(message, 400)))
    });
    let excluded = (!inputs.snapshot.injects_here()).then(|| {
        Warning::new(
            "NamespaceExcluded",
            "the Secret is filled, but no workload in this namespace is injected or restarted; \
            see webhook.excludeNamespaces and webhook.namespaceSelector in the operator's chart",
        )
    });
    let moved = inputs.has_moved.then(|| {
        Warning::new("ProjectMoved", "the project has moved, so its pushes no longer reach this resource; give its new path or its number")
    });
    let slowed = inputs.is_slowed.then(|| {
        Warning::new(
            "PollingSlowed",
            "polls come less often than spec.refreshInterval asks, so that GitLab's rate limit for the token lasts; \
            raise the shortest intervals that use this token, and have GitLab push its toggles",
        )
    });
    mended
        .chain(moved)
        .chain(slowed)
        .chain(excluded)
        .chain(inputs.resolution.doubt.clone())
        .chain(unknown_environment(inputs))
        .collect()
}

fn unknown_environment(inputs: &Inputs) -> Option<Warning> {
    let FlagSource::GitLab(flags) = &inputs.flag_source else {
        return None;
    };
    let scope = &inputs.resolution.environment.scope;
    let other = crate::text::quoted(environment::other_spelling(scope, flags.iter().copied())?);
    let remedy = match inputs.config.environment {
        Some(_) => {
            "correct spec.environmentScope, or set environmentNames in the chart that renders it"
        }
        None => "set spec.environmentScope, or environmentNames on the store",
    };
    let message = format!("no flag names the scope {scope}, but some name {other}; {remedy}");
    Some(Warning::new("UnknownEnvironment", message))
}

/// Returns as many items as fit in `budget` bytes, or `None` if there are none.
fn within<T: Serialize>(
    mut budget: usize,
    field: &'static str,
    items: impl IntoIterator<Item = T>,
    shortened: &mut Vec<&'static str>,
) -> Option<Vec<T>> {
    let mut kept = Vec::new();
    let mut json = Vec::new();
    for item in items {
        json.clear();
        let Some(left) = serde_json::to_writer(&mut json, &item)
            .ok()
            .and_then(|()| budget.checked_sub(json.len() + 1))
        else {
            shortened.push(field);
            break;
        };
        budget = left;
        kept.push(item);
    }
    (!kept.is_empty()).then_some(kept)
}

fn range_status(inputs: &Inputs, (since, resolved): &Range) -> Option<RangeStatus> {
    let version = (*since)?.to_string();
    let named = |value: bool| {
        let flags = inputs.resource.lifecycle.flags.iter();
        let flags = flags.filter(|flag| {
            resolved
                .decisions
                .get(&flag.key)
                .is_some_and(|decision| decision.value == value)
        });
        flags
            .map(|flag| Named {
                name: flag.name.clone(),
            })
            .collect()
    };
    Some(RangeStatus {
        version,
        enabled: named(true),
        disabled: named(false),
    })
}

fn on_everywhere(inputs: &Inputs, flags: Option<&[&Flag]>) -> Vec<FlagClock> {
    let stored = inputs.resource.status.on_everywhere.to_map();
    let mut names: Vec<&str> = match flags {
        Some(flags) => flags
            .iter()
            .filter(|flag| flag.is_on_everywhere(inputs.keywords))
            .map(|flag| &*flag.name)
            .collect(),
        None => stored.keys().copied().collect(),
    };
    names.sort_unstable();
    let since = |name| Timestamp::from_second(stored.get(name)?.parse().ok()?).ok();
    let clock = |name| FlagClock {
        name: String::from(name),
        since: since(name).unwrap_or(whole_seconds(inputs.snapshot.now)),
    };
    names.into_iter().map(clock).collect()
}

fn stage_clocks(inputs: &Inputs) -> Vec<StageClock> {
    let stages = inputs
        .resource
        .lifecycle
        .flags
        .iter()
        .filter_map(|flag| Some((&flag.name, flag.newest()?.maturity.stage)));
    let clock = |(name, stage): (&String, Stage)| {
        let stored = inputs
            .resource
            .status
            .stages
            .iter()
            .find(|clock| clock.name == *name && clock.stage == stage);
        stored.cloned().unwrap_or_else(|| StageClock {
            name: name.clone(),
            stage,
            since: whole_seconds(inputs.snapshot.now),
        })
    };
    stages
        .filter(|(_, stage)| *stage >= Stage::Ga)
        .map(clock)
        .collect()
}
