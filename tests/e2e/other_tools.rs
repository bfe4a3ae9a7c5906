//! Beside kubectl, Helm, Flagger, Reloader and other managers of the same objects.

use crate::{SECRET, SHARED, assert_has, team};
use serde_json::{Value, json};
use testbed::manifests::{deployment, env_from, merged, template, workload};
use testbed::{Scratch, eventually, wait_until};

#[test]
fn a_job_or_a_pod_can_be_applied_again_in_every_way() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    let in_pods =
        json!({"inject": {"mode": "Pod", "podSelector": {"matchLabels": {"app": "other"}}}});
    team.flags("in-pods", in_pods, "Synced");
    for (kind, app) in [("Job", "portal"), ("Job", "other"), ("Pod", "portal")] {
        for (at, way) in ["apply", "apply --server-side"].into_iter().enumerate() {
            let name = format!("{app}{at}");
            let manifest = workload(kind, &name, json!({"metadata": {"labels": {"app": app}}}));
            team.kubectl(&format!("{way} -f -"), &manifest).ok();
            let created = team.get(kind, &name);
            assert!(created.to_string().contains("-secrets"), "{created}");
            // A change of flags or of resources since then must not be written into it either.
            team.toggle(at == 0, SECRET);
            let labelled = merged(manifest, json!({"metadata": {"labels": {"run": "2"}}}));
            team.kubectl(&format!("{way} -f -"), &labelled).ok();

            let mut stripped = merged(
                team.get(kind, &name),
                json!({"metadata": {"resourceVersion": null}}),
            );
            let pod = stripped
                .pointer_mut(testbed::manifests::template_pointer(kind))
                .unwrap();
            pod["metadata"]["annotations"] = Value::Null;
            pod["spec"]["containers"][0]["envFrom"] = json!([{"configMapRef": {"name": "own"}}]);
            team.kubectl("replace -f -", &stripped).ok();
            assert_eq!(team.get(kind, &name)["spec"], created["spec"]);
        }
    }
}

#[test]
fn ordinary_updates_of_pods_and_jobs_never_reach_us() {
    crate::with_own_cluster(testbed::Cluster::installed, |cluster| {
        let operator = crate::operator(cluster, &[]);
        let team = testbed::Team::new(cluster);
        team.flags("ff", json!({}), "Synced");
        team.apply(&workload("Pod", "bare", json!({})));
        team.apply(&merged(
            workload("Job", "once", json!({})),
            json!({"spec": {"suspend": true}}),
        ));
        let reviews = || {
            let metrics = operator.admin("/metrics").1;
            let counts = metrics.lines().filter(|line| {
                line.starts_with("glff_admission_duration_seconds_count") && line.contains("mutate")
            });
            counts.map(String::from).collect::<Vec<_>>()
        };
        let before = reviews();
        for kind in ["Pod bare", "Job once"] {
            team.kubectl(&format!("label {kind} a=b"), &Value::Null)
                .ok();
            team.kubectl(&format!("annotate {kind} a=b"), &Value::Null)
                .ok();
        }
        team.kubectl(
            "set image pod/bare web=registry.example.com/web:2",
            &Value::Null,
        )
        .ok();
        assert_eq!((reviews(), before.len()), (before, 2));
    });
}

#[test]
fn a_chart_with_a_job_and_an_early_hook_installs_and_upgrades() {
    let team = team();
    let chart = Scratch::default();
    let named =
        json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/inject": "ff"}}});
    let hook = merged(
        workload("Job", "migrate", named.clone()),
        json!({"metadata": {"annotations": {"helm.sh/hook": "pre-install"}}}),
    );
    chart.write("Chart.yaml", "{apiVersion: v2, name: app, version: 1.0.0}");
    chart.write("templates/hook.yaml", hook.to_string());
    chart.write(
        "templates/job.yaml",
        workload("Job", "load", named).to_string(),
    );
    chart.write(
        "templates/flags.yaml",
        team.resource("ff", json!({})).to_string(),
    );
    let helm = || {
        SHARED.0.helm(
            &[
                "upgrade",
                "--install",
                "app",
                chart.path("").to_str().unwrap(),
                "-n",
                &team.name,
            ],
            "",
        )
    };
    let entry = |job| {
        template(&team.get("Job", job))["spec"]["containers"][0]["envFrom"][1]["secretRef"].clone()
    };
    std::thread::scope(|scope| {
        let install = scope.spawn(helm);
        wait_until("the hook's Pod", || !team.pods("migrate").is_empty());
        assert_eq!(entry("migrate"), json!({"name": SECRET, "optional": true}));
        let pod = team.pods("migrate")[0]["metadata"]["name"].take();
        team.patch(
            "Pod",
            &format!("{}/status", pod.as_str().unwrap()),
            json!({"status": {"phase": "Succeeded"}}),
        );
        assert_has(&install.join().unwrap().stderr, &["a hook cannot wait"]);
    });
    team.wait_for_reason("ff", "Synced");
    helm().ok();
    assert_eq!(entry("load"), json!({"name": SECRET}));
}

#[test]
fn a_copy_whose_entry_a_controller_has_renamed_gets_only_that() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.run(&deployment("web"));
    let original = team.get("Deployment", "web");
    let mut pod = merged(
        template(&original).clone(),
        json!({"metadata": {"labels": {"workload": "primary"}}}),
    );
    pod["spec"]["containers"][0]["envFrom"][1]["secretRef"]["name"] = "ff-secrets-primary".into();
    let owner = team.apply(&json!({"kind": "ConfigMap", "metadata": {"name": "canary"}}));
    let owners = json!([{"apiVersion": "v1", "kind": "ConfigMap", "name": "canary", "uid": owner["metadata"]["uid"], "controller": true}]);
    team.run(&merged(
        workload("Deployment", "primary", pod),
        json!({"metadata": {"ownerReferences": owners}}),
    ));
    assert_eq!(env_from(&team.pods("primary")[0]), "own,ff-secrets-primary");

    team.toggle(true, SECRET);
    eventually(|| team.rollouts("Deployment", "web"), 1);
    team.finish_rollout("web");
    team.wait_until_behind("ff", "primary", "waits for a promotion");

    let checksums = &template(&team.get("Deployment", "web"))["metadata"]["annotations"].clone();
    let promoted = json!({"spec": {"template": {"metadata": {"annotations": checksums}}}});
    team.patch("Deployment", "primary", promoted);
    team.finish_rollout("primary");
    team.wait_for_delivered("ff", "AllCurrent");
}

#[test]
fn a_flag_that_set_env_hides_is_told_by_status_explain_and_sync() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.run(&deployment("web"));
    let glff = |line: &str| {
        let mut command = team.cluster.client(crate::GLFF);
        testbed::run(command.args(line.split(' ')).args(["-n", &team.name]), "")
    };
    let set_env = |entry: &str| {
        team.kubectl(&format!("set env deployment/web {entry}"), &Value::Null)
            .ok();
        team.finish_rollout("web");
    };
    set_env("FF_NEW_UI=true");
    assert_has(
        &glff("sync ff --flag new_ui").failed(),
        &["Overridden", "Deployment/web", "FF_NEW_UI=true"],
    );
    assert_has(
        &glff("explain").ok(),
        &["overridden: a container sees another value"],
    );
    set_env("FF_NEW_UI-");
    glff("sync ff --flag new_ui").ok();
    assert!(!team.warnings("ff").concat().contains("Overridden"));
}

#[test]
fn a_second_manager_conflicts_on_a_list_that_we_added_to_unless_pods_get_the_entry() {
    let team = team();
    for (mode, conflicts) in [("Workload", true), ("Pod", false)] {
        let name = mode.to_lowercase();
        team.flags(
            &name,
            json!({"inject": {"mode": mode, "podSelector": {"matchLabels": {"app": name}}}}),
            "Synced",
        );
        let manifest = workload(
            "Deployment",
            &name,
            json!({"metadata": {"labels": {"app": name}}}),
        );
        team.apply(&manifest);
        let second = team.kubectl("apply --server-side --field-manager=second -f -", &manifest);
        assert_eq!(
            second.stderr.contains("conflict"),
            conflicts,
            "{}",
            second.stderr
        );
    }
}

#[test]
fn events_that_repeat_are_merged() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    for on in [true, false, true] {
        team.toggle(on, SECRET);
    }
    eventually(|| team.events("ff").matches("FlagsChanged").count(), 3);
    assert_eq!(
        team.list("Event")
            .iter()
            .filter(|event| event["reason"] == "FlagsChanged")
            .count(),
        2,
        "one for each value"
    );
}
