//! Where a workload stands with one resource's values. Only this step joins what Pods have with whether they work.

use super::drift::{Blocker, Needs};
use super::freshness::{Freshness, PodTrack, Stale};
use super::health::{Health, LONGEST_PROOF, STEADY_TIME};
use super::members::{Member, Patching, PodOwner};
use super::pods::SeenPod;
use super::survey::{self, Attention, Followed, Survey, Surveys, Unsettled};
use super::timers::{Timer, Timers, later};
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
pub enum Standing {
    /// No Pod has other values, and if it should have Pods, one has worked with these.
    Delivered,
    /// It needs a rollout of ours. `pace` says when.
    Due,
    /// With its deadline, unless that is a Pod's own.
    OnTheWay(Step, Option<Timestamp>),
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
pub struct Account<'a> {
    pub resource: &'a Resource,
    pub survey: &'a Survey,
    pub rows: Vec<Row<'a>>,
}

pub struct Row<'a> {
    pub owner: PodOwner,
    /// `None` for a controller that we do not know, and for a former user.
    pub needs: Option<&'a Needs<'a>>,
    pub pods: &'a [SeenPod],
    /// `None` if it can give no verdict.
    pub before: Option<&'a HealthBaseline>,
    pub current_health: Option<&'a HealthBaseline>,
    pub track: Track,
    pub standing: Standing,
    /// Since its controller last made or removed a Pod.
    pub standstill: Option<Timer>,
}

impl<'a> Account<'a> {
    /// The workloads that it serves.
    pub fn served(&self) -> impl Iterator<Item = (&Row<'a>, &'a Needs<'a>)> {
        let workloads = self.rows.iter().filter_map(|row| Some((row, row.needs?)));
        workloads.filter(|(_, needs)| needs.member.binding_of(self.resource).is_some())
    }

    pub fn timers(&self) -> impl Iterator<Item = Timer> {
        self.rows.iter().filter_map(|row| row.standstill.clone())
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Timestamp> {
        self.rows.iter().filter_map(|row| match row.standing {
            Standing::OnTheWay(_, deadline) => deadline,
            _ => None,
        })
    }

    /// A trial needs to know of every workload, until it ends.
    pub fn unsettled(&self, snapshot: Snapshot) -> Vec<Unsettled> {
        let has_trial_activity = survey::has_trial_activity(self.resource, snapshot);
        let unsettled = |row: &Row| {
            let was_awaited = self
                .survey
                .found
                .get(&row.owner)
                .is_some_and(|one| one.is_awaited);
            let has_shown_nothing = row
                .needs
                .is_some_and(|needs| needs.member.is_scaled_to_zero());
            let is_open = row.standing != Standing::Delivered
                || row.track == Track::OnTrial
                || (was_awaited && self.survey.listed_at.is_none());
            let is_awaited = is_open || (was_awaited && has_shown_nothing);
            let attention = match row.standing {
                _ if has_trial_activity
                    && row
                        .staying()
                        .any(|pod| pod.health.is_starting() || pod.is_settling()) =>
                {
                    Attention::Often
                }
                Standing::Delivered => Attention::None,
                // Its counts tell of its first Pod.
                _ if row.pods.is_empty() => Attention::None,
                Standing::OnTheWay(
                    Step::TimedPause | Step::AwaitsReloader | Step::PausedByReloader,
                    _,
                ) => Attention::Seldom,
                Standing::OnTheWay(..) => Attention::Often,
                _ => Attention::Seldom,
            };
            // A container that has crashed counts as well again only with time.
            let least =
                if has_trial_activity && row.current_health.is_none() && !row.pods.is_empty() {
                    Attention::Seldom
                } else {
                    Attention::None
                };
            (is_awaited || has_trial_activity).then(|| Unsettled {
                owner: row.owner.clone(),
                attention: attention.max(least),
                is_asleep: !is_open && !has_trial_activity,
                is_awaited,
            })
        };
        self.rows.iter().filter_map(unsettled).collect()
    }
}

impl<'a> Row<'a> {
    pub fn staying(&self) -> impl Iterator<Item = &'a SeenPod> + Clone + use<'a> {
        self.pods.iter().filter(|pod| !pod.is_terminating)
    }

    /// No rollout of this resource's is due or under way.
    pub fn is_at_rest(&self) -> bool {
        matches!(
            self.standing,
            Standing::Delivered | Standing::OnTheWay(Step::ShuttingDown, _)
        )
    }
}

pub fn accounts<'a>(
    all: &'a [Needs<'a>],
    surveys: &'a Surveys,
    snapshot: Snapshot<'a>,
    timers: &Timers,
) -> Vec<Account<'a>> {
    let mut involved = BTreeMap::<&str, BTreeMap<PodOwner, Option<&Needs>>>::new();
    for needs in all {
        // A workload that is not injected yet, or is losing its Secret, is not among the resource's users.
        let drifting = needs.drifts.iter().filter_map(|drift| drift.resource);
        for resource in needs.member.resources.iter().copied().chain(drifting) {
            involved
                .entry(&resource.name)
                .or_default()
                .insert(needs.member.as_owner(), Some(needs));
        }
    }
    let account = |resource: &'a Resource| {
        let survey = surveys.get(&resource.name)?;
        let mut owners = involved.remove(&*resource.name).unwrap_or_default();
        for owner in survey.found.keys() {
            owners.entry(owner.clone()).or_default();
        }
        let rows = owners
            .into_iter()
            .map(|(owner, needs)| row(owner, needs, (resource, survey), snapshot, timers));
        Some(Account {
            resource,
            survey,
            rows: rows.collect(),
        })
    };
    snapshot
        .namespace
        .all_resources()
        .filter_map(account)
        .collect()
}

fn row<'a>(
    owner: PodOwner,
    needs: Option<&'a Needs<'a>>,
    (resource, survey): (&'a Resource, &'a Survey),
    snapshot: Snapshot<'a>,
    timers: &Timers,
) -> Row<'a> {
    let member = needs.map(|needs| needs.member);
    let followed = survey.of(&owner);
    let pods = followed.map_or(&[][..], |followed| &followed.pods);
    let before = followed.and_then(|followed| followed.before.as_ref());
    let before = before
        .filter(|before| member.is_some_and(|member| member.workload.template == before.template));
    let standstill = member.filter(|_| followed.is_some()).map(|member| {
        let Progress {
            replicas,
            is_in_timed_step,
            halt,
            ..
        } = member.progress;
        let is_draining = pods.iter().any(|pod| pod.is_terminating);
        let counts = (replicas.wanted, replicas.all, replicas.updated);
        let state = (
            counts,
            is_in_timed_step,
            halt,
            is_draining,
            pods.iter().any(|pod| pod.health == Health::BackingOff),
            member.injectable.on_pod.checksums.text(),
        );
        let changed_at = snapshot.namespace.changed_at(resource);
        timers.get(
            Key::Workload(member.key.clone()),
            (state, changed_at),
            Duration::ZERO,
            snapshot.now,
        )
    });
    let track = member.map_or(Track::Accepted, |member| member.track(resource, snapshot));
    let case = Case {
        track,
        snapshot,
        resource,
        member,
        pods,
        before,
        listed_at: survey.listed_at.unwrap_or(snapshot.now),
        still_since: standstill
            .as_ref()
            .map_or(survey.began, |timer| timer.since),
    };
    let standing = case.standing(needs, followed);
    let standstill =
        standstill.filter(|_| standing != Standing::Delivered || track == Track::OnTrial);
    Row {
        owner,
        needs,
        pods,
        before,
        current_health: followed.and_then(|followed| followed.current_health.as_ref()),
        track,
        standing,
        standstill,
    }
}

/// One workload's Pods, for one resource.
struct Case<'a> {
    track: Track,
    snapshot: Snapshot<'a>,
    resource: &'a Resource,
    member: Option<&'a Member<'a>>,
    pods: &'a [SeenPod],
    before: Option<&'a HealthBaseline>,
    listed_at: Timestamp,
    still_since: Timestamp,
}

impl<'a> Case<'a> {
    /// The first rule that applies decides.
    fn standing(&self, needs: Option<&Needs>, followed: Option<&Followed>) -> Standing {
        let is_known = followed.is_some_and(|followed| followed.is_known);
        // A former user is no longer ours to see up.
        let is_awaited =
            followed.is_some_and(|followed| followed.is_awaited) && (needs.is_some() || !is_known);
        let is_awaited = is_awaited || self.track == Track::OnTrial;
        let is_stale = |pod: &SeenPod| matches!(pod.freshness, Freshness::Stale(_));
        let has_stale_pods = self.staying().any(is_stale);
        let of_stale_pods = || match self.member {
            Some(member) => self.of_stale_pods(member),
            None => Standing::Behind(if is_known {
                Obstacle::FormerUser
            } else {
                Obstacle::Foreign
            }),
        };
        let is_shutting_down = self.pods.iter().any(is_stale);
        self.of_missing_resource()
            .or_else(|| self.failure())
            .or_else(|| self.of_drift(needs?, has_stale_pods))
            .or_else(|| has_stale_pods.then(of_stale_pods))
            .or_else(|| self.of_unconfirmed_pods())
            .or_else(|| is_awaited.then(|| self.of_arrival())?)
            .or(is_shutting_down.then_some(Standing::OnTheWay(Step::ShuttingDown, None)))
            .unwrap_or(Standing::Delivered)
    }

    fn staying(&self) -> impl Iterator<Item = &'a SeenPod> + use<'a> {
        self.pods.iter().filter(|pod| !pod.is_terminating)
    }

    fn current(&self) -> impl Iterator<Item = &'a SeenPod> + use<'a> {
        self.staying()
            .filter(|pod| matches!(pod.freshness, Freshness::Current(_)))
    }

    /// Those whose health says something of the values that it is to have.
    fn judged_pods(&self) -> impl Iterator<Item = &'a SeenPod> + use<'a> {
        let wanted = if self.track == Track::OnTrial {
            PodTrack::Trial
        } else {
            PodTrack::Accepted
        };
        self.current().filter(move |pod| pod.pod_track == wanted)
    }

    fn of_missing_resource(&self) -> Option<Standing> {
        let name = inject::waited_for(self.snapshot.namespace, &self.member?.injectable)?;
        Some(Standing::Behind(Obstacle::MissingResource(name.into())))
    }

    fn failure(&self) -> Option<Standing> {
        self.before?;
        self.judged_pods().find_map(|pod| match &pod.health {
            Health::Failing(how) => Some(Standing::Failed(how.clone())),
            _ => None,
        })
    }

    fn of_drift(&self, needs: &Needs, has_stale_pods: bool) -> Option<Standing> {
        let drift = needs
            .drifts
            .iter()
            .find(|drift| drift.is_for(self.resource))?;
        Some(match &drift.blocked_by {
            None => Standing::Due,
            Some(Blocker::Reloader) => Standing::OnTheWay(Step::AwaitsReloader, None),
            // Someone else may have restarted it.
            Some(
                Blocker::RestartsForbidden | Blocker::NativeRolloutOff | Blocker::ReleaseAborted,
            ) if !has_stale_pods => {
                return None;
            }
            Some(blocker) => Standing::Behind(Obstacle::Blocked(blocker.clone())),
        })
    }

    fn of_stale_pods(&self, member: &Member) -> Standing {
        let Self {
            snapshot, resource, ..
        } = *self;
        let (progress, reload, reloader_settings) = (
            member.progress,
            resource.reload(),
            member.injectable.reloader_settings(),
        );
        let within_grace =
            |since| Some(later(since, reload.grace)).filter(|end| *end > snapshot.now);
        let lacks = |what| {
            self.staying()
                .any(|pod| pod.freshness == Freshness::Stale(what))
        };
        let binding = member.binding_of(resource);
        if let (Some(Halt::Paused), until @ Some(_)) = (
            progress.halt,
            reloader_settings.end_of_pause().and_then(within_grace),
        ) {
            return Standing::OnTheWay(Step::PausedByReloader, until);
        }
        let halt = progress
            .halt
            .filter(|halt| *halt != Halt::Partition || progress.rolled_out);
        // The controller removes a Pod of an earlier template, whatever its trouble.
        let made_for =
            binding.and_then(|binding| member.injectable.on_pod.checksums.get(&binding.secret));
        let stuck = self
            .current()
            .filter(|pod| pod.made_for == made_for)
            .find_map(trouble_of);
        let is_in_the_way = |pod: &&SeenPod| pod.made_for != made_for && trouble_of(pod).is_some();
        // One that crashes is about to start with the new values.
        let has_had_time =
            later(snapshot.namespace.changed_at(resource), 2 * STEADY_TIME) <= self.listed_at;
        let in_the_way = self
            .staying()
            .find(is_in_the_way)
            .filter(|_| member.key.kind.waits_for_unready_pods && has_had_time);
        let obstacle = halt
            .map(Obstacle::Halted)
            .or(stuck.map(Obstacle::Stuck))
            .or(in_the_way.map(|pod| Obstacle::HeldUpBy(pod.id.name.clone())))
            .or(lacks(Stale::NoPlace).then_some(Obstacle::NoPlace));
        if let Some(obstacle) = obstacle {
            return Standing::Behind(obstacle);
        }
        let needs_restart = binding.is_some_and(|binding| {
            binding.delivery.needs_restart() || lacks(Stale::NoEntry) || lacks(Stale::NotInjected)
        });
        if (member.patching == Patching::Ours && needs_restart) || !progress.rolled_out {
            return self
                .until_it_stalls(Step::Replacing, progress.replicas.updated == 0)
                .unwrap_or_else(Standing::Behind);
        }
        let grace = within_grace(snapshot.namespace.changed_at(resource));
        if grace.is_some() && reload.strategy == Strategy::Reloader && reloader_settings.exist() {
            return Standing::OnTheWay(Step::AwaitsReloader, grace);
        }
        Standing::Behind(match member.patching {
            Patching::Foreign => Obstacle::Foreign,
            Patching::Untouched if !snapshot.injects_here() => Obstacle::Excluded,
            Patching::Ours if binding.is_some() => Obstacle::ReadsOnlyAtStart,
            Patching::Ours | Patching::Untouched => Obstacle::NotSelected,
        })
    }

    fn of_unconfirmed_pods(&self) -> Option<Standing> {
        self.staying().find_map(|pod| match pod.freshness {
            Freshness::OldFiles(_) => Some(Standing::OnTheWay(Step::Refreshing, None)),
            Freshness::Unknown => Some(Standing::OnTheWay(Step::AwaitsKubelets, None)),
            Freshness::Current(_) | Freshness::Stale(_) => None,
        })
    }

    /// Once every Pod is current. `None` if one works, and no other is worth waiting for.
    fn of_arrival(&self) -> Option<Standing> {
        let progress = self.member.map(|member| member.progress);
        let is_leaving = self.member.is_some_and(|member| {
            member
                .injectable
                .object
                .metadata
                .deletion_timestamp
                .is_some()
        });
        let wanted = progress.map_or(self.staying().count(), |progress| {
            progress.replicas.wanted as usize
        });
        if wanted == 0 || is_leaving {
            return None;
        }
        let lacks_pods = self.staying().count() < wanted;
        let ready_since = |pod: &SeenPod| match pod.health {
            Health::Ready { since } => Some(since),
            _ => None,
        };
        let is_up = self.current().any(|pod| ready_since(pod).is_some());
        // `minReadySeconds` shows in the workload's count.
        if !is_up || progress.is_some_and(|progress| progress.replicas.available == 0) {
            let troubles: Option<Vec<_>> = self.current().map(trouble_of).collect();
            return Some(match troubles.into_iter().flatten().next() {
                Some(trouble) => Standing::Behind(Obstacle::Down(trouble)),
                None => self
                    .until_it_stalls(Step::ComingUp, self.staying().next().is_none())
                    .unwrap_or_else(Standing::Behind),
            });
        }
        let reload = self.resource.reload();
        let is_starting = |pod: &SeenPod| match pod.health {
            Health::Unready { since, .. } => {
                later(since, reload.timeout + LONGEST_PROOF) > self.listed_at
            }
            _ => matches!(pod.health, Health::Settling | Health::BackingOff),
        };
        let are_all_ready =
            self.current().filter_map(ready_since).count() == self.staying().count();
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
    fn until_it_stalls(&self, step: Step, lacks_pods: bool) -> Result<Standing, Obstacle> {
        let reload = self.resource.reload();
        if self
            .member
            .is_some_and(|member| member.progress.is_in_timed_step)
        {
            return Ok(Standing::OnTheWay(Step::TimedPause, None));
        }
        let (patience, obstacle) = match step {
            Step::Soaking => (
                2 * (reload.timeout + reload.soak) + LONGEST_PROOF,
                Obstacle::NoProgress,
            ),
            _ if self.staying().any(|pod| pod.health == Health::BackingOff) => {
                (reload.timeout + LONGEST_BACK_OFF, Obstacle::NoProgress)
            }
            // A Pod's own deadline says more, so it comes first.
            _ if self.staying().any(|pod| pod.health.is_starting()) => {
                (2 * reload.timeout + LONGEST_PROOF, Obstacle::NoProgress)
            }
            _ if self.pods.iter().any(|pod| pod.is_terminating) => {
                return Ok(Standing::OnTheWay(step, None));
            }
            _ if lacks_pods => (CREATION_TIME.min(reload.timeout), Obstacle::NoPods),
            _ => (reload.timeout, Obstacle::NoProgress),
        };
        let deadline = later(self.still_since, patience);
        if self.snapshot.now < deadline {
            Ok(Standing::OnTheWay(step, Some(deadline)))
        } else {
            Err(obstacle)
        }
    }
}

fn trouble_of(pod: &SeenPod) -> Option<String> {
    match &pod.health {
        Health::Failing(trouble) | Health::Blocked(trouble) => Some(trouble.clone()),
        _ => None,
    }
}
