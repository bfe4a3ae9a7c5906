//! `onFailure: Revert`: who joins an open trial, and whether it has passed.

mod alerts;
mod machine;
mod orders;
mod phase;
mod repair;
mod turns;
mod update;

pub use orders::TrialOrder;

use super::action::Action;
use super::clock::Clock;
use super::delivery::ResourceDelivery;
use super::memory::Memory;
use super::state::DeliveryState;
use crate::model::state::trial_state::{Stage, TrialState};
use crate::model::state::{Snapshot, Track, WorkloadKey};
use alerts::AlertAnalysis;
use machine::{Alerts, Facts, Next, TrialPhase};
use std::collections::{BTreeMap, BTreeSet};
use turns::TrialTurns;

#[derive(Default)]
pub struct Trials<'a> {
    pub actions: Vec<Action>,
    pub orders: BTreeMap<&'a WorkloadKey, TrialOrder<'a>>,
    /// The rollouts of these workloads may never finish, and hold up no other.
    pub without_slots: BTreeSet<&'a WorkloadKey>,
    /// For each resource, this says what its trial waits for, if that is none of its workloads.
    pub awaited: BTreeMap<&'a str, String>,
}

pub fn judge<'a>(
    deliveries: &[ResourceDelivery<'a>],
    memory: &Memory,
    snapshot: Snapshot<'a>,
    clock: &Clock,
) -> Trials<'a> {
    let (namespace, now) = (snapshot.namespace, clock.now);
    let mut trials = Trials::default();
    let mut active = Vec::new();
    for delivery in deliveries {
        trials
            .actions
            .extend(repair::evictions(delivery, &memory.patches));
        if let Some(state) = namespace.trial_state_of(delivery.resource)
            && delivery.followed_since.is_some()
            && state.is_active()
        {
            active.push((delivery, state));
        }
    }
    if active.is_empty() {
        return trials;
    }
    // The trials that have begun have their turn, and then the oldest.
    let stage = |state: &TrialState| {
        state
            .trial
            .as_ref()
            .map(|trial| (trial.stage == Stage::Waiting, trial.id))
    };
    active.sort_by_key(|(_, state)| stage(state));
    let other_activity = phase::other_activities(deliveries, &memory.patches);
    let mut turns = TrialTurns::new(active.iter().map(|(one, state)| (one.resource, *state)));
    for (delivery, stored) in active {
        let resource = delivery.resource;
        let mut state = repair::update_rollback_checks(delivery, stored.clone());
        let mut event = None;
        trials.bring_back(delivery, stored);
        let analysis = |is_due| AlertAnalysis {
            delivery,
            sample: memory.alert_samples.recent(resource, now),
            is_due,
        };
        if let Some(trial) = &stored.trial {
            let participants = phase::participants(delivery, trial, &other_activity);
            let judges = participants
                .iter()
                .filter(|one| one.phase != TrialPhase::NoVerdict);
            let other_trial =
                turns.take(resource, trial, judges.map(|one| one.rollout.workload.key));
            let phases = participants
                .iter()
                .map(|one| (one.rollout.workload.key.to_string(), one.phase.clone()));
            let phases: Vec<_> = phases.collect();
            let (has_secrets, has_turn) = (namespace.has_secrets_of(trial), other_trial.is_none());
            let is_trying = phases.iter().any(|(_, phase)| *phase == TrialPhase::Trying);
            let awaits_urgent_change = trial.is_renewed
                && trial.stage == Stage::Waiting
                && delivery.served().any(|(one, _)| {
                    !one.is_idle() && !matches!(one.state, DeliveryState::Behind(_))
                });
            let is_due = has_secrets && has_turn && !is_trying;
            state.suspects.extend(turns.suspects_of_others(resource));
            let alerts = match trial.stage {
                Stage::Passed => Alerts::Clear,
                _ => analysis(is_due).judge(&mut state),
            };
            let awaited = match &alerts {
                _ if awaits_urgent_change => {
                    Some("an urgent change to work in every workload".into())
                }
                Alerts::Wait(awaited) if is_due => Some(awaited.clone()),
                _ => other_trial,
            };
            trials
                .awaited
                .extend(awaited.map(|awaited| (&*resource.name, awaited)));
            let facts = Facts {
                alerts: &alerts,
                has_secrets,
                has_turn,
                awaits_urgent_change,
                phases: &phases,
                timeout: resource.reload().timeout,
                now,
            };
            match machine::next(trial, &facts) {
                Next::Stay(deadline) => {
                    clock.wake_at(deadline.unwrap_or(now));
                    // The older alerts have to be stored before any Pod gets the change.
                    let may_join =
                        has_secrets && alerts == Alerts::Clear && state.alerts == stored.alerts;

                    if may_join {
                        trials
                            .orders
                            .extend(orders::to_join(&participants, resource, trial));
                    }
                }
                next => event = update::apply(next, &mut state, delivery, &participants),
            }
        } else {
            analysis(false).judge(&mut state);
        }
        if state != *stored {
            trials
                .actions
                .extend(update::store(resource, &state, event, namespace));
        }
    }
    trials
}

impl<'a> Trials<'a> {
    /// Lets the way back from a trial wait for no slot, and gives a workload that failed new Pods with the accepted values.
    fn bring_back(&mut self, delivery: &ResourceDelivery<'a>, state: &TrialState) {
        for (one, rollout) in delivery.served() {
            let key = rollout.workload.key;
            let is_checked = state.rollback_checks_in(key).next().is_some();
            let is_given_up = matches!(
                one.state,
                DeliveryState::Delivered | DeliveryState::Behind(_)
            );
            if is_checked || is_given_up || one.track != Track::Accepted {
                self.without_slots.insert(key);
            }
            if is_checked && one.track == Track::Abandoned {
                self.orders.extend(orders::for_new_pods(rollout));
            }
        }
    }
}
