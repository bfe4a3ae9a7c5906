//! The status conditions. Synced says that the Secret is right, and Delivered that the running Pods are.
//! Ready and Stalled tell a deploy tool whether to go on.

use super::whole_seconds;
use crate::text::cut;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::value::StrDeserializer};
use std::fmt;

pub const READY: &str = "Ready";
pub const DELIVERED: &str = "Delivered";
pub const SYNCED: &str = "Synced";
pub const STALLED: &str = "Stalled";

/// What the operator last found.
#[derive(Serialize, Deserialize, JsonSchema, Default, Clone, Debug, PartialEq, Hash)]
#[serde(default, rename_all = "camelCase")]
pub struct Readiness {
    /// The generation of the spec that this status describes. It is -1 until the operator has seen the object.
    pub observed_generation: Option<i64>,
    /// Ready comes first. Synced follows, and a GitLabFeatureFlags has Delivered between the two. Stalled is there only while it is True.
    pub conditions: Vec<Condition>,
}

#[derive(Serialize, Deserialize, JsonSchema, Default, Clone, Debug, PartialEq, Hash)]
#[serde(default, rename_all = "camelCase")]
pub struct Condition {
    /// Synced: the last fetch and write succeeded. Ready: the same, unless the store has `readyWhen: HasValues`. Delivered: the running Pods have the Secret's values. Stalled: there is no Secret, and only a person can change that.
    pub r#type: String,
    /// True, False or Unknown.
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

#[derive(Deserialize, Clone, Copy, Debug, PartialEq)]
pub enum ConditionStatus {
    True,
    False,
    Unknown,
}

/// A condition's status, with the time of its last change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transition {
    pub status: ConditionStatus,
    pub since: Timestamp,
}

impl Transition {
    /// Keeps the time of `before` unless the status flips, so that an unchanged outcome causes no write.
    fn to(status: ConditionStatus, before: Option<Self>, now: Timestamp) -> Self {
        match before {
            Some(before) if before.status == status => before,
            _ => Self {
                status,
                since: whole_seconds(now),
            },
        }
    }
}

impl Condition {
    fn new(
        kind: &str,
        transition: Transition,
        reason: String,
        message: &str,
        generation: i64,
    ) -> Self {
        Self {
            r#type: kind.into(),
            status: format!("{:?}", transition.status),
            reason,
            message: message.into(),
            observed_generation: Some(generation),
            last_transition_time: Some(transition.since),
        }
    }

    pub fn delivered(
        reason: DeliveredReason,
        message: &str,
        generation: i64,
        before: Option<Transition>,
        now: Timestamp,
    ) -> Self {
        let transition = Transition::to(reason.status(), before, now);
        Self::new(
            DELIVERED,
            transition,
            reason.to_string(),
            message,
            generation,
        )
    }

    pub fn is_true(&self) -> bool {
        variant_named(&self.status) == Some(ConditionStatus::True)
    }

    pub fn transition(&self) -> Option<Transition> {
        Some(Transition {
            status: variant_named(&self.status)?,
            since: self.last_transition_time?,
        })
    }
}

/// The conditions that the sync loop writes: Ready, Synced and Stalled.
#[derive(Clone, Debug, PartialEq)]
pub struct SyncConditions {
    pub ready: Outcome,
    pub synced: Outcome,
    /// True if Stalled is written too. It repeats the reason and the message of Synced.
    pub is_stalled: bool,
}

/// The stored transitions of the sync loop's conditions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Transitions {
    pub ready: Option<Transition>,
    pub synced: Option<Transition>,
    pub stalled: Option<Transition>,
}

impl Readiness {
    pub fn new(new: &SyncConditions, generation: i64, before: Transitions, now: Timestamp) -> Self {
        let condition = |kind, is_true, outcome: &Outcome, before| {
            let status = if is_true {
                ConditionStatus::True
            } else {
                ConditionStatus::False
            };
            Condition::new(
                kind,
                Transition::to(status, before, now),
                outcome.reason.to_string(),
                &outcome.message,
                generation,
            )
        };
        let mut conditions = vec![
            condition(READY, new.ready.ready, &new.ready, before.ready),
            condition(SYNCED, new.synced.ready, &new.synced, before.synced),
        ];
        if new.is_stalled {
            conditions.push(condition(STALLED, true, &new.synced, before.stalled));
        }
        Self {
            observed_generation: Some(generation),
            conditions,
        }
    }

    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions
            .iter()
            .find(|condition| condition.r#type == kind)
    }

    /// Returns the Synced condition, or else Ready, which meant the same in version 0.2.0, where there was no Synced.
    pub fn synced(&self) -> Option<&Condition> {
        self.condition(SYNCED).or_else(|| self.condition(READY))
    }

    /// Returns what Synced says, or `None` if it is missing or has a reason that only a later release knows.
    pub fn outcome(&self) -> Option<Outcome> {
        let synced = self.synced()?;
        Some(Outcome {
            ready: synced.is_true(),
            reason: self.reason()?,
            message: synced.message.clone(),
        })
    }

    /// Returns the reason of Synced.
    pub fn reason(&self) -> Option<Reason> {
        variant_named(&self.synced()?.reason)
    }

    pub fn transitions(&self) -> Transitions {
        Transitions {
            ready: self.condition(READY).and_then(Condition::transition),
            synced: self.synced().and_then(Condition::transition),
            stalled: self.condition(STALLED).and_then(Condition::transition),
        }
    }
}

/// Returns the enum variant with this name.
/// Status holds reasons as text, so that an unknown reason from a later release does not make the rest unreadable.
pub fn variant_named<'a, T: Deserialize<'a>>(name: &'a str) -> Option<T> {
    T::deserialize(StrDeserializer::<serde::de::value::Error>::new(name)).ok()
}

/// The reasons of Ready, Synced and Stalled.
#[derive(Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Synced,
    Suspended,
    TokenFound,
    /// Only Ready has this reason.
    LastKnownValues,
    InvalidSpec,
    StoreNotFound,
    NotAllowed,
    NamespaceNotServed,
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

/// The reasons of the Delivered condition. Where several apply, the one that is listed last is reported.
#[derive(Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DeliveredReason {
    NotTracked,
    NoWorkloads,
    AllCurrent,
    InProgress,
    Behind,
    RolloutFailed,
    Reverted,
}

impl DeliveredReason {
    pub fn status(self) -> ConditionStatus {
        match self {
            Self::NotTracked => ConditionStatus::Unknown,
            Self::NoWorkloads | Self::AllCurrent => ConditionStatus::True,
            Self::InProgress | Self::Behind | Self::RolloutFailed | Self::Reverted => {
                ConditionStatus::False
            }
        }
    }
}

impl fmt::Display for DeliveredReason {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// The status, reason and message of Ready or Synced.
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
            message: cut(message.into(), 4000),
        }
    }
}
