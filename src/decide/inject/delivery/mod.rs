//! The ways in which a Secret reaches a container. Each reads its own marks, plans them and patches them.

#[cfg(test)]
mod tests;
pub mod variables;
pub mod volume;

use crate::model::state::{Namespace, Resource};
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
        had: &volume::Marks<'a>,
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
