//! Whether a Pod works. Nothing here knows of flags.

use super::clock::Clock;
use super::durations::{LONGEST_PROOF, SCHEDULING_TIME, START_RETRY, STEADY_TIME};
use crate::model::state::health_baselines::Restarts;
use crate::model::workload::{ContainerState, Phase, PodSummary};
use jiff::Timestamp;
use std::time::Duration;

/// A container fails at this many exits, however often the earlier Pods' had restarted.
const MOST_EXITS: u32 = 4;

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    Unscheduled,
    Unready {
        since: Timestamp,
        has_run: bool,
    },
    /// A container has exited before the time that is judged, and waits for its restart.
    BackingOff,
    /// The Pod is ready, but too recently for that to mean anything.
    Settling,
    Ready {
        since: Timestamp,
    },
    Failing(String),
    /// Its application has had no chance to run, or is not what keeps it unready.
    Blocked(String),
}

impl Health {
    pub fn is_starting(&self) -> bool {
        matches!(
            self,
            Self::Unscheduled | Self::BackingOff | Self::Unready { .. } | Self::Settling
        )
    }

    pub fn is_ready(&self) -> bool {
        matches!(self, Self::Settling | Self::Ready { .. })
    }
}

/// The part of a Pod's life that is judged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    WholeLife,
    /// What its containers have done since they started after this time.
    StartsSince(Timestamp),
    /// Containers that kept running at this time also have to show that they still work.
    DisturbedAt(Timestamp),
}

pub struct HealthCheck<'a> {
    pub pod: &'a PodSummary,
    pub period: Period,
    /// The restarts of the Pods that worked before the change.
    pub usual_restarts: &'a Restarts,
    pub timeout: Duration,
    pub clock: &'a Clock,
}

impl HealthCheck<'_> {
    pub fn health(&self) -> Health {
        let Self { pod, timeout, .. } = *self;
        let name = &pod.name;
        let blocked = |why: &str| Health::Blocked(format!("Pod {name} {why}"));
        let failing = |one: &ContainerState, how: &str| {
            Health::Failing(format!("container {} of Pod {name} {how}", one.name))
        };
        if pod.is_unschedulable {
            let has_waited = self
                .clock
                .has_passed(SCHEDULING_TIME.min(timeout), pod.created);
            return if has_waited {
                blocked("cannot be scheduled")
            } else {
                Health::Unscheduled
            };
        }
        for container in &pod.containers {
            if let Phase::CannotStart(reason) = container.phase
                && self.clock.has_passed(START_RETRY, self.start())
            {
                return blocked(&format!("cannot start ({reason})"));
            }
            if let Some(code) = self.crash_of(container) {
                let probe = container
                    .liveness_probe
                    .filter(|_| [0, 137, 143].contains(&code));
                let hint = probe.map_or("", |_| ", perhaps by its liveness probe");
                return failing(container, &format!("keeps exiting with code {code}{hint}"));
            }
        }
        let since = self.by_our_clock(pod.readiness_changed);
        if pod.is_ready {
            let starts = pod
                .containers
                .iter()
                .map(|one| self.by_our_clock(one.started()));
            let since = starts.fold(since, Timestamp::max);
            return if pod.containers.iter().all(|one| self.is_steady(one)) {
                Health::Ready { since }
            } else {
                Health::Settling
            };
        }
        let is_backing_off = |one: &ContainerState| {
            one.phase == Phase::Exited && one.last_run.is_some() && !self.has_run(one)
        };
        if pod.containers.iter().any(is_backing_off) {
            return Health::BackingOff;
        }
        // The time that an image took to pull, or a runtime to start it, is not the application's.
        let first_starts = pod.containers.iter().map(|one| {
            match one.last_run.filter(|_| self.last_exit(one).is_some()) {
                None => one.started(),
                Some(run) => run.started.filter(|_| one.restarts <= 1),
            }
        });
        let stretch = first_starts
            .map(|at| self.by_our_clock(at))
            .fold(since.max(self.start()), Timestamp::max);
        if !self.clock.has_passed(timeout, stretch) {
            let has_run = pod
                .containers
                .iter()
                .any(|one| !one.is_ready && self.has_run(one));
            return Health::Unready { since, has_run };
        }
        let mut unready = pod.containers.iter().filter(|one| !one.is_ready);
        match unready.clone().find(|one| self.has_run(one)) {
            Some(container) => failing(container, "is not ready after reload.timeout"),
            None if unready.next().is_some() => blocked("has not started"),
            None => blocked("is not ready, although its containers are"),
        }
    }

    /// True if the Pod is ready, and not merely because a container without a probe has yet to exit.
    fn has_worked(&self, trusted_until: Option<Timestamp>) -> bool {
        let has_shown_it = |one: &ContainerState| {
            one.readiness_probe.is_some()
                || one.has_completed()
                || self
                    .clock
                    .has_passed(STEADY_TIME, self.by_our_clock(one.started()))
                || (one.restarts == 0 && Some(self.by_our_clock(one.started())) <= trusted_until)
        };
        self.health().is_ready() && self.pod.containers.iter().all(has_shown_it)
    }

    fn start(&self) -> Timestamp {
        match self.period {
            Period::WholeLife => Timestamp::UNIX_EPOCH,
            Period::StartsSince(time) | Period::DisturbedAt(time) => time,
        }
    }

    /// Returns the latest that a time from the Pod's node can stand for.
    /// A node whose clock is ahead therefore delays Delivered by that much.
    fn by_our_clock(&self, time: Option<Timestamp>) -> Timestamp {
        time.map_or(self.pod.created, |time| self.pod.reading_time(time)[1])
    }

    /// Returns the exit code of its last run, if that surely began in the period.
    fn last_exit(&self, container: &ContainerState) -> Option<i64> {
        let run = container.last_run?;
        let is_within = run
            .started
            .is_none_or(|at| self.pod.reading_time(at)[0] >= self.start());
        is_within.then_some(run.exit_code)
    }

    fn has_run(&self, container: &ContainerState) -> bool {
        container.is_running()
            || (container.phase == Phase::Exited && self.last_exit(container).is_some())
    }

    /// Returns the exit code of a container that has exited twice more than is usual or four times, and has not run well since for much longer than it last did.
    fn crash_of(&self, container: &ContainerState) -> Option<i64> {
        let usual = self.usual_restarts.get(&container.name).copied();
        let run = container.last_run.filter(|_| {
            container.exits() >= usual.unwrap_or(0).saturating_add(2).min(MOST_EXITS)
        })?;
        let lasted = run
            .ended
            .zip(run.started)
            .map(|(end, start)| end.duration_since(start).unsigned_abs());
        let proof = lasted.map_or(LONGEST_PROOF, |lasted| {
            LONGEST_PROOF.min(2 * lasted + STEADY_TIME)
        });
        let has_recovered = container.is_running()
            && self
                .clock
                .has_passed(proof, self.by_our_clock(container.started()));
        self.last_exit(container)
            .filter(|_| !has_recovered && !container.has_completed())
    }

    /// Returns whether the kubelet would have noticed by now if the container did not work.
    fn is_steady(&self, container: &ContainerState) -> bool {
        let Phase::Running { since } = container.phase else {
            return container.has_completed();
        };
        // The kubelet needs a moment more for its report.
        let to_notice = |span: Option<Duration>| {
            (span.unwrap_or_default() + Duration::from_secs(2)).clamp(STEADY_TIME, LONGEST_PROOF)
        };
        // Passing a readiness probe is proof at the start. A liveness probe has to have had its chance to fail.
        let liveness = container
            .liveness_probe
            .filter(|_| container.readiness_probe.is_none());
        let at_the_start = liveness.map(|probe| probe.initial_delay() + probe.time_to_fail());
        let later_on = container
            .readiness_probe
            .or(liveness)
            .map(|probe| probe.time_to_fail());
        self.clock
            .has_passed(to_notice(at_the_start), self.by_our_clock(Some(since)))
            && !matches!(self.period, Period::DisturbedAt(time) if !self.clock.has_passed(to_notice(later_on), time))
    }
}

/// Returns the failure if, since `start` and within the last `timeout`, a kubelet has evicted `first` and then its replacement.
pub fn of_evictions(
    [first, second]: [&PodSummary; 2],
    start: Timestamp,
    timeout: Duration,
    clock: &Clock,
) -> Option<String> {
    (first.ended()[1] >= start && !clock.has_passed(timeout, second.ended()[1])).then(|| {
        format!("the kubelet has evicted Pod {} and then its replacement, as it does for too much memory or disk", first.name)
    })
}

/// Returns the restarts of those Pods that work, or `None` if none does, or if another does clearly worse.
/// A container that first started by `trusted_until` is taken at its word.
pub fn usual_restarts(
    pods: &[&PodSummary],
    trusted_until: Option<Timestamp>,
    timeout: Duration,
    clock: &Clock,
) -> Option<Restarts> {
    let health_check = |pod, usual_restarts| HealthCheck {
        pod,
        period: Period::WholeLife,
        usual_restarts,
        timeout,
        clock,
    };
    let none = Restarts::new();
    let (working, others): (Vec<&PodSummary>, Vec<_>) = pods
        .iter()
        .partition(|pod| health_check(**pod, &none).has_worked(trusted_until));
    let mut usual = Restarts::new();
    for container in working
        .iter()
        .flat_map(|pod| &pod.containers)
        .filter(|one| one.restarts > 0)
    {
        let most = usual.entry(container.name.clone()).or_default();
        *most = container.restarts.max(*most);
    }
    let mut live_pods = others.into_iter().filter(|pod| pod.deletion.is_none());
    let has_failing =
        live_pods.any(|pod| matches!(health_check(pod, &usual).health(), Health::Failing(_)));
    (!working.is_empty() && !has_failing).then_some(usual)
}
