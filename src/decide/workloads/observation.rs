//! How the Pods of each of a resource's workloads do, and which workloads have yet to show that they work with its values.

use super::baseline::BaselineCheck;
use super::clock::Clock;
use super::freshness::{Freshness, Since};
use super::health::{HealthCheck, Period};
use super::pods::{PodState, ResourcePods};
use super::workload_info::{PodOwner, WorkloadInfo};
use crate::model::state::health_baselines::{HealthBaseline, Restarts};
use crate::model::state::{Key, Resource, Snapshot, Track, trial_state::TrialState};
use jiff::Timestamp;
use std::collections::{BTreeMap, HashMap};

/// One resource, as this pass finds it.
#[derive(Default)]
pub struct Observation<'a> {
    /// This leader has followed the present spec, values, trial and `glff sync` since this time. It is `None`, and there
    /// are no owners, if the resource is not tracked or has no Secret.
    followed_since: Option<Timestamp>,
    pub owners: BTreeMap<PodOwner, OwnerState<'a>>,
}

/// The Pods of one workload, or of a controller that we do not know.
#[derive(Default)]
pub struct OwnerState<'a> {
    pub pods: Vec<PodState<'a>>,
    pub is_known: bool,
    /// True if a change, or a rollout of ours, has yet to be seen working there.
    pub is_awaited: bool,
    pub before: HealthBefore,
    /// During a trial, this says how the workload does now, if it is well enough to give a verdict.
    pub current_health: Option<HealthBaseline>,
}

#[derive(Clone, Default)]
pub struct HealthBefore {
    /// This is `None` if the workload can give no verdict on the change.
    pub baseline: Option<HealthBaseline>,
    /// Our rollout replaces a Pod that was failing already, which must not make the workload look healthy.
    was_failing: bool,
}

/// What one pass leaves for the next about one resource.
#[derive(Clone)]
pub struct ResourceMemory {
    /// The time of the last change of the Secrets that the workloads are awaited for.
    pub changed_at: Option<Timestamp>,
    pub awaited: HashMap<PodOwner, Box<HealthBefore>>,
}

impl ResourceMemory {
    /// Takes up what the last leader had not seen delivered.
    fn of_a_new_leader(resource: &Resource, pods: &ResourcePods, snapshot: Snapshot) -> Self {
        let is_open = |time: Option<Timestamp>| time > resource.status.delivered_up_to;
        let mut awaited = HashMap::new();
        for workload in pods.owners.values().filter_map(|(workload, _)| *workload) {
            let has_rolled = is_open(workload.rolled_at());
            let baseline = workload.stored_baseline(resource).filter(|stored| {
                is_open(Some(stored.changed_at))
                    || (has_rolled && has_trial_activity(resource, snapshot))
            });
            if baseline.is_some() || has_rolled || workload.is_scaled_to_zero() {
                let before = HealthBefore {
                    baseline: baseline.cloned(),
                    was_failing: false,
                };
                awaited.insert(workload.as_owner(), before.into());
            }
        }
        let changed_at = Some(snapshot.namespace.changed_at(resource));
        let changed_at = changed_at.filter(|_| !is_open(changed_at));
        Self {
            changed_at,
            awaited,
        }
    }
}

impl<'a> Observation<'a> {
    pub fn new(
        resource: &Resource,
        pods: &ResourcePods<'a>,
        last: Option<&ResourceMemory>,
        snapshot: Snapshot,
        clock: &Clock,
    ) -> Self {
        let namespace = snapshot.namespace;
        if !resource.is_tracked() || namespace.secret(&resource.secret_names.target).is_none() {
            return Self::default();
        }
        let last = match last {
            Some(last) => last,
            None => &ResourceMemory::of_a_new_leader(resource, pods, snapshot),
        };
        let changed_at = namespace.changed_at(resource);
        let has_changed = last.changed_at != Some(changed_at);
        let mut owners = BTreeMap::new();
        for (owner, (workload, pods)) in &pods.owners {
            let remembered = last.awaited.get(owner);
            let mut before = *remembered.cloned().unwrap_or_default();
            before.was_failing &= !has_changed;
            let is_in_a_trial = workload.is_some_and(|one| one.track(resource) != Track::Accepted);
            let is_awaited = remembered.is_some() || has_changed || is_in_a_trial;
            let check = workload.map(|workload| BaselineCheck {
                workload,
                pods,
                resource,
                clock,
            });
            if let Some(check) = &check
                && (is_in_a_trial || (is_awaited && !before.was_failing))
            {
                before.baseline = check.before_the_change(before.baseline);
            }
            let pods = with_health(pods, before.baseline.as_ref(), resource, clock);
            let is_failing = |pod: &PodState| {
                pod.summary.created <= changed_at && !pod.is_terminating() && pod.is_failing()
            };
            before.was_failing |= before.baseline.is_none() && pods.iter().any(is_failing);
            let in_trials = check.filter(|_| has_trial_activity(resource, snapshot));
            let state = OwnerState {
                pods,
                is_known: workload.is_some(),
                is_awaited,
                before,
                current_health: in_trials.and_then(|check| check.current()),
            };
            owners.insert(owner.clone(), state);
        }
        let trial = namespace.trial_of(resource).map(|trial| trial.id);
        let spec = (&resource.uid, resource.generation);
        let change = (
            spec,
            &resource.status.observed_force_sync,
            changed_at,
            trial,
        );
        let followed_since = Some(clock.timer(Key::Resource(resource.name.clone()), change));
        Self {
            followed_since,
            owners,
        }
    }
}

/// Every resource's observation, by its name.
#[derive(Default)]
pub struct Observations<'a>(pub HashMap<&'a str, Observation<'a>>);

impl<'a> Observations<'a> {
    pub fn followed_since(&self, resource: &Resource) -> Option<Timestamp> {
        self.0.get(&*resource.name)?.followed_since
    }

    pub fn of(&self, workload: &WorkloadInfo, resource: &Resource) -> Option<&OwnerState<'a>> {
        self.0
            .get(&*resource.name)?
            .owners
            .get(&workload.as_owner())
    }
}

fn with_health<'a>(
    pods: &[PodState<'a>],
    baseline: Option<&HealthBaseline>,
    resource: &Resource,
    clock: &Clock,
) -> Vec<PodState<'a>> {
    let no_restarts = Restarts::new();
    let state_of = |pod: &PodState<'a>| {
        let check = HealthCheck {
            pod: pod.summary,
            period: match pod.freshness {
                Freshness::Current(Since::Change(time)) => Period::StartsSince(time),
                Freshness::Current(Since::Refresh(time)) => Period::DisturbedAt(time),
                _ => Period::WholeLife,
            },
            usual_restarts: baseline.map_or(&no_restarts, |baseline| &baseline.restarts),
            timeout: resource.reload().timeout,
            clock,
        };
        let health = check.health();
        PodState { health, ..*pod }
    };
    pods.iter().map(state_of).collect()
}

pub fn has_trial_activity(resource: &Resource, snapshot: Snapshot) -> bool {
    let state = snapshot.namespace.trial_state_of(resource);
    state.is_some_and(TrialState::is_active)
}
