//! Keeps each Secret for as long as something needs it, and no longer.
//!
//! A Secret's users own it beside its resource. The garbage collector then spares it until the last is gone, also with
//! the operator down. One that has lost its resource is an orphan, which we delete once nothing could make a Pod with it.
//! A trial's Secret is optional, so it goes with its trial.

use super::action::Action;
use super::clock::Clock;
use super::durations::WATCH_LAG;
use super::workload_info::WorkloadInfo;
use crate::api::names;
use crate::decide::secrets::secret::owner_reference;
use crate::model::state::{Key, Namespace, PodIndex, Secret, WorkloadKey};
use crate::model::workload::{OwnerReference, PodSummary};
use serde_json::json;
use std::collections::{BTreeMap, HashMap};

/// An owner takes 150 bytes. It would take the deletion of all of these to lose the Secret early.
const MAX_OWNERS: usize = 500;

#[derive(Clone, Copy, PartialEq)]
enum Ownership {
    Filled,
    /// Its resource has gone, and the removal delay has yet to start.
    Abandoned,
    /// Its resource has gone, or fills another Secret now.
    Orphan,
}

/// Returns `None` for a Secret that is not ours to keep or delete, such as one that waits to be adopted.
fn ownership(
    name: &str,
    secret: &Secret,
    users: &[&WorkloadInfo],
    namespace: &Namespace,
) -> Option<Ownership> {
    let owner = secret
        .owner_name()
        .and_then(|owner| namespace.resources.get(owner))
        .filter(|owner| secret.is_owned_by(&owner.uid));
    match (namespace.rightful_owner(name), owner) {
        (Some(rightful_owner), _) => secret
            .is_owned_by(&rightful_owner.uid)
            .then_some(Ownership::Filled),
        (None, Some(_)) => Some(Ownership::Orphan),
        (None, None) if secret.orphaned_at.is_some() => Some(Ownership::Orphan),
        (None, None) => {
            let was_ours = secret.owner.is_some()
                || !secret.other_owners.is_empty()
                || users.iter().any(|user| user.injectable.on_pod.has(name));
            let is_used = !users.is_empty() || !secret.other_owners.is_empty();
            (was_ours && is_used && !secret.has_foreign_owner).then_some(Ownership::Abandoned)
        }
    }
}

pub fn secret_actions(
    workloads: &[WorkloadInfo],
    pods: &PodIndex,
    namespace: &Namespace,
    clock: &Clock,
) -> Vec<Action> {
    let by_uid: HashMap<_, _> = workloads
        .iter()
        .map(|workload| (&*workload.stored.uid, workload))
        .collect();
    let mut users = BTreeMap::<&str, Vec<&WorkloadInfo>>::new();
    for workload in workloads {
        let mut secrets: Vec<_> = workload.injectable.pod.secrets().collect();
        secrets.sort_unstable();
        secrets.dedup();
        for secret in secrets {
            users.entry(secret).or_default().push(workload);
        }
    }
    let mut actions = Vec::new();
    for (name, secret) in &namespace.secrets {
        if secret.deleted_at.is_some() {
            if namespace.rightful_owner(name).is_none() {
                actions.push(Action::ForgetSecret(name.clone()));
            }
            continue;
        }
        if secret.is_for_trial {
            let resource = secret
                .owner_name()
                .and_then(|owner| namespace.resources.get(owner));
            let trial = resource.and_then(|resource| namespace.trial_of(resource));
            let is_open = trial.is_some_and(|trial| {
                trial
                    .secrets
                    .keys()
                    .any(|one| trial.id.secret_for(one) == **name)
            });
            actions.extend((!is_open).then(|| Action::DeleteSecret(name.clone())));
            continue;
        }
        let users = users.get(&**name).map_or(&[][..], Vec::as_slice);
        let Some(ownership) = ownership(name, secret, users, namespace) else {
            continue;
        };
        let former_users = secret
            .other_owners
            .iter()
            .filter_map(|uid| by_uid.get(&**uid));
        let former_users = former_users
            .filter(|owner| !owner.injectable.pod.secrets().any(|used| used == &**name));
        // Until its rollout has ended, a workload can still make Pods from an earlier template.
        let (released, lingering): (Vec<&WorkloadInfo>, Vec<_>) = former_users
            .partition(|owner| owner.progress.rolled_out && owner.progress.halt.is_none());
        let has_workloads = !users.is_empty() || !lingering.is_empty();
        let mut unfinished = Vec::new();
        if !has_workloads || ownership != Ownership::Filled {
            unfinished = pods.of_secret(name, secret);
            unfinished.retain(|one| uses(one, name));
        }
        if ownership == Ownership::Orphan
            && !has_workloads
            && unfinished.is_empty()
            && pods.unreadable().is_none()
        {
            // The watch may have yet to show a Pod that the last workload has just made.
            if clock.has_passed(WATCH_LAG, clock.timer(Key::Secret(name.clone()), ())) {
                actions.push(Action::DeleteSecret(name.clone()));
            }
            continue;
        }
        let mut others = owners_without_a_workload(&unfinished, namespace);
        // While its resource fills it, one such owner is enough, and each further Job would cost a write.
        if ownership == Ownership::Filled && others.iter().any(|one| secret.is_kept_by(&one.uid)) {
            others.clear();
        }
        let mut add: Vec<_> = users
            .iter()
            .filter(|user| !secret.is_kept_by(&user.stored.uid))
            .map(|user| reference_to(user))
            .chain(others)
            .collect();
        // Without our history it is not ours yet, and other owners would make it look like someone else's.
        add.retain(|owner| secret.history_is_stored && !secret.is_kept_by(&owner.uid));
        add.truncate(MAX_OWNERS.saturating_sub(secret.other_owners.len()));
        let added = add.iter().map(|owner| json!(owner));
        let removal = |owner: &&WorkloadInfo| json!({"uid": owner.stored.uid, "$patch": "delete"});
        let mut owners: Vec<_> = added.chain(released.iter().map(removal)).collect();
        let mut metadata = json!({});
        if !owners.is_empty() {
            // Naming the resource again keeps it first in the list.
            let resource = secret.owner.iter();
            owners.splice(
                ..0,
                resource.map(|own| owner_reference(&own.name, &own.uid)),
            );
            metadata["ownerReferences"] = owners.into();
        }
        if ownership == Ownership::Abandoned {
            metadata["annotations"] = json!({names::ORPHANED_AT: clock.now});
        }
        if metadata != json!({}) {
            metadata["resourceVersion"] = secret.resource_version.to_string().into();
            let patch = json!({"metadata": metadata});
            actions.push(Action::ChangeOwners(name.clone(), patch));
        }
    }
    actions
}

fn reference_to(workload: &WorkloadInfo) -> OwnerReference {
    let kind = workload.key.kind;
    OwnerReference {
        api_version: kind.api_version.into(),
        kind: kind.name.into(),
        name: workload.key.name.to_string(),
        uid: workload.stored.uid.to_string(),
    }
}

fn uses(summary: &PodSummary, secret: &str) -> bool {
    let object = summary.object();
    let pod = summary.kind.pod(&object);
    pod.is_some_and(|pod| pod.secrets().any(|used| used == secret))
}

/// Returns the Jobs, bare Pods and unknown controllers that these Pods and Jobs stand for.
fn owners_without_a_workload(
    unfinished: &[&PodSummary],
    namespace: &Namespace,
) -> Vec<OwnerReference> {
    let mut owners = BTreeMap::new();
    for summary in unfinished.iter().filter(|one| one.deletion.is_none()) {
        let object = summary.object();
        let workload = summary.kind.pod(&object).and_then(WorkloadKey::of_pod);
        if workload.is_none_or(|key| !namespace.workloads.contains_key(&key)) {
            let owner = summary.owner_or_itself();
            owners.insert(owner.uid.clone(), owner);
        }
    }
    owners.into_values().collect()
}
