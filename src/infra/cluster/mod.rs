//! The API server: watches into one index, the Lease, and every write.

mod api;
pub mod events;
mod health;
mod index;
pub mod kubeconfig;
pub mod lease;
mod namespace_watch;
pub mod path;
pub mod served;
pub mod token;
mod transport;
pub mod watch;
mod watched;

pub use api::{Api, ApiError, Fence};
pub use health::Watches;
pub use index::{Change, Index};
pub use namespace_watch::{NamespaceWatch, NamespaceWatches};
pub use watched::WatchedKind;

use crate::infra::telemetry::Metrics;
use crate::model::config::OperatorConfig;
use crate::model::state::Namespace;
use crate::model::state::Snapshot;
use std::sync::Arc;

/// What every part of a running operator shares.
#[derive(Clone)]
pub struct Cluster {
    pub api: Api,
    pub index: Arc<Index>,
    pub operator: Arc<OperatorConfig>,
    pub served: Arc<served::ServedNamespaces>,
    pub metrics: Arc<Metrics>,
}

impl Cluster {
    /// Takes in the answer to a write. One that lost a race usually finds the winner in the index already. If it does not,
    /// the index may be wrong for good, so the object is read again.
    pub async fn learn(
        &self,
        watched: WatchedKind,
        (namespace, name): (&str, &str),
        written_against: Option<u64>,
        answer: Result<String, ApiError>,
    ) -> Result<(), ApiError> {
        let is_unchanged = || self.index.version_of(watched, namespace, name) == written_against;
        if answer.as_ref().is_err_and(ApiError::is_race)
            && is_unchanged()
            && let Ok(json) = self.api.get(&watched.path_of(namespace, name)).await
            && is_unchanged()
        {
            self.index
                .correct(watched, namespace, name, json.as_deref());
        }
        self.index.learn(watched, &answer?);
        Ok(())
    }

    pub fn snapshot<'a>(&'a self, namespace: &'a Namespace) -> Snapshot<'a> {
        Snapshot {
            namespace,
            operator: &self.operator,
            now: jiff::Timestamp::now(),
        }
    }
}
