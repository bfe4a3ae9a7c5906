use super::{FlagSource, SecretsPlan};
use crate::model::flags::{Audience, Flag, flag};
use crate::testing::{Scene, merged, resource_from, resource_json, values};
use serde_json::{Value, json};

const DOWN: FlagSource = FlagSource::LastKnown { cold_start: true };

fn run(scene: &Scene, flag_source: FlagSource) -> Option<SecretsPlan> {
    Some(scene.secrets_plan("a", flag_source)?.0)
}

#[track_caller]
fn assert_only(secrets_plan: &SecretsPlan, text: &str) {
    let secrets = secrets_plan.secrets.iter();
    let found: Vec<_> = secrets.map(|one| (&*one.name, &one.values)).collect();
    assert_eq!(found, [("a-secrets", &values(text))]);
}

fn declaring(spec: Value) -> Scene {
    let mut scene = Scene::default();
    scene.declare(
        "a",
        merged(json!({"flags": [{"name": "beta", "stage": "Beta"}]}), spec),
    );
    scene
}

mod conditions;
mod files;
mod history;

#[test]
fn only_declared_flags_allow_a_cold_start() {
    let cold = run(&declaring(json!({})), DOWN).unwrap();
    assert_only(&cold, "FF_BETA=true");
    assert!(cold.secrets[0].history.provisional);
    assert!(run(&declaring(json!({"flags": null})), DOWN).is_none());
}

#[test]
fn without_gitlab_a_pin_applies_and_a_default_replaces_nothing() {
    for (pins, expected) in [
        (json!([]), "FF_BETA=false FF_X=true"),
        (
            json!([{"name": "beta", "value": true}]),
            "FF_BETA=true FF_X=true",
        ),
    ] {
        let mut scene = declaring(json!({"gates": pins}));
        scene.fill("a", "FF_BETA=false FF_X=true");
        assert_only(&run(&scene, DOWN).unwrap(), expected);
        scene.delete_secret("a-secrets");
        assert_only(&run(&scene, DOWN).unwrap(), expected);
    }
}

#[test]
fn a_suspended_resource_puts_its_values_back_and_warns_of_a_pin_that_it_ignores() {
    let mut scene = declaring(json!({}));
    scene.fill("a", "FF_BETA=false");
    let flags = json!([{"name": "beta", "stage": "Beta"}]);
    scene.declare(
        "a",
        json!({"flags": flags, "suspend": true, "gates": [{"name": "beta", "value": true}]}),
    );
    scene.delete_secret("a-secrets");
    let secrets_plan = run(&scene, DOWN).unwrap();
    assert_only(&secrets_plan, "FF_BETA=false");
    assert_eq!(
        secrets_plan.contents.warnings.unwrap()[0].reason,
        "SpecIgnored"
    );
}

#[test]
fn a_partial_rollout_draws_its_warning_only_while_it_decides_the_value() {
    let partial = flag("beta", true, &[("*", Audience::Some)]);
    for (pins, is_warned) in [
        (json!([]), true),
        (json!([{"name": "beta", "value": false}]), false),
    ] {
        let scene = declaring(json!({"gates": pins}));
        let secrets_plan = run(&scene, FlagSource::GitLab(vec![&partial])).unwrap();
        let mut warnings = secrets_plan.contents.warnings.into_iter().flatten();
        assert_eq!(
            warnings.any(|warning| warning.reason == "PartialRollout"),
            is_warned
        );
    }
}

#[test]
fn an_unreadable_flag_keeps_its_last_value() {
    let mut scene = declaring(json!({"flags": null}));
    scene.fill("a", "FF_ODD=true FF_GONE=true");
    let odd = Flag {
        active: None,
        ..flag("odd", true, &[])
    };
    assert_only(
        &run(&scene, FlagSource::GitLab(vec![&odd])).unwrap(),
        "FF_ODD=true",
    );
}

#[test]
fn a_flag_turns_stale_by_the_clock_in_status() {
    let everywhere = ["dev", "tst", "stg", "dft", "prd"].map(|scope| (scope, Audience::Everyone));
    let flags = [
        flag("star", true, &[("*", Audience::Everyone)]),
        flag("each", true, &everywhere),
        flag("most", true, &everywhere[1..]),
        flag("some", true, &[("*", Audience::Some)]),
    ];
    let mut scene = declaring(json!({"flags": null}));
    scene.fill("a", "FF_EACH=true FF_MOST=false FF_SOME=true FF_STAR=true");
    let first = run(&scene, FlagSource::GitLab(flags.iter().collect())).unwrap();
    let stored = merged(
        resource_json("a", json!({})),
        json!({"status": first.contents}),
    );
    scene
        .namespace
        .resources
        .insert("a".into(), resource_from(&scene.operator, &stored));
    scene.wait(27 * 86_400);
    assert_eq!(
        json!(
            run(&scene, FlagSource::GitLab(flags.iter().collect()))
                .unwrap()
                .contents
        ),
        json!(first.contents)
    );
    scene.now = first.wake.unwrap();
    let stale = run(&scene, FlagSource::GitLab(flags.iter().collect())).unwrap();
    assert_eq!(
        (first.stale_flags, stale.stale_flags, scene.now.as_second()),
        (0, 2, 1000 + 28 * 86_400)
    );
    assert!(
        stale.contents.warnings.unwrap()[0]
            .message
            .contains("each, star")
    );
}

#[test]
fn the_largest_project_gives_a_whole_secret_and_a_small_status() {
    let name = |n| format!("{}{n:05}", "a".repeat(58));
    let audience = |n| {
        if n % 2 == 0 {
            Audience::Some
        } else {
            Audience::Everyone
        }
    };
    let flags: Vec<_> = (0..10_000)
        .map(|n| flag(&name(n), true, &[("*", audience(n))]))
        .collect();
    let declared: Value = (0..1000)
        .map(|n| json!({"name": name(n), "versions": [{"since": format!("1.{}", n % 3), "stage": "GA"}]}))
        .collect();
    let secrets_plan = run(
        &declaring(json!({"flags": declared})),
        FlagSource::GitLab(flags.iter().collect()),
    )
    .unwrap();
    let status = json!(secrets_plan.contents).to_string();
    assert!(
        status.len() < 225_000 && status.contains("StatusTruncated"),
        "{}",
        status.len()
    );
    assert_eq!(secrets_plan.secrets[0].values.iter().count(), 10_000);
}

#[test]
fn a_filter_keeps_matching_and_declared_flags_and_may_omit_what_is_off() {
    let everyone = [("dev", Audience::Everyone)];
    let flags = [
        flag("checkout_new--dev", true, &everyone),
        flag("checkout_old", false, &everyone),
        flag("search", true, &everyone),
        flag("beta", false, &everyone),
    ];
    for (filter, expected, warnings) in [
        (
            json!({"names": ["checkout_*"]}),
            "FF_BETA=false FF_CHECKOUT_NEW=true FF_CHECKOUT_OLD=false",
            0,
        ),
        (
            json!({"names": ["checkout_new", "serch"]}),
            "FF_BETA=false FF_CHECKOUT_NEW=true",
            1,
        ),
        (
            json!({"omitDisabled": true}),
            "FF_BETA=false FF_CHECKOUT_NEW=true FF_SEARCH=true",
            0,
        ),
    ] {
        let secrets_plan = run(
            &declaring(json!({"filter": filter})),
            FlagSource::GitLab(flags.iter().collect()),
        )
        .unwrap();
        assert_only(&secrets_plan, expected);
        assert_eq!(
            secrets_plan
                .contents
                .warnings
                .iter()
                .flatten()
                .filter(|warning| warning.reason == "FilterUnmatched")
                .count(),
            warnings
        );
    }
}
