use super::{DOWN, run};
use crate::api::{Outcome, Reason};
use crate::decide::secrets::FlagSource;
use crate::model::flags::{Audience, Flag, flag, key_of, strategy};
use crate::testing::{Scene, merged, seeded};
use proptest::prelude::*;
use serde_json::{Value, json};
use testbed::manifests::value_in;

const FILES: &str = "a-secrets-files";

fn scene(spec: Value, flags: &[Flag]) -> Scene {
    let mut scene = Scene::default();
    redeclare(&mut scene, spec, FlagSource::GitLab(flags.iter().collect()));
    scene
}

fn redeclare(scene: &mut Scene, spec: Value, flag_source: FlagSource) {
    scene.declare("a", merged(json!({"inject": {"as": "Files"}}), spec));
    scene.sync("a", flag_source, Outcome::ready(Reason::Synced, ""));
}

fn document(scene: &Scene, secret: &str, name: &str) -> Value {
    let text = value_in(&scene.secrets[secret], name).unwrap();
    let document: Value = serde_json::from_str(&text).unwrap();
    // Every release has written compact JSON with sorted keys, and other bytes would refresh every Pod's files.
    assert_eq!(text, document.to_string());
    document
}

fn with_strategy(name: &str, strategy: &str, parameters: Value) -> Flag {
    let strategy = strategy::Strategy {
        name: strategy.into(),
        parameters: serde_json::from_value(parameters).unwrap(),
    };
    let mut flag = flag(name, true, &[("dev", strategy.audience())]);
    std::sync::Arc::make_mut(&mut flag.rules)[0].strategy = Some(strategy.into());
    flag
}

pub fn for_users(name: &str, list: &str) -> Flag {
    with_strategy(name, "userWithId", json!({"userIds": list}))
}

/// Returns each of Unleash's features, as `name=off` or with its strategies' parameters.
fn features(scene: &Scene) -> Vec<String> {
    let describe = |feature: &Value| {
        let strategies = testbed::items(&feature["strategies"]).iter();
        let on: String = strategies
            .map(|one| one["parameters"].to_string())
            .collect();
        format!(
            "{}={}",
            feature["name"].as_str().unwrap(),
            if feature["enabled"] == true {
                &on
            } else {
                "off"
            }
        )
    };
    testbed::items(&document(scene, FILES, "unleash.json")["features"])
        .iter()
        .map(describe)
        .collect()
}

fn as_unleash(spec: Value) -> Value {
    merged(json!({"inject": {"formats": ["Unleash"]}}), spec)
}

#[test]
fn unleashs_file_outlasts_gitlab_and_a_pin_reaches_each_name_of_its_key() {
    let other_activity = flag("one--prd", true, &[("prd", Audience::Everyone)]);
    let off = Flag {
        active: Some(false),
        ..for_users("off", "u3")
    };
    let flags = [
        for_users("two", "u2"),
        for_users("one--dev", "u1"),
        other_activity,
        off,
    ];
    let mut scene = scene(as_unleash(json!({})), &flags);
    assert_eq!(
        features(&scene),
        [
            "off=off",
            r#"one--dev={"userIds":"u1"}"#,
            r#"two={"userIds":"u2"}"#
        ]
    );
    let written = scene.secrets[FILES]["data"].clone();
    assert!(written["flagd.json"].is_null());
    redeclare(&mut scene, as_unleash(json!({})), DOWN);
    assert_eq!(scene.secrets[FILES]["data"], written);

    let pinned = as_unleash(
        json!({"flags": [{"name": "one", "stage": "Beta"}], "gates": [{"name": "one", "value": true}]}),
    );
    redeclare(&mut scene, pinned.clone(), DOWN);
    assert_eq!(
        features(&scene)[1..],
        ["one={}", "one--dev={}", r#"two={"userIds":"u2"}"#]
    );
    redeclare(
        &mut scene,
        pinned,
        FlagSource::GitLab(flags.iter().collect()),
    );
    assert_eq!(features(&scene)[3], "one--prd={}");
}

#[test]
fn a_format_that_is_added_while_gitlab_is_down_waits_and_holds_up_no_pin() {
    let mut scene = scene(json!({}), &[for_users("one", "u1")]);
    let spec = json!({
        "inject": {"formats": ["Flagd", "Unleash"]},
        "flags": [{"name": "one", "stage": "Beta"}], "gates": [{"name": "one", "value": false}],
    });
    redeclare(&mut scene, spec, DOWN);
    assert!(!has_targeting(&scene, FILES, "one"));
    assert_eq!(value_in(&scene.secrets[FILES], "unleash.json"), None);
}

#[test]
fn unleashs_lists_stay_as_they_were_when_they_are_too_long_or_unreadable() {
    let mut scene = scene(
        as_unleash(json!({})),
        &[for_users("one", "u1"), for_users("two--dev", "u2")],
    );
    let flags = [
        for_users("one", &"u,".repeat(600_000)),
        Flag {
            active: None,
            ..flag("two--dev", true, &[])
        },
        with_strategy("share", "flexibleRollout", json!({"rollout": "100"})),
    ];
    redeclare(
        &mut scene,
        as_unleash(json!({})),
        FlagSource::GitLab(flags.iter().collect()),
    );
    assert_eq!(
        features(&scene),
        [
            r#"one={"userIds":"u1"}"#,
            r#"share={"rollout":"100"}"#,
            r#"two--dev={"userIds":"u2"}"#
        ]
    );
}

fn has_targeting(scene: &Scene, secret: &str, name: &str) -> bool {
    document(scene, secret, "flagd.json")["flags"][name]["targeting"].is_object()
}

#[test]
fn a_pin_holds_for_every_user_and_works_while_gitlab_is_down() {
    let mut scene = scene(json!({}), &[for_users("one", "u1"), for_users("two", "u2")]);
    let pinned = json!({"flags": [{"name": "one", "stage": "Beta"}], "gates": [{"name": "one", "value": false}]});
    redeclare(&mut scene, pinned, DOWN);
    assert_eq!(
        ["one", "two"].map(|name| has_targeting(&scene, FILES, name)),
        [false, true]
    );
    assert_eq!(
        document(&scene, FILES, "flags.json"),
        json!({"FF_ONE": false, "FF_TWO": true})
    );
}

#[test]
fn files_are_repaired_from_their_last_contents_and_never_made_from_variables() {
    let mut scene = scene(json!({}), &[for_users("one", "u1")]);
    let written = scene.secrets[FILES]["data"].clone();
    scene.patch_secret(FILES, json!({"data": {"flagd.json": "e30="}}));
    redeclare(&mut scene, json!({}), DOWN);
    assert_eq!(scene.secrets[FILES]["data"], written);
    scene.delete_secret(FILES);
    redeclare(&mut scene, json!({"suspend": true}), DOWN);
    assert_eq!(scene.secrets[FILES]["data"], written);

    scene.delete_secret(FILES);
    scene.namespace.secrets.remove(FILES);
    redeclare(&mut scene, json!({}), DOWN);
    assert!(!scene.secrets.contains_key(FILES));
}

#[test]
fn past_a_mebibyte_the_old_audiences_stay_and_everything_else_arrives() {
    let many: Vec<_> = (0..10_000).map(|n| format!("{n:036}")).collect();
    let for_all = |name| flag(name, true, &[("dev", Audience::Everyone)]);
    let mut scene = scene(json!({}), &[for_users("one", "u1"), for_all("four")]);
    let mut flags = ["one", "two", "three"]
        .map(|name| for_users(name, &many.join(",")))
        .to_vec();
    flags.extend(["four", "five"].map(for_all));
    let pinned = json!({"flags": [{"name": "four", "stage": "Beta"}], "gates": [{"name": "four", "value": false}]});
    redeclare(
        &mut scene,
        pinned,
        FlagSource::GitLab(flags.iter().collect()),
    );
    let fault = run(&scene, FlagSource::GitLab(flags.iter().collect()))
        .unwrap()
        .too_large;
    testbed::assert_has(
        &fault.unwrap().to_string(),
        &["one, three, two", "spec.filter.names"],
    );
    let flagd = &document(&scene, FILES, "flagd.json")["flags"];
    assert_eq!(
        ["two", "four", "five"].map(|name| &flagd[name]["defaultVariant"]),
        ["off", "off", "on"]
    );
    assert!(
        flagd["one"].to_string().contains(r#"["u1"]"#)
            && flagd["two"]["targeting"]["if"][0] == false
    );
    assert_eq!(value_in(&scene.secrets[FILES], "FF_FOUR").unwrap(), "false");
}

#[test]
fn only_the_longest_lists_give_way() {
    let many: Vec<_> = (0..30_000).map(|n| format!("{n:036}")).collect();
    let spec = json!({"inject": {"formats": ["Flagd", "Unleash"]}});
    let for_all = flag("long", true, &[("dev", Audience::Everyone)]);
    let mut scene = scene(spec.clone(), &[for_users("short", "u1,u2"), for_all]);
    let flags = [for_users("short", "u2"), for_users("long", &many.join(","))];
    redeclare(&mut scene, spec, FlagSource::GitLab(flags.iter().collect()));
    for file in ["flagd.json", "unleash.json"] {
        let text = document(&scene, FILES, file).to_string();
        assert!(text.contains("u2") && !text.contains("u1"), "{text}");
    }
    let long = &document(&scene, FILES, "flagd.json")["flags"]["long"];
    assert_eq!(long["targeting"], json!({"if": [true, "on", "off"]}));
    let oversized = &scene.resources["a"]["status"]["oversized"];
    assert_eq!(oversized["keys"], json!(["FF_LONG"]));
}

#[test]
fn with_no_formats_no_user_is_stored_and_a_pin_needs_no_gitlab() {
    let flags = [for_users("one", "u1")];
    let mut scene = scene(json!({}), &flags);
    let none = json!({"inject": {"formats": []}});
    redeclare(
        &mut scene,
        none.clone(),
        FlagSource::GitLab(flags.iter().collect()),
    );
    let pinned = json!({"flags": [{"name": "one", "stage": "Beta"}], "gates": [{"name": "one", "value": false}]});
    redeclare(&mut scene, merged(none, pinned), DOWN);
    assert_eq!(
        testbed::manifests::data(&scene.secrets[FILES]),
        r#"FF_ONE=false flags.json={"FF_ONE":false}"#
    );
}

#[test]
fn two_names_that_share_a_key_stay_two_flags_also_while_gitlab_is_down() {
    let named = |name, active| flag(name, active, &[("dev", Audience::Everyone)]);
    let mut scene = scene(
        json!({}),
        &[named("dark-mode", false), named("dark_mode", true)],
    );
    for _ in 0..2 {
        let flagd = &document(&scene, FILES, "flagd.json")["flags"];
        assert_eq!(
            ["dark-mode", "dark_mode"].map(|name| &flagd[name]["defaultVariant"]),
            ["off", "on"]
        );
        redeclare(&mut scene, json!({}), DOWN);
    }
}

#[test]
fn an_alpha_range_has_a_finished_flag_off_for_every_user() {
    let versions = json!([{"since": "1.0", "stage": "Alpha"}, {"since": "2.0", "stage": "Beta"}]);
    let scene = scene(
        json!({"flags": [{"name": "one", "versions": versions}]}),
        &[for_users("one", "u1")],
    );
    let secrets = ["a-secrets-v1-0-0-files", "a-secrets-v2-0-0-files", FILES];
    assert_eq!(
        secrets.map(|secret| has_targeting(&scene, secret, "one")),
        [false, true, true]
    );
}

fn any_flag() -> impl Strategy<Value = Flag> {
    let rule = (
        prop::sample::select(vec!["dev", "prd", "*", "d*"]),
        prop::sample::select(vec![Audience::Nobody, Audience::Everyone]),
    );
    (
        "a_?[bc](--dev)?",
        any::<bool>(),
        prop::collection::vec(rule, 0..3),
    )
        .prop_map(|(name, active, rules)| flag(&name, active, &rules))
}

proptest! {
    #![proptest_config(seeded(300))]
    #[test]
    fn for_a_flag_that_is_the_same_for_everyone_the_files_and_the_variable_agree(
        flags in prop::collection::vec(any_flag(), 1..6),
        stage in prop::sample::select(vec!["Alpha", "Beta", "GA"]),
        pin in any::<Option<bool>>(),
    ) {
        let gates = pin.filter(|_| stage != "GA").map(|value| json!([{"name": "ab", "value": value}]));
        let scene = scene(json!({"flags": [{"name": "ab", "stage": stage}], "gates": gates}), &flags);
        let booleans = document(&scene, FILES, "flags.json");
        let flagd = document(&scene, FILES, "flagd.json");
        for name in flags.iter().filter_map(|flag| flag.name.split("--").next()).chain(["ab"]) {
            let key = key_of(name).unwrap();
            let definition = &flagd["flags"][name];
            let answers = [
                value_in(&scene.secrets[FILES], &key).unwrap(),
                booleans[&key].to_string(),
                definition["variants"][definition["defaultVariant"].as_str().unwrap()].to_string(),
            ];
            let variable = value_in(&scene.secrets["a-secrets"], &key).unwrap();
            prop_assert!(answers.iter().all(|answer| *answer == variable) && definition["targeting"].is_null(), "{name}: {answers:?}");
        }
    }
}

#[test]
fn a_flag_that_is_on_for_some_users_is_not_omitted_from_the_files() {
    let spec = json!({"partialRollouts": "Disabled", "filter": {"omitDisabled": true}});
    let scene = scene(spec, &[for_users("one", "u1"), flag("two", false, &[])]);
    assert_eq!(
        document(&scene, FILES, "flags.json"),
        json!({"FF_ONE": false})
    );
    assert_eq!(value_in(&scene.secrets["a-secrets"], "FF_ONE"), None);
}

#[test]
fn resources_share_a_rendering_only_if_they_would_get_the_same_files() {
    let unreadable = Flag {
        active: None,
        ..flag("odd", true, &[])
    };
    let flags = [for_users("one", "u1"), flag("two", false, &[]), unreadable];
    let specs = [
        json!({}),
        json!({}),
        json!({"environmentScope": "prd"}),
        json!({"partialRollouts": "Disabled"}),
        json!({"filter": {"names": ["one"]}}),
        json!({"filter": {"omitDisabled": true}}),
        json!({"inject": {"formats": ["Unleash"]}}),
        json!({"flags": [{"name": "one", "stage": "Beta"}], "gates": [{"name": "one", "value": true}]}),
        json!({"flags": [{"name": "t-w-o", "stage": "Beta"}]}),
        json!({"flags": [{"name": "t_w_o", "stage": "Beta"}]}),
    ];
    let play = |renderings| {
        let (mut scene, mut files) = (Scene::default(), Vec::new());
        let names: Vec<_> = (0..specs.len()).map(|n| format!("r{n}")).collect();
        for (name, spec) in names.iter().zip(&specs) {
            scene.declare(
                name,
                merged(json!({"inject": {"as": "Files"}}), spec.clone()),
            );
        }
        // Only the second resource has a last audience for the flag that cannot be read.
        let synced = || Outcome::ready(Reason::Synced, "");
        scene.sync(
            "r1",
            FlagSource::GitLab(vec![&for_users("odd", "u2")]),
            synced(),
        );
        scene.renderings = renderings;
        for name in &names {
            scene.sync(name, FlagSource::GitLab(flags.iter().collect()), synced());
            files.push(scene.secrets[&format!("{name}-secrets-files")]["data"].clone());
        }
        files
    };
    assert_eq!(play(Some(Default::default())), play(None));
}

#[test]
fn too_many_flags_for_files_get_the_true_remedy_and_their_variables() {
    let flags: Vec<_> = (0..10_000)
        .map(|n| flag(&format!("a_rather_long_name_{n}"), false, &[]))
        .collect();
    let plan = run(
        &scene(json!({}), &flags),
        FlagSource::GitLab(flags.iter().collect()),
    )
    .unwrap();
    testbed::assert_has(
        &plan.too_large.unwrap().to_string(),
        &["10000 flags", "spec.filter.names"],
    );
    assert_eq!(
        plan.secrets.iter().map(|one| &one.name).collect::<Vec<_>>(),
        ["a-secrets"]
    );
}
