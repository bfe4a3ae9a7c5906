//! What a deciding function may look at.

use super::Namespace;
use crate::model::config::Policy;
use jiff::Timestamp;

#[derive(Clone, Copy)]
pub struct World<'a> {
    pub namespace: &'a Namespace,
    pub policy: &'a Policy,
    pub now: Timestamp,
}

impl World<'_> {
    /// When our entries for a Secret that lost its resource are due to be taken out.
    pub fn removal_time(&self, secret: &str) -> Option<Timestamp> {
        self.namespace.secret(secret)?.orphaned_at?.checked_add(self.policy.removal_delay).ok()
    }
}
