//! Recorded and broken reviews, sent over TLS as the API server would.

use crate::{SHARED, team};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testbed::manifests::{env_from, merged, template};
use testbed::{read, repository};

fn post(route: &str, body: impl Into<String>) -> (u16, String) {
    SHARED.1.review(&SHARED.0, route, body).unwrap()
}

fn recorded(name: &str) -> String {
    read(repository(&format!("tests/reviews/{name}.json")))
}

#[test]
fn the_recorded_reviews_get_a_patch_that_adds_only_ours() {
    let team = team();
    team.flags("ff", json!({"reload": {"strategy": "Reloader"}}), "Synced");
    for name in ["deployment-create", "deployment-update", "pod-create"] {
        let mut review: Value =
            serde_json::from_str(&recorded(name).replace("docs-dev", &team.name)).unwrap();
        let answer = |review: &Value| {
            serde_json::from_str::<Value>(&post("/mutate", review.to_string()).1).unwrap()
        };
        let response = answer(&review)["response"].take();
        let before = review["request"]["object"].clone();
        assert_eq!(
            (&response["uid"], &response["allowed"]),
            (&review["request"]["uid"], &json!(true))
        );

        let patch = BASE64_STANDARD
            .decode(response["patch"].as_str().unwrap())
            .unwrap();
        let object = &mut review["request"]["object"];
        json_patch::patch(
            object,
            &serde_json::from_slice::<json_patch::Patch>(&patch).unwrap(),
        )
        .unwrap();
        assert!(
            env_from(object)
                .split(" | ")
                .all(|sources| sources.ends_with("ff-secrets")),
            "{name}"
        );
        let auto = &object["metadata"]["annotations"]["reloader.stakater.com/auto"];
        assert_eq!(*auto == "true", name != "pod-create");
        assert_eq!(
            template(object)["metadata"]["labels"],
            template(&before)["metadata"]["labels"]
        );
        assert!(
            serde_json::from_slice::<Vec<Value>>(&patch)
                .unwrap()
                .iter()
                .all(|step| step["op"] == "add")
        );
        assert!(
            answer(&review)["response"]["patch"].is_null(),
            "{name} is patched twice"
        );
    }
}

#[test]
fn a_broken_review_gets_a_4xx_and_an_odd_one_an_answer() {
    let review = |patch: Value| {
        merged(
            serde_json::from_str(&recorded("deployment-create")).unwrap(),
            json!({"request": patch}),
        )
        .to_string()
    };
    let nested = format!("{}{}", "[".repeat(1_000_000), "]".repeat(1_000_000));
    let bodies = [
        (String::new(), 400),
        ("<html>".into(), 400),
        ("{}".into(), 400),
        (nested.clone(), 400),
        (" ".repeat(9 << 20), 413),
        (
            review(json!({"object": {"unknown": "DEEP"}})).replace("\"DEEP\"", &nested),
            200,
        ),
        (
            review(json!({"object": "NULL"})).replace("\"NULL\"", "null"),
            200,
        ),
        (
            review(json!({"object": {"spec": {"template": {"spec": {"containers": "NULL"}}}}}))
                .replace("\"NULL\"", "null"),
            200,
        ),
        (
            review(json!({"name": null, "object": {"metadata": {"name": null}}})),
            200,
        ),
    ];
    for (at, (body, status)) in bodies.into_iter().enumerate() {
        assert_eq!(
            ["/mutate", "/validate"].map(|route| post(route, body.clone()).0),
            [status; 2],
            "body {at}"
        );
    }
    let deep_spec = review(
        json!({"kind": {"group": "icvr.xyz", "kind": "GitLabFeatureFlags"}, "object": {"spec": {"flags": "DEEP"}}}),
    );
    assert!(
        post("/validate", deep_spec.replace("\"DEEP\"", &nested))
            .1
            .contains(r#""allowed":false"#)
    );
    assert_eq!(SHARED.1.admin("/healthz").0, 200);
}
