//! What a deciding function may look at.

use super::Namespace;
use crate::model::config::OperatorConfig;
use jiff::Timestamp;

#[derive(Clone, Copy)]
pub struct Snapshot<'a> {
    pub namespace: &'a Namespace,
    pub operator: &'a OperatorConfig,
    pub now: Timestamp,
}

impl Snapshot<'_> {
    /// True if the mutating webhook is registered for this namespace.
    pub fn injects_here(&self) -> bool {
        self.namespace
            .meta
            .as_ref()
            .is_none_or(|meta| !self.operator.excludes(&meta.name, &meta.labels))
    }
    /// Returns when the fields that we injected for an orphaned Secret are due to be removed.
    pub fn removal_time(&self, secret: &str) -> Option<Timestamp> {
        self.namespace
            .secret(secret)?
            .orphaned_at?
            .checked_add(self.operator.removal_delay)
            .ok()
    }
}
