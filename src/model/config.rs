//! The operator's settings, and its own feature gates, which follow the same rules as users' flags.

use crate::api::{Labels, Stage};
use crate::model::flags::lifecycle::{Inputs, Maturity};
use crate::model::selector::Selector;
use std::{collections::BTreeSet, time::Duration};

/// The operator's settings that decide which specs are valid, and what they mean.
#[derive(Clone, Debug)]
pub struct OperatorConfig {
    pub namespace: String,
    /// The only namespaces that we have rights in, or none if we have them everywhere.
    pub namespaces: BTreeSet<String>,
    pub min_refresh_interval: Duration,
    pub removal_delay: Duration,
    pub stale_after: Duration,
    pub allowed_hosts: Vec<String>,
    pub default_environment: Option<String>,
    pub gates: Gates,
    /// This field and the next repeat which namespaces the mutating webhook is registered for.
    pub excluded_namespaces: Vec<String>,
    pub namespace_selector: Selector,
    pub has_prometheus: bool,
}

impl Default for OperatorConfig {
    /// Returns the settings for commands that run no operator.
    /// The flags of `glff serve` have the same defaults, except that it knows whether it has a Prometheus.
    fn default() -> Self {
        Self {
            namespace: crate::api::names::OPERATOR.into(),
            namespaces: BTreeSet::new(),
            min_refresh_interval: Duration::from_secs(10),
            removal_delay: Duration::from_mins(5),
            stale_after: Duration::from_hours(28 * 24),
            allowed_hosts: Vec::new(),
            default_environment: None,
            gates: Gates::default(),
            excluded_namespaces: Vec::new(),
            namespace_selector: Selector::default(),
            has_prometheus: true,
        }
    }
}

impl OperatorConfig {
    pub fn serves(&self, namespace: &str) -> bool {
        self.namespaces.is_empty() || self.namespaces.contains(namespace)
    }

    /// Returns why we do nothing in this namespace, with the remedy, or `None` if it is served.
    pub fn why_not_served(&self, namespace: &str) -> Option<String> {
        (!self.serves(namespace)).then(|| {
            format!("the operator does not serve namespace {namespace}; add it to the value namespaces of the operator's chart")
        })
    }

    /// Returns why we cannot read a token's Secret, with the remedy, or `None` if we can.
    pub fn why_not_readable(&self, namespace: &str, secret: &str) -> Option<String> {
        let cause = self
            .why_not_served(namespace)
            .filter(|_| namespace != self.namespace)?;
        Some(format!(
            "Secret {namespace}/{secret} cannot be read, as {cause}, or use a ClusterGitLabStore with a Secret in {}",
            self.namespace
        ))
    }

    /// True if the mutating webhook's registration leaves this namespace out.
    pub fn excludes(&self, namespace: &str, labels: &Labels) -> bool {
        namespace == self.namespace
            || namespace == "kube-system"
            || !self.serves(namespace)
            || self
                .excluded_namespaces
                .iter()
                .any(|excluded| excluded == namespace)
            || !self
                .namespace_selector
                .matches(|key| labels.get(key).map(String::as_str))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gate {
    PodInjection,
    /// With this gate off, running workloads are not injected, but removal goes on.
    Backfill,
    NativeRollout,
    VersionedFlags,
    Preflight,
}

impl Gate {
    pub const ALL: [Self; 5] = [
        Self::PodInjection,
        Self::Backfill,
        Self::NativeRollout,
        Self::VersionedFlags,
        Self::Preflight,
    ];

    pub fn name(self) -> String {
        format!("{self:?}")
    }

    pub fn stage(self) -> Stage {
        match self {
            Self::PodInjection | Self::Backfill | Self::NativeRollout | Self::VersionedFlags => {
                Stage::Beta
            }
            Self::Preflight => Stage::Alpha,
        }
    }
}

/// The operator's feature gates that were set explicitly. Any other gate has its stage's default.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gates([Option<bool>; Gate::ALL.len()]);

impl Gates {
    /// Parses `flag`, such as `A=true,B=false`, which wins over the `GLFF_FEATURE_<Name>` entries of `variables`.
    pub fn parse(
        flag: &str,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, String> {
        let mut gates = Self::default();
        for (variable, value) in variables {
            // GLFF_FEATURE_GATES names no gate: it is the variable for --feature-gates itself.
            if let Some(name) = variable
                .strip_prefix("GLFF_FEATURE_")
                .filter(|name| *name != "GATES")
            {
                gates.pin(name, &value)?;
            }
        }
        for entry in flag.split(',').filter(|entry| !entry.trim().is_empty()) {
            let (name, value) = entry.split_once('=').unwrap_or((entry, ""));
            gates.pin(name.trim(), value.trim())?;
        }
        Ok(gates)
    }

    fn pin(&mut self, name: &str, value: &str) -> Result<(), String> {
        let gate = Gate::ALL
            .into_iter()
            .find(|gate| gate.name() == name)
            .ok_or_else(|| {
                format!(
                    "unknown feature gate {name:?}; the known ones are {}",
                    Gate::ALL.map(Gate::name).join(", ")
                )
            })?;
        let value = value
            .parse()
            .map_err(|_| format!("feature gate {name} must be true or false, not {value:?}"))?;
        self.0[gate as usize] = Some(value);
        Ok(())
    }

    pub fn on(self, gate: Gate) -> bool {
        Maturity::of(gate.stage())
            .decide(Inputs {
                pin: self.0[gate as usize],
                ..Inputs::default()
            })
            .0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flag_beats_the_variable_which_beats_the_default() {
        let variables = [
            ("GLFF_FEATURE_Backfill", "false"),
            ("GLFF_FEATURE_Preflight", "true"),
            ("HOME", "/"),
        ];
        let gates = Gates::parse(
            "Preflight=false",
            variables.map(|(name, value)| (name.into(), value.into())),
        );
        assert_eq!(
            Gate::ALL.map(|gate| gates.clone().unwrap().on(gate)),
            [true, false, true, true, false]
        );
        assert_eq!(
            Gate::ALL.map(|gate| Gates::default().on(gate)),
            [true, true, true, true, false]
        );
    }

    #[test]
    fn an_unknown_gate_lists_the_known_ones() {
        assert!(
            Gates::parse("Nope=true", [])
                .unwrap_err()
                .contains("PodInjection, Backfill")
        );
        assert!(
            Gates::parse("Backfill", [])
                .unwrap_err()
                .contains("true or false")
        );
    }
}
