//! How one workload differs from what it should have.

use super::RollReason;
use super::context::Context;
use super::member::{Control, Member};
use super::memory::Fact;
use super::pod_values::Has;
use crate::api::Strategy;
use crate::decide::inject::marks::{ObservedChecksum, ObservedChecksums};
use crate::decide::inject::{self, Binding, Cause, RollOptions, Subject, Via};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::spec::resource::Reload;
use crate::model::state::{Name, Namespace, Resource, Revision, Secret};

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
}

/// Why a drift is no cause for a rollout of ours, for now or for good.
#[derive(Clone, PartialEq)]
pub enum Blocker {
    Reloader,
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

pub fn needs_of<'a>(member: &'a Member<'a>, context: &mut Context<'a, '_>) -> Needs<'a> {
    let Member { subject, plan, .. } = member;
    let snapshot = context.snapshot;
    let mut needs = Needs {
        member,
        drifts: wrong_entries(member),
        roll: None,
        annotations: AnnotationState::Current,
    };
    if member.control != Control::Ours {
        return needs;
    }
    needs.drifts.extend(injection_drifts(member, context));
    let mut baseline = subject.on_workload.baseline.clone();
    for binding in plan
        .bindings
        .iter()
        .filter(|binding| plan.on_pod.checksums.get(&binding.secret).is_some())
    {
        if !needs
            .drifts
            .iter()
            .any(|drift| drift.secret == binding.secret)
        {
            needs.drifts.extend(stale_values(member, binding, context));
            add_missing_baseline(member, binding, context, &mut baseline);
        }
    }
    if needs.drifts.iter().any(|drift| drift.blocked_by.is_none()) {
        // Where the template is right and a Pod is not, the template has to change all the same.
        let options = RollOptions {
            restart: plan.on_pod == subject.on_pod,
            is_failing: member.served_by().any(|resource| {
                context
                    .pods_of(member, resource)
                    .is_some_and(|pods| pods.was_failing)
            }),
            ..member.options
        };
        needs.roll = Some(Cause::Roll(
            subject
                .plan_roll(snapshot, subject, options)
                .on_pod
                .fingerprint(),
            options,
        ));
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
fn injection_drifts<'a>(member: &Member<'a>, context: &mut Context<'a, '_>) -> Vec<Drift<'a>> {
    let snapshot = context.snapshot;
    let found = &member.subject.on_pod;
    let wanted = &member.plan.on_pod;
    for due in found
        .secrets()
        .filter_map(|secret| snapshot.removal_time(secret))
    {
        context.requeue_at(due);
    }
    let drift = |secret: &str, reason, what: &str| Drift {
        secret: secret.into(),
        resource: snapshot.namespace.filler_of(secret),
        reason,
        note: format!("Secret {secret} was {what}"),
        blocked_by: None,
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
    context: &mut Context,
) -> Option<Drift<'a>> {
    let name = &binding.secret;
    let resource = binding.resource?;
    let reload = binding.config()?.reload;
    let secret = context.snapshot.namespace.secret(name)?;
    let has = match template_checksum(member, name, secret) {
        Some(checksum) if !secret.is_current(checksum) => Has::Other(Some(checksum)),
        _ => {
            let restart = context.pods_of(member, resource)?.restart.as_ref()?;
            (restart.template == member.subject.on_pod.checksums.get(name))
                .then_some(restart.has)?
        }
    };
    let note = match has {
        Has::Current => return None,
        // Defaults never replace what a workload got from GitLab.
        Has::Other(had)
            if secret.history.provisional
                && had.is_none_or(|had| !secret.history.remembers(had)) =>
        {
            return None;
        }
        Has::Other(Some(had)) => change_message(secret, name, had),
        Has::Other(None) => {
            format!("a container may have started under earlier values of Secret {name}")
        }
        Has::Nothing => format!("a container started while Secret {name} did not exist"),
        Has::NoEntry => {
            format!("a Pod was admitted without Secret {name}, while our webhook was not reached")
        }
    };
    let levels = member.subject.levels();
    let is_known_to_reloader = member.key.kind.is_known_to_reloader;
    let is_left_to_reloader =
        reload.strategy == Strategy::Reloader && !is_known_to_reloader && levels.restart_in_place();
    let blocked_by = if levels.forbid_restarts(name) || is_left_to_reloader {
        Some(Blocker::RestartsForbidden)
    } else if !context.snapshot.operator.gates.on(Gate::NativeRollout) {
        Some(Blocker::NativeRolloutOff)
    } else if let (Has::Other(had), Strategy::Reloader) = (has, reload.strategy)
        && (is_known_to_reloader || levels.exist())
    {
        // Reloader acts only on a change of values, so there is nothing to wait for in the other cases.
        let waiting = Fact::WaitsForReloader {
            workload: member.key.clone(),
            secret: Name::from(&**name),
            has: had,
        };
        (!context.has_lasted(waiting, reload.grace)).then_some(Blocker::Reloader)
    } else {
        None
    };
    Some(Drift {
        secret: name.to_string(),
        resource: Some(resource),
        reason: RollReason::Restarted,
        note,
        blocked_by,
    })
}

/// The values that the template was made for.
fn template_checksum(member: &Member, name: &str, secret: &Secret) -> Option<Checksum> {
    match observed_checksum(&member.subject, name)? {
        ObservedChecksum::Known(revision) => Some(revision.checksum),
        // A Secret from a backup has a past, which a workload that is younger never saw.
        ObservedChecksum::Pending => Some(secret.history.first_read_after(member.workload.created)),
    }
}

/// A missing checksum alone restarts nothing. Once the Pods are seen to be current, a baseline stands in for it.
fn add_missing_baseline<'a>(
    member: &Member,
    binding: &Binding<'a>,
    context: &Context,
    baseline: &mut ObservedChecksums<'a>,
) {
    let name = &binding.secret;
    let inspection = binding
        .resource
        .and_then(|resource| context.inspection_of(resource));
    let are_current = inspection
        .is_some_and(|inspection| inspection.is_fresh() && inspection.of(member).is_none());
    if let Some(secret) = context.snapshot.namespace.secret(name)
        && are_current
        && observed_checksum(&member.subject, name).is_none()
    {
        let revision = Revision {
            checksum: secret.history.checksum,
            since: None,
        };
        baseline
            .0
            .push((name.clone(), ObservedChecksum::Known(revision)));
    }
}

fn observed_checksum(subject: &Subject, secret: &str) -> Option<ObservedChecksum> {
    match subject.on_pod.checksums.get(secret) {
        Some(ObservedChecksum::Known(revision)) => Some(ObservedChecksum::Known(revision)),
        unknown => subject.on_workload.baseline.get(secret).or(unknown),
    }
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
            let had = observed_checksum(old, name)?
                .revision()
                .map_or(secret.history.first, |revision| revision.checksum);
            (observed.revision()?.checksum != had).then(|| change_message(secret, name, had))
        });
    changes.reduce(|all, change| format!("{all}; {change}"))
}
