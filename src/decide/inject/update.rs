//! An update of a workload: whether its template changes anyway, and so may take new marks.

use super::marks::HealthyBefore;
use super::replace::{self, Template};
use super::review::Request;
use super::{cause::Cause, plan::Plan, reload, subject::Subject};
use crate::model::state::Snapshot;

use serde_json::value::RawValue;
use std::time::Duration;

/// For this long after a rollout of a healthy workload, missing Pods are put down to that rollout.
const ROLLOUT_TIME: Duration = Duration::from_mins(10);

pub struct Update<'a> {
    pub plan: Plan<'a>,
    /// It asked only for earlier checksums, as `rollout undo` can, and so changes nothing.
    pub is_undone: bool,
}

pub fn plan<'a>(
    new: &Subject<'a>,
    old: &Subject<'a>,
    cause: Cause,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Update<'a> {
    let mut update = match cause {
        Cause::Apply => return plan_apply(new, old, body, snapshot),
        Cause::SyncAnnotations | Cause::Roll(..) => Update {
            plan: new.plan_unchanged(snapshot, old),
            is_undone: false,
        },
    };
    if let Cause::Roll(expected, options) = cause {
        let mut rolled = new.plan_roll(snapshot, old, options);
        if rolled.on_pod.fingerprint() == expected && rolled.on_pod != old.on_pod {
            rolled.on_workload.healthy_before =
                healthy_before(&rolled, old, options.is_failing, body, snapshot);
            update.plan = rolled;
        }
    }
    update
}

fn plan_apply<'a>(
    new: &Subject<'a>,
    old: &Subject<'a>,
    body: &str,
    snapshot: Snapshot<'a>,
) -> Update<'a> {
    let mut plan = new.plan_update(snapshot, old);
    if is_reloaded(new, old) {
        plan.on_workload.healthy_before = healthy_before(&plan, old, false, body, snapshot);
        return Update {
            plan,
            is_undone: false,
        };
    }
    let brings_a_secret = plan.on_pod.secrets().any(|secret| !old.on_pod.has(secret));
    let asks_for_other_checksums =
        !new.on_pod.checksums.0.is_empty() && new.on_pod.checksums != old.on_pod.checksums;
    let drops_reloaders_marks = !plan.bindings.is_empty()
        && replace::count_of_reloaders_marks(new.pod) < replace::count_of_reloaders_marks(old.pod);
    let is_plain = plan.on_pod == old.on_pod && !asks_for_other_checksums && !drops_reloaders_marks;
    if is_plain || brings_a_secret || plainly_differs(new, old) {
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
        // Where it cannot be told, no rollout is the safer guess.
        None => {}
    }
    Update {
        plan: unchanged,
        is_undone: asks_for_other_checksums,
    }
}

/// Whether this is Reloader's restart for a Secret of ours.
fn is_reloaded(new: &Subject, old: &Subject) -> bool {
    let has_new_hash = |secret: &str| {
        reload::reloaded_hash(new.pod, secret)
            .is_some_and(|hash| Some(hash) != reload::reloaded_hash(old.pod, secret))
    };
    new.on_pod.checksums == old.on_pod.checksums
        && new.pod.secrets().any(has_new_hash)
        && !plainly_differs(new, old)
}

/// The mark for a workload that was healthy before this rollout, or before an unfinished one of ours. It takes a second
/// pass, which only rollouts pay for.
fn healthy_before<'a>(
    plan: &Plan<'a>,
    old: &Subject<'a>,
    is_failing: bool,
    body: &str,
    snapshot: Snapshot,
) -> Option<HealthyBefore<'a>> {
    if plan.bindings.is_empty() || !old.kind.restarts {
        return None;
    }
    let had = |secret: &str| old.pod.secrets().any(|had| had == secret);
    let checksums = plan.on_pod.checksums.0.iter();
    let changed = checksums.filter(|(secret, observed)| {
        had(secret) && old.on_pod.checksums.get(secret) != Some(*observed)
    });
    let mut secrets: Vec<_> = changed.map(|(secret, _)| secret.clone()).collect();

    let request = Request::<&RawValue>::parse(body).ok()?;
    let stored = request.old_object?.get();
    let pod_spec = old.kind.pod_spec_checksum(request.object?.get())?;
    if !is_failing && (old.kind.read_progress)(stored).ok()?.is_healthy() {
        return Some(HealthyBefore {
            pod_spec,
            at: snapshot.now,
            secrets,
        });
    }
    let earlier = old.on_workload.healthy_before.as_ref()?;
    // A change that fails by its timeout is taken back only after that.
    let reverting = plan
        .bindings
        .iter()
        .filter_map(|binding| binding.resource)
        .filter(|resource| resource.reverts());
    let patience = reverting
        .map(|resource| 2 * resource.reload().timeout)
        .fold(ROLLOUT_TIME, Duration::max);
    let is_still_rolling = snapshot.now.duration_since(earlier.at).unsigned_abs() < patience
        && old.kind.pod_spec_checksum(stored) == Some(earlier.pod_spec);
    secrets.extend(earlier.secrets.iter().cloned());
    secrets.sort();
    secrets.dedup();
    is_still_rolling.then_some(HealthyBefore {
        pod_spec,
        at: earlier.at,
        secrets,
    })
}

/// The usual deploy, told apart without a second pass.
fn plainly_differs(new: &Subject, old: &Subject) -> bool {
    fn images<'a>(subject: &Subject<'a>) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
        subject
            .pod
            .containers()
            .map(|container| (&*container.name, container.image.as_deref()))
    }
    new.pod.labels() != old.pod.labels() || !images(new).eq(images(old))
}
