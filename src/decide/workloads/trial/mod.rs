//! `onFailure: Revert`: who joins an open trial, and whether it has passed.

mod machine;
mod repair;
mod role;

pub use repair::pods_in_the_way;

use super::drift::Needs;
use super::patches::Patches;
use super::standing::{Account, Row, Standing, Step};
use super::timers::{Timer, Timers};
use crate::api::{Rejected, names, whole_seconds};
use crate::decide::inject::TrialMove;
use crate::model::state::guard::{Control, Guard, Stage, Trial};
use crate::model::state::{Name, Namespace, Resource, Side, Snapshot, WorkloadKey};
use crate::text::{cut, some_of};
use jiff::Timestamp;
use machine::{Facts, Next, Role};
use role::{Casting, Elsewhere};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// A new state for a resource's guard.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    pub resource: Name,
    pub secret: Name,
    guard: Guard,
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
        let version = namespace.secret(&self.secret)?.resource_version.to_string();
        let annotations = json!({names::GUARD: self.guard.text()});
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
    /// The resources that wait for their turn, each with the one whose turn it is.
    pub queued: BTreeMap<&'a str, &'a str>,
    pub timers: Vec<Timer>,
    pub deadlines: Vec<Timestamp>,
}

/// One workload in one trial.
struct Part<'r, 'a> {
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
    let mut taken = BTreeMap::<&WorkloadKey, &str>::new();
    for (account, stored) in guarded {
        let resource = account.resource;
        let mut guard = repair::judge_controls(account, stored.clone());
        let mut news = None;
        trials.repair(account, stored);
        if let Some(trial) = &stored.trial {
            let casting = Casting {
                resource,
                trial,
                snapshot,
                timers,
            };
            let parts = trials.cast(account, &casting, &elsewhere);
            let keys = || {
                parts
                    .iter()
                    .filter(|part| part.role != Role::NoVerdict)
                    .map(|part| part.needs.member.key)
            };
            let rival = keys()
                .find_map(|key| taken.get(key).copied())
                .filter(|_| trial.stage == Stage::Waiting);
            let roles: Vec<_> = parts
                .iter()
                .map(|part| (part.needs.member.key.to_string(), part.role.clone()))
                .collect();
            let facts = Facts {
                has_secrets: snapshot.namespace.has_secrets_of(trial),
                has_turn: rival.is_none(),
                roles: &roles,
                timeout: resource.reload().timeout,
                now: snapshot.now,
            };
            match rival {
                Some(rival) => drop(trials.queued.insert(&resource.name, rival)),
                None => taken.extend(keys().map(|key| (key, &*resource.name))),
            }
            match machine::next(trial, &facts) {
                Next::Stay(deadline) => {
                    trials.deadlines.extend(deadline);
                    trials.order(&parts, account, trial, facts.has_secrets);
                }
                next => news = apply(next, &mut guard, account, snapshot.now),
            }
        }
        // What has moved since the last look could change the verdict.
        if guard != *stored && account.survey.is_fresh() {
            let (secret, resource) = (resource.claim.target[..].into(), resource.name.clone());
            trials.verdicts.push(Verdict {
                resource,
                secret,
                guard,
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
    ) -> Vec<Part<'r, 'a>> {
        let mut parts = Vec::new();
        for (row, needs) in account.served() {
            let elsewhere = elsewhere.get(needs.member.key).copied().unwrap_or_default();
            let (role, timers) = casting.role(row, needs.member, elsewhere);
            self.timers.extend(timers);
            parts.push(Part {
                row,
                needs,
                role,
                refuses_patches: elsewhere.refuses_patches,
            });
        }
        parts.sort_by_cached_key(
            |Part {
                 row, needs, role, ..
             }| {
                let (key, subject) = (needs.member.key, &needs.member.subject);
                let marks = [
                    subject.object.metadata.annotation(|a| &a.canary),
                    subject.pod.annotation(|a| &a.canary),
                ];
                let is_a_moment_away =
                    row.is_at_rest() && row.staying().any(|pod| pod.is_settling());
                (
                    !marks.contains(&Some("true")),
                    key.kind.name != "Deployment",
                    *role != Role::Fit && !is_a_moment_away,
                    key.name.clone(),
                )
            },
        );
        parts
    }

    fn order(
        &mut self,
        parts: &[Part<'_, 'a>],
        account: &Account<'a>,
        trial: &Trial,
        has_secrets: bool,
    ) {
        let resource = account.resource;
        for Part {
            row, needs, role, ..
        } in parts.iter().filter(|_| account.survey.listed_at.is_some())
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
        let is_rolling = |part: &&Part| {
            part.role == Role::Trying
                && !matches!(part.row.standing, Standing::OnTheWay(Step::Soaking, _))
        };
        let room = match trial.stage {
            _ if !has_secrets || !account.survey.is_fresh() => 0,
            Stage::First => usize::from(parts.iter().all(|part| part.role != Role::Trying)),
            Stage::Rest => resource
                .reload()
                .max_concurrent
                .saturating_sub(parts.iter().filter(is_rolling).count()),
            Stage::Waiting | Stage::Passed => 0,
        };
        let is_next = |part: &&Part| {
            // One that has refused the patch is asked again, for as long as it is waited for.
            let is_fit = part.role == Role::Fit
                || (part.role == Role::Unready && part.refuses_patches && part.row.is_at_rest());
            is_fit
                && (trial.stage == Stage::Rest
                    || trial.first == Some(part.needs.member.key.to_string()))
        };
        for Part { row, needs, .. } in parts.iter().filter(is_next).take(room) {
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
            guard.untried = None;
            Some(News::Passed(format!("{keys} has passed its trial")))
        }
        Next::AcceptUntried(why) => {
            enter(Stage::Passed);
            let has_pods = account.rows.iter().any(|row| {
                !row.pods.is_empty()
                    || row
                        .needs
                        .is_some_and(|needs| needs.member.progress.replicas.wanted > 0)
            });
            guard.untried = has_pods.then(|| format!("{keys} was accepted untried, as {why}"));
            guard.untried.clone().map(News::Untried)
        }
        Next::Reject { workload, how } => {
            reject(guard, account.resource, workload, how, whole_seconds(now));
            Some(News::Reverted(format!(
                "{keys} failed in {workload}, and is taken back: {how}"
            )))
        }
    }
}

fn reject(guard: &mut Guard, resource: &Resource, workload: &str, how: &str, time: Timestamp) {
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
}
