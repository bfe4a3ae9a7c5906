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

#[test]
fn our_mount_stops_no_container_whatever_is_mounted_around_it() {
    let node = node();
    let team = node.team();
    team.flags("ff", json!({"inject": {"as": "Files"}}), "Synced");
    team.apply(
        &json!({"kind": "ConfigMap", "metadata": {"name": "own"}, "data": {"app.yaml": "a"}}),
    );
    let (config, scratch) = (
        json!({"configMap": {"name": "own"}}),
        json!({"emptyDir": {}}),
    );
    let script = "trap exit TERM; echo $(cat /etc/flags/ff/FF_NEW_UI 2>/dev/null || echo none) $(echo 2>/dev/null >/etc/flags/ff/probe && echo writable); sleep 99999 & wait";
    let with = |name, mount: Value, volume: &Value| {
        let mounts = json!({"volumeMounts": [merged(mount, json!({"name": "own"}))]});
        let volumes = json!({"spec": {"template": {"spec": {"volumes": [merged(volume.clone(), json!({"name": "own"}))]}}}});
        merged(running("Deployment", name, script, mounts), volumes)
    };
    for (name, mount, volume, expected) in [
        (
            "file-inside",
            json!({"mountPath": "/etc/flags/ff/app.yaml", "subPath": "app.yaml"}),
            &config,
            "none writable",
        ),
        (
            "read-only-around",
            json!({"mountPath": "/etc/flags", "readOnly": true}),
            &scratch,
            "none",
        ),
        (
            "config-around",
            json!({"mountPath": "/etc/flags", "readOnly": true}),
            &config,
            "false",
        ),
        (
            "scratch-around",
            json!({"mountPath": "/etc/flags"}),
            &scratch,
            "false",
        ),
    ] {
        let applied = team.kubectl("apply -f -", &with(name, mount, volume));
        assert_eq!(
            applied.stderr.contains("spec.inject.mountPath"),
            expected != "false",
            "{name}"
        );
        eventually(|| team.printed(name), [expected]);
    }
    team.wait_until_behind("ff", "file-inside", "mountPath");

    let later = with(
        "scratch-around",
        json!({"mountPath": "/etc/flags/ff"}),
        &scratch,
    );
    team.kubectl("apply -f -", &later).ok();
    eventually(|| team.printed("scratch-around"), ["none writable"]);
}

#[test]
fn a_job_that_came_before_its_resource_is_told_and_its_next_pod_has_the_files() {
    let node = node();
    let team = node.team();
    let annotations = json!({"gitlab-feature-flags.icvr.xyz/inject": "ff"});
    let job = running("Job", "migrate", "cat /etc/flags/ff/FF_NEW_UI", json!({}));
    team.apply(&merged(
        job,
        json!({"spec": {"template": {"metadata": {"annotations": annotations}}}}),
    ));
    eventually(|| team.pods("migrate").len(), 1);
    team.flags(
        "ff",
        json!({"inject": {"as": "Files", "podSelector": null}}),
        "Synced",
    );
    team.wait_for_events(
        "migrate",
        &["WrongSecret", "ff-secrets-files", "create this Job again"],
    );
    eventually(
        || team.get("Job", "migrate")["status"]["succeeded"].take(),
        1,
    );
}
