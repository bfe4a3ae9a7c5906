//! A list and a watch that cannot go silent: each ends by a deadline and starts again.
//!
//! kube's watcher hides bookmarks and reconnects, which are the only signs of life that a quiet watch gives to the probes.

use super::{Api, ApiError};
use futures::{AsyncBufReadExt, StreamExt};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::value::RawValue;
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, sleep, timeout_at};

/// The API server ends each watch after this long.
const WATCH_TIME: Duration = Duration::from_secs(60);
const LONGEST_RETRY: Duration = Duration::from_secs(4);
const ABSENT_KIND_CHECK: Duration = Duration::from_secs(30);
/// A watch that has failed for this long is worth a word in status.
const LASTING: Duration = Duration::from_secs(10);
/// Three whole watches.
const SILENCE: Duration = Duration::from_secs(200);

pub enum Event<'a> {
    ListStarts,
    Listed(&'a str),
    ListEnds,
    Applied(&'a str),
    Deleted(&'a str),
}

/// What to follow.
pub struct Collection {
    pub path: String,
    /// Encoded already.
    pub query: String,
    /// Its CRD may be absent, come and go. Meanwhile it counts as empty.
    pub is_optional: bool,
}

impl Collection {
    pub fn one_of(path: String, name: &str) -> Self {
        Self {
            path,
            query: format!("fieldSelector=metadata.name%3D{name}"),
            is_optional: false,
        }
    }
}

/// Starts watches, and tells the probes how they are doing.
#[derive(Default)]
pub struct Watches(Mutex<Vec<Arc<Mutex<Progress>>>>);

#[derive(Clone)]
struct Progress {
    /// Since when it has failed, and its path with the last error.
    failure: Option<(Instant, String)>,
    has_listed: bool,
    /// It is following changes right now.
    is_current: bool,
    tried: Instant,
    succeeded: Instant,
}

impl Watches {
    fn all(&self) -> Vec<Progress> {
        self.0
            .lock()
            .iter()
            .map(|progress| progress.lock().clone())
            .collect()
    }

    /// Failing is living: a restart does not bring the API server back.
    pub fn are_alive(&self) -> bool {
        self.all()
            .iter()
            .all(|watch| watch.tried.elapsed() < SILENCE)
    }

    /// When all watches fail, the API server is down, and it needs us ready when it returns. When one does, it is us.
    pub fn are_ready(&self) -> bool {
        let all = self.all();
        let failing = all
            .iter()
            .filter(|watch| watch.succeeded.elapsed() >= SILENCE)
            .count();
        all.iter().all(|watch| watch.has_listed) && (failing == 0 || failing == all.len())
    }

    pub fn are_current(&self) -> bool {
        self.all().iter().all(|watch| watch.is_current)
    }

    pub fn lasting_failure(&self) -> Option<String> {
        let mut failures = self.all().into_iter().filter_map(|watch| watch.failure);
        failures
            .find(|(since, _)| since.elapsed() >= LASTING)
            .map(|(_, what)| what)
    }

    /// Runs until it is dropped.
    pub fn follow<S: FnMut(Event)>(
        &self,
        api: Api,
        collection: Collection,
        sink: S,
    ) -> impl Future<Output = ()> + use<S> {
        let progress = Progress {
            failure: None,
            has_listed: false,
            is_current: false,
            tried: Instant::now(),
            succeeded: Instant::now(),
        };
        let progress = Arc::new(Mutex::new(progress));
        self.0.lock().push(progress.clone());
        Watch {
            api,
            collection,
            sink,
            progress,
            version: None,
        }
        .run()
    }
}

struct Watch<S> {
    api: Api,
    collection: Collection,
    sink: S,
    progress: Arc<Mutex<Progress>>,
    /// Where to resume. `None` calls for a list.
    version: Option<String>,
}

impl<S: FnMut(Event)> Watch<S> {
    async fn run(mut self) {
        let mut failures = 0;
        let mut absences = 0;
        loop {
            let result = self.step().await;
            if self.collection.is_optional
                && result
                    .as_ref()
                    .is_err_and(|error| error.code() == Some(404))
            {
                self.version = None;
                (self.sink)(Event::ListStarts);
                (self.sink)(Event::ListEnds);
                Self::succeed(&self.progress, true);
                // A kind that was there a moment ago may be back as soon, as when its CRD is replaced.
                absences += 1;
                sleep(Duration::from_secs(absences).min(ABSENT_KIND_CHECK)).await;
                continue;
            }
            absences = 0;
            self.progress.lock().tried = Instant::now();
            failures = if result.is_ok() { 0 } else { failures + 1 };
            if let Err(error) = result {
                self.note_failure(&error);
                // 410: our version is too old. 504: it is too new, as after a restore of etcd.
                if matches!(
                    error,
                    ApiError::Unreadable(_)
                        | ApiError::Refused {
                            code: 410 | 504,
                            ..
                        }
                ) {
                    self.version = None;
                }
                if u32::is_power_of_two(failures) && error.code() != Some(410) {
                    tracing::warn!(collection = self.collection.path, %error, "a watch failed, and will be retried");
                }
            }
            let pause = Duration::from_millis(100 << failures.min(8)).min(LONGEST_RETRY);
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }

    fn note_failure(&self, error: &ApiError) {
        let mut progress = self.progress.lock();
        let since = progress
            .failure
            .as_ref()
            .map_or_else(Instant::now, |(since, _)| *since);
        progress.failure = Some((since, format!("{}: {error}", self.collection.path)));
        progress.is_current = false;
    }

    fn succeed(progress: &Mutex<Progress>, is_current: bool) {
        let mut progress = progress.lock();
        let has_listed = progress.has_listed || is_current;
        *progress = Progress {
            failure: None,
            has_listed,
            is_current,
            tried: Instant::now(),
            succeeded: Instant::now(),
        };
    }

    async fn step(&mut self) -> Result<(), ApiError> {
        let version = match self.version.clone() {
            Some(version) => version,
            None => self.list().await?,
        };
        let Collection {
            path: collection,
            query,
            ..
        } = &self.collection;
        let seconds = WATCH_TIME.as_secs();
        let path = format!(
            "{collection}?watch=true&allowWatchBookmarks=true&timeoutSeconds={seconds}&resourceVersion={version}&{query}"
        );
        let mut lines = std::pin::pin!(self.api.stream(&path).await?.lines());
        Self::succeed(&self.progress, true);
        let deadline = Instant::now() + WATCH_TIME + Duration::from_secs(5);
        let silent = |_| ApiError::Unreachable("the watch went silent".into());
        while let Some(line) = timeout_at(deadline, lines.next()).await.map_err(silent)? {
            self.handle(&line.map_err(|error| ApiError::Unreachable(error.to_string()))?)?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn list(&mut self) -> Result<String, ApiError> {
        let Self {
            api,
            collection,
            sink,
            progress,
            version,
        } = self;
        sink(Event::ListStarts);
        let each = |item: &str| {
            sink(Event::Listed(item));
            Self::succeed(progress, false);
        };
        let listed = api.list(&collection.path, &collection.query, each).await?;
        sink(Event::ListEnds);
        Ok(version.insert(listed).clone())
    }

    fn handle(&mut self, line: &str) -> Result<(), ApiError> {
        #[derive(Deserialize)]
        struct Notice<'a> {
            r#type: &'a str,
            #[serde(borrow)]
            object: &'a RawValue,
        }
        /// An object, or the Status of an error.
        #[derive(Deserialize, Default)]
        #[serde(default)]
        struct Head {
            metadata: Version,
            code: u16,
            message: String,
        }
        #[derive(Deserialize, Default)]
        #[serde(default, rename_all = "camelCase")]
        struct Version {
            resource_version: String,
        }
        let Notice { r#type, object } = serde_json::from_str(line)?;
        let Head {
            metadata,
            code,
            message,
        } = serde_json::from_str(object.get())?;
        match r#type {
            "ERROR" => return Err(ApiError::Refused { code, message }),
            "ADDED" | "MODIFIED" => (self.sink)(Event::Applied(object.get())),
            "DELETED" => (self.sink)(Event::Deleted(object.get())),
            _ => {}
        }
        self.version = Some(metadata.resource_version);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use axum::{body::Body, http::StatusCode, http::Uri};

    #[tokio::test(start_paused = true)]
    async fn the_probes_tell_our_fault_from_an_outage() {
        let start = Instant::now();
        sleep(SILENCE).await;
        let now = Instant::now();
        let probes = |watches: [(Instant, Instant); 2]| {
            let progress = |(tried, succeeded)| {
                Arc::new(Mutex::new(Progress {
                    failure: None,
                    has_listed: true,
                    is_current: false,
                    tried,
                    succeeded,
                }))
            };
            let watches = Watches(Mutex::new(watches.map(progress).into()));
            (watches.are_alive(), watches.are_ready())
        };
        assert_eq!(
            probes([(now, start), (now, start)]),
            (true, true),
            "an outage"
        );
        assert_eq!(
            probes([(now, start), (now, now)]),
            (true, false),
            "one watch fails"
        );
        assert_eq!(
            probes([(start, start), (now, now)]),
            (false, false),
            "one watch hangs"
        );
    }

    /// Follows an API server that answers each watch with `answer` for ten minutes, and counts lists and watches.
    async fn follow(answer: fn() -> (StatusCode, Body)) -> [usize; 2] {
        let calls = Arc::new(Mutex::new([0; 2]));
        let counted = calls.clone();
        let serve = move |uri: Uri| {
            let is_watch = uri.to_string().contains("watch=true");
            counted.lock()[usize::from(is_watch)] += 1;
            let list = || {
                (
                    StatusCode::OK,
                    r#"{"metadata": {"resourceVersion": "1"}, "items": null}"#.into(),
                )
            };
            std::future::ready(if is_watch { answer() } else { list() })
        };
        let api = Api::answered_by(axum::Router::new().fallback(serve));
        let following = Watches::default().follow(
            api,
            Collection::one_of("/things".into(), "a"),
            |_: Event| (),
        );
        tokio::time::timeout(Duration::from_secs(600), following)
            .await
            .unwrap_err();
        *calls.lock()
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_watch_is_resumed_and_an_expired_one_is_listed_again() {
        let silent = || {
            (
                StatusCode::OK,
                Body::from_stream(futures::stream::pending::<std::io::Result<String>>()),
            )
        };
        let [lists, watches] = follow(silent).await;
        assert!(lists == 1 && watches >= 9, "{lists} {watches}");

        let expired = || {
            (
                StatusCode::OK,
                "{\"type\": \"ERROR\", \"object\": {\"code\": 410}}\n".into(),
            )
        };
        let [lists, watches] = follow(expired).await;
        assert!(
            lists == watches && (100..400).contains(&lists),
            "{lists} {watches}"
        );
    }
}
