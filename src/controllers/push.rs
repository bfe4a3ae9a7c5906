//! Carries GitLab's pushes from whichever replica was hit to the leader.
//!
//! A follower writes them into an annotation of a Lease that the leader watches. That needs no address of the leader and
//! no further port. A push that is lost here is only late: the next poll finds the change.

use super::leader::{Controllers, Leadership};
use crate::api::{StoreKey, Stored, names};
use crate::infra::cluster::Watches;
use crate::infra::cluster::watch::{Collection, Event};
use crate::infra::cluster::{Api, ApiError, Cluster, path};
use crate::model::spec::project::Project;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeSet;
use std::{sync::Arc, time::Duration};
use tokio::sync::Notify;

const LEASE: &str = "gitlab-feature-flags-operator-push";
/// A hint takes at most 1.6 kB, in an annotation of at most 256 kB.
const MAX_HINTS: usize = 128;
const GAP: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize, Default)]
struct Message {
    /// This makes two equal pushes two changes.
    nonce: u32,
    /// The projects to fetch.
    hints: BTreeSet<(StoreKey, Project)>,
}

impl Message {
    fn deliver(&self, controllers: &Controllers) {
        for (store, project) in &self.hints {
            controllers.secrets.fetch_soon(store, project);
        }
    }
}

pub struct PushForwarder {
    leadership: Arc<Leadership>,
    pending: Mutex<Message>,
    changed: Notify,
}

impl PushForwarder {
    pub fn new(leadership: Arc<Leadership>) -> Self {
        Self {
            leadership,
            pending: Mutex::default(),
            changed: Notify::new(),
        }
    }

    pub fn ask_for_fetch(&self, store: &StoreKey, project: &Project) {
        let mut pending = self.pending.lock();
        if pending.hints.len() < MAX_HINTS {
            pending.hints.insert((store.clone(), project.clone()));
            self.changed.notify_one();
        }
    }

    pub async fn send(&self, cluster: &Cluster) {
        loop {
            self.changed.notified().await;
            let message = std::mem::take(&mut *self.pending.lock());
            if let Some(controllers) = self.leadership.controllers() {
                message.deliver(&controllers);
            } else if !message.hints.is_empty() {
                if let Err(error) = write(&cluster.api, &cluster.operator.namespace, message).await
                {
                    tracing::warn!(%error, "a push cannot be passed to the leader");
                }
                tokio::time::sleep(GAP).await;
            }
        }
    }

    pub fn receive(
        &self,
        cluster: &Cluster,
        watches: &Arc<Watches>,
    ) -> impl Future<Output = ()> + use<> {
        let leadership = self.leadership.clone();
        let lease = Collection::one_of(path::leases(&cluster.operator.namespace), LEASE);
        watches.follow(cluster.api.clone(), lease, move |event| {
            if let (Event::Applied(json), Some(controllers)) = (event, leadership.controllers())
                && let Some(message) = message_in(json)
            {
                message.deliver(&controllers);
            }
        })
    }
}

fn message_in(lease: &str) -> Option<Message> {
    let lease: Stored = serde_json::from_str(lease).ok()?;
    serde_json::from_str(lease.metadata.annotations.get(names::PUSHED)?).ok()
}

async fn write(api: &Api, namespace: &str, message: Message) -> Result<String, ApiError> {
    let message = serde_json::to_string(&Message {
        nonce: fastrand::u32(..),
        ..message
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
