//! Which of the workloads that need a rollout get one now: `minInterval`, `maxConcurrent` and back-off.

use super::action::{Action, Roll, Slots};
use super::clock::{Clock, later};
use super::drift::Drift;
use super::durations::ROLLOUT_TIME;
use super::patches::Patches;
use super::rollout::RolloutPlan;
use super::trial::{TrialOrder, Trials};
use super::workload_info::WorkloadInfo;
use crate::decide::inject::Cause;
use crate::model::spec::resource::Reload;
use crate::model::state::{Name, Resource, WorkloadKey};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Paced<'a> {
    pub actions: Vec<Action>,
    /// The workloads that need a patch and do not get one now.
    pub waiting: BTreeMap<&'a WorkloadKey, Wait>,
}

#[derive(displaydoc::Display)]
pub enum Wait {
    #[displaydoc("it waits for its Pods to show how they do before the change")]
    Baseline,
    #[displaydoc("it waits for minInterval")]
    MinInterval,
    #[displaydoc("it waits for a slot under maxConcurrent")]
    Slot,
    #[displaydoc("it waits to be patched again after a failure")]
    Retry,
}

impl Paced<'_> {
    /// Returns why a workload that has a drift or an order gets no patch now.
    pub fn reason_to_wait(&self, plan: &RolloutPlan) -> Option<String> {
        let blocked = plan.drifts.first().filter(|_| plan.roll.is_none());
        let wait = self.waiting.get(plan.workload.key).map(Wait::to_string);
        wait.or_else(|| Some(blocked?.blocked_by.as_ref()?.to_string()))
    }
}

/// One resource's unfinished rollouts.
#[derive(Default)]
struct Budget<'a> {
    /// The value is true if the workload was unhealthy before its rollout.
    slots: BTreeMap<&'a WorkloadKey, bool>,
    /// A workload of this health waits for a slot, so those who have one may not use it twice.
    queues: BTreeSet<bool>,
}

struct Pacer<'a, 'p> {
    clock: &'p Clock,
    patches: &'p Patches,
    budgets: BTreeMap<Name, Budget<'a>>,
}

pub fn pace<'a>(
    plans: &[RolloutPlan<'a>],
    trials: &Trials,
    patches: &Patches,
    clock: &Clock,
) -> Paced<'a> {
    let mut pacer = Pacer {
        clock,
        patches,
        budgets: BTreeMap::new(),
    };
    let mut in_turn = Vec::new();
    for plan @ RolloutPlan { workload, .. } in plans {
        if !trials.without_slots.contains(workload.key) {
            pacer.count_unfinished_rollout(workload);
        }
        let order = trials.orders.get(workload.key);
        if order.is_some() || !plan.is_settled() {
            in_turn.push((plan, order));
        }
    }
    in_turn.sort_by_cached_key(|(plan, _)| {
        (
            pacer.was_unhealthy(plan.workload),
            pacer.rolled_at(plan.workload),
        )
    });
    let mut paced = Paced::default();
    for (plan, order) in in_turn {
        let key = plan.workload.key;
        let failure = patches.failures.get(key);
        if failure.is_some_and(|failure| !clock.has_reached(failure.retry_at)) {
            paced.waiting.insert(key, Wait::Retry);
            continue;
        }
        match pacer.roll(plan, order) {
            Some(Ok(roll)) => {
                paced.actions.push(Action::Roll(roll));
                continue;
            }
            Some(Err(wait)) => drop(paced.waiting.insert(key, wait)),
            None => {}
        }
        if plan.needs_annotation_patch {
            let patch = plan.patch(None);
            paced
                .actions
                .push(Action::SyncAnnotations(key.clone(), patch));
        }
    }
    paced
}

impl<'a> Pacer<'a, '_> {
    fn count_unfinished_rollout(&mut self, workload: &WorkloadInfo<'a>) {
        let is_moving = !workload.progress.is_healthy() && !workload.progress.is_halted();
        let is_recent = |at| !self.clock.has_passed(ROLLOUT_TIME, at);
        if is_moving && self.rolled_at(workload).is_some_and(is_recent) {
            let remembered = self.patches.rolled.get(workload.key).into_iter();
            let remembered = remembered.flat_map(|(_, slots)| &slots.budgets);
            let serving = workload.served_by().map(|resource| &resource.name);
            self.take_slots(workload, serving.chain(remembered));
        }
    }

    fn take_slots<'n>(
        &mut self,
        workload: &WorkloadInfo<'a>,
        budgets: impl Iterator<Item = &'n Name>,
    ) {
        let was_unhealthy = self.was_unhealthy(workload);
        for name in budgets {
            let budget = self.budgets.entry(name.clone()).or_default();
            budget.slots.insert(workload.key, was_unhealthy);
        }
    }

    /// In a rollout of ours, a workload counts by its health at the start. A new leader has to guess that.
    fn was_unhealthy(&self, workload: &WorkloadInfo) -> bool {
        let is_rolling = self
            .rolled_at(workload)
            .is_some_and(|at| later(at, ROLLOUT_TIME) > self.clock.now);
        let was_healthy = match self.patches.rolled.get(workload.key) {
            Some((_, slots)) => !slots.was_unhealthy,
            None => {
                workload.progress.replicas.ready > 0
                    || workload
                        .served_by()
                        .any(|one| workload.stored_baseline(one).is_some())
            }
        };
        !(workload.progress.is_healthy() || (is_rolling && was_healthy))
    }

    fn rolled_at(&self, workload: &WorkloadInfo) -> Option<Timestamp> {
        let remembered = self.patches.rolled.get(workload.key).map(|(at, _)| *at);
        workload.rolled_at().max(remembered)
    }

    /// Returns `None` if the workload needs no rollout.
    fn roll(
        &mut self,
        plan: &RolloutPlan<'a>,
        order: Option<&TrialOrder>,
    ) -> Option<Result<Roll, Wait>> {
        let (workload, injectable) = (plan.workload, &plan.workload.injectable);
        let options = order.map(|order| order.options).or(plan.roll)?;
        let drifts = plan
            .drifts
            .iter()
            .chain(order.and_then(|order| order.drift.as_ref()));
        let causes: Vec<_> = drifts
            .clone()
            .filter(|drift| drift.blocked_by.is_none())
            .collect();
        let serving = workload.served_by().map(|resource| resource.name.clone());
        let budgets: BTreeSet<_> = serving
            .chain(causes.iter().map(|one| one.budget()))
            .collect();
        // A join comes last, and goes along with a rollout that is due anyway.
        let paced_by = match &causes[..] {
            [due @ .., _join] if options.joins_trial && !due.is_empty() => due,
            all => all,
        };
        if let Err(wait) = self.take_turn(plan, paced_by, &budgets) {
            return Some(Err(wait));
        }
        let expected = injectable.plan_roll(workload.snapshot, injectable, options);
        let notes = drifts.map(|drift| drift.note.as_str());
        let notes: Vec<_> = notes.filter(|note| !note.is_empty()).collect();
        Some(Ok(Roll {
            workload: workload.key.clone(),
            cause: Cause::Roll(expected.on_pod.fingerprint(), options),
            reason: causes.first()?.reason,
            note: notes.join("; "),
            slots: Slots {
                budgets: budgets.into_iter().collect(),
                was_unhealthy: self.was_unhealthy(workload),
            },
            patch: plan.patch(order.and_then(|order| order.baseline.as_ref())),
        }))
    }

    /// Takes the workload's slots, or fails with what it waits for.
    fn take_turn(
        &mut self,
        plan: &RolloutPlan<'a>,
        causes: &[&Drift],
        budgets: &BTreeSet<Name>,
    ) -> Result<(), Wait> {
        let (workload, clock) = (plan.workload, self.clock);
        let is_ahead = |time: Option<Timestamp>| time.is_some_and(|time| !clock.has_reached(time));
        if !workload.key.kind.restarts {
            return Ok(());
        }
        if is_ahead(plan.not_before) {
            return Err(Wait::Baseline);
        }
        if causes.iter().any(|drift| drift.is_urgent) {
            return Ok(());
        }
        if is_ahead(self.end_of_min_interval(workload, causes)) {
            return Err(Wait::MinInterval);
        }
        if !workload.progress.is_halted() {
            self.find_slots(workload, causes)?;
            self.take_slots(workload, budgets.iter());
        }
        Ok(())
    }

    fn end_of_min_interval(&self, workload: &WorkloadInfo, causes: &[&Drift]) -> Option<Timestamp> {
        let paced = if causes.iter().any(|one| one.skips_min_interval) {
            &[]
        } else {
            causes
        };
        let intervals = paced.iter().map(|one| limits(one, workload).min_interval);
        let interval = intervals
            .chain(workload.injectable.reloader_settings().pause_period())
            .max()?;
        Some(later(self.rolled_at(workload)?, interval))
    }

    fn find_slots(&mut self, workload: &WorkloadInfo, causes: &[&Drift]) -> Result<(), Wait> {
        let is_unhealthy = self.was_unhealthy(workload);
        for drift in causes {
            let budget = self.budgets.entry(drift.budget()).or_default();
            let slots = budget.slots.iter();
            let taken =
                slots.filter(|(key, other)| **key != workload.key && (is_unhealthy || !**other));
            let is_full = taken.count() >= limits(drift, workload).max_concurrent;
            if is_full || budget.queues.contains(&is_unhealthy) {
                budget.queues.insert(is_unhealthy);
                return Err(Wait::Slot);
            }
        }
        Ok(())
    }
}

/// An orphan is taken out at the pace of a resource that still serves the workload.
fn limits(drift: &Drift, workload: &WorkloadInfo) -> Reload {
    let resource = drift.resource.or(workload.served_by().next());
    resource.map_or_else(Reload::default, Resource::reload)
}
