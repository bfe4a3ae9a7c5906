//! How one workload differs from what it should have.

use super::freshness::{self, Freshness, Stale};
use super::members::{Control, Member};
use super::survey::Surveys;
use super::timers::{Timer, Timers, later};
use crate::api::Strategy;
use crate::decide::inject::marks::ObservedChecksum;
use crate::decide::inject::{self, Binding, Cause, RollOptions, Subject, Via};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::spec::resource::Reload;
use crate::model::state::{Key, Name, Namespace, Resource, Revision, Secret, Snapshot};
use std::time::Duration;

/// A Pod that comes this soon after a restart of ours is put down to that.
const RESTART_TIME: Duration = Duration::from_mins(10);

/// Each is the reason of an Event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RollReason {
    Injected,
    Removed,
    Restarted,
}

pub struct Needs<'a> {
    pub member: &'a Member<'a>,
    pub drifts: Vec<Drift<'a>>,
    /// The patch that would end the drifts, if any is not blocked.
    pub roll: Option<Cause>,
    pub annotations: AnnotationState,
}

/// Of the annotations on the workload itself, which can change without a rollout.
#[derive(PartialEq)]
pub enum AnnotationState {
    Current,
    Outdated,
    NeedsBaseline(String),
}

/// One reason for a rollout.
pub struct Drift<'a> {
    pub secret: String,
    pub resource: Option<&'a Resource>,
    pub reason: RollReason,
    pub note: String,
    pub blocked_by: Option<Blocker>,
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

impl Needs<'_> {
    pub fn is_settled(&self) -> bool {
        self.roll.is_none() && self.annotations == AnnotationState::Current
    }
}

pub fn needs_of<'a>(
    member: &'a Member<'a>,
    snapshot: Snapshot<'a>,
    surveys: &Surveys,
    timers: &Timers,
) -> Needs<'a> {
    let Member { subject, plan, .. } = member;
    let mut needs = Needs {
        member,
        drifts: wrong_entries(member),
        roll: None,
        annotations: AnnotationState::Current,
    };
    if member.control != Control::Ours {
        return needs;
    }
    needs.drifts.extend(injection_drifts(member, snapshot));
    let mut baseline = subject.on_workload.baseline.clone();
    for binding in &plan.bindings {
        let name = &binding.secret;
        if !needs.drifts.iter().any(|drift| drift.secret == *name) {
            needs
                .drifts
                .extend(stale_values(member, binding, snapshot, surveys, timers));
            baseline.0.extend(
                missing_baseline(member, binding, snapshot, surveys)
                    .map(|found| (name.clone(), found)),
            );
        }
    }
    if needs.drifts.iter().any(|drift| drift.blocked_by.is_none()) {
        let options = RollOptions {
            // Where the template is right and a Pod is not, the template has to change all the same.
            restart: plan.on_pod == subject.on_pod,
            is_failing: member
                .served_by()
                .any(|resource| surveys.was_failing(member, resource, snapshot)),
            ..member.options
        };
        let marks = subject.plan_roll(snapshot, subject, options).on_pod;
        needs.roll = Some(Cause::Roll(marks.fingerprint(), options));
    }
    if baseline != subject.on_workload.baseline {
        needs.annotations = AnnotationState::NeedsBaseline(baseline.text().unwrap_or_default());
    } else if !subject.has_current_annotations(snapshot) {
        needs.annotations = AnnotationState::Outdated;
    }
    needs
}

fn wrong_entries<'a>(member: &Member<'a>) -> Vec<Drift<'a>> {
    let wrong = member
        .plan
        .bindings
        .iter()
        .filter(|binding| binding.via == Via::WrongEntry);
    let drift = |binding: &Binding<'a>| {
        let message = inject::wrong_entry(binding.resource?, &binding.secret, member.subject.pod);
        Some(Drift::blocked(binding, Blocker::WrongEntry(message)))
    };
    let obstacles = member.plan.obstacles.iter();
    let obstacles = obstacles.map(|obstacle| {
        Drift::blocked(
            &obstacle.binding,
            Blocker::WrongEntry(obstacle.message.clone()),
        )
    });
    wrong.filter_map(drift).chain(obstacles).collect()
}

/// Secrets that its template lacks, has too many of, or has in the wrong places.
fn injection_drifts<'a>(member: &Member<'a>, snapshot: Snapshot<'a>) -> Vec<Drift<'a>> {
    let found = &member.subject.on_pod;
    let wanted = &member.plan.on_pod;
    let drift = |secret: &str, reason, what: &str| Drift {
        secret: secret.into(),
        resource: snapshot.namespace.filler_of(secret),
        reason,
        note: format!("Secret {secret} was {what}"),
        blocked_by: None,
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
                || member
                    .plan
                    .bindings
                    .iter()
                    .any(|binding| binding.secret == secret)
        };
        let could_have = member
            .subject
            .plan_update(snapshot, &member.subject)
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
    member: &Member<'a>,
    binding: &Binding<'a>,
    snapshot: Snapshot,
    surveys: &Surveys,
    timers: &Timers,
) -> Option<Drift<'a>> {
    let Member { key, subject, .. } = member;
    let (name, resource) = (&binding.secret, binding.resource?);
    let reload = binding.config()?.reload;
    let secret = snapshot.namespace.secret(name)?;
    let mark = subject.on_pod.checksums.get(name);
    // No rollout of this template replaces a Pod that was made from it.
    let stale_pod = surveys
        .pods_of(member, resource)
        .iter()
        .rev()
        .find_map(|pod| match pod.freshness {
            Freshness::Stale(Stale::NoEntry) if !pod.awaited_injection => None,
            Freshness::Stale(stale) if pod.mark == mark && !pod.is_terminating => {
                Some((stale, pod))
            }
            _ => None,
        });
    if member.plan.on_pod.checksums.get(name).is_none() {
        // Files have no checksum to raise, so only a person can restart such a Pod.
        let lacks_files = stale_pod.is_some_and(|(stale, _)| stale == Stale::NoEntry)
            && !binding.delivery.needs_restart();
        return lacks_files.then(|| Drift::blocked(binding, Blocker::WebhookUnreachable));
    }
    let stale =
        freshness::of_template(member, name, secret).or(stale_pod.map(|(stale, _)| stale))?;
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
        Stale::NoEntry => {
            format!("a Pod was admitted without Secret {name}, while our webhook was not reached")
        }
    };
    // If a restart for missing flags brings Pods without flags, another would too.
    let was_forced = mark
        .and_then(ObservedChecksum::revision)
        .is_some_and(|revision| secret.history.is_forced(revision));
    let came_with_it = stale_pod
        .zip(subject.on_workload.rolled_at)
        .is_some_and(|((_, pod), at)| pod.created < later(at, RESTART_TIME));
    let levels = subject.levels();
    let reloads = reload.strategy == Strategy::Reloader;
    // Reloader acts only on a change of values, so there is nothing to wait for in the other cases.
    let grace = match stale {
        Stale::OtherValues(had) if reloads && (key.kind.is_known_to_reloader || levels.exist()) => {
            Some(timers.get(
                Key::Workload((*key).clone()),
                (name, had),
                reload.grace,
                snapshot.now,
            ))
        }
        _ => None,
    };
    let blocked_by = if stale == Stale::NoEntry && was_forced && came_with_it {
        Some(Blocker::WebhookUnreachable)
    } else if levels.forbid_restarts(name)
        || (reloads && !key.kind.is_known_to_reloader && levels.restart_in_place())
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
        grace,
    })
}

/// A missing checksum alone restarts nothing. Once the Pods are seen to be current, a baseline stands in for it.
fn missing_baseline(
    member: &Member,
    binding: &Binding,
    snapshot: Snapshot,
    surveys: &Surveys,
) -> Option<ObservedChecksum> {
    let name = &binding.secret;
    let is_missing = member.plan.on_pod.checksums.get(name).is_some()
        && freshness::revision_of(&member.subject, name).is_none();
    let checksum = snapshot
        .namespace
        .secret(name)
        .filter(|_| is_missing)?
        .history
        .checksum;
    let are_current = surveys.of(binding.resource?)?.shows_current_pods(member);
    are_current.then_some(ObservedChecksum::Known(Revision {
        checksum,
        since: None,
    }))
}

fn change_message(secret: &Secret, name: &str, since: Checksum) -> String {
    format!(
        "{} changed in Secret {name}",
        secret.history.changed_since(since)
    )
}

/// What Reloader's restart from `old` to `new` brought, if it was for a Secret of ours.
pub fn reloaded_keys(namespace: &Namespace, old: &Subject, new: &Subject) -> Option<String> {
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
