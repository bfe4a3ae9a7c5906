//! The job templates under gitlab-ci-local, and the commands among a job's variables.

use crate::{GLFF, SECRET, assert_has, glff, team};
use serde_json::{Value, json};
use testbed::gitlab::{PROJECT, TOKEN, flag};
use testbed::{GitLab, Pipeline, Scratch, read, run};

#[test]
fn the_templates_check_manifests_and_test_with_an_environments_flags() {
    let team = team();
    let new_ui = flag("new_ui", true, "production", "default", json!({}));
    team.gitlab.project(PROJECT, |project| {
        project.flags.insert("new_ui".into(), new_ui)
    });
    let pipeline = Pipeline::new(&team, GLFF);
    let token = format!("GITLAB_TOKEN={TOKEN}");
    let manifest = |interval| {
        team.resource("ff", json!({"refreshInterval": interval}))
            .to_string()
    };
    pipeline
        .project
        .write("manifests/flags.json", manifest("30s"));
    // The whole pipeline passes, although nobody starts its manual job.
    let output = pipeline.run("--no-color", &[&token]).ok();
    assert_has(
        &output,
        &["testing with FF_NEW_UI=true", "PASS  check-feature-flags"],
    );

    pipeline
        .project
        .write("manifests/flags.json", manifest("soon"));
    let refused = pipeline.run("check-feature-flags", &[]);
    assert_has(
        &refused.stdout,
        &["spec.refreshInterval", "FAIL  check-feature-flags"],
    );
}

#[test]
fn the_template_toggles_only_if_it_reaches_the_cluster_and_passes_only_if_the_flag_is_on() {
    let team = team();
    team.flags(
        "portal",
        json!({"targetSecretName": SECRET, "refreshInterval": "1h"}),
        "Synced",
    );
    let pipeline = Pipeline::new(&team, GLFF);
    let token = format!("FLAGS_TOKEN={TOKEN}");
    let release = |variable| {
        let output = pipeline.run("release-new-ui", &[&token, variable]);
        output.stdout + &output.stderr
    };
    let is_active = || {
        team.gitlab
            .project(PROJECT, |project| project.flags["new_ui"]["active"] == true)
    };

    let output = release("KUBE_CONTEXT=");
    assert_has(
        &output,
        &[
            "no current context",
            "devops/agents:main",
            "WARN  release-new-ui",
        ],
    );
    assert!(!is_active());

    assert_has(&release("A=b"), &["PASS  release-new-ui"]);
    assert_eq!(team.data(SECRET), "FF_NEW_UI=true");

    let elsewhere = flag("new_ui", false, "staging", "default", json!({}));
    team.gitlab.project(PROJECT, |project| {
        project.flags.insert("new_ui".into(), elsewhere)
    });
    assert_has(
        &release("A=b"),
        &[
            "FF_NEW_UI is false in the environment dev",
            "WARN  release-new-ui",
        ],
    );
}

#[test]
fn in_a_job_env_and_matrix_need_only_the_token() {
    let (gitlab, files) = (GitLab::start_private(), Scratch::default());
    gitlab.set("new_ui", true);
    let in_job = |line, token| {
        let mut command = glff(line);
        command
            .envs([
                ("CI_SERVER_URL", &*gitlab.url),
                ("CI_PROJECT_ID", "1217"),
                ("CI_ENVIRONMENT_NAME", "dev"),
            ])
            .envs([("CI_JOB_TOKEN", "64_job"), ("GITLAB_TOKEN", token)])
            .env(
                "CI_SERVER_TLS_CA_FILE",
                files.write("ca", gitlab.ca.as_ref().unwrap()),
            );
        run(&mut command, "")
    };
    assert_eq!(in_job("env", TOKEN).ok(), "FF_NEW_UI=true\n");
    assert_eq!(in_job("env -e qa", TOKEN).ok(), "FF_NEW_UI=false\n");
    assert_has(&in_job("matrix", TOKEN).ok(), &["FF_NEW_UI"]);
    assert_has(
        &in_job("env --url http://127.0.0.1:1", TOKEN).failed(),
        &["--project"],
    );
    for token in ["", "64_job", "glcbt-64_other"] {
        assert_has(
            &in_job("env", token).failed(),
            &["job token", "cannot read feature flags"],
        );
    }
}

#[test]
fn a_kubeconfig_and_a_proxy_mean_what_they_mean_to_kubectl() {
    let (team, files) = (team(), Scratch::default());
    team.flags("ff", json!({}), "Synced");
    let mut kubeconfig: Value = serde_json::from_str(&read(team.cluster.kubeconfig())).unwrap();
    kubeconfig["current-context"] = "".into();
    let file = files.write("config", kubeconfig.to_string());
    let mut explain = glff("explain ff");
    explain
        .env("KUBECONFIG", format!("/nonexistent::{}", file.display()))
        .env("KUBE_NAMESPACE", &team.name)
        .env("HTTPS_PROXY", format!("127.0.0.1:{}", testbed::free_port()))
        .env("NO_PROXY", ",*.corp.example,");
    assert_has(&run(&mut explain, "").ok(), &["FF_NEW_UI"]);
    let message = run(explain.env("KUBE_NAMESPACE", "../x"), "").failed();
    assert_has(&message, &["KUBE_NAMESPACE must be"]);
}
