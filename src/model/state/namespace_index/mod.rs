//! A namespace with the means to find what belongs together in it, so that a decision's cost follows the change.
//!
//! The deciding functions know nothing of this. They are handed a `Namespace` that holds only the group of objects that matters,
//! and give the same answer as for the whole.

mod group;
mod links;
mod pods;
#[cfg(test)]
mod tests;

use super::trial_state::TrialState;
use super::{Name, Namespace, NamespaceMeta, Resource, Secret, Workload, WorkloadKey};
use crate::model::workload::{Kind, PodSummary, view::Pod};
use group::{Depth, GroupBuilder};
use links::{IndexKey, Links};
pub use pods::PodIndex;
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

    pub fn objects(&self) -> impl Iterator<Item = Indexed> {
        self.keys().filter_map(|key| self.get(&key))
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

/// A reader takes an `Arc` and holds no lock. A writer copies the whole only if a reader has it.
#[derive(Default)]
pub struct NamespaceIndex {
    whole: Arc<Namespace>,
    links: Option<Box<Links>>,
    /// Only the leader fills this. It is apart from `whole`, so that a Pod's event copies nothing.
    pods: PodIndex,
}

impl NamespaceIndex {
    #[cfg(test)]
    pub fn always_linked() -> Self {
        Self {
            links: Some(Box::default()),
            ..Self::default()
        }
    }

    pub fn whole(&self) -> &Arc<Namespace> {
        &self.whole
    }

    pub fn pods(&self) -> &PodIndex {
        &self.pods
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
                for object in self.whole.objects() {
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

    fn related(&self, depth: Depth, start: impl FnOnce(&mut GroupBuilder)) -> Arc<Namespace> {
        let Some(links) = &self.links else {
            return self.whole.clone();
        };
        let mut builder = GroupBuilder::new(&self.whole, links, depth, None);
        start(&mut builder);
        builder.finish().into()
    }

    /// Returns the resources and Secrets that have a say in these templates or Pods.
    pub fn for_pods<'a>(&self, pods: impl IntoIterator<Item = Pod<'a>>) -> Arc<Namespace> {
        self.related(Depth::NoWorkloads, |builder| {
            pods.into_iter().for_each(|pod| builder.follow_pod(pod))
        })
    }

    /// Returns the resources and Secrets that share a name with this one.
    pub fn sharing_names_with(&self, object: &Indexed) -> Arc<Namespace> {
        self.related(Depth::NoWorkloads, |builder| builder.follow(object))
    }

    /// Returns what shares a name with these resources, and the workloads that they select or that use their Secrets.
    pub fn reached_by<'a>(
        &self,
        resources: impl IntoIterator<Item = &'a Resource>,
    ) -> Arc<Namespace> {
        self.related(Depth::NearestWorkloads, |builder| {
            resources
                .into_iter()
                .for_each(|resource| builder.follow_resource(resource))
        })
    }

    /// Stores what was read of a Pod or Job, or takes it out for `Ok(None)`. Returns the objects whose decisions that affects.
    pub fn set_pod(
        &mut self,
        kind: &'static Kind,
        name: Name,
        read: serde_json::Result<Option<PodSummary>>,
    ) -> Vec<Indexed> {
        let was_readable = self.pods.unreadable().is_none();
        let changed = self.pods.set((name, kind), read);
        if changed.is_some() && !(was_readable && self.pods.unreadable().is_none()) {
            return self.whole.objects().collect();
        }
        let mut changed = changed.unwrap_or_default();
        changed.dedup_by(|one, other| one.view() == other.view());
        changed
            .iter()
            .flat_map(|pod| self.affected_by(pod))
            .collect()
    }

    /// Returns the resources and Secrets that concern a Pod. If none does, its workload may have been given one since.
    fn affected_by(&self, summary: &PodSummary) -> Vec<Indexed> {
        let object = summary.object();
        let Some(pod) = summary.kind.pod(&object) else {
            return Vec::new();
        };
        let mut affected = self.concerning(pod);
        if let Some(key) = WorkloadKey::of_pod(pod)
            && let Some(workload) = self.whole.workloads.get(&key)
        {
            let has_flags = || {
                let object = workload.object();
                let template = key.kind.pod(&object);
                object.spec.workload_ref.is_some()
                    || template.is_some_and(|template| !self.concerning(template).is_empty())
            };
            if !affected.is_empty() || has_flags() {
                affected.push(Indexed::Workload(key, workload.clone()));
            }
        }
        affected
    }

    /// Returns the resources that select a Pod or a template, and the resources and Secrets with names like those that it uses.
    fn concerning(&self, pod: Pod) -> Vec<Indexed> {
        let used: Vec<_> = links::families_of_pod(pod).collect();
        let is_used = |families: [&str; 2]| families.iter().any(|family| used.contains(family));
        let candidates = self.for_pods([pod]);
        let resources = candidates.resources.values().filter(|resource| {
            is_used(links::families_of_resource(resource)) || resource.matches_labels_of(pod)
        });
        let secrets = candidates.secrets.iter();
        let secrets = secrets
            .filter(|(name, secret)| is_used(links::families_of_secret(name, secret)))
            .map(|(name, secret)| Indexed::Secret(name.clone(), secret.clone()));
        resources
            .cloned()
            .map(Indexed::Resource)
            .chain(secrets)
            .collect()
    }

    /// Returns the groups that these objects are in, or were tied to in the given versions. No decision ties the objects
    /// of one group to those of another.
    pub fn groups(&self, changed: Vec<Indexed>) -> Vec<Arc<Namespace>> {
        if changed.is_empty() {
            return Vec::new();
        }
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
            return vec![self.whole.clone()];
        };
        let mut seeds = BTreeSet::new();
        for object in changed {
            if !self.whole.is_present_version(&object) {
                seeds.extend(GroupBuilder::neighbours(&self.whole, links, |builder| {
                    builder.follow(&object);
                    for pod in self.pods.of_object(&object) {
                        builder.follow_running_pod(pod);
                    }
                }));
            }
            seeds.insert(object.key());
        }
        let mut groups = Vec::new();
        while let Some(seed) = seeds.pop_first() {
            let mut builder = GroupBuilder::new(&self.whole, links, Depth::All, Some(&self.pods));
            if builder.add(&seed) {
                let group = builder.finish();
                for key in group.keys() {
                    seeds.remove(&key);
                }
                groups.push(group.into());
            }
        }
        groups
    }
}
