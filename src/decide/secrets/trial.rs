//! The sync loop's share of `onFailure: Revert`. It keeps untried values out of the Secrets, and opens and ends trials.

use super::pending::{Pending, TrialValues};
use super::secret::{self, Write};
use super::{hold, inputs::Inputs};
use crate::api::{NewValue, Rejected, TrialStatus, whole_seconds};
use crate::model::flags::evaluate::{Decisions, Evaluation};
use crate::model::flags::{Flag, values::Values, version::Version};
use crate::model::state::TrialId;
use crate::model::state::trial_state::{Change, Stage, Trial, TrialState};
use std::collections::{BTreeMap, BTreeSet};

/// The most keys that may be on trial and held, counted together. More would not fit into an annotation.
const MAX_KEYS: usize = 400;

#[derive(Default)]
pub struct TrialPlan<'a> {
    pub trial_state: TrialState,
    pending: Pending<'a>,
    /// The values of the open trial, for each Secret that it touches.
    trial_values: BTreeMap<String, TrialValues>,
    has_passed: bool,
}

pub fn plan<'a>(inputs: &Inputs<'a>, answer: Option<(&[&Flag], &Evaluation)>) -> TrialPlan<'a> {
    if !inputs.resource.reverts() {
        return TrialPlan::default();
    }
    let mut trial_state = hold::stored(inputs);
    let mut pending = Pending::new(inputs, &trial_state, answer);
    trial_state.version_2 = Default::default();
    if inputs.config.suspend {
        trial_state.trial = None;
        return TrialPlan {
            trial_state,
            pending,
            ..TrialPlan::default()
        };
    }
    hold::release(&mut trial_state, inputs, &pending);
    let last = trial_state.trial.take();

    let on_trial = last.iter().flat_map(|trial| trial.changes.keys());
    let known: BTreeSet<_> = on_trial
        .chain(trial_state.rejected.iter().map(|held| &held.key))
        .cloned()
        .collect();
    let changed_at = inputs.snapshot.namespace.changed_at(inputs.resource);
    let id = TrialId::next(
        last.as_ref().map(|trial| trial.id),
        changed_at,
        inputs.snapshot.now,
    );
    // A trial's keys are fixed, so a key that GitLab sets back or a pin overrules ends it.
    let is_wanted = |trial: &Trial| {
        trial
            .changes
            .iter()
            .all(|(key, change)| pending.wants(key, change.value))
    };
    let (mut has_passed, mut is_renewed) = (false, false);
    match last.filter(is_wanted) {
        Some(trial) if trial.stage == Stage::Passed => {
            pending.accept(&trial.changes);
            (trial_state.releases, has_passed) = (0, true);
        }
        Some(trial) if is_undisturbed(&trial, inputs, &pending) => trial_state.trial = Some(trial),
        Some(_) => is_renewed = true,
        None => {}
    }
    if trial_state.trial.is_none() {
        pending.accept_removals_of_false_keys(inputs);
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
            let trial = new_trial(id, changes, inputs, &pending);
            if trial.secrets.is_empty() {
                pending.accept(&trial.changes);
            } else {
                trial_state.trial = Some(Trial {
                    is_renewed,
                    ..trial
                });
            }
        }
    }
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
        has_passed,
    }
}

fn new_trial(
    id: TrialId,
    changes: BTreeMap<String, Change>,
    inputs: &Inputs,
    pending: &Pending,
) -> Trial {
    let (mut secrets, mut checksums) = (BTreeMap::new(), BTreeMap::new());
    for (secret, values) in pending.trial_values(inputs, &changes) {
        secrets.insert(secret.clone(), values.on_top.checksum());
        checksums.insert(secret, values.checksum);
    }
    Trial {
        id,
        changes,
        secrets,
        checksums,
        is_renewed: false,
        stage: Stage::Waiting,
        stage_since: inputs.snapshot.now,
        first: None,
    }
}

/// Returns false once an urgent change has altered the values, or someone has edited or deleted one of the Secrets.
fn is_undisturbed(trial: &Trial, inputs: &Inputs, pending: &Pending) -> bool {
    let namespace = inputs.snapshot.namespace;
    let now = new_trial(trial.id, trial.changes.clone(), inputs, pending);
    (&now.secrets, &now.checksums) == (&trial.secrets, &trial.checksums)
        && trial.secrets.keys().all(|name| {
            let is_unchanged = namespace.secret(name).is_some_and(|secret| {
                let seen = trial
                    .revision(name)
                    .and_then(|own| secret.history.trial_of(own));
                secret.interruption.is_none()
                    && secret.history.current_since() < trial.id.time()
                    && seen.is_some()
            });
            let is_yet_to_be_made = trial.stage == Stage::Waiting
                && !namespace.secrets.contains_key(&*trial.id.secret_for(name));
            is_unchanged && (is_yet_to_be_made || namespace.trial_secret(trial, name).is_some())
        })
}

impl TrialPlan<'_> {
    /// Returns the stored trial if it has passed.
    pub fn passed_trial(&self, inputs: &Inputs) -> Option<TrialId> {
        let trial = inputs.snapshot.namespace.trial_of(inputs.resource)?;
        self.has_passed.then_some(trial.id)
    }

    /// Returns the stored trial if it has passed, or if `secret` gets its values in another way, such as by a pin.
    pub fn accepted_trial(
        &self,
        inputs: &Inputs,
        secret: &str,
        values: &Values,
    ) -> Option<TrialId> {
        let trial = inputs.snapshot.namespace.trial_of(inputs.resource)?;
        let is_accepted =
            self.has_passed || trial.checksums.get(secret) == Some(&values.checksum());
        (is_accepted && trial.covers(secret)).then_some(trial.id)
    }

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
        let create = |(name, values): (&String, &TrialValues)| {
            let trial = self.trial_state.trial.as_ref()?;
            let is_missing = inputs
                .snapshot
                .namespace
                .trial_secret(trial, name)
                .is_none();
            is_missing.then(|| secret::for_trial(inputs.resource, trial, name, &values.on_top))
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
