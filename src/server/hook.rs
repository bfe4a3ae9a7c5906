//! `POST /hooks/gitlab`. The payload only says which project to fetch; no flag's value is ever taken from it.

use super::signature::{self, Signature};
use crate::api::StoreKey;
use crate::controllers::push::Relay;
use crate::infra::cluster::{Cluster, token};
use crate::infra::http::{self, Rejection};
use crate::model::spec::project::Project;
use crate::model::spec::store::SecretKey;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use aws_lc_rs::hmac;
use axum::http::{HeaderMap, StatusCode};
use axum::{Router, body::Body, extract::State, routing::post};
use parking_lot::RwLock;
use secrecy::ExposeSecret;
use serde::Deserialize;
use std::{collections::HashMap, sync::Arc, time::Duration};
use subtle::ConstantTimeEq;
use tokio::time::Instant;

/// A longer body is no feature flag event. Less is kept of one whose sender is known only at its end.
const MAX_EVENT: usize = 1 << 20;
const MAX_UNPROVEN_EVENT: usize = 64 << 10;
const TOKEN_CHECK: Duration = Duration::from_secs(20);
const MISSING_TOKEN_CHECK: Duration = Duration::from_secs(5);

pub struct Hooks {
    relay: Arc<Relay>,
    /// Held in memory, so that a request with a wrong token costs the API server nothing.
    tokens: RwLock<HashMap<StoreKey, HookToken>>,
}

#[derive(Clone)]
struct HookToken {
    source: SecretKey,
    /// Hashes are of one length, so comparing them tells nothing of the token's.
    hash: Option<Digest>,
    signing_key: Option<hmac::Key>,
    next_read: Instant,
}

impl Hooks {
    pub fn new(relay: Arc<Relay>) -> Arc<Self> {
        Arc::new(Self {
            relay,
            tokens: RwLock::default(),
        })
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/hooks/gitlab", post(receive))
            .with_state(self)
    }

    pub async fn follow_tokens(&self, cluster: &Cluster) {
        loop {
            let mut tokens = HashMap::new();
            for (key, store) in cluster.index.stores() {
                let Some(source) = store
                    .config
                    .as_ref()
                    .ok()
                    .and_then(|config| config.hook_token.clone())
                else {
                    continue;
                };
                let known = self
                    .tokens
                    .read()
                    .get(&key)
                    .filter(|known| known.source == source)
                    .cloned();
                tokens.insert(key, refreshed(cluster, source, known).await);
            }
            *self.tokens.write() = tokens;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    fn stores_with(&self, token: &[u8]) -> Vec<StoreKey> {
        let offered = digest(&SHA256, token);
        let matches = |known: &HookToken| {
            known
                .hash
                .is_some_and(|hash| hash.as_ref().ct_eq(offered.as_ref()).into())
        };
        self.tokens
            .read()
            .iter()
            .filter(|(_, known)| matches(known))
            .map(|(key, _)| key.clone())
            .collect()
    }
}

async fn refreshed(cluster: &Cluster, source: SecretKey, known: Option<HookToken>) -> HookToken {
    if let Some(known) = known
        .clone()
        .filter(|known| known.next_read > Instant::now())
    {
        return known;
    }
    let (hash, signing_key) = match token::read(&cluster.api, &source).await {
        Ok(Ok(token)) => (
            Some(digest(&SHA256, token.expose_secret().as_bytes())),
            signature::key_in(token.expose_secret()),
        ),
        Ok(Err(fault)) => {
            if known.is_none_or(|known| known.hash.is_some()) {
                tracing::warn!(
                    fault,
                    "a store's webhookSecretRef gives no token, so its pushes get 401"
                );
            }
            (None, None)
        }
        Err(_) => known.map_or((None, None), |known| (known.hash, known.signing_key)),
    };
    HookToken {
        source,
        hash,
        signing_key,
        next_read: Instant::now()
            + if hash.is_some() {
                TOKEN_CHECK
            } else {
                MISSING_TOKEN_CHECK
            },
    }
}

#[derive(Deserialize)]
struct Payload {
    object_kind: String,
    project: Named,
}

#[derive(Deserialize)]
struct Named {
    id: Option<u64>,
    path_with_namespace: Option<String>,
}

/// The project of a feature flag event, by its number and by its path. `None` for any other payload.
fn projects_in(body: &[u8]) -> Option<Vec<Project>> {
    let Payload {
        object_kind,
        project,
    } = serde_json::from_slice(body).ok()?;
    let by_id = project.id.filter(|id| *id > 0).map(Project::Id);
    let by_path = project
        .path_with_namespace
        .and_then(|path| Project::parse(&path).ok());
    (object_kind == "feature_flag").then(|| by_id.into_iter().chain(by_path).collect())
}

/// GitLab disables a hook that keeps failing, so whatever is authenticated gets a 2xx.
async fn receive(
    State(hooks): State<Arc<Hooks>>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Rejection> {
    let unknown = || {
        (StatusCode::UNAUTHORIZED, "neither X-Gitlab-Token nor a signature of the last five minutes matches a store's webhookSecretRef".into())
    };
    let mut stores = headers
        .get("x-gitlab-token")
        .map(|token| hooks.stores_with(token.as_bytes()))
        .unwrap_or_default();
    let signature = Signature::in_headers(&headers, jiff::Timestamp::now());
    let start = |(store, known): (&StoreKey, &HookToken)| {
        Some((
            store.clone(),
            signature.as_ref()?.start(known.signing_key.as_ref()?),
        ))
    };
    let mut signers: Vec<_> = hooks.tokens.read().iter().filter_map(start).collect();
    if stores.is_empty() && signers.is_empty() {
        return Err(unknown());
    }
    let limit = if stores.is_empty() {
        MAX_UNPROVEN_EVENT
    } else {
        MAX_EVENT
    };
    let body = http::skim(body, limit, |chunk| {
        signers
            .iter_mut()
            .for_each(|(_, context)| context.update(chunk))
    })
    .await?;
    for (store, context) in signers {
        if signature
            .as_ref()
            .is_some_and(|signature| signature.matches(context))
        {
            stores.push(store);
        }
    }
    if stores.is_empty() {
        return Err(unknown());
    }
    let Some(projects) = body.as_deref().and_then(projects_in) else {
        return Ok(StatusCode::OK);
    };
    for store in &stores {
        for project in &projects {
            hooks.relay.ask_for_fetch(store, project);
        }
    }
    Ok(StatusCode::ACCEPTED)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(seeded(3000))]
        #[test]
        fn any_payload_names_valid_projects_or_none(
            body in prop_oneof![mutated(&testbed::gitlab::event(1217)).prop_map(String::into_bytes), any::<Vec<u8>>()],
        ) {
            for project in projects_in(&body).into_iter().flatten() {
                prop_assert_eq!(Project::parse(&project.to_string()), Ok(project));
            }
        }
    }
}
