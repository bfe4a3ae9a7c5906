//! Reads from status whether the running Pods have a resource's flags, for the commands that wait.

use crate::api::{Condition, DELIVERED, DeliveredReason, FlagsStatus, variant_named};
use std::time::Duration;

pub const USUAL_TIMEOUT: Duration = Duration::from_mins(5);
pub const POLL: Duration = Duration::from_millis(250);
/// How long a failure must last before it counts.
/// A verdict from before a change stays in status until the operator has looked at the Pods again.
pub const SECOND_LOOK: Duration = Duration::from_secs(3);
const NOT_LOOKED_AT: &str = "waiting for the operator to look at the Pods";

#[derive(Debug, PartialEq)]
pub enum Step {
    Waiting(String),
    Delivered(String),
    Failed(String),
}

pub fn describe(condition: &Condition) -> String {
    format!("{}: {}", condition.reason, condition.message)
}

/// Returns how far the delivery of one key has come, or with no key that of all flags.
pub fn of(status: &FlagsStatus, generation: i64, key: Option<&str>) -> Step {
    let delivered = status.summary.readiness.condition(DELIVERED);
    let Some(delivered) =
        delivered.filter(|delivered| delivered.observed_generation == Some(generation))
    else {
        return Step::Waiting(NOT_LOOKED_AT.into());
    };
    let of_all = match variant_named(&delivered.reason) {
        Some(DeliveredReason::AllCurrent | DeliveredReason::NoWorkloads) => {
            Step::Delivered(delivered.message.clone())
        }
        Some(DeliveredReason::InProgress) => Step::Waiting(delivered.message.clone()),
        // The trial goes on without the workload that is behind, and the trial's verdict matters more.
        Some(DeliveredReason::Behind) if status.contents.trial.is_some() => {
            Step::Waiting(delivered.message.clone())
        }
        _ => Step::Failed(describe(delivered)),
    };
    let Some(key) = key else { return of_all };
    let mut warnings = status.contents.warnings.iter().flatten();
    match (
        step_of_flag(status, key, delivered).unwrap_or(of_all),
        warnings.find(|one| one.tells_of_override(key)),
    ) {
        (Step::Delivered(_), Some(warning)) => {
            Step::Failed(format!("{}: {}", warning.reason, warning.message))
        }
        (step, _) => step,
    }
}

/// Returns the step for one flag, or `None` if no other flag is on trial, held or too large, so that the step for all flags applies.
fn step_of_flag(status: &FlagsStatus, key: &str, delivered: &Condition) -> Option<Step> {
    let contents = &status.contents;
    if let Some(held) = contents
        .rejected
        .iter()
        .flatten()
        .find(|held| held.key == key)
    {
        return Some(Step::Failed(format!(
            "Reverted: {held} failed in {}, and is held back: {}",
            held.workload, held.message
        )));
    }
    let waits_for = if contents.trial.is_some() || contents.rejected.is_some() {
        delivered.message.clone()
    } else if variant_named(&delivered.reason) == Some(DeliveredReason::Behind)
        && status.only_others_are_oversized(key)
    {
        // Delivered speaks of the other flags here, and not of the Pods.
        let mut behind = status.workloads.iter().flat_map(|all| &all.behind);
        behind.next().map_or(NOT_LOOKED_AT.into(), |one| {
            format!("{}/{}: {}", one.kind, one.name, one.reason)
        })
    } else {
        return None;
    };
    let has_arrived = !contents.pending_keys().any(|pending| pending == key)
        && status.delivered_up_to >= contents.last_change_time;
    Some(match has_arrived {
        true => Step::Delivered(format!("every running Pod has the current value of {key}")),
        false => Step::Waiting(waits_for),
    })
}
