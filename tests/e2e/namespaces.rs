//! An operator with rights in chosen namespaces only.

use crate::charts::{OPERATOR_CHART, render};
use crate::{SECRET, assert_has, operator, with_own_cluster};
use serde_json::{Value, json};
use testbed::gitlab::TOKEN;
use testbed::manifests::{deployment, documents};
use testbed::{Api, Cluster, OPERATOR, Team, eventually, items, run, team_namespaces, wait_until};

const BINDING: &str = "gitlab-feature-flags-operator-workloads";

fn for_three_teams() -> Cluster {
    Cluster::installed_for(&team_namespaces(3))
}

#[test]
fn the_operators_token_reaches_no_fourth_namespace_and_widens_no_webhook() {
    with_own_cluster(for_three_teams, |cluster| {
        let _operator = operator(cluster, &[]);
        let [served, _, _, fourth] = [(); 4].map(|()| Team::new(cluster));
        let kubeconfig = cluster.kubeconfig_of(OPERATOR, OPERATOR);
        let as_operator = |arguments: &[&str]| {
            let mut kubectl = cluster.client(testbed::tools::kubectl());
            run(kubectl.env("KUBECONFIG", &kubeconfig).args(arguments), "")
        };

        let resource = fourth.resource("ff", json!({}));
        assert_has(
            &fourth.kubectl("apply -f -", &resource).stderr,
            &["does not serve namespace team3-dev"],
        );
        assert_has(
            &fourth.wait_for_reason("ff", "NamespaceNotServed"),
            &["add it to the value namespaces"],
        );
        fourth.wait_for_delivered("ff", "NotTracked");
        assert_eq!(fourth.admitted(&deployment("web")), "own");

        fourth.apply(&json!({"kind": "Secret", "metadata": {"name": "token"}, "stringData": {"token": TOKEN}}));
        served
            .set_store(json!({"auth": {"secretRef": {"name": "token", "namespace": fourth.name}}}));
        served.apply(&served.resource("ff", json!({})));
        assert_has(
            &served.wait_for_reason("ff", "NamespaceNotServed"),
            &["Secret team3-dev/token cannot be read"],
        );
        served.set_store(json!({}));
        served.wait_for_reason("ff", "Synced");
        assert!(cluster.audit_of(r#"decision":"forbid""#).is_empty());

        let rights = as_operator(&[
            "auth",
            "can-i",
            "--list",
            "--no-headers",
            "-n",
            &fourth.name,
        ])
        .ok();
        let is_expected = |resource: &str| {
            let groups = [
                ".icvr.xyz",
                "reviews.auth",
                "webhookconfigurations.",
                "events.events.k8s.io",
            ];
            ["[]", "namespaces"].contains(&resource)
                || resource.starts_with("[/")
                || groups.iter().any(|group| resource.contains(group))
        };
        assert!(
            rights
                .lines()
                .all(|line| is_expected(line.split_whitespace().next().unwrap())),
            "{rights}"
        );
        for line in [
            "get secret token",
            "get pods",
            "annotate deployment web a=b",
            "create secret generic a",
        ] {
            let arguments: Vec<_> = line.split(' ').chain(["-n", &fourth.name]).collect();
            assert_has(&as_operator(&arguments).failed(), &["forbidden"]);
        }

        for kind in [
            "MutatingWebhookConfiguration",
            "ValidatingWebhookConfiguration",
        ] {
            let mut another = cluster.api.get(&Api::path(kind, "", OPERATOR))["webhooks"][0].take();
            another["name"] = "another.example.com".into();
            let set = |path: &str, value: Value| json!({"op": "add", "path": path, "value": value});
            for change in [
                set(
                    "/webhooks/0/namespaceSelector",
                    json!({"matchLabels": {"a": "b"}}),
                ),
                set(
                    "/webhooks/1/objectSelector",
                    json!({"matchLabels": {"a": "b"}}),
                ),
                set("/webhooks/0/rules/0/resources/-", "secrets".into()),
                set("/webhooks/0/clientConfig/service/namespace", "other".into()),
                set(
                    "/webhooks/0/clientConfig",
                    json!({"url": "https://127.0.0.1:1"}),
                ),
                set(
                    "/webhooks/2/failurePolicy",
                    if kind.starts_with('M') {
                        "Ignore"
                    } else {
                        "Fail"
                    }
                    .into(),
                ),
                set("/webhooks/0/timeoutSeconds", 30.into()),
                set("/webhooks/-", another),
                set("/metadata/annotations/a", "b".into()),
                json!({"op": "remove", "path": "/webhooks/1/matchConditions"}),
                json!({"op": "remove", "path": "/webhooks"}),
            ] {
                let patch = json!([change]).to_string();
                let refusal = as_operator(&[
                    "patch",
                    kind,
                    OPERATOR,
                    "--type=json",
                    "--dry-run=server",
                    "-p",
                    &patch,
                ]);
                assert_has(&refusal.failed(), &["the operator may"]);
            }
        }

        let before = cluster.ca_bundle();
        cluster
            .api
            .delete(&Api::path("Secret", OPERATOR, &format!("{OPERATOR}-ca")));
        wait_until("a new CA", || cluster.ca_bundle() != before);
        cluster.wait_for_webhook();
        cluster.clear_audit_log();
    });
}

#[test]
fn a_namespace_that_is_deleted_or_loses_its_role_binding_holds_up_no_other() {
    with_own_cluster(for_three_teams, |cluster| {
        let first = operator(cluster, &[]);
        let teams = [(); 3].map(|()| Team::new(cluster));
        for team in &teams {
            team.flags("ff", json!({}), "Synced");
            team.apply(&deployment("web"));
        }
        let [healthy, unbound, deleted] = &teams;
        let gauge = |team: &Team| format!("glff_namespace_served{{namespace=\"{}\"}}", team.name);
        let mut binding = unbound.get("RoleBinding", BINDING);
        binding["metadata"] = json!({"name": BINDING});
        unbound.delete("RoleBinding", BINDING);
        cluster
            .api
            .delete(&Api::path("Namespace", "", &deleted.name));
        eventually(|| first.metric(&gauge(deleted)), Some(0.0));
        unbound.gitlab.set("new_ui", true);
        assert_has(
            &unbound.wait_for_reason("ff", "NamespaceNotServed"),
            &["RoleBinding"],
        );
        assert_eq!(unbound.admitted(&deployment("later")), "own,ff-secrets");

        // A replica that starts now has never seen the namespace.
        first.stop();
        let trial =
            json!({"keys": [{"key": "FF_NEW_UI", "value": true}], "since": "2026-01-01T00:00:00Z"});
        unbound.patch(
            "GitLabFeatureFlags",
            "ff/status",
            json!({"status": {"trial": trial}}),
        );
        let second = operator(cluster, &[]);
        healthy.toggle(true, SECRET);
        eventually(|| healthy.rollouts("Deployment", "web"), 1);
        unbound.wait_for_delivered("ff", "NotTracked");
        assert_eq!(
            teams.each_ref().map(|team| second.metric(&gauge(team))),
            [1.0, 0.0, 0.0].map(Some)
        );
        let status = unbound.status("ff");
        assert_eq!(status["trial"], Value::Null);
        assert!(
            status["missingSecret"].is_null() && items(&status["conditions"]).len() == 3,
            "{status}"
        );
        assert_eq!(unbound.admitted(&deployment("web")), "own,ff-secrets");
        assert_eq!(unbound.rollouts("Deployment", "web"), 0);

        unbound.apply(&binding);
        eventually(|| unbound.data(SECRET), "FF_NEW_UI=true");
        eventually(|| unbound.rollouts("Deployment", "web"), 1);
        unbound.wait_for_reason("ff", "Synced");
        eventually(|| second.metric(&gauge(unbound)), Some(1.0));
        second.stop();
        cluster.clear_audit_log();
    });
}

#[test]
fn with_cert_manager_the_operator_may_write_nothing_but_leases_outside_the_list() {
    let values = json!({"namespaces": ["a", "b", "a"], "certManager": {"enabled": true}});
    let objects = documents(&render(OPERATOR_CHART, &values).ok());
    let bindings = objects
        .iter()
        .filter(|object| object["roleRef"]["name"] == BINDING);
    let places: Vec<_> = bindings
        .map(|binding| (&binding["kind"], &binding["metadata"]["namespace"]))
        .collect();
    assert_eq!(
        json!(places),
        json!([["RoleBinding", "a"], ["RoleBinding", "b"]])
    );
    let roles = objects
        .iter()
        .filter(|object| object["metadata"]["name"] == OPERATOR);
    let rules = roles.flat_map(|role| items(&role["rules"]));
    let writes = rules.filter(|rule| rule["verbs"] != json!(["get", "list", "watch"]));
    let written: Vec<_> = writes.map(|rule| &rule["resources"][0]).collect();
    assert_eq!(
        written,
        [
            "gitlabfeatureflags/status",
            "events",
            "subjectaccessreviews",
            "leases",
            "leases"
        ]
    );
}
