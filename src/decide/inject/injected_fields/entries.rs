//! Our `envFrom` entries, as they stand in a Pod spec.

use crate::model::state::TrialId;
use crate::model::workload::{SecretName, view::Pod};

/// One `envFrom` entry of ours.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry<'a> {
    pub container: &'a str,
    pub position: usize,
    pub secret: SecretName<'a>,
    pub optional: bool,
}

impl<'a> Entry<'a> {
    /// Returns the entries for the `injected` Secrets, and for the trials of those that have a checksum.
    pub fn all_in(pod: Pod<'a>, injected: &[SecretName], with_checksum: &[&str]) -> Vec<Self> {
        let mut entries = Vec::new();
        for container in pod.containers() {
            for (position, source) in container.env_from.iter().enumerate() {
                if let Some(secret) = source.plain_secret().filter(|secret| {
                    injected.iter().any(|ours| ours == secret)
                        || with_checksum
                            .iter()
                            .any(|ours| TrialId::of_secret(secret, ours).is_some())
                }) {
                    entries.push(Entry {
                        container: &container.name,
                        position,
                        secret: secret.into(),
                        optional: source
                            .secret_ref
                            .as_ref()
                            .is_some_and(|secret| secret.optional == Some(true)),
                    });
                }
            }
        }
        entries
    }
}
