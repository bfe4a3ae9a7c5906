//! A work queue of keys. A key waits at most once and runs at most once at a time, so the keys bound its size.

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

pub struct Queue<K> {
    state: Mutex<State<K>>,
    changed: Notify,
}

struct State<K> {
    /// Urgent keys first. A key may be in both, and counts only while it is in `waiting`.
    lines: [VecDeque<K>; 2],
    /// Each with its line.
    waiting: BTreeMap<K, usize>,
    running: BTreeSet<K>,
    timers: BTreeSet<(Instant, K)>,
    timer_of: BTreeMap<K, Instant>,
}

impl<K> Default for Queue<K> {
    fn default() -> Self {
        let (timers, timer_of) = Default::default();
        let state =
            State { lines: Default::default(), waiting: BTreeMap::new(), running: BTreeSet::new(), timers, timer_of };
        Self { state: Mutex::new(state), changed: Notify::new() }
    }
}

impl<K: Ord + Clone> Queue<K> {
    pub fn push(&self, key: K) {
        self.state.lock().enqueue(key, 1);
        self.changed.notify_one();
    }

    pub fn push_urgent(&self, key: K) {
        self.state.lock().enqueue(key, 0);
        self.changed.notify_one();
    }

    /// `work` returns how long until its key is due again, if it ever is by itself. Dropping this future stops all work.
    pub async fn run<F: Future<Output = Option<Duration>>>(&self, concurrency: usize, work: impl Fn(K) -> F) {
        let mut running = FuturesUnordered::new();
        loop {
            while let Some(key) = (running.len() < concurrency).then(|| self.state.lock().take()).flatten() {
                let working = work(key.clone());
                running.push(async move { (key, working.await) });
            }
            let timer = self.state.lock().timers.first().map(|(at, _)| *at).filter(|_| running.len() < concurrency);
            tokio::select! {
                Some((key, again)) = running.next() => self.state.lock().finish(key, again),
                () = self.changed.notified() => {}
                () = sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
            }
            // Most work ends without waiting for anything, and the watches and the Lease share this thread.
            tokio::task::coop::consume_budget().await;
        }
    }
}

impl<K: Ord + Clone> State<K> {
    fn enqueue(&mut self, key: K, line: usize) {
        if self.waiting.get(&key).is_none_or(|waits_in| line < *waits_in) {
            self.waiting.insert(key.clone(), line);
            if !self.running.contains(&key) {
                self.lines[line].push_back(key);
            }
        }
    }

    fn take(&mut self) -> Option<K> {
        while self.timers.first().is_some_and(|(at, _)| *at <= Instant::now()) {
            let (_, key) = self.timers.pop_first()?;
            self.timer_of.remove(&key);
            self.enqueue(key, 1);
        }
        loop {
            let key = self.lines.iter_mut().find_map(VecDeque::pop_front)?;
            if !self.running.contains(&key) && self.waiting.remove(&key).is_some() {
                self.running.insert(key.clone());
                return Some(key);
            }
        }
    }

    fn finish(&mut self, key: K, again: Option<Duration>) {
        self.running.remove(&key);
        if let Some(line) = self.waiting.get(&key) {
            self.lines[*line].push_back(key.clone());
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
        let (queue, log) = (Queue::default(), Mutex::new(String::new()));
        ['a', 'b', 'b', 'c'].into_iter().for_each(|key| queue.push(key));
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
