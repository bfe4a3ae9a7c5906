//! The time of one pass. Every step asks this clock whether a time has come, and the earliest that has not is when the pass
//! runs again. So no rule can forget its deadline.

use crate::model::state::{Key, Namespace, digest};
use jiff::Timestamp;
use std::cell::{Cell, RefCell};
use std::{collections::HashMap, hash::Hash, time::Duration};

pub fn later(time: Timestamp, span: Duration) -> Timestamp {
    time.checked_add(span).unwrap_or(Timestamp::MAX)
}

/// For each object, the digests of facts about it, and since when each has held.
pub type Timers = HashMap<Key, Vec<(u64, Timestamp)>>;

pub struct Clock {
    pub now: Timestamp,
    next: Cell<Option<Timestamp>>,
    /// A timer of the last pass ends unless a step of this one asks for it again.
    last_timers: Timers,
    timers: RefCell<Timers>,
}

impl Clock {
    /// Takes the timers of the group's objects out of `timers`, until `finish` puts them back.
    pub fn new(now: Timestamp, group: &Namespace, timers: &mut Timers) -> Self {
        let of_group = group.keys().filter_map(|key| timers.remove_entry(&key));
        Self {
            now,
            next: Cell::default(),
            last_timers: of_group.collect(),
            timers: RefCell::default(),
        }
    }

    /// Has the pass run again at this time, if that is in the future.
    pub fn wake_at(&self, time: Timestamp) {
        if time > self.now {
            self.next
                .update(|next| Some(next.map_or(time, |next| next.min(time))));
        }
    }

    pub fn has_reached(&self, time: Timestamp) -> bool {
        self.wake_at(time);
        time <= self.now
    }

    pub fn has_passed(&self, span: Duration, since: Timestamp) -> bool {
        self.has_reached(later(since, span))
    }

    /// Returns since when the last pass knew this fact to hold, and starts no timer.
    pub fn known_since(&self, about: &Key, fact: impl Hash) -> Option<Timestamp> {
        let (fact, mut timers) = (digest(&fact), self.last_timers.get(about)?.iter());
        timers.find_map(|(known, since)| (*known == fact).then_some(*since))
    }

    /// Returns since when this fact has held in every pass, and keeps its timer running for the next.
    pub fn timer(&self, about: Key, fact: impl Hash) -> Timestamp {
        let since = self.known_since(&about, &fact).unwrap_or(self.now);
        let mut timers = self.timers.borrow_mut();
        let of_object = timers.entry(about).or_default();
        // Most objects have one timer, which they keep for good.
        of_object.reserve_exact(1);
        of_object.push((digest(&fact), since));
        since
    }

    /// Returns whether the last pass did not know this fact, and keeps it for the next.
    pub fn is_new(&self, about: Key, fact: impl Hash) -> bool {
        let is_new = self.known_since(&about, &fact).is_none();
        self.timer(about, fact);
        is_new
    }

    /// Returns when the pass has to run again if nothing changes.
    pub fn finish(&self, timers: &mut Timers) -> Option<Timestamp> {
        timers.extend(self.timers.take());
        self.next.get()
    }
}
