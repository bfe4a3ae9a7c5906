use super::*;
use crate::api::names;
use testbed::manifests::{data, env_from};

fn exists(simulation: &Simulation, secret: &str) -> bool {
    simulation.scene.secrets.contains_key(secret)
}

#[test]
fn an_orphan_keeps_its_values_while_a_workload_a_pod_or_a_job_needs_it() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    let job = simulation.scene.create(&workload("Job", "job", json!({})));
    simulation.jobs = vec![merged(
        job.clone(),
        json!({"metadata": {"uid": "uid-of-job"}}),
    )];
    simulation.stalled = ["x"].into();
    simulation.scene.delete("a");
    simulation.run_for(299);
    assert_eq!(rollouts(&simulation), [0]);
    simulation.run_for(3600);
    assert_eq!(simulation.manifest("x"), deployment("x"));
    assert_eq!(data(&simulation.scene.secrets["a-secrets"]), "FF_A=false");

    simulation.stalled.clear();
    simulation.run_for(3600);
    assert!(
        simulation
            .scene
            .namespace
            .secret("a-secrets")
            .unwrap()
            .is_kept_by("uid-of-job"),
        "a Job may yet make a Pod"
    );
    simulation.jobs = vec![merged(
        job,
        json!({"status": {"conditions": [{"type": "Complete", "status": "True"}]}}),
    )];
    simulation.run_for(300);
    assert!(!exists(&simulation, "a-secrets"));
}

#[test]
fn each_kind_of_user_keeps_the_secret_without_the_operator() {
    for user in [
        deployment("x"),
        workload("CronJob", "x", json!({})),
        workload("ReplicaSet", "x", json!({})),
        with_own_entry("x", "a-secrets"),
    ] {
        let mut simulation = running(json!({}), std::slice::from_ref(&user));

        simulation.scene.delete("a");
        assert_eq!(
            data(&simulation.scene.secrets["a-secrets"]),
            "FF_A=false",
            "{user}"
        );
        simulation.scene.collect_garbage(&json!("uid-of-x"));
        assert!(!exists(&simulation, "a-secrets"));
    }
}

#[test]
fn an_orphan_keeps_its_place_so_that_adopting_it_rolls_nothing() {
    for priority in [-10, 0, 10] {
        let spec = json!({"inject": {"priority": priority}});
        let mut simulation = running(json!({}), &[]);
        simulation.scene.declare("b", spec.clone());
        simulation.scene.fill("b", "FF_A=true");
        simulation.apply(&deployment("x"));
        simulation.run_for(60);
        let order = env_from(&simulation.objects["x"]);
        simulation.scene.delete("b");
        simulation.run_for(60);
        simulation.scene.fill("a", "FF_B=true");
        simulation.run_for(60);
        assert_eq!(env_from(&simulation.objects["x"]), order);
        simulation.scene.declare("b", spec);
        simulation.scene.fill("b", "FF_A=true");
        simulation.run_for(3600);
        assert_eq!(
            (rollouts(&simulation), env_from(&simulation.objects["x"])),
            (vec![1], order)
        );
    }
}

#[test]
fn an_orphan_loses_a_tie_to_a_secret_that_comes_after_it() {
    let mut simulation = running(json!({"targetSecretName": "zzz"}), &deployments(["x"]));
    simulation.scene.delete("a");
    simulation.scene.declare("0", json!({"gitlabProjectId": 2}));
    simulation.scene.fill("0", "FF_A=true");
    simulation.run_for(60);
    assert_eq!(
        (
            rollouts(&simulation),
            env_from(&simulation.objects["x"]).as_str()
        ),
        (vec![1], "own,zzz,0-secrets")
    );
}

/// The frozen values would show through a key that the new Secret omits, or win a tie.
#[test]
fn the_secret_of_a_renamed_resource_is_taken_out_at_once() {
    for name in ["0", "z"] {
        let mut simulation = running(json!({}), &deployments(["x"]));
        let spec = json!({"reload": {"minInterval": "2s"}});
        simulation.scene.declare(name, spec);
        simulation.scene.fill(name, "FF_A=false");
        simulation.run_for(10);
        simulation.scene.delete("a");
        simulation.run_for(5);
        assert_eq!(
            env_from(&simulation.objects["x"]),
            format!("own,{name}-secrets")
        );
    }
}

#[test]
fn opting_out_while_the_webhook_is_down_costs_no_second_rollout() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    let mut opted_out = simulation.objects["x"].clone();
    let template = &mut opted_out["spec"]["template"];
    template["metadata"]["annotations"][names::INJECT] = "false".into();
    template["spec"] = deployment("x")["spec"]["template"]["spec"].clone();
    simulation.store(opted_out);
    simulation.run_for(3600);
    assert_eq!(rollouts(&simulation), [0]);
}

#[test]
fn a_renamed_secret_stays_for_a_workload_that_can_still_make_old_pods() {
    for hold in [
        json!({"paused": true}),
        json!({"updateStrategy": {"rollingUpdate": {"partition": 1}}}),
    ] {
        let mut simulation = running(
            json!({}),
            &[merged(
                deployment("x"),
                json!({"spec": merged(hold, json!({"replicas": 0}))}),
            )],
        );
        simulation
            .scene
            .declare("a", json!({"targetSecretName": "renamed"}));
        simulation.scene.fill("a", "FF_A=false");
        simulation.run_for(3600);
        assert!(
            env_from(&simulation.objects["x"]) == "own,renamed" && exists(&simulation, "a-secrets")
        );
        simulation.patch(
            "x",
            json!({"spec": {"paused": null, "updateStrategy": null}}),
            "kubectl",
        );
        simulation.run_for(10);
        assert!(!exists(&simulation, "a-secrets"));
    }
}

#[test]
fn a_lost_secret_is_never_made_up_and_its_entry_goes_unless_it_is_asked_for_by_name() {
    let named = workload(
        "Deployment",
        "y",
        json!({"metadata": {"annotations": {names::INJECT: "a"}}}),
    );
    let mut simulation = running(json!({}), &[deployment("x"), named]);
    simulation.scene.delete("a");
    simulation.scene.delete_secret("a-secrets");
    simulation.run_for(299);
    assert_eq!(rollouts(&simulation), [0, 0]);
    simulation.run_for(3600);
    assert_eq!(
        ["x", "y"].map(|name| env_from(&simulation.objects[name])),
        ["own", "own,a-secrets"]
    );
    assert!(simulation.scene.secrets.is_empty());
}

#[test]
fn a_restored_template_stays_as_it_was_with_or_without_its_secret() {
    let named = json!({"metadata": {"annotations": {crate::api::names::INJECT: "a"}}});
    let mut early = Simulation::default();
    early.apply(&workload("Deployment", "x", named));
    let mut toggled = running(json!({}), &deployments(["x"]));
    toggled.scene.fill("a", "FF_A=true");
    toggled.run_for(60);
    let mut tried = running(
        json!({"reload": {"onFailure": "Revert"}}),
        &deployments(["x"]),
    );
    tried.toggle("a", "FF_A=true");
    tried.run_for(100);
    for backup in [early, toggled, tried].map(|original| original.manifest("x")) {
        for has_secret in [true, false] {
            let mut restored = Simulation::default();
            restored.scene.wait(500);
            restored
                .scene
                .declare("a", json!({"reload": {"strategy": "Native"}}));
            if has_secret {
                restored.scene.fill("a", "FF_A=true");
            }
            restored.apply(&backup);
            restored.run_for(10);
            restored.scene.fill("a", "FF_A=true");
            restored.run_for(600);
            assert_eq!(
                restored.manifest("x")["spec"],
                backup["spec"],
                "{has_secret}"
            );
            assert_delivered(&restored, "FF_A=true");
            restored.scene.fill("a", "FF_A=false");
            restored.run_for(600);
            assert_delivered(&restored, "FF_A=false");
        }
    }
}
