//! Builds the Secrets of a resource that is delivered as files.

use super::inputs::{Inputs, last_values_of};
use crate::api::FileFormat;
use crate::model::flags::files::{self, Answer, Definitions, Documents, Rendering, TooLarge};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::Values;
use crate::model::flags::{Flag, key_of};
use crate::model::state::digest;
use std::collections::BTreeSet;

/// Lists give way from the longest down, in these few steps of bytes, as each step costs a rendering.
const LIST_SIZES: [usize; 4] = [256 << 10, 32 << 10, 2 << 10, 0];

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
fn documents(inputs: &Inputs, flags: Option<&[&Flag]>, provisional: bool) -> Option<Documents> {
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
        *answer = if answer.lists_users() {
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

/// Returns the files for the Secret `name`, which goes with these variables.
pub fn plan(
    inputs: &Inputs,
    name: &str,
    resolved: &Resolved,
    flags: Option<&[&Flag]>,
    provisional: bool,
) -> Rendering {
    let render = || {
        let mut rendering = if inputs.config.suspend {
            Rendering {
                values: last_files(inputs, name),
                ..Rendering::default()
            }
        } else {
            let documents = documents(inputs, flags, provisional);
            documents
                .map(|documents| render_to_fit(inputs, resolved, documents))
                .unwrap_or_default()
        };
        if let Some(files) = &rendering.values {
            rendering.changed_audiences = changed_audiences(inputs, name, files);
        }
        rendering
    };
    match inputs
        .renderings
        .filter(|_| flags.is_some() && !inputs.config.suspend)
    {
        Some(renderings) => renderings.get_or(digest_of_inputs(inputs, name, resolved), render),
        None => render(),
    }
}

/// Whatever a rendering reads besides GitLab's list has to be in here, or one resource would get another's files.
fn digest_of_inputs(inputs: &Inputs, name: &str, resolved: &Resolved) -> u64 {
    let Inputs {
        config, resource, ..
    } = inputs;
    let secret_names = &resource.secret_names;
    let last = |other: &str| {
        let secret = inputs.known_secret(other)?;
        let is_indexed = inputs.snapshot.namespace.secrets.contains_key(other);
        let checksum = last_values_of(secret, resource)?.checksum();
        Some((
            checksum,
            is_indexed,
            inputs.is_of_another_source(secret),
            secret.changelog.is_some(),
        ))
    };
    let of_files = secret_names
        .names()
        .filter(|other| secret_names.is_of_files(other));
    digest(&(
        (
            &inputs.resolution.environment.scope,
            config.partial_rollouts as u8,
        ),
        (&config.filter.names, config.filter.omit_disabled),
        config
            .inject
            .formats()
            .map(FileFormat::file)
            .collect::<Vec<_>>(),
        format!("{:?}", resource.lifecycle),
        (&resolved.values, &resolved.overruled),
        of_files
            .map(|other| (other == name, last(other)))
            .collect::<Vec<_>>(),
    ))
}

/// Renders the files so that they fit into a Secret. Only the flags with the longest lists of users give way: they keep their last lists,
/// or are turned off if even those no longer fit.
fn render_to_fit(inputs: &Inputs, resolved: &Resolved, documents: Documents) -> Rendering {
    let render = |documents: &Documents| {
        let (lifecycle, mut resolved) = (&inputs.resource.lifecycle, resolved.clone());
        inputs.config.filter.omit(&mut resolved, lifecycle, |key| {
            documents
                .values()
                .any(|definitions| files::is_on_for_some(definitions, key))
        });
        files::render(&resolved, documents, lifecycle)
    };
    let result = |values, too_large| Rendering {
        values,
        too_large,
        ..Rendering::default()
    };
    if let Some(values) = render(&documents) {
        return result(Some(values), None);
    }
    for keeps_last in [true, false] {
        let mut smaller = documents.clone();
        let last = |format| {
            keeps_last
                .then(|| last_definitions(inputs, format))
                .flatten()
        };
        let mut names = BTreeSet::new();
        for bytes in LIST_SIZES {
            let count = names.len();
            for (&format, definitions) in &mut smaller {
                let is_chosen = |_: &str, answer: &Answer| answer.has_lists_of_at_least(bytes);
                names.extend(keep_last(format, definitions, last(format), is_chosen));
            }
            if names.len() > count
                && let Some(values) = render(&smaller)
            {
                let are_off = !keeps_last;
                return result(Some(values), Some(TooLarge::Lists { names, are_off }));
            }
        }
    }
    result(None, Some(TooLarge::Flags(resolved.decisions.len())))
}

fn changed_audiences(inputs: &Inputs, name: &str, files: &Values) -> BTreeSet<String> {
    let secret = inputs.known_secret(name);
    let last = secret.and_then(|secret| last_values_of(secret, inputs.resource));
    let Some(last) = last.filter(|last| last != files) else {
        return BTreeSet::new();
    };
    // An earlier release wrote the same audiences as other rules.
    let is_comparable = secret.is_some_and(|secret| secret.changelog.is_some());
    let mut keys = BTreeSet::new();
    for format in inputs.config.inject.formats() {
        let Some((before, after)) = format
            .definitions_in(&last)
            .zip(format.definitions_in(files))
        else {
            continue;
        };
        for key in before.keys().chain(after.keys()) {
            let rules = [&before, &after].map(|all| {
                let named = all.get(key).into_iter().flatten();
                named
                    .filter(|(_, answer)| matches!(answer, Answer::Targeted(_)))
                    .collect::<Vec<_>>()
            });
            if rules[0] != rules[1] && (is_comparable || rules[0].len() != rules[1].len()) {
                keys.insert(key.clone());
            }
        }
    }
    keys
}
