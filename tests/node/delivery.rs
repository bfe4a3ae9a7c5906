//! Delivered and its verdicts, on a cluster where other things go on.

use crate::{SECRET, node, node_alone, start, sync_and_wait};
use serde_json::{Value, json};
use testbed::manifests::merged;
use testbed::node::{PRINT_FLAGS, exits_when_on, print_changes, probe, running};
use testbed::{Team, assert_has, eventually, wait_for};

const FILE: &str = "/etc/flags/ff/FF_NEW_UI";

/// Only `glff sync` fetches, so that a test sees what a pipeline does.
fn declare(team: &Team, spec: Value) {
    let spec = merged(json!({"refreshInterval": "1h"}), spec);
    team.flags("ff", spec, "Synced");
}

fn guard(team: &Team, inject: Value) {
    let reload = json!({"onFailure": "Revert", "soak": "8s", "timeout": "30s"});
    declare(team, merged(json!({"reload": reload}), inject));
}

fn web(script: &str, container: Value, spec: Value) -> Value {
    let workload = running("Deployment", "web", script, container);
    merged(workload, json!({"spec": spec}))
}

fn with_pod_spec(spec: Value) -> Value {
    json!({"template": {"spec": spec}})
}

fn scratch() -> (Value, Value) {
    (
        json!([{"name": "scratch", "emptyDir": {}}]),
        json!([{"name": "scratch", "mountPath": "/scratch"}]),
    )
}

/// Its init container writes the flag into a file, which is all that the application reads.
fn rendering(script: &str) -> Value {
    let (volumes, mounts) = scratch();
    let command = ["/bin/sh", "-c", "echo FF_NEW_UI=$FF_NEW_UI >/scratch/flags"];
    let init = json!([{"name": "render", "image": "localhost/busybox:1", "command": command, "volumeMounts": mounts}]);
    web(
        &format!("export $(cat /scratch/flags); {script}"),
        json!({"volumeMounts": mounts}),
        with_pod_spec(json!({"volumes": volumes, "initContainers": init})),
    )
}

#[track_caller]
fn assert_toggle_fails(team: &Team, parts: &[&str]) {
    team.gitlab.set("new_ui", true);
    assert_has(&sync_and_wait(team).failed(), parts);
}

#[track_caller]
fn assert_toggle_arrives(team: &Team) {
    team.gitlab.set("new_ui", true);
    sync_and_wait(team).ok();
    assert_eq!(team.printed("web"), ["started with FF_NEW_UI=true"]);
}

#[test]
fn a_pod_that_is_still_starting_does_not_hide_that_the_flag_crashes_all() {
    let node = node();
    let team = node.team();
    declare(&team, json!({}));
    let slow = json!({"readinessProbe": merged(probe("true"), json!({"initialDelaySeconds": 8}))});
    let recreate = json!({"strategy": {"type": "Recreate"}});
    start(&team, &[web(&exits_when_on(), slow, recreate)]);
    team.patch("Deployment", "web", json!({"spec": {"replicas": 2}}));
    eventually(|| team.pods("web").len(), 2);
    assert_toggle_fails(&team, &["RolloutFailed", "code 3"]);
}

#[test]
fn a_bad_flag_just_after_a_scale_up_is_rejected() {
    let node = node();
    let team = node.team();
    guard(&team, json!({}));
    let slow = json!({"readinessProbe": merged(probe("true"), json!({"initialDelaySeconds": 5}))});
    start(
        &team,
        &[web(&exits_when_on(), slow, json!({"replicas": 3}))],
    );
    team.patch("Deployment", "web", json!({"spec": {"replicas": 4}}));
    assert_toggle_fails(&team, &["Reverted", "code 3"]);
}

#[test]
fn a_server_that_its_liveness_probe_ends_has_failed_although_it_exits_with_0() {
    let node = node();
    let team = node.team();
    guard(&team, json!({}));
    let script = PRINT_FLAGS.replace("trap exit", "trap 'exit 0'");
    let liveness = json!({"livenessProbe": probe("test $FF_NEW_UI = false")});
    start(&team, &[web(&script, liveness, json!({}))]);
    assert_toggle_fails(&team, &["Reverted", "code 0"]);
}

#[test]
fn a_lapse_of_readiness_takes_no_flag_back() {
    let node = node();
    let team = node.team();
    guard(&team, json!({}));
    let lapse = "test $FF_NEW_UI = true && (sleep 5; : >/lapse; sleep 9; busybox rm /lapse) &";
    let readiness = json!({"readinessProbe": probe("test ! -e /lapse")});
    let script = format!("{lapse} {PRINT_FLAGS}");
    start(&team, &[web(&script, readiness, json!({}))]);
    assert_toggle_arrives(&team);
    assert_has(
        &team
            .list("Event")
            .into_iter()
            .collect::<Value>()
            .to_string(),
        &["Readiness probe failed"],
    );
}

#[test]
fn an_application_that_always_exits_twice_before_it_runs_takes_no_flag_back() {
    let node = node();
    let team = node.team();
    // On a busy node, three starts and their back-offs can take over 30 seconds.
    guard(&team, json!({"reload": {"timeout": "60s"}}));
    let (volumes, mounts) = scratch();
    let script = format!(
        "echo >>/scratch/starts; test $(grep -c '' /scratch/starts) -le 2 && exit 1; {PRINT_FLAGS}"
    );
    let readiness = probe("test $(grep -c '' /scratch/starts) -gt 2");
    let container = json!({"volumeMounts": mounts, "readinessProbe": readiness});
    start(
        &team,
        &[web(
            &script,
            container,
            with_pod_spec(json!({"volumes": volumes})),
        )],
    );
    assert_toggle_arrives(&team);
}

#[test]
fn a_broken_config_that_is_deployed_during_a_trial_holds_the_flag_only_until_it_is_mended() {
    let node = node();
    let team = node.team();
    guard(&team, json!({"refreshInterval": "500ms"}));
    let config = |state| json!({"kind": "ConfigMap", "metadata": {"name": "config"}, "data": {"STATE": state}});
    team.apply(&config("good"));
    let script = format!("test $STATE = good || exit 1; {PRINT_FLAGS}");
    let from_config = json!({"envFrom": [{"configMapRef": {"name": "config"}}], "readinessProbe": probe("test $STATE = good")});
    start(&team, &[web(&script, from_config, json!({}))]);
    team.gitlab.set("new_ui", true);
    eventually(|| team.printed("web"), ["started with FF_NEW_UI=true"]);
    let deploy = |state| {
        team.apply(&config(state));
        let metadata = json!({"annotations": {"checksum/config": state}});
        team.patch(
            "Deployment",
            "web",
            json!({"spec": {"template": {"metadata": metadata}}}),
        );
    };
    deploy("broken");
    team.wait_until_behind("ff", "web", "gets a new trial");
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");
    deploy("good");
    wait_for("the second trial", 120, || {
        (team.data(SECRET) == "FF_NEW_UI=true").then_some(())
    });
    assert_eq!(team.status("ff")["rejected"], Value::Null);
}

#[test]
fn what_an_init_container_has_read_counts_for_its_pods_whole_life() {
    let node = node();
    let team = node.team();
    declare(&team, json!({"inject": {"containers": ["render"]}}));
    start(&team, &[rendering(PRINT_FLAGS)]);
    team.patch("Deployment", "web", json!({"spec": {"paused": true}}));
    assert_toggle_fails(&team, &["Behind", "paused"]);
}

#[test]
fn a_bad_flag_that_only_an_init_container_reads_is_rejected() {
    let node = node();
    let team = node.team();
    guard(&team, json!({"inject": {"containers": ["render"]}}));
    start(&team, &[rendering(&exits_when_on())]);
    assert_toggle_fails(&team, &["Reverted", "code 3"]);
}

#[test]
fn files_that_make_every_container_exit_have_failed() {
    let node = node();
    let team = node.team();
    declare(&team, json!({"inject": {"as": "Files"}}));
    let script = format!("trap exit TERM; until grep -q true {FILE}; do sleep 0.2; done; exit 3");
    start(&team, &[web(&script, json!({}), json!({"replicas": 2}))]);
    assert_toggle_fails(&team, &["RolloutFailed", "code 3"]);
    team.wait_for_events("ff", &["RolloutFailed"]);
}

#[test]
fn a_pod_that_drains_with_its_old_files_is_waited_for() {
    let node = node();
    let team = node.team();
    declare(&team, json!({"inject": {"as": "Files"}}));
    let script = print_changes(FILE).replace("trap exit", "trap ''");
    let grace = with_pod_spec(json!({"terminationGracePeriodSeconds": 20}));
    start(&team, &[web(&script, json!({}), grace)]);
    team.kubectl("delete pods -l workload=web --wait=false", &Value::Null)
        .ok();
    eventually(|| team.printed("web"), ["false"; 2]);
    team.gitlab.set("new_ui", true);
    sync_and_wait(&team).ok();
    assert_eq!(team.printed("web"), ["true"]);
}

#[test]
fn a_pod_that_came_without_its_files_while_the_operator_was_down_is_replaced() {
    let node = node_alone();
    let team = node.team();
    declare(&team, json!({"inject": {"as": "Files", "mode": "Pod"}}));
    let script =
        format!("trap exit TERM; echo $(cat {FILE} 2>/dev/null || echo none); sleep 99999 & wait");
    start(&team, &[web(&script, json!({}), json!({}))]);
    node.without_operator(|| {
        team.kubectl("delete pods -l workload=web", &Value::Null)
            .ok();
        eventually(|| team.printed("web"), ["none"]);
    });
    eventually(|| team.printed("web"), ["false"]);
    team.wait_for_delivered("ff", "AllCurrent");
    assert_eq!(team.rollouts("Deployment", "web"), 1);
}

#[test]
fn a_workflows_pod_that_runs_once_is_not_waited_for() {
    let node = node();
    let team = node.team();
    declare(&team, json!({}));
    let owner = team.apply(&json!({"kind": "ConfigMap", "metadata": {"name": "workflow"}}));
    let owner = json!({"apiVersion": "v1", "kind": "ConfigMap", "name": "workflow", "uid": owner["metadata"]["uid"], "controller": true});
    let task = merged(
        running("Pod", "task", PRINT_FLAGS, json!({})),
        json!({"metadata": {"ownerReferences": [owner]}, "spec": {"restartPolicy": "Never"}}),
    );
    team.apply(&task);
    eventually(|| team.printed("task"), ["started with FF_NEW_UI=false"]);
    start(&team, &[web(PRINT_FLAGS, json!({}), json!({}))]);
    assert_toggle_arrives(&team);
}
