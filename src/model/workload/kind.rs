//! The kinds that get flags. Everything that differs between them is in this table.

use super::progress::{self, Progress};
use super::view::{Object, Pod};
use serde_json::{Value, value::RawValue};
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

#[derive(Debug)]
pub struct Kind {
    pub name: &'static str,
    pub api_version: &'static str,
    pub plural: &'static str,
    pub place: Place,
    /// True if the template can change, so the kind is watched, and patched on update too.
    pub mutable: bool,
    /// True if a new template replaces the Pods, so the template gets the checksum.
    pub restarts: bool,
    /// True if the kind gets Reloader's annotation.
    pub is_known_to_reloader: bool,
    /// True if the controller replaces no Pod while one is unready, not even that one.
    pub waits_for_unready_pods: bool,
    /// True if the kind comes from a CRD, which may be absent, or be installed or removed at any time.
    pub is_optional: bool,
    /// Takes the kind of the object's controller, and returns true if that controller would let our patch stand.
    pub may_be_patched_under: fn(&str) -> bool,
    pub read_progress: fn(&str) -> serde_json::Result<Progress>,
}

impl PartialEq for Kind {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Kind {}

impl PartialOrd for Kind {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Kind {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(other.name)
    }
}

impl Hash for Kind {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name.hash(hasher);
    }
}

/// Where in an object the Pod's metadata and spec are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    Itself,
    Template,
    JobTemplate,
}

const DEPLOYMENT: Kind = Kind {
    name: "Deployment",
    api_version: "apps/v1",
    plural: "deployments",
    place: Place::Template,
    mutable: true,
    restarts: true,
    is_known_to_reloader: true,
    waits_for_unready_pods: false,
    is_optional: false,
    may_be_patched_under: |_| false,
    read_progress: progress::of_built_in,
};

const JOB: Kind = Kind {
    name: "Job",
    api_version: "batch/v1",
    plural: "jobs",
    mutable: false,
    restarts: false,
    is_known_to_reloader: false,
    // A CronJob never reconciles the Jobs that it has made.
    may_be_patched_under: |owner| owner == "CronJob",
    read_progress: |_| Ok(Progress::SETTLED),
    ..DEPLOYMENT
};

pub static KINDS: [Kind; 7] = [
    DEPLOYMENT,
    Kind {
        name: "StatefulSet",
        plural: "statefulsets",
        waits_for_unready_pods: true,
        ..DEPLOYMENT
    },
    Kind {
        name: "DaemonSet",
        plural: "daemonsets",
        ..DEPLOYMENT
    },
    Kind {
        name: "Rollout",
        api_version: "argoproj.io/v1alpha1",
        plural: "rollouts",
        is_known_to_reloader: false,
        is_optional: true,
        read_progress: progress::of_argo_rollout,
        ..DEPLOYMENT
    },
    // A CronJob does not get Reloader's annotation, because Reloader would run it off schedule.
    Kind {
        name: "CronJob",
        plural: "cronjobs",
        place: Place::JobTemplate,
        mutable: true,
        may_be_patched_under: |_| false,
        ..JOB
    },
    JOB,
    Kind {
        name: "Pod",
        api_version: "v1",
        plural: "pods",
        place: Place::Itself,
        // A Node's Pods mirror static ones, which cannot refer to a Secret.
        may_be_patched_under: |owner| owner != "Node",
        ..JOB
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

    /// Returns the JSON pointer of the Pod or its template.
    pub fn pointer(&self) -> &'static str {
        match self.place {
            Place::Itself => "",
            Place::Template => "/spec/template",
            Place::JobTemplate => "/spec/jobTemplate/spec/template",
        }
    }

    /// Returns an object's Pod template, or `None` if it has none or nests too deep to read.
    pub fn template_in(&self, json: &str) -> Option<Value> {
        let mut part: &RawValue = serde_json::from_str(json).ok()?;
        for field in self.pointer().split('/').skip(1) {
            part = serde_json::from_str::<BTreeMap<String, &RawValue>>(part.get())
                .ok()?
                .remove(field)?;
        }
        serde_json::from_str(part.get()).ok()
    }

    /// Returns the object's Pod or Pod template, or `None` for a Rollout that takes its template from another workload.
    pub fn pod<'a>(&self, object: &'a Object<'a>) -> Option<Pod<'a>> {
        let spec = &object.spec;
        match self.place {
            _ if spec.workload_ref.is_some() => None,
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
