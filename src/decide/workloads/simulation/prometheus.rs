//! Prometheus's part: one rule over the errors of the namespace's containers.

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
    pub requests: usize,
    /// Since when there have been errors, and when the last was if they have stopped.
    errors: Option<(Timestamp, Option<Timestamp>)>,
}

impl Prometheus {
    pub fn scrape(&mut self, has_errors: bool, now: Timestamp) {
        self.errors
            .take_if(|(_, last)| last.is_some_and(|last| last + WINDOW <= now));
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

    pub fn answer(&mut self, now: Timestamp) -> Result<Vec<Alert>, String> {
        self.requests += 1;
        let alert = self.errors.and_then(|(since, _)| {
            let state = if since + FOR + self.longer_for <= now {
                "firing"
            } else {
                "pending"
            };
            let labels = [("alertname", "Errors"), ("alertstate", state)];
            Alert::new(
                &labels
                    .map(|(name, value)| (name.into(), value.into()))
                    .into(),
            )
        });
        if self.is_down {
            Err("its status is 503".into())
        } else {
            Ok(alert.into_iter().collect())
        }
    }
}
