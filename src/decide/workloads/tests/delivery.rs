//! Each way in which a running container can come to differ from its Secret.

use super::*;
use crate::api::{Outcome, Reason, names};
use crate::decide::secrets::FlagSource;
use testbed::manifests::{env_from, reloader_patch};

const KINDS: [&str; 3] = ["Deployment", "StatefulSet", "DaemonSet"];

#[test]
fn a_toggle_is_one_rollout_whatever_the_nodes_clock_says_and_a_settled_namespace_lists_no_pods() {
    for (kind, clock_offset) in KINDS
        .into_iter()
        .flat_map(|kind| [-90, 0, 90].map(|offset| (kind, offset)))
    {
        let mut simulation = running(
            json!({"reload": {"minInterval": "0s"}}),
            &[workload(kind, "x", json!({}))],
        );
        simulation.clock_offset = clock_offset;
        for (count, value) in ["FF_A=true", "FF_A=false", "FF_A=true"]
            .into_iter()
            .enumerate()
        {
            simulation.scene.fill("a", value);
            assert_eq!(
                simulation.delivered("a"),
                "InProgress",
                "it turns False with the flags"
            );
            // Until a node's clock that is ahead has been caught up with, its containers' ages are unknown.
            simulation.run_for(12 + clock_offset.max(0).unsigned_abs());
            assert_delivered(&simulation, value);
            assert_eq!(rollouts(&simulation), [count + 1], "{kind} {clock_offset}");
        }
        simulation.scene.fill("a", "FF_A=true");
        assert_eq!(simulation.run_for(3600), None);
    }
}

#[test]
fn a_value_that_was_there_for_a_moment_rolls_only_those_that_started_with_it() {
    let moments: [fn(&mut Simulation); 3] = [
        |simulation| simulation.scene.fill("a", "FF_A=true"),
        |simulation| {
            simulation
                .scene
                .patch_secret("a-secrets", json!({"data": {"FF_A": "dHJ1ZQ=="}}))
        },
        |simulation| simulation.scene.delete_secret("a-secrets"),
    ];
    for (kind, moment) in KINDS
        .into_iter()
        .flat_map(|kind| moments.map(|moment| (kind, moment)))
    {
        for (is_replaced, clock_offset) in [(false, 0), (true, 0), (false, -20), (true, 20)] {
            let spec = json!({"reload": {"strategy": "Reloader"}, "inject": {"optional": true}});
            let mut simulation = running(
                spec,
                &[
                    workload(kind, "x", json!({})),
                    workload(kind, "y", json!({})),
                ],
            );
            simulation.clock_offset = clock_offset;
            moment(&mut simulation);
            if is_replaced {
                simulation.delete_pods(|pod| pod.workload == "x")
            } else {
                simulation.restart_containers("x")
            }
            simulation.run_for(3);
            assert!(
                simulation
                    .pods_of("x")
                    .all(|pod| pod.is_running() && !pod.has("FF_A=false"))
            );
            simulation.scene.fill("a", "FF_A=false");
            simulation.restart_operator();
            simulation.run_for(3600);
            assert_delivered(&simulation, "FF_A=false");
            assert_eq!(
                rollouts(&simulation),
                [1, 0],
                "{kind} {is_replaced} {clock_offset}"
            );
        }
    }
}

#[test]
fn a_rollout_that_covers_only_some_pods_or_none_is_behind_until_they_are_replaced() {
    let owned =
        json!({"metadata": {"ownerReferences": [{"kind": "Database", "controller": true}]}});
    let on_delete = json!({"spec": {"updateStrategy": {"type": "OnDelete"}}});
    for (kind, shape, cause) in [
        ("Deployment", json!({"spec": {"paused": true}}), "paused"),
        ("StatefulSet", on_delete.clone(), "OnDelete"),
        ("DaemonSet", on_delete, "OnDelete"),
        (
            "StatefulSet",
            json!({"spec": {"replicas": 2, "updateStrategy": {"rollingUpdate": {"partition": 1}}}}),
            "partition",
        ),
        ("Deployment", owned, "another controller owns it"),
        ("ReplicaSet", json!({}), "another controller owns it"),
    ] {
        let mut simulation = running(json!({}), &[merged(workload(kind, "x", json!({})), shape)]);
        assert_delivered(&simulation, "FF_A=false");
        simulation.scene.fill("a", "FF_A=true");
        simulation.run_for(3600);
        assert_behind(&simulation, "Behind", cause);
        simulation.delete_pods(|pod| pod.has("FF_A=false"));
        simulation.run_for(310);
        assert_delivered(&simulation, "FF_A=true");
    }
}

#[test]
fn a_deploy_that_is_stuck_keeps_the_old_value_and_is_behind() {
    for (image, seconds, cause) in [
        ("missing", 10, "ImagePullBackOff"),
        ("crashing", 10, "keeps exiting"),
        ("slow", 310, "has not started"),
    ] {
        let mut simulation = running(json!({}), &[with_container("x", json!({}))]);
        simulation.stalled.extend((image == "slow").then_some("x"));
        simulation.apply(&with_container("x", json!({"image": image})));
        simulation.run_for(60);
        assert_eq!(simulation.delivered("a"), "AllCurrent");
        simulation.scene.fill("a", "FF_A=true");
        simulation.run_for(seconds);
        assert_behind(&simulation, "Behind", cause);
    }
}

#[test]
fn a_pod_that_was_admitted_without_the_webhook_is_restarted_once_or_reported() {
    for (stays_down, restarts_operator) in [(false, false), (false, true), (true, false)] {
        let mut simulation = running(json!({"inject": {"mode": "Pod"}}), &deployments(["x"]));
        simulation.is_webhook_down_for_pods = true;
        simulation.delete_pods(|_| true);
        simulation.run_for(0);
        simulation.is_webhook_down_for_pods = stays_down;
        if restarts_operator {
            simulation.restart_operator();
        }
        simulation.run_for(3600);
        assert_eq!(rollouts(&simulation), [1]);
        if stays_down {
            assert_behind(&simulation, "Behind", "start without flags")
        } else {
            assert_delivered(&simulation, "FF_A=false")
        }
    }
}

#[test]
fn an_own_entry_for_another_version_is_behind_and_never_restarted() {
    let old = merged(
        with_own_entry("x", "a-secrets"),
        json!({"spec": {"template": {"metadata": {"labels": {names::VERSION_LABEL: "1.4"}}}}}),
    );
    let mut simulation = running(
        json!({"reload": {"strategy": "Reloader"}}),
        std::slice::from_ref(&old),
    );
    let versions = json!([{"since": "1.4", "stage": "Alpha"}, {"since": "2.0", "stage": "GA"}]);
    simulation.scene.declare(
        "a",
        json!({"flags": [{"name": "ab", "versions": versions}]}),
    );
    simulation.scene.fill("a", "FF_A=false");
    simulation.run_for(3600);
    assert_behind(&simulation, "Behind", "its flags are in a-secrets-v1-4-0");
    assert_eq!(rollouts(&simulation), [0]);
    assert!(simulation.objects["x"]["metadata"]["annotations"][names::RELOADER_AUTO].is_null());
    assert!(simulation.scene.review(&old, None, "").1[0].contains("remove that entry"));
}

#[test]
fn an_unselected_user_is_reported_and_never_patched() {
    let mut simulation = running(
        json!({"inject": {"podSelector": {"matchLabels": {"app": "other"}}}}),
        &[with_own_entry("x", "a-secrets")],
    );
    assert_delivered(&simulation, "FF_A=false");
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(60);
    assert_behind(&simulation, "Behind", "an entry of its own");
    assert_eq!(simulation.patches, 0);
}

#[test]
fn a_change_that_crashes_or_hangs_a_healthy_workload_has_failed_until_it_is_taken_back() {
    for kind in KINDS {
        for (flag, seconds, cause) in [
            ("FF_CRASH=true", 10, "keeps exiting with code 1"),
            ("FF_HANG=true", 310, "not ready after"),
        ] {
            let mut simulation = running(json!({}), &[workload(kind, "x", json!({}))]);
            simulation.scene.declare("innocent", json!({}));
            simulation.scene.fill("innocent", "FF_B=true");
            simulation.run_for(60);
            simulation.scene.fill("a", flag);
            simulation.run_for(seconds);
            assert_behind(&simulation, "RolloutFailed", cause);
            assert_eq!(simulation.delivered("innocent"), "AllCurrent");
            simulation.restart_operator();
            simulation.run_for(7200);
            assert_behind(&simulation, "RolloutFailed", cause);
            simulation.scene.fill("a", "FF_A=false");
            simulation.delete_pods(|pod| !pod.is_ready());
            simulation.run_for(60);
            assert_delivered(&simulation, "FF_A=false");
        }
    }
}

#[test]
fn a_container_that_is_ready_only_until_its_exit_is_reported_never_counts_as_delivered() {
    let on_delete = json!({"spec": {"updateStrategy": {"type": "OnDelete"}}});
    let shapes = KINDS.map(|kind| (kind, json!({})));
    for (kind, shape) in shapes.into_iter().chain([("StatefulSet", on_delete)]) {
        for clock_offset in [-20, 0, 20] {
            let is_replaced_by_hand = shape != json!({});
            let manifest = merged(workload(kind, "x", json!({})), shape.clone());
            let manifest = merged(manifest, json!({"spec": {"replicas": 1}}));
            let mut simulation = running(json!({}), &[manifest]);
            simulation.usual_app.has_no_readiness_probe = true;
            simulation.clock_offset = clock_offset;
            simulation.scene.fill("a", "FF_CRASH=true");
            if is_replaced_by_hand {
                simulation.run_for(30);
                simulation.delete_pods(|_| true);
            }
            for _ in 0..20 {
                simulation.run_for(1);
                assert_ne!(simulation.delivered("a"), "AllCurrent", "{kind} {shape}");
            }
            assert_behind(&simulation, "RolloutFailed", "keeps exiting");
        }
    }
}

#[test]
fn a_flag_that_blinks_during_a_rollout_hides_no_crash() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    simulation.scene.fill("a", "FF_A=false FF_CRASH=true");
    simulation.settle();
    for flags in ["FF_A=true FF_CRASH=true", "FF_A=false FF_CRASH=true"] {
        simulation.scene.wait(1);
        simulation.scene.fill("a", flags);
    }
    simulation.run_for(3600);
    assert_behind(&simulation, "RolloutFailed", "keeps exiting");
}

#[test]
fn reloaders_restart_is_judged_too_and_a_deploy_ends_the_blame() {
    let mut simulation = running(
        json!({"reload": {"strategy": "Reloader"}}),
        &[with_container("x", json!({}))],
    );
    simulation.scene.fill("a", "FF_CRASH=true");
    let mut reloaded = simulation.objects["x"].clone();
    let variables = "/spec/template/spec/containers/0";
    reloaded.pointer_mut(variables).unwrap()["env"] = reloader_patch("a-secrets", "FF_CRASH=true")
        .pointer(variables)
        .unwrap()["env"]
        .clone();
    simulation.apply(&reloaded);
    simulation.run_for(10);
    assert_behind(&simulation, "RolloutFailed", "keeps exiting");
    simulation.apply(&with_container("x", json!({"image": "newer"})));
    simulation.run_for(10);
    assert_behind(&simulation, "Behind", "its rollout is stuck");
}

#[test]
fn undoing_a_deploy_does_not_bring_the_blame_back() {
    let mut simulation = running(json!({}), &[workload("StatefulSet", "db", json!({}))]);
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(3);
    let earlier = simulation.manifest("db");
    let mut deployed = earlier.clone();
    deployed["spec"]["template"]["spec"]["containers"][0]["image"] = "crashing".into();
    simulation.apply(&deployed);
    simulation.run_for(30);
    simulation.apply(&earlier);
    simulation.run_for(30);
    assert_behind(&simulation, "Behind", "keeps exiting");
}

#[test]
fn nothing_is_tracked_under_none_and_nothing_used_is_delivered() {
    let mut simulation = running(json!({"reload": {"strategy": "None"}}), &deployments(["x"]));
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(60);
    assert_eq!(
        (simulation.delivered("a"), rollouts(&simulation),),
        ("NotTracked", vec![0])
    );
    assert_eq!(running(json!({}), &[]).delivered("a"), "NoWorkloads");
}

#[test]
fn a_missing_checksum_restarts_nothing_until_a_flag_changes() {
    let mut simulation = running(json!({}), &[]);
    simulation.scene.fill("a", "FF_A=true");
    simulation.scene.wait(5);
    simulation.store(with_own_entry("x", "a-secrets"));
    simulation.run_for(60);
    assert_eq!(rollouts(&simulation), [0]);
    simulation.restart_operator();
    simulation.scene.fill("a", "FF_A=false");
    simulation.run_for(60);
    assert_eq!(rollouts(&simulation), [1]);
}

#[test]
fn the_first_secret_rolls_only_optional_pods_that_have_started() {
    for (optional, is_stalled, expected) in [(false, false, 0), (true, true, 0), (true, false, 1)] {
        let mut simulation = Simulation::default();
        simulation.stalled.extend(is_stalled.then_some("x"));
        simulation
            .scene
            .declare("a", json!({"inject": {"optional": optional}}));
        simulation.apply(&deployment("x"));
        simulation.run_for(10);
        simulation.scene.fill("a", "FF_A=false");
        simulation.run_for(10);
        simulation.stalled.clear();
        simulation.run_for(3600);
        assert_delivered(&simulation, "FF_A=false");
        assert_eq!(
            rollouts(&simulation),
            [expected],
            "optional={optional} stalled={is_stalled}"
        );
        simulation.scene.fill("a", "FF_A=true");
        simulation.run_for(3600);
        assert_eq!(rollouts(&simulation), [expected + 1]);
    }
}

fn sync_while_gitlab_is_down(simulation: &mut Simulation) {
    let outcome = Outcome::failed(Reason::GitLabUnavailable, "");
    simulation
        .scene
        .sync("a", FlagSource::LastKnown { cold_start: true }, outcome);
}

#[test]
fn defaults_restart_nothing_and_reach_no_running_workload() {
    let mut simulation = running(
        json!({"flags": [{"name": "beta", "stage": "Beta"}]}),
        &deployments(["x"]),
    );
    simulation.scene.delete_secret("a-secrets");
    simulation
        .scene
        .patch_resource("a", json!({"status": {"flags": null}}));
    simulation.restart_operator();
    simulation.store(deployment("y"));
    sync_while_gitlab_is_down(&mut simulation);
    simulation.run_for(60);
    assert!(
        simulation
            .scene
            .namespace
            .secret("a-secrets")
            .unwrap()
            .history
            .provisional
    );
    assert_eq!(
        (
            rollouts(&simulation),
            env_from(&simulation.objects["y"]).as_str(),
            simulation.delivered("a")
        ),
        (vec![0], "own", "Behind")
    );
}

#[test]
fn the_values_of_another_project_or_scope_are_never_injected_anew() {
    for other in [
        json!({"environmentScope": "prd"}),
        json!({"gitlabProjectId": 7}),
    ] {
        let production = workload(
            "Deployment",
            "y",
            json!({"metadata": {"labels": {"app": "shop"}}}),
        );
        let mut simulation = running(json!({}), &[deployment("x"), production.clone()]);
        simulation.scene.delete("a");
        simulation.scene.declare(
            "a",
            merged(
                other,
                json!({"inject": {"podSelector": {"matchLabels": {"app": "shop"}}}}),
            ),
        );
        simulation.settle();
        sync_while_gitlab_is_down(&mut simulation);
        simulation.run_for(60);
        assert_eq!(simulation.manifest("y"), production);
        let (admitted, warnings) = simulation.scene.review(&production, None, "");
        assert!(
            admitted == production && warnings[0].contains("project 1217 in dev"),
            "{warnings:?}"
        );
        let status = &simulation.scene.resources["a"]["status"];
        assert!(
            status["flags"].is_null() && status["warnings"][0]["reason"] == "PreviousValues",
            "{status}"
        );
    }
}

#[test]
fn an_edit_under_suspend_stays_and_is_one_rollout_until_the_resource_is_resumed() {
    for restarts_operator in [false, true] {
        let mut simulation = running(json!({"suspend": false}), &deployments(["x"]));
        let declare = |simulation: &mut Simulation, suspend: bool| {
            let spec = json!({"reload": {"strategy": "Native"}, "suspend": suspend});
            simulation.scene.declare("a", spec);
        };
        declare(&mut simulation, true);
        let edit = json!({"data": {"FF_A": "dHJ1ZQ=="}});
        if restarts_operator {
            simulation.scene.namespace.secrets.clear();
        }
        simulation.scene.patch_secret("a-secrets", edit);
        for _ in 0..2 {
            sync_while_gitlab_is_down(&mut simulation);
            simulation.run_for(60);
            assert_delivered(&simulation, "FF_A=true");
            assert_eq!(rollouts(&simulation), [1]);
        }
        declare(&mut simulation, false);
        simulation.scene.fill("a", "FF_A=false");
        simulation.run_for(60);
        assert_delivered(&simulation, "FF_A=false");
    }
}

#[test]
fn a_workload_without_pods_has_yet_to_show_that_it_works_with_the_flags() {
    for (has_failed_first, reason) in [(true, "RolloutFailed"), (false, "Behind")] {
        let mut simulation = running(json!({}), &deployments(["x", "y"]));
        let scale = |simulation: &mut Simulation, name, count: u8| {
            simulation.patch(name, json!({"spec": {"replicas": count}}), "autoscaler");
            simulation.run_for(60);
        };
        simulation.apply(&with_container("y", json!({"image": "immune"})));
        scale(&mut simulation, "x", has_failed_first.into());
        simulation.scene.fill("a", "FF_CRASH=true");
        simulation.run_for(60);
        scale(&mut simulation, "x", 0);
        scale(&mut simulation, "y", 2);
        assert_eq!(simulation.delivered("a"), "AllCurrent");
        scale(&mut simulation, "x", 2);
        assert_behind(&simulation, reason, "keeps exiting");
        simulation.restart_operator();
        simulation.run_for(60);
        assert_behind(&simulation, reason, "keeps exiting");
    }
}

#[test]
fn a_change_is_not_blamed_for_a_pod_that_was_failing_before_it() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    simulation.scene.declare(
        "b",
        json!({"gitlabProjectId": 2, "reload": {"strategy": "Native"}}),
    );
    simulation.scene.fill("b", "FF_B=false");
    simulation.run_for(60);
    simulation.scene.fill("a", "FF_A=false FF_CRASH=true");
    simulation.run_for(25);
    simulation.scene.fill("b", "FF_B=true");
    simulation.run_for(600);
    assert_behind(&simulation, "RolloutFailed", "the change was FF_CRASH=true");
    assert_eq!(simulation.delivered("b"), "Behind");
    let asked = json!({"metadata": {"annotations": {crate::api::names::FORCE_SYNC: "1"}}});
    simulation.scene.patch_resource("b", asked);
    simulation.scene.fill("b", "FF_B=true");
    simulation.run_for(10);
    assert_eq!(simulation.delivered("b"), "Behind");
}

#[test]
fn a_flag_that_is_toggled_back_replaces_only_the_pods_that_had_it() {
    for (is_paused, has_restarted) in [(false, false), (true, false), (true, true)] {
        let three = merged(deployment("x"), json!({"spec": {"replicas": 3}}));
        let mut simulation = running(json!({}), &[three]);
        let names = |simulation: &Simulation| {
            Vec::from_iter(simulation.pods.iter().map(|pod| pod.name().to_owned()))
        };
        simulation.scene.fill("a", "FF_CRASH=false");
        simulation.run_for(60);
        let before = names(&simulation);
        simulation.patch("x", json!({"spec": {"paused": is_paused}}), "kubectl");
        let passing = if has_restarted {
            "FF_A=true"
        } else {
            "FF_CRASH=true"
        };
        simulation.scene.fill("a", passing);
        simulation.run_for(60);
        if has_restarted {
            simulation.restart_containers("x");
            simulation.run_for(60);
        }
        simulation.scene.fill("a", "FF_CRASH=false");
        simulation.run_for(60);
        simulation.patch("x", json!({"spec": {"paused": false}}), "kubectl");
        simulation.run_for(600);
        assert_delivered(&simulation, "FF_CRASH=false");
        let after = names(&simulation);
        assert_eq!(
            after != before,
            has_restarted,
            "{is_paused}: {before:?} {after:?}"
        );
    }
}

#[test]
fn two_flags_that_are_toggled_back_one_by_one_keep_the_pods_that_had_neither() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    let reload = json!({"strategy": "Native"});
    simulation
        .scene
        .declare("b", json!({"gitlabProjectId": 2, "reload": reload}));
    simulation.scene.fill("b", "FF_B=false");
    simulation.run_for(60);
    let before = simulation.pods[0].name().to_owned();
    for (resource, flags) in [
        ("a", "FF_HANG=true"),
        ("b", "FF_B=true"),
        ("b", "FF_B=false"),
        ("a", "FF_A=false"),
    ] {
        simulation.scene.fill(resource, flags);
        simulation.run_for(60);
    }
    assert_delivered(&simulation, "FF_A=false");
    assert_eq!(simulation.pods[0].name(), before);
}

#[test]
fn a_container_that_waits_out_its_back_off_after_the_flag_is_back_is_on_its_way() {
    for (kind, form) in [("Deployment", "Files"), ("StatefulSet", "Env")] {
        let spec = json!({"inject": {"as": form}, "reload": {"timeout": "20s"}});
        let mut simulation = running(spec, &[workload(kind, "x", json!({}))]);
        simulation.usual_app.seconds_to_start = 2;
        simulation.scene.fill("a", "FF_CRASH=true");
        simulation.run_for(200);
        simulation.scene.fill("a", "FF_CRASH=false");
        for _ in 0..300 {
            simulation.run_for(1);
            assert!(
                ["InProgress", "AllCurrent"].contains(&simulation.delivered("a")),
                "{:?}",
                simulation.behind("a")
            );
        }
        assert_delivered(&simulation, "FF_CRASH=false");
    }
}

#[test]
fn pods_that_no_resource_concerns_cost_no_decision() {
    let other = json!({"metadata": {"labels": {"app": "other"}}});
    let workloads = [deployment("x"), workload("Deployment", "y", other)];
    let mut simulation = running(json!({}), &workloads);
    simulation.run_for(3600);
    let decisions = simulation.decisions;
    let pod = simulation.pods.iter_mut().find(|pod| pod.workload == "y");
    pod.unwrap().object["metadata"]["labels"]["churn"] = "1".into();
    simulation.run_for(60);
    assert_eq!(simulation.decisions, decisions);
}

#[test]
fn a_toggle_finds_the_pods_that_no_selector_leads_to() {
    let unselected = json!({"metadata": {"labels": {"app": "other"}}});
    let own_entry = json!({"spec": {"containers": [{"name": "web", "envFrom": [{"secretRef": {"name": "a-secrets"}}]}]}});
    let named = json!({"metadata": {"annotations": {crate::api::names::INJECT: "a"}}});
    for tie in [own_entry, named] {
        let template = merged(unselected.clone(), tie);
        let mut simulation = running(
            json!({}),
            &[
                deployment("x"),
                workload("Deployment", "y", template.clone()),
            ],
        );
        simulation.scene.fill("a", "FF_A=true");
        simulation.run_for(60);
        assert_eq!(
            simulation.behind("a").len(),
            usize::from(template["spec"].is_object())
        );

        simulation.store(workload("ReplicaSet", "stray", template));
        simulation.run_for(60);
        simulation.scene.fill("a", "FF_A=false FF_B=true");
        simulation.run_for(600);
        testbed::assert_has(
            &simulation.behind("a").concat(),
            &["stray: another controller owns it"],
        );
    }
}

#[test]
fn the_pod_of_an_unknown_controller_is_found_after_it_has_lost_the_selected_label() {
    let mut simulation = running(json!({}), &deployments(["x"]));
    simulation.store(workload("ReplicaSet", "stray", json!({})));
    simulation.run_for(60);
    simulation.pods.last_mut().unwrap().object["metadata"]["labels"]["app"] = "other".into();
    simulation.scene.fill("a", "FF_A=true");
    simulation.run_for(600);
    assert_behind(&simulation, "Behind", "stray: another controller owns it");
}

#[test]
fn a_workload_that_waits_for_a_resource_that_does_not_exist_is_behind_for_that_reason() {
    let mut simulation = running(json!({}), &deployments(["first"]));
    let naming = |name| {
        let annotations = json!({crate::api::names::INJECT: name});
        workload(
            "Deployment",
            "web",
            json!({"metadata": {"annotations": annotations}}),
        )
    };
    simulation.apply(&naming("renamed"));
    simulation.run_for(600);
    assert_behind(
        &simulation,
        "Behind",
        "GitLabFeatureFlags renamed, which does not exist",
    );
    simulation.apply(&naming("a"));
    simulation.run_for(60);
    assert_delivered(&simulation, "FF_A=false");
}
