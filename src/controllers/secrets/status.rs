//! A resource's status and Events, written only when they change.

use super::SecretController;
use crate::api::{Contents, Outcome, Readiness, Summary, names};
use crate::infra::cluster::events::Subject;
use crate::infra::cluster::{ApiError, WatchedKind, path};
use crate::model::flags::environment::Environment;
use crate::model::flags::values::Values;
use crate::model::state::{Resource, Secret, digest};
use crate::text::some_of;
use serde::Serialize;
use serde_json::json;

pub struct Report {
    pub outcome: Outcome,
    /// `None` leaves what status says of the Secrets as it is.
    pub contents: Option<Contents>,
}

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
        environment: Environment,
        report: Report,
    ) -> Result<(), ApiError> {
        /// A merge patch: a part that is left out stays, and a `None` inside a part is removed.
        #[derive(Serialize)]
        struct Status<'a> {
            #[serde(flatten)]
            summary: &'a Summary,
            #[serde(flatten)]
            contents: Option<Contents>,
        }
        let Report { outcome, contents } = report;
        let stored = &resource.status;
        let is_valid = resource.config.is_some();
        let summary = &Summary {
            readiness: Readiness::new(
                &outcome,
                resource.generation,
                stored.transition,
                jiff::Timestamp::now(),
            ),
            environment_source: is_valid.then(|| format!("{:?}", environment.source)),
            environment_scope: is_valid.then_some(environment.scope),
            secret_name: Some(crate::text::cut(resource.claim.target.to_string(), 253)),
        };
        let contents = contents.filter(|contents| digest(contents) != stored.contents);
        if contents.is_none() && digest(summary) == stored.summary {
            return Ok(());
        }
        let patch =
            json!({"metadata": {"uid": resource.uid}, "status": Status { summary, contents }});
        let json = self
            .cluster
            .api
            .patch(
                &format!("{}/status", path::resource(namespace, &resource.name)),
                &patch,
            )
            .await?;
        self.cluster.index.learn(WatchedKind::Resources, &json);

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
