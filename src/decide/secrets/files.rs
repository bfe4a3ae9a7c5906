//! The Secrets of a resource that is delivered as files.

use super::inputs::{Inputs, last_values_of};
use crate::model::flags::files::{self, Answer, Definitions};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::Values;
use crate::model::flags::{Flag, key_of, split_name};
use crate::text::some_of;

#[derive(Default)]
pub struct Files {
    pub secrets: Vec<(String, Values)>,
    /// Why they do not have GitLab's audiences.
    pub fault: Option<String>,
}

fn last_files(inputs: &Inputs, name: &str) -> Option<Values> {
    last_values_of(
        inputs.snapshot.namespace.secrets.get(name)?,
        inputs.resource,
    )
}

/// What the files say now. A range whose flag is pinned says nothing of its users, so the others are asked too.
fn last_definitions(inputs: &Inputs) -> Option<Definitions> {
    let (claim, secrets) = (&inputs.resource.claim, &inputs.snapshot.namespace.secrets);
    let is_of_this_source = |name: &str| {
        !inputs.has_list()
            || secrets
                .get(name)
                .is_some_and(|secret| secret.source == inputs.source())
    };
    let names = claim
        .names()
        .filter(|name| claim.is_of_files(name) && is_of_this_source(name));
    names
        .filter_map(|name| files::definitions_in(&last_files(inputs, name)?))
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

/// `None` if who the flags are on for is not known: the variables alone would turn a flag for some users on for all.
pub fn definitions(
    inputs: &Inputs,
    flags: Option<&[&Flag]>,
    provisional: bool,
) -> Option<Definitions> {
    if !inputs.config.inject.has_flagd {
        return Some(Definitions::new());
    }
    let Some(flags) = flags else {
        return last_definitions(inputs).or(provisional.then(Definitions::new));
    };
    let scope = &inputs.resolution.environment.scope;
    let mut definitions =
        files::definitions(flags.iter().copied(), scope, inputs.config.partial_rollouts);
    let unreadable = flags.iter().filter(|flag| flag.active.is_none());
    let unreadable: Vec<_> = unreadable.map(|flag| split_name(&flag.name).0).collect();
    if !unreadable.is_empty() {
        let is_in_doubt = |name: &str, answer: &Answer| {
            unreadable.contains(&name) && *answer != Answer::Everyone(true)
        };
        keep_last(&mut definitions, last_definitions(inputs), is_in_doubt);
    }
    Some(definitions)
}

/// Gives the chosen flags their last answers, or turns them off. Returns their names.
fn keep_last(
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
            kept.as_rule()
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
            definitions.map(|definitions| self.within_a_secret(inputs, resolved, definitions))
        };
        self.secrets
            .extend(values.map(|values| (name.into(), values)));
    }

    /// Only lists of users give way: to the last ones, or if even those no longer fit, to nobody.
    fn within_a_secret(
        &mut self,
        inputs: &Inputs,
        resolved: &Resolved,
        definitions: &Definitions,
    ) -> Values {
        let render = |definitions: &Definitions| {
            let (lifecycle, mut resolved) = (&inputs.resource.lifecycle, resolved.clone());
            inputs.config.filter.omit(&mut resolved, lifecycle, |key| {
                files::is_on_for_some(definitions, key)
            });
            files::render(
                &resolved,
                Some(definitions).filter(|_| inputs.config.inject.has_flagd),
                lifecycle,
            )
        };
        let mut values = render(definitions);
        let size = values.size();
        for (keeps_last, outcome) in [(true, "keep their last audiences"), (false, "are off")] {
            if values.size() <= files::MAX_BYTES {
                break;
            }
            let mut smaller = definitions.clone();
            let last = keeps_last.then(|| last_definitions(inputs)).flatten();
            let names = keep_last(&mut smaller, last, |_, answer| answer.lists_users());
            values = render(&smaller);
            self.fault = Some(format!(
                "the files would take {} kB, and a Secret holds 1 MiB, so in flagd.json these flags {outcome}: {}; \
                leave them out with spec.filter.names, or shorten their lists of users",
                size / 1000,
                some_of(names, 8)
            ));
        }
        values
    }
}
