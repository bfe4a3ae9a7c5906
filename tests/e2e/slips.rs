//! A new user's slips are refused, or named with their remedy.

use crate::{GLFF, SECRET, assert_has, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::gitlab::PROJECT;
use testbed::manifests::{deployment, env_from, merged, workload};
use testbed::{Cluster, Scratch, Team, eventually, read, run};

fn with_selector(team: &Team, selector: Value) -> Value {
    let mut resource = team.resource("ff", json!({}));
    resource["spec"]["inject"]["podSelector"] = selector;
    resource
}

#[test]
fn a_selector_never_widens_by_a_slip_however_it_is_applied() {
    let team = team();
    let slips = [
        (
            json!({"matchLabels": {"app": null}}),
            "label \"app\" has none",
        ),
        (json!({"app": "portal"}), "labels go under matchLabels"),
    ];
    for exists in [false, true] {
        for (selector, cause) in &slips {
            let ways = [
                "apply",
                "apply --validate=false",
                "apply --server-side --force-conflicts",
                if exists { "replace" } else { "create" },
            ];
            for way in ways {
                assert_has(
                    &team
                        .kubectl(
                            &format!("{way} -f -"),
                            &with_selector(&team, selector.clone()),
                        )
                        .failed(),
                    &[cause],
                );
            }
        }
        team.kubectl("apply -f -", &team.resource("ff", json!({})))
            .ok();
    }
    let mut store = team
        .cluster
        .api
        .get(&testbed::Api::path("ClusterGitLabStore", "", &team.name));
    store["spec"]["allow"] = json!([{"namespaceSelector": {"matchLabels": {"team": null}}}]);
    assert_has(
        &team.kubectl("replace -f -", &store).failed(),
        &["label \"team\" has none"],
    );
    assert_has(
        &team
            .kubectl("apply -f -", &with_selector(&team, json!({})))
            .stderr,
        &["selects every Pod"],
    );
}

#[test]
fn a_slip_that_is_already_stored_keeps_working() {
    with_own_cluster(Cluster::installed, |cluster| {
        let team = {
            cluster.edit_webhooks(|webhook| webhook["failurePolicy"] = "Ignore".into());
            Team::new(cluster)
        };
        let slip = with_selector(&team, json!({"matchLabels": {"app": null}}));
        let pruned = merged(
            with_selector(&team, json!({"matchLabels": {}})),
            json!({"metadata": {"annotations": {"kubectl.kubernetes.io/last-applied-configuration": slip.to_string()}}}),
        );
        testbed::wait_until("the bypass", || team.try_apply(&pruned).is_ok());
        let _operator = operator(cluster, &[]);
        team.wait_for_reason("ff", "Synced");
        team.kubectl(
            "apply -f -",
            &merged(slip, json!({"spec": {"refreshInterval": "1s"}})),
        )
        .ok();
        assert_eq!(
            (team.admitted(&deployment("web")), team.warnings("ff")),
            ("own,ff-secrets".into(), vec!["SpecAdjusted".into()])
        );
    });
}

#[test]
fn a_dry_run_names_exactly_the_running_workloads_that_the_apply_restarts() {
    let team = team();
    let other = json!({"metadata": {"labels": {"app": "other"}}});
    team.run(&deployment("web"));
    team.run(&workload("Deployment", "database", other));
    team.run(&merged(
        deployment("idle"),
        json!({"spec": {"replicas": 0}}),
    ));
    team.wait_for_both_loops();
    let warnings = |spec: Value| {
        team.kubectl(
            "apply --server-side --field-manager=testbed --dry-run=server -f -",
            &team.resource("ff", spec),
        )
        .stderr
    };
    let any_app = json!([{"key": "app", "operator": "Exists"}]);
    let everything =
        json!({"inject": {"podSelector": {"matchLabels": null, "matchExpressions": any_app}}});
    assert_has(
        &warnings(everything.clone()),
        &["this restarts Deployment/database, Deployment/web, to"],
    );
    assert_has(&warnings(json!({})), &["this restarts Deployment/web, to"]);

    team.flags("ff", json!({}), "Synced");
    eventually(|| team.env_from("Deployment", "web"), "own,ff-secrets");
    team.wait_for_both_loops();
    assert_eq!(warnings(json!({"refreshInterval": "1m"})), "");
    assert_has(
        &warnings(everything),
        &["this restarts Deployment/database, to"],
    );
    for spec in [
        json!({"inject": null}),
        json!({"targetSecretName": "renamed"}),
        json!({"inject": {"as": "Files"}}),
        json!({"inject": {"mode": "Pod"}}),
    ] {
        assert_has(&warnings(spec), &["this restarts Deployment/web, to"]);
    }
    assert_has(
        &warnings(json!({"environmentScope": "prd"})),
        &["if this changes a flag's value, it restarts Deployment/web\n"],
    );
}

#[test]
fn what_reaches_nothing_is_named_in_status() {
    let team = team();
    let switched_on =
        json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/inject": "true"}}});
    assert_has(
        &team
            .kubectl("apply -f -", &workload("Deployment", "web", switched_on))
            .stderr,
        &["takes the names of resources"],
    );
    assert_eq!(env_from(&team.get("Deployment", "web")), "own");
    for (name, inject, cause) in [
        (
            "label",
            json!({"podSelector": {"matchLabels": {"app": "protal"}}}),
            "labels match app=protal",
        ),
        (
            "container",
            json!({"containers": ["wbe"]}),
            "a container named wbe",
        ),
    ] {
        team.flags(name, json!({"inject": inject}), "Synced");
        assert_has(&team.wait_for_delivered(name, "NoWorkloads"), &[cause]);
    }
    let remedy = ["set spec.storeRef.kind to ClusterGitLabStore"];
    assert_has(
        &team
            .kubectl(
                "apply -f -",
                &team.resource("kind", json!({"storeRef": {"kind": "GitLabStore"}})),
            )
            .stderr,
        &remedy,
    );
    assert_has(&team.wait_for_reason("kind", "StoreNotFound"), &remedy);
    let all = run(
        team.cluster
            .client(GLFF)
            .args(["explain", "-n", &team.name]),
        "",
    )
    .ok();
    assert_has(&all, &["== container", "== kind", "== label", "app=protal"]);
}

#[test]
fn a_url_of_the_api_works_and_a_projects_url_is_answered_with_its_path() {
    let team = team();
    team.set_store(json!({"url": format!("{}/api/v4/", team.gitlab.url)}));
    team.flags("ff", json!({}), "Synced");
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");
    for project in [
        "https://gitlab.example.com/team/app",
        "https://gitlab.example.com/team/app/-/feature_flags?page=2",
        "git@gitlab.example.com:team/app.git",
        "team/app.git",
        "team%2Fapp",
        "/team/app/",
    ] {
        let refusal = team
            .try_apply(&team.resource("other", json!({"gitlabProjectId": project})))
            .unwrap_err();
        assert_has(&refusal.message, &["did you mean team/app?"]);
    }
    team.gitlab
        .project(PROJECT, |project| project.old_paths.push("old/app".into()));
    team.flags("moved", json!({"gitlabProjectId": "old/app"}), "Synced");
    assert_eq!(team.warnings("moved"), ["ProjectMoved"]);
}

/// Answers one SOCKS5 handshake after another, and connects each to `port` on loopback, whatever it asks for.
fn socks_proxy(port: u16) -> u16 {
    use std::io::{Read, Write, copy};
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let own_port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            for answer in [&[5, 0][..], &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]] {
                assert!(client.read(&mut [0; 300]).unwrap() > 0);
                client.write_all(answer).unwrap();
            }
            let server = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
            for (mut from, mut to) in [
                (client.try_clone().unwrap(), server.try_clone().unwrap()),
                (server, client),
            ] {
                std::thread::spawn(move || copy(&mut from, &mut to));
            }
        }
    });
    own_port
}

#[test]
fn explain_works_with_the_kubeconfigs_that_people_have_or_says_why_not() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    let usual: Value = serde_json::from_str(&read(team.cluster.kubeconfig())).unwrap();
    let files = Scratch::default();
    let explain = |kubeconfig: &str, arguments: &[&str]| {
        let mut command = team.cluster.client(GLFF);
        run(
            command
                .env("KUBECONFIG", files.write("config", kubeconfig))
                .args(["explain", "glff/ff", "-n", &team.name])
                .args(arguments),
            "",
        )
    };
    let mut proxied = usual.clone();
    let cluster = &mut proxied["clusters"][0]["cluster"];
    let port = cluster["server"]
        .as_str()
        .unwrap()
        .rsplit(':')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    cluster["server"] = format!("https://127.0.0.1:{}", testbed::free_port()).into();
    cluster["proxy-url"] = format!("socks5://127.0.0.1:{}", socks_proxy(port)).into();
    assert_has(&explain(&proxied.to_string(), &[]).ok(), &["FF_NEW_UI"]);

    // Its claims are {"exp":9999999999}. It is sent, and this API server does not know it.
    let mut oidc = usual.clone();
    oidc["users"][0]["user"] = json!({"auth-provider": {"name": "oidc", "config": {"id-token": "e30.eyJleHAiOjk5OTk5OTk5OTl9.c2ln"}}});
    assert_has(&explain(&oidc.to_string(), &[]).failed(), &["Unauthorized"]);
    let stale = merged(usual.clone(), json!({"current-context": "gone"}));
    assert_has(
        &explain(&stale.to_string(), &[]).failed(),
        &["no context \"gone\"", "testbed"],
    );
    assert_has(
        &explain(&usual.to_string(), &["--context=prod"]).failed(),
        &["no context \"prod\""],
    );
    let broken = explain("users: [{token: private", &[]).failed();
    assert!(
        broken.contains("not valid YAML") && !broken.contains("private"),
        "{broken}"
    );
}
