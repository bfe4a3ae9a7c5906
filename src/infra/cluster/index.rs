//! Everything that the operator knows of the cluster, in memory.
//!
//! A reader takes one namespace's `Arc` and holds no lock. A writer copies that namespace only if a reader has it.

use super::{path, watch::Event};
use crate::api::{StoreKey, StoreKind, Stored, names};
use crate::model::config::OperatorConfig;
use crate::model::state::{Name, Namespace, NamespaceMeta, Resource, Secret, Store, Workload, WorkloadKey, digest};
use crate::model::workload::{KINDS, Kind};
use jiff::{SignedDuration, Timestamp};
use parking_lot::RwLock;
use serde::Deserialize;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// How long a deleted Secret's values are kept. The leader drops them sooner, when it sees that nothing needs them.
const DELETED_SECRET_TIME: SignedDuration = SignedDuration::from_hours(1);

#[derive(Clone, Copy, Debug)]
pub enum WatchedKind {
    Namespaces,
    Resources,
    Stores(StoreKind),
    Secrets,
    Workloads(&'static Kind),
}

impl WatchedKind {
    pub fn all() -> impl Iterator<Item = Self> {
        let workloads = KINDS.iter().filter(|kind| kind.mutable).map(Self::Workloads);
        [Self::Namespaces, Self::Resources, Self::Secrets]
            .into_iter()
            .chain(StoreKind::ALL.map(Self::Stores))
            .chain(workloads)
    }

    pub fn collection(self) -> String {
        let (api_version, plural) = match self {
            Self::Namespaces => ("v1", "namespaces"),
            Self::Resources => (names::API_VERSION, names::FLAGS_PLURAL),
            Self::Stores(kind) => (names::API_VERSION, kind.plural()),
            Self::Secrets => ("v1", "secrets"),
            Self::Workloads(kind) => (kind.api_version, kind.plural),
        };
        path::collection(api_version, plural, None)
    }

    pub fn query(self) -> String {
        match self {
            Self::Secrets => format!("labelSelector={}%3Dtrue", names::MANAGED_LABEL),
            _ => String::new(),
        }
    }
}

/// What the leader's loops hear of. The first name is the namespace.
pub enum Change {
    Namespace(Name),
    Resource(Name, Name),
    Secret(Name, Name),
    /// With the workload before and after, if Reloader restarted it.
    Workload(Name, Option<(WorkloadKey, [Arc<Workload>; 2])>),
    Store(StoreKey),
}

type Listener = Arc<dyn Fn(Change) + Send + Sync>;

pub struct Index {
    operator: Arc<OperatorConfig>,
    namespaces: RwLock<HashMap<Name, Arc<Namespace>>>,
    stores: RwLock<HashMap<StoreKey, Arc<Store>>>,
    listener: RwLock<Option<Listener>>,
    empty: Arc<Namespace>,
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct Identity {
    name: Name,
    namespace: Name,
    resource_version: Box<str>,
}

impl Identity {
    fn of(json: &str) -> Self {
        #[derive(Deserialize)]
        struct Head {
            metadata: Identity,
        }
        serde_json::from_str(json).map(|head: Head| head.metadata).unwrap_or_default()
    }

    fn version(&self) -> u64 {
        self.resource_version.parse().unwrap_or(u64::MAX)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// Always believed, even when versions have gone backwards.
    List,
    Watch,
    /// The answer to a call of ours. It may be ahead of the watch, or behind it.
    Answer,
}

impl Index {
    pub fn new(operator: Arc<OperatorConfig>) -> Self {
        Self {
            operator,
            namespaces: RwLock::default(),
            stores: RwLock::default(),
            listener: RwLock::default(),
            empty: Arc::default(),
        }
    }

    pub fn namespace(&self, name: &str) -> Arc<Namespace> {
        self.namespaces.read().get(name).unwrap_or(&self.empty).clone()
    }

    pub fn namespaces(&self) -> Vec<(Name, Arc<Namespace>)> {
        self.namespaces.read().iter().map(|(name, namespace)| (name.clone(), namespace.clone())).collect()
    }

    pub fn store(&self, key: &StoreKey) -> Option<Arc<Store>> {
        self.stores.read().get(key).cloned()
    }

    pub fn stores(&self) -> Vec<(StoreKey, Arc<Store>)> {
        self.stores.read().iter().map(|(key, store)| (key.clone(), store.clone())).collect()
    }

    pub fn listen(&self, listener: Option<Listener>) {
        *self.listener.write() = listener;
    }

    /// The receiver of one watch's events.
    pub fn sink(self: Arc<Self>, watched: WatchedKind) -> impl FnMut(Event) {
        let mut listed = HashSet::new();
        move |event| match event {
            Event::ListStarts => listed.clear(),
            Event::Listed(json) => {
                let identity = self.apply(watched, json, Origin::List);
                listed.insert(digest(&(identity.namespace, identity.name)));
            }
            Event::ListEnds => {
                let listed = std::mem::take(&mut listed);
                for (namespace, name) in self.keys(watched).into_iter().filter(|key| !listed.contains(&digest(key))) {
                    self.remove(watched, &Identity { name, namespace, ..Identity::default() });
                }
            }
            Event::Applied(json) => _ = self.apply(watched, json, Origin::Watch),
            Event::Deleted(json) => self.remove(watched, &Identity::of(json)),
        }
    }

    /// Takes in what a call returned, so that the next decision does not repeat that call.
    pub fn learn(&self, watched: WatchedKind, json: &str) {
        self.apply(watched, json, Origin::Answer);
    }

    pub fn forget_deleted_secret(&self, namespace: &Name, name: &str) {
        self.edit(namespace, |state| {
            state.secrets.retain(|known, secret| **known != *name || secret.deleted_at.is_none())
        });
    }

    pub fn forget_long_deleted_secrets(&self, now: Timestamp) {
        let is_old = |secret: &Secret| secret.deleted_at.is_some_and(|at| now.duration_since(at) > DELETED_SECRET_TIME);
        for (name, _) in
            self.namespaces().iter().filter(|(_, state)| state.secrets.values().any(|secret| is_old(secret)))
        {
            self.edit(name, |state| state.secrets.retain(|_, secret| !is_old(secret)));
        }
    }

    fn edit<T>(&self, namespace: &Name, edit: impl FnOnce(&mut Namespace) -> T) -> T {
        let mut namespaces = self.namespaces.write();
        let state = Arc::make_mut(namespaces.entry(namespace.clone()).or_default());
        let result = edit(state);
        if state.is_empty() {
            namespaces.remove(namespace);
        }
        result
    }

    fn tell(&self, change: Option<Change>) {
        let listener = self.listener.read().clone();
        if let Some((listener, change)) = listener.zip(change) {
            listener(change);
        }
    }

    fn apply(&self, watched: WatchedKind, json: &str, origin: Origin) -> Identity {
        let identity = Identity::of(json);
        match self.convert(watched, json, &identity, origin) {
            Ok(change) => self.tell(change),
            // The error's text could quote a Secret's value.
            Err(error) => {
                tracing::warn!(collection = watched.collection(), namespace = %identity.namespace, name = %identity.name, column = error.column(), "an object cannot be read, and is passed over")
            }
        }
        identity
    }

    fn convert(
        &self,
        watched: WatchedKind,
        json: &str,
        identity: &Identity,
        origin: Origin,
    ) -> serde_json::Result<Option<Change>> {
        let (namespace, name) = (identity.namespace.clone(), identity.name.clone());
        // An answer never brings back an object that the watch has seen go.
        let is_news = |known: Option<u64>| {
            origin == Origin::List || known.map_or(origin == Origin::Watch, |known| known < identity.version())
        };
        Ok(match watched {
            WatchedKind::Namespaces => {
                let meta = Some(NamespaceMeta::new(serde_json::from_str::<Stored>(json)?.metadata));
                self.edit(&name, |state| std::mem::replace(&mut state.meta, meta) != state.meta)
                    .then_some(Change::Namespace(name))
            }
            WatchedKind::Resources | WatchedKind::Stores(_) => {
                let object: Stored = serde_json::from_str(json)?;
                if object.metadata.deletion_timestamp.is_some() {
                    self.remove(watched, identity);
                    None
                } else if let WatchedKind::Stores(kind) = watched {
                    let key = StoreKey::new(kind, &namespace, &name);
                    self.stores.write().insert(key.clone(), Arc::new(Store::new(&key, &object, &self.operator)));
                    Some(Change::Store(key))
                } else {
                    let resource = Arc::new(Resource::new(&object, &namespace, &self.operator));
                    self.edit(&namespace, |state| {
                        is_news(state.resources.get(&name).map(|known| known.resource_version))
                            .then(|| state.resources.insert(resource.name.clone(), resource))
                    })
                    .map(|_| Change::Resource(namespace, name))
                }
            }
            WatchedKind::Secrets => {
                let secret = Secret::parse(json)?;
                self.edit(&namespace, |state| {
                    let known = state.secrets.get(&name).cloned();
                    is_news(Some(known.as_ref().map_or(0, |known| known.resource_version))).then(|| {
                        state.secrets.insert(
                            name.clone(),
                            Arc::new(known.iter().fold(secret, |secret, known| secret.after(known))),
                        )
                    })
                })
                .map(|_| Change::Secret(namespace, name))
            }
            WatchedKind::Workloads(kind) => {
                let (key, new) = (WorkloadKey { kind, name }, Arc::new(Workload::parse(kind, json)?));
                let replaced = self.edit(&namespace, |state| {
                    is_news(state.workloads.get(&key).map(|known| known.resource_version))
                        .then(|| state.workloads.insert(key.clone(), new.clone()))
                });
                replaced.filter(|old| !old.as_ref().is_some_and(|old| old.decides_as(&new))).map(|old| {
                    let reloaded = old.filter(|old| old.uid == new.uid && old.reloader_marks != new.reloader_marks);
                    Change::Workload(namespace, reloaded.map(|old| (key, [old, new])))
                })
            }
        })
    }

    fn remove(&self, watched: WatchedKind, identity: &Identity) {
        let (namespace, name) = (identity.namespace.clone(), identity.name.clone());
        let change = match watched {
            WatchedKind::Namespaces => self.edit(&name, |state| state.meta.take()).map(|_| Change::Namespace(name)),
            WatchedKind::Resources => {
                self.edit(&namespace, |state| state.resources.remove(&name)).map(|_| Change::Resource(namespace, name))
            }
            WatchedKind::Stores(kind) => {
                let key = StoreKey::new(kind, &namespace, &name);
                self.stores.write().remove(&key).map(|_| Change::Store(key))
            }
            WatchedKind::Secrets => self
                .edit(&namespace, |state| {
                    let secret =
                        state.secrets.get_mut(&name).filter(|secret| secret.resource_version <= identity.version())?;
                    Arc::make_mut(secret).deleted_at.get_or_insert_with(Timestamp::now);
                    Some(())
                })
                .map(|()| Change::Secret(namespace, name)),
            WatchedKind::Workloads(kind) => self
                .edit(&namespace, |state| state.workloads.remove(&WorkloadKey { kind, name }))
                .map(|_| Change::Workload(namespace, None)),
        };
        self.tell(change);
    }

    /// The namespace, empty for a cluster's object, and the name of everything from `watched`.
    pub fn keys(&self, watched: WatchedKind) -> Vec<(Name, Name)> {
        if let WatchedKind::Stores(kind) = watched {
            let keys = self.stores().into_iter().map(|(key, _)| key).filter(|key| key.kind() == kind);
            return keys.map(|key| (key.namespace.unwrap_or_default(), key.name)).collect();
        }
        let mut keys = Vec::new();
        for (namespace, state) in self.namespaces() {
            let within = |name: &Name| (namespace.clone(), name.clone());
            match watched {
                WatchedKind::Resources => keys.extend(state.resources.keys().map(within)),
                WatchedKind::Secrets => keys.extend(state.secrets.keys().map(within)),
                WatchedKind::Workloads(kind) => {
                    keys.extend(state.workloads.keys().filter(|key| key.kind == kind).map(|key| within(&key.name)))
                }
                WatchedKind::Namespaces | WatchedKind::Stores(_) => keys.push((Name::default(), namespace)),
            }
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn resource(name: &str, version: u64, generation: i64) -> String {
        json!({"metadata": {"namespace": "a", "name": name, "resourceVersion": version.to_string(), "generation": generation}}).to_string()
    }

    #[test]
    fn the_newest_version_wins_and_a_list_drops_what_it_lacks() {
        let index = Arc::new(Index::new(crate::testing::operator_config().into()));
        let mut sink = index.clone().sink(WatchedKind::Resources);
        let generations =
            || index.namespace("a").all_resources().map(|resource| resource.generation).collect::<Vec<_>>();
        sink(Event::Applied(&resource("x", 5, 1)));
        sink(Event::Applied(&resource("y", 6, 1)));
        sink(Event::Applied(r#"{"metadata": {"namespace": "a", "name": "z", "generation": "unreadable"}}"#));
        index.learn(WatchedKind::Resources, &resource("x", 8, 3));
        index.learn(WatchedKind::Resources, &resource("deleted", 9, 1));
        sink(Event::Applied(&resource("x", 7, 2)));
        assert_eq!(generations(), [3, 1]);

        sink(Event::ListStarts);
        sink(Event::Listed(&resource("x", 2, 9)));
        sink(Event::ListEnds);
        assert_eq!(generations(), [9]);
    }
}
