//! `reload.alerts`.

use super::*;
use crate::api::names;
use testbed::assert_has;
use testbed::manifests::data;

const OFF: &str = "FF_AB=false FF_WRONG=false";
const ON: &str = "FF_AB=true FF_WRONG=false";
const WRONG: &str = "FF_AB=false FF_WRONG=true";

fn declare(simulation: &mut Simulation, name: &str, app: &str, labels: Value) {
    let reload = json!({"strategy": "Native", "onFailure": "Revert", "timeout": "1m", "soak": "30s", "alerts": {"matchLabels": labels}});
    simulation.scene.declare(
        name,
        json!({"reload": reload, "inject": {"podSelector": {"matchLabels": {"app": app}}}}),
    );
    simulation.toggle(name, OFF);
}

fn watched() -> Simulation {
    let mut simulation = Simulation::default();
    declare(&mut simulation, "a", "portal", json!({}));
    deployments(["w", "x"])
        .iter()
        .for_each(|workload| simulation.apply(workload));
    simulation.run_for(60);
    simulation
}

fn secret(simulation: &Simulation, resource: &str) -> String {
    data(&simulation.scene.secrets[&format!("{resource}-secrets")])
}

fn status(simulation: &Simulation) -> String {
    simulation.scene.resources["a"]["status"].to_string()
}

#[test]
fn a_new_alert_rejects_the_change_before_the_second_workload_whoever_leads() {
    for new_leader_after in [0, 2, 4, 8, 20] {
        let mut simulation = watched();
        assert_eq!(simulation.prometheus.requests, 0);
        simulation.toggle("a", WRONG);
        simulation.run_for(new_leader_after);
        simulation.restart_operator();
        simulation.run_for(600);
        assert_eq!(
            (&*secret(&simulation, "a"), rollouts(&simulation)),
            (OFF, vec![2, 0])
        );
        assert_has(
            &status(&simulation),
            &["failed in Deployment/w, and is held back: the alert Errors began to fire"],
        );
    }
}

#[test]
fn a_kill_switch_passes_the_alert_that_it_is_meant_to_end() {
    for seconds_before in [1, 60] {
        let mut simulation = watched();
        simulation.prometheus.has_incident = true;
        simulation.run_for(seconds_before);
        simulation.toggle("a", ON);
        simulation.run_for(100);
        assert_eq!((&*secret(&simulation, "a"), simulation.rejections), (ON, 0));
    }
}

#[test]
fn a_rejection_stands_whatever_the_alert_or_the_namespace_does_next() {
    let sequels: [fn(&mut Simulation); 5] = [
        |simulation| simulation.prometheus.has_incident = true,
        |simulation| simulation.prometheus.keeps_firing_for = jiff::SignedDuration::from_mins(10),
        |simulation| simulation.patch("w", json!({"spec": {"replicas": 3}}), "autoscaler"),
        |simulation| simulation.apply(&with_container("x", json!({"image": "next"}))),
        |simulation| simulation.weather.is_database_down = true,
    ];
    for sequel in sequels {
        let mut simulation = watched();
        simulation.toggle("a", WRONG);
        while simulation.rejections == 0 {
            simulation.run_for(1);
        }
        sequel(&mut simulation);
        simulation.run_for(300);
        simulation.weather.is_database_down = false;
        simulation.run_for(900);
        assert_eq!(
            (&*secret(&simulation, "a"), simulation.trials.len()),
            (OFF, 1)
        );
        let requests = simulation.prometheus.requests;
        simulation.run_for(100);
        assert_eq!(simulation.prometheus.requests, requests);
    }
}

#[test]
fn an_outage_that_grows_worse_takes_no_kill_switch_back() {
    for (before, flags, rejections) in [(ON, OFF, 0), (OFF, ON, 1)] {
        let mut simulation = watched();
        simulation.toggle("a", before);
        simulation.run_for(200);
        simulation.prometheus.has_incident = true;
        simulation.run_for(30);
        simulation.toggle("a", flags);
        simulation.run_for(2);
        simulation.prometheus.warm_up = jiff::SignedDuration::from_secs(20);
        simulation.run_for(200);
        assert_eq!(simulation.rejections, rejections);
    }
}

#[test]
fn an_alert_of_a_rejected_trial_holds_up_and_rejects_the_next_until_a_retry() {
    let mut simulation = watched();
    simulation.prometheus.keeps_firing_for = jiff::SignedDuration::from_hours(1);
    simulation.toggle("a", "FF_AB=true FF_WRONG=true");
    simulation.run_for(400);
    simulation.toggle("a", ON);
    simulation.run_for(30);
    assert_has(
        &status(&simulation),
        &["waits for the alert Errors of an earlier trial to end"],
    );
    simulation.run_for(100);
    assert_has(
        &status(&simulation),
        &["began in an earlier trial, has not ended"],
    );
    assert_eq!(rollouts(&simulation), [2, 0]);
    simulation.scene.patch_resource(
        "a",
        json!({"metadata": {"annotations": {names::RETRY: "1"}}}),
    );
    simulation.sync("a");
    simulation.run_for(200);
    assert_eq!(secret(&simulation, "a"), ON);
}

#[test]
fn a_resource_that_waited_for_its_turn_is_not_blind_to_the_alert_of_the_other() {
    let mut simulation = watched();
    simulation.prometheus.keeps_firing_for = jiff::SignedDuration::from_hours(1);
    declare(&mut simulation, "b", "other", json!({}));
    simulation.apply(&workload(
        "Deployment",
        "y",
        json!({"metadata": {"labels": {"app": "other"}}}),
    ));
    simulation.run_for(60);
    ["a", "b"]
        .iter()
        .for_each(|name| simulation.toggle(name, WRONG));
    simulation.run_for(600);
    assert_eq!(["a", "b"].map(|name| secret(&simulation, name)), [OFF; 2]);
}

#[test]
fn a_trial_right_after_another_is_not_blind_to_its_alert() {
    let retry = |simulation: &mut Simulation| {
        simulation.scene.patch_resource(
            "a",
            json!({"metadata": {"annotations": {names::RETRY: "1"}}}),
        );
        simulation.sync("a");
    };
    let both = "FF_AB=true FF_WRONG=true";
    let set_back_harmless = |simulation: &mut Simulation| simulation.toggle("a", WRONG);
    let set_back_harmful = |simulation: &mut Simulation| simulation.toggle("a", ON);
    let cases: [(fn(&mut Simulation), _); 3] = [
        (retry, OFF),
        (set_back_harmless, OFF),
        (set_back_harmful, ON),
    ];
    for (second_thought, expected) in cases {
        for seconds in [4, 12] {
            let mut simulation = watched();
            simulation.toggle("a", both);
            simulation.run_for(seconds);
            second_thought(&mut simulation);
            simulation.run_for(600);
            assert_eq!(secret(&simulation, "a"), expected, "{seconds}");
        }
    }
}

#[test]
fn a_silent_prometheus_holds_a_trial_for_timeout_in_all_and_draws_a_warning() {
    for down_after in [0, 15] {
        let mut simulation = watched();
        simulation.toggle("a", ON);
        simulation.prometheus.is_down = down_after == 0;
        simulation.run_for(down_after);
        simulation.prometheus.is_down = true;
        simulation.run_for(40);
        assert_has(
            &status(&simulation),
            &["waits for Prometheus, which gives no answer: its status is 503"],
        );
        simulation.restart_operator();
        simulation.run_for(100 - down_after);
        assert_eq!(secret(&simulation, "a"), ON);
        assert_has(&status(&simulation), &["AlertsUnheard"]);

        simulation.prometheus.is_down = false;
        let more = format!("{ON} FF_ZZ=true");
        simulation.toggle("a", &more);
        simulation.run_for(100);
        assert!(secret(&simulation, "a") == more && !status(&simulation).contains("AlertsUnheard"));
    }
}

#[test]
fn a_prometheus_that_has_recovered_is_waited_for_again() {
    let mut simulation = watched();
    simulation.prometheus.is_down = true;
    simulation.toggle("a", ON);
    simulation.run_for(10);
    simulation.prometheus.is_down = false;
    simulation.run_for(50);
    simulation.prometheus.is_down = true;
    simulation.run_for(50);
    assert_eq!(rollouts(&simulation), [1, 0]);
    simulation.run_for(100);
    assert_eq!(secret(&simulation, "a"), ON);
}

#[test]
fn resources_that_could_share_an_alert_take_turns() {
    for (team, expected) in [("one", ON), ("two", OFF)] {
        let mut simulation = watched();
        declare(&mut simulation, "a", "portal", json!({"team": "one"}));
        declare(&mut simulation, "b", "other", json!({"team": team}));
        simulation.apply(&workload(
            "Deployment",
            "y",
            json!({"metadata": {"labels": {"app": "other"}}}),
        ));
        simulation.run_for(60);
        simulation.toggle("a", WRONG);
        simulation.toggle("b", ON);
        simulation.run_for(600);
        // This Prometheus ignores labels, so a trial that runs beside the other is rejected with it.
        assert_eq!(
            ["a", "b"].map(|name| secret(&simulation, name)),
            [OFF, expected]
        );
    }
}

#[test]
fn a_workload_that_lost_its_trials_pods_while_no_operator_ran_joins_again() {
    for (change, expected) in [(WRONG, OFF), (ON, ON)] {
        let mut simulation = Simulation::default();
        declare(&mut simulation, "a", "portal", json!({}));
        simulation.apply(&deployments(["w"])[0]);
        simulation.run_for(60);
        simulation.toggle("a", change);
        simulation.run_for(4);
        (
            simulation.is_operator_down,
            simulation.is_webhook_down_for_pods,
        ) = (true, true);
        simulation.delete_pods(|_| true);
        simulation.run_for(40);
        (
            simulation.is_operator_down,
            simulation.is_webhook_down_for_pods,
        ) = (false, false);
        simulation.restart_operator();
        simulation.run_for(600);
        assert_eq!(secret(&simulation, "a"), expected);
        assert!(!status(&simulation).contains("Untried"));
    }
}

#[test]
fn a_pending_alert_has_a_wait_of_its_own_and_is_not_passed_in_silence() {
    for (longer_for, expected) in [(80, OFF), (900, WRONG)] {
        let mut simulation = watched();
        simulation.prometheus.longer_for = jiff::SignedDuration::from_secs(longer_for);
        simulation.prometheus.is_down = true;
        simulation.toggle("a", WRONG);
        simulation.run_for(10);
        simulation.prometheus.is_down = false;
        simulation.run_for(600);
        assert_eq!(secret(&simulation, "a"), expected);
        assert_eq!(
            status(&simulation).contains("Errors, which was still pending"),
            expected == WRONG
        );
    }
}
