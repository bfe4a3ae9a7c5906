//! From one namespace's workloads, Secrets and Pods, and the time, to what the loop does next.
//!
//! A pass is a row of steps: who uses which Secret, what their Pods have, who has drifted, whom a trial holds back,
//! who may roll now, and what status says. Whether a workload needs a rollout follows from the cluster alone. `Memory` only ever delays one, so an
//! operator that restarts and forgets it neither repeats a rollout nor loses one.

mod backlog;
mod context;
mod delivered;
mod drift;
mod guard;
mod inspection;
mod lag;
mod member;
mod memory;
mod orphans;
mod pace;
mod pod_values;
mod refresh;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

pub use context::Listing;
pub use delivered::Report;
pub use drift::reloaded_keys;
pub use guard::Verdict;
pub use memory::{Memory, PatchResult};
pub use orphans::OwnerChange;

use crate::decide::inject::Cause;
use crate::model::state::{Name, Snapshot, WorkloadKey};
use crate::model::workload::OwnerReference;
use context::Context;
use jiff::Timestamp;

#[derive(Debug, PartialEq)]
pub enum Action {
    Roll(Roll),
    /// Have the webhook bring the workload's own annotations up to date, and set this baseline.
    SyncAnnotations(WorkloadKey, Option<String>),
    Judge(Verdict),
    /// A Pod that keeps its StatefulSet from recovering.
    Evict(OwnerReference),
    ChangeOwners(OwnerChange),
    Delete(Name),
    /// No resource is going to put this deleted Secret back.
    Forget(Name),
}

/// An empty patch that has the webhook change the template.
#[derive(Debug, PartialEq)]
pub struct Roll {
    pub workload: WorkloadKey,
    pub cause: Cause,
    pub reason: RollReason,
    /// For the Event that it leaves.
    pub note: String,
    /// The resources that serve it, and the orphans that it gives up. It takes a slot of each.
    pub budgets: Vec<Name>,
}

/// Each is the reason of an Event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RollReason {
    Injected,
    Removed,
    Restarted,
}

#[derive(Debug, Default)]
pub struct Effects {
    pub actions: Vec<Action>,
    /// For the resources whose stored status says something else.
    pub reports: Vec<Report>,
    /// For each resource whose Pods were looked at, those to annotate so that the kubelet refreshes their files.
    pub refreshes: Vec<(Name, Vec<String>)>,
    /// When to decide again if nothing changes.
    pub wake: Option<Timestamp>,
    /// Decide again at once, with a fresh list of Pods and Jobs.
    pub wants_pods: bool,
}

/// The snapshot may hold one part of a namespace, and the listing then that part's Pods.
pub fn decide(snapshot: Snapshot, memory: &mut Memory, listing: Option<&Listing>) -> Effects {
    let mut context = Context::new(snapshot, memory, listing);
    let workloads = snapshot.namespace.workloads.iter();
    let objects: Vec<_> = workloads
        .map(|(key, workload)| (key, &**workload, workload.object()))
        .collect();
    let members = member::all(&objects, &mut context);
    let users = member::by_resource(&members);

    let mut actions = orphans::tend(&members, &mut context);
    inspection::refresh(&members, &users, &mut context);
    let needs: Vec<_> = members
        .iter()
        .map(|member| drift::needs_of(member, &mut context))
        .collect();
    let guarded = guard::guard(&needs, &mut context);
    let paced = pace::pace(&needs, &guarded, &mut context);
    let reports = delivered::reports(&users, &needs, &guarded, &paced, &mut context);

    actions.extend(context.evictions.drain(..).map(Action::Evict));
    actions.extend(guarded.actions);

    actions.extend(paced.actions);
    context.memory.end_pass(snapshot);
    Effects {
        actions,
        reports,
        refreshes: context.refreshes,
        wake: context.wake,
        wants_pods: context.wants_pods,
    }
}

pub fn later(time: Timestamp, span: std::time::Duration) -> Timestamp {
    time.checked_add(span).unwrap_or(Timestamp::MAX)
}
