//! Spaces routine polls so that what GitLab allows a token lasts until it resets. Stores that have the same token
//! share one allowance.

use crate::infra::gitlab::RateLimit;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::time::Instant;

/// Routine polls plan on this part of what is left.
const ROUTINE_PART: f64 = 0.8;
/// The plan runs this far past the reset, so that something is left in the last second too.
const MARGIN: Duration = Duration::from_secs(5);
/// The last requests are for pushes and forced syncs alone. GitLab tells only of its tightest limit, so another
/// can show up with hardly more than these left.
const RESERVE: u32 = 10;
/// Turns that were not used can be made up for, up to this part of the plan, so that polls that fall due together do not wait.
const BURST_PART: f64 = 0.1;
/// After a reset the stores start this far apart, until an answer tells what is left.
const STAGGER: Duration = Duration::from_millis(100);

/// The allowances of all stores, by a digest of their GitLab and token.
#[derive(Default)]
pub struct Allowances(Mutex<HashMap<u64, Weak<Allowance>>>);

impl Allowances {
    pub fn of(&self, digest: u64) -> Arc<Allowance> {
        let mut all = self.0.lock();
        all.retain(|_, allowance| allowance.strong_count() > 0);
        let allowance = all.get(&digest).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(digest, Arc::downgrade(&allowance));
        allowance
    }
}

#[derive(Default)]
pub struct Allowance(Mutex<State>);

#[derive(Default)]
struct State {
    /// GitLab's last word, with its time. A GitLab that gives none is not paced.
    limit: Option<(RateLimit, Instant)>,
    /// The longest time to a reset that was seen, which is about the length of GitLab's period.
    period: Duration,
    /// The most requests that were seen left, which is about the size of the limit.
    size: u32,
    /// When the last turn that was taken fell due.
    last_turn: Option<Instant>,
    /// For each store that waits, when the project that it would fetch was last fetched.
    waiting: HashMap<u64, Option<Instant>>,
}

impl State {
    /// Returns how many requests are left besides the reserve, which is smaller under a small limit.
    fn spare(&self, limit: RateLimit) -> u32 {
        limit
            .remaining
            .saturating_sub(RESERVE.min(self.size.div_ceil(8)))
    }
}

impl Allowance {
    pub fn note(&self, mut limit: RateLimit, now: Instant) {
        let mut state = self.0.lock();
        // Other fetches may have started since this answer's did, so within one period the count only falls.
        if let Some((known, seen)) = state.limit
            && (seen + known.resets_in - now).abs_diff(limit.resets_in) <= Duration::from_secs(1)
            && limit.resets_in > Duration::from_secs(1)
        {
            limit.remaining = limit.remaining.min(known.remaining);
        }
        state.limit = Some((limit, now));
        state.size = state.size.max(limit.remaining);
        state.period = state.period.max(limit.resets_in);
    }
}

/// One store's place in the queue for an allowance.
pub struct Place {
    allowance: Arc<Allowance>,
    store: u64,
}

impl Default for Place {
    fn default() -> Self {
        Self::new(Arc::default())
    }
}

impl Place {
    pub fn new(allowance: Arc<Allowance>) -> Self {
        Self {
            allowance,
            store: fastrand::u64(..),
        }
    }

    pub fn period(&self) -> Duration {
        self.allowance.0.lock().period
    }

    pub fn has_more_than_the_reserve(&self) -> bool {
        let state = self.allowance.0.lock();
        state
            .limit
            .is_none_or(|(limit, _)| limit.remaining > RESERVE)
    }

    /// Takes the turn for a fetch of this many requests, or returns when to ask again. The project that was fetched
    /// longest ago goes first, so the most frequent polls are the ones that stretch.
    pub fn take_turn(
        &self,
        last_fetched: Option<Instant>,
        requests: usize,
        now: Instant,
    ) -> Result<(), Instant> {
        let mut state = self.allowance.0.lock();
        state.waiting.remove(&self.store);
        let Some((limit, seen)) = state.limit else {
            return Ok(());
        };
        let plan = limit.resets_in + MARGIN;
        let oldest = now.checked_sub(plan.mul_f64(BURST_PART)).unwrap_or(now);
        let last_turn = state.last_turn.unwrap_or(oldest);
        let ahead = state
            .waiting
            .values()
            .filter(|other| **other < last_fetched)
            .count();
        let after_reset = last_turn.max(seen + limit.resets_in) + STAGGER.mul_f64(ahead as f64);
        let turn_after = |requests: usize| {
            let part = requests as f64 / (ROUTINE_PART * f64::from(state.spare(limit)));
            if part <= 1.0 {
                after_reset.min(last_turn + plan.mul_f64(part))
            } else {
                after_reset
            }
        };
        let (turn, own_turn) = (turn_after(requests + ahead), turn_after(requests));
        if turn > now {
            state.last_turn = Some(last_turn);
            state.waiting.insert(self.store, last_fetched);
            return Err(turn);
        }
        state.last_turn = Some(own_turn.max(oldest));
        Ok(())
    }

    /// Counts a fetch that starts, as GitLab tells of it only with its answer.
    /// An answer of 304 counts toward GitLab's limit too.
    pub fn spend(&self) {
        if let Some((limit, _)) = &mut self.allowance.0.lock().limit {
            limit.remaining = limit.remaining.saturating_sub(1);
        }
    }

    pub fn leave_queue(&self) {
        self.allowance.0.lock().waiting.remove(&self.store);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.leave_queue();
    }
}
