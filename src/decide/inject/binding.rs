//! Which Secrets a workload or Pod should have.

use super::marks::PodMarks;
use crate::api::{Mode, Strategy, names};
use crate::model::spec::resource::Config;
use crate::model::spec::syntax;
use crate::model::state::Snapshot;
use crate::model::state::{Namespace, Resource};
use crate::model::workload::SecretName;
use crate::model::workload::view::Pod;
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    EnvFrom,
    PodAnnotation,
    /// An entry that is not ours gives the same variables.
    OwnEntry,
}

#[derive(Clone)]
pub struct Binding<'a> {
    pub secret: SecretName<'a>,
    /// `None` when it was deleted, does not exist yet, or has not reached this replica's cache.
    pub resource: Option<&'a Resource>,
    pub via: Via,
}

impl<'a> Binding<'a> {
    pub fn config(&self) -> Option<&'a Config> {
        self.resource?.config.as_ref()
    }

    pub fn strategy(&self) -> Option<Strategy> {
        self.config().map(|config| config.reload.strategy)
    }

    /// Later entries of `envFrom` win, so Secrets go in ascending rank.
    pub fn rank(&self) -> (i64, &str) {
        let name = self.resource.map_or_else(
            || self.secret.strip_suffix("-secrets"),
            |resource| Some(&resource.name),
        );
        (
            self.config().map_or(0, |config| config.inject.priority),
            name.unwrap_or(&self.secret),
        )
    }
}

/// What this request is allowed to change.
#[derive(Clone, Copy, Default)]
pub struct AllowedChanges {
    pub add: bool,
    /// No Pod runs yet, so it may wait for a Secret that does not exist.
    pub wait: bool,
    pub remove: bool,
    /// The Pods' labels or `inject` annotation are new.
    pub relabelled: bool,
}

pub fn selects(resource: &Resource, pod: Pod) -> bool {
    let Some(config) = &resource.config else {
        return false;
    };
    config
        .inject
        .selector
        .as_ref()
        .is_some_and(|selector| selector.matches(|key| pod.label(key)))
        || pod.named_resources().any(|name| *name == *resource.name)
}

/// `found` are our marks on `pod`, and `before` those on the stored object, whose template is `old_pod`.
pub fn bindings<'a>(
    snapshot: Snapshot<'a>,
    pod: Pod<'a>,
    old_pod: Pod<'a>,
    found: &PodMarks<'a>,
    before: &PodMarks<'a>,
    allowed: AllowedChanges,
) -> Vec<Binding<'a>> {
    if pod.opts_out() {
        return Vec::new();
    }
    let namespace = snapshot.namespace;
    let sources = || {
        pod.containers()
            .flat_map(|container| container.env_from.iter())
    };
    let own_entries = || {
        sources()
            .filter_map(|source| source.plain_secret())
            .filter(|secret| !found.injected.iter().any(|ours| ours == secret))
    };
    let mut bindings = Vec::<Binding>::new();

    for resource in namespace
        .all_resources()
        .filter(|resource| selects(resource, pod))
    {
        let own = own_entries().find(|secret| namespace.belongs(secret, resource));
        let binding = match own {
            Some(own) => namespace
                .may_inject(resource, own)
                .then(|| (own.into(), Via::OwnEntry)),
            None => ours(namespace, resource, pod, before, allowed),
        };
        let Some((secret, via)) = binding else {
            continue;
        };
        // Two resources can name one Secret, as during a rename. The one that may fill it speaks for it.
        bindings.retain(|other| other.secret != secret || !namespace.may_inject(resource, &secret));
        if !bindings.iter().any(|other| other.secret == secret) {
            bindings.push(Binding {
                secret,
                resource: Some(resource),
                via,
            });
        }
    }

    let has = |bindings: &[Binding], secret: &str| {
        bindings.iter().any(|binding| binding.secret == secret)
            || own_entries().any(|own| own == secret)
    };
    for secret in before.secrets() {
        if has(&bindings, secret) {
            continue;
        }
        let resource = namespace.holder(secret);
        let stands_in = |pod: Pod| {
            pod.named_resources()
                .any(|name| namespace.stands_in_for(secret, name))
        };
        let replaced = resource.is_some_and(|resource| {
            bindings.iter().any(|binding| {
                binding
                    .resource
                    .is_some_and(|other| other.name == resource.name)
            })
        });
        let unwanted = match resource {
            Some(resource) => resource.config.is_some(),
            None => {
                snapshot
                    .removal_time(secret)
                    .is_some_and(|due| due <= snapshot.now)
                    || (stands_in(old_pod) && !stands_in(pod))
            }
        };
        if !(replaced || allowed.remove && unwanted) {
            bindings.push(Binding {
                secret: secret.clone(),
                resource,
                via: via_before(before, secret),
            });
        }
    }

    if allowed.wait {
        for secret in awaited(namespace, pod).map(names::default_secret) {
            let is_free =
                namespace.claimant(&secret).is_none() && syntax::object_name(&secret).is_ok();
            if is_free && !has(&bindings, &secret) {
                bindings.push(Binding {
                    secret: secret.into(),
                    resource: None,
                    via: Via::EnvFrom,
                });
            }
        }
    }
    bindings.sort_by(|a, b| a.rank().cmp(&b.rank()));
    bindings
}

/// The resources that `pod` names and that do not exist.
pub fn awaited<'a>(namespace: &Namespace, pod: Pod<'a>) -> impl Iterator<Item = &'a str> {
    pod.named_resources()
        .filter(|name| !namespace.resources.contains_key(*name))
}

fn via_before(before: &PodMarks, secret: &str) -> Via {
    if before.injected.iter().any(|ours| ours == secret) {
        Via::EnvFrom
    } else {
        Via::PodAnnotation
    }
}

/// The Secret that we give to `pod` for a resource that selects it.
fn ours<'a>(
    namespace: &Namespace,
    resource: &'a Resource,
    pod: Pod,
    before: &PodMarks<'a>,
    allowed: AllowedChanges,
) -> Option<(SecretName<'a>, Via)> {
    let wanted = resource
        .claim
        .secret_for(if resource.claim.ranges.is_empty() {
            None
        } else {
            pod.version()
        });
    let held = before
        .secrets()
        .find(|secret| namespace.belongs(secret, resource));
    let may_switch = match held {
        Some(held) if held == wanted => true,
        // Across a change of version, waiting for the right Secret is better than running with the wrong one.
        Some(held) => {
            allowed.remove
                && (namespace.is_filled(wanted)
                    || allowed.relabelled && resource.claim.is_family(held))
        }
        None => allowed.add && (allowed.wait || namespace.is_filled(wanted)),
    };
    if may_switch && namespace.may_inject(resource, wanted) {
        let in_pods = resource.config.as_ref()?.inject.mode == Mode::Pod;
        return Some((
            wanted.into(),
            if in_pods {
                Via::PodAnnotation
            } else {
                Via::EnvFrom
            },
        ));
    }
    held.map(|held| (held.clone(), via_before(before, held)))
}
