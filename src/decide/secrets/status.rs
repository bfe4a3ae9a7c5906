//! Builds the patches of a resource's status. The sync loop and the workload controller each write their own
//! conditions, and only when something changes.

use super::conditions::{self, SecretState};
use crate::api::{
    Condition, Contents, DeliveredReason, Outcome, Oversized, Readiness, ReadyWhen, Reason,
    Summary, Warning, Workloads,
};
use crate::model::flags::{environment::Environment, files::TooLarge};
use crate::model::state::{Changelog, Resource, Snapshot, Source, StoredStatus, digest};
use crate::text::cut;
use jiff::Timestamp;
use serde_json::{Value, json};

/// What one reconcile has found.
pub struct Reconciled {
    pub outcome: Outcome,
    /// What did not fit into the files, unless another write has failed.
    pub too_large: Option<TooLarge>,
    /// What status should say of the Secrets, or `None` to leave that as it is.
    pub contents: Option<Contents>,
    /// True if what the `force-sync` annotation asks for has been done, or cannot be done.
    pub answers_force_sync: bool,
}

/// Returns the sync loop's patch, which covers everything but `workloads` and `deliveredUpTo`, or `None` if status says
/// all of that already.
pub fn sync_patch(
    resource: &Resource,
    environment: &Environment,
    report: Reconciled,
    ready_when: ReadyWhen,
    snapshot: Snapshot,
) -> Option<Value> {
    let stored = &resource.status;
    let is_out_of_sight = report.outcome.reason == Reason::NamespaceNotServed && stored.has_flags;
    let secret = match secret_state(resource, environment, snapshot) {
        SecretState::Missing if is_out_of_sight => SecretState::HasOtherValues,
        secret => secret,
    };
    let is_optional = resource
        .config
        .as_ref()
        .is_some_and(|config| config.inject.optional);
    let is_waited_for = secret == SecretState::Missing && !is_optional && !report.outcome.ready;
    let environment = Some(environment).filter(|_| resource.config.is_some());
    let force_sync = if report.answers_force_sync {
        &resource.force_sync
    } else {
        &stored.observed_force_sync
    };
    let summary = Summary {
        readiness: Readiness::new(
            &conditions::of_resource(
                &report.outcome,
                report.too_large.is_some(),
                secret,
                ready_when,
            ),
            resource.generation,
            stored.transitions,
            snapshot.now,
        ),
        environment_source: environment.map(|environment| format!("{:?}", environment.source)),
        environment_scope: environment.map(|environment| environment.scope.to_string()),
        secret_name: Some(cut(resource.secret_names.target.to_string(), 253)),
        missing_secret: is_waited_for.then(|| cut(injected_secret(resource).into(), 253)),
        oversized: oversized(resource, &report),
        observed_force_sync: force_sync.as_deref().map(String::from),
    };
    let mut contents = under_this_scope(resource, environment, report.contents, snapshot)
        .filter(|contents| digest(contents) != stored.contents);
    if contents.is_none() && digest(&summary) == stored.summary {
        return None;
    }
    // Delivered is reset in the same write, so that nobody ever sees new flags beside the verdict on the old ones.
    let has_new_values = contents.as_ref().is_some_and(|contents| {
        let lets_a_key_go = contents.rejected.iter().flatten().count() < stored.rejected.len();
        lets_a_key_go || StoredStatus::digest_of_values(contents) != stored.values
    });
    let delivered = (has_new_values && resource.is_tracked()).then(|| {
        resource.next_delivered(
            DeliveredReason::InProgress,
            "the flags have changed, and are on their way to the Pods",
            snapshot.now,
        )
    });

    if let Some(contents) = contents.as_mut().filter(|_| !stored.overridden.is_empty()) {
        let warnings = contents.warnings.get_or_insert_default();
        warnings.splice(..0, stored.overridden.iter().cloned());
    }
    // A trial that ends without a change leaves Pods with its values, so what had been delivered no longer is.
    let has_cancelled_a_trial = stored.has_trial
        && has_new_values
        && contents
            .as_ref()
            .is_some_and(|contents| stored.delivered_up_to >= contents.last_change_time);
    let mut fields = json!(summary);
    if has_cancelled_a_trial {
        fields["deliveredUpTo"] = Value::Null;
    }
    for (name, value) in json!(contents).as_object().into_iter().flatten() {
        fields[name] = value.clone();
    }
    let mut conditions = summary.readiness.conditions;
    if stored.reason.is_none() {
        conditions.splice(1..1, delivered);
        fields["conditions"] = json!(conditions);
        return Some(json!({"metadata": {"uid": resource.uid}, "status": fields}));
    }
    // This is a JSON patch, because a merge patch would replace the whole list of conditions, including
    // the workload controller's.
    let mut patch = vec![json!({"op": "replace", "path": "/metadata/uid", "value": resource.uid})];
    for (name, value) in fields.as_object().into_iter().flatten() {
        match name.as_str() {
            "conditions" => patch.extend(set_sync_conditions(resource, &conditions)),
            _ => {
                patch.push(json!({"op": "add", "path": format!("/status/{name}"), "value": value}))
            }
        }
    }
    patch.extend(delivered.map(|delivered| set_delivered(resource, &delivered)));
    // The workload controller may be adding Delivered, which moves the conditions after it.
    if stored.delivered.is_none() {
        patch.push(if_unchanged(resource));
    }
    Some(patch.into())
}

/// The files stay short of GitLab's flags for as long as GitLab gives no list, so status goes on saying that.
fn oversized(resource: &Resource, report: &Reconciled) -> Option<Oversized> {
    match (&report.too_large, report.outcome.reason) {
        (Some(too_large), _) => Some(too_large.for_status()),
        (None, Reason::Synced | Reason::SecretWriteFailed) => None,
        (None, _) if !resource.secret_names.has_files() => None,
        (None, _) => resource.status.oversized.as_deref().cloned(),
    }
}

/// Returns the operations that put Ready first and the other conditions after Delivered, so that Ready and Delivered
/// keep the places that scripts know.
fn set_sync_conditions(resource: &Resource, conditions: &[Condition]) -> Vec<Value> {
    let Some((ready, last)) = conditions.split_first() else {
        return Vec::new();
    };
    let stored = &resource.status;
    let after_delivered = format!(
        "/status/conditions/{}",
        1 + usize::from(stored.delivered.is_some())
    );
    let mut patch = vec![json!({"op": "replace", "path": "/status/conditions/0", "value": ready})];
    for _ in 0..stored.last_conditions {
        patch.push(json!({"op": "remove", "path": after_delivered}));
    }
    for condition in last {
        patch.push(json!({"op": "add", "path": "/status/conditions/-", "value": condition}));
    }
    patch
}

/// Returns the name of the Secret that a workload with no version gets.
fn injected_secret(resource: &Resource) -> &str {
    resource.secret_names.secret_for(None)
}

fn secret_state(resource: &Resource, environment: &Environment, snapshot: Snapshot) -> SecretState {
    let namespace = snapshot.namespace;
    let is_its_source = |source: &Source| {
        let project = resource.source.as_ref().map(|(_, project)| project);
        project == Some(&source.project) && source.scope == environment.scope
    };
    let has_values = |name| {
        let source = namespace
            .secret(name)
            .and_then(|secret| secret.source.as_ref());
        namespace.is_filled(name) && source.is_none_or(is_its_source)
    };
    if namespace.secret(injected_secret(resource)).is_none() {
        SecretState::Missing
    } else if resource.secret_names.names().all(has_values) {
        SecretState::HasValues
    } else {
        SecretState::HasOtherValues
    }
}

/// Returns the workload controller's patch. The patch fails if the resource has changed, so that a verdict on earlier
/// flags never lands beside later ones.
pub fn delivered_patch(
    resource: &Resource,
    delivered: &Condition,
    workloads: Option<&Workloads>,
    overridden: &[Warning],
    delivered_up_to: Option<Timestamp>,
) -> Value {
    let mut patch = vec![
        if_unchanged(resource),
        set_delivered(resource, delivered),
        json!({"op": "add", "path": "/status/workloads", "value": workloads}),
        json!({"op": "add", "path": "/status/deliveredUpTo", "value": delivered_up_to}),
    ];
    let stored = &resource.status;
    if stored.has_other_warnings {
        let path = "/status/warnings/0";
        patch.extend(
            stored
                .overridden
                .iter()
                .map(|_| json!({"op": "remove", "path": path})),
        );
        patch.extend(
            overridden
                .iter()
                .rev()
                .map(|one| json!({"op": "add", "path": path, "value": one})),
        );
    } else if *stored.overridden != *overridden {
        let warnings = (!overridden.is_empty()).then_some(overridden);
        patch.push(json!({"op": "add", "path": "/status/warnings", "value": warnings}));
    }
    patch.into()
}

fn if_unchanged(resource: &Resource) -> Value {
    json!({"op": "replace", "path": "/metadata/resourceVersion", "value": resource.resource_version.to_string()})
}

fn set_delivered(resource: &Resource, delivered: &Condition) -> Value {
    let op = if resource.status.delivered.is_some() {
        "replace"
    } else {
        "add"
    };
    json!({"op": op, "path": "/status/conditions/1", "value": delivered})
}

/// Returns the contents to report, so that status never lists the values of another project or scope under this one.
fn under_this_scope(
    resource: &Resource,
    environment: Option<&Environment>,
    contents: Option<Contents>,
    snapshot: Snapshot,
) -> Option<Contents> {
    let (Some(environment), Some((_, project))) = (environment, &resource.source) else {
        return contents;
    };
    let stages = &resource.status.stages;
    let without_values = Contents {
        stages: (!stages.is_empty()).then(|| stages.to_vec()),
        history: snapshot
            .namespace
            .changelog_of(resource)
            .and_then(Changelog::for_status),
        ..Contents::default()
    };
    let target = &resource.secret_names.target;
    let secret = snapshot
        .namespace
        .secret(target)
        .filter(|secret| secret.may_be_adopted_by(&resource.name));
    match secret.and_then(|secret| secret.source.as_ref()) {
        Some(source) if source.project != *project || source.scope != environment.scope => {
            let message = format!(
                "Secret {target} still holds the flags of project {} in scope {}; no further workload gets it until GitLab has answered for this spec",
                source.project, source.scope
            );
            Some(Contents {
                warnings: Some(vec![Warning::new("PreviousValues", message)]),
                ..without_values
            })
        }
        None if contents.is_none()
            && resource
                .status
                .environment
                .as_ref()
                .is_some_and(|stored| stored.scope != environment.scope) =>
        {
            Some(without_values)
        }
        _ => contents,
    }
}
