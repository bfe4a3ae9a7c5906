//! The admission verdict on a resource, from its own faults and those that depend on its store, its Secrets and its
//! previous version.

use crate::decide::inject::Injectable;
use crate::decide::reach;
use crate::decide::secrets::access::{self, Conflict};
use crate::model::spec::{Findings, evolution};
use crate::model::state::Snapshot;
use crate::model::state::{NamespaceMeta, Resource, Secret, Store};
use crate::text::some_of;

pub struct ClusterState<'a> {
    pub snapshot: Snapshot<'a>,
    pub namespace: &'a NamespaceMeta,
    /// True if the namespace could not be looked up, so that `namespace` lacks its labels.
    pub is_namespace_unseen: bool,
    /// The store that the new spec refers to.
    pub store: Option<&'a Store>,
    /// True if a store of the other kind has the name that the spec refers to.
    pub has_store_of_other_kind: bool,
    /// The Secrets that the resource names and that exist, but are not in the index.
    pub other_secrets: &'a [(String, Secret)],
}

/// Returns the errors and warnings for a create or an update of a resource.
pub fn write(new: &Resource, old: Option<&Resource>, around: &ClusterState) -> Findings {
    let mut findings = new.findings.clone();
    check_store(new, old, around, &mut findings);
    check_secrets(new, old, around, &mut findings);
    check_own_entries(new, around.snapshot, &mut findings);
    reach::warn(new, old, around.snapshot, &mut findings);
    if let Some(old) = old {
        findings.drop_preexisting_errors(&old.findings);
        let is_suspended = new.is_suspended();
        if is_suspended && new.lifecycle != old.lifecycle {
            findings.warn(
                "spec.suspend",
                "pins and stages take no effect while spec.suspend is true",
            );
        }
        warn_of_dropped_formats(new, old, &mut findings);
        let pods = around
            .snapshot
            .namespace
            .workloads
            .iter()
            .filter_map(|(key, workload)| {
                key.kind
                    .pod(&workload.object())
                    .filter(|pod| crate::decide::inject::selects(old, *pod))?
                    .version()
            });
        let declared = old
            .secret_names
            .ranges
            .iter()
            .chain(&new.secret_names.ranges)
            .map(|(since, _)| *since);
        let newest = if old.secret_names.ranges.is_empty() {
            None
        } else {
            declared.chain(pods).max()
        };
        evolution::check(
            &old.lifecycle,
            &new.lifecycle,
            &old.status.stages,
            newest,
            around.snapshot.now,
            &mut findings,
        );
    }
    findings
}

/// Warns of each file format that the new spec drops. A relay or a provider that loses its file goes on with the last
/// one, and nothing in its Pod shows that.
fn warn_of_dropped_formats(new: &Resource, old: &Resource, findings: &mut Findings) {
    let Some((new, old)) = new.config.as_ref().zip(old.config.as_ref()) else {
        return;
    };
    for dropped in old
        .inject
        .formats()
        .filter(|format| new.inject.formats().all(|kept| kept != *format))
    {
        let message = format!(
            "{} is taken away, so whatever still reads it keeps its last flags, gets no pin and cannot start anew; \
            keep {dropped:?} in the list until nothing does",
            dropped.file()
        );
        findings.warn("spec.inject.formats", message);
    }
}

fn check_store(
    new: &Resource,
    old: Option<&Resource>,
    around: &ClusterState,
    findings: &mut Findings,
) {
    let store = around.store.and_then(|store| store.config.as_ref().ok());
    if let Some((key, project)) = &new.source {
        let is_stored = old.is_some_and(|old| old.source == new.source);
        match store.map(|store| access::refusal(key, store, around.namespace, project)) {
            // The sync loop checks this again, once it knows the labels.
            Some(Some(_)) if around.is_namespace_unseen => {}
            Some(Some((field, message))) if is_stored => findings.warn(field, message),
            Some(Some((field, message))) => findings.deny(field, format!("Forbidden: {message}")),
            None if around.store.is_none() && around.has_store_of_other_kind => {
                findings.warn("spec.storeRef.kind", access::wrong_kind(key))
            }
            None if around.store.is_none() => {
                findings.warn("spec.storeRef", format!("{key} does not exist yet"))
            }
            _ => {}
        }
    }
    let keywords = store
        .map(|store| store.keywords.clone())
        .unwrap_or_default();
    if let Some(doubt) = around
        .namespace
        .environment_of(new, &keywords, around.snapshot.operator)
        .doubt
        && new.config.is_some()
        && !around.is_namespace_unseen
    {
        findings.warn("spec.environmentScope", doubt.message);
    }
}

fn check_secrets(
    new: &Resource,
    old: Option<&Resource>,
    around: &ClusterState,
    findings: &mut Findings,
) {
    const FIELD: &str = "spec.targetSecretName";
    let namespace = around.snapshot.namespace;
    for name in new
        .secret_names
        .names()
        .filter(|name| old.is_none_or(|old| !old.secret_names.includes(name)))
    {
        let other = around
            .other_secrets
            .iter()
            .find(|(other, _)| other == name)
            .map(|(_, secret)| secret);
        let other_resource = namespace
            .rightful_owner(name)
            .filter(|other_resource| other_resource.name != new.name);
        let conflict = namespace
            .secret(name)
            .or(other)
            .and_then(|secret| Conflict::with(name, secret, new));
        match conflict.or_else(|| {
            other_resource
                .map(|other_resource| Conflict::other_resource(name, &other_resource.name))
        }) {
            Some(Conflict::Foreign(message)) => {
                findings.deny(FIELD, format!("Forbidden: {message}"))
            }
            Some(Conflict::HeldByOtherResource(message)) => findings.warn(FIELD, message),
            None => {}
        }
    }
    if let Some(cause) = around
        .snapshot
        .operator
        .why_not_served(&around.namespace.name)
    {
        findings.warn("metadata.namespace", cause);
    } else if new.selector().is_some()
        && around
            .snapshot
            .operator
            .excludes(&around.namespace.name, &around.namespace.labels)
    {
        findings.warn(
            "spec.inject",
            format!(
                "workloads in namespace {} are never injected",
                around.namespace.name
            ),
        );
    }
}

/// Warns of workloads whose own `envFrom` names another Secret than the one that this spec has for them.
fn check_own_entries(new: &Resource, snapshot: Snapshot, findings: &mut Findings) {
    for (key, workload) in &snapshot.namespace.workloads {
        let object = workload.object();
        let Some(injectable) = Injectable::new(key.kind, &object) else {
            continue;
        };
        let sources = injectable
            .pod
            .containers()
            .flat_map(|container| container.env_from.iter());
        let mut own = sources
            .filter_map(|source| source.plain_secret())
            .filter(|secret| !injectable.on_pod.has(secret));
        let is_wrong = |secret: &&str| {
            snapshot.namespace.is_or_was_filled_by(secret, new)
                && !new.secret_names.serves(secret, injectable.pod.version())
        };
        if let Some(secret) = own.find(is_wrong) {
            findings.warn(
                "spec",
                format!(
                    "{key}: {}",
                    new.secret_names
                        .describe_wrong_entry(secret, injectable.pod.version())
                ),
            );
        }
    }
}

/// Returns the warning for the deletion of a resource whose flags are still used, or `None`. A deletion
/// is never denied.
pub fn deletion(resource: &Resource, snapshot: Snapshot) -> Option<String> {
    let namespace = snapshot.namespace;
    let users = namespace.workloads.iter().filter(|(key, workload)| {
        let object = workload.object();
        key.kind.pod(&object).is_some_and(|pod| {
            pod.secrets()
                .any(|secret| namespace.is_or_was_filled_by(secret, resource))
        })
    });
    let users = some_of(users.map(|(key, _)| key), 3);
    let delay = crate::model::spec::duration::display(snapshot.operator.removal_delay);
    (!users.is_empty() && namespace.active().is_some()).then(|| {
        format!("its flags are still used by {users}; what we injected is taken out after {delay}")
    })
}
