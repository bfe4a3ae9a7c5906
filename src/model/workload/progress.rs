//! How far a workload's controller has come with its template.

use super::Kind;
use serde::Deserialize;
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct Progress {
    /// Its controller has replaced every Pod that it is going to.
    pub rolled_out: bool,
    /// As many Pods are available as are wanted.
    pub available: bool,
    pub hold: Option<Hold>,
    /// How many Pods it has, how many are new, and how many ready. A Pod that comes, goes or restarts shows here.
    pub counts: [u16; 3],
}

/// Why a new template does not replace every Pod.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum Hold {
    Paused,
    OnDelete,
    Partition,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Wire {
    metadata: Generation,
    spec: Intent,
    status: Counts,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Generation {
    generation: i64,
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
    #[serde(alias = "numberReady")]
    ready_replicas: i64,
    #[serde(alias = "numberAvailable")]
    available_replicas: i64,
}

impl Progress {
    pub fn read(kind: &Kind, json: &str) -> serde_json::Result<Self> {
        if !kind.restarts {
            return Ok(Self {
                rolled_out: true,
                available: true,
                hold: None,
                counts: [0; 3],
            });
        }
        let Wire {
            metadata,
            spec,
            status,
        } = serde_json::from_str(json)?;
        let wanted = spec.replicas.unwrap_or(status.replicas);
        let kept_back = spec.update_strategy["rollingUpdate"]["partition"]
            .as_i64()
            .unwrap_or(0);
        let hold = if spec.paused {
            Some(Hold::Paused)
        } else if spec.update_strategy["type"] == "OnDelete" {
            Some(Hold::OnDelete)
        } else {
            (kept_back > 0).then_some(Hold::Partition)
        };
        Ok(Self {
            rolled_out: status.observed_generation >= metadata.generation
                && status.updated_replicas >= wanted.saturating_sub(kept_back)
                && status.replicas <= wanted,
            available: status.available_replicas >= wanted,
            hold,
            // Only a change matters, so a count may wrap.
            counts: [
                status.replicas,
                status.updated_replicas,
                status.ready_replicas,
            ]
            .map(|count| count as u16),
        })
    }

    pub fn is_healthy(self) -> bool {
        self.rolled_out && self.available
    }

    /// Whether a new template replaces no Pod at all.
    pub fn is_frozen(self) -> bool {
        matches!(self.hold, Some(Hold::Paused | Hold::OnDelete))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_workload_is_healthy_once_every_pod_is_new_and_available() {
        let partitioned =
            json!({"replicas": 2, "updateStrategy": {"rollingUpdate": {"partition": 1}}});
        let counts = |all, new, up| json!({"observedGeneration": 2, "replicas": all, "updatedReplicas": new, "availableReplicas": up});
        let daemons = |new| json!({"observedGeneration": 2, "desiredNumberScheduled": 2, "updatedNumberScheduled": new, "numberAvailable": 2});
        for (spec, status, healthy) in [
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
                Progress::read(&super::super::KINDS[0], &object)
                    .unwrap()
                    .is_healthy(),
                healthy,
                "{object}"
            );
        }
    }
}
