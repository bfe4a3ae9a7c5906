//! A label selector as it was written.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, de::IgnoredAny};
use std::{borrow::Cow, collections::BTreeMap};

/// A label selector that keeps unknown keys and labels with no value, so that we can refuse them.
/// The API server would otherwise prune both, and leave a selector that matches more.
#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
pub struct SelectorSpec {
    pub match_labels: Option<BTreeMap<String, Option<String>>>,
    pub match_expressions: Option<Vec<LabelSelectorRequirement>>,
    #[serde(flatten)]
    pub unknown: BTreeMap<String, IgnoredAny>,
}

impl JsonSchema for SelectorSpec {
    fn schema_name() -> Cow<'static, str> {
        "SelectorSpec".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = LabelSelector::json_schema(generator);
        schema.insert("x-kubernetes-preserve-unknown-fields".into(), true.into());
        if let Some(value) = schema.pointer_mut("/properties/matchLabels/additionalProperties") {
            value["nullable"] = true.into();
        }
        schema
    }
}
