//! One command switches a flag off in the containers of several namespaces, while GitLab is down.

use crate::{GLFF, node, start};
use serde_json::json;
use testbed::gitlab::Fault;
use testbed::node::{PRINT_FLAGS, print_changes, running};
use testbed::{eventually, run, wait_until};

#[test]
fn a_pin_reaches_a_trial_files_and_reloaders_workloads_and_no_other_project() {
    let node = node();
    let [guarded, files, reloaded, other] = [(); 4].map(|()| node.team());
    // The other tests' resources share this cluster, and must not have the flag.
    let teams = [
        (
            &guarded,
            false,
            json!({"filter": {"omitDisabled": true}, "reload": {"onFailure": "Revert", "soak": "10m"}}),
        ),
        (&files, true, json!({"inject": {"as": "Files"}})),
        (
            &reloaded,
            true,
            json!({"reload": {"strategy": "Reloader", "grace": "2s"}}),
        ),
    ];
    for (team, is_on, spec) in &teams {
        team.gitlab.set("pinned_ui", *is_on);
        team.flags("ff", spec.clone(), "Synced");
    }
    other
        .gitlab
        .project(2, |project| project.set("other", true));
    other.flags("ff", json!({"gitlabProjectId": 2}), "Synced");
    for team in [&guarded, &reloaded, &other] {
        team.apply(&running("Deployment", "web", PRINT_FLAGS, json!({})));
    }
    let script = print_changes("/etc/flags/ff/FF_PINNED_UI");
    start(&files, &[running("Deployment", "web", &script, json!({}))]);
    guarded.gitlab.set("pinned_ui", true);
    wait_until("the trial", || {
        guarded.printed("web") == ["started with FF_PINNED_UI=true"]
    });
    let untouched = other.get("GitLabFeatureFlags", "ff");

    for (team, ..) in &teams {
        team.gitlab.fail(Fault::Status(503));
        team.wait_for_reason("ff", "GitLabUnavailable");
    }
    run(
        node.cluster
            .client(GLFF)
            .args("pin pinned_ui=false -A --wait --timeout 90s".split(' ')),
        "",
    )
    .ok();
    assert_eq!(guarded.printed("web"), ["started with"]);
    assert!(
        reloaded
            .printed("web")
            .iter()
            .all(|line| line.contains("FF_PINNED_UI=false"))
    );
    eventually(|| files.printed("web").concat().ends_with("false"), true);
    assert_eq!(
        other.get("GitLabFeatureFlags", "ff")["metadata"]["annotations"],
        untouched["metadata"]["annotations"]
    );
    assert_eq!(other.rollouts("Deployment", "web"), 0);
}
