//! Keeps a poller running for each store, and reports the store's conditions.

use super::{RETRY, SecretController};
use crate::api::{Outcome, Readiness, ReadyWhen, Reason, StoreKey, StoreStatus, names};
use crate::decide::secrets::conditions;
use crate::infra::cluster::events::Regarding;
use crate::infra::cluster::path;
use crate::model::state::Store;
use crate::model::state::digest;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use std::time::Duration;

const EXPIRY_NOTICE: SignedDuration = SignedDuration::from_hours(14 * 24);

fn about<'a>(key: &'a StoreKey, store: &'a Store) -> Regarding<'a> {
    Regarding {
        api_version: names::API_VERSION,
        kind: key.kind().name(),
        namespace: key.namespace.as_deref(),
        name: &key.name,
        uid: &store.uid,
    }
}

impl SecretController {
    pub(super) async fn reconcile_store(&self, key: StoreKey) -> Option<Duration> {
        let store = self.cluster.index.store(&key);
        let spec = store
            .as_ref()
            .map(|store| digest(&(&store.uid, store.generation)));
        let known = match spec {
            Some(spec) => self.store_specs.lock().insert(key.clone(), spec),
            None => self.store_specs.lock().remove(&key),
        };
        if known != spec {
            self.requeue(|resource| {
                resource
                    .source
                    .as_ref()
                    .is_some_and(|(store, _)| store.name == key.name)
            });
        }
        if store.as_ref().is_none_or(|store| store.config.is_err()) {
            self.pollers.lock().remove(&key);
            self.cluster.metrics.forget_store(&key.label());
        }
        let store = store?;
        let readiness = &store.status.readiness;
        let stored = readiness
            .reason()
            .filter(|_| readiness.observed_generation == Some(store.generation));
        let (outcome, token_expiry_time) = match &store.config {
            Ok(config) => {
                let poller = self.poller(&key, config);
                if let Some(expiry) = poller
                    .take_news_of_expiry()
                    .filter(|expiry| expiry.duration_since(Timestamp::now()) <= EXPIRY_NOTICE)
                {
                    let note = format!(
                        "the token expires at {expiry}; put a new one into Secret {}/{}",
                        config.token.namespace, config.token.name
                    );
                    self.events
                        .warning(&about(&key, &store), "TokenExpiring", &note);
                }
                (
                    poller
                        .outcome(stored)
                        .or_else(|| stored.and(readiness.outcome()))?,
                    poller.expiry_or(store.status.token_expiry_time),
                )
            }
            Err(errors) => (
                Outcome::failed(Reason::InvalidSpec, format!("correct the spec: {errors}")),
                None,
            ),
        };
        let config = store.config.as_ref();
        let ready_when = config.map_or(ReadyWhen::default(), |config| config.ready_when);
        let status = StoreStatus {
            readiness: Readiness::new(
                &conditions::of_store(&outcome, ready_when),
                store.generation,
                readiness.transitions(),
                Timestamp::now(),
            ),
            token_expiry_time,
        };
        let is_leaving = key.namespace.as_ref().is_some_and(|namespace| {
            self.cluster
                .index
                .namespace(namespace)
                .meta
                .as_ref()
                .is_some_and(|meta| meta.terminating)
        });
        if status == store.status || is_leaving {
            return None;
        }
        let patch = json!({"metadata": {"uid": store.uid}, "status": status});
        if let Err(error) = self
            .cluster
            .api
            .patch(&format!("{}/status", path::store(&key)), &patch)
            .await
        {
            tracing::warn!(store = key.label(), %error, "a store's status cannot be written");
            return Some(RETRY);
        }
        if !outcome.ready && stored != Some(outcome.reason) {
            self.events.warning(
                &about(&key, &store),
                &outcome.reason.to_string(),
                &outcome.message,
            );
        }
        None
    }
}
