//! `glff history`, `pin` and `unpin`, and what a pin outlives.

use crate::{GLFF, SECRET, SHARED, assert_has, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::gitlab::Fault;
use testbed::manifests::deployment;
use testbed::{Api, Cluster, OPERATOR, Output, Scratch, Team, eventually, run};

const PIN: &str = "pin.gitlab-feature-flags.icvr.xyz/new_ui";

fn glff(cluster: &Cluster, line: &str) -> Output {
    run(cluster.client(GLFF).args(line.split(' ')), "")
}

fn pin_of(team: &Team) -> Value {
    team.get("GitLabFeatureFlags", "ff")["metadata"]["annotations"][PIN].take()
}

#[test]
fn two_commands_find_a_flag_and_switch_it_off_in_every_namespace_that_can_take_that() {
    with_own_cluster(Cluster::installed, |cluster| {
        let leader = operator(cluster, &[]);
        let [plain, suspended, other] = [(); 3].map(|()| Team::new(cluster));
        other
            .gitlab
            .project(2, |project| project.set("other", true));
        other.flags("ff", json!({"gitlabProjectId": 2}), "Synced");
        for team in [&plain, &suspended] {
            team.flags("ff", json!({}), "Synced");
            team.toggle(true, SECRET);
        }
        suspended.flags("ff", json!({"suspend": true}), "Suspended");
        let history = glff(cluster, "history -A --since 1h").ok();
        assert_eq!(history.matches("FF_NEW_UI  true").count(), 2, "{history}");
        let history: Value =
            serde_json::from_str(&glff(cluster, "history -A -o json").ok()).unwrap();
        assert!(history[0]["time"].as_str() >= history[1]["time"].as_str() && history[2].is_null());

        assert_has(
            &glff(cluster, "pin new_iu=false -A").failed(),
            &["the nearest is new_ui"],
        );
        glff(
            cluster,
            &format!("pin FF_NEW_UI=false -n {} --dry-run", plain.name),
        )
        .ok();
        glff(cluster, "pin new_ui=false -A --environment nowhere").failed();
        assert_eq!(pin_of(&plain), Value::Null);

        // A new leader that has had no answer from GitLab applies a pin all the same.
        plain.gitlab.fail(Fault::Hang);
        leader.stop();
        let leader = operator(cluster, &[]);
        let refusal = glff(cluster, "pin new_ui=false -A").failed();
        assert_has(&refusal, &[&format!("{}/ff: spec.suspend", suspended.name)]);
        eventually(|| plain.data(SECRET), "FF_NEW_UI=false");
        assert_eq!([&suspended, &other].map(pin_of), [Value::Null, Value::Null]);

        plain.gitlab.fail(None);
        glff(
            cluster,
            &format!("pin new_ui=false -n {} --wait", plain.name),
        )
        .ok();
        assert_has(
            &plain.kubectl("get glff", &Value::Null).ok(),
            &["PINNED", "FF_NEW_UI=false"],
        );
        let explained = glff(cluster, "explain -A --flag new_ui").ok();
        assert!(
            explained.contains("glff unpin new_ui") && !explained.contains(&other.name),
            "{explained}"
        );
        let series = format!(
            r#"glff_pin_timestamp_seconds{{name="ff",namespace="{}",key="FF_NEW_UI"}}"#,
            plain.name
        );
        assert!(leader.metric(&series).is_some());
        plain.wait_for_reason("ff", "Synced");
        glff(cluster, "unpin new_ui -A --wait").ok();
        assert_eq!(
            (plain.data(SECRET), leader.metric(&series)),
            ("FF_NEW_UI=true".into(), None)
        );

        leader.stop();
        let long_ago = json!({"spec": {"renewTime": "2020-01-01T00:00:00.000000Z", "leaseDurationSeconds": 15}});
        cluster
            .api
            .patch(&Api::path("Lease", OPERATOR, OPERATOR), &long_ago)
            .unwrap();
        assert_has(
            &glff(cluster, &format!("explain -n {}", plain.name)).ok(),
            &["status may be old"],
        );
    });
}

#[test]
fn someone_who_may_use_one_namespace_gets_that_or_a_clear_refusal() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    let kubeconfig = SHARED.0.kubeconfig_of(&team.name, "on-call");
    let account = format!("--serviceaccount={}:on-call", team.name);
    let grant = |line: String| team.kubectl(&line, &Value::Null).ok();
    grant(format!(
        "create rolebinding on-call --clusterrole={OPERATOR}-edit {account}"
    ));
    grant(format!(
        "create rolebinding on-call-view --clusterrole={OPERATOR}-view {account}"
    ));
    let pin = || {
        glff(
            &SHARED.0,
            &format!("pin new_ui=true -A --kubeconfig {}", kubeconfig.display()),
        )
    };
    assert_has(&pin().failed(), &["name one with -n"]);
    grant(format!(
        "create clusterrole {} --verb=list --resource=namespaces",
        team.name
    ));
    grant(format!(
        "create clusterrolebinding {0} --clusterrole={0} {account}",
        team.name
    ));
    testbed::wait_until("the rights", || {
        pin().stderr.contains("so those are left out")
    });
    eventually(|| team.data(SECRET), "FF_NEW_UI=true");
}

#[test]
fn a_pin_outlives_helm_and_every_apply_and_goes_with_a_replace() {
    let team = team();
    let chart = Scratch::default();
    chart.write("Chart.yaml", "{apiVersion: v2, name: app, version: 1.0.0}");
    let resource = |interval| {
        team.resource(
            "ff",
            json!({"refreshInterval": interval, "flags": [{"name": "other", "stage": "Beta"}]}),
        )
    };
    let helm = |line: &str| {
        SHARED
            .0
            .helm(
                &format!("{line} -n {}", team.name)
                    .split(' ')
                    .collect::<Vec<_>>(),
                "",
            )
            .ok()
    };
    let upgrade = |interval| {
        chart.write("templates/flags.yaml", resource(interval).to_string());
        helm(&format!(
            "upgrade --install app {}",
            chart.path("").display()
        ));
    };
    upgrade("1s");
    team.wait_for_reason("ff", "Synced");
    glff(
        &SHARED.0,
        &format!("pin new_ui=true -n {} --wait", team.name),
    )
    .ok();
    upgrade("2s");
    helm("rollback app 1");
    for (line, interval) in [
        ("apply --server-side --force-conflicts", "3s"),
        ("apply", "4s"),
        ("apply", "5s"),
    ] {
        team.kubectl(&format!("{line} -f -"), &resource(interval))
            .ok();
    }
    team.wait_for_reason("ff", "Synced");
    assert_eq!(
        (pin_of(&team), team.data(SECRET)),
        ("true".into(), "FF_NEW_UI=true FF_OTHER=true".into())
    );
    team.kubectl("replace -f -", &resource("6s")).ok();
    assert_eq!(pin_of(&team), Value::Null);
}

#[test]
fn whoever_fights_the_operator_by_hand_is_told_of_glff_pin() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.run(&deployment("web"));
    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "web"), 1);
    team.finish_rollout("web");
    team.wait_for_events("web", &["now has FF_NEW_UI=true"]);
    assert_has(
        &team
            .kubectl("rollout undo deployment web", &Value::Null)
            .stderr,
        &["glff pin"],
    );
    let gates = team.resource("ff", json!({"gates": [{"name": "new_ui", "value": false}]}));
    assert_has(&team.kubectl("apply -f -", &gates).failed(), &["glff pin"]);
    team.patch(
        "Secret",
        SECRET,
        json!({"stringData": {"FF_NEW_UI": "false"}}),
    );
    team.wait_for_events(
        "ff",
        &["so it has FF_NEW_UI=true again; to force a value, run `glff pin`"],
    );
}

#[test]
fn the_commands_tell_the_truth_of_flags_that_a_large_status_leaves_out() {
    let team = team();
    let name = |n| format!("flag_number_{n:04}_checkout");
    for n in 0..1500 {
        team.gitlab.set(&name(n), true);
    }
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    let glff = |line: String| glff(team.cluster, &format!("{line} -n {}", team.name));
    let last = name(1499);

    assert_has(
        &glff("pin no_such=false --wait --timeout 20s".into()).failed(),
        &["has the flag no_such"],
    );
    let annotations = team.get("GitLabFeatureFlags", "ff")["metadata"]["annotations"].to_string();
    assert!(!annotations.contains("no_such"), "{annotations}");

    assert_has(
        &glff(format!("explain --flag {last}")).stderr,
        &["is cut short"],
    );
    assert_has(
        &glff(format!("pin {last}=false --wait")).ok(),
        &["unknown", "pinned to false"],
    );

    team.gitlab.set(&name(1498), false);
    glff(format!("sync ff --flag {}=false", name(1498))).ok();
    glff(format!("sync ff --flag {}=true", name(1498))).failed();
}
