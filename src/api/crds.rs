//! The CustomResourceDefinitions, generated from the types.
//!
//! They hold types, required fields and enums only. The API server stops at a schema's faults, so any further rule
//! here would hide the webhook's full list.

use super::{FlagsSpec, FlagsStatus, StoreKind, StoreSpec, StoreStatus, names};
use schemars::{JsonSchema, generate::SchemaSettings};
use serde_json::{Value, json};

pub fn all() -> [Value; 3] {
    [
        flags(),
        store(StoreKind::ClusterGitLabStore),
        store(StoreKind::GitLabStore),
    ]
}

/// Returns the schema of a whole object of `crd`.
pub fn schema_in(crd: &Value) -> &Value {
    &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

fn flags() -> Value {
    definition(Definition {
        kind: names::FLAGS_KIND,
        plural: names::FLAGS_PLURAL,
        short: "glff",
        scope: "Namespaced",
        description: "Fills a Secret with the feature flags of a GitLab project, and injects it into workloads.",
        spec: schema::<FlagsSpec>(),
        status: schema::<FlagsStatus>(),
        columns: &[
            ("Project", "string", ".spec.gitlabProjectId"),
            ("Scope", "string", ".status.environmentScope"),
            ("Enabled", "integer", ".status.enabledCount"),
            ("Flags", "integer", ".status.flagCount"),
        ],
        last_columns: &[
            (
                "Delivered",
                "string",
                r#".status.conditions[?(@.type=="Delivered")].status"#,
            ),
            ("Pinned", "string", ".status.pinned"),
        ],
    })
}

fn store(kind: StoreKind) -> Value {
    let mut spec = schema::<StoreSpec>();
    let (short, scope, description) = match kind {
        StoreKind::ClusterGitLabStore => (
            "cgls",
            "Cluster",
            "A GitLab and its token, for many namespaces.",
        ),
        StoreKind::GitLabStore => {
            // A namespaced kind has no field that reaches beyond its namespace.
            for (parent, field) in [
                ("/properties", "allow"),
                (
                    "/properties/auth/properties/secretRef/properties",
                    "namespace",
                ),
                ("/properties/webhookSecretRef/properties", "namespace"),
            ] {
                if let Some(Value::Object(fields)) = spec.pointer_mut(parent) {
                    fields.remove(field);
                }
            }
            (
                "gls",
                "Namespaced",
                "A GitLab and its token, for one namespace.",
            )
        }
    };
    definition(Definition {
        kind: kind.name(),
        plural: kind.plural(),
        short,
        scope,
        description,
        spec,
        status: schema::<StoreStatus>(),
        columns: &[("URL", "string", ".spec.url")],
        last_columns: &[],
    })
}

struct Definition {
    kind: &'static str,
    plural: &'static str,
    short: &'static str,
    scope: &'static str,
    description: &'static str,
    spec: Value,
    status: Value,
    columns: &'static [Column],
    /// Columns that follow those which all kinds have, so that scripts that count columns keep working.
    last_columns: &'static [Column],
}

/// A printer column's name, type and JSON path.
type Column = (&'static str, &'static str, &'static str);

fn definition(mut of: Definition) -> Value {
    // Helm 4 and Flux take an object with no status for ready, and would stop waiting before the operator has seen it.
    of.status["default"] = json!({"observedGeneration": -1});
    let common = [
        (
            "Ready",
            "string",
            r#".status.conditions[?(@.type=="Ready")].status"#,
        ),
        (
            "Reason",
            "string",
            r#".status.conditions[?(@.type=="Ready")].reason"#,
        ),
        ("Age", "date", ".metadata.creationTimestamp"),
    ];
    let column = |(name, kind, path): &(&str, &str, &str)| json!({"name": name, "type": kind, "jsonPath": path});
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{}.{}", of.plural, names::GROUP)},
        "spec": {
            "group": names::GROUP,
            "scope": of.scope,
            "names": {"kind": of.kind, "plural": of.plural, "singular": of.kind.to_lowercase(), "shortNames": [of.short]},
            "versions": [{
                "name": names::VERSION,
                "served": true,
                "storage": true,
                "subresources": {"status": {}},
                "additionalPrinterColumns": of.columns.iter().chain(&common).chain(of.last_columns).map(column).collect::<Vec<_>>(),
                "schema": {"openAPIV3Schema": {
                    "type": "object",
                    "description": of.description,
                    "required": ["spec"],
                    "properties": {"spec": of.spec, "status": of.status},
                }},
            }],
        },
    })
}

fn schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    structural(
        settings
            .into_generator()
            .into_root_schema_for::<T>()
            .as_value(),
    )
}

/// Reduces a JSON schema to what a CRD may hold.
/// Null types are removed, because the API server drops a null field that is not nullable, as we would.
fn structural(schema: &Value) -> Value {
    let mut kept = schema["anyOf"].get(0).map_or_else(|| json!({}), structural);
    for (key, value) in schema.as_object().into_iter().flatten() {
        kept[key] = match (key.as_str(), value) {
            ("type", Value::Array(types)) => types.first().cloned().unwrap_or_default(),
            ("enum", Value::Array(values)) => values
                .iter()
                .filter(|value| !value.is_null())
                .cloned()
                .collect(),
            ("properties", Value::Object(fields)) => fields
                .iter()
                .map(|(name, field)| (name.clone(), structural(field)))
                .collect(),
            ("items" | "additionalProperties", _) => structural(value),
            (
                "type"
                | "description"
                | "required"
                | "nullable"
                | "x-kubernetes-int-or-string"
                | "x-kubernetes-preserve-unknown-fields",
                _,
            ) => value.clone(),
            _ => continue,
        };
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    fn undescribed(path: &str, schema: &Value) -> Vec<String> {
        let fields = schema.get("items").unwrap_or(schema)["properties"]
            .as_object()
            .into_iter()
            .flatten();
        fields
            .flat_map(|(name, field)| {
                let path = format!("{path}.{name}");
                undescribed(&path, field)
                    .into_iter()
                    .chain(field.get("description").is_none().then_some(path))
            })
            .collect()
    }

    #[test]
    fn every_field_is_described() {
        for crd in all() {
            assert_eq!(undescribed("", schema_in(&crd)), [""; 0]);
        }
    }

    #[test]
    fn a_namespaced_store_cannot_name_another_namespace() {
        let [_, cluster, namespaced] = all().map(|crd| schema_in(&crd).to_string());
        for field in ["\"namespace\":", "\"allow\":"] {
            assert!(
                cluster.contains(field) && !namespaced.contains(field),
                "{field}"
            );
        }
    }
}
