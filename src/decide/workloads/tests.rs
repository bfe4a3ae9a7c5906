use super::pods::Consumer;
use super::simulation::Simulation;
use super::{Decision, Memory};
use crate::api::names;
use crate::model::workload::Kind;
use crate::testing::{at, merged, values};
use serde_json::{Value, json};
use testbed::manifests::{deployment, env_from, workload};

/// The resource `a`, synced, and these Deployments, injected.
fn running(reload: Value, names: &[&str]) -> Simulation {
    let mut simulation = Simulation::default();
    simulation.scene.declare(
        "a",
        json!({"reload": merged(json!({"strategy": "Native"}), reload)}),
    );
    simulation.scene.fill("a", "FF_A=false");
    for name in names.iter() {
        simulation.apply(&deployment(name));
    }
    simulation
}

fn rollouts(simulation: &Simulation) -> Vec<usize> {
    simulation.rollouts.values().copied().collect()
}

fn behind(decision: &Decision) -> Vec<String> {
    decision
        .behind
        .values()
        .flat_map(|workloads| &workloads.behind)
        .map(|behind| format!("{}: {}", behind.name, behind.reason))
        .collect()
}

fn pod(name: &str, secrets: &[&str], placed: bool) -> Consumer {
    let labels = [
        ("app".into(), "portal".into()),
        ("workload".into(), name.into()),
    ]
    .into();
    Consumer {
        is_pod: true,
        labels,
        secrets: secrets.iter().map(|secret| secret.to_string()).collect(),
        created: at(0),
        placed,
        started: None,
    }
}

#[test]
fn a_slot_is_freed_by_a_finished_rollout_or_after_ten_minutes() {
    let mut simulation = running(json!({"maxConcurrent": 1}), &["x", "y", "z"]);
    simulation.is_slow = true;
    simulation.scene.fill("a", "FF_A=true");
    let waiting = simulation.run_for(10);
    assert_eq!(
        (rollouts(&simulation), behind(&waiting).len()),
        (vec![1, 0, 0], 2)
    );
    simulation.finish("x");
    simulation.settle();
    simulation.memory = Memory::default();
    simulation.run_for(599);
    assert_eq!(rollouts(&simulation), [1, 1, 0]);
    simulation.run_for(1);
    assert_eq!(rollouts(&simulation), [1, 1, 1]);
}

#[test]
fn a_paused_workload_holds_no_slot_and_is_reported() {
    let mut simulation = running(json!({"maxConcurrent": 1}), &["y"]);
    simulation.apply(&merged(deployment("x"), json!({"spec": {"paused": true}})));
    simulation.is_slow = true;
    simulation.scene.fill("a", "FF_A=true");
    assert_eq!(
        behind(&simulation.run_for(5)),
        ["x: it is paused or OnDelete, and keeps its old Pods"]
    );
    assert_eq!(
        (
            rollouts(&simulation),
            &simulation.objects["x"]["spec"]["paused"]
        ),
        (vec![1, 1], &json!(true))
    );
}

#[test]
fn a_flapping_flag_rolls_once_per_min_interval_across_restarts_and_its_last_value_arrives() {
    let mut simulation = running(json!({}), &["x"]);
    for second in 0..100 {
        simulation.scene.fill("a", &format!("FF_A={second}"));
        simulation.memory = Memory::default();
        simulation.run_for(1);
    }
    assert_eq!(rollouts(&simulation), [4]);
    assert!(behind(&simulation.run_for(60)).is_empty());
    assert_eq!(rollouts(&simulation), [5]);
}

#[test]
fn reloader_gets_its_grace_and_auto_false_stops_us_too() {
    let mut simulation = running(json!({"strategy": "Reloader"}), &["x"]);
    simulation.apply(&merged(
        deployment("y"),
        json!({"metadata": {"annotations": {names::RELOADER_AUTO: "false"}}}),
    ));
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(29);
    assert_eq!(rollouts(&simulation), [0, 0]);
    assert_eq!(
        behind(&simulation.run_for(3600)),
        ["y: its reloader.stakater.com/auto annotation forbids restarts"]
    );
    assert_eq!(rollouts(&simulation), [1, 0]);
}

#[test]
fn a_refusal_backs_off_and_holds_up_no_other() {
    let mut simulation = running(json!({"maxConcurrent": 1}), &["x", "y"]);
    simulation.refusing = Some("x");
    simulation.scene.fill("a", "FF_A=true");
    assert_eq!(
        behind(&simulation.run_for(600)),
        ["x: it refused our patch: a policy"]
    );
    assert!(
        rollouts(&simulation) == [0, 1] && simulation.patches < 16,
        "{}",
        simulation.patches
    );
    simulation.refusing = None;
    simulation.run_for(120);
    assert_eq!(rollouts(&simulation), [1, 1]);
}

#[test]
fn a_missing_checksum_restarts_nothing_until_a_flag_changes() {
    let mut simulation = running(json!({}), &[]);
    simulation.scene.fill("a", "FF_A=true");
    let own = json!({"spec": {"containers": [{"name": "web", "envFrom": [{"secretRef": {"name": "a-secrets"}}]}]}});
    simulation.store(workload("Deployment", "x", own));
    simulation.run_for(60);
    assert_eq!(rollouts(&simulation), [0]);
    simulation.memory = Memory::default();
    simulation.scene.fill("a", "FF_A=false");
    simulation.run_for(60);
    assert_eq!(rollouts(&simulation), [1]);
}

#[test]
fn the_first_secret_rolls_only_optional_pods_that_may_have_started() {
    for (optional, placed, expected) in [(false, true, 0), (true, false, 0), (true, true, 1)] {
        let mut simulation = Simulation {
            pods: [pod("x", &["a-secrets"], placed)].into(),
            ..Simulation::default()
        };
        simulation
            .scene
            .declare("a", json!({"inject": {"optional": optional}}));
        simulation.apply(&deployment("x"));
        simulation.scene.fill("a", "FF_A=false");
        simulation.run_for(3600);
        assert_eq!(
            rollouts(&simulation),
            [expected],
            "optional={optional} placed={placed}"
        );
        simulation.scene.fill("a", "FF_A=true");
        simulation.run_for(3600);
        assert_eq!(rollouts(&simulation), [expected + 1]);
    }
}

#[test]
fn defaults_restart_nothing_and_reach_no_running_workload() {
    let mut simulation = running(json!({}), &["x"]);
    simulation.store(deployment("y"));
    simulation.scene.namespace.secrets.clear();
    let resource = simulation.scene.namespace.resources["a"].clone();
    simulation
        .scene
        .write(&resource, "a-secrets", &values("FF_A=true"), true);
    simulation.run_for(60);
    assert_eq!(
        (
            rollouts(&simulation),
            env_from(&simulation.objects["y"]).as_str()
        ),
        (vec![0], "own")
    );
}

#[test]
fn an_orphan_stays_while_a_pod_or_job_needs_it() {
    let mut simulation = running(json!({}), &["x"]);
    simulation.pods = [pod("x", &["a-secrets"], true)].into();
    simulation.scene.delete("a");
    simulation.run_for(299);
    assert_eq!(rollouts(&simulation), [0]);
    simulation.run_for(3600);
    assert_eq!(simulation.objects["x"], deployment("x"));
    assert_eq!(
        simulation.scene.namespace.secret("a-secrets").unwrap().live,
        values("FF_A=false")
    );
    let job = simulation.scene.create(&workload(
        "Job",
        "job",
        json!({"metadata": {"annotations": {names::INJECT: "a"}}}),
    ));
    let parse = |job: &Value| {
        Consumer::parse(Kind::named("batch", "Job").unwrap(), &job.to_string()).unwrap()
    };
    simulation.pods = parse(&job).into_iter().collect();
    simulation.run_for(3600);
    assert!(
        simulation.scene.namespace.secret("a-secrets").is_some(),
        "a Job may yet make a Pod"
    );

    let complete = merged(
        job,
        json!({"status": {"conditions": [{"type": "Complete", "status": "True"}]}}),
    );
    simulation.pods = parse(&complete).into_iter().collect();
    simulation.run_for(300);
    assert!(simulation.scene.namespace.secrets.is_empty());
}

#[test]
fn a_secret_that_was_only_awaited_is_not_made_up() {
    for has_existed in [false, true] {
        let mut simulation = Simulation::default();
        simulation.apply(&workload(
            "Deployment",
            "x",
            json!({"metadata": {"annotations": {names::INJECT: "a"}}}),
        ));
        if has_existed {
            simulation.scene.declare("a", json!({}));
            simulation.scene.fill("a", "FF_A=true");
            simulation.settle();
            simulation.scene.delete("a");
            simulation.scene.namespace.secrets.clear();
        }
        simulation.run_for(60);
        assert_eq!(
            (
                simulation.scene.namespace.secret("a-secrets").is_some(),
                rollouts(&simulation)
            ),
            (has_existed, vec![0])
        );
    }
}

#[test]
fn a_workload_that_a_controller_owns_is_only_reported() {
    let mut simulation = running(json!({}), &[]);
    simulation.apply(&merged(
        deployment("x"),
        json!({"metadata": {"ownerReferences": [{"kind": "Database", "controller": true}]}}),
    ));
    simulation.pods = [pod("x", &[], true)].into();
    assert!(behind(&simulation.run_for(60))[0].contains("another controller owns it"));
    simulation.pods = [pod("x", &["a-secrets"], true)].into();
    let current = simulation.run_for(60);
    assert!(current.behind.is_empty() && current.wake.is_none() && simulation.patches == 0);
}
