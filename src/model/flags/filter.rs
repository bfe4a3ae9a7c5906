//! Decides which flags get a key, so that other people's flags restart nothing.

use super::lifecycle::{Lifecycle, Resolved};
use super::{Flag, key_of, name_of, scope_matches, split_name};
use crate::api::Warning;
use crate::text::quoted;
use std::collections::BTreeSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    /// Patterns of the flags to keep. An empty list keeps all.
    pub names: Box<[String]>,
    pub omit_disabled: bool,
}

pub fn matches(pattern: &str, flag: &Flag) -> bool {
    scope_matches(pattern, split_name(&flag.name).0)
}

/// Matches a flag of which only the key is left. A key does not tell a dash from an underscore.
pub fn matches_key(pattern: &str, key: &str) -> bool {
    scope_matches(&pattern.replace('-', "_"), &name_of(key))
}

fn declared_keys(lifecycle: &Lifecycle) -> BTreeSet<&str> {
    lifecycle
        .flags
        .iter()
        .map(|flag| flag.key.as_str())
        .collect()
}

impl Filter {
    /// Returns the flags that are kept, and a warning for each pattern that matches no flag.
    pub fn select<'a>(
        &self,
        flags: &[&'a Flag],
        lifecycle: &Lifecycle,
    ) -> (Vec<&'a Flag>, Vec<Warning>) {
        let declared = declared_keys(lifecycle);
        let stays = |flag: &&Flag| {
            self.names.is_empty()
                || self.names.iter().any(|pattern| matches(pattern, flag))
                || key_of(&flag.name).is_some_and(|key| declared.contains(key.as_str()))
        };
        let unused = self
            .names
            .iter()
            .filter(|pattern| !flags.iter().any(|flag| matches(pattern, flag)));
        let warn = |pattern: &String| {
            Warning::new(
                "FilterUnmatched",
                format!(
                    "no flag of the project matches {}; correct or remove that pattern",
                    quoted(pattern)
                ),
            )
        };
        (
            flags.iter().copied().filter(stays).collect(),
            unused.map(warn).collect(),
        )
    }

    /// With `omitDisabled`, removes the keys that are false, unless they are declared or on for some users. Returns those keys.
    pub fn omit(
        &self,
        resolved: &mut Resolved,
        lifecycle: &Lifecycle,
        is_on_for_some: impl Fn(&str) -> bool,
    ) -> BTreeSet<String> {
        if !self.omit_disabled {
            return BTreeSet::new();
        }
        let declared = declared_keys(lifecycle);
        let omitted: BTreeSet<_> = resolved
            .decisions
            .extract_if(.., |key, decision| {
                !decision.value && !declared.contains(key.as_str()) && !is_on_for_some(key)
            })
            .map(|(key, _)| key)
            .collect();
        resolved.values = resolved
            .values
            .iter()
            .filter(|(key, _)| !omitted.contains(*key))
            .collect();
        omitted
    }
}
