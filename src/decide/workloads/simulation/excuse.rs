//! A reason to let the operator off, which ends a while after its cause.

use jiff::{SignedDuration, Timestamp};

/// An alert takes two minutes to show that its cause is gone, and a verdict may take a trial's timeout on top.
const AFTERMATH: SignedDuration = SignedDuration::from_mins(3);

#[derive(Default)]
pub struct Excuse {
    has_cause: bool,
    ends: Timestamp,
}

impl Excuse {
    /// Grants the excuse for something that is over at once.
    pub fn grant(&mut self, now: Timestamp) {
        self.ends = now + AFTERMATH;
    }

    /// Pods that the cause has brought down keep the excuse alive until they work again.
    pub fn update(&mut self, has_cause: bool, is_any_pod_down: bool, now: Timestamp) {
        let has_cause = has_cause || (is_any_pod_down && self.holds(now));
        if std::mem::replace(&mut self.has_cause, has_cause) {
            self.grant(now);
        }
    }

    pub fn holds(&self, now: Timestamp) -> bool {
        self.has_cause || now <= self.ends
    }
}
