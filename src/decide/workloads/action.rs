//! What the pass can ask the controller to do.

use crate::decide::inject::Cause;
use crate::model::state::{Name, WorkloadKey};
use crate::model::workload::OwnerReference;
use serde_json::Value;

/// Each patch of a Secret is conditional on the version that we saw.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Change a Secret's owners, by this strategic merge patch.
    ChangeOwners(Name, Value),
    DeleteSecret(Name),
    /// No resource is going to put this deleted Secret back.
    ForgetSecret(Name),
    /// Evict a Pod that keeps its StatefulSet from recovering.
    Evict(WorkloadKey, OwnerReference),
    UpdateTrial(TrialUpdate),
    Roll(Roll),
    /// Have the webhook bring the workload's own annotations up to date, with this patch.
    SyncAnnotations(WorkloadKey, Value),
    /// Tell a Job or a bare Pod that it was given the wrong Secret, with this note.
    WarnOfWrongSecret(OwnerReference, String),
}

/// A patch that has the webhook change the template.
#[derive(Debug, PartialEq)]
pub struct Roll {
    pub workload: WorkloadKey,
    pub cause: Cause,
    pub reason: RollReason,
    /// The note says why, for the Event and the log.
    pub note: String,
    pub slots: Slots,
    pub patch: Value,
}

/// Why a workload is rolled. Each is the reason of an Event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RollReason {
    Injected,
    Removed,
    Restarted,
}

/// What a rollout takes up of `maxConcurrent`.
#[derive(Clone, Debug, PartialEq)]
pub struct Slots {
    /// The resources that serve the workload, and the orphans that it gives up.
    pub budgets: Vec<Name>,
    /// A rollout that may never finish, as its workload was unhealthy already, holds up no healthy one.
    pub(super) was_unhealthy: bool,
}

/// A patch that stores a resource's new trial state on its target Secret.
#[derive(Debug, PartialEq)]
pub struct TrialUpdate {
    pub resource: Name,
    pub patch: Value,
    /// The description is for the log.
    pub description: String,
    pub event: Option<TrialEvent>,
}

/// Each variant holds the note of its Event.
#[derive(Debug, PartialEq)]
pub enum TrialEvent {
    Passed(String),
    Untried(String),
    Reverted(String),
}
