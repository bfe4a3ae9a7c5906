//! Which rejected keys stay held.

use super::inputs::Inputs;
use super::pending::Pending;
use crate::api::Rejected;
use crate::model::state::guard::Guard;

/// The guard as it is stored. A new target takes over that of the last, and a lost one gets its holds back from status.
pub fn stored(inputs: &Inputs) -> Guard {
    let resource = inputs.resource;
    match inputs.last_target() {
        // Its previous values are another project's or scope's.
        Some(target) if inputs.is_of_another_source(target) => Guard::default(),
        Some(target) => target.guard.as_deref().cloned().unwrap_or_default(),
        None if resource.status.is_current => Guard {
            rejected: resource.status.rejected.to_vec(),
            retry: resource.retry.clone(),
            ..Guard::default()
        },
        None => Guard::default(),
    }
}

/// Ends the holds that GitLab, a pin or a retry has overtaken.
pub fn release(guard: &mut Guard, inputs: &Inputs, pending: &Pending) {
    let retry = &inputs.resource.retry;
    if retry.is_some() && *retry != guard.retry && !guard.rejected.is_empty() {
        guard.rejected.clear();
        guard.acquittals = 0;
    }
    let is_in_force = |held: &Rejected| pending.wants(&held.key, held.value);
    // Nobody knows which of the keys that failed together did the harm. Once one is out of the way, the others get a trial.
    let broken_up: Vec<_> = guard
        .rejected
        .iter()
        .filter(|held| !is_in_force(held))
        .cloned()
        .collect();
    guard.rejected.retain(|held| {
        if is_in_force(held) {
            !broken_up
                .iter()
                .any(|other| (&other.workload, other.time) == (&held.workload, held.time))
        } else {
            pending.is_overruled_against(&held.key, held.value)
        }
    });
    let Guard {
        rejected, controls, ..
    } = guard;
    controls.retain(|control| rejected.iter().any(|held| control.is_for(held)));
}
