//! Carries GitLab's pushes from whichever replica was hit to the leader.
//!
//! A follower writes them into an annotation of a Lease that the leader watches. That needs no address of the leader and
//! no further port. A push that is lost here is only late: the next poll finds the change.

use crate::api::{StoreKey, Stored, names};
use crate::controllers::leader::Leadership;
use crate::infra::cluster::watch::{Event, Watches};
use crate::infra::cluster::{Api, ApiError, Cluster, path};
use crate::model::spec::project::Project;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeSet;
use std::{sync::Arc, time::Duration};
use tokio::sync::Notify;

const LEASE: &str = "gitlab-feature-flags-operator-push";
/// At most 1.6 kB each, in an annotation of at most 256 kB.
const MAX_HINTS: usize = 128;
const GAP: Duration = Duration::from_millis(100);

type Hints = BTreeSet<(StoreKey, Project)>;

#[derive(Serialize, Deserialize)]
struct Message {
    /// Makes two equal pushes two changes.
    nonce: u32,
    hints: Hints,
}

pub struct Relay {
    leadership: Arc<Leadership>,
    pending: Mutex<Hints>,
    changed: Notify,
}

impl Relay {
    pub fn new(leadership: Arc<Leadership>) -> Self {
        Self {
            leadership,
            pending: Mutex::default(),
            changed: Notify::new(),
        }
    }

    pub fn hint(&self, store: &StoreKey, project: &Project) {
        if let Some(controller) = self.leadership.secret_controller() {
            return controller.hasten(store, project);
        }
        let mut pending = self.pending.lock();
        if pending.len() < MAX_HINTS {
            pending.insert((store.clone(), project.clone()));
            self.changed.notify_one();
        }
    }

    pub async fn send(&self, cluster: &Cluster) {
        loop {
            self.changed.notified().await;
            let hints = std::mem::take(&mut *self.pending.lock());
            if !hints.is_empty()
                && let Err(error) = write(&cluster.api, &cluster.operator.namespace, hints).await
            {
                tracing::warn!(%error, "a push cannot be passed to the leader");
            }
            tokio::time::sleep(GAP).await;
        }
    }

    pub fn receive(
        &self,
        cluster: &Cluster,
        watches: &Watches,
    ) -> impl Future<Output = ()> + use<> {
        let leadership = self.leadership.clone();
        let query = format!("fieldSelector=metadata.name%3D{LEASE}");
        watches.follow(
            cluster.api.clone(),
            path::leases(&cluster.operator.namespace),
            query,
            move |event| {
                let (Event::Applied(json), Some(controller)) =
                    (event, leadership.secret_controller())
                else {
                    return;
                };
                let annotation = serde_json::from_str(json)
                    .ok()
                    .and_then(|mut lease: Stored| lease.metadata.annotations.remove(names::PUSHED));
                let message = annotation
                    .and_then(|annotation| serde_json::from_str::<Message>(&annotation).ok());
                for (store, project) in message.iter().flat_map(|message| &message.hints) {
                    controller.hasten(store, project);
                }
            },
        )
    }
}

async fn write(api: &Api, namespace: &str, hints: Hints) -> Result<String, ApiError> {
    let message = serde_json::to_string(&Message {
        nonce: fastrand::u32(..),
        hints,
    })?;
    let lease = json!({"metadata": {"name": LEASE, "annotations": {names::PUSHED: message}}});
    match api
        .patch(&format!("{}/{LEASE}", path::leases(namespace)), &lease)
        .await
    {
        Err(error) if error.code() == Some(404) => {
            api.create(&path::leases(namespace), &lease).await
        }
        answer => answer,
    }
}
