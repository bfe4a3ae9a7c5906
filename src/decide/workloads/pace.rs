//! Which of the workloads that need a rollout get one now: `minInterval`, `maxConcurrent` and back-off.

use super::drift::{Drift, RollReason, RolloutPlan};
use super::patches::{HealthClass, Patches, Slots};
use super::{timers::later, workload_info::WorkloadInfo};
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
    slots: BTreeMap<&'a WorkloadKey, (HealthClass, Timestamp)>,
    /// Someone waits for a slot in these, so those who have one may not use it twice.
    queues: BTreeSet<HealthClass>,
}

struct Pacer<'a, 'p> {
    snapshot: Snapshot<'p>,
    patches: &'p Patches,
    budgets: BTreeMap<Name, Budget<'a>>,
}

pub fn pace<'a>(
    all: &[&RolloutPlan<'a>],
    without_slots: &BTreeSet<&WorkloadKey>,
    snapshot: Snapshot,
    patches: &Patches,
) -> Paced<'a> {
    let mut pacer = Pacer {
        snapshot,
        patches,
        budgets: BTreeMap::new(),
    };
    for rollout_plan in all
        .iter()
        .filter(|rollout_plan| !without_slots.contains(rollout_plan.workload.key))
    {
        pacer.count_unfinished_rollout(rollout_plan.workload);
    }
    let mut in_turn: Vec<_> = all
        .iter()
        .filter(|rollout_plan| !rollout_plan.is_settled())
        .collect();
    in_turn.sort_by_cached_key(|rollout_plan| {
        (
            pacer.health_class(rollout_plan.workload),
            pacer.rolled_at(rollout_plan.workload),
        )
    });
    let mut paced = Paced::default();
    for rollout_plan in in_turn {
        let key = rollout_plan.workload.key;
        let retry_at = patches.failures.get(key).map(|failure| failure.retry_at);
        if retry_at > Some(snapshot.now) {
            paced.waiting.insert(key, (Wait::Retry, retry_at));
            continue;
        }
        match pacer.roll(rollout_plan) {
            Some(Ok(roll)) => {
                paced.rolls.push(roll);
                continue;
            }
            Some(Err(wait)) => drop(paced.waiting.insert(key, wait)),
            None => {}
        }
        if rollout_plan.needs_annotation_patch {
            paced.annotations.push((key.clone(), rollout_plan.patch()));
        }
    }
    paced
}

impl<'a> Pacer<'a, '_> {
    fn count_unfinished_rollout(&mut self, workload: &WorkloadInfo<'a>) {
        let progress = workload.progress;
        let expires = self.rolled_at(workload).map(|at| later(at, SLOT_TIME));
        if let Some(expires) = expires
            .filter(|at| *at > self.snapshot.now && !progress.is_healthy() && !progress.is_frozen())
        {
            let remembered = self
                .patches
                .rolled
                .get(workload.key)
                .into_iter()
                .flat_map(|(_, slots)| &slots.budgets);
            let serving = workload.served_by().map(|resource| &resource.name);
            self.take_slots(workload, serving.chain(remembered), expires);
        }
    }

    fn take_slots<'n>(
        &mut self,
        workload: &WorkloadInfo<'a>,
        budgets: impl Iterator<Item = &'n Name>,
        expires: Timestamp,
    ) {
        let slot = (self.health_class(workload), expires);
        for name in budgets {
            self.budgets
                .entry(name.clone())
                .or_default()
                .slots
                .insert(workload.key, slot);
        }
    }

    /// In a rollout of ours, it keeps the one that it began in. A new leader has to guess that.
    fn health_class(&self, workload: &WorkloadInfo) -> HealthClass {
        let is_rolling = self
            .rolled_at(workload)
            .is_some_and(|at| later(at, SLOT_TIME) > self.snapshot.now);
        let was_healthy = match self.patches.rolled.get(workload.key) {
            Some((_, slots)) => slots.health_class == HealthClass::Healthy,
            None => {
                workload.progress.replicas.ready > 0 || !workload.stored.health_baselines.is_empty()
            }
        };
        if workload.progress.is_healthy() || (is_rolling && was_healthy) {
            HealthClass::Healthy
        } else {
            HealthClass::Unhealthy
        }
    }

    fn rolled_at(&self, workload: &WorkloadInfo) -> Option<Timestamp> {
        let remembered = self.patches.rolled.get(workload.key).map(|(at, _)| *at);
        workload.rolled_at(self.snapshot.now).max(remembered)
    }

    /// `None` if it needs none.
    fn roll(
        &mut self,
        rollout_plan: &RolloutPlan<'a>,
    ) -> Option<Result<Roll, (Wait, Option<Timestamp>)>> {
        let RolloutPlan {
            workload, drifts, ..
        } = rollout_plan;
        let (options, injectable) = (rollout_plan.roll?, &workload.injectable);
        let causes: Vec<_> = drifts
            .iter()
            .filter(|drift| drift.blocked_by.is_none())
            .collect();
        let reason = causes.first()?.reason;
        let serving = workload.served_by().map(|resource| resource.name.clone());
        let budgets: BTreeSet<_> = serving
            .chain(causes.iter().map(|drift| drift.budget()))
            .collect();
        if let Err(wait) = self.take_turn(rollout_plan, &causes, &budgets) {
            return Some(Err(wait));
        }
        let injected_fields = injectable
            .plan_roll(self.snapshot, injectable, options)
            .on_pod;
        let notes = drifts.iter().map(|drift| drift.note.as_str());
        Some(Ok(Roll {
            workload: workload.key.clone(),
            cause: Cause::Roll(injected_fields.fingerprint(), options),
            reason,
            note: notes
                .filter(|note| !note.is_empty())
                .collect::<Vec<_>>()
                .join("; "),
            slots: Slots {
                budgets: budgets.into_iter().collect(),
                health_class: self.health_class(workload),
            },
            patch: rollout_plan.patch(),
        }))
    }

    /// Takes its slots, or fails with what it waits for.
    fn take_turn(
        &mut self,
        rollout_plan: &RolloutPlan<'a>,
        causes: &[&Drift],
        budgets: &BTreeSet<Name>,
    ) -> Result<(), (Wait, Option<Timestamp>)> {
        let (workload, now) = (rollout_plan.workload, self.snapshot.now);
        if !workload.key.kind.restarts {
            return Ok(());
        }
        if rollout_plan.not_before > Some(now) {
            return Err((Wait::FirstLook, rollout_plan.not_before));
        }
        if causes.iter().any(|drift| drift.is_urgent) {
            return Ok(());
        }
        // A join comes last, and goes along with a rollout that is due anyway.
        let joins = rollout_plan
            .roll
            .is_some_and(|roll| roll.trial == TrialMove::Join);
        let causes = match causes {
            [due @ .., _join] if joins && !due.is_empty() => due,
            all => all,
        };
        if let Some(earliest) = self
            .end_of_min_interval(workload, causes)
            .filter(|at| *at > now)
        {
            return Err((Wait::MinInterval, Some(earliest)));
        }
        if !workload.progress.is_frozen() {
            self.find_slots(workload, causes)
                .map_err(|expiry| (Wait::Slot, expiry))?;
            self.take_slots(workload, budgets.iter(), later(now, SLOT_TIME));
        }
        Ok(())
    }

    fn end_of_min_interval(&self, workload: &WorkloadInfo, causes: &[&Drift]) -> Option<Timestamp> {
        let intervals = causes.iter().map(|drift| drift.pace().min_interval);
        let interval = intervals
            .chain(workload.injectable.reloader_settings().pause_period())
            .max()?;
        Some(later(self.rolled_at(workload)?, interval))
    }

    /// Fails with the time at which a slot in its way expires.
    fn find_slots(
        &mut self,
        workload: &WorkloadInfo,
        causes: &[&Drift],
    ) -> Result<(), Option<Timestamp>> {
        let health_class = self.health_class(workload);
        for drift in causes {
            let budget = self.budgets.entry(drift.budget()).or_default();
            let others = budget
                .slots
                .iter()
                .filter(|(key, (other, _))| **key != workload.key && *other <= health_class);
            if budget.queues.contains(&health_class)
                || others.clone().count() >= drift.pace().max_concurrent
            {
                budget.queues.insert(health_class);
                return Err(others.map(|(_, (_, expires))| *expires).min());
            }
        }
        Ok(())
    }
}
