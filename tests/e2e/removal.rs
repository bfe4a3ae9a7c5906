//! Taking flags away leaves no Pod waiting for a Secret that is gone.

use crate::injection::naming;
use crate::{SECRET, team};
use serde_json::{Value, json};
use testbed::manifests::{deployment, template, workload};
use testbed::{Api, eventually, wait_until};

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
    // The second list starts only after the first has been judged.
    let lists = team.pod_lists();
    wait_until("two looks at the Pods", || team.pod_lists() >= lists + 2);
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
    wait_until("two looks at the Pods", || team.pod_lists() >= 2);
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
