//! A namespace with the means to find what belongs together in it, so that a decision's cost follows the change.
//!
//! The deciding functions know nothing of this. They are handed a `Namespace` that holds only the part that matters,
//! and give the same answer as for the whole.

mod gather;
mod links;
#[cfg(test)]
mod tests;

use super::trial_state::TrialState;
use super::{Name, Namespace, NamespaceMeta, Resource, Secret, Workload, WorkloadKey};
use crate::model::workload::{Listing, view::Pod};
use gather::{Depth, GroupBuilder, PodLinks};
use links::{IndexKey, Links};
use std::{collections::BTreeSet, sync::Arc};

/// Up to this many resources and workloads, going through all is as fast as links, and takes no memory.
const SMALL: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Resource(Name),
    Secret(Name),
    Workload(WorkloadKey),
}

/// One version of an object, perhaps a past one.
#[derive(Clone)]
pub enum Indexed {
    Resource(Arc<Resource>),
    Secret(Name, Arc<Secret>),
    Workload(WorkloadKey, Arc<Workload>),
}

impl Indexed {
    pub fn key(&self) -> Key {
        match self {
            Self::Resource(resource) => Key::Resource(resource.name.clone()),
            Self::Secret(name, _) => Key::Secret(name.clone()),
            Self::Workload(key, _) => Key::Workload(key.clone()),
        }
    }
}

impl Namespace {
    pub fn get(&self, key: &Key) -> Option<Indexed> {
        Some(match key {
            Key::Resource(name) => Indexed::Resource(self.resources.get(name)?.clone()),
            Key::Secret(name) => Indexed::Secret(name.clone(), self.secrets.get(name)?.clone()),
            Key::Workload(key) => Indexed::Workload(key.clone(), self.workloads.get(key)?.clone()),
        })
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        let resources = self.resources.keys().cloned().map(Key::Resource);
        resources
            .chain(self.secrets.keys().cloned().map(Key::Secret))
            .chain(self.workloads.keys().cloned().map(Key::Workload))
    }

    pub fn is_present_version(&self, object: &Indexed) -> bool {
        match (self.get(&object.key()), object) {
            (Some(Indexed::Resource(present)), Indexed::Resource(given)) => {
                Arc::ptr_eq(&present, given)
            }
            (Some(Indexed::Secret(_, present)), Indexed::Secret(_, given)) => {
                Arc::ptr_eq(&present, given)
            }
            (Some(Indexed::Workload(_, present)), Indexed::Workload(_, given)) => {
                Arc::ptr_eq(&present, given)
            }
            _ => false,
        }
    }

    /// Returns the version that it replaces.
    fn insert(&mut self, object: Indexed) -> Option<Indexed> {
        match object {
            Indexed::Resource(resource) => self
                .resources
                .insert(resource.name.clone(), resource)
                .map(Indexed::Resource),
            Indexed::Secret(name, secret) => self
                .secrets
                .insert(name.clone(), secret)
                .map(|old| Indexed::Secret(name, old)),
            Indexed::Workload(key, workload) => self
                .workloads
                .insert(key.clone(), workload)
                .map(|old| Indexed::Workload(key, old)),
        }
    }
}

/// Objects that no decision ties to any other, with their Pods and Jobs.
pub struct Part {
    pub namespace: Arc<Namespace>,
    pub listing: Option<Listing>,
}

/// A reader takes an `Arc` and holds no lock. A writer copies the whole only if a reader has it.
#[derive(Default)]
pub struct NamespaceIndex {
    whole: Arc<Namespace>,
    links: Option<Box<Links>>,
}

impl NamespaceIndex {
    #[cfg(test)]
    pub fn always_linked() -> Self {
        Self {
            whole: Arc::default(),
            links: Some(Box::default()),
        }
    }

    pub fn whole(&self) -> &Arc<Namespace> {
        &self.whole
    }

    pub fn is_linked(&self) -> bool {
        self.links.is_some()
    }

    /// Returns whether that is a change.
    pub fn set_meta(&mut self, meta: Option<NamespaceMeta>) -> bool {
        let is_news = self.whole.meta.as_deref() != meta.as_ref();
        if is_news {
            Arc::make_mut(&mut self.whole).meta = meta.map(Arc::new);
        }
        is_news
    }

    /// Returns the version that it replaces.
    pub fn insert(&mut self, object: Indexed) -> Option<Indexed> {
        let old = Arc::make_mut(&mut self.whole).insert(object.clone());
        match &mut self.links {
            Some(links) => links.replace(old.as_ref(), Some(&object)),
            None if self.whole.resources.len() + self.whole.workloads.len() > SMALL => {
                let links = self.links.insert(Box::default());
                for object in self.whole.keys().filter_map(|key| self.whole.get(&key)) {
                    links.replace(None, Some(&object));
                }
            }
            None => {}
        }
        old
    }

    pub fn remove(&mut self, key: &Key) -> Option<Indexed> {
        let old = self.whole.get(key)?;
        let whole = Arc::make_mut(&mut self.whole);
        match key {
            Key::Resource(name) => drop(whole.resources.remove(name)),
            Key::Secret(name) => drop(whole.secrets.remove(name)),
            Key::Workload(key) => drop(whole.workloads.remove(key)),
        }
        if let Some(links) = &mut self.links {
            links.replace(Some(&old), None);
        }
        Some(old)
    }

    fn gather(&self, depth: Depth, start: impl FnOnce(&mut GroupBuilder)) -> Arc<Namespace> {
        let Some(links) = &self.links else {
            return self.whole.clone();
        };
        let mut gather = GroupBuilder::new(&self.whole, links, depth, None);
        start(&mut gather);
        gather.finish().0.into()
    }

    /// The resources and Secrets that have a say in these templates or Pods.
    pub fn for_pods<'a>(&self, pods: impl IntoIterator<Item = Pod<'a>>) -> Arc<Namespace> {
        self.gather(Depth::NoWorkloads, |gather| {
            pods.into_iter().for_each(|pod| gather.follow_pod(pod))
        })
    }

    /// The resources and Secrets that share a name with this one.
    pub fn sharing_names_with(&self, object: &Indexed) -> Arc<Namespace> {
        self.gather(Depth::NoWorkloads, |gather| gather.follow(object))
    }

    /// Their rivals, and the workloads that they select or that use their Secrets.
    pub fn reached_by<'a>(
        &self,
        resources: impl IntoIterator<Item = &'a Resource>,
    ) -> Arc<Namespace> {
        self.gather(Depth::NearestWorkloads, |gather| {
            resources
                .into_iter()
                .for_each(|resource| gather.follow_resource(resource))
        })
    }

    /// The parts that these objects are in, or were tied to in the given versions.
    pub fn parts(
        &self,
        changed: impl IntoIterator<Item = Indexed>,
        listing: Option<&Listing>,
    ) -> Vec<Part> {
        // Anything in the namespace can set off an alert, so nothing is apart from a trial that alerts judge.
        let needs_alerts = |key: &Key| match self.whole.get(key) {
            Some(Indexed::Resource(resource)) => self
                .whole
                .trial_state_of(&resource)
                .is_some_and(TrialState::needs_alerts),
            _ => false,
        };
        let Some(links) = self
            .links
            .as_ref()
            .filter(|links| !links.get(&IndexKey::HasAlerts).iter().any(needs_alerts))
        else {
            return vec![Part {
                namespace: self.whole.clone(),
                listing: listing.cloned(),
            }];
        };
        let mut seeds = BTreeSet::new();
        for object in changed {
            if !self.whole.is_present_version(&object) {
                seeds.extend(GroupBuilder::neighbours(&self.whole, links, |gather| {
                    gather.follow(&object)
                }));
            }
            seeds.insert(object.key());
        }
        let consumers = listing.map_or(&[][..], |listing| &listing.unfinished);
        let pods = PodLinks::new(&self.whole, links, consumers);
        let mut parts = Vec::new();
        while let Some(seed) = seeds.pop_first() {
            let mut gather = GroupBuilder::new(&self.whole, links, Depth::All, Some(&pods));
            if gather.add(&seed) {
                let (namespace, listed) = gather.finish();
                for key in namespace.keys() {
                    seeds.remove(&key);
                }
                let own = listed
                    .into_iter()
                    .filter_map(|at| consumers.get(at).cloned());
                let listing = listing.map(|listing| listing.narrowed(own.collect()));
                parts.push(Part {
                    namespace: namespace.into(),
                    listing,
                });
            }
        }
        parts
    }
}
