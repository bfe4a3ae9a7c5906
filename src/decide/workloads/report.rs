//! Each resource's Delivered condition and `status.workloads`.

use super::context::Context;
use super::drift::Needs;
use super::guard::Guarded;
use super::inspection::{Inspection, PodOwner};
use super::lag::{self, Evidence, Lag};
use super::later;
use super::member::Users;
use super::pace::Paced;
use super::pod_values::PodsHave;
use crate::api::{Behind, Condition, ConditionStatus, DeliveredReason, Reason, Workloads};
use crate::decide::reach;
use crate::model::state::{Name, Resource, Snapshot, WorkloadKey, digest};
use crate::text::{cut, some_of};
use std::collections::BTreeMap;
use std::time::Duration;

const LISTED_IN_STATUS: usize = 50;
/// Between two reports that differ only in their details. Most steps of a delivery are over sooner.
const REPORT_GAP: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Report {
    pub resource: Name,
    pub reason: DeliveredReason,
    pub condition: Condition,
    pub workloads: Option<Workloads>,
    /// From the Secret's change to now, if this ends its delivery.
    pub delivery_time: Option<Duration>,
}

type Lags = BTreeMap<PodOwner, Lag>;

pub fn reports(
    users: &Users,
    needs: &[Needs],
    guarded: &Guarded,
    paced: &Paced,
    context: &mut Context,
) -> Vec<Report> {
    let snapshot = context.snapshot;
    let needs_by_key: BTreeMap<&WorkloadKey, &Needs> = needs
        .iter()
        .map(|needs| (needs.member.key, needs))
        .collect();
    // A workload that is not injected yet, or is losing its Secret, is not among the resource's users.
    let mut involved = BTreeMap::<&str, BTreeMap<&WorkloadKey, &Needs>>::new();
    for (resource, members) in users {
        involved.entry(resource).or_default().extend(
            members
                .iter()
                .filter_map(|member| Some((member.key, *needs_by_key.get(member.key)?))),
        );
    }
    for needs in needs {
        for resource in needs.drifts.iter().filter_map(|drift| drift.resource) {
            involved
                .entry(&resource.name)
                .or_default()
                .insert(needs.member.key, needs);
        }
    }
    let mut reports = Vec::new();
    for resource in snapshot.namespace.all_resources() {
        let Some(mut inspection) = context.memory.inspections.remove(&resource.name) else {
            continue;
        };
        let involved: Vec<_> = involved
            .remove(&*resource.name)
            .unwrap_or_default()
            .into_values()
            .collect();
        let lags = lags_of(resource, &involved, &inspection, paced, context);
        let verdict = verdict(resource, &lags, !involved.is_empty(), &inspection, snapshot)
            .filter(|_| !guarded.reverting.contains(&*resource.name));
        // With no verdict yet, it stays as open as it was.
        let is_open = verdict
            .as_ref()
            .map(|(reason, _)| reason.status() == ConditionStatus::False);
        if let Some(due) = inspection.conclude(is_open) {
            context.list_pods_at(due);
        }
        let verdict = verdict.map(|verdict| with_holds(resource, verdict, snapshot));
        if let Some((reason, message)) =
            verdict.filter(|_| resource.status.is_current && resource.status.reason.is_some())
        {
            reports.extend(report(
                resource,
                reason,
                &message,
                lags,
                &mut inspection,
                context,
            ));
        }
        context
            .memory
            .inspections
            .insert(resource.name.clone(), inspection);
    }
    reports
}

fn lags_of(
    resource: &Resource,
    involved: &[&Needs],
    inspection: &Inspection,
    paced: &Paced,
    context: &mut Context,
) -> Lags {
    let all_is_well = PodsHave::default();
    let mut unknown: BTreeMap<_, _> = inspection.found.iter().collect();
    let mut lags = Lags::new();
    for needs in involved {
        let member = needs.member;
        let owner: PodOwner = (member.key.kind.name.into(), member.key.name[..].into());
        let evidence = Evidence {
            member,
            resource,
            drift: needs.drifts.iter().find(|drift| drift.is_for(resource)),
            wait: paced.waiting.get(member.key),
            pods: unknown
                .remove(&owner)
                .map_or(&all_is_well, |finding| &finding.pods),
        };
        lags.extend(lag::of_workload(&evidence, context).map(|lag| (owner, lag)));
    }
    for (owner, finding) in unknown {
        let lag = if finding.has_known_owner {
            lag::of_former_user(&finding.pods)
        } else {
            lag::of_unknown_controller(&finding.pods)
        };
        lags.extend(lag.map(|lag| (owner.clone(), lag)));
    }
    lags
}

/// `None` while nothing can be said yet.
fn verdict(
    resource: &Resource,
    lags: &Lags,
    is_used: bool,
    inspection: &Inspection,
    snapshot: Snapshot,
) -> Option<(DeliveredReason, String)> {
    let namespace = snapshot.namespace;
    let target = &resource.claim.target;
    if !resource.is_tracked() {
        return Some((
            DeliveredReason::NotTracked,
            "reload.strategy is None, so Pods get new values only when they are next replaced"
                .into(),
        ));
    }
    let holds_it = namespace
        .claimant(target)
        .is_some_and(|claimant| claimant.name == resource.name);
    if !holds_it || !namespace.is_filled_for(resource, target) {
        // While it is Ready, the Secret is a moment from being repaired.
        let is_ready = resource
            .status
            .transition
            .is_some_and(|ready| ready.status == ConditionStatus::True);
        return (!is_ready).then(|| (DeliveredReason::Behind, format!("Secret {target} does not hold this resource's flags from GitLab; the Ready condition says why")));
    }
    let has_no_files = || {
        resource
            .claim
            .files_of(target)
            .is_some_and(|files| !namespace.is_filled_for(resource, files))
    };
    if resource.status.reason == Some(Reason::SecretWriteFailed)
        || (resource.status.reason != Some(Reason::Synced) && has_no_files())
    {
        return Some((
            DeliveredReason::Behind,
            "its flags have not reached its Secrets; the Ready condition says why".into(),
        ));
    }
    if !inspection.has_looked() {
        return None;
    }
    if let Some(((kind, name), worst)) = lags.iter().rev().max_by_key(|(_, lag)| lag.reason) {
        let others = match lags.len() - 1 {
            0 => String::new(),
            count => format!(". status.workloads has {count} more"),
        };
        return Some((
            worst.reason,
            cut(format!("{kind}/{name}: {}{others}", worst.message), 1000),
        ));
    }
    match (inspection.is_fresh(), is_used || inspection.has_pods) {
        (false, _) => None,
        (true, true) => Some((
            DeliveredReason::AllCurrent,
            "every running Pod has the current flags".into(),
        )),
        (true, false) => Some((
            DeliveredReason::NoWorkloads,
            cut(
                if snapshot.injects_here() {
                    format!(
                        "no workload uses these flags: {}",
                        reach::why_unused(resource)
                    )
                } else {
                    "no workload uses these flags".into()
                },
                1000,
            ),
        )),
    }
}

/// While a value is held back, the Pods do not have GitLab's flags. Only the trial of another change comes before that.
fn with_holds(
    resource: &Resource,
    (reason, message): (DeliveredReason, String),
    snapshot: Snapshot,
) -> (DeliveredReason, String) {
    let held = &resource.status.rejected;
    let is_on_trial = snapshot
        .namespace
        .guard_of(resource)
        .is_some_and(|guard| guard.trial.is_some());
    let Some(last) = held
        .last()
        .filter(|_| !(is_on_trial && reason == DeliveredReason::InProgress))
    else {
        return (reason, message);
    };
    let others = if reason.status() == ConditionStatus::False {
        format!(". {message}")
    } else {
        String::new()
    };
    let message = format!(
        "{} failed in {}, and is held back: {}; change it in GitLab, or run `glff sync {} --retry`{others}",
        some_of(held, 8),
        last.workload,
        last.message,
        resource.name
    );
    (DeliveredReason::Reverted, cut(message, 2000))
}

/// `None` if status says so already, or may for a moment longer.
fn report(
    resource: &Resource,
    reason: DeliveredReason,
    message: &str,
    lags: Lags,
    inspection: &mut Inspection,
    context: &mut Context,
) -> Option<Report> {
    let snapshot = context.snapshot;
    let behind_count = lags.len();
    let mut lags: Vec<_> = lags.into_iter().collect();
    // Those that need someone must not be cut from the list by those that do not.
    lags.sort_by_key(|(_, lag)| std::cmp::Reverse(lag.reason));
    let listed = lags.into_iter().take(LISTED_IN_STATUS);
    let behind = listed
        .map(|((kind, name), lag)| Behind {
            kind: kind.into(),
            name: name.into(),
            reason: cut(lag.message, 300),
        })
        .collect();
    let workloads = (behind_count > 0).then_some(Workloads {
        behind_count,
        behind,
    });
    let condition = resource.next_delivered(reason, message, snapshot.now);

    let stored = resource.status.delivered;
    if stored.is_some_and(|stored| stored.digest == digest(&condition))
        && resource.status.workloads == digest(&workloads)
    {
        return None;
    }
    let is_detail =
        resource.delivered() == Some(reason) && reason.status() != ConditionStatus::True;
    if is_detail && !context.has_reached(later(inspection.reported_at, REPORT_GAP)) {
        return None;
    }
    inspection.reported_at = snapshot.now;
    let delivery_time =
        delivery_time(resource, snapshot).filter(|_| reason == DeliveredReason::AllCurrent);
    Some(Report {
        resource: resource.name.clone(),
        reason,
        condition,
        workloads,
        delivery_time,
    })
}

/// How long ago the Secret changed, if that change has not been delivered before.
fn delivery_time(resource: &Resource, snapshot: Snapshot) -> Option<Duration> {
    let undelivered = resource
        .status
        .delivered?
        .transition
        .filter(|transition| transition.status == ConditionStatus::False)?;
    let secrets = resource
        .claim
        .names()
        .filter_map(|name| snapshot.namespace.secret(name));
    let changed_at = secrets
        .filter_map(|secret| secret.history.revision().since)
        .max()?;
    (later(changed_at, REPORT_GAP) >= undelivered.since)
        .then(|| snapshot.now.duration_since(changed_at).unsigned_abs())
}
