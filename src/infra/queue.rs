//! A work queue of keys. A key waits at most once and runs at most once at a time, so the keys bound its size.

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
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

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Priority {
    Urgent,
    Routine,
}

struct State<K> {
    /// One line of keys for each priority. A key may be in both, and counts only while it is in `waiting`.
    lines: [VecDeque<K>; 2],
    waiting: BTreeMap<K, Priority>,
    running: BTreeSet<K>,
    timers: BTreeSet<(Instant, K)>,
    timer_of: BTreeMap<K, Instant>,
}

impl<K> Default for Queue<K> {
    fn default() -> Self {
        let state = State {
            lines: Default::default(),
            waiting: BTreeMap::new(),
            running: BTreeSet::new(),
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
        self.state.lock().enqueue(key, Priority::Routine);
        self.changed.notify_one();
    }

    pub fn push_urgent(&self, key: K) {
        self.state.lock().enqueue(key, Priority::Urgent);
        self.changed.notify_one();
    }

    /// True if the key is running or waiting to run. A timer does not count.
    pub fn is_busy(&self, key: &K) -> bool {
        let state = self.state.lock();
        state.running.contains(key) || state.waiting.contains_key(key)
    }

    /// Runs `work` for each key that is due. `work` returns how long until its key is due again, or `None` to set no
    /// timer. Dropping this future stops all work.
    pub async fn run<F: Future<Output = Option<Duration>>>(
        &self,
        concurrency: usize,
        work: impl Fn(K) -> F,
    ) {
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < concurrency {
                let Some(key) = self.state.lock().take() else {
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
            // Yield now and then: most work ends without waiting, and the watches and the Lease share this thread.
            tokio::task::coop::consume_budget().await;
        }
    }
}

impl<K: Ord + Clone> State<K> {
    fn enqueue(&mut self, key: K, line: Priority) {
        if self
            .waiting
            .get(&key)
            .is_none_or(|waits_in| line < *waits_in)
        {
            self.waiting.insert(key.clone(), line);
            if !self.running.contains(&key) {
                self.lines[line as usize].push_back(key);
            }
        }
    }

    fn take(&mut self) -> Option<K> {
        while self
            .timers
            .first()
            .is_some_and(|(at, _)| *at <= Instant::now())
        {
            let (_, key) = self.timers.pop_first()?;
            self.timer_of.remove(&key);
            self.enqueue(key, Priority::Routine);
        }
        loop {
            let Some(key) = self.lines.iter_mut().find_map(VecDeque::pop_front) else {
                // Free the lines' memory, since a start queues every key and few are queued afterwards.
                self.lines = Default::default();
                return None;
            };
            if !self.running.contains(&key) && self.waiting.remove(&key).is_some() {
                self.running.insert(key.clone());
                return Some(key);
            }
        }
    }

    fn finish(&mut self, key: K, again: Option<Duration>) {
        self.running.remove(&key);
        if let Some(line) = self.waiting.get(&key) {
            self.lines[*line as usize].push_back(key.clone());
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
        queue.push_urgent('c');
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
}
