//! What the loop remembers of one namespace between passes. Losing it is safe.

use super::alert_samples::AlertSamples;
use super::backlog::Backlog;
use super::drift::RolloutPlan;
use super::pace::SLOT_TIME;
use super::patches::Patches;
use super::survey::Survey;
use super::timers::{Timers, later};
use crate::model::state::{Indexed, Name, Namespace, NamespaceIndex, Part, Snapshot, WorkloadKey};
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
    pub alert_samples: AlertSamples,
    pub(super) timers: Timers,
    /// By resource. Boxed, as up to half of a map's slots are empty.
    pub(super) surveys: HashMap<Name, Box<Survey>>,
    /// When to look for a Pod or Job that a webhook has told of.
    pub(super) look_for_users_at: Option<Timestamp>,
    /// When the last stray among those was stored. Each resource needs a whole list from after that.
    pub(super) last_stray_at: Option<Timestamp>,
    /// Why the API server refused to let us annotate each of these Pods.
    pub refresh_refusals: BTreeMap<String, String>,
}

impl Memory {
    /// A webhook has admitted a Pod or Job that uses one of our Secrets. It is stored a moment later.
    pub fn expect_a_user(&mut self, is_stray: bool, now: Timestamp) {
        let stored_at = later(now, Duration::from_secs(1));
        self.look_for_users_at.get_or_insert(stored_at);
        if is_stray {
            self.last_stray_at = Some(stored_at);
        }
    }

    /// The parts that the next pass has to decide, with those that `again` are in.
    pub fn parts_due(
        &mut self,
        namespace_index: &NamespaceIndex,
        again: Vec<Indexed>,
        listing: Option<&Listing>,
        now: Timestamp,
    ) -> Vec<Part> {
        let whole = namespace_index.whole();
        let mut due = self.backlog.take(namespace_index, now);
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
            namespace_index.parts(due, listing)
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
        self.alert_samples
            .0
            .retain(|name, _| whole.resources.contains_key(name));
        self.surveys
            .retain(|name, _| whole.resources.contains_key(name));
    }

    /// `None` once a whole list has shown what a webhook told of.
    pub(super) fn next_look_for_users(&mut self, listing: Option<&Listing>) -> Option<Timestamp> {
        let whole = listing.filter(|listing| listing.query.is_everything());
        self.look_for_users_at
            .take_if(|due| whole.is_some_and(|whole| whole.listed_at >= *due));
        self.look_for_users_at
    }

    /// Of workloads that need no more.
    pub(super) fn forget_patches(&mut self, all: &[RolloutPlan], snapshot: Snapshot) {
        let Patches {
            failures,
            evictions,
            rolled,
        } = &mut self.patches;
        for rollout_plan @ RolloutPlan { workload, .. } in all {
            if workload.progress.is_healthy() {
                evictions.remove(workload.key);
            }
            // One that refuses to join a trial is asked again later.
            let is_beside_a_trial = || {
                workload
                    .served_by()
                    .any(|one| snapshot.namespace.trial_of(one).is_some())
            };
            if !rollout_plan.is_settled() || is_beside_a_trial() {
                continue;
            }
            failures.remove(workload.key);
            if rolled
                .get(workload.key)
                .is_some_and(|(at, _)| later(*at, SLOT_TIME) <= snapshot.now)
            {
                rolled.remove(workload.key);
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
