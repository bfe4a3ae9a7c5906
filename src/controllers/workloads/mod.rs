//! Backfill, restarts, removal and the Delivered condition: has `decide::workloads` decide what has changed in a namespace.

mod pass;
mod refresher;

use super::secrets::SecretController;
use crate::decide::inject::Injectable;
use crate::decide::workloads::{self, Memory, later};
use crate::infra::cluster::events::Events;
use crate::infra::cluster::{ApiError, Change, Cluster, Watches, path};
use crate::infra::prometheus::Prometheus;
use crate::infra::queue::{Queue, time_until};
use crate::model::state::{Indexed, Name, ResourceKey, Workload, WorkloadKey};
use crate::model::workload::{KINDS, Listing, PodQuery};
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use pass::{Pass, SOON, about};
use refresher::Refresher;
use std::{collections::HashMap, sync::Arc, time::Duration};
use url::form_urlencoded;

const CONCURRENT_NAMESPACES: usize = 8;
const CONCURRENT_PARTS: usize = 8;
const CONCURRENT_QUESTIONS: usize = 16;
const RETRY: Duration = Duration::from_secs(5);
const WAIT_FOR_WATCHES: Duration = Duration::from_secs(1);

pub struct WorkloadController {
    cluster: Cluster,
    events: Events,
    watches: Arc<Watches>,
    secrets: Arc<SecretController>,
    refresher: Refresher,
    queue: Queue<Name>,
    prometheus: Option<Arc<Prometheus>>,
    /// Apart from the passes, so that a slow Prometheus holds no rollout up.
    alert_queries: Queue<ResourceKey>,
    memories: Mutex<HashMap<Name, Arc<Mutex<Memory>>>>,
}

fn warn(namespace: &str, error: &ApiError) {
    tracing::warn!(namespace, %error, "a namespace's workloads cannot be tended, and will be retried");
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
            cluster,
            events,
            watches,
            secrets,
            refresher: Refresher::default(),
            queue: Queue::default(),
            prometheus,
            alert_queries: Queue::default(),
            memories: Mutex::default(),
        }
    }

    pub async fn run(&self) {
        for name in self.cluster.index.namespace_names() {
            self.note(&name, |memory| memory.backlog.add_everything());
        }
        tokio::join!(
            self.queue
                .run(CONCURRENT_NAMESPACES, |name| Box::pin(self.reconcile(name))),
            self.refresher.run(&self.cluster.api),
            self.alert_queries.run(CONCURRENT_QUESTIONS, async |key| {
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
            memory.backlog.add(Indexed::Resource(resource));
        });
        Some(())
    }

    pub fn notice(&self, change: &Change) {
        match change {
            Change::Namespace(name) => self.note(name, |memory| memory.backlog.add_everything()),
            Change::Object(name, before) => {
                self.note(name, |memory| memory.backlog.add(before.clone()))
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

    /// A webhook has admitted a Pod or Job that uses a Secret, and that no watch or selector of ours would show.
    pub fn expect_a_user(&self, namespace: &Name, is_stray: bool) {
        self.note(namespace, |memory| {
            memory.expect_a_user(is_stray, Timestamp::now())
        });
    }

    fn note(&self, namespace: &Name, event: impl FnOnce(&mut Memory)) {
        event(&mut self.memory_of(namespace).lock());
        self.queue.push(namespace.clone());
    }

    fn memory_of(&self, namespace: &Name) -> Arc<Mutex<Memory>> {
        self.memories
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

    /// Returns how long until the next pass.
    async fn reconcile(&self, name: Name) -> Option<Duration> {
        let memory = self.memory_of(&name);
        // While one watch is behind the others, a workload can seem to lack what it has.
        if !self.watches.are_current() {
            let pass = Pass {
                controller: self,
                name: &name,
                namespace: self.cluster.index.namespace(&name),
                memory: &memory,
            };
            pass.report_failed_watch()
                .await
                .unwrap_or_else(|error| warn(&name, &error));
            return Some(WAIT_FOR_WATCHES);
        }
        memory.lock().refresh_refusals = self.refresher.refusals(&name);
        let (unsure, queries): (Vec<_>, Vec<_>) = self
            .pass(&name, &memory, Vec::new(), None)
            .await
            .into_iter()
            .unzip();
        if !unsure.is_empty() {
            match self.list_pods(&name, queries).await {
                Ok(listing) if self.watches.are_current() => {
                    drop(self.pass(&name, &memory, unsure, Some(listing)).await)
                }
                Ok(_) => {}
                Err(error) => {
                    warn(&name, &error);
                    return Some(RETRY);
                }
            }
        }
        let memory = memory.lock();
        let due = memory.next_due(Timestamp::now());
        if memory.is_empty() && due.is_none() {
            self.memories.lock().remove(&name);
        }
        due.map(time_until)
    }

    /// Decides each part that is due, and those that `again` are in. Returns an object of each part that needs to see its Pods, and which.
    async fn pass(
        &self,
        name: &Name,
        memory: &Mutex<Memory>,
        again: Vec<Indexed>,
        listing: Option<Listing>,
    ) -> Vec<(Indexed, PodQuery)> {
        let (parts, is_whole) = self.cluster.index.read(name, |namespace_index| {
            (
                memory
                    .lock()
                    .parts_due(namespace_index, again, listing.as_ref(), Timestamp::now()),
                !namespace_index.is_linked(),
            )
        });
        let decisions = workloads::decide_parts(
            parts,
            &self.cluster.operator,
            &mut memory.lock(),
            Timestamp::now(),
        );
        let carried_out =
            futures::stream::iter(decisions).map(|(namespace, mut decision)| async move {
                let pass = Pass {
                    controller: self,
                    name,
                    namespace,
                    memory,
                };
                let wants_pods = decision.wants_pods.take();
                let delay = match pass.carry_out(decision).await {
                    Err(error) => {
                        warn(name, &error);
                        Some(RETRY)
                    }
                    // The list may fail, or be older than what this part has to know.
                    Ok(_) if wants_pods.is_some() => Some(SOON),
                    Ok(delay) => delay,
                };
                memory.lock().backlog.schedule(
                    &pass.namespace,
                    is_whole,
                    delay.map(|delay| later(Timestamp::now(), delay)),
                );
                let query = wants_pods?;
                Some((pass.namespace.get(&pass.namespace.keys().next()?)?, query))
            });
        carried_out
            .buffer_unordered(CONCURRENT_PARTS)
            .filter_map(std::future::ready)
            .collect()
            .await
    }

    async fn list_pods(
        &self,
        namespace: &str,
        queries: Vec<PodQuery>,
    ) -> Result<Listing, ApiError> {
        let mut query = PodQuery::default();
        queries.into_iter().for_each(|more| query.merge(more));
        let mut listing = Listing::new(Timestamp::now(), query.clone());
        // Jobs come first in the table, so a Pod that a Job makes between the two lists is not missed.
        for kind in KINDS
            .iter()
            .filter(|kind| kind.is_pod() || (!kind.mutable && query.is_everything()))
        {
            for selector in query.selectors() {
                let filter = form_urlencoded::Serializer::new(String::new())
                    .append_pair("labelSelector", &selector)
                    .finish();
                let each = |json: &str| listing.add(kind, json);
                self.cluster
                    .api
                    .list(&path::workloads(kind, namespace), &filter, each)
                    .await?;
            }
        }
        listing.drop_repeats();
        Ok(listing)
    }
}
