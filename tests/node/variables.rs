//! Flags as variables, in running containers.

use crate::{SECRET, node};
use serde_json::json;
use testbed::eventually;
use testbed::node::{PRINT_FLAGS, running};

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
