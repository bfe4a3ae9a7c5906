//! Backfill, restarts, removal and the Delivered condition: carries out what `decide::workloads` says, a namespace at a time.

use super::refresher::Refresher;
use super::secrets::{SecretController, status};
use crate::api::{DeliveredReason, names};
use crate::decide::inject::{Cause, Patch, Subject};
use crate::decide::secrets::status::of_workloads;
use crate::decide::workloads::{
    self, Action, Decision, Listing, Memory, PatchResult, Report, Roll, RollReason, Verdict,
};
use crate::infra::cluster::Watches;
use crate::infra::cluster::events::{self, Events};
use crate::infra::cluster::{ApiError, Change, Cluster, WatchedKind, path};
use crate::infra::queue::Queue;
use crate::model::state::{Name, Namespace, Workload, WorkloadKey};
use crate::model::workload::{Consumer, KINDS};
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::{collections::HashMap, sync::Arc, time::Duration};

const CONCURRENT_NAMESPACES: usize = 8;
const CONCURRENT_CALLS: usize = 8;
const RETRY: Duration = Duration::from_secs(5);
/// After a write that lost a race, or a rollout that waits for another Secret.
const SOON: Duration = Duration::from_millis(100);

pub struct WorkloadController {
    cluster: Cluster,
    events: Events,
    watches: Arc<Watches>,
    secrets: Arc<SecretController>,
    refresher: Refresher,
    queue: Queue<Name>,
    memories: Mutex<HashMap<Name, Arc<Mutex<Memory>>>>,
}

/// One decision about one namespace, being carried out.
struct Pass<'a> {
    controller: &'a WorkloadController,
    name: &'a Name,
    namespace: Arc<Namespace>,
    memory: &'a Mutex<Memory>,
}

impl WorkloadController {
    pub fn new(
        cluster: Cluster,
        events: Events,
        watches: Arc<Watches>,
        secrets: Arc<SecretController>,
    ) -> Self {
        Self {
            cluster,
            events,
            watches,
            secrets,
            refresher: Refresher::default(),
            queue: Queue::default(),
            memories: Mutex::default(),
        }
    }

    pub async fn run(&self) {
        for (name, _) in self.cluster.index.namespaces() {
            self.queue.push(name);
        }
        tokio::join!(
            self.queue
                .run(CONCURRENT_NAMESPACES, |name| Box::pin(self.reconcile(name))),
            self.refresher.run(&self.cluster.api),
        );
    }

    pub fn notice(&self, change: &Change) {
        match change {
            Change::Namespace(name)
            | Change::Resource(name, _)
            | Change::Secret(name, _)
            | Change::Workload(name) => self.queue.push(name.clone()),
            Change::Reloaded {
                namespace,
                key,
                old,
                new,
            } => {
                self.report_reload(namespace, key, old, new);
                self.queue.push(namespace.clone());
            }
            Change::Store(_) => {}
        }
    }

    /// A webhook has admitted a Pod or Job whose Secret nothing but its resource keeps alive.
    pub fn expect_a_user(&self, namespace: &Name) {
        self.memory_of(namespace)
            .lock()
            .expect_a_user(Timestamp::now());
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
        let subjects = Subject::new(key.kind, &objects[0]).zip(Subject::new(key.kind, &objects[1]));
        let state = self.cluster.index.namespace(namespace);
        if let Some(keys) =
            subjects.and_then(|(old, new)| workloads::reloaded_keys(&state, &old, &new))
        {
            self.events.normal(
                &about(namespace, key, new),
                "Restarted",
                &format!("{keys}; Reloader restarted it"),
            );
        }
    }

    async fn reconcile(&self, name: Name) -> Option<Duration> {
        let memory = self.memory_of(&name);
        memory.lock().refresh_refusal = self.refresher.refusal(&name);
        let result = self.pass_until_sure(&name, &memory).await;
        if memory.lock().is_empty() {
            self.memories.lock().remove(&name);
        }
        result.unwrap_or_else(|error| {
            tracing::warn!(namespace = %name, %error, "a namespace's workloads cannot be tended, and will be retried");
            Some(RETRY)
        })
    }

    /// Decides, and once more with the Pods if that asks for them. Returns how long until the next pass.
    async fn pass_until_sure(
        &self,
        name: &Name,
        memory: &Mutex<Memory>,
    ) -> Result<Option<Duration>, ApiError> {
        let mut listing = None;
        loop {
            let pass = Pass {
                controller: self,
                name,
                namespace: self.cluster.index.namespace(name),
                memory,
            };
            // While one watch is behind the others, a workload can seem to lack what it has.
            if !self.watches.are_current() {
                pass.report_blindness().await?;
                return Ok(Some(Duration::from_secs(1)));
            }
            let decision = workloads::decide(
                self.cluster.snapshot(&pass.namespace),
                &mut memory.lock(),
                listing.as_ref(),
            );
            let wants_pods = decision.wants_pods;
            let next = pass.carry_out(decision).await;
            if !wants_pods {
                return next;
            }
            if listing.is_some() {
                return next.map(|_| Some(SOON));
            }
            listing = Some(self.list_pods(name).await?);
        }
    }

    async fn list_pods(&self, namespace: &str) -> Result<Listing, ApiError> {
        let listed_at = Timestamp::now();
        let mut unfinished = Vec::new();
        // Jobs come first in the table, so a Pod that a Job makes between the two lists is not missed.
        for kind in KINDS.iter().filter(|kind| !kind.mutable) {
            let each = |json: &str| unfinished.extend(Consumer::parse(kind, json).ok().flatten());
            self.cluster
                .api
                .list(&path::workloads(kind, namespace), "", each)
                .await?;
        }
        Ok(Listing {
            listed_at,
            unfinished,
        })
    }
}

/// Whether a write went through. One that lost a race is decided anew.
#[derive(Clone, Copy, PartialEq)]
enum Written {
    Done,
    Raced,
}

impl Pass<'_> {
    async fn carry_out(self, decision: Decision) -> Result<Option<Duration>, ApiError> {
        let Decision {
            mut actions,
            reports,
            refreshes,
            wake,
            ..
        } = decision;
        for (resource, pods) in refreshes {
            self.controller
                .refresher
                .set((self.name.clone(), resource), pods);
        }
        // A rollout now could be followed at once by another, for a Secret that changes together with this one.
        let is_about_to_change = |resource: &Name| {
            self.controller
                .secrets
                .is_about_to_write(&(self.name.clone(), resource.clone()))
        };
        let planned = actions.len();
        actions.retain(|action| !matches!(action, Action::Roll(roll) if roll.budgets.iter().any(is_about_to_change)));
        let is_postponed = actions.len() < planned;
        let patches_workloads = actions
            .iter()
            .any(|action| matches!(action, Action::Roll(_) | Action::SyncAnnotations(..)));

        let calls = futures::stream::iter(actions).map(|action| self.act(action));
        let mut results: Vec<_> = calls.buffer_unordered(CONCURRENT_CALLS).collect().await;
        let writes = futures::stream::iter(reports).map(|report| self.write_status(report));
        results.extend(
            writes
                .buffer_unordered(CONCURRENT_CALLS)
                .collect::<Vec<_>>()
                .await,
        );
        let results: Vec<_> = results.into_iter().collect::<Result<_, _>>()?;

        let until_wake = wake.map(|wake| {
            wake.duration_since(Timestamp::now())
                .try_into()
                .unwrap_or_default()
        });
        Ok(if patches_workloads {
            Some(Duration::ZERO)
        } else if is_postponed || results.contains(&Written::Raced) {
            Some(SOON)
        } else {
            until_wake
        })
    }

    async fn learn(
        &self,
        watched: WatchedKind,
        name: &str,
        version: Option<u64>,
        answer: Result<String, ApiError>,
    ) -> Result<Written, ApiError> {
        match self
            .controller
            .cluster
            .learn(watched, (self.name, name), version, answer)
            .await
        {
            Ok(()) => Ok(Written::Done),
            Err(error) if error.is_race() => Ok(Written::Raced),
            Err(error) => Err(error),
        }
    }

    fn version_of(&self, secret: &str) -> Option<u64> {
        self.namespace
            .secret(secret)
            .map(|secret| secret.resource_version)
    }

    async fn write_status(&self, report: Report) -> Result<Written, ApiError> {
        let WorkloadController {
            cluster, events, ..
        } = self.controller;
        let Some(resource) = self.namespace.resources.get(&report.resource) else {
            return Ok(Written::Done);
        };
        let patch = of_workloads(resource, &report.condition, report.workloads.as_ref());
        let answer = cluster
            .api
            .patch(&path::status(self.name, &resource.name), &patch)
            .await;
        let written = self
            .learn(
                WatchedKind::Resources,
                &resource.name,
                Some(resource.resource_version),
                answer,
            )
            .await?;
        if written == Written::Done {
            if let Some(time) = report.delivery_time {
                cluster.metrics.deliveries.observe(time.as_secs_f64());
            }
            if report.reason == DeliveredReason::RolloutFailed
                && resource.delivered() != Some(report.reason)
            {
                events.warning(
                    &status::subject(self.name, resource),
                    &report.reason.to_string(),
                    &report.condition.message,
                );
            }
        }
        Ok(written)
    }

    /// A change that cannot be delivered for want of a watch says so, and does not stay in progress.
    async fn report_blindness(&self) -> Result<(), ApiError> {
        let Some(failure) = self.controller.watches.lasting_failure() else {
            return Ok(());
        };
        let message =
            format!("the operator cannot watch {failure}; see its log, and check its RBAC");
        for resource in self
            .namespace
            .all_resources()
            .filter(|resource| resource.delivered() == Some(DeliveredReason::InProgress))
        {
            let reason = DeliveredReason::Behind;
            let condition = resource.next_delivered(reason, &message, Timestamp::now());
            self.write_status(Report {
                resource: resource.name.clone(),
                reason,
                condition,
                workloads: None,
                delivery_time: None,
            })
            .await?;
        }
        Ok(())
    }

    async fn act(&self, action: Action) -> Result<Written, ApiError> {
        let cluster = &self.controller.cluster;
        match action {
            Action::Roll(roll) => self.roll(roll).await,
            Action::SyncAnnotations(workload, baseline) => {
                let patch = baseline.map_or(
                    json!({}),
                    |baseline| json!({"metadata": {"annotations": {names::BASELINE: baseline}}}),
                );
                let (_, result) = self.patch(&workload, Cause::SyncAnnotations, patch).await;
                self.record(&workload, None, result);
            }
            Action::Judge(verdict) => return self.judge(verdict).await,
            Action::Evict(pod) => {
                let eviction = json!({
                    "apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod.name},
                    "deleteOptions": {"preconditions": {"uid": pod.uid}},
                });
                // A disruption budget may refuse it for now. The next look at the Pods asks again.
                match cluster
                    .api
                    .create(
                        &format!("{}/eviction", path::pod(self.name, &pod.name)),
                        &eviction,
                    )
                    .await
                {
                    Ok(_) => {
                        tracing::info!(namespace = %self.name, pod = pod.name, "evicted an unready Pod that blocked its StatefulSet")
                    }
                    Err(error) if error.is_race() => {}
                    Err(error) => {
                        tracing::warn!(namespace = %self.name, pod = pod.name, %error, "an unready Pod that blocks its StatefulSet cannot be evicted")
                    }
                }
            }
            Action::ChangeOwners(change) => {
                let Some(patch) = change.patch(&self.namespace) else {
                    return Ok(Written::Done);
                };
                let answer = cluster
                    .api
                    .patch_strategically(&path::secret(self.name, &change.secret), &patch)
                    .await;
                return self
                    .learn(
                        WatchedKind::Secrets,
                        &change.secret,
                        self.version_of(&change.secret),
                        answer,
                    )
                    .await;
            }
            Action::Delete(secret) => {
                tracing::info!(namespace = %self.name, %secret, "deleting an orphaned Secret");
                let version = self.version_of(&secret);
                if let Err(error) = cluster
                    .api
                    .delete(&path::secret(self.name, &secret), version.unwrap_or(0))
                    .await
                {
                    return self
                        .learn(WatchedKind::Secrets, &secret, version, Err(error))
                        .await;
                }
            }
            Action::Forget(secret) => cluster.index.forget_deleted_secret(self.name, &secret),
        }
        Ok(Written::Done)
    }

    async fn judge(&self, verdict: Verdict) -> Result<Written, ApiError> {
        let WorkloadController {
            cluster, events, ..
        } = self.controller;
        let Some(patch) = verdict.patch(&self.namespace) else {
            return Ok(Written::Done);
        };
        let answer = cluster
            .api
            .patch(&path::secret(self.name, &verdict.secret), &patch)
            .await;
        let written = self
            .learn(
                WatchedKind::Secrets,
                &verdict.secret,
                self.version_of(&verdict.secret),
                answer,
            )
            .await?;
        if let (Written::Done, Some(note), Some(resource)) = (
            written,
            &verdict.note,
            self.namespace.resources.get(&verdict.resource),
        ) {
            cluster.metrics.reverts.inc();
            events.warning(&status::subject(self.name, resource), "Reverted", note);
        }
        Ok(written)
    }

    async fn roll(&self, roll: Roll) {
        let Roll {
            workload,
            cause,
            reason,
            note,
            budgets,
        } = roll;
        let (patched, result) = self.patch(&workload, cause, json!({})).await;
        if let (Some(patched), PatchResult::Done) = (patched, &result) {
            if reason == RollReason::Restarted {
                self.controller.cluster.metrics.restarts.inc();
            }
            self.controller.events.normal(
                &about(self.name, &workload, &patched),
                &format!("{reason:?}"),
                &note,
            );
        }
        self.record(&workload, Some(budgets), result);
    }

    /// The webhook makes the edit, so we own no field. It fails open, so the answer has to show that it did.
    async fn patch(
        &self,
        key: &WorkloadKey,
        cause: Cause,
        patch: Value,
    ) -> (Option<Workload>, PatchResult) {
        let cluster = &self.controller.cluster;
        let path = format!("{}/{}", path::workloads(key.kind, self.name), key.name);
        let json = match cluster
            .api
            .patch_as(&cause.field_manager(), &path, &patch)
            .await
        {
            Ok(json) => json,
            Err(error) if error.is_race() => return (None, PatchResult::Ignored),
            Err(error) => return (None, PatchResult::Refused(error.to_string())),
        };
        cluster.index.learn(WatchedKind::Workloads(key.kind), &json);
        let patched = Workload::parse(key.kind, &json).ok();
        let state = cluster.index.namespace(self.name);
        let is_done = patched
            .as_ref()
            .map(Workload::object)
            .is_some_and(|object| {
                Subject::new(key.kind, &object).is_some_and(|subject| match cause {
                    Cause::Roll(fingerprint, _) => subject.on_pod.fingerprint() == fingerprint,
                    _ => Patch::between(
                        &subject,
                        &subject.plan_hold(cluster.snapshot(&state), &subject),
                    )
                    .json()
                    .is_none(),
                })
            });
        (
            patched,
            if is_done {
                PatchResult::Done
            } else {
                PatchResult::Ignored
            },
        )
    }

    fn record(&self, key: &WorkloadKey, budgets: Option<Vec<Name>>, result: PatchResult) {
        let failure = self
            .memory
            .lock()
            .record(key, budgets, result, Timestamp::now());
        if let Some((reason, workload)) = failure.zip(self.namespace.workloads.get(key)) {
            let note =
                format!("its flags cannot be brought up to date, and we keep trying: {reason}");
            self.controller
                .events
                .warning(&about(self.name, key, workload), "PatchFailed", &note);
        }
    }
}

fn about<'a>(
    namespace: &'a str,
    key: &'a WorkloadKey,
    workload: &'a Workload,
) -> events::Subject<'a> {
    events::Subject {
        api_version: key.kind.api_version,
        kind: key.kind.name,
        namespace: Some(namespace),
        name: &key.name,
        uid: &workload.uid,
    }
}
