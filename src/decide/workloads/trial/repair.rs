//! After a rejection: the way back to the accepted values, and what that shows of the blame.

use crate::decide::workloads::durations::EVICTION_RETRY;
use crate::decide::workloads::workload_info::Patching;
use crate::decide::workloads::{
    action::Action, delivery::ResourceDelivery, freshness, patches::Patches, rollout::RolloutPlan,
    state::DeliveryState,
};
use crate::model::state::trial_state::TrialState;
use crate::model::state::{Revision, Track};

/// Returns the state with what its rollback checks have shown. Keys that were not the cause are let go once their workload is well.
pub fn update_rollback_checks(all: &ResourceDelivery, mut state: TrialState) -> TrialState {
    for mut check in std::mem::take(&mut state.rollback_checks) {
        let found = all
            .served()
            .find(|(_, plan)| plan.workload.key.to_string() == check.workload);
        let is_over = match found {
            None => true,
            Some((delivery, _))
                if matches!(delivery.state, DeliveryState::Failed(_))
                    && delivery.track == Track::Accepted =>
            {
                check.has_failed = true;
                false
            }
            Some((delivery, RolloutPlan { workload, .. })) => {
                let is_well = workload.progress.replicas.wanted == 0
                    || (delivery.current_health().is_some() && workload.progress.is_healthy());
                delivery.is_idle() && (is_well || !check.has_failed)
            }
        };
        if check.has_failed && !state.may_release() {
            continue;
        }
        if !is_over {
            state.rollback_checks.push(check);
        } else if check.has_failed {
            state.release_as_harmless(check.time);
        }
    }
    state
}

/// Evicts the unready Pods that were made for an earlier revision, and that keep their controller from replacing any.
pub fn evictions(all: &ResourceDelivery, patches: &Patches) -> Vec<Action> {
    let (namespace, clock) = (all.snapshot.namespace, all.clock);
    let resource = all.resource;
    let mut pods = Vec::new();
    for (delivery, RolloutPlan { workload, .. }) in all.served() {
        let name = workload.secret_of(resource);
        let wanted = workload.injectable.on_pod.checksums.revision(name);
        let is_held_up = workload.key.kind.waits_for_unready_pods
            && workload.patching == Patching::Ours
            && workload.progress.halt.is_none();
        if !is_held_up || wanted.is_none() || freshness::of_template(workload, name).is_some() {
            continue;
        }
        // Unless it was made for a trial, or the workload was healthy before our rollouts, its trouble is not ours to end.
        let is_ours_to_end = |own: Revision| {
            Some(own) != wanted
                && (namespace.track_of(name, Some(own)) != Track::Accepted
                    || (resource.reverts() && delivery.baseline.is_some()))
        };
        let unready = delivery.live_pods().filter(|pod| !pod.health.is_ready());
        let may_ask = || {
            let last = patches.evictions.get(workload.key);
            last.is_none_or(|(asked_at, _)| clock.has_passed(EVICTION_RETRY, *asked_at))
        };
        for pod in unready {
            let revision = pod.made_for.and_then(|made_for| made_for.revision());
            if revision.is_some_and(is_ours_to_end) && may_ask() {
                pods.push(Action::Evict(workload.key.clone(), pod.summary.reference()));
            }
        }
    }
    pods
}
