//! Delivered: what the Pods really have. The tests play the kubelet.

use crate::{SECRET, SHARED, assert_has, glff, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::manifests::{deployment, env_from, merged, workload};
use testbed::{Cluster, Team, eventually, run, wait_until};

#[test]
fn delivered_turns_false_with_the_flags_and_a_settled_namespace_costs_nothing() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.wait_for_delivered("ff", "NoWorkloads");
    team.run(&deployment("web"));
    team.wait_for_delivered("ff", "AllCurrent");
    let deliveries = || SHARED.1.metric("glff_delivery_seconds_count").unwrap();
    let before = deliveries();

    let mut versions = team.cluster.api.watch(&team.path("GitLabFeatureFlags", ""));
    team.toggle(true, SECRET);
    let first = versions
        .find(|resource| resource["status"]["enabledCount"] == 1)
        .unwrap();
    assert_eq!(first["status"]["conditions"][1]["reason"], "InProgress");
    team.wait_until_behind("ff", "web", "being replaced");
    team.finish_rollout("web");
    team.kubectl(
        "wait glff/ff --for=condition=Delivered --timeout=60s",
        &Value::Null,
    )
    .ok();
    wait_until("the histogram", || deliveries() > before);

    team.idle();
    let settled = (team.writes(), team.pod_lists());
    team.gitlab.wait_for_requests(8);
    assert_eq!((team.writes(), team.pod_lists()), settled);
    assert_eq!(team.rollouts("Deployment", "web"), 1);
}

#[test]
fn the_pods_of_an_unknown_controller_are_behind_until_they_are_replaced_and_keep_the_secret() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.apply(&workload("ReplicaSet", "theirs", json!({})));
    eventually(|| team.start_pods("theirs"), 1);
    team.wait_until_kept(SECRET, "theirs");
    team.toggle(true, SECRET);
    assert_has(
        &team.wait_for_delivered("ff", "Behind"),
        &["ReplicaSet/theirs", "replace its Pods"],
    );
    team.kubectl("delete pods --all", &Value::Null).ok();
    eventually(|| team.start_pods("theirs"), 1);
    team.wait_for_delivered("ff", "AllCurrent");
}

#[test]
fn two_resources_of_one_project_cost_one_rollout_a_toggle() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.flags("second", json!({}), "Synced");
    team.apply(&deployment("web"));
    assert_eq!(team.rollouts("Deployment", "web"), 0);
    for toggle in 1..=12 {
        team.toggle(toggle % 2 == 1, SECRET);
        wait_until("the rollout", || {
            team.get("Deployment", "web")["metadata"]["generation"].as_u64() > Some(toggle)
        });
    }
    team.idle();
    assert_eq!(team.events("web").matches("Restarted").count(), 12);
}

#[test]
fn an_own_entry_for_another_version_draws_a_warning_and_is_not_restarted() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    let container = json!({"name": "web", "image": "registry.example.com/web:1", "envFrom": [{"secretRef": {"name": SECRET}}]});
    team.run(&workload("Deployment", "old", json!({"metadata": {"labels": {"app.kubernetes.io/version": "1.4"}}, "spec": {"containers": [container]}})));
    team.wait_until_kept(SECRET, "old");
    let versions = json!([{"since": "1.4", "stage": "Alpha"}, {"since": "2.0", "stage": "GA"}]);
    let applied = team.kubectl(
        "apply --server-side -f -",
        &team.resource(
            "ff",
            json!({"flags": [{"name": "new_ui", "versions": versions}]}),
        ),
    );
    assert_has(&applied.stderr, &["Deployment/old", "ff-secrets-v1-4-0"]);
    assert_has(
        &team.wait_for_delivered("ff", "Behind"),
        &["remove that entry"],
    );
    team.idle();
    assert_eq!(team.rollouts("Deployment", "old"), 0);
}

#[test]
fn sync_reports_a_fetch_that_fails() {
    let team = team();
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    let sync = |rest: &str| {
        run(
            glff(&format!("sync glff/ff -n {} {rest}", team.name))
                .env("KUBECONFIG", team.cluster.kubeconfig()),
            "",
        )
    };
    team.gitlab.set("new_ui", true);
    assert_has(&sync("--wait").ok(), &["no workload uses"]);
    assert_eq!(team.data(SECRET), "FF_NEW_UI=true");
    team.gitlab.set("new_ui", false);
    sync("").ok();
    eventually(|| team.data(SECRET), "FF_NEW_UI=false");
    team.gitlab.fail(testbed::gitlab::Fault::Status(403));
    let refused = sync("--wait");
    assert!(
        refused.code == Some(1) && refused.stderr.contains("Forbidden"),
        "{refused:?}"
    );
}

#[test]
fn a_pod_that_started_while_the_operator_was_down_gets_its_flags() {
    with_own_cluster(Cluster::installed, |cluster| {
        let first = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", json!({"inject": {"mode": "Pod"}}), "Synced");
        team.run(&deployment("web"));
        team.wait_for_delivered("ff", "AllCurrent");
        first.stop();
        team.run(&merged(team.get("Deployment", "web"), json!({"metadata": {"managedFields": null, "resourceVersion": null}, "spec": {"replicas": 2}})));
        let sources = || {
            team.pods("web")
                .iter()
                .map(env_from)
                .collect::<std::collections::BTreeSet<_>>()
        };
        assert_eq!(sources().len(), 2);

        let _second = operator(cluster, &[]);
        team.wait_for_events("web", &["Restarted: a Pod was admitted without"]);
        team.finish_rollout("web");
        team.wait_for_delivered("ff", "AllCurrent");
        assert_eq!(
            (
                Vec::from_iter(sources()),
                team.rollouts("Deployment", "web")
            ),
            (vec!["own,ff-secrets".into()], 1)
        );

        // Nobody here uses this kind, so losing it must stop nothing.
        cluster
            .kubectl(&["delete", "crd", "gitlabstores.icvr.xyz"], "")
            .ok();
        wait_until("the operator to find it gone", || {
            cluster
                .audit_of("/gitlabstores?")
                .iter()
                .any(|entry| entry.code == 404)
        });
        team.toggle(true, SECRET);
        eventually(|| team.rollouts("Deployment", "web"), 2);
    });
}
