//! The patch that one workload needs: a rollout for its drifts, or only newer annotations.

use super::clock::{Clock, later};
use super::drift::{self, Drift};
use super::durations::{STATUS_DELAY, STEADY_TIME, WATCH_LAG};
use super::freshness::{self, Freshness, Since};
use super::health::Health;
use super::workload_info::{Patching, WorkloadInfo};
use super::{observation::Observations, pods::PodState};
use crate::api::names;
use crate::decide::inject::injected_fields::ObservedChecksum;
use crate::decide::inject::{Binding, RollOptions};
use crate::model::state::health_baselines::{HealthBaseline, HealthBaselines};
use crate::model::state::{Resource, Revision, Track};
use jiff::Timestamp;
use serde_json::{Value, json};

pub struct RolloutPlan<'a> {
    pub workload: &'a WorkloadInfo<'a>,
    pub drifts: Vec<Drift<'a>>,
    /// The rollout that would end the drifts, if any is not blocked.
    pub roll: Option<RollOptions>,
    /// No rollout starts before this time, so that the Pods can first show how they did before the change.
    pub not_before: Option<Timestamp>,
    /// These two go into the workload's annotations with its next patch.
    assumed_revisions: Option<String>,
    health_baselines: HealthBaselines,
    /// True if our annotations on the workload are worth a patch of their own, which restarts no Pod.
    pub needs_annotation_patch: bool,
}

impl<'a> RolloutPlan<'a> {
    pub fn new(workload: &'a WorkloadInfo<'a>, observations: &Observations, clock: &Clock) -> Self {
        let drifts = drift::of(workload, observations, clock);
        let (injectable, is_ours) = (&workload.injectable, workload.patching == Patching::Ours);
        let earlier = match &drifts[..] {
            [only] if only.blocked_by.is_none() => earlier_revision(workload, only, observations),
            _ => None,
        };
        let roll = RollOptions {
            // Where the template is right and a Pod is not, the template has to change all the same.
            restart: workload.plan.on_pod == injectable.on_pod,
            back_to: earlier.map(|(revision, _)| revision),
            ..workload.options
        };
        let waits = workload
            .served_by()
            .filter_map(|resource| end_of_wait(workload, resource, observations));
        let mut assumed = injectable.on_workload.assumed_revisions.clone();
        for binding in &workload.plan.bindings {
            if drifts.iter().all(|drift| drift.secret != binding.secret) {
                let found = revision_to_assume(workload, binding, observations);
                assumed
                    .0
                    .extend(found.map(|found| (binding.secret.clone(), found)));
            }
        }
        let has_new_revisions = assumed != injectable.on_workload.assumed_revisions;
        let (health_baselines, has_urgent_baselines) = baselines_to_store(workload, observations);
        Self {
            workload,
            roll: drifts
                .iter()
                .any(|drift| drift.blocked_by.is_none())
                .then_some(roll),
            drifts,
            not_before: waits.chain(earlier.map(|(_, from)| from)).max(),
            assumed_revisions: assumed.text().filter(|_| has_new_revisions),
            health_baselines,
            needs_annotation_patch: is_ours
                && (has_new_revisions
                    || has_urgent_baselines
                    || !injectable.has_current_annotations(workload.snapshot)),
        }
    }

    pub fn is_settled(&self) -> bool {
        self.roll.is_none() && !self.needs_annotation_patch
    }

    /// The webhook makes every other edit, so we own no field of the user's. `for_trial` is the baseline of a trial that the workload joins.
    pub fn patch(&self, for_trial: Option<&(String, HealthBaseline)>) -> Value {
        let stored = self.workload.stored;
        let mut baselines = self.health_baselines.clone();
        baselines.extend(for_trial.cloned());
        let is_new = |new| {
            stored
                .health_baselines
                .iter()
                .all(|(secret, known)| (secret, known) != new)
        };
        let mut patch = json!({});
        let is_outdated = |(secret, known): &(String, HealthBaseline)| {
            known.template != stored.template && !baselines.contains_key(secret)
        };
        if stored.health_baselines.iter().any(is_outdated) || baselines.iter().any(is_new) {
            patch["metadata"]["annotations"][names::HEALTHY_BEFORE] =
                json!(baselines).to_string().into();
        }
        if let Some(assumed) = &self.assumed_revisions {
            patch["metadata"]["annotations"][names::ASSUMED_REVISIONS] = assumed[..].into();
        }
        patch
    }
}

/// Returns until when a rollout waits for young Pods to prove themselves, or for the sync loop to convert a trial of format version 2.
fn end_of_wait(
    workload: &WorkloadInfo,
    resource: &Resource,
    observations: &Observations,
) -> Option<Timestamp> {
    let trial_state = workload.snapshot.namespace.trial_state_of(resource);
    if trial_state.is_some_and(|state| state.to_take_back().next().is_some()) {
        return Some(later(workload.snapshot.now, WATCH_LAG));
    }
    let owner = observations.of(workload, resource)?;
    let since = observations.followed_since(resource)?;
    let is_settling = owner.is_awaited
        && owner.before.baseline.is_none()
        && owner.pods.iter().any(PodState::is_settling);
    is_settling.then(|| later(since, 2 * STEADY_TIME))
}

/// Returns the baselines to store with the next patch, and whether they are worth a patch of their own. They are only once
/// the Pods are in trouble, or after a deploy, whose undoing would put the outdated ones back in force.
fn baselines_to_store(
    workload: &WorkloadInfo,
    observations: &Observations,
) -> (HealthBaselines, bool) {
    let is_in_trouble = |pod: &PodState| match pod.health {
        Health::Unready { .. } => matches!(pod.freshness, Freshness::Current(Since::Refresh(_))),
        _ => matches!(pod.health, Health::Failing(_)),
    };
    let (mut baselines, mut is_urgent) = (HealthBaselines::new(), false);
    for resource in workload.served_by() {
        let owner = observations.of(workload, resource);
        let stored = workload.any_stored_baseline(resource);
        let is_of_its_template = |one: &&HealthBaseline| one.template == workload.stored.template;
        // A workload that is deployed stays in its trial, and is still compared with how it did when it joined.
        let baseline = if workload.track(resource) == Track::OnTrial {
            stored
        } else {
            is_urgent |= stored.is_some_and(|one| !is_of_its_template(&one))
                && owner.is_some_and(|owner| owner.is_awaited);
            owner
                .and_then(|owner| owner.before.baseline.as_ref())
                .filter(is_of_its_template)
        };
        if let Some(baseline) = baseline {
            baselines.insert(resource.secret_names.target.to_string(), baseline.clone());
            is_urgent |= stored != Some(baseline)
                && owner.is_some_and(|owner| owner.pods.iter().any(is_in_trouble));
        }
    }
    (baselines, is_urgent)
}

/// After a toggle back, returns the revision of the Pods that never had the other value, and from when to return to it.
fn earlier_revision(
    workload: &WorkloadInfo,
    drift: &Drift,
    observations: &Observations,
) -> Option<(Revision, Timestamp)> {
    let history = &workload.snapshot.namespace.secret(&drift.secret)?.history;
    let is_earlier = |revision: &Revision| {
        revision.names_same_values_as(history.revision())
            && workload
                .snapshot
                .namespace
                .track_of(&drift.secret, Some(*revision))
                == Track::Accepted
    };
    let pods = observations.of(workload, drift.resource?)?.pods.iter();
    let pods = pods.filter(|pod| !pod.is_terminating());
    let earlier = pods
        .clone()
        .find_map(|pod| pod.made_for?.revision().filter(is_earlier))?;
    let of_template = workload
        .injectable
        .on_pod
        .checksums
        .revision(&drift.secret)?;
    let is_worth_it = of_template.checksum != history.checksum
        && pods
            .filter(|pod| pod.made_for == Some(ObservedChecksum::Known(earlier)))
            .all(|pod| !matches!(pod.freshness, Freshness::Stale(_)));
    // Under that revision only its start shows what a new Pod has, so it must be clearly after the change.
    is_worth_it.then(|| (earlier, later(history.current_since(), STATUS_DELAY)))
}

/// A missing checksum alone restarts nothing. Once the Pods are seen to be current, an assumed revision stands in for it.
fn revision_to_assume(
    workload: &WorkloadInfo,
    binding: &Binding,
    observations: &Observations,
) -> Option<ObservedChecksum> {
    let name = &binding.secret;
    if workload.plan.on_pod.checksums.get(name).is_none()
        || freshness::revision_of(&workload.injectable, name).is_some()
    {
        return None;
    }
    let checksum = workload.snapshot.namespace.secret(name)?.history.checksum;
    let mut pods = observations.of(workload, binding.resource?)?.pods.iter();
    let are_current = pods.all(|pod| matches!(pod.freshness, Freshness::Current(_)));
    are_current.then_some(ObservedChecksum::Known(Revision::new(checksum, None)))
}
