use super::{DOWN, files::for_users};
use crate::api::{Outcome, Reason};
use crate::decide::secrets::FlagSource;
use crate::model::flags::{Audience, flag};
use crate::testing::Scene;
use serde_json::{Value, json};

fn history(scene: &Scene) -> Vec<String> {
    let line = |entry: &Value| {
        format!("{}={} {}", entry["key"], entry["value"], entry["cause"]).replace('"', "")
    };
    testbed::items(&scene.resources["a"]["status"]["history"])
        .iter()
        .map(line)
        .collect()
}

fn synced() -> Outcome {
    Outcome::ready(Reason::Synced, "")
}

#[test]
fn each_change_has_its_cause_and_the_first_sync_is_none() {
    let pinned = json!({"flags": [{"name": "ab", "stage": "Beta"}], "gates": [{"name": "ab", "value": false}]});
    let mut scene = Scene::default();
    let mut expected = Vec::new();
    for (spec, flags, news) in [
        (json!({}), "FF_AB=false FF_CD=true", &[][..]),
        (json!({}), "FF_AB=true FF_CD=true", &["FF_AB=true GitLab"]),
        (
            pinned,
            "FF_AB=true FF_CD=false",
            &["FF_AB=false Spec", "FF_CD=false GitLab"],
        ),
        (json!({}), "FF_AB=true FF_CD=false", &["FF_AB=true Spec"]),
        (json!({}), "FF_AB=true", &["FF_CD=null GitLab"]),
        (json!({"targetSecretName": "other"}), "FF_AB=true", &[]),
        (
            json!({"targetSecretName": "other", "environmentScope": "prd"}),
            "FF_AB=true",
            &["FF_AB=false Spec"],
        ),
    ] {
        scene.declare("a", spec);
        scene.fill("a", flags);
        expected.splice(0..0, news.iter().copied());
        assert_eq!(history(&scene), expected, "{flags}");
    }
}

#[test]
fn it_keeps_twenty_and_outlives_its_secret() {
    let mut scene = Scene::default();
    scene.declare("a", json!({}));
    (0..30).for_each(|n| scene.fill("a", &format!("FF_AB={}", n % 2 == 1)));
    let before = scene.resources["a"]["status"]["history"].clone();
    assert_eq!(
        (history(&scene).len(), &*history(&scene)[0]),
        (20, "FF_AB=true GitLab")
    );
    scene.wait(60);
    scene.delete_secret("a-secrets");
    scene.namespace.secrets.clear();
    for _ in 0..2 {
        scene.sync("a", DOWN, synced());
        assert_eq!(scene.resources["a"]["status"]["history"], before);
    }
}

#[test]
fn a_new_audience_is_named_without_its_users_and_costs_only_the_files_write() {
    for format in ["Flagd", "Unleash"] {
        let mut scene = Scene::default();
        scene.declare("a", json!({"inject": {"as": "Files", "formats": [format]}}));
        let other = flag("cd", true, &[("dev", Audience::Everyone)]);
        for (users, writes) in [("user-1", 2), ("user-2", 1), ("user-2", 0)] {
            let flag = for_users("ab", users);
            let flag_source = || FlagSource::GitLab(vec![&flag, &other]);
            assert_eq!(
                scene.secrets_plan("a", flag_source()).unwrap().1.len(),
                writes
            );
            scene.sync("a", flag_source(), synced());
        }
        assert!(!scene.resources["a"].to_string().contains("user-"));
        scene.declare("a", json!({}));
        scene.fill("a", "FF_AB=true FF_CD=true");
        scene.namespace.secrets.remove("a-secrets-files");
        scene.fill("a", "FF_AB=true FF_CD=true");
        assert_eq!(history(&scene), ["FF_AB=true Audience"]);
    }
}
