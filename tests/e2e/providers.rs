//! OpenFeature's own flagd providers read our file.

use crate::glff;
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;
use testbed::gitlab::TOKEN;
use testbed::{GitLab, Process, Scratch, eventually, items, read, repository, run, tools};

const ODD_USERS: [&str; 4] = [r#"o"brien\"#, r#"{"var":"targetingKey"}"#, "0", "$ref"];

fn flagd_json(gitlab: &GitLab, partial: &str) -> String {
    let line = format!(
        "env --url {} --project 1217 -e dev -o flagd --partial-rollouts {partial}",
        gitlab.url
    );
    run(glff(&line).env("GITLAB_TOKEN", TOKEN), "").ok()
}

fn reading(mut command: Command, file: &Path) -> Command {
    command
        .env("FLAGD_RESOLVER", "file")
        .env("FLAGD_OFFLINE_FLAG_SOURCE_PATH", file);
    command
}

fn python(script: &str) -> Command {
    let mut command = Command::new(tools::openfeature_python());
    command.arg("-B").arg(repository(script));
    command
}

#[test]
fn two_providers_select_exactly_the_named_users_and_a_growing_share() {
    let gitlab = GitLab::start();
    gitlab.set("on--dev", true);
    gitlab.set("off", false);
    gitlab.set_strategy(
        "named",
        "userWithId",
        json!({"userIds": format!("user-1, user-12,{}", ODD_USERS.join(","))}),
    );
    gitlab.set_strategy(
        "listed",
        "gitlabUserList",
        json!({"user_xids": "user-7,user-9999"}),
    );
    gitlab.set_strategy("nobody", "gitlabUserList", json!({"user_xids": ""}));
    gitlab.set_strategy("unknown", "notInventedYet", json!({}));
    let users: Vec<_> = (0..10_000).map(|n| format!("user-{n}")).collect();
    let few: Vec<_> = [
        "",
        "user",
        "user-1",
        "user-12",
        "user-123",
        "user-7",
        "user-9999",
    ]
    .into_iter()
    .chain(ODD_USERS)
    .collect();
    let files = Scratch::default();

    for provider in [
        || python("tests/providers/python/selected.py"),
        || Command::new(tools::openfeature_go()),
    ] {
        let selected = |partial, question: Value| -> Value {
            let file = files.write("flagd.json", flagd_json(&gitlab, partial));
            serde_json::from_str(&run(&mut reading(provider(), &file), question.to_string()).ok())
                .unwrap()
        };
        let question =
            json!({"flags": ["on", "off", "named", "listed", "nobody", "unknown"], "users": few});
        let named: Vec<_> = ["user-1", "user-12"].into_iter().chain(ODD_USERS).collect();
        let expected = json!({"on": few, "off": [], "named": named, "listed": ["user-7", "user-9999"], "nobody": [], "unknown": []});
        assert_eq!(selected("disabled", question.clone()), expected);
        let enabled = selected("enabled", question);
        assert_eq!(
            (&enabled["listed"], &enabled["unknown"]),
            (&json!(["", "user-7", "user-9999"]), &json!(few))
        );

        let [quarter, half] = ["25", "50"].map(|share| {
            gitlab.set_strategy(
                "ramp",
                "flexibleRollout",
                json!({"rollout": share, "groupId": "default", "stickiness": "userId"}),
            );
            items(&selected("enabled", json!({"flags": ["ramp"], "users": users}))["ramp"]).to_vec()
        });
        println!("at 25 %: {}, at 50 %: {}", quarter.len(), half.len());
        assert!((2350..2650).contains(&quarter.len()) && (4850..5150).contains(&half.len()));
        let half: std::collections::HashSet<_> = half.iter().collect();
        assert!(quarter.iter().all(|user| half.contains(user)));
    }
}

#[test]
fn the_example_application_follows_its_file() {
    let gitlab = GitLab::start();
    let files = Scratch::default();
    let publish = || {
        std::fs::rename(
            files.write("next", flagd_json(&gitlab, "disabled")),
            files.path("flagd.json"),
        )
        .unwrap()
    };
    let printed = || read(files.path("log"));
    gitlab.set("new_ui", false);
    publish();
    let _application = Process::logging_to(
        &files.path("log"),
        &mut reading(
            python("examples/openfeature/app.py"),
            &files.path("flagd.json"),
        ),
    );
    eventually(printed, "new_ui is on for: nobody\n");
    gitlab.set_strategy("new_ui", "userWithId", json!({"userIds": "user-2"}));
    publish();
    eventually(
        printed,
        "new_ui is on for: nobody\nnew_ui is on for: user-2\n",
    );

    let rendered = run(&mut glff("check --render -f examples/openfeature"), "").ok();
    assert_eq!(
        testbed::manifests::mounts(&testbed::manifests::documents(&rendered)[0]),
        "/etc/flags/shop=shop-secrets-files"
    );
}
