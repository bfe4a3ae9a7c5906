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
#[serde(from = "Vec<StoredEntry>", into = "Vec<StoredEntry>")]
pub struct Changelog {
    changes: Box<[Change]>,
    /// The changes' keys, one after another. Resources that read one project share this text.
    keys: Arc<str>,
}

#[derive(Clone, Debug, PartialEq)]
struct Change {
    milliseconds: i64,
    key_length: u32,
    value: Option<bool>,
    cause: ChangeCause,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry<'a> {
    milliseconds: i64,
    pub key: &'a str,
    pub value: Option<bool>,
    pub cause: ChangeCause,
}

type StoredEntry = (i64, String, Option<bool>, ChangeCause);

impl<'a> FromIterator<Entry<'a>> for Changelog {
    fn from_iter<I: IntoIterator<Item = Entry<'a>>>(entries: I) -> Self {
        let mut keys = String::new();
        let change = |Entry {
                          milliseconds,
                          key,
                          value,
                          cause,
                      }| {
            let key_length = key.len().try_into().ok()?;
            keys += key;
            Some(Change {
                milliseconds,
                key_length,
                value,
                cause,
            })
        };
        let changes: Vec<_> = entries.into_iter().filter_map(change).collect();
        Self {
            changes: changes[..].into(),
            keys: pool::share(keys.into()),
        }
    }
}

impl From<Vec<StoredEntry>> for Changelog {
    fn from(stored: Vec<StoredEntry>) -> Self {
        stored
            .iter()
            .map(|&(milliseconds, ref key, value, cause)| Entry {
                milliseconds,
                key,
                value,
                cause,
            })
            .collect()
    }
}

impl From<Changelog> for Vec<StoredEntry> {
    fn from(log: Changelog) -> Self {
        log.entries()
            .map(|one| (one.milliseconds, one.key.into(), one.value, one.cause))
            .collect()
    }
}

impl Entry<'_> {
    fn can_be_undone(&self, now: Timestamp) -> bool {
        self.value == Some(true) && now.duration_since(self.time()) < UNDO_TIME
    }
    pub fn time(&self) -> Timestamp {
        whole_seconds(Timestamp::from_millisecond(self.milliseconds).unwrap_or_default())
    }
}

impl Changelog {
    pub fn of_status(history: &[HistoryEntry]) -> Self {
        let entries = history.iter().map(|one| Entry {
            milliseconds: one.time.as_millisecond(),
            key: &one.key,
            value: one.value,
            cause: one.cause,
        });
        entries.collect()
    }

    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.changes.iter().scan(
            &*self.keys,
            |keys,
             &Change {
                 milliseconds,
                 key_length,
                 value,
                 cause,
             }| {
                let (key, rest) = keys.split_at_checked(key_length as usize)?;
                *keys = rest;
                Some(Entry {
                    milliseconds,
                    key,
                    value,
                    cause,
                })
            },
        )
    }

    pub fn for_status(&self) -> Option<Vec<HistoryEntry>> {
        let entry = |one: Entry| HistoryEntry {
            time: one.time(),
            key: one.key.to_string(),
            value: one.value,
            cause: one.cause,
        };
        (!self.changes.is_empty()).then(|| self.entries().take(REMEMBERED).map(entry).collect())
    }

    pub fn text(&self) -> String {
        serde_json::json!(self).to_string()
    }

    /// Returns the time of the newest entry, which tells which of two copies is the later.
    pub fn version(&self) -> Option<i64> {
        self.changes.first().map(|newest| newest.milliseconds)
    }

    /// Returns the log with these changes added.
    /// They are dated after every other entry, even if a new leader's clock is behind.
    pub fn with<'a>(
        &'a self,
        changes: impl IntoIterator<Item = (&'a str, Option<bool>, ChangeCause)>,
        now: Timestamp,
    ) -> Self {
        let milliseconds = now
            .as_millisecond()
            .max(self.version().unwrap_or(0).saturating_add(1));
        let new = changes.into_iter().map(|(key, value, cause)| Entry {
            milliseconds,
            key,
            value,
            cause,
        });
        let all: Self = new.chain(self.entries()).collect();
        let newest = || all.entries().take(REMEMBERED);
        let for_undo = all
            .latest()
            .filter(|entry| entry.can_be_undone(now) && !newest().any(|kept| kept == *entry));
        newest().chain(for_undo.take(REMEMBERED_FOR_UNDO)).collect()
    }

    pub fn has_just_turned_on(&self, key: &str, now: Timestamp) -> bool {
        let mut latest = self.latest();
        latest.any(|entry| *entry.key == *key && entry.can_be_undone(now))
    }

    /// Returns each key's last change that was given to the Pods, so rejections are left out.
    pub fn latest(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut seen = std::collections::BTreeSet::new();
        self.entries()
            .filter(move |entry| entry.cause != ChangeCause::Rejected && seen.insert(entry.key))
    }
}
