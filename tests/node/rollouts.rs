//! Argo Rollouts, under their own controller.

use crate::{SECRET, node};
use serde_json::{Value, json};
use testbed::manifests::merged;
use testbed::node::{PRINT_FLAGS, running};
use testbed::{Team, assert_has, eventually, wait_until};

const OFF: &str = "started with FF_NEW_UI=false";
const ON: &str = "started with FF_NEW_UI=true";

fn printed(team: &Team, name: &str) -> Vec<String> {
    let mut lines = team.printed(name);
    lines.sort();
    lines
}

fn wait_for_phase(team: &Team, name: &str, phase: &str) {
    eventually(
        || team.get("Rollout", name)["status"]["phase"].take(),
        phase,
    );
}

fn a_canary_carries_the_change(team: &Team) {
    let steps = json!({"canary": {"steps": [{"setWeight": 50}, {"pause": {}}]}});
    team.apply(&merged(
        running("Rollout", "web", PRINT_FLAGS, json!({})),
        json!({"spec": {"replicas": 2, "strategy": steps}}),
    ));
    eventually(|| printed(team, "web"), [OFF; 2]);
    // The CRD came after the operator started.
    team.wait_until_kept(SECRET, "web");
    wait_for_phase(team, "web", "Healthy");

    team.toggle(true, SECRET);
    team.wait_until_behind("ff", "web", "promote it");
    eventually(|| printed(team, "web"), [OFF, ON]);
    team.patch("Rollout", "web/status", json!({"status": {"abort": true}}));
    team.wait_until_behind("ff", "web", "was aborted");
    assert_has(&team.wait_for_delivered("ff", "Behind"), &["Rollout/web"]);

    team.patch("Rollout", "web/status", json!({"status": {"abort": false}}));
    wait_for_phase(team, "web", "Paused");
    team.patch(
        "Rollout",
        "web/status",
        json!({"status": {"pauseConditions": null}}),
    );
    team.wait_for_delivered("ff", "AllCurrent");
    assert_eq!(printed(team, "web"), [ON; 2]);
    assert_eq!(team.rollouts("Rollout", "web"), 1);
    assert!(
        team.get("Rollout", "web")["metadata"]["annotations"]["reloader.stakater.com/auto"]
            .is_null()
    );
}

fn a_referenced_deployment_is_injected(team: &Team) {
    team.apply(&merged(
        running("Deployment", "web", PRINT_FLAGS, json!({})),
        json!({"spec": {"replicas": 0}}),
    ));
    let reference = json!({"apiVersion": "apps/v1", "kind": "Deployment", "name": "web"});
    let spec = json!({"template": Value::Null, "workloadRef": reference, "strategy": {"canary": {"steps": [{"pause": {}}]}}});
    team.apply(&merged(
        running("Rollout", "web", "", json!({})),
        json!({"metadata": {"name": "outer"}, "spec": spec}),
    ));
    eventually(|| printed(team, "web"), [OFF]);
    wait_for_phase(team, "outer", "Healthy");

    team.toggle(true, SECRET);
    team.wait_until_behind("ff", "web", "promote it");
    team.patch(
        "Rollout",
        "outer/status",
        json!({"status": {"pauseConditions": null}}),
    );
    team.wait_for_delivered("ff", "AllCurrent");
    wait_until("the new Pod alone", || printed(team, "web") == [ON]);
    assert_eq!(team.rollouts("Rollout", "outer"), 1);
}

fn an_abort_rejects_the_change(team: &Team) {
    let reload = json!({"strategy": "Native", "onFailure": "Revert"});
    team.flags("ff", json!({"reload": reload}), "Synced");
    let steps = json!({"canary": {"steps": [{"setWeight": 50}, {"pause": {}}]}});
    let canary = json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/canary": "true"}}, "spec": {"replicas": 2, "strategy": steps}});
    team.apply(&merged(
        running("Rollout", "web", PRINT_FLAGS, json!({})),
        canary,
    ));
    team.apply(&running("Deployment", "other", PRINT_FLAGS, json!({})));
    team.wait_until_kept(SECRET, "web");
    wait_for_phase(team, "web", "Healthy");
    let stable = team.get("Rollout", "web")["status"]["stableRS"].take();

    team.gitlab.set("new_ui", true);
    team.wait_until_behind("ff", "web", "promote it");
    eventually(|| printed(team, "web"), [OFF, ON]);
    team.patch("Rollout", "web/status", json!({"status": {"abort": true}}));
    assert_has(
        &team.wait_for_delivered("ff", "Reverted"),
        &["Rollout/web", "aborted"],
    );
    wait_for_phase(team, "web", "Healthy");
    eventually(|| printed(team, "web"), [OFF; 2]);
    assert_eq!(
        team.get("Rollout", "web")["status"]["currentPodHash"],
        stable
    );
    assert_eq!(team.rollouts("Deployment", "other"), 0);
}

fn an_aborted_release_is_not_started_again(team: &Team) {
    let steps = json!({"canary": {"steps": [{"setWeight": 50}, {"pause": {}}]}});
    let release = |script| {
        let spec = json!({"spec": {"replicas": 2, "strategy": steps}});
        merged(running("Rollout", "web", script, json!({})), spec)
    };
    team.apply(&release(PRINT_FLAGS));
    team.wait_until_kept(SECRET, "web");
    wait_for_phase(team, "web", "Healthy");
    team.apply(&release("echo bad; trap exit TERM; sleep 99999 & wait"));
    wait_for_phase(team, "web", "Paused");
    team.patch("Rollout", "web/status", json!({"status": {"abort": true}}));
    eventually(|| printed(team, "web"), [OFF; 2]);

    team.toggle(true, SECRET);
    team.wait_until_behind("ff", "web", "would start that release again");
    // This is past the resource's `grace`.
    team.gitlab.wait_for_requests(6);
    assert_eq!(team.rollouts("Rollout", "web"), 1);
    assert_eq!(printed(team, "web"), [OFF; 2]);

    team.apply(&release(PRINT_FLAGS));
    team.wait_until_behind("ff", "web", "promote it");
    eventually(|| printed(team, "web"), [OFF, ON]);
}

#[test]
fn a_rollouts_own_steps_carry_a_flag_change() {
    let node = node();
    let _controller = testbed::argo::start(&node.cluster);
    let reload = json!({"reload": {"strategy": "Reloader", "grace": "1s"}});
    std::thread::scope(|scope| {
        for story in [
            a_canary_carries_the_change,
            a_referenced_deployment_is_injected,
            an_abort_rejects_the_change,
            an_aborted_release_is_not_started_again,
        ] {
            let team = node.team();
            team.flags("ff", reload.clone(), "Synced");
            scope.spawn(move || story(&team));
        }
    });
}
