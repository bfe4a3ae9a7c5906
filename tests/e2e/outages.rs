//! The operator, its webhook or the API server is away for a while.

use crate::{SECRET, assert_has, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::manifests::{deployment, merged};
use testbed::{Api, Cluster, OPERATOR, Team, eventually, wait_until};

#[test]
fn a_restart_rolls_nothing_and_what_changed_meanwhile_rolls_once() {
    with_own_cluster(Cluster::installed, |cluster| {
        let first = operator(cluster, &[]);
        let teams = ["Reloader", "Native", "None"].map(|strategy| {
            let team = Team::new(cluster);
            team.flags(
                "ff",
                json!({"reload": {"strategy": strategy, "grace": "1s"}}),
                "Synced",
            );
            team.apply(&deployment("web"));
            team
        });
        let rollouts = |name| {
            teams
                .each_ref()
                .map(|team| team.rollouts("Deployment", name))
        };
        let writes = || cluster.writes("");
        teams.iter().for_each(Team::idle);
        first.stop();

        let before = writes();
        let second = operator(cluster, &[]);
        teams.iter().for_each(Team::idle);
        assert_eq!((writes(), rollouts("web")), (before, [0; 3]));
        second.stop();

        for team in &teams {
            team.gitlab.set("new_ui", true);
            assert_eq!(team.admitted(&deployment("missed")), "own");
        }
        assert_eq!(rollouts("missed"), [0; 3]);
        let _third = operator(cluster, &[]);
        eventually(|| rollouts("web"), [1, 1, 0]);
        for team in teams.iter() {
            eventually(|| team.env_from("Deployment", "missed"), "own,ff-secrets");
        }
        teams.iter().for_each(Team::idle);
        assert_eq!((rollouts("web"), rollouts("missed")), ([1, 1, 0], [1; 3]));
    });
}

#[test]
fn with_the_operator_down_only_what_opted_in_is_blocked_and_namespaces_can_go() {
    with_own_cluster(Cluster::installed, |cluster| {
        let running = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", json!({}), "Synced");
        team.apply(&deployment("web"));
        team.apply(&merged(
            team.resource("held", json!({})),
            json!({"metadata": {"finalizers": ["example.com/hold"]}}),
        ));
        running.stop();

        assert_has(
            &team
                .try_apply(&team.resource("new", json!({})))
                .unwrap_err()
                .message,
            &["failed calling webhook"],
        );
        team.set_store(json!({"environments": {"qa": "qa"}}));
        assert_eq!(team.admitted(&deployment("open")), "own");
        let path = Api::path("Namespace", "", &team.name);
        cluster
            .api
            .patch(&path, &json!({"metadata": {"labels": {"gitlab-feature-flags.icvr.xyz/require-injection": "true"}}}))
            .unwrap();
        wait_until("mutation to fail closed", || {
            team.try_apply(&deployment("open")).is_err()
        });

        cluster.api.delete(&path);
        wait_until("the deletion", || {
            team.get("GitLabFeatureFlags", "held")["metadata"]["deletionTimestamp"].is_string()
        });
        team.patch(
            "GitLabFeatureFlags",
            "held",
            json!({"metadata": {"finalizers": null}}),
        );
        eventually(|| cluster.api.get(&path), Value::Null);
    });
}

#[test]
fn a_bypassed_webhook_grants_nothing_and_an_unreachable_one_is_reported() {
    with_own_cluster(Cluster::installed, |cluster| {
        let _operator = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.set_store(json!({"allow": [{"projects": [1217]}]}));
        team.gitlab
            .project(7, |project| project.set("private", true));
        let dead_port = testbed::free_port();
        cluster.edit_webhooks(|webhook| {
            webhook["clientConfig"]["service"]["port"] = dead_port.into();
            webhook["failurePolicy"] = "Ignore".into();
        });
        wait_until("the bypass", || {
            team.try_apply(&team.resource("bad", json!({"refreshInterval": "soon"})))
                .is_ok()
        });
        team.wait_for_reason("bad", "InvalidSpec");
        team.flags("greedy", json!({"gitlabProjectId": 7}), "NotAllowed");
        team.flags("ff", json!({"refreshInterval": "1ms"}), "Synced");
        assert_eq!(team.status("ff")["warnings"][0]["reason"], "SpecAdjusted");
        assert_eq!(team.list("Secret").len(), 1);
        assert_eq!(team.admitted(&deployment("web")), "own");
        team.wait_until_behind("ff", "web", "our webhook did not edit it");

        cluster.edit_webhooks(|webhook| {
            webhook["clientConfig"]["service"]["port"] = cluster.service_port().into()
        });
        eventually(|| team.env_from("Deployment", "web"), "own,ff-secrets");
        // An update is denied only for a fault that it brings in.
        team.patch(
            "GitLabFeatureFlags",
            "bad",
            json!({"spec": {"suspend": true}}),
        );
        let worse = team.try_apply(&team.resource(
            "bad",
            json!({"refreshInterval": "soon", "targetSecretName": "A"}),
        ));
        let message = worse.unwrap_err().message;
        assert!(
            message.contains("spec.targetSecretName") && !message.contains("spec.refreshInterval"),
            "{message}"
        );
    });
}

#[test]
fn we_outlast_a_restart_of_the_api_server() {
    with_own_cluster(Cluster::installed, |cluster| {
        let operator = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", json!({}), "Synced");
        team.apply(&deployment("web"));
        cluster.stop_api_server();
        team.gitlab.set("new_ui", true);
        wait_until("the Lease to lapse", || !operator.is_leader());
        assert_eq!(
            ["/healthz", "/readyz"].map(|probe| operator.admin(probe).0),
            [200; 2]
        );
        cluster.start_api_server();
        eventually(|| team.data(SECRET), "FF_NEW_UI=true");
        eventually(|| team.rollouts("Deployment", "web"), 1);
        team.flags("later", json!({"inject": null}), "Synced");
    });
}

#[test]
fn applying_install_yaml_again_changes_nothing() {
    with_own_cluster(Cluster::empty, |cluster| {
        let file = testbed::repository("deploy/install.yaml");
        let apply = || cluster.kubectl(&["apply", "-f", file.to_str().unwrap()], "");
        let first = apply();
        assert_eq!(first.stderr, "", "the restricted level draws no warning");
        let versions = || {
            cluster
                .kubectl(
                    &[
                        "get",
                        "-f",
                        file.to_str().unwrap(),
                        "-o",
                        "jsonpath={.items[*].metadata.resourceVersion}",
                    ],
                    "",
                )
                .ok()
        };
        cluster
            .kubectl(&["wait", "--for=condition=Established", "crd", "--all"], "")
            .ok();
        let _operator =
            testbed::Operator::launch(cluster, cluster.client(crate::GLFF).arg("serve"));
        let before = versions();
        apply().ok();
        assert_eq!(versions(), before);
        assert!(cluster.api.get(&Api::path("MutatingWebhookConfiguration", "", OPERATOR))["webhooks"][0]["clientConfig"]["caBundle"].is_string());
    });
}

#[test]
fn a_write_that_leaves_the_spec_alone_needs_no_operator() {
    with_own_cluster(Cluster::installed, |cluster| {
        let running = operator(cluster, &[]);
        let team = Team::new(cluster);
        let spec = json!({"url": team.gitlab.url, "auth": {"secretRef": {"name": "token"}}});
        let store = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabStore", "metadata": {"name": "own"}, "spec": spec});
        let resource = team.resource("ff", json!({"storeRef": {"name": "absent"}}));
        for object in [&store, &resource] {
            assert_eq!(
                team.apply(object)["status"],
                json!({"observedGeneration": -1})
            );
        }
        let again = team.kubectl("apply --server-side -f -", &resource);
        assert_has(&again.stderr, &["does not exist yet"]);
        running.stop();

        for (object, change) in [
            (store, json!({"url": "https://gitlab.example.com"})),
            (resource, json!({"suspend": true})),
        ] {
            let labelled = merged(
                object.clone(),
                json!({"metadata": {"labels": {"release": "2"}}}),
            );
            team.kubectl("apply --server-side --dry-run=server -f -", &object)
                .ok();
            team.apply(&labelled);
            let refusal = team
                .try_apply(&merged(labelled, json!({"spec": change})))
                .unwrap_err();
            assert_has(&refusal.message, &["failed calling webhook"]);
        }
    });
}

#[test]
fn a_resource_that_stays_ready_on_its_last_values_tells_everyone_else_of_the_failure() {
    let team = crate::team();
    team.set_store(json!({"readyWhen": "HasValues"}));
    team.flags("ff", json!({}), "Synced");
    team.gitlab.fail(testbed::gitlab::Fault::Status(401));
    assert_has(
        &team.wait_for_reason("ff", "LastKnownValues"),
        &["Unauthorized"],
    );
    let series = format!(
        r#"glff_resource_ready{{name="ff",namespace="{}",reason="Unauthorized"}}"#,
        team.name
    );
    eventually(|| crate::SHARED.1.metric(&series), Some(0.0));
    team.wait_for_events("ff", &["Unauthorized"]);
    let mut sync = team.cluster.client(crate::GLFF);
    let sync = testbed::run(sync.args(["sync", "ff", "--wait", "-n", &team.name]), "");
    assert_has(&sync.failed(), &["not delivered: Unauthorized"]);
    let health = crate::argo_cd::health(&team.get("GitLabFeatureFlags", "ff"));
    assert!(health.starts_with("Healthy Unauthorized"), "{health}");
}

#[test]
fn one_teams_polls_leave_room_for_another_teams_toggle() {
    let (busy, other) = (team(), team());
    other.set_store(json!({"url": busy.gitlab.url}));
    busy.gitlab.data().rate_limit = Some((40, 5));
    other.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    for project in 1..=10 {
        busy.gitlab
            .project(project, |project| project.set("a", true));
        busy.flags(
            &format!("ff{project}"),
            json!({"gitlabProjectId": project}),
            "Synced",
        );
    }
    eventually(|| busy.warnings("ff1"), ["PollingSlowed"]);
    busy.gitlab.wait_for_requests(45);
    busy.gitlab.set("new_ui", true);
    other.force_sync("ff");
    eventually(|| other.data(SECRET), "FF_NEW_UI=true");
    assert_eq!(other.warnings("ff"), [""; 0]);
    assert!(
        busy.gitlab
            .data()
            .seen
            .iter()
            .all(|seen| seen.status != 429)
    );
}
