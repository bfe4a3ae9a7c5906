//! One container of a Pod, by its status and its probes. Its times are by its node's clock.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use std::time::Duration;

/// The reasons for waiting, and then for having ended, which say that a container's application has not run.
const START_FAILURES: [&str; 9] = [
    "ErrImagePull",
    "ImagePullBackOff",
    "InvalidImageName",
    "ErrImageNeverPull",
    "CreateContainerConfigError",
    "CreateContainerError",
    "RunContainerError",
    "StartError",
    "ContainerCannotRun",
];

/// What we read of a container's spec.
#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
pub struct ContainerSpec {
    pub name: String,
    /// `Always` makes an init container a sidecar.
    restart_policy: Option<String>,
    readiness_probe: Option<Probe>,
    liveness_probe: Option<Probe>,
}

#[derive(Deserialize, Clone, Copy, Debug, Default, PartialEq)]
#[serde(default, rename_all = "camelCase")]
pub struct Probe {
    initial_delay_seconds: u32,
    period_seconds: u32,
    failure_threshold: u32,
}

impl Probe {
    pub fn initial_delay(self) -> Duration {
        Duration::from_secs(self.initial_delay_seconds.into())
    }

    /// Returns how long the probe takes to notice that its container has stopped working.
    pub fn time_to_fail(self) -> Duration {
        Duration::from_secs(u64::from(self.period_seconds) * u64::from(self.failure_threshold))
    }
}

#[derive(Debug, PartialEq)]
pub struct ContainerState {
    pub name: String,
    pub phase: Phase,
    pub is_ready: bool,
    pub restarts: u32,
    pub last_run: Option<Run>,
    pub readiness_probe: Option<Probe>,
    pub liveness_probe: Option<Probe>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// The container waits for its first start.
    Waiting,
    CannotStart(&'static str),
    Running {
        since: Timestamp,
    },
    /// The container is going to be restarted.
    Exited,
    /// An init container that has done its work.
    Completed {
        started: Timestamp,
    },
}

/// A run of a container that its application ended, or its liveness probe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub exit_code: i64,
    pub started: Option<Timestamp>,
    pub ended: Option<Timestamp>,
}

pub fn time(value: &Value) -> Option<Timestamp> {
    value.as_str()?.parse().ok()
}

impl ContainerState {
    pub fn read(spec: ContainerSpec, is_init: bool, status: &Value) -> Self {
        let (state, has_ended) = (&status["state"], status["state"]["terminated"].is_object());
        let end = &status[if has_ended { "state" } else { "lastState" }]["terminated"];
        let failure = |cause: &Value| {
            START_FAILURES
                .into_iter()
                .find(|reason| cause["reason"] == *reason)
        };
        let runs_once = is_init && spec.restart_policy.as_deref() != Some("Always");
        let phase = if let Some(since) = time(&state["running"]["startedAt"]) {
            Phase::Running { since }
        } else if let Some(reason) = failure(&state["waiting"]).or(failure(end)) {
            Phase::CannotStart(reason)
        } else if runs_once && has_ended && end["exitCode"] == 0 {
            Phase::Completed {
                started: time(&end["startedAt"]).unwrap_or_default(),
            }
        } else if end.is_object() {
            Phase::Exited
        } else {
            Phase::Waiting
        };
        // A node that restarts gives no reason.
        let is_its_own = failure(end).is_none()
            && end["reason"] != "Unknown"
            && end["reason"] != "ContainerStatusUnknown";
        let last_run = end["exitCode"]
            .as_i64()
            .filter(|_| is_its_own)
            .map(|exit_code| Run {
                exit_code,
                started: time(&end["startedAt"]),
                ended: time(&end["finishedAt"]),
            });
        Self {
            name: spec.name,
            phase,
            is_ready: status["ready"] == true,
            restarts: status["restartCount"]
                .as_u64()
                .and_then(|count| count.try_into().ok())
                .unwrap_or(0),
            last_run,
            readiness_probe: spec.readiness_probe,
            liveness_probe: spec.liveness_probe,
        }
    }

    /// Returns the start of the run whose variables are in use, or `None` if the container is going to read them anew.
    pub fn started(&self) -> Option<Timestamp> {
        match self.phase {
            Phase::Running { since: started } | Phase::Completed { started } => Some(started),
            Phase::Waiting | Phase::CannotStart(_) | Phase::Exited => None,
        }
    }

    /// Counts the container's exits, including one whose restart is still to come.
    pub fn exits(&self) -> u32 {
        self.restarts
            .saturating_add((self.phase == Phase::Exited).into())
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running { .. })
    }

    pub fn has_completed(&self) -> bool {
        matches!(self.phase, Phase::Completed { .. })
    }
}
