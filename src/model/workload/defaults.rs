//! Normalises Pod templates that differ only in what a Go program adds when it writes one back.

use serde_json::{Value, json};

/// Evens out the empty fields that Argo's controller adds to a Rollout and the next `kubectl apply` takes out, since
/// neither edit replaces a Pod.
pub fn normalize(template: &mut Value) {
    if let Some(Value::Object(metadata)) = template.get_mut("metadata") {
        // The API server leaves empty maps out.
        let is_empty = |value: &Value| value.is_null() || *value == json!({});
        metadata.retain(|_, value| !is_empty(value));
    }
    for list in ["/spec/containers", "/spec/initContainers"] {
        let containers = template.pointer_mut(list).and_then(Value::as_array_mut);
        for container in containers
            .into_iter()
            .flatten()
            .filter_map(Value::as_object_mut)
        {
            container.entry("resources").or_insert(json!({}));
        }
    }
}
