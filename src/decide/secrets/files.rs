//! Builds the Secrets of a resource that is delivered as files.

use super::inputs::{Inputs, last_values_of};
use crate::api::FileFormat;
use crate::model::flags::files::{self, Answer, Definitions, Documents};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::Values;
use crate::model::flags::{Flag, key_of};
use crate::text::some_of;
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Files {
    pub secrets: Vec<(String, Values)>,
    /// Why the files do not have GitLab's audiences, or `None` if they do.
    pub fault: Option<String>,
}

fn last_files(inputs: &Inputs, name: &str) -> Option<Values> {
    last_values_of(
        inputs.snapshot.namespace.secrets.get(name)?,
        inputs.resource,
    )
}

/// Returns the definitions that the files hold now. The file of a version range in which a flag is pinned says nothing
/// of that flag's users, so the files of the other ranges are read too.
fn last_definitions(inputs: &Inputs, format: FileFormat) -> Option<Definitions> {
    let (secret_names, secrets) = (
        &inputs.resource.secret_names,
        &inputs.snapshot.namespace.secrets,
    );
    let is_of_this_source = |name: &str| {
        secrets
            .get(name)
            .is_some_and(|secret| !inputs.is_of_another_source(secret))
    };
    let names = secret_names
        .names()
        .filter(|name| secret_names.is_of_files(name) && is_of_this_source(name));
    names
        .filter_map(|name| format.definitions_in(&last_files(inputs, name)?))
        .reduce(|mut all, more| {
            for (key, named) in more {
                if named
                    .values()
                    .any(|answer| matches!(answer, Answer::Targeted(_)))
                    || !all.contains_key(&key)
                {
                    all.insert(key, named);
                }
            }
            all
        })
}

/// Returns the definitions for each format. A format whose audiences are not known is left out, because the variables
/// alone would turn a flag for some users on for all. Returns `None` if the first files would then lack a format.
pub fn documents(inputs: &Inputs, flags: Option<&[&Flag]>, provisional: bool) -> Option<Documents> {
    let secret_names = &inputs.resource.secret_names;
    let have_started = || {
        secret_names
            .names()
            .any(|name| secret_names.is_of_files(name) && last_files(inputs, name).is_some())
    };
    let mut documents = Documents::new();
    for format in inputs.config.inject.formats() {
        let definitions = match flags {
            Some(flags) => Some(definitions(inputs, format, flags)),
            None => last_definitions(inputs, format).or(provisional.then(Definitions::new)),
        };
        if definitions.is_none() && !have_started() {
            return None;
        }
        documents.extend(definitions.map(|definitions| (format, definitions)));
    }
    Some(documents)
}

fn definitions(inputs: &Inputs, format: FileFormat, flags: &[&Flag]) -> Definitions {
    let scope = &inputs.resolution.environment.scope;
    let mut definitions = format.definitions(flags, scope, inputs.config.partial_rollouts);
    let unreadable = flags.iter().filter(|flag| flag.active.is_none());
    let unreadable: Vec<_> = unreadable.map(|flag| format.name_of(flag)).collect();
    if !unreadable.is_empty() {
        let is_in_doubt = |name: &str, answer: &Answer| {
            unreadable.contains(&name) && *answer != Answer::Everyone(true)
        };
        keep_last(
            format,
            &mut definitions,
            last_definitions(inputs, format),
            is_in_doubt,
        );
    }
    definitions
}

/// Gives the chosen flags their last answers, or turns off those that have none. Returns the flags' names.
fn keep_last(
    format: FileFormat,
    definitions: &mut Definitions,
    last: Option<Definitions>,
    is_chosen: impl Fn(&str, &Answer) -> bool,
) -> Vec<String> {
    let all = definitions.values_mut().flatten();
    let keep = |(name, answer): (&String, &mut Answer)| {
        let last = last
            .as_ref()
            .and_then(|last| last.get(&key_of(name)?)?.get(name));
        let kept = last.unwrap_or(&Answer::Everyone(false));
        *answer = if format.lists_users(answer) {
            format.apart_from_its_variable(kept)
        } else {
            kept.clone()
        };
        name.clone()
    };
    all.filter(|(name, answer)| is_chosen(name, answer))
        .map(keep)
        .collect()
}

impl Files {
    /// Adds the Secret of files that goes with one Secret of variables.
    pub fn add(
        &mut self,
        inputs: &Inputs,
        variables: &str,
        resolved: &Resolved,
        documents: Option<&Documents>,
    ) {
        let Some(name) = inputs.resource.secret_names.files_of(variables) else {
            return;
        };
        let values = if inputs.config.suspend {
            last_files(inputs, name)
        } else {
            documents.map(|documents| self.render_to_fit(inputs, resolved, documents))
        };
        self.secrets
            .extend(values.map(|values| (name.into(), values)));
    }

    /// Renders the files so that they fit into a Secret. Only flags that list users give way: they keep their last
    /// lists, or are turned off if even those no longer fit.
    fn render_to_fit(
        &mut self,
        inputs: &Inputs,
        resolved: &Resolved,
        documents: &Documents,
    ) -> Values {
        let render = |documents: &Documents| {
            let (lifecycle, mut resolved) = (&inputs.resource.lifecycle, resolved.clone());
            inputs.config.filter.omit(&mut resolved, lifecycle, |key| {
                documents
                    .values()
                    .any(|definitions| files::is_on_for_some(definitions, key))
            });
            files::render(&resolved, documents, lifecycle)
        };
        let mut values = render(documents);
        let size = values.size();
        for (keeps_last, outcome) in [(true, "keep their last audiences"), (false, "are off")] {
            if values.size() <= files::MAX_BYTES {
                break;
            }
            let mut smaller = documents.clone();
            let mut names = BTreeSet::new();
            for (&format, definitions) in &mut smaller {
                let last = keeps_last
                    .then(|| last_definitions(inputs, format))
                    .flatten();
                names.extend(keep_last(format, definitions, last, |_, answer| {
                    format.lists_users(answer)
                }));
            }
            values = render(&smaller);
            self.fault = Some(format!(
                "the files would take {} kB, and a Secret holds 1 MiB, so these flags {outcome}: {}; \
                leave them out with spec.filter.names, or shorten their lists of users",
                size / 1000,
                some_of(names, 8)
            ));
        }
        values
    }
}
