//! What the loop remembers of one namespace between passes. Losing it is safe.

use super::backlog::Backlog;
use super::hearing::Hearings;
use super::pace::SLOT_TIME;
use super::patches::Patches;
use super::survey::Survey;
use super::timers::{Timers, later};
use crate::model::state::{Catalog, Indexed, Name, Namespace, Part, WorkloadKey};
use crate::model::workload::Listing;
use jiff::Timestamp;
use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

#[derive(Clone, Default)]
pub struct Memory {
    pub backlog: Backlog,
    pub patches: Patches,
    pub hearings: Hearings,
    pub(super) timers: Timers,
    /// By resource. Boxed, as up to half of a map's slots are empty.
    pub(super) surveys: HashMap<Name, Box<Survey>>,
    /// When to look for a Pod or Job that a webhook has told of.
    pub(super) look_for_users_at: Option<Timestamp>,
    /// When the last of those was stored.
    pub(super) last_user_at: Option<Timestamp>,
    /// Why the API server refused to let us annotate each of these Pods.
    pub refresh_refusals: BTreeMap<String, String>,
}

impl Memory {
    /// A webhook has admitted a Pod or Job that uses one of our Secrets. It is stored a moment later.
    pub fn expect_a_user(&mut self, now: Timestamp) {
        let stored_at = later(now, Duration::from_secs(1));
        self.look_for_users_at.get_or_insert(stored_at);
        self.last_user_at = Some(stored_at);
    }

    /// The parts that the next pass has to decide, with those that `again` are in.
    pub fn parts_due(
        &mut self,
        catalog: &Catalog,
        again: Vec<Indexed>,
        listing: Option<&Listing>,
        now: Timestamp,
    ) -> Vec<Part> {
        let whole = catalog.whole();
        let mut due = self.backlog.take(catalog, now);
        if due.iter().any(|object| whole.get(&object.key()).is_none()) {
            self.forget_what_is_gone(whole);
        }
        if whole.active().is_none() {
            *self = Self::default();
            return Vec::new();
        }
        if self.look_for_users_at.is_some_and(|at| at <= now) {
            let unkept = whole
                .secrets
                .iter()
                .filter(|(_, secret)| secret.other_owners.is_empty());
            let before = due.len();
            due.extend(unkept.map(|(name, secret)| Indexed::Secret(name.clone(), secret.clone())));
            self.look_for_users_at.take_if(|_| due.len() == before);
        }
        due.extend(again);
        if due.is_empty() {
            Vec::new()
        } else {
            catalog.parts(due, listing)
        }
    }

    pub fn next_due(&self, now: Timestamp) -> Option<Timestamp> {
        let backlog = self.backlog.next_due(now);
        backlog.into_iter().chain(self.look_for_users_at).min()
    }

    fn forget_what_is_gone(&mut self, whole: &Namespace) {
        let exists = |key: &WorkloadKey| whole.workloads.contains_key(key);
        self.timers.forget_what_is_gone(whole);
        self.patches.failures.retain(|key, _| exists(key));
        self.patches.evictions.retain(|key, _| exists(key));
        self.patches.rolled.retain(|key, _| exists(key));
        self.hearings
            .0
            .retain(|name, _| whole.resources.contains_key(name));
        self.surveys
            .retain(|name, _| whole.resources.contains_key(name));
    }

    /// Of workloads that need no patch.
    pub(super) fn forget_patches<'a>(
        &mut self,
        settled: impl Iterator<Item = &'a WorkloadKey>,
        now: Timestamp,
    ) {
        let Patches {
            failures, rolled, ..
        } = &mut self.patches;
        for key in settled {
            failures.remove(key);
            if rolled
                .get(key)
                .is_some_and(|(at, _)| later(*at, SLOT_TIME) <= now)
            {
                rolled.remove(key);
            }
        }
        // There is a memory for each namespace, and most are settled.
        if self.patches.is_empty() {
            self.patches = Patches::default();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.timers.is_empty() && self.patches.is_empty() && self.surveys.is_empty()
    }
}
