//! A Secret as an `envFrom` entry in each container.

use crate::decide::inject::binding::{Binding, Delivery, Via};
use crate::decide::inject::marks::{PodMarks, entries::Entry};
use crate::decide::inject::operations::Patch;
use crate::decide::inject::subject::Subject;
use crate::model::state::Snapshot;
use crate::model::workload::view::{Container, Object, comma_separated};
use serde::Serialize;
use std::borrow::Cow;

pub fn plan<'a>(
    subject: &Subject<'a>,
    snapshot: Snapshot<'a>,
    bindings: &[Binding<'a>],
    before: &Subject<'a>,
) -> Vec<Entry<'a>> {
    let mut entries = Vec::new();
    for container in subject.pod.containers() {
        let wanted = bindings
            .iter()
            .filter(|binding| binding.via == Via::Spec && binding.delivery == Delivery::Variables);
        let wanted = wanted.filter_map(|binding| {
            Some((binding, subject.optional_in(container, binding, before)?))
        });
        for (placed, (binding, optional)) in wanted.enumerate() {
            let position = entries_ahead_of(subject, snapshot, binding, container) + placed;
            entries.push(Entry {
                container: &container.name,
                position,
                secret: binding.secret.clone(),
                optional,
            });
        }
    }
    entries
}

/// All that are not ours; but in a Pod, what its template got from a higher rank stays behind.
fn entries_ahead_of<'a>(
    subject: &Subject<'a>,
    snapshot: Snapshot<'a>,
    binding: &Binding,
    container: &Container,
) -> usize {
    let outranks = |secret: &str| {
        subject.kind.is_pod()
            && comma_separated(subject.pod.annotation(|a| &a.injected))
                .any(|inherited| inherited == secret)
            && Binding::new(
                snapshot.namespace,
                secret.into(),
                snapshot.namespace.filler_of(secret),
                Via::Spec,
                &subject.on_pod,
            )
            .rank()
                > binding.rank()
    };
    let secrets = container
        .env_from
        .iter()
        .map(|source| source.plain_secret());
    let others = secrets.filter(|secret| {
        !subject
            .on_pod
            .injected
            .iter()
            .any(|ours| Some(&**ours) == *secret)
    });
    others
        .take_while(|secret| !secret.is_some_and(outranks))
        .count()
}

pub fn patch(patch: &mut Patch, subject: &Subject, marks: &PodMarks) {
    if marks.entries == subject.on_pod.entries {
        return;
    }
    let dropped = |entry: &Entry| !marks.injected.contains(&entry.secret);
    let declared = if subject.on_pod.entries.iter().any(dropped) {
        declared_by_user(subject)
    } else {
        Vec::new()
    };
    let is_ours = |entry: &&Entry| {
        !(dropped(entry)
            && declared
                .iter()
                .any(|(container, secret)| container == entry.container && *secret == entry.secret))
    };
    for (list, containers) in subject.pod.lists {
        for (at, container) in containers.iter().enumerate() {
            let here = |entry: &&Entry| *entry.container == *container.name;
            let found = subject.on_pod.entries.iter().filter(here).filter(is_ours);
            let wanted = marks.entries.iter().filter(here);
            if !found.clone().eq(wanted.clone()) {
                let path = [
                    subject.kind.pointer(),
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

/// The containers and Secrets that the user's manifest names. They may have written an entry after we added the same one.
fn declared_by_user(subject: &Subject) -> Vec<(String, String)> {
    let applied = subject
        .object
        .metadata
        .annotations
        .as_ref()
        .and_then(|annotations| annotations.last_applied);
    let manifest: String = applied
        .and_then(|escaped| serde_json::from_str(escaped.get()).ok())
        .unwrap_or_default();
    let object: Object = serde_json::from_str(&manifest).unwrap_or_default();
    // A manifest that was exported from a cluster has our record in it, and the entries are still ours.
    let Some(manifest) =
        Subject::new(subject.kind, &object).filter(|manifest| manifest.on_pod.injected.is_empty())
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
