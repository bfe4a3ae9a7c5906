//! What single Pods are taken to have and to be, from objects as the API server has them.

use crate::api::names;
use crate::decide::inject::Injectable;
use crate::decide::workloads::freshness::{Freshness, FreshnessCheck, Refresh, Since, Stale};
use crate::decide::workloads::health::{Health, HealthCheck, Period};
use crate::decide::workloads::{Memory, clock::Clock, decide};
use crate::model::state::health_baselines::Restarts;
use crate::model::workload::{Kind, PodSummary};
use crate::testing::{Scene, at, merged};
use serde_json::{Value, json};
use std::time::Duration;
use testbed::manifests::{template, workload};

fn summary(pod: &Value) -> serde_json::Result<Option<PodSummary>> {
    PodSummary::parse(Kind::named("", "Pod").unwrap(), &pod.to_string())
}

fn clock(time: i64) -> Clock {
    Clock::new(at(time), &Default::default(), &mut Default::default())
}

fn running_since(time: i64) -> Value {
    json!({"name": "web", "ready": true, "state": {"running": {"startedAt": at(time)}}})
}

fn pod(template: &Value, created: i64, container: Value) -> Value {
    let owner = json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "x", "uid": "x", "controller": true});
    let metadata =
        json!({"name": "p", "creationTimestamp": at(created), "ownerReferences": [owner]});
    let ready = if container["ready"] == true {
        "True"
    } else {
        "False"
    };
    let status = json!({"conditions": [{"type": "Ready", "status": ready, "lastTransitionTime": at(created)}], "containerStatuses": [container]});
    merged(
        template.clone(),
        json!({"metadata": metadata, "spec": {"nodeName": "node"}, "status": status}),
    )
}

/// The flag is off from 1000 and on from 2000. Returns a template from each time.
fn toggled(inject: Value) -> (Scene, [Value; 2]) {
    let mut scene = Scene::default();
    scene.declare("a", json!({"inject": inject}));
    let templates = ["FF_A=false", "FF_A=true"].map(|flags| {
        scene.fill("a", flags);
        scene.wait(1000);
        template(&scene.create(&workload("StatefulSet", "x", json!({})))).clone()
    });
    (scene, templates)
}

fn freshness(scene: &Scene, pod: &Value, now: i64) -> Freshness {
    let pod = &summary(pod).unwrap().unwrap();
    let object = pod.object();
    let freshness_check = FreshnessCheck {
        snapshot: scene.snapshot(),
        resource: &scene.namespace.resources["a"],
        workload: None,
        pod,
        injectable: &Injectable::new(pod.kind, &object).unwrap(),
        clock: &clock(now),
    };
    freshness_check.freshness()
}

#[test]
fn the_first_evidence_in_order_says_which_variables_a_pod_has() {
    let (scene, [old, new]) = toggled(json!({}));
    let without = template(&workload("StatefulSet", "x", json!({}))).clone();
    let off = Some(crate::testing::values("FF_A=false").checksum());
    let (stale, restarted) = (
        Freshness::Stale(Stale::OtherValues(off)),
        Freshness::Current(Since::Change(at(2000))),
    );
    let waiting = json!({"name": "web", "state": {"waiting": {}}});
    for (check, pod, now, expected) in [
        (
            "no entry beats a late start",
            pod(&without, 2500, running_since(2500)),
            3000,
            Freshness::Stale(Stale::NoEntry),
        ),
        (
            "a revision beats a slow clock",
            pod(&new, 1500, running_since(1500)),
            3000,
            Freshness::Current(Since::Creation),
        ),
        (
            "a late start beats an old checksum",
            pod(&old, 1500, running_since(2500)),
            3000,
            restarted,
        ),
        (
            "an early start",
            pod(&old, 1500, running_since(1500)),
            3000,
            stale,
        ),
        (
            "a start that clocks leave in doubt",
            pod(&old, 1500, running_since(2001)),
            3000,
            stale,
        ),
        (
            "the checksum, before the history",
            pod(&old, 500, running_since(500)),
            3000,
            stale,
        ),
        (
            "it has yet to read them",
            pod(&old, 1500, waiting.clone()),
            3000,
            restarted,
        ),
        (
            "its kubelet may be late",
            pod(&old, 1500, waiting),
            2002,
            Freshness::Unknown,
        ),
    ] {
        assert_eq!(freshness(&scene, &pod, now), expected, "{check}");
    }
}

#[test]
fn files_are_current_once_a_refresh_has_surely_met_them() {
    let (scene, [template, _]) = toggled(json!({"as": "Files"}));
    let refreshed = |time| json!({"annotations": {names::REFRESHED_AT: at(time)}});
    let deleted = json!({"deletionTimestamp": at(2110), "deletionGracePeriodSeconds": 120});
    let sure = at(2002) + Duration::from_millis(500);
    for (metadata, now, expected) in [
        (json!({}), 2005, Freshness::OldFiles(Refresh::Due)),
        (refreshed(1990), 2005, Freshness::OldFiles(Refresh::Due)),
        (
            refreshed(2000),
            2005,
            Freshness::OldFiles(Refresh::DueAgain),
        ),
        (
            refreshed(2002),
            2002,
            Freshness::OldFiles(Refresh::UnderWay),
        ),
        (
            refreshed(2002),
            2005,
            Freshness::Current(Since::Refresh(sure)),
        ),
        (
            json!({}),
            2100,
            Freshness::Current(Since::Refresh(at(2100))),
        ),
        (
            merged(refreshed(2002), deleted),
            2105,
            Freshness::Stale(Stale::OtherValues(None)),
        ),
    ] {
        let pod = merged(
            pod(&template, 1500, running_since(1500)),
            json!({"metadata": metadata}),
        );
        assert_eq!(freshness(&scene, &pod, now), expected, "{metadata}");
    }
}

#[test]
fn a_container_fails_by_two_more_exits_of_its_own_or_by_a_long_stretch_unready() {
    let ended = |restarts: u32, code: i64, reason: &str| json!({"name": "web", "restartCount": restarts, "state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": {"terminated": {"exitCode": code, "reason": reason}}});
    let unready = merged(running_since(1000), json!({"ready": false}));
    for (container, usual, now, expected) in [
        (running_since(1000), 0, 1003, "Settling"),
        (running_since(1000), 0, 1010, "Ready"),
        (unready.clone(), 0, 1290, "Unready"),
        (unready, 0, 1310, "Failing"),
        (ended(0, 1, "Error"), 0, 1030, "Unready"),
        (ended(1, 1, "Error"), 0, 1030, "Failing"),
        (ended(1, 0, "Completed"), 0, 1030, "Failing"),
        (ended(2, 1, "Error"), 2, 1030, "Unready"),
        (ended(3, 1, "Error"), 2, 1030, "Failing"),
        (ended(5, 128, "StartError"), 0, 1030, "Blocked"),
        (ended(5, 255, "Unknown"), 0, 1030, "Unready"),
    ] {
        let pod = pod(&workload("Pod", "p", json!({})), 1000, container.clone());
        let health_check = HealthCheck {
            pod: &summary(&pod).unwrap().unwrap(),
            period: Period::WholeLife,
            usual_restarts: &Restarts::from([("web".into(), usual)]),
            timeout: Duration::from_mins(5),
            clock: &clock(now),
        };
        let health: Health = health_check.health();
        assert!(
            format!("{health:?}").starts_with(expected),
            "{health:?}: {container}"
        );
    }
}

/// What Delivered turns to, given these Pods at each of these times.
fn delivered(scene: &mut Scene, pods: &[&Value], times: &[i64]) -> String {
    let mut memory = Memory::default();
    let mut last = String::new();
    let mut index = scene.namespace_index();
    for (number, pod) in pods.iter().enumerate() {
        // Each Pod needs a name of its own. The last keeps the one that it has.
        let name = format!("p{}", "x".repeat(pods.len() - 1 - number));
        let pod = merged((*pod).clone(), json!({"metadata": {"name": name}}));
        index.set_pod(Kind::named("", "Pod").unwrap(), name.into(), summary(&pod));
    }
    for time in times {
        scene.now = at(*time);
        for report in decide(scene.snapshot(), index.pods(), &mut memory).reports {
            last = format!("{}: {}", report.reason, report.condition.message);
        }
    }
    last
}

#[test]
fn a_pod_that_cannot_be_read_is_not_taken_to_be_current() {
    let (mut scene, [_, new]) = toggled(json!({}));
    let pod = pod(&new, 2500, running_since(2500));
    assert!(delivered(&mut scene, &[&pod], &[3000]).starts_with("AllCurrent"));
    let odd = merged(pod.clone(), json!({"spec": {"containers": 7}}));
    let said = delivered(&mut scene, &[&pod, &odd], &[3000]);
    assert!(said.starts_with("Behind: Pod p cannot be read"), "{said}");
}

/// The Pods of the Rollout `x`.
fn of_rollout(template: &Value, created: i64, container: Value) -> Value {
    let owner = json!({"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "x-hash", "uid": "x", "controller": true});
    let metadata =
        json!({"labels": {"rollouts-pod-template-hash": "hash"}, "ownerReferences": [owner]});
    merged(
        pod(template, created, container),
        json!({"metadata": metadata}),
    )
}

#[test]
fn a_rollouts_timed_pause_is_progress_however_long_it_is() {
    for (pause, expected) in [
        (json!({"duration": "1h"}), "InProgress"),
        (json!({}), "Behind"),
    ] {
        let (mut scene, [old, new]) = toggled(json!({}));
        let status = json!({
            "observedGeneration": "1", "stableRS": "a", "currentPodHash": "b", "currentStepIndex": 0, "replicas": 2,
            "updatedReplicas": 1, "availableReplicas": 2, "pauseConditions": [{"reason": "CanaryPauseStep"}],
        });
        let spec = json!({"replicas": 2, "strategy": {"canary": {"steps": [{"pause": pause}]}}});
        let rollout = scene.create(&workload("Rollout", "x", json!({})));
        scene.store_workload(&merged(
            rollout,
            json!({"metadata": {"generation": 1}, "spec": spec, "status": status}),
        ));
        let pods = [(&old, 1500), (&new, 2500)]
            .map(|(template, time)| of_rollout(template, time, running_since(time)));
        let said = delivered(&mut scene, &[&pods[0], &pods[1]], &[3000, 3400, 6000]);
        assert!(said.starts_with(expected), "{said}");
    }
}

#[test]
fn a_referenced_deployment_is_as_healthy_as_its_rollouts_pods() {
    for (is_ready, expected) in [
        (true, "AllCurrent"),
        (false, "Behind: Deployment/web: it is down"),
    ] {
        let (mut scene, [_, new]) = toggled(json!({}));
        let deployment = scene.create(&workload("Deployment", "web", json!({})));
        scene.store_workload(&merged(deployment, json!({"spec": {"replicas": 0}})));
        let status = json!({"observedGeneration": "1", "replicas": 1, "updatedReplicas": 1, "availableReplicas": u8::from(is_ready)});
        let spec = json!({"template": null, "workloadRef": {"kind": "Deployment", "name": "web"}});
        scene.store_workload(&merged(
            workload("Rollout", "x", json!({})),
            json!({"metadata": {"generation": 1}, "spec": spec, "status": status}),
        ));
        let pod = of_rollout(
            &new,
            2500,
            merged(running_since(2500), json!({"ready": is_ready})),
        );
        let said = delivered(&mut scene, &[&pod], &[3000]);
        assert!(said.starts_with(expected), "{said}");
    }
}
