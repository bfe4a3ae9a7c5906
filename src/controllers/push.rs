//! Carries GitLab's pushes, and the webhook's news of Pods, from whichever replica was hit to the leader.
//!
//! A follower writes them into an annotation of a Lease that the leader watches. That needs no address of the leader and
//! no further port. A push that is lost here is only late: the next poll finds the change.

use super::leader::{Controllers, Leadership};
use crate::api::{StoreKey, Stored, names};
use crate::decide::inject::UnwatchedUser;
use crate::infra::cluster::Watches;
use crate::infra::cluster::watch::{Collection, Event};
use crate::infra::cluster::{Api, ApiError, Cluster, path};
use crate::model::spec::project::Project;
use crate::model::state::Name;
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

#[derive(Serialize, Deserialize, Default)]
struct Message {
    /// Makes two equal pushes two changes.
    nonce: u32,
    /// The projects to fetch.
    hints: BTreeSet<(StoreKey, Project)>,
    /// Where a Pod or Job has begun to use a Secret unseen.
    #[serde(default)]
    namespaces: BTreeSet<Name>,
    /// Those of them in which that is a stray.
    #[serde(default)]
    strays: BTreeSet<Name>,
}

impl Message {
    fn deliver(&self, controllers: &Controllers) {
        for (store, project) in &self.hints {
            controllers.secrets.hasten(store, project);
        }
        for namespace in &self.namespaces {
            controllers
                .workloads
                .expect_a_user(namespace, self.strays.contains(namespace));
        }
    }

    fn len(&self) -> usize {
        self.hints.len() + self.namespaces.len()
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
        self.add(|message| message.hints.insert((store.clone(), project.clone())));
    }

    pub fn tell_of_user(&self, namespace: &str, user: UnwatchedUser) {
        self.add(|message| {
            message
                .strays
                .extend((user == UnwatchedUser::Stray).then(|| namespace.into()));
            message.namespaces.insert(namespace.into())
        });
    }

    fn add(&self, insert: impl FnOnce(&mut Message) -> bool) {
        let mut pending = self.pending.lock();
        if pending.len() < MAX_HINTS {
            insert(&mut pending);
            self.changed.notify_one();
        }
    }

    pub async fn send(&self, cluster: &Cluster) {
        loop {
            self.changed.notified().await;
            let message = std::mem::take(&mut *self.pending.lock());
            if let Some(controllers) = self.leadership.controllers() {
                message.deliver(&controllers);
            } else if message.len() > 0 {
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
