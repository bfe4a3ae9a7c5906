//! Follows links from a few objects to all that a decision about them reads.

use super::links::{self, IndexKey, Links};
use super::{Indexed, Key, PodIndex};
use crate::model::selector::{Requirement, Selector};
use crate::model::state::{Namespace, Resource, WorkloadKey, digest};
use crate::model::workload::{PodSummary, view::Pod};
use std::collections::{BTreeSet, HashSet};

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    NoWorkloads,
    /// Workloads are found, and lead nowhere.
    NearestWorkloads,
    All,
}

pub struct GroupBuilder<'a> {
    whole: &'a Namespace,
    links: &'a Links,
    depth: Depth,
    pods: Option<&'a PodIndex>,
    group: Namespace,
    /// These objects have been found, and not followed yet.
    pending: Vec<Indexed>,
    /// The digests of the keys whose long lists have been gone through.
    visited: BTreeSet<u64>,
}

impl<'a> GroupBuilder<'a> {
    pub fn new(
        whole: &'a Namespace,
        links: &'a Links,
        depth: Depth,
        pods: Option<&'a PodIndex>,
    ) -> Self {
        let group = Namespace {
            meta: whole.meta.clone(),
            ..Namespace::default()
        };
        Self {
            whole,
            links,
            depth,
            pods,
            group,
            pending: Vec::new(),
            visited: BTreeSet::new(),
        }
    }

    /// Returns the objects that one step finds.
    pub fn neighbours(
        whole: &'a Namespace,
        links: &'a Links,
        step: impl FnOnce(&mut Self),
    ) -> Vec<Key> {
        let mut builder = Self::new(whole, links, Depth::All, None);
        step(&mut builder);
        builder.pending.iter().map(Indexed::key).collect()
    }

    pub fn finish(mut self) -> Namespace {
        let mut followed_pods = HashSet::new();
        while let Some(object) = self.pending.pop() {
            if self.depth == Depth::All || !matches!(object, Indexed::Workload(..)) {
                self.follow(&object);
            }
            for pod in self
                .pods
                .into_iter()
                .flat_map(|pods| pods.of_object(&object))
            {
                if followed_pods.insert(pod.view()) {
                    self.follow_running_pod(pod);
                }
            }
        }
        self.group
    }

    /// Pods tie objects together too: an old Pod may have a Secret that its workload no longer names.
    /// These are the ties that `PodIndex` files a Pod under, so a group is the same from whichever object it is built.
    pub fn follow_running_pod(&mut self, summary: &PodSummary) {
        let object = summary.object();
        let Some(pod) = summary.kind.pod(&object) else {
            return;
        };
        if summary.has_unknown_controller {
            self.follow_pod(pod);
        } else {
            links::families_of_pod(pod).for_each(|family| self.visit(IndexKey::Fills(family)));
        }
        if let Some(key) = WorkloadKey::of_pod(pod) {
            self.add(&Key::Workload(key));
        }
    }

    /// Returns whether it exists, and is new to the group.
    pub fn add(&mut self, key: &Key) -> bool {
        let found = if self.group.get(key).is_some() {
            None
        } else {
            self.whole.get(key)
        };
        let Some(object) = found else { return false };
        self.group.insert(object.clone());
        self.pending.push(object);
        true
    }

    fn add_all(&mut self, keys: &[Key]) {
        for key in keys {
            self.add(key);
        }
    }

    fn visit(&mut self, index_key: IndexKey) {
        let keys = self.links.get(&index_key);
        if keys.len() <= 2 || self.visited.insert(digest(&index_key)) {
            self.add_all(keys);
        }
    }

    fn follow_families(&mut self, [first, second]: [&str; 2]) {
        for family in [Some(first), (second != first).then_some(second)]
            .into_iter()
            .flatten()
        {
            self.visit(IndexKey::Fills(family));
            if self.depth != Depth::NoWorkloads {
                self.visit(IndexKey::Uses(family));
            }
        }
    }

    pub fn follow(&mut self, object: &Indexed) {
        match object {
            Indexed::Resource(resource) => self.follow_resource(resource),
            Indexed::Secret(name, secret) => {
                self.follow_families(links::families_of_secret(name, secret));
                if self.depth == Depth::All {
                    secret
                        .other_owners
                        .iter()
                        .for_each(|uid| self.visit(IndexKey::Uid(uid)));
                }
            }
            Indexed::Workload(key, workload) => {
                let view = workload.object();
                self.visit(IndexKey::Uid(&workload.uid));
                self.visit(IndexKey::Template(key.kind.name, &key.name));
                if let Some(reference) = &view.spec.workload_ref {
                    self.visit(IndexKey::Template(&reference.kind, &reference.name));
                }
                if let Some(pod) = key.kind.pod(&view) {
                    self.follow_pod(pod);
                    // Workloads that give up one lost Secret share a pace. Their own Secrets tie none together.
                    links::injected_families(pod)
                        .for_each(|family| self.visit(IndexKey::Uses(family)));
                }
            }
        }
    }

    pub fn follow_resource(&mut self, resource: &Resource) {
        self.follow_families(links::families_of_resource(resource));
        if let Some(selector) = resource
            .selector()
            .filter(|_| self.depth != Depth::NoWorkloads)
        {
            self.add_selected(selector);
        }
    }

    fn add_selected(&mut self, selector: &Selector) {
        let (whole, links) = (self.whole, self.links);
        let labelled = |wanted: &Requirement| -> Vec<_> {
            wanted
                .values
                .iter()
                .map(|value| links.get(&IndexKey::Labelled(&wanted.key, value)))
                .collect()
        };
        let fewest = selector
            .needed_labels()
            .map(labelled)
            .min_by_key(|lists| lists.iter().map(|list| list.len()).sum::<usize>());
        let candidates = match fewest {
            Some(lists) => lists.concat(),
            None => whole.workloads.keys().cloned().map(Key::Workload).collect(),
        };
        for candidate in candidates {
            if self.group.get(&candidate).is_none()
                && let Some(Indexed::Workload(key, workload)) = whole.get(&candidate)
                && key
                    .kind
                    .pod(&workload.object())
                    .is_some_and(|pod| selector.matches(|label| pod.label(label)))
            {
                self.add(&candidate);
            }
        }
    }

    pub fn follow_pod(&mut self, pod: Pod) {
        links::families_of_pod(pod).for_each(|family| self.visit(IndexKey::Fills(family)));
        let links = self.links;
        let by_label = pod
            .labels()
            .iter()
            .flat_map(|(key, value)| links.get(&IndexKey::Selects(key, value)));
        for candidate in by_label.chain(links.get(&IndexKey::SelectsAnything)) {
            if let Key::Resource(name) = candidate
                && let Some(resource) = self.whole.resources.get(name)
                && resource.matches_labels_of(pod)
            {
                self.add(candidate);
            }
        }
    }
}
