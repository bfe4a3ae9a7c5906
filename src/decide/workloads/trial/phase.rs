//! The part that one workload has in one trial, from where it stands.
//!
//! Taking back a kill switch for an unrelated crash is worse than doing nothing, so only a workload that was healthy
//! when it joined, and that its user has not changed since, can fail a trial.

use super::machine::TrialPhase;
use crate::decide::workloads::delivery::ResourceDelivery;
use crate::decide::workloads::durations::{LAPSE, LONGEST_PROOF, STEADY_TIME};
use crate::decide::workloads::state::{DeliveryState, Obstacle, WorkloadDelivery};
use crate::decide::workloads::workload_info::{Patching, WorkloadInfo};
use crate::decide::workloads::{
    drift, freshness::PodTrack, health::Health, patches::Patches, pods::PodState,
    rollout::RolloutPlan,
};
use crate::model::config::Gate;
use crate::model::state::{Key, Resource, Track, WorkloadKey, trial_state::Trial};
use crate::model::workload::Halt;
use std::collections::BTreeMap;

/// One workload in one trial.
pub struct Participant<'r, 'a> {
    pub delivery: &'r WorkloadDelivery<'a>,
    pub rollout: &'a RolloutPlan<'a>,
    pub phase: TrialPhase,
    pub refuses_patches: bool,
}

/// What goes on in a workload beside this trial.
#[derive(Clone, Copy, Default)]
pub struct OtherActivity {
    /// True if it has yet to show how it does without a change that failed.
    is_in_rollback_check: bool,
    is_rolling: bool,
    refuses_patches: bool,
}

pub type OtherActivities<'a> = BTreeMap<&'a WorkloadKey, OtherActivity>;

pub fn other_activities<'a>(
    deliveries: &[ResourceDelivery<'a>],
    patches: &Patches,
) -> OtherActivities<'a> {
    let mut all = OtherActivities::new();
    for delivery in deliveries {
        let state = delivery
            .snapshot
            .namespace
            .trial_state_of(delivery.resource);
        for (one, RolloutPlan { workload, .. }) in delivery.served() {
            let mut checks = state
                .iter()
                .flat_map(|state| state.rollback_checks_in(workload.key));
            let activity = all.entry(workload.key).or_default();
            activity.is_in_rollback_check |= checks.any(|check| !check.has_failed);
            activity.is_rolling |= one.track != Track::Accepted
                || matches!(one.state, DeliveryState::Due | DeliveryState::InProgress(_));
            activity.refuses_patches = patches.refusal(workload.key).is_some();
        }
    }
    all
}

pub fn on_trial<'a>(
    delivery: &WorkloadDelivery<'a>,
) -> impl Iterator<Item = &'a PodState<'a>> + Clone + use<'a> {
    delivery
        .live_pods()
        .filter(|pod| pod.track == PodTrack::Trial)
}

/// Returns the resource's workloads, in the order in which they would go first.
pub fn participants<'r, 'a>(
    all: &'r ResourceDelivery<'a>,
    trial: &Trial,
    activities: &OtherActivities,
) -> Vec<Participant<'r, 'a>> {
    let mut participants = Vec::new();
    for (delivery, rollout @ RolloutPlan { workload, .. }) in all.served() {
        let other = activities.get(workload.key).copied().unwrap_or_default();
        participants.push(Participant {
            delivery,
            rollout,
            phase: phase(delivery, workload, trial, other),
            refuses_patches: other.refuses_patches,
        });
    }
    participants.sort_by_cached_key(|one| {
        let WorkloadInfo {
            key, injectable, ..
        } = one.rollout.workload;
        let canary = [
            injectable.object.metadata.annotation(|a| &a.canary),
            injectable.pod.annotation(|a| &a.canary),
        ];
        let is_a_moment_away =
            one.delivery.is_idle() && one.delivery.live_pods().any(PodState::is_settling);
        (
            !canary.contains(&Some("true")),
            key.kind.name != "Deployment",
            one.phase != TrialPhase::Fit && !is_a_moment_away,
            key.name.clone(),
        )
    });
    participants
}

fn phase(
    delivery: &WorkloadDelivery,
    workload: &WorkloadInfo,
    trial: &Trial,
    other: OtherActivity,
) -> TrialPhase {
    let could_take_part = could_take_part(delivery.resource, workload, trial);
    if delivery.track == Track::OnTrial {
        if could_take_part && has_to_leave(delivery, workload) && !other.refuses_patches {
            return TrialPhase::Leaving;
        }
        return phase_in_trial(delivery, workload, trial);
    }
    if !could_take_part {
        return TrialPhase::NoVerdict;
    }
    let (phase, clock) = (
        phase_outside_trial(delivery, workload, other),
        delivery.clock,
    );
    // A deploy that crashes is not waited for, as the change may be its cure.
    let is_blocked = |pod: &PodState| matches!(pod.health, Health::Blocked(_));
    if delivery.live_pods().any(is_blocked) && !workload.stored.has_run {
        let about = Key::Workload(workload.key.clone());
        let since = clock.timer(about, (trial.id, workload.stored.template));
        if phase == TrialPhase::NoVerdict
            && !clock.has_passed(delivery.resource.reload().timeout, since)
        {
            return TrialPhase::Stuck;
        }
    }
    phase
}

fn has_to_leave(delivery: &WorkloadDelivery, workload: &WorkloadInfo) -> bool {
    let is_well = on_trial(delivery).any(|pod| pod.health.is_ready())
        && !matches!(delivery.state, DeliveryState::Behind(_));
    // After a deploy its Pods can still show that the change works, but no longer that it is what fails.
    let fails_after_a_deploy = workload.stored_baseline(delivery.resource).is_none() && !is_well;
    // Pods without the trial's values have missed our webhook. A second try helps only if an earlier leader made the first.
    let has_lost_its_pods = delivery.is_idle()
        && delivery.live_pods().next().is_some()
        && on_trial(delivery).next().is_none()
        && workload.rolled_at() < delivery.followed_since;
    fails_after_a_deploy || has_lost_its_pods
}

/// Returns whether a rollout of ours would bring the workload Pods with the trial's values.
fn could_take_part(resource: &Resource, workload: &WorkloadInfo, trial: &Trial) -> bool {
    let gates = &workload.snapshot.operator.gates;
    workload.binding_of(resource).is_some_and(|binding| {
        binding.may_be_on_trial()
            && trial.covers(&binding.secret)
            && drift::restart_ban(workload, binding).is_none()
    }) && workload.patching == Patching::Ours
        && workload.key.kind.restarts
        && workload.progress.replicas.wanted > 0
        && workload.progress.halt.is_none()
        && gates.on(Gate::PodInjection)
}

fn phase_outside_trial(
    delivery: &WorkloadDelivery,
    workload: &WorkloadInfo,
    other: OtherActivity,
) -> TrialPhase {
    let is_recent = |time, span| !delivery.clock.has_passed(span, time);
    let is_young = |pod: &PodState| match pod.health {
        Health::Unready { since, .. } if is_recent(since, LAPSE) => true,
        _ => pod.health.is_starting() && is_recent(pod.summary.created, 2 * LONGEST_PROOF),
    };
    let is_in_trouble =
        |pod: &PodState| pod.is_failing() || matches!(pod.health, Health::Blocked(_));
    let is_coming_up = !delivery.live_pods().any(is_in_trouble)
        && (!workload.stored.has_run
            || delivery.live_pods().next().is_none()
            || delivery
                .live_pods()
                .any(|pod| pod.is_settling() || is_young(pod)));
    match &delivery.state {
        _ if other.refuses_patches => TrialPhase::Unready,
        DeliveryState::Due | DeliveryState::InProgress(..) if !delivery.is_idle() => {
            TrialPhase::Rolling
        }
        DeliveryState::Behind(Obstacle::HeldUpBy(_)) => TrialPhase::Unready,
        _ if other.is_in_rollback_check => TrialPhase::Unready,
        _ if delivery.is_idle() && delivery.current_health().is_some() => TrialPhase::Fit,
        _ if delivery.is_idle() && (other.is_rolling || is_coming_up) => TrialPhase::Unready,
        _ => TrialPhase::NoVerdict,
    }
}

/// Rollouts for other resources replace its Pods, and with them their deadlines. So these timers are the workload's.
fn phase_in_trial(
    delivery: &WorkloadDelivery,
    workload: &WorkloadInfo,
    trial: &Trial,
) -> TrialPhase {
    let (reload, progress) = (delivery.resource.reload(), workload.progress);
    let is_up = on_trial(delivery).any(|pod| matches!(pod.health, Health::Ready { .. }));
    // A failing Pod that has not failed the trial is of a deploy, which is left alone so that its user can undo it.
    let has_a_failing_pod = on_trial(delivery).any(PodState::is_failing);
    let is_hanging = delivery.baseline.is_some()
        && on_trial(delivery)
            .any(|pod| matches!(pod.health, Health::Unready { has_run: true, .. }));
    let patience = match &delivery.state {
        DeliveryState::Failed(how) => return TrialPhase::Failed(how.clone()),
        _ if progress.halt == Some(Halt::Aborted) && delivery.baseline.is_some() => {
            return TrialPhase::Failed("its Rollout was aborted".into());
        }
        _ if progress.halt == Some(Halt::AwaitsPromotion) => reload.timeout,
        _ if delivery.is_idle() && is_up && !has_a_failing_pod => {
            return TrialPhase::Passed;
        }
        _ if delivery.is_idle() => return TrialPhase::NoVerdict,
        DeliveryState::Behind(obstacle)
            if !is_hanging && !matches!(obstacle, Obstacle::HeldUpBy(_)) =>
        {
            return TrialPhase::NoVerdict;
        }
        _ => 2 * (reload.timeout + reload.soak) + LONGEST_PROOF,
    };
    let (clock, about) = (delivery.clock, Key::Workload(workload.key.clone()));
    let is_any_ready = on_trial(delivery).any(|pod| pod.health.is_ready());
    let in_trial = (trial.id, progress.is_in_timed_step);
    let old_pods = delivery.live_pods().count() - on_trial(delivery).count();
    let no_progress_since = clock.timer(about.clone(), (in_trial, old_pods, patience));
    // This timer starts when a Pod hangs, and runs until one is ready.
    if !is_any_ready && (is_hanging || clock.known_since(&about, in_trial).is_some()) {
        let unready_since = clock.timer(about, in_trial);
        if is_hanging && clock.has_passed(reload.timeout + STEADY_TIME, unready_since) {
            return TrialPhase::Failed("none of its new Pods is ready after reload.timeout".into());
        }
    }
    if progress.is_in_timed_step || !clock.has_passed(patience, no_progress_since) {
        TrialPhase::Trying
    } else if progress.halt.is_none() && is_any_ready {
        TrialPhase::Passed
    } else {
        TrialPhase::NoVerdict
    }
}
