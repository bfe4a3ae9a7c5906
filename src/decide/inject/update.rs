//! Plans an update of a workload. A template that changes anyway may take new injected fields.

use super::replace::{self, Template};
use super::{cause::Cause, injectable::Injectable, plan::Plan, reload};
use crate::model::state::Snapshot;

pub struct Update<'a> {
    pub plan: Plan<'a>,
    /// True if the update asked only for earlier checksums, as `rollout undo` can, and so changes nothing.
    pub is_undone: bool,
}

pub fn plan<'a>(
    new: &Injectable<'a>,
    old: &Injectable<'a>,
    cause: Cause,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Update<'a> {
    let mut update = match cause {
        Cause::Apply => {
            let mut update = plan_apply(new, old, body, snapshot);
            // Only the workload controller may write this annotation, and `rollout undo` brings an earlier value.
            let record = &mut update.plan.on_workload.health_baselines;
            *record = record.and(old.on_workload.health_baselines);
            return update;
        }
        Cause::SyncAnnotations | Cause::Roll(..) => Update {
            plan: new.plan_unchanged(snapshot, old),
            is_undone: false,
        },
    };
    if let Cause::Roll(expected, options) = cause {
        let rolled = new.plan_roll(snapshot, old, options);
        if rolled.on_pod.fingerprint() == expected && rolled.on_pod != old.on_pod {
            update.plan = rolled;
        }
    }
    update
}

fn plan_apply<'a>(
    new: &Injectable<'a>,
    old: &Injectable<'a>,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Update<'a> {
    let plan = new.plan_update(snapshot, old);
    let brings_a_secret = plan.on_pod.secrets().any(|secret| !old.on_pod.has(secret));
    let asks_for_other_checksums =
        !new.on_pod.checksums.0.is_empty() && new.on_pod.checksums != old.on_pod.checksums;
    let drops_reloaders_fields = !plan.bindings.is_empty()
        && replace::count_of_reloaders_fields(new.pod)
            < replace::count_of_reloaders_fields(old.pod);
    let is_plain =
        plan.on_pod == old.on_pod && !asks_for_other_checksums && !drops_reloaders_fields;
    if is_plain || is_reloaded(new, old) || brings_a_secret || plainly_differs(new, old) {
        return Update {
            plan,
            is_undone: false,
        };
    }
    let mut unchanged = new.plan_unchanged(snapshot, old);
    match replace::compare(new, &unchanged, asks_for_other_checksums, body) {
        Some(Template::Changed) => {
            return Update {
                plan,
                is_undone: false,
            };
        }
        Some(Template::Unchanged(restored)) => unchanged.restored = restored,
        // If the templates cannot be compared, the safer guess is to start no rollout.
        None => {}
    }
    Update {
        plan: unchanged,
        is_undone: asks_for_other_checksums,
    }
}

/// Returns true if this update is Reloader's restart for a Secret of ours.
fn is_reloaded(new: &Injectable, old: &Injectable) -> bool {
    let has_new_hash = |secret: &str| {
        reload::reloaded_hash(new.pod, secret)
            .is_some_and(|hash| Some(hash) != reload::reloaded_hash(old.pod, secret))
    };
    new.on_pod.checksums == old.on_pod.checksums
        && new.pod.secrets().any(has_new_hash)
        && !plainly_differs(new, old)
}

/// Returns true if the labels or the containers' names or images differ, so the usual deploy needs no second parse.
fn plainly_differs(new: &Injectable, old: &Injectable) -> bool {
    fn images<'a>(injectable: &Injectable<'a>) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
        injectable
            .pod
            .containers()
            .map(|container| (&*container.name, container.image.as_deref()))
    }
    new.pod.labels() != old.pod.labels() || !images(new).eq(images(old))
}
