//! Writes a resource's status and Events, but only when they change.

use super::SecretController;
use crate::api::{ReadyWhen, names};
use crate::decide::secrets::status::{self, Reconciled};
use crate::infra::cluster::{ApiError, WatchedKind, events::Regarding, path};
use crate::model::flags::environment::Environment;
use crate::model::state::Resource;
use crate::text::printable;

/// Returns the reference to a resource that its Events carry.
pub fn regarding<'a>(namespace: &'a str, resource: &'a Resource) -> Regarding<'a> {
    Regarding {
        api_version: names::API_VERSION,
        kind: names::FLAGS_KIND,
        namespace: Some(namespace),
        name: &resource.name,
        uid: &resource.uid,
    }
}

impl SecretController {
    pub(super) async fn report(
        &self,
        namespace: &str,
        resource: &Resource,
        environment: &Environment,
        report: Reconciled,
        ready_when: ReadyWhen,
    ) -> Result<(), ApiError> {
        let outcome = report.outcome.clone();
        let stored = &resource.status;
        let patch = status::sync_patch(
            resource,
            environment,
            report,
            ready_when,
            self.cluster
                .snapshot(&self.cluster.index.namespace(namespace)),
        );
        let Some(patch) = patch else { return Ok(()) };
        let answer = self
            .cluster
            .api
            .patch(&path::status(namespace, &resource.name), &patch)
            .await;
        self.cluster
            .learn(
                WatchedKind::Resources,
                (namespace, &resource.name),
                Some(resource.resource_version),
                answer,
            )
            .await?;

        let about = regarding(namespace, resource);
        let reason = outcome.reason.to_string();
        let Regarding { kind, name, .. } = about;
        tracing::debug!(
            kind,
            namespace,
            name,
            "has a new status ({reason}): {}",
            printable(&outcome.message)
        );
        match stored.reason {
            Some(before) if before == outcome.reason => {}
            _ if !outcome.ready => self.events.warning(&about, &reason, &outcome.message),
            Some(_) => self.events.normal(&about, &reason, &outcome.message),
            // The first sync needs no Event here, because the write of the Secret has one.
            None => {}
        }
        Ok(())
    }
}
