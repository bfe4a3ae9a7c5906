//! How far a workload's controller has come in rolling out its template.

use serde::Deserialize;
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct Progress {
    /// True if the controller has replaced every Pod that it is going to.
    pub rolled_out: bool,
    /// True if an Argo Rollout is at a step that takes time and then ends by itself.
    pub is_in_timed_step: bool,
    pub halt: Option<Halt>,
    pub replicas: Replicas,
}

/// A workload's Pod counts, which change when a Pod comes, goes or restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub struct Replicas {
    pub wanted: u32,
    pub all: u32,
    /// The number of Pods that have the present template.
    pub updated: u32,
    pub ready: u32,
    pub available: u32,
}

fn count_of(count: i64) -> u32 {
    count.try_into().unwrap_or(0)
}

/// Why a new template does not replace every Pod.
#[derive(Clone, Copy, Debug, PartialEq, Hash, displaydoc::Display)]
pub enum Halt {
    #[displaydoc("it is paused, and keeps its old Pods; resume it")]
    Paused,
    #[displaydoc("its update strategy is OnDelete; delete its old Pods")]
    OnDelete,
    #[displaydoc("its partition keeps old Pods; lower the partition")]
    Partition,
    #[displaydoc("its Rollout is paused at a step, and keeps old Pods; promote it")]
    AwaitsPromotion,
    #[displaydoc(
        "its Rollout was aborted, and keeps its old Pods; retry it, or toggle the flag back"
    )]
    Aborted,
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

pub fn of_built_in(json: &str) -> serde_json::Result<Progress> {
    let Wire {
        metadata,
        spec,
        status,
    } = serde_json::from_str(json)?;
    let wanted = spec.replicas.unwrap_or(status.replicas);
    let kept_back = spec.update_strategy["rollingUpdate"]["partition"]
        .as_i64()
        .unwrap_or(0);
    let halt = if spec.paused {
        Some(Halt::Paused)
    } else if spec.update_strategy["type"] == "OnDelete" {
        Some(Halt::OnDelete)
    } else {
        (kept_back > 0).then_some(Halt::Partition)
    };
    let replicas = Replicas {
        wanted: count_of(wanted),
        all: count_of(status.replicas),
        updated: count_of(status.updated_replicas),
        ready: count_of(status.ready_replicas),
        available: count_of(status.available_replicas),
    };
    let is_observed = status.observed_generation >= metadata.generation;
    Ok(Progress {
        rolled_out: is_observed
            && status.updated_replicas >= wanted.saturating_sub(kept_back)
            && status.replicas <= wanted,
        is_in_timed_step: false,
        halt,
        replicas,
    })
}

pub fn of_argo_rollout(json: &str) -> serde_json::Result<Progress> {
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Rollout {
        metadata: Generation,
        spec: Plan,
        status: Value,
    }
    #[derive(Deserialize, Default)]
    #[serde(default)]
    struct Plan {
        replicas: Option<i64>,
        paused: bool,
        strategy: Value,
    }
    let Rollout {
        metadata,
        spec,
        status,
    } = serde_json::from_str(json)?;
    let count = |field: &str| status[field].as_i64().unwrap_or(0);
    let wanted = spec.replicas.unwrap_or(1);
    let is_observed =
        status["observedGeneration"].as_str() == Some(&metadata.generation.to_string());
    let step =
        &spec.strategy["canary"]["steps"][usize::try_from(count("currentStepIndex")).unwrap_or(0)];
    let ends_by_itself = |pause: &Value| match pause["reason"].as_str() {
        Some("CanaryPauseStep") => !step["pause"]["duration"].is_null(),
        Some("BlueGreenPause") => spec.strategy["blueGreen"]["autoPromotionEnabled"] != false,
        _ => false,
    };
    let pauses = || status["pauseConditions"].as_array().into_iter().flatten();
    let halt = if spec.paused {
        Some(Halt::Paused)
    } else if !is_observed {
        None
    } else if status["abort"] == true {
        Some(Halt::Aborted)
    } else {
        pauses()
            .any(|pause| !ends_by_itself(pause))
            .then_some(Halt::AwaitsPromotion)
    };
    let replicas = Replicas {
        wanted: count_of(wanted),
        all: count_of(count("replicas")),
        updated: count_of(count("updatedReplicas")),
        ready: count_of(count("readyReplicas")),
        available: count_of(count("availableReplicas")),
    };
    let is_promoted = status["stableRS"] == status["currentPodHash"];
    // Timed steps are those that Argo leaves out of its own deadline: pauses, analyses, experiments, and the delay
    // before it scales down.
    let analyses = [
        "prePromotionAnalysisRunStatus",
        "postPromotionAnalysisRunStatus",
    ];
    let is_timed = pauses().next().is_some()
        || step["analysis"].is_object()
        || step["experiment"].is_object()
        || analyses
            .iter()
            .any(|run| status["blueGreen"][run]["status"] == "Running")
        || (is_promoted && replicas.updated >= replicas.wanted && replicas.all > replicas.wanted);
    Ok(Progress {
        rolled_out: is_observed
            && is_promoted
            && replicas.updated >= replicas.wanted
            && replicas.all <= replicas.wanted,
        is_in_timed_step: is_timed && halt.is_none(),
        halt,
        replicas,
    })
}

impl Progress {
    /// The progress of a kind that replaces no Pods.
    pub const SETTLED: Self = Self {
        rolled_out: true,
        is_in_timed_step: false,
        halt: None,
        replicas: Replicas {
            wanted: 0,
            all: 0,
            updated: 0,
            ready: 0,
            available: 0,
        },
    };

    /// Combines the progress of two controllers that make Pods from one template.
    pub fn and(self, other: Self) -> Self {
        let sum =
            |count: fn(Replicas) -> u32| count(self.replicas).saturating_add(count(other.replicas));
        Self {
            rolled_out: self.rolled_out && other.rolled_out,
            is_in_timed_step: self.is_in_timed_step || other.is_in_timed_step,
            halt: other.halt.or(self.halt),
            replicas: Replicas {
                wanted: sum(|replicas| replicas.wanted),
                all: sum(|replicas| replicas.all),
                updated: sum(|replicas| replicas.updated),
                ready: sum(|replicas| replicas.ready),
                available: sum(|replicas| replicas.available),
            },
        }
    }

    /// True if the present template has taken over and has a ready Pod, so it is not a deploy that never worked.
    pub fn has_run(self) -> bool {
        self.rolled_out && self.replicas.updated > 0 && self.replicas.ready > 0
    }

    pub fn is_healthy(self) -> bool {
        self.rolled_out && self.replicas.available >= self.replicas.wanted
    }

    /// True if the rollout goes no further until a person acts.
    pub fn is_halted(self) -> bool {
        self.halt.is_some_and(|halt| halt != Halt::Partition)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn an_argo_rollout_is_halted_only_by_what_needs_a_person() {
        let steps = json!({"canary": {"steps": [{"pause": {"duration": "1m"}}, {"pause": {}}]}});
        let paused = |reason, step| json!({"currentPodHash": "b", "currentStepIndex": step, "pauseConditions": [{"reason": reason}]});
        for (status, healthy, halt) in [
            (json!({}), true, None),
            (
                json!({"observedGeneration": "1", "abort": true}),
                false,
                None,
            ),
            (json!({"currentPodHash": "b"}), false, None),
            (paused("CanaryPauseStep", 0), false, None),
            (
                paused("CanaryPauseStep", 1),
                false,
                Some(Halt::AwaitsPromotion),
            ),
            (
                paused("InconclusiveAnalysisRun", 0),
                false,
                Some(Halt::AwaitsPromotion),
            ),
            (
                json!({"currentPodHash": "b", "abort": true}),
                false,
                Some(Halt::Aborted),
            ),
        ] {
            let settled = json!({"observedGeneration": "2", "stableRS": "a", "currentPodHash": "a", "replicas": 1, "updatedReplicas": 1, "availableReplicas": 1});
            let object = json!({"metadata": {"generation": 2}, "spec": {"strategy": steps}, "status": crate::testing::merged(settled, status)});
            let progress = of_argo_rollout(&object.to_string()).unwrap();
            assert_eq!(
                (progress.is_healthy(), progress.halt),
                (healthy, halt),
                "{object}"
            );
        }
    }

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
                of_built_in(&object).unwrap().is_healthy(),
                healthy,
                "{object}"
            );
        }
    }
}
