//! Decides which changes a sync adds to `status.history`, and the cause of each.

use super::inputs::{Inputs, last_values_of};
use crate::api::{ChangeCause, PartialRollouts};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::FLAG_PREFIX;
use crate::model::flags::{Audience, Flag, key_of, version::Version};
use crate::model::state::{Changelog, TrialId};
use std::collections::{BTreeMap, BTreeSet};

/// Returns the changelog with this sync's changes added. `target` and `ranges` are what the target Secret and each
/// Secret of variables are about to hold, `audiences` has the keys whose users change in the target's files, and
/// `passed` is the trial that this sync accepts.
pub fn changelog(
    inputs: &Inputs,
    flags: Option<&[&Flag]>,
    target: &Resolved,
    ranges: &[(Option<Version>, Resolved)],
    audiences: &BTreeSet<String>,
    passed: Option<TrialId>,
) -> Changelog {
    let Inputs { resource, .. } = inputs;
    let log = stored(inputs);
    let last = inputs
        .known_secret(&resource.secret_names.target)
        .or_else(|| {
            inputs
                .earlier_secret(|secret| secret.mount_path.is_none() && secret.changelog.is_some())
        });
    let Some((last, before)) =
        last.and_then(|secret| Some((secret, last_values_of(secret, resource)?)))
    else {
        return log;
    };
    let value_of = |key: &str| target.decisions.get(key).map(|decision| decision.value);
    let latest = |key: &str| log.latest().find(|entry| *entry.key == *key);
    let changed = before.changed_keys(&target.values);
    let came_with_an_edit = |key: &str| {
        inputs.is_edited()
            || last
                .trial_state
                .as_ref()
                .is_some_and(|trial_state| trial_state.edited.contains(key))
    };
    // An edit of the spec causes a new fetch from GitLab, so a toggle can arrive together with the edit.
    let could_be_the_edits = |key: &str| {
        let is_partial = |flag: &&Flag| {
            key_of(&flag.name).as_deref() == Some(key)
                && flag.audience(&inputs.resolution.environment.scope) == Audience::Some
        };
        let follows_partial =
            value_of(key) == Some(inputs.config.partial_rollouts == PartialRollouts::Enabled);
        before.get(key).is_none() != value_of(key).is_none()
            || resource.lifecycle.flags.iter().any(|flag| flag.key == key)
            || latest(key).is_some_and(|entry| entry.cause == ChangeCause::Spec)
            || (follows_partial
                && changed.contains(&key)
                && flags.into_iter().flatten().any(is_partial))
    };
    let is_of_the_spec = |key: &str| {
        flags.is_none()
            || target.overruled.contains(key)
            || inputs.is_of_another_source(last)
            || (came_with_an_edit(key) && could_be_the_edits(key))
    };
    let cause = |key, otherwise| {
        if is_of_the_spec(key) {
            ChangeCause::Spec
        } else {
            otherwise
        }
    };
    // The Secret of files is written first, so it has the entry already if the target's write failed.
    let is_news = |key: &&&str| {
        key.starts_with(FLAG_PREFIX)
            && (last.changelog.as_ref() == Some(&log)
                || latest(key).is_none_or(|entry| entry.value != value_of(key)))
    };
    let of_values = changed
        .iter()
        .filter(is_news)
        .map(|key| (*key, value_of(key), cause(key, ChangeCause::GitLab)));
    let of_audiences = audiences
        .iter()
        .map(String::as_str)
        .filter(|key| !changed.contains(key));
    let of_audiences = of_audiences.map(|key| {
        (
            key,
            value_of(key).or(Some(false)),
            cause(key, ChangeCause::Audience),
        )
    });
    let of_ranges = of_version_ranges(inputs, ranges, flags.is_some())
        .filter(|(key, ..)| !changed.contains(key));
    // A change that was tried has been in some Pods since its trial opened.
    let trial = inputs
        .snapshot
        .namespace
        .trial_of(resource)
        .filter(|_| passed.is_some());
    let (tried, others): (Vec<_>, Vec<_>) = of_values
        .chain(of_ranges)
        .chain(of_audiences)
        .partition(|(key, ..)| trial.is_some_and(|trial| trial.changes.contains_key(*key)));
    if tried.is_empty() && others.is_empty() {
        return log;
    }
    let now = inputs.snapshot.now;
    log.with(tried, passed.map_or(now, TrialId::time))
        .with(others, now)
}

/// Returns the values that flip in a version range. A flag that is locked in the newest still changes in an older one.
fn of_version_ranges<'a>(
    inputs: &Inputs,
    ranges: &'a [(Option<Version>, Resolved)],
    has_list: bool,
) -> impl Iterator<Item = (&'a str, Option<bool>, ChangeCause)> + use<'a> {
    let mut changes = BTreeMap::new();
    for (version, name) in inputs
        .resource
        .secret_names
        .secrets()
        .filter(|(version, _)| version.is_some())
    {
        let before = inputs
            .known_secret(name)
            .and_then(|secret| last_values_of(secret, inputs.resource));
        let Some((before, (_, resolved))) =
            before.zip(ranges.iter().find(|(own, _)| *own == version))
        else {
            continue;
        };
        let before = before.to_map();
        for (key, decision) in &resolved.decisions {
            if before
                .get(&**key)
                .is_some_and(|had| (*had == "true") != decision.value)
            {
                let is_of_the_spec =
                    !has_list || resolved.overruled.contains(key) || inputs.is_edited();
                let cause = if is_of_the_spec {
                    ChangeCause::Spec
                } else {
                    ChangeCause::GitLab
                };
                changes.insert(key, (&**key, Some(decision.value), cause));
            }
        }
    }
    changes.into_values()
}

/// Returns the stored changelog. A new target Secret takes over that of the previous one, and a lost target gets it
/// back from status.
fn stored(inputs: &Inputs) -> Changelog {
    let target = || inputs.known_secret(&inputs.resource.secret_names.target);
    let earlier_changelog = || {
        target()
            .or_else(|| inputs.earlier_secret(|secret| secret.changelog.is_some()))?
            .changelog
            .as_ref()
    };
    let known = inputs
        .snapshot
        .namespace
        .changelog_of(inputs.resource)
        .or_else(earlier_changelog);
    let in_status = || {
        Some(Changelog::of_status(
            inputs.last_status?.contents.history.as_ref()?,
        ))
    };
    known.cloned().or_else(in_status).unwrap_or_default()
}
