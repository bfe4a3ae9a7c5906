//! Records which flag changed when.
//! The log is stored as JSON on the Secret, in the write that makes the change, and status repeats it.

use crate::api::{ChangeCause, HistoryEntry, whole_seconds};
use crate::model::pool;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const REMEMBERED: usize = 20;
/// For this long after a key was turned on, turning it off is an undo.
const UNDO_TIME: SignedDuration = SignedDuration::from_hours(24);
/// Beyond the last changes, the log keeps this many that could still be undone.
const REMEMBERED_FOR_UNDO: usize = 200;

/// The last changes of flags, newest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Changelog(Box<[Entry]>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredEntry", into = "StoredEntry")]
pub struct Entry {
    milliseconds: i64,
    pub key: Arc<str>,
    pub value: Option<bool>,
    pub cause: ChangeCause,
}

type StoredEntry = (i64, Arc<str>, Option<bool>, ChangeCause);

impl From<StoredEntry> for Entry {
    fn from((milliseconds, key, value, cause): StoredEntry) -> Self {
        Self {
            milliseconds,
            key: pool::share(key),
            value,
            cause,
        }
    }
}

impl From<Entry> for StoredEntry {
    fn from(entry: Entry) -> Self {
        (entry.milliseconds, entry.key, entry.value, entry.cause)
    }
}

impl Entry {
    fn can_be_undone(&self, now: Timestamp) -> bool {
        self.value == Some(true) && now.duration_since(self.time()) < UNDO_TIME
    }
    pub fn time(&self) -> Timestamp {
        whole_seconds(Timestamp::from_millisecond(self.milliseconds).unwrap_or_default())
    }
}

impl Changelog {
    pub fn of_status(history: &[HistoryEntry]) -> Self {
        let entry = |one: &HistoryEntry| {
            (
                one.time.as_millisecond(),
                one.key[..].into(),
                one.value,
                one.cause,
            )
                .into()
        };
        Self(history.iter().map(entry).collect())
    }

    pub fn for_status(&self) -> Option<Vec<HistoryEntry>> {
        let entry = |one: &Entry| HistoryEntry {
            time: one.time(),
            key: one.key.to_string(),
            value: one.value,
            cause: one.cause,
        };
        (!self.0.is_empty()).then(|| self.0.iter().take(REMEMBERED).map(entry).collect())
    }

    pub fn text(&self) -> String {
        serde_json::json!(self).to_string()
    }

    /// Returns the time of the newest entry, which tells which of two copies is the later.
    pub fn version(&self) -> Option<i64> {
        self.0.first().map(|newest| newest.milliseconds)
    }

    /// Returns the log with these changes added.
    /// They are dated after every other entry, even if a new leader's clock is behind.
    pub fn with<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a str, Option<bool>, ChangeCause)>,
        now: Timestamp,
    ) -> Self {
        let time = now
            .as_millisecond()
            .max(self.version().unwrap_or(0).saturating_add(1));
        let new = changes
            .into_iter()
            .map(|(key, value, cause)| (time, key.into(), value, cause).into());
        let all = Self(new.chain(self.0.iter().cloned()).collect());
        let is_older = |entry: &&Entry| !all.0.iter().take(REMEMBERED).any(|kept| kept == *entry);
        let for_undo = all
            .latest()
            .filter(|entry| entry.can_be_undone(now))
            .filter(is_older);
        let kept = all
            .0
            .iter()
            .take(REMEMBERED)
            .chain(for_undo.take(REMEMBERED_FOR_UNDO));
        Self(kept.cloned().collect())
    }

    pub fn has_just_turned_on(&self, key: &str, now: Timestamp) -> bool {
        let mut latest = self.latest();
        latest.any(|entry| *entry.key == *key && entry.can_be_undone(now))
    }

    /// Returns each key's last change that was given to the Pods, so rejections are left out.
    pub fn latest(&self) -> impl Iterator<Item = &Entry> {
        let mut seen = std::collections::BTreeSet::new();
        self.0.iter().filter(move |entry| {
            entry.cause != ChangeCause::Rejected && seen.insert(entry.key.clone())
        })
    }
}
