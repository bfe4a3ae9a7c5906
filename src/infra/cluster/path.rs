//! Paths in the Kubernetes API. Names come from the API server or have been validated, so they need no escaping.

use crate::api::{StoreKey, names};
use crate::model::workload::Kind;

pub fn collection(api_version: &str, plural: &str, namespace: Option<&str>) -> String {
    let root = if api_version.contains('/') {
        "apis"
    } else {
        "api"
    };
    match namespace {
        Some(namespace) => format!("/{root}/{api_version}/namespaces/{namespace}/{plural}"),
        None => format!("/{root}/{api_version}/{plural}"),
    }
}

pub fn secrets(namespace: &str) -> String {
    collection("v1", "secrets", Some(namespace))
}

pub fn secret(namespace: &str, name: &str) -> String {
    format!("{}/{name}", secrets(namespace))
}

pub fn pod(namespace: &str, name: &str) -> String {
    format!("{}/{name}", collection("v1", "pods", Some(namespace)))
}

pub fn leases(namespace: &str) -> String {
    collection("coordination.k8s.io/v1", "leases", Some(namespace))
}

pub fn resource(namespace: &str, name: &str) -> String {
    format!(
        "{}/{name}",
        collection(names::API_VERSION, names::FLAGS_PLURAL, Some(namespace))
    )
}

pub fn status(namespace: &str, name: &str) -> String {
    format!("{}/status", resource(namespace, name))
}

pub fn store(key: &StoreKey) -> String {
    format!(
        "{}/{}",
        collection(
            names::API_VERSION,
            key.kind().plural(),
            key.namespace.as_deref()
        ),
        key.name
    )
}

pub fn workloads(kind: &Kind, namespace: &str) -> String {
    collection(kind.api_version, kind.plural, Some(namespace))
}
