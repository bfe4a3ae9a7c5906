//! Flags as files: what is mounted, what rolls, and which Pods are refreshed.

use crate::{SECRET, SHARED, assert_has, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::gitlab::{Fault, PROJECT};
use testbed::manifests::{deployment, env_from, merged, mounts, value_in, workload};
use testbed::{Cluster, Scratch, Team, eventually, items, pairs, wait_until};

const FILES: &str = "ff-secrets-files";
const MOUNT: &str = "/etc/flags/ff=ff-secrets-files";

fn as_files() -> Value {
    json!({"inject": {"as": "Files"}})
}

fn glff(team: &Team, line: &str) -> testbed::Output {
    let mut command = team.cluster.client(crate::GLFF);
    testbed::run(command.args(line.split(' ')).args(["-n", &team.name]), "")
}

/// A debug build takes seconds over a mebibyte of flags, which would make the shared operator's cache lag in other tests.
/// So this team has an operator of its own, which fetches only when asked.
fn with_large_files(test: impl FnOnce(&Team)) {
    with_own_cluster(Cluster::installed, |cluster| {
        let _operator = operator(cluster, &[]);
        let team = Team::new(cluster);
        let spec = merged(as_files(), json!({"refreshInterval": "1h"}));
        team.flags("ff", spec, "Synced");
        team.run(&deployment("web"));
        test(&team);
    });
}

fn refreshed_at(team: &Team, workload: &str) -> Value {
    team.pods(workload)[0]["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/refreshed-at"]
        .clone()
}

#[test]
fn backfill_a_change_of_form_and_removal_cost_one_rollout_each_and_nothing_else_any() {
    let team = team();
    let own = json!({"volumes": [{"name": "own", "emptyDir": {}}], "containers": [{"name": "web", "image": "web", "volumeMounts": [{"name": "own", "mountPath": "/own"}]}]});
    let ways = [
        ("client", "apply"),
        ("server", "apply --server-side"),
        ("replace", "replace"),
    ];
    let manifest = |name| workload("Deployment", name, json!({"spec": own}));
    let apply_again =
        || ways.map(|(name, way)| team.kubectl(&format!("{way} -f -"), &manifest(name)).ok());
    let expect = |count, env: &str, mount: &str| {
        for (name, _) in ways {
            eventually(
                || [env_from, mounts].map(|read| read(&team.get("Deployment", name))),
                [env, mount],
            );
        }
        apply_again();
        team.idle();
        assert_eq!(
            ways.map(|(name, _)| team.rollouts("Deployment", name)),
            [count; 3]
        );
    };
    team.kubectl("create -f -", &manifest("replace")).ok();
    apply_again();

    team.flags("ff", as_files(), "Synced");
    expect(1, "", MOUNT);
    team.toggle(true, FILES);
    expect(1, "", MOUNT);
    team.flags(
        "ff",
        json!({"inject": {"as": "Files", "mountPath": "/flags"}}),
        "Synced",
    );
    expect(2, "", "/flags=ff-secrets-files");
    team.flags("ff", json!({}), "Synced");
    expect(3, SECRET, "");
    team.flags("ff", as_files(), "Synced");
    expect(4, "", MOUNT);

    team.delete("GitLabFeatureFlags", "ff");
    wait_until("the orphan", || team.is_orphan(FILES));
    for (name, _) in ways {
        eventually(|| mounts(&team.get("Deployment", name)), "");
        assert_eq!(team.rollouts("Deployment", name), 5);
        team.finish_rollout(name);
    }
    eventually(|| team.list("Secret").len(), 0);
}

#[test]
fn a_new_version_is_one_rollout_with_its_own_files() {
    let team = team();
    let versions = json!([{"since": "1.0", "stage": "Alpha"}, {"since": "2.0", "stage": "GA"}]);
    team.flags(
        "ff",
        merged(
            as_files(),
            json!({"flags": [{"name": "new_ui", "versions": versions}]}),
        ),
        "Synced",
    );
    for (version, range, value) in [("1.4", "v1-0-0", "false"), ("2.1", "v2-0-0", "true")] {
        let labelled = workload(
            "Deployment",
            "web",
            json!({"metadata": {"labels": {"app.kubernetes.io/version": version}}}),
        );
        let secret = format!("ff-secrets-{range}-files");
        assert_eq!(
            mounts(&team.apply(&labelled)),
            format!("/etc/flags/ff={secret}")
        );
        assert_eq!(
            value_in(&team.get("Secret", &secret), "FF_NEW_UI").unwrap(),
            value
        );
        team.wait_for_both_loops();
    }
    assert_eq!(team.rollouts("Deployment", "web"), 1);
}

#[test]
fn a_new_user_reaches_the_files_alone_and_restarts_nobody() {
    let team = team();
    team.gitlab
        .set_strategy("new_ui", "userWithId", json!({"userIds": "first-user"}));
    team.flags(
        "variables",
        json!({"inject": {"podSelector": {"matchLabels": {"app": "other"}}}}),
        "Synced",
    );
    team.flags("ff", as_files(), "Synced");
    team.run(&deployment("web"));
    team.run(&workload(
        "Deployment",
        "other",
        json!({"metadata": {"labels": {"app": "other"}}}),
    ));
    team.wait_for_delivered("ff", "AllCurrent");
    team.wait_until_kept("variables-secrets", "other");
    let variables = || [SECRET, "variables-secrets"].map(|name| team.get("Secret", name));
    let before = (variables(), refreshed_at(&team, "web"));

    team.gitlab.set_strategy(
        "new_ui",
        "userWithId",
        json!({"userIds": "first-user,second-user"}),
    );
    wait_until("the new user", || team.data(FILES).contains("second-user"));
    wait_until("the refresh", || refreshed_at(&team, "web") != before.1);
    team.wait_for_delivered("ff", "AllCurrent");
    assert_eq!(variables(), before.0);
    assert_eq!(
        ["web", "other"].map(|name| team.rollouts("Deployment", name)),
        [0; 2]
    );
    assert!(refreshed_at(&team, "other").is_null());
    assert_eq!(
        team.get("Secret", FILES)["metadata"]["annotations"]["reloader.stakater.com/ignore"],
        "true"
    );

    let explained = glff(&team, "explain ff").ok();
    assert_has(
        &explained,
        &["Secret ff-secrets-files, at /etc/flags/ff", "current"],
    );
    let metadata = team.get("Secret", FILES)["metadata"].take();
    let told = format!(
        "{}{}{}{metadata}{explained}",
        team.status("ff"),
        Value::from(team.list("Event")),
        SHARED.1.log()
    );
    assert!(!told.contains("first-user") && !told.contains("second-user"));
    let writes = team.writes();
    team.idle();
    assert_eq!(team.writes(), writes);
}

#[test]
fn an_audience_that_is_too_large_stays_as_it_was_and_status_says_so() {
    with_large_files(|team| {
        let many: Vec<_> = (0..30_000).map(|n| format!("{n:036}")).collect();
        team.gitlab.set_strategy(
            "new_ui",
            "gitlabUserList",
            json!({"user_xids": many.join(",")}),
        );
        glff(team, "sync ff").ok();
        assert_has(
            &team.wait_for_reason("ff", "SecretWriteFailed"),
            &["1 MiB", "spec.filter.names"],
        );
        team.wait_for_delivered("ff", "Behind");
        assert_has(
            &team.data(FILES),
            &["FF_NEW_UI=true", r#""if":[false,"on","off"]"#],
        );
        assert_has(&glff(team, "history").ok(), &["may not be in force"]);

        for line in ["sync ff --wait", "sync ff --flag new_ui"] {
            assert_has(&glff(team, line).failed(), &["1 MiB"]);
        }
        team.gitlab.set("search", true);
        for (line, file) in [
            ("sync ff --flag search=true", "FF_SEARCH=true"),
            ("pin search=false --wait", "FF_SEARCH=false"),
            ("unpin search --wait", "FF_SEARCH=true"),
        ] {
            let before = refreshed_at(team, "web");
            glff(team, line).ok();
            assert_has(&team.data(FILES), &[file]);
            assert_ne!(refreshed_at(team, "web"), before, "{line}");
        }
        team.wait_for_delivered("ff", "Behind");
        let history = glff(team, "history").ok();
        assert_eq!(history.matches("may not be").count(), 1, "{history}");

        team.gitlab.fail(Fault::Status(503));
        glff(team, "sync ff").ok();
        team.wait_for_reason("ff", "GitLabUnavailable");
        glff(team, "pin search=false --wait").ok();
        team.wait_for_delivered("ff", "Behind");
        glff(team, "pin new_ui=false --wait").ok();
        assert_has(&team.data(FILES), &["FF_NEW_UI=false", "FF_SEARCH=false"]);

        team.gitlab.set("new_ui", true);
        team.gitlab.fail(None);
        glff(team, "sync ff").ok();
        team.wait_for_delivered("ff", "AllCurrent");
    });
}

#[test]
fn a_pin_that_cannot_reach_the_files_fails_while_gitlab_is_down_too() {
    with_large_files(|team| {
        team.gitlab.set("new_ui", true);
        glff(team, "sync ff --wait").ok();
        team.gitlab.project(PROJECT, |project| {
            (0..5500).for_each(|n| project.set(&format!("flag_{n:058}"), true));
        });
        assert_has(&glff(team, "sync ff --wait").failed(), &["5501 flags"]);
        team.gitlab.fail(Fault::Status(503));
        assert_has(
            &glff(team, "sync ff --wait").failed(),
            &["GitLabUnavailable"],
        );

        let refusal = glff(team, "pin new_ui=false --wait").failed();
        assert_has(&refusal, &["too many flags"]);
        assert_has(&team.data(FILES), &["FF_NEW_UI=true"]);
    });
}

#[test]
fn a_sub_path_and_a_path_that_is_taken_are_reported_as_behind() {
    let team = team();
    team.flags("ff", as_files(), "Synced");
    let with = |name, mount: Value, volume: Value| {
        let container = json!({"name": "web", "image": "web", "volumeMounts": [merged(mount, json!({"name": "own"}))]});
        workload(
            "Deployment",
            name,
            json!({"spec": {"containers": [container], "volumes": [merged(volume, json!({"name": "own"}))]}}),
        )
    };
    team.run(&with(
        "frozen",
        json!({"mountPath": "/flag", "subPath": "FF_NEW_UI"}),
        json!({"secret": {"secretName": FILES}}),
    ));
    team.run(&with(
        "taken",
        json!({"mountPath": "/etc/flags/ff"}),
        json!({"emptyDir": {}}),
    ));
    team.toggle(true, FILES);
    team.wait_until_behind("ff", "frozen", "subPath");
    team.wait_until_behind("ff", "taken", "another volume");
}

#[test]
fn without_the_right_to_patch_pods_files_are_late_and_status_says_so() {
    with_own_cluster(Cluster::installed, |cluster| {
        let role = cluster.role_for_workloads();
        let rules = cluster.api.get(&role)["rules"].take();
        let mut fewer = items(&rules).to_vec();
        fewer
            .iter_mut()
            .filter(|rule| rule["resources"][0] == "pods")
            .for_each(|rule| rule["verbs"] = json!(["list"]));
        cluster.api.patch(&role, &json!({"rules": fewer})).unwrap();
        let _operator = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", as_files(), "Synced");
        team.run(&deployment("web"));
        team.toggle(true, FILES);
        team.wait_until_behind("ff", "web", "we may not patch its Pods");
        cluster.api.patch(&role, &json!({"rules": rules})).unwrap();
        team.wait_for_delivered("ff", "AllCurrent");
        cluster.clear_audit_log();
    });
}

/// `GLFF_PAIRS=100` tries that many.
#[test]
fn a_deploy_by_any_tool_leaves_our_volume_whole_and_the_users_part_as_it_would_be_without_us() {
    let count = std::env::var("GLFF_PAIRS").map_or(8, |count| count.parse().unwrap());
    let team = team();
    team.flags("ff", as_files(), "Synced");
    let chart = Scratch::default();
    std::fs::create_dir(chart.path("templates")).unwrap();
    chart.write(
        "Chart.yaml",
        "{apiVersion: v2, name: pairs, version: 0.1.0}",
    );
    for way in ["client", "server", "replace", "helm"] {
        // Each has a twin that is not selected.
        let name = |seed: u64, app: &str| format!("{way}-{app}-{seed}");
        for step in 0..2 {
            let manifest = |(seed, app)| {
                let template = merged(
                    pairs::pair(seed)[step].clone(),
                    json!({"metadata": {"labels": {"app": app}}}),
                );
                let mut manifest = merged(
                    workload("Deployment", &name(seed, app), template),
                    json!({"spec": {"replicas": 0}}),
                );
                manifest["spec"]["template"]["spec"] = pairs::pair(seed)[step]["spec"].clone();
                manifest
            };
            let all: Vec<_> = (0..count)
                .flat_map(|seed| [(seed, "portal"), (seed, "twin")])
                .map(manifest)
                .collect();
            let list = json!({"apiVersion": "v1", "kind": "List", "items": all});
            let output = match (way, step) {
                ("server", _) => team.kubectl("apply --server-side -f -", &list),
                ("replace", 1) => team.kubectl("replace -f -", &list),
                ("helm", _) => {
                    chart.write(
                        "templates/all.yaml",
                        all.iter()
                            .map(|one| format!("---\n{one}\n"))
                            .collect::<String>(),
                    );
                    let directory = chart.path("");
                    let mut line = vec![
                        "upgrade",
                        "--install",
                        "pairs",
                        directory.to_str().unwrap(),
                        "-n",
                        &team.name,
                    ];
                    // Helm 3 has only its own merge.
                    let is_helm_3 = team
                        .cluster
                        .helm(&["version", "--short"], "")
                        .ok()
                        .starts_with("v3");
                    line.extend((!is_helm_3).then_some("--server-side=false"));
                    team.cluster.helm(&line, "")
                }
                _ => team.kubectl("apply -f -", &list),
            };
            output.ok();
            for seed in 0..count {
                let [ours, twin] = ["portal", "twin"].map(|app| {
                    team.get("Deployment", &name(seed, app))["spec"]["template"]["spec"].take()
                });
                pairs::assert_whole(&ours);
                assert_eq!(
                    pairs::users_part(&ours),
                    pairs::users_part(&twin),
                    "{way} {seed}"
                );
            }
        }
    }
}
