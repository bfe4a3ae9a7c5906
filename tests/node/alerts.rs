//! `reload.alerts` and the history, with a real Prometheus that scrapes real containers.

use crate::{GLFF, node, start};
use serde_json::{Value, json};
use std::sync::LazyLock;
use testbed::manifests::documents;
use testbed::node::{Node, running};
use testbed::prometheus::Prometheus;
use testbed::{Team, assert_has, eventually, read, repository, run, wait_until};

const FILES: &str = "deploy/charts/gitlab-feature-flags-operator/files";

/// The node's operator is installed with it.
pub static PROMETHEUS: LazyLock<Prometheus> = LazyLock::new(|| {
    // It has a series for each Pod, so a restart makes a new one.
    let errors = json!({"alert": "HighErrorRate", "expr": "rate(errors_total[3s]) > 0", "for": "1s", "labels": {"severity": "page"}});
    let changes =
        documents(&read(repository(&format!("{FILES}/flag-changes.yaml"))))[0]["groups"][0].take();
    Prometheus::start(json!([{"name": "apps", "rules": [errors]}, changes]))
});

/// It counts errors while the shell's `condition` holds.
fn erring(name: &str, condition: &str) -> Value {
    let script = format!(
        "trap exit TERM; mkdir /www; httpd -p 8000 -h /www; n=0; while :; do if {condition}; then n=$((n+1)); fi; echo errors_total $n >/www/metrics; usleep 500000; done"
    );
    running(
        "Deployment",
        name,
        &script,
        json!({"ports": [{"name": "metrics", "containerPort": 8000}]}),
    )
}

fn watched<'a>(node: &'a Node, condition: &str) -> Team<'a> {
    let team = node.team();
    // Prometheus takes five seconds to find a Pod.
    let reload = json!({"onFailure": "Revert", "soak": "14s", "alerts": {"matchLabels": {"severity": "page"}}});
    team.flags("ff", json!({"reload": reload}), "Synced");
    start(&team, &["a", "b"].map(|name| erring(name, condition)));
    team
}

fn wait_until_firing(team: &Team) {
    let query = format!(
        r#"ALERTS{{namespace="{}",alertstate="firing",severity="page"}}"#,
        team.name
    );
    wait_until("the alert", || !PROMETHEUS.query(&query).is_empty());
}

fn toggle_and_wait(team: &Team) -> testbed::Output {
    team.gitlab.set("new_ui", true);
    run(
        team.cluster
            .client(GLFF)
            .args(["sync", "ff", "--wait", "-n", &team.name]),
        "",
    )
}

#[test]
fn a_flag_that_raises_the_error_rate_is_rejected_before_the_second_workload() {
    let node = node();
    let team = watched(&node, "$FF_NEW_UI");
    assert_has(
        &toggle_and_wait(&team).failed(),
        &[
            "Deployment/a",
            "the alert HighErrorRate (job pods, severity page) began to fire",
        ],
    );
    team.wait_until_available("Deployment", "a");
    let status = team.status("ff");
    assert_eq!(
        [
            &status["rejected"][0]["key"],
            &status["history"][0]["cause"]
        ],
        ["FF_NEW_UI", "Rejected"]
    );
    assert_eq!(
        ["a", "b"].map(|name| team.rollouts("Deployment", name)),
        [2, 0]
    );
}

#[test]
fn a_harmless_flag_passes_beside_another_namespaces_alert_and_is_shown_as_a_change() {
    let node = node();
    let team = watched(&node, "false");
    let neighbour = node.team();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| toggle_and_wait(&team));
        wait_until("the trial to begin", || {
            team.rollouts("Deployment", "a") == 1
        });
        neighbour.apply(&erring("c", "true"));
        wait_until_firing(&neighbour);
        waiting.join().unwrap().ok();
    });
    assert_eq!(
        ["a", "b"].map(|name| team.rollouts("Deployment", name)),
        [1, 1]
    );

    let dashboard: Value =
        serde_json::from_str(&read(repository(&format!("{FILES}/dashboard.json")))).unwrap();
    let of_team = |query: &str| {
        let all = PROMETHEUS.query(query).into_iter();
        let own = all.filter(|series| series["metric"]["namespace"] == *team.name);
        own.map(|series| {
            format!(
                "{} {} {}",
                series["metric"]["key"], series["metric"]["value"], series["value"][1]
            )
            .replace('"', "")
        })
        .collect::<Vec<_>>()
    };
    let time: jiff::Timestamp = team.status("ff")["history"][0]["time"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let annotations = dashboard["annotations"]["list"][0]["expr"]
        .as_str()
        .unwrap();
    eventually(
        || of_team(annotations),
        [format!("FF_NEW_UI true {}", time.as_millisecond())],
    );
    eventually(
        || of_team(r#"ALERTS{alertname="GlffFlagChanged",alertstate="firing"}"#),
        ["FF_NEW_UI true 1"],
    );
}

#[test]
fn a_kill_switch_passes_an_alert_that_was_there_first_though_its_pods_are_new() {
    let node = node();
    let team = watched(&node, "! $FF_NEW_UI || test $n -lt 20");
    wait_until_firing(&team);
    toggle_and_wait(&team).ok();
    assert_eq!(
        ["a", "b"].map(|name| team.rollouts("Deployment", name)),
        [1, 1]
    );
}
