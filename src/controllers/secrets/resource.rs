//! One reconcile of one resource, which checks its access, gets GitLab's answer, and writes what has changed.

use super::schedule::{Answer, Subscription};
use super::status;
use super::{RETRY, SecretController};
use crate::api::{FlagsStatus, Outcome, ReadyWhen, Reason, Stored};
use crate::decide::secrets::access::{self, Conflict};
use crate::decide::secrets::secret::{Body, UNREADABLE, Write};
use crate::decide::secrets::status::Reconciled;
use crate::decide::secrets::{self, FlagSource, Inputs};
use crate::infra::cluster::served::{self, Access};
use crate::infra::cluster::{ApiError, WatchedKind, path};
use crate::infra::gitlab::Detail;
use crate::infra::queue::time_until;
use crate::model::flags::environment::Keywords;
use crate::model::flags::environment::Resolution;
use crate::model::flags::files::{Renderings, TooLarge};
use crate::model::spec::resource::Config;
use crate::model::spec::store::StoreConfig;
use crate::model::state::{Indexed, NamespaceMeta, Resource, ResourceKey, Secret, digest};
use crate::text::printable;
use jiff::Timestamp;
use std::{sync::Arc, time::Duration};

/// How often a resource with a conflict is checked again, because we do not watch a Secret that is not ours.
const CONFLICT_CHECK: Duration = Duration::from_secs(15);

/// How many failures in a row status keeps quiet about. After more, it stops saying that the Secret is right.
const SILENT_FAILURES: u32 = 2;

/// Why a reconcile ends early.
enum Stop {
    /// Status reports this outcome, and the Secrets are left alone.
    With(Outcome),
    /// GitLab's first answer is still to come, or the first lists of the namespace are.
    Waiting,
    Failed(ApiError),
}

impl From<ApiError> for Stop {
    fn from(error: ApiError) -> Self {
        Self::Failed(error)
    }
}

impl From<Conflict> for Stop {
    fn from(conflict: Conflict) -> Self {
        Self::With(Outcome::failed(Reason::SecretConflict, conflict.message()))
    }
}

struct Reconcile<'a> {
    controller: &'a SecretController,
    key: &'a ResourceKey,
    meta: &'a NamespaceMeta,
    resource: &'a Arc<Resource>,
    /// The settings of the resource's store, or the outcome that says why there is no store to use.
    store: Result<Arc<StoreConfig>, Outcome>,
    keywords: Keywords,
    resolution: Resolution,
    /// This resource's Secrets that have left the index, because someone took our label off them.
    unlabelled: Vec<(&'a str, Secret)>,
    is_reading: bool,
    has_moved: bool,
    is_slowed: bool,
    /// Why a trial's Secret could not be written, although the target Secret is right.
    trial_write_error: Option<String>,
    too_large: Option<TooLarge>,
    wake: Option<Timestamp>,
}

impl SecretController {
    pub(super) async fn reconcile(&self, key: ResourceKey) -> Option<Duration> {
        let found = {
            let namespace = self.cluster.index.namespace(&key.0);
            namespace
                .active()
                .cloned()
                .zip(namespace.resources.get(&key.1).cloned())
        };
        let Some((meta, resource)) = found else {
            self.set_source(&key, None);
            self.awaiting_first_reconcile.lock().remove(&key);
            self.failures.lock().remove(&key);
            return None;
        };
        let store = self.store_of(&key.0, &resource);
        let keywords = store
            .as_ref()
            .map(|store| store.keywords.clone())
            .unwrap_or_default();
        let mut resolution = meta.environment_of(&resource, &keywords, &self.cluster.operator);
        // The stored environment is kept, because without the store's keywords a name could be read as another scope.
        if let Some(stored) = &resource.status.environment
            && store.is_err()
            && resource.status.is_current
        {
            resolution.environment = stored.clone();
        }
        let mut reconcile = Reconcile {
            resolution,
            controller: self,
            key: &key,
            meta: &meta,
            resource: &resource,
            store,
            keywords,
            unlabelled: Vec::new(),
            is_reading: false,
            has_moved: false,
            is_slowed: false,
            trial_write_error: None,
            too_large: None,
            wake: None,
        };
        let result = reconcile.run().await;
        if !reconcile.is_reading && !matches!(result, Err(Stop::Failed(_))) {
            self.set_source(&key, None);
        }
        if !matches!(result, Err(Stop::Waiting)) {
            self.awaiting_first_reconcile.lock().remove(&key);
        }
        let failures = self.count_failures(&key, matches!(result, Err(Stop::Failed(_))));
        let without_contents = |outcome| Reconciled {
            outcome,
            too_large: None,
            contents: None,
            answers_force_sync: true,
        };
        let report = match result {
            Ok(report) => report,
            Err(Stop::With(outcome)) => without_contents(outcome),
            Err(Stop::Waiting) => return None,
            Err(Stop::Failed(error)) if failures <= SILENT_FAILURES => return retry(&key, &error),
            Err(Stop::Failed(error)) if error.is_denied_by_rbac() => without_contents(
                Outcome::failed(Reason::NamespaceNotServed, served::lost_rights(&key.0)),
            ),
            Err(Stop::Failed(error)) => without_contents(Outcome::failed(
                Reason::SecretWriteFailed,
                format!(
                    "the Secret cannot be brought up to date, and we keep trying: {error}; check the API server, and what else writes the Secret"
                ),
            )),
        };
        let must_poll = matches!(
            report.outcome.reason,
            Reason::SecretConflict | Reason::SecretWriteFailed
        );
        let environment = &reconcile.resolution.environment;
        let store = reconcile.store.as_ref();
        let ready_when = store.map_or(ReadyWhen::default(), |store| store.ready_when);
        match self
            .report(&key.0, &resource, environment, report, ready_when)
            .await
        {
            Err(error) => retry(&key, &error),
            Ok(()) if failures > 0 => Some(RETRY),
            Ok(()) if must_poll => Some(CONFLICT_CHECK),
            Ok(()) => reconcile.wake.map(time_until),
        }
    }

    fn count_failures(&self, key: &ResourceKey, has_failed: bool) -> u32 {
        let mut failures = self.failures.lock();
        let before = failures.remove(key).unwrap_or(0);
        if has_failed {
            *failures
                .entry(key.clone())
                .or_insert(before.saturating_add(1))
        } else {
            0
        }
    }

    fn store_of(&self, namespace: &str, resource: &Resource) -> Result<Arc<StoreConfig>, Outcome> {
        let invalid = || {
            Outcome::failed(
                Reason::InvalidSpec,
                format!("correct the spec: {}", resource.findings.describe_errors()),
            )
        };
        let (key, _) = resource
            .source
            .as_ref()
            .filter(|_| resource.config.is_some())
            .ok_or_else(invalid)?;
        let missing = || {
            let message = match self.cluster.index.store(&key.other_kind(namespace)) {
                Some(_) => access::wrong_kind(key),
                None => format!("{key} does not exist; create it, or correct spec.storeRef"),
            };
            Outcome::failed(Reason::StoreNotFound, message)
        };
        let store = self.cluster.index.store(key).ok_or_else(missing)?;
        store.config.clone().map_err(|errors| {
            Outcome::failed(Reason::InvalidSpec, format!("correct {key}: {errors}"))
        })
    }
}

fn retry((namespace, name): &ResourceKey, error: &ApiError) -> Option<Duration> {
    if error.is_race() {
        return Some(Duration::from_millis(500));
    }
    tracing::warn!(%namespace, %name, %error, "a resource cannot be synced, and will be retried");
    Some(RETRY)
}

impl<'a> Reconcile<'a> {
    async fn run(&mut self) -> Result<Reconciled, Stop> {
        match self.controller.cluster.served.access(&self.key.0) {
            Access::Denied(cause) => {
                return Err(Stop::With(Outcome::failed(
                    Reason::NamespaceNotServed,
                    cause,
                )));
            }
            Access::Unlisted => return Err(Stop::Waiting),
            Access::Current | Access::Behind(_) => {}
        }
        let resource = self.resource;
        let (Some(config), Some((store_key, project))) = (&resource.config, &resource.source)
        else {
            return Err(self.store.clone().err().map_or(Stop::Waiting, Stop::With));
        };
        if let Some((_, message)) = self
            .store
            .iter()
            .find_map(|store| access::refusal(store_key, store, self.meta, project))
        {
            return Err(Stop::With(Outcome::failed(Reason::NotAllowed, message)));
        }
        self.check_for_conflicts().await?;
        if config.suspend {
            let flag_source = FlagSource::LastKnown { cold_start: false };
            let contents = self.publish(config, flag_source, None).await?;
            let ready = self
                .controller
                .cluster
                .index
                .namespace(&self.key.0)
                .secret(&resource.secret_names.target)
                .is_some();
            let message = "spec.suspend is true, so the Secret keeps its values".into();
            return Ok(Reconciled {
                outcome: Outcome {
                    ready,
                    reason: Reason::Suspended,
                    message,
                },
                too_large: None,
                contents,
                answers_force_sync: true,
            });
        }

        let Answer {
            list,
            failure,
            answers_force_sync,
            is_slowed,
        } = self.ask(config)?;
        self.is_slowed = is_slowed;
        let outcome = match (&self.store, failure) {
            (Err(outcome), _) => outcome.clone(),
            (_, Some(failure)) => super::remedy::outcome_of(&failure),
            (_, None) => Outcome::ready(Reason::Synced, "the Secret holds GitLab's current flags"),
        };
        // While GitLab's first answer is still to come, only a pin is written, or a Secret that needs repair, as
        // after an edit or a deletion.
        let is_waiting = list.is_none() && outcome.ready;
        if is_waiting && !self.needs_repair() && !resource.has_unapplied_pin() {
            return Err(Stop::Waiting);
        }
        let flag_source = match &list {
            Some(list) => FlagSource::GitLab(list.flags().collect()),
            // A missing store is usually about to be applied, and defaults written meanwhile would cost a rollout.
            None => FlagSource::LastKnown {
                cold_start: self.store.is_ok(),
            },
        };
        let renderings = list.as_ref().map(|list| &list.renderings);
        let contents = self.publish(config, flag_source, renderings).await?;
        if is_waiting {
            Err(Stop::Waiting)
        } else {
            let trial_write_error = self.trial_write_error.take();
            let too_large = self
                .too_large
                .take()
                .filter(|_| trial_write_error.is_none());
            let fault = trial_write_error.or(too_large.as_ref().map(TooLarge::to_string));
            let fault = fault.filter(|_| outcome.ready);
            Ok(Reconciled {
                outcome: fault.map_or(outcome, |fault| {
                    Outcome::failed(Reason::SecretWriteFailed, fault)
                }),
                too_large,
                contents,
                answers_force_sync,
            })
        }
    }

    fn needs_repair(&self) -> bool {
        let namespace = self.controller.cluster.index.namespace(&self.key.0);
        let mut secrets = self
            .resource
            .secret_names
            .names()
            .filter_map(|name| namespace.secrets.get(name));
        let has_untried_values = namespace
            .trial_state_of(self.resource)
            .is_some_and(|trial_state| trial_state.to_take_back().next().is_some());
        has_untried_values
            || secrets.any(|secret| {
                let is_damaged =
                    |last_written| secret.deleted_at.is_some() || last_written != secret.live;
                secrets::last_values_of(secret, self.resource).is_some_and(is_damaged)
            })
    }

    async fn check_for_conflicts(&mut self) -> Result<(), Stop> {
        let cluster = &self.controller.cluster;
        let resource = self.resource;
        for name in resource.secret_names.names() {
            let cached = {
                let itself = Indexed::Resource(resource.clone());
                let namespace = cluster.index.read(&self.key.0, |namespace_index| {
                    namespace_index.sharing_names_with(&itself)
                });
                if let Some(other_resource) = namespace
                    .rightful_owner(name)
                    .filter(|other_resource| other_resource.name != resource.name)
                {
                    return Err(Conflict::other_resource(name, &other_resource.name).into());
                }
                namespace
                    .secret(name)
                    .map(|secret| Conflict::with(name, secret, resource))
            };
            let conflict = match cached {
                Some(conflict) => conflict,
                None => self.look_for(name).await?,
            };
            if let Some(conflict) = conflict {
                return Err(conflict.into());
            }
        }
        Ok(())
    }

    /// Asks the API server for a Secret, which may exist although the index lacks it. Returns the conflict, if any.
    async fn look_for(&mut self, name: &'a str) -> Result<Option<Conflict>, ApiError> {
        let cluster = &self.controller.cluster;
        let Some(json) = cluster.api.get(&path::secret(&self.key.0, name)).await? else {
            return Ok(None);
        };
        let secret = Secret::parse(&json)?;
        let conflict = Conflict::with(name, &secret, self.resource);
        if secret.labelled {
            cluster.index.learn(WatchedKind::Secrets, &json);
        } else {
            self.unlabelled.push((name, secret));
        }
        Ok(conflict)
    }

    fn ask(&mut self, config: &Config) -> Result<Answer, Stop> {
        let controller = self.controller;
        let resource = self.resource;
        let (Ok(store), Some(source @ (store_key, project))) = (&self.store, &resource.source)
        else {
            return Ok(Answer {
                answers_force_sync: true,
                ..Answer::default()
            });
        };
        controller.set_source(self.key, Some(source));
        self.is_reading = true;
        let subscription = Subscription {
            interval: config.interval,
            detail: if config.inject.formats().next().is_some() {
                Detail::Users
            } else {
                Detail::Audience
            },
            is_new: !resource.status.has_flags,
            spec: digest(&(&resource.uid, resource.generation)),
            force_sync: resource.unanswered_force_sync().map(|value| digest(&value)),
        };
        let answer = controller
            .poller(store_key, store)
            .read(project, self.key, subscription);
        // A project that has moved may have left the group that was allowed.
        self.has_moved = answer.list.as_ref().is_some_and(|list| list.redirected);
        if self.has_moved && !store.allows_any_project(&self.meta.labels) {
            let message = format!(
                "project {project} has moved, and {store_key} allows only some projects; give its new path or its number"
            );
            return Err(Stop::With(Outcome::failed(Reason::NotAllowed, message)));
        }
        Ok(answer)
    }

    /// Fetches the resource's status if its Secret is lost, because status then holds the last values and the history.
    /// Returns `None` otherwise.
    async fn status_if_lost(&self) -> Result<Option<FlagsStatus>, ApiError> {
        let cluster = &self.controller.cluster;
        let resource = self.resource;
        let target = cluster
            .index
            .namespace(&self.key.0)
            .secrets
            .get(&*resource.secret_names.target)
            .cloned();
        if !resource.status.has_flags
            || target.is_some_and(|secret| secrets::last_values_of(&secret, resource).is_some())
        {
            return Ok(None);
        }
        let Some(json) = cluster
            .api
            .get(&path::resource(&self.key.0, &resource.name))
            .await?
        else {
            return Ok(None);
        };
        Ok(Some(serde_json::from_str::<Stored>(&json)?.status()))
    }

    /// Writes the Secrets, and returns what status should say of them.
    async fn publish(
        &mut self,
        config: &Config,
        flag_source: FlagSource<'_>,
        renderings: Option<&Renderings>,
    ) -> Result<Option<crate::api::Contents>, Stop> {
        let cluster = &self.controller.cluster;
        let resource = self.resource;
        let status = self.status_if_lost().await?;
        let (secrets_plan, writes) = {
            let namespace = cluster.index.namespace(&self.key.0);
            let snapshot = cluster.snapshot(&namespace);

            let inputs = Inputs {
                snapshot,
                resource,
                config,
                resolution: &self.resolution,
                keywords: &self.keywords,
                flag_source,
                renderings,
                last_status: status.as_ref(),
                has_moved: self.has_moved,
                is_slowed: self.is_slowed,
                unlabelled: &self.unlabelled,
            };
            let Some(secrets_plan) = secrets::publish(&inputs) else {
                return Ok(None);
            };
            let writes = secrets_plan.writes(&inputs);
            (secrets_plan, writes)
        };
        for write in writes {
            self.write(write).await?;
        }
        self.too_large = secrets_plan.too_large;
        for write in secrets_plan.trial_writes {
            match self.write(write).await {
                Err(Stop::With(outcome)) => self.trial_write_error = Some(outcome.message),
                result => result?,
            }
        }
        if let Some(reading) = self.controller.readings.lock().get_mut(self.key) {
            reading.stale_flags = secrets_plan.stale_flags;
        }
        self.wake = secrets_plan.wake;
        Ok(Some(secrets_plan.contents))
    }

    async fn write(&self, write: Write) -> Result<(), Stop> {
        let (name, body) = (&*write.secret, write.body);
        let cluster = &self.controller.cluster;
        let namespace = &self.key.0;
        let version = cluster
            .index
            .version_of(WatchedKind::Secrets, namespace, name);
        let why = match (&write.event, &body) {
            (Some((_, note)), _) => note,
            (None, Body::Create(_)) => "it does not exist",
            (None, Body::Patch(_)) => "its trial, history, owner or annotations have changed",
        };
        let resource = &*self.resource.name;
        tracing::debug!(kind = "Secret", %namespace, name, resource, "is written: {}", printable(why));
        let written = match body {
            Body::Create(object) => cluster.api.create(&path::secrets(namespace), &object).await,
            Body::Patch(patch) => {
                cluster
                    .api
                    .patch_strategically(&path::secret(namespace, name), &patch)
                    .await
            }
        };
        match cluster
            .learn(WatchedKind::Secrets, (namespace, name), version, written)
            .await
        {
            Ok(()) => {}
            Err(error) if error.is_denied_by_rbac() => return Err(error.into()),
            Err(ApiError::Refused {
                code: 400 | 403 | 413 | 422,
                message,
            }) => {
                let known = cluster.index.namespace(namespace);
                let remedy = if known.secret(name).is_some_and(|secret| secret.is_immutable) {
                    "it is immutable, so set another spec.targetSecretName; \
                    do not delete it, as kubelets would go on serving their copies under this name"
                } else {
                    "lift the quota or policy"
                };
                let message = format!("Secret {name} cannot be written: {message}; {remedy}");
                return Err(Stop::With(Outcome::failed(
                    Reason::SecretWriteFailed,
                    message,
                )));
            }
            Err(error) => return Err(error.into()),
        }
        if let Some((reason, note)) = write.event {
            let regarding = status::regarding(namespace, self.resource);
            if reason == UNREADABLE {
                self.controller.events.warning(&regarding, reason, &note);
            } else {
                self.controller.events.normal(&regarding, reason, &note);
            }
        }
        Ok(())
    }
}
