//! Works out how GitLab's values differ from the accepted ones, in the keys that need a trial.

use super::{inputs::Inputs, pins};
use crate::model::flags::evaluate::{Decision, Decisions, Evaluation};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::{Checksum, FLAG_PREFIX, Values};
use crate::model::flags::{Flag, filter, key_of, version::Version};
use crate::model::state::trial_state::{Change, TrialState};
use std::collections::{BTreeMap, BTreeSet};

/// The changes that are not accepted yet, for each of a resource's Secrets of variables.
#[derive(Default)]
pub struct Pending<'a>(Vec<Range<'a>>);

struct Range<'a> {
    version: Option<Version>,
    secret: &'a str,
    gitlab: Decisions,
    /// The values that the Secret would hold if every change were accepted.
    wanted: Resolved,
    changes: BTreeMap<String, Change>,
}

fn value_in(decisions: &Decisions, key: &str) -> Option<bool> {
    decisions.get(key).map(|decision| decision.value)
}

fn set(decisions: &mut Decisions, key: &str, value: Option<bool>, reason: String) {
    match value {
        Some(value) => drop(decisions.insert(key.into(), Decision { value, reason })),
        None => drop(decisions.remove(key)),
    }
}

/// Returns whether GitLab has turned off a key that was turned on in the last day. Whoever does that is in a hurry.
fn is_an_undo(inputs: &Inputs, key: &str, gitlab: &Decisions, wanted: &Resolved) -> bool {
    let changelog = inputs.snapshot.namespace.changelog_of(inputs.resource);
    value_in(gitlab, key) == Some(false)
        && value_in(&wanted.decisions, key) != Some(true)
        && changelog.is_some_and(|log| log.has_just_turned_on(key, inputs.snapshot.now))
}

fn resolve(inputs: &Inputs, version: Option<Version>, decisions: Decisions) -> Resolved {
    let lifecycle = &inputs.resource.lifecycle;
    let mut resolved = lifecycle.resolve(version, decisions);
    inputs
        .config
        .filter
        .omit(&mut resolved, lifecycle, |_| false);
    resolved
}

/// What the Pods of a trial have for one Secret.
pub struct TrialValues {
    /// The keys of the trial's Secret, which they read on top of the accepted ones.
    pub on_top: Values,
    /// The checksum of the result.
    pub checksum: Checksum,
}

impl TrialValues {
    /// A later Secret cannot take a key away, so a removed key reads as false. Under `omitDisabled` that means the
    /// same, and otherwise the checksum differs from that of `tried`, so an ordinary rollout removes the key later.
    fn new(accepted: &Values, tried: &Values, omit_disabled: bool) -> Self {
        let (before, mut read) = (accepted.to_map(), tried.to_map());
        for key in before.keys() {
            read.entry(key).or_insert("false");
        }
        let differs = |(key, value): &(&&str, &&str)| before.get(*key) != Some(value);
        Self {
            on_top: read.iter().filter(differs).collect(),
            checksum: if omit_disabled {
                tried.checksum()
            } else {
                Values::from_iter(read).checksum()
            },
        }
    }
}

impl<'a> Pending<'a> {
    pub fn new(
        inputs: &Inputs<'a>,
        trial_state: &TrialState,
        answer: Option<(&[&Flag], &Evaluation)>,
    ) -> Self {
        let (flags, evaluation) = answer.unzip();
        let is_urgent = |flag: &&&Flag| {
            inputs
                .config
                .skip_trial
                .iter()
                .any(|pattern| filter::matches(pattern, flag))
        };
        let urgent = flags.into_iter().flatten().filter(is_urgent);
        let urgent: BTreeSet<_> = urgent.filter_map(|flag| key_of(&flag.name)).collect();
        let is_urgent_removal = |key: &str| {
            let mut patterns = inputs.config.skip_trial.iter();
            let is_listed = |flag: &&Flag| key_of(&flag.name).as_deref() == Some(key);
            patterns.any(|pattern| filter::matches_key(pattern, key))
                && flags.is_some_and(|flags| !flags.iter().any(is_listed))
        };
        let on_trial = trial_state.trial.iter().flat_map(|trial| &trial.changes);
        let last_heard = on_trial
            .map(|(key, change)| (key, change.value))
            .chain(
                trial_state
                    .rejected
                    .iter()
                    .map(|held| (&held.key, held.value)),
            )
            .filter(|(key, _)| {
                evaluation.is_none_or(|evaluation| evaluation.unknown.contains(*key))
            });
        let range = |(version, secret)| {
            let mut gitlab = inputs.gitlab_decisions(version, evaluation);
            for (key, value) in last_heard.clone() {
                set(
                    &mut gitlab,
                    key,
                    value,
                    "this is the last value that GitLab gave".into(),
                );
            }
            pins::add_pinned_flags(inputs, &mut gitlab);
            let wanted = resolve(inputs, version, gitlab.clone());
            let accepted = accepted(inputs, trial_state, version, &wanted.values);
            let needs_trial = |key: &&str| {
                key.starts_with(FLAG_PREFIX)
                    && !wanted.overruled.contains(*key)
                    && !urgent.contains(*key)
                    && !is_urgent_removal(key)
                    && !is_an_undo(inputs, key, &gitlab, &wanted)
            };
            let before = accepted.to_map();
            let change = |key: &str| {
                let previous = before.get(key).map(|value| *value == "true");
                (
                    key.into(),
                    Change {
                        value: value_in(&gitlab, key),
                        previous,
                    },
                )
            };
            let keys = accepted.changed_keys(&wanted.values).into_iter();
            let changes = keys.filter(needs_trial).map(change).collect();
            Range {
                version,
                secret,
                gitlab,
                wanted,
                changes,
            }
        };
        Self(inputs.resource.secret_names.secrets().map(range).collect())
    }

    pub fn changes(&self) -> BTreeMap<String, Change> {
        self.0
            .iter()
            .flat_map(|range| range.changes.clone())
            .collect()
    }

    /// Returns true if a change of `key` to `value` is pending in any version range.
    pub fn wants(&self, key: &str, value: Option<bool>) -> bool {
        self.0.iter().any(|range| {
            range
                .changes
                .get(key)
                .is_some_and(|change| change.value == value)
        })
    }

    /// Returns true if GitLab still says `value`, and a pin or a lock says otherwise.
    pub fn is_overruled_against(&self, key: &str, value: Option<bool>) -> bool {
        self.0.last().is_some_and(|target| {
            target.wanted.overruled.contains(key)
                && value_in(&target.gitlab, key) == value
                && value_in(&target.wanted.decisions, key) != value
        })
    }

    pub fn accept(&mut self, changes: &BTreeMap<String, Change>) {
        for range in &mut self.0 {
            range.changes.retain(|key, _| !changes.contains_key(key));
        }
    }

    /// A false key that goes needs no trial, unless a declared default would turn it on.
    pub fn accept_removals_of_false_keys(&mut self, inputs: &Inputs) {
        let mut removals = self.changes();
        removals.retain(|_, change| (change.previous, change.value) == (Some(false), None));
        if !removals.is_empty() && self.trial_values(inputs, &removals).is_empty() {
            self.accept(&removals);
        }
    }

    /// Returns the decisions that stand in for GitLab's in one version range: each pending key has its accepted value.
    pub fn accepted_decisions(
        &self,
        version: Option<Version>,
        why: impl Fn(&str, Change) -> String,
    ) -> Option<Decisions> {
        let range = self.0.iter().find(|range| range.version == version)?;
        Some(range.keeping(|key, change| Some(why(key, change))))
    }

    /// Returns the values of a trial, for each Secret that `changes` would touch.
    pub fn trial_values(
        &self,
        inputs: &Inputs,
        changes: &BTreeMap<String, Change>,
    ) -> BTreeMap<String, TrialValues> {
        let of_range = |range: &Range| {
            let values = |is_kept: &dyn Fn(&str) -> bool| {
                let decisions = range.keeping(|key, _| is_kept(key).then(String::new));
                resolve(inputs, range.version, decisions).values
            };
            let tried = TrialValues::new(
                &values(&|_| true),
                &values(&|key| !changes.contains_key(key)),
                inputs.config.filter.omit_disabled,
            );
            (tried.on_top != Values::default()).then(|| (range.secret.into(), tried))
        };
        self.0.iter().filter_map(of_range).collect()
    }
}

impl Range<'_> {
    /// Returns GitLab's decisions, without the changes that `why` gives a reason to keep back.
    fn keeping(&self, why: impl Fn(&str, Change) -> Option<String>) -> Decisions {
        let mut decisions = self.gitlab.clone();
        for (key, change) in &self.changes {
            if let Some(reason) = why(key, *change) {
                set(&mut decisions, key, change.previous, reason);
            }
        }
        decisions
    }
}

/// Returns the accepted values. With no last values, as at the first sync or in another project, there is nothing to
/// try a change against, so these are the wanted values with only the holds applied.
fn accepted(
    inputs: &Inputs,
    trial_state: &TrialState,
    version: Option<Version>,
    wanted: &Values,
) -> Values {
    let last = inputs.accepted_values(version);
    let holds = trial_state.rejected.iter().filter(|_| last.is_none());
    let mut values = last.as_ref().unwrap_or(wanted).to_map();
    for (key, previous) in holds
        .map(|held| (&*held.key, held.previous))
        .chain(trial_state.to_take_back())
    {
        match previous {
            Some(value) => values.insert(key, if value { "true" } else { "false" }),
            None => values.remove(key),
        };
    }
    values.into_iter().collect()
}
