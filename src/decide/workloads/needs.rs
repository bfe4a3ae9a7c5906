//! What one workload lacks.

use super::{Member, Pass};
use crate::api::Strategy;
use crate::decide::inject::marks::{Stamp, Stamps};
use crate::decide::inject::{Patch, Plan, Serving, Subject};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::spec::resource::Reload;
use crate::model::state::{Name, Namespace, Resource, Secret};
use std::time::Duration;

pub struct Needs<'a> {
    pub member: &'a Member<'a>,
    /// The resources that serve it.
    pub served_by: Vec<&'a Resource>,
    pub lacks: Vec<Lack<'a>>,
    /// Of the marks that a rollout would leave.
    pub fingerprint: Option<Checksum>,
    /// Its own annotations are out of date; with the baseline to set, if any.
    pub tidy: Option<Option<String>>,
}

/// One reason for a rollout.
pub struct Lack<'a> {
    pub secret: String,
    pub resource: Option<&'a Resource>,
    pub event: (&'static str, String),
    /// Why this is no cause for a rollout of ours, for now or for good.
    pub excuse: Option<&'static str>,
}

impl Lack<'_> {
    pub fn lane(&self) -> Name {
        self.resource.map_or_else(|| format!("/{}", self.secret).into(), |resource| resource.name.clone())
    }

    pub fn pace(&self) -> Reload {
        self.resource.and_then(|resource| resource.config.as_ref()).map_or_else(Reload::default, |config| config.reload)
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
        let plan = subject.plan_roll(self.world, subject);
        let served_by = plan.servings.iter().filter_map(|serving| serving.resource).collect();
        let mut needs = Needs { member, served_by, lacks: Vec::new(), fingerprint: None, tidy: None };
        if !subject.may_be_patched() {
            needs.lacks = self.lacks_in_pods(member);
            return needs;
        }
        needs.lacks = self.delivery_lacks(subject, &plan);
        if !self.world.policy.gates.on(Gate::Backfill) {
            let could_have = subject.plan_update(self.world, subject).servings;
            let missing =
                could_have.iter().filter(|serving| !plan.servings.iter().any(|has| has.secret == serving.secret));
            let missing = missing.filter(|serving| !subject.on_pod.has(&serving.secret));
            needs
                .lacks
                .extend(missing.map(|serving| excused(serving, "it is not injected, and the Backfill gate is off")));
        }
        let mut baseline = subject.on_workload.baseline.clone();
        for serving in plan.servings.iter().filter(|serving| plan.on_pod.stamps.get(&serving.secret).is_some()) {
            if !needs.lacks.iter().any(|lack| lack.secret == serving.secret) {
                needs.lacks.extend(self.stale_values(member, serving, &mut baseline));
            }
        }
        needs.fingerprint = (!needs.lacks.is_empty()).then(|| plan.on_pod.fingerprint());
        if baseline != subject.on_workload.baseline {
            needs.tidy = Some(baseline.text());
        } else if Patch::between(subject, &subject.plan_hold(self.world, subject)).json().is_some() {
            needs.tidy = Some(None);
        }
        needs
    }

    fn delivery_lacks(&mut self, subject: &Subject<'a>, plan: &Plan<'a>) -> Vec<Lack<'a>> {
        let (found, wanted) = (&subject.on_pod, &plan.on_pod);
        for due in found.secrets().filter_map(|secret| self.world.removal_time(secret)).collect::<Vec<_>>() {
            self.reached(due);
        }
        if found.delivers_as(wanted) {
            return Vec::new();
        }
        let namespace = self.world.namespace;
        let lack = |secret: &str, reason, what: &str| Lack {
            secret: secret.into(),
            resource: namespace.holder(secret),
            event: (reason, format!("Secret {secret} was {what}")),
            excuse: None,
        };
        let added =
            wanted.secrets().filter(|secret| !found.has(secret)).map(|secret| lack(secret, "Injected", "injected"));
        let removed =
            found.secrets().filter(|secret| !wanted.has(secret)).map(|secret| lack(secret, "Removed", "removed"));
        let lacks: Vec<_> = added.chain(removed).collect();
        if lacks.is_empty() {
            wanted.secrets().map(|secret| lack(secret, "Injected", "injected anew")).collect()
        } else {
            lacks
        }
    }

    fn stale_values(
        &mut self,
        member: &'a Member<'a>,
        serving: &Serving<'a>,
        baseline: &mut Stamps<'a>,
    ) -> Option<Lack<'a>> {
        let (name, config) = (&serving.secret, serving.config()?);
        let secret = self.world.namespace.secret(name)?;
        let history = &secret.history;
        let (message, grace) = match self.has(member, serving, secret, baseline) {
            Has::Unknown => return None,
            Has::Values(has) if has == history.checksum || has == secret.whole => return None,
            // Defaults never replace what a workload got from GitLab.
            Has::Values(has) if history.provisional && !history.remembers(has) => return None,
            Has::Values(has) => {
                let waits = config.reload.strategy == Strategy::Reloader;
                (change_message(secret, name, has), waits.then_some((has, config.reload.grace)))
            }
            // Reloader ignores a Secret's creation, so there is nothing to wait for.
            Has::Nothing => (format!("its Pods started before Secret {name} existed"), None),
        };
        let excuse = if member.subject.levels().forbid_restarts() {
            Some("its reloader.stakater.com/auto annotation forbids restarts")
        } else if !self.world.policy.gates.on(Gate::NativeRollout) {
            Some("it waits for Reloader, and the NativeRollout gate is off")
        } else {
            grace
                .filter(|(has, grace)| !self.lasted(("behind", member.key, name, has), *grace))
                .map(|_| "it waits for Reloader")
        };
        Some(Lack { event: ("Restarted", message), excuse, ..excused(serving, "") })
    }

    /// Adds to `baseline` what would otherwise have to be found out again, or could not be later.
    fn has(
        &mut self,
        member: &'a Member<'a>,
        serving: &Serving<'a>,
        secret: &Secret,
        baseline: &mut Stamps<'a>,
    ) -> Has {
        let (subject, name) = (&member.subject, &serving.secret);
        let mut note = |checksum| {
            baseline.0.push((name.clone(), Stamp::Sum(checksum)));
            Has::Values(checksum)
        };
        let history = &secret.history;
        // A Secret from a backup has a past, which a workload that is younger than its last change never saw.
        let first = if history.changed_at < member.workload.created { history.checksum } else { history.first };
        match stamp_of(subject, name) {
            Some(Stamp::Sum(checksum)) => Has::Values(checksum),
            None => note(history.checksum),
            Some(Stamp::Pending) if serving.config().is_some_and(|config| config.inject.optional) => {
                let Some(pods) = self.pods(("optional", member.key, name)) else { return Has::Unknown };
                let mut placed = pods.iter().filter(|pod| pod.is_pod_of(subject.pod) && pod.placed);
                let too_early = placed.any(|pod| pod.started.unwrap_or(pod.created) <= secret.created);
                if too_early { Has::Nothing } else { note(first) }
            }
            // The note tells a Secret that has gone from one that a workload has named and is still waiting for.
            Some(Stamp::Pending) if subject.pod.named_resources().next().is_some() => note(first),
            Some(Stamp::Pending) if first != history.first => note(first),
            Some(Stamp::Pending) => Has::Values(first),
        }
    }

    /// A workload that another controller owns has no stamps, so its Pods have to tell.
    fn lacks_in_pods(&mut self, member: &'a Member<'a>) -> Vec<Lack<'a>> {
        let subject = &member.subject;
        if !subject.kind.restarts || subject.object.metadata.deletion_timestamp.is_some() {
            return Vec::new();
        }
        let mut lacks = Vec::new();
        for serving in subject.plan_update(self.world, subject).servings {
            let Some(secret) = self.world.namespace.secret(&serving.secret) else { continue };
            let version = (member.key, &serving.secret, secret.history.checksum);
            if !self.memory.knows(("current", version)) {
                let Some(pods) = self.pods(("owned", version)) else { continue };
                let changed = (secret.history.checksum != secret.history.first).then_some(secret.history.changed_at);
                let is_behind = |pod: &&super::pods::Consumer| {
                    !pod.uses(&serving.secret) || Some(pod.started.unwrap_or(pod.created)) <= changed
                };
                if pods.iter().filter(is_behind).any(|pod| pod.is_pod_of(subject.pod)) {
                    lacks.push(excused(
                        &serving,
                        "another controller owns it; its Pods get the flags when they are replaced",
                    ));
                    continue;
                }
            }
            self.lasted(("current", version), Duration::ZERO);
        }
        lacks
    }
}

fn excused<'a>(serving: &Serving<'a>, excuse: &'static str) -> Lack<'a> {
    Lack {
        secret: serving.secret.to_string(),
        resource: serving.resource,
        event: Default::default(),
        excuse: Some(excuse),
    }
}

pub fn stamp_of(subject: &Subject, secret: &str) -> Option<Stamp> {
    match subject.on_pod.stamps.get(secret) {
        Some(Stamp::Sum(checksum)) => Some(Stamp::Sum(checksum)),
        unknown => subject.on_workload.baseline.get(secret).or(unknown),
    }
}

fn change_message(secret: &Secret, name: &str, since: Checksum) -> String {
    format!("{} changed in Secret {name}", secret.history.changed_since(since))
}

/// What Reloader's restart from `old` to `new` brought, if it was for a Secret of ours.
pub fn reloaded_keys(namespace: &Namespace, old: &Subject, new: &Subject) -> Option<String> {
    let changes = new.on_pod.stamps.0.iter().filter_map(|(name, stamp)| {
        let secret = namespace.secret(name)?;
        let had = match stamp_of(old, name)? {
            Stamp::Sum(checksum) => checksum,
            Stamp::Pending => secret.history.first,
        };
        (*stamp != Stamp::Sum(had)).then(|| change_message(secret, name, had))
    });
    changes.reduce(|all, change| format!("{all}; {change}"))
}
