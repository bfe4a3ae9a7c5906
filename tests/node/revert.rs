//! `onFailure: Revert`, with containers that really crash.

use crate::{SECRET, node, start, sync_and_wait};
use serde_json::{Value, json};
use std::time::Instant;
use testbed::manifests::merged;
use testbed::node::{Node, PRINT_FLAGS, exits_when_on, running};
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
    let probe = json!({"exec": {"command": ["/bin/sh", "-c", "test $FF_NEW_UI = false"]}, "periodSeconds": 3});
    running(kind, name, PRINT_FLAGS, json!({"readinessProbe": probe}))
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

    team.toggle(true, SECRET);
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
    wait_until("the end of the trial", || {
        team.get("Secret", SECRET)["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/guard"]
            .is_null()
    });
    team.wait_until_behind("ff", "b-no-room", "cannot be scheduled");
    team.wait_until_behind("ff", "c-bad-image", "cannot start");
    assert_eq!(
        (team.data(SECRET), team.status("ff")["rejected"].take()),
        ("FF_NEW_UI=true".into(), Value::Null)
    );
}
