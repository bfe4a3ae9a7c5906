//! What Prometheus last said of one resource's alerts, and when to ask again.

use super::clock::{Clock, later};
use super::durations::QUERY_TIME;
use crate::model::alert::Alert;
use crate::model::state::{Name, Namespace, Resource, trial_state::TrialState};
use jiff::Timestamp;
use std::{collections::HashMap, sync::Arc, time::Duration};

/// The alerts that are pending or firing, or why those are not known.
pub type Answer = Result<Vec<Alert>, String>;

#[derive(Clone)]
pub struct AlertSample {
    series: Arc<str>,
    pub at: Timestamp,
    pub answer: Answer,
    pub last_failure: Option<Timestamp>,
}

/// The last sample of each resource.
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
        // Prometheus is asked ten times in a soak, but at most once a second and at least every 15 seconds.
        let gap =
            (resource.reload().soak / 10).clamp(Duration::from_secs(1), Duration::from_secs(15));
        Some((sample, later(sample.at, gap)))
    }

    /// Returns the resources to ask Prometheus for now, and forgets the samples of the group's other resources.
    pub fn due_queries(&mut self, group: &Namespace, clock: &Clock) -> Vec<Name> {
        let mut due = Vec::new();
        for one in group.all_resources() {
            let state = one.alerts().and(group.trial_state_of(one));
            if !state.is_some_and(TrialState::needs_alerts) {
                self.0.remove(&one.name);
            } else if self.of(one).is_none_or(|(_, at)| clock.has_reached(at)) {
                due.push(one.name.clone());
            }
        }
        due
    }

    /// Returns the last sample, or `None` once the next answer is overdue.
    pub fn recent(&self, resource: &Resource, now: Timestamp) -> Option<&AlertSample> {
        let (sample, due) = self.of(resource)?;
        (now <= later(due, QUERY_TIME)).then_some(sample)
    }
}
