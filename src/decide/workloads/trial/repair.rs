//! After a rejection: the way back to the accepted values, and what that shows of the blame.

use crate::decide::workloads::delivery::{DeliveryState, ResourceDelivery};
use crate::decide::workloads::drift::RolloutPlan;
use crate::decide::workloads::freshness;
use crate::decide::workloads::workload_info::Patching;
use crate::model::state::trial_state::TrialState;
use crate::model::state::{Revision, Snapshot, Track, WorkloadKey};
use crate::model::workload::OwnerReference;

/// The guard with what its controls have shown. Keys that were not the cause are let go once their workload is well.
pub fn update_rollback_checks(
    resource_delivery: &ResourceDelivery,
    mut trial_state: TrialState,
) -> TrialState {
    for mut rollback_check in std::mem::take(&mut trial_state.rollback_checks) {
        let found = resource_delivery.served().find(|(_, rollout_plan)| {
            rollout_plan.workload.key.to_string() == rollback_check.workload
        });
        let is_over = match found {
            None => true,
            Some((delivery, _))
                if matches!(delivery.state, DeliveryState::Failed(_))
                    && delivery.track == Track::Accepted =>
            {
                rollback_check.has_failed = true;
                false
            }
            Some((delivery, RolloutPlan { workload, .. })) => {
                let is_well = workload.progress.replicas.wanted == 0
                    || (delivery.current_health.is_some() && workload.progress.is_healthy());
                delivery.is_idle() && (is_well || !rollback_check.has_failed)
            }
        };
        if rollback_check.has_failed && !trial_state.may_release() {
            continue;
        }
        if !is_over {
            trial_state.rollback_checks.push(rollback_check);
        } else if rollback_check.has_failed {
            trial_state.release_as_harmless(rollback_check.time);
        }
    }
    trial_state
}

/// A Deployment would go back to the Pods that it has kept, and those show nothing of how a new one does.
pub fn with_fresh_pods<'a>(rollout_plan: &RolloutPlan<'a>) -> Option<RolloutPlan<'a>> {
    let workload = rollout_plan.workload;
    let mut rollout_plan = (workload.key.kind.name == "Deployment" && workload.rollout.is_none())
        .then(|| rollout_plan.clone())?;
    rollout_plan.roll.as_mut()?.restart = true;
    Some(rollout_plan)
}

/// Unready Pods that were made for an earlier revision, and that keep their controller from replacing any.
pub fn pods_in_the_way(
    resource_delivery: &ResourceDelivery,
    snapshot: Snapshot,
) -> Vec<(WorkloadKey, OwnerReference)> {
    let resource = resource_delivery.resource;
    let mut pods = Vec::new();
    for (delivery, RolloutPlan { workload, .. }) in resource_delivery.served() {
        let name = workload
            .binding_of(resource)
            .map_or("", |binding| &binding.secret);
        let wanted = workload.injectable.on_pod.checksums.revision(name);
        let is_held_up = workload.key.kind.waits_for_unready_pods
            && workload.patching == Patching::Ours
            && workload.progress.halt.is_none();
        if !is_held_up
            || wanted.is_none()
            || freshness::of_template(workload, name, snapshot.namespace).is_some()
        {
            continue;
        }
        // Unless it was made for a trial, or the workload was healthy before our rollouts, its trouble is not ours to end.
        let is_ours_to_end = |own: Revision| {
            Some(own) != wanted
                && (snapshot.namespace.track_of(name, Some(own)) != Track::Accepted
                    || (resource.reverts() && delivery.before.is_some()))
        };
        let unready = delivery.live_pods().filter(|pod| !pod.health.is_ready());
        let earlier = unready.filter(|pod| {
            pod.made_for
                .and_then(|made_for| made_for.revision())
                .is_some_and(is_ours_to_end)
        });
        pods.extend(earlier.map(|pod| (workload.key.clone(), pod.id.clone())));
    }
    pods
}
