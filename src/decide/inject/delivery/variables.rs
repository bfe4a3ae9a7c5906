//! Delivers a Secret as an `envFrom` entry in each container.

use crate::decide::inject::binding::{Binding, FlagForm, Via};
use crate::decide::inject::injectable::Injectable;
use crate::decide::inject::injected_fields::{InjectedPodFields, ObservedChecksum, entries::Entry};
use crate::decide::inject::operations::Patch;
use crate::model::state::Snapshot;
use crate::model::workload::SecretName;
use crate::model::workload::view::{Container, Object, comma_separated};
use serde::Serialize;
use std::borrow::Cow;

const JUST_NOW: jiff::SignedDuration = jiff::SignedDuration::from_secs(5);

/// Returns the `envFrom` entries of ours that the containers should have.
pub fn plan<'a>(
    injectable: &Injectable<'a>,
    snapshot: Snapshot<'a>,
    bindings: &[Binding<'a>],
    before: &Injectable<'a>,
) -> Vec<Entry<'a>> {
    let mut entries = Vec::new();
    let trials = trial_secrets(injectable, snapshot);
    for container in injectable.pod.containers() {
        let first = entries.len();
        let wanted = bindings
            .iter()
            .filter(|binding| binding.via == Via::Spec && binding.delivery == FlagForm::Variables);
        let wanted = wanted.filter_map(|binding| {
            Some((binding, injectable.optional_in(container, binding, before)?))
        });
        for (placed, (binding, optional)) in wanted.enumerate() {
            let position = entries_ahead_of(injectable, snapshot, binding, container) + placed;
            entries.push(Entry {
                container: &container.name,
                position,
                secret: binding.secret.clone(),
                optional,
            });
        }
        for (secret, of_trial) in &trials {
            let own = entries.split_off(first);
            entries.extend(with_entry_after(
                secret, of_trial, own, injectable, container,
            ));
        }
    }
    entries
}

/// Returns each Secret that a Pod's template is on trial for, with the name of the trial's Secret.
fn trial_secrets<'s>(injectable: &'s Injectable, snapshot: Snapshot) -> Vec<(&'s str, String)> {
    let is_a_replica = || {
        injectable
            .object
            .metadata
            .controller()
            .is_some_and(|owner| &*owner.kind != "Job")
    };
    let namespace = snapshot.namespace;
    let injected_fields = injectable
        .on_pod
        .checksums
        .0
        .iter()
        .filter(|_| injectable.kind.is_pod());
    let wanted = |(secret, observed): &'s (SecretName, ObservedChecksum)| {
        let history = &namespace.secrets.get(&**secret)?.history;
        let revision = history.resolve(observed.revision()?)?;
        let trial = match history.trial_of(revision)?.pass {
            None => namespace.open_trial_in(secret, revision)?.id,
            // Just after a trial has passed, a Pod still gets the trial's entry. Without it, a start so close to the
            // change would count as one before the change.
            Some(pass) if snapshot.now.duration_since(pass.result.since?) < JUST_NOW => pass.trial,
            Some(_) => return None,
        };
        is_a_replica().then(|| (&**secret, trial.secret_for(secret)))
    };
    injected_fields.filter_map(wanted).collect()
}

/// Returns one container's entries, with an optional entry for `added` straight after the entry for `secret`.
fn with_entry_after<'a>(
    secret: &str,
    added: &str,
    mut entries: Vec<Entry<'a>>,
    injectable: &Injectable,
    container: &'a Container,
) -> Vec<Entry<'a>> {
    let mut names: Vec<_> = others_in(injectable, container).collect();
    for entry in &entries {
        names.insert(entry.position.min(names.len()), Some(&entry.secret));
    }
    if let Some(at) = names.iter().rposition(|name| *name == Some(secret)) {
        let ahead = entries.partition_point(|entry| entry.position <= at);
        entries
            .iter_mut()
            .skip(ahead)
            .for_each(|entry| entry.position += 1);
        let entry = Entry {
            container: &container.name,
            position: at + 1,
            secret: added.to_owned().into(),
            optional: true,
        };
        entries.insert(ahead, entry);
    }
    entries
}

/// Returns an item for each entry that is not ours: its Secret, or `None` if it names none.
fn others_in<'c>(
    injectable: &Injectable,
    container: &'c Container,
) -> impl Iterator<Item = Option<&'c str>> {
    let is_ours = |position| {
        injectable
            .on_pod
            .entries
            .iter()
            .any(|entry| *entry.container == *container.name && entry.position == position)
    };
    let sources = container.env_from.iter().enumerate();
    sources
        .filter(move |(position, _)| !is_ours(*position))
        .map(|(_, source)| source.plain_secret())
}

/// Returns how many entries that are not ours go before that of `binding`. Normally all do, but in a Pod, an entry that
/// its template got from a Secret of higher rank stays after it.
fn entries_ahead_of<'a>(
    injectable: &Injectable<'a>,
    snapshot: Snapshot<'a>,
    binding: &Binding,
    container: &Container,
) -> usize {
    let outranks = |secret: &str| {
        injectable.kind.is_pod()
            && comma_separated(injectable.pod.annotation(|a| &a.injected))
                .any(|inherited| inherited == secret)
            && Binding::new(
                snapshot.namespace,
                secret.into(),
                snapshot.namespace.resource_of_secret(secret),
                Via::Spec,
                &injectable.on_pod,
            )
            .rank()
                > binding.rank()
    };
    others_in(injectable, container)
        .take_while(|secret| !secret.is_some_and(outranks))
        .count()
}

pub fn patch(patch: &mut Patch, injectable: &Injectable, injected_fields: &InjectedPodFields) {
    if injected_fields.entries == injectable.on_pod.entries {
        return;
    }
    let dropped = |entry: &Entry| !injected_fields.injected.contains(&entry.secret);
    let declared = if injectable.on_pod.entries.iter().any(dropped) {
        declared_by_user(injectable)
    } else {
        Vec::new()
    };
    let is_ours = |entry: &&Entry| {
        !(dropped(entry)
            && declared
                .iter()
                .any(|(container, secret)| container == entry.container && *secret == entry.secret))
    };
    for (list, containers) in injectable.pod.lists {
        for (at, container) in containers.iter().enumerate() {
            let here = |entry: &&Entry| *entry.container == *container.name;
            let found = injectable
                .on_pod
                .entries
                .iter()
                .filter(here)
                .filter(is_ours);
            let wanted = injected_fields.entries.iter().filter(here);
            if !found.clone().eq(wanted.clone()) {
                let path = [
                    injectable.kind.pointer(),
                    "/spec/",
                    list,
                    "/",
                    &at.to_string(),
                    "/envFrom",
                ]
                .concat();
                patch_list(patch, &path, container, found, wanted);
            }
        }
    }
}

fn patch_list<'a>(
    patch: &mut Patch,
    path: &str,
    container: &Container,
    found: impl DoubleEndedIterator<Item = &'a Entry<'a>> + Clone,
    wanted: impl Iterator<Item = &'a Entry<'a>>,
) {
    let others = container.env_from.len() - found.clone().count();
    if others == 0 {
        let sources: Vec<_> = wanted.map(Source::of).collect();
        return if sources.is_empty() {
            patch.remove(&[path])
        } else {
            patch.add(&[path], sources)
        };
    }
    for entry in found.rev() {
        patch.remove(&[path, "/", &entry.position.to_string()]);
    }
    for (placed, entry) in wanted.enumerate() {
        let index = if entry.position < others + placed {
            entry.position.to_string().into()
        } else {
            Cow::from("-")
        };
        patch.add(&[path, "/", &index], Source::of(entry));
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Source<'a> {
    secret_ref: SecretRef<'a>,
}

#[derive(Serialize)]
struct SecretRef<'a> {
    name: &'a str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    optional: bool,
}

impl<'a> Source<'a> {
    fn of(entry: &'a Entry) -> Self {
        Self {
            secret_ref: SecretRef {
                name: &entry.secret,
                optional: entry.optional,
            },
        }
    }
}

/// Returns the containers and Secrets that the user's manifest names, because the user may have written an entry after
/// we added the same one.
fn declared_by_user(injectable: &Injectable) -> Vec<(String, String)> {
    let manifest = injectable.last_applied();
    let object: Object = serde_json::from_str(&manifest).unwrap_or_default();
    // A manifest that was exported from a cluster has our `injected` annotation, and its entries are still ours.
    let Some(manifest) = Injectable::new(injectable.kind, &object)
        .filter(|manifest| manifest.on_pod.injected.is_empty())
    else {
        return Vec::new();
    };
    let entries = manifest.pod.containers().flat_map(|container| {
        container
            .env_from
            .iter()
            .map(move |source| (container, source))
    });
    entries
        .filter_map(|(container, source)| {
            Some((container.name.to_string(), source.plain_secret()?.into()))
        })
        .collect()
}
