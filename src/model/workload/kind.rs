//! The kinds that get flags. Everything that differs between them is in this table.

use super::view::{Object, Pod};
use crate::model::flags::values::Checksum;
use serde_json::{Value, value::RawValue};
use std::collections::BTreeMap;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kind {
    pub name: &'static str,
    pub api_version: &'static str,
    pub plural: &'static str,
    pub place: Place,
    /// Its template can change, so it is watched, and patched on update too.
    pub mutable: bool,
    /// It gets the reload annotation and the checksum.
    pub restarts: bool,
}

/// Where the Pod's metadata and spec are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    Itself,
    Template,
    JobTemplate,
}

const fn kind(
    name: &'static str,
    api_version: &'static str,
    plural: &'static str,
    place: Place,
) -> Kind {
    Kind {
        name,
        api_version,
        plural,
        place,
        mutable: true,
        restarts: true,
    }
}

pub static KINDS: [Kind; 6] = [
    kind("Deployment", "apps/v1", "deployments", Place::Template),
    kind("StatefulSet", "apps/v1", "statefulsets", Place::Template),
    kind("DaemonSet", "apps/v1", "daemonsets", Place::Template),
    // Reloader would run a CronJob off schedule.
    Kind {
        restarts: false,
        ..kind("CronJob", "batch/v1", "cronjobs", Place::JobTemplate)
    },
    Kind {
        mutable: false,
        restarts: false,
        ..kind("Job", "batch/v1", "jobs", Place::Template)
    },
    Kind {
        mutable: false,
        restarts: false,
        ..kind("Pod", "v1", "pods", Place::Itself)
    },
];

impl Kind {
    pub fn named(group: &str, name: &str) -> Option<&'static Self> {
        KINDS
            .iter()
            .find(|kind| kind.name == name && kind.group() == group)
    }

    pub fn group(&self) -> &'static str {
        self.api_version
            .split_once('/')
            .map_or("", |(group, _)| group)
    }

    pub fn is_pod(&self) -> bool {
        self.place == Place::Itself
    }

    /// The JSON pointer of the Pod or its template.
    pub fn pointer(&self) -> &'static str {
        match self.place {
            Place::Itself => "",
            Place::Template => "/spec/template",
            Place::JobTemplate => "/spec/jobTemplate/spec/template",
        }
    }

    /// Stands for the Pod spec of an object, whatever its annotations say. `None` if it nests too deep to read.
    pub fn pod_spec_checksum(&self, json: &str) -> Option<Checksum> {
        let mut part: &RawValue = serde_json::from_str(json).ok()?;
        for field in self.pointer().split('/').skip(1).chain(["spec"]) {
            part = serde_json::from_str::<BTreeMap<String, &RawValue>>(part.get())
                .ok()?
                .remove(field)?;
        }
        // Read and written again, so that the order of fields does not matter.
        let canonical = serde_json::from_str::<Value>(part.get()).ok()?.to_string();
        Some(Checksum::of([("", canonical.as_bytes())].into_iter()))
    }

    pub fn pod<'a>(&self, object: &'a Object<'a>) -> Option<Pod<'a>> {
        let spec = &object.spec;
        match self.place {
            Place::Itself => Some(Pod::new(
                Some(&object.metadata),
                &spec.containers,
                &spec.init_containers,
                &spec.volumes,
            )),
            Place::Template => Some(spec.template.as_ref()?.pod()),
            Place::JobTemplate => Some(spec.job_template.as_ref()?.spec.template.as_ref()?.pod()),
        }
    }
}
