use super::*;
use crate::infra::gitlab::FailureKind;

struct Play {
    schedule: Schedule,
    now: Instant,
}

fn subscription(seconds: u64) -> Subscription {
    Subscription {
        interval: Duration::from_secs(seconds),
        detail: Default::default(),
        is_new: false,
        spec: 0,
        force_sync: None,
    }
}

fn failing(scope: Scope) -> Result<FlagList, Failure> {
    Err(Failure {
        kind: FailureKind::Unavailable,
        cause: format!("{scope:?}"),
        scope,
    })
}

impl Play {
    /// Returns a schedule in which each project has one reader, with an interval of 60 s, and has been fetched once.
    fn with(projects: u64) -> Self {
        let mut play = Self {
            schedule: Schedule::default(),
            now: Instant::now(),
        };
        for project in 1..=projects {
            play.read(project, "reader", subscription(60));
        }
        play.run_for(10, |_| Ok(FlagList::default()));
        play
    }

    fn read(&mut self, project: u64, reader: &str, subscription: Subscription) -> Answer {
        self.schedule.read(
            &Project::Id(project),
            &(project.to_string().into(), reader.into()),
            subscription,
            self.now,
        )
    }

    /// Returns the projects that were fetched.
    fn run_for(
        &mut self,
        seconds: u64,
        gitlab: impl Fn(u64) -> Result<FlagList, Failure>,
    ) -> Vec<u64> {
        let end = self.now + Duration::from_secs(seconds);
        let mut fetched = Vec::new();
        while let Some(start) = self.schedule.next_start().filter(|start| *start <= end) {
            self.now = self.now.max(start);
            let Project::Id(id) = self.schedule.start(self.now).unwrap().project else {
                unreachable!()
            };
            self.schedule.finish(&Project::Id(id), gitlab(id), self.now);
            fetched.push(id);
        }
        self.now = end;
        fetched
    }
}

#[test]
fn a_project_is_fetched_once_at_its_shortest_interval() {
    let mut play = Play::with(1);
    for n in 0..40 {
        play.read(1, &n.to_string(), subscription(10 + n));
    }
    let fetches = play.run_for(1000, |_| Ok(FlagList::default())).len();
    assert!((91..=112).contains(&fetches), "{fetches}");
}

#[test]
fn a_new_reader_goes_first_and_gets_no_old_list() {
    let mut play = Play::with(10);
    play.now += Duration::from_secs(100);
    assert!(
        play.read(
            7,
            "new",
            Subscription {
                detail: Default::default(),
                is_new: true,
                ..subscription(60)
            }
        )
        .list
        .is_none()
    );
    let started: Vec<_> = std::iter::from_fn(|| play.schedule.start(play.now)).collect();
    assert_eq!(
        (&started[0].project, started.len()),
        (&Project::Id(7), CONCURRENCY)
    );
    assert_eq!(
        play.schedule
            .finish(&Project::Id(7), Ok(FlagList::default()), play.now)
            .len(),
        2
    );
    assert!(play.read(7, "new", subscription(60)).list.is_some());
}

#[test]
fn a_rate_limit_holds_the_whole_store_even_against_a_push() {
    let mut play = Play::with(3);
    play.schedule.fetch_soon(&Project::Id(1), play.now);
    assert_eq!(
        play.run_for(1, |_| failing(Scope::RateLimit(Duration::from_secs(200)))),
        [1]
    );
    play.schedule.fetch_soon(&Project::Id(2), play.now);
    assert!(play.read(3, "reader", subscription(60)).failure.is_some());
    assert_eq!(play.run_for(198, |_| unreachable!()), [0; 0]);
    assert_eq!(play.run_for(2, |_| Ok(FlagList::default())).len(), 3);
    assert!(play.read(3, "reader", subscription(60)).failure.is_none());
}

#[test]
fn an_outage_or_a_bad_token_backs_off_for_the_whole_store() {
    for (scope, most) in [(Scope::Outage, 75), (Scope::Token, 22)] {
        let mut play = Play::with(50);
        let fetches = play.run_for(3600, |_| failing(scope)).len();
        assert!(
            fetches <= most && play.read(50, "reader", subscription(60)).failure.is_some(),
            "{scope:?}: {fetches}"
        );
        play.run_for(340, |_| Ok(FlagList::default()));
        assert!((1..=50).all(|project| {
            play.read(project, "reader", subscription(60))
                .failure
                .is_none()
        }));
    }
}

#[test]
fn a_project_that_always_fails_backs_off_alone() {
    for scope in [Scope::Project, Scope::Outage] {
        let mut play = Play::with(2);
        let fetched = play.run_for(3600, |project| {
            if project == 1 {
                failing(scope)
            } else {
                Ok(FlagList::default())
            }
        });
        let count = |project| {
            fetched
                .iter()
                .filter(|fetched| **fetched == project)
                .count()
        };
        assert!(
            count(1) <= if scope == Scope::Project { 22 } else { 75 } && count(2) >= 54,
            "{fetched:?}"
        );
        assert!(play.read(2, "reader", subscription(60)).failure.is_none());
    }
}

#[test]
fn a_burst_of_pushes_is_merged_and_the_last_is_not_lost() {
    let mut play = Play::with(1);
    play.schedule.fetch_soon(&Project::Id(1), play.now);
    play.schedule.start(play.now).unwrap();
    for _ in 0..100 {
        play.schedule.fetch_soon(&Project::Id(1), play.now);
    }
    play.schedule
        .finish(&Project::Id(1), Ok(FlagList::default()), play.now);
    assert_eq!(play.run_for(30, |_| Ok(FlagList::default())), [1]);
}

#[test]
fn force_sync_is_answered_only_by_a_fetch_that_started_after_it() {
    let mut play = Play::with(1);
    let forced = Subscription {
        force_sync: Some(1),
        ..subscription(60)
    };
    play.schedule.fetch_soon(&Project::Id(1), play.now);
    play.schedule.start(play.now).unwrap();
    play.now += Duration::from_millis(1);
    assert!(!play.read(1, "reader", forced).answers_force_sync);
    play.schedule
        .finish(&Project::Id(1), Ok(FlagList::default()), play.now);
    assert!(!play.read(1, "reader", forced).answers_force_sync);
    assert_eq!(play.run_for(1, |_| Ok(FlagList::default())), [1]);
    assert!(play.read(1, "reader", forced).answers_force_sync);
}

#[test]
fn no_answer_outlives_its_token() {
    let mut play = Play::with(1);
    play.schedule.change_token(play.now);
    assert!(play.read(1, "reader", subscription(60)).list.is_none());
    assert!(play.schedule.start(play.now).unwrap().previous.is_none());
}
