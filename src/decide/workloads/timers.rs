//! What every step of a pass may ask for: the snapshot, what is remembered, a later pass, and a list of Pods.

use super::later;
use super::memory::{Fact, Memory};
use super::{inspection::Inspection, member::Member, pod_values::PodsHave};
use crate::model::state::{Name, Resource, Snapshot};
use crate::model::workload::{Consumer, OwnerReference};
use jiff::Timestamp;
use std::{sync::Arc, time::Duration};

/// A namespace's unfinished Pods and Jobs.
pub struct Listing {
    /// When the request was made.
    pub listed_at: Timestamp,
    pub unfinished: Vec<Arc<Consumer>>,
}

pub struct Context<'a, 'm> {
    pub snapshot: Snapshot<'a>,
    pub memory: &'m mut Memory,
    pub listing: Option<&'a Listing>,
    pub wake: Option<Timestamp>,
    pub wants_pods: bool,
    pub refreshes: Vec<(Name, Vec<String>)>,
    pub evictions: Vec<OwnerReference>,
}

impl<'a, 'm> Context<'a, 'm> {
    pub fn new(
        snapshot: Snapshot<'a>,
        memory: &'m mut Memory,
        listing: Option<&'a Listing>,
    ) -> Self {
        Self {
            snapshot,
            memory,
            listing,
            wake: None,
            wants_pods: false,
            refreshes: Vec::new(),
            evictions: Vec::new(),
        }
    }

    /// What the last look found. `None` if nothing was amiss, or there has been none under these values.
    pub fn pods_of(&self, member: &Member, resource: &Resource) -> Option<&PodsHave> {
        self.inspection_of(resource)?.of(member)
    }

    pub fn inspection_of(&self, resource: &Resource) -> Option<&Inspection> {
        Some(self.memory.inspections.get(&resource.name)?)
    }

    pub fn requeue_at(&mut self, time: Timestamp) {
        if time > self.snapshot.now {
            self.wake = Some(self.wake.map_or(time, |wake| wake.min(time)));
        }
    }

    /// Whether `time` has come. If not, the loop is woken for it.
    pub fn has_reached(&mut self, time: Timestamp) -> bool {
        self.requeue_at(time);
        time <= self.snapshot.now
    }

    /// Whether something has been so for `span`, through every pass since it was first seen.
    pub fn has_lasted(&mut self, fact: Fact, span: Duration) -> bool {
        let since = self.memory.note(fact, self.snapshot.now).since;
        self.has_reached(later(since, span))
    }

    /// Has the Pods listed once `time` has come.
    pub fn list_pods_at(&mut self, time: Timestamp) {
        if self.has_reached(time) {
            self.wants_pods = true;
        }
    }

    /// A list from `time` or later, if one is at hand. If not, one is asked for.
    pub fn pods_since(&mut self, time: Timestamp) -> Option<&'a Listing> {
        let listing = self.listing.filter(|listing| listing.listed_at >= time);
        if listing.is_none() {
            self.list_pods_at(time);
        }
        listing
    }
}

/// No watch tells of Pods, so an open question is asked again, the less often the longer it has been open.
pub fn next_look(open_since: Timestamp, listed_at: Timestamp, at_most: Duration) -> Timestamp {
    let open_for = listed_at.duration_since(open_since).unsigned_abs();
    later(
        listed_at,
        (open_for / 2).clamp(Duration::from_secs(1), at_most),
    )
}

pub const LONGEST_WAIT_FOR_A_LOOK: Duration = Duration::from_mins(5);
