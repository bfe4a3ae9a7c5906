//! From one namespace's workloads, their checksums and the time to what the loop does next.
//!
//! Whether a workload needs a rollout follows from the cluster alone. `Memory` only ever delays one, so an operator that
//! restarts and forgets it neither repeats a rollout nor loses one.

mod drift;
mod memory;
mod orphans;
mod pace;
pub mod pods;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

pub use drift::reloaded_keys;
pub use memory::{Memory, PatchResult};

use crate::api::{Behind, Workloads};
use crate::decide::inject::Subject;
use crate::model::flags::values::{Checksum, Values};
use crate::model::state::Snapshot;
use crate::model::state::{History, Name, Workload, WorkloadKey};
use jiff::Timestamp;
use std::collections::BTreeMap;

const LISTED_IN_STATUS: usize = 50;

#[derive(Debug, PartialEq)]
pub enum Action {
    Roll(Roll),
    /// Have the webhook bring the workload's own annotations up to date, and set this baseline.
    SyncAnnotations(WorkloadKey, Option<String>),
    PutBack {
        secret: Name,
        values: Values,
        history: History,
        orphaned_at: Timestamp,
    },
    MarkOrphaned(Name),
    Delete(Name),
    /// Nothing needs this deleted Secret back.
    Forget(Name),
}

/// An empty patch that has the webhook change the template.
#[derive(Debug, PartialEq)]
pub struct Roll {
    pub workload: WorkloadKey,
    pub fingerprint: Checksum,
    pub reason: RollReason,
    /// For the Event that it leaves.
    pub note: String,
    /// The resources, or orphaned Secrets, whose slots it takes.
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
pub struct Decision {
    pub actions: Vec<Action>,
    /// By resource.
    pub behind: BTreeMap<Name, Workloads>,
    /// When to decide again if nothing changes.
    pub wake: Option<Timestamp>,
    /// Part of the decision waits for a fresh list of Pods and Jobs in `Memory`.
    pub wants_pods: bool,
}

pub fn decide(snapshot: Snapshot, memory: &mut Memory) -> Decision {
    let workloads = snapshot.namespace.workloads.iter();
    let objects: Vec<_> = workloads
        .map(|(key, workload)| (key, workload, workload.object()))
        .collect();
    let members = objects.iter().filter_map(|(key, workload, object)| {
        Some(Member {
            key,
            workload,
            subject: Subject::new(key.kind, object)?,
        })
    });
    let members: Vec<_> = members.collect();
    let mut pass = Pass {
        snapshot,
        memory,
        decision: Decision::default(),
    };
    if let Some(namespace) = snapshot.namespace.active() {
        pass.tend_orphans(&members);
        if !snapshot.operator.excludes(&namespace.name) {
            let needs = members.iter().map(|member| pass.needs_of(member)).collect();
            pass.pace(needs);
        }
    }
    pass.memory.end_pass(snapshot);
    pass.decision
}

struct Member<'a> {
    key: &'a WorkloadKey,
    workload: &'a Workload,
    subject: Subject<'a>,
}

struct Pass<'a, 'm> {
    snapshot: Snapshot<'a>,
    memory: &'m mut Memory,
    decision: Decision,
}

impl Pass<'_, '_> {
    fn requeue_at(&mut self, time: Timestamp) {
        if time > self.snapshot.now {
            self.decision.wake = Some(self.decision.wake.map_or(time, |wake| wake.min(time)));
        }
    }

    /// Whether `time` has come. If not, the loop is woken for it.
    fn reached(&mut self, time: Timestamp) -> bool {
        self.requeue_at(time);
        time <= self.snapshot.now
    }

    /// Whether something has been so for `span`, through every pass since it was first seen.
    fn lasted(&mut self, fact: memory::Fact, span: std::time::Duration) -> bool {
        let since = self.memory.note(fact, self.snapshot.now);
        self.reached(later(since, span))
    }

    fn report(&mut self, resource: &Name, workload: &WorkloadKey, reason: &str) {
        let empty = || Workloads {
            behind_count: 0,
            behind: Vec::new(),
        };
        let workloads = self
            .decision
            .behind
            .entry(resource.clone())
            .or_insert_with(empty);
        let kind = workload.kind.name.into();
        let name = workload.name.to_string();
        workloads.behind_count += 1;
        workloads.behind.push(Behind {
            kind,
            name,
            reason: crate::text::cut(reason.into(), 200),
        });
        workloads
            .behind
            .sort_by(|a, b| (&a.kind, &a.name).cmp(&(&b.kind, &b.name)));
        workloads.behind.truncate(LISTED_IN_STATUS);
    }
}

fn later(time: Timestamp, span: std::time::Duration) -> Timestamp {
    time.checked_add(span).unwrap_or(Timestamp::MAX)
}
