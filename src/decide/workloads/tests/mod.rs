//! Each rule of the workload pass, played in the simulation.

mod alerts;
mod delivery;
mod evidence;
mod guarded;
mod on_call;
mod pace;
mod past_trials;
mod reading;
mod removal;
mod second_change;
mod trial;

use super::simulation::Simulation;
use crate::testing::merged;
use serde_json::{Value, json};
use testbed::manifests::{deployment, workload};

/// The resource `a`, synced, and these workloads, running with its flag off.
fn running(spec: Value, workloads: &[Value]) -> Simulation {
    let mut simulation = Simulation::default();
    simulation
        .scene
        .declare("a", merged(json!({"reload": {"strategy": "Native"}}), spec));
    simulation.scene.fill("a", "FF_A=false");
    for workload in workloads {
        if workload["kind"] == "ReplicaSet" {
            simulation.store(workload.clone())
        } else {
            simulation.apply(workload)
        }
    }
    simulation.run_for(60);
    simulation
}

fn deployments<const N: usize>(names: [&str; N]) -> [Value; N] {
    names.map(deployment)
}

/// A Deployment whose container has these fields too.
fn with_container(name: &str, fields: Value) -> Value {
    workload(
        "Deployment",
        name,
        json!({"spec": {"containers": [merged(json!({"name": "web", "image": "web"}), fields)]}}),
    )
}

fn with_own_entry(name: &str, secret: &str) -> Value {
    with_container(name, json!({"envFrom": [{"secretRef": {"name": secret}}]}))
}

fn rollouts(simulation: &Simulation) -> Vec<usize> {
    simulation.rollouts.values().copied().collect()
}

#[track_caller]
fn assert_behind(simulation: &Simulation, reason: &str, part: &str) {
    let behind = simulation.behind("a");
    assert!(
        simulation.delivered("a") == reason && behind.len() == 1 && behind[0].contains(part),
        "{}: {behind:?}",
        simulation.delivered("a")
    );
}

#[track_caller]
fn assert_delivered(simulation: &Simulation, pair: &str) {
    assert_eq!(
        (simulation.delivered("a"), simulation.behind("a")),
        ("AllCurrent", Vec::new())
    );
    assert!(!simulation.pods.is_empty() && simulation.pods.iter().all(|pod| pod.has(pair)));
}
