//! Jobs and bare Pods that named a resource before it existed, and were given the wrong Secret for it.
//!
//! The webhook has to guess `<name>-secrets`, as variables. A rollout corrects a workload, but nothing can change a Pod's
//! spec, so its owner is told.

use crate::api::names;
use crate::decide::inject::Injectable;
use crate::model::state::{Resource, Snapshot};
use crate::model::workload::{Listing, OwnerReference, PodSummary};

/// A Warning Event on a Job or a bare Pod.
#[derive(Debug, PartialEq)]
pub struct WrongSecret {
    pub regarding: OwnerReference,
    pub note: String,
}

pub fn find(listing: &Listing, snapshot: Snapshot) -> Vec<WrongSecret> {
    // Such a Pod is older than its resource, so the looks before the first delivery see it.
    let new_resources: Vec<_> = snapshot
        .namespace
        .all_resources()
        .filter(|resource| resource.status.delivered_up_to.is_none())
        .collect();
    let mut found = Vec::new();
    for pod in &listing.unfinished {
        let is_never_replaced = pod.runs_once || pod.controller.is_none();
        if pod.kind.is_pod() && is_never_replaced {
            found.extend(
                new_resources
                    .iter()
                    .filter_map(|resource| of_pod(pod, resource)),
            );
        }
    }
    found
}

fn of_pod(pod: &PodSummary, resource: &Resource) -> Option<WrongSecret> {
    let object = pod.object();
    let spec = Injectable::new(pod.kind, &object)?.pod;
    let (name, secret_names) = (&resource.name, &resource.secret_names);
    let (guess, right) = (
        names::default_secret(name),
        secret_names.secret_for(spec.version()),
    );
    let has_its_flags = spec.secrets().any(|secret| {
        secret_names.serves(secret, spec.version())
            && secret_names.is_of_files(secret) == secret_names.has_files()
    });
    let has_the_guess = spec.named_resources().any(|named| *named == **name)
        && spec.secrets().any(|secret| secret == guess);
    if has_its_flags || !has_the_guess {
        return None;
    }
    let regarding = pod.controller.as_ref().unwrap_or(&pod.itself).clone();
    let form = if secret_names.has_files() {
        "files"
    } else {
        "variables"
    };
    let note = format!(
        "Pod {} was created before {} {name}, so it has Secret {guess} as variables, and not Secret {right} as {form}; create this {} again",
        pod.itself.name,
        names::FLAGS_KIND,
        regarding.kind
    );
    Some(WrongSecret { regarding, note })
}
