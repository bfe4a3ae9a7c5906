//! Pods and Jobs. They are never watched: a namespace is listed when a decision needs it.

use super::{Pass, later};
use crate::api::Labels;
use crate::model::workload::{Kind, view};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use std::{sync::Arc, time::Duration};

pub struct Listing {
    pub listed_at: Timestamp,
    pub unfinished: Arc<[Consumer]>,
}

/// A Pod or a Job that has not finished.
#[derive(Debug, Default)]
pub struct Consumer {
    pub is_pod: bool,
    pub labels: Labels,
    pub secrets: Vec<String>,
    pub created: Timestamp,
    /// It has a node, so its containers may have started.
    pub placed: bool,
    /// When its first container started, if the kubelet has said.
    pub started: Option<Timestamp>,
}

impl Consumer {
    /// `None` if it has finished.
    pub fn parse(kind: &Kind, json: &str) -> serde_json::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Wire {
            metadata: crate::api::Metadata,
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
        let object = serde_json::from_str::<view::Object>(json)?;
        let items = |field: &str| status[field].as_array().into_iter().flatten();
        let ended = |condition: &Value| {
            matches!(condition["type"].as_str(), Some("Complete" | "Failed"))
                && condition["status"] == "True"
        };
        let finished = matches!(status["phase"].as_str(), Some("Succeeded" | "Failed"))
            || items("conditions").any(ended);
        let starts = items("containerStatuses")
            .filter_map(|container| container["state"]["running"]["startedAt"].as_str());
        Ok((!finished).then(|| Self {
            is_pod: kind.is_pod(),
            secrets: kind
                .pod(&object)
                .into_iter()
                .flat_map(view::Pod::secrets)
                .map(String::from)
                .collect(),
            created: metadata.creation_timestamp.unwrap_or_default(),
            placed: spec.node_name.is_some() || status["phase"] == "Running",
            started: starts.filter_map(|time| time.parse().ok()).min(),
            labels: metadata.labels,
        }))
    }

    pub fn uses(&self, secret: &str) -> bool {
        self.secrets.iter().any(|used| used == secret)
    }

    pub fn is_pod_of(&self, template: view::Pod) -> bool {
        self.is_pod
            && template.labels().iter().all(|(key, value)| {
                self.labels
                    .get(&**key)
                    .is_some_and(|found| *found == **value)
            })
    }
}

impl Pass<'_, '_> {
    /// A listing taken after `question` came up. The longer a question stays open, the less often it is asked again.
    pub(super) fn pods(&mut self, question: super::memory::Fact) -> Option<Arc<[Consumer]>> {
        let asked = self.memory.note(question, self.snapshot.now);
        self.memory.pods_in_use = true;
        let listing = self
            .memory
            .pods
            .as_ref()
            .filter(|listing| listing.listed_at >= asked);
        let answer = listing.map(|listing| (listing.listed_at, listing.unfinished.clone()));
        let is_due = answer.as_ref().is_none_or(|(listed_at, _)| {
            let open_for = listed_at.duration_since(asked).unsigned_abs();
            self.reached(later(
                *listed_at,
                (open_for / 4).clamp(Duration::from_secs(2), Duration::from_secs(300)),
            ))
        });
        self.decision.wants_pods |= is_due;
        answer.map(|(_, unfinished)| unfinished)
    }
}
