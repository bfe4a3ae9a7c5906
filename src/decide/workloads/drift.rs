//! How one workload differs from what it should have, and whether a rollout of ours may mend that.

use super::action::RollReason;
use super::clock::{Clock, later};
use super::durations::ROLLOUT_TIME;
use super::freshness::{self, Freshness, Stale};
use super::observation::Observations;
use super::workload_info::{Patching, WorkloadInfo};
use crate::api::Strategy;
use crate::decide::inject::injected_fields::ObservedChecksum;
use crate::decide::inject::{Binding, Injectable};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::state::{Key, Name, Namespace, Resource, Secret, Track};

/// One reason for a rollout.
pub struct Drift<'a> {
    pub secret: String,
    pub resource: Option<&'a Resource>,
    pub reason: RollReason,
    pub note: String,
    pub blocked_by: Option<Blocker>,
    /// True if the rollout ends a trial or passes one, and so waits for neither `minInterval` nor a slot.
    pub is_urgent: bool,
    /// True if it brings a pin or another change that needs no trial. That waits for a slot, and not for `minInterval`.
    pub skips_min_interval: bool,
}

/// Why a drift starts no rollout of ours, for now or for good. A trial heeds only those of `restart_ban`.
#[derive(Clone, Debug, PartialEq, displaydoc::Display)]
pub enum Blocker {
    #[displaydoc("it waits for Reloader, at most for reload.grace")]
    Reloader,
    #[displaydoc(
        "its Pods start without flags; check that the API server can reach the operator, then restart it"
    )]
    WebhookUnreachable,
    #[displaydoc("its Reloader annotations forbid restarts; restart it by hand")]
    ReloaderForbids,
    #[displaydoc(
        "its Rollout's last release was aborted, and a restart for the flags would start that release again; undo or mend the release, and the flags follow"
    )]
    ReleaseAborted,
    #[displaydoc("it waits for Reloader, and the NativeRollout gate is off")]
    NativeRolloutOff,
    #[displaydoc("it is not injected, and the Backfill gate is off; apply it again")]
    BackfillOff,
    #[displaydoc("{0}")]
    WrongEntry(String),
}

impl<'a> Drift<'a> {
    pub fn new(
        secret: &str,
        resource: Option<&'a Resource>,
        reason: RollReason,
        note: String,
    ) -> Self {
        Self {
            secret: secret.into(),
            resource,
            reason,
            note,
            blocked_by: None,
            is_urgent: false,
            skips_min_interval: false,
        }
    }

    fn blocked(binding: &Binding<'a>, blocker: Blocker) -> Self {
        Self {
            blocked_by: Some(blocker),
            ..Self::new(
                &binding.secret,
                binding.resource,
                RollReason::Injected,
                String::new(),
            )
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
}

pub fn of<'a>(
    workload: &WorkloadInfo<'a>,
    observations: &Observations,
    clock: &Clock,
) -> Vec<Drift<'a>> {
    let mut drifts = Vec::new();
    for obstacle in &workload.plan.obstacles {
        let blocker = Blocker::WrongEntry(obstacle.message.clone());
        drifts.push(Drift::blocked(&obstacle.binding, blocker));
    }
    if workload.patching != Patching::Ours {
        return drifts;
    }
    drifts.extend(injection_drifts(workload));
    for binding in &workload.plan.bindings {
        if drifts.iter().all(|drift| drift.secret != binding.secret) {
            drifts.extend(restart_drift(workload, binding, observations, clock));
        }
    }
    if workload.has_aborted_release() {
        for drift in &mut drifts {
            drift.blocked_by.get_or_insert(Blocker::ReleaseAborted);
            drift.is_urgent = false;
        }
    }
    drifts
}

/// Returns the Secrets that its template lacks, has too many of, or has in the wrong places.
fn injection_drifts<'a>(workload: &WorkloadInfo<'a>) -> Vec<Drift<'a>> {
    let (snapshot, found) = (workload.snapshot, &workload.injectable.on_pod);
    let wanted = &workload.plan.on_pod;
    let drift = |secret: &str, reason, what: &str| {
        let resource = snapshot.namespace.resource_of_secret(secret);
        Drift::new(
            secret,
            resource,
            reason,
            format!("Secret {secret} was {what}"),
        )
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

fn restart_drift<'a>(
    workload: &WorkloadInfo<'a>,
    binding: &Binding<'a>,
    observations: &Observations,
    clock: &Clock,
) -> Option<Drift<'a>> {
    let (key, injectable, snapshot) = (workload.key, &workload.injectable, workload.snapshot);
    let name = &binding.secret;
    let track = workload.track_for(name);
    let restart = |note, is_urgent| Drift {
        is_urgent,
        ..Drift::new(name, binding.resource, RollReason::Restarted, note)
    };
    // A workload leaves an abandoned trial even once its resource has gone.
    if track == Track::Abandoned && workload.plan.on_pod.checksums.get(name).is_some() {
        let note = format!(
            "its Pods are replaced, as their trial has ended without passing; they go back to the values of Secret {name}"
        );
        let ban = restart_ban(workload, binding);
        return Some(Drift {
            blocked_by: ban.filter(|_| !has_just_been_rejected(workload, binding, clock)),
            ..restart(note, true)
        });
    }
    let resource = binding.resource?;
    let reload = binding.config()?.reload;
    let secret = snapshot.namespace.secret(name)?;
    let made_for = injectable.on_pod.checksums.get(name);
    // A stale Pod of the present template needs a new template, as no rollout under way will replace it.
    let mut pods = observations
        .of(workload, resource)
        .into_iter()
        .flat_map(|owner| &owner.pods);
    let has_checksum =
        binding.delivery.needs_restart() && workload.plan.on_pod.checksums.get(name).is_some();
    let stale_pod = pods.find_map(|pod| match pod.freshness {
        _ if pod.made_for != made_for || pod.is_terminating() => None,
        Freshness::Stale(Stale::NotInjected) => Some((Stale::NotInjected, pod)),
        Freshness::Stale(stale @ (Stale::OtherValues(_) | Stale::NoSecret)) if has_checksum => {
            Some((stale, pod))
        }
        _ => None,
    });
    let of_template = freshness::of_template(workload, name).filter(|_| has_checksum);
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
        Stale::NoEntry | Stale::NoPlace | Stale::OldCopy | Stale::OfATrial | Stale::NotOnTrial => {
            return None;
        }
        Stale::NotInjected => {
            format!("a Pod was admitted without Secret {name}, while our webhook was not reached")
        }
    };
    // If a restart for missing flags brings Pods without flags, another would too.
    let was_forced =
        made_for
            .and_then(ObservedChecksum::revision)
            .is_some_and(|own| match snapshot.namespace.open_trial_in(name, own) {
                Some(trial) => trial.revision(name) != Some(own),
                None => secret.history.is_forced(own),
            });
    let is_from_that_rollout = stale_pod
        .zip(injectable.on_workload.rolled_at)
        .is_some_and(|((_, pod), at)| pod.summary.created < later(at, ROLLOUT_TIME));
    let is_reloaded = reload.strategy == Strategy::Reloader
        && (key.kind.is_known_to_reloader || injectable.reloader_settings().exist());
    // Reloader acts only on a change of values, so there is nothing to wait for in the other cases.
    let awaits_reloader = match stale {
        Stale::OtherValues(had) if is_reloaded => {
            let since = clock.timer(Key::Workload((*key).clone()), (name, had));
            !clock.has_passed(reload.grace, since)
        }
        _ => false,
    };
    let blocked_by = if stale == Stale::NotInjected
        && ((was_forced && is_from_that_rollout) || reload.strategy == Strategy::None)
    {
        Some(Blocker::WebhookUnreachable)
    } else {
        let is_off = !snapshot.operator.gates.on(Gate::NativeRollout);
        restart_ban(workload, binding)
            .or(is_off.then_some(Blocker::NativeRolloutOff))
            .or(awaits_reloader.then_some(Blocker::Reloader))
    };
    let skips_min_interval =
        matches!(stale, Stale::OtherValues(Some(had)) if is_urgent_change(resource, secret, had));
    Some(Drift {
        blocked_by,
        skips_min_interval,
        ..restart(note, track == Track::OnTrial)
    })
}

/// Returns whether a Pod with the checksum `had` lacks a pin, or a change that a guarded resource took without a trial.
fn is_urgent_change(resource: &Resource, secret: &Secret, had: Checksum) -> bool {
    let history = &secret.history;
    let is_untried = resource.reverts() && history.last_change_began() == history.current_since();
    let is_removal = |key: &&str| {
        secret.live.get(key).is_none()
            && resource
                .config
                .as_ref()
                .is_some_and(|config| !config.filter.omit_disabled)
    };
    let keys = history.changed_since(had);
    keys.iter()
        .any(|key| resource.lifecycle.is_pinned(key) || (is_untried && !is_removal(key)))
}

/// The way back from a rejection is the only rollout that overrules a ban, as the harm is our doing.
fn has_just_been_rejected(workload: &WorkloadInfo, binding: &Binding, clock: &Clock) -> bool {
    let held_by = |resource: &Resource| {
        let last = workload
            .snapshot
            .namespace
            .trial_state_of(resource)?
            .rejected
            .last()?;
        Some(!clock.has_passed(resource.reload().timeout, last.time))
    };
    binding.resource.and_then(held_by) == Some(true)
}

/// Returns why the workload's user allows no restart for this Secret's values, be it for a change or for a trial.
pub fn restart_ban(workload: &WorkloadInfo, binding: &Binding) -> Option<Blocker> {
    let settings = workload.injectable.reloader_settings();
    let is_reloaded = binding.strategy() == Some(Strategy::Reloader);
    let is_in_place = !workload.key.kind.is_known_to_reloader && settings.restart_in_place();
    (settings.forbid_restarts(&binding.secret) || (is_reloaded && is_in_place))
        .then_some(Blocker::ReloaderForbids)
}

fn change_message(secret: &Secret, name: &str, since: Checksum) -> String {
    let keys = secret.describe(secret.history.changed_since(since));
    format!("its Pods are replaced, as Secret {name} now has {keys}")
}

/// Returns what Reloader's restart from `old` to `new` brought, if it was for a Secret of ours.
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
