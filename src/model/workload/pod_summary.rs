//! A Pod or a Job that has not finished, summarised. They are never watched, only listed when a decision needs them.

use super::container::{ContainerSpec, ContainerState, time};
use super::{Kind, PodQuery, view::Object};
use crate::api::{Metadata, null_as_default};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;

/// Between a container's reading of its Secrets and the start that the kubelet reports.
const START_DELAY: SignedDuration = SignedDuration::from_secs(1);
/// Kubernetes cuts times to whole seconds.
const ROUNDING: SignedDuration = SignedDuration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OwnerReference {
    pub api_version: String,
    pub kind: String,
    pub name: String,
    pub uid: String,
}

/// Those of a namespace's unfinished Pods and Jobs that `query` takes.
#[derive(Clone)]
pub struct Listing {
    /// When the request was made.
    pub listed_at: Timestamp,
    pub query: Arc<PodQuery>,
    pub unfinished: Vec<Arc<PodSummary>>,
    /// The kind and name of one that could not be read. It may use any Secret.
    pub unreadable: Option<Arc<str>>,
}

impl Listing {
    pub fn new(listed_at: Timestamp, query: PodQuery) -> Self {
        Self {
            listed_at,
            query: query.into(),
            unfinished: Vec::new(),
            unreadable: None,
        }
    }

    pub fn add(&mut self, kind: &'static Kind, json: &str) {
        match PodSummary::parse(kind, json) {
            Ok(consumer) => self.unfinished.extend(consumer.map(Arc::new)),
            Err(_) => {
                let object: Value = serde_json::from_str(json).unwrap_or_default();
                let name = object["metadata"]["name"].as_str().unwrap_or("?");
                self.unreadable = Some(format!("{} {name}", kind.name).into());
            }
        }
    }

    /// Two selectors can both bring a Pod. The later sight of it stays.
    pub fn drop_repeats(&mut self) {
        let mut seen = std::collections::HashSet::new();
        self.unfinished.reverse();
        self.unfinished
            .retain(|one| seen.insert(one.itself.uid.clone()));
        self.unfinished
            .sort_by(|one, other| one.itself.name.cmp(&other.itself.name));
    }

    pub fn narrowed(&self, unfinished: Vec<Arc<PodSummary>>) -> Self {
        Self {
            listed_at: self.listed_at,
            query: self.query.clone(),
            unfinished,
            unreadable: self.unreadable.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Deletion {
    pub asked_at: Timestamp,
    /// Its containers end by this time.
    pub ends_by: Timestamp,
}

#[derive(Debug)]
pub struct PodSummary {
    pub kind: &'static Kind,
    pub itself: OwnerReference,
    pub controller: Option<OwnerReference>,
    view: Box<str>,
    pub created: Timestamp,
    pub deletion: Option<Deletion>,
    /// Its containers are not restarted when they have done their work.
    pub runs_once: bool,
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

impl PodSummary {
    /// `None` if it has finished.
    fn parse(kind: &'static Kind, json: &str) -> serde_json::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Wire {
            metadata: Metadata,
            spec: Spec,
            #[serde(default)]
            status: Value,
        }
        #[derive(Deserialize, Default)]
        #[serde(default, rename_all = "camelCase")]
        struct Spec {
            node_name: Option<String>,
            restart_policy: Option<String>,
            #[serde(deserialize_with = "null_as_default")]
            containers: Vec<ContainerSpec>,
            #[serde(deserialize_with = "null_as_default")]
            init_containers: Vec<ContainerSpec>,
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
        // Some virtual kubelets report no containers.
        let is_terse = status["phase"] == "Running" && items("containerStatuses").next().is_none();
        let assumed = json!(
            is_terse
                .then(|| json!({"ready": true, "state": {"running": {"startedAt": first_seen}}}))
        );
        let read = |container: ContainerSpec, list, is_init| {
            let reported = items(list).find(|status| status["name"] == *container.name);
            ContainerState::read(container, is_init, reported.unwrap_or(&assumed))
        };
        let containers = spec
            .containers
            .into_iter()
            .map(|one| read(one, "containerStatuses", false));
        let init = spec
            .init_containers
            .into_iter()
            .map(|one| read(one, "initContainerStatuses", true));
        let containers = containers.chain(init).collect();
        let grace = SignedDuration::from_secs(metadata.deletion_grace_period_seconds.unwrap_or(0));
        let deletion = metadata.deletion_timestamp.map(|ends_by| Deletion {
            asked_at: ends_by.checked_sub(grace).unwrap_or(ends_by),
            ends_by,
        });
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
            deletion,
            runs_once: spec.restart_policy.is_some_and(|policy| policy != "Always"),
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

    /// The earliest and the latest time, by the cluster's clock, at which a container that reports this start read its Secrets.
    pub fn reading_time(&self, started: Timestamp) -> [Timestamp; 2] {
        let shifted =
            |by: SignedDuration| started.checked_add(by).unwrap_or(started).max(self.created);
        let earliest = shifted(-START_DELAY - self.clock_offset.max(SignedDuration::ZERO));
        let latest = shifted(-self.clock_offset.min(SignedDuration::ZERO));
        [earliest, latest.checked_add(ROUNDING).unwrap_or(latest)]
    }
}
