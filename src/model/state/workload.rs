//! A workload of a kind that is watched, summarised.

use super::{Name, digest};
use crate::model::flags::values::Checksum;
use crate::model::workload::{Kind, Progress, view::Object};
use jiff::Timestamp;
use serde::Deserialize;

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
    pub progress: Progress,
    /// Changes whenever Reloader restarts it.
    pub reloader_marks: u64,
    /// Of its Pod spec, where there is a `healthy-before` mark to compare that with.
    pub pod_spec: Option<Checksum>,
}

impl Workload {
    pub fn parse(kind: &Kind, json: &str) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            metadata: Identity,
        }
        #[derive(Deserialize, Default)]
        #[serde(default, rename_all = "camelCase")]
        struct Identity {
            resource_version: String,
            uid: String,
            creation_timestamp: Option<Timestamp>,
        }
        let Head { metadata } = serde_json::from_str(json)?;
        let mut object: Object = serde_json::from_str(json)?;
        object.metadata.labels = Default::default();
        let has_mark = object.metadata.annotation(|a| &a.healthy_before).is_some();
        Ok(Self {
            resource_version: metadata.resource_version.parse().unwrap_or(0),
            uid: metadata.uid.into(),
            created: metadata.creation_timestamp.unwrap_or_default(),
            view: object.to_compact_json()?,
            progress: (kind.read_progress)(json)?,
            reloader_marks: digest(
                &kind
                    .pod(&object)
                    .map(|pod| pod.reloader_marks().collect::<Vec<_>>()),
            ),
            pod_spec: if has_mark {
                kind.pod_spec_checksum(json)
            } else {
                None
            },
        })
    }

    /// Changes with anything that a decision reads.
    pub fn digest(&self) -> u64 {
        digest(&(&self.uid, &self.view, self.progress, self.pod_spec))
    }

    pub fn object(&self) -> Object<'_> {
        serde_json::from_str(&self.view).unwrap_or_default()
    }
}
