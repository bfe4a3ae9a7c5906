//! A Pod or a Job that has not finished, summarised. They are never watched, only listed when a decision needs them.

use super::{Kind, view::Object};
use crate::api::Metadata;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::sync::Arc;

/// Between a container's reading of its Secrets and the start that the kubelet reports.
const START_DELAY: SignedDuration = SignedDuration::from_secs(1);
/// Kubernetes cuts times to whole seconds.
const ROUNDING: SignedDuration = SignedDuration::from_secs(1);
/// A container that has run for this long is no longer crashing.
const RECOVERY: SignedDuration = SignedDuration::from_secs(60);
/// Why a container cannot start. None of these is a flag's doing.
const START_FAILURES: [&str; 5] = [
    "ImagePullBackOff",
    "InvalidImageName",
    "ErrImageNeverPull",
    "CreateContainerConfigError",
    "CreateContainerError",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OwnerReference {
    pub api_version: String,
    pub kind: String,
    pub name: String,
    pub uid: String,
}

/// A namespace's unfinished Pods and Jobs.
#[derive(Clone)]
pub struct Listing {
    /// When the request was made.
    pub listed_at: Timestamp,
    pub unfinished: Vec<Arc<Consumer>>,
}

impl Listing {
    pub fn new(listed_at: Timestamp) -> Self {
        Self {
            listed_at,
            unfinished: Vec::new(),
        }
    }

    pub fn add(&mut self, kind: &'static Kind, json: &str) {
        self.unfinished
            .extend(Consumer::parse(kind, json).ok().flatten().map(Arc::new));
    }

    pub fn narrowed(&self, unfinished: Vec<Arc<Consumer>>) -> Self {
        Self {
            unfinished,
            ..*self
        }
    }
}

#[derive(Debug)]
pub struct Consumer {
    pub kind: &'static Kind,
    pub itself: OwnerReference,
    pub controller: Option<OwnerReference>,
    view: Box<str>,
    pub created: Timestamp,
    /// It is being deleted, and its containers end by this time.
    pub ends_by: Option<Timestamp>,
    /// It has a node, so its containers may have started.
    pub is_scheduled: bool,
    pub is_unschedulable: bool,
    pub is_ready: bool,
    /// By its node's clock.
    pub readiness_changed: Option<Timestamp>,
    /// How far its node's clock may be ahead of the API server's, or behind if negative.
    clock_offset: SignedDuration,
    pub containers: Vec<ContainerState>,
}

#[derive(Debug)]
pub struct ContainerState {
    pub name: String,
    /// By its node's clock. `None` unless it runs.
    pub started: Option<Timestamp>,
    pub is_ready: bool,
    /// The last exit code, once it has ended with an error twice.
    crash: Option<i64>,
    pub has_ever_run: bool,
    pub cannot_start: Option<&'static str>,
}

fn time(value: &Value) -> Option<Timestamp> {
    value.as_str()?.parse().ok()
}

impl ContainerState {
    fn read(status: &Value) -> Self {
        let error = |state: &Value| {
            state["terminated"]["exitCode"]
                .as_i64()
                .filter(|code| *code != 0)
        };
        let waits_for = status["state"]["waiting"]["reason"].as_str();
        let is_down = error(&status["state"]).is_some() || waits_for == Some("CrashLoopBackOff");
        let exits = status["restartCount"]
            .as_i64()
            .unwrap_or(0)
            .saturating_add(is_down.into());
        Self {
            name: status["name"].as_str().unwrap_or_default().into(),
            started: time(&status["state"]["running"]["startedAt"]),
            is_ready: status["ready"] == true,
            crash: error(&status["lastState"]).filter(|_| exits >= 2),
            has_ever_run: !status["state"]["waiting"].is_object()
                || status["lastState"]["terminated"].is_object(),
            cannot_start: START_FAILURES
                .into_iter()
                .find(|reason| Some(*reason) == waits_for),
        }
    }

    /// Its exit code, if it keeps crashing.
    pub fn crashes_with(&self, now: Timestamp) -> Option<i64> {
        let has_recovered = self.is_ready
            && self
                .started
                .is_some_and(|started| now.duration_since(started) > RECOVERY);
        self.crash.filter(|_| !has_recovered)
    }
}

impl Consumer {
    /// `None` if it has finished.
    pub fn parse(kind: &'static Kind, json: &str) -> serde_json::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Wire {
            metadata: Metadata,
            spec: Placement,
            #[serde(default)]
            status: Value,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Placement {
            node_name: Option<String>,
        }
        let Wire {
            metadata,
            spec,
            status,
        } = serde_json::from_str(json)?;
        let items = |field: &str| status[field].as_array().into_iter().flatten();
        let condition = |name: &str| {
            items("conditions")
                .find(|condition| condition["type"] == name)
                .unwrap_or(&Value::Null)
        };
        let has_finished = matches!(status["phase"].as_str(), Some("Succeeded" | "Failed"))
            || ["Complete", "Failed"]
                .iter()
                .any(|name| condition(name)["status"] == "True");
        if has_finished {
            return Ok(None);
        }
        let object: Object = serde_json::from_str(json)?;
        let created = metadata.creation_timestamp.unwrap_or_default();
        // The API server dates the binding, and the node dates its own first sight of the Pod, a moment later.
        let bound = time(&condition("PodScheduled")["lastTransitionTime"]).unwrap_or(created);
        let first_seen = time(&status["startTime"]).unwrap_or(bound);
        let mut containers: Vec<_> = items("containerStatuses")
            .chain(items("initContainerStatuses"))
            .map(ContainerState::read)
            .collect();
        if containers.is_empty() && status["phase"] == "Running" {
            // Some virtual kubelets report no containers.
            let running = |name: &str| ContainerState {
                name: name.into(),
                started: Some(first_seen),
                is_ready: true,
                crash: None,
                has_ever_run: true,
                cannot_start: None,
            };
            containers.extend(
                object
                    .spec
                    .containers
                    .iter()
                    .map(|container| running(&container.name)),
            );
        }
        let controller = metadata
            .owner_references
            .iter()
            .find(|owner| owner["controller"] == true);
        Ok(Some(Self {
            kind,
            controller: controller.and_then(|owner| OwnerReference::deserialize(owner).ok()),
            itself: OwnerReference {
                api_version: kind.api_version.into(),
                kind: kind.name.into(),
                name: metadata.name,
                uid: metadata.uid,
            },
            view: object.to_compact_json()?,
            created,
            ends_by: metadata.deletion_timestamp,
            is_scheduled: spec.node_name.is_some() || status["phase"] == "Running",
            is_unschedulable: condition("PodScheduled")["reason"] == "Unschedulable",
            is_ready: condition("Ready")["status"] == "True",
            readiness_changed: time(&condition("Ready")["lastTransitionTime"]),
            clock_offset: first_seen.duration_since(bound),
            containers,
        }))
    }

    pub fn object(&self) -> Object<'_> {
        serde_json::from_str(&self.view).unwrap_or_default()
    }

    /// Of its running containers, by its node's clock.
    pub fn last_start(&self) -> Option<Timestamp> {
        let containers = self.containers.iter();
        containers.filter_map(|container| container.started).max()
    }

    /// The earliest and the latest time, by the cluster's clock, at which a container that reports this start read its Secrets.
    pub fn reading_time(&self, started: Timestamp) -> [Timestamp; 2] {
        let shifted =
            |by: SignedDuration| started.checked_add(by).unwrap_or(started).max(self.created);
        let earliest = shifted(-START_DELAY - self.clock_offset.max(SignedDuration::ZERO));
        let latest = shifted(-self.clock_offset.min(SignedDuration::ZERO));
        [earliest, latest.checked_add(ROUNDING).unwrap_or(latest)]
    }
}
