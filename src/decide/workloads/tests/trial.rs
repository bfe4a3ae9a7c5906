use super::*;
use crate::api::names;
use testbed::manifests::data;

const BAD: &str = "FF_A=false FF_CRASH=true";

fn guarding(spec: Value) -> Value {
    merged(
        json!({"reload": {"strategy": "Native", "onFailure": "Revert", "timeout": "1m"}}),
        spec,
    )
}

fn guarded(workloads: &[Value]) -> Simulation {
    running(guarding(json!({})), workloads)
}

fn secret(simulation: &Simulation) -> String {
    data(&simulation.scene.secrets["a-secrets"])
}

fn with_image(name: &str, image: &str) -> Value {
    with_container(name, json!({"image": image}))
}

#[track_caller]
fn assert_reverted(simulation: &Simulation, values: &str, workload: &str) {
    let status = &simulation.scene.resources["a"]["status"];
    assert_eq!(
        (simulation.delivered("a"), &*secret(simulation)),
        ("Reverted", values)
    );
    assert!(
        status["rejected"][0]["workload"] == workload
            && status["conditions"][0]["status"] == "True",
        "{status}"
    );
    for name in simulation.objects.keys() {
        let mut pods = simulation.pods_of(name).peekable();
        assert!(
            pods.peek().is_some() && pods.all(|pod| pod.works() && pod.has(values)),
            "{name}"
        );
    }
}

#[test]
fn a_good_change_goes_to_the_canary_and_after_its_soak_to_all() {
    let canary = merged(
        workload("StatefulSet", "y", json!({})),
        json!({"spec": {"replicas": 1}, "metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/canary": "true"}}}),
    );
    for (last, first_step) in [
        (canary, [0, 0, 1]),
        (workload("StatefulSet", "y", json!({})), [0, 1, 0]),
    ] {
        let mut simulation =
            guarded(&[workload("DaemonSet", "w", json!({})), deployment("x"), last]);
        simulation.toggle("a", "FF_A=true");
        simulation.run_for(29);
        assert_eq!(
            (rollouts(&simulation), simulation.delivered("a")),
            (first_step.into(), "InProgress")
        );
        simulation.run_for(60);
        assert_eq!(rollouts(&simulation), [1; 3]);
        assert_delivered(&simulation, "FF_A=true");
        assert!(
            simulation.scene.secrets["a-secrets"]["metadata"]["annotations"][names::GUARD]
                .is_null()
        );
    }
}

#[test]
fn a_bad_change_is_taken_back_and_the_others_are_never_touched_whenever_the_leader_changes() {
    for bad in [BAD, "FF_A=false FF_HANG=true"] {
        for leader_lasts in [1, 7, 100] {
            let mut simulation = guarded(&deployments(["w", "x", "y"]));
            simulation.toggle("a", bad);
            for _ in 0..100 / leader_lasts {
                simulation.run_for(leader_lasts);
                simulation.restart_operator();
                simulation.toggle("a", bad);
            }
            simulation.run_for(3600);
            assert_reverted(&simulation, "FF_A=false", "Deployment/w");
            assert_eq!(
                (rollouts(&simulation), simulation.rejections),
                (vec![2, 0, 0], 1)
            );
        }
    }
}

#[test]
fn no_soak_is_so_short_that_a_moment_of_readiness_passes_the_trial() {
    let spec = guarding(json!({"reload": {"soak": "0s"}}));
    let mut simulation = running(spec, &deployments(["w", "x"]));
    simulation.usual_app.has_no_readiness_probe = true;
    simulation.toggle("a", BAD);
    simulation.run_for(60);
    assert_reverted(&simulation, "FF_A=false", "Deployment/w");
    assert_eq!(rollouts(&simulation), [2, 0]);
}

#[test]
fn a_change_that_fails_only_in_a_later_workload_is_taken_back_from_all() {
    let mut simulation = guarded(&[
        with_image("w", "immune"),
        with_image("x", "immune"),
        deployment("y"),
    ]);
    simulation.toggle("a", BAD);
    simulation.run_for(60);
    assert_reverted(&simulation, "FF_A=false", "Deployment/y");
}

#[test]
fn a_stateful_set_is_freed_of_the_pod_that_blocks_it_and_of_no_other() {
    let mut simulation = guarded(&[merged(
        workload("StatefulSet", "db", json!({})),
        json!({"spec": {"replicas": 3}}),
    )]);
    simulation.toggle("a", "FF_A=false FF_HANG=true");
    simulation.run_for(120);
    assert_reverted(&simulation, "FF_A=false", "StatefulSet/db");
    assert_eq!(simulation.evictions, 1);
}

#[test]
fn a_stateful_set_is_freed_too_of_a_pod_that_started_while_another_flag_blinked() {
    let one = json!({"spec": {"replicas": 1}});
    let mut simulation = guarded(&[merged(workload("StatefulSet", "db", json!({})), one)]);
    for flags in ["FF_A=false", "FF_A=true", "FF_A=false"] {
        simulation.toggle("a", &format!("{flags} FF_HANG=true"));
        simulation.run_for(1);
    }
    simulation.run_for(3600);
    assert_reverted(&simulation, "FF_A=false", "StatefulSet/db");
}

#[test]
fn a_workload_with_trouble_of_its_own_gives_no_verdict_and_the_next_goes_first() {
    let troubles: [fn(&mut Simulation); 4] = [
        |simulation| simulation.apply(&with_image("w", "crashing")),
        |simulation| simulation.apply(&with_image("w", "missing")),
        |simulation| simulation.stalled.extend(["w"]),
        |simulation| simulation.patch("w", json!({"spec": {"paused": true}}), "kubectl"),
    ];
    for (at, trouble) in troubles.into_iter().enumerate() {
        for delay in [None, Some(0), Some(1)] {
            let mut simulation = guarded(&deployments(["w", "x", "y"]));
            if delay.is_none() {
                trouble(&mut simulation);
                simulation.run_for(30);
            }
            simulation.toggle("a", "FF_A=true");
            if let Some(delay) = delay {
                simulation.run_for(delay);
                trouble(&mut simulation);
            }
            simulation.run_for(20);
            assert_eq!(simulation.rollouts["y"], 0, "{at} {delay:?}");
            simulation.run_for(300);
            assert_eq!(
                (simulation.rejections, &*secret(&simulation)),
                (0, "FF_A=true"),
                "{at} {delay:?}"
            );
            assert_eq!(
                [simulation.rollouts["x"], simulation.rollouts["y"]],
                [1, 1],
                "{at} {delay:?}"
            );
        }
    }
}

#[test]
fn with_no_workload_to_give_a_verdict_the_change_goes_to_all() {
    let mut simulation = guarded(&[with_image("w", "crashing"), with_image("x", "crashing")]);
    simulation.toggle("a", "FF_A=true");
    simulation.run_for(5);
    assert_eq!(rollouts(&simulation), [1, 1]);
    simulation.run_for(600);
    assert_eq!(secret(&simulation), "FF_A=true");
}

#[test]
fn pods_that_still_crash_after_the_revert_put_the_blame_in_doubt() {
    let mut simulation = guarded(&deployments(["w"]));
    simulation.weather.is_database_down = true;
    simulation.toggle("a", "FF_A=true");
    simulation.run_for(3600);
    let message = simulation.scene.resources["a"]["status"]["conditions"][1]["message"].to_string();
    testbed::assert_has(
        &message,
        &[
            "FF_A=true failed in Deployment/w",
            "the flag may not be the cause",
        ],
    );
}

#[test]
fn a_change_that_joins_a_trial_is_held_with_it_and_let_go_by_itself() {
    let mut simulation = guarded(&deployments(["w", "x"]));
    simulation.toggle("a", "FF_A=true");
    simulation.run_for(10);
    simulation.toggle("a", "FF_A=true FF_CRASH=true");
    simulation.run_for(100);
    assert_reverted(&simulation, "FF_A=false", "Deployment/w");
    assert_eq!(simulation.rollouts["x"], 0);

    simulation.toggle("a", BAD);
    simulation.toggle("a", "FF_A=true FF_B=true FF_CRASH=true");
    simulation.run_for(200);
    assert_reverted(&simulation, "FF_A=true FF_B=true", "Deployment/w");
    simulation.toggle("a", "FF_A=true FF_B=true");
    simulation.run_for(200);
    assert_delivered(&simulation, "FF_A=true FF_B=true");
}

#[test]
fn only_a_retry_a_pin_or_the_end_of_the_guard_overrides_a_hold() {
    let mut simulation = guarded(&deployments(["w", "x"]));
    let mut after = |change: &dyn Fn(&mut Simulation)| {
        change(&mut simulation);
        simulation.toggle("a", BAD);
        simulation.run_for(200);
        (
            simulation.rejections,
            secret(&simulation).contains("FF_CRASH=true"),
        )
    };
    assert_eq!(after(&|_| ()), (1, false));
    let lose_the_secret = |simulation: &mut Simulation| {
        simulation.scene.delete_secret("a-secrets");
        simulation.restart_operator();
    };
    assert_eq!(after(&lose_the_secret), (1, false));
    let retry = |simulation: &mut Simulation| {
        simulation.scene.patch_resource(
            "a",
            json!({"metadata": {"annotations": {names::RETRY: "1"}}}),
        )
    };
    assert_eq!(after(&retry), (2, false));
    assert_eq!(after(&retry), (2, false));
    let pin = json!({"flags": [{"name": "crash", "stage": "Beta"}], "gates": [{"name": "crash", "value": true}]});
    assert_eq!(
        after(&|simulation| simulation.scene.declare("a", guarding(pin.clone()))),
        (2, true)
    );
    assert_eq!(
        after(&|simulation| simulation.scene.declare("a", guarding(json!({})))),
        (2, false)
    );
    assert_eq!(
        after(&|simulation| simulation.scene.declare("a", json!({}))),
        (2, true)
    );
}

#[test]
fn a_crash_after_two_projects_changed_together_is_blamed_on_neither() {
    let mut simulation = guarded(&deployments(["w"]));
    simulation.scene.declare(
        "b",
        json!({"gitlabProjectId": 2, "reload": {"strategy": "Native"}}),
    );
    simulation.toggle("b", "FF_CRASH=false");
    simulation.run_for(100);
    simulation.toggle("a", "FF_A=true");
    simulation.toggle("b", "FF_CRASH=true");
    simulation.run_for(200);
    assert_eq!(
        (simulation.rejections, simulation.delivered("a")),
        (0, "RolloutFailed")
    );
}

#[test]
fn a_retry_that_cuts_the_recovery_short_gets_no_verdict_and_is_still_reported() {
    let one = json!({"spec": {"replicas": 1}});
    let mut simulation = guarded(&[merged(workload("DaemonSet", "d", json!({})), one)]);
    simulation.toggle("a", BAD);
    simulation.run_for(3);
    let retry = json!({"metadata": {"annotations": {names::RETRY: "1"}}});
    simulation.scene.patch_resource("a", retry);
    simulation.toggle("a", BAD);
    simulation.run_for(3600);
    assert_eq!(simulation.rejections, 1);
    assert_behind(&simulation, "RolloutFailed", "keeps exiting");
}
