//! From one namespace's workloads, Secrets and Pods, and the time, to what the loop does next.
//!
//! A pass is a row of steps, each of which takes values and returns one. `docs/architecture.md` has them in a table.
//! Whether a workload needs a rollout follows from the cluster alone. `Memory` only ever delays one, so an operator that
//! restarts and forgets it neither repeats a rollout nor loses one.

mod alert_samples;
mod backlog;
mod delivery;
mod drift;
mod early_jobs;
mod freshness;
mod health;
mod lookout;
mod memory;
mod orphans;
mod pace;
mod patches;
mod pods;
mod report;
#[cfg(test)]
pub mod simulation;
mod survey;
#[cfg(test)]
mod tests;
mod timers;
mod trial;
mod wording;
mod workload_info;

pub use alert_samples::QUERY_TIME;
pub use drift::{RollReason, reloaded_keys};
pub use memory::Memory;
pub use orphans::SecretAction;
pub use pace::Roll;
pub use patches::{PatchResult, Slots};
pub use report::Report;
pub use timers::later;
pub use trial::{TrialEvent, TrialUpdate};

use crate::api::names;
use crate::model::config::OperatorConfig;
use crate::model::state::{Name, Namespace, Part, Snapshot, WorkloadKey};
use crate::model::workload::{Listing, OwnerReference, PodQuery};
use delivery::ResourceDelivery;
use drift::RolloutPlan;
use early_jobs::WrongSecret;
use jiff::Timestamp;
use serde_json::{Value, json};
use std::sync::Arc;

#[derive(Debug, PartialEq)]
pub enum Action {
    SecretAction(SecretAction),
    /// A Pod that keeps its StatefulSet from recovering.
    Evict(WorkloadKey, OwnerReference),
    UpdateTrial(TrialUpdate),
    Roll(Roll),
    /// Have the webhook bring the workload's own annotations up to date, with this patch.
    SyncAnnotations(WorkloadKey, Value),
}

#[derive(Debug, Default)]
pub struct Effects {
    pub actions: Vec<Action>,
    /// For the resources whose stored status says something else.
    pub reports: Vec<Report>,
    /// For each resource whose Pods were looked at, those to annotate so that the kubelet refreshes their files.
    pub refreshes: Vec<(Name, Vec<String>)>,
    /// The resources whose alerts to ask Prometheus for. Each answer goes into `Memory`, and calls for a pass.
    pub alert_queries: Vec<Name>,
    pub wrong_secrets: Vec<WrongSecret>,
    /// When to decide again if nothing changes.
    pub wake: Option<Timestamp>,
    /// Decide again at once, with a fresh list of these.
    pub wants_pods: Option<PodQuery>,
}

/// Has a Pod's kubelet refresh its files.
pub fn refresh_patch(now: Timestamp) -> Value {
    json!({"metadata": {"annotations": {names::REFRESHED_AT: format!("{now:.3}")}}})
}

/// All at one moment, before any call lets the index move on.
pub fn decide_parts(
    parts: Vec<Part>,
    operator: &OperatorConfig,
    memory: &mut Memory,
    now: Timestamp,
) -> Vec<(Arc<Namespace>, Effects)> {
    let one = |Part { namespace, listing }| {
        let snapshot = Snapshot {
            namespace: &namespace,
            operator,
            now,
        };
        let effects = decide(snapshot, memory, listing.as_ref());
        (namespace, effects)
    };
    parts.into_iter().map(one).collect()
}

/// The snapshot may hold one part of a namespace, and the listing then that part's Pods.
pub fn decide(snapshot: Snapshot, memory: &mut Memory, listing: Option<&Listing>) -> Effects {
    let Snapshot { namespace, now, .. } = snapshot;
    let listed_at = listing.map(|listing| listing.listed_at);
    let parsed = namespace
        .workloads
        .iter()
        .map(|(key, workload)| (key, &**workload, workload.object()));
    let parsed: Vec<_> = parsed.collect();
    let last_surveys = namespace
        .resources
        .keys()
        .filter_map(|name| memory.surveys.remove_entry(name))
        .collect();
    let Memory {
        timers,
        patches,
        alert_samples,
        ..
    } = &*memory;

    let workloads = workload_info::all(&parsed, snapshot, timers);
    let (secret_actions, orphan_looks) =
        orphans::secret_actions(&workloads, snapshot, listing, timers);
    let (mut surveys, refreshes) = survey::update(
        last_surveys,
        &workloads,
        snapshot,
        listing,
        memory.last_stray_at,
    );
    let rollout_plan = workloads
        .iter()
        .map(|workload| drift::plan_rollout(workload, snapshot, &surveys, timers));
    let rollout_plan: Vec<_> = rollout_plan.collect();
    let resource_deliveries =
        delivery::resource_deliveries(&rollout_plan, &surveys, snapshot, timers);
    let trials = trial::judge(
        &resource_deliveries,
        snapshot,
        patches,
        timers,
        alert_samples,
    );
    let ordered: Vec<_> = rollout_plan
        .iter()
        .map(|rollout_plan| {
            trials
                .orders
                .get(rollout_plan.workload.key)
                .unwrap_or(rollout_plan)
        })
        .collect();
    let paced = pace::pace(&ordered, &trials.without_slots, snapshot, patches);
    let inputs = report::ReportInputs {
        snapshot,
        paced: &paced,
        awaited: &trials.awaited,
        patches,
        refresh_refusals: &memory.refresh_refusals,
    };
    let (reports, postponed): (Vec<_>, Vec<_>) = resource_deliveries
        .iter()
        .filter_map(|resource_delivery| report::of(resource_delivery, &inputs))
        .partition(|(_, from)| *from <= now);

    let just_seen = resource_deliveries.iter().filter(|resource_delivery| {
        listed_at.is_some() && resource_delivery.survey.listed_at == listed_at
    });
    let evictions =
        just_seen.flat_map(|resource_delivery| trial::pods_in_the_way(resource_delivery, snapshot));
    let mut actions: Vec<_> = secret_actions
        .into_iter()
        .map(Action::SecretAction)
        .chain(evictions.map(|(key, pod)| Action::Evict(key, pod)))
        .collect();
    actions.extend(trials.updates.into_iter().map(Action::UpdateTrial));
    actions.extend(paced.rolls.into_iter().map(Action::Roll));
    actions.extend(
        paced
            .annotations
            .into_iter()
            .map(|(key, patch)| Action::SyncAnnotations(key, patch)),
    );

    let mut looks: Vec<_> = orphan_looks.iter().map(|look| look.ends).collect();
    let mut timers = [orphan_looks, trials.timers].concat();
    timers.extend(
        workloads
            .iter()
            .filter_map(|workload| workload.removal.clone()),
    );
    timers.extend(rollout_plan.iter().flat_map(RolloutPlan::timers));
    timers.extend(
        resource_deliveries
            .iter()
            .flat_map(ResourceDelivery::timers),
    );
    let (alert_queries, next_query) = memory
        .alert_samples
        .due_queries(&trials.needing_alerts, snapshot);
    let mut deadlines = trials.deadlines;
    deadlines.extend(timers.iter().map(|timer| timer.ends));
    deadlines.extend(
        workloads
            .iter()
            .flat_map(|workload| workload.removal_times(snapshot)),
    );
    deadlines.extend(
        resource_deliveries
            .iter()
            .flat_map(ResourceDelivery::deadlines),
    );
    deadlines.extend(paced.waiting.values().filter_map(|(_, until)| *until));
    deadlines.extend(postponed.iter().map(|(_, from)| *from));
    deadlines.extend(next_query);
    memory.timers.replace(namespace, timers);
    memory.forget_patches(&rollout_plan, snapshot);
    looks.extend(memory.next_look_for_users(listing));

    let unsettled: Vec<_> = resource_deliveries
        .iter()
        .map(|resource_delivery| resource_delivery.unsettled(snapshot))
        .collect();
    for (report, _) in &reports {
        surveys
            .entry(report.resource.clone())
            .and_modify(|survey| survey.reported_at = now);
    }
    // Both are in the order of the resources' names.
    for (survey, unsettled) in surveys.values_mut().zip(unsettled) {
        survey.narrow(unsettled);
        deadlines.extend(survey.due);
    }
    let due_pods = survey::due_pods(&surveys, &workloads, snapshot);
    memory.surveys.extend(surveys);
    Effects {
        actions,
        reports: reports.into_iter().map(|(report, _)| report).collect(),
        wants_pods: looks
            .iter()
            .any(|at| *at <= now)
            .then(PodQuery::everything)
            .or(due_pods),
        wake: deadlines
            .into_iter()
            .chain(looks)
            .filter(|at| *at > now)
            .min(),
        refreshes,
        alert_queries,
        wrong_secrets: listing.map_or_else(Vec::new, |listing| early_jobs::find(listing, snapshot)),
    }
}
