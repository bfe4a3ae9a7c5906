//! Prometheus's part: one rule over the errors of the namespace's containers, and one for each Pod that warms up.

use super::kubelet::Pod;
use crate::model::alert::Alert;
use jiff::{SignedDuration, Timestamp};

/// A container with this stays ready, and answers with errors.
pub const RAISES_ERRORS: &str = "FF_WRONG=true";
const WINDOW: SignedDuration = SignedDuration::from_secs(15);
const FOR: SignedDuration = SignedDuration::from_secs(5);

#[derive(Default)]
pub struct Prometheus {
    /// Errors that are no flag's doing.
    pub has_incident: bool,
    pub is_down: bool,
    /// Beyond the usual `for`.
    pub longer_for: SignedDuration,
    /// For how long every new Pod is slow, whatever its flags.
    pub warm_up: SignedDuration,
    /// The rule's `keep_firing_for`.
    pub keeps_firing_for: SignedDuration,
    pub requests: usize,
    /// Since when there have been errors, and when the last was if they have stopped.
    errors: Option<(Timestamp, Option<Timestamp>)>,
}

impl Prometheus {
    pub fn scrape(&mut self, has_errors: bool, now: Timestamp) {
        self.errors.take_if(|(_, last)| {
            last.is_some_and(|last| last + WINDOW + self.keeps_firing_for <= now)
        });
        self.errors = match self.errors {
            earlier if has_errors || self.has_incident => {
                Some((earlier.map_or(now, |(since, _)| since), None))
            }
            earlier => earlier.map(|(since, last)| (since, last.or(Some(now)))),
        };
    }

    pub fn is_quiet(&self) -> bool {
        self.errors.is_none() && !self.has_incident && !self.is_down
    }

    pub fn answer(&mut self, pods: &[Pod], now: Timestamp) -> Result<Vec<Alert>, String> {
        self.requests += 1;
        let alert = |(name, since): (&str, Timestamp)| {
            let state = if since + FOR + self.longer_for <= now {
                "firing"
            } else {
                "pending"
            };
            let labels = [("alertname", name), ("alertstate", state)];
            Alert::new(
                &labels
                    .map(|(name, value)| (name.into(), value.into()))
                    .into(),
            )
        };
        let slow = pods.iter().filter(|pod| now < pod.created + self.warm_up);
        let slow = slow.map(|pod| ("Slow", pod.created));
        let errors = self.errors.map(|(since, _)| ("Errors", since));
        if self.is_down {
            Err("its status is 503".into())
        } else {
            Ok(errors.into_iter().chain(slow).filter_map(alert).collect())
        }
    }
}
