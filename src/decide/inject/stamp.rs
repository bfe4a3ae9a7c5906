//! Decides which revision of a Secret a template gets when it changes.

use super::binding::Binding;

use super::injected_fields::{ObservedChecksum, ObservedChecksums};
use super::{injectable::Injectable, reload};
use crate::model::flags::values::Checksum;
use crate::model::state::{Revision, Snapshot, Track, trial_state::Stage};

/// Returns the revision to write into the template: the open trial's if it takes part, or else an accepted one.
pub fn for_template(
    new: &Injectable,
    snapshot: Snapshot,
    old: Option<&Injectable>,
    binding: &Binding,
    joins_trial: bool,
) -> ObservedChecksum {
    let (name, namespace) = (&*binding.secret, snapshot.namespace);
    let had = old.and_then(|old| old.on_pod.checksums.revision(name));
    let kept = had.filter(|had| namespace.open_trial_in(name, *had).is_some());
    let joined = || {
        let trial = joins_trial.then(|| namespace.trial_for(name))??;
        (trial.stage != Stage::Waiting).then(|| trial.revision(name))?
    };
    match kept.or_else(joined) {
        Some(revision) if binding.may_be_on_trial() => ObservedChecksum::Known(revision),
        _ => of_accepted_values(new, snapshot, old, name),
    }
}

/// Returns the revision that the template had when it was last made for accepted values.
fn last_accepted(snapshot: Snapshot, old: &Injectable, name: &str) -> Option<ObservedChecksum> {
    match snapshot
        .namespace
        .track_of(name, old.on_pod.checksums.revision(name))
    {
        Track::Accepted => old.on_pod.checksums.get(name),
        Track::OnTrial | Track::Abandoned => old.on_workload.before_trial.get(name),
    }
}

/// Returns the checksums for the `before-trial` annotation. With these back, a template that leaves its trial equals
/// the one that its older Pods, or a Rollout's stable ones, still have.
pub fn before_trial<'a>(
    snapshot: Snapshot,
    old: &Injectable<'a>,
    wanted: &ObservedChecksums<'a>,
) -> ObservedChecksums<'a> {
    // They are kept after the trial passes, because dropping them would cost a write, and until that write a dry run
    // would differ from what is stored.
    if *wanted == old.on_pod.checksums {
        return old.on_workload.before_trial.clone();
    }
    let on_trial = wanted.0.iter().filter(|(name, observed)| {
        snapshot.namespace.track_of(name, observed.revision()) == Track::OnTrial
    });
    let before = |name| last_accepted(snapshot, old, name).unwrap_or(ObservedChecksum::Pending);
    ObservedChecksums(
        on_trial
            .map(|(name, _)| (name.clone(), before(name)))
            .collect(),
    )
}

fn of_accepted_values(
    new: &Injectable,
    snapshot: Snapshot,
    old: Option<&Injectable>,
    name: &str,
) -> ObservedChecksum {
    let secret = snapshot.namespace.secret(name);
    // A restored template has to keep matching its restored Pods, unless it is known to be made for other values.
    let is_not_outdated = |own: &ObservedChecksum| {
        let resolved =
            secret.and_then(|secret| Some((secret, secret.history.resolve(own.revision()?)?)));
        resolved.is_none_or(|(secret, own)| {
            secret.is_current(own.checksum)
                && snapshot.namespace.track_of(name, Some(own)) == Track::Accepted
        })
    };
    if let (None, Some(own)) = (old, new.on_pod.checksums.get(name).filter(is_not_outdated)) {
        return own;
    }
    // Reloader's patch can arrive here before the new Secret does, so its hash is better evidence than our cache.
    // `rollout undo` changes that hash too, but never without changing our checksums.
    let reloaded = old
        .filter(|old| old.on_pod.checksums == new.on_pod.checksums)
        .and_then(|old| {
            reload::reloaded_hash(new.pod, name)
                .filter(|hash| Some(*hash) != reload::reloaded_hash(old.pod, name))
        });
    let is_news = |hash: &Checksum| {
        secret.is_none_or(|secret| {
            secret.whole != *hash || secret.last_written.as_ref() != Some(&secret.live)
        })
    };
    let before = old.and_then(|old| last_accepted(snapshot, old, name));
    let revision = match (reloaded.filter(is_news), secret) {
        (Some(hash), Some(secret)) => secret.history.revision_ahead(hash),
        (Some(hash), None) => Revision::new(hash, None),
        (None, Some(secret)) => {
            let still_valid = before
                .and_then(ObservedChecksum::revision)
                .filter(|revision| {
                    let resolved = secret.history.resolve(*revision);
                    resolved.is_some_and(|revision| secret.is_proven_by(revision))
                });
            still_valid.unwrap_or(secret.history.revision())
        }
        (None, None) => return before.unwrap_or(ObservedChecksum::Pending),
    };
    ObservedChecksum::Known(revision)
}
