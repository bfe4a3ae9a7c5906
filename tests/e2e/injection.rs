//! Who gets what.

use crate::{SECRET, assert_has, team};
use serde_json::{Value, json};
use testbed::manifests::{deployment, env_from, merged, template, workload};
use testbed::{Team, eventually, items, wait_for};

const AUTO: &str = "reloader.stakater.com/auto";

fn first_pod(team: &Team, workload: &str) -> Value {
    wait_for("a Pod", 60, || team.pods(workload).pop())
}

pub fn naming(resources: &str) -> Value {
    json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/inject": resources}}})
}

#[test]
fn every_kind_is_injected_and_only_those_that_can_restart_are_marked_for_it() {
    let team = team();
    team.flags("ff", json!({"reload": {"strategy": "Reloader"}}), "Synced");
    for (kind, restarts) in [
        ("Deployment", true),
        ("StatefulSet", true),
        ("DaemonSet", true),
        ("CronJob", false),
        ("Job", false),
        ("Pod", false),
    ] {
        let object = team.apply(&workload(kind, &kind.to_lowercase(), json!({})));
        assert_eq!(env_from(&object), "own,ff-secrets", "{kind}");
        let checksum =
            &template(&object)["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/checksum"];
        assert_eq!(
            [
                object["metadata"]["annotations"][AUTO] == "true",
                checksum.is_string()
            ],
            [restarts; 2],
            "{kind}"
        );
    }
    team.kubectl("create job by-hand --from=cronjob/cronjob", &Value::Null)
        .ok();
    for name in ["deployment", "statefulset", "job", "cronjob"] {
        assert_eq!(
            env_from(&first_pod(&team, name)),
            "own,ff-secrets",
            "{name}"
        );
    }
    assert_eq!(
        team.admitted(&workload("ReplicaSet", "bare", json!({}))),
        "own"
    );
}

#[test]
fn every_kind_that_was_there_first_is_backfilled_and_restarted_and_we_own_no_field() {
    let team = team();
    let kinds = ["Deployment", "StatefulSet", "DaemonSet", "CronJob"];
    for kind in kinds.iter() {
        team.apply(&workload(kind, &kind.to_lowercase(), json!({})));
    }
    let rollouts = || {
        kinds[..3]
            .iter()
            .map(|kind| team.rollouts(kind, &kind.to_lowercase()))
            .collect::<Vec<_>>()
    };
    assert_eq!(rollouts(), [0; 3]);
    team.flags("ff", json!({}), "Synced");
    for kind in kinds.iter() {
        eventually(
            || team.env_from(kind, &kind.to_lowercase()),
            "own,ff-secrets",
        );
    }
    assert_eq!(rollouts(), [1; 3]);

    let cron_job = team.get("CronJob", "cronjob")["spec"].take();
    team.toggle(true, SECRET);
    eventually(rollouts, [2; 3]);
    team.idle();
    assert_eq!(
        (rollouts(), team.get("CronJob", "cronjob")["spec"].take()),
        (vec![2; 3], cron_job)
    );
    for kind in kinds {
        let managers = team.get(kind, &kind.to_lowercase())["metadata"]["managedFields"].take();
        assert!(
            items(&managers)
                .iter()
                .all(|entry| !entry["manager"].as_str().unwrap().starts_with("glff")),
            "{managers}"
        );
    }
    team.wait_for_events(
        "statefulset",
        &[
            "Injected: Secret ff-secrets",
            "Restarted: its Pods are replaced, as Secret ff-secrets now has FF_NEW_UI=true",
        ],
    );
}

#[test]
fn containers_priority_optional_and_the_annotation_choose_the_entries() {
    let team = team();
    team.flags(
        "a",
        json!({"inject": {"priority": 5, "containers": ["web"]}}),
        "Synced",
    );
    team.flags("b", json!({"inject": {"optional": true}}), "Synced");
    team.flags("named", json!({"inject": null}), "Synced");
    let init = json!({"spec": {"initContainers": [{"name": "setup", "image": "registry.example.com/setup:1"}]}});
    let object = team.apply(&workload(
        "Deployment",
        "web",
        merged(init, naming("named")),
    ));
    assert_eq!(
        env_from(&object),
        "own,b-secrets,named-secrets,a-secrets | b-secrets,named-secrets"
    );
    assert_eq!(
        template(&object)["spec"]["containers"][0]["envFrom"][1]["secretRef"]["optional"],
        true
    );
    assert_eq!(env_from(&first_pod(&team, "web")), env_from(&object));

    team.apply(&workload("Deployment", "out", naming("false")));
    assert_eq!(env_from(&first_pod(&team, "out")), "own");
    assert_has(
        &team
            .kubectl(
                "apply -f -",
                &merged(deployment("misplaced"), naming("named")),
            )
            .stderr,
        &["move it to the Pod template"],
    );
}

#[test]
fn pod_mode_leaves_the_templates_env_from_alone() {
    let team = team();
    team.flags(
        "ff",
        json!({"inject": {"mode": "Pod"}, "reload": {"strategy": "Reloader", "grace": "0s"}}),
        "Synced",
    );
    let object = team.apply(&deployment("web"));
    assert_eq!(env_from(&object), "own");
    assert_eq!(
        object["metadata"]["annotations"],
        json!({"secret.reloader.stakater.com/reload": SECRET, "gitlab-feature-flags.icvr.xyz/reload-added": SECRET})
    );
    assert_eq!(env_from(&first_pod(&team, "web")), "own,ff-secrets");
    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "web"), 1);
}

#[test]
fn a_mistyped_project_touches_no_running_workload() {
    let team = team();
    let running = team.apply(&deployment("web"));
    team.flags("ff", json!({"gitlabProjectId": 1271}), "ProjectNotFound");
    assert_eq!(team.admitted(&deployment("new")), "own,ff-secrets");
    team.kubectl("scale deployment web --replicas=2", &Value::Null)
        .ok();
    team.apply(&deployment("web"));
    eventually(
        || team.pods("web").iter().map(env_from).collect::<Vec<_>>(),
        ["own"; 2],
    );
    team.idle();
    assert_eq!(
        *template(&team.get("Deployment", "web")),
        *template(&running)
    );
}

#[test]
fn what_another_controller_owns_is_served_through_its_pods_and_reported() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    let owner = team.apply(&json!({"kind": "ConfigMap", "metadata": {"name": "owner"}}));
    let owner = json!({"apiVersion": "v1", "kind": "ConfigMap", "name": "owner", "uid": owner["metadata"]["uid"], "controller": true});
    let owned = json!({"metadata": {"ownerReferences": [owner]}});
    // A controller's Pod gets the entry only once the webhook's cache has the first status, a moment after the API server.
    let pod = merged(workload("Pod", "probe", json!({})), owned.clone());
    let dry_run = team.path("Pod", "") + "?dryRun=All";
    eventually(
        || {
            team.cluster
                .api
                .post(&dry_run, &pod)
                .ok()
                .map(|pod| env_from(&pod))
        },
        Some("own,ff-secrets".to_owned()),
    );
    team.run(&merged(deployment("web"), owned));
    assert_eq!(env_from(&first_pod(&team, "web")), "own,ff-secrets");
    team.toggle(true, SECRET);
    team.wait_until_behind("ff", "web", "another controller owns it");
    assert_eq!(
        (
            team.env_from("Deployment", "web"),
            team.rollouts("Deployment", "web")
        ),
        ("own".into(), 0)
    );
}
