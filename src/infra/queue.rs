//! A work queue of keys. A key waits at most once and runs at most once at a time, so the keys bound its size.

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

/// Returns how long it is until `time`, or zero if that has passed.
pub fn time_until(time: jiff::Timestamp) -> Duration {
    let span = time.duration_since(jiff::Timestamp::now());
    span.try_into().unwrap_or_default()
}

pub struct Queue<K> {
    state: Mutex<State<K>>,
    changed: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    Urgent,
    Routine,
}

/// Keys run in the order of their places.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    priority: Priority,
    /// Each key of a batch is one round after the last, so batches take turns.
    round: u64,
    arrival: u64,
}

struct State<K> {
    /// Every key that waits, also for the end of its own run.
    waiting: BTreeMap<K, Place>,
    line: BTreeMap<Place, K>,
    /// The keys that were found to be heavy while there was no room for one.
    heavy_line: BTreeMap<Place, K>,
    /// The keys that run, and whether each is heavy.
    running: BTreeMap<K, bool>,
    round: u64,
    arrivals: u64,
    timers: BTreeSet<(Instant, K)>,
    timer_of: BTreeMap<K, Instant>,
}

impl<K> Default for Queue<K> {
    fn default() -> Self {
        let state = State {
            waiting: BTreeMap::new(),
            line: BTreeMap::new(),
            heavy_line: BTreeMap::new(),
            running: BTreeMap::new(),
            round: 0,
            arrivals: 0,
            timers: BTreeSet::new(),
            timer_of: BTreeMap::new(),
        };
        Self {
            state: Mutex::new(state),
            changed: Notify::new(),
        }
    }
}

impl<K: Ord + Clone> Queue<K> {
    pub fn push(&self, key: K) {
        self.state.lock().enqueue(key, Priority::Routine, 1);
        self.changed.notify_one();
    }

    /// These keys go before routine ones, and take turns with other urgent batches, so that a long one holds up none.
    pub fn push_urgent(&self, batch: impl IntoIterator<Item = K>) {
        let mut state = self.state.lock();
        for (rounds, key) in (1..).zip(batch) {
            state.enqueue(key, Priority::Urgent, rounds);
        }
        self.changed.notify_one();
    }

    /// True if the key is running or waiting to run. A timer does not count.
    pub fn is_busy(&self, key: &K) -> bool {
        let state = self.state.lock();
        state.running.contains_key(key) || state.waiting.contains_key(key)
    }

    /// Runs `work` for each key that is due. `work` returns how long until its key is due again, or `None` to set no
    /// timer. Dropping this future stops all work.
    pub async fn run<F: Future<Output = Option<Duration>>>(
        &self,
        concurrency: usize,
        work: impl Fn(K) -> F,
    ) {
        self.run_weighed(concurrency, |_| false, work).await;
    }

    /// Runs as `run` does, but one heavy key at a time, which bounds their memory and leaves room for the others.
    /// `is_heavy` must not use this queue.
    pub async fn run_weighed<F: Future<Output = Option<Duration>>>(
        &self,
        concurrency: usize,
        is_heavy: impl Fn(&K) -> bool,
        work: impl Fn(K) -> F,
    ) {
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < concurrency {
                let Some(key) = self.state.lock().take(&is_heavy) else {
                    break;
                };
                let working = work(key.clone());
                running.push(async move { (key, working.await) });
            }
            let timer = self
                .state
                .lock()
                .timers
                .first()
                .map(|(at, _)| *at)
                .filter(|_| running.len() < concurrency);
            tokio::select! {
                Some((key, again)) = running.next() => self.state.lock().finish(key, again),
                () = self.changed.notified() => {}
                () = sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
            }
            // Yield now and then: most work ends without waiting, and the watches share this thread.
            tokio::task::coop::consume_budget().await;
        }
    }
}

impl<K: Ord + Clone> State<K> {
    fn enqueue(&mut self, key: K, priority: Priority, rounds: u64) {
        self.arrivals += 1;
        let place = Place {
            priority,
            round: self.round + rounds,
            arrival: self.arrivals,
        };
        if self.waiting.get(&key).is_some_and(|known| *known < place) {
            return;
        }
        if let Some(later) = self.waiting.insert(key.clone(), place) {
            self.line.remove(&later);
            self.heavy_line.remove(&later);
        }
        if !self.running.contains_key(&key) {
            self.line.insert(place, key);
        }
    }

    fn take(&mut self, is_heavy: impl Fn(&K) -> bool) -> Option<K> {
        while self
            .timers
            .first()
            .is_some_and(|(at, _)| *at <= Instant::now())
        {
            let (_, key) = self.timers.pop_first()?;
            self.timer_of.remove(&key);
            self.enqueue(key, Priority::Routine, 1);
        }
        let has_room = !self.running.values().any(|is_heavy| *is_heavy);
        if has_room {
            self.line.extend(self.heavy_line.pop_first());
        }
        loop {
            let (place, key) = self.line.pop_first()?;
            let is_heavy = is_heavy(&key);
            if is_heavy && !has_room {
                self.heavy_line.insert(place, key);
                continue;
            }
            self.round = self.round.max(place.round);
            self.waiting.remove(&key);
            self.running.insert(key.clone(), is_heavy);
            return Some(key);
        }
    }

    fn finish(&mut self, key: K, again: Option<Duration>) {
        self.running.remove(&key);
        if let Some(place) = self.waiting.get(&key) {
            self.line.insert(*place, key.clone());
        }
        if let Some(at) = self.timer_of.remove(&key) {
            self.timers.remove(&(at, key.clone()));
        }
        if let Some(at) = again.and_then(|delay| Instant::now().checked_add(delay)) {
            self.timer_of.insert(key.clone(), at);
            self.timers.insert((at, key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn urgent_keys_go_first_and_a_key_pushed_while_it_runs_runs_again() {
        let queue = Queue::default();
        let log = Mutex::new(String::new());
        for key in ['a', 'b', 'b', 'c'] {
            queue.push(key);
        }
        queue.push_urgent(['c']);
        let work = async |key| {
            log.lock().push(key);
            let is_first = log.lock().matches(key).count() == 1;
            if key == 'a' && is_first {
                queue.push('a');
            }
            (key == 'c' && is_first).then_some(Duration::from_secs(5))
        };
        let _ = tokio::time::timeout(Duration::from_secs(60), queue.run(1, work)).await;
        assert_eq!(*log.lock(), "cabac");
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_or_heavy_batch_holds_up_no_other() {
        for (is_heavy, expected) in [(false, "abcdefYgZhijk"), (true, "abcdYZefghijk")] {
            let (queue, log) = (Queue::default(), Mutex::new(String::new()));
            queue.push_urgent('a'..='k');
            let work = async |key| {
                log.lock().push(key);
                if key == if is_heavy { 'd' } else { 'e' } {
                    queue.push_urgent(['Y', 'Z']);
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
                None
            };
            let running = queue.run_weighed(
                if is_heavy { 4 } else { 1 },
                |key| is_heavy && key.is_lowercase(),
                work,
            );
            let _ = tokio::time::timeout(Duration::from_secs(60), running).await;
            assert_eq!(*log.lock(), expected);
        }
    }
}
