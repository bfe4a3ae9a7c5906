//! When to look at a resource's Pods, which workloads are still to get its values, and what the last look found.
//!
//! Pods are listed once in a leader's term, after each change until all have it, and when a workload whose Pods could
//! have gone wrong moves. A settled namespace lists none.

use super::freshness::Refresh;
use super::lookout::Lookout;
use super::pods::{self, PodState, Sighting};
use super::timers::{LONGEST_WAIT_FOR_A_LOOK, later, next_look};
use super::workload_info::{self, Patching, PodOwner, WorkloadInfo};
use crate::decide::inject::Via;
use crate::model::state::{
    Name, Resource, Snapshot, Track, digest, health_baselines::HealthBaseline,
    trial_state::TrialState,
};
use crate::model::workload::{Listing, PodQuery};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::{sync::Arc, time::Duration};

/// Between two looks, however busy the workloads are.
const SHORTEST_GAP: Duration = Duration::from_millis(500);
/// While Pods start or stop, which their workload's counts do not always show.
const BUSY_GAP: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Survey {
    /// Digests: of the spec, the last `glff sync` and the values, of all its workloads, and of those that are watched even when all is well.
    values: u64,
    workloads: u64,
    watched: u64,
    /// Of the Secrets. Until the next look, `has_changed` says that no workload is known to have that change.
    changed_at: Timestamp,
    has_changed: bool,
    /// When `values` last changed, and when anything last did in a way that matters.
    pub began: Timestamp,
    active_at: Timestamp,
    is_fresh: bool,
    pub due: Option<Timestamp>,
    lookout: Lookout,
    /// `None` until the Pods have been seen under these values.
    pub listed_at: Option<Timestamp>,
    pub reported_at: Timestamp,
    pub has_pods: bool,
    /// Of any Pod, those that are not counted included.
    has_old_files: bool,
    pub unreadable: Option<Arc<str>>,
    /// Between passes, only the owners that are not settled. Most have one, for which a tree would take 2 kB.
    pub found: HashMap<PodOwner, Box<Followed>>,
}

#[derive(Clone, Default)]
pub struct Followed {
    pub pods: Vec<PodState>,
    /// A change, or a rollout of ours, has yet to be seen working there.
    pub is_awaited: bool,
    /// It is that only because it has no Pods to show it with, so nothing but its own counts needs a look.
    is_asleep: bool,
    /// A Pod was failing already when the values changed.
    was_failing: bool,
    /// It is of a kind that we watch.
    pub is_known: bool,
    pub before: Option<HealthBaseline>,
    /// During a trial: how it does now, if it is well enough to give a verdict.
    pub current_health: Option<HealthBaseline>,
}

/// An owner that the next pass has to follow.
pub struct Unsettled {
    pub owner: PodOwner,
    pub attention: Attention,
    pub is_awaited: bool,
    pub is_asleep: bool,
}

/// How often an owner that is not settled needs a look, beside those that its counts bring about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attention {
    None,
    Seldom,
    Often,
}

/// By resource.
pub type Surveys = BTreeMap<Name, Box<Survey>>;

/// Brings each survey up to date, as far as a list of Pods is at hand. Also returns, for each resource with files that
/// was looked at, the Pods to annotate so that the kubelet refreshes them.
pub fn update<'a>(
    mut last: Surveys,
    workloads: &'a [WorkloadInfo<'a>],
    snapshot: Snapshot<'a>,
    listing: Option<&Listing>,
    stray_at: Option<Timestamp>,
) -> (Surveys, Vec<(Name, Vec<String>)>) {
    let users = workload_info::by_resource(workloads);
    let mut surveys = Surveys::new();
    let mut wanted = BTreeSet::new();
    for resource in snapshot.namespace.all_resources() {
        let users = users.get(&*resource.name).map_or(&[][..], Vec::as_slice);
        let survey = last.remove(&resource.name);
        let mut survey = survey.unwrap_or_else(|| Survey::of_a_new_term(resource, users, snapshot));
        survey.notice_changes(resource, users, snapshot);
        survey.lookout.notice(resource, users, snapshot, stray_at);
        if !resource.is_tracked()
            || snapshot
                .namespace
                .secret(&resource.secret_names.target)
                .is_none()
        {
            survey.due = None;
            survey.found.retain(|_, _| resource.is_tracked());
        } else if listing.is_some_and(|listing| survey.can_use(listing, resource, users)) {
            wanted.insert(&resource.name);
        }
        surveys.insert(resource.name.clone(), survey);
    }
    let mut refreshes = Vec::new();
    if let Some(listing) = listing.filter(|_| !wanted.is_empty()) {
        let mut sightings = pods::sort(listing, workloads, snapshot, |one| {
            wanted.contains(&one.name)
        });
        for (name, survey) in surveys.iter_mut().filter(|(name, _)| wanted.contains(name)) {
            let Some(resource) = snapshot.namespace.resources.get(name) else {
                continue;
            };
            let mut sighting = sightings.remove(&**name).unwrap_or_default();
            survey.lookout.take_in(sighting.has_strays, listing);
            for workload in users.get(&**name).into_iter().flatten() {
                sighting
                    .owners
                    .entry(workload.as_owner())
                    .or_default()
                    .workload = Some(workload);
            }
            let due = sighting
                .refreshes
                .iter()
                .filter(|(refresh, _)| *refresh < Refresh::UnderWay);
            let due = due.map(|(_, pod)| (*pod).to_owned()).collect();
            refreshes.extend(
                resource
                    .secret_names
                    .has_files()
                    .then(|| (name.clone(), due)),
            );
            survey.take_in(sighting, resource, snapshot, listing);
        }
    }
    (surveys, refreshes)
}

/// The Pods of the resources whose look is due.
pub fn due_pods(
    surveys: &Surveys,
    workloads: &[WorkloadInfo],
    snapshot: Snapshot,
) -> Option<PodQuery> {
    let mut due = surveys
        .iter()
        .filter(|(_, survey)| survey.due.is_some_and(|at| at <= snapshot.now))
        .peekable();
    due.peek()?;
    let users = workload_info::by_resource(workloads);
    let mut query = PodQuery::default();
    for (name, survey) in due {
        let users = users.get(&**name).map_or(&[][..], Vec::as_slice);
        query.merge(
            survey
                .lookout
                .query(snapshot.namespace.resources.get(name)?, users),
        );
    }
    Some(query)
}

impl Survey {
    /// Takes up what the last leader had not seen delivered.
    fn of_a_new_term(
        resource: &Resource,
        users: &[&WorkloadInfo],
        snapshot: Snapshot,
    ) -> Box<Self> {
        let changed_at = snapshot.namespace.changed_at(resource);
        let is_open = |time: Option<Timestamp>| time > resource.status.delivered_up_to;
        let has_trial_activity = has_trial_activity(resource, snapshot);
        let followed = |workload: &&WorkloadInfo| {
            let before = workload
                .stored_baseline(resource)
                .filter(|record| {
                    is_open(Some(record.changed_at))
                        || (has_trial_activity && is_open(workload.rolled_at(snapshot.now)))
                })
                .cloned();
            let is_awaited = before.is_some()
                || is_open(workload.rolled_at(snapshot.now))
                || workload.is_scaled_to_zero();
            is_awaited.then(|| {
                (
                    workload.as_owner(),
                    Box::new(Followed {
                        is_awaited,
                        before,
                        ..Followed::default()
                    }),
                )
            })
        };
        Box::new(Self {
            changed_at,
            has_changed: is_open(Some(changed_at)),
            found: users.iter().filter_map(followed).collect(),
            ..Self::default()
        })
    }

    fn notice_changes(&mut self, resource: &Resource, users: &[&WorkloadInfo], snapshot: Snapshot) {
        let Snapshot { namespace, now, .. } = snapshot;
        let secrets = resource
            .secret_names
            .names()
            .map(|name| namespace.secret(name));
        let revisions: Vec<_> = secrets
            .map(|one| one.map(|secret| (secret.history.revision(), secret.created)))
            .collect();
        let values = digest(&(
            &resource.uid,
            resource.generation,
            &resource.status.observed_force_sync,
            revisions,
            namespace.trial_of(resource).map(|trial| trial.id),
        ));
        if values != self.values {
            let changed_at = namespace.changed_at(resource);
            let mut found = std::mem::take(&mut self.found);
            found.values_mut().for_each(|owner| owner.pods.clear());
            *self = Self {
                values,
                changed_at,
                has_changed: self.has_changed || changed_at != self.changed_at,
                began: now,
                active_at: now,
                due: Some(now),
                reported_at: now,
                found,
                lookout: std::mem::take(&mut self.lookout),
                ..Self::default()
            };
        }
        let state = |workload: &&WorkloadInfo| (workload.stored.digest(), workload.progress);
        let workloads = digest(&users.iter().map(state).collect::<Vec<_>>());
        let watched: Vec<_> = users
            .iter()
            .filter(|workload| {
                is_watched(workload, resource)
                    || self
                        .found
                        .get(&workload.as_owner())
                        .is_some_and(|one| one.is_asleep)
            })
            .map(state)
            .collect();
        let is_open = self.found.values().any(|one| !one.is_asleep) || self.listed_at.is_none();
        if (is_open && workloads != self.workloads)
            || (!watched.is_empty() && digest(&watched) != self.watched)
        {
            (self.active_at, self.is_fresh) = (now, false);
            self.look_soon();
        }
        (self.workloads, self.watched) = (workloads, digest(&watched));
    }

    /// A list that was made for another question serves too, and saves one.
    fn can_use(&self, listing: &Listing, resource: &Resource, users: &[&WorkloadInfo]) -> bool {
        let may_have_a_first_user = !self.has_pods && users.is_empty();
        let since = match self.due {
            Some(due) => Some(due.min(self.active_at.max(self.listed_at.unwrap_or(due)))),
            None => self.listed_at.filter(|_| may_have_a_first_user),
        };
        since.is_some_and(|since| listing.listed_at >= since)
            && listing.query.covers(&self.lookout.query(resource, users))
    }

    fn take_in(
        &mut self,
        sighting: Sighting,
        resource: &Resource,
        snapshot: Snapshot,
        listing: &Listing,
    ) {
        let listed_at = listing.listed_at;
        let mut last = std::mem::take(&mut self.found);
        for (owner, group) in sighting.owners {
            let Followed {
                is_awaited,
                before,
                was_failing,
                ..
            } = *last.remove(&owner).unwrap_or_default();
            let is_in_a_trial = group
                .workload
                .is_some_and(|workload| workload.track(resource, snapshot) != Track::Accepted);
            let is_awaited = is_awaited || self.has_changed || is_in_a_trial;
            // Our rollout replaces the Pod that was failing, which must not make the workload look healthy.
            let was_failing = was_failing && !self.has_changed;
            let before = match (is_awaited, was_failing && !is_in_a_trial) {
                (true, false) => group.health_baselines(before, resource, snapshot, listed_at),
                _ => before.filter(|_| is_awaited),
            };
            let pods = group.seen(before.as_ref(), resource, listed_at);
            let is_failing = |pod: &PodState| {
                pod.created <= self.changed_at && !pod.is_terminating && pod.is_failing()
            };
            let was_failing = was_failing || (before.is_none() && pods.iter().any(is_failing));
            let is_known = group.workload.is_some();
            self.found.insert(
                owner,
                Box::new(Followed {
                    pods,
                    is_awaited,
                    is_known,
                    is_asleep: false,
                    was_failing,
                    before,
                    current_health: has_trial_activity(resource, snapshot)
                        .then(|| group.current_health(resource, listed_at))
                        .flatten(),
                }),
            );
        }
        self.has_pods = self.found.values().any(|owner| !owner.pods.is_empty());
        self.has_old_files = !sighting.refreshes.is_empty();
        self.unreadable = listing.unreadable.clone();
        (self.has_changed, self.listed_at, self.due) = (false, Some(listed_at), None);
        self.is_fresh = listed_at >= self.active_at;
        if !self.is_fresh {
            self.look_soon();
        }
    }

    fn look_soon(&mut self) {
        let earliest = self.listed_at.map_or(self.active_at, |at| {
            later(at, SHORTEST_GAP).max(self.active_at)
        });
        self.due = Some(self.due.map_or(earliest, |due| due.min(earliest)));
    }

    pub fn of(&self, owner: &PodOwner) -> Option<&Followed> {
        self.found.get(owner).map(Box::as_ref)
    }

    /// Whether nothing has moved since the Pods were listed.
    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// For the next pass: it follows only these owners, and has its next look planned.
    pub fn narrow(&mut self, unsettled: Vec<Unsettled>) {
        let own = if self.has_old_files {
            Some(Attention::Often)
        } else {
            self.unreadable.as_ref().map(|_| Attention::Seldom)
        };
        let gap = match unsettled.iter().map(|one| one.attention).max().max(own) {
            Some(Attention::Often) => Some(BUSY_GAP),
            Some(Attention::Seldom) => Some(LONGEST_WAIT_FOR_A_LOOK),
            Some(Attention::None) | None => None,
        };
        let next = self
            .listed_at
            .zip(gap)
            .map(|(at, gap)| next_look(self.active_at, at, gap));
        self.due = self.due.or(next);
        let mut found = std::mem::take(&mut self.found);
        for Unsettled {
            owner,
            is_awaited,
            is_asleep,
            ..
        } in unsettled
        {
            let mut followed = found.remove(&owner).unwrap_or_default();
            (followed.is_awaited, followed.is_asleep) = (is_awaited, is_asleep);
            followed.before.take_if(|_| !is_awaited);
            self.found.insert(owner, followed);
        }
    }
}

pub fn has_trial_activity(resource: &Resource, snapshot: Snapshot) -> bool {
    snapshot
        .namespace
        .trial_state_of(resource)
        .is_some_and(TrialState::is_active)
}

/// Its new Pods depend on our webhook.
fn is_watched(workload: &WorkloadInfo, resource: &Resource) -> bool {
    let via = workload.binding_of(resource).map(|binding| binding.via);
    workload.key.kind.restarts
        && (via == Some(Via::PodAnnotation)
            || (workload.patching == Patching::Foreign && via == Some(Via::Spec)))
}
