//! Runs the loops that write, for as long as this replica holds the Lease.

use super::secrets::SecretController;
use super::workloads::WorkloadController;
use crate::infra::cluster::{Cluster, Fence, Watches, events::Events, lease::Elector};
use crate::infra::prometheus::Prometheus;
use parking_lot::RwLock;
use std::{sync::Arc, time::Duration};
use tokio_util::sync::CancellationToken;

/// The loops of one term.
#[derive(Clone)]
pub struct Controllers {
    pub secrets: Arc<SecretController>,
    pub workloads: Arc<WorkloadController>,
}

pub struct Leadership {
    controllers: RwLock<Option<Controllers>>,
    prometheus: Option<Arc<Prometheus>>,
}

impl Leadership {
    pub fn new(prometheus: Option<Prometheus>) -> Self {
        Self {
            controllers: RwLock::default(),
            prometheus: prometheus.map(Arc::new),
        }
    }

    /// Returns the loops, or `None` unless this replica leads.
    pub fn controllers(&self) -> Option<Controllers> {
        self.controllers.read().clone()
    }

    pub async fn run(&self, cluster: &Cluster, watches: &Arc<Watches>, stop: &CancellationToken) {
        let mut elector = Elector::new(cluster.api.clone(), &cluster.operator.namespace);
        let acquire = async |elector: &mut Elector| {
            // Our own patches go through our webhook, so a replica leads only once it can be ready.
            while !(watches.are_current() && cluster.served.have_started()) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            elector.acquire().await
        };
        while let Some(fence) = stop.run_until_cancelled(acquire(&mut elector)).await {
            let term = stop.child_token();
            let mut keeping = elector.keep(fence.clone(), term.clone());
            tokio::select! {
                _ = &mut keeping => {}
                () = self.lead_once(cluster, watches, fence.clone()) => {
                    term.cancel();
                    drop(keeping.await);
                }
            }
            fence.extend(tokio::time::Instant::now());
            self.step_down(cluster);
            if !stop.is_cancelled() {
                tracing::warn!("lost the Lease");
            }
        }
        if !matches!(
            tokio::time::timeout(Duration::from_secs(3), elector.release()).await,
            Ok(Ok(()))
        ) {
            tracing::warn!(
                "the Lease was not released, so the next leader has to wait for it to expire"
            );
        }
    }

    /// Each term starts with no answers from GitLab, so none can write what an earlier one fetched.
    async fn lead_once(&self, cluster: &Cluster, watches: &Arc<Watches>, fence: Arc<Fence>) {
        tracing::info!("leading");
        let cluster = Cluster {
            api: cluster.api.behind(fence),
            ..cluster.clone()
        };
        let (events, sending_events) = Events::start(cluster.api.clone());
        let secrets = Arc::new(SecretController::new(cluster.clone(), events.clone()));
        let workloads = Arc::new(WorkloadController::new(
            cluster.clone(),
            events,
            watches.clone(),
            secrets.clone(),
            self.prometheus.clone(),
        ));
        let controllers = Controllers {
            secrets: secrets.clone(),
            workloads: workloads.clone(),
        };
        *self.controllers.write() = Some(controllers.clone());
        cluster.index.listen(Some(Arc::new(move |change| {
            controllers.secrets.notice(&change);
            controllers.workloads.notice(&change);
        })));
        cluster.metrics.leader.set(1);

        let mut loops = tokio::task::JoinSet::new();
        loops.spawn(async move { secrets.run().await });
        loops.spawn(async move { workloads.run().await });
        loops.spawn(sending_events);
        let ended = loops.join_next().await;
        tracing::error!(?ended, "a loop ended, and the term starts anew");
    }

    fn step_down(&self, cluster: &Cluster) {
        cluster.index.listen(None);
        *self.controllers.write() = None;
        cluster.metrics.leader.set(0);
    }
}
