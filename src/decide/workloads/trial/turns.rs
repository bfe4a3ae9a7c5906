//! Two trials at once could each be blamed for the other's harm, in a workload or an alert that they share.

use crate::model::flags::values::Checksum;
use crate::model::state::trial_state::{Stage, Trial, TrialState};
use crate::model::state::{Resource, WorkloadKey};
use std::collections::{BTreeMap, BTreeSet};

pub struct TrialTurns<'a> {
    workloads: BTreeMap<&'a WorkloadKey, &'a Resource>,
    alerts: Vec<&'a Resource>,
    /// The resources whose last trial's alerts may have yet to show, with those that have.
    suspects: Vec<(&'a Resource, &'a BTreeSet<Checksum>)>,
}

fn share_alerts(one: &Resource, other: &Resource) -> bool {
    let selectors = one.alerts().zip(other.alerts());
    one.name != other.name && selectors.is_some_and(|(ours, theirs)| ours.overlaps(theirs))
}

impl<'a> TrialTurns<'a> {
    /// A resource keeps its alerts until those of its last trial have had time to show.
    pub fn new(active: impl Iterator<Item = (&'a Resource, &'a TrialState)>) -> Self {
        let has_run =
            active.filter(|(_, state)| state.alerts.as_ref().is_some_and(|record| record.has_run));
        let suspects: Vec<_> = has_run
            .map(|(resource, state)| (resource, &state.suspects))
            .collect();
        Self {
            workloads: BTreeMap::new(),
            alerts: suspects.iter().map(|(resource, _)| *resource).collect(),
            suspects,
        }
    }

    /// A trial that waits for its turn may have the same flag, so it must not take the other trial's alerts for older ones.
    pub fn suspects_of_others(&self, resource: &Resource) -> impl Iterator<Item = Checksum> {
        let others = self
            .suspects
            .iter()
            .filter(|(other, _)| share_alerts(resource, other));
        others.flat_map(|(_, suspects)| suspects.iter().copied())
    }

    /// The caller takes turns for the trials that have begun, and then for the oldest. Returns what this one has to wait for, if anything.
    pub fn take(
        &mut self,
        resource: &'a Resource,
        trial: &Trial,
        workloads: impl Iterator<Item = &'a WorkloadKey> + Clone,
    ) -> Option<String> {
        let by_workload = workloads
            .clone()
            .find_map(|key| self.workloads.get(key))
            .map(|other| (other, "a workload"));
        let by_alerts = || {
            self.alerts
                .iter()
                .find(|other| share_alerts(resource, other))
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
