//! Where a workload stands with one resource's values. Only this step joins what Pods have with whether they work.

use super::drift::{Blocker, RolloutPlan};
use super::freshness::{Freshness, PodTrack, Stale};
use super::health::{Health, LONGEST_PROOF, STEADY_TIME};
use super::pods::PodState;
use super::survey::{self, Attention, Followed, Survey, Surveys, Unsettled};
use super::timers::{Timer, Timers, later};
use super::workload_info::{Patching, PodOwner, WorkloadInfo};
use crate::api::Strategy;
use crate::decide::inject;
use crate::model::state::{Key, Resource, Snapshot, Track, health_baselines::HealthBaseline};
use crate::model::workload::{Halt, Progress};
use jiff::Timestamp;
use std::{collections::BTreeMap, time::Duration};

/// A controller that makes no Pod in this time is being refused.
const CREATION_TIME: Duration = Duration::from_mins(1);

/// A kubelet waits five minutes at most before it restarts a container.
const LONGEST_BACK_OFF: Duration = Duration::from_mins(6);

#[derive(Clone, Debug, PartialEq)]
pub enum DeliveryState {
    /// No Pod has other values, and if it should have Pods, one has worked with these.
    Delivered,
    /// It needs a rollout of ours. `pace` says when.
    Due,
    /// With its deadline, unless that is a Pod's own.
    InProgress(Step, Option<Timestamp>),
    /// The values will not arrive by themselves.
    Behind(Obstacle),
    /// A Pod with the change does clearly worse than the Pods did before, in this way.
    Failed(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    AwaitsReloader,
    PausedByReloader,
    TimedPause,
    Replacing,
    Refreshing,
    AwaitsKubelets,
    ComingUp,
    Soaking,
    ShuttingDown,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    Blocked(Blocker),
    /// Its template names this resource, which does not exist, so its new Pods wait.
    MissingResource(String),
    Halted(Halt),
    /// A new Pod cannot run, for a cause that is not the change, and old ones stay.
    Stuck(String),
    /// The same, and no Pod is ready.
    Down(String),
    /// This old Pod is not ready, so its controller replaces none.
    HeldUpBy(String),
    NoPods,
    NoProgress,
    NoPlace,
    Foreign,
    Excluded,
    ReadsOnlyAtStart,
    NotSelected,
    /// Its template no longer has the Secret, while its old Pods do.
    FormerUser,
}

/// One resource, and where each of its workloads stands.
pub struct ResourceDelivery<'a> {
    pub resource: &'a Resource,
    pub survey: &'a Survey,
    pub workloads: Vec<WorkloadDelivery<'a>>,
}

pub struct WorkloadDelivery<'a> {
    pub owner: PodOwner,
    /// `None` for a controller that we do not know, and for a former user.
    pub rollout_plan: Option<&'a RolloutPlan<'a>>,
    pub pods: &'a [PodState],
    /// `None` if it can give no verdict.
    pub before: Option<&'a HealthBaseline>,
    pub current_health: Option<&'a HealthBaseline>,
    pub track: Track,
    pub state: DeliveryState,
    /// Since its controller last made or removed a Pod.
    pub no_progress: Option<Timer>,
}

impl<'a> ResourceDelivery<'a> {
    /// The workloads that it serves.
    pub fn served(&self) -> impl Iterator<Item = (&WorkloadDelivery<'a>, &'a RolloutPlan<'a>)> {
        let workloads = self
            .workloads
            .iter()
            .filter_map(|delivery| Some((delivery, delivery.rollout_plan?)));
        workloads
            .filter(|(_, rollout_plan)| rollout_plan.workload.binding_of(self.resource).is_some())
    }

    pub fn timers(&self) -> impl Iterator<Item = Timer> {
        self.workloads
            .iter()
            .filter_map(|delivery| delivery.no_progress.clone())
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Timestamp> {
        self.workloads
            .iter()
            .filter_map(|delivery| match delivery.state {
                DeliveryState::InProgress(_, deadline) => deadline,
                _ => None,
            })
    }

    /// A trial needs to know of every workload, until it ends.
    pub fn unsettled(&self, snapshot: Snapshot) -> Vec<Unsettled> {
        let has_trial_activity = survey::has_trial_activity(self.resource, snapshot);
        let unsettled = |delivery: &WorkloadDelivery| {
            let was_awaited = self
                .survey
                .found
                .get(&delivery.owner)
                .is_some_and(|one| one.is_awaited);
            let has_shown_nothing = delivery
                .rollout_plan
                .is_some_and(|rollout_plan| rollout_plan.workload.is_scaled_to_zero());
            let is_open = delivery.state != DeliveryState::Delivered
                || delivery.track == Track::OnTrial
                || (was_awaited && self.survey.listed_at.is_none());
            let is_awaited = is_open || (was_awaited && has_shown_nothing);
            let attention = match delivery.state {
                _ if has_trial_activity
                    && delivery
                        .live_pods()
                        .any(|pod| pod.health.is_starting() || pod.is_settling()) =>
                {
                    Attention::Often
                }
                DeliveryState::Delivered => Attention::None,
                // Its counts tell of its first Pod.
                _ if delivery.pods.is_empty() => Attention::None,
                DeliveryState::InProgress(
                    Step::TimedPause | Step::AwaitsReloader | Step::PausedByReloader,
                    _,
                ) => Attention::Seldom,
                DeliveryState::InProgress(..) => Attention::Often,
                _ => Attention::Seldom,
            };
            // A container that has crashed counts as well again only with time.
            let least = if has_trial_activity
                && delivery.current_health.is_none()
                && !delivery.pods.is_empty()
            {
                Attention::Seldom
            } else {
                Attention::None
            };
            (is_awaited || has_trial_activity).then(|| Unsettled {
                owner: delivery.owner.clone(),
                attention: attention.max(least),
                is_asleep: !is_open && !has_trial_activity,
                is_awaited,
            })
        };
        self.workloads.iter().filter_map(unsettled).collect()
    }
}

impl<'a> WorkloadDelivery<'a> {
    pub fn live_pods(&self) -> impl Iterator<Item = &'a PodState> + Clone + use<'a> {
        self.pods.iter().filter(|pod| !pod.is_terminating)
    }

    /// No rollout of this resource's is due or under way.
    pub fn is_idle(&self) -> bool {
        matches!(
            self.state,
            DeliveryState::Delivered | DeliveryState::InProgress(Step::ShuttingDown, _)
        )
    }
}

pub fn resource_deliveries<'a>(
    all: &'a [RolloutPlan<'a>],
    surveys: &'a Surveys,
    snapshot: Snapshot<'a>,
    timers: &Timers,
) -> Vec<ResourceDelivery<'a>> {
    let mut involved = BTreeMap::<&str, BTreeMap<PodOwner, Option<&RolloutPlan>>>::new();
    for rollout_plan in all {
        // A workload that is not injected yet, or is losing its Secret, is not among the resource's users.
        let drifting = rollout_plan
            .drifts
            .iter()
            .filter_map(|drift| drift.resource);
        for resource in rollout_plan
            .workload
            .resources
            .iter()
            .copied()
            .chain(drifting)
        {
            involved
                .entry(&resource.name)
                .or_default()
                .insert(rollout_plan.workload.as_owner(), Some(rollout_plan));
        }
    }
    let resource_delivery = |resource: &'a Resource| {
        let survey = surveys.get(&resource.name)?;
        let mut owners = involved.remove(&*resource.name).unwrap_or_default();
        for owner in survey.found.keys() {
            owners.entry(owner.clone()).or_default();
        }
        let workloads = owners.into_iter().map(|(owner, rollout_plan)| {
            delivery(owner, rollout_plan, (resource, survey), snapshot, timers)
        });
        Some(ResourceDelivery {
            resource,
            survey,
            workloads: workloads.collect(),
        })
    };
    snapshot
        .namespace
        .all_resources()
        .filter_map(resource_delivery)
        .collect()
}

fn delivery<'a>(
    owner: PodOwner,
    rollout_plan: Option<&'a RolloutPlan<'a>>,
    (resource, survey): (&'a Resource, &'a Survey),
    snapshot: Snapshot<'a>,
    timers: &Timers,
) -> WorkloadDelivery<'a> {
    let workload = rollout_plan.map(|rollout_plan| rollout_plan.workload);
    let followed = survey.of(&owner);
    let pods = followed.map_or(&[][..], |followed| &followed.pods);
    let before = followed.and_then(|followed| followed.before.as_ref());
    let before = before.filter(|before| {
        workload.is_some_and(|workload| workload.stored.template == before.template)
    });
    let no_progress = workload.filter(|_| followed.is_some()).map(|workload| {
        let Progress {
            replicas,
            is_in_timed_step,
            halt,
            ..
        } = workload.progress;
        let is_draining = pods.iter().any(|pod| pod.is_terminating);
        let counts = (replicas.wanted, replicas.all, replicas.updated);
        let state = (
            counts,
            is_in_timed_step,
            halt,
            is_draining,
            pods.iter().any(|pod| pod.health == Health::BackingOff),
            workload.injectable.on_pod.checksums.text(),
        );
        let changed_at = snapshot.namespace.changed_at(resource);
        timers.get(
            Key::Workload(workload.key.clone()),
            (state, changed_at),
            Duration::ZERO,
            snapshot.now,
        )
    });
    let track = workload.map_or(Track::Accepted, |workload| {
        workload.track(resource, snapshot)
    });
    let check = DeliveryCheck {
        track,
        snapshot,
        resource,
        workload,
        pods,
        before,
        listed_at: survey.listed_at.unwrap_or(snapshot.now),
        no_progress_since: no_progress
            .as_ref()
            .map_or(survey.began, |timer| timer.since),
    };
    let state = check.state(rollout_plan, followed);
    let no_progress =
        no_progress.filter(|_| state != DeliveryState::Delivered || track == Track::OnTrial);
    WorkloadDelivery {
        owner,
        rollout_plan,
        pods,
        before,
        current_health: followed.and_then(|followed| followed.current_health.as_ref()),
        track,
        state,
        no_progress,
    }
}

/// One workload's Pods, for one resource.
struct DeliveryCheck<'a> {
    track: Track,
    snapshot: Snapshot<'a>,
    resource: &'a Resource,
    workload: Option<&'a WorkloadInfo<'a>>,
    pods: &'a [PodState],
    before: Option<&'a HealthBaseline>,
    listed_at: Timestamp,
    no_progress_since: Timestamp,
}

impl<'a> DeliveryCheck<'a> {
    /// The first rule that applies decides.
    fn state(
        &self,
        rollout_plan: Option<&RolloutPlan>,
        followed: Option<&Followed>,
    ) -> DeliveryState {
        let is_known = followed.is_some_and(|followed| followed.is_known);
        // A former user is no longer ours to see up.
        let is_awaited = followed.is_some_and(|followed| followed.is_awaited)
            && (rollout_plan.is_some() || !is_known);
        let is_awaited = is_awaited || self.track == Track::OnTrial;
        let is_stale = |pod: &PodState| matches!(pod.freshness, Freshness::Stale(_));
        let has_stale_pods = self.live_pods().any(is_stale);
        let of_stale_pods = || match self.workload {
            Some(workload) => self.of_stale_pods(workload),
            None => DeliveryState::Behind(if is_known {
                Obstacle::FormerUser
            } else {
                Obstacle::Foreign
            }),
        };
        let is_shutting_down = self.pods.iter().any(is_stale);
        self.of_missing_resource()
            .or_else(|| self.failure())
            .or_else(|| self.of_drift(rollout_plan?, has_stale_pods))
            .or_else(|| has_stale_pods.then(of_stale_pods))
            .or_else(|| self.of_unconfirmed_pods())
            .or_else(|| is_awaited.then(|| self.of_arrival())?)
            .or(is_shutting_down.then_some(DeliveryState::InProgress(Step::ShuttingDown, None)))
            .unwrap_or(DeliveryState::Delivered)
    }

    fn live_pods(&self) -> impl Iterator<Item = &'a PodState> + use<'a> {
        self.pods.iter().filter(|pod| !pod.is_terminating)
    }

    fn current(&self) -> impl Iterator<Item = &'a PodState> + use<'a> {
        self.live_pods()
            .filter(|pod| matches!(pod.freshness, Freshness::Current(_)))
    }

    /// Those whose health says something of the values that it is to have.
    fn judged_pods(&self) -> impl Iterator<Item = &'a PodState> + use<'a> {
        let wanted = if self.track == Track::OnTrial {
            PodTrack::Trial
        } else {
            PodTrack::Accepted
        };
        self.current().filter(move |pod| pod.pod_track == wanted)
    }

    fn of_missing_resource(&self) -> Option<DeliveryState> {
        let name = inject::waited_for(self.snapshot.namespace, &self.workload?.injectable)?;
        Some(DeliveryState::Behind(Obstacle::MissingResource(
            name.into(),
        )))
    }

    fn failure(&self) -> Option<DeliveryState> {
        self.before?;
        self.judged_pods().find_map(|pod| match &pod.health {
            Health::Failing(how) => Some(DeliveryState::Failed(how.clone())),
            _ => None,
        })
    }

    fn of_drift(&self, rollout_plan: &RolloutPlan, has_stale_pods: bool) -> Option<DeliveryState> {
        let drift = rollout_plan
            .drifts
            .iter()
            .find(|drift| drift.is_for(self.resource))?;
        Some(match &drift.blocked_by {
            None => DeliveryState::Due,
            Some(Blocker::Reloader) => DeliveryState::InProgress(Step::AwaitsReloader, None),
            // Someone else may have restarted it.
            Some(
                Blocker::RestartsForbidden | Blocker::NativeRolloutOff | Blocker::ReleaseAborted,
            ) if !has_stale_pods => {
                return None;
            }
            Some(blocker) => DeliveryState::Behind(Obstacle::Blocked(blocker.clone())),
        })
    }

    fn of_stale_pods(&self, workload: &WorkloadInfo) -> DeliveryState {
        let Self {
            snapshot, resource, ..
        } = *self;
        let (progress, reload, reloader_settings) = (
            workload.progress,
            resource.reload(),
            workload.injectable.reloader_settings(),
        );
        let within_grace =
            |since| Some(later(since, reload.grace)).filter(|end| *end > snapshot.now);
        let lacks = |what| {
            self.live_pods()
                .any(|pod| pod.freshness == Freshness::Stale(what))
        };
        let binding = workload.binding_of(resource);
        if let (Some(Halt::Paused), until @ Some(_)) = (
            progress.halt,
            reloader_settings.end_of_pause().and_then(within_grace),
        ) {
            return DeliveryState::InProgress(Step::PausedByReloader, until);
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
        let is_in_the_way = |pod: &&PodState| pod.made_for != made_for && trouble_of(pod).is_some();
        // One that crashes is about to start with the new values.
        let has_had_time =
            later(snapshot.namespace.changed_at(resource), 2 * STEADY_TIME) <= self.listed_at;
        let in_the_way = self
            .live_pods()
            .find(is_in_the_way)
            .filter(|_| workload.key.kind.waits_for_unready_pods && has_had_time);
        let obstacle = halt
            .map(Obstacle::Halted)
            .or(stuck.map(Obstacle::Stuck))
            .or(in_the_way.map(|pod| Obstacle::HeldUpBy(pod.id.name.clone())))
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
        let grace = within_grace(snapshot.namespace.changed_at(resource));
        if grace.is_some() && reload.strategy == Strategy::Reloader && reloader_settings.exist() {
            return DeliveryState::InProgress(Step::AwaitsReloader, grace);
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
            Freshness::OldFiles(_) => Some(DeliveryState::InProgress(Step::Refreshing, None)),
            Freshness::Unknown => Some(DeliveryState::InProgress(Step::AwaitsKubelets, None)),
            Freshness::Current(_) | Freshness::Stale(_) => None,
        })
    }

    /// Once every Pod is current. `None` if one works, and no other is worth waiting for.
    fn of_arrival(&self) -> Option<DeliveryState> {
        let progress = self.workload.map(|workload| workload.progress);
        let is_leaving = self.workload.is_some_and(|workload| {
            workload
                .injectable
                .object
                .metadata
                .deletion_timestamp
                .is_some()
        });
        let wanted = progress.map_or(self.live_pods().count(), |progress| {
            progress.replicas.wanted as usize
        });
        if wanted == 0 || is_leaving {
            return None;
        }
        let lacks_pods = self.live_pods().count() < wanted;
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
                later(since, reload.timeout + LONGEST_PROOF) > self.listed_at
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
        // The Pods that an autoscaler adds must not draw the soak out.
        let times = || self.judged_pods().filter_map(ready_since);
        let last_ready = times().max()?.min(later(times().min()?, reload.soak));
        let is_soaking =
            self.track == Track::OnTrial && later(last_ready, reload.soak) > self.listed_at;
        is_soaking.then(|| self.until_it_stalls(Step::Soaking, false).ok())?
    }

    /// On the way, until its controller has stood still for too long. `lacks_pods` says that it should be making some.
    fn until_it_stalls(&self, step: Step, lacks_pods: bool) -> Result<DeliveryState, Obstacle> {
        let reload = self.resource.reload();
        if self
            .workload
            .is_some_and(|workload| workload.progress.is_in_timed_step)
        {
            return Ok(DeliveryState::InProgress(Step::TimedPause, None));
        }
        let (patience, obstacle) = match step {
            Step::Soaking => (
                2 * (reload.timeout + reload.soak) + LONGEST_PROOF,
                Obstacle::NoProgress,
            ),
            _ if self.live_pods().any(|pod| pod.health == Health::BackingOff) => {
                (reload.timeout + LONGEST_BACK_OFF, Obstacle::NoProgress)
            }
            // A Pod's own deadline says more, so it comes first.
            _ if self.live_pods().any(|pod| pod.health.is_starting()) => {
                (2 * reload.timeout + LONGEST_PROOF, Obstacle::NoProgress)
            }
            _ if self.pods.iter().any(|pod| pod.is_terminating) => {
                return Ok(DeliveryState::InProgress(step, None));
            }
            _ if lacks_pods => (CREATION_TIME.min(reload.timeout), Obstacle::NoPods),
            _ => (reload.timeout, Obstacle::NoProgress),
        };
        let deadline = later(self.no_progress_since, patience);
        if self.snapshot.now < deadline {
            Ok(DeliveryState::InProgress(step, Some(deadline)))
        } else {
            Err(obstacle)
        }
    }
}

fn trouble_of(pod: &PodState) -> Option<String> {
    match &pod.health {
        Health::Failing(trouble) | Health::Blocked(trouble) => Some(trouble.clone()),
        _ => None,
    }
}
