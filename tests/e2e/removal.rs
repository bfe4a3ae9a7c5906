//! Taking flags away leaves no Pod waiting for a Secret that is gone.

use crate::injection::naming;
use crate::{SECRET, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::manifests::{deployment, template, workload};
use testbed::{Api, Cluster, Team, eventually, wait_until};

#[test]
fn a_deleted_resource_leaves_its_secret_until_nothing_needs_it() {
    let team = team();
    let own = team.apply(&deployment("web"));
    assert_eq!(team.rollouts("Deployment", "web"), 0);
    team.flags("ff", json!({"reload": {"strategy": "Reloader"}}), "Synced");
    eventually(|| team.rollouts("Deployment", "web"), 1);
    team.finish_rollout("web");
    team.apply(&workload(
        "Job",
        "job",
        json!({"metadata": {"labels": {"workload": "job"}}}),
    ));

    team.delete("GitLabFeatureFlags", "ff");
    wait_until("the orphan", || team.is_orphan(SECRET));
    assert_eq!(
        (team.data(SECRET), team.env_from("Deployment", "web")),
        ("FF_NEW_UI=false".into(), "own,ff-secrets".into())
    );
    // Removal keeps the default minInterval from the backfill.
    eventually(|| team.env_from("Deployment", "web"), "own");
    let given_back = team.get("Deployment", "web");
    assert_eq!(given_back["spec"], own["spec"]);
    assert_eq!(
        given_back["metadata"]["annotations"]
            .as_object()
            .unwrap()
            .keys()
            .collect::<Vec<_>>(),
        ["deployment.kubernetes.io/revision"]
    );
    team.finish_rollout("web");
    team.wait_for_both_loops();
    assert!(team.is_orphan(SECRET), "the Job still needs it");
    team.delete("Job", "job");
    wait_until("the orphan to go", || team.get("Secret", SECRET).is_null());
    assert_eq!(team.rollouts("Deployment", "web"), 2);
}

#[test]
fn a_new_selector_a_new_secret_name_or_an_opt_out_costs_one_rollout() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    for name in ["web", "out"] {
        team.apply(&deployment(name));
        team.finish_rollout(name);
    }
    let out = team.apply(&workload("Deployment", "out", naming("false")));
    assert_eq!(
        template(&out)["metadata"]["annotations"],
        naming("false")["metadata"]["annotations"]
    );
    team.finish_rollout("out");

    team.flags("ff", json!({"targetSecretName": "renamed"}), "Synced");
    eventually(|| team.env_from("Deployment", "web"), "own,renamed");
    team.wait_for_both_loops();
    assert_eq!(
        team.data(SECRET),
        "FF_NEW_UI=false",
        "the old Pod still needs it"
    );
    team.finish_rollout("web");
    wait_until("the old Secret to go", || {
        team.get("Secret", SECRET).is_null()
    });

    team.flags(
        "ff",
        json!({"targetSecretName": "renamed", "inject": null}),
        "Synced",
    );
    eventually(|| team.env_from("Deployment", "web"), "own");
    assert_eq!(
        ["web", "out"].map(|name| team.rollouts("Deployment", name)),
        [2, 1]
    );
}

#[test]
fn a_resource_that_is_deleted_and_applied_again_keeps_its_priority_and_rolls_nothing() {
    let team = team();
    team.flags("shop-api", json!({"inject": {"priority": 10}}), "Synced");
    team.flags("shop-common", json!({}), "Synced");
    team.run(&deployment("web"));
    team.wait_until_kept("shop-api-secrets", "web");
    team.delete("GitLabFeatureFlags", "shop-api");
    wait_until("the orphan", || team.is_orphan("shop-api-secrets"));
    team.idle();
    team.flags("shop-api", json!({"inject": {"priority": 10}}), "Synced");
    team.idle();
    assert_eq!(
        (
            team.env_from("Deployment", "web"),
            team.rollouts("Deployment", "web")
        ),
        ("own,shop-common-secrets,shop-api-secrets".into(), 0)
    );
}

#[test]
fn a_job_alone_keeps_its_secret() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.apply(&workload("Job", "job", json!({})));
    team.wait_until_kept(SECRET, "job");
    team.delete("GitLabFeatureFlags", "ff");
    wait_until("the orphan", || team.is_orphan(SECRET));
    team.delete("Job", "job");
    wait_until("the orphan to go", || team.get("Secret", SECRET).is_null());
}

#[test]
fn a_deployment_that_is_restored_without_its_secret_waits_for_it() {
    let original = team();
    original.flags("ff", json!({}), "Synced");
    let mut backup = original.apply(&deployment("web"));
    backup["metadata"] = json!({"name": "web"});
    let team = team();
    team.apply(&backup);
    team.wait_for_both_loops();
    assert!(team.get("Secret", SECRET).is_null());
    team.flags("ff", json!({}), "Synced");
    team.idle();
    assert_eq!(
        (
            team.env_from("Deployment", "web"),
            team.rollouts("Deployment", "web")
        ),
        ("own,ff-secrets".into(), 0)
    );
}

#[test]
fn secrets_in_use_outlive_their_resources_the_operator_and_the_crds() {
    with_own_cluster(Cluster::installed, |cluster| {
        let running = operator(cluster, &[]);
        let team = Team::new(cluster);
        let used: Vec<_> = (0..40).map(|n| format!("app{n}")).collect();
        team.flags("unused", json!({"inject": null}), "Synced");
        for name in &used {
            team.apply(&team.resource(name, json!({"inject": null, "refreshInterval": "1h"})));
            // Every other one has an entry of its own.
            let own = json!({"spec": {"containers": [{"name": "web", "image": "web", "envFrom": [{"secretRef": {"name": format!("{name}-secrets")}}]}]}});
            team.apply(&workload(
                "CronJob",
                name,
                if name.ends_with(['0', '2', '4', '6', '8']) {
                    own
                } else {
                    naming(name)
                },
            ));
        }
        for name in &used {
            team.wait_until_kept(&format!("{name}-secrets"), name);
        }
        running.stop();
        team.delete("GitLabFeatureFlags", "app0");
        let owners = |secret: &Value| {
            secret["metadata"]["ownerReferences"]
                .as_array()
                .unwrap()
                .len()
        };
        eventually(|| owners(&team.get("Secret", "app0-secrets")), 1);

        let file = testbed::repository("deploy/install.yaml");
        cluster
            .kubectl(
                &["delete", "--wait=false", "-f", file.to_str().unwrap()],
                "",
            )
            .ok();
        eventually(
            || team.list("Secret").iter().map(owners).collect::<Vec<_>>(),
            [1; 40],
        );
        assert!(
            used.iter()
                .all(|name| team.data(&format!("{name}-secrets")) == "FF_NEW_UI=false")
        );
        team.delete("CronJob", "app0");
        wait_until("the Secret to go with its last user", || {
            team.get("Secret", "app0-secrets").is_null()
        });
    });
}

#[test]
fn a_namespace_with_injected_workloads_can_be_deleted() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    for kind in ["Deployment", "StatefulSet", "CronJob", "Job"] {
        team.apply(&workload(kind, &kind.to_lowercase(), json!({})));
    }
    let path = Api::path("Namespace", "", &team.name);
    team.cluster.api.delete(&path);
    eventually(|| team.cluster.api.get(&path), Value::Null);
}
