//! Whether a Pod works. Nothing here knows of flags.

use super::timers::later;
use crate::model::workload::Consumer;
use jiff::Timestamp;
use std::time::Duration;

/// With no readiness probe, a container that exits at once is ready until its kubelet reports the exit.
const STEADY_TIME: Duration = Duration::from_secs(5);
/// An autoscaler may find a node meanwhile.
const SCHEDULING_TIME: Duration = Duration::from_mins(2);

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    Starting {
        is_ready: bool,
    },
    Ready {
        since: Option<Timestamp>,
    },
    /// Each container at fault, and how.
    Failing(Vec<(String, String)>),
    /// Its application has had no chance to run.
    Blocked(String),
}

pub fn of(pod: &Consumer, timeout: Duration, listed_at: Timestamp) -> Health {
    let name = &pod.itself.name;
    let has_waited = |span| later(pod.created, span) <= listed_at;
    let has_passed = |span, since| later(pod.reading_time(since)[1], span) <= listed_at;
    let containers = || pod.containers.iter();
    if let Some(reason) = containers().find_map(|container| container.cannot_start) {
        return Health::Blocked(format!("Pod {name} cannot start ({reason})"));
    }
    if pod.is_unschedulable && has_waited(SCHEDULING_TIME.min(timeout)) {
        return Health::Blocked(format!("Pod {name} cannot be scheduled"));
    }
    if has_waited(timeout) && !containers().any(|container| container.has_ever_run) {
        return Health::Blocked(format!("Pod {name} has not started"));
    }
    let failing = containers().filter_map(|container| {
        let is_overdue = container.started.is_some_and(|at| has_passed(timeout, at));
        let how = match container.crashes_with(listed_at) {
            Some(code) => format!("keeps exiting with code {code}"),
            None if is_overdue && !container.is_ready => "is not ready after reload.timeout".into(),
            None => return None,
        };
        Some((
            container.name.clone(),
            format!("container {} of Pod {name} {how}", container.name),
        ))
    });
    let failing: Vec<_> = failing.collect();
    if !failing.is_empty() {
        Health::Failing(failing)
    } else if pod.is_ready
        && pod
            .last_start()
            .is_none_or(|at| has_passed(STEADY_TIME, at))
    {
        let since = pod.last_start().max(pod.readiness_changed);
        Health::Ready {
            since: since.map(|at| pod.reading_time(at)[1]),
        }
    } else {
        Health::Starting {
            is_ready: pod.is_ready,
        }
    }
}
