//! Finds the variables that a container gets from somewhere else than a resource's Secret.

use super::binding::{Binding, Via};
use super::plan::Plan;
use crate::model::flags::values::{self, Values};
use crate::model::state::Namespace;
use crate::model::workload::view::{Container, Pod};
use std::collections::BTreeMap;

/// One variable of one container.
pub struct Override<'a> {
    pub container: &'a str,
    pub key: &'a str,
    /// This is `None` for a value that only the kubelet can look up.
    pub value: Option<&'a str>,
    /// The binding whose Secret it comes from, or `None` for the container's own `env`.
    pub source: Option<&'a Binding<'a>>,
}

impl Plan<'_> {
    /// Returns whether the Pods' container of this name gets the binding's Secret as variables.
    pub fn reaches(&self, binding: &Binding, container: &Container) -> bool {
        let mut entries = self.on_pod.entries.iter();
        let mut own_entries = container.env_from.iter();
        match binding.via {
            _ if !binding.delivery.needs_restart() => false,
            Via::Spec => {
                entries.any(|one| one.secret == binding.secret && *one.container == *container.name)
            }
            Via::PodAnnotation => binding.config().is_none_or(|config| {
                let names = &config.inject.containers;
                names.is_empty() || names.iter().any(|name| *name == *container.name)
            }),
            Via::UserEntry | Via::WrongEntry => {
                own_entries.any(|one| one.plain_secret() == Some(&binding.secret))
            }
        }
    }
}

/// Returns the variables that differ from `values`, or that `values` lacks, in each container that gets the Secret of `own`.
pub fn of<'a>(
    pod: Pod<'a>,
    plan: &'a Plan<'a>,
    own: &Binding,
    values: &Values,
    namespace: &'a Namespace,
) -> Vec<Override<'a>> {
    let mut overrides = Vec::new();
    for container in pod.containers().filter(|one| plan.reaches(own, one)) {
        let variables = container
            .env
            .iter()
            .filter(|one| values::is_our_key(&one.name));
        if plan.bindings.len() == 1 && variables.clone().next().is_none() {
            continue;
        }
        let wanted = values.to_map();
        let mut bindings: Vec<_> = plan
            .bindings
            .iter()
            .filter(|one| plan.reaches(one, container))
            .collect();
        // A later entry wins, and ours come after the user's.
        bindings.sort_by_key(|binding| binding.may_be_on_trial());
        let mut seen = BTreeMap::new();
        for binding in bindings {
            if binding.secret == own.secret {
                seen.retain(|key, _| !wanted.contains_key(key));
            } else if let Some(secret) = namespace.secret(&binding.secret) {
                seen.extend(
                    secret
                        .live
                        .iter()
                        .map(|(key, value)| (key, (Some(value), Some(binding)))),
                );
            }
        }
        seen.extend(variables.map(|one| (&*one.name, (one.literal(), None))));
        seen.retain(|key, (value, _)| value.is_none() || wanted.get(key).copied() != *value);
        overrides.extend(seen.into_iter().map(|(key, (value, source))| Override {
            container: &container.name,
            key,
            value,
            source,
        }));
    }
    overrides
}

impl Override<'_> {
    /// Returns whether the resource of `own` says otherwise, and nobody has chosen that by a priority.
    pub fn is_worth_a_warning(&self, own: &Binding, namespace: &Namespace) -> bool {
        let (Some(value), Some(config), Some(secret)) =
            (self.value, own.config(), namespace.secret(&own.secret))
        else {
            return false;
        };
        if self
            .source
            .is_some_and(|other| other.rank().0 != own.rank().0)
        {
            return false;
        }
        // Under `omitDisabled` a flag that is off has no key, so a variable that is true turns it on.
        let would_have_the_key = || match self.source {
            None => {
                config.filter.names.is_empty()
                    || secret
                        .changelog
                        .as_ref()
                        .is_some_and(|log| log.latest().any(|entry| *entry.key == *self.key))
            }
            Some(other) => {
                let project =
                    |binding: &Binding| Some(binding.resource?.source.as_ref()?.1.clone());
                project(other) == project(own)
                    && other
                        .config()
                        .is_some_and(|other| other.filter.names == config.filter.names)
            }
        };
        secret.live.get(self.key).is_some()
            || (value == "true" && config.filter.omit_disabled && would_have_the_key())
    }
}
