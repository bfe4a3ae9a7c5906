//! After a rejection: the way back to the accepted values, and what that shows of the blame.

use super::phase;
use crate::api::whole_seconds;
use crate::decide::workloads::durations::EVICTION_RETRY;
use crate::decide::workloads::state::{DeliveryState, Obstacle, WorkloadDelivery};
use crate::decide::workloads::workload_info::{Patching, WorkloadInfo};
use crate::decide::workloads::{
    action::Action, delivery::ResourceDelivery, freshness, patches::Patches, rollout::RolloutPlan,
};
use crate::model::state::trial_state::{RollbackCheck, Trial, TrialState};
use crate::model::state::{Revision, Track};

fn named<'r, 'a>(
    all: &'r ResourceDelivery<'a>,
    name: &str,
) -> Option<(&'r WorkloadDelivery<'a>, &'a WorkloadInfo<'a>)> {
    let mut served = all.served().map(|(one, plan)| (one, plan.workload));
    served.find(|(_, workload)| workload.key.to_string() == name)
}

pub fn new_rollback_check(
    all: &ResourceDelivery,
    trial: &Trial,
    name: &str,
) -> Option<RollbackCheck> {
    let ((delivery, workload), resource) = (named(all, name)?, all.resource);
    let has_changed = |other| all.snapshot.namespace.changed_at(other) >= trial.id.time();
    let was_changed =
        workload.stored_baseline(resource).is_none() || workload.served_by().any(has_changed);
    // The Pod that failed may be of an earlier template, and then the way back cannot show the cause.
    let has_earlier_pods =
        phase::on_trial(delivery).count() > workload.progress.replicas.updated as usize;
    let has_failed_itself = matches!(delivery.state, DeliveryState::Failed(_)) && !has_earlier_pods;
    Some(RollbackCheck {
        workload: name.into(),
        time: whole_seconds(all.clock.now),
        has_failed: has_earlier_pods || (was_changed && !has_failed_itself),
        seconds_on_trial: all
            .clock
            .now
            .duration_since(delivery.baseline?.changed_at)
            .unsigned_abs()
            .as_secs(),
        other_changes: was_changed.then(|| phase::other_changes(workload, resource)),
    })
}

/// Returns the state with what its rollback checks have shown. Keys that were not the cause are let go once their workload is well.
pub fn update_rollback_checks(all: &ResourceDelivery, mut state: TrialState) -> TrialState {
    for mut check in std::mem::take(&mut state.rollback_checks) {
        let is_over = named(all, &check.workload).is_none_or(|(delivery, workload)| {
            check.has_failed |= match (&delivery.state, check.other_changes) {
                // The deploy was mended or undone before it could show how it does with the accepted values.
                (_, Some(then)) if then != phase::other_changes(workload, all.resource) => true,
                (DeliveryState::Failed(_), _) => delivery.track == Track::Accepted,
                (DeliveryState::Behind(obstacle), Some(_)) => {
                    !matches!(obstacle, Obstacle::HeldUpBy(_))
                }
                _ => false,
            };
            let is_well = workload.progress.replicas.wanted == 0
                || (delivery.current_health().is_some() && workload.progress.is_healthy());
            delivery.is_idle() && (is_well || !check.has_failed)
        });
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
