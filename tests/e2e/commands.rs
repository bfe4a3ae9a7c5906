//! `env`, `matrix`, `explain` and the rest, as a user runs them.

use crate::{SECRET, assert_has, glff, team};
use serde_json::{Value, json};
use std::process::{Command, Stdio};
use testbed::gitlab::{PROJECT, TOKEN, flag};
use testbed::manifests::deployment;
use testbed::{GitLab, run, wait_for};

fn gitlab() -> GitLab {
    let gitlab = GitLab::start();
    let half = json!({"rollout": "50", "stickiness": "default", "groupId": "default"});
    let flags = [
        flag("done", true, "*", "default", json!({})),
        flag("half", true, "prd", "flexibleRollout", half),
        flag("new_ui", true, "dev", "default", json!({})),
        flag("x$(id)\u{1b}[2J", true, "dev", "default", json!({})),
    ];
    gitlab.project(PROJECT, |project| {
        project.flags = flags
            .map(|flag| (flag["name"].as_str().unwrap().into(), flag))
            .into()
    });
    gitlab
}

fn against(gitlab: &GitLab, line: &str) -> Command {
    let mut command =
        glff(&line.replacen(' ', &format!(" --url {} --project 1217 ", gitlab.url), 1));
    command.env("GITLAB_TOKEN", TOKEN);
    command
}

#[test]
fn env_prints_a_dotenv_or_json_or_runs_a_command() {
    let gitlab = gitlab();
    let env = |rest: &str| {
        run(
            &mut against(&gitlab, &format!("env --environment {rest}")),
            "",
        )
    };
    assert_eq!(
        env("dev").ok(),
        "FF_DONE=true\nFF_HALF=false\nFF_NEW_UI=true\nFF_X__ID___2J=true\n"
    );
    let partial = env("prd -o json");
    assert_has(&partial.stderr, &["PartialRollout", "half"]);
    assert_eq!(
        serde_json::from_str::<Value>(&partial.ok()).unwrap()["FF_HALF"],
        "true"
    );
    let child = run(
        against(&gitlab, "env -e dev --").args(["/bin/sh", "-c", "echo $FF_NEW_UI; exit 7"]),
        "",
    );
    assert_eq!((child.code, &*child.stdout), (Some(7), "true\n"));

    let refused = run(
        against(&gitlab, "env -e dev").env("GITLAB_TOKEN", "glpat-wrong"),
        "",
    );
    assert_eq!((refused.code, &*refused.stdout), (Some(2), ""));
    assert!(refused.stderr.contains("Unauthorized") && !refused.stderr.contains("glpat"));
}

#[test]
fn env_warns_of_a_partial_rollout_only_where_the_choice_changes_its_output() {
    let gitlab = gitlab();
    let unknown = flag("odd", true, "prd", "remoteAddress", json!({}));
    gitlab.project(PROJECT, |project| {
        project.flags.insert("odd".into(), unknown);
    });
    for (format, expected) in [("text", "half odd"), ("flagd", "odd"), ("unleash", "")] {
        let output = run(
            &mut against(&gitlab, &format!("env -e prd -o {format}")),
            "",
        );
        let named = |line| {
            str::strip_prefix(line, "warning: PartialRollout: ")?
                .split(' ')
                .next()
        };
        let names: Vec<_> = output.stderr.lines().filter_map(named).collect();
        assert_eq!(names.join(" "), expected, "{format}");
        output.ok();
    }
}

#[test]
fn matrix_marks_stale_and_partial_flags_and_passes_on_no_escape() {
    let gitlab = gitlab();
    let expected = "\
FLAG             KEY            dev  prd      NOTE
done             FF_DONE        on   on       possibly stale
half             FF_HALF        off  partial
new_ui           FF_NEW_UI      on   off
x$(id)\\u{1b}[2J  FF_X__ID___2J  on   off
";
    assert_eq!(
        run(&mut against(&gitlab, "matrix -e dev,prd"), "").ok(),
        expected
    );
    let json: Value =
        serde_json::from_str(&run(&mut against(&gitlab, "matrix -o json"), "").ok()).unwrap();
    assert_eq!(
        (
            &json["flags"][0]["stale"],
            &json["flags"][1]["environments"]["prd"]
        ),
        (&json!(true), &json!("partial"))
    );
}

#[test]
fn explain_needs_only_the_view_role() {
    let team = team();
    team.flags(
        "ff",
        json!({"reload": {"strategy": "Reloader", "grace": "1h"}}),
        "Synced",
    );
    team.apply(&deployment("late"));
    team.toggle(true, SECRET);
    team.wait_until_behind("ff", "late", "Reloader");
    // One that is there when the change is first looked at has to come up before it counts as current.
    team.run(&deployment("web"));
    let kubeconfig = team.cluster.kubeconfig_of(&team.name, "viewer");
    team.kubectl(
        &format!(
            "create rolebinding viewer --clusterrole=view --serviceaccount={}:viewer",
            team.name
        ),
        &Value::Null,
    )
    .ok();
    let explain = |rest: &str| {
        run(
            glff(&format!("explain {rest} --context testbed --kubeconfig")).arg(&kubeconfig),
            "",
        )
    };

    let text = wait_for("the role, and web to be up", 60, || {
        let words: Vec<_> = explain("ff")
            .stdout
            .split_whitespace()
            .map(String::from)
            .collect();
        // The sync loop's write of the new flags can follow the first report on them, and the next report comes a moment later.
        Some(words.join(" ")).filter(|text| {
            text.contains("web ff-secrets current") && text.contains("Deployment/late:")
        })
    });
    let lines = [
        "Delivered False (InProgress): Deployment/late",
        "dev (NamespaceName",
        "FF_NEW_UI true new_ui is active in scope dev",
        "late ff-secrets behind: it waits",
    ];
    assert_has(&text, &lines);
    assert_eq!(
        serde_json::from_str::<Value>(&explain("ff -o json").ok()).unwrap()["workloads"][0]["behind"],
        true
    );
    assert_has(
        &explain("absent").failed(),
        &["has no GitLabFeatureFlags absent"],
    );
}

#[test]
fn a_wrong_value_stops_the_start_with_one_line() {
    for (line, cause) in [
        ("serve --listen nowhere", "--listen"),
        ("serve --removal-delay soon", "--removal-delay"),
        ("serve --log-format xml", "text, json"),
        ("serve --feature-gates Nope=true", "PodInjection, Backfill"),
        ("serve", "set KUBECONFIG"),
    ] {
        let message = run(glff(line).env("KUBECONFIG", "/nonexistent"), "").failed();
        assert!(
            message.contains(cause) && message.lines().count() == 1,
            "{line}: {message}"
        );
    }
}

#[test]
fn a_closed_pipe_is_no_panic() {
    for (line, printed) in [
        ("crds", "kind: CustomResourceDefinition"),
        ("completions bash", "_glff()"),
        ("completions zsh", "#compdef glff"),
        ("--help", "Usage: glff"),
        ("check --render -f examples", "name: portal-secrets"),
    ] {
        assert_has(&run(&mut glff(line), "").ok(), &[printed]);
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = glff(line)
            .stdout(writer)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
    }
}
