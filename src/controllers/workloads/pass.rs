//! One decision about one part of a namespace, being carried out.

use super::WorkloadController;
use crate::api::DeliveredReason;
use crate::controllers::secrets::status;
use crate::decide::inject::{Cause, Injectable};
use crate::decide::workloads::{
    Action, Effects, Memory, PatchResult, Report, Roll, RollReason, SecretAction, Slots,
    TrialEvent, TrialUpdate,
};
use crate::infra::cluster::{ApiError, WatchedKind, events, path};
use crate::infra::queue::time_until;
use crate::model::state::{Name, Namespace, Workload, WorkloadKey};
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};

const CONCURRENT_CALLS: usize = 8;
/// After a write that lost a race, or a rollout that waits for another Secret.
pub const SOON: Duration = Duration::from_millis(100);

pub struct Pass<'a> {
    pub controller: &'a WorkloadController,
    pub name: &'a Name,
    pub namespace: Arc<Namespace>,
    pub memory: &'a Mutex<Memory>,
}

/// Whether a write went through. One that lost a race is decided anew.
#[derive(Clone, Copy, PartialEq)]
enum Written {
    Done,
    Raced,
}

impl Pass<'_> {
    /// Returns how long until the part is due again.
    pub async fn carry_out(&self, effects: Effects) -> Result<Option<Duration>, ApiError> {
        let Effects {
            mut actions,
            reports,
            refreshes,
            alert_queries,
            wrong_secrets,
            wake,
            ..
        } = effects;
        for found in wrong_secrets {
            let owner = &found.regarding;
            let regarding = events::Regarding {
                api_version: &owner.api_version,
                kind: &owner.kind,
                namespace: Some(self.name),
                name: &owner.name,
                uid: &owner.uid,
            };
            self.controller
                .events
                .warning(&regarding, "WrongSecret", &found.note);
        }
        for (resource, pods) in refreshes {
            self.controller
                .refresher
                .set((self.name.clone(), resource), pods);
        }
        for key in alert_queries
            .into_iter()
            .map(|resource| (self.name.clone(), resource))
        {
            if !self.controller.alert_queries.is_busy(&key) {
                self.controller.alert_queries.push(key);
            }
        }
        // A rollout now could be followed at once by another, for a Secret that changes together with this one.
        let is_about_to_change = |resource: &Name| {
            self.controller
                .secrets
                .is_about_to_write(&(self.name.clone(), resource.clone()))
        };
        let planned = actions.len();
        actions.retain(|action| !matches!(action, Action::Roll(roll) if roll.slots.budgets.iter().any(is_about_to_change)));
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

        Ok(if patches_workloads {
            Some(Duration::ZERO)
        } else if is_postponed || results.contains(&Written::Raced) {
            Some(SOON)
        } else {
            wake.map(time_until)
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
        let patch = report.patch(resource);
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
                    &status::regarding(self.name, resource),
                    &report.reason.to_string(),
                    &report.condition.message,
                );
            }
        }
        Ok(written)
    }

    /// A change that cannot be delivered for want of a watch says so, and does not stay in progress.
    pub async fn report_failed_watch(&self) -> Result<(), ApiError> {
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
                delivered_up_to: resource.status.delivered_up_to,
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
            Action::SyncAnnotations(workload, patch) => {
                let (_, result) = self.patch(&workload, Cause::SyncAnnotations, patch).await;
                self.record(&workload, None, result);
            }
            Action::UpdateTrial(verdict) => return self.judge(verdict).await,
            Action::Evict(workload, pod) => {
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
                        tracing::warn!(namespace = %self.name, pod = pod.name, %error, "an unready Pod that blocks its StatefulSet cannot be evicted");
                        self.memory
                            .lock()
                            .patches
                            .evictions
                            .insert(workload, error.to_string());
                    }
                }
            }
            Action::SecretAction(SecretAction::ChangeOwners(change)) => {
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
            Action::SecretAction(SecretAction::Delete(secret)) => {
                tracing::info!(namespace = %self.name, %secret, "deleting a Secret that is no longer needed");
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
            Action::SecretAction(SecretAction::Forget(secret)) => {
                cluster.index.forget_deleted_secret(self.name, &secret)
            }
        }
        Ok(Written::Done)
    }

    async fn judge(&self, verdict: TrialUpdate) -> Result<Written, ApiError> {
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
        if let (Written::Done, Some(event), Some(resource)) = (
            written,
            &verdict.event,
            self.namespace.resources.get(&verdict.resource),
        ) {
            let regarding = status::regarding(self.name, resource);
            match event {
                TrialEvent::Passed(note) => events.normal(&regarding, "TrialPassed", note),
                TrialEvent::Untried(note) => events.warning(&regarding, "Untried", note),
                TrialEvent::Reverted(note) => {
                    cluster.metrics.reverts.inc();
                    events.warning(&regarding, "Reverted", note);
                }
            }
        }
        Ok(written)
    }

    async fn roll(&self, roll: Roll) {
        let Roll {
            workload,
            cause,
            reason,
            note,
            slots,
            patch,
        } = roll;
        let (patched, result) = self.patch(&workload, cause, patch).await;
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
        self.record(&workload, Some(slots), result);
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
        let is_done = patched
            .as_ref()
            .map(Workload::object)
            .is_some_and(|object| {
                Injectable::new(key.kind, &object).is_some_and(|injectable| match cause {
                    Cause::Roll(fingerprint, _) => injectable.on_pod.fingerprint() == fingerprint,
                    _ => injectable.has_current_annotations(cluster.snapshot(&self.namespace)),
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
        let failure = self
            .memory
            .lock()
            .patches
            .record(key, slots, result, Timestamp::now());
        if let Some((reason, workload)) = failure.zip(self.namespace.workloads.get(key)) {
            let note =
                format!("its flags cannot be brought up to date, and we keep trying: {reason}");
            self.controller
                .events
                .warning(&about(self.name, key, workload), "PatchFailed", &note);
        }
    }
}

pub fn about<'a>(
    namespace: &'a str,
    key: &'a WorkloadKey,
    workload: &'a Workload,
) -> events::Regarding<'a> {
    events::Regarding {
        api_version: key.kind.api_version,
        kind: key.kind.name,
        namespace: Some(namespace),
        name: &key.name,
        uid: &workload.uid,
    }
}
