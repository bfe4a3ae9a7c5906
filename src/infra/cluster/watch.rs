//! A list and a watch that cannot go silent: each ends by a deadline and starts again.
//!
//! kube's watcher hides bookmarks and reconnects, which are the only signs of life that a quiet watch gives to the probes.
//!
//! This watch differs from client-go's reflector where a wrong cache would cost more than a list:
//!
//! | Case | The reflector | Ours |
//! |---|---|---|
//! | A watch ends on time | resumes, with bookmarks | the same |
//! | It ends early, with no error | resumes, and lists again after a very short one | asks whether the API server has reached our version, and lists again if not |
//! | The connection is refused or breaks | resumes | lists again, as etcd may have been restored |
//! | 410, or another error | lists again, with back-off | the same |
//! | 429 | backs off and resumes | the same. A page of a list is asked for again after `Retry-After` |
//! | A watch brings nothing | lasts up to ten minutes | ends after 65 seconds. That of one namespace lasts five minutes, and pings test its connection |
//! | A list | may come from the API server's cache | is always the newest, and each page may take 60 seconds |
//!
//! A write that conflicts while the index has not moved has its object read again.

use super::health::{Reporter, Watches};
use super::{Api, ApiError};
use futures::{AsyncBufReadExt, StreamExt};
use serde::Deserialize;
use serde_json::value::RawValue;
use std::sync::{Arc, Once};
use std::time::Duration;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// The API server ends each watch after this long.
const WATCH_TIME: Duration = Duration::from_secs(60);
/// There may be thousands of watches of single namespaces, so they are renewed less often.
const NAMESPACED_WATCH_TIME: Duration = Duration::from_mins(5);
/// Without the right to watch, two lists are at least and at most this far apart.
const LIST_GAPS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];
const LONGEST_RETRY: Duration = Duration::from_secs(4);
const ABSENT_KIND_CHECK: Duration = Duration::from_secs(30);
const REFUSED_CHECK: Duration = Duration::from_secs(15);

pub enum Event<'a> {
    ListStarts,
    Listed(&'a str),
    /// The number is the list's version.
    ListEnds(u64),
    /// A list is over, and the watch now counts as current.
    CaughtUp,
    /// The API server has refused a list or a watch.
    Refused,
    Applied(&'a str),
    Deleted(&'a str),
}

pub struct Collection {
    pub path: String,
    /// The query is encoded already.
    pub query: String,
    /// The answers that mean that there is no such kind, for now. Meanwhile it counts as empty.
    pub absent_on: &'static [u16],
    pub(super) namespaced: Option<Namespaced>,
}

/// A watch of one namespace takes turns with the others to list.
pub(super) struct Namespaced {
    pub lists: Arc<Semaphore>,
    /// With this, it goes on by lists if it may not watch.
    pub list_wanted: Option<Arc<Notify>>,
    pub is_renewed_often: bool,
}

impl Collection {
    pub fn one_of(path: String, name: &str) -> Self {
        Self {
            path,
            query: format!("fieldSelector=metadata.name%3D{name}"),
            absent_on: &[],
            namespaced: None,
        }
    }
}

impl Watches {
    /// The future runs until it is dropped.
    pub fn follow<S: FnMut(Event)>(
        self: &Arc<Self>,
        api: Api,
        collection: Collection,
        sink: S,
    ) -> impl Future<Output = ()> + use<S> {
        Watch {
            api,
            collection,
            sink,
            health: self.add(),
            position: Position::Unknown,
        }
        .run()
    }
}

/// What the next step starts from.
enum Position {
    Unknown,
    /// There was no such kind.
    Absent,
    At(String),
    /// The last watch broke off here. The API server may have gone back in time, and would accept a version from its future.
    Doubtful(String),
}

struct Watch<S> {
    api: Api,
    collection: Collection,
    sink: S,
    health: Reporter,
    position: Position,
}

impl<S: FnMut(Event)> Watch<S> {
    async fn run(mut self) {
        let mut setbacks = 0_u32;
        loop {
            let start = Instant::now();
            let result = self.step().await;
            // A step that ends with no position has waited for its next list already.
            if result.is_ok() && matches!(self.position, Position::Unknown) {
                continue;
            }
            // A watch that ends at once, even without an error, must not be repeated at once.
            setbacks = if start.elapsed() > LONGEST_RETRY && result.is_ok() {
                0
            } else {
                setbacks.saturating_add(1)
            };
            let backoff = Duration::from_millis(100 << setbacks.min(8))
                .min(LONGEST_RETRY)
                .mul_f64(0.5 + fastrand::f64() / 2.0);
            match result {
                Ok(()) => {}
                Err(error)
                    if error
                        .code()
                        .is_some_and(|code| self.collection.absent_on.contains(&code)) =>
                {
                    self.note_absence(&error);
                    // A kind that was there a moment ago may be back as soon, as when its CRD is replaced.
                    sleep(Duration::from_secs(setbacks.into()).min(ABSENT_KIND_CHECK)).await;
                    continue;
                }
                Err(error) => {
                    self.note_failure(&error, setbacks);
                    // A namespace may stay without its RoleBinding for good, and must then cost few requests.
                    if error.code() == Some(403) && self.collection.namespaced.is_some() {
                        sleep(Duration::from_secs(setbacks.into()).min(REFUSED_CHECK)).await;
                    }
                }
            }
            sleep(backoff).await;
        }
    }

    fn note_absence(&mut self, error: &ApiError) {
        if !matches!(self.position, Position::Absent) {
            if error.code() == Some(403) {
                tracing::warn!(
                    collection = self.collection.path,
                    "we may not list this kind, so it is not served; upgrade our ClusterRole"
                );
            }
            (self.sink)(Event::ListStarts);
            (self.sink)(Event::ListEnds(u64::MAX));
        }
        self.health.is_current();
        if !matches!(self.position, Position::Absent) {
            (self.sink)(Event::CaughtUp);
        }
        self.position = Position::Absent;
    }

    fn note_failure(&mut self, error: &ApiError, setbacks: u32) {
        self.health.has_failed(&self.collection.path, error);
        if error.code() == Some(403) {
            (self.sink)(Event::Refused);
        }
        // Only a list is sure after an outage. An API server that asks for patience has had none, and needs no more load.
        if error.code() != Some(429) {
            self.position = Position::Unknown;
        }
        // The watches of the whole cluster tell of an outage, so each namespace need not.
        let is_told = self.collection.namespaced.is_some() && error.code().is_none();
        if setbacks.is_power_of_two() && error.code() != Some(410) && !is_told {
            tracing::warn!(collection = self.collection.path, %error, "a watch failed, and will be retried");
        }
    }

    /// Returns the version to watch from, after a list if that is needed.
    async fn start_version(&mut self) -> Result<String, ApiError> {
        let Collection { path, query, .. } = &self.collection;
        Ok(match &self.position {
            Position::At(version) => version.clone(),
            Position::Doubtful(version) if self.api.has_reached(path, query, version).await? => {
                version.clone()
            }
            Position::Absent => {
                // It fails while the kind is absent, and a settled operator makes no request but watches.
                drop(
                    self.api
                        .stream(&format!(
                            "{path}?watch=true&timeoutSeconds=1&fieldSelector=metadata.name%3D-"
                        ))
                        .await?,
                );
                self.list().await?
            }
            Position::Unknown | Position::Doubtful(_) => self.list().await?,
        })
    }

    /// Each call is boxed, so that thousands of watches hold no room for one while they wait.
    async fn step(&mut self) -> Result<(), ApiError> {
        let was_current = matches!(self.position, Position::At(_));
        let version = Box::pin(self.start_version()).await?;
        self.position = Position::At(version.clone());
        let Collection { path, query, .. } = &self.collection;
        let namespaced = self.collection.namespaced.as_ref();
        let list_wanted = namespaced.and_then(|namespaced| namespaced.list_wanted.clone());
        let watch_time = match namespaced {
            Some(namespaced) if !namespaced.is_renewed_often => NAMESPACED_WATCH_TIME,
            _ => WATCH_TIME,
        };
        let seconds = watch_time.as_secs();
        let path = format!(
            "{path}?watch=true&allowWatchBookmarks=true&timeoutSeconds={seconds}&resourceVersion={version}&{query}"
        );
        let stream = match (Box::pin(self.api.stream(&path)).await, list_wanted) {
            (Err(error), Some(list_wanted)) if error.code() == Some(403) => {
                self.wait_for_next_list(&list_wanted, !was_current).await;
                return Ok(());
            }
            (stream, _) => stream?,
        };
        let mut lines = std::pin::pin!(stream.lines());
        self.health.is_current();
        if !was_current {
            (self.sink)(Event::CaughtUp);
        }
        let due = Instant::now() + watch_time;
        let margin = Duration::from_secs(5);
        let silent = |_| ApiError::Unreachable("the watch went silent".into());
        while let Some(line) = timeout_at(due + margin, lines.next())
            .await
            .map_err(silent)?
        {
            self.handle(&line.map_err(|error| ApiError::Unreachable(error.to_string()))?)?;
            tokio::task::coop::consume_budget().await;
        }
        if let Position::At(version) = &self.position
            && Instant::now() + margin < due
        {
            self.position = Position::Doubtful(version.clone());
        }
        Ok(())
    }

    /// Each list is followed by another try to watch, so a right that comes later is used.
    async fn wait_for_next_list(&mut self, list_wanted: &Notify, has_just_listed: bool) {
        self.position = Position::Unknown;
        if has_just_listed {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
            tracing::warn!(
                collection = self.collection.path,
                "we may not watch this kind, so it is listed again and again; upgrade our ClusterRole"
            );
        });
            self.health.may_only_list();
            (self.sink)(Event::CaughtUp);
            let [shortest, longest] = LIST_GAPS;
            sleep(shortest).await;
            drop(timeout(longest, list_wanted.notified()).await);
        }
    }

    async fn list(&mut self) -> Result<String, ApiError> {
        let Self {
            api,
            collection,
            sink,
            health,
            ..
        } = self;
        let _turn = match &collection.namespaced {
            Some(namespaced) => namespaced.lists.acquire().await.ok(),
            None => None,
        };
        sink(Event::ListStarts);
        let each = |item: &str| {
            sink(Event::Listed(item));
            health.is_listing();
        };
        let version = api.list(&collection.path, &collection.query, each).await?;
        sink(Event::ListEnds(version.parse().unwrap_or(u64::MAX)));
        Ok(version)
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
        // With no version, a watch would start from now and miss what came between.
        if !metadata.resource_version.is_empty() {
            self.position = Position::At(metadata.resource_version);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use axum::{body::Body, http::StatusCode, http::Uri};
    use parking_lot::Mutex;

    /// Follows an API server that answers each watch with `answer` for ten minutes, and counts whole lists and watches.
    async fn follow(answer: fn() -> (StatusCode, Body)) -> [usize; 2] {
        let calls = Arc::new(Mutex::new([0; 2]));
        let counted = calls.clone();
        let serve = move |uri: Uri| {
            let is_watch = uri.to_string().contains("watch=true");
            counted.lock()[usize::from(is_watch)] +=
                usize::from(!uri.to_string().contains("limit=1&"));
            let list = || {
                (
                    StatusCode::OK,
                    r#"{"metadata": {"resourceVersion": "1"}, "items": null}"#.into(),
                )
            };
            std::future::ready(if is_watch { answer() } else { list() })
        };
        let api = Api::answered_by(axum::Router::new().fallback(serve));
        let following = Arc::<Watches>::default().follow(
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
    async fn a_watch_that_is_cut_short_resumes_unless_the_server_has_gone_back_in_time() {
        let [lists, watches] = follow(|| (StatusCode::OK, Body::empty())).await;
        assert!(
            lists == 1 && (100..400).contains(&watches),
            "{lists} {watches}"
        );

        let ahead = || {
            (
                StatusCode::OK,
                r#"{"type": "BOOKMARK", "object": {"metadata": {"resourceVersion": "9"}}}"#.into(),
            )
        };
        let [lists, watches] = follow(ahead).await;
        assert!(lists == watches && lists > 100, "{lists} {watches}");

        let [lists, watches] = follow(|| (StatusCode::TOO_MANY_REQUESTS, Body::empty())).await;
        assert!(lists == 1 && watches > 10, "{lists} {watches}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_watch_that_is_silent_or_has_expired_is_listed_again() {
        let silent = || {
            (
                StatusCode::OK,
                Body::from_stream(futures::stream::pending::<std::io::Result<String>>()),
            )
        };
        let [lists, watches] = follow(silent).await;
        assert!(lists == watches && watches >= 9, "{lists} {watches}");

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
