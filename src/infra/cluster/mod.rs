//! The API server: watches into one index, the Lease, and every write.

mod api;
pub mod events;
mod index;
pub mod lease;
pub mod path;
pub mod token;
pub mod watch;

pub use api::{Api, ApiError, Fence};
pub use index::{Change, Index, Source};

use crate::infra::telemetry::Metrics;
use crate::model::config::Policy;
use crate::model::state::Namespace;
use crate::model::state::World;
use std::sync::Arc;

/// What every part of a running operator shares.
#[derive(Clone)]
pub struct Cluster {
    pub api: Api,
    pub index: Arc<Index>,
    pub policy: Arc<Policy>,
    pub metrics: Arc<Metrics>,
}

impl Cluster {
    pub fn world<'a>(&'a self, namespace: &'a Namespace) -> World<'a> {
        World { namespace, policy: &self.policy, now: jiff::Timestamp::now() }
    }
}
