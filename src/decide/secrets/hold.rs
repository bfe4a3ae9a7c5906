//! Decides which keys stay held at their previous values after a trial has rejected them.

use super::inputs::Inputs;
use super::pending::Pending;
use crate::api::{Rejected, names};
use crate::model::state::trial_state::TrialState;

/// Returns the stored trial state. A new target Secret takes over that of the previous one. A target that is lost, or
/// whose state cannot be read, gets its holds back from status.
pub fn stored(inputs: &Inputs) -> TrialState {
    let resource = inputs.resource;
    let of_status = |is_rebuilt| TrialState {
        rejected: resource.status.rejected.to_vec(),
        retry: resource.retry.clone(),
        is_rebuilt,
        ..TrialState::default()
    };
    match inputs.last_target() {
        // The previous values in this trial state belong to another project or scope.
        Some(target) if inputs.is_of_another_source(target) => TrialState::default(),
        Some(target) if target.unreadable.contains(&names::TRIAL_STATE) => of_status(true),
        Some(target) => target.trial_state.as_deref().cloned().unwrap_or_default(),
        None if resource.status.is_current => of_status(false),
        None => TrialState::default(),
    }
}

/// Ends the holds that a change in GitLab, a pin or a retry has made obsolete.
pub fn release(trial_state: &mut TrialState, inputs: &Inputs, pending: &Pending) {
    let retry = &inputs.resource.retry;
    if retry.is_some() && *retry != trial_state.retry {
        trial_state.start_afresh();
        trial_state.retry = retry.clone();
    }
    let is_in_force = |held: &Rejected| pending.wants(&held.key, held.value);
    // Nobody knows which of the keys that failed together did the harm. Once one is gone, the others get a new trial.
    let broken_up: Vec<_> = trial_state
        .rejected
        .iter()
        .filter(|held| !is_in_force(held))
        .cloned()
        .collect();
    trial_state.rejected.retain(|held| {
        if is_in_force(held) {
            !broken_up
                .iter()
                .any(|other| (&other.workload, other.time) == (&held.workload, held.time))
        } else {
            pending.is_overruled_against(&held.key, held.value)
        }
    });
    let TrialState {
        rejected,
        rollback_checks,
        ..
    } = trial_state;
    rollback_checks
        .retain(|rollback_check| rejected.iter().any(|held| rollback_check.is_for(held)));
}
