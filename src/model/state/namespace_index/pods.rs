//! The unfinished Pods and Jobs of one namespace, filed so that a decision finds its own without going through the others.

use super::Indexed;
use super::links::{self, IndexKey};
use crate::model::selector::Selector;
use crate::model::state::{Name, Resource, Secret, WorkloadKey, digest};
use crate::model::workload::{Kind, PodSummary};
use jiff::SignedDuration;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A Pod's or a Job's name and kind.
type Id = (Name, &'static Kind);

#[derive(Default)]
pub struct PodIndex {
    /// Each summary stands under the digests of each of its index keys and of its id. One ordered map is far smaller than a list for each key.
    filed: BTreeMap<(u64, u64), Arc<PodSummary>>,
    /// These could not be read, so they may use any Secret.
    unreadable: BTreeSet<Id>,
    /// Each workload's newest evicted Pod, after an earlier one that it may have replaced. They outlast their deletion, as a StatefulSet deletes them at once.
    evicted: BTreeMap<WorkloadKey, Vec<Arc<PodSummary>>>,
}

/// An eviction is forgotten once the namespace has one that is this much later.
const EVICTION_AGE: SignedDuration = SignedDuration::from_hours(1);

fn index_keys_of(summary: &PodSummary) -> Vec<u64> {
    let mut keys = vec![digest(&IndexKey::Every)];
    let object = summary.object();
    let Some(pod) = summary.kind.pod(&object) else {
        return keys;
    };
    keys.extend(links::families_of_pod(pod).map(|family| digest(&IndexKey::Uses(family))));
    if let Some((kind, name)) = pod.workload() {
        keys.push(digest(&IndexKey::Template(kind, name)));
    }
    // Any other Pod that lacks its Secret is found by its workload, or is not counted.
    if summary.has_unknown_controller {
        keys.push(digest(&IndexKey::SelectsAnything));
        let labels = pod.labels().iter();
        keys.extend(labels.map(|(key, value)| digest(&IndexKey::Labelled(key, value))));
    }
    keys
}

impl PodIndex {
    /// Stores what was read of a Pod or Job. `Ok(None)` takes it out. Returns the summaries that went and came,
    /// or `None` if nothing has changed.
    pub(super) fn set(
        &mut self,
        id: Id,
        read: serde_json::Result<Option<PodSummary>>,
    ) -> Option<Vec<Arc<PodSummary>>> {
        let readability_changed = match read {
            Ok(_) => self.unreadable.remove(&id),
            Err(_) => self.unreadable.insert(id.clone()),
        };
        let mut new = read.ok().flatten();
        let evicted = new
            .take_if(|new| new.is_evicted)
            .and_then(|pod| self.note_eviction(pod));
        let id = digest(&id);
        let old = self.filed.get(&(digest(&IndexKey::Every), id));
        if old.map(|old| &**old) == new.as_ref() {
            return (readability_changed || evicted.is_some()).then(|| Vec::from_iter(evicted));
        }
        let (old, new) = (old.cloned(), new.map(Arc::new));
        for key in old.iter().flat_map(|old| index_keys_of(old)) {
            self.filed.remove(&(key, id));
        }
        if let Some(new) = &new {
            for key in index_keys_of(new) {
                self.filed.insert((key, id), new.clone());
            }
        }
        Some(old.into_iter().chain(new).collect())
    }

    /// Returns the summary, unless it is known already or belongs to no workload.
    fn note_eviction(&mut self, pod: PodSummary) -> Option<Arc<PodSummary>> {
        let workload = pod.kind.pod(&pod.object()).and_then(WorkloadKey::of_pod)?;
        let is_recent = |known: &Arc<PodSummary>| {
            pod.ended()[0].duration_since(known.ended()[0]) < EVICTION_AGE
        };
        self.evicted.retain(|_, pods| pods.iter().any(is_recent));
        let pods = self.evicted.entry(workload).or_default();
        if pods.iter().any(|known| known.uid == pod.uid) {
            return None;
        }
        let pod = Arc::new(pod);
        pods.push(pod.clone());
        pods.sort_by_key(|pod| pod.created);
        let newest = pods.pop()?;
        // Replicas are evicted side by side, so the last but one is often a sibling. The first of them ended earliest.
        pods.retain(|other| other.checksums() == newest.checksums());
        let earlier = pods
            .iter()
            .rfind(|other| newest.replaces(other))
            .or(pods.first());
        *pods = earlier.cloned().into_iter().chain([newest]).collect();
        Some(pod)
    }

    /// Returns an evicted Pod of the workload and its replacement, if that was evicted too.
    pub fn evicted_of(&self, key: &WorkloadKey) -> Option<[&PodSummary; 2]> {
        match &self.evicted.get(key)?[..] {
            [first, second] if second.replaces(first) => Some([first, second]),
            _ => None,
        }
    }

    fn under(&self, key: IndexKey) -> impl Iterator<Item = &PodSummary> + use<'_> {
        let key = digest(&key);
        self.filed
            .range((key, 0)..=(key, u64::MAX))
            .map(|(_, summary)| &**summary)
    }

    pub fn names(&self, kind: &Kind) -> Vec<Name> {
        let readable = self.under(IndexKey::Every).map(|one| (&one.name, one.kind));
        let unreadable = self.unreadable.iter().map(|(name, kind)| (name, *kind));
        let of_kind = readable.chain(unreadable).filter(|(_, own)| *own == kind);
        of_kind.map(|(name, _)| name.clone()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.filed.is_empty() && self.unreadable.is_empty()
    }

    /// Returns the kind and name of a Pod or Job that could not be read.
    pub fn unreadable(&self) -> Option<String> {
        let (name, kind) = self.unreadable.first()?;
        Some(format!("{} {name}", kind.name))
    }

    pub fn of_workload(&self, key: &WorkloadKey) -> impl Iterator<Item = &PodSummary> + use<'_> {
        self.under(IndexKey::Template(key.kind.name, &key.name))
    }

    /// Returns the Pods and Jobs that use this Secret, among others that use one of a related name.
    pub fn of_secret(&self, name: &str, secret: &Secret) -> Vec<&PodSummary> {
        self.using(links::families_of_secret(name, secret))
    }

    /// Returns the Pods and Jobs that may use or name this resource, and the unknown controllers' Pods that it selects.
    pub fn of_resource(&self, resource: &Resource) -> Vec<&PodSummary> {
        let mut pods = self.using(links::families_of_resource(resource));
        pods.extend(
            resource
                .selector()
                .into_iter()
                .flat_map(|selector| self.selected_by(selector)),
        );
        pods
    }

    pub(super) fn of_object(&self, object: &Indexed) -> Vec<&PodSummary> {
        match object {
            Indexed::Resource(resource) => self.of_resource(resource),
            Indexed::Secret(name, secret) => self.of_secret(name, secret),
            Indexed::Workload(key, _) => self.of_workload(key).collect(),
        }
    }

    fn using(&self, [first, second]: [&str; 2]) -> Vec<&PodSummary> {
        let mut pods: Vec<_> = self.under(IndexKey::Uses(first)).collect();
        if second != first {
            pods.extend(self.under(IndexKey::Uses(second)));
        }
        pods
    }

    fn selected_by(&self, selector: &Selector) -> Vec<&PodSummary> {
        let mut candidates = Vec::new();
        match selector.needed_labels().last() {
            Some(needed) => {
                for value in &needed.values {
                    candidates.extend(self.under(IndexKey::Labelled(&needed.key, value)));
                }
            }
            None => candidates.extend(self.under(IndexKey::SelectsAnything)),
        }
        candidates.retain(|summary| {
            let object = summary.object();
            let pod = summary.kind.pod(&object);
            pod.is_some_and(|pod| selector.matches(|label| pod.label(label)))
        });
        candidates
    }
}
