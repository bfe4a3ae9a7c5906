//! One flag change is one rollout, and nothing else is any. The real controller manager does the counting.

use crate::injection::naming;
use crate::{SECRET, SHARED, assert_has, team};
use serde_json::{Value, json};
use testbed::manifests::{deployment, merged, workload};
use testbed::{Scratch, Team, eventually, wait_until};

/// Each is the name of a Deployment, and the way in which its user deploys it.
const WAYS: [&str; 4] = ["apply", "server-side", "replace", "helm"];

fn deploy(team: &Team, way: &str) {
    let manifest = deployment(way);
    match way {
        "apply" => team.kubectl("apply -f -", &manifest),
        "server-side" => team.kubectl("apply --server-side -f -", &manifest),
        "replace" if team.get("Deployment", way).is_null() => {
            team.kubectl("create -f -", &manifest)
        }
        "replace" => team.kubectl("replace -f -", &manifest),
        _ => {
            let chart = Scratch::default();
            chart.write("Chart.yaml", "{apiVersion: v2, name: app, version: 1.0.0}");
            chart.write("templates/app.yaml", manifest.to_string());
            team.cluster.helm(
                &[
                    "upgrade",
                    "--install",
                    "-n",
                    &team.name,
                    "app",
                    chart.path("").to_str().unwrap(),
                ],
                "",
            )
        }
    }
    .ok();
}

fn only_a_flag_change_rolls(strategy: &str) {
    let team = team();
    let spec = json!({"reload": {"strategy": strategy, "grace": "1h"}});
    let all = [&["before", "with"][..], &WAYS].concat();
    let rollouts = || {
        all.iter()
            .map(|name| team.rollouts("Deployment", name))
            .collect::<Vec<_>>()
    };
    let redeploy = || {
        for way in WAYS.iter() {
            deploy(&team, way);
        }
        team.kubectl("diff -f -", &deployment("apply")).ok();
        team.kubectl("diff --server-side -f -", &deployment("server-side"))
            .ok();
        team.idle();
    };

    team.apply(&deployment("before"));
    assert_eq!(team.rollouts("Deployment", "before"), 0);
    // As Helm orders them.
    let together = [
        workload("Deployment", "with", naming("ff")),
        team.resource("ff", spec.clone()),
    ];
    let applied = team.kubectl(
        "apply -f -",
        &json!({"apiVersion": "v1", "kind": "List", "items": together}),
    );
    assert_has(&applied.stderr, &["does not exist yet"]);
    team.wait_for_reason("ff", "Synced");
    redeploy();
    for name in all.iter() {
        eventually(|| team.env_from("Deployment", name), "own,ff-secrets");
    }
    redeploy();
    team.kubectl("scale deployment with --replicas=2", &Value::Null)
        .ok();
    team.finish_rollout("before");
    // Injecting what is running is the one exception.
    assert_eq!(rollouts(), [1, 0, 0, 0, 0, 0]);
    let ignored = team.get("Secret", SECRET)["metadata"]["annotations"]["reloader.stakater.com/ignore"]
        == "true";
    assert_eq!(ignored, strategy != "Reloader");

    team.toggle(true, SECRET);
    if strategy == "Reloader" {
        for name in all.iter() {
            team.reload(name, SECRET, "FF_NEW_UI=true");
        }
    }
    let once = u64::from(strategy != "None");
    let expected = [1 + once, once, once, once, once, once];
    eventually(rollouts, expected);
    redeploy();

    assert_eq!(rollouts(), expected);
    eventually(
        || {
            team.events("apply")
                .matches(
                    "Restarted: its Pods are replaced, as Secret ff-secrets now has FF_NEW_UI=",
                )
                .count() as u64
        },
        once,
    );

    team.delete("GitLabFeatureFlags", "ff");
    wait_until("the orphan", || team.is_orphan(SECRET));
    team.flags("ff", spec, "Synced");
    team.idle();
    assert_eq!(
        (rollouts(), team.is_orphan(SECRET)),
        (expected.into(), false)
    );
    for name in &all {
        team.finish_rollout(name);
    }
    team.wait_for_delivered(
        "ff",
        if strategy == "None" {
            "NotTracked"
        } else {
            "AllCurrent"
        },
    );
    assert!(team.status("ff")["workloads"].is_null());
}

#[test]
fn only_a_flag_change_rolls_under_reloader() {
    only_a_flag_change_rolls("Reloader");
}

#[test]
fn only_a_flag_change_rolls_under_native() {
    only_a_flag_change_rolls("Native");
}

#[test]
fn nothing_rolls_under_none() {
    only_a_flag_change_rolls("None");
}

#[test]
fn without_reloader_we_restart_after_the_grace_unless_the_user_forbids_it() {
    let team = team();
    team.flags(
        "ff",
        json!({"reload": {"strategy": "Reloader", "grace": "2s"}}),
        "Synced",
    );
    team.apply(&deployment("web"));
    team.run(&merged(
        deployment("manual"),
        json!({"metadata": {"annotations": {"reloader.stakater.com/auto": "false"}}}),
    ));
    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "web"), 1);
    team.finish_rollout("web");
    team.wait_until_behind("ff", "manual", "forbid restarts");
    eventually(
        || {
            SHARED.1.metric(&format!(
                "glff_workloads_behind{{name=\"ff\",namespace=\"{}\"",
                team.name
            ))
        },
        Some(1.0),
    );
    assert_eq!(team.rollouts("Deployment", "manual"), 0);
}

#[test]
fn reloaders_patch_ahead_of_the_secret_is_still_one_rollout() {
    let team = team();
    team.flags(
        "ff",
        json!({"reload": {"strategy": "Reloader", "grace": "1h"}}),
        "Synced",
    );
    team.apply(&deployment("web"));
    assert_eq!(team.rollouts("Deployment", "web"), 0);
    team.reload("web", SECRET, "FF_NEW_UI=true");
    team.toggle(true, SECRET);
    team.flags(
        "ff",
        json!({"reload": {"strategy": "Reloader", "grace": "0s"}}),
        "Synced",
    );
    team.idle();
    assert_eq!(team.rollouts("Deployment", "web"), 1);
}

#[test]
fn undo_does_not_undo_flags() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.apply(&deployment("web"));
    assert_eq!(team.rollouts("Deployment", "web"), 0);
    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "web"), 1);
    assert_has(
        &team
            .kubectl("rollout undo deployment web", &Value::Null)
            .stderr,
        &["Warning", "--to-revision"],
    );
    team.idle();
    assert_eq!(
        (team.rollouts("Deployment", "web"), team.data(SECRET)),
        (1, "FF_NEW_UI=true".into())
    );
}

#[test]
fn optional_pods_that_started_without_the_secret_are_restarted_for_it() {
    let team = team();
    team.flags(
        "ff",
        json!({"gitlabProjectId": 7, "inject": {"optional": true}}),
        "ProjectNotFound",
    );
    for name in ["started", "unplaced"].iter() {
        team.apply(&deployment(name));
    }
    team.finish_rollout("started");
    team.flags("ff", json!({"inject": {"optional": true}}), "Synced");
    eventually(|| team.rollouts("Deployment", "started"), 1);
    team.idle();
    assert_eq!(
        ["started", "unplaced"].map(|name| team.rollouts("Deployment", name)),
        [1, 0]
    );
}

#[test]
fn max_concurrent_lets_the_next_go_when_one_has_finished() {
    let team = team();
    team.flags("ff", json!({"reload": {"maxConcurrent": 1}}), "Synced");
    for name in ["a", "b"] {
        team.apply(&deployment(name));
        team.finish_rollout(name);
    }
    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "a"), 1);
    team.wait_until_behind("ff", "b", "maxConcurrent");
    assert_eq!(team.rollouts("Deployment", "b"), 0);
    team.finish_rollout("a");
    eventually(|| team.rollouts("Deployment", "b"), 1);
}

#[test]
fn a_flapping_flag_rolls_once_per_min_interval_and_its_last_value_arrives() {
    let team = team();
    team.flags("ff", json!({"reload": {"minInterval": "4s"}}), "Synced");
    team.apply(&deployment("web"));
    let start = std::time::Instant::now();
    for n in 0..11 {
        team.toggle(n % 2 == 0, SECRET);
    }
    let checksum = |object: &Value| {
        let marks = testbed::manifests::template(object)["metadata"]["annotations"].to_string();
        marks.split('@').next().map(String::from)
    };
    let current = checksum(&team.apply(&deployment("fresh")));
    eventually(|| checksum(&team.get("Deployment", "web")), current);
    let rollouts = team.rollouts("Deployment", "web");
    assert!(
        (1..=1 + start.elapsed().as_secs() / 4).contains(&rollouts),
        "{rollouts} in {:?}",
        start.elapsed()
    );
}

#[test]
fn a_workload_that_refuses_our_patch_is_reported_and_holds_up_no_other() {
    let team = team();
    team.flags("ff", json!({"reload": {"maxConcurrent": 1}}), "Synced");
    for name in ["frozen", "web"].iter() {
        team.apply(&deployment(name));
    }
    let rule = json!({"apiGroups": ["apps"], "apiVersions": ["v1"], "operations": ["UPDATE"], "resources": ["deployments"], "resourceNames": ["frozen"]});
    let policy = json!({"matchConstraints": {"resourceRules": [rule]}, "validations": [{"expression": "false", "message": "change freeze"}]});
    let binding = json!({"policyName": "freeze", "validationActions": ["Deny"]});
    for (kind, spec) in [
        ("ValidatingAdmissionPolicy", policy),
        ("ValidatingAdmissionPolicyBinding", binding),
    ] {
        team.cluster
            .api
            .apply(
                "",
                &json!({"kind": kind, "metadata": {"name": "freeze"}, "spec": spec}),
            )
            .unwrap();
    }
    wait_until("the policy", || {
        team.try_apply(&deployment("frozen")).is_err()
    });

    team.toggle(true, SECRET);
    team.wait_until_behind("ff", "frozen", "change freeze");
    eventually(|| team.rollouts("Deployment", "web"), 1);
    assert_eq!(
        team.wait_for_events("frozen", &["PatchFailed"])
            .matches("PatchFailed")
            .count(),
        1
    );
    team.finish_rollout("web");
    team.cluster.api.delete(&testbed::Api::path(
        "ValidatingAdmissionPolicyBinding",
        "",
        "freeze",
    ));
    eventually(|| team.rollouts("Deployment", "frozen"), 1);
}
