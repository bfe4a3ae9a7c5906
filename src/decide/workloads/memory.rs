//! What the controller remembers of one namespace between passes. Losing it can delay a rollout or a report, and nothing more.

use super::alert_samples::AlertSamples;
use super::clock::Timers;
use super::observation::ResourceMemory;
use super::patches::Patches;
use super::queue::GroupQueue;
use crate::model::state::{Name, Namespace, NamespaceIndex};
use jiff::Timestamp;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Memory {
    pub queue: GroupQueue,
    pub patches: Patches,
    pub alert_samples: AlertSamples,
    pub(super) timers: Timers,
    /// The entries are boxed, as up to half of a map's slots are empty.
    pub(super) resources: HashMap<Name, Box<ResourceMemory>>,
    /// For each Pod that the API server refused to let us annotate, this has its reason.
    pub refresh_refusals: BTreeMap<String, String>,
}

impl Memory {
    /// Returns the groups that the next pass has to decide, and forgets what has gone.
    pub fn take_due_groups(
        &mut self,
        index: &NamespaceIndex,
        now: Timestamp,
    ) -> Vec<Arc<Namespace>> {
        let whole = index.whole();
        let due = self.queue.take(whole, now);
        if whole.active().is_none() {
            *self = Self::default();
            return Vec::new();
        }
        if due.iter().any(|object| whole.get(&object.key()).is_none()) {
            self.timers.retain(|key, _| whole.get(key).is_some());
            self.patches.retain(|key| whole.workloads.contains_key(key));
            self.alert_samples
                .0
                .retain(|name, _| whole.resources.contains_key(name));
            self.resources
                .retain(|name, _| whole.resources.contains_key(name));
        }
        index.groups(due)
    }

    pub fn is_empty(&self) -> bool {
        self.timers.is_empty() && self.patches.is_empty() && self.resources.is_empty()
    }
}
