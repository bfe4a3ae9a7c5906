//! Two trials at once could each be blamed for the other's harm, in a workload or an alert that they share.

use crate::model::state::trial_state::{Stage, Trial, TrialState};
use crate::model::state::{Resource, WorkloadKey};
use std::collections::BTreeMap;

pub struct TrialTurns<'a> {
    workloads: BTreeMap<&'a WorkloadKey, &'a Resource>,
    alerts: Vec<&'a Resource>,
}

impl<'a> TrialTurns<'a> {
    /// A resource keeps its alerts until those of its last trial have ended.
    pub fn new(active: impl Iterator<Item = (&'a Resource, &'a TrialState)>) -> Self {
        let has_run =
            active.filter(|(_, state)| state.alerts.as_ref().is_some_and(|record| record.has_run));
        Self {
            workloads: BTreeMap::new(),
            alerts: has_run.map(|(resource, _)| resource).collect(),
        }
    }

    /// The caller takes turns for the trials that have begun, and then for the oldest. Returns what this one has to wait for, if anything.
    pub fn take(
        &mut self,
        resource: &'a Resource,
        trial: &Trial,
        workloads: impl Iterator<Item = &'a WorkloadKey> + Clone,
    ) -> Option<String> {
        let shares_alerts = |other: &&&Resource| {
            let selectors = resource.alerts().zip(other.alerts());
            other.name != resource.name
                && selectors.is_some_and(|(ours, theirs)| ours.overlaps(theirs))
        };
        let by_workload = workloads
            .clone()
            .find_map(|key| self.workloads.get(key))
            .map(|other| (other, "a workload"));
        let by_alerts = || {
            self.alerts
                .iter()
                .find(shares_alerts)
                .map(|other| (other, "its alerts"))
        };
        if let Some((other, shared)) = by_workload
            .or_else(by_alerts)
            .filter(|_| trial.stage == Stage::Waiting)
        {
            return Some(format!(
                "the trial of {}, which shares {shared}",
                other.name
            ));
        }
        self.workloads.extend(workloads.map(|key| (key, resource)));
        self.alerts.push(resource);
        None
    }
}
