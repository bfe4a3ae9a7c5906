//! Flags as variables, in running containers.

use crate::{SECRET, node, sync_and_wait};
use serde_json::{Value, json};
use testbed::node::{PRINT_FLAGS, exits_when_on, running};
use testbed::{assert_has, eventually};

#[test]
fn a_toggle_changes_what_running_containers_print_with_one_rollout() {
    let node = node();
    let team = node.team();
    team.flags("ff", json!({}), "Synced");
    let workloads = [
        ("Deployment", "web"),
        ("StatefulSet", "db"),
        ("DaemonSet", "agent"),
    ];
    for (kind, name) in workloads {
        team.apply(&running(kind, name, PRINT_FLAGS, json!({})));
    }
    for (_, name) in workloads {
        eventually(|| team.printed(name), ["started with FF_NEW_UI=false"]);
    }
    team.toggle(true, SECRET);
    for (_, name) in workloads {
        eventually(|| team.printed(name), ["started with FF_NEW_UI=true"]);
    }
    team.wait_for_both_loops();
    assert_eq!(
        workloads.map(|(kind, name)| team.rollouts(kind, name)),
        [1; 3]
    );
}

#[test]
fn a_flag_that_was_on_for_a_moment_does_not_stay_in_the_pod_that_started_then() {
    let node = node();
    let team = node.team();
    team.flags(
        "ff",
        json!({"reload": {"strategy": "Reloader", "grace": "20s"}}),
        "Synced",
    );
    for name in ["unlucky", "untouched"] {
        team.apply(&running("Deployment", name, PRINT_FLAGS, json!({})));
        eventually(|| team.printed(name), ["started with FF_NEW_UI=false"]);
    }
    // A start within a second or two of a change cannot be told from one after it.
    team.gitlab.wait_for_requests(6);
    team.toggle(true, SECRET);
    team.kubectl("delete pods -l workload=unlucky --wait=false", &Value::Null)
        .ok();
    eventually(|| team.printed("unlucky"), ["started with FF_NEW_UI=true"]);
    team.toggle(false, SECRET);
    team.wait_for_delivered("ff", "AllCurrent");
    assert_eq!(team.printed("unlucky"), ["started with FF_NEW_UI=false"]);
    assert_eq!(
        ["unlucky", "untouched"].map(|name| team.rollouts("Deployment", name)),
        [1, 0]
    );
}

#[test]
fn a_flag_that_crashes_its_workload_is_reported_and_fails_the_pipeline() {
    let node = node();
    let team = node.team();
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    team.apply(&running("Deployment", "web", &exits_when_on(), json!({})));
    team.wait_until_available("Deployment", "web");
    team.gitlab.set("new_ui", true);
    assert_has(
        &sync_and_wait(&team).failed(),
        &["RolloutFailed", "Deployment/web", "code 3"],
    );
    team.wait_for_events("ff", &["RolloutFailed"]);
    team.gitlab.set("new_ui", false);
    sync_and_wait(&team).ok();
}

#[test]
fn sync_waits_until_every_pod_has_the_flag_and_gives_up_on_a_paused_workload() {
    let node = node();
    let team = node.team();
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    team.apply(&testbed::manifests::merged(
        running("Deployment", "web", PRINT_FLAGS, json!({})),
        json!({"spec": {"replicas": 2}}),
    ));
    team.wait_until_available("Deployment", "web");
    team.gitlab.set("new_ui", true);
    assert_has(
        &sync_and_wait(&team).ok(),
        &["every running Pod has the current flags"],
    );
    assert_eq!(team.printed("web"), ["started with FF_NEW_UI=true"; 2]);

    team.kubectl("rollout pause deployment web", &Value::Null)
        .ok();
    team.gitlab.set("new_ui", false);
    let paused = sync_and_wait(&team);
    assert_eq!(paused.code, Some(1));
    assert_has(&paused.stderr, &["Behind: Deployment/web: it is paused"]);
    team.kubectl("rollout resume deployment web", &Value::Null)
        .ok();
    team.wait_for_delivered("ff", "AllCurrent");
    assert_eq!(team.printed("web"), ["started with FF_NEW_UI=false"; 2]);
}
