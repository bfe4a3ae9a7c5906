//! How one workload differs from what it should have.

use super::freshness::{self, Freshness, STATUS_DELAY, Since, Stale};
use super::health::{Health, STEADY_TIME};
use super::pods::PodState;
use super::survey::{Followed, Surveys};
use super::timers::{Timer, Timers, later};
use super::workload_info::{Patching, WorkloadInfo};
use crate::api::{Strategy, names};
use crate::decide::inject::injected_fields::ObservedChecksum;
use crate::decide::inject::{self, Binding, Injectable, RollOptions, TrialMove, Via};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::spec::resource::Reload;
use crate::model::state::health_baselines::{HealthBaseline, HealthBaselines};
use crate::model::state::{Key, Name, Namespace, Resource, Revision, Secret, Snapshot, Track};
use jiff::Timestamp;
use serde_json::{Value, json};
use std::{collections::BTreeMap, time::Duration};

/// A Pod that comes this soon after a restart of ours is put down to that.
const RESTART_TIME: Duration = Duration::from_mins(10);

/// For the list that shows how the Pods did before a change. If that takes longer, a kill switch goes on without it.
const WAIT_FOR_A_LOOK: Duration = Duration::from_secs(2);

/// Each is the reason of an Event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RollReason {
    Injected,
    Removed,
    Restarted,
}

#[derive(Clone)]
pub struct RolloutPlan<'a> {
    pub workload: &'a WorkloadInfo<'a>,
    pub drifts: Vec<Drift<'a>>,
    /// The patch that would end the drifts, if any is not blocked.
    pub roll: Option<RollOptions>,
    /// When it stops waiting to learn how its Pods did before the change.
    pub not_before: Option<Timestamp>,
    /// These two go into the workload's annotations with its next patch.
    assumed_revisions: Option<String>,
    health_baselines: HealthBaselines,
    /// Those, or the ones that the webhook sets, are worth a patch that rolls nothing.
    pub needs_annotation_patch: bool,
}

/// One reason for a rollout.
#[derive(Clone)]
pub struct Drift<'a> {
    pub secret: String,
    pub resource: Option<&'a Resource>,
    pub reason: RollReason,
    pub note: String,
    pub blocked_by: Option<Blocker>,
    /// It ends a trial, or passes one, and so waits for neither `minInterval` nor a slot.
    pub is_urgent: bool,
    /// Reloader's grace, also once it is over.
    pub grace: Option<Timer>,
}

/// Why a drift is no cause for a rollout of ours, for now or for good.
#[derive(Clone, Debug, PartialEq)]
pub enum Blocker {
    Reloader,
    /// Pods came without flags even after we restarted them for that.
    WebhookUnreachable,
    RestartsForbidden,
    ReleaseAborted,
    NativeRolloutOff,
    BackfillOff,
    /// With what is wrong, and the remedy.
    WrongEntry(String),
}

impl<'a> Drift<'a> {
    fn blocked(binding: &Binding<'a>, blocker: Blocker) -> Self {
        Self {
            secret: binding.secret.to_string(),
            resource: binding.resource,
            reason: RollReason::Injected,
            note: String::new(),
            blocked_by: Some(blocker),
            is_urgent: false,
            grace: None,
        }
    }

    /// An orphan has a budget of its own, under a name that no resource can have.
    pub fn budget(&self) -> Name {
        self.resource.map_or_else(
            || format!("/{}", self.secret).into(),
            |resource| resource.name.clone(),
        )
    }

    pub fn is_for(&self, resource: &Resource) -> bool {
        self.resource.is_some_and(|own| own.name == resource.name)
    }

    pub fn pace(&self) -> Reload {
        self.resource.map_or_else(Reload::default, Resource::reload)
    }
}

impl<'a> RolloutPlan<'a> {
    pub fn is_settled(&self) -> bool {
        self.roll.is_none() && !self.needs_annotation_patch
    }

    pub fn timers(&self) -> impl Iterator<Item = Timer> {
        self.drifts.iter().filter_map(|drift| drift.grace.clone())
    }

    /// The webhook makes every other edit, so we own no field of the user's.
    pub fn patch(&self) -> Value {
        let stored = &self.workload.stored.health_baselines;
        let has_news = self.health_baselines.iter().any(|new| {
            stored
                .iter()
                .all(|(secret, record)| (secret, record) != new)
        });
        let is_due = has_news || self.workload.stored.has_outdated_baselines;
        let health_baselines = is_due.then(|| {
            (
                names::HEALTHY_BEFORE,
                json!(self.health_baselines).to_string(),
            )
        });
        let assumed_revisions = self
            .assumed_revisions
            .clone()
            .map(|text| (names::BASELINE, text));
        let annotations: BTreeMap<_, _> = health_baselines
            .into_iter()
            .chain(assumed_revisions)
            .collect();
        if annotations.is_empty() {
            json!({})
        } else {
            json!({"metadata": {"annotations": annotations}})
        }
    }

    /// With a rollout into `resource`'s trial, whose Pods are to be compared with `current_health`.
    pub fn joining(
        &self,
        resource: &'a Resource,
        note: String,
        current_health: &HealthBaseline,
    ) -> Self {
        let mut rollout_plan = self.moving(TrialMove::Join, resource, note);
        rollout_plan.health_baselines.insert(
            resource.secret_names.target.to_string(),
            current_health.clone(),
        );
        rollout_plan
    }

    pub fn moving(&self, trial: TrialMove, resource: &'a Resource, note: String) -> Self {
        let mut rollout_plan = self.clone();
        rollout_plan.roll = Some(RollOptions {
            trial,
            ..self.workload.options
        });
        rollout_plan.drifts.push(Drift {
            secret: resource.secret_names.target.to_string(),
            resource: Some(resource),
            reason: RollReason::Restarted,
            note,
            blocked_by: None,
            is_urgent: trial == TrialMove::Leave,
            grace: None,
        });
        rollout_plan
    }
}

pub fn plan_rollout<'a>(
    workload: &'a WorkloadInfo<'a>,
    snapshot: Snapshot<'a>,
    surveys: &Surveys,
    timers: &Timers,
) -> RolloutPlan<'a> {
    let WorkloadInfo {
        injectable, plan, ..
    } = workload;
    let mut rollout_plan = RolloutPlan {
        workload,
        drifts: wrong_entries(workload),
        roll: None,
        not_before: None,
        assumed_revisions: None,
        health_baselines: HealthBaselines::new(),
        needs_annotation_patch: false,
    };
    if workload.patching != Patching::Ours {
        return rollout_plan;
    }
    rollout_plan
        .drifts
        .extend(injection_drifts(workload, snapshot));
    let mut assumed_revisions = injectable.on_workload.assumed_revisions.clone();
    for binding in &plan.bindings {
        let name = &binding.secret;
        if !rollout_plan
            .drifts
            .iter()
            .any(|drift| drift.secret == *name)
        {
            rollout_plan
                .drifts
                .extend(stale_values(workload, binding, snapshot, surveys, timers));
            assumed_revisions.0.extend(
                revision_to_assume(workload, binding, snapshot, surveys)
                    .map(|found| (name.clone(), found)),
            );
        }
    }
    if workload.has_aborted_release() {
        for drift in &mut rollout_plan.drifts {
            drift.blocked_by.get_or_insert(Blocker::ReleaseAborted);
            drift.is_urgent = false;
        }
    }
    let earlier_revision = match &rollout_plan.drifts[..] {
        [only] if only.blocked_by.is_none() => earlier_revision(workload, only, snapshot, surveys),
        _ => None,
    };
    if rollout_plan
        .drifts
        .iter()
        .any(|drift| drift.blocked_by.is_none())
    {
        rollout_plan.roll = Some(RollOptions {
            // Where the template is right and a Pod is not, the template has to change all the same.
            restart: plan.on_pod == injectable.on_pod,
            back_to: earlier_revision.map(|(revision, _)| revision),
            ..workload.options
        });
    }
    let end_of_wait = |resource: &Resource| {
        let trial_state = snapshot.namespace.trial_state_of(resource);
        if trial_state.is_some_and(|trial_state| trial_state.to_take_back().next().is_some()) {
            return Some(later(snapshot.now, WAIT_FOR_A_LOOK));
        }
        let survey = surveys.get(&resource.name)?;
        let is_settling = |followed: &Followed| {
            followed.is_awaited
                && followed.before.is_none()
                && followed.pods.iter().any(PodState::is_settling)
        };
        let wait = match survey.listed_at {
            None => survey.due.map(|_| WAIT_FOR_A_LOOK),
            Some(_) => followed(workload, resource, surveys)
                .is_some_and(is_settling)
                .then_some(2 * STEADY_TIME),
        };
        Some(later(survey.began, wait?))
    };
    let waits = workload.served_by().filter_map(end_of_wait);
    rollout_plan.not_before = waits.chain(earlier_revision.map(|(_, from)| from)).max();
    rollout_plan.assumed_revisions = assumed_revisions
        .text()
        .filter(|_| assumed_revisions != injectable.on_workload.assumed_revisions);
    rollout_plan.needs_annotation_patch =
        rollout_plan.assumed_revisions.is_some() || !injectable.has_current_annotations(snapshot);

    // A rollout stores how the Pods did before for nothing. Without one, that is worth a write only once they are in trouble.
    let is_in_trouble = |pod: &PodState| match pod.health {
        Health::Unready { .. } => matches!(pod.freshness, Freshness::Current(Since::Refresh(_))),
        _ => matches!(pod.health, Health::Failing(_)),
    };
    for resource in workload.served_by() {
        let (followed, stored) = (
            followed(workload, resource, surveys),
            workload.stored_baseline(resource),
        );
        // Undoing the deploy would put them back in force.
        rollout_plan.needs_annotation_patch |= workload.stored.has_outdated_baselines
            && followed.is_some_and(|followed| followed.is_awaited);
        let record = match workload.track(resource, snapshot) {
            Track::OnTrial => stored,
            Track::Accepted | Track::Abandoned => {
                followed.and_then(|followed| followed.before.as_ref())
            }
        };
        if let Some(record) = record.filter(|record| record.template == workload.stored.template) {
            rollout_plan
                .health_baselines
                .insert(resource.secret_names.target.to_string(), record.clone());
            rollout_plan.needs_annotation_patch |= stored != Some(record)
                && followed.is_some_and(|followed| followed.pods.iter().any(is_in_trouble));
        }
    }
    rollout_plan
}

fn followed<'s>(
    workload: &WorkloadInfo,
    resource: &Resource,
    surveys: &'s Surveys,
) -> Option<&'s Followed> {
    surveys.get(&resource.name)?.of(&workload.as_owner())
}

/// After a toggle back: the revision of the Pods that never had the other value, and from when to return to it.
fn earlier_revision(
    workload: &WorkloadInfo,
    drift: &Drift,
    snapshot: Snapshot,
    surveys: &Surveys,
) -> Option<(Revision, Timestamp)> {
    let history = &snapshot.namespace.secret(&drift.secret)?.history;
    let is_earlier =
        |revision: &Revision| revision.checksum == history.checksum && revision.trial.is_none();
    let pods = followed(workload, drift.resource?, surveys)?.pods.iter();
    let pods = pods.filter(|pod| !pod.is_terminating);
    let earlier = pods
        .clone()
        .find_map(|pod| pod.made_for?.revision().filter(is_earlier))?;
    let is_worth_it = workload
        .injectable
        .on_pod
        .checksums
        .revision(&drift.secret)?
        .checksum
        != history.checksum
        && pods
            .filter(|pod| pod.made_for == Some(ObservedChecksum::Known(earlier)))
            .all(|pod| !matches!(pod.freshness, Freshness::Stale(_)));
    // Under that revision only its start shows what a new Pod has, so it must be clearly after the change.
    is_worth_it.then(|| (earlier, later(history.current_since(), STATUS_DELAY)))
}

fn wrong_entries<'a>(workload: &WorkloadInfo<'a>) -> Vec<Drift<'a>> {
    let wrong = workload
        .plan
        .bindings
        .iter()
        .filter(|binding| binding.via == Via::WrongEntry);
    let drift = |binding: &Binding<'a>| {
        let message =
            inject::wrong_entry(binding.resource?, &binding.secret, workload.injectable.pod);
        Some(Drift::blocked(binding, Blocker::WrongEntry(message)))
    };
    let obstacles = workload.plan.obstacles.iter();
    let obstacles = obstacles.map(|obstacle| {
        Drift::blocked(
            &obstacle.binding,
            Blocker::WrongEntry(obstacle.message.clone()),
        )
    });
    wrong.filter_map(drift).chain(obstacles).collect()
}

/// Secrets that its template lacks, has too many of, or has in the wrong places.
fn injection_drifts<'a>(workload: &WorkloadInfo<'a>, snapshot: Snapshot<'a>) -> Vec<Drift<'a>> {
    let found = &workload.injectable.on_pod;
    let wanted = &workload.plan.on_pod;
    let drift = |secret: &str, reason, what: &str| Drift {
        secret: secret.into(),
        resource: snapshot.namespace.resource_of_secret(secret),
        reason,
        note: format!("Secret {secret} was {what}"),
        blocked_by: None,
        is_urgent: false,
        grace: None,
    };
    let mut drifts = Vec::new();
    for secret in wanted.secrets().filter(|secret| !found.has(secret)) {
        drifts.push(drift(secret, RollReason::Injected, "injected"));
    }
    for secret in found.secrets().filter(|secret| !wanted.has(secret)) {
        drifts.push(drift(secret, RollReason::Removed, "removed"));
    }
    if drifts.is_empty() && !found.delivers_as(wanted) {
        drifts.extend(
            wanted
                .secrets()
                .map(|secret| drift(secret, RollReason::Injected, "injected anew")),
        );
    }
    if !snapshot.operator.gates.on(Gate::Backfill) {
        let is_bound = |secret: &str| {
            found.has(secret)
                || workload
                    .plan
                    .bindings
                    .iter()
                    .any(|binding| binding.secret == secret)
        };
        let could_have = workload
            .injectable
            .plan_update(snapshot, &workload.injectable)
            .bindings;
        drifts.extend(
            could_have
                .iter()
                .filter(|binding| !is_bound(&binding.secret))
                .map(|binding| Drift::blocked(binding, Blocker::BackfillOff)),
        );
    }
    drifts
}

fn stale_values<'a>(
    workload: &WorkloadInfo<'a>,
    binding: &Binding<'a>,
    snapshot: Snapshot,
    surveys: &Surveys,
    timers: &Timers,
) -> Option<Drift<'a>> {
    let WorkloadInfo {
        key, injectable, ..
    } = workload;
    let name = &binding.secret;
    let track = workload.track_for(name, snapshot.namespace);
    // Also once its resource has gone.
    if track == Track::Abandoned && workload.plan.on_pod.checksums.get(name).is_some() {
        return Some(Drift {
            secret: name.to_string(),
            resource: binding.resource,
            reason: RollReason::Restarted,
            note: format!(
                "its trial has not passed, so it goes back to the values of Secret {name}"
            ),
            blocked_by: None,
            is_urgent: true,
            grace: None,
        });
    }
    let resource = binding.resource?;
    let reload = binding.config()?.reload;
    let secret = snapshot.namespace.secret(name)?;
    let made_for = injectable.on_pod.checksums.get(name);
    // No rollout of this template replaces a Pod that was made from it.
    let mut pods = followed(workload, resource, surveys)
        .into_iter()
        .flat_map(|followed| &followed.pods);
    let has_checksum =
        binding.delivery.needs_restart() && workload.plan.on_pod.checksums.get(name).is_some();
    let stale_pod = pods.find_map(|pod| match pod.freshness {
        _ if pod.made_for != made_for || pod.is_terminating => None,
        Freshness::Stale(Stale::NotInjected) => Some((Stale::NotInjected, pod)),
        Freshness::Stale(stale @ (Stale::OtherValues(_) | Stale::NoSecret)) if has_checksum => {
            Some((stale, pod))
        }
        _ => None,
    });
    let of_template =
        freshness::of_template(workload, name, snapshot.namespace).filter(|_| has_checksum);
    let stale = of_template.or(stale_pod.map(|(stale, _)| stale))?;
    let note = match stale {
        // Defaults never replace what a workload got from GitLab.
        Stale::OtherValues(had)
            if secret.history.provisional
                && had.is_none_or(|had| !secret.history.remembers(had)) =>
        {
            return None;
        }
        Stale::OtherValues(Some(had)) => change_message(secret, name, had),
        Stale::OtherValues(None) => {
            format!("a container may have started under earlier values of Secret {name}")
        }
        Stale::NoSecret => format!("a container started while Secret {name} did not exist"),
        Stale::NoEntry | Stale::NoPlace | Stale::OfATrial | Stale::NotOnTrial => return None,
        Stale::NotInjected => {
            format!("a Pod was admitted without Secret {name}, while our webhook was not reached")
        }
    };
    // If a restart for missing flags brings Pods without flags, another would too.
    let was_forced = made_for
        .and_then(ObservedChecksum::revision)
        .is_some_and(|revision| secret.history.is_forced(revision));
    let came_with_it = stale_pod
        .zip(injectable.on_workload.rolled_at)
        .is_some_and(|((_, pod), at)| pod.created < later(at, RESTART_TIME));
    let reloader_settings = injectable.reloader_settings();
    let reloads = reload.strategy == Strategy::Reloader;
    // Reloader acts only on a change of values, so there is nothing to wait for in the other cases.
    let grace = match stale {
        Stale::OtherValues(had)
            if reloads && (key.kind.is_known_to_reloader || reloader_settings.exist()) =>
        {
            Some(timers.get(
                Key::Workload((*key).clone()),
                (name, had),
                reload.grace,
                snapshot.now,
            ))
        }
        _ => None,
    };
    let blocked_by = if stale == Stale::NotInjected
        && ((was_forced && came_with_it) || reload.strategy == Strategy::None)
    {
        Some(Blocker::WebhookUnreachable)
    } else if reloader_settings.forbid_restarts(name)
        || (reloads && !key.kind.is_known_to_reloader && reloader_settings.restart_in_place())
    {
        Some(Blocker::RestartsForbidden)
    } else if !snapshot.operator.gates.on(Gate::NativeRollout) {
        Some(Blocker::NativeRolloutOff)
    } else {
        grace
            .as_ref()
            .filter(|grace| snapshot.now < grace.ends)
            .map(|_| Blocker::Reloader)
    };
    Some(Drift {
        secret: name.to_string(),
        resource: Some(resource),
        reason: RollReason::Restarted,
        note,
        blocked_by,
        is_urgent: track == Track::OnTrial,
        grace,
    })
}

/// A missing checksum alone restarts nothing. Once the Pods are seen to be current, a baseline stands in for it.
fn revision_to_assume(
    workload: &WorkloadInfo,
    binding: &Binding,
    snapshot: Snapshot,
    surveys: &Surveys,
) -> Option<ObservedChecksum> {
    let name = &binding.secret;
    let is_missing = workload.plan.on_pod.checksums.get(name).is_some()
        && freshness::revision_of(&workload.injectable, name).is_none();
    let checksum = snapshot
        .namespace
        .secret(name)
        .filter(|_| is_missing)?
        .history
        .checksum;
    let resource = binding.resource?;
    let mut pods = followed(workload, resource, surveys)
        .into_iter()
        .flat_map(|followed| &followed.pods);
    let are_current = surveys.get(&resource.name)?.is_fresh()
        && pods.all(|pod| matches!(pod.freshness, Freshness::Current(_)));
    are_current.then_some(ObservedChecksum::Known(Revision::new(checksum, None)))
}

fn change_message(secret: &Secret, name: &str, since: Checksum) -> String {
    format!(
        "{} changed in Secret {name}",
        secret.history.changed_since(since)
    )
}

/// What Reloader's restart from `old` to `new` brought, if it was for a Secret of ours.
pub fn reloaded_keys(namespace: &Namespace, old: &Injectable, new: &Injectable) -> Option<String> {
    let changes = new
        .on_pod
        .checksums
        .0
        .iter()
        .filter_map(|(name, observed)| {
            let secret = namespace.secret(name)?;
            let had = freshness::revision_of(old, name)?
                .revision()
                .map_or(secret.history.first, |revision| revision.checksum);
            (observed.revision()?.checksum != had).then(|| change_message(secret, name, had))
        });
    changes.reduce(|all, change| format!("{all}; {change}"))
}
