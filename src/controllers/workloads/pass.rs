//! Carries out what the pass has decided, logs each decision, and says when each group is due again.

use super::client::{Client, SecretWrite};
use crate::api::DeliveredReason;
use crate::controllers::secrets::status;
use crate::decide::inject::{Cause, Injectable};
use crate::decide::secrets::status::delivered_patch;
use crate::decide::workloads::{
    Action, Effects, Memory, PatchResult, Report, Roll, RollReason, Slots, TrialEvent, TrialUpdate,
    later,
};
use crate::infra::cluster::{ApiError, events::Regarding};
use crate::model::state::{Name, Namespace, Resource, Snapshot, Workload, WorkloadKey};
use crate::model::workload::OwnerReference;
use crate::text::printable;
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::Value;
use std::{sync::Arc, time::Duration};

const CONCURRENT_GROUPS: usize = 8;
const CONCURRENT_CALLS: usize = 8;
/// A write that lost a race, or a rollout that waits for another Secret, is decided again after this time.
const SOON: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);

/// Carries out each group's decision, and schedules the group's next.
pub async fn carry_out(
    client: &impl Client,
    memory: &Mutex<Memory>,
    decisions: Vec<(Arc<Namespace>, Effects)>,
) {
    let one = |(group, effects): (Arc<Namespace>, Effects)| async move {
        let pass = Pass {
            client,
            group: &group,
            memory,
        };
        let due = pass.carry_out(effects).await.unwrap_or_else(|error| {
            warn(client.namespace(), &error);
            Some(later(client.now(), RETRY))
        });
        memory.lock().queue.schedule(&group, due);
    };
    futures::stream::iter(decisions)
        .for_each_concurrent(CONCURRENT_GROUPS, one)
        .await;
}

/// A change that cannot be delivered for want of a watch says so, and does not stay in progress.
pub async fn report_failed_watch(client: &impl Client, namespace: &Namespace, failure: &str) {
    let message = format!("the operator cannot watch {failure}; see its log, and check its RBAC");
    let is_waiting =
        |resource: &&Resource| resource.delivered() == Some(DeliveredReason::InProgress);
    let resources = namespace.all_resources().filter(is_waiting);
    set_delivered(
        client,
        resources.collect(),
        DeliveredReason::Behind,
        &message,
    )
    .await;
}

/// Withdraws what status says of Pods that we may not see, and of their trial, which the Secret still records.
/// Returns false if a write has to be tried again.
pub async fn report_denial(client: &impl Client, namespace: &Namespace, cause: &str) -> bool {
    // Delivered has its place after Ready, which the sync loop writes.
    let is_outdated = |resource: &&Resource| {
        resource.status.reason.is_some()
            && (resource.delivered() != Some(DeliveredReason::NotTracked)
                || resource.status.has_trial)
    };
    let resources = namespace.all_resources().filter(is_outdated);
    set_delivered(
        client,
        resources.collect(),
        DeliveredReason::NotTracked,
        cause,
    )
    .await
}

async fn set_delivered(
    client: &impl Client,
    resources: Vec<&Resource>,
    reason: DeliveredReason,
    message: &str,
) -> bool {
    for resource in resources {
        let condition = resource.next_delivered(reason, message, client.now());
        let status = &resource.status;
        let mut patch = delivered_patch(
            resource,
            &condition,
            None,
            &status.overridden,
            status.delivered_up_to,
        );
        if let (DeliveredReason::NotTracked, Some(operations)) = (reason, patch.as_array_mut()) {
            operations
                .push(serde_json::json!({"op": "add", "path": "/status/trial", "value": null}));
        }
        if let Err(error) = written(client.patch_status(resource, patch).await) {
            warn(client.namespace(), &error);
            return false;
        }
    }
    true
}

fn warn(namespace: &str, error: &ApiError) {
    tracing::warn!(namespace, %error, "a call for a namespace's workloads failed, and will be retried");
}

struct Pass<'a, C> {
    client: &'a C,
    group: &'a Namespace,
    memory: &'a Mutex<Memory>,
}

/// A write that lost a race is decided anew.
#[derive(Clone, Copy, PartialEq)]
enum Written {
    Done,
    Raced,
}

fn written(answer: Result<(), ApiError>) -> Result<Written, ApiError> {
    match answer {
        Ok(()) => Ok(Written::Done),
        Err(error) if error.is_race() => Ok(Written::Raced),
        Err(error) => Err(error),
    }
}

impl<C: Client> Pass<'_, C> {
    /// Returns when the group is due again.
    async fn carry_out(&self, effects: Effects) -> Result<Option<Timestamp>, ApiError> {
        let client = self.client;
        for (key, why) in effects.waits {
            self.log(
                key.kind.name,
                &key.name,
                format_args!("waits: {}", printable(&why)),
            );
        }
        for (resource, pods) in effects.refreshes {
            client.refresh_files(resource, pods);
        }
        for resource in effects.alert_queries {
            client.ask_for_alerts(resource);
        }
        // A rollout now could be followed at once by another, for a Secret that changes together with this one.
        let is_too_early = |action: &Action| matches!(action, Action::Roll(roll) if roll.slots.budgets.iter().any(|resource| client.is_about_to_sync(resource)));
        let (postponed, actions): (Vec<_>, Vec<_>) =
            effects.actions.into_iter().partition(is_too_early);
        // The results of these go into `Memory`, so no watch would call for the next pass.
        let changes_memory = actions.iter().any(|action| {
            matches!(
                action,
                Action::Roll(_) | Action::SyncAnnotations(..) | Action::Evict(..)
            )
        });

        let calls = futures::stream::iter(actions).map(|action| self.act(action));
        let mut results: Vec<_> = calls.buffer_unordered(CONCURRENT_CALLS).collect().await;
        let writes = futures::stream::iter(effects.reports).map(|report| self.write_status(report));
        results.extend(
            writes
                .buffer_unordered(CONCURRENT_CALLS)
                .collect::<Vec<_>>()
                .await,
        );
        let results: Vec<_> = results.into_iter().collect::<Result<_, _>>()?;

        Ok(if changes_memory {
            Some(client.now())
        } else if !postponed.is_empty() || results.contains(&Written::Raced) {
            Some(later(client.now(), SOON))
        } else {
            effects.wake
        })
    }

    fn log(&self, kind: &str, name: &str, decision: std::fmt::Arguments) {
        let namespace = &**self.client.namespace();
        tracing::debug!(kind, namespace, name, "{decision}");
    }

    async fn act(&self, action: Action) -> Result<Written, ApiError> {
        match action {
            Action::Roll(roll) => self.roll(roll).await,
            Action::SyncAnnotations(key, patch) => {
                self.log(
                    key.kind.name,
                    &key.name,
                    format_args!("gets new annotations of ours, and its template stays"),
                );
                let (_, result) = self.patch(&key, Cause::SyncAnnotations, patch).await;
                self.record(&key, None, result);
            }
            Action::UpdateTrial(update) => return self.update_trial(update).await,
            Action::Evict(workload, pod) => self.evict(workload, &pod).await,
            Action::WarnOfWrongSecret(owner, note) => {
                let about = Regarding {
                    api_version: &owner.api_version,
                    kind: &owner.kind,
                    namespace: Some(self.client.namespace()),
                    name: &owner.name,
                    uid: &owner.uid,
                };
                self.client.warning_event(&about, "WrongSecret", &note);
            }
            Action::ChangeOwners(secret, patch) => {
                self.log(
                    "Secret",
                    &secret,
                    format_args!("gets other owners, as its users have changed"),
                );
                return self
                    .write_secret(&secret, SecretWrite::StrategicPatch(patch))
                    .await;
            }
            Action::DeleteSecret(secret) => {
                tracing::info!(namespace = %self.client.namespace(), %secret, "deleting a Secret that is no longer needed");
                return self.write_secret(&secret, SecretWrite::Delete).await;
            }
            Action::ForgetSecret(secret) => self.client.forget_deleted_secret(&secret),
        }
        Ok(Written::Done)
    }

    async fn write_secret(&self, name: &Name, write: SecretWrite) -> Result<Written, ApiError> {
        let version = self
            .group
            .secret(name)
            .map(|secret| secret.resource_version);
        written(self.client.write_secret(name, version, write).await)
    }

    async fn write_status(&self, report: Report) -> Result<Written, ApiError> {
        let Some(resource) = self.group.resources.get(&report.resource) else {
            return Ok(Written::Done);
        };
        let (reason, message) = (report.reason, &report.condition.message);
        let patch = delivered_patch(
            resource,
            &report.condition,
            report.workloads.as_ref(),
            &report.overridden,
            report.delivered_up_to,
        );
        if written(self.client.patch_status(resource, patch).await)? == Written::Raced {
            return Ok(Written::Raced);
        }
        let about = status::regarding(self.client.namespace(), resource);
        self.log(
            about.kind,
            about.name,
            format_args!("Delivered is {reason}: {}", printable(message)),
        );
        if let Some((time, metrics)) = report.delivery_time.zip(self.client.metrics()) {
            metrics.deliveries.observe(time.as_secs_f64());
        }
        if reason == DeliveredReason::RolloutFailed && resource.delivered() != Some(reason) {
            self.client
                .warning_event(&about, &reason.to_string(), message);
        }
        Ok(Written::Done)
    }

    async fn evict(&self, workload: WorkloadKey, pod: &OwnerReference) {
        let (namespace, name) = (&**self.client.namespace(), &pod.name);
        let refusal = match written(self.client.evict(pod).await) {
            Ok(Written::Done) => {
                tracing::info!(
                    namespace,
                    pod = name,
                    "evicted an unready Pod that blocked its StatefulSet"
                );
                None
            }
            Ok(Written::Raced) => None,
            Err(error) => {
                tracing::warn!(namespace, pod = name, %error, "an unready Pod that blocks its StatefulSet cannot be evicted");
                Some(error.to_string())
            }
        };
        self.memory
            .lock()
            .patches
            .evictions
            .insert(workload, (self.client.now(), refusal));
    }

    async fn update_trial(&self, update: TrialUpdate) -> Result<Written, ApiError> {
        let Some(resource) = self.group.resources.get(&update.resource) else {
            return Ok(Written::Done);
        };
        let (secret, patch) = (
            resource.secret_names.target[..].into(),
            SecretWrite::Patch(update.patch),
        );
        if self.write_secret(&secret, patch).await? == Written::Raced {
            return Ok(Written::Raced);
        }
        let about = status::regarding(self.client.namespace(), resource);
        self.log(
            about.kind,
            about.name,
            format_args!("{}", update.description),
        );
        match &update.event {
            Some(TrialEvent::Passed(note)) => self.client.normal_event(&about, "TrialPassed", note),
            Some(TrialEvent::Untried(note)) => self.client.warning_event(&about, "Untried", note),
            Some(TrialEvent::Reverted(note)) => {
                self.client
                    .metrics()
                    .inspect(|metrics| metrics.reverts.inc());
                self.client.warning_event(&about, "Reverted", note);
            }
            None => {}
        }
        Ok(Written::Done)
    }

    async fn roll(&self, roll: Roll) {
        let (key, reason, note) = (&roll.workload, roll.reason, &roll.note);
        self.log(
            key.kind.name,
            &key.name,
            format_args!("rolls ({reason:?}): {}", printable(note)),
        );
        let (patched, result) = self.patch(key, roll.cause, roll.patch).await;
        if let (Some(patched), PatchResult::Done) = (patched, &result) {
            if reason == RollReason::Restarted {
                self.client
                    .metrics()
                    .inspect(|metrics| metrics.restarts.inc());
            }
            let about = about(self.client.namespace(), key, &patched);
            self.client
                .normal_event(&about, &format!("{reason:?}"), note);
        }
        self.record(key, Some(roll.slots), result);
    }

    /// The webhook makes the edit, so we own no field. It fails open, so the answer has to show that it did.
    async fn patch(
        &self,
        key: &WorkloadKey,
        cause: Cause,
        patch: Value,
    ) -> (Option<Workload>, PatchResult) {
        let patched = match self
            .client
            .patch_workload(key, &cause.field_manager(), patch)
            .await
        {
            Ok(json) => Workload::parse(key.kind, &json).ok(),
            Err(error) if error.is_race() => return (None, PatchResult::Ignored),
            Err(error) => return (None, PatchResult::Refused(error.to_string())),
        };
        let snapshot = Snapshot {
            namespace: self.group,
            operator: self.client.operator(),
            now: self.client.now(),
        };
        let is_done = patched
            .as_ref()
            .map(Workload::object)
            .is_some_and(|object| {
                Injectable::new(key.kind, &object).is_some_and(|injectable| match cause {
                    Cause::Roll(fingerprint, _) => injectable.on_pod.fingerprint() == fingerprint,
                    _ => injectable.has_current_annotations(snapshot),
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

    fn record(&self, key: &WorkloadKey, slots: Option<Slots>, result: PatchResult) {
        if let PatchResult::Ignored = result {
            self.log(
                key.kind.name,
                &key.name,
                format_args!("was not changed by our patch, which will be sent again"),
            );
        }
        let failure = self
            .memory
            .lock()
            .patches
            .record(key, slots, result, self.client.now());
        if let Some((reason, workload)) = failure.zip(self.group.workloads.get(key)) {
            let note =
                format!("its flags cannot be brought up to date, and we keep trying: {reason}");
            self.client.warning_event(
                &about(self.client.namespace(), key, workload),
                "PatchFailed",
                &note,
            );
        }
    }
}

pub fn about<'a>(
    namespace: &'a str,
    key: &'a WorkloadKey,
    workload: &'a Workload,
) -> Regarding<'a> {
    Regarding {
        api_version: key.kind.api_version,
        kind: key.kind.name,
        namespace: Some(namespace),
        name: &key.name,
        uid: &workload.uid,
    }
}
