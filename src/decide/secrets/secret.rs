//! Builds the write that brings a Secret to its wanted values, if one is needed.

use crate::api::{Strategy, names, whole_seconds};
use crate::model::flags::values::Values;
use crate::model::state::{
    Changelog, History, Interruption, Resource, Secret, Source, trial_state::Trial,
};
use crate::text::some_of;
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Map, Value, json};

/// The reason of the Event and the warning about an annotation of ours that cannot be read.
pub const UNREADABLE: &str = "UnreadableRecord";

pub struct Write {
    pub secret: String,
    pub body: Body,
    /// The reason and note of the Event that announces the write.
    pub event: Option<(&'static str, String)>,
}

pub enum Body {
    Create(Value),
    /// A strategic merge patch, conditional on the version that we saw. Other people's keys and owners stay.
    Patch(Value),
}

/// A Secret as it should be.
pub struct Wanted {
    pub name: String,
    pub values: Values,
    pub history: History,
    pub source: Option<Source>,
    /// The annotation with the trial state, which only the target Secret has.
    pub trial_state: Option<String>,
    /// The changelog, which only the target Secret and its Secret of files have.
    pub changelog: Option<Changelog>,
}

/// Returns the history that a Secret should have. `known` is the Secret as it is, or as it was before it was deleted.
pub fn history(
    known: Option<&Secret>,
    resource: &Resource,
    wanted: &Values,
    provisional: bool,
    now: Timestamp,
) -> History {
    let is_optional = resource
        .config
        .as_ref()
        .is_some_and(|config| config.inject.optional);
    let mut history = match known {
        Some(known) => {
            let last_written = known.last_written.as_ref().unwrap_or(&known.live);
            // An edit that is kept is a change like any other.
            let undone = known
                .pending_interruption()
                .filter(|edit| edit.values.as_ref() != Some(wanted));
            let repaired = undone.map(|interruption| {
                known.history.repaired(
                    &interruption,
                    known.last_written.as_ref().unwrap_or(wanted),
                    now,
                )
            });
            repaired
                .as_ref()
                .unwrap_or(&known.history)
                .advanced(last_written, wanted, now)
        }
        // The Secret was lost while nobody watched. It is optional, so containers may have started without it.
        None if is_optional && resource.status.has_flags => {
            let since = resource.created.min(now);
            let mut history = History::starting(wanted, since).repaired(
                &Interruption {
                    since,
                    values: None,
                },
                wanted,
                now,
            );
            history.changed_at = whole_seconds(now);
            history
        }
        None => History::starting(wanted, now),
    };
    history.provisional = provisional;
    history
}

pub fn owner_reference(name: &str, uid: &str) -> Value {
    json!({"apiVersion": names::API_VERSION, "kind": names::FLAGS_KIND, "name": name, "uid": uid, "controller": true})
}

/// Returns the write that makes a Secret equal `wanted`, or `None` if it already does.
pub fn write(known: Option<&Secret>, resource: &Resource, wanted: &Wanted) -> Option<Write> {
    // A write that changes the trial state and no value gets no Event, because a trial has Events of its own.
    let changes_only_trial_state = |secret: &Secret| {
        secret.deleted_at.is_none()
            && secret.unreadable.is_empty()
            && secret.live == wanted.values
            && secret
                .trial_state
                .as_ref()
                .and_then(|trial_state| trial_state.text())
                != wanted.trial_state
    };
    Some(Write {
        body: body(known, resource, wanted)?,
        event: (!known.is_some_and(changes_only_trial_state))
            .then(|| change_note(&wanted.name, known, &wanted.values)),
        secret: wanted.name.clone(),
    })
}

/// Returns the write that creates a trial's Secret. The Secret is not immutable, because kubelets would then go on
/// serving it after its deletion.
pub fn for_trial(resource: &Resource, trial: &Trial, accepted: &str, values: &Values) -> Write {
    let name = trial.id.secret_for(accepted);
    let annotations = json!({names::TRIAL_OF: accepted, names::COMPARE_OPTIONS: names::IGNORE_EXTRANEOUS, names::RELOADER_IGNORE: "true"});
    let note = format!(
        "{} is on trial, in Secret {name}",
        some_of(trial.keys(), 12)
    );
    Write {
        body: creation(&name, resource, annotations, values),
        event: Some(("TrialOpened", note)),
        secret: name,
    }
}

fn creation(name: &str, resource: &Resource, annotations: Value, values: &Values) -> Body {
    let owners = [owner_reference(&resource.name, &resource.uid)];
    let metadata = json!({"name": name, "labels": {names::MANAGED_LABEL: "true"}, "annotations": annotations, "ownerReferences": owners});
    let data: Map<_, _> = values
        .iter()
        .map(|(key, value)| (key.into(), encoded(value).into()))
        .collect();
    Body::Create(
        json!({"apiVersion": "v1", "kind": "Secret", "type": "Opaque", "metadata": metadata, "data": data}),
    )
}

/// Returns the reason and note of the Event for a write to a Secret.
fn change_note(name: &str, known: Option<&Secret>, values: &Values) -> (&'static str, String) {
    match known.filter(|secret| secret.deleted_at.is_none()) {
        None => ("SecretCreated", format!("Secret {name} was created")),
        Some(secret) if !secret.unreadable.is_empty() => (
            UNREADABLE,
            format!(
                "the annotation {} of Secret {name} could not be read, and was written anew; check what edits this Secret",
                secret.unreadable.join(" and ")
            ),
        ),
        Some(secret) if secret.live == *values && secret.last_written.as_ref() != Some(values) => {
            ("SecretUpdated", format!("an edit of Secret {name} is kept"))
        }
        Some(secret) if secret.live == *values => (
            "SecretUpdated",
            format!("Secret {name} has a new owner or settings; its values stay"),
        ),
        Some(secret) if secret.last_written.as_ref() == Some(values) => (
            "SecretRepaired",
            format!(
                "an edit of Secret {name} was undone, so it has {} again; to force a value, run `glff pin`",
                values.describe(secret.live.changed_keys(values))
            ),
        ),
        Some(secret) => (
            "FlagsChanged",
            format!(
                "Secret {name} now has {}",
                values.describe(secret.live.changed_keys(values))
            ),
        ),
    }
}

fn body(known: Option<&Secret>, resource: &Resource, wanted: &Wanted) -> Option<Body> {
    let mount_path = resource.mount_path_of(&wanted.name);
    let hide = resource.reload().strategy != Strategy::Reloader || mount_path.is_some();
    let priority = resource
        .config
        .as_ref()
        .map_or(0, |config| config.inject.priority);
    let existing = known.filter(|secret| secret.deleted_at.is_none());
    let version = |changelog: &Option<Changelog>| changelog.as_ref()?.version();
    // The target's changelog may lag behind that of the files, so that a new audience costs no write of the target.
    let lags_behind_files = resource.secret_names.has_files() && mount_path.is_none();
    let is_current = |secret: &Secret| {
        secret.live == wanted.values
            && secret.history_is_stored
            && secret.unreadable.is_empty()
            && secret.history == wanted.history
            && secret.source == wanted.source
            && secret
                .trial_state
                .as_ref()
                .and_then(|trial_state| trial_state.text())
                == wanted.trial_state
            && (lags_behind_files || version(&secret.changelog) == version(&wanted.changelog))
            && secret.priority == priority
            && secret.mount_path.as_deref() == mount_path
            && secret.is_owned_by(&resource.uid)
            && secret.labelled
            && secret.hidden_from_argo
            && secret.ignored_by_reloader == hide
            && secret.orphaned_at.is_none()
    };
    if existing.is_some_and(is_current) {
        return None;
    }
    let mut annotations = Map::from_iter([
        (
            names::COMPARE_OPTIONS.into(),
            names::IGNORE_EXTRANEOUS.into(),
        ),
        (
            names::HISTORY.into(),
            json!(wanted.history).to_string().into(),
        ),
        (
            names::SOURCE.into(),
            wanted
                .source
                .as_ref()
                .map(|source| json!(source).to_string())
                .into(),
        ),
        (
            names::PRIORITY.into(),
            (priority != 0).then(|| priority.to_string()).into(),
        ),
        (names::RELOADER_IGNORE.into(), hide.then_some("true").into()),
        (names::TRIAL_STATE.into(), wanted.trial_state.clone().into()),
        (
            names::CHANGELOG.into(),
            wanted.changelog.as_ref().map(Changelog::text).into(),
        ),
        (names::MOUNT_PATH.into(), mount_path.into()),
        (names::ORPHANED_AT.into(), Value::Null),
    ]);
    let Some(secret) = existing else {
        annotations.retain(|_, value| !value.is_null());
        return Some(creation(
            &wanted.name,
            resource,
            annotations.into(),
            &wanted.values,
        ));
    };
    let mut owners = vec![owner_reference(&resource.name, &resource.uid)];
    let labels = json!({names::MANAGED_LABEL: "true"});
    if let Some(predecessor) = secret
        .owner
        .as_ref()
        .filter(|owner| owner.uid != resource.uid)
    {
        owners.push(json!({"uid": predecessor.uid, "$patch": "delete"}));
    }
    let metadata = json!({"resourceVersion": secret.resource_version.to_string(), "labels": labels, "annotations": annotations, "ownerReferences": owners});
    let values = wanted.values.to_map();
    let changed = secret.live.changed_keys(&wanted.values).into_iter();
    let data: Map<_, _> = changed
        .map(|key| (key.into(), values.get(key).map(encoded).into()))
        .collect();
    Some(Body::Patch(json!({"metadata": metadata, "data": data})))
}

fn encoded(value: impl AsRef<str>) -> String {
    BASE64_STANDARD.encode(value.as_ref())
}
