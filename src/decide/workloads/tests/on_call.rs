//! Pins by annotation, and the undo.

use super::guarded::*;
use super::*;
use crate::api::{Outcome, Reason, names};
use crate::decide::secrets::FlagSource;
use testbed::assert_has;
use testbed::manifests::data;

fn annotate(simulation: &mut Simulation, flag: &str, value: Option<&str>) {
    let annotations = json!({format!("{}{flag}", names::PIN_PREFIX): value});
    simulation
        .scene
        .patch_resource("a", json!({"metadata": {"annotations": annotations}}));
}

fn sync_without_gitlab(simulation: &mut Simulation) {
    let outcome = Outcome::failed(Reason::GitLabUnavailable, "");
    simulation
        .scene
        .sync("a", FlagSource::LastKnown { cold_start: true }, outcome);
}

fn omitting() -> Value {
    json!({"filter": {"omitDisabled": true}})
}

#[test]
fn an_undo_waits_for_no_trial_within_a_day_and_only_turns_a_key_off() {
    for spec in [json!({}), omitting()] {
        for (hours, is_undo) in [(23, true), (25, false)] {
            let mut simulation = with_revert_and(spec.clone(), &deployments(["w", "x"]));
            simulation.toggle("a", ON);
            simulation.run_for(hours * 3600);
            // More changes follow than `status.history` holds.
            let others: String = (0..30).map(|n| format!(" FF_Z{n}=true")).collect();
            simulation.toggle("a", &format!("{ON}{others}"));
            simulation.run_for(200);
            simulation.toggle("a", &format!("{OFF}{others}"));
            simulation.run_for(5);
            assert_eq!(
                simulation.pods.iter().all(|pod| !pod.has("FF_AB=true")),
                is_undo
            );
            assert_eq!(status(&simulation)["trial"].is_null(), is_undo);
            simulation.run_for(200);
            simulation.toggle("a", &format!("{ON}{others}"));
            assert!(status(&simulation)["trial"].is_object());
        }
    }
}

#[test]
fn a_change_that_was_tried_has_the_time_at_which_its_trial_opened() {
    let mut simulation = with_revert(&deployments(["w", "x"]));
    simulation.toggle("a", ON);
    let opened = status(&simulation)["trial"]["since"].clone();
    simulation.run_for(200);
    assert_eq!(status(&simulation)["history"][0]["time"], opened);
}

#[test]
fn a_pin_holds_a_flag_that_is_on_omitted_on_trial_or_held_while_gitlab_is_down() {
    for (flags, seconds, flag, value) in [
        (ON, 200, "ab", false),
        (OFF, 0, "ab", true),
        (ON, 10, "FF_AB", false),
        (HANG, 200, "hang", false),
    ] {
        let mut simulation = with_revert_and(omitting(), &deployments(["w", "x"]));
        simulation.toggle("a", flags);
        simulation.run_for(seconds);
        simulation.restart_operator();
        simulation.is_sync_loop_late = true;
        annotate(&mut simulation, flag, Some(&value.to_string()));
        for _ in 0..3 {
            sync_without_gitlab(&mut simulation);
            simulation.run_for(60);
        }
        let key = crate::model::flags::key_of_name_or_key(flag).unwrap();
        assert!(
            simulation
                .pods
                .iter()
                .all(|pod| pod.has(&format!("{key}=true")) == value),
            "{flag}"
        );
        assert_eq!(status(&simulation)["pinned"], format!("{key}={value}"));
        assert_eq!(
            (simulation.delivered("a"), &status(&simulation)["warnings"]),
            ("AllCurrent", &Value::Null)
        );
    }
}

#[test]
fn a_pin_outlasts_the_deletion_of_its_flag_and_keeps_its_time() {
    let mut simulation = running(json!({"inject": {"as": "Files"}}), &deployments(["w"]));
    simulation.toggle("a", "FF_AB=false");
    simulation.run_for(100);
    annotate(&mut simulation, "ab", Some("true"));
    simulation.sync("a");
    let pins = status(&simulation)["pins"].clone();
    simulation.run_for(100);
    simulation.toggle("a", "");
    simulation.sync("a");
    assert_eq!(
        (&*secret(&simulation), &status(&simulation)["pins"]),
        ("FF_AB=true", &pins)
    );
    assert_has(
        &data(&simulation.scene.secrets["a-secrets-files"]),
        &[r#""ab":{"defaultVariant":"on""#],
    );
    annotate(&mut simulation, "ab", None);
    simulation.sync("a");
    assert_eq!(
        (&*secret(&simulation), &status(&simulation)["pins"]),
        ("", &Value::Null)
    );
}

#[test]
fn a_pin_that_cannot_apply_changes_nothing_and_says_why() {
    let locked = json!({"flags": [{"name": "ab", "stage": "GA"}]});
    for (spec, flag, value, reason, cause) in [
        (json!({}), "ba", "false", "UnknownPin", "the nearest is ab"),
        (
            json!({}),
            "ab",
            "off",
            "UnknownPin",
            "neither true nor false",
        ),
        (
            json!({"filter": {"names": ["ab"]}}),
            "crash",
            "true",
            "UnknownPin",
            "no such flag",
        ),
        (locked, "ab", "false", "PinIgnored", "a lock"),
        (
            json!({"suspend": true}),
            "ab",
            "false",
            "PinIgnored",
            "spec.suspend",
        ),
    ] {
        let mut simulation = with_revert(&[]);
        simulation.toggle("a", ON);
        simulation.run_for(10);
        redeclare(&mut simulation, spec);
        simulation.run_for(10);
        let before = secret(&simulation);
        annotate(&mut simulation, flag, Some(value));
        simulation.sync("a");
        assert_eq!(
            (secret(&simulation), &status(&simulation)["pins"]),
            (before, &Value::Null)
        );
        assert_has(
            &simulation.warnings("a", reason).concat(),
            &[cause, "glff unpin"],
        );
    }
}

#[test]
fn a_pin_by_annotation_beats_one_in_the_spec_in_each_version_range() {
    let versions = json!([{"since": "1.0", "stage": "Beta"}, {"since": "2.0", "stage": "Beta"}]);
    let spec = json!({"flags": [{"name": "ab", "versions": versions}], "gates": [{"name": "ab", "value": true}]});
    let mut simulation = with_revert_and(spec, &[]);
    assert_eq!(status(&simulation)["pinned"], "FF_AB=true");
    annotate(&mut simulation, "ab", Some("false"));
    annotate(&mut simulation, "crash", Some("true"));
    simulation.sync("a");
    assert_eq!(simulation.scene.secrets.len(), 4);
    assert!(
        simulation
            .scene
            .secrets
            .values()
            .all(|secret| data(secret) == CRASH)
    );
}

#[test]
fn the_flags_count_as_delivered_only_once_the_pods_of_a_cancelled_trial_have_gone() {
    let mut simulation = with_revert(&deployments(["w"]));
    simulation.toggle("a", &format!("{ON} FF_ZZ=true"));
    simulation.run_for(10);
    annotate(&mut simulation, "ab", Some("false"));
    simulation.sync("a");
    while simulation.pods.iter().any(|pod| pod.has("FF_AB=true")) {
        assert_eq!(status(&simulation)["deliveredUpTo"], Value::Null);
        simulation.run_for(1);
    }
    simulation.run_for(10);
    assert!(
        status(&simulation)["deliveredUpTo"].is_string()
            && status(&simulation)["trial"].is_object()
    );
}

#[test]
fn a_pin_and_an_undo_wait_for_no_min_interval() {
    let hourly = json!({"reload": {"minInterval": "1h"}});
    let mut guarded = with_revert_and(hourly.clone(), &deployments(["w"]));
    guarded.toggle("a", ON);
    guarded.run_for(100);
    guarded.toggle("a", OFF);
    guarded.run_for(20);
    assert_delivered(&guarded, OFF);

    let mut plain = running(hourly, &deployments(["w"]));
    for flags in ["FF_A=true", "FF_A=true FF_B=true"] {
        plain.toggle("a", flags);
        plain.run_for(100);
    }
    assert_behind(&plain, "InProgress", "minInterval");
    annotate(&mut plain, "a", Some("false"));
    plain.sync("a");
    plain.run_for(20);
    assert_delivered(&plain, "FF_A=false");
}

#[test]
fn a_change_in_an_older_version_range_is_in_the_history() {
    let versions = json!([{"since": "1.0", "stage": "Beta"}, {"since": "2.0", "stage": "GA"}]);
    let mut simulation = with_revert_and(
        json!({"flags": [{"name": "ab", "versions": versions}]}),
        &[],
    );
    simulation.toggle("a", ON);
    simulation.run_for(10);
    annotate(&mut simulation, "ab", Some("false"));
    simulation.sync("a");
    let history = testbed::items(&status(&simulation)["history"]).iter();
    let history: Value = history
        .map(|one| json!([one["value"], one["cause"]]))
        .collect();
    assert_eq!(history, json!([[false, "Spec"], [true, "GitLab"]]));
}
