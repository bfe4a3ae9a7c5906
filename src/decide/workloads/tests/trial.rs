//! `onFailure: Revert`.

use super::guarded::*;
use super::*;
use crate::api::names;
use testbed::assert_has;
use testbed::manifests::{data, template};

#[test]
fn a_good_change_goes_to_the_canary_then_to_all_then_into_the_secret_with_one_rollout_each() {
    let canary = merged(
        stateful_set(1),
        json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/canary": "true"}}}),
    );
    for mode in ["Workload", "Pod"] {
        for (first, name) in [
            (canary.clone(), "StatefulSet/db"),
            (stateful_set(1), "Deployment/x"),
        ] {
            let workloads = [
                first,
                workload("DaemonSet", "w", json!({})),
                deployment("x"),
            ];
            let mut simulation = with_revert_and(json!({"inject": {"mode": mode}}), &workloads);
            simulation.toggle("a", ON);
            assert_eq!(simulation.delivered("a"), "InProgress");
            assert_eq!(
                reached(&mut simulation, ON, 29),
                [name.split('/').nth(1).unwrap()]
            );
            let trial = &status(&simulation)["trial"];
            assert_eq!(
                (&trial["keys"], &trial["workload"]),
                (&json!([{"key": "FF_AB", "value": true}]), &json!(name))
            );
            assert_eq!(
                (
                    reached(&mut simulation, ON, 20).len(),
                    &*secret(&simulation)
                ),
                (3, OFF)
            );
            assert!(
                simulation
                    .objects
                    .values()
                    .all(|one| !template(one).to_string().contains("-trial-"))
            );
            simulation.run_for(600);
            assert_eq!(
                (rollouts(&simulation), &*secret(&simulation)),
                (vec![1; 3], ON)
            );
            assert_delivered(&simulation, ON);
            simulation.assert_applying_again_changes_nothing();
            assert!(
                simulation.scene.secrets["a-secrets"]["metadata"]["annotations"]
                    [names::TRIAL_STATE]
                    .is_null()
            );
            assert_eq!(simulation.trial_secrets(), [""; 0]);
        }
    }
}

#[test]
fn a_new_leader_at_any_moment_neither_repeats_a_trial_nor_loses_a_hold() {
    for (flags, expected) in [(ON, [1, 1]), (CRASH, [2, 0]), (HANG, [2, 0])] {
        for (leader_lasts, is_sync_loop_late) in [(1, false), (7, true)] {
            let mut simulation = with_revert(&deployments(["w", "x"]));
            simulation.is_sync_loop_late = is_sync_loop_late;
            simulation.toggle("a", flags);
            for _ in 0..150 / leader_lasts {
                simulation.run_for(leader_lasts);
                simulation.restart_operator();
                simulation.sync("a");
            }
            simulation.run_for(3600);
            assert_eq!(rollouts(&simulation), expected, "{flags}");
            if flags == ON {
                assert_delivered(&simulation, ON);
            } else {
                assert_reverted(&simulation, OFF, "Deployment/w");
            }
        }
    }
}

#[test]
fn drains_scale_ups_tasks_and_own_entries_get_the_accepted_values() {
    let mut simulation = with_revert(&[
        with_own_entry("own", "a-secrets"),
        deployment("w"),
        deployment("x"),
        deployment("y"),
    ]);
    simulation.toggle("a", HANG);
    simulation.run_for(10);
    simulation.evict("x", usize::MAX);
    simulation.evict("own", usize::MAX);
    simulation.patch("y", json!({"spec": {"replicas": 4}}), "autoscaler");
    simulation.run_a_task();
    simulation.restart_containers("w");
    assert_eq!(reached(&mut simulation, HANG, 30), ["w"]);
    assert!(simulation.pods_of("w").any(|pod| pod.works()));
    simulation.run_for(200);
    assert_reverted(&simulation, OFF, "Deployment/w");
    assert_eq!(rollouts(&simulation), [0, 2, 0, 0]);
}

#[test]
fn another_resources_rollouts_neither_spread_a_trial_nor_cost_it_its_verdict() {
    for flags in [HANG, ON] {
        let mut simulation = with_revert(&deployments(["w", "x", "y"]));
        add_other(&mut simulation, json!({}));
        simulation.toggle("a", flags);
        for round in 0..75 {
            assert!(
                reached(&mut simulation, HANG, 12)
                    .iter()
                    .all(|name| name == "w")
            );
            simulation.toggle("b", &format!("FF_B{round}=true"));
            assert_ne!(simulation.delivered("b"), "RolloutFailed");
        }
        assert!(secret(&simulation) == ON || simulation.rejections > 0);
        simulation.run_for(200);
        if flags == ON {
            assert_delivered(&simulation, ON);
        } else {
            assert_reverted(&simulation, OFF, "Deployment/w");
        }
    }
}

#[test]
fn guarded_resources_that_share_a_workload_take_turns() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    add_other(&mut simulation, json!({"onFailure": "Revert"}));
    simulation.toggle("a", HANG);
    simulation.toggle("b", "FF_B=true");
    assert_eq!(reached(&mut simulation, "FF_B=true", 55), [""; 0]);
    assert_has(&simulation.behind("b")[0], &["waits for the trial of a"]);
    simulation.run_for(300);
    assert_reverted(&simulation, OFF, "Deployment/w");
    assert_eq!(
        (simulation.delivered("b"), rollouts(&simulation)),
        ("AllCurrent", vec![3, 1])
    );
}

#[test]
fn an_urgent_change_reaches_every_workload_at_once_and_the_trial_still_gets_its_verdict() {
    let slow = || json!({"reload": {"timeout": "5m", "maxConcurrent": 1, "skipTrial": []}});
    let changes: [&dyn Fn(&mut Simulation); 2] = [
        &|simulation| redeclare(simulation, merged(slow(), pin("ab", true))),
        &|simulation| {
            redeclare(
                simulation,
                merged(slow(), json!({"reload": {"skipTrial": ["ab"]}})),
            );
            simulation.toggle("a", ON_AND_HANG);
        },
    ];
    for change in changes {
        let mut simulation = with_revert_and(slow(), &deployments(["w", "x", "y"]));
        simulation.toggle("a", HANG);
        simulation.run_for(10);
        change(&mut simulation);
        assert_eq!(secret(&simulation), ON);
        simulation.run_for(12);
        assert!(simulation.pods.iter().all(|pod| pod.works() && pod.has(ON)));
        assert_eq!(reached(&mut simulation, "FF_HANG=true", 400), ["w"]);
        assert_reverted(&simulation, ON, "Deployment/w");
    }
}

#[test]
fn a_pin_ends_the_trial_which_begins_anew() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.toggle("a", ON);
    simulation.run_for(10);
    redeclare(&mut simulation, pin("bc", true));
    simulation.run_for(600);
    assert_delivered(&simulation, "FF_AB=true FF_BC=true");
    assert_eq!(
        (rollouts(&simulation), simulation.trials.len()),
        (vec![3, 2], 2)
    );
}

#[test]
fn a_later_change_waits_for_its_own_trial_and_a_key_that_is_set_back_cancels_its_own() {
    for is_set_back in [false, true] {
        let mut simulation = with_revert(&deployments(["w", "x"]));
        simulation.toggle("a", HANG);
        simulation.run_for(5);
        simulation.toggle("a", ON_AND_HANG);
        assert_eq!(
            status(&simulation)["trial"]["waiting"],
            json!([{"key": "FF_AB", "value": true}])
        );
        simulation.run_for(5);
        if is_set_back {
            simulation.toggle("a", ON);
        }
        simulation.run_for(300);
        if is_set_back {
            assert_delivered(&simulation, ON);
        } else {
            assert_reverted(&simulation, ON, "Deployment/w");
        }
    }
}

#[test]
fn a_stream_of_toggles_holds_up_no_earlier_one() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.toggle("a", ON);
    for round in 0..4 {
        simulation.run_for(12);
        simulation.toggle("a", &format!("{ON} FF_Z{round}=true"));
    }
    assert!(simulation.pods.iter().all(|pod| pod.has(ON)));
}

#[test]
fn keys_that_failed_together_get_a_trial_once_one_is_set_back_or_pinned() {
    let ways: [Change; 2] = [
        |simulation| simulation.toggle("a", ON),
        |simulation| redeclare(simulation, pin("hang", false)),
    ];
    for way in ways {
        let mut simulation = with_revert(&deployments(["w", "x"]));
        simulation.toggle("a", ON_AND_HANG);
        simulation.run_for(200);
        assert_reverted(&simulation, OFF, "Deployment/w");
        way(&mut simulation);
        simulation.run_for(200);
        assert_delivered(&simulation, ON);
    }
}

#[test]
fn a_change_that_met_an_outage_gets_a_new_trial_after_it() {
    for workload in [deployment("w"), stateful_set(2)] {
        let mut simulation = with_revert(&[workload]);
        simulation.weather.is_database_down = true;
        simulation.toggle("a", ON);
        simulation.run_for(3600);
        let message = status(&simulation)["conditions"][1]["message"].to_string();
        assert_has(
            &message,
            &[
                "FF_AB=true failed",
                "a new trial once this workload is healthy",
            ],
        );
        simulation.restart_operator();
        simulation.weather.is_database_down = false;
        simulation.run_for(600);
        assert_delivered(&simulation, ON);
        assert_eq!(simulation.rejections, 1);
    }
}

#[test]
fn no_soak_is_so_short_that_a_moment_of_readiness_passes_the_trial() {
    let mut simulation =
        with_revert_and(json!({"reload": {"soak": "0s"}}), &deployments(["w", "x"]));
    simulation.usual_app.has_no_readiness_probe = true;
    simulation.toggle("a", CRASH);
    simulation.run_for(60);
    assert_reverted(&simulation, OFF, "Deployment/w");
    assert_eq!(rollouts(&simulation), [2, 0]);
}

#[test]
fn a_change_that_fails_in_a_later_workload_is_taken_back_from_all_and_no_repair_waits_for_a_slot() {
    let spec = json!({"reload": {"maxConcurrent": 1, "minInterval": "1h"}});
    let mut simulation = with_revert_and(
        spec,
        &[
            with_image("w", "immune"),
            with_image("x", "immune"),
            deployment("y"),
        ],
    );
    simulation.toggle("a", CRASH);
    while simulation.rejections == 0 && simulation.scene.now < crate::testing::at(1300) {
        simulation.run_for(1);
    }
    simulation.run_for(5);
    assert_reverted(&simulation, OFF, "Deployment/y");
}

#[test]
fn a_stateful_set_is_freed_of_the_pod_that_blocks_it_or_status_names_its_budget() {
    let mut simulation = with_revert(&[stateful_set(3)]);
    let before = template(&simulation.objects["db"]).clone();
    simulation.has_tight_budget = true;
    simulation.toggle("a", HANG);
    simulation.run_for(120);
    assert_behind(&simulation, "Reverted", "disruption budget db");
    simulation.has_tight_budget = false;
    simulation.run_for(320);
    assert_reverted(&simulation, OFF, "StatefulSet/db");
    assert_eq!(
        (simulation.evictions, template(&simulation.objects["db"])),
        (1, &before)
    );
}

#[test]
fn a_workload_with_trouble_of_its_own_is_passed_over_within_the_timeout() {
    let troubles: [Change; 5] = [
        |simulation| simulation.apply(&with_image("w", "crashing")),
        |simulation| simulation.apply(&with_image("w", "missing")),
        |simulation| simulation.over_quota.extend(["w"]),
        |simulation| simulation.patch("w", json!({"spec": {"paused": true}}), "kubectl"),
        |simulation| simulation.refusing = Some("w"),
    ];
    for (at, trouble) in troubles.into_iter().enumerate() {
        // A deploy that crashes during the trial fails it, as `second_change` shows.
        for delay in [None, Some(0)]
            .into_iter()
            .take(if at == 0 { 1 } else { 2 })
        {
            let mut simulation = with_revert_and(
                json!({"reload": {"maxConcurrent": 1}}),
                &deployments(["w", "x", "y"]),
            );
            if delay.is_none() {
                trouble(&mut simulation);
                simulation.run_for(30);
            }
            simulation.toggle("a", ON);
            if let Some(delay) = delay {
                simulation.run_for(delay);
                trouble(&mut simulation);
            }
            simulation.run_for(20);
            assert_eq!(simulation.rollouts["y"], 0, "{at} {delay:?}");
            simulation.run_for(45);
            assert_eq!(simulation.rollouts["x"], 1, "{at} {delay:?}");
            simulation.run_for(300);
            assert_eq!(
                (simulation.rejections, &*secret(&simulation)),
                (0, ON),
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
fn a_deploy_around_a_trial_does_not_get_a_harmful_change_accepted() {
    let restart: Change = |simulation| {
        let restarted =
            json!({"spec": {"template": {"metadata": {"annotations": {"restartedAt": "now"}}}}});
        simulation.patch("db", restarted, "kubectl")
    };
    let pull_late: Change = |simulation| {
        for (image, seconds) in [("missing", 30), ("mended", 0)] {
            let mut manifest = simulation.manifest("db");
            manifest["spec"]["template"]["spec"]["containers"][0]["image"] = image.into();
            simulation.apply(&manifest);
            simulation.run_for(seconds);
            simulation.toggle("a", HANG);
        }
    };
    for (kind, deploy, is_on_trial) in [
        ("Deployment", restart, true),
        ("StatefulSet", restart, true),
        ("Deployment", pull_late, true),
        ("Deployment", pull_late, false),
    ] {
        let mut simulation = with_revert(&[workload(kind, "db", json!({}))]);
        if is_on_trial {
            simulation.toggle("a", HANG);
            simulation.run_for(20);
        }
        deploy(&mut simulation);
        simulation.run_for(400);
        assert_reverted(&simulation, OFF, &format!("{kind}/db"));
    }
}

#[test]
fn the_history_names_the_spec_for_an_edit_that_had_to_wait_for_trials() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", ON);
    simulation.run_for(10);
    redeclare(
        &mut simulation,
        json!({"filter": {"names": ["ab", "hang"]}}),
    );
    simulation.run_for(300);
    let causes = testbed::items(&status(&simulation)["history"]).iter();
    let causes: Value = causes
        .map(|one| json!([one["key"], one["cause"]]))
        .collect();
    assert_eq!(causes, json!([["FF_CRASH", "Spec"], ["FF_AB", "GitLab"]]));
}

#[test]
fn a_change_that_nobody_can_try_is_accepted_and_status_says_so() {
    let obstacles: [(Change, &str); 3] = [
        (
            |simulation| simulation.apply(&with_image("w", "crashing")),
            "no workload could give a verdict",
        ),
        (
            |simulation| simulation.is_webhook_down_for_pods = true,
            "no workload could give a verdict",
        ),
        (
            |simulation| simulation.scene.refuses_trial_secrets = true,
            "could not be made",
        ),
    ];
    for (obstacle, why) in obstacles {
        let mut simulation = with_revert(&deployments(["w"]));
        obstacle(&mut simulation);
        simulation.run_for(30);
        simulation.toggle("a", ON);
        simulation.run_for(65);
        assert_eq!(secret(&simulation), ON);
        assert_has(
            &status(&simulation)["warnings"].to_string(),
            &["Untried", "FF_AB=true", why],
        );
        simulation.run_for(60);
        assert!(simulation.pods.iter().any(|pod| pod.has(ON)));
    }
}

#[test]
fn a_trial_whose_secret_is_deleted_or_edited_begins_again() {
    for is_edited in [false, true] {
        let mut simulation = with_revert(&deployments(["w", "x"]));
        simulation.toggle("a", CRASH);
        simulation.settle();
        let name = simulation.trial_secrets().remove(0);
        if is_edited {
            simulation
                .scene
                .patch_secret(&name, json!({"data": {"FF_CRASH": "ZmFsc2U="}}));
        } else {
            simulation.scene.delete_secret(&name);
        }
        simulation.restart_operator();
        simulation.run_for(100);
        assert!(simulation.pods.iter().all(|pod| pod.works()) && secret(&simulation) == OFF);
        simulation.sync("a");
        simulation.run_for(200);
        assert_eq!(simulation.rejections, 1);
        assert_eq!(secret(&simulation), OFF);
    }
}

#[test]
fn a_trials_secret_goes_when_its_resource_is_deleted_suspended_or_no_longer_guarded() {
    let ends: [(Change, _, _); 3] = [
        (|simulation| simulation.scene.delete("a"), OFF, [2, 0]),
        (
            |simulation| redeclare(simulation, json!({"suspend": true})),
            OFF,
            [2, 0],
        ),
        (
            |simulation| redeclare(simulation, json!({"reload": {"onFailure": "Continue"}})),
            ON,
            [1, 1],
        ),
    ];
    for (end, values, expected) in ends {
        let mut simulation = with_revert(&deployments(["w", "x"]));
        simulation.toggle("a", ON);
        simulation.run_for(10);
        end(&mut simulation);
        simulation.run_for(10);
        assert!(simulation.pods.iter().all(|pod| pod.has(values)));
        assert_eq!(
            (simulation.trial_secrets(), rollouts(&simulation)),
            (vec![], expected.into())
        );
    }
}

#[test]
fn a_hold_outlasts_its_secret_and_ends_by_a_retry_or_a_pin() {
    let mut simulation = with_revert(&[with_container("w", json!({}))]);
    let mut after = |change: &dyn Fn(&mut Simulation)| {
        change(&mut simulation);
        simulation.toggle("a", CRASH);
        simulation.run_for(200);
        (simulation.rejections, secret(&simulation) == CRASH)
    };
    assert_eq!(after(&|_| ()), (1, false));
    let lose_the_secret = |simulation: &mut Simulation| {
        simulation.scene.delete_secret("a-secrets");
        simulation.restart_operator();
    };
    assert_eq!(after(&lose_the_secret), (1, false));
    let rename = |simulation: &mut Simulation| {
        redeclare(simulation, json!({"targetSecretName": "renamed"}));
        assert_eq!(data(&simulation.scene.secrets["renamed"]), OFF);
        redeclare(simulation, json!({}));
    };
    assert_eq!(after(&rename), (1, false));
    let retry = |simulation: &mut Simulation| {
        let annotations = json!({"metadata": {"annotations": {names::RETRY: "1"}}});
        simulation.scene.patch_resource("a", annotations)
    };
    assert_eq!(after(&retry), (2, false));
    assert_eq!(after(&retry), (2, false));
    after(&|simulation| simulation.apply(&with_image("w", "immune")));
    assert_eq!(
        after(&|simulation| redeclare(simulation, pin("crash", true))),
        (2, true)
    );
    assert_eq!(
        after(&|simulation| redeclare(simulation, json!({}))),
        (2, true)
    );
    assert_delivered(&simulation, CRASH);
}

#[test]
fn each_version_range_and_gate_is_tried_and_a_false_key_goes_untried() {
    let versions = json!([{"since": "1.0", "stage": "Beta"}, {"since": "2.0", "stage": "GA"}]);
    let spec = json!({"flags": [{"name": "ab", "gate": "A", "versions": versions}]});
    let of_version = |name, version| {
        workload(
            "Deployment",
            name,
            json!({"metadata": {"labels": {names::VERSION_LABEL: version}}}),
        )
    };
    let mut simulation =
        with_revert_and(spec, &[of_version("new", "2.1"), of_version("old", "1.1")]);
    simulation.toggle("a", ON);
    let tried: Vec<_> = simulation
        .trial_secrets()
        .iter()
        .map(|name| data(&simulation.scene.secrets[name]))
        .collect();
    assert_eq!(
        tried,
        ["FEATURE_GATES=A=true FF_AB=true KUBE_FEATURE_A=true"]
    );
    simulation.run_for(100);
    assert_delivered(&simulation, ON);
    assert_eq!(rollouts(&simulation), [0, 1]);

    simulation.toggle("a", "FF_AB=true FF_CRASH=false");
    assert_eq!(simulation.trial_secrets(), [""; 0]);
    simulation.run_for(200);
    assert_eq!(
        (&*secret(&simulation), rollouts(&simulation)),
        (
            "FEATURE_GATES=A=true FF_AB=true FF_CRASH=false KUBE_FEATURE_A=true",
            vec![1, 2]
        )
    );
}

#[test]
fn a_trial_of_format_version_2_leaves_the_target_unless_it_had_passed_its_first_workload() {
    for (has_passed, expected) in [(false, OFF), (true, ON)] {
        let mut simulation = with_revert_and(
            json!({"reload": {"onFailure": "Continue"}}),
            &deployments(["w", "x"]),
        );
        simulation.toggle("a", ON);
        simulation.scene.declare("a", guarding(json!({})));
        let trial_state = json!({"trial": {"since": simulation.scene.now, "changes": {"FF_AB": {"value": true, "previous": false}}, "hasPassed": has_passed}});
        simulation.scene.patch_secret(
            "a-secrets",
            json!({"metadata": {"annotations": {names::TRIAL_STATE: trial_state.to_string()}}}),
        );
        simulation.run_for(20);
        assert_eq!(rollouts(&simulation), [usize::from(has_passed); 2]);
        simulation.sync("a");
        assert_eq!(secret(&simulation), expected);
        simulation.run_for(200);
        assert_delivered(&simulation, ON);
        assert_eq!(rollouts(&simulation), [1, 1]);
    }
}

#[test]
fn the_write_that_lets_a_key_go_ends_reverted_too() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", CRASH);
    simulation.run_for(200);
    assert_eq!(simulation.delivered("a"), "Reverted");
    simulation.toggle("a", OFF);
    assert_eq!(simulation.delivered("a"), "InProgress");
}
