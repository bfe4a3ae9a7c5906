//! No value of another environment reaches a Secret or a workload, and a doubtful one is never silent.

use crate::{SECRET, assert_has, glff, team};
use serde_json::{Value, json};
use testbed::gitlab::{Fault, PROJECT, TOKEN, flag};
use testbed::manifests::{deployment, workload};
use testbed::{Team, eventually, run};

const LABEL: &str = "gitlab-feature-flags.icvr.xyz/environment";

fn turn_on_in(team: &Team, scope: &str) {
    team.gitlab.project(PROJECT, |project| {
        project.flags.insert(
            "new_ui".into(),
            flag("new_ui", true, scope, "default", json!({})),
        )
    });
}

#[test]
fn gitlabs_usual_names_draw_a_warning_until_the_store_asks_for_them() {
    let team = team();
    turn_on_in(&team, "production");
    team.label_namespace(json!({"icvr.xyz/deployment-environment": "production"}));
    team.flags("ff", json!({}), "Synced");
    eventually(|| team.warnings("ff"), ["UnknownEnvironment"]);
    for command in ["env", "matrix"] {
        let line = format!("{command} --url {} --project 1217 -e prd", team.gitlab.url);
        assert_has(
            &run(glff(&line).env("GITLAB_TOKEN", TOKEN), "").stderr,
            &["UnknownEnvironment", "\"production\""],
        );
    }
    team.set_store(json!({"environmentNames": "Full"}));
    eventually(
        || (team.data(SECRET), team.warnings("ff")),
        ("FF_NEW_UI=true".to_owned(), Vec::new()),
    );
}

#[test]
fn a_label_that_is_gone_for_a_moment_changes_nothing() {
    let team = Team::named(&crate::SHARED.0, "payments");
    team.gitlab.set("new_ui", true);
    team.label_namespace(json!({LABEL: "prd"}));
    team.flags("ff", json!({}), "Synced");
    eventually(|| team.status("ff")["environmentScope"].take(), "prd");
    let secret = team.get("Secret", SECRET);
    team.label_namespace(json!({LABEL: null}));
    eventually(|| team.warnings("ff"), ["EnvironmentLost"]);
    team.idle();
    team.label_namespace(json!({LABEL: "prd"}));
    eventually(|| team.warnings("ff"), [""; 0]);
    assert_eq!(team.get("Secret", SECRET), secret);
}

#[test]
fn staging_is_no_wildcard_and_a_doubtful_name_draws_a_warning() {
    for (namespace, scope, warnings) in [
        ("staging", "staging", &[][..]),
        ("prod-test-results", "tst", &["AmbiguousEnvironment"]),
    ] {
        let team = Team::named(&crate::SHARED.0, namespace);
        turn_on_in(&team, "review/*");
        team.flags("ff", json!({}), "Synced");
        assert_eq!(
            (
                team.status("ff")["environmentScope"].take(),
                team.data(SECRET)
            ),
            (json!(scope), "FF_NEW_UI=false".into())
        );
        assert_eq!(team.warnings("ff"), warnings);
    }
}

#[test]
fn an_adopted_secret_of_another_scope_reaches_no_workload_and_status_says_whose_it_is() {
    let team = team();
    team.gitlab.set("new_ui", true);
    team.flags("ff", json!({}), "Synced");
    team.apply(&deployment("dev"));
    team.apply(&workload(
        "Deployment",
        "shop",
        json!({"metadata": {"labels": {"app": "shop"}}}),
    ));
    team.wait_until_kept(SECRET, "dev");
    team.delete("GitLabFeatureFlags", "ff");
    let production = |project| json!({"gitlabProjectId": project, "environmentScope": "prd", "inject": {"podSelector": {"matchLabels": {"app": "shop"}}}});
    team.flags("ff", production(1271), "ProjectNotFound");
    team.wait_for_both_loops();
    let status = team.status("ff");
    assert_has(
        &status["warnings"].to_string(),
        &["PreviousValues", "project 1217 in scope dev"],
    );
    assert_eq!(
        (&status["flags"], team.env_from("Deployment", "shop")),
        (&Value::Null, "own".into())
    );

    team.flags("ff", production(PROJECT), "Synced");
    eventually(|| team.env_from("Deployment", "shop"), "own,ff-secrets");
    assert_eq!(
        (team.data(SECRET), team.rollouts("Deployment", "shop")),
        ("FF_NEW_UI=false".into(), 1)
    );
}

#[test]
fn one_empty_answer_removes_no_key() {
    let team = team();
    team.flags(
        "ff",
        json!({"flags": [{"name": "new_ui", "stage": "Beta"}]}),
        "Synced",
    );
    let secret = team.get("Secret", SECRET);
    team.gitlab.fail(Fault::Body("[]".into()));
    team.gitlab.wait_for_requests(1);
    team.gitlab.fail(None);
    team.idle();
    assert_eq!(team.get("Secret", SECRET), secret);
}

#[test]
fn a_suspended_resource_warns_of_a_pin_keeps_an_edit_and_puts_its_secret_back() {
    let team = team();
    let spec = |pins: Value| json!({"suspend": true, "flags": [{"name": "new_ui", "stage": "Beta"}], "gates": pins});
    team.flags("ff", json!({}), "Synced");
    team.flags("ff", spec(json!([])), "Suspended");
    let pinned = team.kubectl(
        "apply --server-side --force-conflicts -f -",
        &team.resource("ff", spec(json!([{"name": "new_ui", "value": true}]))),
    );
    assert_has(&pinned.stderr, &["no effect while spec.suspend"]);
    eventually(|| team.warnings("ff"), ["SpecIgnored"]);
    team.patch(
        "Secret",
        SECRET,
        json!({"stringData": {"FF_BY_HAND": "true"}}),
    );
    team.wait_for_events("ff", &["an edit of Secret ff-secrets is kept"]);
    team.delete("Secret", SECRET);
    eventually(|| team.data(SECRET), "FF_BY_HAND=true FF_NEW_UI=false");
    let resumed = json!({"spec": {"suspend": false, "gates": null}});
    team.patch("GitLabFeatureFlags", "ff", resumed);
    eventually(|| team.data(SECRET), "FF_NEW_UI=false");
}

#[test]
fn check_reads_gitlabs_marks_on_a_namespace_among_its_files() {
    let name = "review-fix-prod-l-y8tfdo-1217-5";
    let spec = json!({"storeRef": {"name": "a"}, "gitlabProjectId": 1217});
    let resource = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabFeatureFlags", "metadata": {"name": "ff"}, "spec": spec});
    let is_doubted = |manifests: String| {
        let output = run(&mut glff(&format!("check -n {name} -f -")), manifests);
        (output.stdout + &output.stderr).contains("could mean another environment")
    };
    let namespace =
        testbed::manifests::agents_namespace("review/fix-prod-login", "review-fix-prod-l-y8tfdo");
    assert!(is_doubted(resource.to_string()));
    assert!(!is_doubted(format!("{resource}\n---\n{namespace}")));
}
