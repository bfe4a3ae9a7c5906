//! The operator's own Pods.

use crate::node_alone;
use serde_json::{Value, json};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use testbed::manifests::{deployment, env_from};
use testbed::node::{PRINT_FLAGS, running};
use testbed::{Api, OPERATOR, eventually, items, wait_until};

fn is_ready(pod: &Value) -> bool {
    pod["status"]["containerStatuses"][0]["ready"] == true
}

#[test]
fn the_probes_keep_a_replica_out_until_its_caches_are_full() {
    let node = node_alone();
    let api = &node.cluster.api;
    let role = Api::path("ClusterRole", "", OPERATOR);
    let mut installed = api.get(&role);
    let rules = installed["rules"].take();
    let without_namespaces: Vec<_> = items(&rules)
        .iter()
        .filter(|rule| rule["resources"][0] != "namespaces")
        .collect();
    api.patch(&role, &json!({"rules": without_namespaces}))
        .unwrap();
    api.delete(&Api::path(
        "Pod",
        OPERATOR,
        node.operator_pods()[0]["metadata"]["name"]
            .as_str()
            .unwrap(),
    ));

    let events = || api.get(&Api::path("Event", OPERATOR, "")).to_string();
    let is_refused = || {
        !node
            .cluster
            .audit_of(r#""authorization.k8s.io/decision":"forbid""#)
            .is_empty()
    };
    wait_until("a refused list", is_refused);
    wait_until("the readiness probe to fail", || {
        events().contains("Readiness probe failed: HTTP probe failed with statuscode: 503")
    });
    eventually(|| node.operator_pods().len(), 2);
    assert_eq!(
        node.operator_pods()
            .iter()
            .filter(|pod| is_ready(pod))
            .count(),
        1
    );

    api.patch(&role, &json!({"rules": rules})).unwrap();
    // Helm has to own the rules again, or a later test's upgrade that changes them would conflict.
    let owners = json!({"metadata": {"managedFields": installed["metadata"]["managedFields"]}});
    api.patch(&role, &owners).unwrap();
    node.wait_for_operator();
    node.cluster.clear_audit_log();
    for pod in node.operator_pods() {
        let probe = &pod["spec"]["containers"][0]["livenessProbe"]["httpGet"];
        let url = format!(
            "http://{}:8080{}",
            pod["status"]["podIP"].as_str().unwrap(),
            probe["path"].as_str().unwrap()
        );
        assert_eq!(
            testbed::http()
                .build()
                .unwrap()
                .get(url)
                .send()
                .unwrap()
                .status(),
            200
        );
        assert!(
            is_ready(&pod) && pod["status"]["containerStatuses"][0]["restartCount"] == 0,
            "{pod}"
        );
    }
    // A kubelet's first probe can come before the process listens.
    let events = api.get(&Api::path("Event", OPERATOR, ""));
    for event in items(&events["items"]) {
        let message = event["message"].as_str().unwrap_or_default();
        let has_failed = message.contains("Liveness probe failed");
        assert!(
            !has_failed || message.contains("connection refused"),
            "{message}"
        );
    }
}

#[test]
fn restarting_the_operators_pods_fails_no_admission() {
    let node = node_alone();
    let team = node.team();
    team.flags("ff", json!({}), "Synced");
    let names = || {
        node.operator_pods()
            .iter()
            .map(|pod| pod["metadata"]["name"].clone())
            .collect::<Vec<_>>()
    };
    let before = names();
    let done = AtomicBool::new(false);
    let admissions = std::thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let mut count = 0;
            while !done.load(Relaxed) {
                node.cluster.ask_webhook().unwrap();
                // Mutation fails open, so only the result shows that it was reached.
                let admitted = node.cluster.api.post(
                    &(team.path("Deployment", "") + "?dryRun=All"),
                    &deployment("web"),
                );
                assert_eq!(env_from(&admitted.unwrap()), "own,ff-secrets");
                count += 1;
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            count
        });
        let restart = scope.spawn(|| {
            node.cluster
                .kubectl(&["-n", OPERATOR, "rollout", "restart", "deployment"], "")
                .ok();
            node.wait_for_operator();
        });
        let restart = restart.join();
        done.store(true, Relaxed);
        restart.and(stream.join()).unwrap()
    });
    assert!(
        admissions > 10 && names().iter().all(|name| !before.contains(name)),
        "{admissions} admissions"
    );
}

#[test]
fn the_chart_works_on_the_hosts_network_with_other_ports_and_for_a_pilot() {
    let node = node_alone();
    node.set_pod_security("privileged");
    let webhook = json!({"port": 10260, "namespaceSelector": {"matchLabels": {"pilot": "true"}}});
    let notes = node.install(json!({"hostNetwork": true, "replicaCount": 1, "webhook": webhook, "admin": {"port": 10261}}));
    testbed::assert_has(&notes, &["rollout status", "10260", "pilot"]);
    let client = testbed::http().build().unwrap();
    for url in [
        "[::1]:10261/healthz",
        "[::1]:10261/readyz",
        "127.0.0.1:10261/readyz",
    ] {
        assert_eq!(
            client.get(format!("http://{url}")).send().unwrap().status(),
            200,
            "{url}"
        );
    }

    let team = node.team();
    team.flags("ff", json!({}), "Synced");
    assert_eq!(team.warnings("ff"), ["NamespaceExcluded"]);
    team.apply(&running("Deployment", "web", PRINT_FLAGS, json!({})));
    eventually(|| team.printed("web"), ["started with"]);
    team.label_namespace(json!({"pilot": "true"}));
    eventually(|| team.printed("web"), ["started with FF_NEW_UI=false"]);
    assert_eq!(team.warnings("ff"), [""; 0]);

    node.install(json!({}));
    node.set_pod_security("restricted");
}

#[test]
fn moving_to_a_list_of_namespaces_changing_it_and_moving_back_replace_no_pod() {
    let node = node_alone();
    let teams = [node.team(), node.team()];
    for team in &teams {
        team.flags("ff", json!({}), "Synced");
        team.apply(&running("Deployment", "web", PRINT_FLAGS, json!({})));
    }
    let uids = |kind| {
        teams.each_ref().map(|team| {
            team.list(kind)
                .iter()
                .map(|object| object["metadata"]["uid"].clone())
                .collect::<Vec<_>>()
        })
    };
    for team in &teams {
        team.wait_until_available("Deployment", "web");
    }
    let before = ["Pod", "Secret"].map(uids);
    let [a, b] = teams.each_ref().map(|team| &team.name);
    // The second move adds one namespace, and takes another out.
    for list in [vec![a], vec![b], vec![]] {
        node.install(json!({"namespaces": list}));
        for team in &teams {
            let is_served = list.is_empty() || list.contains(&&team.name);
            team.wait_for_reason(
                "ff",
                if is_served {
                    "Synced"
                } else {
                    "NamespaceNotServed"
                },
            );
            team.wait_for_delivered(
                "ff",
                if is_served {
                    "AllCurrent"
                } else {
                    "NotTracked"
                },
            );
        }
        assert_eq!(["Pod", "Secret"].map(uids), before);
    }
    // The replicas of the old installation are refused until they have been replaced.
    node.cluster.clear_audit_log();
    teams[0].gitlab.set("new_ui", true);
    eventually(|| teams[0].printed("web"), ["started with FF_NEW_UI=true"]);
}
