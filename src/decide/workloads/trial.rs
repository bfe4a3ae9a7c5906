//! `onFailure: Revert`: one workload goes first, and a change that fails there or later is rejected.
//!
//! Taking back a kill switch for an unrelated crash is worse than doing nothing, so only a workload that was healthy
//! before, and has changed in no other way, gives a verdict.

use super::context::Context;
use super::drift::Needs;
use super::inspection::Inspection;
use super::member::Member;
use super::pod_values::Trouble;
use super::{Action, RollReason};
use crate::api::names;
use crate::model::state::guard::{Guard, Trial};
use crate::model::state::{Name, Namespace, Resource, WorkloadKey};
use crate::text::some_of;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// A new state for a resource's guard.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    pub resource: Name,
    pub secret: Name,
    guard: Guard,
    /// For a rejection: what was taken back, and why.
    pub note: Option<String>,
}

impl Verdict {
    /// Conditional on the version that we saw, so that it never falls on a change that has joined since.
    pub fn patch(&self, namespace: &Namespace) -> Option<Value> {
        let version = namespace.secret(&self.secret)?.resource_version.to_string();
        Some(
            json!({"metadata": {"resourceVersion": version, "annotations": {names::GUARD: self.guard.text()}}}),
        )
    }
}

#[derive(Default)]
pub struct Guarded<'a> {
    pub actions: Vec<Action>,
    /// The workloads that may not roll now, each with the one that it waits for, if that is known.
    pub waiting: BTreeMap<&'a WorkloadKey, Option<&'a WorkloadKey>>,
    /// The resources whose change is being taken back this moment.
    pub reverting: BTreeSet<&'a str>,
}

/// Of one workload, in one trial.
#[derive(PartialEq)]
enum Standing {
    /// It needs the change, and could give a verdict on it.
    Candidate,
    /// It needs the change, and could not.
    Due,
    Trying,
    Passed,
    Failed(String),
    NoVerdict,
}

pub fn guard<'a>(all: &[Needs<'a>], context: &mut Context<'a, '_>) -> Guarded<'a> {
    let namespace = context.snapshot.namespace;
    let mut guarded = Guarded::default();
    let mut firsts = Vec::new();
    let mut frozen = Vec::new();
    for resource in namespace.all_resources() {
        let Some(guard) = namespace.guard_of(resource) else {
            continue;
        };
        let served: Vec<_> = all
            .iter()
            .filter(|needs| needs.member.binding_of(resource).is_some())
            .collect();
        let due = || {
            served
                .iter()
                .filter(|needs| is_due(needs, resource))
                .map(|needs| needs.member.key)
        };
        let step = match &guard.trial {
            _ if guard.is_reverting => Step::Stop(None),
            Some(trial) => next_step(resource, guard, trial, &served, context),
            None => continue,
        };
        let next = match step {
            Step::Stop(rejection) => {
                frozen.extend(due());
                if guard.is_reverting || rejection.is_some() {
                    guarded.reverting.insert(&resource.name);
                }
                rejection.map(|(guard, note)| (guard, Some(note)))
            }
            Step::First(first) => {
                firsts.push(first);
                guarded.waiting.extend(due().map(|key| (key, Some(first))));
                None
            }
            Step::All(next) => next.map(|guard| (guard, None)),
        };
        let secret = Name::from(&*resource.claim.target);
        guarded.actions.extend(next.map(|(guard, note)| {
            Action::Judge(Verdict {
                resource: resource.name.clone(),
                secret,
                guard,
                note,
            })
        }));
    }
    // Two trials must not wait for each other's first workload.
    guarded.waiting.retain(|key, _| !firsts.contains(key));
    guarded
        .waiting
        .extend(frozen.into_iter().map(|key| (key, None)));
    guarded
}

/// Who may take the change now.
enum Step<'a> {
    /// Nobody. With the rejection and its note, if this is one.
    Stop(Option<(Guard, String)>),
    First(&'a WorkloadKey),
    /// With the guard's next state, if it has one.
    All(Option<Guard>),
}

fn next_step<'a>(
    resource: &Resource,
    guard: &Guard,
    trial: &Trial,
    served: &[&Needs<'a>],
    context: &mut Context,
) -> Step<'a> {
    if !context
        .inspection_of(resource)
        .is_some_and(Inspection::has_looked)
    {
        return Step::Stop(None);
    }
    let standings: Vec<_> = served
        .iter()
        .map(|needs| (needs.member, standing(needs, resource, trial, context)))
        .collect();
    let with = |wanted: Standing| {
        standings
            .iter()
            .filter(move |(_, standing)| *standing == wanted)
            .map(|(member, _)| *member)
    };
    let failure = standings
        .iter()
        .find_map(|(member, standing)| match standing {
            Standing::Failed(what) => Some((member.key.to_string(), what)),
            _ => None,
        });
    if let Some((workload, what)) = failure {
        // A suspended resource's Secret stays as it is.
        if resource
            .config
            .as_ref()
            .is_some_and(|config| config.suspend)
        {
            return Step::Stop(None);
        }
        let failed = guard.clone().failed(
            &workload,
            what,
            resource.retry.clone(),
            context.snapshot.now,
        );
        let note = format!(
            "{} failed in {workload}, and is taken back: {what}",
            some_of(failed.rejected.iter().skip(guard.rejected.len()), 8)
        );
        return Step::Stop(Some((failed, note)));
    }
    if [Standing::Candidate, Standing::Due, Standing::Trying]
        .into_iter()
        .all(|open| with(open).next().is_none())
    {
        return Step::All(Some(guard.clone().accepted()));
    }
    if trial.has_passed {
        return Step::All(None);
    }
    if with(Standing::Passed).next().is_some() {
        return Step::All(Some(guard.clone().passed()));
    }
    let order = |member: &&'a Member<'a>| {
        let is_canary = [
            member.subject.object.metadata.annotation(|a| &a.canary),
            member.subject.pod.annotation(|a| &a.canary),
        ]
        .contains(&Some("true"));
        (
            !member.has_tried(resource, trial, context.snapshot),
            !is_canary,
            member.key.kind.name != "Deployment",
            &member.key.name,
        )
    };
    let first = with(Standing::Trying)
        .next()
        .or_else(|| with(Standing::Candidate).min_by_key(order));
    first.map_or(Step::All(None), |member| Step::First(member.key))
}

fn is_due(needs: &Needs, resource: &Resource) -> bool {
    needs.drifts.iter().any(|drift| {
        drift.reason == RollReason::Restarted
            && drift.blocked_by.is_none()
            && drift.is_for(resource)
    })
}

fn standing(needs: &Needs, resource: &Resource, trial: &Trial, context: &mut Context) -> Standing {
    let member = needs.member;
    let progress = member.progress;
    let has_tried = member.has_tried(resource, trial, context.snapshot);
    let probation_is_over = has_tried
        && member
            .probation_end(resource)
            .is_none_or(|end| context.has_reached(end));
    let is_fresh = context
        .inspection_of(resource)
        .is_some_and(Inspection::is_fresh);
    let pods = context.pods_of(member, resource);
    let replaces_pods =
        progress.halt.is_none() && !(progress.is_healthy() && progress.replicas.all == 0);
    if is_due(needs, resource) {
        let is_well =
            has_tried || (progress.is_healthy() && !pods.is_some_and(|pods| pods.was_failing));
        return match context.memory.failures.get(member.key) {
            Some(failure) if failure.reason.is_some() => Standing::NoVerdict,
            _ if is_well && replaces_pods => Standing::Candidate,
            _ => Standing::Due,
        };
    }
    let is_coming_up = pods.is_some_and(|pods| pods.is_soaking);
    match pods.and_then(|pods| pods.trouble.as_ref()) {
        _ if !has_tried => Standing::NoVerdict,
        Some(Trouble::Failed(what)) => Standing::Failed(what.clone()),
        Some(_) => Standing::NoVerdict,
        None if is_coming_up => Standing::Trying,
        None if !replaces_pods => Standing::NoVerdict,
        None if is_fresh && progress.is_healthy() && pods.is_none_or(|pods| pods.outdated == 0) => {
            Standing::Passed
        }
        None if is_fresh && probation_is_over => Standing::NoVerdict,
        None => Standing::Trying,
    }
}
