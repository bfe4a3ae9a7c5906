//! A Pod or a Job that has not finished, summarised. The leader holds thousands, so replicas share what they have in common.

use super::container::{ContainerSpec, ContainerState, time};
use super::{KINDS, Kind, view::Object};
use crate::api::{Metadata, null_as_default};
use crate::model::pool;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;

/// A container reads its Secrets up to this long before the start that the kubelet reports.
const START_DELAY: SignedDuration = SignedDuration::from_secs(1);
/// Kubernetes cuts times to whole seconds.
const ROUNDING: SignedDuration = SignedDuration::from_secs(1);
/// The API server names each Pod's volume for its token by this and a random ending.
const TOKEN_VOLUME: &str = "kube-api-access-";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OwnerReference {
    pub api_version: String,
    pub kind: String,
    pub name: String,
    pub uid: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deletion {
    pub asked_at: Timestamp,
    /// Its containers end by this time.
    pub ends_by: Timestamp,
}

#[derive(Debug, PartialEq)]
pub struct PodSummary {
    pub kind: &'static Kind,
    pub name: Arc<str>,
    pub uid: Box<str>,
    /// The owner reference of its controller, as JSON.
    controller: Option<Arc<str>>,
    /// True if a controller would replace the Pod, and that is of no kind that we watch.
    pub has_unknown_controller: bool,
    /// The webhook's view of it, as JSON.
    view: Arc<str>,
    pub created: Timestamp,
    pub deletion: Option<Deletion>,
    /// Its containers are not restarted when they have done their work.
    pub runs_once: bool,
    /// It has a node, so its containers may have started.
    pub is_scheduled: bool,
    pub is_unschedulable: bool,
    /// True if its kubelet has ended it after its start. It is kept only as a record of that.
    pub is_evicted: bool,
    pub is_ready: bool,
    /// This time is by its node's clock.
    pub readiness_changed: Option<Timestamp>,
    /// How far its node's clock may be ahead of the API server's, or behind if negative.
    clock_offset: SignedDuration,
    pub containers: Box<[ContainerState]>,
}

impl PodSummary {
    /// Returns `None` if the Pod or Job has finished, unless the Pod was evicted.
    pub fn parse(kind: &'static Kind, json: &str) -> serde_json::Result<Option<Self>> {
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
        let runs_once = spec
            .restart_policy
            .as_ref()
            .is_some_and(|policy| policy != "Always");
        // Only its kubelet ends a Pod that restarts its containers and is not deleted. It may give no reason.
        let is_evicted = has_finished
            && !runs_once
            && metadata.deletion_timestamp.is_none()
            && status["reason"]
                .as_str()
                .is_none_or(|reason| reason == "Evicted")
            && items("containerStatuses").next().is_some();
        if has_finished && !is_evicted {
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

        let owner = kind.pod(&object).and_then(|pod| pod.workload());
        let is_unknown = |name| name != "Node" && KINDS.iter().all(|known| known.name != name);
        let mut view = String::from(object.to_compact_json()?);
        let mut volumes = object.spec.volumes.iter().map(|volume| &*volume.name);
        if let Some(token) = volumes.find(|name| name.starts_with(TOKEN_VOLUME)) {
            view = view.replace(token, TOKEN_VOLUME);
        }
        Ok(Some(Self {
            kind,
            name: metadata.name[..].into(),
            uid: metadata.uid[..].into(),
            controller: controller.map(|owner| pool::share(owner.to_string().into())),
            has_unknown_controller: !runs_once && owner.is_some_and(|(kind, _)| is_unknown(kind)),
            view: pool::share(view.into()),
            created,
            deletion,
            runs_once,
            is_scheduled: spec.node_name.is_some() || status["phase"] == "Running",
            is_unschedulable: condition("PodScheduled")["reason"] == "Unschedulable",
            is_evicted,
            is_ready: condition("Ready")["status"] == "True",
            readiness_changed: time(&condition("Ready")["lastTransitionTime"]),
            clock_offset: first_seen.duration_since(bound),
            containers,
        }))
    }

    pub fn reference(&self) -> OwnerReference {
        OwnerReference {
            api_version: self.kind.api_version.into(),
            kind: self.kind.name.into(),
            name: self.name.to_string(),
            uid: self.uid.to_string(),
        }
    }

    /// Returns the controller of a Pod that has one, and otherwise the Pod or the Job itself.
    pub fn owner_or_itself(&self) -> OwnerReference {
        let json = self.controller.as_ref().filter(|_| self.kind.is_pod());
        let controller = json.and_then(|json| serde_json::from_str(json).ok());
        controller.unwrap_or_else(|| self.reference())
    }

    /// Replicas of one template have equal views.
    pub fn view(&self) -> &str {
        &self.view
    }

    pub fn object(&self) -> Object<'_> {
        serde_json::from_str(&self.view).unwrap_or_default()
    }

    /// Returns the text of our annotation with its revisions.
    pub fn checksums(&self) -> Option<String> {
        self.object()
            .metadata
            .annotation(|a| &a.checksum)
            .map(String::from)
    }

    /// For an evicted Pod, returns the earliest and the latest time since which it has not been ready.
    pub fn ended(&self) -> [Timestamp; 2] {
        self.readiness_changed
            .map_or([self.created; 2], |time| self.reading_time(time))
    }

    /// Returns whether it was made after `evicted` had ended.
    pub fn replaces(&self, evicted: &Self) -> bool {
        self.created > evicted.created && self.created >= evicted.ended()[0]
    }

    /// Returns whether the Pod has not been ready since one of its containers last started, or since its creation.
    pub fn is_starting(&self) -> bool {
        let has_been_ready_since = |one: &ContainerState| {
            let started = one.started().and_then(|at| at.checked_add(ROUNDING).ok());
            started.is_some_and(|at| Some(at) < self.readiness_changed)
        };
        !self.is_ready && !self.containers.iter().all(has_been_ready_since)
    }

    /// Returns the earliest and the latest time, by the cluster's clock, at which a container that reports this start read its Secrets.
    pub fn reading_time(&self, started: Timestamp) -> [Timestamp; 2] {
        let shifted =
            |by: SignedDuration| started.checked_add(by).unwrap_or(started).max(self.created);
        let earliest = shifted(-START_DELAY - self.clock_offset.max(SignedDuration::ZERO));
        let latest = shifted(-self.clock_offset.min(SignedDuration::ZERO));
        [earliest, latest.checked_add(ROUNDING).unwrap_or(latest)]
    }
}
