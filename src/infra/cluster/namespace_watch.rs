//! Watches that start and stop for one namespace. Their objects are in the index while they run.
//!
//! They have no say in the probes: a namespace that cannot be watched holds up only its own work.

use super::transport::Protocol;
use super::watch::{Event, Namespaced};
use super::{Api, Index, WatchedKind, Watches};
use crate::model::state::Name;
use futures::FutureExt;
use parking_lot::Mutex;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;

/// An API server allows at least 100 streams on one HTTP/2 connection, and a watch that lists again briefly has two.
const WATCHES_PER_CONNECTION: usize = 80;
/// Each list holds a page in memory, and a new leader starts every namespace's at once.
const CONCURRENT_LISTS: usize = 4;
/// Without the right to watch, a list stands for the present for this long.
const LIST_IS_FRESH: Duration = Duration::from_secs(2);

pub struct NamespaceWatches {
    api: Api,
    index: Arc<Index>,
    lists: Arc<Semaphore>,
    /// Each watch holds the connection that it shares, so one without watches closes.
    connections: Mutex<Vec<Weak<Api>>>,
}

/// Dropping this stops the watches, and takes their objects out of the index.
pub struct NamespaceWatch {
    pub health: Arc<Watches>,
    list_wanted: Arc<Notify>,
    _tasks: JoinSet<()>,
}

impl NamespaceWatches {
    pub fn new(api: Api, index: Arc<Index>) -> Self {
        Self {
            api,
            index,
            lists: Arc::new(Semaphore::new(CONCURRENT_LISTS)),
            connections: Mutex::default(),
        }
    }

    pub fn start(
        &self,
        namespace: &Name,
        kinds: impl IntoIterator<Item = WatchedKind>,
    ) -> NamespaceWatch {
        let (health, list_wanted) = (Arc::<Watches>::default(), Arc::<Notify>::default());
        let mut tasks = JoinSet::new();
        for kind in kinds {
            let (api, index) = (self.connection(), self.index.clone());
            let mut collection = kind.collection(Some(namespace));
            collection.namespaced = Some(Namespaced {
                lists: self.lists.clone(),
                list_wanted: matches!(kind, WatchedKind::Pods(_)).then(|| list_wanted.clone()),
                // A watch outlives its RoleBinding, so one kind is renewed often enough to notice that.
                is_renewed_often: matches!(kind, WatchedKind::Secrets),
            });
            let sink = index.clone().sink(kind, Some(namespace.clone()));
            let following = health.follow(Api::clone(&api), collection, sink);
            let held = (api, Forget(index, kind, namespace.clone()));
            // An async block would hold the watch twice over.
            tasks.spawn(following.map(move |()| drop(held)));
        }
        NamespaceWatch {
            health,
            list_wanted,
            _tasks: tasks,
        }
    }

    fn connection(&self) -> Arc<Api> {
        let mut connections = self.connections.lock();
        connections.retain(|api| api.strong_count() > 0);
        let has_room = |api: &&Weak<Api>| api.strong_count() < WATCHES_PER_CONNECTION;
        let shared = connections.iter().find(has_room).and_then(Weak::upgrade);
        shared.unwrap_or_else(|| {
            let api = Arc::new(self.api.with_own_connection(Protocol::Http2));
            connections.push(Arc::downgrade(&api));
            api
        })
    }
}

impl NamespaceWatch {
    /// Returns whether the index shows the present. Without the right to watch, this asks for a new list if it does not.
    pub fn catch_up(&self) -> bool {
        let is_stale = self
            .health
            .oldest_list()
            .is_some_and(|age| age > LIST_IS_FRESH);
        if is_stale {
            self.list_wanted.notify_waiters();
        }
        !is_stale && self.health.are_current()
    }

    /// Returns true if we may list but not watch, so that no change wakes anyone.
    pub fn only_lists(&self) -> bool {
        self.health.oldest_list().is_some()
    }
}

/// Dropping this takes one kind of one namespace out of the index, as an empty list would.
struct Forget(Arc<Index>, WatchedKind, Name);

impl Drop for Forget {
    fn drop(&mut self) {
        let Self(index, kind, namespace) = self;
        index.clone().sink(*kind, Some(namespace.clone()))(Event::ListEnds(u64::MAX));
    }
}
