//! A workload of a kind that is watched, summarised.

use super::health_baselines::{self, HealthBaseline, HealthBaselines};
use super::{Name, digest};
use crate::model::flags::values::Checksum;
use crate::model::workload::{KINDS, Kind, Progress, view::Object, view::Pod};
use jiff::Timestamp;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkloadKey {
    pub kind: &'static Kind,
    pub name: Name,
}

impl WorkloadKey {
    /// Returns the key of the workload that made this Pod, if that is of a kind that we know.
    pub fn of_pod(pod: Pod) -> Option<Self> {
        let (kind, name) = pod.workload()?;
        let kind = KINDS.iter().find(|known| known.name == kind)?;
        let name = name.into();
        Some(Self { kind, name })
    }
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
    /// This digest changes whenever Reloader restarts the workload.
    pub reloader_fields: u64,
    /// The checksum of its template as its user wrote it.
    pub template: Checksum,
    /// A Pod of that template has been ready, so what fails now is no deploy that never worked.
    pub has_run: bool,
    /// The stored health baselines, by Secret. Those from before a deploy name another template.
    pub health_baselines: Box<[(String, HealthBaseline)]>,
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
        let written = kind.template_in(json).unwrap_or_default();
        let stored = object.metadata.annotation(|a| &a.health_baselines);
        let health_baselines = stored.map_or_else(HealthBaselines::new, |text| {
            health_baselines::read(text, &written)
        });
        let template = health_baselines::user_template_checksum(written);
        let progress = (kind.read_progress)(json)?;
        Ok(Self {
            resource_version: metadata.resource_version.parse().unwrap_or(0),
            uid: metadata.uid.into(),
            created: metadata.creation_timestamp.unwrap_or_default(),
            view: object.to_compact_json()?,
            progress,
            reloader_fields: digest(
                &kind
                    .pod(&object)
                    .map(|pod| pod.reloader_fields().collect::<Vec<_>>()),
            ),
            template,
            has_run: progress.has_run()
                || health_baselines
                    .values()
                    .any(|record| record.template == template),
            health_baselines: health_baselines.into_iter().collect(),
        })
    }

    /// Carries `has_run` over from the version before, as a rollout for a flag hides it from the counts.
    pub fn after(mut self, before: Option<&Self>) -> Self {
        self.has_run |= before.is_some_and(|old| {
            old.has_run && (&old.uid, old.template) == (&self.uid, self.template)
        });
        self
    }

    /// Returns a digest of everything that a decision reads.
    pub fn digest(&self) -> u64 {
        digest(&(&self.uid, &self.view, self.progress, self.template))
    }

    pub fn object(&self) -> Object<'_> {
        serde_json::from_str(&self.view).unwrap_or_default()
    }
}
