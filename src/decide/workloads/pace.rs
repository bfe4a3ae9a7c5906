//! Which of the workloads that need a rollout get one now: `minInterval`, `maxConcurrent` and back-off.

use super::drift::{AnnotationState, Drift, Needs};
use super::memory::Fact;
use super::{Action, Pass, Roll, later};
use crate::model::state::{Name, WorkloadKey};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How long a rollout that does not finish holds its slot.
pub const SLOT_TIME: Duration = Duration::from_secs(600);
/// Reloader takes milliseconds, and a report that is withdrawn at once is only churn.
const REPORT_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
struct RolloutBudget<'a> {
    /// The unfinished rollouts, each with the time at which it gives up its slot.
    rolling: BTreeMap<&'a WorkloadKey, Timestamp>,
    /// Someone waits for a slot, so those who have one may not use it twice.
    has_queue: bool,
}

impl<'a> Pass<'a, '_> {
    pub(super) fn pace(&mut self, mut all: Vec<Needs<'a>>) {
        let mut budgets = BTreeMap::<Name, RolloutBudget>::new();
        for needs in &all {
            let key = needs.member.key;
            let workload = needs.member.workload;
            let expiry = self.rolled_at(needs).map(|at| later(at, SLOT_TIME));
            if let Some(expiry) = expiry
                .filter(|expiry| *expiry > self.snapshot.now && !workload.settled && !workload.held)
            {
                let remembered = self
                    .memory
                    .rolled
                    .get(key)
                    .into_iter()
                    .flat_map(|(_, budgets)| budgets);
                for budget in needs
                    .served_by
                    .iter()
                    .map(|resource| &resource.name)
                    .chain(remembered)
                {
                    budgets
                        .entry(budget.clone())
                        .or_default()
                        .rolling
                        .insert(key, expiry);
                }
            }
        }
        all.sort_by_cached_key(|needs| self.rolled_at(needs));
        for needs in &all {
            self.advance(needs, &mut budgets);
        }
    }

    fn rolled_at(&self, needs: &Needs) -> Option<Timestamp> {
        let remembered = self.memory.rolled.get(needs.member.key).map(|(at, _)| *at);
        // A time far ahead is no time that we wrote, and would hold the workload back for good.
        let stored = needs
            .member
            .subject
            .on_workload
            .rolled_at
            .filter(|at| *at < later(self.snapshot.now, SLOT_TIME));
        stored.max(remembered)
    }

    fn advance(&mut self, needs: &Needs<'a>, budgets: &mut BTreeMap<Name, RolloutBudget<'a>>) {
        let key = needs.member.key;
        let workload = needs.member.workload;
        let causes: Vec<_> = needs
            .drifts
            .iter()
            .filter(|drift| drift.blocked_by.is_none())
            .collect();
        if causes.is_empty() && needs.annotations == AnnotationState::Current {
            self.memory.failures.remove(key);
        }
        let failure = self
            .memory
            .failures
            .get(key)
            .map(|failure| (failure.retry_at, failure.reason.clone()));
        let (retry_at, failure) = failure.unwrap_or((Timestamp::MIN, None));
        let mut obstacle = "it is being restarted";
        if self.reached(retry_at) {
            match needs
                .fingerprint
                .filter(|_| !causes.is_empty())
                .map(|marks| (marks, self.take_slot(needs, &causes, budgets)))
            {
                Some((fingerprint, Ok(()))) => {
                    let message = needs
                        .drifts
                        .iter()
                        .map(|drift| drift.note.as_str())
                        .filter(|message| !message.is_empty());
                    let note = message.collect::<Vec<_>>().join("; ");
                    let budgets = causes.iter().map(|drift| drift.budget()).collect();
                    self.decision.actions.push(Action::Roll(Roll {
                        workload: key.clone(),
                        fingerprint,
                        reason: causes[0].reason,
                        note,
                        budgets,
                    }));
                }
                waiting => {
                    obstacle = waiting.and_then(|(_, slot)| slot.err()).unwrap_or(obstacle);
                    match &needs.annotations {
                        AnnotationState::Current => {}
                        AnnotationState::Outdated => self
                            .decision
                            .actions
                            .push(Action::SyncAnnotations(key.clone(), None)),
                        AnnotationState::NeedsBaseline(baseline) => self
                            .decision
                            .actions
                            .push(Action::SyncAnnotations(key.clone(), Some(baseline.clone()))),
                    }
                }
            }
        }

        let mut behind = BTreeMap::new();
        if workload.held && !workload.settled && self.rolled_at(needs).is_some() {
            behind.extend(needs.served_by.iter().map(|resource| {
                (
                    &resource.name,
                    "it is paused or OnDelete, and keeps its old Pods",
                )
            }));
        }
        for (drift, resource) in needs
            .drifts
            .iter()
            .filter_map(|drift| Some((drift, drift.resource?)))
        {
            behind.insert(
                &resource.name,
                drift.blocked_by.or(failure.as_deref()).unwrap_or(obstacle),
            );
        }
        for (resource, reason) in behind {
            // After a restart of ours, what status already says must not vanish for a second.
            let is_reported = self
                .snapshot
                .namespace
                .resources
                .get(resource)
                .is_some_and(|resource| resource.status.behind > 0);
            if self.lasted(
                Fact::Behind {
                    workload: key.clone(),
                    resource: resource.clone(),
                },
                REPORT_AFTER,
            ) || is_reported
            {
                self.report(resource, key, reason);
            }
        }
    }

    fn take_slot(
        &mut self,
        needs: &Needs<'a>,
        causes: &[&Drift],
        budgets: &mut BTreeMap<Name, RolloutBudget<'a>>,
    ) -> Result<(), &'static str> {
        let key = needs.member.key;
        let workload = needs.member.workload;
        let min_interval = causes
            .iter()
            .map(|drift| drift.pace().min_interval)
            .max()
            .unwrap_or_default();
        if self
            .rolled_at(needs)
            .is_some_and(|at| key.kind.restarts && !self.reached(later(at, min_interval)))
        {
            return Err("it waits for minInterval");
        }
        if !key.kind.restarts || workload.held {
            return Ok(());
        }
        for drift in causes {
            let budget = budgets.entry(drift.budget()).or_default();
            let others = budget.rolling.keys().filter(|other| **other != key).count();
            if others >= drift.pace().max_concurrent || budget.has_queue {
                budget.has_queue = true;
                if let Some(expiry) = budget.rolling.values().min() {
                    self.requeue_at(*expiry);
                }
                return Err("it waits for a slot under maxConcurrent");
            }
        }
        let served = needs.served_by.iter().map(|resource| resource.name.clone());
        for budget in served
            .chain(causes.iter().map(|drift| drift.budget()))
            .collect::<BTreeSet<_>>()
        {
            budgets
                .entry(budget)
                .or_default()
                .rolling
                .insert(key, later(self.snapshot.now, SLOT_TIME));
        }
        Ok(())
    }
}
