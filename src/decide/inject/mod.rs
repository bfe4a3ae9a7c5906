//! From a workload and the resources that serve it to a JSON patch and warnings.
//!
//! Promises: a second pass is empty, an entry that the user wrote stays, and an update that leaves the template alone
//! rolls nothing unless it brings a new Secret.

mod binding;
mod cause;
mod delivery;
mod explanation;
mod injectable;
pub mod injected_fields;
mod operations;
pub mod overrides;
mod patch;
mod plan;
mod reload;
mod replace;
pub mod review;
mod stamp;
#[cfg(test)]
mod tests;
pub mod trim;
mod update;
mod warnings;

pub use binding::{Binding, is_missing, selects};
pub use cause::{Cause, RollOptions};
pub use explanation::explain;
pub use injectable::Injectable;
pub use operations::Patch;
pub use plan::Plan;
pub use warnings::{waited_for, wrong_guess};

use crate::model::config::Gate;
use crate::model::state::Snapshot;
use crate::model::workload::{Kind, view::Object, view::Pod};
use review::{Operation, Request};

#[derive(Default)]
pub struct Mutation {
    pub patch: Patch,
    pub warnings: Vec<String>,
    /// True if the patch takes an entry out, unless the last applied manifest shows that to be the user's. A trimmed review lacks that.
    pub needs_last_applied: bool,
}

/// Returns the new template and the stored one.
pub fn pods_in<'a>(request: &'a Request<'a, Object<'a>>) -> impl Iterator<Item = Pod<'a>> {
    let kind = Kind::named(&request.kind.group, &request.kind.kind);
    request
        .object
        .iter()
        .chain(&request.old_object)
        .filter_map(move |object| kind?.pod(object))
}

/// `request` was read from `body`.
pub fn mutate<'a>(
    request: &'a Request<'a, Object<'a>>,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Mutation {
    decide(request, body, snapshot).unwrap_or_default()
}

fn decide<'a>(
    request: &'a Request<'a, Object<'a>>,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Option<Mutation> {
    let kind = Kind::named(&request.kind.group, &request.kind.kind)?;
    let mut injectable =
        Injectable::new(kind, request.object.as_ref()?).filter(Injectable::may_be_patched)?;
    if kind.is_pod() && !snapshot.operator.gates.on(Gate::PodInjection) {
        return None;
    }
    let mut warnings = Vec::new();
    let plan = match request.operation {
        Operation::Create => injectable.plan_creation(snapshot),
        // Its spec cannot change, so whatever an apply has dropped goes back, and nothing else is touched.
        Operation::Update if !kind.mutable => {
            let old = Injectable::new(kind, request.old_object.as_ref()?)?;
            injectable.on_pod.entries = injected_fields::entries::Entry::all_in(
                injectable.pod,
                &old.on_pod.injected,
                &old.on_pod.checksums.secrets(),
            );
            injectable.on_pod.files =
                injected_fields::files::InjectedVolumes::read(injectable.pod, &old.on_pod.injected);
            let plan = Plan {
                on_pod: old.on_pod,
                ..Plan::default()
            };
            return Some(Mutation {
                patch: Patch::between(&injectable, &plan),
                ..Mutation::default()
            });
        }
        Operation::Update => {
            let old = Injectable::new(kind, request.old_object.as_ref()?)?;
            // The apply may have dropped our record too.
            let unrecorded = old
                .on_pod
                .injected
                .iter()
                .filter(|secret| !injectable.on_pod.injected.contains(secret));
            if unrecorded.clone().next().is_some() {
                injectable.on_pod.files = injected_fields::files::InjectedVolumes::read(
                    injectable.pod,
                    injectable.on_pod.injected.iter().chain(unrecorded),
                );
            }
            let update = update::plan(
                &injectable,
                &old,
                Cause::of(request.field_manager()),
                body,
                snapshot,
            );
            if update.is_undone {
                warnings.push(warnings::UNDONE.into());
            }
            update.plan
        }
        _ => return None,
    };
    // Only a controller would read warnings about what a controller made.
    if injectable.object.metadata.controller().is_none() {
        warnings.extend(warnings::about(&injectable, &plan, snapshot));
    }
    Some(Mutation {
        patch: Patch::between(&injectable, &plan),
        warnings,
        needs_last_applied: !plan.merged_mounts.is_empty()
            || injectable
                .on_pod
                .entries
                .iter()
                .any(|entry| !plan.on_pod.injected.contains(&entry.secret)),
    })
}
