//! OpenFeature's own flagd providers read our file.

use crate::glff;
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;
use testbed::gitlab::TOKEN;
use testbed::{GitLab, Process, Scratch, eventually, items, read, repository, run, tools};

const ODD_USERS: [&str; 3] = [r#"o"brien\"#, r#"{"var":"targetingKey"}"#, "$ref"];

fn flagd_json(gitlab: &GitLab, partial: &str) -> String {
    let line = format!(
        "env --url {} --project 1217 -e dev -o flagd --partial-rollouts {partial}",
        gitlab.url
    );
    run(glff(&line).env("GITLAB_TOKEN", TOKEN), "").ok()
}

fn reading(mut command: Command, file: &Path) -> Command {
    let resolver = if command.get_program() == "node" {
        "in-process"
    } else {
        "file"
    };
    command
        .env("FLAGD_RESOLVER", resolver)
        .env("FLAGD_OFFLINE_FLAG_SOURCE_PATH", file);
    command
}

fn python(script: &str) -> Command {
    let mut command = Command::new(tools::openfeature_python());
    command.arg("-B").arg(repository(script));
    command
}

/// Runs one table of callers and flags through a provider.
fn gives_each_caller_the_right_answer(provider: impl Fn() -> Command) {
    let gitlab = GitLab::start();
    gitlab.set("on--dev", true);
    gitlab.set("off", false);
    gitlab.set("dark-mode", false);
    gitlab.set("dark_mode", true);
    let uuid = |n: u32| format!("{n:08x}-7c1e-4b6a-9d2f-5a3b8c0e1f47");
    let ids = format!("user-1, 42,{},{}", uuid(1), ODD_USERS.join(","));
    gitlab.set_strategy("named", "userWithId", json!({"userIds": ids}));
    gitlab.set_strategy(
        "listed",
        "gitlabUserList",
        json!({"user_xids": "user-7,null,None,undefined"}),
    );
    gitlab.set_strategy("nobody", "gitlabUserList", json!({"user_xids": ""}));
    for share in ["0", "1", "25", "100"] {
        let parameters = json!({"rollout": share, "groupId": "default", "stickiness": "userId"});
        gitlab.set_strategy(&format!("share_{share}"), "flexibleRollout", parameters);
    }
    let written: Value = serde_json::from_str(&flagd_json(&gitlab, "enabled")).unwrap();
    let files = Scratch::default();
    let selected = |document: &Value, flags: &[&str], users: &[Value]| -> Vec<Vec<Value>> {
        let file = files.write("flagd.json", document.to_string());
        let question = json!({"flags": flags, "users": users}).to_string();
        let answers: Value =
            serde_json::from_str(&run(&mut reading(provider(), &file), question).ok()).unwrap();
        let chosen = |flag: &&str| {
            users
                .iter()
                .zip(items(&answers[flag]))
                .filter(|(_, is_on)| **is_on == true)
                .map(|(user, _)| user.clone())
                .collect()
        };
        flags.iter().map(chosen).collect()
    };

    let named = [json!("user-1"), json!(42), json!("42"), json!(uuid(1))]
        .into_iter()
        .chain(ODD_USERS.map(Value::from));
    let named: Vec<_> = named.collect();
    let others = [
        Value::Null,
        json!(""),
        json!("user"),
        json!("user-12"),
        json!("user-7"),
        json!(4),
        json!(uuid(2)),
    ];
    let few = [&named[..], &others].concat();
    let table = [
        ("on", &few[..]),
        ("off", &[]),
        ("dark-mode", &[]),
        ("dark_mode", &few),
        ("named", &named),
        ("listed", &[json!("user-7")]),
        ("nobody", &[]),
        ("share_0", &[]),
        ("share_100", &few),
    ];
    for (found, (flag, expected)) in selected(&written, &table.map(|(flag, _)| flag), &few)
        .iter()
        .zip(table)
    {
        assert_eq!(found, expected, "{flag}");
    }

    let kinds: [&dyn Fn(u32) -> Value; 3] =
        [&|n| format!("user-{n}").into(), &|n| n.into(), &|n| {
            uuid(n).into()
        }];
    let crowd: Vec<_> = kinds
        .iter()
        .flat_map(|kind| (0..1000).map(kind))
        .chain([Value::Null, json!("")])
        .collect();
    let shares = selected(&written, &["share_1", "share_25"], &crowd);
    for (found, expected) in shares.iter().zip([2..22, 200..300]) {
        let counts: Vec<_> = crowd
            .chunks(1000)
            .map(|kind| kind.iter().filter(|user| found.contains(user)).count())
            .collect();
        assert!(
            counts[..3].iter().all(|count| expected.contains(count)) && counts[3] == 0,
            "{counts:?}"
        );
    }

    // Format version 2 left the bucket's value to the provider.
    let mut earlier = written.clone();
    earlier["flags"]["share_25"]["targeting"] = json!({"fractional": [["on", 25], ["off", 75]]});
    let strings = &crowd[..1000];
    let quarter: Vec<_> = strings
        .iter()
        .filter(|user| shares[1].contains(user))
        .cloned()
        .collect();
    assert_eq!(selected(&earlier, &["share_25"], strings)[0], quarter);
    let mut raised = written.clone();
    raised["flags"]["share_1"] = written["flags"]["share_25"].clone();
    let more = selected(&raised, &["share_1"], &crowd).remove(0);
    assert!(shares[0].iter().all(|user| more.contains(user)));
}

#[test]
fn pythons_provider_gives_each_caller_the_right_answer() {
    gives_each_caller_the_right_answer(|| python("tests/providers/python/selected.py"));
}

#[test]
fn gos_provider_gives_each_caller_the_right_answer() {
    gives_each_caller_the_right_answer(|| Command::new(tools::openfeature_go()));
}

#[test]
fn nodes_provider_gives_each_caller_the_right_answer() {
    gives_each_caller_the_right_answer(|| {
        let mut command = Command::new("node");
        command.arg(tools::node_clients().join("selected.js"));
        command
    });
}

#[test]
fn javas_provider_gives_each_caller_the_right_answer() {
    gives_each_caller_the_right_answer(|| {
        let mut command = Command::new("java");
        command
            .args(["-cp", ".:*", "Selected"])
            .current_dir(tools::openfeature_java())
            // With little CPU, Java's provider otherwise fails with "Initialization timeout exceeded".
            .env("FLAGD_DEADLINE_MS", "30000");
        command
    });
}

#[test]
fn the_manuals_snippets_are_lines_of_the_programs_that_are_run_here() {
    let manual = read(repository("docs/files.md"));
    for (language, file) in [
        ("python", "python/selected.py"),
        ("go", "go/main.go"),
        ("js", "node/selected.js"),
        ("java", "java/Selected.java"),
    ] {
        let program = read(repository(&format!("tests/providers/{file}")));
        let (_, rest) = manual.split_once(&format!("```{language}\n")).unwrap();
        for line in rest.lines().take_while(|line| *line != "```") {
            assert!(
                program.lines().any(|own| own.trim() == line.trim()),
                "{file} lacks {line}"
            );
        }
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
