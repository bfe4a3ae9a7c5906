//! Flags as files, in running containers.

use crate::{node, sync_and_wait};
use serde_json::{Value, json};
use testbed::manifests::merged;
use testbed::node::{print_changes, running};
use testbed::{eventually, wait_for};

#[test]
fn a_pushed_toggle_reaches_the_files_of_ten_pods_and_none_restarts() {
    let node = node();
    let team = node.team();
    team.flags(
        "ff",
        json!({"refreshInterval": "1h", "inject": {"as": "Files"}}),
        "Synced",
    );
    let script = print_changes("/etc/flags/ff/FF_NEW_UI");
    team.apply(&merged(
        running("Deployment", "web", &script, json!({})),
        json!({"spec": {"replicas": 10}}),
    ));
    eventually(|| team.printed("web"), ["false"; 10]);
    let containers = || -> Vec<Value> {
        team.pods("web")
            .iter()
            .map(|pod| pod["status"]["containerStatuses"][0]["containerID"].clone())
            .collect()
    };
    let before = containers();

    team.gitlab.set("new_ui", true);
    team.push(&node);
    // The kubelet alone would take a minute or more.
    wait_for("the files", 30, || {
        (team.printed("web") == ["true"; 10]).then_some(())
    });

    team.gitlab.set("new_ui", false);
    sync_and_wait(&team).ok();
    assert_eq!(team.printed("web"), ["false"; 10]);
    assert_eq!(containers(), before);
}
