//! How our recent patches of workloads went.

use super::timers::later;
use crate::model::state::{Name, WorkloadKey};
use jiff::Timestamp;
use std::{collections::HashMap, time::Duration};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(120);
/// A replica whose cache is a moment behind ignores a patch too, and that is not worth a report.
const SILENT_ATTEMPTS: u32 = 3;

#[derive(Clone, Default)]
pub struct Patches {
    pub(super) failures: HashMap<WorkloadKey, Failure>,
    /// With their budgets. The workload has the time too, unless we took everything of ours out of it.
    pub(super) rolled: HashMap<WorkloadKey, (Timestamp, Vec<Name>)>,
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

    /// Why it cannot be patched, once that has failed often enough to say so.
    pub(super) fn refusal(&self, workload: &WorkloadKey) -> Option<&String> {
        self.failures.get(workload)?.reason.as_ref()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.failures.is_empty() && self.rolled.is_empty()
    }
}
