//! Objects by the names and labels that can tie them to others. A key is a hash, so a lookup may find too much, never too little.

use super::{Indexed, Key};
use crate::api::names;
use crate::model::selector::{Requirement, Selector};
use crate::model::state::{Resource, Secret, digest};
use crate::model::workload::view::{Pod, comma_separated};
use std::collections::HashMap;

#[derive(Hash)]
pub enum IndexKey<'a> {
    /// The resources and Secrets of one family of names.
    Fills(&'a str),
    /// The workloads that refer to it.
    Uses(&'a str),
    /// The resources that are filed under this label of their selectors.
    Selects(&'a str, &'a str),
    /// The resources whose selectors ask for no label's value, and the Pods that such a selector has to go through.
    SelectsAnything,
    Labelled(&'a str, &'a str),
    /// A workload, and the Secrets that it owns.
    Uid(&'a str),
    /// A workload by kind and name, the Rollouts that take its template, and its Pods.
    Template(&'a str, &'a str),
    /// The resources whose trials alerts judge.
    HasAlerts,
    /// All Pods and Jobs stand under this key.
    Every,
}

/// Returns the stem that a target, its ranges' Secrets, their files, and the resource that is named like them all have in common.
pub fn family(mut name: &str) -> &str {
    fn without_range(name: &str) -> Option<&str> {
        let (target, numbers) = name.rsplit_once("-v")?;
        (!numbers.is_empty() && numbers.bytes().all(|c| c.is_ascii_digit() || c == b'-'))
            .then_some(target)
    }
    while let Some(shorter) = name
        .strip_suffix("-secrets")
        .or_else(|| name.strip_suffix(names::FILES_SUFFIX))
        .or_else(|| name.strip_suffix(names::FLAGGER_SUFFIX))
        .or_else(|| without_range(name))
    {
        name = shorter;
    }
    name
}

pub fn families_of_resource(resource: &Resource) -> [&str; 2] {
    [
        family(&resource.secret_names.target),
        family(&resource.name),
    ]
}

pub fn families_of_secret<'a>(name: &'a str, secret: &'a Secret) -> [&'a str; 2] {
    [family(name), family(secret.owner_name().unwrap_or(name))]
}

/// Returns the families of the Secrets that our annotations name, which may be gone.
pub fn injected_families(pod: Pod<'_>) -> impl Iterator<Item = &str> {
    let injected_fields = [
        pod.annotation(|a| &a.injected),
        pod.annotation(|a| &a.injected_in_pod),
        pod.annotation(|a| &a.pod_secrets),
    ];
    injected_fields
        .into_iter()
        .flat_map(comma_separated)
        .map(family)
}

pub fn families_of_pod(pod: Pod<'_>) -> impl Iterator<Item = &str> {
    pod.secrets()
        .chain(pod.named_resources())
        .map(family)
        .chain(injected_families(pod))
}

fn selecting(wanted: &Requirement) -> impl Iterator<Item = u64> {
    wanted
        .values
        .iter()
        .map(|value| digest(&IndexKey::Selects(&wanted.key, value)))
}

#[derive(Default)]
pub struct Links(HashMap<u64, Vec<Key>>);

impl Links {
    pub fn get(&self, index_key: &IndexKey) -> &[Key] {
        self.0.get(&digest(index_key)).map_or(&[], Vec::as_slice)
    }

    pub fn replace(&mut self, old: Option<&Indexed>, new: Option<&Indexed>) {
        let Some(key) = old.or(new).map(Indexed::key) else {
            return;
        };
        let [before, after] =
            [old, new].map(|object| object.map(index_keys_of).unwrap_or_default());
        for index_key in before
            .iter()
            .filter(|index_key| after.binary_search(index_key).is_err())
        {
            self.unlink(*index_key, &key);
        }
        for index_key in after
            .iter()
            .filter(|index_key| before.binary_search(index_key).is_err())
        {
            self.link(*index_key, &key);
        }
        let [before, after] = [old, new].map(|object| match object {
            Some(Indexed::Resource(resource)) => resource.selector(),
            _ => None,
        });
        if before != after {
            self.refile(&key, before, after);
        }
    }

    /// One label is enough to find a resource by. The least used one keeps a label that all share from finding them all.
    fn refile(&mut self, key: &Key, before: Option<&Selector>, after: Option<&Selector>) {
        let anything = digest(&IndexKey::SelectsAnything);
        for index_key in before
            .into_iter()
            .flat_map(|before| before.needed_labels().flat_map(selecting).chain([anything]))
        {
            self.unlink(index_key, key);
        }
        let Some(after) = after else { return };
        let filed = |wanted: &&Requirement| {
            selecting(wanted)
                .filter_map(|index_key| self.0.get(&index_key))
                .map(Vec::len)
                .sum::<usize>()
        };
        match after.needed_labels().min_by_key(filed) {
            Some(wanted) => selecting(wanted).for_each(|index_key| self.link(index_key, key)),
            None => self.link(anything, key),
        }
    }

    fn link(&mut self, index_key: u64, key: &Key) {
        // Most topics have one or two.
        self.0
            .entry(index_key)
            .or_insert_with(|| Vec::with_capacity(1))
            .push(key.clone());
    }

    fn unlink(&mut self, index_key: u64, key: &Key) {
        if let Some(keys) = self.0.get_mut(&index_key) {
            keys.retain(|other| other != key);
            if keys.is_empty() {
                self.0.remove(&index_key);
            }
        }
    }
}

/// Returns an object's keys, sorted, and without those of its selector.
fn index_keys_of(object: &Indexed) -> Vec<u64> {
    let mut index_keys = Vec::new();
    let mut add = |index_key: IndexKey| index_keys.push(digest(&index_key));
    match object {
        Indexed::Resource(resource) => families_of_resource(resource)
            .into_iter()
            .map(IndexKey::Fills)
            .chain(resource.alerts().map(|_| IndexKey::HasAlerts))
            .for_each(add),
        Indexed::Secret(name, secret) => {
            let owners = secret.other_owners.iter().map(|uid| IndexKey::Uid(uid));
            families_of_secret(name, secret)
                .into_iter()
                .map(IndexKey::Fills)
                .chain(owners)
                .for_each(add);
        }
        Indexed::Workload(key, workload) => {
            let view = workload.object();
            if !workload.uid.is_empty() {
                add(IndexKey::Uid(&workload.uid));
            }
            add(IndexKey::Template(key.kind.name, &key.name));
            if let Some(reference) = &view.spec.workload_ref {
                add(IndexKey::Template(&reference.kind, &reference.name));
            }
            if let Some(pod) = key.kind.pod(&view) {
                let labels = pod
                    .labels()
                    .iter()
                    .map(|(key, value)| IndexKey::Labelled(key, value));
                families_of_pod(pod)
                    .map(IndexKey::Uses)
                    .chain(labels)
                    .for_each(add);
            }
        }
    }
    index_keys.sort_unstable();
    index_keys.dedup();
    index_keys
}
