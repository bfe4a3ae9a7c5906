//! `onFailure: Revert`: who joins an open trial, and whether it has passed.

mod alerts;
mod machine;
mod phase;
mod repair;
mod turns;

pub use repair::pods_in_the_way;

use super::alert_samples::AlertSamples;
use super::delivery::{DeliveryState, ResourceDelivery, Step, WorkloadDelivery};
use super::drift::RolloutPlan;
use super::patches::Patches;
use super::timers::{Timer, Timers};
use crate::api::{ChangeCause, Rejected, names, whole_seconds};
use crate::decide::inject::TrialMove;
use crate::model::state::trial_state::{RollbackCheck, Stage, Trial, TrialState};
use crate::model::state::{Name, Namespace, Resource, Snapshot, Track, WorkloadKey};
use crate::text::{cut, some_of};
use jiff::Timestamp;
use machine::{Alerts, Facts, Next, TrialPhase};
use phase::{OtherActivity, TrialContext};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use turns::TrialTurns;

/// A new state for a resource's guard.
#[derive(Debug, PartialEq)]
pub struct TrialUpdate {
    pub resource: Name,
    pub secret: Name,
    trial_state: Box<TrialState>,
    pub event: Option<TrialEvent>,
}

/// Each with the note of its Event.
#[derive(Debug, PartialEq)]
pub enum TrialEvent {
    Passed(String),
    Untried(String),
    Reverted(String),
}

impl TrialUpdate {
    /// Conditional on the version that we saw, so that it never falls on a later trial.
    pub fn patch(&self, namespace: &Namespace) -> Option<Value> {
        let secret = namespace.secret(&self.secret)?;
        let mut annotations = json!({names::GUARD: self.trial_state.text()});
        if let Some(newest) = self
            .trial_state
            .rejected
            .last()
            .filter(|_| matches!(self.event, Some(TrialEvent::Reverted(_))))
        {
            let held = self
                .trial_state
                .rejected
                .iter()
                .filter(|held| held.time == newest.time);
            let entries = held.map(|held| (&*held.key, held.value, ChangeCause::Rejected));
            annotations[names::CHANGELOG] = secret
                .changelog
                .clone()
                .unwrap_or_default()
                .with(entries, newest.time)
                .text()
                .into();
        }
        let version = secret.resource_version.to_string();
        Some(json!({"metadata": {"resourceVersion": version, "annotations": annotations}}))
    }
}

#[derive(Default)]
pub struct Trials<'a> {
    pub updates: Vec<TrialUpdate>,
    /// In place of what these workloads need otherwise.
    pub orders: BTreeMap<&'a WorkloadKey, RolloutPlan<'a>>,
    /// Their rollouts may never finish, and hold up no other.
    pub without_slots: BTreeSet<&'a WorkloadKey>,
    /// By resource: what its trial waits for, if that is none of its workloads.
    pub awaited: BTreeMap<&'a str, String>,
    /// The resources whose alerts matter now.
    pub needing_alerts: Vec<&'a Resource>,
    pub timers: Vec<Timer>,
    pub deadlines: Vec<Timestamp>,
}

/// One workload in one trial.
struct Participant<'r, 'a> {
    delivery: &'r WorkloadDelivery<'a>,
    rollout_plan: &'a RolloutPlan<'a>,
    phase: TrialPhase,
    refuses_patches: bool,
}

pub fn judge<'a>(
    resource_deliveries: &[ResourceDelivery<'a>],
    snapshot: Snapshot<'a>,
    patches: &Patches,
    timers: &Timers,
    alert_samples: &AlertSamples,
) -> Trials<'a> {
    let mut trials = Trials::default();
    let trial_state_of = |resource_delivery: &ResourceDelivery| {
        snapshot
            .namespace
            .trial_state_of(resource_delivery.resource)
            .filter(|trial_state| trial_state.is_active())
    };
    let mut trial_plan: Vec<_> = resource_deliveries
        .iter()
        .filter_map(|resource_delivery| {
            Some((resource_delivery, trial_state_of(resource_delivery)?))
        })
        .collect();
    if trial_plan.is_empty() {
        return trials;
    }
    // Those that have begun have their turn, and then the oldest.
    trial_plan.sort_by_key(|(_, trial_state)| {
        trial_state
            .trial
            .as_ref()
            .map(|trial| (trial.stage == Stage::Waiting, trial.id))
    });
    let other_activity = other_activities(resource_deliveries, snapshot, patches);
    let is_hurried = trial_plan.iter().any(|(resource_delivery, trial_state)| {
        resource_delivery.resource.alerts().is_some()
            && trial_state
                .trial
                .as_ref()
                .is_some_and(|trial| trial.stage == Stage::Waiting)
    });
    let mut turns = TrialTurns::new(
        trial_plan
            .iter()
            .map(|(resource_delivery, trial_state)| (resource_delivery.resource, *trial_state)),
    );
    for (resource_delivery, stored) in trial_plan {
        let (resource, now) = (resource_delivery.resource, snapshot.now);
        let mut trial_state = repair::update_rollback_checks(resource_delivery, stored.clone());
        let mut event = None;
        trials.repair(resource_delivery, stored);
        if resource.alerts().is_some() && stored.needs_alerts() {
            trials.needing_alerts.push(resource);
        }
        let sample = alert_samples.recent(resource, now);
        let alerts = |trial_state: &mut TrialState, is_due| {
            alerts::AlertAnalysis {
                resource_delivery,
                sample,
                is_due,
                is_hurried,
                namespace: snapshot.namespace,
                now,
            }
            .judge(trial_state)
        };
        if let Some(trial) = &stored.trial {
            let context = TrialContext {
                resource,
                trial,
                snapshot,
                timers,
                followed_since: resource_delivery.survey.began,
            };
            let participants = trials.participants(resource_delivery, &context, &other_activity);
            let judges = participants
                .iter()
                .filter(|one| one.phase != TrialPhase::NoVerdict);
            let rival = turns.take(
                resource,
                trial,
                judges.map(|one| one.rollout_plan.workload.key),
            );
            let phases: Vec<_> = participants
                .iter()
                .map(|one| (one.rollout_plan.workload.key.to_string(), one.phase.clone()))
                .collect();
            let (has_secrets, has_turn) =
                (snapshot.namespace.has_secrets_of(trial), rival.is_none());
            let is_due = has_secrets
                && has_turn
                && participants
                    .iter()
                    .all(|one| one.phase != TrialPhase::Trying);
            let alerts = match trial.stage {
                Stage::Passed => Alerts::Clear,
                _ => alerts(&mut trial_state, is_due),
            };
            let of_alerts = match &alerts {
                Alerts::Wait(awaited) if is_due => Some(awaited.clone()),
                _ => None,
            };
            trials.awaited.extend(
                rival
                    .or(of_alerts)
                    .map(|awaited| (&*resource.name, awaited)),
            );
            let facts = Facts {
                alerts: &alerts,
                has_secrets,
                has_turn,
                phases: &phases,
                timeout: resource.reload().timeout,
                now,
            };
            match machine::next(trial, &facts) {
                Next::Stay(deadline) => {
                    trials.deadlines.extend(deadline);
                    // The older alerts have to be stored before any Pod gets the change.
                    let may_join = has_secrets
                        && alerts == Alerts::Clear
                        && trial_state.alerts == stored.alerts;
                    trials.order(&participants, resource_delivery, trial, may_join);
                }
                next => event = apply(next, &mut trial_state, resource_delivery, now),
            }
        } else {
            alerts(&mut trial_state, false);
        }
        // What has moved since the last look could change the verdict.
        if trial_state != *stored && resource_delivery.survey.is_fresh() {
            let (secret, resource) = (
                resource.secret_names.target[..].into(),
                resource.name.clone(),
            );
            trials.updates.push(TrialUpdate {
                resource,
                secret,
                trial_state: trial_state.into(),
                event,
            });
        }
    }
    trials
}

fn other_activities<'a>(
    resource_deliveries: &[ResourceDelivery<'a>],
    snapshot: Snapshot,
    patches: &Patches,
) -> BTreeMap<&'a WorkloadKey, OtherActivity> {
    let mut all = BTreeMap::<_, OtherActivity>::new();
    for resource_delivery in resource_deliveries {
        let trial_state = snapshot
            .namespace
            .trial_state_of(resource_delivery.resource);
        for (delivery, RolloutPlan { workload, .. }) in resource_delivery.served() {
            let mut rollback_checks = trial_state
                .iter()
                .flat_map(|trial_state| trial_state.rollback_checks_in(workload.key));
            let one = all.entry(workload.key).or_default();
            one.is_in_rollback_check |=
                rollback_checks.any(|rollback_check| !rollback_check.has_failed);
            one.is_rolling |= delivery.track != Track::Accepted
                || matches!(
                    delivery.state,
                    DeliveryState::Due | DeliveryState::InProgress(..)
                );
            one.refuses_patches = patches.refusal(workload.key).is_some();
        }
    }
    all
}

impl<'a> Trials<'a> {
    fn repair(&mut self, resource_delivery: &ResourceDelivery<'a>, trial_state: &TrialState) {
        for (delivery, rollout_plan) in resource_delivery.served() {
            let key = rollout_plan.workload.key;
            let is_in_rollback_check = trial_state.rollback_checks_in(key).next().is_some();
            let is_given_up = matches!(
                delivery.state,
                DeliveryState::Delivered | DeliveryState::Behind(_)
            );
            if is_in_rollback_check || is_given_up || delivery.track != Track::Accepted {
                self.without_slots.insert(key);
            }
            if is_in_rollback_check && delivery.track == Track::Abandoned {
                self.orders.extend(
                    repair::with_fresh_pods(rollout_plan).map(|rollout_plan| (key, rollout_plan)),
                );
            }
        }
    }

    /// In the order in which they would go first.
    fn participants<'r>(
        &mut self,
        resource_delivery: &'r ResourceDelivery<'a>,
        context: &TrialContext,
        other_activity: &BTreeMap<&WorkloadKey, OtherActivity>,
    ) -> Vec<Participant<'r, 'a>> {
        let mut participants = Vec::new();
        for (delivery, rollout_plan) in resource_delivery.served() {
            let other_activity = other_activity
                .get(rollout_plan.workload.key)
                .copied()
                .unwrap_or_default();
            let (phase, timers) = context.phase(delivery, rollout_plan.workload, other_activity);
            self.timers.extend(timers);
            participants.push(Participant {
                delivery,
                rollout_plan,
                phase,
                refuses_patches: other_activity.refuses_patches,
            });
        }
        participants.sort_by_cached_key(
            |Participant {
                 delivery,
                 rollout_plan,
                 phase,
                 ..
             }| {
                let (key, injectable) =
                    (rollout_plan.workload.key, &rollout_plan.workload.injectable);
                let injected_fields = [
                    injectable.object.metadata.annotation(|a| &a.canary),
                    injectable.pod.annotation(|a| &a.canary),
                ];
                let is_a_moment_away =
                    delivery.is_idle() && delivery.live_pods().any(|pod| pod.is_settling());
                (
                    !injected_fields.contains(&Some("true")),
                    key.kind.name != "Deployment",
                    *phase != TrialPhase::Fit && !is_a_moment_away,
                    key.name.clone(),
                )
            },
        );
        participants
    }

    fn order(
        &mut self,
        participants: &[Participant<'_, 'a>],
        resource_delivery: &ResourceDelivery<'a>,
        trial: &Trial,
        may_join: bool,
    ) {
        let resource = resource_delivery.resource;
        for Participant {
            delivery,
            rollout_plan,
            phase,
            ..
        } in participants
            .iter()
            .filter(|_| resource_delivery.survey.listed_at.is_some())
        {
            // Where the trial's Pods do not come up, the older ones would not get an urgent change until it has ended.
            let is_due = delivery.track == Track::OnTrial
                && rollout_plan
                    .drifts
                    .iter()
                    .any(|drift| drift.is_urgent && drift.is_for(resource));
            if *phase == TrialPhase::Leaving
                || (is_due && !phase::on_trial(delivery).any(|pod| pod.health.is_ready()))
            {
                let note =
                    "it leaves the trial until it has come up with the accepted values".into();
                self.orders.insert(
                    rollout_plan.workload.key,
                    rollout_plan.moving(TrialMove::Leave, resource, note),
                );
            }
        }
        let is_rolling = |one: &&Participant| {
            one.phase == TrialPhase::Trying
                && !matches!(
                    one.delivery.state,
                    DeliveryState::InProgress(Step::Soaking, _)
                )
        };
        let room = match trial.stage {
            _ if !may_join || !resource_delivery.survey.is_fresh() => 0,
            Stage::First => usize::from(
                participants
                    .iter()
                    .all(|one| one.phase != TrialPhase::Trying),
            ),
            Stage::Rest => resource
                .reload()
                .max_concurrent
                .saturating_sub(participants.iter().filter(is_rolling).count()),
            Stage::Waiting | Stage::Passed => 0,
        };
        let is_next = |one: &&Participant| {
            // One that has refused the patch is asked again, for as long as it is waited for.
            let is_fit = one.phase == TrialPhase::Fit
                || (one.phase == TrialPhase::Unready
                    && one.refuses_patches
                    && one.delivery.is_idle());
            is_fit
                && (trial.stage == Stage::Rest
                    || trial.first == Some(one.rollout_plan.workload.key.to_string()))
        };
        for Participant {
            delivery,
            rollout_plan,
            ..
        } in participants.iter().filter(is_next).take(room)
        {
            let note = format!("it tries {}", some_of(trial.keys(), 12));
            self.orders
                .extend(delivery.current_health.map(|current_health| {
                    (
                        rollout_plan.workload.key,
                        rollout_plan.joining(resource, note, current_health),
                    )
                }));
        }
    }
}

fn apply(
    next: Next,
    trial_state: &mut TrialState,
    resource_delivery: &ResourceDelivery,
    now: Timestamp,
) -> Option<TrialEvent> {
    let trial = trial_state.trial.as_mut()?;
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
            (trial_state.untried, trial_state.alerts) = (None, None);
            Some(TrialEvent::Passed(format!("{keys} has passed its trial")))
        }
        Next::AcceptUntried(why) => {
            enter(Stage::Passed);
            trial_state.alerts = None;
            let has_users = resource_delivery.workloads.iter().any(|delivery| {
                !delivery.pods.is_empty()
                    || delivery
                        .rollout_plan
                        .is_some_and(|rollout_plan| rollout_plan.workload.key.kind.restarts)
            });
            trial_state.untried =
                has_users.then(|| format!("{keys} was accepted untried, as {why}"));
            trial_state.untried.clone().map(TrialEvent::Untried)
        }
        Next::Reject { workload, how } => Some(reject(
            trial_state,
            resource_delivery.resource,
            workload,
            how,
            now,
        )),
        Next::RejectFor(alert, workload) => {
            trial_state.alerts.as_mut()?.blamed = Some((alert.id, whole_seconds(now)));
            let how = format!("the alert {} began to fire", alert.name);
            Some(reject(
                trial_state,
                resource_delivery.resource,
                workload,
                &how,
                now,
            ))
        }
    }
}

fn reject(
    trial_state: &mut TrialState,
    resource: &Resource,
    workload: &str,
    how: &str,
    now: Timestamp,
) -> TrialEvent {
    let time = whole_seconds(now);
    let keys = some_of(trial_state.trial.iter().flat_map(Trial::keys), 8);
    for (key, change) in trial_state
        .trial
        .take()
        .into_iter()
        .flat_map(|trial| trial.changes)
    {
        let (workload, message) = (workload.into(), cut(how.into(), 200));
        trial_state.rejected.push(Rejected {
            key,
            value: change.value,
            previous: change.previous,
            workload,
            message,
            time,
        });
    }
    trial_state.rollback_checks.push(RollbackCheck {
        workload: workload.into(),
        time,
        has_failed: false,
    });
    trial_state.retry = resource.retry.clone();
    if let Some(record) = &mut trial_state.alerts {
        record.waiting_since = None;
    }
    TrialEvent::Reverted(format!(
        "{keys} failed in {workload}, and is taken back: {how}"
    ))
}
