//! On a real kubelet: from a push to what ten containers see, as files, by the kubelet alone, and by a rollout.

use crate::report::{Report, Samples};
use crate::sibling;
use serde_json::json;
use std::time::{Duration, SystemTime};
use testbed::manifests::merged;
use testbed::node::{Node, PRINT_FLAGS, print_changes, running};
use testbed::{Team, wait_for};

const PODS: usize = 10;
const TOGGLES: usize = 20;
const SLOW_TOGGLES: usize = 3;

fn start(team: &Team, script: &str, container: serde_json::Value, pod: serde_json::Value) {
    team.apply(&merged(
        running("Deployment", "web", script, container),
        json!({"spec": {"replicas": PODS, "template": {"spec": pod}}}),
    ));
    team.wait_until_available("Deployment", "web");
}

/// In seconds, each until the last container has printed the new value.
fn time_toggles(team: &Team, count: usize, toggle: impl Fn(bool)) -> Samples {
    let one = |on: bool| {
        let start = SystemTime::now();
        toggle(on);
        wait_for("every container", 300, || {
            // Reading logs costs the kubelet time, and the lines carry their own.
            std::thread::sleep(Duration::from_secs(3));
            let lines = team.printed("web");
            (lines.len() == PODS && lines.iter().all(|line| line.ends_with(&on.to_string())))
                .then_some(())
        });
        team.last_printed_at("web")
            .duration_since(start)
            .unwrap()
            .as_secs_f64()
    };
    let samples = Samples((0..count).map(|n| one(n % 2 == 0)).collect());
    team.delete("Deployment", "web");
    testbed::wait_until("the Pods to go", || team.pods("web").is_empty());
    samples
}

pub fn measure(report: &mut Report) {
    let node = Node::installed(sibling("glff").to_str().unwrap(), json!({}));
    let pushed = |spec, script: &str, count| {
        let team = node.team();
        team.flags(
            "ff",
            merged(spec, json!({"refreshInterval": "1h"})),
            "Synced",
        );
        start(&team, script, json!({}), json!({}));
        time_toggles(&team, count, |on| {
            team.gitlab.set("new_ui", on);
            team.push(&node);
        })
    };
    eprintln!("Files");
    let files = pushed(
        json!({"inject": {"as": "Files"}}),
        &print_changes("/etc/flags/ff/FF_NEW_UI"),
        TOGGLES,
    );
    eprintln!("Rollouts");
    let rollout = pushed(json!({}), PRINT_FLAGS, SLOW_TOGGLES);

    eprintln!("The kubelet alone");
    let team = node.team();
    let write = |on: bool| {
        drop(team.apply(&json!({"kind": "Secret", "metadata": {"name": "plain"}, "stringData": {"flag": on.to_string()}})))
    };
    write(false);
    let mount = json!({"volumeMounts": [{"name": "plain", "mountPath": "/plain"}]});
    start(
        &team,
        &print_changes("/plain/flag"),
        mount,
        json!({"volumes": [{"name": "plain", "secret": {"secretName": "plain"}}]}),
    );
    let alone = time_toggles(&team, SLOW_TOGGLES, write);

    report.note(&format!("To the last of ten running containers: {files} s as files, {rollout} s by a rollout, and {alone} s by the kubelet alone."));
    report.figure(
        "From a push to the files of ten Pods, against the kubelet alone",
        Samples(vec![alone.median() / files.median()]),
        " × sooner",
    );
}
