//! Which groups of a namespace the next pass has to decide: those that have changed, and those whose time has come.

use crate::model::state::{Indexed, Key, Namespace};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Default)]
pub struct GroupQueue {
    /// Each object is kept as the last pass saw it, since what it was tied to then is affected too.
    changed: BTreeMap<Key, Indexed>,
    timer_of: BTreeMap<Key, Timestamp>,
    timers: BTreeSet<(Timestamp, Key)>,
}

impl GroupQueue {
    pub fn add(&mut self, before: Indexed) {
        self.changed.entry(before.key()).or_insert(before);
    }

    /// Returns the objects that are due, each in the version to start from.
    pub fn take(&mut self, whole: &Namespace, now: Timestamp) -> Vec<Indexed> {
        let mut due: Vec<_> = std::mem::take(&mut self.changed).into_values().collect();
        while let Some((_, key)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            self.set_timer(key.clone(), None);
            due.extend(whole.get(&key));
        }
        due
    }

    /// Replaces the timers of a group after a pass over it.
    pub fn schedule(&mut self, group: &Namespace, at: Option<Timestamp>) {
        // Each object gets the timer, as the group may have fallen apart by then.
        for key in group.keys() {
            self.set_timer(key, at);
        }
    }

    fn set_timer(&mut self, key: Key, at: Option<Timestamp>) {
        if let Some(before) = self.timer_of.remove(&key) {
            self.timers.remove(&(before, key.clone()));
        }
        if let Some(at) = at {
            self.timer_of.insert(key.clone(), at);
            self.timers.insert((at, key));
        }
    }

    pub fn next_due(&self, now: Timestamp) -> Option<Timestamp> {
        if !self.changed.is_empty() {
            return Some(now);
        }
        self.timers.first().map(|(at, _)| *at)
    }
}
