//! Why a review got its answer, in words for the debug log. It is worked out only when that log is on.

use super::review::{Operation, Request};
use super::{cause::Cause, injectable::Injectable, update};
use crate::model::state::Snapshot;
use crate::model::workload::{Kind, view::Object};

pub fn explain<'a>(
    request: &'a Request<'a, Object<'a>>,
    body: &str,
    snapshot: Snapshot<'a>,
) -> String {
    let kind = Kind::named(&request.kind.group, &request.kind.kind);
    let read = |object: &'a Option<Object<'a>>| Injectable::new(kind?, object.as_ref()?);
    let Some(new) = read(&request.object) else {
        return "as it has no Pod spec that we know".into();
    };
    if !new.may_be_patched() {
        return "as another controller owns it, or it is being deleted".into();
    }
    let (write, plan, old) = match (request.operation, read(&request.old_object)) {
        (Operation::Create, _) => ("a create".into(), new.plan_creation(snapshot), None),
        (_, Some(old)) if new.kind.mutable => {
            let cause = Cause::of(request.field_manager());
            let write = match cause {
                Cause::Apply => format!("an update by {:?}", request.field_manager()),
                Cause::SyncAnnotations => "our own patch of its annotations".into(),
                Cause::Roll(..) => "our own patch for a rollout".into(),
            };
            (
                write,
                update::plan(&new, &old, cause, body, snapshot).plan,
                Some(old),
            )
        }
        _ => return "as its spec cannot change".into(),
    };
    let owner = new.pod.workload().filter(|_| new.kind.is_pod());
    let write = match owner {
        Some((kind, name)) => format!("{write} for {kind}/{name}"),
        None => write,
    };
    let mut secrets: Vec<_> = plan
        .bindings
        .iter()
        .map(|binding| &*binding.secret)
        .collect();
    for entry in &plan.on_pod.entries {
        // A trial's Secret has an entry and no binding.
        if !secrets.contains(&&*entry.secret) {
            secrets.push(&entry.secret);
        }
    }
    let served = match &secrets[..] {
        [] if new.pod.opts_out() => "it opts out".into(),
        [] => "no resource has a Secret to add to it".into(),
        secrets => format!("it is served by Secret {}", secrets.join(", ")),
    };
    let template = match old {
        Some(old) if old.on_pod != plan.on_pod => "; our part of its template changes, so it rolls",
        Some(_) => "; our part of its template stays",
        None => "",
    };
    format!("on {write}: {served}{template}")
}
