//! The leader's loop for rollouts, trials, removal and the Delivered condition. It watches the Pods of each namespace that
//! needs it, has `decide::workloads` decide what has changed there, and carries that out.

pub mod client;
pub mod pass;
mod refresher;

use super::secrets::SecretController;
use crate::api::DeliveredReason;
use crate::decide::inject::Injectable;
use crate::decide::workloads::{self, Memory, later};
use crate::infra::cluster::events::Events;
use crate::infra::cluster::served::Access;
use crate::infra::cluster::{
    Change, Cluster, NamespaceWatch, NamespaceWatches, WatchedKind, Watches,
};
use crate::infra::prometheus::Prometheus;
use crate::infra::queue::{Queue, time_until};
use crate::model::state::{Indexed, Name, Namespace, ResourceKey, Workload, WorkloadKey};
use client::ClusterClient;
use jiff::Timestamp;
use parking_lot::Mutex;
use pass::about;
use refresher::Refresher;
use std::{collections::HashMap, sync::Arc, time::Duration};

const CONCURRENT_NAMESPACES: usize = 8;
const CONCURRENT_QUERIES: usize = 16;
const WAIT_FOR_WATCHES: Duration = Duration::from_secs(1);
/// Without the right to watch Pods, a namespace with work under way is looked at this often.
const POLL_INTERVAL: Duration = Duration::from_millis(2500);
/// A pass costs in proportion to its workloads, and so does the number of changes in a rollout through them. A pause
/// in proportion too lets one pass answer many changes.
const PAUSE_PER_WORKLOAD: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct WorkloadController {
    cluster: Cluster,
    events: Events,
    watches: Arc<Watches>,
    namespace_watches: NamespaceWatches,
    secrets: Arc<SecretController>,
    refresher: Refresher,
    queue: Queue<Name>,
    prometheus: Option<Arc<Prometheus>>,
    /// These run apart from the passes, so that a slow Prometheus holds no rollout up.
    alert_queries: Queue<ResourceKey>,
    namespaces: Mutex<HashMap<Name, Arc<NamespaceState>>>,
}

#[derive(Default)]
struct NamespaceState {
    memory: Mutex<Memory>,
    pod_watch: Mutex<Option<NamespaceWatch>>,
    /// No pass runs before this time, unless a Secret changes.
    paused_until: Mutex<Timestamp>,
}

impl WorkloadController {
    pub fn new(
        cluster: Cluster,
        events: Events,
        watches: Arc<Watches>,
        secrets: Arc<SecretController>,
        prometheus: Option<Arc<Prometheus>>,
    ) -> Self {
        Self {
            namespace_watches: NamespaceWatches::new(cluster.api.clone(), cluster.index.clone()),
            cluster,
            events,
            watches,
            secrets,
            refresher: Refresher::default(),
            queue: Queue::default(),
            prometheus,
            alert_queries: Queue::default(),
            namespaces: Mutex::default(),
        }
    }

    pub async fn run(&self) {
        for name in self.cluster.index.namespace_names() {
            self.note_everything(&name);
        }
        tokio::join!(
            self.queue
                .run(CONCURRENT_NAMESPACES, |name| Box::pin(self.reconcile(name))),
            self.refresher.run(&self.cluster.api),
            self.alert_queries.run(CONCURRENT_QUERIES, async |key| {
                Box::pin(self.ask_prometheus(key)).await;
                None
            }),
        );
    }

    async fn ask_prometheus(&self, (namespace, name): ResourceKey) -> Option<()> {
        let resource = self
            .cluster
            .index
            .namespace(&namespace)
            .resources
            .get(&name)?
            .clone();
        let series = resource.alerts()?.series.clone();
        let answer = self.prometheus.as_ref()?.alerts(&series).await;
        self.note(&namespace, |memory| {
            if let Some(error) = answer.as_ref().err().filter(|_| !memory.alert_samples.has_failed(&name)) {
                tracing::warn!(%namespace, %name, error = format!("{error:#}"), "Prometheus gives no answer, and will be asked again");
            }
            let answer = answer.map_err(|error| error.to_string());
            memory.alert_samples.record(name, series, answer, Timestamp::now());
            memory.queue.add(Indexed::Resource(resource));
        });
        Some(())
    }

    pub fn notice(&self, change: &Change) {
        match change {
            Change::Namespace(name) => self.note_everything(name),
            Change::Pods(name, affected) => self.note(name, |memory| {
                affected
                    .iter()
                    .for_each(|object| memory.queue.add(object.clone()));
            }),
            Change::Object(name, before) => {
                if let Indexed::Secret(..) = before {
                    *self.state_of(name).paused_until.lock() = Timestamp::MIN;
                }
                self.note(name, |memory| memory.queue.add(before.clone()))
            }
            Change::Reloaded {
                namespace,
                key,
                old,
                new,
            } => self.report_reload(namespace, key, old, new),
            Change::Store(_) => {}
        }
    }

    fn note_everything(&self, name: &Name) {
        let namespace = self.cluster.index.namespace(name);
        self.note(name, |memory| {
            namespace
                .objects()
                .for_each(|object| memory.queue.add(object))
        });
    }

    fn note(&self, namespace: &Name, event: impl FnOnce(&mut Memory)) {
        event(&mut self.state_of(namespace).memory.lock());
        self.queue.push(namespace.clone());
    }

    fn state_of(&self, namespace: &Name) -> Arc<NamespaceState> {
        self.namespaces
            .lock()
            .entry(namespace.clone())
            .or_default()
            .clone()
    }

    fn report_reload(&self, namespace: &str, key: &WorkloadKey, old: &Workload, new: &Workload) {
        let objects = [old.object(), new.object()];
        let injectables =
            Injectable::new(key.kind, &objects[0]).zip(Injectable::new(key.kind, &objects[1]));
        let state = self.cluster.index.namespace(namespace);
        if let Some(keys) =
            injectables.and_then(|(old, new)| workloads::reloaded_keys(&state, &old, &new))
        {
            self.events.normal(
                &about(namespace, key, new),
                "Restarted",
                &format!("{keys}; Reloader restarted it"),
            );
        }
    }

    /// Runs one pass over a namespace, and returns how long until the next.
    async fn reconcile(&self, name: Name) -> Option<Duration> {
        let state = self.state_of(&name);
        let client = ClusterClient {
            controller: self,
            namespace: &name,
        };
        let pause = time_until(*state.paused_until.lock());
        if !pause.is_zero() {
            return Some(pause);
        }
        let access = self.cluster.served.access(&name);
        if let Access::Denied(cause) = &access {
            // The namespace is noted again when that ends.
            self.namespaces.lock().remove(&name);
            let namespace = self.cluster.index.namespace(&name);
            let is_told = pass::report_denial(&client, &namespace, cause).await;
            return (!is_told).then_some(WAIT_FOR_WATCHES);
        }
        // While one watch is behind the others, a workload can seem to lack what it has.
        if let Err(failure) = self.check_watches(&name, &state, access) {
            if let Some(failure) = failure {
                let namespace = self.cluster.index.namespace(&name);
                pass::report_failed_watch(&client, &namespace, &failure).await;
            }
            return Some(WAIT_FOR_WATCHES);
        }
        let decisions = self.cluster.index.read(&name, |index| {
            let mut memory = state.memory.lock();
            memory.refresh_refusals = self.refresher.refusals(&name);
            workloads::decide_due(index, &self.cluster.operator, &mut memory, Timestamp::now())
        });
        let sizes = decisions.iter().map(|(group, _)| group.workloads.len());
        if let Some(largest) = sizes.max() {
            let pause = PAUSE_PER_WORKLOAD.saturating_mul(largest.try_into().unwrap_or(u32::MAX));
            *state.paused_until.lock() = later(Timestamp::now(), pause.min(LONGEST_PAUSE));
        }
        pass::carry_out(&client, &state.memory, decisions).await;
        self.next_pass(&name, &state)
    }

    /// Starts or stops the namespace's watch of Pods. An error means that a watch is behind, and has its failure if that lasts.
    fn check_watches(
        &self,
        name: &Name,
        state: &NamespaceState,
        access: Access,
    ) -> Result<(), Option<String>> {
        if !self.watches.are_current() {
            return Err(self.watches.lasting_failure());
        }
        let mut pod_watch = state.pod_watch.lock();
        let namespace = self.cluster.index.namespace(name);
        match access {
            Access::Behind(failure) => return Err(failure),
            Access::Unlisted if namespace.active().is_some() => return Err(None),
            _ => {}
        }
        if !needs_pods(&namespace) {
            *pod_watch = None;
            return Ok(());
        }
        let start = || {
            self.namespace_watches
                .start(name, WatchedKind::pods_and_jobs())
        };
        let pod_watch = pod_watch.get_or_insert_with(start);
        if pod_watch.catch_up() {
            Ok(())
        } else {
            Err(pod_watch.health.lasting_failure())
        }
    }

    fn next_pass(&self, name: &Name, state: &NamespaceState) -> Option<Duration> {
        let (memory, pod_watch) = (state.memory.lock(), state.pod_watch.lock());
        let due = memory.queue.next_due(Timestamp::now()).map(time_until);
        if memory.is_empty() && due.is_none() && pod_watch.is_none() {
            self.namespaces.lock().remove(name);
        }
        let polls = pod_watch.as_ref().is_some_and(NamespaceWatch::only_lists)
            && (due.is_some() || is_delivering(&self.cluster.index.namespace(name)));
        due.into_iter().chain(polls.then_some(POLL_INTERVAL)).min()
    }
}

fn needs_pods(namespace: &Namespace) -> bool {
    namespace.active().is_some()
        && !(namespace.resources.is_empty() && namespace.secrets.is_empty())
}

fn is_delivering(namespace: &Namespace) -> bool {
    use DeliveredReason::{AllCurrent, NoWorkloads, NotTracked};
    let mut reasons = namespace
        .all_resources()
        .filter_map(|resource| resource.delivered());
    reasons.any(|reason| !matches!(reason, AllCurrent | NoWorkloads | NotTracked))
}
