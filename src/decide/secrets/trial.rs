//! The sync loop's share of `onFailure: Revert`. It keeps untried values out of the Secrets, and opens and ends trials.

use super::pending::{Pending, difference};
use super::secret::{self, Write};
use super::{hold, inputs::Inputs};
use crate::api::{NewValue, Rejected, TrialStatus, whole_seconds};
use crate::model::flags::evaluate::{Decisions, Evaluation};
use crate::model::flags::{
    Flag,
    values::{Checksum, Values},
    version::Version,
};
use crate::model::state::TrialId;
use crate::model::state::trial_state::{Change, Stage, Trial, TrialState};
use std::collections::{BTreeMap, BTreeSet};

/// The most keys that may be on trial and held, counted together. More would not fit into an annotation.
const MAX_KEYS: usize = 400;

#[derive(Default)]
pub struct TrialPlan<'a> {
    pub trial_state: TrialState,
    pending: Pending<'a>,
    /// What the trial's Secret holds, for each Secret that the open trial touches.
    trial_values: BTreeMap<String, Values>,
}

pub fn plan<'a>(inputs: &Inputs<'a>, answer: Option<(&[&Flag], &Evaluation)>) -> TrialPlan<'a> {
    if !inputs.resource.reverts() {
        return TrialPlan::default();
    }
    let mut trial_state = hold::stored(inputs);
    let mut pending = Pending::new(inputs, &trial_state, answer);
    let last = trial_state.trial.take();
    trial_state.version_2 = Default::default();
    if inputs.config.suspend {
        return TrialPlan {
            trial_state,
            pending,
            ..TrialPlan::default()
        };
    }
    hold::release(&mut trial_state, inputs, &pending);

    let on_trial = last.iter().flat_map(|trial| trial.changes.keys());
    let known: BTreeSet<_> = on_trial
        .chain(trial_state.rejected.iter().map(|held| &held.key))
        .cloned()
        .collect();
    let id = TrialId::next(last.as_ref().map(|trial| trial.id), inputs.snapshot.now);
    match last.filter(|trial| is_still_wanted(trial, inputs, &pending)) {
        Some(trial) if trial.stage == Stage::Passed => {
            pending.accept(&trial.changes);
            trial_state.releases = 0;
        }
        trial => trial_state.trial = trial.filter(|trial| is_undisturbed(trial, inputs)),
    }
    if trial_state.trial.is_none() {
        let mut changes = pending.changes();
        changes.retain(|key, _| !trial_state.holds(key));
        if changes.is_empty() {
            if !trial_state.is_active() {
                trial_state.releases = 0;
            }
        } else if changes.len() + trial_state.rejected.len() > MAX_KEYS {
            pending.accept(&changes);
            trial_state.untried = Some(format!(
                "{} changes were accepted untried, as at most {MAX_KEYS} can be on trial or held",
                changes.len()
            ));
        } else {
            trial_state.trial = open(id, changes, inputs, &mut pending);
        }
    }
    trial_state
        .recurring_alert
        .take_if(|_| trial_state.releases == 0);
    let keys = pending.changes().into_keys();
    let edited = keys.filter(|key| {
        trial_state.edited.contains(key) || (inputs.is_edited() && !known.contains(key))
    });
    trial_state.edited = edited.take(MAX_KEYS).collect();
    let trial_values = trial_state
        .trial
        .as_ref()
        .map(|trial| pending.trial_values(inputs, &trial.changes));
    TrialPlan {
        trial_state,
        pending,
        trial_values: trial_values.unwrap_or_default(),
    }
}

fn checksums(
    pending: &Pending,
    inputs: &Inputs,
    changes: &BTreeMap<String, Change>,
) -> BTreeMap<String, Checksum> {
    let values = pending.trial_values(inputs, changes).into_iter();
    values
        .map(|(secret, values)| (secret, values.checksum()))
        .collect()
}

/// Returns a new trial of `changes`. If they make no difference to any Pod, it accepts them and returns `None`.
fn open(
    id: TrialId,
    changes: BTreeMap<String, Change>,
    inputs: &Inputs,
    pending: &mut Pending,
) -> Option<Trial> {
    let secrets = checksums(pending, inputs, &changes);
    if secrets.is_empty() {
        pending.accept(&changes);
        return None;
    }
    Some(Trial {
        id,
        changes,
        secrets,
        stage: Stage::Waiting,
        stage_since: id.time(),
        first: None,
    })
}

/// Returns true if the trial's values are still wanted. They are fixed, so a key that GitLab sets back or a pin
/// overrules ends the trial.
fn is_still_wanted(trial: &Trial, inputs: &Inputs, pending: &Pending) -> bool {
    trial
        .changes
        .iter()
        .all(|(key, change)| pending.wants(key, change.value))
        && checksums(pending, inputs, &trial.changes) == trial.secrets
}

/// Returns false once one of the trial's Secrets has been deleted or edited, as nobody then knows what its Pods read.
fn is_undisturbed(trial: &Trial, inputs: &Inputs) -> bool {
    let namespace = inputs.snapshot.namespace;
    trial.secrets.keys().all(|secret| {
        let is_yet_to_be_made = trial.stage == Stage::Waiting
            && !namespace
                .secrets
                .contains_key(&*trial.id.secret_for(secret));
        is_yet_to_be_made || namespace.trial_secret(trial, secret).is_some()
    })
}

/// Returns the id of the stored trial if `values` are exactly what its Pods have read, so that they need no restart.
pub fn passed_with(inputs: &Inputs, secret: &str, values: &Values) -> Option<TrialId> {
    let namespace = inputs.snapshot.namespace;
    let trial = namespace.trial_of(inputs.resource)?;
    let tried = &namespace.trial_secret(trial, secret)?.live;
    let accepted = namespace.secrets.get(secret)?.last_written.as_ref()?;
    (difference(accepted, values) == *tried).then_some(trial.id)
}

impl TrialPlan<'_> {
    /// Returns the accepted decisions of a version range, or `None` for a resource that takes GitLab's as they come.
    pub fn decisions(&self, version: Option<Version>) -> Option<Decisions> {
        self.pending.accepted_decisions(version, |key, change| {
            let new = NewValue {
                key: key.into(),
                value: change.value,
            };
            let kept = change.previous.unwrap_or_default();
            match self
                .trial_state
                .rejected
                .iter()
                .find(|held| held.key == key)
            {
                Some(held) => format!(
                    "{held} failed in {}, so it is held at {kept}",
                    held.workload
                ),
                None if self.is_on_trial(key) => {
                    format!("{new} is on trial, and until it has passed this stays {kept}")
                }
                None => format!("{new} waits for a trial, and until then this stays {kept}"),
            }
        })
    }

    fn is_on_trial(&self, key: &str) -> bool {
        self.trial_state
            .trial
            .as_ref()
            .is_some_and(|trial| trial.changes.contains_key(key))
    }

    /// Returns the writes that create those of the trial's Secrets that do not exist yet.
    pub fn writes(&self, inputs: &Inputs) -> Vec<Write> {
        let create = |(name, values): (&String, &Values)| {
            let trial = self.trial_state.trial.as_ref()?;
            let is_missing = inputs
                .snapshot
                .namespace
                .trial_secret(trial, name)
                .is_none();
            is_missing.then(|| secret::for_trial(inputs.resource, trial, name, values))
        };
        self.trial_values.iter().filter_map(create).collect()
    }

    /// Returns the holds that currently decide a value.
    pub fn rejected(&self) -> Vec<Rejected> {
        let is_in_force = |held: &&Rejected| self.pending.wants(&held.key, held.value);
        self.trial_state
            .rejected
            .iter()
            .filter(is_in_force)
            .cloned()
            .collect()
    }

    pub fn status(&self) -> Option<TrialStatus> {
        let trial = self.trial_state.trial.as_ref()?;
        let changes = self.pending.changes().into_iter();
        let waiting =
            changes.filter(|(key, _)| !self.is_on_trial(key) && !self.trial_state.holds(key));
        let waiting: Vec<_> = waiting
            .map(|(key, change)| NewValue {
                key,
                value: change.value,
            })
            .collect();
        Some(TrialStatus {
            keys: trial.keys().collect(),
            workload: trial.first.clone(),
            since: whole_seconds(trial.id.time()),
            waiting: (!waiting.is_empty()).then_some(waiting),
        })
    }
}
