//! What must hold after any history of the noisy world, for a guarded resource `a` whose workloads are at rest.

use super::controllers::replicas;
use super::{EXITS_LATE, FILLS_THE_DISK, Simulation};
use crate::api::names;
use serde_json::{Value, json};
use testbed::manifests::data;

pub const ALL: [fn(&mut Simulation); 6] = [
    a_ban_on_restarts_outlasts_the_history,
    a_trial_ends_although_every_pod_flaps,
    a_pod_that_keeps_being_ended_fails_its_trial,
    a_hold_outlasts_a_damaged_record,
    a_hidden_flag_is_reported,
    flaggers_copy_is_behind_until_the_promotion,
];

fn status(simulation: &Simulation) -> &Value {
    &simulation.scene.resources["a"]["status"]
}

fn toggle_too(simulation: &mut Simulation, pair: &str) {
    simulation.toggle("a", &format!("{} {pair}", simulation.gitlab["a"]));
}

fn has_pods(simulation: &Simulation) -> bool {
    simulation.objects.values().any(|one| replicas(one) > 0)
}

fn names_of(simulation: &Simulation) -> Vec<String> {
    simulation.objects.keys().cloned().collect()
}

pub fn a_wiped_history_changes_no_decision(simulation: &mut Simulation) {
    let decisions = |simulation: &Simulation| {
        (
            simulation.rollouts.clone(),
            simulation.delivered("a").to_owned(),
            simulation.behind("a"),
        )
    };
    let (before, history) = (
        decisions(simulation),
        simulation.scene.secrets["a-secrets"].clone(),
    );
    simulation.edit_record(names::HISTORY, |_| None);
    simulation.run_for(100);
    assert_eq!(
        decisions(simulation),
        before,
        "a wiped history changes a decision"
    );
    // The next epilogue starts from the true history.
    simulation.scene.namespace.secrets.remove("a-secrets");
    simulation.scene.patch_secret("a-secrets", history);
    simulation.restart_operator();
    simulation.sync("a");
}

fn a_ban_on_restarts_outlasts_the_history(simulation: &mut Simulation) {
    for name in names_of(simulation) {
        simulation.forbid_restarts(&name, true);
    }
    let before = simulation.rollouts.clone();
    for round in 0..10 {
        toggle_too(simulation, &format!("FF_URG{round}=true"));
        simulation.run_for(20);
    }
    assert_eq!(simulation.rollouts, before, "a ban is overruled");
}

fn a_trial_ends_although_every_pod_flaps(simulation: &mut Simulation) {
    simulation
        .apps
        .values_mut()
        .for_each(|app| app.flaps = true);
    toggle_too(simulation, "FF_NEW=true");
    // Each workload has its rollout, in which a Pod may take two minutes to go, and then `timeout` and `soak`.
    let mut minutes = 0;
    while minutes < 40 && status(simulation)["trial"].is_object() {
        simulation.run_for(60);
        minutes += 1;
    }
    assert!(
        status(simulation)["trial"].is_null(),
        "a trial does not end"
    );
}

fn a_pod_that_keeps_being_ended_fails_its_trial(simulation: &mut Simulation) {
    for pair in [FILLS_THE_DISK, EXITS_LATE] {
        toggle_too(simulation, pair);
        simulation.run_for(900);
        let is_accepted = data(&simulation.scene.secrets["a-secrets"]).contains(pair);
        assert!(!is_accepted || !has_pods(simulation), "{pair} is accepted");
    }
}

fn a_hold_outlasts_a_damaged_record(simulation: &mut Simulation) {
    toggle_too(simulation, EXITS_LATE);
    simulation.run_for(900);
    let before = (
        status(simulation)["rejected"].clone(),
        simulation.rollouts.clone(),
    );
    simulation.edit_record(names::TRIAL_STATE, |text| text.get(..text.len() - 1));
    simulation.run_for(100);
    assert_eq!(
        (
            status(simulation)["rejected"].clone(),
            simulation.rollouts.clone()
        ),
        before,
        "a hold is lost"
    );
    assert!(before.0.is_null() || simulation.warnings("a", "UnreadableRecord").len() == 1);
}

fn a_hidden_flag_is_reported(simulation: &mut Simulation) {
    let is_on = data(&simulation.scene.secrets["a-secrets"]).contains("FF_A=true");
    for value in [!is_on, is_on] {
        let mut manifest = simulation.manifest("w");
        let spec = &mut manifest["spec"]["template"]["spec"];
        let list = if spec["initContainers"].is_array() {
            "initContainers"
        } else {
            "containers"
        };
        spec[list][0]["env"] = json!([{"name": "FF_A", "value": value.to_string()}]);
        simulation.apply(&manifest);
        simulation.run_for(900);
        assert_eq!(
            simulation.warnings("a", "Overridden").len(),
            usize::from(value != is_on),
            "a hidden flag goes untold"
        );
    }
}

fn flaggers_copy_is_behind_until_the_promotion(simulation: &mut Simulation) {
    // Flagger copies what a template names, so it knows nothing of `mode: Pod`.
    if !simulation.objects["w"]
        .to_string()
        .contains(r#"{"name":"a-secrets"}"#)
    {
        return;
    }
    let is_behind = |simulation: &Simulation| simulation.behind("a").concat().contains("w-primary");
    simulation.promote("w");
    simulation.run_for(30);
    assert!(!is_behind(simulation));
    toggle_too(simulation, "FF_URG0=true");
    simulation.run_for(300);
    assert!(is_behind(simulation), "Flagger's old copy goes untold");
    simulation.promote("w");
    simulation.run_for(100);
    assert!(!is_behind(simulation));
}
