//! `onFailure: Revert`: one workload goes first, and a change that fails there or later is rejected.
//!
//! Taking back a kill switch for an unrelated crash is worse than doing nothing, so only a workload that was healthy
//! before, and has changed in no other way, gives a verdict.

use super::drift::{Needs, RollReason};
use super::members::{Control, Member, PodOwner};
use super::patches::Patches;
use super::standing::{Account, Row, Standing, Step};
use crate::api::names;
use crate::model::state::guard::{Guard, Trial};
use crate::model::state::{Name, Namespace, Resource, Snapshot, WorkloadKey};
use crate::model::workload::OwnerReference;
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
        let annotations = json!({names::GUARD: self.guard.text()});
        Some(json!({"metadata": {"resourceVersion": version, "annotations": annotations}}))
    }
}

#[derive(Default)]
pub struct Trials<'a> {
    pub verdicts: Vec<Verdict>,
    /// The workloads that may not roll now, each with the one that it waits for, if that is known.
    pub waiting: BTreeMap<&'a WorkloadKey, Option<&'a WorkloadKey>>,
    /// The resources whose change is being taken back this moment.
    pub reverting: BTreeSet<&'a str>,
}

/// The part that one workload has in one trial.
#[derive(PartialEq)]
enum Role<'a> {
    /// It needs the change, and could give a verdict on it.
    Candidate,
    /// It needs the change, and could not.
    Due,
    Trying,
    Passed,
    Failed(&'a str),
    NoVerdict,
}

/// The resources whose change each workload has yet to prove.
type Changes<'a> = BTreeMap<&'a PodOwner, Vec<&'a Resource>>;

/// Who may take the change now.
enum Admission<'a> {
    Nobody,
    Rejected(Guard, String),
    First(&'a WorkloadKey),
    /// With the guard's next state, if it has one.
    All(Option<Guard>),
}

pub fn judge<'a>(accounts: &[Account<'a>], snapshot: Snapshot, patches: &Patches) -> Trials<'a> {
    let mut trials = Trials::default();
    let mut changes = Changes::new();
    for account in accounts {
        for row in account.rows.iter().filter(|row| row.before.is_some()) {
            changes
                .entry(&row.owner)
                .or_default()
                .push(account.resource);
        }
    }
    let mut firsts = Vec::new();
    let mut frozen = Vec::new();
    for account in accounts {
        let resource = account.resource;
        let Some(guard) = snapshot.namespace.guard_of(resource) else {
            continue;
        };
        let admission = match &guard.trial {
            _ if guard.is_reverting => Admission::Nobody,
            Some(trial) => admission(account, guard, trial, snapshot, patches, &changes),
            None => continue,
        };
        let due = served(account)
            .filter(|(_, needs)| is_due(needs, resource))
            .map(|(_, needs)| needs.member.key);
        if guard.is_reverting || matches!(admission, Admission::Rejected(..)) {
            trials.reverting.insert(&resource.name);
        }
        let verdict = |guard, note| Verdict {
            resource: resource.name.clone(),
            secret: resource.claim.target[..].into(),
            guard,
            note,
        };
        match admission {
            Admission::Nobody => frozen.extend(due),
            Admission::Rejected(guard, note) => {
                frozen.extend(due);
                trials.verdicts.push(verdict(guard, Some(note)));
            }
            Admission::First(first) => {
                firsts.push(first);
                trials.waiting.extend(due.map(|key| (key, Some(first))));
            }
            Admission::All(next) => trials
                .verdicts
                .extend(next.map(|guard| verdict(guard, None))),
        }
    }
    // Two trials must not wait for each other's first workload.
    trials.waiting.retain(|key, _| !firsts.contains(key));
    trials
        .waiting
        .extend(frozen.into_iter().map(|key| (key, None)));
    trials
}

fn served<'r, 'a>(account: &'r Account<'a>) -> impl Iterator<Item = (&'r Row<'a>, &'a Needs<'a>)> {
    let workloads = account
        .rows
        .iter()
        .filter_map(|row| Some((row, row.needs?)));
    workloads.filter(|(_, needs)| needs.member.binding_of(account.resource).is_some())
}

fn admission<'a>(
    account: &Account<'a>,
    guard: &Guard,
    trial: &Trial,
    snapshot: Snapshot,
    patches: &Patches,
    changes: &Changes,
) -> Admission<'a> {
    let resource = account.resource;
    if account.survey.listed_at.is_none() {
        return Admission::Nobody;
    }
    let roles = served(account).map(|(row, needs)| {
        // Two resources of one project bring the same change.
        let mut beside = changes.get(&row.owner).into_iter().flatten();
        let is_alone = beside.all(|other| other.source == resource.source);
        let role = match patches.refusal(needs.member.key) {
            Some(_) => Role::NoVerdict,
            None => role(row, needs, resource, trial, is_alone),
        };
        (needs.member, role)
    });
    let roles: Vec<_> = roles.collect();
    let with = |wanted| {
        roles
            .iter()
            .filter(move |(_, role)| *role == wanted)
            .map(|(member, _)| *member)
    };
    for (member, role) in &roles {
        let Role::Failed(how) = role else { continue };
        // A suspended resource's Secret stays as it is.
        if resource.is_suspended() {
            return Admission::Nobody;
        }
        let workload = member.key.to_string();
        let failed = guard
            .clone()
            .failed(&workload, how, resource.retry.clone(), snapshot.now);
        let keys = some_of(failed.rejected.iter().skip(guard.rejected.len()), 8);
        return Admission::Rejected(
            failed,
            format!("{keys} failed in {workload}, and is taken back: {how}"),
        );
    }
    if roles
        .iter()
        .all(|(_, role)| matches!(role, Role::Passed | Role::NoVerdict))
    {
        return Admission::All(Some(guard.clone().accepted()));
    }
    if trial.has_passed || with(Role::Passed).next().is_some() {
        return Admission::All((!trial.has_passed).then(|| guard.clone().passed()));
    }
    let order = |member: &&'a Member<'a>| {
        let subject = &member.subject;
        let marks = [
            subject.object.metadata.annotation(|a| &a.canary),
            subject.pod.annotation(|a| &a.canary),
        ];
        let is_deployment = member.key.kind.name == "Deployment";
        (
            member.rolled_at(snapshot.now) < Some(trial.since),
            !marks.contains(&Some("true")),
            !is_deployment,
            &member.key.name,
        )
    };
    let first = with(Role::Trying)
        .next()
        .or_else(|| with(Role::Candidate).min_by_key(order));
    first.map_or(Admission::All(None), |member| Admission::First(member.key))
}

fn is_due(needs: &Needs, resource: &Resource) -> bool {
    needs.drifts.iter().any(|drift| {
        drift.reason == RollReason::Restarted
            && drift.blocked_by.is_none()
            && drift.is_for(resource)
    })
}

fn role<'r>(
    row: &'r Row,
    needs: &Needs,
    resource: &Resource,
    trial: &Trial,
    is_alone: bool,
) -> Role<'r> {
    let progress = needs.member.progress;
    let replaces_pods = progress.halt.is_none() && progress.replicas.wanted > 0;
    let can_judge = row
        .before
        .is_some_and(|before| before.changed_at >= trial.since);
    match &row.standing {
        Standing::Failed(how) if can_judge && is_alone => Role::Failed(how),
        _ if is_due(needs, resource) && can_judge && replaces_pods => Role::Candidate,
        _ if is_due(needs, resource) => Role::Due,
        _ if !can_judge => Role::NoVerdict,
        Standing::Delivered | Standing::OnTheWay(Step::ShuttingDown, _) if replaces_pods => {
            Role::Passed
        }
        Standing::OnTheWay(..) | Standing::Due => Role::Trying,
        _ => Role::NoVerdict,
    }
}

/// Unready Pods that were made for an earlier revision, and that keep their controller from replacing any.
pub fn pods_in_the_way(account: &Account, snapshot: Snapshot) -> Vec<OwnerReference> {
    let resource = account.resource;
    let mut pods = Vec::new();
    for (row, Needs { member, .. }) in served(account).filter(|_| resource.reverts()) {
        let Some(name) = member.binding_of(resource).map(|binding| &binding.secret) else {
            continue;
        };
        let wanted = member.subject.on_pod.checksums.revision(name);
        let is_up_to_date = wanted
            .zip(snapshot.namespace.secret(name))
            .is_some_and(|(wanted, secret)| secret.is_current(wanted.checksum));
        let is_held_up = member.key.kind.waits_for_unready_pods
            && member.control == Control::Ours
            && member.progress.halt.is_none();
        // Unless the workload was healthy before our rollouts, its trouble is not ours to end.
        if is_up_to_date && is_held_up && row.before.is_some() {
            let unready = row
                .pods
                .iter()
                .filter(|pod| !pod.is_terminating && !pod.health.is_ready());
            let earlier = unready.filter(|pod| {
                pod.mark
                    .and_then(|mark| mark.revision())
                    .is_some_and(|own| Some(own) != wanted)
            });
            pods.extend(earlier.map(|pod| pod.id.clone()));
        }
    }
    pods
}
