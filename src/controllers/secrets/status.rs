//! A resource's status and Events, written only when they change.

use super::SecretController;
use crate::api::names;
use crate::decide::secrets::status::{self, Report};
use crate::infra::cluster::{ApiError, WatchedKind, events::Subject, path};
use crate::model::flags::{environment::Environment, values::Values};
use crate::model::state::{Resource, Secret};
use crate::text::some_of;

pub fn subject<'a>(namespace: &'a str, resource: &'a Resource) -> Subject<'a> {
    Subject {
        api_version: names::API_VERSION,
        kind: names::FLAGS_KIND,
        namespace: Some(namespace),
        name: &resource.name,
        uid: &resource.uid,
    }
}

/// The reason and note of the Event for a write to a Secret.
pub fn change_note(name: &str, known: Option<&Secret>, values: &Values) -> (&'static str, String) {
    match known.filter(|secret| secret.deleted_at.is_none()) {
        None => ("SecretCreated", format!("Secret {name} was created")),
        Some(secret) if secret.live == *values => (
            "SecretUpdated",
            format!("Secret {name} has a new owner or settings; its values stay"),
        ),
        Some(secret) if secret.good.as_ref() == Some(values) => (
            "SecretRepaired",
            format!("an edit of Secret {name} was undone"),
        ),
        Some(secret) => (
            "FlagsChanged",
            format!(
                "{} changed in Secret {name}",
                some_of(secret.live.changed_keys(values), 12)
            ),
        ),
    }
}

impl SecretController {
    pub(super) async fn report(
        &self,
        namespace: &str,
        resource: &Resource,
        environment: &Environment,
        report: Report,
    ) -> Result<(), ApiError> {
        let outcome = report.outcome.clone();
        let stored = &resource.status;
        let patch = status::of_secrets(
            resource,
            environment,
            report,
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

        let about = subject(namespace, resource);
        let reason = outcome.reason.to_string();
        match stored.reason {
            Some(before) if before == outcome.reason => {}
            _ if !outcome.ready => self.events.warning(&about, &reason, &outcome.message),
            Some(_) => self.events.normal(&about, &reason, &outcome.message),
            // The first sync has the Secret's Event.
            None => {}
        }
        Ok(())
    }
}
