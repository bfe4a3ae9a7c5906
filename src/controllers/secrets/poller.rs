//! The poller, one task for each store, which reads the token and runs the fetches that the schedule calls for.
//!
//! Stores share only the allowance of a token that they have in common,
//! so one slow GitLab holds up no other, and no answer crosses from one credential to another.

use super::remedy::outcome_of;
use super::schedule::{Allowances, Answer, Fetch, Health, Schedule, Subscription};
use crate::api::{Outcome, Reason, StoreKey};
use crate::infra::cluster::{Cluster, served, token};
use crate::infra::gitlab::{Client, Failure, FailureKind, FlagList, Scope};
use crate::infra::queue::Queue;
use crate::model::spec::project::Project;
use crate::model::spec::store::StoreConfig;
use crate::model::state::{ResourceKey, digest};
use jiff::Timestamp;
use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use std::{sync::Arc, time::Duration};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

const EXPIRY_CHECK: Duration = Duration::from_hours(24);
const EXPIRY_RETRY: Duration = Duration::from_hours(1);
const TOKEN_RETRY: Duration = Duration::from_secs(5);

/// The work queues of the resources and stores, to which a poller adds when an answer changes.
#[derive(Default)]
pub struct Queues {
    pub resources: Queue<ResourceKey>,
    pub stores: Queue<StoreKey>,
}

/// The handle of one store's task. Dropping it ends the task, and a store whose settings change gets a new poller.
pub struct Poller {
    pub config: Arc<StoreConfig>,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Shared {
    schedule: Mutex<Schedule>,
    token: Mutex<TokenState>,
    expiry: Mutex<Expiry>,
    changed: Notify,
}

#[derive(Clone, Copy, Default)]
enum Expiry {
    /// GitLab has not been asked in this term, so the expiry in the store's status still holds.
    #[default]
    Unasked,
    Unknown,
    At {
        time: Timestamp,
        is_news: bool,
    },
}

#[derive(Clone, Default, PartialEq)]
enum TokenState {
    #[default]
    Unread,
    Missing(Failure),
    Found,
    Replaced,
}

impl Poller {
    pub fn start(
        cluster: Cluster,
        key: StoreKey,
        config: Arc<StoreConfig>,
        queues: Arc<Queues>,
        allowances: Arc<Allowances>,
    ) -> Self {
        let shared = Arc::<Shared>::default();
        let token = None;
        let client = None;
        let fetches = JoinSet::new();
        let task = Task {
            cluster,
            key,
            config: config.clone(),
            queues,
            allowances,
            shared: shared.clone(),
            token,
            client,
            fetches,
            token_retry: None,
            expiry_due: Instant::now(),
            expiry_check: JoinSet::new(),
        };
        Self {
            config,
            shared,
            _task: AbortOnDropHandle::new(tokio::spawn(task.run())),
        }
    }

    /// Subscribes a resource to a project, and returns the answer that is at hand without waiting for a fetch.
    pub fn read(&self, project: &Project, key: &ResourceKey, subscription: Subscription) -> Answer {
        let mut answer =
            self.shared
                .schedule
                .lock()
                .read(project, key, subscription, Instant::now());
        if let TokenState::Missing(failure) = &*self.shared.token.lock() {
            answer.failure = Some(failure.clone());
            answer.answers_force_sync = true;
        }
        self.shared.changed.notify_one();
        answer
    }

    pub fn fetch_soon(&self, project: &Project) {
        self.shared
            .schedule
            .lock()
            .fetch_soon(project, Instant::now());
        self.shared.changed.notify_one();
    }

    /// Returns the token's expiry, or `stored` if GitLab has not been asked for it in this term.
    pub fn expiry_or(&self, stored: Option<Timestamp>) -> Option<Timestamp> {
        match *self.shared.expiry.lock() {
            Expiry::Unasked => stored,
            Expiry::Unknown => None,
            Expiry::At { time, .. } => Some(time),
        }
    }

    /// Returns the token's expiry once after each time that GitLab has given it, and `None` on later calls.
    pub fn take_news_of_expiry(&self) -> Option<Timestamp> {
        match &mut *self.shared.expiry.lock() {
            Expiry::At { time, is_news } => std::mem::take(is_news).then_some(*time),
            _ => None,
        }
    }

    pub fn schedule(&self) -> parking_lot::MutexGuard<'_, Schedule> {
        self.shared.schedule.lock()
    }

    /// Returns the outcome for the store's Synced condition, or `None` to leave the condition as it is. `stored` is the
    /// condition's present reason, if the condition describes the current spec.
    pub fn outcome(&self, stored: Option<Reason>) -> Option<Outcome> {
        let has_verdict = stored.is_some_and(|reason| {
            !matches!(
                reason,
                Reason::TokenNotFound | Reason::NamespaceNotServed | Reason::InvalidSpec
            )
        });
        match (self.shared.token.lock().clone(), self.schedule().health()) {
            (TokenState::Missing(failure), _) => Some(outcome_of(&failure)),
            (_, Health::Failing(failure)) => Some(outcome_of(failure)),
            (_, Health::Answering) => Some(Outcome::ready(Reason::Synced, "GitLab answers")),
            (TokenState::Unread, Health::Unasked) => None,
            (TokenState::Found, Health::Unasked) if has_verdict => None,
            (_, Health::Unasked) => Some(Outcome::ready(
                Reason::TokenFound,
                "the token has been read, and no resource has used it yet",
            )),
        }
    }
}

struct Task {
    cluster: Cluster,
    key: StoreKey,
    config: Arc<StoreConfig>,
    queues: Arc<Queues>,
    allowances: Arc<Allowances>,
    shared: Arc<Shared>,
    token: Option<SecretString>,
    /// When to read the token again, after the API server did not answer.
    token_retry: Option<Instant>,
    /// The GitLab client, or `None` while there is no token.
    client: Option<Client>,
    fetches: JoinSet<(Project, Result<FlagList, Failure>)>,
    expiry_due: Instant,
    expiry_check: JoinSet<Result<Option<Timestamp>, Failure>>,
}

impl Task {
    async fn run(mut self) {
        self.read_token().await;
        let token_changed = Arc::new(Notify::new());
        let notify = token_changed.clone();
        let _following = AbortOnDropHandle::new(tokio::spawn(token::follow(
            self.cluster.clone(),
            self.config.token.clone(),
            move || notify.notify_one(),
        )));
        loop {
            let wake = self
                .start_fetches()
                .into_iter()
                .chain(self.token_retry)
                .min();
            tokio::select! {
                () = token_changed.notified() => {
                    self.read_token().await;
                }
                Some(Ok((project, result))) = self.fetches.join_next() => self.finish(project, result).await,
                Some(Ok(answer)) = self.expiry_check.join_next() => self.note_expiry(answer),
                () = self.shared.changed.notified() => {}
                () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {
                    if self.token_retry.is_some_and(|at| at <= Instant::now()) {
                        self.read_token().await;
                    }
                }
            }
        }
    }

    /// Starts the fetches that are due, and returns when the next one may start.
    fn start_fetches(&mut self) -> Option<Instant> {
        let client = self.client.as_ref()?;
        let mut schedule = self.shared.schedule.lock();
        while let Some(Fetch {
            project,
            previous,
            detail,
        }) = schedule.start(Instant::now())
        {
            let client = client.clone().keeping(detail);
            self.fetches.spawn(async move {
                let result = client.fetch(&project, previous.as_deref()).await;
                (project, result)
            });
        }
        schedule.next_start()
    }

    async fn finish(&mut self, project: Project, result: Result<FlagList, Failure>) {
        // The token may have been rotated a moment ago, and that is no failure to report.
        if result
            .as_ref()
            .is_err_and(|failure| failure.scope == Scope::Token)
            && self.read_token().await
        {
            return;
        }
        // The expiry is checked right after a good fetch, because the store is then in use and not paused.
        if let Some(client) = self
            .client
            .clone()
            .filter(|_| result.is_ok() && self.expiry_due <= Instant::now())
        {
            self.expiry_due = Instant::now() + EXPIRY_CHECK;
            self.expiry_check
                .spawn(async move { client.token_expiry().await });
        }
        let readers = self
            .shared
            .schedule
            .lock()
            .finish(&project, result, Instant::now());
        self.tell(readers);
    }

    /// Records the token's expiry. A failure to learn it is no fault of the store, and only leads to a retry.
    fn note_expiry(&mut self, answer: Result<Option<Timestamp>, Failure>) {
        match answer {
            Ok(time) => {
                *self.shared.expiry.lock() = time.map_or(Expiry::Unknown, |time| Expiry::At {
                    time,
                    is_news: true,
                })
            }
            Err(_) => self.expiry_due = Instant::now() + EXPIRY_RETRY,
        }
        self.queues.stores.push(self.key.clone());
    }

    fn tell(&self, readers: Vec<ResourceKey>) {
        if !readers.is_empty() {
            self.queues.stores.push(self.key.clone());
        }
        self.queues.resources.push_urgent(readers);
    }

    /// Reads the token from its Secret, and returns true if it differs from the previous one.
    async fn read_token(&mut self) -> bool {
        let at = &self.config.token;
        let read = token::read(&self.cluster, at).await;
        self.token_retry = read.is_err().then(|| Instant::now() + TOKEN_RETRY);
        let is_out_of_reach = self
            .cluster
            .operator
            .why_not_readable(&at.namespace, &at.name)
            .is_some();
        let failure = |kind, cause| Failure {
            kind,
            cause,
            scope: Scope::Token,
        };
        let token = match read {
            Ok(Err(cause)) if is_out_of_reach => Err(failure(FailureKind::TokenOutOfReach, cause)),
            Ok(token) => token.map_err(|cause| failure(FailureKind::TokenNotFound, cause)),
            Err(error) if error.is_denied_by_rbac() && self.token.is_none() => Err(failure(
                FailureKind::TokenOutOfReach,
                served::lost_rights(&at.namespace),
            )),
            Err(error) => {
                tracing::warn!(store = self.key.label(), %error, "the token cannot be read; the last one stays in use");
                return false;
            }
        };
        let is_same = token.as_ref().ok().map(ExposeSecret::expose_secret)
            == self.token.as_ref().map(ExposeSecret::expose_secret);
        if is_same && self.client.is_some() {
            return false;
        }
        let client = token
            .as_ref()
            .map_err(Failure::clone)
            .and_then(|token| Client::new(&self.config.url, &self.config.ca_bundle, token));
        let before = self.shared.token.lock().clone();
        let state = match &client {
            Err(failure) => TokenState::Missing(failure.clone()),
            Ok(_) if before == TokenState::Unread => TokenState::Found,
            Ok(_) => TokenState::Replaced,
        };
        if client.is_err() && state == before {
            return false;
        }
        let secret = token.as_ref().ok().map(ExposeSecret::expose_secret);
        let allowance = self.allowances.of(digest(&(&self.config.url, secret)));
        let (metrics, label, told) = (
            self.cluster.metrics.clone(),
            self.key.label(),
            allowance.clone(),
        );
        self.client = client.ok().map(|client| {
            client.observed(move |code, limit| {
                metrics.count_gitlab_request(&label, code);
                if let Some(limit) = limit {
                    told.note(limit, Instant::now());
                }
            })
        });
        self.token = token.ok();
        self.fetches = JoinSet::new();
        *self.shared.token.lock() = state;
        if before != TokenState::Unread {
            self.expiry_check = JoinSet::new();
            self.expiry_due = Instant::now();
            *self.shared.expiry.lock() = Expiry::Unknown;
            self.shared.schedule.lock().change_token(Instant::now());
        }
        self.shared.schedule.lock().use_allowance(allowance);
        self.queues.stores.push(self.key.clone());
        if self.client.is_none() {
            let readers = self.shared.schedule.lock().readers();
            self.tell(readers);
        }
        true
    }
}
