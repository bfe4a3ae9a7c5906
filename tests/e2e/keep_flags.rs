//! The chart's `webhook.keepFlags`, as the API server evaluates it.

use crate::charts::{OPERATOR_CHART, render};
use crate::{operator, with_own_cluster};
use serde_json::{Value, json};
use testbed::manifests::{deployment, documents, merged, template_pointer, workload};
use testbed::{Cluster, Team, eventually, wait_until};

const INJECT: &str = "gitlab-feature-flags.icvr.xyz/inject";

fn cluster_that_keeps_flags() -> Cluster {
    let cluster = Cluster::installed();
    let values =
        json!({"webhook": {"keepFlags": true}, "service": {"port": cluster.service_port()}});
    let rendered = documents(&render(OPERATOR_CHART, &values).ok());
    let is_mutating = |object: &Value| object["kind"] == "MutatingWebhookConfiguration";
    let mut configuration = rendered.into_iter().find(is_mutating).unwrap();
    for webhook in configuration["webhooks"].as_array_mut().unwrap() {
        webhook["clientConfig"]["service"]["namespace"] = testbed::OPERATOR.into();
    }
    cluster.api.apply("", &configuration).unwrap();
    cluster
}

/// It has a container with an `envFrom` of its own, and a sidecar and an init container without.
fn manifest(kind: &str, name: &str, app: &str) -> Value {
    let plain = |name| json!({"name": name, "image": "image"});
    let patch =
        json!({"metadata": {"labels": {"app": app}}, "spec": {"initContainers": [plain("init")]}});
    let mut object = workload(kind, name, patch);
    let containers = object.pointer_mut(&format!("{}/spec/containers", template_pointer(kind)));
    containers
        .unwrap()
        .as_array_mut()
        .unwrap()
        .push(plain("sidecar"));
    object
}

/// Sends a JSON patch of the Pod template as a dry run. Each edit is an operation, a path and a value.
fn is_refused(team: &Team, kind: &str, name: &str, edits: &[(&str, &str, Value)]) -> bool {
    let operation = |(op, path, value): &(&str, &str, Value)| json!({"op": op, "path": format!("{}{path}", template_pointer(kind)), "value": value});
    let path = team.path(kind, name) + "?dryRun=All";
    let Err(refusal) = team
        .cluster
        .api
        .patch(&path, &edits.iter().map(operation).collect())
    else {
        return false;
    };
    testbed::assert_has(&refusal.message, &["failed calling webhook \"keep-flags."]);
    true
}

#[test]
fn with_the_operator_down_only_an_update_that_takes_flags_away_is_refused() {
    with_own_cluster(cluster_that_keeps_flags, |cluster| {
        let running = operator(cluster, &[]);
        let team = Team::new(cluster);
        let selecting = |app| json!({"podSelector": {"matchLabels": {"app": app}}});
        team.flags("ff", json!({}), "Synced");
        team.flags(
            "files",
            json!({"inject": merged(selecting("files"), json!({"as": "Files"}))}),
            "Synced",
        );
        team.flags(
            "pods",
            json!({"inject": merged(selecting("pods"), json!({"mode": "Pod"}))}),
            "Synced",
        );
        let kinds = ["Deployment", "StatefulSet", "DaemonSet", "CronJob"];
        for kind in kinds {
            team.apply(&manifest(kind, "web", "portal"));
        }
        for app in ["files", "pods", "other"] {
            team.apply(&manifest("Deployment", app, app));
        }
        team.apply(&workload("Pod", "bare", json!({})));

        // While the operator answers, an apply keeps its flags, and a workload that is no longer selected loses them.
        assert_eq!(
            team.admitted(&manifest("Deployment", "web", "portal")),
            "own,ff-secrets | ff-secrets | ff-secrets"
        );
        team.flags("leaving", json!({"inject": selecting("leaving")}), "Synced");
        team.apply(&manifest("Deployment", "leaving", "leaving"));
        team.flags("leaving", json!({"inject": selecting("nothing")}), "Synced");
        eventually(|| team.env_from("Deployment", "leaving"), "own |  | ");
        running.stop();

        let remove = |path| ("remove", path, Value::Null);
        let entry = remove("/spec/containers/0/envFrom/1");
        wait_until("the refusal", || {
            is_refused(&team, "Deployment", "web", std::slice::from_ref(&entry))
        });
        for kind in kinds {
            assert!(
                team.try_apply(&manifest(kind, "web", "portal")).is_err(),
                "{kind}"
            );
        }
        let added = json!({"name": "added", "image": "image"});
        let opt_out = (
            "add",
            "/metadata/annotations/gitlab-feature-flags.icvr.xyz~1inject",
            json!("false"),
        );
        let image = ("replace", "/spec/containers/0/image", json!("next"));
        for (name, edits, expected) in [
            ("web", vec![remove("/spec/initContainers/0/envFrom")], true),
            (
                "web",
                vec![entry.clone(), remove("/metadata/annotations")],
                true,
            ),
            (
                "web",
                vec![("replace", "/spec/containers/1", added.clone())],
                true,
            ),
            (
                "files",
                vec![remove("/spec/containers/1/volumeMounts")],
                true,
            ),
            ("pods", vec![remove("/metadata/annotations")], true),
            ("web", vec![image.clone()], false),
            ("web", vec![remove("/spec/containers/1")], false),
            ("web", vec![("add", "/spec/containers/-", added)], false),
            ("web", vec![entry, opt_out], false),
            ("files", vec![image.clone()], false),
            ("pods", vec![image.clone()], false),
            ("other", vec![remove("/spec/containers/0/envFrom")], false),
        ] {
            assert_eq!(
                is_refused(&team, "Deployment", name, &edits),
                expected,
                "{name}: {edits:?}"
            );
        }
        assert!(!is_refused(&team, "Pod", "bare", &[image]));
        team.kubectl("scale deployment web --replicas=2", &Value::Null)
            .ok();
        team.patch("Deployment", "web", json!({"spec": {"replicas": 3}}));
        team.kubectl("rollout restart deployment web", &Value::Null)
            .ok();
        let naming = json!({"spec": {"template": {"metadata": {"annotations": {INJECT: "ff"}}}}});
        assert_eq!(team.admitted(&merged(deployment("new"), naming)), "own");
    });
}
