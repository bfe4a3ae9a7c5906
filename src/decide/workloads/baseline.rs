//! How a workload's Pods did before a change, which is what the Pods that have the change are compared with.

use super::clock::{Clock, later};
use super::durations::STATUS_DELAY;
use super::freshness::{self, Freshness, Stale};
use super::health;
use super::pods::PodState;
use super::workload_info::WorkloadInfo;
use crate::api::{Strategy, whole_seconds};
use crate::model::state::health_baselines::{HealthBaseline, Restarts};
use crate::model::state::{Resource, Track};
use crate::model::workload::PodSummary;
use jiff::Timestamp;

/// One workload's Pods, for one resource.
pub struct BaselineCheck<'a> {
    pub workload: &'a WorkloadInfo<'a>,
    pub pods: &'a [PodState<'a>],
    pub resource: &'a Resource,
    pub clock: &'a Clock,
}

impl BaselineCheck<'_> {
    /// Returns the baseline for the present values, or `None` if the workload was not healthy. `last` is that of the last pass.
    pub fn before_the_change(&self, last: Option<HealthBaseline>) -> Option<HealthBaseline> {
        let (workload, resource) = (self.workload, self.resource);
        if workload.track(resource) == Track::OnTrial {
            // Only a healthy workload joins a trial, so one that has lost its record can still fail it.
            let without_restarts = || HealthBaseline {
                changed_at: workload.snapshot.namespace.changed_at(resource),
                template: workload.stored.template,
                restarts: Restarts::new(),
            };
            return Some(
                workload
                    .any_stored_baseline(resource)
                    .cloned()
                    .unwrap_or_else(without_restarts),
            );
        }
        let last = last.map(|last| last.unless_deployed(workload.stored.template));
        let changed_at = workload.snapshot.namespace.changed_at(resource);
        if last
            .as_ref()
            .is_some_and(|last| last.changed_at >= changed_at)
        {
            return if self.went_down_while_it_waited() {
                None
            } else {
                last
            };
        }
        let pods = self.pods.iter().map(|pod| pod.summary);
        let earlier = pods.filter(|pod| pod.created <= changed_at);
        let (mut earlier, leaving): (Vec<_>, Vec<_>) =
            earlier.partition(|pod| pod.deletion.is_none());
        let is_reloaded = resource.reload().strategy == Strategy::Reloader;
        // Reloader may have begun its rollout before this pass.
        if earlier.is_empty() && is_reloaded && self.clock.now < later(changed_at, STATUS_DELAY) {
            let was_running = |pod: &&PodSummary| {
                pod.deletion
                    .is_some_and(|end| end.asked_at >= whole_seconds(changed_at))
            };
            earlier.extend(leaving.into_iter().filter(was_running));
        }
        // A rollout can wait until young Pods have proved themselves. Files do not.
        let trusted_until = resource.secret_names.has_files().then_some(changed_at);
        // A workload that has yet to get over the change before is still judged by how it did before that one.
        self.of_pods(&earlier, changed_at, trusted_until).or(last)
    }

    /// Returns what the Pods of a trial would be compared with, if the workload joined it now.
    pub fn current(&self) -> Option<HealthBaseline> {
        let pods = self.pods.iter().map(|pod| pod.summary);
        let live: Vec<_> = pods.filter(|pod| pod.deletion.is_none()).collect();
        self.of_pods(&live, self.clock.now, None)
    }

    fn of_pods(
        &self,
        pods: &[&PodSummary],
        changed_at: Timestamp,
        trusted_until: Option<Timestamp>,
    ) -> Option<HealthBaseline> {
        if !self.workload.stored.has_run && !self.workload.progress.has_run() {
            return None;
        }
        let timeout = self.resource.reload().timeout;
        Some(HealthBaseline {
            changed_at,
            template: self.workload.stored.template,
            restarts: health::usual_restarts(pods, trusted_until, timeout, self.clock)?,
        })
    }

    fn went_down_while_it_waited(&self) -> bool {
        let secret = self.workload.secret_of(self.resource);
        let stale = freshness::of_template(self.workload, secret);
        let is_down =
            |pod: &PodState| matches!(pod.freshness, Freshness::Stale(_)) && !pod.summary.is_ready;
        let is_over = |rolled_at| {
            self.clock
                .has_passed(self.resource.reload().timeout, rolled_at)
        };
        matches!(stale, Some(Stale::OtherValues(_)))
            && self.pods.iter().all(is_down)
            && self.workload.rolled_at().is_none_or(is_over)
    }
}
