//! The part that one workload has in one trial, from where it stands.
//!
//! Taking back a kill switch for an unrelated crash is worse than doing nothing, so only a workload that was healthy
//! when it joined, and that its user has not changed since, can fail a trial.

use super::machine::TrialPhase;
use crate::decide::workloads::freshness::PodTrack;
use crate::decide::workloads::health::{Health, LONGEST_PROOF, STEADY_TIME};
use crate::decide::workloads::members::{Member, Patching};
use crate::decide::workloads::pods::SeenPod;
use crate::decide::workloads::standing::{Obstacle, Row, Standing};
use crate::decide::workloads::timers::{Timer, Timers, later};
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

pub fn on_trial<'a>(row: &Row<'a>) -> impl Iterator<Item = &'a SeenPod> + Clone + use<'a> {
    row.staying().filter(|pod| pod.pod_track == PodTrack::Trial)
}

impl TrialContext<'_> {
    /// With the timers that it has read.
    pub fn phase(
        &self,
        row: &Row,
        member: &Member,
        other_activity: OtherActivity,
    ) -> (TrialPhase, Vec<Timer>) {
        if row.track == Track::OnTrial
            && self.has_to_leave(row, member)
            && !other_activity.refuses_patches
        {
            return (TrialPhase::Leaving, Vec::new());
        }
        if row.track == Track::OnTrial {
            return self.of_one_on_trial(row, member);
        }
        let phase = self.of_one_outside(row, member, other_activity);
        // A deploy that crashes is not waited for, as the change may be its cure.
        let is_blocked = row
            .staying()
            .any(|pod| matches!(pod.health, Health::Blocked(_)));
        if !is_blocked || member.workload.has_run || !self.could_take_part(member) {
            return (phase, Vec::new());
        }
        let (fact, now) = ((self.trial.id, member.workload.template), self.snapshot.now);
        let timer = self.timers.get(
            Key::Workload(member.key.clone()),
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

    fn has_to_leave(&self, row: &Row, member: &Member) -> bool {
        let is_well = on_trial(row).any(|pod| pod.health.is_ready())
            && !matches!(row.standing, Standing::Behind(_));
        // After a deploy its Pods can still show that the change works, but no longer that it is what fails.
        let fails_after_a_deploy = member.stored_baseline(self.resource).is_none() && !is_well;
        // They were admitted without our webhook. That ends with the last leader's outage, or else would happen again.
        let has_lost_its_pods = row.is_at_rest()
            && row.staying().next().is_some()
            && on_trial(row).next().is_none()
            && member.rolled_at(self.snapshot.now) < Some(self.followed_since);
        (fails_after_a_deploy || has_lost_its_pods) && self.could_take_part(member)
    }

    /// Whether a rollout of ours would bring it Pods with the trial's values.
    pub fn could_take_part(&self, member: &Member) -> bool {
        let gates = &self.snapshot.operator.gates;
        let binding = member
            .binding_of(self.resource)
            .filter(|binding| binding.may_be_on_trial());
        binding.is_some_and(|binding| {
            self.trial.covers(&binding.secret)
                && !member
                    .injectable
                    .reloader_settings()
                    .forbid_restarts(&binding.secret)
        }) && member.patching == Patching::Ours
            && member.key.kind.restarts
            && member.progress.replicas.wanted > 0
            && member.progress.halt.is_none()
            && gates.on(Gate::PodInjection)
    }

    fn of_one_outside(
        &self,
        row: &Row,
        member: &Member,
        other_activity: OtherActivity,
    ) -> TrialPhase {
        let is_recent = |time, span| self.snapshot.now < later(time, span);
        let is_young = |pod: &SeenPod| match pod.health {
            Health::Unready { since, .. } if is_recent(since, LAPSE) => true,
            _ => pod.health.is_starting() && is_recent(pod.created, 2 * LONGEST_PROOF),
        };
        let is_in_trouble =
            |pod: &SeenPod| pod.is_failing() || matches!(pod.health, Health::Blocked(_));
        let is_coming_up = !row.staying().any(is_in_trouble)
            && (!member.workload.has_run
                || row.staying().next().is_none()
                || row.staying().any(|pod| pod.is_settling() || is_young(pod)));
        match &row.standing {
            _ if !self.could_take_part(member) => TrialPhase::NoVerdict,
            _ if other_activity.refuses_patches => TrialPhase::Unready,
            Standing::Due | Standing::OnTheWay(..) if !row.is_at_rest() => TrialPhase::Rolling,
            Standing::Behind(Obstacle::HeldUpBy(_)) => TrialPhase::Unready,
            _ if other_activity.is_in_rollback_check => TrialPhase::Unready,
            _ if row.is_at_rest() && row.current_health.is_some() => TrialPhase::Fit,
            _ if row.is_at_rest() && (other_activity.is_rolling || is_coming_up) => {
                TrialPhase::Unready
            }
            _ => TrialPhase::NoVerdict,
        }
    }

    /// Rollouts for other resources replace its Pods, and with them their deadlines. So these timers are the workload's.
    fn of_one_on_trial(&self, row: &Row, member: &Member) -> (TrialPhase, Vec<Timer>) {
        let (reload, now, progress) = (self.resource.reload(), self.snapshot.now, member.progress);
        let is_up = on_trial(row).any(|pod| matches!(pod.health, Health::Ready { .. }));
        // It is of a deploy, which is left alone so that its user can undo it.
        let has_a_failing_pod = on_trial(row).any(SeenPod::is_failing);
        let is_hanging = row.before.is_some()
            && on_trial(row).any(|pod| matches!(pod.health, Health::Unready { has_run: true, .. }));
        let patience = match &row.standing {
            Standing::Failed(how) => return (TrialPhase::Failed(how.clone()), Vec::new()),
            _ if progress.halt == Some(Halt::Aborted) && row.before.is_some() => {
                return (
                    TrialPhase::Failed("its Rollout was aborted".into()),
                    Vec::new(),
                );
            }
            _ if progress.halt == Some(Halt::AwaitsPromotion) => reload.timeout,
            _ if row.is_at_rest() && is_up && !has_a_failing_pod => {
                return (TrialPhase::Passed, Vec::new());
            }
            _ if row.is_at_rest() => return (TrialPhase::NoVerdict, Vec::new()),
            Standing::Behind(obstacle)
                if !is_hanging && !matches!(obstacle, Obstacle::HeldUpBy(_)) =>
            {
                return (TrialPhase::NoVerdict, Vec::new());
            }
            _ => 2 * (reload.timeout + reload.soak) + LONGEST_PROOF,
        };
        let timer = |left: Option<usize>, span| {
            let fact = (self.trial.id, left, progress.is_in_timed_step);
            self.timers
                .get(Key::Workload(member.key.clone()), fact, span, now)
        };
        let standstill = timer(
            Some(row.staying().count() - on_trial(row).count()),
            patience,
        );
        let unready = Some(timer(None, reload.timeout + STEADY_TIME)).filter(|timer| {
            !on_trial(row).any(|pod| pod.health.is_ready()) && (is_hanging || timer.since < now)
        });
        let phase = if is_hanging && unready.as_ref().is_some_and(|timer| timer.ends <= now) {
            TrialPhase::Failed("none of its new Pods is ready after reload.timeout".into())
        } else if progress.is_in_timed_step || now < standstill.ends {
            TrialPhase::Trying
        } else if progress.halt.is_none() && on_trial(row).any(|pod| pod.health.is_ready()) {
            TrialPhase::Passed
        } else {
            TrialPhase::NoVerdict
        };
        (phase, unready.into_iter().chain([standstill]).collect())
    }
}
