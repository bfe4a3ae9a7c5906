//! A Deployment, StatefulSet, DaemonSet or CronJob, summarised.

use super::{Name, digest};
use crate::model::workload::Kind;
use crate::model::workload::view::Object;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkloadKey {
    pub kind: &'static Kind,
    pub name: Name,
}

impl std::fmt::Display for WorkloadKey {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", self.kind.name, self.name)
    }
}

#[derive(Debug)]
pub struct Workload {
    pub resource_version: u64,
    pub uid: Box<str>,
    pub created: Timestamp,
    /// The webhook's view as JSON. It is a fraction of the size of an owned copy, and lets the loop run the webhook's
    /// own functions.
    view: Box<str>,
    /// Its controller has finished rolling the template out.
    pub settled: bool,
    /// Paused or `OnDelete`: a new template replaces no Pod.
    pub held: bool,
    /// Changes whenever Reloader restarts it.
    pub reloader_marks: u64,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Progress {
    metadata: Identity,
    spec: Intent,
    status: Counts,
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct Identity {
    resource_version: String,
    uid: String,
    generation: i64,
    creation_timestamp: Option<Timestamp>,
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct Intent {
    replicas: Option<i64>,
    paused: bool,
    update_strategy: Value,
}

/// The aliases are a DaemonSet's names for the same counts.
#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct Counts {
    observed_generation: i64,
    #[serde(alias = "desiredNumberScheduled")]
    replicas: i64,
    #[serde(alias = "updatedNumberScheduled")]
    updated_replicas: i64,
    #[serde(alias = "numberAvailable")]
    available_replicas: i64,
}

impl Workload {
    pub fn parse(kind: &Kind, json: &str) -> serde_json::Result<Self> {
        let mut object: Object = serde_json::from_str(json)?;
        let reloader_marks = digest(
            &kind
                .pod(&object)
                .map(|pod| pod.reloader_marks().collect::<Vec<_>>()),
        );
        object.metadata.labels = Default::default();
        let Progress {
            metadata,
            spec,
            status,
        } = serde_json::from_str(json)?;
        let wanted = spec.replicas.unwrap_or(status.replicas);
        let kept_back = spec.update_strategy["rollingUpdate"]["partition"]
            .as_i64()
            .unwrap_or(0);
        let settled = status.observed_generation >= metadata.generation
            && status.updated_replicas >= wanted.saturating_sub(kept_back)
            && status.replicas <= wanted
            && status.available_replicas >= wanted;
        Ok(Self {
            resource_version: metadata.resource_version.parse().unwrap_or(0),
            uid: metadata.uid.into(),
            created: metadata.creation_timestamp.unwrap_or_default(),
            view: without_blanks(serde_json::to_value(&object)?)
                .to_string()
                .into(),
            settled: settled || !kind.restarts,
            held: spec.paused || spec.update_strategy["type"] == "OnDelete",
            reloader_marks,
        })
    }

    /// Most updates are a controller's counting, and change no decision.
    pub fn decides_as(&self, other: &Self) -> bool {
        (&self.uid, &self.view, self.settled, self.held)
            == (&other.uid, &other.view, other.settled, other.held)
    }

    pub fn object(&self) -> Object<'_> {
        serde_json::from_str(&self.view).unwrap_or_default()
    }
}

fn without_blanks(value: Value) -> Value {
    let is_blank = |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    match value {
        Value::Array(items) => items.into_iter().map(without_blanks).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, value)| !is_blank(value))
            .map(|(key, value)| (key, without_blanks(value)))
            .collect(),
        scalar => scalar,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_rollout_is_settled_once_every_pod_is_new_and_available() {
        let partitioned =
            json!({"replicas": 2, "updateStrategy": {"rollingUpdate": {"partition": 1}}});
        let counts = |all, new, up| json!({"observedGeneration": 2, "replicas": all, "updatedReplicas": new, "availableReplicas": up});
        let daemons = |new| json!({"observedGeneration": 2, "desiredNumberScheduled": 2, "updatedNumberScheduled": new, "numberAvailable": 2});
        for (spec, status, settled) in [
            (json!({"replicas": 2}), counts(2, 2, 2), true),
            (json!({"replicas": 2}), counts(3, 2, 2), false),
            (json!({"replicas": 2}), counts(2, 1, 2), false),
            (json!({"replicas": 2}), counts(2, 2, 1), false),
            (
                json!({"replicas": 0}),
                json!({"observedGeneration": 1}),
                false,
            ),
            (partitioned, counts(2, 1, 2), true),
            (json!({}), daemons(1), false),
            (json!({}), daemons(2), true),
        ] {
            let object =
                json!({"metadata": {"generation": 2}, "spec": spec, "status": status}).to_string();
            assert_eq!(
                Workload::parse(&crate::model::workload::KINDS[0], &object)
                    .unwrap()
                    .settled,
                settled,
                "{object}"
            );
        }
    }
}
