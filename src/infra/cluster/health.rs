//! Tracks the health of the watches, for the probes, the webhooks and the controllers.

use super::ApiError;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

/// A watch that has failed for this long is reported in status.
const LASTING: Duration = Duration::from_secs(10);
/// Refusals make us unready after this long, which is longer than a new API server takes to load its roles.
const REFUSED_UNTIL_UNREADY: Duration = Duration::from_secs(15);
const REFUSED_UNTIL_DEAD: Duration = Duration::from_secs(45);
/// A watch that is silent for this long counts as hung. This is the length of three whole watch requests.
const SILENCE: Duration = Duration::from_secs(200);

#[derive(Default)]
pub struct Watches {
    all: Mutex<Vec<Health>>,
    /// This is kept outside the lock, so that it costs a review one atomic load.
    can_be_trusted: AtomicBool,
}

struct Health {
    failure: Option<Failure>,
    has_listed: bool,
    /// True if the watch is following changes right now.
    is_current: bool,
    /// The watch may list but not watch, and its last list is from this time.
    only_listed: Option<Instant>,
    tried: Instant,
    succeeded: Instant,
}

struct Failure {
    since: Instant,
    /// The last answer's HTTP status, and since when it has been the same.
    code: (Option<u16>, Instant),
    /// The watch's path, with its last error.
    description: String,
}

impl Health {
    fn has_been_refused(&self, code: u16, span: Duration) -> bool {
        self.failure
            .as_ref()
            .is_some_and(|failure| failure.code.0 == Some(code) && failure.code.1.elapsed() >= span)
    }
}

/// True if our token is no longer valid, or our role is gone.
/// One missing rule does not count, as it leaves the other caches good.
fn is_shut_out(all: &[Health]) -> bool {
    let refused = |code| {
        all.iter()
            .filter(|watch| watch.has_been_refused(code, REFUSED_UNTIL_UNREADY))
            .count()
    };
    refused(401) > 0 || refused(403) > all.len() / 2
}

impl Watches {
    pub(super) fn add(self: &Arc<Self>) -> Reporter {
        let mut all = self.all.lock();
        all.push(Health {
            failure: None,
            has_listed: false,
            is_current: false,
            only_listed: None,
            tried: Instant::now(),
            succeeded: Instant::now(),
        });
        Reporter {
            watches: self.clone(),
            index: all.len() - 1,
        }
    }

    /// The liveness check. A failing watch counts as alive, as a restart does not bring the API server back.
    /// A lasting 401 does not, as a restart may bring a new token.
    pub fn are_alive(&self) -> bool {
        let all = self.all.lock();
        all.iter().all(|watch| {
            watch.tried.elapsed() < SILENCE && !watch.has_been_refused(401, REFUSED_UNTIL_DEAD)
        })
    }

    /// True if an answer from the caches is better than a guess: every watch has listed, and we are not shut out.
    pub fn can_be_trusted(&self) -> bool {
        self.can_be_trusted.load(Relaxed)
    }

    /// The readiness check. If all watches fail, the API server is down and needs us ready when it returns.
    /// If only some fail, the fault is ours.
    pub fn are_ready(&self) -> bool {
        let all = self.all.lock();
        let failing = all
            .iter()
            .filter(|watch| watch.succeeded.elapsed() >= SILENCE)
            .count();
        self.can_be_trusted() && (failing == 0 || failing == all.len())
    }

    pub(super) fn have_listed(&self) -> bool {
        self.all.lock().iter().all(|watch| watch.has_listed)
    }

    pub(super) fn have_listed_or_been_refused(&self) -> bool {
        let all = self.all.lock();
        all.iter()
            .all(|watch| watch.has_listed || watch.has_been_refused(403, Duration::ZERO))
    }

    /// An API server that has just started refuses everyone for a moment, so only a lasting refusal counts.
    pub(super) fn are_refused_for_good(&self) -> bool {
        self.all
            .lock()
            .iter()
            .any(|watch| watch.has_been_refused(403, LASTING))
    }

    pub fn are_current(&self) -> bool {
        self.all.lock().iter().all(|watch| watch.is_current)
    }

    /// Returns the age of the oldest list among the kinds that we may not watch, if there are any.
    pub(super) fn oldest_list(&self) -> Option<Duration> {
        let all = self.all.lock();
        all.iter()
            .filter_map(|watch| Some(watch.only_listed?.elapsed()))
            .max()
    }

    pub fn lasting_failure(&self) -> Option<String> {
        let all = self.all.lock();
        let mut failures = all.iter().filter_map(|watch| watch.failure.as_ref());
        failures
            .find(|failure| failure.since.elapsed() >= LASTING)
            .map(|failure| failure.description.clone())
    }
}

/// The handle through which one watch reports its health.
pub(super) struct Reporter {
    watches: Arc<Watches>,
    index: usize,
}

impl Reporter {
    fn update(&self, change: impl FnOnce(&mut Health)) {
        let mut all = self.watches.all.lock();
        if let Some(health) = all.get_mut(self.index) {
            health.tried = Instant::now();
            change(health);
        }
        let can_be_trusted = all.iter().all(|watch| watch.has_listed) && !is_shut_out(&all);
        self.watches.can_be_trusted.store(can_be_trusted, Relaxed);
    }

    pub fn is_listing(&self) {
        self.update(|health| {
            health.is_current = false;
            health.succeeded = Instant::now();
        });
    }

    pub fn is_current(&self) {
        self.update(|health| {
            health.failure = None;
            health.has_listed = true;
            health.is_current = true;
            health.only_listed = None;
            health.succeeded = Instant::now();
        });
    }

    pub fn may_only_list(&self) {
        self.is_current();
        self.update(|health| health.only_listed = Some(Instant::now()));
    }

    pub fn has_failed(&self, path: &str, error: &ApiError) {
        self.update(|health| {
            let before = health.failure.take();
            let code = before
                .as_ref()
                .map(|before| before.code)
                .filter(|(code, _)| *code == error.code());
            health.is_current = false;
            health.failure = Some(Failure {
                since: before.map_or_else(Instant::now, |before| before.since),
                code: code.unwrap_or((error.code(), Instant::now())),
                description: format!("{path}: {error}"),
            });
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns liveness and readiness after each of three watches has got its status code for this long.
    /// `None` stands for a watch that hangs.
    async fn probes_after(seconds: u64, codes: [Option<u16>; 3]) -> (bool, bool) {
        let watches = Arc::<Watches>::default();
        let reporters = codes.map(|code| (watches.add(), code));
        for (reporter, _) in &reporters {
            reporter.is_current();
        }
        for _ in 0..seconds {
            tokio::time::sleep(Duration::from_secs(1)).await;
            for (reporter, code) in &reporters {
                match *code {
                    Some(200) => reporter.is_current(),
                    Some(code) => reporter.has_failed(
                        "",
                        &ApiError::Refused {
                            code,
                            message: String::new(),
                        },
                    ),
                    None => {}
                }
            }
        }
        (watches.are_alive(), watches.are_ready())
    }

    #[tokio::test(start_paused = true)]
    async fn the_probes_tell_our_fault_from_an_outage() {
        let well = Some(200);
        for (seconds, codes, expected) in [
            (300, [Some(503); 3], (true, true)),
            (300, [Some(503), well, well], (true, false)),
            (300, [None, well, well], (false, false)),
            (10, [Some(401); 3], (true, true)),
            (20, [Some(401); 3], (true, false)),
            (60, [Some(401); 3], (false, false)),
            (60, [Some(403); 3], (true, false)),
            (60, [Some(403), well, well], (true, true)),
        ] {
            assert_eq!(
                probes_after(seconds, codes).await,
                expected,
                "{seconds} {codes:?}"
            );
        }
    }
}
