//! Production and review apps of one project, as GitLab's agent, Auto DevOps and a job of one's own deploy them.

use crate::{GLFF, node};
use serde_json::{Value, json};
use testbed::gitlab::{PROJECT, flag};
use testbed::manifests::{agents_namespace, merged};
use testbed::node::{Node, PRINT_FLAGS, running};
use testbed::{Api, GitLab, Pipeline, Scratch, Team, eventually, read, repository};

fn set_flags(team: &Team) {
    for (name, scope) in [
        ("live", "production"),
        ("preview", "review/*"),
        ("cart", "review/new-cart"),
    ] {
        let flag = flag(name, true, scope, "default", json!({}));
        team.gitlab
            .project(PROJECT, |project| project.flags.insert(name.into(), flag));
    }
}

/// Returns the flags that a workload's one container printed, in order.
fn flags_of(team: &Team, workload: &str) -> String {
    let printed = team.printed(workload).join(" ");
    let mut flags: Vec<_> = printed
        .split(' ')
        .filter(|word| word.starts_with("FF_"))
        .collect();
    flags.sort();
    flags.join(" ")
}

fn metrics(node: &Node) -> String {
    let of = |pod: &Value| {
        let url = format!(
            "http://{}:8080/metrics",
            pod["status"]["podIP"].as_str().unwrap()
        );
        testbed::http()
            .build()
            .unwrap()
            .get(url)
            .send()
            .unwrap()
            .text()
            .unwrap()
    };
    node.operator_pods().iter().map(of).collect()
}

#[track_caller]
fn wait_until_empty(team: &Team) {
    let left = || {
        team.kubectl(
            "get glff,secrets,deployments,jobs,pods -o name",
            &Value::Null,
        )
        .ok()
    };
    eventually(left, "");
}

#[test]
fn the_agents_namespaces_each_get_their_own_flags_and_leave_nothing_behind() {
    let node = node();
    let owner = node.team();
    owner.set_store(json!({"allowHttp": true, "environmentNames": "Full"}));
    set_flags(&owner);
    let apps = [
        ("production", "production", "1h", "FF_LIVE=true"),
        (
            "review/fix-prod-login",
            "review-fix-prod-l-y8tfdo",
            "500ms",
            "FF_PREVIEW=true",
        ),
        (
            "review/new-cart",
            "review-new-cart-a1b2c3",
            "500ms",
            "FF_CART=true FF_PREVIEW=true",
        ),
    ];
    let apps = apps.map(|(environment, slug, interval, expected)| {
        let namespace = node.cluster.api.apply("", &agents_namespace(environment, slug)).unwrap();
        let name = namespace["metadata"]["name"].as_str().unwrap().into();
        let app = Team { cluster: &node.cluster, name, gitlab: GitLab::start() };
        let spec = json!({"storeRef": {"name": owner.name}, "refreshInterval": interval, "filter": {"omitDisabled": true}});
        app.flags("ff", spec, "Synced");
        app.apply(&running("Deployment", "web", PRINT_FLAGS, json!({})));
        (app, expected)
    });
    for (app, expected) in &apps {
        eventually(|| flags_of(app, "web"), *expected);
        assert_eq!(app.warnings("ff"), [""; 0]);
    }

    assert!(metrics(&node).contains(&apps[1].0.name));
    let paths = [1, 2].map(|at| Api::path("Namespace", "", &apps[at].0.name));
    paths.iter().for_each(|path| node.cluster.api.delete(path));
    eventually(
        || {
            paths
                .iter()
                .all(|path| node.cluster.api.get(path).is_null())
        },
        true,
    );
    eventually(
        || metrics(&node).contains("-1217-5\"") && !metrics(&node).contains("namespace=\"review-"),
        true,
    );
    // Another project's polls show that time has passed.
    let fetches = owner.gitlab.requests_for(PROJECT);
    owner
        .gitlab
        .project(7, |project| project.set("other", true));
    owner.flags("other", json!({"gitlabProjectId": 7}), "Synced");
    owner.idle();
    assert!(owner.gitlab.requests_for(PROJECT) <= fetches + 1);
}

#[test]
fn the_recipe_for_auto_devops_gives_a_review_app_its_flags_until_it_is_stopped() {
    let node = node();
    let (team, chart) = (node.team(), Scratch::default());
    set_flags(&team);
    // This stands in for Auto DevOps' chart, with its label, its values and its way to render customResources.
    let labels =
        json!({"spec": {"template": {"metadata": {"labels": {"release": "{{ .Release.Name }}"}}}}});
    let web = merged(running("Deployment", "web", PRINT_FLAGS, json!({})), labels);
    chart.write(
        "Chart.yaml",
        "{apiVersion: v2, name: auto-deploy-app, version: 1.0.0}",
    );
    chart.write("templates/web.yaml", web.to_string());
    chart.write(
        "templates/custom.yaml",
        "{{- range .Values.customResources }}\n---\n{{ tpl (toYaml .) $ }}\n{{- end }}",
    );
    let values = read(repository("examples/auto-devops/auto-deploy-values.yaml"))
        .replace("company-gitlab", &team.name);
    let helm = |line: &str| {
        let line = format!("{line} -n {} --wait --timeout=90s", team.name);
        team.cluster
            .helm(&line.split(' ').collect::<Vec<_>>(), &values)
            .ok()
    };
    let release = "review-fix-prod-l-y8tfdo";
    let chart = chart.path("");
    helm(&format!(
        "install {release} {} -f - --set=gitlab.envName=review/fix-prod-login",
        chart.display()
    ));
    eventually(|| flags_of(&team, "web"), "FF_PREVIEW=true");
    helm(&format!("uninstall {release}"));
    wait_until_empty(&team);
}

#[test]
fn the_examples_jobs_start_and_stop_a_review_app_of_ones_own_chart() {
    let node = node();
    let team = node.team();
    set_flags(&team);
    let pipeline = Pipeline::new(&team, GLFF);
    let project = &pipeline.project;
    std::fs::rename(project.path("deploy/example-chart"), project.path("chart")).unwrap();
    std::fs::rename(project.path("deploy/charts"), project.path("charts")).unwrap();
    let values = read(project.path("charts/gitlab-feature-flags/values-production.yaml"));
    let values = values.replace("company-gitlab", &team.name)
        + "image: localhost/busybox:1\ngreeting: hello\n";
    project.write("chart/values.yaml", values);
    pipeline.git("checkout --quiet -b fix-prod-login");

    pipeline.run("review", &[]).ok();
    let logs = team
        .kubectl("logs -l app.kubernetes.io/name=web", &Value::Null)
        .ok();
    assert_eq!(logs, "hello with FF_PREVIEW=true\n");
    pipeline.run("stop-review", &[]).ok();
    wait_until_empty(&team);
}
