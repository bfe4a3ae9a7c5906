//! What Prometheus last said of one resource's alerts, and when to ask again.

use super::timers::later;
use crate::model::alert::Alert;
use crate::model::state::{Name, Resource, Snapshot};
use jiff::Timestamp;
use std::{collections::HashMap, sync::Arc, time::Duration};

/// For one call to Prometheus.
pub const QUERY_TIME: Duration = Duration::from_secs(5);

/// The alerts that are pending or firing, or why those are not known.
pub type Answer = Result<Vec<Alert>, String>;

#[derive(Clone)]
pub struct AlertSample {
    series: Arc<str>,
    pub at: Timestamp,
    pub answer: Answer,
    pub last_failure: Option<Timestamp>,
}

/// By resource.
#[derive(Clone, Default)]
pub struct AlertSamples(pub(super) HashMap<Name, AlertSample>);

impl AlertSamples {
    pub fn record(&mut self, resource: Name, series: Arc<str>, answer: Answer, now: Timestamp) {
        let earlier = self.0.get(&resource).and_then(|last| last.last_failure);
        let last_failure = answer.is_err().then_some(now).or(earlier);
        self.0.insert(
            resource,
            AlertSample {
                series,
                at: now,
                answer,
                last_failure,
            },
        );
    }

    pub fn has_failed(&self, resource: &str) -> bool {
        self.0
            .get(resource)
            .is_some_and(|last| last.answer.is_err())
    }

    fn of(&self, resource: &Resource) -> Option<(&AlertSample, Timestamp)> {
        let series = &resource.alerts()?.series;
        let sample = self
            .0
            .get(&resource.name)
            .filter(|sample| sample.series == *series)?;
        let gap =
            (resource.reload().soak / 10).clamp(Duration::from_secs(1), Duration::from_secs(15));
        Some((sample, later(sample.at, gap)))
    }

    /// Forgets the other resources of the snapshot. Returns those to ask for now, and when the next of the rest is due.
    pub fn due_queries(
        &mut self,
        needing_alerts: &[&Resource],
        snapshot: Snapshot,
    ) -> (Vec<Name>, Option<Timestamp>) {
        self.0.retain(|name, _| {
            !snapshot.namespace.resources.contains_key(name)
                || needing_alerts.iter().any(|one| one.name == *name)
        });
        let not_before = |one: &&Resource| {
            self.of(one)
                .map(|(_, due)| due)
                .filter(|due| *due > snapshot.now)
        };
        let due = needing_alerts
            .iter()
            .filter(|one| not_before(one).is_none());
        (
            due.map(|one| one.name.clone()).collect(),
            needing_alerts.iter().filter_map(not_before).min(),
        )
    }

    /// `None` once the next answer is overdue.
    pub fn recent(&self, resource: &Resource, now: Timestamp) -> Option<&AlertSample> {
        let (sample, due) = self.of(resource)?;
        (now <= later(due, QUERY_TIME)).then_some(sample)
    }
}
