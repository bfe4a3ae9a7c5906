//! Fixtures for the tests of `onFailure: Revert`.

use super::*;
use testbed::manifests::data;

pub const OFF: &str = "FF_AB=false FF_CRASH=false FF_HANG=false";
pub const ON: &str = "FF_AB=true FF_CRASH=false FF_HANG=false";
pub const CRASH: &str = "FF_AB=false FF_CRASH=true FF_HANG=false";
pub const HANG: &str = "FF_AB=false FF_CRASH=false FF_HANG=true";
pub const ON_AND_HANG: &str = "FF_AB=true FF_CRASH=false FF_HANG=true";

pub type Change = fn(&mut Simulation);

pub fn guarding(spec: Value) -> Value {
    merged(
        json!({"reload": {"strategy": "Native", "onFailure": "Revert", "timeout": "1m"}}),
        spec,
    )
}

pub fn with_revert_and(spec: Value, workloads: &[Value]) -> Simulation {
    let mut simulation = Simulation::default();
    simulation.scene.declare("a", guarding(spec));
    simulation.toggle("a", OFF);
    workloads
        .iter()
        .for_each(|workload| simulation.apply(workload));
    simulation.run_for(60);
    simulation
}

pub fn with_revert(workloads: &[Value]) -> Simulation {
    with_revert_and(json!({}), workloads)
}

pub fn redeclare(simulation: &mut Simulation, spec: Value) {
    simulation.scene.declare("a", guarding(spec));
    simulation.sync("a");
}

pub fn pin(name: &str, value: bool) -> Value {
    json!({"flags": [{"name": name, "stage": "Beta"}], "gates": [{"name": name, "value": value}]})
}

/// A second resource of the same workloads.
pub fn add_other(simulation: &mut Simulation, reload: Value) {
    let reload = merged(
        json!({"strategy": "Native", "minInterval": "0s", "timeout": "1m"}),
        reload,
    );
    simulation
        .scene
        .declare("b", json!({"gitlabProjectId": 2, "reload": reload}));
    simulation.toggle("b", "FF_B=false");
    simulation.run_for(100);
    simulation
        .rollouts
        .values_mut()
        .for_each(|count| *count = 0);
}

pub fn secret(simulation: &Simulation) -> String {
    data(&simulation.scene.secrets["a-secrets"])
}

pub fn status(simulation: &Simulation) -> &Value {
    &simulation.scene.resources["a"]["status"]
}

pub fn with_image(name: &str, image: &str) -> Value {
    with_container(name, json!({"image": image}))
}

pub fn stateful_set(replicas: usize) -> Value {
    merged(
        workload("StatefulSet", "db", json!({})),
        json!({"spec": {"replicas": replicas}}),
    )
}

/// The workloads that have a Pod with this pair, at any time in these seconds.
pub fn reached(simulation: &mut Simulation, pair: &str, seconds: u64) -> Vec<String> {
    let mut all = std::collections::BTreeSet::new();
    for _ in 0..seconds {
        simulation.run_for(1);
        all.extend(
            simulation
                .pods
                .iter()
                .filter(|pod| pod.has(pair))
                .map(|pod| pod.workload.clone()),
        );
    }
    all.into_iter().collect()
}

#[track_caller]
pub fn assert_reverted(simulation: &Simulation, values: &str, workload: &str) {
    let status = status(simulation);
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
    assert_eq!(simulation.trial_secrets(), [""; 0]);
}
