//! Fixtures for the tests beside the deciding code.

use crate::decide::inject;
use crate::decide::inject::review::Request;
use crate::decide::secrets::secret;
use crate::decide::secrets::secret::Write;
use crate::model::config::OperatorConfig;
use crate::model::flags::values::Values;
use crate::model::state::Snapshot;
use crate::model::state::{Namespace, NamespaceMeta, Resource, Secret, Workload, WorkloadKey};
use crate::model::workload::Kind;
use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use std::sync::Arc;

pub use testbed::manifests::merged;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1217),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// `original` with a few characters or stretches replaced, dropped or repeated.
pub fn mutated(original: &str) -> impl Strategy<Value = String> + use<> {
    let original: Vec<char> = original.chars().collect();
    let pieces = [
        "", "null", "[", "]", "{", "}", "\"", "\\", "\\u0000", ",", ":", "/", "..", "%2F", "*",
        "-", ".", "0", "1e999", "é", "A", " ",
    ];
    let edit = (
        any::<prop::sample::Index>(),
        0..4_usize,
        prop::sample::select(pieces.to_vec()),
        1..3_usize,
    );
    prop::collection::vec(edit, 1..4).prop_map(move |edits| {
        let mut text = original.clone();
        for (at, length, piece, times) in edits {
            let start = at.index(text.len() + 1);
            text.splice(
                start..(start + length).min(text.len()),
                piece.repeat(times).chars(),
            );
        }
        text.into_iter().collect()
    })
}

pub fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(seconds).unwrap()
}

/// From `KEY=value KEY=value`.
pub fn values(text: &str) -> Values {
    text.split(' ')
        .filter_map(|pair| pair.split_once('='))
        .collect()
}

pub fn operator_config() -> OperatorConfig {
    OperatorConfig {
        namespace: "operator".into(),
        ..OperatorConfig::default()
    }
}

/// `spec` is merged into the shortest valid one.
pub fn resource_json(name: &str, spec: Value) -> Value {
    let spec = merged(
        json!({"storeRef": {"name": "store"}, "gitlabProjectId": 1217}),
        spec,
    );
    json!({"metadata": {"name": name, "uid": format!("uid-of-{name}")}, "spec": spec})
}

pub fn resource_from(operator: &OperatorConfig, object: &Value) -> Arc<Resource> {
    Resource::new(
        &serde_json::from_str(&object.to_string()).unwrap(),
        "team-dev",
        operator,
    )
    .into()
}

pub fn resource_under(operator: &OperatorConfig, name: &str, spec: Value) -> Arc<Resource> {
    resource_from(operator, &resource_json(name, spec))
}

pub fn resource(name: &str, spec: Value) -> Arc<Resource> {
    resource_under(&operator_config(), name, spec)
}

/// The fields at fault, without their `spec.`.
pub fn errors_of(spec: Value) -> String {
    let findings = resource("a", spec).findings.clone();
    findings
        .errors
        .iter()
        .map(|error| error.field.trim_start_matches("spec."))
        .collect::<Vec<_>>()
        .join(" ")
}

/// One namespace, with the API server's part played by plain functions.
pub struct Scene {
    pub namespace: Namespace,
    pub operator: OperatorConfig,
    pub now: Timestamp,
}

impl Default for Scene {
    fn default() -> Self {
        let meta = Some(NamespaceMeta {
            name: "team-dev".into(),
            ..NamespaceMeta::default()
        });
        Self {
            namespace: Namespace {
                meta,
                ..Namespace::default()
            },
            operator: operator_config(),
            now: at(1000),
        }
    }
}

impl Scene {
    pub fn snapshot(&self) -> Snapshot<'_> {
        Snapshot {
            namespace: &self.namespace,
            operator: &self.operator,
            now: self.now,
        }
    }

    pub fn wait(&mut self, seconds: i64) {
        self.now += jiff::SignedDuration::from_secs(seconds);
    }

    /// It selects `app: portal` unless `spec` says otherwise.
    pub fn declare(&mut self, name: &str, spec: Value) {
        let spec = merged(
            json!({"inject": {"podSelector": {"matchLabels": {"app": "portal"}}}}),
            spec,
        );
        self.namespace
            .resources
            .insert(name.into(), resource_under(&self.operator, name, spec));
    }

    /// Writes all the Secrets of a resource, as the sync loop would.
    pub fn fill(&mut self, name: &str, text: &str) {
        let resource = self.namespace.resources[name].clone();
        for (_, secret) in resource.claim.secrets() {
            self.write(&resource, secret, &values(text), false);
        }
    }

    pub fn write(&mut self, resource: &Resource, name: &str, values: &Values, provisional: bool) {
        let history = secret::history(
            self.namespace.secrets.get(name).map(|known| &**known),
            values,
            provisional,
            self.now,
        );
        let Some(Write::Create(object)) = secret::write(name, None, resource, values, &history)
        else {
            unreachable!()
        };
        self.store_secret(object);
    }

    pub fn store_secret(&mut self, mut object: Value) {
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        object["metadata"]["creationTimestamp"] = json!(
            self.namespace
                .secret(&name)
                .map_or(self.now, |secret| secret.created)
        );
        self.namespace.secrets.insert(
            name.into(),
            Secret::parse(&object.to_string()).unwrap().into(),
        );
    }

    pub fn delete_secret(&mut self, name: &str) {
        if let Some(secret) = self.namespace.secrets.get_mut(name) {
            Arc::make_mut(secret).deleted_at = Some(self.now);
        }
    }

    /// With its Secrets, as the garbage collector would.
    pub fn delete(&mut self, name: &str) {
        self.namespace.resources.remove(name);
        let owned = self
            .namespace
            .secrets
            .iter()
            .filter(|(_, secret)| secret.owner_name() == Some(name));
        for name in owned
            .map(|(name, _)| name.clone())
            .collect::<Vec<_>>()
            .iter()
        {
            self.delete_secret(name);
        }
    }

    /// The object as it would be stored, and the warnings.
    pub fn review(
        &self,
        new: &Value,
        old: Option<&Value>,
        field_manager: &str,
    ) -> (Value, Vec<String>) {
        let kind = kind_of(new);
        let body = json!({"request": {
            "uid": "1", "kind": {"group": kind.group(), "kind": kind.name}, "operation": if old.is_some() { "UPDATE" } else { "CREATE" },
            "object": new, "oldObject": old, "options": {"fieldManager": field_manager},
        }});
        let body = body.to_string();
        let mut object = new.clone();
        let mutation = inject::mutate(&Request::parse(&body).unwrap(), &body, self.snapshot());
        mutation.patch.apply(&mut object).unwrap();
        for pointer in ["/metadata".into(), format!("{}/metadata", kind.pointer())] {
            let metadata = object.pointer_mut(&pointer).and_then(Value::as_object_mut);
            if let Some(metadata) = metadata {
                metadata.retain(|_, value| *value != json!({}));
            }
        }
        (object, mutation.warnings)
    }

    pub fn create(&self, object: &Value) -> Value {
        self.review(object, None, "kubectl").0
    }

    pub fn update(&self, new: &Value, old: &Value) -> Value {
        self.review(new, Some(old), "kubectl").0
    }

    pub fn store_workload(&mut self, object: &Value) {
        let key = WorkloadKey {
            kind: kind_of(object),
            name: object["metadata"]["name"].as_str().unwrap().into(),
        };
        self.namespace.workloads.insert(
            key.clone(),
            Workload::parse(key.kind, &object.to_string())
                .unwrap()
                .into(),
        );
    }
}

fn kind_of(object: &Value) -> &'static Kind {
    crate::model::workload::KINDS
        .iter()
        .find(|kind| object["kind"] == kind.name)
        .unwrap()
}
