//! The sync loop's side of `onFailure: Revert`: it holds rejected keys at their previous values, and puts changes on trial.

use super::inputs::{Inputs, last_values_of};
use crate::api::Rejected;
use crate::model::flags::evaluate::{Decision, Decisions, Evaluation};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::FLAG_PREFIX;
use crate::model::flags::version::Version;
use crate::model::state::guard::{Change, Guard, Trial};
use jiff::Timestamp;

/// On trial and held together. More would not fit into an annotation, and such a change goes to all.
const MAX_KEYS: usize = 400;

fn value_in(evaluation: &Evaluation, key: &str) -> Option<bool> {
    evaluation.decisions.get(key).map(|decision| decision.value)
}

/// The stored guard, less the holds that end now. Without `evaluation`, none does.
pub fn still_held(inputs: &Inputs, evaluation: Option<&Evaluation>) -> Guard {
    let resource = inputs.resource;
    let target = inputs
        .snapshot
        .namespace
        .secrets
        .get(&*resource.claim.target);
    let mut guard = match target {
        _ if !resource.reverts() => return Guard::default(),
        // Its previous values are another project's or scope's.
        Some(target) if evaluation.is_some() && target.source != inputs.source() => {
            return Guard::default();
        }
        Some(target) => target.guard.as_deref().cloned().unwrap_or_default(),
        None if resource.status.is_current => Guard {
            rejected: resource.status.rejected.to_vec(),
            retry: resource.retry.clone(),
            ..Guard::default()
        },
        None => Guard::default(),
    };
    if inputs.config.suspend {
        return guard;
    }
    guard.is_reverting = false;
    if let Some(evaluation) = evaluation {
        let is_retried = resource.retry.is_some() && resource.retry != guard.retry;
        guard.rejected.retain(|held| {
            !is_retried
                && (evaluation.unknown.contains(&held.key)
                    || value_in(evaluation, &held.key) == held.value)
        });
    }
    guard
}

/// It stands in for GitLab, so pins, locks and feature sets beat it.
pub fn lay_over(guard: &Guard, mut decisions: Decisions) -> Decisions {
    for held in &guard.rejected {
        match held.previous {
            Some(value) => {
                let reason = format!(
                    "{held} failed in {}, so it is held at {value}",
                    held.workload
                );
                decisions.insert(held.key.clone(), Decision { value, reason });
            }
            None => drop(decisions.remove(&held.key)),
        }
    }
    decisions
}

fn gitlab_has_a_say(key: &str, ranges: &[(Option<Version>, Resolved)]) -> bool {
    ranges
        .iter()
        .any(|(_, resolved)| !resolved.overruled.contains(key))
}

/// The holds that decide a value.
pub fn in_force(guard: &Guard, ranges: &[(Option<Version>, Resolved)]) -> Vec<Rejected> {
    guard
        .rejected
        .iter()
        .filter(|held| gitlab_has_a_say(&held.key, ranges))
        .cloned()
        .collect()
}

/// Opens a trial for what GitLab changes in these Secrets, or lets that join the open one.
pub fn with_trial(
    mut guard: Guard,
    inputs: &Inputs,
    evaluation: &Evaluation,
    ranges: &[(Option<Version>, Resolved)],
) -> Guard {
    let Inputs {
        snapshot,
        resource,
        config,
        ..
    } = inputs;
    let mut trial = guard.trial.take().unwrap_or(Trial {
        since: Timestamp::from_millisecond(snapshot.now.as_millisecond()).unwrap_or(snapshot.now),
        changes: Default::default(),
        has_passed: false,
    });
    for ((_, name), (_, resolved)) in resource.claim.secrets().zip(ranges) {
        let secret = snapshot
            .namespace
            .secrets
            .get(name)
            .filter(|secret| secret.source == inputs.source());
        let Some(last) = secret.and_then(|secret| last_values_of(secret, resource)) else {
            continue;
        };
        let before = last.to_map();
        for key in last.changed_keys(&resolved.values) {
            if key.starts_with(FLAG_PREFIX)
                && !resolved.overruled.contains(key)
                && !guard.holds(key)
            {
                let previous = before.get(key).map(|value| *value == "true");
                trial.changes.entry(key.into()).or_insert(Change {
                    value: previous,
                    previous,
                });
                trial.has_passed = false;
            }
        }
    }
    let shown = |value: Option<bool>| value.filter(|on| *on || !config.filter.omit_disabled);
    trial.changes.retain(|key, change| {
        if !evaluation.unknown.contains(key) {
            change.value = value_in(evaluation, key);
        }
        shown(change.value) != shown(change.previous) && gitlab_has_a_say(key, ranges)
    });
    let fits = trial.changes.len() + guard.rejected.len() <= MAX_KEYS;
    guard.trial = (fits && !trial.changes.is_empty()).then_some(trial);
    guard
}
