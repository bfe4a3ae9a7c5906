//! Plays schedules against a GitLab that counts requests in periods of the clock, and tells of its tightest limit.

use super::*;
use crate::infra::gitlab::RateLimit;

const HOUR: u64 = 3600;
const ANSWER_TIME: Duration = Duration::from_millis(80);

struct Limit {
    seconds: u64,
    requests: u32,
    /// The number of the present period, and the requests in it.
    used: (u64, u32),
}

struct Play {
    stores: Vec<Schedule>,
    allowance: Arc<Allowance>,
    limits: Vec<Limit>,
    start: Instant,
    now: Instant,
    /// The fetches under way, with their ends, their stores and GitLab's headers.
    running: std::collections::VecDeque<(Instant, usize, Project, Option<RateLimit>)>,
    fetched: HashMap<Project, Vec<Instant>>,
    told: usize,
}

fn read(store: &mut Schedule, project: u64, seconds: u64, now: Instant) -> Answer {
    let subscription = Subscription {
        interval: Duration::from_secs(seconds),
        detail: Detail::default(),
        is_new: false,
        spec: 0,
        force_sync: None,
    };
    let key = (project.to_string().into(), "ff".into());
    store.read(&Project::Id(project), &key, subscription, now)
}

impl Play {
    /// `limits` are pairs of requests and seconds. Each project is given as its store and its interval.
    fn new(limits: &[(u32, u64)], projects: impl IntoIterator<Item = (usize, u64)>) -> Self {
        let limit = |&(requests, seconds)| Limit {
            seconds,
            requests,
            used: (0, 0),
        };
        let now = Instant::now();
        let mut play = Self {
            stores: Vec::new(),
            allowance: Arc::default(),
            limits: limits.iter().map(limit).collect(),
            start: now,
            now,
            running: [].into(),
            fetched: HashMap::new(),
            told: 0,
        };
        for (project, (store, seconds)) in (0..).zip(projects) {
            if store == play.stores.len() {
                play.stores.push(Schedule::default());
                play.stores[store].use_allowance(play.allowance.clone());
            }
            read(&mut play.stores[store], project, seconds, now);
        }
        play
    }

    fn count_request(&mut self) -> Option<RateLimit> {
        let second = (self.now - self.start).as_secs();
        let count = |limit: &mut Limit| {
            let period = second / limit.seconds;
            limit.used = (
                period,
                1 + if limit.used.0 == period {
                    limit.used.1
                } else {
                    0
                },
            );
            assert!(limit.used.1 <= limit.requests, "a 429 after {second} s");
            RateLimit {
                remaining: limit.requests - limit.used.1,
                resets_in: Duration::from_secs((period + 1) * limit.seconds - second),
            }
        };
        self.limits
            .iter_mut()
            .map(count)
            .min_by_key(|limit| limit.remaining)
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            while let Some((_, store, project, limit)) =
                self.running.pop_front_if(|(ends, ..)| *ends <= self.now)
            {
                limit.inspect(|limit| self.allowance.note(*limit, self.now));
                self.told += self.stores[store]
                    .finish(&project, Ok(FlagList::default()), self.now)
                    .len();
            }
            for store in 0..self.stores.len() {
                while let Some(Fetch { project, .. }) = self.stores[store].start(self.now) {
                    self.fetched
                        .entry(project.clone())
                        .or_default()
                        .push(self.now);
                    let limit = self.count_request();
                    self.running
                        .push_back((self.now + ANSWER_TIME, store, project, limit));
                }
            }
            let starts = self.stores.iter().filter_map(Schedule::next_start);
            let next = starts
                .chain(self.running.front().map(|(ends, ..)| *ends))
                .fold(end, Instant::min);
            assert!(next > self.now, "the poller would spin");
            self.now = next;
        }
    }

    fn longest_gap(&self, project: u64) -> u64 {
        let times = self.fetched[&Project::Id(project)]
            .iter()
            .chain([&self.now]);
        let gaps = times
            .clone()
            .zip(times.skip(1))
            .map(|(earlier, later)| *later - *earlier);
        gaps.max().unwrap().as_secs()
    }

    #[track_caller]
    fn push(&mut self, project: u64) {
        let (project, pushed) = (Project::Id(project), self.now);
        self.stores[0].fetch_soon(&project, pushed);
        self.run_for(BURST_GAP + ANSWER_TIME);
        assert!(
            self.fetched[&project].last() >= Some(&pushed),
            "{:?}",
            pushed - self.start
        );
    }
}

#[test]
fn three_hundred_projects_last_a_day_on_five_thousand_requests_an_hour() {
    let mut play = Play::new(&[(5000, HOUR)], [(0, 10); 300]);
    // The pushes fall on another second of each hour.
    for project in (0..300).cycle().take(24 * 61) {
        play.run_for(Duration::from_millis(58_500));
        play.push(project);
    }
    assert!(play.now - play.start >= Duration::from_hours(24));
    assert!((0..300).all(|project| play.longest_gap(project) < 330));
    assert!(read(&mut play.stores[0], 7, 10, play.now).is_slowed);
    assert!(
        play.told <= 2 * 300,
        "each reader hears of its flags, and once that it is slowed"
    );
}

#[test]
fn a_push_goes_at_once_in_each_second_of_a_period_under_two_limits() {
    let mut play = Play::new(&[(100, 60), (5000, HOUR)], [(0, 10); 300]);
    play.run_for(Duration::from_secs(HOUR - 600));
    for project in 0..130 {
        play.push(project);
        play.run_for(Duration::from_secs(6));
    }
}

#[test]
fn the_most_frequent_polls_stretch_first_in_whichever_store_has_the_token() {
    let busy = (0..30).map(|project| (project / 10, 10));
    let mut play = Play::new(&[(120, 60)], busy.chain([(3, 10), (3, 60)]));
    play.run_for(Duration::from_mins(30));
    let gaps: Vec<_> = (0..=30).map(|project| play.longest_gap(project)).collect();
    assert!(gaps.iter().all(|gap| *gap < 40), "{gaps:?}");
    assert!(play.longest_gap(31) < 70);
    assert!(read(&mut play.stores[3], 30, 10, play.now).is_slowed);
    assert!(!read(&mut play.stores[3], 31, 60, play.now).is_slowed);

    play.stores.drain(..3);
    play.running
        .retain_mut(|(_, store, ..)| std::mem::take(store) == 3);
    play.run_for(Duration::from_secs(100));
    assert!(!read(&mut play.stores[0], 30, 10, play.now).is_slowed);
}

#[test]
fn a_new_leader_spends_no_more_than_is_left() {
    for left in 3..30 {
        let mut play = Play::new(&[(30, 60)], (0..10).map(|project| (project / 5, 10)));
        play.limits[0].used = (0, 30 - left);
        play.run_for(Duration::from_secs(50));
        play.push(0);
        play.run_for(Duration::from_secs(90));
        assert_eq!(play.fetched.len(), 10);
    }
}

#[test]
fn polls_keep_their_interval_without_the_headers_or_with_enough_left() {
    for limits in [&[][..], &[(2000, 60)]] {
        let mut play = Play::new(limits, [(0, 10); 100]);
        play.run_for(Duration::from_mins(5));
        assert!((0..100).all(|project| play.longest_gap(project) <= 13));
        assert_eq!(play.told, 100);
    }
}
