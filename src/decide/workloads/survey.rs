//! When to look at a resource's Pods, and what the last look found.
//!
//! Pods are listed once in a leader's term, after each change until all have it, and when a workload whose Pods could
//! have gone wrong moves. A settled namespace lists none.

use super::freshness::{Freshness, Refresh};
use super::health::Health;
use super::members::{self, Control, Member, PodOwner};
use super::pods::{self, SeenPod, Sighting};
use super::timers::{LONGEST_WAIT_FOR_A_LOOK, later, next_look};
use crate::decide::inject::Via;
use crate::model::state::{Name, Resource, Snapshot, digest};
use crate::model::workload::Listing;
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Between two looks, however busy the workloads are.
const SHORTEST_GAP: Duration = Duration::from_millis(500);
/// While Pods start or stop, which their workload's counts do not always show.
const BUSY_GAP: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Survey {
    /// Digests: of the spec, the last `glff sync` and the values, of all its workloads, and of those that are watched even when all is well.
    values: u64,
    workloads: u64,
    watched: u64,
    /// When one of those last changed in a way that matters.
    active_at: Timestamp,
    pub due: Option<Timestamp>,
    /// `None` until the Pods have been seen under these values.
    pub listed_at: Option<Timestamp>,
    pub reported_at: Timestamp,
    pub has_pods: bool,
    /// Of any Pod, those that are not counted included.
    has_old_files: bool,
    /// Between passes, only the owners that are not settled.
    pub found: BTreeMap<PodOwner, Vec<SeenPod>>,
}

/// Those of the resources in one pass, by name.
pub struct Surveys {
    pub by_resource: BTreeMap<Name, Box<Survey>>,
    /// For each resource with files whose Pods were looked at, those to annotate so that the kubelet refreshes them.
    pub refreshes: Vec<(Name, Vec<String>)>,
}

impl Surveys {
    pub fn of(&self, resource: &Resource) -> Option<&Survey> {
        Some(self.by_resource.get(&resource.name)?)
    }

    pub fn pods_of(&self, member: &Member, resource: &Resource) -> &[SeenPod] {
        self.of(resource)
            .map_or(&[], |survey| survey.pods_of(&member.as_owner()))
    }

    /// During a trial that it has not taken part in, one of its containers keeps crashing.
    pub fn was_failing(&self, member: &Member, resource: &Resource, snapshot: Snapshot) -> bool {
        let trial = snapshot
            .namespace
            .guard_of(resource)
            .and_then(|guard| guard.trial.as_ref());
        trial.is_some_and(|trial| !member.has_tried(resource, trial, snapshot))
            && self
                .pods_of(member, resource)
                .iter()
                .any(|pod| matches!(pod.health, Health::Failing(_)))
    }
}

/// Brings each resource's survey up to date, as far as a list of Pods is at hand.
pub fn update<'a>(
    mut last: BTreeMap<Name, Box<Survey>>,
    members: &'a [Member<'a>],
    snapshot: Snapshot<'a>,
    listing: Option<&Listing>,
) -> Surveys {
    let users = members::by_resource(members);
    let mut surveys = Surveys {
        by_resource: BTreeMap::new(),
        refreshes: Vec::new(),
    };
    let mut wanted = BTreeSet::new();
    for resource in snapshot.namespace.all_resources() {
        let users = users.get(&*resource.name).map_or(&[][..], Vec::as_slice);
        let mut survey = Survey::noticing(last.remove(&resource.name), resource, users, snapshot);
        if !resource.is_tracked() || snapshot.namespace.secret(&resource.claim.target).is_none() {
            survey.due = None;
        } else if listing.is_some_and(|listing| survey.can_use(listing, users)) {
            wanted.insert(&resource.name);
        }
        surveys.by_resource.insert(resource.name.clone(), survey);
    }
    let Some(listing) = listing.filter(|_| !wanted.is_empty()) else {
        return surveys;
    };
    let mut sightings = pods::sort(listing, members, snapshot, |one| wanted.contains(&one.name));
    for resource in snapshot
        .namespace
        .all_resources()
        .filter(|one| wanted.contains(&one.name))
    {
        let sighting = sightings.remove(&*resource.name).unwrap_or_default();
        if resource.claim.has_files() {
            let due = sighting
                .refreshes
                .iter()
                .filter(|(refresh, _)| *refresh < Refresh::UnderWay);
            surveys.refreshes.push((
                resource.name.clone(),
                due.map(|(_, pod)| pod.clone()).collect(),
            ));
        }
        if let Some(survey) = surveys.by_resource.get_mut(&resource.name) {
            survey.take_in(sighting, listing.listed_at);
        }
    }
    surveys
}

impl Survey {
    /// `last`, with a look due if the values or the workloads have changed since.
    fn noticing(
        last: Option<Box<Self>>,
        resource: &Resource,
        users: &[&Member],
        snapshot: Snapshot,
    ) -> Box<Self> {
        let now = snapshot.now;
        let secrets = resource
            .claim
            .names()
            .map(|name| snapshot.namespace.secret(name));
        let revisions: Vec<_> = secrets
            .map(|one| one.map(|secret| (secret.history.revision(), secret.created)))
            .collect();
        let values = digest(&(
            &resource.uid,
            resource.generation,
            &resource.status.observed_force_sync,
            revisions,
        ));
        let mut survey = last
            .filter(|last| last.values == values)
            .unwrap_or_else(|| {
                Box::new(Self {
                    values,
                    workloads: 0,
                    watched: 0,
                    active_at: now,
                    due: Some(now),
                    listed_at: None,
                    reported_at: now,
                    has_pods: false,
                    has_old_files: false,
                    found: BTreeMap::new(),
                })
            });
        let state = |member: &&Member| (member.workload.digest(), member.progress);
        let workloads = digest(&users.iter().map(state).collect::<Vec<_>>());
        let watched = users
            .iter()
            .filter(|member| is_watched(member, resource, snapshot));
        let watched: Vec<_> = watched.map(state).collect();
        let is_open = !survey.found.is_empty() || !survey.is_fresh();
        if (is_open && workloads != survey.workloads)
            || (!watched.is_empty() && digest(&watched) != survey.watched)
        {
            survey.active_at = now;
            survey.look_soon();
        }
        (survey.workloads, survey.watched) = (workloads, digest(&watched));
        survey
    }

    /// A list that was made for another question serves too, and saves one.
    fn can_use(&self, listing: &Listing, users: &[&Member]) -> bool {
        let may_have_a_first_user = !self.has_pods && users.is_empty();
        let since = match self.due {
            Some(due) => Some(due.min(self.active_at.max(self.listed_at.unwrap_or(due)))),
            None => self.listed_at.filter(|_| may_have_a_first_user),
        };
        since.is_some_and(|since| listing.listed_at >= since)
    }

    fn take_in(&mut self, sighting: Sighting, listed_at: Timestamp) {
        self.has_pods = !sighting.owners.is_empty();
        self.has_old_files = !sighting.refreshes.is_empty();
        self.found = sighting.owners;
        self.listed_at = Some(listed_at);
        self.due = None;
        if !self.is_fresh() {
            self.look_soon();
        }
    }

    fn look_soon(&mut self) {
        let earliest = self.listed_at.map_or(self.active_at, |at| {
            later(at, SHORTEST_GAP).max(self.active_at)
        });
        self.due = Some(self.due.map_or(earliest, |due| due.min(earliest)));
    }

    /// Whether nothing has moved since the Pods were listed.
    pub fn is_fresh(&self) -> bool {
        self.listed_at >= Some(self.active_at)
    }

    pub fn pods_of(&self, owner: &PodOwner) -> &[SeenPod] {
        self.found.get(owner).map_or(&[], Vec::as_slice)
    }

    pub fn shows_current_pods(&self, member: &Member) -> bool {
        self.is_fresh()
            && self
                .pods_of(&member.as_owner())
                .iter()
                .all(|pod| pod.freshness == Freshness::Current)
    }

    /// Keeps only these owners, and plans the next look. `is_soaking` says that time alone will change a standing.
    pub fn narrowed(
        mut self: Box<Self>,
        unsettled: BTreeSet<PodOwner>,
        is_soaking: bool,
    ) -> Box<Self> {
        let mut found = std::mem::take(&mut self.found);
        let with_pods = |owner: PodOwner| found.remove_entry(&owner).unwrap_or((owner, Vec::new()));
        self.found = unsettled.into_iter().map(with_pods).collect();
        let pods = || self.found.values().flatten();
        let is_on_the_move =
            |pod: &SeenPod| pod.is_terminating || pod.freshness == Freshness::Unknown;
        let is_amiss = |pod: &SeenPod| {
            pod.freshness != Freshness::Current || !matches!(pod.health, Health::Ready { .. })
        };
        let gap = if is_soaking || self.has_old_files || pods().any(is_on_the_move) {
            Some(BUSY_GAP)
        } else {
            pods().any(is_amiss).then_some(LONGEST_WAIT_FOR_A_LOOK)
        };
        let next = self
            .listed_at
            .zip(gap)
            .map(|(at, gap)| next_look(self.active_at, at, gap));
        self.due = self.due.or(next);
        self
    }
}

/// Its new Pods depend on our webhook, or it is in trouble soon after a change.
fn is_watched(member: &Member, resource: &Resource, snapshot: Snapshot) -> bool {
    let Some(binding) = member
        .binding_of(resource)
        .filter(|_| member.key.kind.restarts)
    else {
        return false;
    };
    binding.via == Via::PodAnnotation
        || (member.control == Control::Foreign && binding.via == Via::Spec)
        || (!member.progress.is_healthy() && member.is_on_probation(resource, snapshot))
}
