//! Decides whether an update that has dropped or rewound our injected fields, or Reloader's variable or annotation,
//! changes the template in any other way.

use super::review::Request;
use super::{injectable::Injectable, operations::Patch, plan::Plan};
use crate::model::workload::normalize;
use crate::model::workload::view::{Pod, RELOADER_PREFIX};
use serde_json::{Value, json};

const LAST_RELOADED: &str = "/metadata/annotations/reloader.stakater.com~1last-reloaded-from";

pub enum Template {
    Changed,
    /// The template equals the stored one once our injected fields and these values of Reloader's are back.
    Unchanged(Vec<(String, Value)>),
}

pub fn count_of_reloaders_fields(pod: Pod) -> usize {
    let variables = pod.containers().flat_map(|container| container.env.iter());
    variables
        .filter(|variable| variable.name.starts_with(RELOADER_PREFIX))
        .count()
        + usize::from(pod.annotation(|a| &a.last_reloaded).is_some())
}

/// Compares the new template with the stored one, or returns `None` if the objects nest too deep to compare.
/// `unchanged` is the plan that restores our stored injected fields. With `rewinds`, a variable or annotation of
/// Reloader's that differs counts as an earlier one, and not as a new restart.
pub fn compare(
    injectable: &Injectable,
    unchanged: &Plan,
    rewinds: bool,
    body: &str,
) -> Option<Template> {
    let request = Request::<Value>::parse(body).ok()?;
    let mut object = request.object?;
    Patch::between(injectable, unchanged)
        .apply(&mut object)
        .ok()?;
    let pointer = injectable.kind.pointer();
    let mut new = object.pointer_mut(pointer)?.take();
    let mut old = request.old_object?.pointer_mut(pointer)?.take();

    let mut restored = Vec::new();
    for (list, containers) in injectable.pod.lists {
        for at in 0..containers.len() {
            let path = format!("/spec/{list}/{at}");
            let Some((ours, stored)) = new
                .pointer_mut(&path)
                .and_then(Value::as_object_mut)
                .zip(old.pointer(&path))
            else {
                continue;
            };
            let stored = &stored["env"];
            if stored.is_array()
                && lacks_only_reloaders(ours.get("env").unwrap_or(&Value::Null), stored, rewinds)
            {
                ours.insert("env".into(), stored.clone());
                restored.push((format!("{pointer}{path}/env"), stored.clone()));
            }
        }
    }
    if let Some(stored) = old.pointer(LAST_RELOADED)
        && (rewinds || new.pointer(LAST_RELOADED).is_none())
        && let Ok(add) =
            serde_json::from_value(json!({"op": "add", "path": LAST_RELOADED, "value": stored}))
        && json_patch::patch(&mut new, &[add]).is_ok()
    {
        restored.push((format!("{pointer}{LAST_RELOADED}"), stored.clone()));
    }
    normalize(&mut new);
    normalize(&mut old);
    Some(if new == old {
        Template::Unchanged(restored)
    } else {
        Template::Changed
    })
}

fn lacks_only_reloaders(new: &Value, stored: &Value, rewinds: bool) -> bool {
    let split = |env: &Value| -> (Vec<Value>, Vec<Value>) {
        let variables = env.as_array().into_iter().flatten().cloned();
        variables.partition(|variable| {
            variable["name"]
                .as_str()
                .is_some_and(|name| name.starts_with(RELOADER_PREFIX))
        })
    };
    let (new_reloader_variables, new_own) = split(new);
    let (stored_reloader_variables, stored_own) = split(stored);
    new != stored
        && new_own == stored_own
        && (rewinds
            || new_reloader_variables
                .iter()
                .all(|made_for| stored_reloader_variables.contains(made_for)))
}
