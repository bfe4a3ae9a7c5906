//! Everything that the operator knows of the cluster, in memory.
//!
//! A reader takes a namespace, or the part of it that it needs, and holds no lock afterwards.

use super::{WatchedKind, watch::Event};
use crate::api::{StoreKey, StoreKind, Stored};
use crate::model::config::OperatorConfig;
use crate::model::state::{
    Indexed, Key, Name, Namespace, NamespaceIndex, NamespaceMeta, Resource, Secret, Store,
    Workload, WorkloadKey, digest,
};
use crate::model::workload::{Kind, PodSummary};
use jiff::{SignedDuration, Timestamp};
use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// How long a deleted Secret's values are kept. The leader drops them sooner, when it sees that nothing needs them.
const DELETED_SECRET_TIME: SignedDuration = SignedDuration::from_hours(1);

const WATCH_DELAY: SignedDuration = SignedDuration::from_millis(500);

/// The leader's loops are told of each change. The first name in each is the namespace.
pub enum Change {
    /// The namespace has changed, or our access to it may have.
    Namespace(Name),
    /// The object is given as it was before, or as it is if it is new.
    Object(Name, Indexed),
    /// A Pod or Job has changed that concerns these objects. With none, a watch of the namespace has caught up.
    Pods(Name, Vec<Indexed>),
    /// Reloader has restarted a workload.
    Reloaded {
        namespace: Name,
        key: WorkloadKey,
        old: Arc<Workload>,
        new: Arc<Workload>,
    },
    Store(StoreKey),
}

type Listener = Arc<dyn Fn(Change) + Send + Sync>;

pub struct Index {
    operator: Arc<OperatorConfig>,
    namespaces: RwLock<HashMap<Name, NamespaceIndex>>,
    stores: RwLock<HashMap<StoreKey, Arc<Store>>>,
    listener: RwLock<Option<Listener>>,
    /// For each list of Secrets that is under way, by its namespace: the versions of those that a call of ours has returned, which that list may predate.
    answered_during_list: Mutex<HashMap<Option<Name>, HashMap<u64, u64>>>,
    empty: NamespaceIndex,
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
        serde_json::from_str(json)
            .map(|head: Head| head.metadata)
            .unwrap_or_default()
    }

    fn version(&self) -> u64 {
        self.resource_version.parse().unwrap_or(u64::MAX)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// A list is always believed, even when versions have gone backwards.
    List,
    Watch,
    /// The answer to a call of ours. It may be ahead of the watch, or behind it.
    Answer,
}

/// One object, as the API server gave it.
struct Update<'a> {
    identity: &'a Identity,
    json: &'a str,
    origin: Origin,
}

impl Update<'_> {
    fn is_newer_than(&self, known_version: Option<u64>) -> bool {
        match (self.origin, known_version) {
            (Origin::List, _) | (Origin::Watch, None) => true,
            // An answer never brings back an object that the watch has seen go.
            (Origin::Answer, None) => false,
            (_, Some(known)) => known < self.identity.version(),
        }
    }
}

impl Index {
    pub fn new(operator: Arc<OperatorConfig>) -> Self {
        Self {
            operator,
            namespaces: RwLock::default(),
            stores: RwLock::default(),
            listener: RwLock::default(),
            answered_during_list: Mutex::default(),
            empty: NamespaceIndex::default(),
        }
    }

    /// Whoever keeps this across a call makes the next write copy it.
    pub fn namespace(&self, name: &str) -> Arc<Namespace> {
        self.read(name, |namespace_index| namespace_index.whole().clone())
    }

    pub fn read<T>(&self, namespace: &str, read: impl FnOnce(&NamespaceIndex) -> T) -> T {
        read(self.namespaces.read().get(namespace).unwrap_or(&self.empty))
    }

    pub fn namespaces(&self) -> Vec<(Name, Arc<Namespace>)> {
        self.namespaces
            .read()
            .iter()
            .map(|(name, namespace_index)| (name.clone(), namespace_index.whole().clone()))
            .collect()
    }

    pub fn namespace_names(&self) -> Vec<Name> {
        self.namespaces.read().keys().cloned().collect()
    }

    pub fn store(&self, key: &StoreKey) -> Option<Arc<Store>> {
        self.stores.read().get(key).cloned()
    }

    pub fn stores(&self) -> Vec<(StoreKey, Arc<Store>)> {
        self.stores
            .read()
            .iter()
            .map(|(key, store)| (key.clone(), store.clone()))
            .collect()
    }

    pub fn listen(&self, listener: Option<Listener>) {
        *self.listener.write() = listener;
    }

    /// Returns the receiver of one watch's events, which are of one namespace or of all.
    pub fn sink(
        self: Arc<Self>,
        watched: WatchedKind,
        namespace: Option<Name>,
    ) -> impl FnMut(Event) {
        let mut listed = HashSet::new();
        move |event| match event {
            Event::ListStarts => {
                listed.clear();
                if let WatchedKind::Secrets = watched {
                    self.answered_during_list
                        .lock()
                        .entry(namespace.clone())
                        .or_default();
                }
            }
            Event::Listed(json) => {
                let identity = self.apply(watched, json, Origin::List);
                listed.insert(digest(&(identity.namespace, identity.name)));
            }
            Event::ListEnds(version) => self.end_list(
                watched,
                namespace.as_ref(),
                std::mem::take(&mut listed),
                version,
            ),
            Event::CaughtUp | Event::Refused => match (watched, namespace.clone()) {
                (_, None) => {}
                (WatchedKind::Pods(_), Some(namespace)) => {
                    self.tell(Change::Pods(namespace, Vec::new()))
                }
                (_, Some(namespace)) => self.tell(Change::Namespace(namespace)),
            },
            Event::Applied(json) => {
                self.apply(watched, json, Origin::Watch);
            }
            Event::Deleted(json) => self.remove(watched, &Identity::of(json)),
        }
    }

    fn end_list(
        &self,
        watched: WatchedKind,
        namespace: Option<&Name>,
        mut listed: HashSet<u64>,
        version: u64,
    ) {
        if let WatchedKind::Secrets = watched {
            let answered = self
                .answered_during_list
                .lock()
                .remove(&namespace.cloned())
                .into_iter()
                .flatten();
            listed.extend(
                answered
                    .filter(|(_, answered)| *answered > version)
                    .map(|(key, _)| key),
            );
        }
        for key in self.keys(watched, namespace) {
            if !listed.contains(&digest(&key)) {
                self.correct(watched, &key.0, &key.1, None);
            }
        }
    }

    /// Takes in what a call returned, so that the next decision does not repeat that call.
    pub fn learn(&self, watched: WatchedKind, json: &str) {
        let identity = self.apply(watched, json, Origin::Answer);
        if let WatchedKind::Secrets = watched {
            let mut lists = self.answered_during_list.lock();
            for list in [None, Some(identity.namespace.clone())] {
                let key = digest(&(&identity.namespace, &identity.name));
                lists
                    .entry(list)
                    .and_modify(|answered| _ = answered.insert(key, identity.version()));
            }
        }
    }

    /// Returns the version of a Secret that exists, or of a resource.
    pub fn version_of(&self, watched: WatchedKind, namespace: &str, name: &str) -> Option<u64> {
        let namespace = self.namespace(namespace);
        match watched {
            WatchedKind::Secrets => namespace.secret(name).map(|secret| secret.resource_version),
            WatchedKind::Resources => namespace
                .resources
                .get(name)
                .map(|resource| resource.resource_version),
            _ => None,
        }
    }

    /// Takes the API server's word for an object, or for its absence, whatever the versions say.
    pub fn correct(&self, watched: WatchedKind, namespace: &str, name: &str, json: Option<&str>) {
        let is_watched = |json: &&str| {
            !matches!(watched, WatchedKind::Secrets)
                || Secret::parse(json).is_ok_and(|secret| secret.labelled)
        };
        match json.filter(is_watched) {
            Some(json) => drop(self.apply(watched, json, Origin::List)),
            None => self.remove(
                watched,
                &Identity {
                    name: name.into(),
                    namespace: namespace.into(),
                    ..Identity::default()
                },
            ),
        }
    }

    pub fn forget_deleted_secret(&self, namespace: &Name, name: &Name) {
        self.change(namespace, |namespace_index| {
            namespace_index.whole().secrets.get(name)?.deleted_at?;
            namespace_index.remove(&Key::Secret(name.clone()))
        });
    }

    pub fn forget_long_deleted_secrets(&self, now: Timestamp) {
        for (namespace, state) in self.namespaces() {
            for (name, secret) in &state.secrets {
                if secret
                    .deleted_at
                    .is_some_and(|at| now.duration_since(at) > DELETED_SECRET_TIME)
                {
                    self.forget_deleted_secret(&namespace, name);
                }
            }
        }
    }

    fn edit<T>(&self, namespace: &Name, edit: impl FnOnce(&mut NamespaceIndex) -> T) -> T {
        let mut namespaces = self.namespaces.write();
        let namespace_index = namespaces.entry(namespace.clone()).or_default();
        let result = edit(namespace_index);
        if namespace_index.whole().is_empty() && namespace_index.pods().is_empty() {
            namespaces.remove(namespace);
        }
        result
    }

    /// `edit` returns what to tell the loops, if anything.
    fn change(&self, namespace: &Name, edit: impl FnOnce(&mut NamespaceIndex) -> Option<Indexed>) {
        if let Some(before) = self.edit(namespace, edit) {
            self.tell(Change::Object(namespace.clone(), before));
        }
    }

    fn tell(&self, change: Change) {
        let listener = self.listener.read().clone();
        if let Some(listener) = listener {
            listener(change);
        }
    }

    fn apply(&self, watched: WatchedKind, json: &str, origin: Origin) -> Identity {
        let identity = Identity::of(json);
        let update = Update {
            identity: &identity,
            json,
            origin,
        };
        // The watch echoes each of our own writes, which need not be read twice.
        let known = self.version_of(watched, &identity.namespace, &identity.name);
        if known.is_some() && !update.is_newer_than(known) {
            return identity;
        }
        let result = match watched {
            WatchedKind::Namespaces => self.apply_namespace(&update),
            WatchedKind::Resources => self.apply_resource(&update),
            WatchedKind::Stores(kind) => self.apply_store(kind, &update),
            WatchedKind::Secrets => self.apply_secret(&update),
            WatchedKind::Workloads(kind) => self.apply_workload(kind, &update),
            WatchedKind::Pods(kind) => {
                // Status names a Pod that cannot be read, so the log need not.
                self.set_pod(kind, &identity, PodSummary::parse(kind, json));
                Ok(())
            }
        };
        if let Err(error) = result {
            // The error's text could quote a Secret's value.
            tracing::warn!(
                collection = watched.path(None),
                namespace = %identity.namespace,
                name = %identity.name,
                column = error.column(),
                "an object cannot be read, and is passed over"
            );
        }
        identity
    }

    fn apply_namespace(&self, update: &Update) -> serde_json::Result<()> {
        let name = &update.identity.name;
        let meta = Some(NamespaceMeta::new(
            serde_json::from_str::<Stored>(update.json)?.metadata,
        ));
        if self.edit(name, |namespace_index| namespace_index.set_meta(meta)) {
            self.tell(Change::Namespace(name.clone()));
        }
        Ok(())
    }

    fn apply_store(&self, kind: StoreKind, update: &Update) -> serde_json::Result<()> {
        let object: Stored = serde_json::from_str(update.json)?;
        if object.metadata.deletion_timestamp.is_some() {
            self.remove(WatchedKind::Stores(kind), update.identity);
            return Ok(());
        }
        let key = StoreKey::new(kind, &update.identity.namespace, &update.identity.name);
        let store = Store::new(&key, &object, &self.operator);
        self.stores.write().insert(key.clone(), Arc::new(store));
        self.tell(Change::Store(key));
        Ok(())
    }

    fn apply_resource(&self, update: &Update) -> serde_json::Result<()> {
        let Identity {
            namespace, name, ..
        } = update.identity;
        let object: Stored = serde_json::from_str(update.json)?;
        if object.metadata.deletion_timestamp.is_some() {
            self.remove(WatchedKind::Resources, update.identity);
            return Ok(());
        }
        let resource = Indexed::Resource(Resource::new(&object, namespace, &self.operator).into());
        self.change(namespace, |namespace_index| {
            let known = namespace_index
                .whole()
                .resources
                .get(name)
                .map(|known| known.resource_version);
            update
                .is_newer_than(known)
                .then(|| namespace_index.insert(resource.clone()).unwrap_or(resource))
        });
        Ok(())
    }

    fn apply_secret(&self, update: &Update) -> serde_json::Result<()> {
        let Identity {
            namespace, name, ..
        } = update.identity;
        let mut secret = Secret::parse(update.json)?;
        self.change(namespace, |namespace_index| {
            let known = namespace_index.whole().secrets.get(name);
            // We create Secrets, so an answer may be the first that we hear of one.
            if !update.is_newer_than(Some(known.map_or(0, |known| known.resource_version))) {
                return None;
            }
            if let Some(known) = known {
                // A watch brings an edit within moments. After a list, nobody knows when it was made.
                let changed_after =
                    (update.origin == Origin::Watch).then(|| Timestamp::now() - WATCH_DELAY);
                secret = secret.after(known, changed_after);
            }
            let secret = Indexed::Secret(name.clone(), secret.into());
            namespace_index.insert(secret.clone()).or(Some(secret))
        });
        Ok(())
    }

    fn apply_workload(&self, kind: &'static Kind, update: &Update) -> serde_json::Result<()> {
        let Identity {
            namespace, name, ..
        } = update.identity;
        let key = WorkloadKey {
            kind,
            name: name.clone(),
        };
        let new = Workload::parse(kind, update.json)?;
        let mut reloaded = None;
        self.change(namespace, |namespace_index| {
            let old = namespace_index.whole().workloads.get(&key).cloned();
            if !update.is_newer_than(old.as_ref().map(|old| old.resource_version)) {
                return None;
            }
            let new = Arc::new(new.after(old.as_deref()));
            let object = Indexed::Workload(key.clone(), new.clone());
            let before = namespace_index.insert(object.clone()).unwrap_or(object);
            reloaded = old
                .clone()
                .filter(|old| old.uid == new.uid && old.reloader_fields != new.reloader_fields)
                .map(|old| (old, new.clone()));
            old.is_none_or(|old| old.digest() != new.digest())
                .then_some(before)
        });
        if let Some((old, new)) = reloaded {
            self.tell(Change::Reloaded {
                namespace: namespace.clone(),
                key,
                old,
                new,
            });
        }
        Ok(())
    }

    fn set_pod(
        &self,
        kind: &'static Kind,
        identity: &Identity,
        read: serde_json::Result<Option<PodSummary>>,
    ) {
        let Identity {
            namespace, name, ..
        } = identity;
        let affected = self.edit(namespace, |index| index.set_pod(kind, name.clone(), read));
        if !affected.is_empty() {
            self.tell(Change::Pods(namespace.clone(), affected));
        }
    }

    fn remove(&self, watched: WatchedKind, identity: &Identity) {
        let namespace = identity.namespace.clone();
        let name = identity.name.clone();
        match watched {
            WatchedKind::Namespaces => {
                if self.edit(&name, |namespace_index| namespace_index.set_meta(None)) {
                    self.tell(Change::Namespace(name));
                }
            }
            WatchedKind::Resources => self.change(&namespace, |namespace_index| {
                namespace_index.remove(&Key::Resource(name))
            }),
            WatchedKind::Stores(kind) => {
                let key = StoreKey::new(kind, &namespace, &name);
                let removed = self.stores.write().remove(&key);
                if removed.is_some() {
                    self.tell(Change::Store(key));
                }
            }
            WatchedKind::Secrets => self.change(&namespace, |namespace_index| {
                let known = namespace_index
                    .whole()
                    .secrets
                    .get(&name)
                    .filter(|known| known.resource_version <= identity.version())?;
                let mut secret = Secret::clone(known);
                secret
                    .deleted_at
                    .get_or_insert(Timestamp::now() - WATCH_DELAY);
                // Where no watch saw it go, versions may have gone backwards, and its successor must be believed.
                if identity.resource_version.is_empty() {
                    secret.resource_version = 0;
                }
                namespace_index.insert(Indexed::Secret(name, secret.into()))
            }),
            WatchedKind::Workloads(kind) => self.change(&namespace, |namespace_index| {
                namespace_index.remove(&Key::Workload(WorkloadKey { kind, name }))
            }),
            WatchedKind::Pods(kind) => self.set_pod(kind, identity, Ok(None)),
        }
    }

    /// Returns the namespace and name of each object of a kind, in one namespace or in all. A cluster's object has an empty namespace.
    pub fn keys(&self, watched: WatchedKind, only_in: Option<&Name>) -> Vec<(Name, Name)> {
        if let WatchedKind::Stores(kind) = watched {
            let keys = self
                .stores()
                .into_iter()
                .map(|(key, _)| key)
                .filter(|key| key.kind() == kind)
                .filter(|key| only_in.is_none_or(|only| key.namespace.as_ref() == Some(only)));
            return keys
                .map(|key| (key.namespace.unwrap_or_default(), key.name))
                .collect();
        }
        let mut keys = Vec::new();
        for namespace in only_in.map_or_else(|| self.namespace_names(), |only| vec![only.clone()]) {
            let state = self.namespace(&namespace);
            let within = |name: &Name| (namespace.clone(), name.clone());
            match watched {
                WatchedKind::Resources => keys.extend(state.resources.keys().map(within)),
                WatchedKind::Secrets => keys.extend(state.secrets.keys().map(within)),
                WatchedKind::Workloads(kind) => keys.extend(
                    state
                        .workloads
                        .keys()
                        .filter(|key| key.kind == kind)
                        .map(|key| within(&key.name)),
                ),
                WatchedKind::Pods(kind) => keys.extend(
                    self.read(&namespace, |index| index.pods().names(kind))
                        .iter()
                        .map(within),
                ),
                WatchedKind::Namespaces | WatchedKind::Stores(_) => {
                    keys.push((Name::default(), namespace))
                }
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
        let mut sink = index.clone().sink(WatchedKind::Resources, None);
        let generations = || {
            index
                .namespace("a")
                .all_resources()
                .map(|resource| resource.generation)
                .collect::<Vec<_>>()
        };
        sink(Event::Applied(&resource("x", 5, 1)));
        sink(Event::Applied(&resource("y", 6, 1)));
        sink(Event::Applied(
            r#"{"metadata": {"namespace": "a", "name": "z", "generation": "unreadable"}}"#,
        ));
        index.learn(WatchedKind::Resources, &resource("x", 8, 3));
        index.learn(WatchedKind::Resources, &resource("deleted", 9, 1));
        sink(Event::Applied(&resource("x", 7, 2)));
        assert_eq!(generations(), [3, 1]);

        sink(Event::ListStarts);
        sink(Event::Listed(&resource("x", 2, 9)));
        sink(Event::ListEnds(3));
        assert_eq!(generations(), [9]);
    }

    #[test]
    fn a_list_drops_no_secret_that_was_created_while_it_ran() {
        let index = Arc::new(Index::new(crate::testing::operator_config().into()));
        let mut sink = index.clone().sink(WatchedKind::Secrets, None);
        let versions = || {
            ["from-the-future", "older", "newer"]
                .map(|name| index.version_of(WatchedKind::Secrets, "a", name))
        };
        sink(Event::Applied(&resource("from-the-future", 90, 0)));
        sink(Event::ListStarts);
        index.learn(WatchedKind::Secrets, &resource("older", 4, 0));
        index.learn(WatchedKind::Secrets, &resource("newer", 6, 0));
        sink(Event::ListEnds(5));
        assert_eq!(versions(), [None, None, Some(6)]);
        sink(Event::Applied(&resource("from-the-future", 7, 0)));
        assert_eq!(versions(), [Some(7), None, Some(6)]);
    }
}
