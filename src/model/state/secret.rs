//! The summary of one of our Secrets that the index keeps.

use super::changelog::Changelog;
use super::history::{History, Interruption, Revision};
use super::trial_state::TrialState;
use crate::api::{Metadata, names, null_as_default};
use crate::model::flags::files;
use crate::model::flags::values::{Checksum, Values, is_our_key};
use crate::model::spec::project::Project;
use jiff::Timestamp;
use k8s_openapi::ByteString;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

/// The `GitLabFeatureFlags` that owns a Secret.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Owner {
    pub name: Box<str>,
    pub uid: Box<str>,
}

/// Where a Secret's values came from. Stored as JSON in an annotation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub project: Project,
    pub scope: Box<str>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Secret {
    pub resource_version: u64,
    pub created: Timestamp,
    /// When the Secret was deleted. We remember it for a while, so that its resource can put it back.
    pub deleted_at: Option<Timestamp>,
    pub owner: Option<Owner>,
    /// The UIDs of the other owners, sorted.
    /// We add the workloads that use the Secret, which keeps it from the garbage collector.
    pub other_owners: Box<[Box<str>]>,
    /// True if the Secret has an owner that we did not give it.
    pub has_foreign_owner: bool,
    pub labelled: bool,
    pub opaque: bool,
    pub is_immutable: bool,
    /// True if the Secret holds the values of a trial.
    pub is_for_trial: bool,
    pub hidden_from_argo: bool,
    pub ignored_by_reloader: bool,
    pub orphaned_at: Option<Timestamp>,
    /// Where the values came from. Format version 1 did not record this.
    pub source: Option<Source>,
    /// The resource's priority, which the Secret keeps when the resource is gone.
    pub priority: i64,
    /// For a Secret of files, the resource's mount path, which it keeps too.
    pub mount_path: Option<Box<str>>,
    /// Our keys as they are now.
    pub live: Values,
    /// Our keys as we last wrote them, if known.
    pub last_written: Option<Values>,
    /// The checksum of every key, including other people's, as Reloader computes it.
    pub whole: Checksum,
    pub trial_state: Option<Box<TrialState>>,
    /// The changelog, which the target and its Secret of files have from format version 5 on.
    pub changelog: Option<Changelog>,
    pub history: History,
    /// True if `history` is stored in the Secret's annotation.
    pub history_is_stored: bool,
    /// The names of our annotations whose JSON cannot be read.
    pub unreadable: Box<[&'static str]>,
    /// An edit or a deletion that `history` does not have yet.
    pub interruption: Option<Box<Interruption>>,
}

impl Secret {
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        struct Wire {
            metadata: Metadata,
            r#type: Option<String>,
            immutable: Option<bool>,
            #[serde(default, deserialize_with = "null_as_default")]
            data: BTreeMap<String, Option<ByteString>>,
        }
        let Wire {
            metadata,
            r#type,
            immutable,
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
        let mount_path = metadata
            .annotations
            .get(names::MOUNT_PATH)
            .map(|path| path[..].into());
        let ours = entries().filter(|(key, _)| {
            is_our_key(key) || (mount_path.is_some() && files::is_document(key))
        });
        let live: Values = ours
            .map(|(key, value)| (key, String::from_utf8_lossy(value)))
            .collect();
        let live = live.shared();
        let is_all_ours = entries().eq(live.iter().map(|(key, value)| (key, value.as_bytes())));
        let whole = if is_all_ours {
            live.checksum()
        } else {
            Checksum::of(entries())
        };
        let annotation = |name: &str| metadata.annotations.get(name).map(String::as_str);
        let created = metadata.creation_timestamp.unwrap_or_default();
        let mut unreadable = Vec::new();
        let stored = record::<History>(&metadata, names::HISTORY, &mut unreadable);
        let history_is_stored = stored.is_some();
        let history = stored.unwrap_or_else(|| History::starting(&live, created));
        let is_edited = live.checksum() != history.checksum;

        let (owners, others): (Vec<_>, Vec<_>) = metadata
            .owner_references
            .iter()
            .partition(|owner| owner["kind"] == names::FLAGS_KIND);
        let mut other_owners: Box<[Box<str>]> = others
            .iter()
            .filter_map(|owner| Some(owner["uid"].as_str()?.into()))
            .collect();
        other_owners.sort();
        Ok(Self {
            resource_version: metadata.version(),
            created,
            deleted_at: None,
            owner: owners
                .first()
                .and_then(|owner| Owner::deserialize(*owner).ok()),
            other_owners,
            has_foreign_owner: others
                .iter()
                .any(|owner| owner["controller"] == true || !history_is_stored),
            labelled: metadata
                .labels
                .get(names::MANAGED_LABEL)
                .is_some_and(|value| value == "true"),
            opaque: r#type.is_none_or(|kind| kind == "Opaque"),
            is_immutable: immutable == Some(true),
            is_for_trial: annotation(names::TRIAL_OF).is_some(),
            hidden_from_argo: annotation(names::COMPARE_OPTIONS)
                .is_some_and(|options| options.contains(names::IGNORE_EXTRANEOUS)),
            ignored_by_reloader: annotation(names::RELOADER_IGNORE) == Some("true"),
            orphaned_at: annotation(names::ORPHANED_AT).and_then(|time| time.parse().ok()),
            source: record(&metadata, names::SOURCE, &mut unreadable),
            priority: annotation(names::PRIORITY)
                .and_then(|priority| priority.parse().ok())
                .unwrap_or(0),
            mount_path,
            last_written: (!is_edited).then(|| live.clone()),
            interruption: is_edited.then(|| {
                Box::new(Interruption {
                    since: edit_time(json, &history),
                    values: Some(live.clone()),
                })
            }),
            trial_state: record(&metadata, names::TRIAL_STATE, &mut unreadable),
            changelog: record(&metadata, names::CHANGELOG, &mut unreadable),
            unreadable: unreadable.into(),
            whole,
            live,
            history,
            history_is_stored,
        })
    }

    /// Carries what we wrote over from `before`, so that someone else's edit does not lose it.
    /// `changed_after` is the earliest time of the change, which is known only if a watch brought it.
    pub fn after(mut self, before: &Self, changed_after: Option<Timestamp>) -> Self {
        if before.last_written.is_some()
            && !self.history_is_stored
            && before.history_is_stored
            && before.deleted_at.is_none()
        {
            self.history = before.history.clone();
            self.changelog = self.changelog.or_else(|| before.changelog.clone());
        }
        if self.history.checksum == before.history.checksum && before.last_written.is_some() {
            self.last_written = before.last_written.clone();
        }
        if self.history == before.history {
            let seen = changed_after.filter(|_| self.live != before.live);
            let edit = seen.map(|since| {
                Box::new(Interruption {
                    since,
                    values: Some(self.live.clone()),
                })
            });
            self.interruption = before
                .pending_interruption()
                .map(Box::new)
                .or(edit)
                .or(self.interruption);
        }
        self
    }

    /// Returns the edit or deletion that our next write has to record in the history.
    pub fn pending_interruption(&self) -> Option<Interruption> {
        let deletion = self.deleted_at.map(|since| Interruption {
            since,
            values: None,
        });
        self.interruption.as_deref().cloned().or(deletion)
    }

    /// True if `checksum` stands for the present values. It may be Reloader's, which covers other people's keys too.
    pub fn is_current(&self, checksum: Checksum) -> bool {
        checksum == self.history.checksum || checksum == self.whole
    }

    /// True if every container of a Pod that carries `revision` has the present values.
    pub fn is_proven_by(&self, revision: Revision) -> bool {
        self.is_current(revision.checksum)
            && self
                .history
                .is_unbroken_since(Revision::new(self.history.checksum, revision.since))
    }

    /// Words these keys with their present values, for a message.
    pub fn describe(&self, keys: BTreeSet<&str>) -> String {
        if keys.is_empty() {
            return "other values".into();
        }
        self.live.describe(keys)
    }

    pub fn owner_name(&self) -> Option<&str> {
        self.owner.as_ref().map(|owner| &*owner.name)
    }

    pub fn is_owned_by(&self, uid: &str) -> bool {
        self.owner.as_ref().is_some_and(|owner| *owner.uid == *uid)
    }

    pub fn is_kept_by(&self, uid: &str) -> bool {
        self.other_owners
            .binary_search_by(|owner| (**owner).cmp(uid))
            .is_ok()
    }

    /// For a Secret with our label: true if a resource of this name owns it, whatever its UID, or if only the workloads
    /// that use it do.
    pub fn may_be_adopted_by(&self, resource: &str) -> bool {
        self.opaque
            && self
                .owner_name()
                .map_or(!self.has_foreign_owner, |owner| owner == resource)
    }
}

/// Reads the JSON of an annotation, and adds its name to `unreadable` if that fails.
fn record<T: DeserializeOwned>(
    metadata: &Metadata,
    name: &'static str,
    unreadable: &mut Vec<&'static str>,
) -> Option<T> {
    let parsed = serde_json::from_str(metadata.annotations.get(name)?);
    parsed.inspect_err(|_| unreadable.push(name)).ok()
}

/// Returns the earliest time at which someone else may have edited the Secret: that of their write in `managedFields`,
/// or else that of our last write.
fn edit_time(json: &str, history: &History) -> Timestamp {
    let secret: Value = serde_json::from_str(json).unwrap_or_default();
    let managers = secret["metadata"]["managedFields"]
        .as_array()
        .into_iter()
        .flatten();
    let edits = managers.filter(|entry| {
        entry["manager"] != names::FIELD_MANAGER && entry["fieldsV1"].get("f:data").is_some()
    });
    let times = edits.filter_map(|entry| entry["time"].as_str()?.parse::<Timestamp>().ok());
    times
        .filter(|time| *time >= history.current_since())
        .min()
        .unwrap_or(history.current_since())
}
