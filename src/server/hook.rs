//! `POST /hooks/gitlab`. The payload only says which project to fetch; no flag's value is ever taken from it.

use crate::api::StoreKey;
use crate::controllers::push::Relay;
use crate::infra::cluster::{Cluster, token};
use crate::infra::http::{Received, Rejection};
use crate::model::spec::project::Project;
use crate::model::spec::store::SecretKey;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use axum::http::{HeaderMap, StatusCode};
use axum::{Router, body::Body, extract::State, routing::post};
use parking_lot::RwLock;
use secrecy::ExposeSecret;
use serde::Deserialize;
use std::{collections::HashMap, sync::Arc, time::Duration};
use subtle::ConstantTimeEq;
use tokio::time::Instant;

const MAX_BODY: usize = 1 << 20;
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
    let hash = match token::read(&cluster.api, &source).await {
        Ok(Ok(token)) => Some(digest(&SHA256, token.expose_secret().as_bytes())),
        Ok(Err(fault)) => {
            if known.is_none_or(|known| known.hash.is_some()) {
                tracing::warn!(
                    fault,
                    "a store's webhookSecretRef gives no token, so its pushes get 401"
                );
            }
            None
        }
        Err(_) => known.and_then(|known| known.hash),
    };
    HookToken {
        source,
        hash,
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

/// GitLab disables a hook that keeps failing, so whatever is authenticated and not too large gets a 2xx.
async fn receive(
    State(hooks): State<Arc<Hooks>>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Rejection> {
    let stores = headers
        .get("x-gitlab-token")
        .map(|token| hooks.stores_with(token.as_bytes()))
        .unwrap_or_default();
    if stores.is_empty() {
        return Err((
            StatusCode::UNAUTHORIZED,
            "X-Gitlab-Token matches no store's webhookSecretRef".into(),
        ));
    }
    let body = Received::read(body, MAX_BODY).await?;
    let payload = body
        .text()
        .ok()
        .and_then(|text| serde_json::from_str::<Payload>(text).ok());
    let Some(Payload { project, .. }) =
        payload.filter(|payload| payload.object_kind == "feature_flag")
    else {
        return Ok(StatusCode::OK);
    };
    let by_path = project
        .path_with_namespace
        .and_then(|path| Project::parse(&path).ok());
    for project in project
        .id
        .filter(|id| *id > 0)
        .map(Project::Id)
        .into_iter()
        .chain(by_path)
    {
        for store in stores.iter() {
            hooks.relay.ask_for_fetch(store, &project);
        }
    }
    Ok(StatusCode::ACCEPTED)
}
