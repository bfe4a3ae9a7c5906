//! What one workload lacks.

use super::memory::Fact;
use super::{Member, Pass, RollReason};
use crate::api::Strategy;
use crate::decide::inject::marks::{ObservedChecksum, ObservedChecksums};
use crate::decide::inject::{Binding, Patch, Plan, Subject};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::spec::resource::Reload;
use crate::model::state::{Name, Namespace, Resource, Secret};

pub struct Needs<'a> {
    pub member: &'a Member<'a>,
    /// The resources that serve it.
    pub served_by: Vec<&'a Resource>,
    pub drifts: Vec<Drift<'a>>,
    /// Of the marks that a rollout would leave.
    pub fingerprint: Option<Checksum>,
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
    /// Why this is no cause for a rollout of ours, for now or for good.
    pub blocked_by: Option<&'static str>,
}

impl Drift<'_> {
    pub fn budget(&self) -> Name {
        self.resource.map_or_else(
            || format!("/{}", self.secret).into(),
            |resource| resource.name.clone(),
        )
    }

    pub fn pace(&self) -> Reload {
        self.resource
            .and_then(|resource| resource.config.as_ref())
            .map_or_else(Reload::default, |config| config.reload)
    }
}

/// What a workload's Pods have of one Secret.
enum Has {
    Values(Checksum),
    /// They are optional, and started before it existed.
    Nothing,
    Unknown,
}

impl<'a> Pass<'a, '_> {
    pub(super) fn needs_of(&mut self, member: &'a Member<'a>) -> Needs<'a> {
        let subject = &member.subject;
        let plan = subject.plan_roll(self.snapshot, subject);
        let served_by = plan
            .bindings
            .iter()
            .filter_map(|binding| binding.resource)
            .collect();
        let mut needs = Needs {
            member,
            served_by,
            drifts: Vec::new(),
            fingerprint: None,
            annotations: AnnotationState::Current,
        };
        if !subject.may_be_patched() {
            needs.drifts = self.drifts_in_pods(member);
            return needs;
        }
        needs.drifts = self.injection_drifts(subject, &plan);
        if !self.snapshot.operator.gates.on(Gate::Backfill) {
            let could_have = subject.plan_update(self.snapshot, subject).bindings;
            let missing = could_have
                .iter()
                .filter(|binding| !plan.bindings.iter().any(|has| has.secret == binding.secret));
            let missing = missing.filter(|binding| !subject.on_pod.has(&binding.secret));
            needs.drifts.extend(missing.map(|binding| {
                blocked(binding, "it is not injected, and the Backfill gate is off")
            }));
        }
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
                needs
                    .drifts
                    .extend(self.stale_values(member, binding, &mut baseline));
            }
        }
        needs.fingerprint = (!needs.drifts.is_empty()).then(|| plan.on_pod.fingerprint());
        if baseline != subject.on_workload.baseline {
            needs.annotations = AnnotationState::NeedsBaseline(baseline.text().unwrap_or_default());
        } else if Patch::between(subject, &subject.plan_hold(self.snapshot, subject))
            .json()
            .is_some()
        {
            needs.annotations = AnnotationState::Outdated;
        }
        needs
    }

    fn injection_drifts(&mut self, subject: &Subject<'a>, plan: &Plan<'a>) -> Vec<Drift<'a>> {
        let found = &subject.on_pod;
        let wanted = &plan.on_pod;
        for due in found
            .secrets()
            .filter_map(|secret| self.snapshot.removal_time(secret))
            .collect::<Vec<_>>()
        {
            self.requeue_at(due);
        }
        if found.delivers_as(wanted) {
            return Vec::new();
        }
        let namespace = self.snapshot.namespace;
        let drift = |secret: &str, reason, what: &str| Drift {
            secret: secret.into(),
            resource: namespace.holder(secret),
            reason,
            note: format!("Secret {secret} was {what}"),
            blocked_by: None,
        };
        let added = wanted
            .secrets()
            .filter(|secret| !found.has(secret))
            .map(|secret| drift(secret, RollReason::Injected, "injected"));
        let removed = found
            .secrets()
            .filter(|secret| !wanted.has(secret))
            .map(|secret| drift(secret, RollReason::Removed, "removed"));
        let drifts: Vec<_> = added.chain(removed).collect();
        if drifts.is_empty() {
            wanted
                .secrets()
                .map(|secret| drift(secret, RollReason::Injected, "injected anew"))
                .collect()
        } else {
            drifts
        }
    }

    fn stale_values(
        &mut self,
        member: &'a Member<'a>,
        binding: &Binding<'a>,
        baseline: &mut ObservedChecksums<'a>,
    ) -> Option<Drift<'a>> {
        let name = &binding.secret;
        let config = binding.config()?;
        let secret = self.snapshot.namespace.secret(name)?;
        let history = &secret.history;
        let (message, grace) = match self.has(member, binding, secret, baseline) {
            Has::Unknown => return None,
            Has::Values(has) if has == history.checksum || has == secret.whole => return None,
            // Defaults never replace what a workload got from GitLab.
            Has::Values(has) if history.provisional && !history.remembers(has) => return None,
            Has::Values(has) => {
                let waits = config.reload.strategy == Strategy::Reloader;
                (
                    change_message(secret, name, has),
                    waits.then_some((has, config.reload.grace)),
                )
            }
            // Reloader ignores a Secret's creation, so there is nothing to wait for.
            Has::Nothing => (
                format!("its Pods started before Secret {name} existed"),
                None,
            ),
        };
        let blocked_by = if member.subject.levels().forbid_restarts() {
            Some("its reloader.stakater.com/auto annotation forbids restarts")
        } else if !self.snapshot.operator.gates.on(Gate::NativeRollout) {
            Some("it waits for Reloader, and the NativeRollout gate is off")
        } else {
            grace
                .filter(|(has, grace)| {
                    !self.lasted(
                        Fact::WaitsForReloader {
                            workload: member.key.clone(),
                            secret: Name::from(&**name),
                            has: *has,
                        },
                        *grace,
                    )
                })
                .map(|_| "it waits for Reloader")
        };
        Some(Drift {
            note: message,
            blocked_by,
            ..blocked(binding, "")
        })
    }

    /// Adds to `baseline` what would otherwise have to be found out again, or could not be later.
    fn has(
        &mut self,
        member: &'a Member<'a>,
        binding: &Binding<'a>,
        secret: &Secret,
        baseline: &mut ObservedChecksums<'a>,
    ) -> Has {
        let subject = &member.subject;
        let name = &binding.secret;
        let mut note = |checksum| {
            baseline
                .0
                .push((name.clone(), ObservedChecksum::Known(checksum)));
            Has::Values(checksum)
        };
        let history = &secret.history;
        // A Secret from a backup has a past, which a workload that is younger than its last change never saw.
        let first = if history.changed_at < member.workload.created {
            history.checksum
        } else {
            history.first
        };
        match observed_checksum(subject, name) {
            Some(ObservedChecksum::Known(checksum)) => Has::Values(checksum),
            None => note(history.checksum),
            Some(ObservedChecksum::Pending)
                if binding
                    .config()
                    .is_some_and(|config| config.inject.optional) =>
            {
                let Some(pods) = self.pods(Fact::MayHaveStartedEarly {
                    workload: member.key.clone(),
                    secret: Name::from(&**name),
                }) else {
                    return Has::Unknown;
                };
                let mut placed = pods
                    .iter()
                    .filter(|pod| pod.is_pod_of(subject.pod) && pod.placed);
                let too_early =
                    placed.any(|pod| pod.started.unwrap_or(pod.created) <= secret.created);
                if too_early { Has::Nothing } else { note(first) }
            }
            // The note tells a Secret that has gone from one that a workload has named and is still waiting for.
            Some(ObservedChecksum::Pending) if subject.pod.named_resources().next().is_some() => {
                note(first)
            }
            Some(ObservedChecksum::Pending) if first != history.first => note(first),
            Some(ObservedChecksum::Pending) => Has::Values(first),
        }
    }

    /// A workload that another controller owns has no checksums, so its Pods have to tell.
    fn drifts_in_pods(&mut self, member: &'a Member<'a>) -> Vec<Drift<'a>> {
        let subject = &member.subject;
        if !subject.kind.restarts || subject.object.metadata.deletion_timestamp.is_some() {
            return Vec::new();
        }
        let mut drifts = Vec::new();
        for binding in subject.plan_update(self.snapshot, subject).bindings {
            let Some(secret) = self.snapshot.namespace.secret(&binding.secret) else {
                continue;
            };
            let workload = member.key.clone();
            let name = Name::from(&*binding.secret);
            let checksum = secret.history.checksum;
            let up_to_date = Fact::UpToDate {
                workload: workload.clone(),
                secret: name.clone(),
                checksum,
            };
            if !self.memory.knows(&up_to_date) {
                let Some(pods) = self.pods(Fact::MayBeOutdated {
                    workload,
                    secret: name,
                    checksum,
                }) else {
                    continue;
                };
                let changed = (secret.history.checksum != secret.history.first)
                    .then_some(secret.history.changed_at);
                let is_behind = |pod: &&super::pods::Consumer| {
                    !pod.uses(&binding.secret)
                        || Some(pod.started.unwrap_or(pod.created)) <= changed
                };
                if pods
                    .iter()
                    .filter(is_behind)
                    .any(|pod| pod.is_pod_of(subject.pod))
                {
                    drifts.push(blocked(
                        &binding,
                        "another controller owns it; its Pods get the flags when they are replaced",
                    ));
                    continue;
                }
            }
            self.memory.note(up_to_date, self.snapshot.now);
        }
        drifts
    }
}

fn blocked<'a>(binding: &Binding<'a>, blocked_by: &'static str) -> Drift<'a> {
    Drift {
        secret: binding.secret.to_string(),
        resource: binding.resource,
        reason: RollReason::Restarted,
        note: String::new(),
        blocked_by: Some(blocked_by),
    }
}

pub fn observed_checksum(subject: &Subject, secret: &str) -> Option<ObservedChecksum> {
    match subject.on_pod.checksums.get(secret) {
        Some(ObservedChecksum::Known(checksum)) => Some(ObservedChecksum::Known(checksum)),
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
            let had = match observed_checksum(old, name)? {
                ObservedChecksum::Known(checksum) => checksum,
                ObservedChecksum::Pending => secret.history.first,
            };
            (*observed != ObservedChecksum::Known(had)).then(|| change_message(secret, name, had))
        });
    changes.reduce(|all, change| format!("{all}; {change}"))
}
