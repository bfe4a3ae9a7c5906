//! Keeps the CA that all replicas share, the webhooks' `caBundle`, and this replica's certificate in step.
//!
//! Every replica does this, since none can be ready without it. They agree because the bundle follows from the Secret
//! alone and each write is conditional. Trust is published before anything is served under it.

use super::authority::{Authority, LEAF_RENEWAL};
use super::{Certificate, registration};
use crate::api::names;
use crate::infra::cluster::Watches;
use crate::infra::cluster::watch::{Collection, Event};
use crate::infra::cluster::{Api, path};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

const SECRET: &str = "gitlab-feature-flags-operator-ca";
const CHECK: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(1);
/// How long API servers get to pick up a new bundle, if we have an older certificate to serve meanwhile.
const PROPAGATION: Duration = Duration::from_secs(5);
const FIRST_PROPAGATION: Duration = Duration::from_millis(500);

pub struct OwnCa {
    api: Api,
    namespace: String,
    /// Each webhook configuration's collection and name.
    configurations: Vec<(String, String)>,
    names: Vec<String>,
    certificate: Arc<Certificate>,
    /// The CA that signed our certificate, and when the certificate was issued.
    serving: Option<(String, Timestamp)>,
    /// The newest CA, and since when the webhooks have trusted it.
    published: Option<(String, Instant)>,
    /// What the last step found wrong with the webhook configurations, so that each fault is logged once.
    faults: Vec<String>,
}

impl OwnCa {
    pub fn new(
        api: Api,
        namespace: &str,
        webhook_configs: &[String],
        names: Vec<String>,
        certificate: Arc<Certificate>,
    ) -> Self {
        let collections = [
            "mutatingwebhookconfigurations",
            "validatingwebhookconfigurations",
        ];
        let collections = collections
            .map(|plural| path::collection("admissionregistration.k8s.io/v1", plural, None));
        let configurations = webhook_configs.iter().flat_map(|name| {
            collections
                .clone()
                .map(|collection| (collection, name.clone()))
        });
        Self {
            api,
            namespace: namespace.into(),
            configurations: configurations.collect(),
            names,
            certificate,
            serving: None,
            published: None,
            faults: Vec::new(),
        }
    }

    pub fn run(mut self, watches: &Arc<Watches>) -> impl Future<Output = ()> + use<> {
        let changed = Arc::new(Notify::new());
        let watched = self
            .configurations
            .iter()
            .cloned()
            .chain([(path::secrets(&self.namespace), SECRET.into())]);
        let watching = futures::future::join_all(watched.map(|(collection, name)| {
            let changed = changed.clone();
            watches.follow(
                self.api.clone(),
                Collection::one_of(collection, &name),
                move |_: Event| changed.notify_one(),
            )
        }));
        let keeping = async move {
            loop {
                let wait = self.step().await.unwrap_or_else(|error| {
                    if !error
                        .downcast_ref()
                        .is_some_and(crate::infra::cluster::ApiError::is_race)
                    {
                        tracing::warn!(
                            error = format!("{error:#}"),
                            "the CA cannot be brought up to date, and will be retried"
                        );
                    }
                    RETRY
                });
                let _ = timeout(wait, changed.notified()).await;
                // The pause keeps another writer of caBundle from drawing us into a tight loop.
                sleep(Duration::from_millis(100)).await;
            }
        };
        async move {
            tokio::join!(watching, keeping);
        }
    }

    async fn read(&self, path: &str) -> anyhow::Result<Option<Value>> {
        Ok(self
            .api
            .get(path)
            .await?
            .map(|json| serde_json::from_str(&json))
            .transpose()?)
    }

    /// Brings the CA, the bundles and our certificate up to date, and returns how long until the next step.
    async fn step(&mut self) -> anyhow::Result<Duration> {
        // The configurations are read before the CA.
        // If the CA is replaced meanwhile, whoever publishes it makes our patch fail.
        let mut configurations = Vec::new();
        for path in self
            .configurations
            .iter()
            .map(|(collection, name)| format!("{collection}/{name}"))
        {
            configurations.extend(
                self.read(&path)
                    .await?
                    .map(|configuration| (path, configuration)),
            );
        }
        self.log_faults(&configurations);
        let bundles = configurations
            .iter()
            .flat_map(|(_, configuration)| bundles_in(configuration));
        let trusted: String = self
            .serving
            .iter()
            .map(|(ca, _)| ca.clone())
            .chain(bundles)
            .collect();
        let authority = self.authority(&trusted).await?;

        let mut was_trusted = true;
        for (path, configuration) in &configurations {
            was_trusted &=
                bundles_in(configuration).all(|bundle| bundle.contains(&authority.certificate));
            self.publish(path, configuration, &authority.bundle())
                .await?;
        }
        let known = self
            .published
            .take()
            .filter(|(ca, _)| *ca == authority.certificate);
        let (_, since) = self
            .published
            .insert(known.unwrap_or_else(|| (authority.certificate.clone(), Instant::now())));

        let now = Timestamp::now();
        let delay = match &self.serving {
            Some((ca, issued)) if *ca == authority.certificate && now < *issued + LEAF_RENEWAL => {
                return Ok(CHECK);
            }
            Some((ca, _)) if authority.previous.contains(ca) => PROPAGATION,
            // An overlap means that the CA may be only moments old, and other replicas can serve meanwhile.
            None if !authority.previous.is_empty() || !was_trusted => FIRST_PROPAGATION,
            _ => Duration::ZERO,
        };
        if let Some(left) = delay.checked_sub(since.elapsed()) {
            return Ok(left);
        }
        let (certificate, key) = authority.issue(&self.names, now)?;
        self.certificate.replace(vec![certificate], key)?;
        self.serving = Some((authority.certificate, now));
        Ok(CHECK)
    }

    fn log_faults(&mut self, configurations: &[(String, Value)]) {
        let found: Vec<_> = configurations.iter().map(|(_, found)| found).collect();
        let faults = registration::faults(&found, &self.names);
        for fault in faults.iter().filter(|fault| !self.faults.contains(fault)) {
            tracing::warn!("{fault}");
        }
        self.faults = faults;
    }

    async fn authority(&self, trusted: &str) -> anyhow::Result<Authority> {
        let path = path::secret(&self.namespace, SECRET);
        let secret = self.read(&path).await?;
        let field = |key: &str| {
            secret
                .as_ref()
                .map(|secret| decoded(&secret["data"][key]))
                .unwrap_or_default()
        };
        let stored = Authority {
            certificate: field("ca.crt"),
            key: field("ca.key"),
            previous: field("previous.crt"),
        };
        let Some(next) = stored.successor(trusted, Timestamp::now())? else {
            return Ok(stored);
        };
        let mut object = json!({
            "metadata": {"name": SECRET, "labels": {"app.kubernetes.io/name": names::OPERATOR}},
            "stringData": {"ca.crt": next.certificate, "ca.key": next.key, "previous.crt": next.previous},
        });
        match secret {
            Some(secret) => {
                object["metadata"]["resourceVersion"] =
                    secret["metadata"]["resourceVersion"].clone();
                self.api.patch(&path, &object).await?
            }
            None => {
                self.api
                    .create(&path::secrets(&self.namespace), &object)
                    .await?
            }
        };
        tracing::info!(
            is_new = next.certificate != stored.certificate,
            "stored the CA"
        );
        Ok(next)
    }

    /// Patches `caBundle` and nothing else, so that Helm and Argo CD have nothing to fight over.
    async fn publish(&self, path: &str, configuration: &Value, bundle: &str) -> anyhow::Result<()> {
        let outdated = bundles_in(configuration)
            .enumerate()
            .filter(|(_, found)| found != bundle);
        let set = |(at, _)| json!({"op": "add", "path": format!("/webhooks/{at}/clientConfig/caBundle"), "value": BASE64_STANDARD.encode(bundle)});
        let mut patch: Vec<_> = outdated.map(set).collect();
        if !patch.is_empty() {
            patch.push(json!({"op": "replace", "path": "/metadata/resourceVersion", "value": configuration["metadata"]["resourceVersion"]}));
            self.api.patch(path, &patch.into()).await?;
            tracing::info!(path, "filled caBundle");
        }
        Ok(())
    }
}

fn bundles_in(configuration: &Value) -> impl Iterator<Item = String> {
    configuration["webhooks"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|webhook| decoded(&webhook["clientConfig"]["caBundle"]))
}

fn decoded(base64: &Value) -> String {
    String::from_utf8(
        BASE64_STANDARD
            .decode(base64.as_str().unwrap_or_default())
            .unwrap_or_default(),
    )
    .unwrap_or_default()
}
