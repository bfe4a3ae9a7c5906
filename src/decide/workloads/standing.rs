//! Where a workload stands with one resource's values. Only this step joins what Pods have with whether they work.

use super::drift::{Blocker, Drift, Needs};
use super::freshness::Freshness;
use super::health::Health;
use super::members::{Control, Member, PodOwner};
use super::pods::SeenPod;
use super::survey::{Survey, Surveys};
use super::timers::{Timer, Timers, later};
use crate::api::{ConditionStatus, DeliveredReason, Strategy};
use crate::model::state::{Key, Resource, Snapshot};
use crate::model::workload::Halt;
use jiff::Timestamp;
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq)]
pub enum Standing {
    Delivered,
    /// It needs a rollout of ours. `pace` says when.
    Due,
    OnTheWay(Step),
    /// The values will not arrive by themselves.
    Behind(Obstacle),
    /// The change has failed, in this way.
    Failed(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    AwaitsReloader { until: Timestamp },
    PausedByReloader { until: Timestamp },
    Replacing,
    Refreshing,
    ComingUp { until: Timestamp },
    Soaking,
    ShuttingDown,
    AwaitsKubelets,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    Blocked(Blocker),
    Halted(Halt),
    /// A new Pod cannot run, for a cause that is not the change.
    Stuck(String),
    NoProgress,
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
    pub standing: Standing,
    /// Of a Pod that has the change, with whether the change is blamed.
    pub trouble: Option<(bool, String)>,
    /// Since its rollout last moved.
    pub standstill: Option<Timer>,
}

impl Standing {
    /// When time alone ends it.
    pub fn deadline(&self) -> Option<Timestamp> {
        match self {
            Self::OnTheWay(
                Step::AwaitsReloader { until }
                | Step::PausedByReloader { until }
                | Step::ComingUp { until },
            ) => Some(*until),
            _ => None,
        }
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
        let survey = surveys.of(resource)?;
        let mut owners = involved.remove(&*resource.name).unwrap_or_default();
        for owner in survey.found.keys() {
            owners.entry(owner.clone()).or_default();
        }
        let row = |(owner, needs): (PodOwner, Option<&'a Needs<'a>>)| {
            let pods = survey.pods_of(&owner);
            let listed_at = survey.listed_at.unwrap_or(snapshot.now);
            Case {
                snapshot,
                resource,
                pods,
                listed_at,
            }
            .row(owner, needs, timers)
        };
        Some(Account {
            resource,
            survey,
            rows: owners.into_iter().map(row).collect(),
        })
    };
    snapshot
        .namespace
        .all_resources()
        .filter_map(account)
        .collect()
}

/// One workload's Pods, for one resource.
struct Case<'a> {
    snapshot: Snapshot<'a>,
    resource: &'a Resource,
    pods: &'a [SeenPod],
    listed_at: Timestamp,
}

impl<'a> Case<'a> {
    fn row(&self, owner: PodOwner, needs: Option<&'a Needs<'a>>, timers: &Timers) -> Row<'a> {
        let standstill = needs
            .filter(|_| self.has_stale_pods())
            .map(|Needs { member, .. }| {
                let state = (
                    member.progress.replicas,
                    member.subject.on_pod.checksums.text(),
                );
                timers.get(
                    Key::Workload(member.key.clone()),
                    state,
                    self.resource.reload().timeout,
                    self.snapshot.now,
                )
            });
        let trouble = needs.and_then(|needs| self.trouble(needs.member));
        let standing = match needs {
            Some(needs) => self.of_workload(needs, &trouble, &standstill),
            None if !self.has_stale_pods() => self.of_last_steps(),
            None if self.pods.iter().any(|pod| pod.has_known_owner) => {
                Standing::Behind(Obstacle::FormerUser)
            }
            None => Standing::Behind(Obstacle::Foreign),
        };
        Row {
            owner,
            needs,
            pods: self.pods,
            standing,
            trouble,
            standstill,
        }
    }

    fn staying(&self) -> impl Iterator<Item = &'a SeenPod> {
        self.pods.iter().filter(|pod| !pod.is_terminating)
    }

    fn has_stale_pods(&self) -> bool {
        self.staying()
            .any(|pod| matches!(pod.freshness, Freshness::Stale(_)))
    }

    fn with_the_change(&self) -> impl Iterator<Item = &'a SeenPod> {
        self.staying().filter(|pod| {
            !matches!(pod.freshness, Freshness::Stale(_)) && pod.readers_of_the_change.is_some()
        })
    }

    fn has_tried(&self, member: &Member) -> bool {
        let guard = self.snapshot.namespace.guard_of(self.resource);
        guard
            .and_then(|guard| guard.trial.as_ref())
            .is_some_and(|trial| member.has_tried(self.resource, trial, self.snapshot))
    }

    fn blames_the_change(&self, member: &Member) -> bool {
        let has_failed = match self.resource.delivered() {
            Some(DeliveredReason::RolloutFailed) => true,
            // While a key is held, this reason stands in for any other.
            Some(DeliveredReason::Reverted) => self.resource.status.behind > 0,
            _ => false,
        };
        member.is_on_probation(self.resource, self.snapshot)
            || (member.tried_change_at(self.resource).is_some()
                && (self.has_stale_pods() || self.has_tried(member) || has_failed))
    }

    fn trouble(&self, member: &Member) -> Option<(bool, String)> {
        let blames = self.blames_the_change(member);
        let trouble = |pod: &SeenPod| match &pod.health {
            Health::Blocked(why) => Some((false, why.clone())),
            Health::Failing(containers) => {
                let reads = |name| {
                    pod.readers_of_the_change
                        .iter()
                        .flatten()
                        .any(|reader| reader == name)
                };
                containers
                    .iter()
                    .map(|(name, how)| (blames && reads(name), how.clone()))
                    .max()
            }
            _ => None,
        };
        self.with_the_change().filter_map(trouble).max()
    }

    fn of_workload(
        &self,
        needs: &Needs,
        trouble: &Option<(bool, String)>,
        standstill: &Option<Timer>,
    ) -> Standing {
        let Self {
            snapshot, resource, ..
        } = *self;
        let member = needs.member;
        if let Some((true, how)) = trouble {
            return Standing::Failed(how.clone());
        }
        if let Some(drift) = needs.drifts.iter().find(|drift| drift.is_for(resource)) {
            return self.of_drift(drift);
        }
        if let Some(standstill) = standstill {
            return self.of_stale_pods(member, trouble.clone().map(|(_, why)| why), standstill);
        }
        let is_soaking = |pod: &SeenPod| match pod.health {
            Health::Ready { since } => {
                since.is_none_or(|at| later(at, resource.reload().soak) > self.listed_at)
            }
            _ => matches!(pod.health, Health::Starting { .. }),
        };
        if self.has_tried(member) && self.with_the_change().any(is_soaking) {
            return Standing::OnTheWay(Step::Soaking);
        }
        // A change has arrived only once the Pods that have it are up, for `minReadySeconds` if that is set.
        let progress = member.progress;
        let lacks_pods = !progress.available || (!progress.rolled_out && progress.halt.is_none());
        let is_starting = self
            .with_the_change()
            .any(|pod| matches!(pod.health, Health::Starting { .. }));
        let is_coming_up = (is_starting && self.blames_the_change(member))
            || (lacks_pods && member.is_on_probation(resource, snapshot));
        let is_undelivered = resource
            .delivered()
            .is_some_and(|reason| reason.status() == ConditionStatus::False);
        match member.probation_end(resource) {
            Some(until) if is_coming_up && is_undelivered => {
                Standing::OnTheWay(Step::ComingUp { until })
            }
            _ => self.of_last_steps(),
        }
    }

    fn of_drift(&self, drift: &Drift) -> Standing {
        match (&drift.blocked_by, &drift.grace) {
            (None, _) => Standing::Due,
            (Some(Blocker::Reloader), Some(grace)) => {
                Standing::OnTheWay(Step::AwaitsReloader { until: grace.ends })
            }
            // Someone else may have restarted it.
            (Some(Blocker::RestartsForbidden | Blocker::NativeRolloutOff), _)
                if !self.has_stale_pods() =>
            {
                self.of_last_steps()
            }
            (Some(blocker), _) => Standing::Behind(Obstacle::Blocked(blocker.clone())),
        }
    }

    fn of_stale_pods(
        &self,
        member: &Member,
        trouble: Option<String>,
        standstill: &Timer,
    ) -> Standing {
        let Self {
            snapshot, resource, ..
        } = *self;
        let (progress, reload, levels) =
            (member.progress, resource.reload(), member.subject.levels());
        let within_grace = |since: Option<Timestamp>| {
            Some(later(since?, reload.grace)).filter(|until| *until > snapshot.now)
        };
        if let (Some(Halt::Paused), Some(until)) =
            (progress.halt, within_grace(levels.end_of_pause()))
        {
            return Standing::OnTheWay(Step::PausedByReloader { until });
        }
        if let Some(halt) = progress
            .halt
            .filter(|halt| *halt != Halt::Partition || progress.rolled_out)
        {
            return Standing::Behind(Obstacle::Halted(halt));
        }
        if let Some(why) = trouble {
            return Standing::Behind(Obstacle::Stuck(why));
        }
        let binding = member.binding_of(resource);
        let is_restarted_by_us = member.control == Control::Ours
            && binding.is_some_and(|binding| binding.delivery.needs_restart());
        if is_restarted_by_us || !progress.rolled_out {
            return if standstill.ends <= snapshot.now {
                Standing::Behind(Obstacle::NoProgress)
            } else {
                Standing::OnTheWay(Step::Replacing)
            };
        }
        let target = snapshot.namespace.secret(&resource.claim.target);
        let grace = within_grace(target.map(|secret| secret.history.current_since()));
        if let Some(until) =
            grace.filter(|_| reload.strategy == Strategy::Reloader && levels.exist())
        {
            return Standing::OnTheWay(Step::AwaitsReloader { until });
        }
        Standing::Behind(match member.control {
            Control::Foreign => Obstacle::Foreign,
            Control::Untouched if !snapshot.injects_here() => Obstacle::Excluded,
            Control::Ours if binding.is_some() => Obstacle::ReadsOnlyAtStart,
            Control::Ours | Control::Untouched => Obstacle::NotSelected,
        })
    }

    /// Once no Pod needs replacing.
    fn of_last_steps(&self) -> Standing {
        let step = |pod: &SeenPod| match pod.freshness {
            Freshness::OldFiles(_) => Some(Step::Refreshing),
            Freshness::Stale(_) => Some(Step::ShuttingDown),
            Freshness::Unknown if !pod.is_terminating => Some(Step::AwaitsKubelets),
            Freshness::Unknown | Freshness::Current => None,
        };
        self.pods
            .iter()
            .find_map(step)
            .map_or(Standing::Delivered, Standing::OnTheWay)
    }
}
