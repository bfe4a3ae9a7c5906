//! `POST /hooks/gitlab`. The payload only says which project to fetch; no flag's value is ever taken from it.

use super::signature::{self, Signature};
use crate::api::StoreKey;
use crate::controllers::push::PushForwarder;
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
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

/// A longer body is no feature flag event. The second, lower limit is for a body that only its signature authenticates,
/// since its sender is known only at its end.
const MAX_EVENT: usize = 1 << 20;
const MAX_UNPROVEN_EVENT: usize = 64 << 10;
const STORE_CHECK: Duration = Duration::from_millis(500);
const TOKEN_RETRY: Duration = Duration::from_secs(5);

pub struct Hooks {
    push_forwarder: Arc<PushForwarder>,
    /// The stores' tokens are held in memory, so that a request with a wrong token costs the API server nothing.
    tokens: RwLock<HashMap<StoreKey, HookToken>>,
}

struct HookToken {
    /// The token's hash. Hashes have one length, so comparing them does not reveal the token's.
    hash: Digest,
    signing_key: Option<hmac::Key>,
}

impl Hooks {
    pub fn new(push_forwarder: Arc<PushForwarder>) -> Arc<Self> {
        Arc::new(Self {
            push_forwarder,
            tokens: RwLock::default(),
        })
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/hooks/gitlab", post(receive))
            .with_state(self)
    }

    pub async fn follow_tokens(self: Arc<Self>, cluster: Cluster) {
        let mut following = HashMap::new();
        loop {
            let stores = cluster.index.stores().into_iter();
            let wanted: HashMap<_, _> = stores
                .filter_map(|(key, store)| {
                    Some((key, store.config.as_ref().ok()?.hook_token.clone()?))
                })
                .collect();
            following.retain(|key, (source, _)| wanted.get(key) == Some(source));
            self.tokens
                .write()
                .retain(|key, _| following.contains_key(key));
            for (key, source) in wanted {
                following.entry(key).or_insert_with_key(|key: &StoreKey| {
                    let task = tokio::spawn(self.clone().follow_token(
                        cluster.clone(),
                        key.clone(),
                        source.clone(),
                    ));
                    (source, AbortOnDropHandle::new(task))
                });
            }
            tokio::time::sleep(STORE_CHECK).await;
        }
    }

    async fn follow_token(self: Arc<Self>, cluster: Cluster, store: StoreKey, source: SecretKey) {
        let changed = Notify::new();
        let reading = async {
            let mut has_warned = false;
            loop {
                match token::read(&cluster, &source).await {
                    Ok(Ok(token)) => {
                        let token = token.expose_secret();
                        self.tokens.write().insert(
                            store.clone(),
                            HookToken {
                                hash: digest(&SHA256, token.as_bytes()),
                                signing_key: signature::key_in(token),
                            },
                        );
                        has_warned = false;
                    }
                    Ok(Err(fault)) => {
                        self.tokens.write().remove(&store);
                        if !std::mem::replace(&mut has_warned, true) {
                            tracing::warn!(
                                fault,
                                "a store's webhookSecretRef gives no token, so its pushes get 401"
                            );
                        }
                    }
                    Err(_) => {
                        tokio::time::sleep(TOKEN_RETRY).await;
                        continue;
                    }
                }
                changed.notified().await;
            }
        };
        tokio::join!(
            reading,
            token::follow(cluster.clone(), source.clone(), || changed.notify_one())
        );
    }

    fn stores_with(&self, token: &[u8]) -> Vec<StoreKey> {
        let offered = digest(&SHA256, token);
        let matches = |known: &HookToken| known.hash.as_ref().ct_eq(offered.as_ref()).into();
        self.tokens
            .read()
            .iter()
            .filter(|(_, known)| matches(known))
            .map(|(key, _)| key.clone())
            .collect()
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

/// Returns the project of a feature flag event, by its number and by its path, or `None` for any other payload.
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

/// Handles a push. GitLab disables a hook that keeps failing, so every authenticated request gets a 2xx.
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
            hooks.push_forwarder.ask_for_fetch(store, project);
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
