//! What the operator reports.
//! The sections of a resource's status are known at different times, so they are written separately.

use super::{Readiness, Stage};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the operator last found.
#[derive(Serialize, Deserialize, JsonSchema, Default)]
pub struct FlagsStatus {
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(flatten)]
    pub contents: Contents,
    /// Workloads that do not have the current flags yet. Absent when there are none.
    pub workloads: Option<Workloads>,
    /// The time of the last change, or rollout of ours, that has reached every workload. A new leader follows only later ones.
    #[serde(rename = "deliveredUpTo")]
    #[schemars(with = "Option<String>")]
    pub delivered_up_to: Option<Timestamp>,
}

impl FlagsStatus {
    /// Returns true if the files lack some flags' lists of users, but have this key's value. A pin needs no list.
    pub fn only_others_are_oversized(&self, key: &str) -> bool {
        let is_another = |Oversized { count, keys, .. }: &Oversized| {
            keys.len() == *count && keys.iter().all(|other| other != key)
        };
        let oversized = self.summary.oversized.as_ref().filter(|all| all.written);
        oversized.is_some_and(|all| self.contents.pin_of(key).is_some() || is_another(all))
    }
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
    /// The Secret that workloads would wait for, because it does not exist and cannot be made. Absent otherwise.
    pub missing_secret: Option<String>,
    /// What did not fit into the files when GitLab last answered. Absent if everything did.
    pub oversized: Option<Oversized>,
    /// The last value of the force-sync annotation that has been acted on.
    pub observed_force_sync: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, Default, PartialEq, Hash)]
pub struct Oversized {
    /// True if the files were written without some lists of users, and false if there are too many flags to write them at all.
    pub written: bool,
    /// How many flags lack their lists.
    pub count: usize,
    /// The keys of the first 100.
    pub keys: Vec<String>,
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
    /// The keys of the flags that are off, and that filter.omitDisabled leaves out.
    pub omitted: Option<Vec<String>>,
    /// The pins that are in force, by an annotation or by spec.gates.
    pub pins: Option<Vec<PinStatus>>,
    /// The same pins in one line, for kubectl's column.
    pub pinned: Option<String>,
    /// The declared flags that are on and off in each version range.
    pub feature_gates: Option<Vec<RangeStatus>>,
    /// The change that is being tried. `flags` and the Secret have it only once it has passed.
    pub trial: Option<TrialStatus>,
    /// The values from GitLab that failed, and are held back.
    pub rejected: Option<Vec<Rejected>>,
    /// When a value last changed.
    #[schemars(with = "Option<String>")]
    pub last_change_time: Option<Timestamp>,
    /// The last 20 changes of a value or an audience, and rejections, newest first.
    pub history: Option<Vec<HistoryEntry>>,
    /// What deserves a look, but stops nothing.
    pub warnings: Option<Vec<Warning>>,
    /// Since when each flag has been on for everyone, everywhere: the clocks behind the StaleFlag warning.
    pub on_everywhere: Option<Vec<FlagClock>>,
    /// Since when each declared flag has been GA or Deprecated: the clocks behind the early removal warning.
    pub stages: Option<Vec<StageClock>>,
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

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
pub struct PinStatus {
    /// The variable's name.
    pub key: String,
    /// The value that it is pinned to.
    pub value: bool,
    /// When the operator first applied the pin.
    #[schemars(with = "String")]
    pub since: Timestamp,
}

impl Contents {
    /// Returns the keys that are on trial, or that wait for the next one.
    pub fn pending_keys(&self) -> impl Iterator<Item = &String> {
        let trial = self.trial.iter();
        trial
            .flat_map(|trial| trial.keys.iter().chain(trial.waiting.iter().flatten()))
            .map(|new| &new.key)
    }

    /// Returns the key of each flag that the resource has, be it omitted, on trial or held.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        let flags = self.flags.iter().flatten().map(|flag| &flag.key);
        flags
            .chain(self.omitted.iter().flatten())
            .chain(self.pending_keys())
            .chain(self.rejected.iter().flatten().map(|held| &held.key))
            .map(String::as_str)
    }

    /// Returns whether the resource has this flag, or may have it in the part of a list that was cut.
    pub fn has_key(&self, key: &str) -> bool {
        self.may_hide(key) || self.keys().any(|known| known == key)
    }

    /// Returns whether status is cut short and does not list this key, so that the resource may or may not have it.
    pub fn may_hide(&self, key: &str) -> bool {
        let mut warnings = self.warnings.iter().flatten();
        warnings.any(|one| one.reason == Warning::TRUNCATED)
            && self.keys().all(|known| known != key)
    }

    /// Returns the accepted value of a key, or `None` if status does not show it. A flag with no key counts as off.
    pub fn value_of(&self, key: &str) -> Option<bool> {
        if let Some(flag) = self.flags.iter().flatten().find(|flag| flag.key == key) {
            return Some(flag.value);
        }
        let lists_every_flag = self.flags.iter().flatten().count() >= self.flag_count.unwrap_or(0);
        if lists_every_flag || self.omitted.iter().flatten().any(|omitted| omitted == key) {
            return Some(false);
        }
        let mut changes = self.history.iter().flatten();
        let last_change = changes.find(|one| one.key == key && one.cause != ChangeCause::Rejected);
        let pinned = self.pin_of(key).map(|pin| pin.value);
        pinned.or(last_change.map(|change| change.value == Some(true)))
    }

    pub fn pin_of(&self, key: &str) -> Option<&PinStatus> {
        self.pins.iter().flatten().find(|pin| pin.key == key)
    }
}

#[derive(Serialize, Deserialize, JsonSchema, Hash)]
pub struct TrialStatus {
    /// The values on trial.
    pub keys: Vec<NewValue>,
    /// The workload that goes first. Absent until one is chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workload: Option<String>,
    /// When the trial was opened.
    #[schemars(with = "String")]
    pub since: Timestamp,
    /// The changes that came later, and wait for the next trial.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<Vec<NewValue>>,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
pub struct NewValue {
    /// The variable's name.
    pub key: String,
    /// GitLab's value. Absent if the flag was deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<bool>,
}

impl std::fmt::Display for NewValue {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.value {
            Some(value) => write!(f, "{}={value}", self.key),
            None => write!(f, "the removal of {}", self.key),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, PartialEq, Hash)]
pub struct Rejected {
    /// The variable's name.
    pub key: String,
    /// GitLab's value, which failed. Absent if it was the flag's deletion that failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<bool>,
    /// The value that it is held at. Absent if it had no key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous: Option<bool>,
    /// The workload that failed with it.
    pub workload: String,
    /// How it failed.
    pub message: String,
    /// When it was rejected.
    #[schemars(with = "String")]
    pub time: Timestamp,
}

impl std::fmt::Display for Rejected {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (key, value) = (self.key.clone(), self.value);
        NewValue { key, value }.fmt(f)
    }
}

#[derive(Serialize, Deserialize, JsonSchema, Hash)]
pub struct HistoryEntry {
    /// When the Secret got it, when its trial opened if it had one, or when it was rejected.
    #[schemars(with = "String")]
    pub time: Timestamp,
    /// The variable's name.
    pub key: String,
    /// Its new value, or the one that was rejected. Absent for a key that went.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<bool>,
    /// GitLab changed the value, or only the Audience. Spec stands for a pin, a stage, a filter or a scope. Rejected is a change that failed its trial.
    pub cause: ChangeCause,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone, Copy, Debug, PartialEq, Hash)]
pub enum ChangeCause {
    GitLab,
    Audience,
    Spec,
    Rejected,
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
    /// The workload controller writes the warnings of this reason, at the head of the list. The sync loop writes the others.
    pub const OVERRIDDEN: &str = "Overridden";
    pub const TRUNCATED: &str = "StatusTruncated";
    pub const NO_SUCH_FLAG: &str = "this resource has no such flag";

    /// Returns whether this warning says that a container does not see the resource's value, and names this key or workload.
    pub fn tells_of_override(&self, name: &str) -> bool {
        let mut words = self.message.split([' ', ',', ';', '=']);
        self.reason == Self::OVERRIDDEN && words.any(|word| word == name)
    }

    /// Returns whether this warning says that the resource has no flag for the pin of this name.
    pub fn tells_of_unknown_flag(&self, name: &str) -> bool {
        self.message.contains(Self::NO_SUCH_FLAG)
            && self.message.ends_with(&format!("`glff unpin {name}`"))
    }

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
