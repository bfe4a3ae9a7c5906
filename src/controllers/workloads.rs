//! Backfill, restarts and removal: carries out what `decide::workloads` says, one namespace at a time.

use crate::api::names;
use crate::controllers::secrets::SecretController;
use crate::decide::inject::{Cause, Patch, Subject};
use crate::decide::workloads;
use crate::decide::workloads::pods::{Consumer, Listing};
use crate::decide::workloads::{Action, Decision, Memory, PatchResult, Roll, RollReason};
use crate::infra::cluster::events;
use crate::infra::cluster::events::Events;
use crate::infra::cluster::watch::Watches;
use crate::infra::cluster::{ApiError, Change, Cluster, WatchedKind, path};
use crate::infra::queue::Queue;
use crate::model::state::{Name, Namespace, Workload, WorkloadKey, digest};
use crate::model::workload::KINDS;
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::{collections::HashMap, sync::Arc, time::Duration};

const CONCURRENT_NAMESPACES: usize = 8;
const CONCURRENT_CALLS: usize = 8;
const RETRY: Duration = Duration::from_secs(5);
const CATCH_UP_CHECK: Duration = Duration::from_millis(500);

pub struct WorkloadController {
    cluster: Cluster,
    events: Events,
    watches: Arc<Watches>,
    secrets: Arc<SecretController>,
    queue: Queue<Name>,
    memories: Mutex<HashMap<Name, Memory>>,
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
            queue: Queue::default(),
            memories: Mutex::default(),
        }
    }

    pub async fn run(&self) {
        for (name, _) in self.cluster.index.namespaces() {
            self.queue.push(name);
        }
        self.queue
            .run(CONCURRENT_NAMESPACES, |name| Box::pin(self.pass(name)))
            .await;
    }

    pub fn notice(&self, change: &Change) {
        if let Change::Reloaded {
            namespace,
            key,
            old,
            new,
        } = change
        {
            let state = self.cluster.index.namespace(namespace);
            let objects = [old.object(), new.object()];
            let subjects =
                Subject::new(key.kind, &objects[0]).zip(Subject::new(key.kind, &objects[1]));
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
        if let Change::Namespace(name)
        | Change::Resource(name, _)
        | Change::Secret(name, _)
        | Change::Workload(name)
        | Change::Reloaded {
            namespace: name, ..
        } = change
        {
            self.queue.push(name.clone());
        }
    }

    async fn pass(&self, name: Name) -> Option<Duration> {
        // While one watch is behind the others, a workload can seem to lack what it has.
        if !self.watches.are_current() {
            return Some(Duration::from_secs(1));
        }
        let memory = Mutex::new(self.memories.lock().remove(&name).unwrap_or_default());
        let result = self.act(&name, &memory).await;
        let memory = memory.into_inner();
        if !memory.is_empty() {
            self.memories.lock().insert(name.clone(), memory);
        }
        result.unwrap_or_else(|error| {
            tracing::warn!(namespace = %name, %error, "a namespace's workloads cannot be tended, and will be retried");
            Some(RETRY)
        })
    }

    /// Returns how long until the next pass.
    async fn act(&self, name: &Name, memory: &Mutex<Memory>) -> Result<Option<Duration>, ApiError> {
        let namespace = self.cluster.index.namespace(name);
        let decision = workloads::decide(self.cluster.snapshot(&namespace), &mut memory.lock());
        let Decision {
            mut actions,
            behind,
            wake,
            wants_pods,
        } = decision;
        // A rollout now could be followed at once by another, for a change that the first fetch is about to find.
        let is_catching_up = |resource: &Name| {
            self.secrets
                .is_catching_up(&(name.clone(), resource.clone()))
        };
        let is_early = |action: &mut Action| matches!(action, Action::Roll(roll) if roll.budgets.iter().any(is_catching_up));
        let postponed = (actions.extract_if(.., is_early).count() > 0).then_some(CATCH_UP_CHECK);
        let patches_workloads = actions
            .iter()
            .any(|action| matches!(action, Action::Roll(_) | Action::SyncAnnotations(..)));
        let calls = futures::stream::iter(actions)
            .map(|action| self.carry_out(name, &namespace, action, memory));
        let results: Vec<_> = calls.buffer_unordered(CONCURRENT_CALLS).collect().await;

        for resource in namespace
            .all_resources()
            .filter(|_| namespace.active().is_some())
        {
            let workloads = behind.get(&resource.name);
            if digest(&workloads) != resource.status.workloads {
                let patch =
                    json!({"metadata": {"uid": resource.uid}, "status": {"workloads": workloads}});
                let answer = self
                    .cluster
                    .api
                    .patch(
                        &format!("{}/status", path::resource(name, &resource.name)),
                        &patch,
                    )
                    .await;
                self.learn(WatchedKind::Resources, answer)?;
            }
        }
        if wants_pods {
            let listing = self.list_pods(name).await?;
            memory.lock().pods = Some(listing);
        }
        results.into_iter().collect::<Result<(), _>>()?;
        if patches_workloads || wants_pods {
            return Ok(Some(Duration::ZERO));
        }
        Ok(postponed.or(wake.map(|wake| {
            wake.duration_since(Timestamp::now())
                .try_into()
                .unwrap_or_default()
        })))
    }

    fn learn(
        &self,
        watched: WatchedKind,
        answer: Result<String, ApiError>,
    ) -> Result<(), ApiError> {
        match answer {
            Err(error) if error.is_race() => Ok(()),
            answer => answer.map(|json| self.cluster.index.learn(watched, &json)),
        }
    }

    async fn carry_out(
        &self,
        name: &Name,
        namespace: &Namespace,
        action: Action,
        memory: &Mutex<Memory>,
    ) -> Result<(), ApiError> {
        let api = &self.cluster.api;
        let version = |secret: &str| {
            namespace
                .secret(secret)
                .map_or(0, |secret| secret.resource_version)
        };
        match action {
            Action::Roll(Roll {
                workload,
                fingerprint,
                reason,
                note,
                budgets,
            }) => {
                let (patched, result) = self
                    .patch(name, &workload, Cause::Roll(fingerprint), json!({}))
                    .await;
                if let (Some(patched), PatchResult::Done) = (patched, &result) {
                    if reason == RollReason::Restarted {
                        self.cluster.metrics.restarts.inc();
                    }
                    self.events.normal(
                        &about(name, &workload, &patched),
                        &format!("{reason:?}"),
                        &note,
                    );
                }
                self.record(name, namespace, &workload, Some(budgets), result, memory);
                Ok(())
            }
            Action::SyncAnnotations(workload, baseline) => {
                let patch = baseline.map_or(
                    json!({}),
                    |baseline| json!({"metadata": {"annotations": {names::BASELINE: baseline}}}),
                );
                let (_, result) = self
                    .patch(name, &workload, Cause::SyncAnnotations, patch)
                    .await;
                self.record(name, namespace, &workload, None, result, memory);
                Ok(())
            }
            Action::PutBack {
                secret,
                values,
                history,
                orphaned_at,
            } => {
                tracing::info!(namespace = %name, %secret, "putting back a Secret that workloads still need");
                let object =
                    crate::decide::secrets::secret::orphan(&secret, &values, &history, orphaned_at);
                self.learn(
                    WatchedKind::Secrets,
                    api.create(&path::secrets(name), &object).await,
                )
            }
            Action::MarkOrphaned(secret) => {
                let annotations = json!({names::ORPHANED_AT: Timestamp::now()});
                let patch = json!({"metadata": {"resourceVersion": version(&secret).to_string(), "annotations": annotations}});
                self.learn(
                    WatchedKind::Secrets,
                    api.patch(&path::secret(name, &secret), &patch).await,
                )
            }
            Action::Delete(secret) => {
                tracing::info!(namespace = %name, %secret, "deleting an orphaned Secret");
                api.delete(&path::secret(name, &secret), version(&secret))
                    .await
                    .map(drop)
                    .or_else(|error| self.learn(WatchedKind::Secrets, Err(error)))
            }
            Action::Forget(secret) => {
                self.cluster.index.forget_deleted_secret(name, &secret);
                Ok(())
            }
        }
    }

    /// The webhook makes the edit, so we own no field. It fails open, so the answer has to show that it did.
    async fn patch(
        &self,
        namespace: &str,
        key: &WorkloadKey,
        cause: Cause,
        patch: Value,
    ) -> (Option<Workload>, PatchResult) {
        let path = format!("{}/{}", path::workloads(key.kind, namespace), key.name);
        let json = match self
            .cluster
            .api
            .patch_as(&cause.field_manager(), &path, &patch)
            .await
        {
            Ok(json) => json,
            Err(error) if error.is_race() => return (None, PatchResult::Ignored),
            Err(error) => return (None, PatchResult::Refused(error.to_string())),
        };
        self.cluster
            .index
            .learn(WatchedKind::Workloads(key.kind), &json);
        let patched = Workload::parse(key.kind, &json).ok();
        let state = self.cluster.index.namespace(namespace);
        let is_done = patched
            .as_ref()
            .map(Workload::object)
            .is_some_and(|object| {
                Subject::new(key.kind, &object).is_some_and(|subject| match cause {
                    Cause::Roll(fingerprint) => subject.on_pod.fingerprint() == fingerprint,
                    _ => Patch::between(
                        &subject,
                        &subject.plan_hold(self.cluster.snapshot(&state), &subject),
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

    fn record(
        &self,
        name: &str,
        namespace: &Namespace,
        key: &WorkloadKey,
        budgets: Option<Vec<Name>>,
        result: PatchResult,
        memory: &Mutex<Memory>,
    ) {
        let failure = memory.lock().record(key, budgets, result, Timestamp::now());
        if let Some((reason, workload)) = failure.zip(namespace.workloads.get(key)) {
            self.events.warning(
                &about(name, key, workload),
                "PatchFailed",
                &format!("its flags cannot be brought up to date, and we keep trying: {reason}"),
            );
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
            unfinished: unfinished.into(),
        })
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
