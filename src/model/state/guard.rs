//! A change on trial, and the values that are held back. It is stored as JSON on the target Secret, so it outlives a leader.
//!
//! The sync loop opens a trial in the write that makes the change, and lays the holds over GitLab's values. The workload
//! loop gives the verdicts.

use crate::api::{Rejected, whole_seconds};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Guard {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial: Option<Trial>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rejected: Vec<Rejected>,
    /// The Secrets still have the values that were just rejected.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_reverting: bool,
    /// The resource's `retry` annotation at the last rejection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Box<str>>,
}

/// It lasts from a change until every workload has stayed healthy with it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trial {
    pub since: Timestamp,
    /// By key.
    pub changes: BTreeMap<String, Change>,
    /// The first workload has stayed healthy with all of them, so the others may follow.
    pub has_passed: bool,
}

/// `None` stands for no such key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub value: Option<bool>,
    pub previous: Option<bool>,
}

impl Guard {
    /// The annotation's value, or `None` if there is nothing to keep.
    pub fn text(&self) -> Option<String> {
        (self.trial.is_some() || !self.rejected.is_empty())
            .then(|| serde_json::json!(self).to_string())
    }

    pub fn holds(&self, key: &str) -> bool {
        self.rejected.iter().any(|rejected| rejected.key == key)
    }

    pub fn passed(mut self) -> Self {
        if let Some(trial) = &mut self.trial {
            trial.has_passed = true;
        }
        self
    }

    pub fn accepted(self) -> Self {
        Self {
            trial: None,
            ..self
        }
    }

    pub fn failed(
        mut self,
        workload: &str,
        message: &str,
        retry: Option<Box<str>>,
        now: Timestamp,
    ) -> Self {
        for (key, Change { value, previous }) in self
            .trial
            .take()
            .into_iter()
            .flat_map(|trial| trial.changes)
        {
            let message = crate::text::cut(message.into(), 200);
            self.rejected.push(Rejected {
                key,
                value,
                previous,
                workload: workload.into(),
                message,
                time: whole_seconds(now),
            });
        }
        Self {
            is_reverting: true,
            retry,
            ..self
        }
    }
}
