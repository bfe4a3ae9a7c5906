use super::*;
use crate::api::names;

#[test]
fn a_slot_is_freed_by_a_finished_rollout_or_after_ten_minutes() {
    let mut simulation = running(
        json!({"reload": {"maxConcurrent": 1}}),
        &deployments(["x", "y", "z"]),
    );
    simulation.stalled = ["x", "y"].into();
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(10);
    assert_eq!(
        (rollouts(&simulation), simulation.behind("a").len()),
        (vec![1, 0, 0], 3)
    );
    simulation.stalled.remove("x");
    simulation.run_for(5);
    simulation.restart_operator();
    simulation.run_for(590);
    assert_eq!(rollouts(&simulation), [1, 1, 0]);
    simulation.run_for(10);
    assert_eq!(rollouts(&simulation), [1, 1, 1]);
}

#[test]
fn a_paused_workload_holds_no_slot() {
    let paused = merged(deployment("x"), json!({"spec": {"paused": true}}));
    let mut simulation = running(
        json!({"reload": {"maxConcurrent": 1}}),
        &[paused, deployment("y")],
    );
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(10);
    assert_behind(&simulation, "Behind", "x: it is paused");
    assert_eq!(
        (
            rollouts(&simulation),
            &simulation.objects["x"]["spec"]["paused"]
        ),
        (vec![1, 1], &json!(true))
    );
}

#[test]
fn workloads_that_were_crashing_already_hold_up_no_healthy_one_and_are_not_blamed_on_the_flag() {
    let mut workloads = ["c1", "c2", "c3", "c4", "c5", "c6"]
        .map(|name| with_container(name, json!({"image": "crashing"})))
        .to_vec();
    workloads.push(deployment("healthy"));
    let mut simulation = running(json!({}), &workloads);
    for (toggle, value) in [(1, "FF_A=true"), (2, "FF_A=false")] {
        simulation.scene.fill("a", value);
        simulation.settle();
        assert_eq!(simulation.rollouts["healthy"], toggle);
        simulation.run_for(60);
        assert_ne!(simulation.delivered("a"), "RolloutFailed");
    }
}

#[test]
fn a_flapping_flag_rolls_once_per_min_interval_across_restarts_and_its_last_value_arrives() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    for second in 0..100 {
        simulation.scene.fill("a", &format!("FF_A{second}=true"));
        simulation.restart_operator();
        simulation.run_for(1);
    }
    assert_eq!(rollouts(&simulation), [4]);
    simulation.run_for(60);
    assert_eq!(rollouts(&simulation), [5]);
    assert_delivered(&simulation, "FF_A99=true");
}

#[test]
fn reloader_gets_its_grace_and_auto_false_stops_us_too() {
    let manual = merged(
        deployment("y"),
        json!({"metadata": {"annotations": {names::RELOADER_AUTO: "false"}}}),
    );
    let mut simulation = running(
        json!({"reload": {"strategy": "Reloader"}}),
        &[deployment("x"), manual],
    );
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(29);
    assert_eq!(rollouts(&simulation), [0, 0]);
    simulation.run_for(3600);
    assert_behind(
        &simulation,
        "Behind",
        "y: its Reloader annotations forbid restarts",
    );
    simulation.delete_pods(|pod| pod.workload == "y");
    simulation.run_for(10);
    assert_delivered(&simulation, "FF_A=true");
    assert_eq!(rollouts(&simulation), [1, 0]);
}

#[test]
fn a_refusal_backs_off_and_holds_up_no_other() {
    let mut simulation = running(
        json!({"reload": {"maxConcurrent": 1}}),
        &deployments(["x", "y"]),
    );
    simulation.refusing = Some("x");
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(600);
    assert_behind(&simulation, "Behind", "x: it refused our patch: a policy");
    assert!(
        rollouts(&simulation) == [0, 1] && simulation.patches < 16,
        "{}",
        simulation.patches
    );
    simulation.refusing = None;
    simulation.run_for(130);
    assert_eq!(rollouts(&simulation), [1, 1]);
}
