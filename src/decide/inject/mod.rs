//! From a workload and the resources that serve it to a JSON patch and warnings.
//!
//! Promises: a second pass is empty, an entry that the user wrote stays, and an update that leaves the template alone
//! rolls nothing unless it brings a new Secret.

mod binding;
pub mod marks;
mod patch;
mod plan;
mod reload;
pub mod review;
#[cfg(test)]
mod tests;

pub use binding::{Binding, Via, selects};
pub use patch::Patch;
pub use plan::{Cause, Plan, Subject};

use crate::api::names;
use crate::model::config::Gate;
use crate::model::flags::values;
use crate::model::state::Snapshot;
use crate::model::workload::{Kind, view::Object};
use crate::text::quoted;
use review::{Operation, Request};
use serde_json::Value;

#[derive(Default)]
pub struct Mutation {
    pub patch: Patch,
    pub warnings: Vec<String>,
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
    let subject = Subject::new(kind, request.object.as_ref()?).filter(Subject::may_be_patched)?;
    if kind.is_pod() && !snapshot.operator.gates.on(Gate::PodInjection) {
        return None;
    }
    let plan = match request.operation {
        Operation::Create => subject.plan_creation(snapshot),
        Operation::Update if kind.mutable => {
            let old = Subject::new(kind, request.old_object.as_ref()?)?;
            update(
                &subject,
                &old,
                Cause::of(request.field_manager()),
                body,
                snapshot,
            )
        }
        _ => return None,
    };
    // Only a controller would read warnings about what a controller made.
    let warnings = if subject.object.metadata.controller().is_none() {
        warnings(&subject, &plan, snapshot)
    } else {
        Vec::new()
    };
    Some(Mutation {
        patch: Patch::between(&subject, &plan),
        warnings,
    })
}

fn update<'a>(
    subject: &Subject<'a>,
    old: &Subject<'a>,
    cause: Cause,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Plan<'a> {
    let hold = || subject.plan_hold(snapshot, old);
    match cause {
        Cause::SyncAnnotations => hold(),
        Cause::Roll(expected) => Some(subject.plan_roll(snapshot, old))
            .filter(|plan| plan.on_pod.fingerprint() == expected)
            .unwrap_or_else(hold),
        Cause::Apply => {
            let plan = subject.plan_update(snapshot, old);
            let brings_a_secret = plan.on_pod.secrets().any(|secret| !old.on_pod.has(secret));
            if plan.on_pod == old.on_pod || brings_a_secret || plainly_differs(subject, old) {
                return plan;
            }
            let hold = hold();
            if restores_template(subject, &hold, body) == Some(false) {
                plan
            } else {
                hold
            }
        }
    }
}

/// The usual deploy, told apart without a second pass.
fn plainly_differs(new: &Subject, old: &Subject) -> bool {
    let new = new.pod;
    let old = old.pod;
    new.labels() != old.labels()
        || !new
            .containers()
            .map(|c| (&*c.name, c.image.as_deref()))
            .eq(old.containers().map(|c| (&*c.name, c.image.as_deref())))
}

/// Whether putting our stored marks back gives the stored template, in which case the user has not changed it.
/// `None` if the objects nest too deep to compare.
fn restores_template(subject: &Subject, hold: &Plan, body: &str) -> Option<bool> {
    let request = Request::<Value>::parse(body).ok()?;
    let mut objects = [request.object?, request.old_object?];
    Patch::between(subject, hold).apply(&mut objects[0]).ok()?;
    let [new, old] = objects.map(|mut object| {
        let mut template = object.pointer_mut(subject.kind.pointer())?.take();
        // The API server leaves empty maps out.
        let metadata = template.get_mut("metadata").and_then(Value::as_object_mut);
        if let Some(metadata) = metadata {
            metadata.retain(|_, value| value.as_object().is_none_or(|map| !map.is_empty()));
        }
        Some(template)
    });
    Some(new == old)
}

fn warnings(subject: &Subject, plan: &Plan, snapshot: Snapshot) -> Vec<String> {
    let mut warnings = Vec::new();
    if !subject.kind.is_pod() && subject.object.metadata.annotation(|a| &a.inject).is_some() {
        warnings.push(format!(
            "{} has no effect here; move it to the Pod template",
            names::INJECT
        ));
    }
    for name in binding::awaited(snapshot.namespace, subject.pod) {
        let secret = names::default_secret(name);
        let waits = if plan.on_pod.has(&secret) {
            format!("; Pods will wait for Secret {secret}")
        } else {
            String::new()
        };
        warnings.push(format!(
            "{} {} does not exist yet{waits}",
            names::FLAGS_KIND,
            quoted(name)
        ));
    }
    for container in subject.pod.containers() {
        for variable in container
            .env
            .iter()
            .filter(|variable| values::is_our_key(&variable.name))
        {
            let reaches = |binding: &Binding| {
                let here = |entry: &marks::Entry| {
                    entry.secret == binding.secret && *entry.container == *container.name
                };
                binding.via != Via::EnvFrom || plan.on_pod.entries.iter().any(here)
            };
            let holds = |binding: &Binding| {
                snapshot
                    .namespace
                    .secret(&binding.secret)
                    .is_none_or(|secret| secret.live.contains(&variable.name))
            };
            if plan
                .bindings
                .iter()
                .any(|binding| reaches(binding) && holds(binding))
            {
                warnings.push(format!(
                    "env {} of container {} hides the flag of that name",
                    &*variable.name, &*container.name
                ));
            }
        }
    }
    warnings
}
