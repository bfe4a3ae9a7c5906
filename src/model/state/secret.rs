//! A Secret of ours, summarised, and the history that it carries.

use crate::api::{Metadata, names, null_as_default, whole_seconds};
use crate::model::flags::values::{Checksum, Values, is_our_key};
use jiff::Timestamp;
use k8s_openapi::ByteString;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

const REMEMBERED_CHANGES: usize = 8;
const NAMED_KEYS: usize = 12;

/// Stored as JSON in an annotation, and written together with the data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct History {
    /// Of our keys as we last wrote them. Restarts follow this and not the data, so an edit restarts nothing.
    pub checksum: Checksum,
    /// What a workload that waited for this Secret started with.
    pub first: Checksum,
    pub changed_at: Timestamp,
    /// The values are defaults: GitLab has not answered yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
    /// Newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Change {
    from: Checksum,
    keys: Box<[Box<str>]>,
}

impl History {
    pub fn starting(values: &Values, now: Timestamp) -> Self {
        let checksum = values.checksum();
        Self {
            checksum,
            first: checksum,
            changed_at: whole_seconds(now),
            provisional: false,
            changes: Vec::new(),
        }
    }

    pub fn advanced(&self, old: &Values, new: &Values, now: Timestamp) -> Self {
        let checksum = new.checksum();
        if checksum == self.checksum {
            return self.clone();
        }
        let keys = old.changed_keys(new);
        let others = (keys.len() > NAMED_KEYS).then_some("other keys");
        let keys = keys
            .into_iter()
            .take(NAMED_KEYS)
            .chain(others)
            .map(Box::from)
            .collect();
        let changes = [Change {
            from: self.checksum,
            keys,
        }]
        .into_iter()
        .chain(self.changes.iter().cloned());
        let changes = changes.take(REMEMBERED_CHANGES).collect();
        Self {
            checksum,
            changed_at: whole_seconds(now),
            changes,
            ..*self
        }
    }

    pub fn remembers(&self, checksum: Checksum) -> bool {
        self.first == checksum || self.changes.iter().any(|change| change.from == checksum)
    }

    /// The keys that changed since the Secret had `checksum`, in words.
    pub fn changed_since(&self, checksum: Checksum) -> String {
        let known = self
            .changes
            .iter()
            .position(|change| change.from == checksum);
        let changes = self
            .changes
            .iter()
            .take(known.map_or(usize::MAX, |last| last + 1));
        let keys: BTreeSet<_> = changes.flat_map(|change| &change.keys).collect();
        if keys.is_empty() {
            "the flags".into()
        } else {
            crate::text::some_of(keys, NAMED_KEYS + 1)
        }
    }
}

/// The `GitLabFeatureFlags` that owns a Secret.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Owner {
    pub name: Box<str>,
    pub uid: Box<str>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Secret {
    pub resource_version: u64,
    pub created: Timestamp,
    /// Set once it is deleted. We remember it for a while, to be able to put it back.
    pub deleted_at: Option<Timestamp>,
    pub owner: Option<Owner>,
    pub other_owners: Box<[Value]>,
    pub labelled: bool,
    pub opaque: bool,
    pub hidden_from_argo: bool,
    pub ignored_by_reloader: bool,
    pub orphaned_at: Option<Timestamp>,
    /// Our keys as they are now.
    pub live: Values,
    /// Our keys as we last wrote them, if known.
    pub good: Option<Values>,
    /// Of every key, other people's included, as Reloader sees it.
    pub whole: Checksum,
    pub history: History,
    /// Whether the annotation holds `history`.
    pub history_is_stored: bool,
}

impl Secret {
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        struct Wire {
            metadata: Metadata,
            r#type: Option<String>,
            #[serde(default, deserialize_with = "null_as_default")]
            data: BTreeMap<String, Option<ByteString>>,
        }
        let Wire {
            metadata,
            r#type,
            data,
        } = serde_json::from_str(json)?;
        let entries = || {
            data.iter().map(|(key, value)| {
                (
                    key.as_str(),
                    value.as_ref().map_or(&[][..], |value| &value.0),
                )
            })
        };
        let ours = entries().filter(|(key, _)| is_our_key(key));
        let live: Values = ours
            .map(|(key, value)| (key, String::from_utf8_lossy(value)))
            .collect();
        let annotation = |name: &str| metadata.annotations.get(name).map(String::as_str);
        let created = metadata.creation_timestamp.unwrap_or_default();
        let stored = annotation(names::HISTORY)
            .and_then(|history| serde_json::from_str::<History>(history).ok());
        let history_is_stored = stored.is_some();
        let history = stored.unwrap_or_else(|| History::starting(&live, created));
        let (owners, other_owners): (Vec<_>, Vec<_>) = metadata
            .owner_references
            .iter()
            .cloned()
            .partition(|owner| owner["kind"] == names::FLAGS_KIND);
        let owner = owners
            .first()
            .and_then(|owner| Owner::deserialize(owner).ok());
        Ok(Self {
            resource_version: metadata.version(),
            created,
            deleted_at: None,
            owner,
            other_owners: other_owners.into(),
            labelled: metadata
                .labels
                .get(names::MANAGED_LABEL)
                .is_some_and(|value| value == "true"),
            opaque: r#type.is_none_or(|kind| kind == "Opaque"),
            hidden_from_argo: annotation(names::COMPARE_OPTIONS)
                .is_some_and(|options| options.contains(names::IGNORE_EXTRANEOUS)),
            ignored_by_reloader: annotation(names::RELOADER_IGNORE) == Some("true"),
            orphaned_at: annotation(names::ORPHANED_AT).and_then(|time| time.parse().ok()),
            good: (live.checksum() == history.checksum).then(|| live.clone()),
            whole: Checksum::of(entries()),
            live,
            history,
            history_is_stored,
        })
    }

    /// Carries what we wrote across someone else's edit.
    pub fn after(mut self, before: &Self) -> Self {
        if before.good.is_some()
            && !self.history_is_stored
            && before.history_is_stored
            && before.deleted_at.is_none()
        {
            self.history = before.history.clone();
        }
        if self.history.checksum == before.history.checksum && before.good.is_some() {
            self.good = before.good.clone();
        }
        self
    }

    pub fn owner_name(&self) -> Option<&str> {
        self.owner.as_ref().map(|owner| &*owner.name)
    }

    pub fn is_owned_by(&self, uid: &str) -> bool {
        self.owner.as_ref().is_some_and(|owner| *owner.uid == *uid)
    }

    /// For a Secret with our label: it has no owner, or one of this name, whatever its UID.
    pub fn may_be_adopted_by(&self, resource: &str) -> bool {
        self.opaque
            && self
                .owner_name()
                .map_or(self.other_owners.is_empty(), |owner| owner == resource)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, values};

    #[test]
    fn the_stored_history_opens() {
        let stored = r#"{"checksum":"00000000000000b2","first":"00000000000000a1","changedAt":"2026-01-01T00:00:00Z","provisional":true,"changes":[{"from":"00000000000000a1","keys":["FF_A"]}]}"#;
        let history: History = serde_json::from_str(stored).unwrap();
        assert_eq!(history.changed_since(history.first), "FF_A");
        assert_eq!(serde_json::to_string(&history).unwrap(), stored);
    }

    #[test]
    fn the_history_names_the_keys_that_a_workload_has_missed() {
        let [one, two, three] = ["FF_A=true", "FF_A=false", "FF_A=false FF_B=true"].map(values);
        let history = History::starting(&one, at(0))
            .advanced(&one, &two, at(1))
            .advanced(&two, &three, at(2));
        assert_eq!(
            [&one, &two].map(|seen| history.changed_since(seen.checksum())),
            ["FF_A, FF_B", "FF_B"]
        );
        assert_eq!(history.advanced(&three, &three, at(9)), history);
    }
}
