//! Decides whether a resource may use its project and its Secrets. Admission asks this, and the sync loop asks again.

use crate::api::{StoreKey, names};
use crate::model::spec::project::Project;
use crate::model::spec::store::{Refusal, StoreConfig};
use crate::model::state::{NamespaceMeta, Resource, Secret};

/// Returns the field at fault and a message, or `None` if the store allows the namespace to read the project.
pub fn refusal(
    key: &StoreKey,
    store: &StoreConfig,
    namespace: &NamespaceMeta,
    project: &Project,
) -> Option<(&'static str, String)> {
    let name = &namespace.name;
    let remedy = "ask its administrator to extend spec.allow";
    Some(match store.allows(&namespace.labels, project).err()? {
        Refusal::Namespace => (
            "spec.storeRef",
            format!("{key} does not allow namespace {name} to read project {project}; {remedy}"),
        ),
        Refusal::Project => (
            "spec.gitlabProjectId",
            format!(
                "{key} does not allow project {project} in namespace {name}; give it as the store does, by path or by number, or {remedy}"
            ),
        ),
    })
}

/// Returns the message for a store that does not exist while a store of the other kind has its name.
pub fn wrong_kind(key: &StoreKey) -> String {
    let other = key.other_kind("").kind().name();
    format!(
        "{key} does not exist, but a {other} of that name does; set spec.storeRef.kind to {other}"
    )
}

/// Why a resource may not write a Secret, as a message.
pub enum Conflict {
    /// Another resource holds the Secret, for now.
    HeldByOtherResource(String),
    /// The Secret exists and is not ours.
    Foreign(String),
}

impl Conflict {
    pub fn other_resource(secret: &str, other: &str) -> Self {
        let kind = names::FLAGS_KIND;
        Self::HeldByOtherResource(format!(
            "Secret {secret} is held by {kind} {other}; delete that, or set another spec.targetSecretName"
        ))
    }

    /// Returns the conflict with an existing Secret, or `None` if `resource` may write it. A Secret that this very
    /// resource owns is ours even if someone took our label off.
    pub fn with(name: &str, secret: &Secret, resource: &Resource) -> Option<Self> {
        if (secret.labelled || secret.is_owned_by(&resource.uid))
            && secret.may_be_adopted_by(&resource.name)
        {
            return None;
        }
        Some(
            match secret
                .owner_name()
                .filter(|_| secret.labelled && secret.opaque)
            {
                Some(owner) => Self::other_resource(name, owner),
                None => Self::Foreign(format!(
                    "Secret {name} exists and is not ours; delete it, or set another spec.targetSecretName"
                )),
            },
        )
    }

    pub fn message(self) -> String {
        let (Self::HeldByOtherResource(message) | Self::Foreign(message)) = self;
        message
    }
}
