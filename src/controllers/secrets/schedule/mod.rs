//! The schedule, which decides when each project of one store is fetched and what its readers are told meanwhile. A
//! reader is a resource that reads the project. The caller passes in the time.

mod allowance;

pub use allowance::{Allowance, Allowances};

use crate::infra::gitlab::{Detail, Failure, FlagList, Scope};
use crate::model::spec::project::Project;
use crate::model::state::ResourceKey;
use allowance::Place;
use jiff::Timestamp;
use std::collections::{BTreeMap, HashMap};
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;

const CONCURRENCY: usize = 4;
/// Pushes and new readers may start this many more fetches, so that slow polls do not keep them waiting.
const EXTRA_FOR_URGENT: usize = 4;
/// A list this young is good enough for a new reader, so a burst of new resources costs few requests.
const FRESH: Duration = Duration::from_secs(5);
/// The least time between two fetches of one project, however often someone asks.
const BURST_GAP: Duration = Duration::from_millis(500);

/// A poll counts as slowed when it takes this many times its interval.
const SLOWED: f64 = 1.25;
const FIRST_ANSWER: Duration = Duration::from_secs(1);
const QUICK_FETCH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Schedule {
    projects: HashMap<Project, Entry>,
    pause: Option<Pause>,
    /// The project of the last fetch, if that fetch was the project's first to fail and looked like an outage.
    suspect: Option<Project>,
    running: usize,
    has_answer: bool,
    place: Place,
    held: Option<Held>,
}

/// A period in which the token's allowance holds polls back that are due.
#[derive(Clone, Copy)]
struct Held {
    since: Instant,
    asked: Instant,
    next_turn: Instant,
}

/// A period in which the whole store waits, after a failure that concerns all of its projects.
struct Pause {
    failure: Failure,
    since: Instant,
    until: Instant,
    failures: u32,
}

#[derive(Default)]
struct Entry {
    readers: BTreeMap<ResourceKey, Reader>,
    /// The project's flags, with the start time of the fetch that last confirmed them.
    list: Option<(Arc<FlagList>, Instant)>,
    synced_at: Option<Timestamp>,
    failure: Option<Failure>,
    failures: u32,
    started: Option<Instant>,
    /// The start time of the last fetch that has ended, whether it succeeded or failed.
    answered: Option<Instant>,
    is_running: bool,
    due: Option<Instant>,
    demand: FetchPriority,
    /// True if a reader's polls have become slowed or timely, and it has not been told.
    has_changed_pace: bool,
}

struct Reader {
    subscription: Subscription,
    /// The reader takes no list that was fetched before this time, because such a list could be a whole interval old.
    not_before: Option<Instant>,
    /// When the reader forced a fetch whose result it is still waiting for.
    forced_at: Option<Instant>,
    /// When the allowance last made a poll much later than this reader asks for.
    slowed_at: Option<Instant>,
}

/// What a resource asks of the schedule. `spec` and `force_sync` are digests, of which only a change matters.
#[derive(Clone, Copy, PartialEq)]
pub struct Subscription {
    pub interval: Duration,
    pub detail: Detail,
    pub is_new: bool,
    pub spec: u64,
    /// A digest of the `force-sync` annotation, or `None` once status says that it has been acted on.
    pub force_sync: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum FetchPriority {
    Forced,
    NewReader,
    #[default]
    Routine,
}

/// What a reader is told. If it has neither a list nor a failure, GitLab's first answer is still to come.
#[derive(Default)]
pub struct Answer {
    pub list: Option<Arc<FlagList>>,
    pub failure: Option<Failure>,
    /// True if no fetch that `force-sync` asked for is still to come.
    pub answers_force_sync: bool,
    pub is_slowed: bool,
}

/// How the store as a whole is doing.
pub enum Health<'a> {
    Unasked,
    Answering,
    Failing(&'a Failure),
}

pub struct Fetch {
    pub project: Project,
    pub previous: Option<Arc<FlagList>>,
    pub detail: Detail,
}

impl Entry {
    fn want(&mut self, demand: FetchPriority, gap: Duration, now: Instant) {
        let earliest = self.started.map_or(now, |started| now.max(started + gap));
        self.due = Some(self.due.map_or(earliest, |due| due.min(earliest)));
        self.demand = self.demand.min(demand);
    }

    /// Notes for each reader whether a poll that the allowance has delayed by this much is late. A reader counts as
    /// slowed for GitLab's whole `period`, because the pace varies within one and status must not follow that.
    fn note_delay(&mut self, delay: Duration, period: Duration, now: Instant) {
        let stretched = self.interval() + delay;
        for reader in self.readers.values_mut() {
            let was_slowed = reader.slowed_at.is_some();
            if stretched > reader.subscription.interval.mul_f64(SLOWED) {
                reader.slowed_at = Some(now);
            }
            reader
                .slowed_at
                .take_if(|at| now > *at + period + stretched);
            self.has_changed_pace |= reader.slowed_at.is_some() != was_slowed;
        }
    }

    fn outage(&self) -> Option<&Failure> {
        self.failure
            .as_ref()
            .filter(|failure| failure.scope == Scope::Outage)
    }

    fn interval(&self) -> Duration {
        self.readers
            .values()
            .map(|reader| reader.subscription.interval)
            .min()
            .unwrap_or(FRESH)
    }
}

fn jittered(span: Duration) -> Duration {
    span.mul_f64(0.9 + fastrand::f64() / 5.0)
}

/// The wait doubles with each failure, up to a minute in an outage and five minutes otherwise.
fn back_off(first: Duration, failures: u32, scope: Scope) -> Duration {
    let longest = Duration::from_secs(if scope == Scope::Outage { 60 } else { 300 });
    jittered(
        first
            .min(FRESH)
            .saturating_mul(1 << failures.saturating_sub(1).min(16))
            .min(longest),
    )
}

impl Schedule {
    /// Subscribes a resource to a project, schedules any fetch that this calls for, and returns the present answer.
    pub fn read(
        &mut self,
        project: &Project,
        key: &ResourceKey,
        subscription: Subscription,
        now: Instant,
    ) -> Answer {
        let entry = self.projects.entry(project.clone()).or_default();
        let before = entry.readers.remove(key);
        match &before {
            None => {
                let demand = if subscription.is_new {
                    FetchPriority::NewReader
                } else {
                    FetchPriority::Routine
                };
                let lacks_detail = entry
                    .list
                    .as_ref()
                    .is_some_and(|(list, _)| list.detail < subscription.detail);
                entry.want(
                    demand,
                    if lacks_detail {
                        BURST_GAP
                    } else {
                        FRESH.min(subscription.interval)
                    },
                    now,
                );
            }
            Some(old) if old.subscription.spec != subscription.spec => {
                entry.want(FetchPriority::NewReader, BURST_GAP, now)
            }
            Some(_) => {}
        }
        let forced_at = match &before {
            _ if subscription.force_sync.is_none() => None,
            Some(old) if old.subscription.force_sync == subscription.force_sync => old.forced_at,
            _ => {
                entry.want(FetchPriority::Forced, BURST_GAP, now);
                Some(now)
            }
        };
        let slowed_at = before
            .as_ref()
            .filter(|old| old.subscription.interval == subscription.interval)
            .and_then(|old| old.slowed_at);
        let not_before = before.map_or(now.checked_sub(FRESH), |old| old.not_before);
        entry.readers.insert(
            key.clone(),
            Reader {
                subscription,
                not_before,
                forced_at,
                slowed_at,
            },
        );
        let list = entry
            .list
            .as_ref()
            .filter(|(list, fetched)| {
                Some(*fetched) >= not_before && list.detail >= subscription.detail
            })
            .map(|(list, _)| list.clone());
        Answer {
            list,
            is_slowed: slowed_at.is_some(),
            answers_force_sync: entry.answered >= forced_at,
            failure: self
                .pause
                .as_ref()
                .map(|pause| &pause.failure)
                .or(entry.failure.as_ref())
                .cloned(),
        }
    }

    pub fn leave(&mut self, project: &Project, key: &ResourceKey) {
        let Some(entry) = self.projects.get_mut(project) else {
            return;
        };
        entry.readers.remove(key);
        if entry.readers.is_empty() && !entry.is_running {
            self.projects.remove(project);
        }
    }

    /// Makes a project's fetch due as soon as `BURST_GAP` allows, as after a push.
    pub fn fetch_soon(&mut self, project: &Project, now: Instant) {
        if let Some(entry) = self.projects.get_mut(project) {
            entry.want(FetchPriority::Forced, BURST_GAP, now);
        }
    }

    pub fn use_allowance(&mut self, allowance: Arc<Allowance>) {
        self.place = Place::new(allowance);
    }

    /// Forgets every answer, because none may outlive the token that got it. The caller has ended the running fetches.
    pub fn change_token(&mut self, now: Instant) {
        for entry in self.projects.values_mut() {
            *entry = Entry {
                readers: std::mem::take(&mut entry.readers),
                synced_at: entry.synced_at,
                due: Some(now),
                ..Entry::default()
            };
        }
        *self = Self {
            projects: std::mem::take(&mut self.projects),
            ..Self::default()
        };
    }

    /// Returns when the fetch of `entry` may start, or `None` if it may not start as things stand.
    fn start_of(&self, entry: &Entry) -> Option<Instant> {
        let extra = if entry.demand == FetchPriority::Routine {
            0
        } else {
            EXTRA_FOR_URGENT
        };
        let due = entry
            .due
            .filter(|_| !entry.is_running && self.running < CONCURRENCY + extra)?;
        match &self.pause {
            None => Some(due),
            Some(_) if self.running > 0 => None,
            Some(pause)
                if entry.demand == FetchPriority::Forced
                    && !matches!(pause.failure.scope, Scope::RateLimit(_)) =>
            {
                Some(due)
            }
            // Any project, due or not, can test whether the store works again.
            Some(pause) => Some(pause.until),
        }
    }

    /// Returns true if a fetch of the project is under way and is likely to end in a moment.
    pub fn is_about_to_answer(&self, project: &Project, now: Instant) -> bool {
        let entry = self.projects.get(project).filter(|entry| entry.is_running);
        entry
            .and_then(|entry| entry.started)
            .is_some_and(|started| now < started + QUICK_FETCH)
    }

    /// Returns when to call `start` again, after it has returned `None`.
    pub fn next_start(&self) -> Option<Instant> {
        let starts = self.projects.values().filter_map(|entry| {
            let start = self.start_of(entry)?;
            // What is due already waits for the turn, but a push that falls due before the turn does not.
            let held = self
                .held
                .filter(|held| start <= held.asked || entry.demand == FetchPriority::Routine);
            Some(held.map_or(start, |held| start.max(held.next_turn)))
        });
        starts.min()
    }

    /// Returns the project to fetch now, if one is due and the allowance lets it go.
    fn choose(&mut self, now: Instant) -> Option<Project> {
        let ready = self
            .projects
            .iter()
            .filter(|(_, entry)| self.start_of(entry).is_some_and(|start| start <= now));
        // While the store is paused, a project that has failed least tells best whether it works again.
        let failures = |entry: &Entry| self.pause.as_ref().map(|_| entry.failures);
        let Some((project, entry)) =
            ready.min_by_key(|(_, entry)| (entry.demand, failures(entry), entry.started))
        else {
            self.held = None;
            self.place.leave_queue();
            return None;
        };
        // A new leader starts no rollout before a project's first answer, so that fetch counts as a new reader's.
        let is_first = entry.demand == FetchPriority::NewReader || entry.started.is_none();
        let goes_out_of_turn = self.pause.is_some()
            || entry.demand == FetchPriority::Forced
            || (is_first && self.place.has_more_than_the_reserve());
        let requests = entry.list.as_ref().map_or(1, |(list, _)| list.requests());
        // A new leader does not know what is left of the allowance, so it waits a moment for its first answer.
        let is_uninformed = !self.has_answer && entry.demand == FetchPriority::Routine;
        let first_start = is_uninformed.then(|| {
            self.projects
                .values()
                .filter_map(|entry| entry.started)
                .min()
        });
        let turn = match first_start.flatten().map(|started| started + FIRST_ANSWER) {
            Some(until) if now < until => Err(until),
            _ if goes_out_of_turn => Ok(()),
            _ => self.place.take_turn(entry.started, requests, now),
        };
        if let Err(next_turn) = turn {
            let since = self.held.map_or(now, |held| held.since);
            self.held = Some(Held {
                since,
                asked: now,
                next_turn,
            });
            return None;
        }
        Some(project.clone())
    }

    pub fn start(&mut self, now: Instant) -> Option<Fetch> {
        let project = self.choose(now)?;
        let entry = self.projects.get_mut(&project)?;
        if entry.demand == FetchPriority::Routine && entry.started.is_some() {
            let held_since = self.held.map_or(now, |held| held.since);
            let delay = now - entry.due.map_or(now, |due| due.max(held_since));
            entry.note_delay(delay, self.place.period(), now);
        }
        entry.is_running = true;
        entry.started = Some(now);
        entry.due = None;
        entry.demand = FetchPriority::Routine;
        self.running += 1;
        self.place.spend();
        Some(Fetch {
            project,
            previous: entry.list.as_ref().map(|(list, _)| list.clone()),
            detail: entry
                .readers
                .values()
                .map(|reader| reader.subscription.detail)
                .max()
                .unwrap_or_default(),
        })
    }

    /// Records the result of a fetch, and returns the readers whose answer has changed.
    pub fn finish(
        &mut self,
        project: &Project,
        result: Result<FlagList, Failure>,
        now: Instant,
    ) -> Vec<ResourceKey> {
        let Some(entry) = self.projects.get_mut(project) else {
            return Vec::new();
        };
        let started = entry.started.unwrap_or(now);
        let interval = entry.interval();
        let was_healthy = entry.failures == 0;
        let failure = result.as_ref().err().cloned();
        let (changed, wait) = entry.take(result, started);
        let changed = changed | std::mem::take(&mut entry.has_changed_pace);
        entry.is_running = false;
        entry.due = entry.due.into_iter().chain([now + wait]).min();
        entry.answered = Some(started);
        let to_tell = entry
            .readers
            .iter()
            .filter(|(_, reader)| changed || reader.forced_at.is_some());
        let readers = to_tell.map(|(key, _)| key.clone()).collect();
        if entry.readers.is_empty() {
            self.projects.remove(project);
        }
        self.running = self.running.saturating_sub(1);
        self.has_answer = true;

        let paused_for = self.pause.as_ref().map(|pause| pause.failure.cause.clone());
        self.update_pause(
            project,
            failure,
            Attempt {
                started,
                interval,
                was_healthy,
            },
            now,
        );
        if self.pause.as_ref().map(|pause| &pause.failure.cause) == paused_for.as_ref() {
            readers
        } else {
            self.readers()
        }
    }

    fn update_pause(
        &mut self,
        project: &Project,
        failure: Option<Failure>,
        attempt: Attempt,
        now: Instant,
    ) {
        let scope = failure
            .as_ref()
            .map_or(Scope::Project, |failure| failure.scope);
        // A fetch that was under way when the pause began says nothing new, unless it ran into the rate limit.
        if self
            .pause
            .as_ref()
            .is_some_and(|pause| attempt.started < pause.since)
            && !matches!(scope, Scope::RateLimit(_))
        {
            return;
        }
        // One project that always fails must not stop the others, so a pause for an outage takes two
        // projects that were healthy before.
        let is_first_outage = scope == Scope::Outage && attempt.was_healthy;
        let suspect =
            std::mem::replace(&mut self.suspect, is_first_outage.then(|| project.clone()));
        let is_store_wide = match scope {
            Scope::Project => false,
            Scope::Outage => {
                self.pause.is_some()
                    || (is_first_outage && suspect.is_some_and(|suspect| suspect != *project))
            }
            Scope::Token | Scope::RateLimit(_) => true,
        };
        let before = self.pause.take();
        if let Some(failure) = failure.filter(|_| is_store_wide) {
            let failures = before.map_or(0, |pause| pause.failures) + 1;
            let wait = if let Scope::RateLimit(wait) = scope {
                wait
            } else {
                back_off(attempt.interval, failures, scope)
            };
            self.pause = Some(Pause {
                failure,
                since: now,
                until: now + wait,
                failures,
            });
        } else if before.is_some() {
            for entry in self
                .projects
                .values_mut()
                .filter(|entry| entry.outage().is_some())
            {
                entry.want(FetchPriority::Routine, BURST_GAP, now);
            }
        }
    }

    /// Returns the size of a project's last list in bytes.
    pub fn size_of(&self, project: &Project) -> usize {
        let list = self
            .projects
            .get(project)
            .and_then(|entry| entry.list.as_ref());
        list.map_or(0, |(list, _)| list.size())
    }

    pub fn readers(&self) -> Vec<ResourceKey> {
        self.projects
            .values()
            .flat_map(|entry| entry.readers.keys().cloned())
            .collect()
    }

    pub fn sync_time(&self, project: &Project, reader: &ResourceKey) -> Option<Timestamp> {
        let entry = self.projects.get(project)?;
        entry.readers.get(reader).and(entry.synced_at)
    }

    pub fn health(&self) -> Health<'_> {
        if !self.has_answer {
            return Health::Unasked;
        }
        if let Some(pause) = &self.pause {
            return Health::Failing(&pause.failure);
        }
        let outages: Option<Vec<_>> = self.projects.values().map(Entry::outage).collect();
        match outages.and_then(|all| all.into_iter().min_by_key(|failure| &failure.cause)) {
            Some(everywhere) => Health::Failing(everywhere),
            None => Health::Answering,
        }
    }
}

struct Attempt {
    started: Instant,
    interval: Duration,
    was_healthy: bool,
}

impl Entry {
    /// Stores a fetch's result. Returns whether any reader's answer changed, and how long to wait for the next fetch.
    fn take(&mut self, result: Result<FlagList, Failure>, started: Instant) -> (bool, Duration) {
        match result {
            Ok(list) => {
                let is_known = |(known, fetched): &(Arc<FlagList>, Instant)| {
                    known.agrees_with(&list)
                        && self
                            .readers
                            .values()
                            .all(|reader| Some(*fetched) >= reader.not_before)
                };
                let changed = !self.list.as_ref().is_some_and(is_known) || self.failure.is_some();
                self.failure = None;
                self.list = Some((Arc::new(list), started));
                self.synced_at = Some(Timestamp::now());
                self.failures = 0;
                (changed, jittered(self.interval()))
            }
            // These failures belong to the whole store, so the project is due as soon as the store's pause ends.
            Err(Failure {
                scope: Scope::Token | Scope::RateLimit(_),
                ..
            }) => (false, BURST_GAP),
            Err(failure) => {
                self.failures += 1;
                let wait = back_off(self.interval(), self.failures, failure.scope);
                let changed = self.failure.as_ref() != Some(&failure);
                self.failure = Some(failure);
                (changed, wait)
            }
        }
    }
}

#[cfg(test)]
mod pacing_tests;
#[cfg(test)]
mod tests;
