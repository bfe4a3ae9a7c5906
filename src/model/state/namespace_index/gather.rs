//! Follows links from a few objects to all that a decision about them reads.

use super::links::{self, IndexKey, Links};
use super::{Indexed, Key};
use crate::model::selector::{Requirement, Selector};
use crate::model::state::{Namespace, Resource, WorkloadKey, digest};
use crate::model::workload::{KINDS, PodSummary, view::Pod};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    NoWorkloads,
    /// Workloads are found, and lead nowhere.
    NearestWorkloads,
    All,
}

/// Listed Pods and Jobs tie objects together too: an old Pod may have a Secret that its workload no longer names.
#[derive(Default)]
pub struct PodLinks {
    ties: Vec<Vec<Key>>,
    by_key: HashMap<Key, Vec<usize>>,
}

impl PodLinks {
    pub fn new(whole: &Namespace, links: &Links, consumers: &[Arc<PodSummary>]) -> Self {
        let mut pods = Self::default();
        for (at, consumer) in consumers.iter().enumerate() {
            let object = consumer.object();
            let ties = GroupBuilder::neighbours(whole, links, |gather| {
                let Some(pod) = consumer.kind.pod(&object) else {
                    return;
                };
                gather.follow_pod(pod);
                if let Some((kind, name)) = pod.workload()
                    && let Some(kind) = KINDS.iter().find(|known| known.name == kind)
                {
                    gather.add(&Key::Workload(WorkloadKey {
                        kind,
                        name: name.into(),
                    }));
                }
            });
            for key in &ties {
                pods.by_key.entry(key.clone()).or_default().push(at);
            }
            pods.ties.push(ties);
        }
        pods
    }
}

pub struct GroupBuilder<'a> {
    whole: &'a Namespace,
    links: &'a Links,
    depth: Depth,
    pods: Option<&'a PodLinks>,
    part: Namespace,
    /// Found, and not followed yet.
    pending: Vec<Indexed>,
    /// The long lists that have been gone through.
    visited: BTreeSet<u64>,
    listed: BTreeSet<usize>,
}

impl<'a> GroupBuilder<'a> {
    pub fn new(
        whole: &'a Namespace,
        links: &'a Links,
        depth: Depth,
        pods: Option<&'a PodLinks>,
    ) -> Self {
        let part = Namespace {
            meta: whole.meta.clone(),
            ..Namespace::default()
        };
        Self {
            whole,
            links,
            depth,
            pods,
            part,
            pending: Vec::new(),
            visited: BTreeSet::new(),
            listed: BTreeSet::new(),
        }
    }

    /// What one step finds.
    pub fn neighbours(
        whole: &'a Namespace,
        links: &'a Links,
        step: impl FnOnce(&mut Self),
    ) -> Vec<Key> {
        let mut gather = Self::new(whole, links, Depth::All, None);
        step(&mut gather);
        gather.pending.iter().map(Indexed::key).collect()
    }

    /// With the positions of its Pods and Jobs in their list.
    pub fn finish(mut self) -> (Namespace, BTreeSet<usize>) {
        while let Some(object) = self.pending.pop() {
            if self.depth == Depth::All || !matches!(object, Indexed::Workload(..)) {
                self.follow(&object);
            }
            let Some(pods) = self.pods else { continue };
            for at in pods.by_key.get(&object.key()).into_iter().flatten() {
                if self.listed.insert(*at) {
                    self.add_all(pods.ties.get(*at).map_or(&[], Vec::as_slice));
                }
            }
        }
        (self.part, self.listed)
    }

    /// Returns whether it exists, and is new to the part.
    pub fn add(&mut self, key: &Key) -> bool {
        let found = if self.part.get(key).is_some() {
            None
        } else {
            self.whole.get(key)
        };
        let Some(object) = found else { return false };
        self.part.insert(object.clone());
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
            if self.part.get(&candidate).is_none()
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
