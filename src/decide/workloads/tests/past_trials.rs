//! What is left of a trial once it has ended.

use super::guarded::*;
use super::*;
use crate::api::names;
use crate::decide::workloads::simulation::{EXITS_LATE, FILLS_THE_DISK};
use testbed::assert_has;
use testbed::manifests::template;

fn checksum_of(simulation: &Simulation, workload: &str) -> String {
    let annotations = &template(&simulation.objects[workload])["metadata"]["annotations"];
    annotations[names::CHECKSUM].as_str().unwrap().into()
}

#[test]
fn a_workload_that_passed_and_then_forbids_restarts_is_never_rolled() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.toggle("a", ON);
    simulation.run_for(100);
    let accepted = simulation.scene.namespace.secrets["a-secrets"]
        .history
        .checksum;
    assert!(checksum_of(&simulation, "w").starts_with(&format!("a-secrets={accepted}@")));
    simulation.forbid_restarts("w", true);
    for round in 0..10 {
        simulation.toggle("a", &format!("{ON} FF_Z{round}=true"));
        simulation.run_for(200);
    }
    assert_eq!(simulation.rollouts["w"], 1);
    assert_behind(&simulation, "Behind", "forbid restarts");
}

#[test]
fn a_rejection_takes_a_workload_back_although_it_has_come_to_forbid_restarts() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", HANG);
    simulation.run_for(10);
    simulation.forbid_restarts("w", true);
    simulation.run_for(200);
    assert_reverted(&simulation, OFF, "Deployment/w");
}

#[test]
fn a_deleted_flag_ends_as_no_variable_and_costs_no_second_rollout_where_that_means_false() {
    for (omit_disabled, expected) in [(false, 3), (true, 2)] {
        let spec =
            json!({"filter": {"omitDisabled": omit_disabled}, "reload": {"maxConcurrent": 1}});
        let mut simulation = with_revert_and(spec, &deployments(["w", "x"]));
        simulation.toggle("a", ON);
        simulation.run_for(200);
        simulation.toggle("a", "FF_CRASH=false FF_HANG=false");
        assert_eq!(reached(&mut simulation, "FF_AB=false", 20), ["w"]);
        for _ in 0..200 {
            simulation.run_for(1);
            assert!(simulation.pods.len() <= 3, "both roll at once");
        }
        assert_eq!(
            (simulation.delivered("a"), rollouts(&simulation)),
            ("AllCurrent", vec![expected; 2])
        );
        assert!(
            simulation
                .pods
                .iter()
                .all(|pod| pod.has("FF_AB") == omit_disabled)
        );
    }
}

#[test]
fn a_false_key_that_goes_waits_for_the_open_trial_and_needs_none() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", ON);
    simulation.run_for(10);
    simulation.toggle("a", "FF_AB=true FF_CRASH=false");
    assert_eq!(secret(&simulation), OFF);
    simulation.run_for(200);
    assert_eq!(
        (&*secret(&simulation), simulation.trials.len()),
        ("FF_AB=true FF_CRASH=false", 1)
    );
    assert!(simulation.pods.iter().all(|pod| !pod.has("FF_HANG")));
}

#[test]
fn a_pod_of_a_rejected_trial_is_not_credited_with_values_that_a_pin_brings_later() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.toggle("a", ON);
    simulation.run_for(10);
    simulation.patch("w", json!({"spec": {"paused": true}}), "kubectl");
    simulation.toggle("a", OFF);
    simulation.run_for(10);
    simulation.evict("w", 1);
    simulation.run_for(30);
    redeclare(&mut simulation, json!({"reload": {"skipTrial": ["ab"]}}));
    simulation.toggle("a", ON);
    simulation.run_for(100);
    assert!(simulation.pods_of("w").all(|pod| pod.has(OFF)));
    assert_behind(&simulation, "Behind", "paused");
}

#[test]
fn a_pod_that_missed_the_webhook_in_a_trial_is_replaced_after_it() {
    let mut simulation = with_revert(&[merged(deployment("w"), json!({"spec": {"replicas": 2}}))]);
    simulation.toggle("a", ON);
    simulation.run_for(10);
    simulation.is_webhook_down_for_pods = true;
    simulation.evict("w", 1);
    simulation.is_webhook_down_for_pods = false;
    simulation.run_for(200);
    assert_delivered(&simulation, ON);
}

#[test]
fn a_template_of_format_version_4_keeps_its_id_and_rolls_only_if_its_trial_did_not_pass() {
    for (flags, expected) in [(ON, 0), (OFF, 1)] {
        let mut simulation = with_revert(&deployments(["w"]));
        let before = checksum_of(&simulation, "w");
        simulation.toggle("a", ON);
        simulation.run_for(10);
        let id = simulation.trial_secrets()[0].replace("a-secrets-trial-", "");
        let as_then =
            json!({"metadata": {"annotations": {names::CHECKSUM: format!("{before}/{id}")}}});
        simulation.toggle("a", flags);
        if flags == ON {
            simulation.run_for(100);
        }
        simulation.store(merged(
            simulation.objects["w"].clone(),
            json!({"spec": {"template": as_then}}),
        ));
        for pod in &mut simulation.pods {
            json_patch::merge(&mut pod.template, &as_then);
            json_patch::merge(&mut pod.object, &as_then);
        }
        simulation.rollouts.insert("w".into(), 0);
        simulation.restart_operator();
        simulation.run_for(200);
        assert_delivered(&simulation, flags);
        assert_eq!(rollouts(&simulation), [expected]);
        simulation.assert_applying_again_changes_nothing();
    }
}

#[test]
fn a_record_that_cannot_be_read_loses_no_hold_and_is_reported() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", CRASH);
    simulation.run_for(200);
    simulation.edit_record(names::TRIAL_STATE, |text| text.get(..text.len() - 1));
    simulation.run_for(200);
    assert_reverted(&simulation, OFF, "Deployment/w");
    assert_eq!(simulation.rejections, 1);
    assert_has(
        &simulation.warnings("a", "UnreadableRecord").concat(),
        &["guard", "restored from status"],
    );
    simulation.toggle("a", ON);
    simulation.run_for(200);
    assert_eq!(simulation.warnings("a", "UnreadableRecord"), [""; 0]);
}

#[test]
fn the_time_of_a_delivery_includes_its_trial() {
    let mut simulation = with_revert(&deployments(["w", "x", "y"]));
    simulation.toggle("a", ON);
    simulation.run_for(200);
    let seconds: Vec<_> = simulation
        .delivery_times
        .iter()
        .map(|time| time.as_secs())
        .collect();
    assert!(matches!(seconds[..], [60..=80]), "{seconds:?}");
}

#[test]
fn a_workload_that_neither_passes_nor_fails_is_passed_over() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.apps.entry("w").or_default().flaps = true;
    simulation.toggle("a", ON);
    simulation.run_for(85);
    assert_eq!(rollouts(&simulation), [1, 0]);
    simulation.run_for(50);
    assert_eq!(
        (&*secret(&simulation), rollouts(&simulation)),
        (ON, vec![1, 1])
    );
    assert_has(
        &simulation.warnings("a", "Untried").concat(),
        &["FF_AB=true", "Deployment/w"],
    );
}

#[test]
fn the_fourth_exit_fails_a_trial_however_often_the_old_pod_had_restarted() {
    let mut simulation = with_revert_and(
        json!({"reload": {"soak": "8s", "timeout": "30s"}}),
        &deployments(["w"]),
    );
    for _ in 0..10 {
        simulation.restart_containers("w");
        simulation.run_for(100);
    }
    simulation.toggle("a", &format!("{OFF} {EXITS_LATE}"));
    simulation.run_for(70);
    assert_has(
        &status(&simulation)["rejected"].to_string(),
        &["keeps exiting"],
    );
}

#[test]
fn a_pod_and_its_replacement_that_the_kubelet_evicts_fail_a_trial() {
    for workload in [
        merged(deployment("db"), json!({"spec": {"replicas": 3}})),
        stateful_set(2),
    ] {
        let name = format!("{}/db", workload["kind"].as_str().unwrap());
        let mut simulation = with_revert(&[workload]);
        simulation.toggle("a", &format!("{OFF} {FILLS_THE_DISK}"));
        simulation.run_for(15);
        assert_eq!(simulation.rejections, 0);
        simulation.run_for(600);
        assert_reverted(&simulation, OFF, &name);
        assert_has(
            &status(&simulation)["rejected"].to_string(),
            &["has evicted Pod"],
        );
        assert_eq!(simulation.rejections, 1);
    }
}

#[test]
fn old_pods_that_take_long_to_shut_down_cost_a_trial_no_verdict() {
    let mut simulation = with_revert(&[merged(
        deployment("w"),
        json!({"spec": {"strategy": {"type": "Recreate"}}}),
    )]);
    simulation.pods[0].app.seconds_to_drain = 600;
    simulation.toggle("a", CRASH);
    simulation.run_for(700);
    assert_reverted(&simulation, OFF, "Deployment/w");
}

#[test]
fn a_pod_that_vanishes_late_in_the_soak_passes_no_workload_over() {
    let mut simulation = with_revert_and(json!({"reload": {"soak": "5m"}}), &deployments(["w"]));
    simulation.toggle("a", ON);
    simulation.run_for(100);
    simulation.pods.clear();
    simulation.run_for(100);
    assert_eq!(secret(&simulation), OFF);
}

#[test]
fn the_last_pod_of_a_slow_rollout_soaks_too() {
    let mut simulation = with_revert(&[stateful_set(4)]);
    simulation.usual_app.seconds_to_start = 40;
    simulation.toggle("a", ON);
    while !simulation.pods.iter().all(|pod| pod.works() && pod.has(ON)) || simulation.pods.len() < 4
    {
        simulation.run_for(1);
    }
    simulation.run_for(28);
    assert_eq!(secret(&simulation), OFF);
    simulation.run_for(10);
    assert_eq!(secret(&simulation), ON);
}

#[test]
fn an_outage_that_brings_pods_down_late_is_seen_on_the_way_back_too() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", ON);
    for _ in 0..10 {
        simulation.run_for(12);
        let started = simulation.pods.iter().map(|pod| pod.created).max();
        simulation.kill("w", 1, |pod| Some(pod.created) == started);
    }
    simulation.run_for(900);
    assert_delivered(&simulation, ON);
    assert_eq!(simulation.rejections, 1);
}
