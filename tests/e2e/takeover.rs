//! Objects that were made elsewhere are adopted, and nothing rolls.

use crate::{SECRET, operator, with_own_cluster};
use serde_json::{Value, json};
use testbed::manifests::{merged, workload};
use testbed::{Cluster, Team, eventually};

#[test]
fn the_python_operators_secrets_and_workloads_carry_over() {
    with_own_cluster(Cluster::installed, |cluster| {
        let team = Team::new(cluster);
        cluster.edit_webhooks(|webhook| webhook["failurePolicy"] = "Ignore".into());
        let finalizer =
            json!({"metadata": {"finalizers": ["kopf.zalando.org/KopfFinalizerMarker"]}});
        let resource = merged(
            team.resource("ff", json!({"inject": null, "reload": null})),
            finalizer,
        );
        let stored = testbed::wait_for("the bypass", 60, || team.try_apply(&resource).ok());
        let owner = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabFeatureFlags", "name": "ff", "uid": stored["metadata"]["uid"], "controller": true, "blockOwnerDeletion": true});
        let metadata = json!({
            "name": SECRET, "ownerReferences": [owner], "labels": {"reconcile.gitlab-feature-flags.icvr.xyz/managed": "true"},
            "annotations": {"argocd.argoproj.io/compare-options": "IgnoreExtraneous"},
        });
        team.apply(
            &json!({"kind": "Secret", "metadata": metadata, "stringData": {"FF_NEW_UI": "false"}}),
        );
        let container = json!({"name": "web", "image": "registry.example.com/web:1", "envFrom": [{"secretRef": {"name": SECRET}}]});
        let manifest = workload(
            "Deployment",
            "web",
            json!({"spec": {"containers": [container]}}),
        );
        let manifest = merged(
            manifest,
            json!({"metadata": {"annotations": {"reloader.stakater.com/auto": "true"}}}),
        );
        let before = team.apply(&manifest);

        let _operator = operator(cluster, &[]);
        team.wait_for_reason("ff", "Synced");
        team.patch(
            "GitLabFeatureFlags",
            "ff",
            json!({"metadata": {"finalizers": null}}),
        );
        // The new chart adds a selector.
        team.flags(
            "ff",
            json!({"reload": {"strategy": "Reloader", "grace": "1h"}}),
            "Synced",
        );
        team.idle();
        assert_eq!(team.apply(&manifest)["spec"], before["spec"]);
        assert_eq!(
            (team.data(SECRET), team.rollouts("Deployment", "web")),
            ("FF_NEW_UI=false".into(), 0)
        );

        team.toggle(true, SECRET);
        team.reload("web", SECRET, "FF_NEW_UI=true");
        team.flags(
            "ff",
            json!({"reload": {"strategy": "Reloader", "grace": "0s"}}),
            "Synced",
        );
        team.idle();
        assert_eq!(
            (
                team.env_from("Deployment", "web"),
                team.rollouts("Deployment", "web")
            ),
            (SECRET.into(), 1)
        );
    });
}

#[test]
fn a_namespace_restored_from_a_backup_rolls_nothing() {
    let original = crate::team();
    original.flags("ff", json!({}), "Synced");
    original.apply(&testbed::manifests::deployment("web"));
    original.toggle(true, SECRET);
    eventually(|| original.rollouts("Deployment", "web"), 1);

    // Kubernetes counts in whole seconds, and a backup is older than that.
    original.idle();

    let objects = [
        ("Secret", SECRET),
        ("Deployment", "web"),
        ("GitLabFeatureFlags", "ff"),
    ]
    .map(|(kind, name)| original.get(kind, name));
    let identity = json!({"uid": null, "resourceVersion": null, "namespace": null, "managedFields": null, "creationTimestamp": null});
    // Velero strips owners and starts with Secrets. A plain export keeps owners that no longer exist.
    for (strips_owners, order) in [
        (true, [0, 1, 2]),
        (true, [1, 0, 2]),
        (false, [0, 1, 2]),
        (false, [2, 1, 0]),
    ] {
        let team = crate::team();
        for at in order {
            let mut object = merged(
                objects[at].clone(),
                json!({"metadata": identity, "status": null}),
            );
            object["metadata"]["annotations"]
                .as_object_mut()
                .map(|annotations| annotations.remove("deployment.kubernetes.io/revision"));
            if strips_owners {
                object["metadata"]["ownerReferences"] = Value::Null;
            }
            let created = team
                .cluster
                .api
                .post(&team.path(object["kind"].as_str().unwrap(), ""), &object);
            assert!(
                created
                    .as_ref()
                    .err()
                    .is_none_or(|refusal| refusal.code == 409),
                "{created:?}"
            );
        }
        team.wait_for_reason("ff", "Synced");
        let uid = team.get("GitLabFeatureFlags", "ff")["metadata"]["uid"].take();
        eventually(
            || {
                team.get("Secret", SECRET)
                    .pointer("/metadata/ownerReferences/0/uid")
                    .cloned()
            },
            Some(uid),
        );
        original.idle();
        assert_eq!(
            (team.data(SECRET), team.env_from("Deployment", "web")),
            ("FF_NEW_UI=true".into(), "own,ff-secrets".into())
        );
        assert_eq!(team.rollouts("Deployment", "web"), 0, "{order:?}");
    }
}
