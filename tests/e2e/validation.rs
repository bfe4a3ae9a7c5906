//! What kubectl shows when a resource is applied.

use crate::{SECRET, SHARED, assert_has, team};
use serde_json::{Value, json};
use testbed::manifests::deployment;

#[test]
fn a_bad_resource_is_refused_with_every_fault() {
    let team = team();
    let flags = json!([{"name": "New UI", "stage": "Beta"}, {"name": "a-b", "stage": "GA"}, {"name": "a_b", "stage": "GA"}]);
    let bad = team.resource(
        "ff",
        json!({"gitlabProjectId": 0, "refreshInterval": "soon", "flags": flags}),
    );
    let fields = [
        "spec.gitlabProjectId: ",
        "spec.refreshInterval: ",
        "spec.flags[0].name: ",
        "spec.flags[2].name: ",
    ];
    assert_has(&team.kubectl("apply -f -", &bad).failed(), &fields);
    assert_has(&team.try_apply(&bad).unwrap_err().message, &fields);
    assert!(team.get("GitLabFeatureFlags", "ff").is_null());
}

#[test]
fn a_bad_store_is_refused_without_its_password() {
    let team = team();
    let spec = json!({"url": "https://me:hunter2@gitlab.example.com", "auth": {"secretRef": {"name": "token"}}});
    for (kind, namespace) in [("GitLabStore", &*team.name), ("ClusterGitLabStore", "")] {
        let store = json!({"kind": kind, "metadata": {"name": "with-password"}, "spec": spec});
        let message = team
            .cluster
            .api
            .apply(namespace, &store)
            .unwrap_err()
            .message;
        assert!(
            message.contains("spec.url") && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn what_may_come_right_draws_a_warning() {
    let team = team();
    let early = team.resource("ff", json!({"storeRef": {"name": "later"}}));
    let output = SHARED.0.kubectl(
        &["apply", "--dry-run=server", "-f", "-"],
        &early.to_string(),
    );
    assert_has(&output.stderr, &["later does not exist yet", "anywhere"]);
    output.ok();

    team.flags("ff", json!({}), "Synced");
    let rival = team.resource("renamed", json!({"targetSecretName": SECRET}));
    assert_has(
        &team.kubectl("apply -f -", &rival).stderr,
        &["Warning: Secret ff-secrets is held by"],
    );
    team.wait_for_reason("renamed", "SecretConflict");
    team.apply(&deployment("web"));
    team.idle();
    assert_has(
        &team.kubectl("delete glff ff", &Value::Null).stderr,
        &["Warning: its flags are still used by Deployment/web"],
    );
    team.wait_for_reason("renamed", "Synced");
    team.idle();
    assert_eq!(team.rollouts("Deployment", "web"), 0);
}

#[test]
fn a_secret_that_is_not_ours_is_never_written_or_injected() {
    let team = team();
    team.flags("ff", json!({"gitlabProjectId": 7}), "ProjectNotFound");
    let foreign = team.apply(
        &json!({"kind": "Secret", "metadata": {"name": SECRET}, "stringData": {"password": "x"}}),
    );
    let claim = team.try_apply(&team.resource("other", json!({"targetSecretName": SECRET})));
    assert_has(
        &claim.unwrap_err().message,
        &["spec.targetSecretName", "is not ours"],
    );

    team.gitlab
        .project(7, |project| project.set("new_ui", true));
    team.wait_for_reason("ff", "SecretConflict");
    // A dry run, because a workload that is admitted before the webhook's cache has that status keeps its entry.
    let dry_run = team.path("Deployment", "") + "?dryRun=All";
    let admitted = || team.cluster.api.post(&dry_run, &deployment("web")).unwrap();
    testbed::eventually(|| testbed::manifests::env_from(&admitted()), "own");
    assert_eq!(team.get("Secret", SECRET), foreign);
}

#[test]
fn kubectl_shows_and_explains_the_kinds() {
    let team = team();
    team.gitlab.set("dark_mode", true);
    team.flags("ff", json!({}), "Synced");
    let table = team
        .kubectl("get glff", &Value::Null)
        .ok()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    assert_has(
        &table,
        &[
            "PROJECT SCOPE ENABLED",
            "READY REASON AGE DELIVERED",
            "ff 1217 dev 1 2 True Synced",
        ],
    );
    testbed::wait_until("the store", || {
        team.kubectl(&format!("get cgls {}", team.name), &Value::Null)
            .ok()
            .contains("Synced")
    });
    assert_has(
        &team
            .kubectl("explain glff.spec.reload.grace", &Value::Null)
            .ok(),
        &["Reloader"],
    );
}
