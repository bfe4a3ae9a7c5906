//! The API server: watches into one index, the Lease, and every write.

mod api;
pub mod events;
mod index;
pub mod lease;
pub mod path;
pub mod token;
pub mod watch;

pub use api::{Api, ApiError, Fence};
pub use index::{Change, Index, WatchedKind};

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
    pub metrics: Arc<Metrics>,
}

impl Cluster {
    pub fn snapshot<'a>(&'a self, namespace: &'a Namespace) -> Snapshot<'a> {
        Snapshot {
            namespace,
            operator: &self.operator,
            now: jiff::Timestamp::now(),
        }
    }
}
