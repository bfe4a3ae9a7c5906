//! The sync loop, which turns polls and pushes into Secrets, status and Events. It runs on the leader, and lives for
//! one term of its leadership.

mod poller;

pub mod remedy;
mod resource;
mod schedule;
mod series;
pub mod status;
mod store;

use crate::api::{Reason, StoreKey};
use crate::infra::cluster::events::Events;
use crate::infra::cluster::{Change, Cluster, WatchedKind};
use crate::model::spec::project::Project;
use crate::model::spec::store::StoreConfig;
use crate::model::state::{Indexed, Name, Resource, ResourceKey};
use parking_lot::Mutex;
use poller::{Poller, Queues};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

const CONCURRENT_RESOURCES: usize = 16;
/// A resource is heavy work once its flags or one of its Secrets take this many bytes.
const HEAVY_BYTES: usize = 200_000;
const RETRY: Duration = Duration::from_secs(3);

pub struct SecretController {
    cluster: Cluster,
    events: Events,
    queues: Arc<Queues>,
    allowances: Arc<schedule::Allowances>,
    pollers: Mutex<HashMap<StoreKey, Arc<Poller>>>,
    readings: Mutex<BTreeMap<ResourceKey, Reading>>,
    /// A digest of each store's spec, which tells a change of the spec from a change of the status.
    store_specs: Mutex<HashMap<StoreKey, u64>>,
    /// The resources that existed before this term, and whose first reconcile has not ended yet.
    awaiting_first_reconcile: Mutex<BTreeSet<ResourceKey>>,
    /// For each resource, how many reconciles in a row have failed on a call to the API server.
    failures: Mutex<HashMap<ResourceKey, u32>>,
}

struct Reading {
    source: (StoreKey, Project),
    stale_flags: usize,
}

impl SecretController {
    pub fn new(cluster: Cluster, events: Events) -> Self {
        let awaiting_first_reconcile = Mutex::new(
            cluster
                .index
                .keys(WatchedKind::Resources, None)
                .into_iter()
                .collect(),
        );
        Self {
            cluster,
            events,
            queues: Arc::default(),
            allowances: Arc::default(),
            pollers: Mutex::default(),
            readings: Mutex::default(),
            store_specs: Mutex::default(),
            awaiting_first_reconcile,
            failures: Mutex::default(),
        }
    }

    /// Returns true if a resource's Secret may change in a moment: along with another Secret that has just changed, or
    /// to catch up with what happened in GitLab while there was no leader.
    pub fn is_about_to_write(&self, key: &ResourceKey) -> bool {
        let is_fetching = self.read_by(key).is_some_and(|(poller, project)| {
            poller
                .schedule()
                .is_about_to_answer(&project, tokio::time::Instant::now())
        });
        is_fetching
            || self.queues.resources.is_busy(key)
            || self.awaiting_first_reconcile.lock().contains(key)
    }

    /// Returns the store's poller and the project that a resource reads, or `None` if it reads none.
    fn read_by(&self, key: &ResourceKey) -> Option<(Arc<Poller>, Project)> {
        let (store, project) = self.readings.lock().get(key)?.source.clone();
        Some((self.pollers.lock().get(&store)?.clone(), project))
    }

    /// A Secret is in memory several times over while it is written, so large ones are written one at a time.
    fn is_heavy(&self, (namespace, name): &ResourceKey) -> bool {
        let namespace = self.cluster.index.namespace(namespace);
        let Some(resource) = namespace.resources.get(name) else {
            return false;
        };
        let of_list = resource.source.as_ref().and_then(|(store, project)| {
            let poller = self.pollers.lock().get(store)?.clone();
            Some(poller.schedule().size_of(project))
        });
        let secrets = resource
            .secret_names
            .names()
            .filter_map(|name| namespace.secrets.get(name));
        secrets
            .map(|secret| secret.live.size())
            .chain(of_list)
            .any(|size| size > HEAVY_BYTES)
    }

    pub async fn run(&self) {
        for (key, _) in self.cluster.index.stores() {
            self.queues.stores.push(key);
        }
        self.requeue(|_| true);
        tokio::join!(
            self.queues.resources.run_weighed(
                CONCURRENT_RESOURCES,
                |key| self.is_heavy(key),
                |key| Box::pin(self.reconcile(key))
            ),
            self.queues.stores.run(2, |key| self.reconcile_store(key)),
        );
    }

    /// Queues the resources or the store that a change in the cluster affects.
    pub fn notice(&self, change: &Change) {
        match change {
            Change::Namespace(namespace) => self.requeue_in(namespace, |_| true),
            Change::Object(namespace, before @ Indexed::Resource(resource)) => {
                self.queues
                    .resources
                    .push_urgent([(namespace.clone(), resource.name.clone())]);
                // This resource may have given up a Secret that another resource is waiting for.
                self.requeue_sharing_names(namespace, before, |other| {
                    other.name != resource.name
                        && other.status.reason == Some(Reason::SecretConflict)
                });
            }
            Change::Object(namespace, before @ Indexed::Secret(name, secret)) => self
                .requeue_sharing_names(namespace, before, |resource| {
                    resource.secret_names.includes(name)
                        || (secret.is_for_trial && secret.is_owned_by(&resource.uid))
                }),
            Change::Store(key) => self.queues.stores.push(key.clone()),
            Change::Object(_, Indexed::Workload(..))
            | Change::Pods(..)
            | Change::Reloaded { .. } => {}
        }
    }

    fn requeue_sharing_names(
        &self,
        namespace: &Name,
        object: &Indexed,
        is_affected: impl Fn(&Resource) -> bool,
    ) {
        let rivals = self.cluster.index.read(namespace, |namespace_index| {
            namespace_index.sharing_names_with(object)
        });
        for resource in rivals
            .all_resources()
            .filter(|resource| is_affected(resource))
        {
            self.queues
                .resources
                .push((namespace.clone(), resource.name.clone()));
        }
    }

    fn requeue_in(&self, namespace: &Name, is_affected: impl Fn(&Resource) -> bool) {
        for resource in self
            .cluster
            .index
            .namespace(namespace)
            .all_resources()
            .filter(|resource| is_affected(resource))
        {
            self.queues
                .resources
                .push((namespace.clone(), resource.name.clone()));
        }
    }

    fn requeue(&self, is_affected: impl Fn(&Resource) -> bool) {
        for namespace in self.cluster.index.namespace_names() {
            self.requeue_in(&namespace, &is_affected);
        }
    }

    fn poller(&self, key: &StoreKey, config: &Arc<StoreConfig>) -> Arc<Poller> {
        let mut pollers = self.pollers.lock();
        if let Some(poller) = pollers.get(key).filter(|poller| poller.config == *config) {
            return poller.clone();
        }
        let poller = Arc::new(Poller::start(
            self.cluster.clone(),
            key.clone(),
            config.clone(),
            self.queues.clone(),
            self.allowances.clone(),
        ));
        pollers.insert(key.clone(), poller.clone());
        poller
    }

    /// Records which store and project a resource reads now, and unsubscribes it from the previous one.
    fn set_source(&self, key: &ResourceKey, source: Option<&(StoreKey, Project)>) {
        let mut readings = self.readings.lock();
        if readings.get(key).map(|reading| &reading.source) == source {
            return;
        }
        if let Some(Reading {
            source: (store, project),
            ..
        }) = readings.remove(key)
            && let Some(poller) = self.pollers.lock().get(&store)
        {
            poller.schedule().leave(&project, key);
        }
        if let Some(source) = source {
            readings.insert(
                key.clone(),
                Reading {
                    source: source.clone(),
                    stale_flags: 0,
                },
            );
        }
    }

    /// Has a project fetched ahead of its next poll, as after a push.
    pub fn fetch_soon(&self, store: &StoreKey, project: &Project) {
        if let Some(poller) = self.pollers.lock().get(store) {
            poller.fetch_soon(project);
        }
    }
}
