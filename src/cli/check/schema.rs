//! What the API server checks before it calls the webhook: the CRD's schema, and the metadata.

use super::document::{Content, Node};
use crate::api::crds;
use crate::model::spec::{Findings, syntax};
use crate::model::workload::Kind;
use crate::text::{nearest, quoted};
use serde_json::{Value, json};

/// Returns the name of each of our kinds, with the schema of a whole manifest.
pub fn all() -> Vec<(String, Value)> {
    let text = json!({"type": "string"});
    let strings = json!({"type": "object", "additionalProperties": {"type": "string"}});
    let mut metadata = json!({"name": text, "generateName": text, "namespace": text, "labels": strings, "annotations": strings});
    let set_by_servers = "uid resourceVersion generation creationTimestamp deletionTimestamp deletionGracePeriodSeconds \
        ownerReferences finalizers managedFields selfLink";
    for field in set_by_servers.split(' ') {
        metadata[field] = json!({});
    }
    let whole = |crd: Value| {
        let spec = &crds::schema_in(&crd)["properties"]["spec"];
        let fields = json!({"apiVersion": text, "kind": text, "metadata": {"type": "object", "properties": metadata}, "spec": spec, "status": {}});
        let kind = crd["spec"]["names"]["kind"]
            .as_str()
            .unwrap_or_default()
            .into();
        (
            kind,
            json!({"type": "object", "required": ["spec"], "properties": fields}),
        )
    };
    crds::all().map(whole).into()
}

/// Checks the types of the few workload fields that we read, which YAML often takes for numbers.
/// The rest is not ours to judge.
pub fn check_workload(document: &Node, kind: &Kind) -> Findings {
    let some_fields =
        |fields: Value| json!({"type": "object", "properties": fields, "additionalProperties": {}});
    let text = json!({"type": "string"});
    let strings = json!({"type": "object", "additionalProperties": text});
    let metadata = some_fields(json!({"labels": strings, "annotations": strings}));
    let variables =
        json!({"type": "array", "items": some_fields(json!({"name": text, "value": text}))});
    let containers = json!({"type": "array", "items": some_fields(json!({"name": text, "image": text, "env": variables, "envFrom": {"type": "array"}}))});
    let pod = some_fields(
        json!({"metadata": metadata, "spec": some_fields(json!({"containers": containers, "initContainers": containers}))}),
    );
    let steps = kind.pointer().split('/').skip(1).collect::<Vec<_>>();
    let selector = some_fields(json!({"matchLabels": strings}));
    let schema = steps.iter().rev().fold(pod, |inner, step| {
        some_fields(json!({*step: inner, "metadata": metadata, "selector": selector}))
    });
    let mut findings = Findings::default();
    conform(document, &schema, "", &mut findings);
    // We warn of repeated keys only in our own kinds.
    findings.warnings.clear();
    findings
}

pub fn check(document: &Node, schema: &Value) -> Findings {
    let mut findings = Findings::default();
    conform(document, schema, "", &mut findings);
    let metadata = document
        .get("metadata")
        .map(Node::to_json)
        .unwrap_or_default();
    let mut rule = |field: &str, value: Option<&str>, parser: fn(&str) -> Result<(), String>| {
        if let Some((value, Err(allowed))) = value.map(|value| (value, parser(value))) {
            findings.deny(
                field,
                format!("Invalid value: {}: {allowed}", quoted(value)),
            );
        }
    };
    rule(
        "metadata.name",
        metadata["name"].as_str(),
        syntax::object_name,
    );
    rule(
        "metadata.namespace",
        metadata["namespace"]
            .as_str()
            .filter(|name| !name.is_empty()),
        syntax::short_name,
    );
    for (key, value) in metadata["labels"].as_object().into_iter().flatten() {
        rule("metadata.labels", Some(key), syntax::label_key);
        rule("metadata.labels", value.as_str(), syntax::label_value);
    }
    for key in metadata["annotations"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, _)| key.to_lowercase())
    {
        rule("metadata.annotations", Some(&key), syntax::label_key);
    }
    if metadata["name"].is_null() && metadata["generateName"].is_null() {
        findings.deny("metadata.name", "Required value");
    }
    findings
}

fn are_alike(one: &str, other: &str) -> bool {
    strsim::normalized_damerau_levenshtein(&one.to_lowercase(), &other.to_lowercase()) >= 0.6
}

fn type_of(content: &Content) -> &'static str {
    match content {
        Content::Map(_) => "object",
        Content::List(_) => "array",
        Content::Scalar(Value::String(_)) => "string",
        Content::Scalar(Value::Bool(_)) => "boolean",
        Content::Scalar(Value::Null) => "null",
        Content::Scalar(number) if number.is_i64() => "integer",
        Content::Scalar(_) => "number",
    }
}

fn conform(node: &Node, schema: &Value, path: &str, findings: &mut Findings) {
    let found = type_of(&node.content);
    let wanted = schema["type"].as_str().or(schema
        .get("x-kubernetes-int-or-string")
        .map(|_| "integer or string"));
    if let Some(wanted) =
        wanted.filter(|wanted| !wanted.split(" or ").any(|wanted| wanted == found))
    {
        let hint = if wanted == "string" && matches!(node.content, Content::Scalar(_)) {
            "; put it in quotes"
        } else {
            ""
        };
        return findings.deny(
            path,
            format!("Invalid value: must be of type {wanted}, not {found}{hint}"),
        );
    }
    let below = |name: &str| {
        if path.is_empty() {
            name.to_owned()
        } else {
            format!("{path}.{name}")
        }
    };
    match &node.content {
        Content::Scalar(value) => {
            if let Some(allowed) = schema["enum"]
                .as_array()
                .filter(|allowed| !allowed.contains(value))
            {
                let value = quoted(value.as_str().unwrap_or_default());
                let allowed = crate::text::some_of(allowed, 9);
                findings.deny(
                    path,
                    format!("Unsupported value: {value}: must be one of {allowed}"),
                );
            }
        }
        Content::List(items) => {
            for (at, item) in items.iter().enumerate() {
                conform(item, &schema["items"], &format!("{path}[{at}]"), findings);
            }
        }
        Content::Map(fields) => {
            for name in schema["required"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
            {
                if node.get(name).is_none_or(Node::is_null) {
                    findings.deny(below(name), "Required value");
                }
            }
            for (name, field) in fields {
                if field.is_repeated {
                    findings.warn(
                        below(name),
                        "this key is repeated, and only its last value counts",
                    );
                }
                match schema["properties"].as_object() {
                    Some(known)
                        if !known.contains_key(name)
                            && schema["additionalProperties"].is_object() => {}
                    Some(known) if !known.contains_key(name) => {
                        let is_a_label = known.contains_key("matchLabels")
                            && !name.to_lowercase().starts_with("match");
                        let hint = match nearest(name, known.keys().map(String::as_str)) {
                            _ if is_a_label => "labels go under matchLabels".into(),
                            Some(near) if are_alike(name, near) => format!("did you mean {near}?"),
                            _ => "check its name and its indentation".into(),
                        };
                        findings.deny(below(name), format!("unknown field; {hint}"));
                    }
                    _ if field.is_null() => {}
                    Some(known) => conform(field, &known[name], &below(name), findings),
                    None => conform(
                        field,
                        &schema["additionalProperties"],
                        &below(name),
                        findings,
                    ),
                }
            }
        }
    }
}
