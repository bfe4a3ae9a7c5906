//! Our volumes and mounts, as they stand in a Pod spec.

use crate::api::names::{FILES_SUFFIX, VOLUME_PREFIX};
use crate::model::flags::values::Checksum;
use crate::model::workload::{SecretName, view::Pod};
use std::borrow::Cow;

/// Our volumes and their mounts. Both lists are sorted, because their order means nothing to a container.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InjectedVolumes<'a> {
    pub volumes: Vec<Volume<'a>>,
    pub mounts: Vec<Mount<'a>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Volume<'a> {
    pub secret: SecretName<'a>,
    pub optional: bool,
    pub place: Place,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mount<'a> {
    pub container: &'a str,
    pub secret: SecretName<'a>,
    pub path: &'a str,
    /// True if the mount has `readOnly: true`, as only those of format version 2 do. A Secret's volume is read-only
    /// anyway, and a merge would leave the field in a mount that the user puts at the same path.
    pub says_read_only: bool,
    pub place: Place,
}

/// The index that a volume or mount had in its list. One that an apply drops goes back to that index, because another
/// order would make another template.
#[derive(Clone, Copy, Debug)]
pub struct Place(pub usize);

impl Place {
    pub const LAST: Self = Self(usize::MAX);
}

impl PartialEq for Place {
    /// All places are equal, because a different index is no reason for a patch.
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Returns the name of a Secret's volume. It is a hash, because the Secret's own name may be too long or have dots.
pub fn volume_name(secret: &str) -> String {
    format!(
        "{VOLUME_PREFIX}{}",
        Checksum::of([("", secret.as_bytes())].into_iter())
    )
}

impl<'a> InjectedVolumes<'a> {
    /// Reads our volumes and our mounts separately, because an apply may have dropped one and left the other.
    pub fn read<'s>(pod: Pod<'a>, injected: impl IntoIterator<Item = &'s SecretName<'a>>) -> Self
    where
        'a: 's,
    {
        let mut injected_fields = Self::default();
        for secret in injected
            .into_iter()
            .filter(|secret| secret.ends_with(FILES_SUFFIX))
        {
            let name = volume_name(secret);
            if let Some((at, volume)) = pod
                .volumes
                .iter()
                .enumerate()
                .find(|(_, volume)| *volume.name == name)
            {
                // A controller may have pointed the volume at a copy of the Secret.
                let Some(reference) = volume
                    .secret
                    .as_ref()
                    .filter(|reference| *reference.name == **secret)
                else {
                    continue;
                };
                injected_fields.volumes.push(Volume {
                    secret: secret.clone(),
                    optional: reference.optional == Some(true),
                    place: Place(at),
                });
            }
            for container in pod.containers() {
                for (at, mount) in container.volume_mounts.read().into_iter().enumerate() {
                    if let (true, Cow::Borrowed(path)) = (*mount.name == name, mount.mount_path.0) {
                        let says_read_only = mount.read_only == Some(true);
                        injected_fields.mounts.push(Mount {
                            container: &container.name,
                            secret: secret.clone(),
                            path,
                            says_read_only,
                            place: Place(at),
                        });
                    }
                }
            }
        }
        injected_fields.sorted()
    }

    pub fn sorted(mut self) -> Self {
        self.volumes.sort_by(|a, b| a.secret.cmp(&b.secret));
        self.mounts
            .sort_by_key(|mount| (mount.container, mount.path));
        self
    }

    pub fn path_of(&self, secret: &str) -> Option<&'a str> {
        self.mounts
            .iter()
            .find(|mount| mount.secret == secret)
            .map(|mount| mount.path)
    }

    /// Returns the containers that mount `secret`, each with whether the Secret is optional.
    pub fn containers_with(&self, secret: &str) -> impl Iterator<Item = (&'a str, bool)> {
        let is_optional = self
            .volumes
            .iter()
            .any(|volume| volume.secret == secret && volume.optional);
        self.mounts
            .iter()
            .filter(move |mount| mount.secret == secret)
            .map(move |mount| (mount.container, is_optional))
    }
}
