//! Plans a resource's Secrets as they should be, and the writes that make them so.

use super::inputs::{FlagSource, Inputs, decisions_of};
use super::secret::{self, Wanted, Write};
use super::{changes, contents, files, pins, trial};
use crate::api::{Contents, Warning, names};
use crate::model::flags::{
    evaluate::evaluate, files::TooLarge, lifecycle::Resolved, values::Values,
};
use jiff::Timestamp;
use std::collections::BTreeSet;

pub struct SecretsPlan {
    /// The wanted Secrets. The target comes last, so that once it exists, every version range's Secret does.
    pub secrets: Vec<Wanted>,
    /// The writes of the trial's Secrets that do not exist yet. They come after the target, which names them.
    pub trial_writes: Vec<Write>,
    /// Why the resource's files do not match these flags, or `None` if they do.
    pub too_large: Option<TooLarge>,
    pub contents: Contents,
    pub stale_flags: usize,
    /// When the next flag turns stale.
    pub wake: Option<Timestamp>,
}

/// Returns the plan, or `None` if no values are known and defaults may not be used. Late values are better than wrong.
pub fn publish(inputs: &Inputs) -> Option<SecretsPlan> {
    let Inputs {
        resource, config, ..
    } = inputs;
    let (flags, mut warnings) = match &inputs.flag_source {
        FlagSource::GitLab(flags) => {
            let (flags, warnings) = config.filter.select(flags, &resource.lifecycle);
            (Some(flags), warnings)
        }
        FlagSource::LastKnown { .. } => (None, Vec::new()),
    };
    let provisional = flags.is_none() && inputs.last_values(None).is_none();
    if provisional && !inputs.may_start_cold() {
        return None;
    }
    let scope = &inputs.resolution.environment.scope;
    let evaluation = flags.as_ref().map(|flags| {
        evaluate(
            flags.iter().copied(),
            scope,
            config.partial_rollouts,
            inputs.keywords,
        )
    });
    let answer = flags.as_deref().zip(evaluation.as_ref());
    let trial_plan = trial::plan(inputs, answer);

    let (mut files, mut too_large, mut audiences) = (Vec::new(), Vec::new(), BTreeSet::new());
    let mut secrets = Vec::new();
    let mut ranges = Vec::new();
    let mut ignores_the_spec = false;
    let mut omitted = BTreeSet::new();
    for (range, name) in resource.secret_names.secrets() {
        let mut decisions = trial_plan
            .decisions(range)
            .unwrap_or_else(|| inputs.gitlab_decisions(range, evaluation.as_ref()));
        pins::add_pinned_flags(inputs, &mut decisions);
        let mut resolved = resource.lifecycle.resolve(range, decisions);
        if let Some(name) = resource.secret_names.files_of(name) {
            let rendering = files::plan(inputs, name, &resolved, flags.as_deref(), provisional);
            files.extend(rendering.values.map(|values| (name.to_owned(), values)));
            too_large.extend(rendering.too_large);
            // The target's files come last.
            audiences = rendering.changed_audiences;
        }
        omitted = config
            .filter
            .omit(&mut resolved, &resource.lifecycle, |_| false);
        if config.suspend {
            let kept = inputs.kept_while_suspended(range, name, &resolved);
            ignores_the_spec |= kept.as_ref() != Some(&resolved.values);
            let Some(kept) = kept else { continue };
            resolved = Resolved {
                decisions: decisions_of(&kept, "spec.suspend keeps it at this value"),
                values: kept,
                warnings: Vec::new(),
                ..resolved
            };
        }
        secrets.push((name.to_owned(), resolved.values.clone()));
        ranges.push((range, resolved));
    }

    let source = match evaluation {
        Some(_) => inputs.source(),
        None => inputs.last_source().filter(|_| !provisional),
    };
    if let Some(evaluation) = &evaluation {
        let is_overruled = |key: &str| ranges.iter().all(|(_, one)| one.overruled.contains(key));
        warnings.extend(evaluation.warnings(is_overruled).cloned());
    }
    if ignores_the_spec {
        warnings.push(Warning::new("SpecIgnored", "the spec's pins or stages would change the flags, but spec.suspend holds them; set it to false"));
    }
    warnings.extend(
        trial_plan
            .trial_state
            .untried
            .iter()
            .map(|why| Warning::new("Untried", why)),
    );
    let unheard = trial_plan
        .trial_state
        .unheard
        .iter()
        .filter(|_| config.alerts.is_some());
    warnings.extend(unheard.map(|why| Warning::new("AlertsUnheard", why)));
    if trial_plan.trial_state.is_rebuilt {
        let message = format!(
            "the annotation {} of Secret {} could not be read, so the holds were restored from status, and an open trial began again; check status.rejected",
            names::TRIAL_STATE,
            resource.secret_names.target
        );
        warnings.push(Warning::new(secret::UNREADABLE, message));
    }
    // Only GitLab knows of the flags that have no key, so until it answers they stay as they were.
    if flags.is_none() && config.filter.omit_disabled {
        omitted.extend(resource.status.omitted.iter().map(|(key, _)| key.into()));
    }
    omitted.retain(|key| {
        ranges
            .last()
            .is_none_or(|(_, target)| !target.decisions.contains_key(key))
    });
    let gathered = contents::Gathered {
        omitted,
        flags: flags.as_deref(),
        warnings,
        trial: trial_plan.status(),
        rejected: trial_plan.rejected(),
        provisional,
    };
    let described = contents::describe(inputs, &ranges, gathered);
    let (target, files_secret) = (
        &*resource.secret_names.target,
        resource
            .secret_names
            .files_of(&resource.secret_names.target),
    );
    let changelog = ranges.last().map(|(_, resolved)| {
        changes::changelog(
            inputs,
            flags.as_deref(),
            resolved,
            &ranges,
            &audiences,
            trial_plan.passed_trial(inputs),
        )
    });
    let want = |(name, values): (String, Values)| {
        let known = inputs.known_secret(&name);
        let mut history =
            secret::history(known, resource, &values, provisional, inputs.snapshot.now);
        if let Some(trial) = trial_plan.accepted_trial(inputs, &name, &values) {
            history.note_passed(trial);
        }
        Wanted {
            history,
            trial_state: trial_plan
                .trial_state
                .text()
                .filter(|_| *name == *resource.secret_names.target),
            changelog: changelog
                .clone()
                .filter(|_| name == target || Some(&*name) == files_secret),
            source: source.clone(),
            name,
            values,
        }
    };
    let secrets = files.into_iter().chain(secrets);
    let secrets: Vec<_> = secrets.map(want).collect();
    Some(SecretsPlan {
        contents: Contents {
            last_change_time: secrets.iter().map(|one| one.history.changed_at).max(),
            history: changelog.and_then(|changelog| changelog.for_status()),
            ..described.contents
        },
        secrets,
        trial_writes: trial_plan.writes(inputs),
        too_large: too_large.into_iter().reduce(TooLarge::and),
        stale_flags: described.stale_flags,
        wake: described.wake,
    })
}

impl SecretsPlan {
    /// Returns the writes that are needed, in the order in which they have to be made.
    pub fn writes(&self, inputs: &Inputs) -> Vec<Write> {
        let write = |wanted: &Wanted| {
            secret::write(inputs.known_secret(&wanted.name), inputs.resource, wanted)
        };
        self.secrets.iter().filter_map(write).collect()
    }
}
