//! What the operator reports. The parts of a resource's status are known at different times, and written apart.

use super::Stage;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::value::StrDeserializer};
use std::fmt;

/// What the operator last found.
#[derive(Serialize, Deserialize, JsonSchema, Default)]
pub struct FlagsStatus {
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(flatten)]
    pub contents: Contents,
    /// Workloads that do not have the current flags yet. Absent when there are none.
    pub workloads: Option<Workloads>,
}

/// What the operator last found.
#[derive(Serialize, Deserialize, JsonSchema, Default, Clone, Debug, PartialEq, Hash)]
#[serde(default, rename_all = "camelCase")]
pub struct Readiness {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// The Ready condition.
    pub conditions: Vec<Condition>,
}

impl Readiness {
    pub fn ready(&self) -> Option<&Condition> {
        self.conditions
            .iter()
            .find(|condition| condition.r#type == "Ready")
    }

    pub fn reason(&self) -> Option<Reason> {
        variant_named(&self.ready()?.reason)
    }

    /// Keeps the transition time of `before` unless the status flips, so that an unchanged outcome is no write.
    pub fn new(
        outcome: &Outcome,
        generation: i64,
        before: Option<(bool, Timestamp)>,
        now: Timestamp,
    ) -> Self {
        let since = before
            .filter(|(was_ready, _)| *was_ready == outcome.ready)
            .map_or(now, |(_, since)| since);
        let condition = Condition {
            r#type: "Ready".into(),
            status: if outcome.ready { "True" } else { "False" }.into(),
            reason: outcome.reason.to_string(),
            message: outcome.message.clone(),
            observed_generation: Some(generation),
            last_transition_time: Some(whole_seconds(since)),
        };
        Self {
            observed_generation: Some(generation),
            conditions: vec![condition],
        }
    }

    pub fn transition(&self) -> Option<(bool, Timestamp)> {
        self.ready()
            .and_then(|ready| Some((ready.status == "True", ready.last_transition_time?)))
    }
}

/// Status holds reasons as text, so that one from a later release spoils nothing else.
pub fn variant_named<'a, T: Deserialize<'a>>(name: &'a str) -> Option<T> {
    T::deserialize(StrDeserializer::<serde::de::value::Error>::new(name)).ok()
}

pub fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

#[derive(Serialize, Deserialize, JsonSchema, Default, Hash)]
#[serde(default, rename_all = "camelCase")]
pub struct Summary {
    #[serde(flatten)]
    pub readiness: Readiness,
    /// The GitLab environment that flags are evaluated for.
    pub environment_scope: Option<String>,
    /// The step that decided the environment.
    pub environment_source: Option<String>,
    /// The target Secret.
    pub secret_name: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema, Default, Hash)]
#[serde(default, rename_all = "camelCase")]
pub struct Contents {
    /// How many flags the target Secret holds.
    pub flag_count: Option<usize>,
    /// How many of them are on.
    pub enabled_count: Option<usize>,
    /// Each flag of the target Secret, and why it has its value.
    pub flags: Option<Vec<FlagStatus>>,
    /// The declared flags that are on and off in each version range.
    pub feature_gates: Option<Vec<RangeStatus>>,
    /// When a value last changed.
    #[schemars(with = "Option<String>")]
    pub last_change_time: Option<Timestamp>,
    /// What deserves a look, but stops nothing.
    pub warnings: Option<Vec<Warning>>,
    /// Since when each flag has been on for everyone, everywhere: the clocks behind the StaleFlag warning.
    pub on_everywhere: Option<Vec<FlagClock>>,
    /// Since when each declared flag has been GA or Deprecated: the clocks behind the early removal warning.
    pub stages: Option<Vec<StageClock>>,
}

#[derive(Serialize, Deserialize, JsonSchema, Default, Clone, Debug, PartialEq, Hash)]
#[serde(default, rename_all = "camelCase")]
pub struct Condition {
    /// Always Ready.
    pub r#type: String,
    /// True or False.
    pub status: String,
    /// The cause, in one word.
    pub reason: String,
    /// The cause, and what to do about it.
    pub message: String,
    /// The generation of the spec that this condition describes.
    pub observed_generation: Option<i64>,
    /// When `status` last changed.
    #[schemars(with = "Option<String>")]
    pub last_transition_time: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, JsonSchema, Hash)]
pub struct FlagStatus {
    /// The variable's name.
    pub key: String,
    /// Its value.
    pub value: bool,
    /// What decided the value.
    pub reason: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Hash)]
pub struct RangeStatus {
    /// The range's lower bound.
    pub version: String,
    /// The declared flags that are on.
    pub enabled: Vec<Named>,
    /// The declared flags that are off.
    pub disabled: Vec<Named>,
}

#[derive(Serialize, Deserialize, JsonSchema, Hash)]
pub struct Named {
    /// The flag's name.
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
pub struct Warning {
    /// The kind of warning, in one word.
    pub reason: String,
    /// What was found, and what to do about it.
    pub message: String,
}

impl Warning {
    pub fn new(reason: &str, message: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            message: message.into(),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema, Hash)]
pub struct FlagClock {
    /// The flag's name.
    pub name: String,
    /// When the operator first saw it so.
    #[schemars(with = "String")]
    pub since: Timestamp,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
pub struct StageClock {
    /// The flag's name.
    pub name: String,
    /// Its stage in the newest version.
    pub stage: Stage,
    /// When the operator first saw it at that stage.
    #[schemars(with = "String")]
    pub since: Timestamp,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
#[serde(rename_all = "camelCase")]
pub struct Workloads {
    /// How many workloads are behind.
    pub behind_count: usize,
    /// The first 50 of them.
    pub behind: Vec<Behind>,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
pub struct Behind {
    /// The workload's kind.
    pub kind: String,
    /// The workload's name.
    pub name: String,
    /// What it is waiting for.
    pub reason: String,
}

/// The reasons of the Ready condition.
#[derive(Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Synced,
    Suspended,
    TokenFound,
    InvalidSpec,
    StoreNotFound,
    NotAllowed,
    TokenNotFound,
    Unauthorized,
    Forbidden,
    ProjectNotFound,
    RateLimited,
    GitLabUnavailable,
    InvalidResponse,
    SecretConflict,
    SecretWriteFailed,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// What a Ready condition says.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub ready: bool,
    pub reason: Reason,
    pub message: String,
}

impl Outcome {
    pub fn ready(reason: Reason, message: impl Into<String>) -> Self {
        Self {
            ready: true,
            reason,
            message: message.into(),
        }
    }

    pub fn failed(reason: Reason, message: impl Into<String>) -> Self {
        Self {
            ready: false,
            reason,
            message: crate::text::cut(message.into(), 4000),
        }
    }
}
