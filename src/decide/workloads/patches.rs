//! How our recent patches of workloads went.

use super::action::Slots;
use super::clock::later;
use super::durations::{FIRST_RETRY, LONGEST_RETRY, ROLLOUT_TIME};
use super::rollout::RolloutPlan;
use crate::model::state::{Snapshot, WorkloadKey};
use jiff::Timestamp;
use std::collections::HashMap;

/// A replica whose cache is a moment behind ignores a patch too, and that is not worth a report.
const SILENT_ATTEMPTS: u32 = 3;

#[derive(Clone, Default)]
pub struct Patches {
    pub(super) failures: HashMap<WorkloadKey, Failure>,
    /// For each workload, when we last asked to evict one of its Pods, and why that was refused if it was.
    pub evictions: HashMap<WorkloadKey, (Timestamp, Option<String>)>,
    /// When we last rolled each workload. The workload has that time too, unless we took everything of ours out of it.
    pub(super) rolled: HashMap<WorkloadKey, (Timestamp, Slots)>,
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

impl Patches {
    /// `slots` are those of a rollout. Returns a failure's reason when it is new, to be reported.
    pub fn record(
        &mut self,
        workload: &WorkloadKey,
        slots: Option<Slots>,
        result: PatchResult,
        now: Timestamp,
    ) -> Option<String> {
        let before = self.failures.remove(workload);
        let attempts = before.as_ref().map_or(0, |failure| failure.attempts) + 1;
        let reason = match result {
            PatchResult::Done => {
                self.rolled
                    .extend(slots.map(|slots| (workload.clone(), (now, slots))));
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

    /// Returns why a workload cannot be patched, once that has failed often enough to say so.
    pub(super) fn refusal(&self, workload: &WorkloadKey) -> Option<&String> {
        self.failures.get(workload)?.reason.as_ref()
    }

    /// Forgets the workloads that need no more patches.
    pub(super) fn forget_settled(&mut self, plans: &[RolloutPlan], snapshot: Snapshot) {
        for plan @ RolloutPlan { workload, .. } in plans {
            if workload.progress.is_healthy() {
                self.evictions.remove(workload.key);
            }
            // A workload that refuses to join a trial is asked again later.
            let has_trial = |resource| snapshot.namespace.trial_of(resource).is_some();
            if plan.is_settled() && !workload.served_by().any(has_trial) {
                self.failures.remove(workload.key);
                let rolled = self.rolled.get(workload.key);
                if rolled.is_some_and(|(at, _)| later(*at, ROLLOUT_TIME) <= snapshot.now) {
                    self.rolled.remove(workload.key);
                }
            }
        }
        // There is one of these for each namespace, and empty maps keep their memory.
        if self.is_empty() {
            *self = Self::default();
        }
    }

    pub(super) fn retain(&mut self, exists: impl Fn(&WorkloadKey) -> bool) {
        self.failures.retain(|key, _| exists(key));
        self.evictions.retain(|key, _| exists(key));
        self.rolled.retain(|key, _| exists(key));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.failures.is_empty() && self.evictions.is_empty() && self.rolled.is_empty()
    }
}
