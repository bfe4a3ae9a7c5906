//! Applies stages, pins, feature sets and versions on top of GitLab's values.

use super::evaluate::{Decision, Decisions};
use super::values::{GATE_LIST, GATE_PREFIX, Values};
use super::version::Version;
use crate::api::{FeatureSet, Stage, Warning};
use std::collections::{BTreeMap, BTreeSet};

/// A flag's stage, with its default value and whether it is locked to that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Maturity {
    pub stage: Stage,
    pub default: bool,
    pub locked: bool,
}

/// Everything that can decide a flag's value, besides its maturity.
#[derive(Clone, Copy, Default)]
pub struct Inputs {
    pub feature_set: Option<FeatureSet>,
    /// True if the flag is Beta or GA in a later version.
    pub finished_later: bool,
    pub pin: Option<bool>,
    pub gitlab: Option<bool>,
}

/// What decided a flag's value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decider {
    /// The flag is not in this version yet.
    NotYetThere,
    Lock,
    FeatureSet(FeatureSet),
    FinishedLater,
    Pin,
    GitLab,
    Default,
}

impl Maturity {
    pub fn of(stage: Stage) -> Self {
        Self {
            stage,
            default: matches!(stage, Stage::Beta | Stage::Ga),
            locked: stage == Stage::Ga,
        }
    }

    /// Returns the flag's value and what decided it. The match arms are in order of precedence.
    pub fn decide(self, inputs: Inputs) -> (bool, Decider) {
        let alpha = self.stage == Stage::Alpha;
        match inputs {
            _ if self.locked => (self.default, Decider::Lock),
            Inputs {
                feature_set: Some(set),
                ..
            } if alpha => (
                set == FeatureSet::TechPreviewNoUpgrade,
                Decider::FeatureSet(set),
            ),
            Inputs {
                finished_later: true,
                ..
            } if alpha => (false, Decider::FinishedLater),
            Inputs {
                pin: Some(value), ..
            } => (value, Decider::Pin),
            Inputs {
                gitlab: Some(value),
                ..
            } => (value, Decider::GitLab),
            _ => (self.default, Decider::Default),
        }
    }
}

/// A flag that is declared in `spec.flags`.
#[derive(Clone, Debug, PartialEq)]
pub struct Declared {
    pub name: String,
    pub key: String,
    pub gate: Option<String>,
    pub pin: Option<bool>,
    /// The flag's maturity by version, ascending and never empty.
    /// A flag without versions has one step, with no version.
    pub steps: Vec<Step>,
}

/// A flag's maturity from one application version on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub since: Option<Version>,
    pub maturity: Maturity,
}

impl Declared {
    pub fn newest(&self) -> Option<&Step> {
        self.steps.last()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Lifecycle {
    pub feature_set: Option<FeatureSet>,
    pub flags: Vec<Declared>,
    /// The pins by annotation, by key. Each applies to a flag that is declared, or that is among the decisions.
    pub pins: BTreeMap<String, Pin>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pin {
    /// The flag's name as the annotation spells it.
    pub name: String,
    /// This is `None` if the annotation is neither true nor false.
    pub value: Option<bool>,
}

/// The contents of one Secret.
#[derive(Clone)]
pub struct Resolved {
    pub decisions: Decisions,
    pub values: Values,
    /// The keys whose value GitLab does not decide, for any user.
    pub overruled: BTreeSet<String>,
    /// Those of them that a pin decides, with its value.
    pub pinned: BTreeMap<String, bool>,
    pub warnings: Vec<Warning>,
}

impl Lifecycle {
    /// Returns the name of each flag that is declared, or that is pinned and has no name from GitLab.
    pub fn names_by_key(&self, is_named: impl Fn(&str) -> bool) -> BTreeMap<&String, &String> {
        let pinned = self.pins.iter().filter(|(key, _)| !is_named(key));
        let declared = self.flags.iter().map(|flag| (&flag.key, &flag.name));
        pinned
            .map(|(key, pin)| (key, &pin.name))
            .chain(declared)
            .collect()
    }

    pub fn is_pinned(&self, key: &str) -> bool {
        self.annotated_pin(key).is_some()
            || self
                .flags
                .iter()
                .any(|flag| flag.key == key && flag.pin.is_some())
    }

    pub fn annotated_pin(&self, key: &str) -> Option<bool> {
        self.pins.get(key)?.value
    }

    /// Returns the lower bound of each version range, ascending from 0.0.0, or nothing if no flag has versions.
    pub fn ranges(&self) -> Vec<Version> {
        let mut bounds: Vec<_> = self
            .flags
            .iter()
            .flat_map(|flag| &flag.steps)
            .filter_map(|step| step.since)
            .collect();
        if !bounds.is_empty() {
            bounds.push(Version::default());
        }
        bounds.sort();
        bounds.dedup();
        bounds
    }

    /// Returns the contents of one version range's Secret. `range` is its lower bound, or `None` for the newest.
    pub fn resolve(&self, range: Option<Version>, mut decisions: Decisions) -> Resolved {
        let mut warnings = Vec::new();
        let mut overruled = BTreeSet::new();
        let mut pinned = BTreeMap::new();
        for (key, Pin { name, value }) in &self.pins {
            if let (Some(decision), Some(value)) = (decisions.get_mut(key), *value)
                && self.flags.iter().all(|flag| flag.key != *key)
            {
                *decision = Decision {
                    value,
                    reason: format!("{name} is pinned to {value}"),
                };
                overruled.insert(key.clone());
                pinned.insert(key.clone(), value);
            }
        }
        let mut gate_keys = Vec::new();
        let mut gate_list = BTreeMap::new();
        for flag in &self.flags {
            let reached = flag
                .steps
                .partition_point(|step| range.is_none() || step.since <= range);
            let (past, later) = flag.steps.split_at(reached);
            let (decision, decider) = match past.last() {
                Some(step) => self.decide(
                    flag,
                    step.maturity,
                    later,
                    decisions.get(&flag.key),
                    &mut warnings,
                ),
                None => (
                    Decision {
                        value: false,
                        reason: not_yet_there(&flag.name),
                    },
                    Decider::NotYetThere,
                ),
            };
            if !matches!(decider, Decider::GitLab | Decider::Default) {
                overruled.insert(flag.key.clone());
            }
            if decider == Decider::Pin {
                pinned.insert(flag.key.clone(), decision.value);
            }
            if let Some(gate) = &flag.gate {
                gate_keys.push((format!("{GATE_PREFIX}{gate}"), decision.value.to_string()));
                // A program refuses to start when --feature-gates names a gate that it does not have yet.
                if !past.is_empty() {
                    gate_list.insert(gate, format!("{gate}={}", decision.value));
                }
            }
            decisions.insert(flag.key.clone(), decision);
        }
        if !gate_keys.is_empty() {
            gate_keys.push((
                GATE_LIST.into(),
                gate_list.into_values().collect::<Vec<_>>().join(","),
            ));
        }
        let flag_keys = decisions
            .iter()
            .map(|(key, decision)| (key.clone(), decision.value.to_string()));
        Resolved {
            values: flag_keys.chain(gate_keys).collect(),
            decisions,
            overruled,
            pinned,
            warnings,
        }
    }

    /// Returns a declared flag's decision, and what made it.
    fn decide(
        &self,
        flag: &Declared,
        maturity: Maturity,
        later: &[Step],
        gitlab: Option<&Decision>,
        warnings: &mut Vec<Warning>,
    ) -> (Decision, Decider) {
        let pin = self.annotated_pin(&flag.key).or(flag.pin);
        let name = &flag.name;
        let stage = maturity.stage;
        let (value, decider) = maturity.decide(Inputs {
            feature_set: self.feature_set,
            finished_later: later
                .iter()
                .any(|step| matches!(step.maturity.stage, Stage::Beta | Stage::Ga)),
            pin,
            gitlab: gitlab.map(|decision| decision.value),
        });
        let reason = match decider {
            Decider::NotYetThere => not_yet_there(name),
            Decider::Lock => format!("{name} is {stage} and locked to {value}"),
            Decider::FeatureSet(set) => {
                format!("{name} is Alpha, and feature set {set:?} makes it {value}")
            }
            Decider::FinishedLater => {
                format!("{name} is Alpha in this version, and finished only in a later one")
            }
            Decider::Pin => format!("{name} is pinned to {value}"),
            Decider::GitLab => gitlab
                .map(|decision| decision.reason.clone())
                .unwrap_or_default(),
            Decider::Default => {
                format!("{name} has no value from GitLab, and its {stage} default is {value}")
            }
        };
        let overrules = matches!(decider, Decider::Lock | Decider::FeatureSet(_));
        if overrules && gitlab.is_some_and(|gitlab| gitlab.value != value) {
            warnings.push(Warning::new(
                "GitLabOverruled",
                format!("{reason}, although GitLab says {}", !value),
            ));
        }
        if stage == Stage::Deprecated && (value || pin.is_some()) {
            warnings.push(Warning::new(
                "DeprecatedFlag",
                format!("{name} is deprecated, and still pinned or on"),
            ));
        }
        (Decision { value, reason }, decider)
    }
}

fn not_yet_there(name: &str) -> String {
    format!("{name} is not in this version yet")
}

#[cfg(test)]
mod tests {
    use super::*;
    use FeatureSet::{Default as Guarded, TechPreviewNoUpgrade as Preview};
    use Stage::*;

    fn declared(steps: &[(Option<Version>, Maturity)], pin: Option<bool>) -> Declared {
        let steps = steps
            .iter()
            .map(|&(since, maturity)| Step { since, maturity })
            .collect();
        Declared {
            name: "ab".into(),
            key: "FF_AB".into(),
            gate: None,
            pin,
            steps,
        }
    }

    fn gitlab_says(value: Option<bool>) -> Decisions {
        value
            .map(|value| {
                (
                    "FF_AB".into(),
                    Decision {
                        value,
                        reason: "GitLab".into(),
                    },
                )
            })
            .into_iter()
            .collect()
    }

    /// Each group is one pin (none, off, on), and each digit in it one value from GitLab (none, off, on).
    #[test]
    fn stage_lock_feature_set_pin_and_gitlab_decide_in_order() {
        let every_set = [None, Some(Guarded), Some(Preview)];
        let table: [(Stage, bool, &[Option<FeatureSet>], &str); 10] = [
            (Alpha, false, &[None], "001 000 111"),
            (Alpha, false, &[Some(Guarded)], "000 000 000"),
            (Alpha, false, &[Some(Preview)], "111 111 111"),
            (Alpha, true, &every_set, "000 000 000"),
            (Beta, false, &every_set, "101 000 111"),
            (Beta, true, &every_set, "111 111 111"),
            (Ga, false, &every_set, "101 000 111"),
            (Ga, true, &every_set, "111 111 111"),
            (Deprecated, false, &every_set, "001 000 111"),
            (Deprecated, true, &every_set, "000 000 000"),
        ];
        let choices = [None, Some(false), Some(true)];
        for (stage, locked, sets, expected) in table {
            for &feature_set in sets {
                let digit = |pin, gitlab| {
                    let flags = vec![declared(
                        &[(
                            None,
                            Maturity {
                                locked,
                                ..Maturity::of(stage)
                            },
                        )],
                        pin,
                    )];
                    let resolved = Lifecycle {
                        feature_set,
                        flags,
                        ..Lifecycle::default()
                    }
                    .resolve(None, gitlab_says(gitlab));
                    if resolved.decisions["FF_AB"].value {
                        "1"
                    } else {
                        "0"
                    }
                };
                let found = choices
                    .map(|pin| choices.map(|gitlab| digit(pin, gitlab)).concat())
                    .join(" ");
                assert_eq!(found, expected, "{stage} locked={locked} {feature_set:?}");
            }
        }
    }

    #[test]
    fn an_old_version_never_runs_what_was_finished_later() {
        let steps = [
            (Some(Version(1, 4, 0)), Maturity::of(Alpha)),
            (Some(Version(2, 0, 0)), Maturity::of(Beta)),
        ];
        let flag = Declared {
            gate: Some("Ab".into()),
            ..declared(&steps, Some(true))
        };
        let lifecycle = Lifecycle {
            pins: BTreeMap::new(),
            feature_set: None,
            flags: vec![flag],
        };
        let ranges = lifecycle.ranges().into_iter().map(Some).chain([None]);
        let found = ranges.map(|range| {
            let values = lifecycle.resolve(range, gitlab_says(Some(true))).values;
            ["FF_AB", "KUBE_FEATURE_Ab", "FEATURE_GATES"]
                .map(|key| values.to_map()[key])
                .join(" ")
        });
        let expected = [
            "false false ",
            "false false Ab=false",
            "true true Ab=true",
            "true true Ab=true",
        ];
        assert_eq!(found.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn status_warns_of_an_overruled_gitlab_and_a_deprecated_flag() {
        for (stage, feature_set, gitlab, expected) in [
            (Ga, None, false, Some("GitLabOverruled")),
            (Ga, None, true, None),
            (Alpha, Some(Guarded), true, Some("GitLabOverruled")),
            (Deprecated, None, true, Some("DeprecatedFlag")),
            (Deprecated, None, false, None),
        ] {
            let lifecycle = Lifecycle {
                pins: BTreeMap::new(),
                feature_set,
                flags: vec![declared(&[(None, Maturity::of(stage))], None)],
            };
            let warnings = lifecycle.resolve(None, gitlab_says(Some(gitlab))).warnings;
            assert_eq!(
                warnings.first().map(|warning| warning.reason.as_str()),
                expected,
                "{stage} {gitlab}"
            );
        }
    }
}
