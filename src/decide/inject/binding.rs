//! Decides which Secrets a workload or Pod should have.

use super::injected_fields::{InjectedPodFields, files::InjectedVolumes};
use crate::api::{Mode, Strategy, names};
use crate::model::config::Gate;
use crate::model::spec::resource::Config;
use crate::model::spec::syntax;
use crate::model::state::Snapshot;
use crate::model::state::{Namespace, Resource};
use crate::model::workload::SecretName;
use crate::model::workload::view::Pod;

/// One deploy creates its Secrets within this time, and none of those succeeds another.
const CREATED_TOGETHER: jiff::SignedDuration = jiff::SignedDuration::from_secs(10);

/// How a Secret's flags reach a container.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FlagForm<'a> {
    Variables,
    Volume { path: &'a str },
}

impl<'a> FlagForm<'a> {
    /// Returns the form of `secret`. A Secret that its resource has given up says itself what it holds, and a Secret
    /// that is gone keeps the mount that it had.
    pub fn of(
        secret: &str,
        resource: Option<&'a Resource>,
        namespace: &'a Namespace,
        had: &InjectedVolumes<'a>,
    ) -> Self {
        let of_resource = resource.and_then(|resource| resource.mount_path_of(secret));
        let path = of_resource
            .or_else(|| had.path_of(secret))
            .or_else(|| namespace.secret(secret)?.mount_path.as_deref());
        path.map_or(Self::Variables, |path| Self::Volume { path })
    }

    /// Returns true if running containers get new values only by a restart.
    pub fn needs_restart(self) -> bool {
        self == Self::Variables
    }

    /// Returns the Secrets that `pod` refers to in the form that `resource` delivers, whoever wrote the reference.
    pub fn references(resource: &'a Resource, pod: Pod<'a>) -> impl Iterator<Item = &'a str> {
        let has_files = resource.secret_names.has_files();
        let sources = pod
            .containers()
            .filter(move |_| !has_files)
            .flat_map(|container| container.env_from.iter());
        let volumes = pod
            .secrets_in_volumes()
            .filter(|secret| resource.secret_names.is_of_files(secret));
        sources
            .filter_map(|source| source.plain_secret())
            .chain(volumes)
    }
}

/// How a Pod spec is tied to a Secret.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    /// The Pod spec has an `envFrom` entry or a volume of ours.
    Spec,
    /// The template only lists the Secret in an annotation, and each Pod gets it at admission (`mode: Pod`).
    PodAnnotation,
    /// An entry or a volume that the user wrote gives the same flags.
    UserEntry,
    /// An entry that the user wrote names the resource's Secret for another version, or one that it no longer fills.
    WrongEntry,
}

/// One Secret that a workload or Pod should have, and how it gets that Secret.
#[derive(Clone)]
pub struct Binding<'a> {
    pub secret: SecretName<'a>,
    /// The Secret's resource, or `None` if that was deleted, does not exist yet, or is not in this replica's cache.
    pub resource: Option<&'a Resource>,
    pub via: Via,
    pub delivery: FlagForm<'a>,
    /// The Secret exists, or did so a moment ago.
    pub was_written: bool,
    priority: i64,
    /// The name that orders bindings of equal priority.
    tie_breaker: &'a str,
}

impl<'a> Binding<'a> {
    pub fn new(
        namespace: &'a Namespace,
        secret: SecretName<'a>,
        resource: Option<&'a Resource>,
        via: Via,
        before: &InjectedPodFields<'a>,
    ) -> Self {
        let priority = match resource.and_then(|resource| resource.config.as_ref()) {
            Some(config) => config.inject.priority,
            None => namespace
                .secret(&secret)
                .map_or(0, |secret| secret.priority),
        };
        Self {
            delivery: FlagForm::of(&secret, resource, namespace, &before.files),
            was_written: namespace.secrets.contains_key(&*secret),
            secret,
            resource,
            via,
            priority,
            tie_breaker: resource.map_or("", |resource| &resource.name),
        }
    }
    /// Returns the path at which we mount the Secret, in this Pod spec or in its Pods, or `None` if we mount nothing.
    pub fn path_to_mount(&self) -> Option<&'a str> {
        match (self.via, self.delivery) {
            (Via::Spec | Via::PodAnnotation, FlagForm::Volume { path }) => Some(path),
            _ => None,
        }
    }

    pub fn gives_files_to_pods(&self) -> bool {
        self.via == Via::PodAnnotation && !self.delivery.needs_restart()
    }

    /// Returns true if we inject the Secret as variables. An entry that the user wrote reads the accepted values.
    pub fn may_be_on_trial(&self) -> bool {
        matches!(self.via, Via::Spec | Via::PodAnnotation) && self.delivery.needs_restart()
    }

    pub fn config(&self) -> Option<&'a Config> {
        self.resource?.config.as_ref()
    }

    pub fn strategy(&self) -> Option<Strategy> {
        self.config().map(|config| config.reload.strategy)
    }

    /// Returns the sort key. Later entries of `envFrom` win, so Secrets go in ascending rank.
    pub fn rank(&self) -> (i64, &str) {
        (self.priority, self.tie_breaker)
    }
}

/// What this request is allowed to change.
#[derive(Clone, Copy, Default)]
pub struct AllowedChanges {
    pub add: bool,
    /// True if no Pod runs yet, so that the workload may wait for a Secret that does not exist.
    pub wait: bool,
    /// A hook that runs before the deploy writes the resources gets the Secret that the running application has.
    pub accept_other_source: bool,
    pub remove: bool,
    /// True if the Pods' labels or their `inject` annotation are new.
    pub relabelled: bool,
    pub drop_missing: bool,
    /// True to plan as if each resource had already filled its Secrets.
    pub once_filled: bool,
    pub joins_trial: bool,
}

impl AllowedChanges {
    /// Returns the changes that the workload controller may make.
    pub fn of_workload_controller(snapshot: Snapshot) -> Self {
        Self {
            add: snapshot.operator.gates.on(Gate::Backfill),
            remove: true,
            ..Self::default()
        }
    }
}

/// Returns true if `resource` matches the labels of `pod`, or is valid and named in its `inject` annotation.
pub fn selects(resource: &Resource, pod: Pod) -> bool {
    let is_named = || pod.named_resources().any(|name| *name == *resource.name);
    resource.matches_labels_of(pod) || (resource.config.is_some() && is_named())
}

/// A template or Pod that is being admitted, together with its stored version.
#[derive(Clone, Copy)]
pub struct Admitted<'a, 'm> {
    pub snapshot: Snapshot<'a>,
    pub pod: Pod<'a>,
    /// The injected fields of `pod`.
    pub found: &'m InjectedPodFields<'a>,
    pub old_pod: Pod<'a>,
    /// The injected fields of `old_pod`.
    pub before: &'m InjectedPodFields<'a>,
    pub allowed: AllowedChanges,
}

impl<'a> Admitted<'a, '_> {
    /// Returns the Secrets that the template or Pod should have, in the order of `envFrom`.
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

    /// Returns true if the Pod gets `secret` from one of `bindings`, or from an entry or a volume that the user wrote.
    fn has(self, bindings: &[Binding], secret: &str) -> bool {
        let sources = self.pod.containers().flat_map(|one| one.env_from.iter());
        let volumes = self.pod.secrets_in_volumes();
        let mut used = sources
            .filter_map(|source| source.plain_secret())
            .chain(volumes.filter(|secret| secret.ends_with(names::FILES_SUFFIX)));
        bindings.iter().any(|binding| binding.secret == secret)
            || (self.is_the_users(secret) && used.any(|used| used == secret))
    }

    /// Returns a binding for each resource that selects the Pod and has a Secret for it.
    fn selected(self) -> Vec<Binding<'a>> {
        let namespace = self.snapshot.namespace;
        let mut bindings = Vec::<Binding>::new();
        for resource in namespace.all_resources() {
            let Some((secret, via)) = self.secret_from(resource) else {
                continue;
            };
            // Two resources can name one Secret, as during a rename. The binding goes to the one that may fill it.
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
            FlagForm::references(resource, pod).filter(|secret| {
                self.is_the_users(secret) && namespace.is_or_was_filled_by(secret, resource)
            })
        };
        let Some(own) = own_entries().next() else {
            return ours(namespace, resource, pod, self.before, self.allowed);
        };
        let via = if own_entries().all(|own| resource.secret_names.serves(own, pod.version())) {
            Via::UserEntry
        } else {
            Via::WrongEntry
        };
        namespace
            .may_inject(resource, own)
            .then(|| (own.into(), via))
    }

    /// Adds the Secrets that we injected before, because they stay unless this request may take them out.
    fn add_retained(self, bindings: &mut Vec<Binding<'a>>) {
        let mut previous: Option<&SecretName> = None;
        for secret in self.before.secrets() {
            let predecessor = previous.replace(secret);
            if self.has(bindings, secret) {
                continue;
            }
            let resource = self.snapshot.namespace.resource_of_secret(secret);
            let mut serving = bindings.iter().filter_map(|binding| binding.resource);
            let is_replaced =
                resource.is_some_and(|own| serving.any(|other| other.name == own.name));
            let is_unwanted =
                || self.is_unwanted(secret, resource) || self.has_successor(secret, bindings);
            if is_replaced || (self.allowed.remove && is_unwanted()) {
                continue;
            }
            let mut binding = self.bind(secret.clone(), resource, via_before(self.before, secret));
            // An orphan loses a tie, unless it already came after the other Secret, because a new order is a rollout.
            let tied = bindings.iter().find(|other| {
                Some(&other.secret) == predecessor && other.priority == binding.priority
            });
            if let (None, Some(tied)) = (resource, tied) {
                binding.tie_breaker = tied.tie_breaker;
            }
            bindings.push(binding);
        }
    }

    /// Returns true if `secret`, which no resource gives to this Pod any more, should be taken out.
    fn is_unwanted(self, secret: &str, resource: Option<&Resource>) -> bool {
        let Snapshot { namespace, now, .. } = self.snapshot;
        let is_guessed = |pod: Pod| {
            pod.named_resources()
                .any(|name| namespace.is_guessed_for(secret, name))
        };
        match resource {
            Some(resource) => resource.config.is_some(),
            None => {
                self.snapshot
                    .removal_time(secret)
                    .is_some_and(|due| due <= now)
                    || (is_guessed(self.old_pod) && !is_guessed(self.pod))
                    || (self.allowed.drop_missing && is_missing(namespace, self.pod, secret))
            }
        }
    }

    /// Returns whether an orphan's resource was renamed, so that a newer Secret has the same project, scope and priority.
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
            .filter(|other| other.created.duration_since(orphan.created) > CREATED_TOGETHER)
            .any(|other| other.source == orphan.source && other.priority == orphan.priority)
    }

    /// Adds the default Secret of each resource that the Pod names and that does not exist yet.
    fn add_awaited(self, bindings: &mut Vec<Binding<'a>>) {
        let namespace = self.snapshot.namespace;
        for name in awaited(namespace, self.pod).filter(|name| !is_literal_true(name)) {
            let secret = names::default_secret(name);
            let is_free =
                namespace.rightful_owner(&secret).is_none() && syntax::object_name(&secret).is_ok();
            if is_free && !self.has(bindings, &secret) {
                bindings.push(Binding {
                    tie_breaker: name,
                    ..self.bind(secret.into(), None, Via::Spec)
                });
            }
        }
    }
}

/// Returns true if a Secret and its resource are both gone, and `pod` does not ask for either by name.
pub fn is_missing(namespace: &Namespace, pod: Pod, secret: &str) -> bool {
    let is_named = || {
        pod.named_resources()
            .any(|name| !is_literal_true(name) && names::default_secret(name) == secret)
    };
    namespace.secret(secret).is_none()
        && namespace.resource_of_secret(secret).is_none()
        && !is_named()
}

/// Returns true for `inject: "true"`, which turns other injectors on. Whoever writes it means no resource of that name.
pub fn is_literal_true(name: &str) -> bool {
    name.eq_ignore_ascii_case("true")
}

/// Returns the names of the resources that `pod` asks for and that do not exist.
pub fn awaited<'a>(namespace: &Namespace, pod: Pod<'a>) -> impl Iterator<Item = &'a str> {
    pod.named_resources()
        .filter(|name| !namespace.resources.contains_key(*name))
}

fn via_before(before: &InjectedPodFields, secret: &str) -> Via {
    if before.injected.iter().any(|ours| ours == secret) {
        Via::Spec
    } else {
        Via::PodAnnotation
    }
}

/// Returns the Secret that we give to `pod` for a resource that selects it, or `None` if it may get none yet.
fn ours<'a>(
    namespace: &Namespace,
    resource: &'a Resource,
    pod: Pod,
    before: &InjectedPodFields<'a>,
    allowed: AllowedChanges,
) -> Option<(SecretName<'a>, Via)> {
    let wanted = resource
        .secret_names
        .secret_for(if resource.secret_names.ranges.is_empty() {
            None
        } else {
            pod.version()
        });
    let had = before
        .secrets()
        .find(|secret| namespace.is_or_was_filled_by(secret, resource));
    let is_filled = || allowed.once_filled || namespace.is_filled_for(resource, wanted);
    let may_switch = match had {
        Some(had) if had == wanted => true,
        // Across a change of version, waiting for the right Secret is better than running with the wrong one.
        Some(had) => {
            allowed.remove
                && (is_filled() || allowed.relabelled && resource.secret_names.is_family(had))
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
