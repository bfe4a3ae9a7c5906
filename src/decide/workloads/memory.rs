//! What the loop remembers of one namespace between passes. Losing it is safe.

use super::{backlog::Backlog, inspection::Inspection, later, pace::SLOT_TIME};
use crate::model::flags::values::Checksum;
use crate::model::state::Snapshot;
use crate::model::state::{Catalog, Indexed, Key, Name, Namespace, Part, WorkloadKey};
use crate::model::workload::Consumer;
use jiff::Timestamp;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(120);
/// A replica whose cache is a moment behind ignores a patch too, and that is not worth a report.
const SILENT_ATTEMPTS: u32 = 3;

#[derive(Clone, Default)]
pub struct Memory {
    pub backlog: Backlog,
    /// By the object that each is about, which seldom has more than one.
    facts: HashMap<Key, Vec<Noted>>,
    pub(super) failures: HashMap<WorkloadKey, Failure>,
    /// Our recent rollouts. The workload has the time too, unless we took everything of ours out of it.
    pub(super) rolled: HashMap<WorkloadKey, (Timestamp, Vec<Name>)>,
    /// By resource. Boxed, as up to half of a map's slots are empty.
    pub(super) inspections: HashMap<Name, Box<Inspection>>,
    /// When to look for a Pod or Job that a webhook has told of.
    pub(super) look_for_users_at: Option<Timestamp>,
    /// Why the API server refused to let us annotate a Pod, the last time that we tried.
    pub refresh_refusal: Option<String>,
}

/// Something that a pass found. It is forgotten by the first pass that does not find it again.
#[derive(Clone, PartialEq)]
pub enum Fact {
    SecretMissing {
        workload: WorkloadKey,
        secret: Name,
    },
    MayBeUnused {
        secret: Name,
    },
    WaitsForReloader {
        workload: WorkloadKey,
        secret: Name,
        has: Option<Checksum>,
    },
    MakesNoProgress {
        workload: WorkloadKey,
        counts: crate::model::workload::Replicas,
        revisions: Option<String>,
    },
}

impl Fact {
    fn subject(&self) -> Key {
        match self {
            Self::MayBeUnused { secret } => Key::Secret(secret.clone()),
            Self::SecretMissing { workload, .. }
            | Self::WaitsForReloader { workload, .. }
            | Self::MakesNoProgress { workload, .. } => Key::Workload(workload.clone()),
        }
    }
}

#[derive(Clone)]
pub(super) struct Noted {
    fact: Fact,
    pub since: Timestamp,
    /// For a fact that only the Pods can end.
    pub next_look: Timestamp,
    seen_in_this_pass: bool,
}

#[derive(Clone)]
pub(super) struct Failure {
    attempts: u32,
    pub retry_at: Timestamp,
    pub reason: Option<String>,
}

pub enum PatchResult {
    Done,
    /// The patch went through, and the webhook did not make the edit.
    Ignored,
    Refused(String),
}

impl Memory {
    pub(super) fn note(&mut self, fact: Fact, now: Timestamp) -> &mut Noted {
        let facts = self.facts.entry(fact.subject()).or_default();
        let known = facts.iter().position(|noted| noted.fact == fact);
        let at = known.unwrap_or_else(|| {
            facts.reserve_exact(1);
            facts.push(Noted {
                fact,
                since: now,
                next_look: now,
                seen_in_this_pass: true,
            });
            facts.len() - 1
        });
        let noted = &mut facts[at];
        noted.seen_in_this_pass = true;
        noted
    }

    /// A webhook has admitted a Pod or Job that uses one of our Secrets. It is stored a moment later.
    pub fn expect_a_user(&mut self, now: Timestamp) {
        self.look_for_users_at
            .get_or_insert(later(now, Duration::from_secs(1)));
    }

    /// `budgets` are those of a rollout. Returns a failure's reason when it is new, to be reported.
    pub fn record(
        &mut self,
        workload: &WorkloadKey,
        budgets: Option<Vec<Name>>,
        result: PatchResult,
        now: Timestamp,
    ) -> Option<String> {
        let before = self.failures.remove(workload);
        let attempts = before.as_ref().map_or(0, |failure| failure.attempts) + 1;
        let reason = match result {
            PatchResult::Done => {
                self.rolled
                    .extend(budgets.map(|budgets| (workload.clone(), (now, budgets))));
                return None;
            }
            PatchResult::Ignored if attempts <= SILENT_ATTEMPTS => None,
            PatchResult::Ignored => Some(
                "our webhook did not edit it; check that the API server can reach the operator"
                    .into(),
            ),
            PatchResult::Refused(message) => Some(format!("it refused our patch: {message}")),
        };
        let retry_at = later(
            now,
            FIRST_RETRY
                .saturating_mul(1 << (attempts - 1).min(16))
                .min(LONGEST_RETRY),
        );
        self.failures.insert(
            workload.clone(),
            Failure {
                attempts,
                retry_at,
                reason: reason.clone(),
            },
        );
        reason.filter(|_| before.is_none_or(|before| before.reason.is_none()))
    }

    /// The parts that the next pass has to decide, with those that `again` are in.
    pub fn parts_due(
        &mut self,
        catalog: &Catalog,
        again: Vec<Indexed>,
        consumers: &[Arc<Consumer>],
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
            catalog.parts(due, consumers)
        }
    }

    pub fn next_due(&self) -> Option<Timestamp> {
        self.backlog
            .next_due()
            .into_iter()
            .chain(self.look_for_users_at)
            .min()
    }

    fn forget_what_is_gone(&mut self, whole: &Namespace) {
        self.facts.retain(|key, _| whole.get(key).is_some());
        self.failures
            .retain(|key, _| whole.workloads.contains_key(key));
        self.rolled
            .retain(|key, _| whole.workloads.contains_key(key));
        self.inspections
            .retain(|name, _| whole.resources.contains_key(name));
    }

    /// What is known of other parts of the namespace stays.
    pub(super) fn end_pass(&mut self, snapshot: Snapshot) {
        for key in snapshot.namespace.keys() {
            if let Some(facts) = self.facts.get_mut(&key) {
                facts.retain_mut(|noted| std::mem::take(&mut noted.seen_in_this_pass));
                if facts.is_empty() {
                    self.facts.remove(&key);
                }
            }
            if let Key::Workload(key) = key
                && self
                    .rolled
                    .get(&key)
                    .is_some_and(|(at, _)| later(*at, SLOT_TIME) <= snapshot.now)
            {
                self.rolled.remove(&key);
            }
        }
        // There is a memory for each namespace, and most are settled.
        if self.facts.is_empty() && self.failures.is_empty() && self.rolled.is_empty() {
            self.facts.shrink_to_fit();
            self.failures.shrink_to_fit();
            self.rolled.shrink_to_fit();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.facts.is_empty()
            && self.failures.is_empty()
            && self.rolled.is_empty()
            && self.inspections.is_empty()
            && self.next_due().is_none()
    }
}
