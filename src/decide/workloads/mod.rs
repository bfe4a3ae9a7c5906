//! From one namespace's workloads, Secrets and Pods, and the time, to what the workload controller does next.
//!
//! `decide` calls the steps in order. Each takes values and returns one, and `docs/architecture.md` has them in a table.
//! Whether a workload needs a rollout follows from the cluster alone. `Memory` only ever delays one, so an operator that
//! restarts and forgets it neither repeats a rollout nor loses one.

mod action;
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
mod overridden;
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
mod workload_info;

pub use action::{Action, Roll, RollReason, Slots, TrialEvent, TrialUpdate};
pub use clock::later;
pub use drift::reloaded_keys;
pub use durations::QUERY_TIME;
pub use freshness::refresh_patch;
pub use memory::Memory;
pub use patches::PatchResult;
pub use report::Report;

use crate::model::config::OperatorConfig;
use crate::model::state::{Key, Name, Namespace, NamespaceIndex, PodIndex, Snapshot, WorkloadKey};
use clock::Clock;
use jiff::Timestamp;
use observation::{Observation, Observations};
use rollout::RolloutPlan;
use std::sync::Arc;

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

/// Decides each group that is due, all at one moment, before any call lets the index move on.
pub fn decide_due(
    index: &NamespaceIndex,
    operator: &OperatorConfig,
    memory: &mut Memory,
    now: Timestamp,
) -> Vec<(Arc<Namespace>, Effects)> {
    let groups = memory.take_due_groups(index, now);
    let one = |group: Arc<Namespace>| {
        let snapshot = Snapshot {
            namespace: &group,
            operator,
            now,
        };
        let effects = decide(snapshot, index.pods(), memory);
        (group, effects)
    };
    groups.into_iter().map(one).collect()
}

/// The snapshot holds a whole namespace, or one group of its objects. `pod_index` has all of the namespace's Pods.
pub fn decide(snapshot: Snapshot, pod_index: &PodIndex, memory: &mut Memory) -> Effects {
    let namespace = snapshot.namespace;
    let clock = Clock::new(snapshot.now, namespace, &mut memory.timers);
    let parsed = workload_info::parse(namespace);
    let workloads = workload_info::all(&parsed, pod_index, snapshot, &clock);
    let mut actions = orphans::secret_actions(&workloads, pod_index, namespace, &clock);
    let mut pods = pods::by_resource(pod_index, &workloads, snapshot, &clock);
    let (mut observations, mut refreshes) = (Observations::default(), Vec::new());
    for resource in namespace.all_resources() {
        let pods = pods.remove(&*resource.name).unwrap_or_default();
        let last = memory.resources.get(&resource.name).map(Box::as_ref);
        let found = Observation::new(resource, &pods, last, snapshot, &clock);
        observations.0.insert(&resource.name, found);
        actions.extend(pods.warnings);
        if resource.secret_names.has_files() {
            let due = pods.refreshes.iter().map(|(_, pod)| (*pod).to_owned());
            refreshes.push((resource.name.clone(), due.collect()));
        }
    }
    let plan = |workload| RolloutPlan::new(workload, &observations, &clock);
    let plans: Vec<_> = workloads.iter().map(plan).collect();
    let deliveries = delivery::of_resources(&plans, &observations, snapshot, &clock);
    let trials = trial::judge(&deliveries, memory, snapshot, &clock);
    let paced = pace::pace(&plans, &trials, &memory.patches, &clock);
    let inputs = report::ReportInputs {
        paced: &paced,
        awaited: &trials.awaited,
        memory,
        unreadable_pod: pod_index.unreadable(),
    };
    let reports = deliveries.iter().filter_map(|one| report::of(one, &inputs));
    let reports = reports.collect();

    for delivery in &deliveries {
        let name = delivery.resource.name.clone();
        memory
            .resources
            .extend(delivery.memory().map(|next| (name, next.into())));
    }
    memory.patches.forget_settled(&plans, snapshot);
    let alert_queries = memory.alert_samples.due_queries(namespace, &clock);
    let wait = |plan: &RolloutPlan| Some((plan.workload.key.clone(), paced.reason_to_wait(plan)?));
    let mut waits: Vec<_> = plans.iter().filter_map(wait).collect();
    waits.retain(|(key, why)| clock.is_new(Key::Workload(key.clone()), why));
    actions.extend(trials.actions.into_iter().chain(paced.actions));
    let wake = clock.finish(&mut memory.timers);
    Effects {
        actions,
        reports,
        refreshes,
        alert_queries,
        waits,
        wake,
    }
}
