//! A Pod is credited only with what it reads.

use super::guarded::*;
use super::*;
use testbed::assert_has;

fn reading(key: &str) -> Value {
    json!({"env": [{"name": "MINE", "valueFrom": {"secretKeyRef": {"name": "a-secrets", "key": key}}}]})
}

fn setting(key: &str, value: &str) -> Value {
    json!({"env": [{"name": key, "value": value}]})
}

#[test]
fn a_reference_by_key_or_prefix_gives_no_verdict_and_is_restarted_after_the_acceptance() {
    let prefixed = json!({"envFrom": [{"prefix": "MY_", "secretRef": {"name": "a-secrets"}}]});
    for fields in [reading("FF_AB"), prefixed] {
        let mut simulation = with_revert(&[with_container("w", fields), deployment("x")]);
        simulation.toggle("a", ON);
        assert_eq!(reached(&mut simulation, ON, 25), ["x"]);
        simulation.run_for(200);
        assert_delivered(&simulation, ON);
        assert!(
            simulation
                .pods_of("w")
                .all(|pod| pod.renamed[0] == "FF_AB=true")
        );
        assert_eq!(rollouts(&simulation), [1, 1]);
    }
}

#[test]
fn a_reference_to_another_key_changes_nothing() {
    for flags in [ON, HANG] {
        let mut simulation = with_revert(&[with_container("w", reading("FF_CRASH"))]);
        simulation.toggle("a", flags);
        simulation.run_for(200);
        if flags == ON {
            assert_delivered(&simulation, ON);
            assert_eq!(rollouts(&simulation), [1]);
        } else {
            assert_reverted(&simulation, OFF, "Deployment/w");
        }
    }
}

#[test]
fn a_workload_that_sees_only_some_keys_can_fail_a_trial_and_cannot_pass_it() {
    for fields in [reading("FF_AB"), setting("FF_AB", "false")] {
        let mut simulation = with_revert(&[with_container("w", fields)]);
        simulation.toggle("a", ON_AND_HANG);
        simulation.run_for(200);
        assert_reverted(&simulation, OFF, "Deployment/w");
        simulation.toggle("a", &format!("{ON} FF_ZZ=true"));
        simulation.run_for(200);
        assert_eq!(simulation.warnings("a", "Untried").len(), 1);
        assert!(
            simulation
                .pods
                .iter()
                .all(|pod| !pod.renamed.contains(&"FF_AB=false".into()))
        );
    }
}

#[test]
fn flaggers_stable_pods_are_behind_until_the_promotion() {
    let mut simulation = running(
        json!({}),
        &[merged(deployment("w"), json!({"spec": {"replicas": 0}}))],
    );
    simulation.promote("w");
    simulation.run_for(60);
    assert_delivered(&simulation, "FF_A=false");
    simulation.toggle("a", "FF_A=true");
    simulation.run_for(30);
    simulation.evict("w-primary", 1);
    simulation.run_for(30);
    assert_behind(
        &simulation,
        "InProgress",
        "w-primary: it reads Flagger's copy",
    );
    simulation.run_for(300);
    assert_behind(&simulation, "Behind", "see its Canary");
    simulation.promote("w");
    simulation.run_for(30);
    assert_delivered(&simulation, "FF_A=true");
}

#[test]
fn an_env_that_hides_a_flag_is_reported_while_the_values_differ() {
    for omit_disabled in [false, true] {
        // The pattern that matches nothing gives status a warning of the sync loop's too.
        let filter = json!({"omitDisabled": omit_disabled, "names": (!omit_disabled).then_some(["a", "nothing"])});
        let mut simulation = running(
            json!({"filter": filter}),
            &[with_container("w", setting("FF_A", "true"))],
        );
        let others = |simulation: &Simulation| {
            testbed::items(&status(simulation)["warnings"]).len()
                - simulation.warnings("a", "Overridden").len()
        };
        let before = others(&simulation);
        for (flags, count) in [("FF_A=false", 1), ("FF_A=true", 0), ("FF_A=false", 1)] {
            simulation.toggle("a", flags);
            simulation.run_for(60);
            assert_eq!(
                (
                    simulation.warnings("a", "Overridden").len(),
                    others(&simulation)
                ),
                (count, before)
            );
        }
        assert_has(
            simulation.warnings("a", "Overridden")[0],
            &["Deployment/w", "an env entry sets FF_A=true"],
        );
        assert_has(
            &status(&simulation)["conditions"][1].to_string(),
            &["AllCurrent", "except for"],
        );
    }
}

#[test]
fn a_tie_that_a_name_decides_is_reported_and_a_priority_is_not() {
    for (priority, omit_disabled, count) in [(0, false, 1), (0, true, 1), (1, false, 0)] {
        let filter = json!({"omitDisabled": omit_disabled});
        let mut simulation = running(json!({"filter": filter}), &deployments(["w"]));
        simulation.scene.declare("b", json!({"filter": filter, "inject": {"priority": priority}, "reload": {"strategy": "Native"}}));
        simulation.toggle("b", "FF_A=true");
        simulation.run_for(100);
        let warnings = simulation.warnings("a", "Overridden");
        assert_eq!(
            (warnings.len(), simulation.warnings("b", "Overridden").len()),
            (count, 0)
        );
        assert!(
            warnings
                .iter()
                .all(|one| one.contains("Secret b-secrets") && one.contains("FF_A=true"))
        );
        let (_, at_apply) = simulation.scene.review(&deployment("x"), None, "kubectl");
        assert_eq!(at_apply.len(), count, "{at_apply:?}");
    }
}

#[test]
fn a_pod_that_waits_for_the_secret_of_a_suspended_resource_is_reported() {
    let spec = |since: &[&str], suspend| {
        let versions: Vec<_> = since
            .iter()
            .map(|since| json!({"since": since, "stage": "Beta"}))
            .collect();
        json!({"suspend": suspend, "reload": {"strategy": "Native"}, "flags": [{"name": "ab", "versions": versions}]})
    };
    let of_version = |version| {
        workload(
            "Deployment",
            "w",
            json!({"metadata": {"labels": {crate::api::names::VERSION_LABEL: version}}}),
        )
    };
    let mut simulation = running(spec(&["1.0"], false), &[of_version("1.1")]);
    simulation.scene.declare("a", spec(&["1.0", "2.0"], true));
    simulation.toggle("a", "FF_A=false");
    simulation.run_for(10);
    simulation.apply(&of_version("2.1"));
    simulation.run_for(10);
    assert_behind(&simulation, "Behind", "need Secret a-secrets-v2");
}

#[test]
fn an_env_that_only_the_serving_pods_still_have_is_reported() {
    let mut simulation = running(json!({}), &[with_container("w", setting("FF_A", "true"))]);
    simulation.apply(&with_image("w", "crashing"));
    simulation.run_for(100);
    assert_has(
        &simulation.warnings("a", "Overridden").concat(),
        &["of its old Pods sets FF_A=true"],
    );
    simulation.apply(&with_image("w", "mended"));
    simulation.run_for(100);
    assert_eq!(simulation.warnings("a", "Overridden"), [""; 0]);
}

#[test]
fn a_reference_by_key_hides_nothing_and_is_warned_of_where_its_key_can_go() {
    for omit_disabled in [false, true] {
        let simulation = with_revert_and(json!({"filter": {"omitDisabled": omit_disabled}}), &[]);
        let mut fields = reading("FF_AB");
        fields["env"][0]["name"] = "FF_AB".into();
        let (_, warnings) = simulation
            .scene
            .review(&with_container("w", fields), None, "kubectl");
        assert_eq!(warnings.len(), usize::from(omit_disabled), "{warnings:?}");
        assert!(
            warnings
                .iter()
                .all(|warning| warning.contains("set optional: true"))
        );
    }
}

#[test]
fn a_sidecars_override_does_not_keep_the_main_container_from_failing_a_trial() {
    let sidecar = merged(
        json!({"name": "sidecar", "image": "web"}),
        setting("FF_CRASH", "false"),
    );
    let containers = json!({"spec": {"containers": [{"name": "web", "image": "web"}, sidecar]}});
    let mut simulation = with_revert(&[workload("Deployment", "w", containers)]);
    simulation.toggle("a", CRASH);
    simulation.run_for(100);
    assert_reverted(&simulation, OFF, "Deployment/w");
}

#[test]
fn a_key_that_was_tried_as_false_and_lets_another_secrets_show_through_costs_a_restart() {
    for (other, expected) in [("FF_AB=true", 2), ("FF_CD=true", 1)] {
        let spec = json!({"filter": {"omitDisabled": true}, "inject": {"priority": 1}});
        let mut simulation = with_revert_and(spec, &deployments(["w"]));
        add_other(&mut simulation, json!({}));
        simulation.toggle("b", other);
        simulation.toggle("a", ON);
        simulation.run_for(25 * 3600);
        simulation.rollouts.insert("w".into(), 0);
        simulation.toggle("a", OFF);
        simulation.run_for(200);
        assert_eq!(
            (simulation.delivered("a"), rollouts(&simulation)),
            ("AllCurrent", vec![expected])
        );
    }
}
