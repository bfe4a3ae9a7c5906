//! `onFailure: Revert`: who joins an open trial, and whether it has passed.

mod alerts;
mod machine;
mod repair;
mod role;
mod turns;

pub use repair::pods_in_the_way;

use super::drift::Needs;
use super::hearing::Hearings;
use super::patches::Patches;
use super::standing::{Account, Row, Standing, Step};
use super::timers::{Timer, Timers};
use crate::api::{ChangeCause, Rejected, names, whole_seconds};
use crate::decide::inject::TrialMove;
use crate::model::state::guard::{Control, Guard, Stage, Trial};
use crate::model::state::{Name, Namespace, Resource, Side, Snapshot, WorkloadKey};
use crate::text::{cut, some_of};
use jiff::Timestamp;
use machine::{Alerts, Facts, Next, Role};
use role::{Casting, Elsewhere};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use turns::Turns;

/// A new state for a resource's guard.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    pub resource: Name,
    pub secret: Name,
    guard: Box<Guard>,
    pub news: Option<News>,
}

/// Each with the note of its Event.
#[derive(Debug, PartialEq)]
pub enum News {
    Passed(String),
    Untried(String),
    Reverted(String),
}

impl Verdict {
    /// Conditional on the version that we saw, so that it never falls on a later trial.
    pub fn patch(&self, namespace: &Namespace) -> Option<Value> {
        let secret = namespace.secret(&self.secret)?;
        let mut annotations = json!({names::GUARD: self.guard.text()});
        if let Some(newest) = self
            .guard
            .rejected
            .last()
            .filter(|_| matches!(self.news, Some(News::Reverted(_))))
        {
            let held = self
                .guard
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
    pub verdicts: Vec<Verdict>,
    /// In place of what these workloads need otherwise.
    pub orders: BTreeMap<&'a WorkloadKey, Needs<'a>>,
    /// Their rollouts may never finish, and hold up no other.
    pub without_slots: BTreeSet<&'a WorkloadKey>,
    /// By resource: what its trial waits for, if that is none of its workloads.
    pub awaited: BTreeMap<&'a str, String>,
    /// The resources whose alerts matter now.
    pub listening: Vec<&'a Resource>,
    pub timers: Vec<Timer>,
    pub deadlines: Vec<Timestamp>,
}

/// One workload in one trial.
struct Participant<'r, 'a> {
    row: &'r Row<'a>,
    needs: &'a Needs<'a>,
    role: Role,
    refuses_patches: bool,
}

pub fn judge<'a>(
    accounts: &[Account<'a>],
    snapshot: Snapshot<'a>,
    patches: &Patches,
    timers: &Timers,
    hearings: &Hearings,
) -> Trials<'a> {
    let mut trials = Trials::default();
    let guard_of = |account: &Account| {
        snapshot
            .namespace
            .guard_of(account.resource)
            .filter(|guard| guard.is_watching())
    };
    let mut guarded: Vec<_> = accounts
        .iter()
        .filter_map(|account| Some((account, guard_of(account)?)))
        .collect();
    if guarded.is_empty() {
        return trials;
    }
    // Those that have begun have their turn, and then the oldest.
    guarded.sort_by_key(|(_, guard)| {
        guard
            .trial
            .as_ref()
            .map(|trial| (trial.stage == Stage::Waiting, trial.id))
    });
    let elsewhere = what_goes_on(accounts, snapshot, patches);
    let is_hurried = guarded.iter().any(|(account, guard)| {
        account.resource.alerts().is_some()
            && guard
                .trial
                .as_ref()
                .is_some_and(|trial| trial.stage == Stage::Waiting)
    });
    let mut turns = Turns::new(
        guarded
            .iter()
            .map(|(account, guard)| (account.resource, *guard)),
    );
    for (account, stored) in guarded {
        let (resource, now) = (account.resource, snapshot.now);
        let mut guard = repair::judge_controls(account, stored.clone());
        let mut news = None;
        trials.repair(account, stored);
        if resource.alerts().is_some() && stored.needs_alerts() {
            trials.listening.push(resource);
        }
        let hearing = hearings.recent(resource, now);
        let alerts = |guard: &mut Guard, is_due| {
            alerts::Inquiry {
                account,
                hearing,
                is_due,
                is_hurried,
                namespace: snapshot.namespace,
                now,
            }
            .judge(guard)
        };
        if let Some(trial) = &stored.trial {
            let casting = Casting {
                resource,
                trial,
                snapshot,
                timers,
                followed_since: account.survey.began,
            };
            let participants = trials.cast(account, &casting, &elsewhere);
            let judges = participants
                .iter()
                .filter(|one| one.role != Role::NoVerdict);
            let rival = turns.take(resource, trial, judges.map(|one| one.needs.member.key));
            let roles: Vec<_> = participants
                .iter()
                .map(|one| (one.needs.member.key.to_string(), one.role.clone()))
                .collect();
            let (has_secrets, has_turn) =
                (snapshot.namespace.has_secrets_of(trial), rival.is_none());
            let is_due =
                has_secrets && has_turn && participants.iter().all(|one| one.role != Role::Trying);
            let alerts = match trial.stage {
                Stage::Passed => Alerts::Clear,
                _ => alerts(&mut guard, is_due),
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
                roles: &roles,
                timeout: resource.reload().timeout,
                now,
            };
            match machine::next(trial, &facts) {
                Next::Stay(deadline) => {
                    trials.deadlines.extend(deadline);
                    // The older alerts have to be stored before any Pod gets the change.
                    let may_join =
                        has_secrets && alerts == Alerts::Clear && guard.alerts == stored.alerts;
                    trials.order(&participants, account, trial, may_join);
                }
                next => news = apply(next, &mut guard, account, now),
            }
        } else {
            alerts(&mut guard, false);
        }
        // What has moved since the last look could change the verdict.
        if guard != *stored && account.survey.is_fresh() {
            let (secret, resource) = (
                resource.secret_names.target[..].into(),
                resource.name.clone(),
            );
            trials.verdicts.push(Verdict {
                resource,
                secret,
                guard: guard.into(),
                news,
            });
        }
    }
    trials
}

fn what_goes_on<'a>(
    accounts: &[Account<'a>],
    snapshot: Snapshot,
    patches: &Patches,
) -> BTreeMap<&'a WorkloadKey, Elsewhere> {
    let mut all = BTreeMap::<_, Elsewhere>::new();
    for account in accounts {
        let guard = snapshot.namespace.guard_of(account.resource);
        for (row, Needs { member, .. }) in account.served() {
            let mut controls = guard.iter().flat_map(|guard| guard.controls_in(member.key));
            let one = all.entry(member.key).or_default();
            one.is_control |= controls.any(|control| !control.has_failed);
            one.is_rolling |= row.side != Side::Accepted
                || matches!(row.standing, Standing::Due | Standing::OnTheWay(..));
            one.refuses_patches = patches.refusal(member.key).is_some();
        }
    }
    all
}

impl<'a> Trials<'a> {
    fn repair(&mut self, account: &Account<'a>, guard: &Guard) {
        for (row, needs) in account.served() {
            let key = needs.member.key;
            let is_control = guard.controls_in(key).next().is_some();
            let is_given_up = matches!(row.standing, Standing::Delivered | Standing::Behind(_));
            if is_control || is_given_up || row.side != Side::Accepted {
                self.without_slots.insert(key);
            }
            if is_control && row.side == Side::Abandoned {
                self.orders
                    .extend(repair::with_fresh_pods(needs).map(|needs| (key, needs)));
            }
        }
    }

    /// In the order in which they would go first.
    fn cast<'r>(
        &mut self,
        account: &'r Account<'a>,
        casting: &Casting,
        elsewhere: &BTreeMap<&WorkloadKey, Elsewhere>,
    ) -> Vec<Participant<'r, 'a>> {
        let mut participants = Vec::new();
        for (row, needs) in account.served() {
            let elsewhere = elsewhere.get(needs.member.key).copied().unwrap_or_default();
            let (role, timers) = casting.role(row, needs.member, elsewhere);
            self.timers.extend(timers);
            participants.push(Participant {
                row,
                needs,
                role,
                refuses_patches: elsewhere.refuses_patches,
            });
        }
        participants.sort_by_cached_key(
            |Participant {
                 row, needs, role, ..
             }| {
                let (key, injectable) = (needs.member.key, &needs.member.injectable);
                let injected_fields = [
                    injectable.object.metadata.annotation(|a| &a.canary),
                    injectable.pod.annotation(|a| &a.canary),
                ];
                let is_a_moment_away =
                    row.is_at_rest() && row.staying().any(|pod| pod.is_settling());
                (
                    !injected_fields.contains(&Some("true")),
                    key.kind.name != "Deployment",
                    *role != Role::Fit && !is_a_moment_away,
                    key.name.clone(),
                )
            },
        );
        participants
    }

    fn order(
        &mut self,
        participants: &[Participant<'_, 'a>],
        account: &Account<'a>,
        trial: &Trial,
        may_join: bool,
    ) {
        let resource = account.resource;
        for Participant {
            row, needs, role, ..
        } in participants
            .iter()
            .filter(|_| account.survey.listed_at.is_some())
        {
            // Where the trial's Pods do not come up, the older ones would not get an urgent change until it has ended.
            let is_due = row.side == Side::OnTrial
                && needs
                    .drifts
                    .iter()
                    .any(|drift| drift.is_urgent && drift.is_for(resource));
            if *role == Role::Leaving
                || (is_due && !role::on_trial(row).any(|pod| pod.health.is_ready()))
            {
                let note =
                    "it leaves the trial until it has come up with the accepted values".into();
                self.orders.insert(
                    needs.member.key,
                    needs.moving(TrialMove::Leave, resource, note),
                );
            }
        }
        let is_rolling = |one: &&Participant| {
            one.role == Role::Trying
                && !matches!(one.row.standing, Standing::OnTheWay(Step::Soaking, _))
        };
        let room = match trial.stage {
            _ if !may_join || !account.survey.is_fresh() => 0,
            Stage::First => usize::from(participants.iter().all(|one| one.role != Role::Trying)),
            Stage::Rest => resource
                .reload()
                .max_concurrent
                .saturating_sub(participants.iter().filter(is_rolling).count()),
            Stage::Waiting | Stage::Passed => 0,
        };
        let is_next = |one: &&Participant| {
            // One that has refused the patch is asked again, for as long as it is waited for.
            let is_fit = one.role == Role::Fit
                || (one.role == Role::Unready && one.refuses_patches && one.row.is_at_rest());
            is_fit
                && (trial.stage == Stage::Rest
                    || trial.first == Some(one.needs.member.key.to_string()))
        };
        for Participant { row, needs, .. } in participants.iter().filter(is_next).take(room) {
            let note = format!("it tries {}", some_of(trial.keys(), 12));
            self.orders.extend(
                row.fitness
                    .map(|fitness| (needs.member.key, needs.joining(resource, note, fitness))),
            );
        }
    }
}

fn apply(next: Next, guard: &mut Guard, account: &Account, now: Timestamp) -> Option<News> {
    let trial = guard.trial.as_mut()?;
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
            (guard.untried, guard.alerts) = (None, None);
            Some(News::Passed(format!("{keys} has passed its trial")))
        }
        Next::AcceptUntried(why) => {
            enter(Stage::Passed);
            guard.alerts = None;
            let has_users = account.rows.iter().any(|row| {
                !row.pods.is_empty()
                    || row
                        .needs
                        .is_some_and(|needs| needs.member.key.kind.restarts)
            });
            guard.untried = has_users.then(|| format!("{keys} was accepted untried, as {why}"));
            guard.untried.clone().map(News::Untried)
        }
        Next::Reject { workload, how } => Some(reject(guard, account.resource, workload, how, now)),
        Next::RejectFor(alert, workload) => {
            guard.alerts.as_mut()?.blamed = Some((alert.id, whole_seconds(now)));
            let how = format!("the alert {} began to fire", alert.name);
            Some(reject(guard, account.resource, workload, &how, now))
        }
    }
}

fn reject(
    guard: &mut Guard,
    resource: &Resource,
    workload: &str,
    how: &str,
    now: Timestamp,
) -> News {
    let time = whole_seconds(now);
    let keys = some_of(guard.trial.iter().flat_map(Trial::keys), 8);
    for (key, change) in guard
        .trial
        .take()
        .into_iter()
        .flat_map(|trial| trial.changes)
    {
        let (workload, message) = (workload.into(), cut(how.into(), 200));
        guard.rejected.push(Rejected {
            key,
            value: change.value,
            previous: change.previous,
            workload,
            message,
            time,
        });
    }
    guard.controls.push(Control {
        workload: workload.into(),
        time,
        has_failed: false,
    });
    guard.retry = resource.retry.clone();
    if let Some(record) = &mut guard.alerts {
        record.waiting_since = None;
    }
    News::Reverted(format!(
        "{keys} failed in {workload}, and is taken back: {how}"
    ))
}
