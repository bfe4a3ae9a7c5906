//! Which Secrets a workload or Pod should have.

use super::cause::TrialMove;
use super::marks::{PodMarks, files::FileMarks};
use crate::api::{Mode, Strategy, names};
use crate::model::config::Gate;
use crate::model::spec::resource::Config;
use crate::model::spec::syntax;
use crate::model::state::Snapshot;
use crate::model::state::{Namespace, Resource};
use crate::model::workload::SecretName;
use crate::model::workload::view::Pod;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery<'a> {
    Variables,
    Volume { path: &'a str },
}

impl<'a> Delivery<'a> {
    /// A Secret that its resource has given up says itself what it holds, and one that is gone keeps the mount that it had.
    pub fn of(
        secret: &str,
        resource: Option<&'a Resource>,
        namespace: &'a Namespace,
        had: &FileMarks<'a>,
    ) -> Self {
        let of_resource = resource.and_then(|resource| resource.mount_path_of(secret));
        let path = of_resource
            .or_else(|| had.path_of(secret))
            .or_else(|| namespace.secret(secret)?.mount_path.as_deref());
        path.map_or(Self::Variables, |path| Self::Volume { path })
    }

    /// Whether running containers get new values only by a restart.
    pub fn needs_restart(self) -> bool {
        self == Self::Variables
    }

    /// The Secrets that `pod` gets in the way in which `resource` delivers, whoever wrote that.
    pub fn references(resource: &'a Resource, pod: Pod<'a>) -> impl Iterator<Item = &'a str> {
        let has_files = resource.claim.has_files();
        let sources = pod
            .containers()
            .filter(move |_| !has_files)
            .flat_map(|container| container.env_from.iter());
        let volumes = pod
            .secrets_in_volumes()
            .filter(|secret| resource.claim.is_of_files(secret));
        sources
            .filter_map(|source| source.plain_secret())
            .chain(volumes)
    }
}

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
    /// The Secret exists, or did so a moment ago.
    pub was_written: bool,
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
            was_written: namespace.secrets.contains_key(&*secret),
            secret,
            resource,
            via,
            priority,
            tie_breaker: resource.map_or("", |resource| &resource.name),
        }
    }
    /// Where we are to mount it, in this Pod spec or in its Pods.
    pub fn path_to_mount(&self) -> Option<&'a str> {
        match (self.via, self.delivery) {
            (Via::Spec | Via::PodAnnotation, Delivery::Volume { path }) => Some(path),
            _ => None,
        }
    }

    pub fn gives_files_to_pods(&self) -> bool {
        self.via == Via::PodAnnotation && !self.delivery.needs_restart()
    }

    /// An entry that the user wrote reads the accepted values.
    pub fn may_be_on_trial(&self) -> bool {
        matches!(self.via, Via::Spec | Via::PodAnnotation) && self.delivery.needs_restart()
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
    /// A hook that runs before the deploy writes the resources gets the Secret that the running application has.
    pub accept_other_source: bool,
    pub remove: bool,
    /// The Pods' labels or `inject` annotation are new.
    pub relabelled: bool,
    pub drop_missing: bool,
    /// A look ahead, to when each resource has filled its Secrets.
    pub once_filled: bool,
    pub trial: TrialMove,
}

impl AllowedChanges {
    pub fn of_the_loop(snapshot: Snapshot) -> Self {
        Self {
            add: snapshot.operator.gates.on(Gate::Backfill),
            remove: true,
            ..Self::default()
        }
    }
}

pub fn selects(resource: &Resource, pod: Pod) -> bool {
    let is_named = || pod.named_resources().any(|name| *name == *resource.name);
    resource.matches_labels_of(pod) || (resource.config.is_some() && is_named())
}

/// A template or Pod that is being admitted, beside the stored one.
#[derive(Clone, Copy)]
pub struct Admitted<'a, 'm> {
    pub snapshot: Snapshot<'a>,
    pub pod: Pod<'a>,
    /// Our marks on `pod`.
    pub found: &'m PodMarks<'a>,
    pub old_pod: Pod<'a>,
    /// Our marks on `old_pod`.
    pub before: &'m PodMarks<'a>,
    pub allowed: AllowedChanges,
}

impl<'a> Admitted<'a, '_> {
    /// In the order of `envFrom`.
    pub fn bindings(self) -> Vec<Binding<'a>> {
        if self.pod.opts_out() {
            return Vec::new();
        }
        let mut bindings = self.selected();
        self.add_retained(&mut bindings);
        if self.allowed.wait {
            self.add_awaited(&mut bindings);
        }
        bindings.sort_by(|a, b| a.rank().cmp(&b.rank()));
        bindings
    }

    fn bind(self, secret: SecretName<'a>, resource: Option<&'a Resource>, via: Via) -> Binding<'a> {
        Binding::new(self.snapshot.namespace, secret, resource, via, self.before)
    }

    fn is_the_users(self, secret: &str) -> bool {
        !self.found.injected.iter().any(|ours| ours == secret)
            && !self
                .found
                .files
                .volumes
                .iter()
                .any(|ours| ours.secret == secret)
    }

    /// By one of these bindings, or by an entry or a volume of the user's.
    fn has(self, bindings: &[Binding], secret: &str) -> bool {
        let sources = self.pod.containers().flat_map(|one| one.env_from.iter());
        let volumes = self.pod.secrets_in_volumes();
        let mut used = sources
            .filter_map(|source| source.plain_secret())
            .chain(volumes.filter(|secret| secret.ends_with(names::FILES_SUFFIX)));
        bindings.iter().any(|binding| binding.secret == secret)
            || (self.is_the_users(secret) && used.any(|used| used == secret))
    }

    /// One for each resource that selects it.
    fn selected(self) -> Vec<Binding<'a>> {
        let namespace = self.snapshot.namespace;
        let mut bindings = Vec::<Binding>::new();
        for resource in namespace.all_resources() {
            let Some((secret, via)) = self.secret_from(resource) else {
                continue;
            };
            // Two resources can name one Secret, as during a rename. The one that may fill it speaks for it.
            bindings
                .retain(|other| other.secret != secret || !namespace.may_inject(resource, &secret));
            if !bindings.iter().any(|other| other.secret == secret) {
                bindings.push(self.bind(secret, Some(resource), via));
            }
        }
        bindings
    }

    fn secret_from(self, resource: &'a Resource) -> Option<(SecretName<'a>, Via)> {
        let Self { snapshot, pod, .. } = self;
        let namespace = snapshot.namespace;
        if !selects(resource, pod) {
            return None;
        }
        let own_entries = || {
            Delivery::references(resource, pod)
                .filter(|secret| self.is_the_users(secret) && namespace.belongs(secret, resource))
        };
        let Some(own) = own_entries().next() else {
            return ours(namespace, resource, pod, self.before, self.allowed);
        };
        let via = if own_entries().all(|own| resource.claim.serves(own, pod.version())) {
            Via::OwnEntry
        } else {
            Via::WrongEntry
        };
        namespace
            .may_inject(resource, own)
            .then(|| (own.into(), via))
    }

    /// What we added before stays, unless this request may take it out.
    fn add_retained(self, bindings: &mut Vec<Binding<'a>>) {
        let mut previous: Option<&SecretName> = None;
        for secret in self.before.secrets() {
            let predecessor = previous.replace(secret);
            if self.has(bindings, secret) {
                continue;
            }
            let resource = self.snapshot.namespace.filler_of(secret);
            let mut serving = bindings.iter().filter_map(|binding| binding.resource);
            let is_replaced =
                resource.is_some_and(|own| serving.any(|other| other.name == own.name));
            let is_unwanted =
                || self.is_unwanted(secret, resource) || self.has_successor(secret, bindings);
            if is_replaced || (self.allowed.remove && is_unwanted()) {
                continue;
            }
            let mut binding = self.bind(secret.clone(), resource, via_before(self.before, secret));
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

    /// For a Secret that no resource gives it any more.
    fn is_unwanted(self, secret: &str, resource: Option<&Resource>) -> bool {
        let Snapshot { namespace, now, .. } = self.snapshot;
        let stands_in = |pod: Pod| {
            pod.named_resources()
                .any(|name| namespace.stands_in_for(secret, name))
        };
        match resource {
            Some(resource) => resource.config.is_some(),
            None => {
                self.snapshot
                    .removal_time(secret)
                    .is_some_and(|due| due <= now)
                    || (stands_in(self.old_pod) && !stands_in(self.pod))
                    || (self.allowed.drop_missing && is_missing(namespace, self.pod, secret))
            }
        }
    }

    /// Whether an orphan's resource was renamed, so that a newer Secret has the same project and scope.
    /// The orphan's frozen values would show wherever the newer Secret omits a key or loses a tie.
    fn has_successor(self, secret: &str, bindings: &[Binding]) -> bool {
        let namespace = self.snapshot.namespace;
        let Some(orphan) = namespace.secret(secret).filter(|found| {
            found.orphaned_at.is_some() && found.source.is_some() && found.mount_path.is_none()
        }) else {
            return false;
        };
        bindings
            .iter()
            .filter(|binding| binding.resource.is_some() && binding.delivery.needs_restart())
            .filter_map(|binding| namespace.secret(&binding.secret))
            .any(|other| other.source == orphan.source && other.created > orphan.created)
    }

    /// The default Secret of each resource that it names before that exists.
    fn add_awaited(self, bindings: &mut Vec<Binding<'a>>) {
        let namespace = self.snapshot.namespace;
        for name in awaited(namespace, self.pod).filter(|name| !is_a_switch(name)) {
            let secret = names::default_secret(name);
            let is_free =
                namespace.claimant(&secret).is_none() && syntax::object_name(&secret).is_ok();
            if is_free && !self.has(bindings, &secret) {
                bindings.push(Binding {
                    tie_breaker: name,
                    ..self.bind(secret.into(), None, Via::Spec)
                });
            }
        }
    }
}

/// Whether a Secret and its resource are both gone, and `pod` does not ask for either by name.
pub fn is_missing(namespace: &Namespace, pod: Pod, secret: &str) -> bool {
    let is_named = || {
        pod.named_resources()
            .any(|name| !is_a_switch(name) && names::default_secret(name) == secret)
    };
    namespace.secret(secret).is_none() && namespace.filler_of(secret).is_none() && !is_named()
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
    let had = before
        .secrets()
        .find(|secret| namespace.belongs(secret, resource));
    let is_filled = || allowed.once_filled || namespace.is_filled_for(resource, wanted);
    let may_switch = match had {
        Some(had) if had == wanted => true,
        // Across a change of version, waiting for the right Secret is better than running with the wrong one.
        Some(had) => {
            allowed.remove && (is_filled() || allowed.relabelled && resource.claim.is_family(had))
        }
        // A Pod would not wait for a Secret that exists, so one with another project's or scope's values is kept from it.
        None if allowed.wait => {
            allowed.add
                && (allowed.accept_other_source
                    || namespace.other_source(resource, wanted).is_none())
        }
        None => allowed.add && is_filled(),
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
    had.map(|had| (had.clone(), via_before(before, had)))
}
