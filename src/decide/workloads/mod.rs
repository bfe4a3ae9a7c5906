//! From one namespace's workloads, Secrets and Pods, and the time, to what the workload controller does next.
//!
//! `decide` calls the steps in order. Each takes values and returns one, and `docs/architecture.md` has them in a table.
//! Whether a workload needs a rollout follows from the cluster alone. `Memory` only ever delays one, so an operator that
//! restarts and forgets it neither repeats a rollout nor loses one.

mod alert_samples;
mod baseline;
mod clock;
mod delivery;
mod drift;
mod durations;
mod freshness;
mod health;
mod memory;
mod observation;
mod orphans;
mod pace;
mod patches;
mod pods;
mod queue;
mod report;
mod rollout;
#[cfg(test)]
pub mod simulation;
mod state;
#[cfg(test)]
mod tests;
mod trial;
mod wording;
mod workload_info;

pub use clock::later;
pub use drift::{RollReason, reloaded_keys};
pub use durations::QUERY_TIME;
pub use freshness::refresh_patch;
pub use memory::Memory;
pub use orphans::SecretAction;
pub use pace::Roll;
pub use patches::{PatchResult, Slots};
pub use report::Report;
pub use trial::{TrialEvent, TrialUpdate};

use crate::model::config::OperatorConfig;
use crate::model::state::{Key, Name, Namespace, NamespaceIndex, PodIndex, Snapshot, WorkloadKey};
use crate::model::workload::OwnerReference;
use clock::Clock;
use jiff::Timestamp;
use observation::{Observation, Observations};
use serde_json::Value;
use std::sync::Arc;

#[derive(Debug, PartialEq)]
pub enum Action {
    Secret(SecretAction),
    /// Evict a Pod that keeps its StatefulSet from recovering.
    Evict(WorkloadKey, OwnerReference),
    UpdateTrial(TrialUpdate),
    Roll(Roll),
    /// Have the webhook bring the workload's own annotations up to date, with this patch.
    SyncAnnotations(WorkloadKey, Value),
    /// Tell a Job or a bare Pod that it was given the wrong Secret, with this note.
    WarnOfWrongSecret(OwnerReference, String),
}

#[derive(Debug, Default)]
pub struct Effects {
    pub actions: Vec<Action>,
    /// There is a report for each resource whose stored status says something else.
    pub reports: Vec<Report>,
    /// For each resource with files, these are the Pods to annotate so that the kubelet refreshes them.
    pub refreshes: Vec<(Name, Vec<String>)>,
    /// The resources whose alerts to ask Prometheus for. Each answer goes into `Memory`, and calls for a pass.
    pub alert_queries: Vec<Name>,
    /// The workloads that differ from what they should have and get no patch now, each with its reason if that is new.
    pub waits: Vec<(WorkloadKey, String)>,
    /// The pass has to run again at this time if nothing changes.
    pub wake: Option<Timestamp>,
}

/// What to do about one group of objects that decisions tie together.
pub struct Decision {
    pub group: Arc<Namespace>,
    /// The namespace is small, so the group is all of it.
    pub is_whole: bool,
    pub effects: Effects,
}

/// Decides each group that is due, all at one moment, before any call lets the index move on.
pub fn decide_due(
    index: &NamespaceIndex,
    operator: &OperatorConfig,
    memory: &mut Memory,
    now: Timestamp,
) -> Vec<Decision> {
    let groups = memory.take_due_groups(index, now);
    let one = |group: Arc<Namespace>| {
        let snapshot = Snapshot {
            namespace: &group,
            operator,
            now,
        };
        let effects = decide(snapshot, index.pods(), memory);
        Decision {
            group,
            is_whole: !index.is_linked(),
            effects,
        }
    };
    groups.into_iter().map(one).collect()
}

/// The snapshot holds a whole namespace, or one group of its objects. `pod_index` has all of the namespace's Pods.
pub fn decide(snapshot: Snapshot, pod_index: &PodIndex, memory: &mut Memory) -> Effects {
    let namespace = snapshot.namespace;
    let clock = Clock::new(snapshot.now, namespace, &mut memory.timers);
    let parsed = workload_info::parse(namespace);
    let workloads = workload_info::all(&parsed, snapshot, &clock);
    let secret_actions = orphans::secret_actions(&workloads, pod_index, namespace, &clock);
    let pods = pods::by_resource(pod_index, &workloads, snapshot, &clock);
    let observations = namespace.all_resources().map(|resource| {
        let pods = pods.get(&*resource.name);
        let last = memory.resources.get(&resource.name).map(Box::as_ref);
        let found = Observation::new(
            resource,
            pods.unwrap_or(&Default::default()),
            last,
            snapshot,
            &clock,
        );
        (&*resource.name, found)
    });
    let observations = Observations(observations.collect());
    let plans = rollout::plans(&workloads, &observations, snapshot, &clock);
    let deliveries = delivery::of_resources(&plans, &observations, snapshot, &clock);
    let trials = trial::judge(&deliveries, memory, snapshot, &clock);
    let paced = pace::pace(&plans, &trials, &memory.patches, snapshot, &clock);
    let inputs = report::ReportInputs {
        snapshot,
        clock: &clock,
        paced: &paced,
        awaited: &trials.awaited,
        memory,
        unreadable_pod: pod_index.unreadable(),
    };
    let reports: Vec<_> = deliveries
        .iter()
        .map(|one| report::of(one, &inputs))
        .collect();

    for (delivery, report) in deliveries.iter().zip(&reports) {
        if let Some(next) = delivery.memory(report.is_some(), clock.now) {
            memory
                .resources
                .insert(delivery.resource.name.clone(), next.into());
        }
    }
    memory.patches.forget_settled(&plans, snapshot);
    let mut waits = wording::of_waits(&plans, &paced);
    waits.retain(|(key, why)| clock.is_new(Key::Workload(key.clone()), why));
    let mut effects = Effects {
        reports: reports.into_iter().flatten().collect(),
        alert_queries: memory
            .alert_samples
            .due_queries(&trials.needing_alerts, namespace, &clock),
        waits,
        ..Effects::default()
    };
    let actions = &mut effects.actions;
    actions.extend(secret_actions.into_iter().map(Action::Secret));
    actions.extend(
        trials
            .evictions
            .into_iter()
            .map(|(key, pod)| Action::Evict(key, pod)),
    );
    actions.extend(trials.updates.into_iter().map(Action::UpdateTrial));
    actions.extend(paced.rolls.into_iter().map(Action::Roll));
    actions.extend(
        paced
            .annotations
            .into_iter()
            .map(|(key, patch)| Action::SyncAnnotations(key, patch)),
    );
    for resource in namespace.all_resources() {
        let Some(pods) = pods.get(&*resource.name) else {
            continue;
        };
        let wrong = pods.wrong_secrets.iter().cloned();
        actions.extend(wrong.map(|(owner, note)| Action::WarnOfWrongSecret(owner, note)));
        if resource.secret_names.has_files() {
            let due = pods.refreshes.iter().map(|(_, pod)| (*pod).to_owned());
            effects
                .refreshes
                .push((resource.name.clone(), due.collect()));
        }
    }
    effects.wake = clock.finish(&mut memory.timers);
    effects
}
