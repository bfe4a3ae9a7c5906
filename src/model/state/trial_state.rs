//! A change on trial, and the values that are held back. It is stored as JSON on the target Secret, so it outlives a leader.
//!
//! The sync loop opens a trial and makes its Secrets. The workload loop takes it through its stages, or rejects it. The
//! sync loop ends it when it has passed, or when its values are no longer wanted.

use super::{history::TrialId, workload::WorkloadKey};
use crate::api::{NewValue, Rejected};
use crate::model::flags::values::Checksum;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A change that does its harm for a while after it has gone must not be tried for ever.
const MOST_RELEASES: u8 = 3;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TrialState {
    #[serde(rename = "openTrial", skip_serializing_if = "Option::is_none")]
    pub trial: Option<Trial>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rejected: Vec<Rejected>,
    #[serde(rename = "controls", skip_serializing_if = "Vec::is_empty")]
    pub rollback_checks: Vec<RollbackCheck>,
    /// How often in a row a control has cleared a change.
    #[serde(rename = "acquittals", skip_serializing_if = "is_zero")]
    pub releases: u8,
    /// The last change, if it was accepted without a verdict, and why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub untried: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alerts: Option<AlertRecord>,
    /// It came back without the change, so the trial that is repeated takes no notice of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recurring_alert: Option<Checksum>,
    /// Why the last trial went on before its alerts had spoken, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unheard: Option<String>,
    /// The keys whose changes came with an edit of the spec, and have yet to be accepted. The history needs that then.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub edited: BTreeSet<String>,
    /// The resource's `retry` annotation at the last rejection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Box<str>>,
    #[serde(flatten)]
    pub version_2: Version2,
}

fn is_zero(count: &u8) -> bool {
    *count == 0
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trial {
    pub id: TrialId,
    /// By key.
    pub changes: BTreeMap<String, Change>,
    /// Each Secret that they would change, with the checksum of its trial Secret.
    pub secrets: BTreeMap<String, Checksum>,
    pub stage: Stage,
    pub stage_since: Timestamp,
    /// The workload that goes first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    /// For its Secrets, or for its turn. No Pod has it.
    Waiting,
    First,
    Rest,
    /// The target is about to get its values.
    Passed,
}

/// `None` stands for no such key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub value: Option<bool>,
    pub previous: Option<bool>,
}

/// A workload that failed in a trial, and has yet to show how it does with the accepted values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RollbackCheck {
    /// These two are those of the keys that were rejected.
    pub workload: String,
    pub time: Timestamp,
    /// It fails with them too, so the change was not the cause.
    pub has_failed: bool,
}

/// What is known of the alerts around one trial. If that does not pass, this stays until its alerts have had time to end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AlertRecord {
    pub trial: TrialId,
    /// What was asked for. Under other labels, an old alert would look new.
    pub series: Arc<str>,
    /// The alerts that were there before the change. `None` until Prometheus has answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub older: Option<BTreeSet<Checksum>>,
    /// A container has run with the change, so any other alert may be its doing.
    pub has_run: bool,
    /// Of the namespace's templates and accepted values, and its own workloads' replicas, as they were until then. `None` once they have been others.
    #[serde(
        rename = "surroundings",
        default,
        skip_serializing_if = "Option::is_none"
    )]
    pub namespace_state: Option<Checksum>,
    /// Since when a new alert that is pending has held the trial up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pending_since: Option<Timestamp>,
    /// When the trial first waited for Prometheus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting_since: Option<Timestamp>,
    /// The alert that failed the trial, and the time of the keys that were rejected for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blamed: Option<(Checksum, Timestamp)>,
    /// Since when no Pod has had the change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gone_since: Option<Timestamp>,
    /// The blamed alert has stopped firing since then, so if it fires again, that is not the change's echo.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_stopped: bool,
}

/// Format version 2 tried a change in the target itself. This is only read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Version2 {
    #[serde(skip_serializing_if = "Option::is_none")]
    trial: Option<TrialInTarget>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_reverting: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct TrialInTarget {
    changes: BTreeMap<String, Change>,
    has_passed: bool,
}

impl TrialState {
    /// The annotation's value, or `None` if there is nothing to keep.
    pub fn text(&self) -> Option<String> {
        let only_retry = Self {
            retry: self.retry.clone(),
            ..Self::default()
        };
        (*self != only_retry).then(|| serde_json::json!(self).to_string())
    }

    pub fn holds(&self, key: &str) -> bool {
        self.rejected.iter().any(|rejected| rejected.key == key)
    }

    pub fn rollback_checks_in(
        &self,
        workload: &WorkloadKey,
    ) -> impl Iterator<Item = &RollbackCheck> {
        self.rollback_checks
            .iter()
            .filter(move |rollback_check| rollback_check.workload == workload.to_string())
    }

    /// Lets go of the keys that were rejected at this time, as they were not the cause.
    pub fn release_as_harmless(&mut self, time: Timestamp) {
        if self.may_release() && self.rejected.iter().any(|held| held.time == time) {
            self.rejected.retain(|held| held.time != time);
            self.rollback_checks
                .retain(|rollback_check| rollback_check.time != time);
            self.releases += 1;
        }
    }

    pub fn needs_alerts(&self) -> bool {
        self.trial.is_some() || self.alerts.is_some()
    }

    pub fn may_release(&self) -> bool {
        self.releases < MOST_RELEASES
    }

    /// Whether any workload or alert has something to show.
    pub fn is_active(&self) -> bool {
        self.trial.is_some() || !self.rollback_checks.is_empty() || self.alerts.is_some()
    }

    /// The keys that format version 2 has left untried or rejected in the target, each with its accepted value.
    /// A change that had passed in its first workload is in the others already, and stays.
    pub fn to_take_back(&self) -> impl Iterator<Item = (&str, Option<bool>)> {
        let Version2 {
            trial,
            is_reverting,
        } = &self.version_2;
        let untried = trial
            .iter()
            .filter(|trial| !trial.has_passed)
            .flat_map(|trial| &trial.changes);
        let rejected = self.rejected.iter().filter(|_| *is_reverting);
        untried
            .map(|(key, change)| (key.as_str(), change.previous))
            .chain(rejected.map(|held| (held.key.as_str(), held.previous)))
    }
}

impl Trial {
    pub fn keys(&self) -> impl Iterator<Item = NewValue> {
        self.changes.iter().map(|(key, change)| NewValue {
            key: key.clone(),
            value: change.value,
        })
    }

    pub fn covers(&self, secret: &str) -> bool {
        self.secrets.contains_key(secret)
    }
}

impl RollbackCheck {
    pub fn is_for(&self, held: &Rejected) -> bool {
        (&self.workload, self.time) == (&held.workload, held.time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No recording in `tests/releases` has one, as that would need a Prometheus.
    #[test]
    fn a_record_of_alerts_in_format_version_5_opens_whole() {
        let (hash, time) = ("0123456789abcdef", "2026-01-01T00:00:00Z");
        let alerts = serde_json::json!({
            "trial": 1, "series": "ALERTS", "older": [hash], "hasRun": true, "surroundings": hash,
            "pendingSince": time, "waitingSince": time, "blamed": [hash, time], "goneSince": time,
        });
        let stored = serde_json::json!({"alerts": alerts, "unheard": "why", "acquittals": 1, "controls": [{"workload": "Deployment/web", "time": time, "hasFailed": true}]}).to_string();
        let trial_state: TrialState = serde_json::from_str(&stored).unwrap();
        assert_eq!(trial_state.text(), Some(stored));
    }
}
