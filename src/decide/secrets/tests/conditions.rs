use super::{DOWN, declaring};
use crate::api::{Outcome, ReadyWhen, Reason};
use crate::decide::secrets::FlagSource;
use crate::model::flags::{Audience, flag};
use crate::testing::Scene;
use serde_json::{Value, json};
use testbed::items;

fn scene(ready_when: ReadyWhen) -> Scene {
    let mut scene = Scene {
        ready_when,
        ..Scene::default()
    };
    scene.declare("a", json!({}));
    scene
}

fn fail(scene: &mut Scene, reason: Reason) {
    scene.sync("a", DOWN, Outcome::failed(reason, "the cause"));
}

fn stored(scene: &Scene) -> &[Value] {
    items(&scene.resources["a"]["status"]["conditions"])
}

/// Returns each condition as `Type=Status/Reason`, in the stored order.
fn conditions(scene: &Scene) -> String {
    let describe = |one: &Value| format!("{}={}/{}", one["type"], one["status"], one["reason"]);
    let all: Vec<_> = stored(scene).iter().map(describe).collect();
    all.join(" ").replace('"', "")
}

#[test]
fn ready_outlasts_a_failure_only_where_the_store_asks_for_that_and_pods_get_the_last_values() {
    for (reason, keeps_its_values) in [
        (Reason::TokenNotFound, true),
        (Reason::Unauthorized, true),
        (Reason::Forbidden, true),
        (Reason::ProjectNotFound, true),
        (Reason::RateLimited, true),
        (Reason::GitLabUnavailable, true),
        (Reason::InvalidResponse, true),
        (Reason::SecretWriteFailed, true),
        (Reason::InvalidSpec, false),
        (Reason::StoreNotFound, false),
        (Reason::NotAllowed, false),
        (Reason::SecretConflict, false),
    ] {
        for ready_when in [ReadyWhen::Synced, ReadyWhen::HasValues] {
            let mut scene = scene(ready_when);
            scene.fill("a", "FF_A=true");
            fail(&mut scene, reason);
            let stays_ready = keeps_its_values && ready_when == ReadyWhen::HasValues;
            let ready = if stays_ready {
                "True/LastKnownValues".into()
            } else {
                format!("False/{reason}")
            };
            assert_eq!(
                conditions(&scene),
                format!("Ready={ready} Delivered=False/InProgress Synced=False/{reason}")
            );
            let message = stored(&scene)[0]["message"].to_string();
            assert!(message.contains("the cause"), "{message}");
            assert_eq!(
                message.contains("readyWhen: HasValues"),
                keeps_its_values && !stays_ready
            );
        }
    }
}

#[test]
fn defaults_another_scopes_values_and_missing_files_are_no_last_known_values() {
    let mut with_defaults = declaring(json!({}));
    with_defaults.ready_when = ReadyWhen::HasValues;
    let edited = |spec| {
        let mut scene = scene(ReadyWhen::HasValues);
        scene.fill("a", "FF_A=true");
        scene.declare("a", spec);
        scene
    };
    for mut scene in [
        with_defaults,
        edited(json!({"environmentScope": "production"})),
        edited(json!({"gitlabProjectId": 2})),
        edited(json!({"inject": {"as": "Files"}})),
    ] {
        fail(&mut scene, Reason::GitLabUnavailable);
        let found = conditions(&scene);
        assert!(
            found.starts_with("Ready=False/GitLabUnavailable"),
            "{found}"
        );
    }
}

#[test]
fn first_files_that_can_never_be_written_are_stalled() {
    let mut scene = scene(ReadyWhen::HasValues);
    scene.declare("a", json!({"inject": {"as": "Files"}}));
    let flag = |n| {
        flag(
            &format!("flag_{n:050}"),
            true,
            &[("dev", Audience::Everyone)],
        )
    };
    let flags: Vec<_> = (0..9000).map(flag).collect();
    let failure = Outcome::failed(Reason::SecretWriteFailed, "the cause");
    scene.sync("a", FlagSource::GitLab(flags.iter().collect()), failure);
    testbed::assert_has(&conditions(&scene), &["Stalled=True/SecretWriteFailed"]);
}

#[test]
fn stalled_is_there_only_while_there_is_no_secret_and_a_person_has_to_act() {
    let mut scene = scene(ReadyWhen::HasValues);
    for (reason, is_stalled) in [
        (Reason::StoreNotFound, false),
        (Reason::InvalidSpec, true),
        (Reason::NotAllowed, true),
        (Reason::TokenNotFound, false),
        (Reason::Unauthorized, true),
        (Reason::Forbidden, true),
        (Reason::RateLimited, false),
        (Reason::GitLabUnavailable, false),
        (Reason::SecretWriteFailed, false),
        (Reason::SecretConflict, true),
        (Reason::ProjectNotFound, true),
    ] {
        fail(&mut scene, reason);
        let stalled = is_stalled.then(|| format!(" Stalled=True/{reason}"));
        let stalled = stalled.unwrap_or_default();
        assert_eq!(
            conditions(&scene),
            format!("Ready=False/{reason} Synced=False/{reason}{stalled}")
        );
    }
    scene.fill("a", "FF_A=true");
    assert_eq!(
        conditions(&scene),
        "Ready=True/Synced Delivered=False/InProgress Synced=True/Synced"
    );
}

#[test]
fn a_status_without_synced_gains_it_and_keeps_its_other_conditions() {
    let mut scene = scene(ReadyWhen::Synced);
    scene.fill("a", "FF_A=true");
    let complete = stored(&scene).to_vec();
    scene.patch_resource("a", json!({"status": {"conditions": complete[..2]}}));
    scene.wait(60);
    scene.fill("a", "FF_A=true");
    assert_eq!(stored(&scene), complete);
}
