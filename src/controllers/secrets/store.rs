//! Keeps a poller running for each store, and reports the store's Ready condition.

use super::{RETRY, SecretController};
use crate::api::{Outcome, Readiness, Reason, StoreKey, names};
use crate::infra::cluster::events::Subject;
use crate::infra::cluster::path;
use crate::model::state::digest;
use serde_json::json;
use std::time::Duration;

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
                    .is_some_and(|(store, _)| *store == key)
            });
        }
        if store.as_ref().is_none_or(|store| store.config.is_err()) {
            self.pollers.lock().remove(&key);
            self.cluster.metrics.forget_store(&key.label());
        }
        let store = store?;
        let stored = store
            .status
            .reason()
            .filter(|_| store.status.observed_generation == Some(store.generation));
        let outcome = match &store.config {
            Ok(config) => self.poller(&key, config).outcome(stored)?,
            Err(errors) => {
                Outcome::failed(Reason::InvalidSpec, format!("correct the spec: {errors}"))
            }
        };
        let status = Readiness::new(
            &outcome,
            store.generation,
            store.status.transition(),
            jiff::Timestamp::now(),
        );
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
            let kind = key.kind().name();
            let namespace = key.namespace.as_deref();
            let about = Subject {
                api_version: names::API_VERSION,
                kind,
                namespace,
                name: &key.name,
                uid: &store.uid,
            };
            self.events
                .warning(&about, &outcome.reason.to_string(), &outcome.message);
        }
        None
    }
}
