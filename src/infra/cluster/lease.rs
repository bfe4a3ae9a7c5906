//! Leader election, after client-go's design.
//!
//! Every write is conditional on the version that was read, and a Lease expires by our own monotonic clock, counted
//! from when we last saw it change. The holder stops writing five seconds before anyone else may start.

use super::{Api, ApiError, Fence, path, transport::Protocol};
use crate::api::names;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

const LEASE_TIME: Duration = Duration::from_secs(15);
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);
/// A renewal times out after this long, so that one request that hangs leaves time for another.
const ATTEMPT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Elector {
    api: Api,
    namespace: String,
    identity: String,
    /// The Lease as last seen, and since when it has been unchanged.
    seen: Option<(Value, Instant)>,
}

impl Elector {
    pub fn new(api: Api, namespace: &str) -> Self {
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "glff".into());
        Self {
            api,
            namespace: namespace.into(),
            identity: format!("{host}_{:016x}", fastrand::u64(..)),
            seen: None,
        }
    }

    pub async fn acquire(&mut self) -> Arc<Fence> {
        loop {
            let asked = Instant::now();
            match self.claim_within(RENEW_DEADLINE).await {
                Ok(true) => return Fence::until(asked + RENEW_DEADLINE),
                Ok(false) => {}
                Err(error) if error.is_race() => {}
                Err(error) => tracing::warn!(%error, "the Lease cannot be read or taken"),
            }
            let expiry = self
                .seen
                .as_ref()
                .map(|(_, since)| *since + LEASE_TIME)
                .filter(|expiry| *expiry > Instant::now());
            sleep_until(expiry.into_iter().fold(asked + RETRY, Instant::min)).await;
        }
    }

    /// Renews the Lease on a thread and a connection of its own, so that no tenant's work can delay that. The task ends
    /// once the Lease is lost or could be, or at `stop`.
    pub fn keep(
        &self,
        fence: Arc<Fence>,
        stop: CancellationToken,
    ) -> JoinHandle<std::io::Result<()>> {
        let mut elector = self.clone();
        tokio::task::spawn_blocking(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            runtime.block_on(async {
                elector.api = elector.api.with_own_connection(Protocol::Http1);
                stop.run_until_cancelled(elector.hold(&fence)).await;
            });
            runtime.shutdown_background();
            Ok(())
        })
    }

    async fn hold(&mut self, fence: &Fence) {
        let mut asked = Instant::now();
        let mut patience = ATTEMPT;
        loop {
            let renewal = async {
                sleep_until(asked + RETRY).await;
                asked = Instant::now();
                self.claim_within(patience).await
            };
            match timeout_at(fence.deadline(), renewal).await {
                // After a pause the term ends, as what it has fetched may be older than what another leader wrote.
                _ if fence.deadline() <= Instant::now() => return,
                Ok(Ok(true)) => {
                    fence.extend(asked + RENEW_DEADLINE);
                    patience = ATTEMPT;
                }
                Ok(Err(error)) => {
                    tracing::warn!(%error, "the Lease cannot be renewed");
                    // The next attempt gets longer, as the API server may be slow rather than losing requests.
                    patience = RENEW_DEADLINE / 2;
                }
                Ok(Ok(false)) | Err(_) => return,
            }
        }
    }

    /// Gives the Lease up. Call this only after all work has stopped.
    pub async fn release(&mut self) -> Result<(), ApiError> {
        if let Some(lease) = self
            .read()
            .await?
            .filter(|lease| lease["spec"]["holderIdentity"] == *self.identity)
        {
            self.write(&lease, json!({"holderIdentity": null})).await?;
        }
        Ok(())
    }

    fn path(&self) -> String {
        format!("{}/{}", path::leases(&self.namespace), names::OPERATOR)
    }

    async fn read(&self) -> Result<Option<Value>, ApiError> {
        Ok(self
            .api
            .get(&self.path())
            .await?
            .map(|json| serde_json::from_str(&json))
            .transpose()?)
    }

    async fn write(&self, lease: &Value, spec: Value) -> Result<String, ApiError> {
        let version = &lease["metadata"]["resourceVersion"];
        self.api
            .patch(
                &self.path(),
                &json!({"metadata": {"resourceVersion": version}, "spec": spec}),
            )
            .await
    }

    async fn claim_within(&mut self, patience: Duration) -> Result<bool, ApiError> {
        timeout(patience, self.claim())
            .await
            .unwrap_or_else(|_| Err(ApiError::Unreachable("the call timed out".into())))
    }

    async fn claim(&mut self) -> Result<bool, ApiError> {
        let lease = self.read().await?;
        let holder = |lease: &Value| {
            lease["spec"]["holderIdentity"]
                .as_str()
                .unwrap_or_default()
                .to_owned()
        };
        if let Some(lease) = lease.as_ref().filter(|lease| {
            self.seen
                .as_ref()
                .is_none_or(|(seen, _)| seen["spec"] != lease["spec"])
        }) {
            self.seen = Some((lease.clone(), Instant::now()));
        }
        // A deleted Lease counts as last seen, because its holder goes on writing until its fence runs out.
        let is_taken = |(seen, since): &(Value, Instant)| {
            !["", &self.identity].contains(&&*holder(seen)) && since.elapsed() < LEASE_TIME
        };
        if self.seen.as_ref().is_some_and(is_taken) {
            return Ok(false);
        }
        let now = format!("{:.6}", jiff::Timestamp::now());
        let mut spec = json!({"holderIdentity": self.identity, "leaseDurationSeconds": LEASE_TIME.as_secs(), "renewTime": now});
        if lease
            .as_ref()
            .is_none_or(|lease| holder(lease) != self.identity)
        {
            spec["acquireTime"] = now.into();
        }
        match lease {
            Some(lease) => self.write(&lease, spec).await?,
            None => {
                self.api
                    .create(
                        &path::leases(&self.namespace),
                        &json!({"metadata": {"name": names::OPERATOR}, "spec": spec}),
                    )
                    .await?
            }
        };
        Ok(true)
    }
}
