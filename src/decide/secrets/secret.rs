//! The write that brings a Secret to its wanted values, if one is needed.

use crate::api::{Strategy, names};
use crate::model::flags::values::Values;
use crate::model::state::{History, Resource, Secret};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Map, Value, json};

pub enum Write {
    Create(Value),
    /// A merge patch, conditional on the version that we saw. Other people's keys stay.
    Patch(Value),
}

/// `known` is the Secret as it is, or as it was before it was deleted.
pub fn history(
    known: Option<&Secret>,
    wanted: &Values,
    provisional: bool,
    now: Timestamp,
) -> History {
    let mut history = match known {
        Some(known) => {
            known
                .history
                .advanced(known.good.as_ref().unwrap_or(&known.live), wanted, now)
        }
        None => History::starting(wanted, now),
    };
    history.provisional = provisional;
    history
}

pub fn write(
    name: &str,
    known: Option<&Secret>,
    resource: &Resource,
    wanted: &Values,
    history: &History,
) -> Option<Write> {
    let hide = resource
        .config
        .as_ref()
        .is_some_and(|config| config.reload.strategy != Strategy::Reloader);
    let owner = json!({
        "apiVersion": names::API_VERSION, "kind": names::FLAGS_KIND, "name": resource.name, "uid": resource.uid, "controller": true,
    });
    let Some(secret) = known.filter(|secret| secret.deleted_at.is_none()) else {
        let mut object = new(name, wanted, history);
        object["metadata"]["ownerReferences"] = json!([owner]);
        if hide {
            object["metadata"]["annotations"][names::RELOADER_IGNORE] = "true".into();
        }
        return Some(Write::Create(object));
    };
    let is_current = secret.live == *wanted
        && secret.history_is_stored
        && secret.history == *history
        && secret.is_owned_by(&resource.uid)
        && secret.labelled
        && secret.hidden_from_argo
        && secret.ignored_by_reloader == hide
        && secret.orphaned_at.is_none();
    if is_current {
        return None;
    }
    let mut metadata = marks(history);
    metadata["resourceVersion"] = secret.resource_version.to_string().into();
    metadata["ownerReferences"] = secret.other_owners.iter().cloned().chain([owner]).collect();
    metadata["annotations"][names::RELOADER_IGNORE] = hide.then_some("true").into();
    metadata["annotations"][names::ORPHANED_AT] = Value::Null;
    let values = wanted.to_map();
    let changed = secret
        .live
        .changed_keys(wanted)
        .into_iter()
        .map(|key| (key.into(), values.get(key).map(encoded).into()));
    Some(Write::Patch(
        json!({"metadata": metadata, "data": changed.collect::<Map<_, _>>()}),
    ))
}

/// A Secret with no owner.
pub fn orphan(name: &str, values: &Values, history: &History, orphaned_at: Timestamp) -> Value {
    let mut object = new(name, values, history);
    object["metadata"]["annotations"][names::ORPHANED_AT] = orphaned_at.to_string().into();
    object
}

fn new(name: &str, values: &Values, history: &History) -> Value {
    let mut metadata = marks(history);
    metadata["name"] = name.into();
    let data: Map<_, _> = values
        .iter()
        .map(|(key, value)| (key.into(), encoded(value).into()))
        .collect();
    json!({"apiVersion": "v1", "kind": "Secret", "type": "Opaque", "metadata": metadata, "data": data})
}

fn marks(history: &History) -> Value {
    json!({
        "labels": {names::MANAGED_LABEL: "true"},
        "annotations": {names::COMPARE_OPTIONS: names::IGNORE_EXTRANEOUS, names::HISTORY: json!(history).to_string()},
    })
}

fn encoded(value: impl AsRef<str>) -> String {
    BASE64_STANDARD.encode(value.as_ref())
}
