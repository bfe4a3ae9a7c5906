//! From GitLab to the Secret, while all is well.

use crate::{SECRET, SHARED, assert_has, team};
use serde_json::json;
use testbed::gitlab::{PROJECT, event};
use testbed::manifests::deployment;
use testbed::{Api, GitLab, Team, eventually, wait_until};

#[test]
fn the_secret_follows_gitlab_and_a_quiet_poll_writes_nothing() {
    let team = team();
    team.gitlab.set("old-cart", true);
    team.flags(
        "ff",
        json!({"flags": [{"name": "declared", "stage": "Beta"}]}),
        "Synced",
    );
    assert_eq!(
        team.data(SECRET),
        "FF_DECLARED=true FF_NEW_UI=false FF_OLD_CART=true"
    );
    let secret = team.get("Secret", SECRET);
    assert_eq!(secret["type"], "Opaque");
    assert_eq!(
        secret["metadata"]["labels"],
        json!({"reconcile.gitlab-feature-flags.icvr.xyz/managed": "true"})
    );
    assert_eq!(
        secret["metadata"]["annotations"]["argocd.argoproj.io/compare-options"],
        "IgnoreExtraneous"
    );
    assert_eq!(
        secret["metadata"]["ownerReferences"][0]["uid"],
        team.get("GitLabFeatureFlags", "ff")["metadata"]["uid"]
    );

    team.gitlab
        .project(PROJECT, |project| project.flags.remove("old-cart"));
    team.toggle(true, SECRET);
    assert_eq!(team.data(SECRET), "FF_DECLARED=true FF_NEW_UI=true");
    team.wait_for_events(
        "ff",
        &["FlagsChanged: Secret ff-secrets now has FF_NEW_UI=true"],
    );
    eventually(
        || team.status("ff")["flags"][1].take(),
        json!({"key": "FF_NEW_UI", "value": true, "reason": "new_ui is active in scope dev"}),
    );

    team.run(&deployment("web"));
    team.wait_for_delivered("ff", "AllCurrent");
    team.idle();
    let writes = team.writes();
    team.gitlab.wait_for_requests(6);
    assert_eq!(team.writes(), writes);
    assert_eq!(team.gitlab.data().seen.last().unwrap().status, 304);
}

#[test]
fn pages_a_path_a_sub_path_and_a_private_ca_work_together() {
    let team = Team::with(&SHARED.0, GitLab::start_private(), json!({}));
    for n in 0..250 {
        team.gitlab.set(&format!("flag_{n}"), n < 7);
    }
    team.flags("ff", json!({"gitlabProjectId": "team/app-1217"}), "Synced");
    let status = team.status("ff");
    assert_eq!(
        (&status["flagCount"], &status["enabledCount"]),
        (&json!(251), &json!(7))
    );
    assert_eq!(team.data(SECRET).split(' ').count(), 251);
}

#[test]
fn an_edited_or_deleted_secret_is_repaired_without_a_poll_or_a_rollout() {
    let team = team();
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    team.apply(&deployment("web"));
    team.patch(
        "Secret",
        SECRET,
        json!({"stringData": {"FF_NEW_UI": "true", "FF_MADE_UP": "true", "OTHER": "stays"}}),
    );
    eventually(|| team.data(SECRET), "FF_NEW_UI=false OTHER=stays");
    team.patch("Secret", SECRET, json!({"metadata": {"labels": null}}));
    wait_until("the label", || {
        team.get("Secret", SECRET)["metadata"]["labels"].is_object()
    });
    team.delete("Secret", SECRET);
    eventually(|| team.data(SECRET), "FF_NEW_UI=false");
    team.wait_for_both_loops();
    assert_eq!(
        (
            team.gitlab.requests_for(PROJECT),
            team.rollouts("Deployment", "web")
        ),
        (1, 0)
    );
}

#[test]
fn a_change_to_the_namespace_takes_effect_at_once() {
    let team = team();
    team.gitlab.set("new_ui", true);
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    assert_eq!(team.status("ff")["environmentSource"], "NamespaceName");
    let label = json!({"metadata": {"labels": {"icvr.xyz/deployment-environment": "Production"}}});
    team.cluster
        .api
        .patch(&Api::path("Namespace", "", &team.name), &label)
        .unwrap();
    eventually(|| team.status("ff")["environmentScope"].take(), "prd");
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");
}

#[test]
fn force_sync_fetches_and_suspend_holds() {
    let team = team();
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    team.flags("held", json!({"refreshInterval": "1h"}), "Synced");
    team.flags(
        "held",
        json!({"refreshInterval": "1h", "suspend": true}),
        "Suspended",
    );
    team.gitlab.set("new_ui", true);
    team.force_sync("ff");
    eventually(|| team.data(SECRET), "FF_NEW_UI=true");
    team.wait_for_both_loops();
    assert_eq!(team.data("held-secrets"), "FF_NEW_UI=false");
    team.flags("held", json!({"refreshInterval": "1h"}), "Synced");
    assert_eq!(team.data("held-secrets"), "FF_NEW_UI=true");
}

#[test]
fn a_push_is_a_hint_that_needs_the_token_and_bursts_are_merged() {
    let team = team();
    let operator = &SHARED.1;
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    wait_until("the hook's token", || {
        operator.hook(&team.name, r#"{"object_kind": "push"}"#.into()) == 200
    });
    team.gitlab.set("new_ui", true);
    assert_eq!(
        ["wrong", ""].map(|token| operator.hook(token, event(PROJECT))),
        [401; 2]
    );
    assert_eq!(operator.hook(&team.name, " ".repeat(20 << 20)), 200);
    team.wait_for_both_loops();
    assert_eq!(team.gitlab.requests_for(PROJECT), 1);

    let start = std::time::Instant::now();
    for _ in 0..200 {
        assert_eq!(operator.hook(&team.name, event(PROJECT)), 202);
    }
    eventually(|| team.data(SECRET), "FF_NEW_UI=true");
    let fetches = team.gitlab.requests_for(PROJECT) - 1;
    assert!(
        fetches as f64 <= 1.0 + start.elapsed().as_secs_f64() * 2.0,
        "{fetches} fetches are more than two a second"
    );
}

#[test]
fn two_hundred_resources_on_five_projects_cost_five_requests_an_interval() {
    let team = team();
    for id in 1..=5 {
        team.gitlab
            .project(id, |project| project.set("new_ui", true));
    }
    for n in 0..200 {
        team.apply(&team.resource(
            &format!("ff{n}"),
            json!({"gitlabProjectId": 1 + n % 5, "refreshInterval": "2s"}),
        ));
    }
    eventually(
        || {
            team.list("GitLabFeatureFlags")
                .iter()
                .filter(|one| one["status"]["enabledCount"] == 1)
                .count()
        },
        200,
    );
    // The first resource can reach the operator before its store does, and then has Events about that too.
    let is_creation = |event: &serde_json::Value| event["reason"] == "SecretCreated";
    eventually(
        || team.list("Event").into_iter().filter(is_creation).count(),
        200,
    );
    eventually(
        || {
            team.list("GitLabFeatureFlags")
                .iter()
                .filter(|one| one["status"]["conditions"][1]["status"] == "True")
                .count()
        },
        200,
    );
    team.gitlab.wait_for_requests(5);

    let start = std::time::Instant::now();
    let requests = team.gitlab.requests();
    let writes = team.writes();
    team.gitlab.wait_for_requests(15);
    // Jitter shortens an interval by a tenth at most, and the count starts in the middle of one.
    let made = team.gitlab.requests() - requests;
    let intervals = 1.0 + start.elapsed().as_secs_f64() / 1.8;
    assert!(
        made as f64 <= 5.0 * intervals.floor(),
        "{made} requests in {intervals} intervals"
    );
    assert_eq!(team.writes(), writes);
}

#[test]
fn a_missing_store_or_token_is_reported_until_it_is_there() {
    let team = team();
    let store = json!({"storeRef": {"name": "own", "kind": "GitLabStore"}});
    team.flags("ff", store, "StoreNotFound");
    let spec =
        json!({"url": format!("{}/", team.gitlab.url), "auth": {"secretRef": {"name": "token"}}});
    team.apply(&json!({"kind": "GitLabStore", "metadata": {"name": "own"}, "spec": spec}));
    assert_has(
        &team.wait_for_reason("ff", "TokenNotFound"),
        &["/token does not exist; create it"],
    );
    eventually(
        || team.get("GitLabStore", "own")["status"]["conditions"][0]["reason"].take(),
        "TokenNotFound",
    );
    team.apply(
        &json!({"kind": "Secret", "metadata": {"name": "token"}, "stringData": {"any": testbed::gitlab::TOKEN}}),
    );
    team.wait_for_reason("ff", "Synced");
}
