//! One namespace as the operator remembers it: summaries, not API objects.

mod changelog;
mod gitlab_marks;
pub mod health_baselines;
mod history;
mod namespace_index;
mod resource;
mod secret;
mod snapshot;
pub mod trial_state;
mod workload;

pub use changelog::Changelog;
pub use history::{History, Interruption, Revision, TrialId};
pub use namespace_index::{Indexed, Key, NamespaceIndex, PodIndex};
pub use resource::{Resource, StoredStatus};
pub use secret::{Secret, Source};
pub use snapshot::Snapshot;
pub use workload::{Workload, WorkloadKey};

use crate::api::{Labels, Metadata, Reason, StoreKey, StoreStatus, Stored, names};
use crate::model::config::OperatorConfig;
use crate::model::flags::environment;
use crate::model::flags::environment::{EnvironmentHints, Keywords, Resolution};
use crate::model::spec;
use crate::model::spec::store::StoreConfig;
use jiff::Timestamp;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

pub type Name = Arc<str>;
/// A resource's namespace and name.
pub type ResourceKey = (Name, Name);

/// Which values a Pod template is made for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Track {
    Accepted,
    OnTrial,
    /// The values of a trial that was rejected or cancelled.
    Abandoned,
}

#[derive(Clone, Default)]
pub struct Namespace {
    /// The Namespace object's metadata, or `None` until that object has been seen.
    pub meta: Option<Arc<NamespaceMeta>>,
    pub resources: BTreeMap<Name, Arc<Resource>>,
    /// The Secrets with our label. Deleted ones are kept for a while.
    pub secrets: BTreeMap<Name, Arc<Secret>>,
    pub workloads: BTreeMap<WorkloadKey, Arc<Workload>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamespaceMeta {
    pub name: String,
    pub labels: Labels,
    pub tracking_id: Option<String>,
    pub gitlab_marks: Box<[gitlab_marks::Mark]>,
    pub terminating: bool,
}

impl NamespaceMeta {
    pub fn new(mut metadata: Metadata) -> Self {
        Self {
            tracking_id: metadata.annotations.remove(names::TRACKING_ID),
            gitlab_marks: gitlab_marks::read(&metadata),
            terminating: metadata.deletion_timestamp.is_some(),
            name: metadata.name,
            labels: metadata.labels,
        }
    }

    pub fn environment_of(
        &self,
        resource: &Resource,
        keywords: &Keywords,
        operator: &OperatorConfig,
    ) -> Resolution {
        let project = resource
            .source
            .as_ref()
            .map(|(_, project)| project.to_string());
        let hints = EnvironmentHints {
            marked: gitlab_marks::agreed(
                &self.gitlab_marks,
                &self.name,
                &project.unwrap_or_default(),
            ),
            spec: resource
                .config
                .as_ref()
                .and_then(|config| config.environment.as_deref()),
            namespace: &self.name,
            namespace_labels: &self.labels,
            tracking_id: self.tracking_id.as_deref(),
            instance: resource.instance.as_deref(),
            resource: &resource.name,
            operator_default: operator.default_environment.as_deref(),
            previous: resource
                .status
                .environment
                .as_ref()
                .filter(|_| resource.status.is_current),
        };
        environment::resolve(hints, keywords)
    }
}

impl Namespace {
    /// Returns the later of the changelogs on the target and on its Secret of files.
    /// A new audience is written to the files alone, so their copy can be the later one.
    pub fn changelog_of(&self, resource: &Resource) -> Option<&Changelog> {
        let target = &*resource.secret_names.target;
        let copy = |name: &str| {
            let secret = self
                .secrets
                .get(name)
                .filter(|secret| secret.may_be_adopted_by(&resource.name))?;
            secret
                .changelog
                .as_ref()
                .filter(|_| secret.deleted_at.is_none() || secret.is_owned_by(&resource.uid))
        };
        let copies = [
            copy(target),
            copy(&format!("{target}{}", names::FILES_SUFFIX)),
        ];
        copies
            .into_iter()
            .flatten()
            .max_by_key(|copy| copy.version())
    }

    /// Returns the Namespace object, or `None` if it is unknown or terminating. We write nothing in either case.
    pub fn active(&self) -> Option<&NamespaceMeta> {
        self.meta.as_deref().filter(|meta| !meta.terminating)
    }

    /// Returns the Secret, or `None` if it is unknown or deleted.
    pub fn secret(&self, name: &str) -> Option<&Secret> {
        self.secrets
            .get(name)
            .map(|secret| &**secret)
            .filter(|secret| secret.deleted_at.is_none())
    }

    pub fn trial_state_of(&self, resource: &Resource) -> Option<&trial_state::TrialState> {
        let target = self.secrets.get(&*resource.secret_names.target)?;
        target
            .trial_state
            .as_deref()
            .filter(|_| target.is_owned_by(&resource.uid))
    }

    pub fn trial_of(&self, resource: &Resource) -> Option<&trial_state::Trial> {
        self.trial_state_of(resource)?.trial.as_ref()
    }

    /// Returns the open trial that would change this Secret.
    pub fn trial_for(&self, secret: &str) -> Option<&trial_state::Trial> {
        self.trial_of(self.rightful_owner(secret)?)
            .filter(|trial| trial.covers(secret))
    }

    /// Returns the Secret that holds a trial's values for `secret`, or `None` if someone has deleted or edited it.
    pub fn trial_secret(&self, trial: &trial_state::Trial, secret: &str) -> Option<&Secret> {
        let found = self.secret(&trial.id.secret_for(secret))?;
        (trial.secrets.get(secret) == Some(&found.live.checksum())).then_some(found)
    }

    pub fn has_secrets_of(&self, trial: &trial_state::Trial) -> bool {
        trial
            .secrets
            .keys()
            .all(|secret| self.trial_secret(trial, secret).is_some())
    }

    /// Returns the open trial, if this revision of `secret` is made for it.
    pub fn open_trial_in(&self, secret: &str, revision: Revision) -> Option<&trial_state::Trial> {
        // The cheap test comes first, as every Pod's admission asks this.
        self.secrets.get(secret)?.history.trial_of(revision)?;
        let trial = self.trial_for(secret)?;
        let own = trial.revision(secret)?;
        (own.checksum == revision.checksum && own.since <= revision.since).then_some(trial)
    }

    /// Returns which values a template with this revision of `secret` is made for.
    pub fn track_of(&self, secret: &str, revision: Option<Revision>) -> Track {
        let past_trial = self.secrets.get(secret).and_then(|secret| {
            let revision = secret.history.resolve(revision?)?;
            Some((revision, secret.history.trial_of(revision)?))
        });
        match past_trial {
            Some((revision, _)) if self.open_trial_in(secret, revision).is_some() => Track::OnTrial,
            Some((_, trial)) if trial.pass.is_none() => Track::Abandoned,
            _ => Track::Accepted,
        }
    }

    /// Returns the time since which a resource's Secrets have had their present values.
    pub fn changed_at(&self, resource: &Resource) -> Timestamp {
        let secrets = resource
            .secret_names
            .names()
            .filter_map(|name| self.secret(name));
        secrets
            .map(|secret| secret.history.current_since())
            .max()
            .unwrap_or_default()
    }

    /// True if the Secret holds values that came from GitLab.
    pub fn is_filled(&self, name: &str) -> bool {
        self.secret(name)
            .is_some_and(|secret| !secret.history.provisional)
    }

    /// True if the Secret holds GitLab's values for the project and scope that `resource` has now.
    pub fn is_filled_for(&self, resource: &Resource, name: &str) -> bool {
        let is_known = resource.scope().is_some()
            || self
                .secret(name)
                .is_some_and(|secret| secret.source.is_none());
        self.is_filled(name) && is_known && self.other_source(resource, name).is_none()
    }

    /// Returns where a Secret's values came from, if that is known to differ from what `resource` reads now.
    pub fn other_source(&self, resource: &Resource, name: &str) -> Option<&Source> {
        let source = self.secret(name)?.source.as_ref()?;
        let is_other_project = resource
            .source
            .as_ref()
            .is_some_and(|(_, project)| *project != source.project);
        (is_other_project
            || resource
                .scope()
                .is_some_and(|scope| *scope != *source.scope))
        .then_some(source)
    }

    /// True if `resource` fills this Secret, or did under an earlier spec.
    pub fn is_or_was_filled_by(&self, secret: &str, resource: &Resource) -> bool {
        let is_its_own =
            |found: &Secret| !found.is_for_trial && found.owner_name() == Some(&resource.name);
        resource.secret_names.is_family(secret)
            || self.secret(secret).is_some_and(is_its_own)
            || (self.is_guessed_for(secret, &resource.name)
                && self.rightful_owner(secret).is_none())
    }

    /// True if `secret` is only the default name that a workload got because it named `resource` before that existed.
    pub fn is_guessed_for(&self, secret: &str, resource: &str) -> bool {
        secret.strip_suffix("-secrets") == Some(resource) && !self.secrets.contains_key(secret)
    }

    pub fn resource_of_secret(&self, secret: &str) -> Option<&Resource> {
        self.rightful_owner(secret).or_else(|| {
            self.all_resources()
                .find(|resource| self.is_or_was_filled_by(secret, resource))
        })
    }

    /// Returns the resource that has the right to fill a Secret: its owner if that still names it, or else the oldest
    /// resource that does.
    pub fn rightful_owner(&self, secret: &str) -> Option<&Resource> {
        let claims = |resource: &&Resource| resource.secret_names.includes(secret);
        let owner = self
            .secrets
            .get(secret)
            .and_then(|secret| self.resources.get(secret.owner_name()?));
        let oldest = || {
            self.all_resources()
                .filter(claims)
                .min_by_key(|resource| (resource.created, &resource.name))
        };
        owner.map(|owner| &**owner).filter(claims).or_else(oldest)
    }

    /// True if `secret` of `resource` may be injected into a workload that does not have it yet.
    pub fn may_inject(&self, resource: &Resource, secret: &str) -> bool {
        resource.config.is_some()
            && !matches!(
                resource.status.reason,
                Some(Reason::SecretConflict | Reason::NotAllowed)
            )
            && self
                .secret(secret)
                .is_none_or(|secret| secret.may_be_adopted_by(&resource.name))
    }

    /// Returns the name of the Secret of ours that Flagger has copied to `secret`, or else `secret` itself.
    pub fn original_of<'s>(&self, secret: &'s str) -> &'s str {
        match secret.strip_suffix(names::FLAGGER_SUFFIX) {
            Some(original)
                if self.secret(original).is_some() && self.rightful_owner(secret).is_none() =>
            {
                original
            }
            _ => secret,
        }
    }

    /// Returns the resources that fill these Secrets or their originals, or did under an earlier spec.
    pub fn resources_of_secrets<'a, 's>(
        &'a self,
        secrets: impl Iterator<Item = &'s str>,
    ) -> impl Iterator<Item = &'a Resource> {
        secrets
            .map(|name| self.original_of(name))
            .filter(|name| self.secret(name).is_some())
            .filter_map(|name| self.resource_of_secret(name))
    }

    pub fn all_resources(&self) -> impl Iterator<Item = &Resource> {
        self.resources.values().map(|resource| &**resource)
    }

    pub fn is_empty(&self) -> bool {
        self.meta.is_none()
            && self.resources.is_empty()
            && self.secrets.is_empty()
            && self.workloads.is_empty()
    }
}

#[derive(Debug, PartialEq)]
pub struct Store {
    pub uid: String,
    pub generation: i64,
    /// The checked spec, or a description of its faults.
    pub config: Result<Arc<StoreConfig>, String>,
    pub status: StoreStatus,
}

impl Store {
    pub fn new(key: &StoreKey, object: &Stored, operator: &OperatorConfig) -> Self {
        let (config, findings) = spec::store::check(key, object, operator);
        Self {
            uid: object.metadata.uid.clone(),
            generation: object.metadata.generation,
            config: config
                .map(Arc::new)
                .ok_or_else(|| findings.describe_errors()),
            status: object.status(),
        }
    }
}

/// Returns a hash for comparing values within this process. It is never stored.
pub fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
