//! The part that one workload has in one trial, from where it stands.
//!
//! Taking back a kill switch for an unrelated crash is worse than doing nothing, so only a workload that was healthy
//! when it joined, and that its user has not changed since, can fail a trial.

use super::machine::TrialPhase;
use crate::decide::workloads::delivery::{DeliveryState, Obstacle, WorkloadDelivery};
use crate::decide::workloads::freshness::PodTrack;
use crate::decide::workloads::health::{Health, LONGEST_PROOF, STEADY_TIME};
use crate::decide::workloads::pods::PodState;
use crate::decide::workloads::timers::{Timer, Timers, later};
use crate::decide::workloads::workload_info::{Patching, WorkloadInfo};
use crate::model::config::Gate;
use crate::model::state::{Key, Resource, Snapshot, Track, trial_state::Trial};
use crate::model::workload::Halt;
use jiff::Timestamp;
use std::time::Duration;

/// A workload that has been unready for longer is down, and the change may be its cure.
const LAPSE: Duration = Duration::from_secs(30);

pub struct TrialContext<'a> {
    pub resource: &'a Resource,
    pub trial: &'a Trial,
    pub snapshot: Snapshot<'a>,
    pub timers: &'a Timers,
    /// Since when this leader has followed these values.
    pub followed_since: Timestamp,
}

/// What goes on in a workload beside this trial.
#[derive(Clone, Copy, Default)]
pub struct OtherActivity {
    /// It has yet to show how it does without a change that failed.
    pub is_in_rollback_check: bool,
    pub is_rolling: bool,
    pub refuses_patches: bool,
}

pub fn on_trial<'a>(
    delivery: &WorkloadDelivery<'a>,
) -> impl Iterator<Item = &'a PodState> + Clone + use<'a> {
    delivery
        .live_pods()
        .filter(|pod| pod.pod_track == PodTrack::Trial)
}

impl TrialContext<'_> {
    /// With the timers that it has read.
    pub fn phase(
        &self,
        delivery: &WorkloadDelivery,
        workload: &WorkloadInfo,
        other_activity: OtherActivity,
    ) -> (TrialPhase, Vec<Timer>) {
        if delivery.track == Track::OnTrial
            && self.has_to_leave(delivery, workload)
            && !other_activity.refuses_patches
        {
            return (TrialPhase::Leaving, Vec::new());
        }
        if delivery.track == Track::OnTrial {
            return self.of_one_on_trial(delivery, workload);
        }
        let phase = self.of_one_outside(delivery, workload, other_activity);
        // A deploy that crashes is not waited for, as the change may be its cure.
        let is_blocked = delivery
            .live_pods()
            .any(|pod| matches!(pod.health, Health::Blocked(_)));
        if !is_blocked || workload.stored.has_run || !self.could_take_part(workload) {
            return (phase, Vec::new());
        }
        let (fact, now) = ((self.trial.id, workload.stored.template), self.snapshot.now);
        let timer = self.timers.get(
            Key::Workload(workload.key.clone()),
            fact,
            self.resource.reload().timeout,
            now,
        );
        (
            if phase == TrialPhase::NoVerdict && now < timer.ends {
                TrialPhase::Stuck
            } else {
                phase
            },
            vec![timer],
        )
    }

    fn has_to_leave(&self, delivery: &WorkloadDelivery, workload: &WorkloadInfo) -> bool {
        let is_well = on_trial(delivery).any(|pod| pod.health.is_ready())
            && !matches!(delivery.state, DeliveryState::Behind(_));
        // After a deploy its Pods can still show that the change works, but no longer that it is what fails.
        let fails_after_a_deploy = workload.stored_baseline(self.resource).is_none() && !is_well;
        // They were admitted without our webhook. That ends with the last leader's outage, or else would happen again.
        let has_lost_its_pods = delivery.is_idle()
            && delivery.live_pods().next().is_some()
            && on_trial(delivery).next().is_none()
            && workload.rolled_at(self.snapshot.now) < Some(self.followed_since);
        (fails_after_a_deploy || has_lost_its_pods) && self.could_take_part(workload)
    }

    /// Whether a rollout of ours would bring it Pods with the trial's values.
    pub fn could_take_part(&self, workload: &WorkloadInfo) -> bool {
        let gates = &self.snapshot.operator.gates;
        let binding = workload
            .binding_of(self.resource)
            .filter(|binding| binding.may_be_on_trial());
        binding.is_some_and(|binding| {
            self.trial.covers(&binding.secret)
                && !workload
                    .injectable
                    .reloader_settings()
                    .forbid_restarts(&binding.secret)
        }) && workload.patching == Patching::Ours
            && workload.key.kind.restarts
            && workload.progress.replicas.wanted > 0
            && workload.progress.halt.is_none()
            && gates.on(Gate::PodInjection)
    }

    fn of_one_outside(
        &self,
        delivery: &WorkloadDelivery,
        workload: &WorkloadInfo,
        other_activity: OtherActivity,
    ) -> TrialPhase {
        let is_recent = |time, span| self.snapshot.now < later(time, span);
        let is_young = |pod: &PodState| match pod.health {
            Health::Unready { since, .. } if is_recent(since, LAPSE) => true,
            _ => pod.health.is_starting() && is_recent(pod.created, 2 * LONGEST_PROOF),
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
            _ if !self.could_take_part(workload) => TrialPhase::NoVerdict,
            _ if other_activity.refuses_patches => TrialPhase::Unready,
            DeliveryState::Due | DeliveryState::InProgress(..) if !delivery.is_idle() => {
                TrialPhase::Rolling
            }
            DeliveryState::Behind(Obstacle::HeldUpBy(_)) => TrialPhase::Unready,
            _ if other_activity.is_in_rollback_check => TrialPhase::Unready,
            _ if delivery.is_idle() && delivery.current_health.is_some() => TrialPhase::Fit,
            _ if delivery.is_idle() && (other_activity.is_rolling || is_coming_up) => {
                TrialPhase::Unready
            }
            _ => TrialPhase::NoVerdict,
        }
    }

    /// Rollouts for other resources replace its Pods, and with them their deadlines. So these timers are the workload's.
    fn of_one_on_trial(
        &self,
        delivery: &WorkloadDelivery,
        workload: &WorkloadInfo,
    ) -> (TrialPhase, Vec<Timer>) {
        let (reload, now, progress) =
            (self.resource.reload(), self.snapshot.now, workload.progress);
        let is_up = on_trial(delivery).any(|pod| matches!(pod.health, Health::Ready { .. }));
        // It is of a deploy, which is left alone so that its user can undo it.
        let has_a_failing_pod = on_trial(delivery).any(PodState::is_failing);
        let is_hanging = delivery.before.is_some()
            && on_trial(delivery)
                .any(|pod| matches!(pod.health, Health::Unready { has_run: true, .. }));
        let patience = match &delivery.state {
            DeliveryState::Failed(how) => return (TrialPhase::Failed(how.clone()), Vec::new()),
            _ if progress.halt == Some(Halt::Aborted) && delivery.before.is_some() => {
                return (
                    TrialPhase::Failed("its Rollout was aborted".into()),
                    Vec::new(),
                );
            }
            _ if progress.halt == Some(Halt::AwaitsPromotion) => reload.timeout,
            _ if delivery.is_idle() && is_up && !has_a_failing_pod => {
                return (TrialPhase::Passed, Vec::new());
            }
            _ if delivery.is_idle() => return (TrialPhase::NoVerdict, Vec::new()),
            DeliveryState::Behind(obstacle)
                if !is_hanging && !matches!(obstacle, Obstacle::HeldUpBy(_)) =>
            {
                return (TrialPhase::NoVerdict, Vec::new());
            }
            _ => 2 * (reload.timeout + reload.soak) + LONGEST_PROOF,
        };
        let timer = |left: Option<usize>, span| {
            let fact = (self.trial.id, left, progress.is_in_timed_step);
            self.timers
                .get(Key::Workload(workload.key.clone()), fact, span, now)
        };
        let no_progress = timer(
            Some(delivery.live_pods().count() - on_trial(delivery).count()),
            patience,
        );
        let unready = Some(timer(None, reload.timeout + STEADY_TIME)).filter(|timer| {
            !on_trial(delivery).any(|pod| pod.health.is_ready())
                && (is_hanging || timer.since < now)
        });
        let phase = if is_hanging && unready.as_ref().is_some_and(|timer| timer.ends <= now) {
            TrialPhase::Failed("none of its new Pods is ready after reload.timeout".into())
        } else if progress.is_in_timed_step || now < no_progress.ends {
            TrialPhase::Trying
        } else if progress.halt.is_none() && on_trial(delivery).any(|pod| pod.health.is_ready()) {
            TrialPhase::Passed
        } else {
            TrialPhase::NoVerdict
        };
        (phase, unready.into_iter().chain([no_progress]).collect())
    }
}
