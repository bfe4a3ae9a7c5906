//! Records how a workload's Pods did before a change, so that the Pods that have the change can be compared with them.

use crate::api::names;
use crate::model::flags::values::Checksum;
use crate::model::workload::normalize;
use crate::model::workload::view::{RELOADER_PREFIX, comma_separated};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;

/// Restart counts by container name. A container that has not restarted is left out.
pub type Restarts = BTreeMap<String, u32>;

/// Records that a workload was healthy before a change: one of its Pods was ready, and none was failing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HealthBaseline {
    /// The time of the change that followed.
    pub changed_at: Timestamp,
    /// A checksum of the user's template. A deploy changes it, and what fails after that is not a flag's doing.
    pub template: Checksum,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub restarts: Restarts,
}

impl HealthBaseline {
    /// Makes the record match no template if a deploy has changed the template.
    /// This is permanent, because that deploy's Pods can still run after it is undone.
    pub fn unless_deployed(mut self, template: Checksum) -> Self {
        if self.template != template {
            self.template = checksum(&Value::Null);
        }
        self
    }
}

/// A workload's health records, by Secret name. They are stored as JSON on the workload.
pub type HealthBaselines = BTreeMap<String, HealthBaseline>;

/// Returns the checksum of a JSON value. Its maps are sorted, so the order of fields does not matter.
fn checksum(value: &Value) -> Checksum {
    Checksum::of([("", value.to_string().as_bytes())].into_iter())
}

pub fn read(annotation: &str, template: &Value) -> HealthBaselines {
    let stored = serde_json::from_str(annotation).ok();
    stored
        .or_else(|| of_version_2(annotation, template))
        .unwrap_or_default()
}

/// Reads format version 2: `checksum time secret,secret`, where the checksum is of the Pod spec as it was rolled.
fn of_version_2(annotation: &str, template: &Value) -> Option<HealthBaselines> {
    let mut parts = annotation.split(' ');
    Checksum::parse(parts.next()?).filter(|stored| *stored == checksum(&template["spec"]))?;
    let record = HealthBaseline {
        changed_at: parts.next()?.parse().ok()?,
        template: user_template_checksum(template.clone()),
        restarts: Restarts::new(),
    };
    Some(
        comma_separated(parts.next())
            .map(|secret| (secret.into(), record.clone()))
            .collect(),
    )
}

/// Returns the checksum of a template without the fields that we and Reloader write into it.
pub fn user_template_checksum(mut template: Value) -> Checksum {
    let injected = template["metadata"]["annotations"][names::INJECTED].clone();
    let is_injected = |item: &Value| {
        comma_separated(injected.as_str()).any(|ours| item["secretRef"]["name"] == ours)
    };
    let starts_with = |prefix| {
        move |item: &Value| {
            item["name"]
                .as_str()
                .is_some_and(|name| name.starts_with(prefix))
        }
    };
    if let Some(Value::Object(annotations)) = template.pointer_mut("/metadata/annotations") {
        annotations.retain(|key, _| {
            !key.starts_with(names::PREFIX) && !key.contains("reloader.stakater.com/")
        });
    }
    normalize(&mut template);
    if let Some(spec) = template.get_mut("spec") {
        remove(spec, "volumes", starts_with(names::VOLUME_PREFIX));
        for list in ["containers", "initContainers"] {
            for container in spec
                .get_mut(list)
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
            {
                remove(container, "volumeMounts", starts_with(names::VOLUME_PREFIX));
                remove(container, "env", starts_with(RELOADER_PREFIX));
                remove(container, "envFrom", is_injected);
            }
        }
    }
    checksum(&template)
}

/// Removes our items from a list, and the list itself if that leaves it empty.
fn remove(parent: &mut Value, list: &str, is_ours: impl Fn(&Value) -> bool) {
    if let Some(parent) = parent.as_object_mut()
        && let Some(Value::Array(items)) = parent.get_mut(list)
    {
        items.retain(|item| !is_ours(item));
        if items.is_empty() {
            parent.remove(list);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Scene, merged};
    use serde_json::json;
    use testbed::manifests::{deployment, template};

    #[test]
    fn only_its_user_changes_a_template() {
        let of = |object: &Value| user_template_checksum(template(object).clone());
        let written = deployment("web");
        for spec in [
            json!({}),
            json!({"inject": {"as": "Files"}}),
            json!({"inject": {"mode": "Pod"}}),
        ] {
            let mut scene = Scene::default();
            scene.declare("a", spec);
            scene.fill("a", "FF_A=true");
            let mut injected = scene.create(&written);
            assert_ne!(injected, written);
            injected["spec"]["template"]["spec"]["containers"][0]["env"] =
                json!([{"name": "STAKATER_A_SECRET", "value": "1"}]);
            assert_eq!(of(&injected), of(&written));
        }
        let mut by_argo = written.clone();
        by_argo["spec"]["template"]["metadata"]["creationTimestamp"] = Value::Null;
        by_argo["spec"]["template"]["spec"]["containers"][0]["resources"] = json!({});
        assert_eq!(of(&by_argo), of(&written));
        let deployed =
            json!({"spec": {"template": {"metadata": {"annotations": {"checksum/config": "2"}}}}});
        assert_ne!(of(&merged(written.clone(), deployed)), of(&written));
    }

    #[test]
    fn the_record_opens_in_both_formats() {
        let stored = r#"{"a-secrets":{"changedAt":"2026-01-01T00:00:00.25Z","template":"00000000000000a1","restarts":{"web":2}}}"#;
        let template = json!({"spec": {}});
        assert_eq!(
            serde_json::to_string(&read(stored, &template)).unwrap(),
            stored
        );
        let earlier = format!("{} 2026-01-01T00:00:00.250Z a,b", checksum(&json!({})));
        assert_eq!(
            read(&earlier, &template)["b"].template,
            user_template_checksum(template)
        );
        assert!(read(&earlier, &json!({"spec": {"hostname": "deployed-since"}})).is_empty());
    }
}
