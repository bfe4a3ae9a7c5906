//! Each resource, with the state of each workload that has its flags or should have them.

use super::clock::Clock;
use super::observation::{
    FollowedChange, HealthBefore, Observation, Observations, OwnerState, PodState, ResourceMemory,
};
use super::rollout::RolloutPlan;
use super::state::{DeliveryCheck, DeliveryState, Step};
use super::workload_info::PodOwner;
use crate::model::state::{Resource, Snapshot, Track, health_baselines::HealthBaseline};
use jiff::Timestamp;
use std::collections::{BTreeMap, HashMap};

pub struct ResourceDelivery<'a> {
    pub resource: &'a Resource,
    /// This is `None` if its Pods are not followed, as it is not tracked or has no Secret.
    pub change: Option<FollowedChange>,
    pub workloads: Vec<WorkloadDelivery<'a>>,
}

pub struct WorkloadDelivery<'a> {
    pub owner: PodOwner,
    /// This is `None` for a controller that we do not know, and for a former user.
    pub rollout: Option<&'a RolloutPlan<'a>>,
    observed: Option<&'a OwnerState<'a>>,
    pub pods: &'a [PodState<'a>],
    /// This is `None` if the workload can give no verdict on the change.
    pub baseline: Option<&'a HealthBaseline>,
    pub track: Track,
    pub state: DeliveryState,
}

impl<'a> ResourceDelivery<'a> {
    /// Returns the workloads that the resource serves.
    pub fn served(&self) -> impl Iterator<Item = (&WorkloadDelivery<'a>, &'a RolloutPlan<'a>)> {
        let known = self
            .workloads
            .iter()
            .filter_map(|one| Some((one, one.rollout?)));
        known.filter(|(_, rollout)| rollout.workload.binding_of(self.resource).is_some())
    }

    /// Returns what the next pass has to know: the change, and the workloads that have yet to show that it works.
    pub fn memory(&self, is_reported: bool, now: Timestamp) -> Option<ResourceMemory> {
        let mut change = self.change?;
        if is_reported {
            change.reported_at = now;
        }
        let mut awaited = HashMap::new();
        for one in &self.workloads {
            let has_shown_nothing = one.observed.is_some_and(|owner| owner.is_awaited)
                && one
                    .rollout
                    .is_some_and(|rollout| rollout.workload.is_scaled_to_zero());
            if one.state != DeliveryState::Delivered
                || one.track == Track::OnTrial
                || has_shown_nothing
            {
                let before = one
                    .observed
                    .map_or_else(HealthBefore::default, |owner| owner.before.clone());
                awaited.insert(one.owner.clone(), Box::new(before));
            }
        }
        Some(ResourceMemory { change, awaited })
    }
}

impl<'a> WorkloadDelivery<'a> {
    pub fn live_pods(&self) -> impl Iterator<Item = &'a PodState<'a>> + Clone + use<'a> {
        self.pods.iter().filter(|pod| !pod.is_terminating())
    }

    /// During a trial, returns how the workload does now, if it is well enough to give a verdict.
    pub fn current_health(&self) -> Option<&'a HealthBaseline> {
        self.observed?.current_health.as_ref()
    }

    /// True if no rollout of this resource's is due or under way.
    pub fn is_idle(&self) -> bool {
        matches!(
            self.state,
            DeliveryState::Delivered | DeliveryState::InProgress(Step::ShuttingDown)
        )
    }
}

pub fn of_resources<'a>(
    plans: &'a [RolloutPlan<'a>],
    observations: &'a Observations<'a>,
    snapshot: Snapshot<'a>,
    clock: &Clock,
) -> Vec<ResourceDelivery<'a>> {
    let mut involved = HashMap::<&str, BTreeMap<PodOwner, Option<&RolloutPlan>>>::new();
    for plan in plans {
        // A workload that is not injected yet, or is losing its Secret, is not among the resource's users.
        let drifting = plan.drifts.iter().filter_map(|drift| drift.resource);
        for resource in drifting.chain(plan.workload.resources.iter().copied()) {
            let owners = involved.entry(&resource.name).or_default();
            owners.insert(plan.workload.as_owner(), Some(plan));
        }
    }
    let of_resource = |resource: &'a Resource| {
        let Observation { change, owners } = observations.0.get(&*resource.name)?;
        let mut all = involved.remove(&*resource.name).unwrap_or_default();
        for owner in owners.keys() {
            all.entry(owner.clone()).or_default();
        }
        let of_owner = |(owner, rollout): (PodOwner, Option<&'a RolloutPlan>)| {
            let (workload, observed) = (rollout.map(|plan| plan.workload), owners.get(&owner));
            let pods = observed.map_or(&[][..], |observed| &observed.pods);
            let baseline = observed.and_then(|observed| observed.before.baseline.as_ref());
            let template = workload.map(|workload| workload.stored.template);
            let baseline = baseline.filter(|baseline| Some(baseline.template) == template);
            let track = workload.map_or(Track::Accepted, |one| one.track(resource, snapshot));
            let followed_since = change.map_or(clock.now, |change| change.since);
            let check = DeliveryCheck {
                resource,
                workload,
                track,
                pods,
                baseline,
                followed_since,
                snapshot,
                clock,
            };
            let state = check.state(rollout, observed);
            WorkloadDelivery {
                owner,
                rollout,
                observed,
                pods,
                baseline,
                track,
                state,
            }
        };
        Some(ResourceDelivery {
            resource,
            change: *change,
            workloads: all.into_iter().map(of_owner).collect(),
        })
    };
    snapshot
        .namespace
        .all_resources()
        .filter_map(of_resource)
        .collect()
}
