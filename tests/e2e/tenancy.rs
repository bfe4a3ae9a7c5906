//! No namespace gets a project, a token or a cached answer that it was not given.

use crate::{SECRET, assert_has, team};
use serde_json::{Value, json};
use testbed::gitlab::{PROJECT, TOKEN};
use testbed::manifests::deployment;
use testbed::{OPERATOR, Team, eventually, wait_until};

fn allow(team: &Team, projects: Value) {
    team.set_store(json!({"allow": [{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": team.name}}, "projects": projects}]}));
}

fn own_store(team: &Team, auth: Value) -> Value {
    let spec = json!({"url": team.gitlab.url, "auth": {"secretRef": auth}});
    json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabStore", "metadata": {"name": "own"}, "spec": spec})
}

#[test]
fn allow_is_checked_at_admission_and_a_permission_taken_back_takes_effect() {
    let (team, stranger) = (team(), team());
    allow(&team, json!(["team/*"]));
    let allowed = json!({"gitlabProjectId": "team/app-1217"});
    // A dry run: a try that got in ahead of the new store would make the rest updates, which keep their old faults.
    let dry_run = stranger.path("GitLabFeatureFlags", "") + "?dryRun=All";
    let probe = team.resource("ff", json!({"gitlabProjectId": 99}));
    wait_until("the store", || {
        team.cluster.api.post(&dry_run, &probe).is_err()
    });
    assert_has(
        &stranger
            .try_apply(&team.resource("other", allowed.clone()))
            .unwrap_err()
            .message,
        &["does not allow namespace"],
    );
    for project in [
        "1217",
        "team-b/app",
        "team/../other/app",
        "team%2F..%2Fother",
        "team/./app",
        "team/app?x=",
    ] {
        let refusal = team
            .try_apply(&team.resource("ff", json!({"gitlabProjectId": project})))
            .unwrap_err();
        assert_has(&refusal.message, &["spec.gitlabProjectId"]);
    }
    team.flags("ff", allowed.clone(), "Synced");
    team.flags(
        "witness",
        json!({"gitlabProjectId": "team/app-1217", "storeRef": {"name": stranger.name}, "inject": null}),
        "Synced",
    );

    allow(&team, json!([7]));
    team.wait_for_reason("ff", "NotAllowed");
    team.gitlab.set("new_ui", true);
    stranger.idle();
    assert_eq!(
        (team.data(SECRET), team.admitted(&deployment("web"))),
        ("FF_NEW_UI=false".into(), "own".into())
    );
    allow(&team, json!(["team/app-1217"]));
    eventually(|| team.data(SECRET), "FF_NEW_UI=true");
}

#[test]
fn a_project_that_moved_out_of_the_allowed_group_is_not_read() {
    let team = team();
    team.gitlab.project(PROJECT, |project| {
        project
            .old_paths
            .push(std::mem::replace(&mut project.path, "secret/app".into()))
    });
    allow(&team, json!(["team/*"]));
    team.flags(
        "ff",
        json!({"gitlabProjectId": "team/app-1217"}),
        "NotAllowed",
    );
    assert_has(&team.wait_for_reason("ff", "NotAllowed"), &["has moved"]);
    assert!(team.get("Secret", SECRET).is_null());
}

#[test]
fn an_answer_is_never_shared_between_credentials() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.gitlab
        .data()
        .tokens
        .insert("glpat-sees-nothing".into(), Some(Vec::new()));
    team.apply(
        &json!({"kind": "Secret", "metadata": {"name": "token"}, "stringData": {"token": "glpat-sees-nothing"}}),
    );
    team.apply(&own_store(&team, json!({"name": "token"})));
    team.flags(
        "weak",
        json!({"storeRef": {"name": "own", "kind": "GitLabStore"}}),
        "ProjectNotFound",
    );
    assert!(team.get("Secret", "weak-secrets").is_null());
}

#[test]
fn a_namespace_reaches_no_other_namespaces_store_or_token() {
    let (team, stranger) = (team(), team());
    team.apply(
        &json!({"kind": "Secret", "metadata": {"name": "token"}, "stringData": {"token": TOKEN}}),
    );
    team.apply(&own_store(&team, json!({"name": "token"})));
    let own = json!({"storeRef": {"name": "own", "kind": "GitLabStore"}});
    team.flags("ff", own.clone(), "Synced");
    stranger.flags("ff", own, "StoreNotFound");
    assert!(
        stranger
            .try_apply(&own_store(
                &stranger,
                json!({"name": team.name, "namespace": OPERATOR})
            ))
            .is_err()
    );
    stranger.apply(&own_store(&stranger, json!({"name": team.name})));
    stranger.wait_for_reason("ff", "TokenNotFound");
    assert_eq!(stranger.gitlab.requests(), 0);
}

#[test]
fn whoever_sets_a_stores_url_must_be_able_to_read_its_token() {
    let team = team();
    let kubectl = |line: &str, input: &Value| team.kubectl(line, input);
    kubectl(
        "create role stores --verb=get,create,patch --resource=gitlabstores",
        &Value::Null,
    )
    .ok();
    kubectl(
        "create role mine --verb=get --resource=secrets --resource-name=mine",
        &Value::Null,
    )
    .ok();
    for role in ["stores", "mine"].iter() {
        kubectl(
            &format!("create rolebinding {role} --role={role} --user=developer"),
            &Value::Null,
        )
        .ok();
    }
    let apply = |store: &Value| kubectl("apply --as=developer -f -", store);
    wait_until("the roles", || {
        apply(&own_store(&team, json!({"name": "mine"}))).code == Some(0)
    });
    assert_has(
        &apply(&own_store(&team, json!({"name": "theirs"}))).failed(),
        &["spec.auth.secretRef", "may not read Secret theirs"],
    );

    kubectl("apply -f -", &own_store(&team, json!({"name": "theirs"}))).ok();
    kubectl("label --as=developer gls own team=a", &Value::Null).ok();
    let redirect = r#"patch --as=developer gls own --type=merge -p {"spec":{"url":"https://gitlab.example.com"}} --dry-run=server"#;
    assert_has(
        &kubectl(redirect, &Value::Null).failed(),
        &["may not read Secret theirs"],
    );
}
