//! Stages, pins, feature sets and versions on a real cluster.

use crate::{SECRET, assert_has, operator, team, with_own_cluster};
use serde_json::{Value, json};
use std::process::Command;
use testbed::gitlab::{Fault, PROJECT, flag};
use testbed::manifests::{deployment, env_from, template, workload};
use testbed::{Cluster, Team, eventually, items, run, wait_until};

fn version(name: &str, version: &str) -> Value {
    workload(
        "Deployment",
        name,
        json!({"metadata": {"labels": {"app.kubernetes.io/version": version}}}),
    )
}

fn ranges(alpha: &str, beta: &str) -> Value {
    json!({"flags": [{"name": "new_ui", "versions": [{"since": alpha, "stage": "Alpha"}, {"since": beta, "stage": "Beta"}]}]})
}

#[test]
fn no_1x_pod_ever_has_what_was_finished_in_2_0() {
    let team = team();
    team.gitlab.set("new_ui", true);
    team.flags("ff", ranges("1.4.0", "2.0.0"), "Synced");
    assert_eq!(
        team.status("ff")["featureGates"][2]["enabled"],
        json!([{"name": "new_ui"}])
    );
    // A ReplicaSet is never deleted here, so these hold every template that a Pod was ever made from.
    let check = || {
        for object in team.list("Pod").iter().chain(&team.list("ReplicaSet")) {
            let pod = if object["spec"]["template"].is_null() {
                object
            } else {
                &object["spec"]["template"]
            };
            let is_old = pod["metadata"]["labels"]["app.kubernetes.io/version"] == "v1.4.2-alpine";
            let expected = if is_old {
                ("own,ff-secrets-v1-4-0", "FF_NEW_UI=false")
            } else {
                ("own,ff-secrets-v2-0-0", "FF_NEW_UI=true")
            };
            assert_eq!((&*env_from(pod), &*team.data(&expected.0[4..])), expected);
        }
    };
    for label in ["v1.4.2-alpine", "2.0"] {
        team.apply(&version("web", label));
        wait_until("its Pod", || {
            team.pods("web")
                .iter()
                .any(|pod| pod["metadata"]["labels"]["app.kubernetes.io/version"] == label)
        });
        check();
        team.finish_rollout("web");
    }
    team.kubectl("rollout undo deployment web", &Value::Null)
        .ok();
    team.finish_rollout("web");
    team.idle();
    check();
    assert_eq!(
        (
            team.env_from("Deployment", "web"),
            team.rollouts("Deployment", "web")
        ),
        ("own,ff-secrets-v1-4-0".into(), 2)
    );
    assert_eq!(
        team.admitted(&version("unreadable", "latest")),
        "own,ff-secrets"
    );
}

#[test]
fn a_change_restarts_only_its_range_and_new_ranges_strand_no_workload() {
    let team = team();
    team.flags("ff", ranges("1.4", "2.0"), "Synced");
    for (name, label) in [("old", "1.5"), ("new", "2.1")] {
        team.apply(&version(name, label));
        team.finish_rollout(name);
    }
    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "new"), 1);
    team.idle();
    assert_eq!(team.rollouts("Deployment", "old"), 0);

    team.flags("ff", ranges("1.0", "2.0"), "Synced");
    eventually(
        || team.env_from("Deployment", "old"),
        "own,ff-secrets-v1-0-0",
    );
    team.idle();
    assert_eq!(team.data("ff-secrets-v1-4-0"), "FF_NEW_UI=false");
    team.finish_rollout("old");
    wait_until("the old range's Secret to go", || {
        team.get("Secret", "ff-secrets-v1-4-0").is_null()
    });

    team.apply(&json!({"kind": "Secret", "metadata": {"name": "ff-secrets-v3-0-0"}}));
    assert_has(
        &team
            .try_apply(&team.resource("ff", ranges("1.0", "3.0")))
            .unwrap_err()
            .message,
        &["ff-secrets-v3-0-0 exists"],
    );
}

#[test]
fn updates_are_denied_or_warned_of() {
    let team = team();
    let apply = |stage: &str, set: Option<&str>| {
        let flags = if stage.is_empty() {
            json!([])
        } else {
            json!([{"name": "new_ui", "stage": stage}])
        };
        team.kubectl(
            "apply -f -",
            &team.resource("ff", json!({"featureSet": set, "flags": flags})),
        )
    };
    apply("GA", None).ok();
    assert_has(
        &apply("Beta", None).stderr,
        &["Warning: new_ui moves backwards"],
    );
    assert_has(
        &apply("", None).stderr,
        &["Warning: new_ui is removed early"],
    );
    apply("Alpha", Some("TechPreviewNoUpgrade")).ok();
    eventually(
        || team.status("ff")["flags"][0]["reason"].take(),
        "new_ui is Alpha, and feature set TechPreviewNoUpgrade makes it true",
    );
    assert_has(
        &apply("Alpha", Some("Default")).failed(),
        &["spec.featureSet", "cannot be taken back"],
    );
}

#[test]
fn real_consumers_read_the_same_values() {
    let team = team();
    let gates = [
        ("new_ui", "WatchListClient", false),
        ("cbor", "ClientsAllowCBOR", true),
    ];
    for (name, _, on) in gates.iter() {
        team.gitlab.set(name, *on);
    }
    team.flags(
        "ff",
        json!({"flags": gates.map(|(name, gate, _)| json!({"name": name, "stage": "Beta", "gate": gate}))}),
        "Synced",
    );
    for on in [false, true] {
        team.toggle(on, SECRET);
        let data = team.data(SECRET);
        let mut probe = Command::new(testbed::tools::probe());
        probe
            .env_clear()
            .envs(data.split(' ').filter_map(|pair| pair.split_once('=')))
            .arg("gates")
            .args(gates.map(|(_, gate, _)| gate));
        let values = json!({"WatchListClient": on, "ClientsAllowCBOR": true});
        assert_eq!(
            serde_json::from_str::<Value>(&run(&mut probe, "").ok()).unwrap(),
            json!({"clientGo": values, "componentBase": values})
        );
    }
}

#[test]
fn a_cold_start_pins_and_stale_clocks_work_without_gitlab_and_across_a_restart() {
    with_own_cluster(Cluster::installed, |cluster| {
        let first = operator(cluster, &[]);
        let team = Team::new(cluster);
        let flags =
            json!([{"name": "new_ui", "stage": "Beta"}, {"name": "pinned", "stage": "Beta"}]);
        team.gitlab.fail(Fault::Status(503));
        team.flags("ff", json!({"flags": flags}), "GitLabUnavailable");
        assert_eq!(team.data(SECRET), "FF_NEW_UI=true FF_PINNED=true");
        let started = team.apply(&deployment("web"));
        team.idle();
        assert_eq!(
            *template(&team.get("Deployment", "web")),
            *template(&started)
        );

        team.gitlab.project(PROJECT, |project| {
            project
                .flags
                .insert("done".into(), flag("done", true, "*", "default", json!({})))
        });
        team.gitlab.fail(None);
        team.wait_for_reason("ff", "Synced");
        eventually(|| team.rollouts("Deployment", "web"), 1);
        let clocks = team.status("ff")["onEverywhere"].take();
        assert_eq!(clocks[0]["name"], "done");
        first.stop();

        team.gitlab.fail(Fault::Status(503));
        team.delete("Secret", SECRET);
        let second = operator(cluster, &["--stale-after=2s"]);
        eventually(
            || team.data(SECRET),
            "FF_DONE=true FF_NEW_UI=false FF_PINNED=true",
        );
        team.flags(
            "ff",
            json!({"flags": flags, "gates": [{"name": "pinned", "value": false}]}),
            "GitLabUnavailable",
        );
        assert_eq!(
            team.data(SECRET),
            "FF_DONE=true FF_NEW_UI=false FF_PINNED=false"
        );
        eventually(|| team.rollouts("Deployment", "web"), 2);
        wait_until("StaleFlag", || {
            items(&team.status("ff")["warnings"])
                .iter()
                .any(|warning| warning["reason"] == "StaleFlag")
        });
        assert_eq!(
            (
                team.status("ff")["onEverywhere"].take(),
                second.metric("glff_stale_flags{")
            ),
            (clocks, Some(1.0))
        );
    });
}

#[test]
fn the_manuals_kubectl_line_pins_any_flag_and_keeps_the_other_pins() {
    let team = team();
    let page = testbed::read(testbed::repository("docs/on-call.md"));
    let command = page
        .lines()
        .find(|line| line.starts_with("kubectl") && line.ends_with("=false"))
        .unwrap();
    let command = command
        .replace("portal-production", &team.name)
        .replace("kubectl", testbed::tools::kubectl().to_str().unwrap());
    let declared = json!({"flags": [{"name": "new_ui", "stage": "Alpha"}, {"name": "other", "stage": "Alpha"}], "gates": [{"name": "new_ui", "value": true}, {"name": "other", "value": true}]});
    team.gitlab.set("new_ui", true);
    for (spec, expected) in [
        (json!({}), "FF_NEW_UI=false"),
        (declared, "FF_NEW_UI=false FF_OTHER=true"),
    ] {
        team.flags("portal", spec, "Synced");
        assert_has(&team.data("portal-secrets"), &["FF_NEW_UI=true"]);
        testbed::run(team.cluster.client("sh").args(["-c", &command]), "").ok();
        eventually(|| team.data("portal-secrets"), expected);
        team.kubectl(
            "annotate glff portal pin.gitlab-feature-flags.icvr.xyz/new_ui-",
            &Value::Null,
        )
        .ok();
        wait_until("the pin to go", || {
            team.data("portal-secrets").contains("FF_NEW_UI=true")
        });
    }
}
