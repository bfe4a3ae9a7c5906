//! The trial state: the change on trial, and the values that are held back.
//! It is stored as JSON on the target Secret, so it outlives a leader.
//!
//! The sync loop opens a trial and makes its Secrets. The workload controller takes it through its stages, or rejects
//! it. The sync loop ends it when it has passed, or when its values are no longer wanted.

use super::history::{Revision, TrialId};
use super::workload::WorkloadKey;
use crate::api::{NewValue, Rejected};
use crate::model::flags::values::Checksum;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Rejected keys are released at most this often in a row.
/// A change whose harm lasts for a while after it has gone would otherwise be tried for ever.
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
    /// How many times in a row rejected keys were released because they did not seem to be the cause.
    #[serde(rename = "acquittals", skip_serializing_if = "is_zero")]
    pub releases: u8,
    /// Names the last change and says why it was accepted without a verdict from all that tried it, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub untried: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alerts: Option<AlertRecord>,
    /// The alerts that began in a trial that did not pass, and have not been seen to end.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub suspects: BTreeSet<Checksum>,
    /// True if this state replaces one that could not be read, until a trial passes.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_rebuilt: bool,
    /// Why the last trial went on without a verdict from its alerts, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unheard: Option<String>,
    /// The keys whose changes came with an edit of the spec, and are not accepted yet.
    /// The history needs that cause once they are.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub edited: BTreeSet<String>,
    /// The last value of the resource's `retry` annotation that was acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Box<str>>,
    #[serde(flatten)]
    pub version_2: Version2,
}

fn is_zero<T: Default + PartialEq>(count: &T) -> bool {
    *count == T::default()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trial {
    pub id: TrialId,
    /// The changes on trial, by key.
    pub changes: BTreeMap<String, Change>,
    /// Each Secret that the changes would alter, with the checksum of its trial Secret.
    pub secrets: BTreeMap<String, Checksum>,
    /// For the same Secrets, the checksum of the values that the trial's Pods have. Format version 4 lacks these.
    #[serde(default)]
    pub checksums: BTreeMap<String, Checksum>,
    /// True if an urgent change has ended an earlier trial of these changes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_renewed: bool,
    pub stage: Stage,
    pub stage_since: Timestamp,
    /// The workload that goes first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<String>,
}

/// How far a trial has come: it runs in one workload first, and then in the rest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    /// The trial waits for its Secrets or for its turn. No Pod has its values yet.
    Waiting,
    First,
    Rest,
    /// The trial has passed, and the target is about to get its values.
    Passed,
}

/// A key's new and previous value. `None` means that the key is absent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub value: Option<bool>,
    pub previous: Option<bool>,
}

/// A workload that failed in a trial, and has yet to show how it does with the accepted values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RollbackCheck {
    /// `workload` and `time` match those of the rejected keys that this check is for.
    pub workload: String,
    pub time: Timestamp,
    /// True if the workload fails with the accepted values too, so the change was not the cause.
    pub has_failed: bool,
    /// How long the workload took to fail, which is how long it is watched with the accepted values.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub seconds_on_trial: u64,
    /// If the workload was deployed or rolled for another change during the trial, this is a checksum of all that, as
    /// it was at the failure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub other_changes: Option<Checksum>,
}

/// What is known of the alerts around one trial.
/// If the trial does not pass, the record stays until its alerts have had time to show and to end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AlertRecord {
    pub trial: TrialId,
    /// The PromQL selector that was queried. Under another selector, an old alert would look new.
    pub series: Arc<str>,
    /// The alerts that were there before the change, or `None` until Prometheus has answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub older: Option<BTreeSet<Checksum>>,
    /// True while any alert outside `older` may be the change's doing: from a container's first run with it, until a
    /// while after the last.
    pub has_run: bool,
    /// Since when an alert that is pending, or that an earlier trial set off, has held the trial up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pending_since: Option<Timestamp>,
    /// Since when the trial has waited for Prometheus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting_since: Option<Timestamp>,
    /// Since when no Pod has had the change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gone_since: Option<Timestamp>,
}

/// The fields of format version 2, which tried a change in the target itself. We only read them.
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
    /// Returns the annotation's value, or `None` if there is nothing to keep.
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

    /// Releases the keys that were rejected at `time`, because they were not the cause.
    pub fn release_as_harmless(&mut self, time: Timestamp) {
        if self.may_release() && self.rejected.iter().any(|held| held.time == time) {
            self.rejected.retain(|held| held.time != time);
            self.rollback_checks
                .retain(|rollback_check| rollback_check.time != time);
            self.releases += 1;
        }
    }

    /// Forgets what earlier trials have shown. Their alerts still get time to end, and then count as older ones.
    pub fn start_afresh(&mut self) {
        self.rejected.clear();
        self.suspects.clear();
        (self.releases, self.is_rebuilt) = (0, false);
        let open = self.trial.as_ref().map(|trial| trial.id);
        if let Some(record) = self
            .alerts
            .as_mut()
            .filter(|record| Some(record.trial) != open)
        {
            record.older = None;
        }
    }

    pub fn needs_alerts(&self) -> bool {
        self.trial.is_some() || self.alerts.is_some()
    }

    pub fn may_release(&self) -> bool {
        self.releases < MOST_RELEASES
    }

    /// True if a trial, a rollback check or a record of alerts is still open.
    pub fn is_active(&self) -> bool {
        self.trial.is_some() || !self.rollback_checks.is_empty() || self.alerts.is_some()
    }

    /// Returns the keys that format version 2 left untried or rejected in the target, each with its accepted value.
    /// A change that had passed in its first workload is in the other workloads already, so it stays.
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

    /// Returns the revision of `secret` by which a workload joins the trial.
    pub fn revision(&self, secret: &str) -> Option<Revision> {
        let checksum = *self.checksums.get(secret)?;
        Some(Revision::new(checksum, Some(self.id.time())))
    }

    /// A declared flag that is deleted while it is off may fall back to a default that is on.
    pub fn turns_a_key_on(&self) -> bool {
        let mut changes = self.changes.values();
        changes.any(|change| change.value.unwrap_or(change.previous == Some(false)))
    }
}

impl AlertRecord {
    pub fn new(trial: TrialId, series: Arc<str>) -> Self {
        Self {
            trial,
            series,
            older: None,
            has_run: false,
            pending_since: None,
            waiting_since: None,
            gone_since: None,
        }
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

    /// No recording in `tests/releases` has a record of alerts, as that would need a Prometheus.
    #[test]
    fn a_hold_by_an_alert_in_format_version_4_opens_without_the_guess_at_other_causes() {
        let (hash, time) = ("0123456789abcdef", "2026-01-01T00:00:00Z");
        let kept = serde_json::json!({
            "alerts": {"trial": 1, "series": "ALERTS", "older": [hash], "hasRun": true, "pendingSince": time, "waitingSince": time, "goneSince": time},
            "rejected": [{"key": "FF_A", "value": true, "previous": false, "workload": "Deployment/web", "message": "m", "time": time}],
            "unheard": "why", "acquittals": 1, "controls": [{"workload": "Deployment/web", "time": time, "hasFailed": true}],
        });
        let guess = serde_json::json!({"recurringAlert": hash, "alerts": {"surroundings": hash, "blamed": [hash, time], "hasStopped": true}});
        let stored = crate::testing::merged(kept.clone(), guess).to_string();
        let trial_state: TrialState = serde_json::from_str(&stored).unwrap();
        assert_eq!(trial_state.text(), Some(kept.to_string()));
    }
}
