//! After a rejection: the way back to the accepted values, and what that shows of the blame.

use crate::decide::workloads::drift::Needs;
use crate::decide::workloads::freshness;
use crate::decide::workloads::members::Patching;
use crate::decide::workloads::standing::{Account, Standing};
use crate::model::state::trial_state::TrialState;
use crate::model::state::{Revision, Snapshot, Track, WorkloadKey};
use crate::model::workload::OwnerReference;

/// The guard with what its controls have shown. Keys that were not the cause are let go once their workload is well.
pub fn update_rollback_checks(account: &Account, mut trial_state: TrialState) -> TrialState {
    for mut rollback_check in std::mem::take(&mut trial_state.rollback_checks) {
        let found = account
            .served()
            .find(|(_, needs)| needs.member.key.to_string() == rollback_check.workload);
        let is_over = match found {
            None => true,
            Some((row, _))
                if matches!(row.standing, Standing::Failed(_)) && row.track == Track::Accepted =>
            {
                rollback_check.has_failed = true;
                false
            }
            Some((row, Needs { member, .. })) => {
                let is_well = member.progress.replicas.wanted == 0
                    || (row.current_health.is_some() && member.progress.is_healthy());
                row.is_at_rest() && (is_well || !rollback_check.has_failed)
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
pub fn with_fresh_pods<'a>(needs: &Needs<'a>) -> Option<Needs<'a>> {
    let member = needs.member;
    let mut needs = (member.key.kind.name == "Deployment" && member.rollout.is_none())
        .then(|| needs.clone())?;
    needs.roll.as_mut()?.restart = true;
    Some(needs)
}

/// Unready Pods that were made for an earlier revision, and that keep their controller from replacing any.
pub fn pods_in_the_way(
    account: &Account,
    snapshot: Snapshot,
) -> Vec<(WorkloadKey, OwnerReference)> {
    let resource = account.resource;
    let mut pods = Vec::new();
    for (row, Needs { member, .. }) in account.served() {
        let name = member
            .binding_of(resource)
            .map_or("", |binding| &binding.secret);
        let wanted = member.injectable.on_pod.checksums.revision(name);
        let is_held_up = member.key.kind.waits_for_unready_pods
            && member.patching == Patching::Ours
            && member.progress.halt.is_none();
        if !is_held_up
            || wanted.is_none()
            || freshness::of_template(member, name, snapshot.namespace).is_some()
        {
            continue;
        }
        // Unless it was made for a trial, or the workload was healthy before our rollouts, its trouble is not ours to end.
        let is_ours_to_end = |own: Revision| {
            Some(own) != wanted
                && (snapshot.namespace.track_of(name, Some(own)) != Track::Accepted
                    || (resource.reverts() && row.before.is_some()))
        };
        let unready = row.staying().filter(|pod| !pod.health.is_ready());
        let earlier = unready.filter(|pod| {
            pod.made_for
                .and_then(|made_for| made_for.revision())
                .is_some_and(is_ours_to_end)
        });
        pods.extend(earlier.map(|pod| (member.key.clone(), pod.id.clone())));
    }
    pods
}
