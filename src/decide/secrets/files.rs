//! The Secrets of a resource that is delivered as files.

use super::inputs::{Inputs, last_values_of};
use crate::model::flags::Flag;
use crate::model::flags::evaluate::Evaluation;
use crate::model::flags::files::{self, Definitions};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::Values;

#[derive(Default)]
pub struct Files {
    secrets: Vec<(String, Values)>,
    /// The size of files that do not fit. Then none is written.
    excess: Option<usize>,
}

fn last_files(inputs: &Inputs, name: &str) -> Option<Values> {
    last_values_of(
        inputs.snapshot.namespace.secrets.get(name)?,
        inputs.resource,
    )
}

/// What the files say now. A range whose flag is pinned says nothing of its users, so the others are asked too.
fn last_definitions(inputs: &Inputs) -> Option<Definitions> {
    let claim = &inputs.resource.claim;
    let names = claim.names().filter(|name| claim.is_of_files(name));
    names
        .filter_map(|name| files::definitions_in(&last_files(inputs, name)?))
        .reduce(|mut all, more| {
            for (key, definition) in more {
                if definition.targeting.is_some() || !all.contains_key(&key) {
                    all.insert(key, definition);
                }
            }
            all
        })
}

/// `None` if who the flags are on for is not known: the variables alone would turn a flag for some users on for all.
pub fn definitions(
    inputs: &Inputs,
    gitlab: Option<(&[&Flag], &Evaluation)>,
    provisional: bool,
) -> Option<Definitions> {
    if !inputs.resource.claim.has_files() {
        return None;
    }
    let Some((flags, evaluation)) = gitlab else {
        return last_definitions(inputs).or(provisional.then(Definitions::new));
    };
    let mut definitions = files::definitions(
        flags.iter().copied(),
        &inputs.resolution.environment.scope,
        inputs.config.partial_rollouts,
    );
    if !evaluation.unknown.is_empty() {
        let last = last_definitions(inputs).into_iter().flatten();
        definitions.extend(last.filter(|(key, _)| evaluation.unknown.contains(key)));
    }
    Some(definitions)
}

impl Files {
    /// Adds the twin of one Secret of variables.
    pub fn add(
        &mut self,
        inputs: &Inputs,
        variables: &str,
        resolved: &Resolved,
        definitions: Option<&Definitions>,
    ) {
        let Some(name) = inputs.resource.claim.files_of(variables) else {
            return;
        };
        let values = if inputs.config.suspend {
            last_files(inputs, name)
        } else {
            definitions.map(|definitions| {
                let lifecycle = &inputs.resource.lifecycle;
                let mut resolved = resolved.clone();
                inputs.config.filter.omit(&mut resolved, lifecycle, |key| {
                    files::is_on_for_some(definitions, key)
                });
                files::render(&resolved, definitions, lifecycle)
            })
        };
        let Some(values) = values else { return };
        self.excess = self
            .excess
            .max(Some(values.size()).filter(|size| *size > files::MAX_BYTES));
        self.secrets.push((name.into(), values));
    }

    pub fn fault(&self) -> Option<String> {
        self.excess.map(|size| {
            format!(
                "the files would take {} kB, and a Secret holds 1 MiB, so the last ones stay; \
                leave out flags that have long lists of users with spec.filter.names, or shorten those lists",
                size / 1000
            )
        })
    }

    /// Files that are too large leave the last ones in place, which are still repaired.
    pub fn into_secrets(self, inputs: &Inputs) -> Vec<(String, Values)> {
        if self.excess.is_none() {
            return self.secrets;
        }
        let is_of_this_source = |name: &str| {
            inputs
                .snapshot
                .namespace
                .secrets
                .get(name)
                .is_some_and(|secret| secret.source == inputs.source())
        };
        let names = self
            .secrets
            .into_iter()
            .map(|(name, _)| name)
            .filter(|name| is_of_this_source(name));
        names
            .filter_map(|name| last_files(inputs, &name).map(|values| (name, values)))
            .collect()
    }
}
