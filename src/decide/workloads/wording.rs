//! What status says of one workload. For what will not arrive by itself, that includes the remedy.

use super::drift::Blocker;
use super::pace::{Paced, Wait};
use super::rollout::RolloutPlan;
use super::state::{Obstacle, Step};
use crate::api::names;
use crate::model::state::WorkloadKey;
use crate::model::state::trial_state::{Stage, Trial};
use crate::model::workload::Halt;

/// Returns the reason of each workload that has a drift or an order, and gets no patch now.
pub fn of_waits(plans: &[RolloutPlan], paced: &Paced) -> Vec<(WorkloadKey, String)> {
    let reason = |plan: &RolloutPlan| {
        let reason = match paced.waiting.get(plan.workload.key) {
            Some(Wait::Baseline) => {
                "it waits for its Pods to show how they do before the change".into()
            }
            Some(Wait::Retry) => "it waits to be patched again after a failure".into(),
            wait @ Some(_) => of_wait(wait),
            None if plan.roll.is_some() => return None,
            None => of_obstacle(&Obstacle::Blocked(plan.drifts.first()?.blocked_by.clone()?)),
        };
        Some((plan.workload.key.clone(), reason))
    };
    plans.iter().filter_map(reason).collect()
}

pub fn of_wait(wait: Option<&Wait>) -> String {
    match wait {
        Some(Wait::MinInterval) => "it waits for minInterval",
        Some(Wait::Slot) => "it waits for a slot under maxConcurrent",
        Some(Wait::Retry | Wait::Baseline) | None => "it is being restarted",
    }
    .into()
}

/// Words the wait of a workload that has the accepted values. `awaited` is what the whole trial waits for.
pub fn of_one_outside(trial: &Trial, workload: &str, awaited: Option<&String>) -> String {
    match (trial.stage, &trial.first, awaited) {
        (_, _, Some(awaited)) => format!("it waits for {awaited}"),
        (Stage::First, Some(first), _) if first == workload => {
            "it goes first, once it is steady".into()
        }
        (Stage::First, Some(first), _) => {
            format!("it waits until {first} has stayed healthy with the change")
        }
        (Stage::Waiting, ..) => "it waits for the trial to begin".into(),
        _ => "it gets the change in its turn, or when the trial has passed".into(),
    }
}

pub fn of_step(step: &Step, refresh_refusal: Option<&String>) -> String {
    match step {
        Step::AwaitsReloader => "it waits for Reloader",
        Step::PausedByReloader => "Reloader has paused it for its pause-period",
        Step::TimedPause => "its Rollout is at a timed step, or keeps its earlier Pods for a while",
        Step::Replacing => "its old Pods are being replaced",
        Step::Refreshing => match refresh_refusal {
            Some(refusal) => {
                return format!(
                    "its files are up to 90 seconds late, as we may not patch its Pods: {refusal}"
                );
            }
            None => "its files are being refreshed",
        },
        Step::ComingUp => "its Pods have yet to show that they work",
        Step::Soaking => "its new Pods must stay healthy for reload.soak",
        Step::ShuttingDown => "its old Pods are shutting down",
        Step::AwaitsKubelets => "its kubelets have yet to report what started during the change",
    }
    .into()
}

pub fn of_obstacle(obstacle: &Obstacle) -> String {
    match obstacle {
        Obstacle::Blocked(blocker) => match blocker {
            Blocker::Reloader => "it waits for Reloader",
            Blocker::WebhookUnreachable => "its Pods start without flags; check that the API server can reach the operator, then restart it",
            Blocker::RestartsForbidden => "its Reloader annotations forbid restarts; restart it by hand",
            Blocker::ReleaseAborted => "its Rollout's last release was aborted, and a restart for the flags would start that release again; undo or mend the release, and the flags follow",
            Blocker::NativeRolloutOff => "it waits for Reloader, and the NativeRollout gate is off",
            Blocker::BackfillOff => "it is not injected, and the Backfill gate is off; apply it again",
            Blocker::WrongEntry(message) => message,
        },
        Obstacle::MissingResource(name) => return format!(
            "its new Pods wait for {} {name}, which does not exist; create it, or correct {} in the Pod template, which kustomize does not rename",
            names::FLAGS_KIND,
            names::INJECT
        ),
        Obstacle::Halted(halt) => match halt {
            Halt::AwaitsPromotion => "its Rollout is paused at a step, and keeps old Pods; promote it",
            Halt::Aborted => "its Rollout was aborted, and keeps its old Pods; retry it, or toggle the flag back",
            Halt::Paused => "it is paused, and keeps its old Pods; resume it",
            Halt::OnDelete => "its update strategy is OnDelete; delete its old Pods",
            Halt::Partition => "its partition keeps old Pods; lower the partition",
        },
        Obstacle::Stuck(why) => return format!("its rollout is stuck: {why}; mend or undo its last deploy, or toggle the flag back if that is the cause"),
        Obstacle::Down(why) => return format!("it is down: {why}; mend that, or toggle the flag back if that is the cause"),
        Obstacle::HeldUpBy(pod) => return format!("its StatefulSet replaces no Pod while {pod} is not ready; delete that Pod"),
        Obstacle::NoPods => "its new Pods cannot be created; see its Events for a quota or a policy",
        Obstacle::NoPlace => "its Pods have no container or no free path for the Secret; check spec.inject.containers and mountPath",
        Obstacle::NoProgress => "its rollout has made no progress within reload.timeout; see why its new Pods are not ready",
        Obstacle::Foreign => "another controller owns it; replace its Pods to give them the flags",
        Obstacle::Excluded => "its namespace is left out of injection; restart it by hand",
        Obstacle::ReadsOnlyAtStart => "it reads the flags only when it starts, by an init container, a subPath or an envFrom of its own; remove that, or restart it by hand",
        Obstacle::NotSelected => "it uses the Secret by an entry of its own, and is not selected; restart it by hand, or select it",
        Obstacle::FormerUser => "its old Pods still run with earlier values; let its rollout finish",
    }
    .into()
}
