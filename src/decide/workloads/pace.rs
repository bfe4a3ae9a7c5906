//! Which of the workloads that need a rollout get one now: `minInterval`, `maxConcurrent` and back-off.

use super::drift::{Drift, Needs, RollReason};
use super::patches::{Lane, Patches, Slots};
use super::{members::Member, timers::later};
use crate::decide::inject::{Cause, TrialMove};
use crate::model::state::{Name, Snapshot, WorkloadKey};
use jiff::Timestamp;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How long a rollout that does not finish holds its slot.
pub const SLOT_TIME: Duration = Duration::from_mins(10);

/// A patch that has the webhook change the template.
#[derive(Debug, PartialEq)]
pub struct Roll {
    pub workload: WorkloadKey,
    pub cause: Cause,
    pub reason: RollReason,
    /// For the Event that it leaves.
    pub note: String,
    pub slots: Slots,
    pub patch: Value,
}

#[derive(Default)]
pub struct Paced<'a> {
    pub rolls: Vec<Roll>,
    /// Those whose own annotations are to be brought up to date, each with its patch.
    pub annotations: Vec<(WorkloadKey, Value)>,
    /// Those that need a patch and do not get one now, each with when that ends, if time alone ends it.
    pub waiting: BTreeMap<&'a WorkloadKey, (Wait, Option<Timestamp>)>,
}

pub enum Wait {
    FirstLook,
    MinInterval,
    Slot,
    Retry,
}

/// One resource's unfinished rollouts.
#[derive(Default)]
struct Budget<'a> {
    /// Each with when it expires.
    slots: BTreeMap<&'a WorkloadKey, (Lane, Timestamp)>,
    /// Someone waits for a slot in these, so those who have one may not use it twice.
    queues: BTreeSet<Lane>,
}

struct Pacer<'a, 'p> {
    snapshot: Snapshot<'p>,
    patches: &'p Patches,
    budgets: BTreeMap<Name, Budget<'a>>,
}

pub fn pace<'a>(
    all: &[&Needs<'a>],
    without_slots: &BTreeSet<&WorkloadKey>,
    snapshot: Snapshot,
    patches: &Patches,
) -> Paced<'a> {
    let mut pacer = Pacer {
        snapshot,
        patches,
        budgets: BTreeMap::new(),
    };
    for needs in all
        .iter()
        .filter(|needs| !without_slots.contains(needs.member.key))
    {
        pacer.count_unfinished_rollout(needs.member);
    }
    let mut in_turn: Vec<_> = all.iter().filter(|needs| !needs.is_settled()).collect();
    in_turn.sort_by_cached_key(|needs| (pacer.lane(needs.member), pacer.rolled_at(needs.member)));
    let mut paced = Paced::default();
    for needs in in_turn {
        let key = needs.member.key;
        let retry_at = patches.failures.get(key).map(|failure| failure.retry_at);
        if retry_at > Some(snapshot.now) {
            paced.waiting.insert(key, (Wait::Retry, retry_at));
            continue;
        }
        match pacer.roll(needs) {
            Some(Ok(roll)) => {
                paced.rolls.push(roll);
                continue;
            }
            Some(Err(wait)) => drop(paced.waiting.insert(key, wait)),
            None => {}
        }
        if needs.is_worth_annotating {
            paced.annotations.push((key.clone(), needs.patch()));
        }
    }
    paced
}

impl<'a> Pacer<'a, '_> {
    fn count_unfinished_rollout(&mut self, member: &Member<'a>) {
        let progress = member.progress;
        let expires = self.rolled_at(member).map(|at| later(at, SLOT_TIME));
        if let Some(expires) = expires
            .filter(|at| *at > self.snapshot.now && !progress.is_healthy() && !progress.is_frozen())
        {
            let remembered = self
                .patches
                .rolled
                .get(member.key)
                .into_iter()
                .flat_map(|(_, slots)| &slots.budgets);
            let serving = member.served_by().map(|resource| &resource.name);
            self.take_slots(member, serving.chain(remembered), expires);
        }
    }

    fn take_slots<'n>(
        &mut self,
        member: &Member<'a>,
        budgets: impl Iterator<Item = &'n Name>,
        expires: Timestamp,
    ) {
        let slot = (self.lane(member), expires);
        for name in budgets {
            self.budgets
                .entry(name.clone())
                .or_default()
                .slots
                .insert(member.key, slot);
        }
    }

    /// In a rollout of ours, it keeps the one that it began in. A new leader has to guess that.
    fn lane(&self, member: &Member) -> Lane {
        let is_rolling = self
            .rolled_at(member)
            .is_some_and(|at| later(at, SLOT_TIME) > self.snapshot.now);
        let was_healthy = match self.patches.rolled.get(member.key) {
            Some((_, slots)) => slots.lane == Lane::Healthy,
            None => {
                member.progress.replicas.ready > 0 || !member.workload.health_baselines.is_empty()
            }
        };
        if member.progress.is_healthy() || (is_rolling && was_healthy) {
            Lane::Healthy
        } else {
            Lane::Unhealthy
        }
    }

    fn rolled_at(&self, member: &Member) -> Option<Timestamp> {
        let remembered = self.patches.rolled.get(member.key).map(|(at, _)| *at);
        member.rolled_at(self.snapshot.now).max(remembered)
    }

    /// `None` if it needs none.
    fn roll(&mut self, needs: &Needs<'a>) -> Option<Result<Roll, (Wait, Option<Timestamp>)>> {
        let Needs { member, drifts, .. } = needs;
        let (options, injectable) = (needs.roll?, &member.injectable);
        let causes: Vec<_> = drifts
            .iter()
            .filter(|drift| drift.blocked_by.is_none())
            .collect();
        let reason = causes.first()?.reason;
        let serving = member.served_by().map(|resource| resource.name.clone());
        let budgets: BTreeSet<_> = serving
            .chain(causes.iter().map(|drift| drift.budget()))
            .collect();
        if let Err(wait) = self.take_turn(needs, &causes, &budgets) {
            return Some(Err(wait));
        }
        let injected_fields = injectable
            .plan_roll(self.snapshot, injectable, options)
            .on_pod;
        let notes = drifts.iter().map(|drift| drift.note.as_str());
        Some(Ok(Roll {
            workload: member.key.clone(),
            cause: Cause::Roll(injected_fields.fingerprint(), options),
            reason,
            note: notes
                .filter(|note| !note.is_empty())
                .collect::<Vec<_>>()
                .join("; "),
            slots: Slots {
                budgets: budgets.into_iter().collect(),
                lane: self.lane(member),
            },
            patch: needs.patch(),
        }))
    }

    /// Takes its slots, or fails with what it waits for.
    fn take_turn(
        &mut self,
        needs: &Needs<'a>,
        causes: &[&Drift],
        budgets: &BTreeSet<Name>,
    ) -> Result<(), (Wait, Option<Timestamp>)> {
        let (member, now) = (needs.member, self.snapshot.now);
        if !member.key.kind.restarts {
            return Ok(());
        }
        if needs.not_before > Some(now) {
            return Err((Wait::FirstLook, needs.not_before));
        }
        if causes.iter().any(|drift| drift.is_urgent) {
            return Ok(());
        }
        // A join comes last, and goes along with a rollout that is due anyway.
        let joins = needs.roll.is_some_and(|roll| roll.trial == TrialMove::Join);
        let causes = match causes {
            [due @ .., _join] if joins && !due.is_empty() => due,
            all => all,
        };
        if let Some(earliest) = self
            .end_of_min_interval(member, causes)
            .filter(|at| *at > now)
        {
            return Err((Wait::MinInterval, Some(earliest)));
        }
        if !member.progress.is_frozen() {
            self.find_slots(member, causes)
                .map_err(|expiry| (Wait::Slot, expiry))?;
            self.take_slots(member, budgets.iter(), later(now, SLOT_TIME));
        }
        Ok(())
    }

    fn end_of_min_interval(&self, member: &Member, causes: &[&Drift]) -> Option<Timestamp> {
        let intervals = causes.iter().map(|drift| drift.pace().min_interval);
        let interval = intervals
            .chain(member.injectable.reloader_settings().pause_period())
            .max()?;
        Some(later(self.rolled_at(member)?, interval))
    }

    /// Fails with the time at which a slot in its way expires.
    fn find_slots(&mut self, member: &Member, causes: &[&Drift]) -> Result<(), Option<Timestamp>> {
        let lane = self.lane(member);
        for drift in causes {
            let budget = self.budgets.entry(drift.budget()).or_default();
            let others = budget
                .slots
                .iter()
                .filter(|(key, (other, _))| **key != member.key && *other <= lane);
            if budget.queues.contains(&lane)
                || others.clone().count() >= drift.pace().max_concurrent
            {
                budget.queues.insert(lane);
                return Err(others.map(|(_, (_, expires))| *expires).min());
            }
        }
        Ok(())
    }
}
