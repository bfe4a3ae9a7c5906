//! Which Secrets a workload or Pod should have.

use super::Delivery;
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
    /// An entry or a volume of ours in the Pod spec.
    Spec,
    PodAnnotation,
    /// An entry or a volume that is not ours gives the same flags.
    OwnEntry,
    /// An entry that is not ours names the resource's Secret for another version, or one that it no longer fills.
    WrongEntry,
}

#[derive(Clone)]
pub struct Binding<'a> {
    pub secret: SecretName<'a>,
    /// `None` when it was deleted, does not exist yet, or has not reached this replica's cache.
    pub resource: Option<&'a Resource>,
    pub via: Via,
    pub delivery: Delivery<'a>,
    priority: i64,
    /// Decides between equal priorities.
    tie_breaker: &'a str,
}

impl<'a> Binding<'a> {
    pub fn new(
        namespace: &'a Namespace,
        secret: SecretName<'a>,
        resource: Option<&'a Resource>,
        via: Via,
        before: &PodMarks<'a>,
    ) -> Self {
        let priority = match resource.and_then(|resource| resource.config.as_ref()) {
            Some(config) => config.inject.priority,
            None => namespace
                .secret(&secret)
                .map_or(0, |secret| secret.priority),
        };
        Self {
            delivery: Delivery::of(&secret, resource, namespace, &before.files),
            secret,
            resource,
            via,
            priority,
            tie_breaker: resource.map_or("", |resource| &resource.name),
        }
    }
    /// Where we are to mount it in this Pod spec, if at all.
    pub fn path_to_mount(&self) -> Option<&'a str> {
        match (self.via, self.delivery) {
            (Via::Spec, Delivery::Volume { path }) => Some(path),
            _ => None,
        }
    }

    pub fn config(&self) -> Option<&'a Config> {
        self.resource?.config.as_ref()
    }

    pub fn strategy(&self) -> Option<Strategy> {
        self.config().map(|config| config.reload.strategy)
    }

    /// Later entries of `envFrom` win, so Secrets go in ascending rank.
    pub fn rank(&self) -> (i64, &str) {
        (self.priority, self.tie_breaker)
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
    pub drop_missing: bool,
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
    let is_own = |secret: &&str| !found.injected.iter().any(|ours| ours == secret);
    let mut bindings = Vec::<Binding>::new();

    for resource in namespace
        .all_resources()
        .filter(|resource| selects(resource, pod))
    {
        let own_entries = || Delivery::references(resource, pod).filter(is_own);
        let own = own_entries().find(|secret| namespace.belongs(secret, resource));
        let binding = match own {
            Some(own) => {
                let is_right = own_entries().all(|other| {
                    !namespace.belongs(other, resource)
                        || resource.claim.serves(other, pod.version())
                });
                let via = if is_right {
                    Via::OwnEntry
                } else {
                    Via::WrongEntry
                };
                namespace
                    .may_inject(resource, own)
                    .then(|| (own.into(), via))
            }
            None => ours(namespace, resource, pod, before, allowed),
        };
        let Some((secret, via)) = binding else {
            continue;
        };
        // Two resources can name one Secret, as during a rename. The one that may fill it speaks for it.
        bindings.retain(|other| other.secret != secret || !namespace.may_inject(resource, &secret));
        if !bindings.iter().any(|other| other.secret == secret) {
            bindings.push(Binding::new(namespace, secret, Some(resource), via, before));
        }
    }

    let has = |bindings: &[Binding], secret: &str| {
        let sources = pod
            .containers()
            .flat_map(|container| container.env_from.iter());
        let volumes = pod
            .secrets_in_volumes()
            .filter(|secret| secret.ends_with(names::FILES_SUFFIX));
        let mut own = sources
            .filter_map(|source| source.plain_secret())
            .chain(volumes)
            .filter(is_own);
        bindings.iter().any(|binding| binding.secret == secret) || own.any(|own| own == secret)
    };
    let mut previous: Option<&SecretName> = None;
    for secret in before.secrets() {
        let predecessor = previous.replace(secret);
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
                    || (allowed.drop_missing && is_missing(namespace, pod, secret))
            }
        };
        if !(replaced || allowed.remove && unwanted) {
            let mut binding = Binding::new(
                namespace,
                secret.clone(),
                resource,
                via_before(before, secret),
                before,
            );
            // An orphan loses a tie, but not to a Secret that it was behind already: a new order would be a rollout.
            let tied = bindings.iter().find(|other| {
                Some(&other.secret) == predecessor && other.priority == binding.priority
            });
            if let (None, Some(tied)) = (resource, tied) {
                binding.tie_breaker = tied.tie_breaker;
            }
            bindings.push(binding);
        }
    }

    if allowed.wait {
        for name in awaited(namespace, pod).filter(|name| !is_a_switch(name)) {
            let secret = names::default_secret(name);
            let is_free =
                namespace.claimant(&secret).is_none() && syntax::object_name(&secret).is_ok();
            if is_free && !has(&bindings, &secret) {
                bindings.push(Binding {
                    tie_breaker: name,
                    ..Binding::new(namespace, secret.into(), None, Via::Spec, before)
                });
            }
        }
    }
    bindings.sort_by(|a, b| a.rank().cmp(&b.rank()));
    bindings
}

/// Whether a Secret and its resource are both gone, and `pod` does not ask for either by name.
pub fn is_missing(namespace: &Namespace, pod: Pod, secret: &str) -> bool {
    let is_named = || {
        pod.named_resources()
            .any(|name| !is_a_switch(name) && names::default_secret(name) == secret)
    };
    namespace.secret(secret).is_none() && namespace.holder(secret).is_none() && !is_named()
}

/// Other injectors are turned on by `inject: "true"`. Whoever writes that means no resource of that name.
pub fn is_a_switch(name: &str) -> bool {
    name.eq_ignore_ascii_case("true")
}

/// The resources that `pod` names and that do not exist.
pub fn awaited<'a>(namespace: &Namespace, pod: Pod<'a>) -> impl Iterator<Item = &'a str> {
    pod.named_resources()
        .filter(|name| !namespace.resources.contains_key(*name))
}

fn via_before(before: &PodMarks, secret: &str) -> Via {
    if before.injected.iter().any(|ours| ours == secret) {
        Via::Spec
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
                && (namespace.is_filled_for(resource, wanted)
                    || allowed.relabelled && resource.claim.is_family(held))
        }
        // A Pod would not wait for a Secret that exists, so one with another project's or scope's values is kept from it.
        None if allowed.wait => allowed.add && namespace.other_source(resource, wanted).is_none(),
        None => allowed.add && namespace.is_filled_for(resource, wanted),
    };
    if may_switch && namespace.may_inject(resource, wanted) {
        let in_pods = resource.config.as_ref()?.inject.mode == Mode::Pod;
        return Some((
            wanted.into(),
            if in_pods {
                Via::PodAnnotation
            } else {
                Via::Spec
            },
        ));
    }
    held.map(|held| (held.clone(), via_before(before, held)))
}
