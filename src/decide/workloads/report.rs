//! What status says: each resource's Delivered condition and `status.workloads`.

use super::standing::{Account, Row, Standing};
use super::{pace::Paced, patches::Patches, timers::later, wording};
use crate::api::{Behind, Condition, ConditionStatus, DeliveredReason, Reason, Workloads};
use crate::decide::{reach, secrets::status};
use crate::model::state::{Name, Resource, Snapshot, digest};
use crate::text::{cut, some_of};
use jiff::Timestamp;
use serde_json::Value;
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
    pub delivered_up_to: Option<Timestamp>,
    /// From the Secret's change to now, if this ends its delivery.
    pub delivery_time: Option<Duration>,
}

impl Report {
    pub fn patch(&self, resource: &Resource) -> Value {
        status::of_workloads(
            resource,
            &self.condition,
            self.workloads.as_ref(),
            self.delivered_up_to,
        )
    }
}

/// What the steps before have found, beside the standings.
pub struct Circumstances<'a> {
    pub snapshot: Snapshot<'a>,
    pub paced: &'a Paced<'a>,
    pub patches: &'a Patches,
    pub refresh_refusal: Option<&'a str>,
}

type Lag = (DeliveredReason, Behind);

/// With the time from which it may be written. `None` if status says so already, or nothing can be said yet.
pub fn of(account: &Account, around: &Circumstances) -> Option<(Report, Timestamp)> {
    let (resource, snapshot) = (account.resource, around.snapshot);
    let status = &resource.status;
    status.reason.filter(|_| status.is_current)?;
    let mut lags: Vec<_> = account
        .rows
        .iter()
        .filter_map(|row| lag(row, resource, around))
        .collect();
    // Those that need someone must not be cut from the list by those that do not.
    lags.sort_by_key(|(reason, _)| std::cmp::Reverse(*reason));
    let verdict = verdict(account, &lags, snapshot)?;
    let is_delivered = verdict.0.status() == ConditionStatus::True;
    let (reason, message) = with_holds(resource, verdict, snapshot);
    let condition = resource.next_delivered(reason, &message, snapshot.now);
    let shorten = |(_, behind): Lag| Behind {
        reason: cut(behind.reason, 300),
        ..behind
    };
    let workloads = (!lags.is_empty()).then(|| Workloads {
        behind_count: lags.len(),
        behind: lags
            .into_iter()
            .take(LISTED_IN_STATUS)
            .map(shorten)
            .collect(),
    });
    if status
        .delivered
        .is_some_and(|stored| stored.digest == digest(&condition))
        && status.workloads == digest(&workloads)
    {
        return None;
    }
    let is_detail =
        resource.delivered() == Some(reason) && reason.status() != ConditionStatus::True;
    let changed_at = snapshot.namespace.changed_at(resource);
    let rolls = account
        .rows
        .iter()
        .filter_map(|row| row.needs?.member.rolled_at(snapshot.now));
    let ends_a_change = reason == DeliveredReason::AllCurrent
        && status.delivered_up_to.is_some_and(|last| last < changed_at);
    let report = Report {
        resource: resource.name.clone(),
        reason,
        condition,
        workloads,
        delivered_up_to: is_delivered.then(|| rolls.fold(changed_at, Timestamp::max)),
        delivery_time: ends_a_change
            .then(|| snapshot.now.duration_since(changed_at).unsigned_abs()),
    };
    Some((
        report,
        if is_detail {
            later(account.survey.reported_at, REPORT_GAP)
        } else {
            snapshot.now
        },
    ))
}

fn lag(row: &Row, resource: &Resource, around: &Circumstances) -> Option<Lag> {
    let key = row.needs.map(|needs| needs.member.key);
    let (reason, message) = match &row.standing {
        Standing::Delivered => return None,
        Standing::Due => match around.patches.refusal(key?) {
            Some(refusal) => (DeliveredReason::Behind, refusal.clone()),
            None => (
                DeliveredReason::InProgress,
                wording::of_wait(around.paced.waiting.get(key?).map(|(wait, _)| wait)),
            ),
        },
        Standing::OnTheWay(step, _) => (
            DeliveredReason::InProgress,
            wording::of_step(step, around.refresh_refusal),
        ),
        Standing::Behind(obstacle) => (DeliveredReason::Behind, wording::of_obstacle(obstacle)),
        Standing::Failed(how) => {
            let guard = around.snapshot.namespace.guard_of(resource);
            let remedy =
                if guard.is_some_and(|guard| guard.trial.is_none() && !guard.rejected.is_empty()) {
                    "that is without the rejected value, so the flag may not be the cause"
                } else {
                    "toggle the flag back, or pin it"
                };
            (DeliveredReason::RolloutFailed, format!("{how}; {remedy}"))
        }
    };
    let (kind, name) = row.owner.clone();
    Some((
        reason,
        Behind {
            kind: kind.into(),
            name: name.into(),
            reason: message,
        },
    ))
}

/// `lags` has the worst first. `None` while nothing can be said yet.
fn verdict(
    account: &Account,
    lags: &[Lag],
    snapshot: Snapshot,
) -> Option<(DeliveredReason, String)> {
    let Account {
        resource, survey, ..
    } = account;
    let (namespace, status, target) =
        (snapshot.namespace, &resource.status, &resource.claim.target);
    if !resource.is_tracked() {
        let message =
            "reload.strategy is None, so Pods get new values only when they are next replaced";
        return Some((DeliveredReason::NotTracked, message.into()));
    }
    let is_its_own = namespace
        .claimant(target)
        .is_some_and(|claimant| claimant.name == resource.name);
    if !is_its_own || !namespace.is_filled_for(resource, target) {
        // While it is Ready, the Secret is a moment from being repaired.
        let is_ready = status
            .transition
            .is_some_and(|ready| ready.status == ConditionStatus::True);
        let message = format!(
            "Secret {target} does not hold this resource's flags from GitLab; the Ready condition says why"
        );
        return (!is_ready).then_some((DeliveredReason::Behind, message));
    }
    let lacks_files = resource
        .claim
        .files_of(target)
        .is_some_and(|files| !namespace.is_filled_for(resource, files));
    if status.reason == Some(Reason::SecretWriteFailed)
        || (status.reason != Some(Reason::Synced) && lacks_files)
    {
        let message = "its flags have not reached its Secrets; the Ready condition says why";
        return Some((DeliveredReason::Behind, message.into()));
    }
    survey.listed_at?;
    if let Some(object) = survey.unreadable.as_ref().filter(|_| lags.is_empty()) {
        let message = format!(
            "{object} cannot be read, so its flags are not known; delete it, or upgrade the operator"
        );
        return Some((DeliveredReason::Behind, cut(message, 1000)));
    }
    let is_used = survey.has_pods || account.rows.iter().any(|row| row.needs.is_some());
    let (reason, message) = match lags {
        [(reason, worst), others @ ..] => {
            let more = format!(". status.workloads has {} more", others.len());
            let more = if others.is_empty() { "" } else { &more };
            (
                *reason,
                format!("{}/{}: {}{more}", worst.kind, worst.name, worst.reason),
            )
        }
        [] if !survey.is_fresh() => return None,
        [] if is_used => (
            DeliveredReason::AllCurrent,
            "every running Pod has the current flags".into(),
        ),
        [] if snapshot.injects_here() => (
            DeliveredReason::NoWorkloads,
            format!(
                "no workload uses these flags: {}",
                reach::why_unused(resource)
            ),
        ),
        [] => (
            DeliveredReason::NoWorkloads,
            "no workload uses these flags".into(),
        ),
    };
    Some((reason, cut(message, 1000)))
}

/// While a value is held back, the Pods do not have GitLab's flags. Only the trial of another change comes before that.
fn with_holds(
    resource: &Resource,
    (reason, message): (DeliveredReason, String),
    snapshot: Snapshot,
) -> (DeliveredReason, String) {
    let held = &resource.status.rejected;
    let is_on_trial = snapshot.namespace.trial_of(resource).is_some();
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
