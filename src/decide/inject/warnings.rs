//! The warnings about flags for whoever applies a workload.

use super::binding::{self, Binding, Via, selects};
use super::{injectable::Injectable, overrides, plan::Plan};
use crate::api::names;
use crate::model::flags::values;
use crate::model::state::{Namespace, Resource, Snapshot};
use crate::model::workload::view::{Container, Pod};
use crate::text::{quoted, some_of};
use std::collections::{BTreeMap, BTreeSet};

pub const UNDONE: &str = "this changes nothing, as that revision differs only by its flags' checksum; to undo a deploy, \
    name an earlier one with `kubectl rollout undo --to-revision`; to undo a flag, toggle it in GitLab or run `glff pin`";

pub fn about(injectable: &Injectable, plan: &Plan, snapshot: Snapshot) -> Vec<String> {
    let namespace = snapshot.namespace;
    let mut warnings = Vec::new();
    if !injectable.kind.is_pod()
        && injectable
            .object
            .metadata
            .annotation(|a| &a.inject)
            .is_some()
    {
        warnings.push(format!(
            "{} has no effect here; move it to the Pod template",
            names::INJECT
        ));
    }
    for name in binding::awaited(namespace, injectable.pod) {
        if binding::is_literal_true(name) {
            warnings.push(format!("{} takes the names of resources, so {} does nothing; name one, or rely on its podSelector", names::INJECT, quoted(name)));
            continue;
        }
        let secret = names::default_secret(name);
        let mut warning = format!("{} {} does not exist yet", names::FLAGS_KIND, quoted(name));
        if plan.on_pod.has(&secret) && namespace.secret(&secret).is_none() {
            warning += &if injectable.is_hook_without_resources() {
                format!(
                    "; a hook cannot wait for it, so Secret {secret} is optional, and this runs without flags"
                )
            } else {
                format!(
                    "; Pods will wait for Secret {secret}, and get it as variables. If they need files, create the resource first"
                )
            };
        }
        warnings.push(warning);
    }
    for binding in &plan.bindings {
        if let Some(resource) = binding.resource
            && binding.via == Via::Spec
            && injectable.cannot_wait_for(binding)
        {
            warnings.push(format!(
                "a hook cannot wait, so this runs without flags for as long as Secret {} does not exist; see the status of {}",
                binding.secret, resource.name
            ));
        }
    }
    for secret in plan
        .on_pod
        .secrets()
        .filter(|secret| binding::is_missing(namespace, injectable.pod, secret))
    {
        warnings.push(format!(
            "it carries our entry for Secret {secret}, which no resource in this namespace fills, so new Pods wait; \
            if it was exported from elsewhere, remove that entry and our annotations"
        ));
    }
    warnings.extend(
        plan.obstacles
            .iter()
            .map(|obstacle| obstacle.message.clone()),
    );
    warnings.extend(withheld(injectable, plan, snapshot));
    for container in injectable.pod.containers() {
        warnings.extend(hidden_flags(container, plan, snapshot));
    }
    if plan.bindings.len() > 1 {
        warnings.extend(ties(injectable.pod, plan, namespace));
    }
    warnings
}

/// Returns a warning for each Secret whose values win over another's of the same priority.
fn ties(pod: Pod, plan: &Plan, namespace: &Namespace) -> Vec<String> {
    let mut keys = BTreeMap::<_, BTreeSet<_>>::new();
    for own in &plan.bindings {
        let Some(secret) = namespace.secret(&own.secret) else {
            continue;
        };
        for one in overrides::of(pod, plan, own, &secret.live, namespace) {
            if let Some(winner) = one
                .source
                .filter(|_| one.is_worth_a_warning(own, namespace))
            {
                keys.entry((&winner.secret, &own.secret))
                    .or_default()
                    .insert(one.key);
            }
        }
    }
    let warning = |((winner, loser), keys)| {
        format!(
            "Secret {winner} overrides {} of Secret {loser}, which has the same priority; narrow a podSelector, or set inject.priority",
            some_of(keys, 5)
        )
    };
    keys.into_iter().map(warning).collect()
}

/// Returns the name of a resource that does not exist and whose Secret keeps the new Pods of `injectable` from
/// starting, or `None` if there is none.
pub fn waited_for<'a>(namespace: &Namespace, injectable: &Injectable<'a>) -> Option<&'a str> {
    binding::awaited(namespace, injectable.pod).find(|name| {
        let secret = names::default_secret(name);
        let mut containers = injectable.on_pod.containers_with(&secret);
        namespace.secret(&secret).is_none() && containers.any(|(_, is_optional)| !is_optional)
    })
}

/// Returns a warning for each Secret that the workload does not get because it holds another project's
/// or scope's values.
fn withheld(injectable: &Injectable, plan: &Plan, snapshot: Snapshot) -> Vec<String> {
    let namespace = snapshot.namespace;
    let mut warnings = Vec::new();
    for resource in namespace
        .all_resources()
        .filter(|resource| selects(resource, injectable.pod) && !injectable.pod.opts_out())
    {
        let secret = resource.secret_names.secret_for(injectable.pod.version());
        if let Some(source) = namespace.other_source(resource, secret)
            && !plan.on_pod.has(secret)
        {
            warnings.push(format!(
                "Secret {secret} still holds the flags of project {} in {}, so it is not injected yet; see the status of {}",
                source.project, source.scope, resource.name
            ));
        }
    }
    warnings
}

fn hidden_flags(container: &Container, plan: &Plan, snapshot: Snapshot) -> Vec<String> {
    let mut warnings = Vec::new();
    for variable in container.env.iter() {
        let read = variable.secret().and_then(|source| {
            let binding = plan
                .bindings
                .iter()
                .find(|one| one.secret == *source.name)?;
            Some((source, binding.resource?, source.key.as_deref()?))
        });
        if let Some((source, resource, key)) = read
            && source.optional != Some(true)
            && resource
                .config
                .as_ref()
                .is_some_and(|config| config.filter.omit_disabled)
            && key.starts_with(values::FLAG_PREFIX)
            && resource.lifecycle.flags.iter().all(|flag| flag.key != key)
        {
            warnings.push(format!(
                "container {} cannot start while {key} is off, as filter.omitDisabled then leaves that key out; set optional: true in its secretKeyRef",
                &*container.name
            ));
        }
        if !values::is_our_key(&variable.name)
            || read.is_some_and(|(.., key)| *key == *variable.name)
        {
            continue;
        }
        let holds = |binding: &Binding| {
            snapshot
                .namespace
                .secret(&binding.secret)
                .is_none_or(|secret| secret.live.get(&variable.name).is_some())
        };
        if plan
            .bindings
            .iter()
            .any(|binding| plan.reaches(binding, container) && holds(binding))
        {
            warnings.push(format!(
                "env {} of container {} hides the flag of that name; to force a value, use `glff pin`",
                &*variable.name, &*container.name
            ));
        }
    }
    warnings
}

/// Returns what to tell the owner of a Pod that named `resource` before that existed, if the Secret that it was given is the wrong one.
pub fn wrong_guess(resource: &Resource, pod: Pod) -> Option<String> {
    let (name, own) = (&resource.name, &resource.secret_names);
    let (guess, right) = (names::default_secret(name), own.secret_for(pod.version()));
    let has_its_flags = pod.secrets().any(|secret| {
        own.serves(secret, pod.version()) && own.is_of_files(secret) == own.has_files()
    });
    let has_the_guess = pod.named_resources().any(|named| *named == **name)
        && pod.secrets().any(|secret| secret == guess);
    let form = if own.has_files() {
        "files"
    } else {
        "variables"
    };
    (has_the_guess && !has_its_flags).then(|| {
        format!(
            "was created before {} {name}, so it has Secret {guess} as variables, and not Secret {right} as {form}",
            names::FLAGS_KIND
        )
    })
}
