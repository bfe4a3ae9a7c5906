//! Each resource, with the state of each workload that has its flags or should have them.

use super::clock::Clock;
use super::observation::{Observation, Observations, ResourceMemory};
use super::rollout::RolloutPlan;
use super::state::{DeliveryState, WorkloadDelivery};
use super::workload_info::{PodOwner, WorkloadInfo};
use crate::model::state::{Resource, Snapshot, Track};
use jiff::Timestamp;
use std::collections::{BTreeMap, HashMap};

pub struct ResourceDelivery<'a> {
    pub resource: &'a Resource,
    pub followed_since: Option<Timestamp>,
    pub workloads: Vec<WorkloadDelivery<'a>>,
    pub snapshot: Snapshot<'a>,
    pub clock: &'a Clock,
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
    pub fn memory(&self) -> Option<ResourceMemory> {
        self.followed_since?;
        let mut awaited = HashMap::new();
        for one in &self.workloads {
            let has_shown_nothing = one.observed.is_some_and(|owner| owner.is_awaited)
                && one.workload().is_some_and(WorkloadInfo::is_scaled_to_zero);
            if one.state != DeliveryState::Delivered
                || one.track == Track::OnTrial
                || has_shown_nothing
            {
                let before = one.observed.map(|owner| owner.before.clone());
                awaited.insert(one.owner.clone(), before.unwrap_or_default().into());
            }
        }
        let changed_at = Some(self.snapshot.namespace.changed_at(self.resource));
        Some(ResourceMemory {
            changed_at,
            awaited,
        })
    }
}

pub fn of_resources<'a>(
    plans: &'a [RolloutPlan<'a>],
    observations: &'a Observations<'a>,
    snapshot: Snapshot<'a>,
    clock: &'a Clock,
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
        let Observation { owners, .. } = observations.0.get(&*resource.name)?;
        let followed_since = observations.followed_since(resource);
        let mut all = involved.remove(&*resource.name).unwrap_or_default();
        for owner in owners.keys() {
            all.entry(owner.clone()).or_default();
        }
        let of_owner = |(owner, rollout): (PodOwner, Option<&'a RolloutPlan>)| {
            let (workload, observed) = (rollout.map(|plan| plan.workload), owners.get(&owner));
            let pods = observed.map_or(&[][..], |observed| &observed.pods);
            let baseline = observed.and_then(|observed| observed.before.baseline.as_ref());
            let template = workload.map(|workload| workload.stored.template);
            let track = workload.map_or(Track::Accepted, |one| one.track(resource));
            // A deploy ends the comparison, except on trial, where the way back to the accepted values shows the cause.
            let baseline = baseline
                .filter(|baseline| track == Track::OnTrial || Some(baseline.template) == template);
            let mut delivery = WorkloadDelivery {
                resource,
                owner,
                rollout,
                observed,
                pods,
                baseline,
                track,
                followed_since,
                clock,
                state: DeliveryState::Delivered,
            };
            delivery.state = delivery.find_state();
            delivery
        };
        Some(ResourceDelivery {
            resource,
            followed_since,
            snapshot,
            clock,
            workloads: all.into_iter().map(of_owner).collect(),
        })
    };
    snapshot
        .namespace
        .all_resources()
        .filter_map(of_resource)
        .collect()
}
