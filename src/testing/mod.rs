//! Fixtures for the tests beside the deciding code.

mod scene;
mod tests;

pub use scene::Scene;

use crate::model::config::OperatorConfig;
use crate::model::flags::values::Values;
use crate::model::state::Resource;
use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use std::sync::Arc;

pub use testbed::manifests::merged;

/// `GLFF_SEED` chooses other cases.
pub fn seeded(cases: u32) -> ProptestConfig {
    let chosen = std::env::var("GLFF_SEED").ok();
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(chosen.map_or(1217, |seed| seed.parse().unwrap())),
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
