//! Where one workload stands with one resource's values. Only this step joins what Pods have with whether they work.

use super::clock::{Clock, later};
use super::drift::Blocker;
use super::durations::{
    CREATION_TIME, LONGEST_BACK_OFF, LONGEST_PROOF, STATUS_DELAY, STEADY_TIME, WATCH_LAG,
};
use super::freshness::{Freshness, PodTrack, Stale};
use super::health::{self, Health};
use super::rollout::RolloutPlan;
use super::workload_info::{Patching, PodOwner, WorkloadInfo};
use super::{observation::OwnerState, pods::PodState};
use crate::api::Strategy;
use crate::decide::inject::{self, Injectable};
use crate::model::state::{Key, Resource, Track, health_baselines::HealthBaseline};
use crate::model::workload::{Halt, PodSummary};
use jiff::Timestamp;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub enum DeliveryState {
    /// No Pod has other values, and if it should have Pods, one has worked with these.
    Delivered,
    /// It needs a rollout of ours. `pace` says when.
    Due,
    InProgress(Step),
    /// The values will not arrive by themselves.
    Behind(Obstacle),
    /// A Pod with the change does clearly worse than the Pods did before, in this way.
    Failed(String),
}

/// Status shows the text of a step or an obstacle. That of an obstacle includes the remedy.
#[derive(Clone, Copy, Debug, PartialEq, displaydoc::Display)]
pub enum Step {
    #[displaydoc("it waits for Reloader")]
    AwaitsReloader,
    #[displaydoc("Reloader has paused it for its pause-period")]
    PausedByReloader,
    #[displaydoc("its Rollout is at a timed step, or keeps its earlier Pods for a while")]
    TimedPause,
    #[displaydoc("it reads Flagger's copy of the Secret, and waits for a promotion")]
    AwaitsFlagger,
    #[displaydoc("its old Pods are being replaced")]
    Replacing,
    #[displaydoc("its files are being refreshed")]
    Refreshing,
    #[displaydoc("its kubelets have yet to report what started during the change")]
    AwaitsKubelets,
    #[displaydoc("its Pods have yet to show that they work")]
    ComingUp,
    #[displaydoc("its new Pods must stay healthy for reload.soak")]
    Soaking,
    #[displaydoc("its old Pods are shutting down")]
    ShuttingDown,
}

#[derive(Clone, Debug, PartialEq, displaydoc::Display)]
pub enum Obstacle {
    #[displaydoc("{0}")]
    Blocked(Blocker),
    #[displaydoc(
        "its new Pods wait for GitLabFeatureFlags {0}, which does not exist; create it, or correct gitlab-feature-flags.icvr.xyz/inject in the Pod template, which kustomize does not rename"
    )]
    MissingResource(String),
    #[displaydoc(
        "its new Pods need Secret {0}, which does not exist; the Synced condition says why"
    )]
    MissingSecret(String),
    #[displaydoc(
        "it reads Flagger's copy of the Secret, and no promotion has brought the change within reload.timeout; see its Canary"
    )]
    NotPromoted,
    #[displaydoc("{0}")]
    Halted(Halt),
    #[displaydoc(
        "its rollout is stuck: {0}; mend its last deploy, or undo it with --to-revision, as each restart for flags is a revision too"
    )]
    Stuck(String),
    #[displaydoc("it is down: {0}; mend that")]
    Down(String),
    #[displaydoc("its StatefulSet replaces no Pod while {0} is not ready; delete that Pod")]
    HeldUpBy(String),
    #[displaydoc("its new Pods cannot be created; see its Events for a quota or a policy")]
    NoPods,
    #[displaydoc(
        "its rollout has made no progress within reload.timeout; see why its new Pods are not ready"
    )]
    NoProgress,
    #[displaydoc(
        "its Pods have no container or no free path for the Secret; check spec.inject.containers and mountPath"
    )]
    NoPlace,
    #[displaydoc("another controller owns it; replace its Pods to give them the flags")]
    Foreign,
    #[displaydoc("its namespace is left out of injection; restart it by hand")]
    Excluded,
    #[displaydoc(
        "it reads the flags only when it starts, by an init container, a subPath or an envFrom of its own; remove that, or restart it by hand"
    )]
    ReadsOnlyAtStart,
    #[displaydoc(
        "it uses the Secret by an entry of its own, and is not selected; restart it by hand, or select it"
    )]
    NotSelected,
    #[displaydoc("its old Pods still run with earlier values; let its rollout finish")]
    FormerUser,
}

/// One workload, or one controller that we do not know, with one resource's values.
pub struct WorkloadDelivery<'a> {
    pub resource: &'a Resource,
    pub owner: PodOwner,
    /// This is `None` for a controller that we do not know, and for a former user.
    pub rollout: Option<&'a RolloutPlan<'a>>,
    pub observed: Option<&'a OwnerState<'a>>,
    pub pods: &'a [PodState<'a>],
    /// This is `None` if the workload can give no verdict on the change.
    pub baseline: Option<&'a HealthBaseline>,
    pub track: Track,
    pub followed_since: Option<Timestamp>,
    pub clock: &'a Clock,
    pub state: DeliveryState,
}

impl<'a> WorkloadDelivery<'a> {
    pub fn workload(&self) -> Option<&'a WorkloadInfo<'a>> {
        Some(self.rollout?.workload)
    }

    /// During a trial, returns how the workload does now, if it is well enough to give a verdict.
    pub fn current_health(&self) -> Option<&'a HealthBaseline> {
        self.observed?.current_health.as_ref()
    }

    /// True if no rollout of this resource's is due or under way.
    pub fn is_idle(&self) -> bool {
        matches!(
            self.state,
            DeliveryState::Delivered | DeliveryState::InProgress(Step::ShuttingDown)
        )
    }

    /// Works `state` out from the other fields. The first rule that applies decides.
    pub fn find_state(&self) -> DeliveryState {
        let (rollout, owner) = (self.rollout, self.observed);
        let is_known = owner.is_some_and(|owner| owner.is_known);
        // A former user does not have to show that it works.
        let is_awaited =
            owner.is_some_and(|owner| owner.is_awaited) && (rollout.is_some() || !is_known);
        let is_awaited = is_awaited || self.soak().is_some();
        let is_stale = |pod: &PodState| matches!(pod.freshness, Freshness::Stale(_));
        let has_stale_pods = self.live_pods().any(is_stale);
        let has_old_copy = |pod: &PodState| pod.freshness == Freshness::Stale(Stale::OldCopy);
        let of_stale_pods = || match self.workload() {
            Some(workload) if self.live_pods().any(has_old_copy) => self.of_old_copy(workload),
            Some(workload) => self.of_stale_pods(workload),
            None if is_known => DeliveryState::Behind(Obstacle::FormerUser),
            None => DeliveryState::Behind(Obstacle::Foreign),
        };
        let is_shutting_down = self.pods.iter().any(is_stale);
        let state = self
            .of_missing_resource()
            .or_else(|| self.of_missing_secret())
            .or_else(|| self.failure())
            .or_else(|| self.of_drift(rollout?, has_stale_pods))
            .or_else(|| has_stale_pods.then(of_stale_pods))
            .or_else(|| self.of_unconfirmed_pods())
            .or_else(|| is_awaited.then(|| self.of_current_pods())?)
            .or(is_shutting_down.then_some(DeliveryState::InProgress(Step::ShuttingDown)));
        if state.is_some() || self.track == Track::OnTrial {
            // The timer has to run on while other rules decide.
            self.no_progress_since();
        }
        state.unwrap_or(DeliveryState::Delivered)
    }

    /// Returns since when the workload's controller has neither made nor removed a Pod.
    fn no_progress_since(&self) -> Timestamp {
        let Some(workload) = self.workload() else {
            return self.followed_since.unwrap_or(self.clock.now);
        };
        let (progress, replicas) = (workload.progress, workload.progress.replicas);
        let situation = (
            (replicas.wanted, replicas.all, replicas.updated),
            (progress.is_in_timed_step, progress.halt),
            // A Pod can go or come a moment before the workload's counts show that.
            (
                self.pods.len(),
                self.pods.iter().map(|pod| pod.summary.created).max(),
            ),
            self.pods.iter().any(PodState::is_terminating),
            self.pods.iter().any(|pod| pod.health == Health::BackingOff),
            workload.injectable.on_pod.checksums.text(),
            workload.snapshot.namespace.changed_at(self.resource),
        );
        self.clock
            .timer(Key::Workload(workload.key.clone()), situation)
    }

    pub fn live_pods(&self) -> impl Iterator<Item = &'a PodState<'a>> + Clone + use<'a> {
        self.pods.iter().filter(|pod| !pod.is_terminating())
    }

    fn current(&self) -> impl Iterator<Item = &'a PodState<'a>> + use<'a> {
        self.live_pods()
            .filter(|pod| matches!(pod.freshness, Freshness::Current(_)))
    }

    /// Returns the Pods whose health says something of the values that the workload is to have.
    fn judged_pods(&self) -> impl Iterator<Item = &'a PodState<'a>> + use<'a> {
        let wanted = if self.track == Track::OnTrial {
            PodTrack::Trial
        } else {
            PodTrack::Accepted
        };
        self.current().filter(move |pod| pod.track == wanted)
    }

    fn of_missing_resource(&self) -> Option<DeliveryState> {
        let workload = self.workload()?;
        let name = inject::waited_for(workload.snapshot.namespace, &workload.injectable)?.into();
        Some(DeliveryState::Behind(Obstacle::MissingResource(name)))
    }

    /// The sync loop gets a moment to write a Secret, as one deploy can bring both a new version and its range.
    fn of_missing_secret(&self) -> Option<DeliveryState> {
        let workload = self
            .workload()
            .filter(|one| one.progress.replicas.wanted > 0)?;
        let secret = workload.secret_of(self.resource);
        if !workload.injectable.on_pod.has(secret)
            || workload.snapshot.namespace.secret(secret).is_some()
        {
            return None;
        }
        let since = self
            .clock
            .timer(Key::Workload(workload.key.clone()), secret);
        Some(match self.clock.has_passed(WATCH_LAG, since) {
            true => DeliveryState::Behind(Obstacle::MissingSecret(secret.into())),
            false => DeliveryState::InProgress(Step::ComingUp),
        })
    }

    fn failure(&self) -> Option<DeliveryState> {
        let baseline = self.baseline?;
        let of_pods = self.judged_pods().find_map(|pod| match &pod.health {
            Health::Failing(how) => Some(how.clone()),
            _ => None,
        });
        of_pods
            .or_else(|| self.failure_by_eviction(baseline))
            .map(DeliveryState::Failed)
    }

    fn failure_by_eviction(&self, baseline: &HealthBaseline) -> Option<String> {
        let workload = self.workload().filter(|_| self.track != Track::Abandoned)?;
        let (evicted, secret) = (workload.evicted?, workload.secret_of(self.resource));
        let wanted = workload.injectable.on_pod.checksums.get(secret);
        let is_of_its_template = |pod: &&PodSummary| {
            Injectable::new(pod.kind, &pod.object())
                .is_some_and(|pod| pod.on_pod.checksums.get(secret) == wanted)
        };
        let start = workload
            .snapshot
            .namespace
            .changed_at(self.resource)
            .max(baseline.changed_at);
        let timeout = self.resource.reload().timeout;
        evicted
            .iter()
            .all(is_of_its_template)
            .then(|| health::of_evictions(evicted, start, timeout, self.clock))?
    }

    fn of_old_copy(&self, workload: &WorkloadInfo) -> DeliveryState {
        let changed_at = workload.snapshot.namespace.changed_at(self.resource);
        if self.current().next().is_some() || !workload.progress.rolled_out {
            self.until_it_stalls(Step::Replacing, false)
                .unwrap_or_else(DeliveryState::Behind)
        } else if self
            .clock
            .has_passed(self.resource.reload().timeout, changed_at)
        {
            DeliveryState::Behind(Obstacle::NotPromoted)
        } else {
            DeliveryState::InProgress(Step::AwaitsFlagger)
        }
    }

    fn of_drift(&self, rollout: &RolloutPlan, has_stale_pods: bool) -> Option<DeliveryState> {
        let drift = rollout
            .drifts
            .iter()
            .find(|drift| drift.is_for(self.resource))?;
        use Blocker::{BackfillOff, WebhookUnreachable, WrongEntry};
        match &drift.blocked_by {
            None => Some(DeliveryState::Due),
            Some(Blocker::Reloader) => Some(DeliveryState::InProgress(Step::AwaitsReloader)),
            // Without stale Pods, the workload has been restarted by hand, which ends all but these blockers.
            Some(blocker) => (has_stale_pods
                || matches!(blocker, WebhookUnreachable | BackfillOff | WrongEntry(_)))
            .then(|| DeliveryState::Behind(Obstacle::Blocked(blocker.clone()))),
        }
    }

    fn of_stale_pods(&self, workload: &WorkloadInfo) -> DeliveryState {
        let (snapshot, resource, clock) = (workload.snapshot, self.resource, self.clock);
        let (progress, reload) = (workload.progress, resource.reload());
        let reloader = workload.injectable.reloader_settings();
        let changed_at = snapshot.namespace.changed_at(resource);
        let is_within_grace = |since| !clock.has_passed(reload.grace, since);
        let lacks = |what| {
            self.live_pods()
                .any(|pod| pod.freshness == Freshness::Stale(what))
        };
        let binding = workload.binding_of(resource);
        if progress.halt == Some(Halt::Paused)
            && reloader.end_of_pause().is_some_and(is_within_grace)
        {
            return DeliveryState::InProgress(Step::PausedByReloader);
        }
        let halt = progress
            .halt
            .filter(|halt| *halt != Halt::Partition || progress.rolled_out);
        // The controller removes a Pod of an earlier template, whatever its trouble.
        let made_for =
            binding.and_then(|binding| workload.injectable.on_pod.checksums.get(&binding.secret));
        let stuck = self
            .current()
            .filter(|pod| pod.made_for == made_for)
            .find_map(trouble_of);
        // A Pod that crashes is about to start with the new values, so it gets some time.
        let in_the_way = self.live_pods().find(|pod| {
            workload.key.kind.waits_for_unready_pods
                && pod.made_for != made_for
                && trouble_of(pod).is_some()
                && clock.has_passed(2 * STEADY_TIME, changed_at)
        });
        let obstacle = halt
            .map(Obstacle::Halted)
            .or(stuck.map(Obstacle::Stuck))
            .or(in_the_way.map(|pod| Obstacle::HeldUpBy(pod.summary.name.to_string())))
            .or(lacks(Stale::NoPlace).then_some(Obstacle::NoPlace));
        if let Some(obstacle) = obstacle {
            return DeliveryState::Behind(obstacle);
        }
        let needs_restart = binding.is_some_and(|binding| {
            binding.delivery.needs_restart() || lacks(Stale::NoEntry) || lacks(Stale::NotInjected)
        });
        if (workload.patching == Patching::Ours && needs_restart) || !progress.rolled_out {
            return self
                .until_it_stalls(Step::Replacing, progress.replicas.updated == 0)
                .unwrap_or_else(DeliveryState::Behind);
        }
        if reload.strategy == Strategy::Reloader && reloader.exist() && is_within_grace(changed_at)
        {
            return DeliveryState::InProgress(Step::AwaitsReloader);
        }
        DeliveryState::Behind(match workload.patching {
            Patching::Foreign => Obstacle::Foreign,
            Patching::Untouched if !snapshot.injects_here() => Obstacle::Excluded,
            Patching::Ours if binding.is_some() => Obstacle::ReadsOnlyAtStart,
            Patching::Ours | Patching::Untouched => Obstacle::NotSelected,
        })
    }

    fn of_unconfirmed_pods(&self) -> Option<DeliveryState> {
        self.live_pods().find_map(|pod| match pod.freshness {
            Freshness::OldFiles(_) => Some(DeliveryState::InProgress(Step::Refreshing)),
            Freshness::Unknown => Some(DeliveryState::InProgress(Step::AwaitsKubelets)),
            Freshness::Current(_) | Freshness::Stale(_) => None,
        })
    }

    /// Judges a workload whose Pods are all current. Returns `None` if one works, and no other is worth waiting for.
    fn of_current_pods(&self) -> Option<DeliveryState> {
        let progress = self.workload().map(|workload| workload.progress);
        let metadata = self.workload().map(|one| &one.injectable.object.metadata);
        let is_leaving = metadata.is_some_and(|metadata| metadata.deletion_timestamp.is_some());
        let wanted = progress.map_or(self.live_pods().count(), |progress| {
            progress.replicas.wanted as usize
        });
        if wanted == 0 || is_leaving {
            return None;
        }
        let (lacks_pods, rolled_out_at) = (self.live_pods().count() < wanted, self.rolled_out_at());
        let ready_since = |pod: &PodState| match pod.health {
            Health::Ready { since } => Some(since),
            _ => None,
        };
        let is_up = self.current().any(|pod| ready_since(pod).is_some());
        // `minReadySeconds` shows in the workload's count.
        if !is_up || progress.is_some_and(|progress| progress.replicas.available == 0) {
            let troubles: Option<Vec<_>> = self.current().map(trouble_of).collect();
            return Some(match troubles.into_iter().flatten().next() {
                Some(trouble) => DeliveryState::Behind(Obstacle::Down(trouble)),
                None => self
                    .until_it_stalls(Step::ComingUp, self.live_pods().next().is_none())
                    .unwrap_or_else(DeliveryState::Behind),
            });
        }
        let reload = self.resource.reload();
        let is_starting = |pod: &PodState| match pod.health {
            Health::Unready { since, .. } => {
                !self.clock.has_passed(reload.timeout + LONGEST_PROOF, since)
            }
            _ => matches!(pod.health, Health::Settling | Health::BackingOff),
        };
        let are_all_ready =
            self.current().filter_map(ready_since).count() == self.live_pods().count();
        let is_unfinished =
            progress.is_some_and(|progress| !progress.is_healthy() && progress.halt.is_none());
        if self.current().any(is_starting) || (are_all_ready && is_unfinished) {
            return self.until_it_stalls(Step::ComingUp, lacks_pods).ok();
        }
        let soak = self.soak()?;
        // Each Pod of the rollout soaks. Those that an autoscaler adds later must not draw that out.
        let times = || self.judged_pods().filter_map(ready_since);
        let is_of_the_rollout = |pod: &&PodState| {
            rolled_out_at.is_none_or(|at| pod.summary.created <= later(at, STATUS_DELAY))
        };
        let of_rollout = self
            .judged_pods()
            .filter(is_of_the_rollout)
            .filter_map(ready_since);
        let last_ready = of_rollout.fold(
            times().max()?.min(later(times().min()?, soak)),
            Timestamp::max,
        );
        (!self.clock.has_passed(soak, last_ready))
            .then_some(DeliveryState::InProgress(Step::Soaking))
    }

    /// Returns how long its Pods must stay healthy: on trial, and on the way back from a failure, which may come as late.
    fn soak(&self) -> Option<Duration> {
        let (workload, soak) = (self.workload()?, self.resource.reload().soak);
        if self.track == Track::OnTrial {
            return Some(soak);
        }
        let state = workload.snapshot.namespace.trial_state_of(self.resource)?;
        let check = state
            .rollback_checks_in(workload.key)
            .find(|check| !check.has_failed)?;
        Some(soak.min(Duration::from_secs(check.seconds_on_trial)))
    }

    /// Returns since when no Pod of an earlier template has been left, if the workload soaks.
    fn rolled_out_at(&self) -> Option<Timestamp> {
        let workload = self.workload().filter(|_| self.soak().is_some())?;
        let has_old_pods = self
            .pods
            .iter()
            .any(|pod| matches!(pod.freshness, Freshness::Stale(_)));
        let template = (
            workload.injectable.on_pod.checksums.text(),
            workload.stored.template,
        );
        (!has_old_pods).then(|| {
            self.clock
                .timer(Key::Workload(workload.key.clone()), template)
        })
    }

    /// A step is in progress until the controller has stood still for too long. `lacks_pods` says that it should be making some.
    fn until_it_stalls(&self, step: Step, lacks_pods: bool) -> Result<DeliveryState, Obstacle> {
        let reload = self.resource.reload();
        if self
            .workload()
            .is_some_and(|workload| workload.progress.is_in_timed_step)
        {
            return Ok(DeliveryState::InProgress(Step::TimedPause));
        }
        let (patience, obstacle) = if self.live_pods().any(|pod| pod.health == Health::BackingOff) {
            (reload.timeout + LONGEST_BACK_OFF, Obstacle::NoProgress)
        } else if self.live_pods().any(|pod| pod.health.is_starting()) {
            // A Pod's own deadline says more, so it comes first.
            (2 * reload.timeout + LONGEST_PROOF, Obstacle::NoProgress)
        } else if self.pods.iter().any(|pod| pod.is_terminating()) {
            return Ok(DeliveryState::InProgress(step));
        } else if lacks_pods {
            (CREATION_TIME.min(reload.timeout), Obstacle::NoPods)
        } else {
            (reload.timeout, Obstacle::NoProgress)
        };
        if self.clock.has_passed(patience, self.no_progress_since()) {
            return Err(obstacle);
        }
        Ok(DeliveryState::InProgress(step))
    }
}

fn trouble_of(pod: &PodState) -> Option<String> {
    match &pod.health {
        Health::Failing(trouble) | Health::Blocked(trouble) => Some(trouble.clone()),
        _ => None,
    }
}
