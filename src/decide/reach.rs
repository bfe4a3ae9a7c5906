//! Finds the workloads that a resource's spec reaches, so that a slip in a selector shows before it restarts anything.

use crate::api::{Strategy, names};
use crate::decide::inject::{Injectable, injected_fields::InjectedPodFields, selects};
use crate::model::spec::Findings;
use crate::model::state::{Resource, Snapshot};
use crate::text::{quoted, some_of};
use std::collections::BTreeSet;

const NAMED: usize = 10;

/// What a resource puts into a template: each container, Secret and mount path. With `mode: Pod`, it is
/// only the Secret.
type Injection<'a> = BTreeSet<(&'a str, &'a str, Option<&'a str>)>;

fn injection<'a>(
    injected_fields: &'a InjectedPodFields,
    is_its_secret: impl Fn(&str) -> bool,
) -> Injection<'a> {
    let entries = injected_fields
        .entries
        .iter()
        .map(|entry| (entry.container, &*entry.secret, None));
    let mounts = injected_fields
        .files
        .mounts
        .iter()
        .map(|mount| (mount.container, &*mount.secret, Some(mount.path)));
    let in_pods = injected_fields
        .pod_secrets
        .iter()
        .map(|secret| ("", &**secret, None));
    entries
        .chain(mounts)
        .chain(in_pods)
        .filter(|(_, secret, _)| is_its_secret(secret))
        .collect()
}

fn is_selected(injectable: &Injectable, resource: &Resource) -> bool {
    selects(resource, injectable.pod) && !injectable.pod.opts_out()
}

/// Returns true if the new spec could give other values, or let held ones through, in a way that restarts Pods.
fn may_change_values(new: &Resource, old: &Resource) -> bool {
    let (Some(config), Some(before)) = (&new.config, &old.config) else {
        return false;
    };
    let differs = new.source != old.source
        || new.lifecycle != old.lifecycle
        || before.suspend
        || (&config.environment, config.partial_rollouts, &config.filter)
            != (&before.environment, before.partial_rollouts, &before.filter)
        || config.inject.priority != before.inject.priority;
    differs
        && !config.suspend
        && config.reload.strategy != Strategy::None
        && !new.secret_names.has_files()
}

/// Warns of the running workloads that applying `new` restarts, and of settings that reach too far or nothing.
pub fn warn(new: &Resource, old: Option<&Resource>, snapshot: Snapshot, findings: &mut Findings) {
    let namespace = snapshot.namespace;
    let Some(config) = new.config.as_ref().filter(|_| snapshot.injects_here()) else {
        return;
    };
    let before = old
        .and_then(|old| old.config.as_ref())
        .map(|before| &before.inject);
    if config
        .inject
        .selector
        .as_ref()
        .is_some_and(|selector| selector.0.is_empty())
        && before.is_none_or(|before| before.selector != config.inject.selector)
    {
        findings.warn(
            "spec.inject.podSelector",
            "spec.inject.podSelector has no label, so it selects every Pod of the namespace",
        );
    }
    let values_may_change = old.is_some_and(|old| may_change_values(new, old));
    if before == Some(&config.inject)
        && old.is_some_and(|old| old.secret_names == new.secret_names)
        && !values_may_change
    {
        return;
    }
    let is_its_secret = |secret: &str| {
        [Some(new), old]
            .into_iter()
            .flatten()
            .any(|resource| namespace.is_or_was_filled_by(secret, resource))
    };
    let mut with_new = namespace.clone();
    with_new
        .resources
        .insert(new.name.clone(), new.clone().into());
    let after_the_apply = Snapshot {
        namespace: &with_new,
        ..snapshot
    };
    let mut restarted = Vec::new();
    let mut perhaps_restarted = Vec::new();
    let mut containers = BTreeSet::new();
    for (key, workload) in &namespace.workloads {
        let object = workload.object();
        let Some(injectable) = Injectable::new(key.kind, &object) else {
            continue;
        };
        if is_selected(&injectable, new) {
            containers.extend(
                injectable
                    .pod
                    .containers()
                    .map(|container| container.name.to_string()),
            );
        }
        // A workload that was read from a file has no UID, and no status that could show it to be scaled to zero.
        let is_scaled_to_zero = !workload.uid.is_empty()
            && workload.progress.is_healthy()
            && workload.progress.replicas.all == 0;
        if !key.kind.restarts || !injectable.may_be_patched() || is_scaled_to_zero {
            continue;
        }
        let wanted = injectable.plan_ahead(after_the_apply).on_pod;
        if injection(&injectable.on_pod, is_its_secret) != injection(&wanted, is_its_secret) {
            restarted.push(key);
        } else if values_may_change && is_selected(&injectable, new) {
            perhaps_restarted.push(key);
        }
    }
    if !restarted.is_empty() {
        let is_from_files = namespace.workloads.values().all(|one| one.uid.is_empty());
        let condition = if is_from_files {
            "if they run without it already, "
        } else {
            ""
        };
        findings.warn(
            "spec.inject",
            format!(
                "{condition}this restarts {}, to change what is injected",
                some_of(restarted, NAMED)
            ),
        );
    }
    if !perhaps_restarted.is_empty() {
        findings.warn(
            "spec",
            format!(
                "if this changes a flag's value, it restarts {}",
                some_of(perhaps_restarted, NAMED)
            ),
        );
    }
    for name in config
        .inject
        .containers
        .iter()
        .filter(|name| !containers.is_empty() && !containers.contains(*name))
    {
        findings.warn(
            "spec.inject.containers",
            format!(
                "no selected workload has a container {}; they have {}",
                quoted(name),
                some_of(&containers, NAMED)
            ),
        );
    }
}

/// Returns why no workload has a resource's flags, as far as its spec can tell.
pub fn why_unused(resource: &Resource) -> String {
    let inject = resource.config.as_ref().map(|config| &config.inject);
    match inject.and_then(|inject| Some((inject.selector.as_ref()?, &inject.containers))) {
        None => format!(
            "it has no spec.inject.podSelector, and no Pod template has {} in its annotation {}",
            resource.name,
            names::INJECT
        ),
        Some((selector, containers)) if containers.is_empty() => {
            format!("no Pod template's labels match {selector}")
        }
        Some((selector, containers)) => format!(
            "no Pod template whose labels match {selector} has a container named {}",
            containers.join(" or ")
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::config::Gates;
    use crate::testing::{Scene, resource_under};
    use serde_json::json;

    #[test]
    fn an_apply_warns_only_of_restarts_that_the_loop_would_make() {
        for (gates, expected) in [("Backfill=true", 1), ("Backfill=false", 0)] {
            let mut scene = Scene::default();
            scene.operator.gates = Gates::parse(gates, []).unwrap();
            scene.store_workload(&testbed::manifests::deployment("web"));
            let inject = json!({"inject": {"podSelector": {"matchLabels": {"app": "portal"}}}});
            let new = resource_under(&scene.operator, "a", inject);
            let mut findings = Findings::default();
            warn(&new, None, scene.snapshot(), &mut findings);
            assert_eq!(findings.warnings.len(), expected, "{gates}");
        }
    }
}
