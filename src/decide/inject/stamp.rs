//! The revision of a Secret that a template gets when it changes.

use super::marks::ObservedChecksum;
use super::{reload, subject::Subject};
use crate::model::flags::values::Checksum;
use crate::model::state::{Revision, Snapshot};

pub fn for_template(
    new: &Subject,
    snapshot: Snapshot,
    old: Option<&Subject>,
    name: &str,
) -> ObservedChecksum {
    let secret = snapshot.namespace.secret(name);
    // Reloader's patch can arrive here before the new Secret does, so its hash is the better witness.
    // `rollout undo` changes that hash too, but not without changing our checksums.
    let reloaded = old
        .filter(|old| old.on_pod.checksums == new.on_pod.checksums)
        .and_then(|old| {
            reload::reloaded_hash(new.pod, name)
                .filter(|hash| Some(*hash) != reload::reloaded_hash(old.pod, name))
        });
    let is_news = |hash: &Checksum| {
        secret.is_none_or(|secret| {
            secret.whole != *hash || secret.good.as_ref() != Some(&secret.live)
        })
    };
    let before = old.and_then(|old| old.on_pod.checksums.get(name));
    let revision = match (reloaded.filter(is_news), secret) {
        (Some(hash), Some(secret)) => secret.history.revision_ahead(hash),
        (Some(hash), None) => Revision {
            checksum: hash,
            since: None,
        },
        (None, Some(secret)) => {
            let still_valid = before
                .and_then(ObservedChecksum::revision)
                .filter(|revision| secret.is_proven_by(*revision));
            still_valid.unwrap_or(secret.history.revision())
        }
        (None, None) => return before.unwrap_or(ObservedChecksum::Pending),
    };
    ObservedChecksum::Known(revision)
}
