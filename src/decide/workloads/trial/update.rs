//! A trial's next stage, or its end, as it is stored on the target Secret.

use super::machine::{Next, TrialPhase};
use super::{phase::Participant, repair};
use crate::api::{ChangeCause, Rejected, names, whole_seconds};
use crate::decide::workloads::action::{Action, TrialEvent, TrialUpdate};
use crate::decide::workloads::delivery::ResourceDelivery;
use crate::model::state::trial_state::{Stage, Trial, TrialState};
use crate::model::state::{Namespace, Resource, Track};
use crate::text::{cut, some_of};
use jiff::Timestamp;
use serde_json::json;

pub fn store(
    resource: &Resource,
    state: &TrialState,
    event: Option<TrialEvent>,
    namespace: &Namespace,
) -> Option<Action> {
    let secret = namespace.secret(&resource.secret_names.target)?;
    let mut annotations = json!({names::TRIAL_STATE: state.text()});
    if let (Some(TrialEvent::Reverted(_)), Some(newest)) = (&event, state.rejected.last()) {
        let held = state
            .rejected
            .iter()
            .filter(|held| held.time == newest.time);
        let entries = held.map(|held| (&*held.key, held.value, ChangeCause::Rejected));
        let changelog = secret.changelog.clone().unwrap_or_default();
        annotations[names::CHANGELOG] = changelog.with(entries, newest.time).text().into();
    }
    let description = match &state.trial {
        None => format!("has no trial, and holds {} keys", state.rejected.len()),
        Some(trial @ Trial { stage, .. }) => {
            let first = trial.first.as_deref().unwrap_or("no workload yet");
            let keys = some_of(trial.keys(), 8);
            format!("has its trial of {keys} in stage {stage:?}, begun by {first}")
        }
    };
    let version = secret.resource_version.to_string();
    Some(Action::UpdateTrial(TrialUpdate {
        resource: resource.name.clone(),
        patch: json!({"metadata": {"resourceVersion": version, "annotations": annotations}}),
        description,
        event,
    }))
}

pub fn apply(
    next: Next,
    state: &mut TrialState,
    delivery: &ResourceDelivery,
    participants: &[Participant],
) -> Option<TrialEvent> {
    let now = delivery.clock.now;
    let trial = state.trial.as_mut()?;
    let keys = some_of(trial.keys(), 8);
    let mut enter = |stage| {
        if trial.stage != stage {
            (trial.stage, trial.stage_since) = (stage, now);
        }
    };
    match next {
        Next::Stay(_) => None,
        Next::First(workload) => {
            enter(Stage::First);
            trial.first = Some(workload.into());
            None
        }
        Next::Rest => {
            enter(Stage::Rest);
            None
        }
        Next::Accept => {
            enter(Stage::Passed);
            (state.alerts, state.is_rebuilt) = (None, false);
            state.untried = undecided(participants).map(|workloads| {
                format!("{keys} was accepted with no verdict from {workloads}, which tried it too; check those Pods, and if it harms them, toggle it back")
            });
            Some(match state.untried.clone() {
                Some(note) => TrialEvent::Untried(note),
                None => TrialEvent::Passed(format!(
                    "{keys} has passed its trial, so the Secret and every new Pod get it"
                )),
            })
        }
        Next::AcceptUntried(why) => {
            enter(Stage::Passed);
            state.alerts = None;
            let has_users = delivery.workloads.iter().any(|one| {
                !one.pods.is_empty()
                    || one
                        .rollout
                        .is_some_and(|rollout| rollout.workload.key.kind.restarts)
            });
            state.untried = has_users.then(|| format!("{keys} was accepted untried, as {why}"));
            state.untried.clone().map(TrialEvent::Untried)
        }
        Next::Reject { workload, how } => {
            let check = repair::new_rollback_check(delivery, trial, workload);
            state.rollback_checks.extend(check);
            reject(state, workload, how, now)
        }
        Next::RejectFor(alert, workload) => {
            let how = if state.suspects.insert(alert.id) {
                format!("the alert {} began to fire", alert.name)
            } else {
                format!(
                    "the alert {}, which began in an earlier trial, has not ended",
                    alert.name
                )
            };
            reject(state, workload, &how, now)
        }
    }
}

/// Names the workloads that joined the trial and were then passed over, as the change may be what troubles them.
fn undecided(participants: &[Participant]) -> Option<String> {
    let undecided = participants.iter().filter(|one| {
        one.delivery.track == Track::OnTrial
            && one.phase != TrialPhase::Passed
            && one.rollout.workload.progress.replicas.wanted > 0
    });
    let names = some_of(undecided.map(|one| one.rollout.workload.key), 8);
    (!names.is_empty()).then_some(names)
}

fn reject(state: &mut TrialState, workload: &str, how: &str, now: Timestamp) -> Option<TrialEvent> {
    let (trial, time) = (state.trial.take()?, whole_seconds(now));
    let keys = some_of(trial.keys(), 8);
    for (key, change) in trial.changes {
        state.rejected.push(Rejected {
            key,
            value: change.value,
            previous: change.previous,
            workload: workload.into(),
            message: cut(how.into(), 200),
            time,
        });
    }
    let note = format!(
        "{keys} failed in {workload}, and is taken back: {how}; change it in GitLab, or run `glff sync --retry` after a fix"
    );
    Some(TrialEvent::Reverted(note))
}
