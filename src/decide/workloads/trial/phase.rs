//! The part that one workload has in one trial, from where it stands.
//!
//! Taking back a kill switch for an unrelated crash is worse than doing nothing, so only a workload that is healthy
//! joins a trial. From then on it stays in, whatever else changes it.

use super::machine::TrialPhase;
use crate::decide::inject::overrides;
use crate::decide::workloads::delivery::ResourceDelivery;
use crate::decide::workloads::durations::{LAPSE, LONGEST_PROOF};
use crate::decide::workloads::state::{DeliveryState, Obstacle, WorkloadDelivery};
use crate::decide::workloads::workload_info::{Patching, WorkloadInfo};
use crate::decide::workloads::{
    drift, freshness::PodTrack, health::Health, patches::Patches, pods::PodState,
    rollout::RolloutPlan,
};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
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
    let (resource, clock) = (delivery.resource, delivery.clock);
    let could_take_part = could_take_part(resource, workload, trial);
    let is_on_trial = delivery.track == Track::OnTrial;
    let is_blocked = |pod: &PodState| matches!(pod.health, Health::Blocked(_));
    let made_for = workload
        .injectable
        .on_pod
        .checksums
        .get(workload.secret_of(resource));
    let (phase, has_stuck_deploy) = if is_on_trial {
        let is_up = delivery
            .live_pods()
            .any(|pod| pod.made_for == made_for && pod.health.is_ready());
        let was_deployed = workload.stored_baseline(resource).is_none();
        (
            phase_in_trial(delivery, workload, trial),
            could_take_part && was_deployed && !is_up,
        )
    } else if could_take_part {
        // A deploy that crashes is not waited for, as the change may be its cure.
        let cannot_start = delivery.live_pods().any(is_blocked) && !workload.stored.has_run;
        (phase_outside_trial(delivery, workload, other), cannot_start)
    } else {
        return TrialPhase::NoVerdict;
    };
    let about = Key::Workload(workload.key.clone());
    let stuck_since =
        has_stuck_deploy.then(|| clock.timer(about, (trial.id, workload.stored.template)));
    match (phase, stuck_since) {
        (TrialPhase::NoVerdict, Some(since))
            if !clock.has_passed(resource.reload().timeout, since) =>
        {
            TrialPhase::Stuck
        }
        (TrialPhase::NoVerdict, Some(_)) if is_on_trial => TrialPhase::Interrupted,
        (phase, _) => phase,
    }
}

/// Returns a checksum of what else decides whether the workload's Pods work: its user's template, and other resources' values.
pub fn other_changes(workload: &WorkloadInfo, resource: &Resource) -> Checksum {
    let checksums = workload.injectable.on_pod.checksums.0.iter();
    let others = checksums.filter(|(secret, _)| secret != workload.secret_of(resource));
    let all = others.filter_map(|(_, observed)| Some(observed.revision()?.checksum));
    let all: Vec<_> = all
        .chain([workload.stored.template])
        .map(String::from)
        .collect();
    Checksum::of(all.iter().map(|one| (one.as_str(), &[][..])))
}

/// For each key of the trial and each container that reads the Secret, returns whether the container would see the key.
/// A reference by key or with a prefix reads the accepted value, and an `env` or a later Secret hides it.
fn seen_keys(resource: &Resource, workload: &WorkloadInfo, trial: &Trial) -> Option<Vec<bool>> {
    let (namespace, pod) = (workload.snapshot.namespace, workload.injectable.pod);
    let binding = workload.binding_of(resource)?;
    let tried = &namespace.trial_secret(trial, &binding.secret)?.live;
    let hidden = overrides::of(pod, &workload.plan, binding, tried, namespace);
    let mut seen = Vec::new();
    for container in pod.containers() {
        for (key, _) in tried.iter() {
            let mut renaming = container
                .renaming_sources()
                .filter(|one| resource.secret_names.includes(&one.name));
            let is_unseen = renaming.any(|one| one.key.as_deref().is_none_or(|read| read == key))
                || hidden
                    .iter()
                    .any(|one| (one.container, one.key) == (&container.name, key));
            if is_unseen || workload.plan.reaches(binding, container) {
                seen.push(!is_unseen);
            }
        }
    }
    Some(seen)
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
        && seen_keys(resource, workload, trial).is_none_or(|seen| seen.contains(&true))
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

fn phase_in_trial(
    delivery: &WorkloadDelivery,
    workload: &WorkloadInfo,
    trial: &Trial,
) -> TrialPhase {
    let (resource, progress, clock) = (delivery.resource, workload.progress, delivery.clock);
    let (reload, about) = (resource.reload(), Key::Workload(workload.key.clone()));
    let patience = reload.timeout + reload.soak;
    let pods = || on_trial(delivery);
    let old_pods = delivery.live_pods().count() - pods().count();
    let is_draining = |pod: &PodState| pod.is_terminating() && pod.track != PodTrack::Trial;
    // These waits end by themselves, however long they take.
    let is_waiting = progress.is_in_timed_step || delivery.pods.iter().any(is_draining);
    let rollout = (trial.id, is_waiting, old_pods);
    // Each deploy, and each rollout for another resource, starts the other deadlines anew. This one ends a stream of them.
    let is_out_of_time = clock.has_passed(3 * patience, clock.timer(about.clone(), rollout));
    let is_hanging = pods().any(|pod| matches!(pod.health, Health::Unready { has_run: true, .. }));
    let is_up = pods().any(|pod| matches!(pod.health, Health::Ready { .. }));
    match &delivery.state {
        DeliveryState::Failed(how) => return TrialPhase::Failed(how.clone()),
        _ if progress.halt == Some(Halt::Aborted) => {
            return TrialPhase::Failed("its Rollout was aborted".into());
        }
        _ if progress.halt == Some(Halt::AwaitsPromotion) => {
            let since = clock.timer(about, (rollout, progress.halt));
            let has_time = !clock.has_passed(reload.timeout, since);
            return if has_time {
                TrialPhase::Trying
            } else {
                TrialPhase::NoVerdict
            };
        }
        _ if has_lost_its_pods(delivery, workload) => {}
        _ if delivery.is_idle() => {
            let has_seen_all =
                seen_keys(resource, workload, trial).is_none_or(|seen| !seen.contains(&false));
            return if is_up && has_seen_all {
                TrialPhase::Passed
            } else {
                TrialPhase::NoVerdict
            };
        }
        DeliveryState::Behind(obstacle)
            if !is_hanging && !matches!(obstacle, Obstacle::HeldUpBy(_)) =>
        {
            return TrialPhase::NoVerdict;
        }
        _ => {}
    }
    // A Pod that has yet to be ready has a deadline of its own, and each exit brings a verdict nearer.
    let is_starting = pods().any(|pod| pod.health.is_starting() && pod.summary.is_starting());
    let exits: u32 = pods()
        .flat_map(|pod| &pod.summary.containers)
        .map(|one| one.exits().min(4))
        .sum();
    let is_busy = is_starting || delivery.pods.iter().any(PodState::is_terminating);
    let situation = (rollout, other_changes(workload, resource), is_busy, exits);
    let has_stalled = clock.has_passed(patience, clock.timer(about, situation)) && !is_busy;
    if is_waiting || !(has_stalled || is_out_of_time) {
        TrialPhase::Trying
    } else if is_hanging && is_starting && !is_up {
        TrialPhase::Failed("none of its new Pods has become ready, through several rollouts".into())
    } else {
        TrialPhase::NoVerdict
    }
}

/// Returns whether the workload's Pods have missed our webhook. A second try helps only if an earlier leader made the first.
pub fn has_lost_its_pods(delivery: &WorkloadDelivery, workload: &WorkloadInfo) -> bool {
    delivery.track == Track::OnTrial
        && delivery.is_idle()
        && delivery.live_pods().next().is_some()
        && on_trial(delivery).next().is_none()
        && workload.rolled_at() < delivery.followed_since
}
