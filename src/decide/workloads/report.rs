//! What status says: each resource's Delivered condition and `status.workloads`.

use super::clock::later;
use super::delivery::ResourceDelivery;
use super::durations::{REPORT_GAP, WATCH_LAG};
use super::freshness::{Freshness, Stale};
use super::pace::{Paced, Wait};
use super::state::{DeliveryState, Obstacle, Step, WorkloadDelivery};
use super::{memory::Memory, observation, overridden};
use crate::api::{Behind, Condition, ConditionStatus, DeliveredReason, Reason, Warning, Workloads};
use crate::decide::reach;
use crate::model::state::trial_state::{Stage, Trial};
use crate::model::state::{Key, Name, Namespace, Resource, Snapshot, Track, digest};
use crate::text::{cut, some_of};
use jiff::Timestamp;
use std::{collections::BTreeMap, time::Duration};

const LISTED_IN_STATUS: usize = 50;

#[derive(Debug)]
pub struct Report {
    pub resource: Name,
    pub reason: DeliveredReason,
    pub condition: Condition,
    pub workloads: Option<Workloads>,
    pub overridden: Vec<Warning>,
    pub delivered_up_to: Option<Timestamp>,
    /// The time from the start of the change, its trial included, to now, if this report ends its delivery.
    pub delivery_time: Option<Duration>,
}

/// What the steps before have found, beside the workloads' states.
pub struct ReportInputs<'a> {
    pub paced: &'a Paced<'a>,
    pub awaited: &'a BTreeMap<&'a str, String>,
    pub memory: &'a Memory,
    pub unreadable_pod: Option<String>,
}

/// A workload that lacks the flags, with the reason that this gives Delivered.
type Lag = (DeliveredReason, Behind);

/// Returns `None` if status says so already, or nothing can be said yet.
pub fn of(delivery: &ResourceDelivery, inputs: &ReportInputs) -> Option<Report> {
    let (resource, snapshot, clock) = (delivery.resource, delivery.snapshot, delivery.clock);
    let status = &resource.status;
    let stored_report = (status.delivered.map(|own| own.digest), status.workloads);
    let about = Key::Resource(resource.name.clone());
    let reported_at = clock.timer(about, (stored_report, delivery.followed_since));
    status.reason.filter(|_| status.is_current)?;
    let mut workloads: Vec<_> = delivery.workloads.iter().collect();
    workloads.sort_by_key(|one| one.track != Track::OnTrial);
    let mut lags: Vec<_> = workloads
        .into_iter()
        .filter_map(|one| lag(one, snapshot.namespace, inputs))
        .collect();
    // The workloads that need a person must not be cut from the list by those that do not.
    lags.sort_by_key(|(reason, _)| std::cmp::Reverse(*reason));
    let overridden = overridden::warnings(delivery);
    let mut verdict = verdict(delivery, &lags, inputs)?;
    if verdict.0 == DeliveredReason::AllCurrent && !overridden.is_empty() {
        verdict.1 += ", except for those that the warning Overridden names";
    }
    // While a write fails, Delivered stays False, but what the Secrets do hold can still reach every Pod.
    let has_what_was_written = resource.has_unwritten_flags()
        && snapshot
            .namespace
            .is_filled_for(resource, &resource.secret_names.target)
        && delivery.followed_since.is_some()
        && lags.is_empty()
        && inputs.unreadable_pod.is_none();
    let is_delivered = verdict.0.status() == ConditionStatus::True || has_what_was_written;
    let changed_at = snapshot.namespace.changed_at(resource);
    let rolls = delivery
        .workloads
        .iter()
        .filter_map(|one| one.rollout?.workload.rolled_at());
    let stored = status.delivered_up_to;
    let delivered_up_to = if observation::has_trial_activity(resource, snapshot) {
        let has_arrived =
            delivery.followed_since.is_some() && delivery.workloads.iter().all(has_accepted_values);
        stored.max(has_arrived.then_some(changed_at))
    } else if is_delivered {
        Some(rolls.fold(changed_at, Timestamp::max))
    } else {
        // A workload that had no Pods at the change may have some now, and a new leader has to go on with those.
        stored.filter(|stored| *stored < changed_at)
    };
    let (reason, message) = with_holds(resource, with_trial(delivery, verdict, inputs), snapshot);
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
        && *status.overridden == overridden
        && (delivered_up_to >= Some(changed_at)) == (stored >= Some(changed_at))
    {
        return None;
    }
    let is_detail =
        resource.delivered() == Some(reason) && reason.status() != ConditionStatus::True;
    if is_detail && delivery.followed_since.is_some() && !clock.has_passed(REPORT_GAP, reported_at)
    {
        return None;
    }
    let ends_a_change = reason == DeliveredReason::AllCurrent
        && status.delivered_up_to.is_some_and(|last| last < changed_at);
    let secrets = resource
        .secret_names
        .names()
        .filter_map(|name| snapshot.namespace.secret(name));
    let last_changed = secrets.max_by_key(|secret| secret.history.current_since());
    let began = last_changed.map_or(changed_at, |secret| secret.history.last_change_began());
    Some(Report {
        resource: resource.name.clone(),
        reason,
        condition,
        workloads,
        overridden,
        delivered_up_to,
        delivery_time: ends_a_change.then(|| snapshot.now.duration_since(began).unsigned_abs()),
    })
}

/// True if the workload has the accepted values, whatever a trial has laid over them.
fn has_accepted_values(delivery: &WorkloadDelivery) -> bool {
    let has_them = |freshness| {
        matches!(
            freshness,
            Freshness::Current(_) | Freshness::Stale(Stale::NotOnTrial)
        )
    };
    match delivery.track {
        Track::OnTrial => {
            delivery.state != DeliveryState::Due
                && delivery.pods.iter().all(|pod| has_them(pod.freshness))
        }
        Track::Accepted | Track::Abandoned => delivery.state == DeliveryState::Delivered,
    }
}

fn lag(delivery: &WorkloadDelivery, namespace: &Namespace, inputs: &ReportInputs) -> Option<Lag> {
    let (resource, key) = (delivery.resource, delivery.workload().map(|one| one.key));
    let (patches, waiting) = (&inputs.memory.patches, &inputs.paced.waiting);
    let trial_state = namespace.trial_state_of(resource);
    let refused_eviction = key.and_then(|key| patches.evictions.get(key)?.1.as_ref());
    let (refusal, wait) = (
        key.and_then(|key| patches.refusal(key)),
        key.and_then(|key| waiting.get(key)),
    );
    let mut pods = delivery.pods.iter().map(|pod| &*pod.summary.name);
    let refused_refresh = pods.find_map(|pod| inputs.memory.refresh_refusals.get(pod));
    let in_progress = |message| (DeliveredReason::InProgress, message);
    let is_on_trial = delivery.track == Track::OnTrial;
    let rollback_check = trial_state
        .zip(key)
        .and_then(|(trial_state, key)| trial_state.rollback_checks_in(key).next());
    let (reason, message) = match &delivery.state {
        DeliveryState::Delivered if is_on_trial || delivery.pods.is_empty() => return None,
        DeliveryState::Delivered => {
            let awaited = inputs.awaited.get(&*resource.name);
            let outside = wait_outside(trial_state?.trial.as_ref()?, &key?.to_string(), awaited);
            in_progress(
                refusal
                    .cloned()
                    .or(wait.map(Wait::to_string))
                    .unwrap_or(outside),
            )
        }
        DeliveryState::InProgress(..) | DeliveryState::Behind(_) if refused_eviction.is_some() => {
            let message = format!(
                "an unready Pod blocks its StatefulSet, and cannot be evicted: {}; delete that Pod",
                refused_eviction?
            );
            (DeliveredReason::Behind, message)
        }
        DeliveryState::Failed(how) if is_on_trial => in_progress(how.clone()),
        DeliveryState::Due if refusal.is_some() => (DeliveredReason::Behind, refusal?.clone()),
        DeliveryState::Due => {
            in_progress(wait.map_or("it is being restarted".into(), Wait::to_string))
        }
        DeliveryState::InProgress(Step::Refreshing) if refused_refresh.is_some() => {
            let late = "its files are up to 90 seconds late, as we may not patch its Pods";
            in_progress(format!("{late}: {}", refused_refresh?))
        }
        DeliveryState::InProgress(step) => in_progress(step.to_string()),
        DeliveryState::Behind(obstacle @ (Obstacle::Stuck(_) | Obstacle::Down(_))) => {
            let about_flags = match rollback_check {
                Some(check) if check.has_failed => "the rejected value then gets a new trial",
                _ => "if a flag is the cause, toggle it back",
            };
            (
                DeliveredReason::Behind,
                format!("{obstacle}; {about_flags}"),
            )
        }
        DeliveryState::Behind(obstacle) => (DeliveredReason::Behind, obstacle.to_string()),
        DeliveryState::Failed(how) => {
            let remedy = if rollback_check.is_some() {
                "that is without the rejected value, which gets a new trial once this workload is healthy".into()
            } else {
                let target = &resource.secret_names.target;
                // A new audience or format changes the files alone.
                let names = resource
                    .secret_names
                    .files_of(target)
                    .into_iter()
                    .chain([&**target]);
                let secret = names
                    .filter_map(|name| namespace.secrets.get(name))
                    .max_by_key(|secret| secret.history.changed_at)?;
                match secret.history.periods().next() {
                    Some(_) => {
                        let keys = secret.describe(secret.history.changed_from(worked_until(delivery)?));
                        format!("the change was {keys}; toggle that back in GitLab, or run `glff pin`; if a pin set it, run `glff unpin`")
                    }
                    None => "it has just been given the flags; check their values, and spec.inject.containers and mountPath".into(),
                }
            };
            (DeliveredReason::RolloutFailed, format!("{how}; {remedy}"))
        }
    };
    let (kind, name) = (delivery.owner.0.to_string(), delivery.owner.1.to_string());
    let behind = Behind {
        kind,
        name,
        reason: message,
    };
    Some((reason, behind))
}

/// Returns the time from which any change may be what a workload fails with. Old Pods that still serve can have missed several.
fn worked_until(delivery: &WorkloadDelivery) -> Option<Timestamp> {
    let serving = delivery
        .live_pods()
        .filter(|pod| pod.summary.is_ready && matches!(pod.freshness, Freshness::Stale(_)));
    let newest = serving
        .map(|pod| later(pod.summary.created, WATCH_LAG))
        .max();
    let changed_at = delivery.baseline?.changed_at;
    Some(newest.map_or(changed_at, |time| time.min(changed_at)))
}

/// Words the wait of a workload that has the accepted values. `awaited` is what the whole trial waits for.
fn wait_outside(trial: &Trial, workload: &str, awaited: Option<&String>) -> String {
    match (trial.stage, &trial.first, awaited) {
        (_, _, Some(awaited)) => format!("it waits for {awaited}"),
        (Stage::First, Some(first), _) if first == workload => {
            "it goes first, once it is steady".into()
        }
        (Stage::First, Some(first), _) => {
            format!("it waits until {first} has stayed healthy with the change")
        }
        (Stage::Waiting, ..) => "it waits for the trial to begin".into(),
        _ => "it gets the change in its turn, or when the trial has passed".into(),
    }
}

/// `lags` has the worst first. Returns `None` while nothing can be said yet.
fn verdict(
    delivery: &ResourceDelivery,
    lags: &[Lag],
    inputs: &ReportInputs,
) -> Option<(DeliveredReason, String)> {
    let (resource, snapshot) = (delivery.resource, delivery.snapshot);
    let (namespace, status, target) = (
        snapshot.namespace,
        &resource.status,
        &resource.secret_names.target,
    );
    if !resource.is_tracked() {
        let message =
            "reload.strategy is None, so Pods get new values only when they are next replaced";
        return Some((DeliveredReason::NotTracked, message.into()));
    }
    let is_its_own = namespace
        .rightful_owner(target)
        .is_some_and(|rightful_owner| rightful_owner.name == resource.name);
    if !is_its_own || !namespace.is_filled_for(resource, target) {
        // While it is Synced, the Secret is a moment from being repaired.
        let is_synced = status
            .transitions
            .synced
            .is_some_and(|synced| synced.status == ConditionStatus::True);
        let message = format!(
            "Secret {target} does not hold this resource's flags from GitLab; the Synced condition says why"
        );
        return (!is_synced).then_some((DeliveredReason::Behind, message));
    }
    let lacks_files = resource
        .secret_names
        .files_of(target)
        .is_some_and(|files| !namespace.is_filled_for(resource, files));
    if matches!(
        status.reason,
        Some(Reason::SecretWriteFailed | Reason::NamespaceNotServed)
    ) {
        let message =
            "some of its flags may not have reached its Secrets; the Synced condition says why";
        return Some((DeliveredReason::Behind, message.into()));
    }
    if let Some(oversized) = &status.oversized {
        let message = match oversized.written {
            true => {
                "its files lack the lists of users that status.oversized names; shorten those, or leave their flags out with spec.filter.names"
            }
            false => {
                "it has too many flags for its files to be written, so no change or pin arrives; choose fewer with spec.filter.names"
            }
        };
        return Some((DeliveredReason::Behind, message.into()));
    }
    if status.reason != Some(Reason::Synced) && lacks_files {
        let message = "it has no Secret of files, and only GitLab can say who its flags are on for; the Synced condition says why it does not";
        return Some((DeliveredReason::Behind, message.into()));
    }
    if let (Some(object), []) = (&inputs.unreadable_pod, lags) {
        let message = format!(
            "{object} cannot be read, so its flags are not known; delete it, or upgrade the operator"
        );
        return Some((DeliveredReason::Behind, cut(message, 1000)));
    }
    let mut workloads = delivery.workloads.iter();
    let is_used = workloads.any(|one| one.rollout.is_some() || !one.pods.is_empty());
    let (reason, message) = match lags {
        [(reason, worst), others @ ..] => {
            let more = match others.len() {
                0 => String::new(),
                count => format!(
                    ". `glff explain {}` lists all {} workloads that are waited for",
                    resource.name,
                    count + 1
                ),
            };
            (
                *reason,
                format!("{}/{}: {}{more}", worst.kind, worst.name, worst.reason),
            )
        }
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

/// Status shows a trial a moment longer than the Secret does, and Delivered is never True beside one.
fn with_trial(
    ResourceDelivery {
        resource, snapshot, ..
    }: &ResourceDelivery,
    (reason, message): (DeliveredReason, String),
    inputs: &ReportInputs,
) -> (DeliveredReason, String) {
    let is_true = reason.status() == ConditionStatus::True;
    match snapshot.namespace.trial_of(resource) {
        Some(trial) if is_true => {
            let awaited = inputs.awaited.get(&*resource.name);
            let awaited =
                awaited.map_or_else(String::new, |awaited| format!(", and waits for {awaited}"));
            (
                DeliveredReason::InProgress,
                format!("{} is on trial{awaited}", some_of(trial.keys(), 8)),
            )
        }
        Some(trial) if reason == DeliveredReason::InProgress => (
            reason,
            cut(
                format!("{} is on trial. {message}", some_of(trial.keys(), 8)),
                2000,
            ),
        ),
        None if is_true && resource.status.has_trial => {
            (DeliveredReason::InProgress, "its trial has ended".into())
        }
        _ => (reason, message),
    }
}

/// While a value is held back, the Pods do not have GitLab's flags. Only the trial of another change comes before that.
fn with_holds(
    resource: &Resource,
    (reason, message): (DeliveredReason, String),
    snapshot: Snapshot,
) -> (DeliveredReason, String) {
    let held = &resource.status.rejected;
    let is_on_trial = resource.status.has_trial || snapshot.namespace.trial_of(resource).is_some();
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
