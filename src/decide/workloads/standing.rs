//! Why a workload does not have a resource's values yet, and whether they will arrive by themselves.

use super::context::Context;
use super::drift::{Blocker, Drift};
use super::later;
use super::member::{Control, Member};
use super::memory::Fact;
use super::pace::Wait;
use super::pod_values::{PodsHave, Trouble};
use crate::api::{ConditionStatus, DeliveredReason, Strategy};
use crate::model::state::Resource;
use crate::model::workload::Halt;

pub struct Lag {
    pub reason: DeliveredReason,
    /// For what will not arrive by itself, it holds the remedy.
    pub message: String,
}

fn in_progress(message: &str) -> Lag {
    Lag {
        reason: DeliveredReason::InProgress,
        message: message.into(),
    }
}

fn behind(message: impl Into<String>) -> Lag {
    Lag {
        reason: DeliveredReason::Behind,
        message: message.into(),
    }
}

const FOREIGN: &str = "another controller owns it; replace its Pods to give them the flags";

/// For the Pods of a controller that we do not know.
pub fn of_unknown_controller(pods: &PodsHave) -> Option<Lag> {
    if pods.outdated > 0 {
        Some(behind(FOREIGN))
    } else {
        of_last_steps(pods)
    }
}

/// For a workload whose template no longer has the Secret, while its old Pods do.
pub fn of_former_user(pods: &PodsHave) -> Option<Lag> {
    if pods.outdated > 0 {
        Some(behind(
            "its old Pods still run with earlier values; let its rollout finish",
        ))
    } else {
        of_last_steps(pods)
    }
}

pub struct Evidence<'a> {
    pub member: &'a Member<'a>,
    pub resource: &'a Resource,
    pub drift: Option<&'a Drift<'a>>,
    pub wait: Option<&'a Wait>,
    pub pods: &'a PodsHave,
}

pub fn of_workload(evidence: &Evidence, context: &mut Context) -> Option<Lag> {
    let Evidence {
        member,
        resource,
        drift,
        pods,
        ..
    } = *evidence;
    if let Some(Trouble::Failed(what)) = &pods.trouble {
        let held = context
            .snapshot
            .namespace
            .guard_of(resource)
            .filter(|guard| guard.trial.is_none() && !guard.rejected.is_empty());
        let remedy = match held {
            Some(_) => "that is without the rejected value, so the flag may not be the cause",
            None => "toggle the flag back, or pin it",
        };
        return Some(Lag {
            reason: DeliveredReason::RolloutFailed,
            message: format!("{what}; {remedy}"),
        });
    }
    if let Some(drift) = drift {
        return of_drift(drift, evidence);
    }
    if pods.outdated > 0 {
        return Some(of_outdated_pods(evidence, context));
    }
    if let Some(refusal) = context
        .memory
        .refresh_refusal
        .as_ref()
        .filter(|_| pods.unrefreshed > 0)
    {
        return Some(in_progress(&format!(
            "its files are up to 90 seconds late, as we may not patch its Pods: {refusal}"
        )));
    }
    if pods.is_soaking {
        return Some(in_progress(
            "its new Pods must stay healthy for reload.soak",
        ));
    }
    // A change has arrived only once the Pods that have it are up, for `minReadySeconds` if that is set. Later trouble
    // is not a delivery's.
    let progress = member.progress;
    let lacks_pods = !progress.available || (!progress.rolled_out && progress.halt.is_none());
    let is_coming_up =
        pods.is_starting || (lacks_pods && member.is_on_probation(resource, context.snapshot));
    let is_undelivered = resource
        .delivered()
        .is_some_and(|reason| reason.status() == ConditionStatus::False);
    if is_coming_up && is_undelivered {
        if let Some(end) = member.probation_end(resource) {
            context.requeue_at(end);
        }
        return Some(in_progress("its new Pods have yet to come up and stay up"));
    }
    of_last_steps(pods)
}

fn of_drift(drift: &Drift, evidence: &Evidence) -> Option<Lag> {
    let by_the_pods = |message| {
        if evidence.pods.outdated > 0 {
            Some(behind(message))
        } else {
            of_last_steps(evidence.pods)
        }
    };
    Some(match (&drift.blocked_by, evidence.wait) {
        (Some(Blocker::RestartsForbidden), _) => {
            return by_the_pods("its Reloader annotations forbid restarts; restart it by hand");
        }
        (Some(Blocker::NativeRolloutOff), _) => {
            return by_the_pods("it waits for Reloader, and the NativeRollout gate is off");
        }
        (Some(Blocker::BackfillOff), _) => {
            behind("it is not injected, and the Backfill gate is off; apply it again")
        }
        (Some(Blocker::WrongEntry(message)), _) => behind(message),
        (Some(Blocker::Reloader), _) => in_progress("it waits for Reloader"),
        (None, Some(Wait::Retry(Some(reason)))) => behind(reason),
        (None, Some(Wait::Trial(Some(first)))) => in_progress(&format!(
            "it waits until {first} has stayed healthy with the change"
        )),
        (None, Some(Wait::Trial(None))) => in_progress("it waits for the verdict on the change"),
        (None, Some(Wait::MinInterval)) => in_progress("it waits for minInterval"),
        (None, Some(Wait::Slot)) => in_progress("it waits for a slot under maxConcurrent"),
        (None, Some(Wait::Retry(None)) | None) => in_progress("it is being restarted"),
    })
}

fn of_outdated_pods(evidence: &Evidence, context: &mut Context) -> Lag {
    let Evidence {
        member,
        resource,
        pods,
        ..
    } = *evidence;
    let progress = member.progress;
    match (progress.halt, &pods.trouble) {
        (Some(Halt::AwaitsPromotion), _) => {
            return behind("its Rollout is paused at a step, and keeps old Pods; promote it");
        }
        (Some(Halt::Aborted), _) => {
            return behind(
                "its Rollout was aborted, and keeps its old Pods; retry it, or toggle the flag back",
            );
        }
        (Some(Halt::Paused), _) => {
            let end = member.subject.levels().end_of_pause();
            if end.is_some_and(|end| !context.has_reached(later(end, resource.reload().grace))) {
                return in_progress("Reloader has paused it for its pause-period");
            }
            return behind("it is paused, and keeps its old Pods; resume it");
        }
        (Some(Halt::OnDelete), _) => {
            return behind("its update strategy is OnDelete; delete its old Pods");
        }
        (Some(Halt::Partition), _) if progress.rolled_out => {
            return behind("its partition keeps old Pods; lower the partition");
        }
        (_, Some(Trouble::Stuck(what))) => {
            return behind(format!(
                "its rollout is stuck: {what}; mend or undo its last deploy"
            ));
        }
        (_, Some(Trouble::NotInjected)) => {
            return behind(
                "its Pods start without flags; check that the API server can reach the operator, then restart it",
            );
        }
        _ => {}
    }
    let is_restarted_by_us = member.control == Control::Ours
        && member
            .binding_of(resource)
            .is_some_and(|binding| binding.delivery.needs_restart());
    if progress.rolled_out && !is_restarted_by_us {
        let changed_at = context
            .snapshot
            .namespace
            .secret(&resource.claim.target)
            .map(|secret| secret.history.current_since());
        let reload = resource.reload();
        let may_be_reloaded =
            reload.strategy == Strategy::Reloader && member.subject.levels().exist();
        if may_be_reloaded
            && changed_at.is_some_and(|at| !context.has_reached(later(at, reload.grace)))
        {
            return in_progress("it waits for Reloader");
        }
        return behind(match member.control {
            Control::Foreign => FOREIGN,
            Control::Untouched if !context.snapshot.injects_here() => {
                "its namespace is left out of injection; restart it by hand"
            }
            Control::Ours if member.binding_of(resource).is_some() => {
                "it reads the flags only when it starts, by a subPath or an envFrom of its own; remove that, or restart it by hand"
            }
            Control::Ours | Control::Untouched => {
                "it uses the Secret by an entry of its own, and is not selected; restart it by hand, or select it"
            }
        });
    }
    let revisions = member.subject.on_pod.checksums.text();
    let standstill = Fact::MakesNoProgress {
        workload: member.key.clone(),
        counts: progress.replicas,
        revisions,
    };
    if context.has_lasted(standstill, resource.reload().timeout) {
        behind(
            "its rollout has made no progress within reload.timeout; see why its new Pods are not ready",
        )
    } else {
        in_progress("its old Pods are being replaced")
    }
}

fn of_last_steps(pods: &PodsHave) -> Option<Lag> {
    if pods.unrefreshed > 0 {
        Some(in_progress("its files are being refreshed"))
    } else if pods.terminating > 0 {
        Some(in_progress("its old Pods are shutting down"))
    } else {
        pods.is_unsure
            .then(|| in_progress("its kubelets have yet to report what started during the change"))
    }
}
