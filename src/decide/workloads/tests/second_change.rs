//! An urgent change or a deploy during a trial.

use super::guarded::*;
use super::*;

fn deploy(simulation: &mut Simulation, workload: &str, image: &str) {
    let mut manifest = simulation.manifest(workload);
    manifest["spec"]["template"]["spec"]["containers"][0]["image"] = image.into();
    simulation.apply(&manifest);
}

#[test]
fn an_urgent_flag_that_crashes_pods_costs_a_good_change_nothing_and_lets_no_bad_one_pass() {
    for (flags, expected) in [(ON, ON), (HANG, OFF)] {
        let mut simulation = with_revert_and(
            json!({"reload": {"skipTrial": ["crash"]}}),
            &deployments(["w", "x"]),
        );
        simulation.toggle("a", flags);
        simulation.run_for(10);
        simulation.toggle("a", &flags.replace("CRASH=false", "CRASH=true"));
        simulation.run_for(40);
        simulation.toggle("a", flags);
        simulation.run_for(400);
        assert_eq!(
            (&*secret(&simulation), simulation.rejections),
            (expected, usize::from(flags == HANG))
        );
        assert!(
            simulation
                .pods
                .iter()
                .all(|pod| pod.works() && pod.has(expected))
        );
    }
}

#[test]
fn a_pin_reaches_the_pods_that_serve_although_one_pod_of_the_trial_is_ready() {
    let mut simulation = with_revert(&[merged(deployment("w"), json!({"spec": {"replicas": 3}}))]);
    simulation.toggle("a", ON);
    while !simulation.pods.iter().any(|pod| pod.works() && pod.has(ON)) {
        simulation.run_for(1);
    }
    simulation.stalled.insert("w");
    simulation.run_for(10);
    let trial = simulation.trial_secrets();
    redeclare(&mut simulation, pin("bc", true));
    simulation.run_for(1);
    simulation.stalled.clear();
    simulation.run_for(8);
    assert!(
        simulation
            .pods
            .iter()
            .all(|pod| pod.has("FF_AB=false FF_BC=true"))
    );
    assert_ne!(simulation.trial_secrets(), trial);
}

#[test]
fn a_fix_that_is_deployed_while_the_workload_hangs_gets_its_own_timeout_and_no_further_rollout() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.toggle("a", ON);
    simulation.apps.entry("w").or_default().seconds_to_start = 1000;
    simulation.run_for(50);
    simulation.apps.entry("w").or_default().seconds_to_start = 40;
    deploy(&mut simulation, "w", "fixed");
    simulation.run_for(300);
    assert_delivered(&simulation, ON);
    assert_eq!(
        (rollouts(&simulation), simulation.rejections),
        (vec![2, 1], 0)
    );
}

#[test]
fn a_broken_deploy_holds_a_good_change_only_until_it_is_mended_or_undone() {
    for workload in [deployment("db"), stateful_set(2)] {
        for (image, seconds) in [
            ("crashing", 1),
            ("crashing", 4),
            ("crashing", 100),
            ("missing", 300),
        ] {
            let mut simulation = with_revert(std::slice::from_ref(&workload));
            simulation.toggle("a", ON);
            simulation.run_for(if image == "missing" { 0 } else { 10 });
            // `rollout undo` puts the workload's annotations back too.
            let earlier = simulation.manifest("db");
            deploy(&mut simulation, "db", image);
            simulation.run_for(seconds);
            simulation.apply(&earlier);
            simulation.run_for(400);
            // A StatefulSet never replaces the Pod of a broken deploy by itself.
            simulation.delete_pods(|pod| !pod.works());
            simulation.run_for(400);
            assert_delivered(&simulation, ON);
        }
    }
}

#[test]
fn a_deploy_that_never_comes_up_is_no_way_for_a_bad_flag_to_pass() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", HANG);
    simulation.run_for(20);
    deploy(&mut simulation, "w", "missing");
    simulation.run_for(3600);
    assert_eq!(secret(&simulation), OFF);
    deploy(&mut simulation, "w", "mended");
    simulation.run_for(600);
    assert_reverted(&simulation, OFF, "Deployment/w");
}

#[test]
fn a_trial_whose_target_is_deleted_begins_again() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", ON);
    simulation.run_for(10);
    simulation.scene.delete_secret("a-secrets");
    simulation.sync("a");
    simulation.run_for(200);
    assert_delivered(&simulation, ON);
    assert_eq!(rollouts(&simulation), [3]);
}

#[test]
fn a_failure_names_every_key_that_the_serving_pods_lack() {
    let mut simulation = with_revert_and(
        json!({"reload": {"skipTrial": ["crash"]}}),
        &deployments(["w"]),
    );
    simulation.toggle("a", CRASH);
    simulation.run_for(100);
    simulation.toggle("a", &CRASH.replace("AB=false", "AB=true"));
    simulation.run_for(200);
    assert_behind(
        &simulation,
        "RolloutFailed",
        "the change was FF_AB=true, FF_CRASH=true",
    );
}

#[test]
fn a_deleted_kill_switch_waits_for_no_trial_and_is_not_taken_back() {
    for pattern in ["kill_*", "kill-x"] {
        let spec = json!({"reload": {"skipTrial": [pattern]}});
        let mut simulation = with_revert_and(spec, &deployments(["w", "x"]));
        simulation.toggle("a", &format!("{OFF} FF_KILL_X=true"));
        simulation.run_for(200);
        simulation.toggle("a", CRASH);
        assert_eq!(secret(&simulation), OFF);
        simulation.run_for(400);
        assert_eq!((&*secret(&simulation), simulation.rejections), (OFF, 1));
        assert!(simulation.pods.iter().all(|pod| !pod.has("FF_KILL_X=true")));
    }
}
