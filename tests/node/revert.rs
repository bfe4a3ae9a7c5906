//! `onFailure: Revert`, with containers that really crash.

use crate::{SECRET, node, start, sync_and_wait};
use serde_json::{Value, json};
use std::time::Instant;
use testbed::manifests::merged;
use testbed::node::{Node, PRINT_FLAGS, exits_when_on, probe, running};
use testbed::{Team, assert_has, eventually, wait_for, wait_until};

const FOUR: [(&str, &str); 4] = [
    ("Deployment", "a"),
    ("Deployment", "b"),
    ("Deployment", "c"),
    ("StatefulSet", "d"),
];
const OFF: &str = "started with FF_NEW_UI=false";

fn guarded(node: &Node) -> Team<'_> {
    let team = node.team();
    let reload =
        json!({"onFailure": "Revert", "soak": "4s", "timeout": "12s", "minInterval": "30s"});
    team.flags("ff", json!({"reload": reload}), "Synced");
    team
}

fn crashing(kind: &str, name: &str) -> Value {
    running(kind, name, &exits_when_on(), json!({}))
}

fn never_ready(kind: &str, name: &str) -> Value {
    let readiness = json!({"exec": {"command": ["/bin/sh", "-c", "test $FF_NEW_UI = false"]}, "periodSeconds": 3});
    running(
        kind,
        name,
        PRINT_FLAGS,
        json!({"readinessProbe": readiness}),
    )
}

fn harmless(kind: &str, name: &str) -> Value {
    running(kind, name, PRINT_FLAGS, json!({}))
}

/// Turns the flag on, and returns each workload's rollouts once all are healthy again.
fn is_taken_back(workloads: &[Value], failing: &str) -> Vec<u64> {
    let node = node();
    let team = guarded(&node);
    start(&team, workloads);
    let toggled = Instant::now();
    team.gitlab.set("new_ui", true);
    let rejected = wait_for("the rejection", 90, || {
        team.status("ff")["rejected"].get(0).cloned()
    });
    println!("{failing} was rejected after {:?}", toggled.elapsed());
    assert_eq!(
        (&rejected["key"], &rejected["value"], &rejected["workload"]),
        (&json!("FF_NEW_UI"), &json!(true), &json!(failing))
    );
    assert_has(&sync_and_wait(&team).failed(), &["Reverted", "--retry"]);
    wait_until("every workload to recover", || {
        team.status("ff")["workloads"].is_null()
    });
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");
    let explained = testbed::run(
        team.cluster
            .client(crate::GLFF)
            .args(["explain", "-n", &team.name]),
        "",
    )
    .ok();
    assert_eq!(
        explained.matches("ff-secrets  current").count(),
        workloads.len(),
        "{explained}"
    );
    team.wait_for_events("ff", &["Reverted: FF_NEW_UI=true failed"]);
    let rollouts = |workload: &Value| {
        let (kind, name) = (
            workload["kind"].as_str().unwrap(),
            workload["metadata"]["name"].as_str().unwrap(),
        );
        team.wait_until_available(kind, name);
        eventually(|| team.printed(name), [OFF]);
        team.rollouts(kind, name)
    };
    workloads.iter().map(rollouts).collect()
}

#[test]
fn a_flag_that_crashes_four_workloads_touches_one() {
    assert_eq!(
        is_taken_back(
            &FOUR.map(|(kind, name)| crashing(kind, name)),
            "Deployment/a"
        ),
        [2, 0, 0, 0]
    );
}

#[test]
fn a_flag_that_only_fails_readiness_touches_one() {
    assert_eq!(
        is_taken_back(
            &FOUR.map(|(kind, name)| never_ready(kind, name)),
            "Deployment/a"
        ),
        [2, 0, 0, 0]
    );
}

#[test]
fn a_flag_that_crashes_only_the_last_workload_is_taken_back_from_all() {
    let workloads = FOUR.map(|(kind, name)| {
        if name == "d" {
            crashing(kind, name)
        } else {
            harmless(kind, name)
        }
    });
    assert_eq!(is_taken_back(&workloads, "StatefulSet/d"), [2; 4]);
}

#[test]
fn a_stateful_set_alone_recovers_by_itself() {
    for workload in [crashing, never_ready] {
        assert_eq!(
            is_taken_back(&[workload("StatefulSet", "db")], "StatefulSet/db"),
            [2]
        );
    }
}

#[test]
fn a_bad_image_an_unschedulable_pod_and_an_old_crash_revert_nothing() {
    let node = node();
    let team = guarded(&node);
    let alone = json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [
        {"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": {"workload": "b-no-room"}}},
    ]}});
    team.apply(&running(
        "Deployment",
        "a-flapping",
        "sleep 2; exit 1",
        json!({}),
    ));
    let no_room = merged(
        harmless("Deployment", "b-no-room"),
        json!({"spec": {"template": {"spec": {"affinity": alone}}}}),
    );
    start(
        &team,
        &[
            no_room,
            harmless("Deployment", "c-bad-image"),
            harmless("Deployment", "d-well"),
        ],
    );
    wait_until("the crash loop", || {
        team.pods("a-flapping")[0]["status"]["containerStatuses"][0]["restartCount"].as_u64()
            >= Some(2)
    });

    team.gitlab.set("new_ui", true);
    eventually(|| team.rollouts("Deployment", "b-no-room"), 1);
    assert_eq!(
        ["a-flapping", "d-well"].map(|name| team.rollouts("Deployment", name)),
        [0; 2]
    );
    team.apply(&running(
        "Deployment",
        "c-bad-image",
        PRINT_FLAGS,
        json!({"image": "localhost/absent:1", "imagePullPolicy": "Never"}),
    ));
    eventually(|| team.printed("d-well"), ["started with FF_NEW_UI=true"]);
    eventually(|| team.data(SECRET), "FF_NEW_UI=true");
    team.wait_until_behind("ff", "b-no-room", "cannot be scheduled");
    team.wait_until_behind("ff", "c-bad-image", "cannot start");
    assert_eq!(team.status("ff")["rejected"], Value::Null);
}

#[test]
fn while_a_flag_hangs_its_first_workload_every_other_pod_gets_the_accepted_values_and_a_pin_at_once()
 {
    let node = node();
    let team = node.team();
    team.gitlab.set("switch", true);
    team.gitlab
        .project(2, |project| project.set("other", false));
    let spec =
        json!({"reload": {"onFailure": "Revert", "minInterval": null, "maxConcurrent": null}});
    team.flags("ff", spec.clone(), "Synced");
    team.flags("other", json!({"gitlabProjectId": 2}), "Synced");
    start(
        &team,
        &["a", "b", "c"].map(|name| never_ready("Deployment", name)),
    );
    let all_have = |name: &str, count: usize, pairs: [&str; 2]| {
        wait_until(&format!("{pairs:?} in {name}"), || {
            let lines = team.printed(name);
            lines.len() == count
                && lines
                    .iter()
                    .all(|line| pairs.iter().all(|pair| line.contains(pair)))
        });
    };
    let has_the_trial = || {
        team.printed("a")
            .iter()
            .any(|line| line.contains("FF_NEW_UI=true"))
    };

    team.gitlab.set("new_ui", true);
    wait_until("the trial's Pod", has_the_trial);
    team.kubectl("delete pods -l workload=b", &Value::Null).ok();
    team.patch("Deployment", "c", json!({"spec": {"replicas": 2}}));
    team.apply(&harmless("Job", "job"));
    for (name, count) in [("b", 1), ("c", 2), ("job", 1)] {
        all_have(name, count, ["FF_NEW_UI=false", "FF_OTHER=false"]);
    }
    team.gitlab.project(2, |project| project.set("other", true));
    for (name, count) in [("b", 1), ("c", 2)] {
        all_have(name, count, ["FF_NEW_UI=false", "FF_OTHER=true"]);
    }

    assert!(has_the_trial());
    let pin = json!({"flags": [{"name": "switch", "stage": "Beta"}], "gates": [{"name": "switch", "value": false}]});
    team.flags("ff", merged(spec, pin), "Synced");
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false FF_SWITCH=false");
    for (name, count) in [("a", 1), ("b", 1), ("c", 2)] {
        all_have(name, count, ["FF_NEW_UI=false", "FF_SWITCH=false"]);
    }
    assert_eq!(team.status("ff")["trial"]["keys"][0]["key"], "FF_NEW_UI");
}

#[test]
fn a_change_that_passes_costs_each_workload_one_rollout_and_leaves_no_secret_behind() {
    let node = node();
    let team = guarded(&node);
    let workloads = [("Deployment", "a"), ("StatefulSet", "b")];
    start(&team, &workloads.map(|(kind, name)| harmless(kind, name)));
    team.gitlab.set("new_ui", true);
    assert_has(
        &sync_and_wait(&team).stderr,
        &["FF_NEW_UI=true is on trial", "Deployment/a"],
    );
    team.wait_for_delivered("ff", "AllCurrent");
    eventually(|| team.trial_secrets(), [""; 0]);
    team.wait_for_both_loops();
    for (kind, name) in workloads {
        assert_eq!(
            (team.printed(name), team.rollouts(kind, name)),
            (vec!["started with FF_NEW_UI=true".into()], 1)
        );
    }
}

#[test]
fn a_disruption_budget_that_blocks_the_repair_is_named() {
    let node = node();
    let team = guarded(&node);
    let budget = json!({"minAvailable": 1, "selector": {"matchLabels": {"workload": "db"}}});
    team.kubectl("apply -f -", &json!({"apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": {"name": "keep-one"}, "spec": budget})).ok();
    start(&team, &[never_ready("StatefulSet", "db")]);
    team.gitlab.set("new_ui", true);
    team.wait_until_behind("ff", "db", "disruption budget keep-one");
    team.kubectl("delete pods db-0", &Value::Null).ok();
    eventually(|| team.printed("db"), [OFF]);
}

#[test]
fn a_change_that_met_an_outage_arrives_after_it() {
    let node = node();
    let team = guarded(&node);
    let database = |state| json!({"kind": "ConfigMap", "metadata": {"name": "database"}, "data": {"STATE": state}});
    team.apply(&database("up"));
    let script = format!("test $STATE = up || exit 1; {PRINT_FLAGS}");
    let container = json!({"envFrom": [{"configMapRef": {"name": "database"}}], "readinessProbe": probe("test $STATE = up")});
    start(&team, &[running("Deployment", "web", &script, container)]);
    team.apply(&database("down"));
    team.gitlab.set("new_ui", true);
    team.wait_until_behind("ff", "web", "gets a new trial");
    team.apply(&database("up"));
    wait_for("the second trial", 120, || {
        (team.data(SECRET) == "FF_NEW_UI=true").then_some(())
    });
    assert_eq!(team.printed("web"), ["started with FF_NEW_UI=true"]);
}

#[test]
fn a_restart_during_a_hanging_trial_does_not_get_the_flag_accepted() {
    let node = node();
    let team = guarded(&node);
    start(&team, &[never_ready("Deployment", "web")]);
    team.gitlab.set("new_ui", true);
    eventually(|| team.printed("web").len(), 2);
    team.kubectl("rollout restart deployment web", &Value::Null)
        .ok();
    assert_has(&sync_and_wait(&team).failed(), &["Reverted"]);
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");
}

#[test]
fn a_reference_by_key_gets_an_accepted_change_and_a_deleted_flag_leaves_no_variable() {
    let node = node();
    let team = node.team();
    team.gitlab.set("old", true);
    team.flags(
        "ff",
        json!({"reload": {"onFailure": "Revert", "soak": "4s"}}),
        "Synced",
    );
    let reference = json!({"secretKeyRef": {"name": SECRET, "key": "FF_NEW_UI"}});
    let by_key = json!({"env": [{"name": "FF_MINE", "valueFrom": reference}]});
    start(
        &team,
        &[
            running("Deployment", "a", PRINT_FLAGS, by_key),
            harmless("Deployment", "b"),
        ],
    );
    team.gitlab.set("new_ui", true);
    sync_and_wait(&team).ok();
    assert_has(
        &team.printed("a").concat(),
        &["FF_MINE=true", "FF_NEW_UI=true", "FF_OLD=true"],
    );
    team.gitlab.project(testbed::gitlab::PROJECT, |project| {
        project.flags.remove("old")
    });
    sync_and_wait(&team).ok();
    assert_eq!(team.printed("b"), ["started with FF_NEW_UI=true"]);
}
