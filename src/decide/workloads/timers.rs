//! For how long something has been so. A step reads a timer and returns it, and one that no step returns is forgotten.

use crate::model::state::{Key, Namespace, digest};
use jiff::Timestamp;
use std::{collections::HashMap, hash::Hash, time::Duration};

pub const LONGEST_WAIT_FOR_A_LOOK: Duration = Duration::from_mins(5);

pub fn later(time: Timestamp, span: Duration) -> Timestamp {
    time.checked_add(span).unwrap_or(Timestamp::MAX)
}

/// No watch tells of Pods, so an open question is asked again, the less often the longer it has been open.
pub fn next_look(open_since: Timestamp, listed_at: Timestamp, at_most: Duration) -> Timestamp {
    let open_for = listed_at.duration_since(open_since).unsigned_abs();
    later(
        listed_at,
        (open_for / 2).clamp(Duration::from_secs(1), at_most),
    )
}

#[derive(Clone, Debug, PartialEq)]
pub struct Timer {
    about: Key,
    fact: u64,
    pub since: Timestamp,
    pub ends: Timestamp,
}

/// By the object that each is about, which seldom has more than one.
#[derive(Clone, Default)]
pub struct Timers(HashMap<Key, Vec<Timer>>);

impl Timers {
    /// The one that runs for this fact, or else one that starts now.
    pub fn get(&self, about: Key, fact: impl Hash, span: Duration, now: Timestamp) -> Timer {
        let fact = digest(&(fact, span));
        let mut known = self.0.get(&about).into_iter().flatten();
        let running = known.find(|timer| timer.fact == fact).cloned();
        running.unwrap_or(Timer {
            about,
            fact,
            since: now,
            ends: later(now, span),
        })
    }

    /// Those of other parts of the namespace stay.
    pub fn replace(&mut self, part: &Namespace, timers: Vec<Timer>) {
        for key in part.keys() {
            self.0.remove(&key);
        }
        for timer in timers {
            let known = self.0.entry(timer.about.clone()).or_default();
            known.reserve_exact(1);
            known.push(timer);
        }
        // There are timers for each namespace, and most are settled.
        if self.0.is_empty() {
            self.0.shrink_to_fit();
        }
    }

    pub fn forget_what_is_gone(&mut self, whole: &Namespace) {
        self.0.retain(|key, _| whole.get(key).is_some());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
