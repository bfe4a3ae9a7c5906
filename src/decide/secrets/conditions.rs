//! Derives Ready and Stalled from the outcome of a sync. Helm 4 and Flux judge a deploy by those two conditions.

use crate::api::{Outcome, ReadyWhen, Reason, SyncConditions};

/// What a new Pod would find in a resource's Secrets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SecretState {
    Missing,
    /// The Secrets hold only the declared defaults, or the values of another project or scope, or we cannot see them.
    HasOtherValues,
    HasValues,
}

pub fn of_resource(
    synced: &Outcome,
    files_are_too_large: bool,
    secret: SecretState,
    ready_when: ReadyWhen,
) -> SyncConditions {
    // Other failures of a write, such as a full quota or an API server in trouble, can come right by themselves.
    let needs_a_person = needs_a_person(synced.reason) || files_are_too_large;
    SyncConditions {
        ready: match secret {
            SecretState::HasValues => ready_on_last_values(synced, ready_when),
            SecretState::Missing | SecretState::HasOtherValues => synced.clone(),
        },
        synced: synced.clone(),
        is_stalled: secret == SecretState::Missing && needs_a_person,
    }
}

/// Returns a store's conditions. A store fails no deploy by itself, as each resource that lacks its values says so.
pub fn of_store(synced: &Outcome, ready_when: ReadyWhen) -> SyncConditions {
    SyncConditions {
        ready: ready_on_last_values(synced, ready_when),
        synced: synced.clone(),
        is_stalled: false,
    }
}

fn ready_on_last_values(synced: &Outcome, ready_when: ReadyWhen) -> Outcome {
    let Outcome {
        reason, message, ..
    } = synced;
    if !leaves_last_values_in_use(*reason) {
        return synced.clone();
    }
    match ready_when {
        ReadyWhen::HasValues => Outcome::ready(
            Reason::LastKnownValues,
            format!(
                "Pods get the last known values of whatever cannot be synced. {reason}: {message}"
            ),
        ),
        ReadyWhen::Synced => Outcome::failed(
            *reason,
            format!(
                "{message}. To let Helm 4 and Flux deploy meanwhile, set readyWhen: HasValues on the store"
            ),
        ),
    }
}

/// Returns true if Pods still get the last values after this failure. After the other failures a new workload may not
/// be injected, or there is no store to ask for `readyWhen`.
fn leaves_last_values_in_use(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::TokenNotFound
            | Reason::NamespaceNotServed
            | Reason::Unauthorized
            | Reason::Forbidden
            | Reason::ProjectNotFound
            | Reason::RateLimited
            | Reason::GitLabUnavailable
            | Reason::InvalidResponse
            | Reason::SecretWriteFailed
    )
}

/// Returns true if only a person can end this failure. A missing store or token does not count, because one deploy
/// often brings it a moment after the resource.
fn needs_a_person(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::InvalidSpec
            | Reason::NotAllowed
            | Reason::NamespaceNotServed
            | Reason::Unauthorized
            | Reason::Forbidden
            | Reason::ProjectNotFound
            | Reason::SecretConflict
    )
}
