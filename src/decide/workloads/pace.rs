//! Which of the workloads that need a rollout get one now: `minInterval`, `maxConcurrent` and back-off.

use super::context::Context;
use super::drift::{AnnotationState, Drift, Needs};
use super::guard::Guarded;
use super::member::Member;
use super::{Action, Roll, later};
use crate::model::state::{Name, WorkloadKey};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How long a rollout that does not finish holds its slot.
pub const SLOT_TIME: Duration = Duration::from_mins(10);

#[derive(Default)]
pub struct Paced<'a> {
    pub actions: Vec<Action>,
    /// The workloads that need a rollout and do not get one now.
    pub waiting: BTreeMap<&'a WorkloadKey, Wait>,
}

#[derive(Clone)]
pub enum Wait {
    /// With the workload that goes first, once there is one.
    Trial(Option<WorkloadKey>),
    MinInterval,
    Slot,
    /// With the reason, once the patch has failed often enough to say so.
    Retry(Option<String>),
}

#[derive(Clone, Copy)]
struct Slot {
    expires: Timestamp,
    /// A rollout that may never finish, as its workload was unhealthy already, holds up no healthy one.
    was_healthy: bool,
}

/// One resource's unfinished rollouts.
#[derive(Default)]
struct RolloutBudget<'a> {
    slots: BTreeMap<&'a WorkloadKey, Slot>,
    /// Someone waits for a slot, so those who have one may not use it twice. The second is for unhealthy workloads.
    has_queue: [bool; 2],
}

type Budgets<'a> = BTreeMap<Name, RolloutBudget<'a>>;

pub fn pace<'a>(all: &[Needs<'a>], guarded: &Guarded, context: &mut Context) -> Paced<'a> {
    let mut budgets = slots_in_use(all, context);
    let mut in_turn: Vec<_> = all.iter().collect();
    in_turn.sort_by_cached_key(|needs| {
        (
            !counts_as_healthy(needs.member, context),
            rolled_at(needs.member, context),
        )
    });
    let mut paced = Paced::default();
    for needs in in_turn {
        let key = needs.member.key;
        if needs.roll.is_none() && needs.annotations == AnnotationState::Current {
            context.memory.failures.remove(key);
            continue;
        }
        let failure = context
            .memory
            .failures
            .get(key)
            .map(|failure| (failure.retry_at, failure.reason.clone()));
        if let Some((retry_at, reason)) = failure {
            let is_due = context.has_reached(retry_at);
            if !is_due || reason.is_some() {
                paced.waiting.insert(key, Wait::Retry(reason));
            }
            if !is_due {
                continue;
            }
        }
        let on_trial = guarded
            .waiting
            .get(key)
            .map(|first| Err(Wait::Trial(first.cloned())));
        match on_trial.or_else(|| roll(needs, &mut budgets, context)) {
            Some(Ok(roll)) => {
                paced.actions.push(Action::Roll(roll));
                continue;
            }
            Some(Err(wait)) => {
                paced.waiting.entry(key).or_insert(wait);
            }
            None => {}
        }
        match &needs.annotations {
            AnnotationState::Current => {}
            AnnotationState::Outdated => paced
                .actions
                .push(Action::SyncAnnotations(key.clone(), None)),
            AnnotationState::NeedsBaseline(baseline) => paced
                .actions
                .push(Action::SyncAnnotations(key.clone(), Some(baseline.clone()))),
        }
    }
    paced
}

fn slots_in_use<'a>(all: &[Needs<'a>], context: &Context) -> Budgets<'a> {
    let mut budgets = Budgets::new();
    for member in all.iter().map(|needs| needs.member) {
        let progress = member.progress;
        let Some(expires) = rolled_at(member, context).map(|at| later(at, SLOT_TIME)) else {
            continue;
        };
        if expires <= context.snapshot.now || progress.is_healthy() || progress.is_frozen() {
            continue;
        }
        let slot = Slot {
            expires,
            was_healthy: counts_as_healthy(member, context),
        };
        let remembered = context
            .memory
            .rolled
            .get(member.key)
            .into_iter()
            .flat_map(|(_, budgets)| budgets);
        for name in member
            .served_by()
            .map(|resource| &resource.name)
            .chain(remembered)
        {
            budgets
                .entry(name.clone())
                .or_default()
                .slots
                .insert(member.key, slot);
        }
    }
    budgets
}

/// It is healthy, or was before the rollout that it is in. One that we took everything out of has no mark to say.
fn counts_as_healthy(member: &Member, context: &Context) -> bool {
    let marks = &member.subject.on_workload;
    let is_recent = |at| later(at, SLOT_TIME) > context.snapshot.now;
    member.progress.is_healthy()
        || member.plan.bindings.is_empty()
        || marks
            .healthy_before
            .as_ref()
            .is_some_and(|mark| is_recent(mark.at))
}

fn rolled_at(member: &Member, context: &Context) -> Option<Timestamp> {
    let remembered = context.memory.rolled.get(member.key).map(|(at, _)| *at);
    // A time far ahead is no time that we wrote, and would hold the workload back for good.
    let stored = member
        .subject
        .on_workload
        .rolled_at
        .filter(|at| *at < later(context.snapshot.now, SLOT_TIME));
    stored.max(remembered)
}

/// `None` if it needs none.
fn roll<'a>(
    needs: &Needs<'a>,
    budgets: &mut Budgets<'a>,
    context: &mut Context,
) -> Option<Result<Roll, Wait>> {
    let member = needs.member;
    let causes: Vec<_> = needs
        .drifts
        .iter()
        .filter(|drift| drift.blocked_by.is_none())
        .collect();
    let notes: Vec<_> = needs
        .drifts
        .iter()
        .map(|drift| drift.note.as_str())
        .filter(|note| !note.is_empty())
        .collect();
    let serving = member.served_by().map(|resource| resource.name.clone());
    let names: BTreeSet<_> = serving
        .chain(causes.iter().map(|drift| drift.budget()))
        .collect();
    let roll = Roll {
        workload: member.key.clone(),
        cause: needs.roll?,
        reason: causes.first()?.reason,
        note: notes.join("; "),
        budgets: names.into_iter().collect(),
    };
    if !member.key.kind.restarts {
        return Some(Ok(roll));
    }
    let min_interval = causes
        .iter()
        .map(|drift| drift.pace().min_interval)
        .chain(member.subject.levels().pause_period())
        .max()
        .unwrap_or_default();
    // Undoing a rollout that failed cannot wait.
    let namespace = context.snapshot.namespace;
    let guards = causes
        .iter()
        .filter_map(|drift| namespace.guard_of(drift.resource?));
    let rejected_at = guards
        .flat_map(|guard| &guard.rejected)
        .map(|held| later(held.time, Duration::from_secs(1)))
        .max();

    let last_rollout = rolled_at(member, context).filter(|at| Some(*at) >= rejected_at);
    if last_rollout.is_some_and(|at| !context.has_reached(later(at, min_interval))) {
        return Some(Err(Wait::MinInterval));
    }
    if !member.progress.is_frozen() {
        let slot = Slot {
            expires: later(context.snapshot.now, SLOT_TIME),
            was_healthy: counts_as_healthy(member, context),
        };
        if !has_free_slots(member, slot, &causes, budgets, context) {
            return Some(Err(Wait::Slot));
        }
        for name in &roll.budgets {
            budgets
                .entry(name.clone())
                .or_default()
                .slots
                .insert(member.key, slot);
        }
    }
    Some(Ok(roll))
}

fn has_free_slots(
    member: &Member,
    wanted: Slot,
    causes: &[&Drift],
    budgets: &mut Budgets,
    context: &mut Context,
) -> bool {
    for drift in causes {
        let budget = budgets.entry(drift.budget()).or_default();
        let others = budget
            .slots
            .iter()
            .filter(|(key, slot)| **key != member.key && (slot.was_healthy || !wanted.was_healthy));
        let has_queue = &mut budget.has_queue[usize::from(!wanted.was_healthy)];
        if *has_queue || others.clone().count() >= drift.pace().max_concurrent {
            if let Some(expiry) = others.map(|(_, slot)| slot.expires).min() {
                context.requeue_at(expiry);
            }
            *has_queue = true;
            return false;
        }
    }
    true
}
