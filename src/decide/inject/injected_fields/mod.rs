//! The fields that we inject into a workload. A patch is the difference between the fields found and those wanted.
//!
//! The annotations' formats are stored in users' clusters, most of them in Pod templates, where any
//! change is a rollout.

pub mod entries;
pub mod files;

use super::reload::ReloaderAdditions;
use crate::model::flags::values::Checksum;
use crate::model::state::Revision;
use crate::model::workload::Kind;
use crate::model::workload::SecretName;
use crate::model::workload::view::{Meta, Pod, comma_separated};
use entries::Entry;
use files::InjectedVolumes;
use jiff::Timestamp;
use std::borrow::Cow;
use std::fmt::Write;

/// The revision of a Secret that a workload's Pods started with.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum ObservedChecksum {
    /// The Secret did not exist yet.
    Pending,
    Known(Revision),
}

impl ObservedChecksum {
    pub fn revision(self) -> Option<Revision> {
        match self {
            Self::Pending => None,
            Self::Known(revision) => Some(revision),
        }
    }
}

/// The observed revision of each Secret. An annotation stores them as `secret=revision,secret=pending`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ObservedChecksums<'a>(pub Vec<(SecretName<'a>, ObservedChecksum)>);

impl<'a> ObservedChecksums<'a> {
    fn parse(text: Option<&'a str>) -> Self {
        let observed = |entry: &'a str| match entry.split_once('=')? {
            (secret, "pending") => Some((secret.into(), ObservedChecksum::Pending)),
            (secret, hex) => Some((
                secret.into(),
                ObservedChecksum::Known(Revision::parse(hex)?),
            )),
        };
        Self(comma_separated(text).filter_map(observed).collect())
    }

    pub fn get(&self, secret: &str) -> Option<ObservedChecksum> {
        self.0
            .iter()
            .find(|(name, _)| name == secret)
            .map(|(_, observed)| *observed)
    }

    pub fn revision(&self, secret: &str) -> Option<Revision> {
        self.get(secret)?.revision()
    }

    pub fn secrets(&self) -> Vec<&str> {
        self.0.iter().map(|(secret, _)| &**secret).collect()
    }

    pub fn text(&self) -> Option<String> {
        let mut text = String::with_capacity(64 * self.0.len());
        for (secret, observed) in &self.0 {
            text.extend([if text.is_empty() { "" } else { "," }, secret, "="]);
            match observed {
                ObservedChecksum::Pending => text.push_str("pending"),
                ObservedChecksum::Known(checksum) => {
                    // Writing to a String cannot fail.
                    let _ = write!(text, "{checksum}");
                }
            }
        }
        (!text.is_empty()).then_some(text)
    }
}

/// The fields that we inject into a Pod template or a Pod.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InjectedPodFields<'a> {
    /// The Secrets whose entries or volumes are ours. An entry or a volume for any other Secret is the user's.
    pub injected: Vec<SecretName<'a>>,
    pub entries: Vec<Entry<'a>>,
    pub files: InjectedVolumes<'a>,
    /// The Secrets that Pods get at their own admission, with `mode: Pod`.
    pub pod_secrets: Vec<SecretName<'a>>,
    pub checksums: ObservedChecksums<'a>,
    pub reload: ReloaderAdditions<'a>,
}

impl<'a> InjectedPodFields<'a> {
    pub fn read(kind: &Kind, pod: Pod<'a>) -> Self {
        let names = |list| comma_separated(list).map(Cow::from).collect::<Vec<_>>();
        // A Pod has an annotation of its own, so that what its template got does not spread to containers added since.
        let injected = names(pod.annotation(|a| {
            if kind.is_pod() {
                &a.injected_in_pod
            } else {
                &a.injected
            }
        }));
        let checksums = ObservedChecksums::parse(pod.annotation(|a| &a.checksum));
        Self {
            entries: Entry::all_in(pod, &injected, &checksums.secrets()),
            files: InjectedVolumes::read(pod, &injected),
            injected,
            pod_secrets: names(pod.annotation(|a| &a.pod_secrets)),
            checksums,
            reload: ReloaderAdditions::read(pod.meta),
        }
    }

    pub fn secrets(&self) -> impl Iterator<Item = &SecretName<'a>> {
        self.injected.iter().chain(&self.pod_secrets)
    }

    /// Returns the containers that get `secret`, each with whether the Secret is optional.
    pub fn containers_with(&self, secret: &str) -> impl Iterator<Item = (&'a str, bool)> {
        let entries = self
            .entries
            .iter()
            .filter(move |entry| entry.secret == secret);
        entries
            .map(|entry| (entry.container, entry.optional))
            .chain(self.files.containers_with(secret))
    }

    pub fn has(&self, secret: &str) -> bool {
        self.secrets().any(|ours| ours == secret)
    }

    /// Returns true if both give the same Secrets to the same containers in the same order. No smaller difference is
    /// worth a rollout.
    pub fn delivers_as(&self, other: &Self) -> bool {
        let delivery = |entry: &Entry<'a>| (entry.container, entry.secret.clone());
        self.pod_secrets == other.pod_secrets
            && self.files.mounts == other.files.mounts
            && self
                .entries
                .iter()
                .map(delivery)
                .eq(other.entries.iter().map(delivery))
    }

    /// Returns a hash by which the workload controller and the webhook see whether they want the same fields.
    pub fn fingerprint(&self) -> Checksum {
        let entries = self
            .entries
            .iter()
            .map(|entry| format!("{}:{}", entry.container, entry.secret));
        let mounts = self
            .files
            .mounts
            .iter()
            .map(|mount| format!("{}:{}:{}", mount.container, mount.secret, mount.path));
        let parts = [
            entries.chain(mounts).collect::<Vec<_>>().join(","),
            self.pod_secrets.join(","),
            self.checksums.text().unwrap_or_default(),
        ];
        Checksum::of([("", parts.join(" ").as_bytes())].into_iter())
    }
}

/// The fields that we inject into the workload's own annotations. Changing them restarts no Pod.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InjectedWorkloadFields<'a> {
    pub reload: ReloaderAdditions<'a>,
    /// The revisions that stand in for checksums that the template lacks, since adding one there would be a rollout.
    pub assumed_revisions: ObservedChecksums<'a>,
    /// The checksums that the template had before the workload joined a trial.
    pub before_trial: ObservedChecksums<'a>,
    /// When we last rolled the workload.
    pub rolled_at: Option<Timestamp>,
    /// The `healthy-before` annotation. The workload controller writes it, and the webhook only keeps
    /// it from being dropped.
    pub health_baselines: Option<&'a str>,
}

impl<'a> InjectedWorkloadFields<'a> {
    pub fn read(meta: &'a Meta<'a>) -> Self {
        Self {
            reload: ReloaderAdditions::read(Some(meta)),
            assumed_revisions: ObservedChecksums::parse(meta.annotation(|a| &a.assumed_revisions)),
            before_trial: ObservedChecksums::parse(meta.annotation(|a| &a.before_trial)),
            rolled_at: meta
                .annotation(|a| &a.rolled_at)
                .and_then(|time| time.parse().ok()),
            health_baselines: meta.annotation(|a| &a.health_baselines),
        }
    }
}
