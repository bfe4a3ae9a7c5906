//! Gathers what a verdict on one of our kinds needs from the cluster and from GitLab.

use crate::api::{Reason, StoreKey, StoreKind, Stored, names};
use crate::controllers::secrets::remedy::outcome_of;
use crate::decide::admission;
use crate::decide::admission::ClusterState;
use crate::decide::inject::review::{Operation, Request};
use crate::infra::cluster::{Cluster, path, token};
use crate::infra::gitlab::{Client, Failure};
use crate::model::config::Gate;
use crate::model::spec;
use crate::model::spec::store::SecretKey;
use crate::model::spec::{Findings, syntax};
use crate::model::state::{NamespaceMeta, Resource, Secret, Store};
use futures::future::join_all;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use tokio::time::timeout;

/// The timeout for each round of calls. Two rounds and the preflight fit in the webhook's five seconds.
const LOOKUP: Duration = Duration::from_millis(1500);
const PREFLIGHT: Duration = Duration::from_secs(1);

/// Returns the kind's name, fit for a metric's label, and the findings for the request.
pub async fn verdict(
    cluster: &Cluster,
    request: &Request<'_, Stored<'_>>,
    body: &str,
) -> (&'static str, Findings) {
    let kind = &*request.kind.kind;
    let namespace = request.namespace();
    let new = request
        .object
        .as_ref()
        .filter(|_| request.operation != Operation::Delete);
    let old = request.old_object.as_ref();
    // An object that is being deleted is not checked: it is not used, and nothing may hold up the removal of its
    // finalizers.
    let new = new.filter(|_| old.is_none_or(|old| old.metadata.deletion_timestamp.is_none()));
    let mut findings = Findings::default();
    if !namespace.is_empty() && syntax::short_name(namespace).is_err() {
        findings.deny(
            "metadata.namespace",
            "Invalid value: must be the name of a namespace",
        );
        return ("unknown", findings);
    }
    if let Some(store_kind) = StoreKind::named(kind) {
        if let Some(new) = new {
            findings = store(
                cluster,
                &StoreKey::new(store_kind, namespace, &new.metadata.name),
                new,
                old,
                body,
            )
            .await;
        }
        return (store_kind.name(), findings);
    }
    if kind != names::FLAGS_KIND {
        return ("unknown", findings);
    }
    let [new, old] = [new, old]
        .map(|object| object.map(|object| Resource::new(object, namespace, &cluster.operator)));
    match (new, old) {
        (Some(new), old) => findings = resource(cluster, namespace, &new, old.as_ref()).await,
        (None, Some(old)) if request.operation == Operation::Delete => {
            let state = cluster.index.read(namespace, |namespace_index| {
                namespace_index.reached_by([&old])
            });
            if let Some(warning) = admission::deletion(&old, cluster.snapshot(&state)) {
                findings.warn("metadata.name", warning);
            }
        }
        (None, _) => {}
    }
    (names::FLAGS_KIND, findings)
}

/// Reads an object from the API server, or returns `None` if it does not exist or the call fails.
/// The sync loop checks all of this again.
async fn look_up<T>(
    cluster: &Cluster,
    path: String,
    read: impl FnOnce(&str) -> Option<T>,
) -> Option<T> {
    read(&timeout(LOOKUP, cluster.api.get(&path)).await.ok()?.ok()??)
}

async fn resource(
    cluster: &Cluster,
    namespace: &str,
    new: &Resource,
    old: Option<&Resource>,
) -> Findings {
    let state = cluster.index.read(namespace, |namespace_index| {
        namespace_index.reached_by([new].into_iter().chain(old))
    });
    let is_unknown = |name: &&str| {
        state.secret(name).is_none()
            && cluster.operator.serves(namespace)
            && old.is_none_or(|old| !old.secret_names.includes(name))
            && syntax::object_name(name).is_ok()
    };
    let unknown = new.secret_names.names().filter(is_unknown);
    let lookups = unknown.map(|name| {
        look_up(cluster, path::secret(namespace, name), move |json| {
            Some((name.to_owned(), Secret::parse(json).ok()?))
        })
    });
    let other_secrets: Vec<_> = join_all(lookups.collect::<Vec<_>>())
        .await
        .into_iter()
        .flatten()
        .collect();

    let store_key = new.source.as_ref().map(|(key, _)| key);
    let mut store = store_key.and_then(|key| cluster.index.store(key));
    let mut meta = state
        .meta
        .as_deref()
        .cloned()
        .unwrap_or_else(|| NamespaceMeta {
            name: namespace.into(),
            ..NamespaceMeta::default()
        });
    let has_store_of_other_kind =
        store_key.is_some_and(|key| cluster.index.store(&key.other_kind(namespace)).is_some());
    let judge = |namespace: &NamespaceMeta, store: Option<&Store>, is_namespace_unseen| {
        admission::write(
            new,
            old,
            &ClusterState {
                snapshot: cluster.snapshot(&state),
                namespace,
                is_namespace_unseen,
                store,
                has_store_of_other_kind,
                other_secrets: &other_secrets,
            },
        )
    };
    let mut findings = judge(&meta, store.as_deref(), false);

    // Read the namespace and the store afresh, since one apply often brings them with the resource, before the watches
    // do.
    if let Some(key) = store_key.filter(|_| findings != new.findings) {
        let (live_meta, live_store) = tokio::join!(
            look_up(cluster, format!("/api/v1/namespaces/{namespace}"), |json| {
                Some(NamespaceMeta::new(
                    serde_json::from_str::<Stored>(json).ok()?.metadata,
                ))
            }),
            look_up(cluster, path::store(key), |json| {
                let object = serde_json::from_str::<Stored>(json)
                    .ok()
                    .filter(|object| object.metadata.deletion_timestamp.is_none())?;
                Some(Arc::new(Store::new(key, &object, &cluster.operator)))
            }),
        );
        let is_unseen = live_meta.is_none() && state.meta.is_none();
        meta = live_meta.unwrap_or(meta);
        store = live_store.or(store);
        findings = judge(&meta, store.as_deref(), is_unseen);
    }

    let is_new_source = old.is_none_or(|old| old.source != new.source);
    if cluster.operator.gates.on(Gate::Preflight) && is_new_source && findings.errors.is_empty() {
        let failure = timeout(PREFLIGHT, preflight(cluster, new, store.as_deref()))
            .await
            .ok()
            .flatten();
        if let Some(outcome) = failure.as_ref().map(outcome_of) {
            let message = format!("{}: {}", outcome.reason, outcome.message);
            match outcome.reason {
                Reason::Unauthorized => findings.deny("spec.storeRef", message),
                Reason::Forbidden | Reason::ProjectNotFound => {
                    findings.deny("spec.gitlabProjectId", message)
                }
                // Any other failure may be temporary, so it denies nothing.
                _ => {}
            }
        }
    }
    findings
}

async fn preflight(
    cluster: &Cluster,
    resource: &Resource,
    store: Option<&Store>,
) -> Option<Failure> {
    let (key, project) = resource.source.as_ref()?;
    let store = store?.config.as_ref().ok()?;
    let token = token::read(cluster, &store.token).await.ok()?.ok()?;
    let metrics = cluster.metrics.clone();
    let label = key.label();
    let client = Client::new(&store.url, &store.ca_bundle, &token).ok()?;
    client
        .observed(move |code, _| metrics.count_gitlab_request(&label, code))
        .probe(project)
        .await
        .err()
}

async fn store(
    cluster: &Cluster,
    key: &StoreKey,
    new: &Stored<'_>,
    old: Option<&Stored<'_>>,
    body: &str,
) -> Findings {
    let (_, mut findings) = spec::store::check(key, new, &cluster.operator);
    if let Some(old) = old {
        findings.drop_preexisting_errors(&spec::store::check(key, old, &cluster.operator).1);
    }
    for (field, secret) in spec::store::secrets_named_by(key, new, &cluster.operator) {
        if let Some(cause) = cluster
            .operator
            .why_not_readable(&secret.namespace, &secret.name)
        {
            findings.warn(field, cause);
        }
    }
    // Access is checked even for a spec with old faults, since that could become valid without another write.
    if key.namespace.is_some() && old.is_none_or(|old| !old.has_spec_of(new)) {
        let review: Value = serde_json::from_str(body).unwrap_or_default();
        for (field, secret) in spec::store::secrets_named_by(key, new, &cluster.operator) {
            if let Err(cause) = may_read(cluster, &review["request"]["userInfo"], &secret).await {
                findings.deny(field, format!("Forbidden: {cause}"));
            }
        }
    }
    findings
}

/// Checks that the user may read the token's Secret.
/// Whoever sets a store's URL decides where its token goes, so they must be able to read that token already.
async fn may_read(cluster: &Cluster, user: &Value, secret: &SecretKey) -> Result<(), String> {
    let SecretKey {
        namespace, name, ..
    } = secret;
    let review = json!({"spec": {
        "user": user["username"], "uid": user["uid"], "groups": user["groups"], "extra": user["extra"],
        "resourceAttributes": {"verb": "get", "version": "v1", "resource": "secrets", "namespace": namespace, "name": name},
    }});
    let answer = timeout(
        LOOKUP,
        cluster.api.create(
            "/apis/authorization.k8s.io/v1/subjectaccessreviews",
            &review,
        ),
    )
    .await;
    match answer
        .ok()
        .and_then(|answer| serde_json::from_str::<Value>(&answer.ok()?).ok())
    {
        Some(answer) if answer["status"]["allowed"] == true => Ok(()),
        Some(_) => Err(format!(
            "you may not read Secret {name}, so you may not use it in a store; ask someone who may"
        )),
        None => Err(format!(
            "your access to Secret {name} could not be checked; try again"
        )),
    }
}
