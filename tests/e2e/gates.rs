//! Each of the operator's own gates, at its default and then the other way.

use crate::{SECRET, assert_has, operator, with_own_cluster};
use serde_json::json;
use testbed::gitlab::Fault;
use testbed::manifests::{deployment, workload};
use testbed::{Cluster, Team, eventually};

#[test]
fn each_gate_switches_its_feature() {
    with_own_cluster(Cluster::installed, |cluster| {
        let usual = operator(cluster, &[]);
        let team = Team::new(cluster);
        let versions = json!([{"name": "new_ui", "versions": [{"since": "1.0", "stage": "Beta"}]}]);
        let gated = json!({"inject": {"mode": "Pod", "podSelector": null}, "reload": {"strategy": "Native"}, "flags": versions});
        let reloaded = json!({"reload": {"strategy": "Reloader", "grace": "0s"}});
        team.apply(&deployment("early"));
        team.flags("stored", gated.clone(), "Synced");
        team.flags("ff", reloaded.clone(), "Synced");
        team.flags(
            "mistyped",
            json!({"gitlabProjectId": 7, "inject": null}),
            "ProjectNotFound",
        );
        assert_eq!(
            team.admitted(&workload("Pod", "first", json!({}))),
            "own,ff-secrets"
        );
        eventually(|| team.rollouts("Deployment", "early"), 1);
        team.toggle(true, SECRET);
        eventually(|| team.rollouts("Deployment", "early"), 2);
        assert_eq!(team.data("stored-secrets-v1-0-0"), "FF_NEW_UI=true");
        usual.stop();

        team.finish_rollout("early");
        team.apply(&deployment("missed"));
        let flipped = "PodInjection=false,Backfill=false,NativeRollout=false,VersionedFlags=false,Preflight=true";
        let operator = operator(
            cluster,
            &[
                "--feature-gates",
                flipped,
                "--allowed-gitlab-hosts=127.0.0.1",
            ],
        );
        assert_has(&operator.log(), &[flipped]);
        assert_eq!(
            operator.metric(r#"glff_feature_enabled{name="Preflight",stage="Alpha"}"#),
            Some(1.0)
        );
        assert_eq!(team.admitted(&workload("Pod", "second", json!({}))), "own");
        team.wait_until_behind("ff", "missed", "Backfill gate is off");
        team.toggle(false, SECRET);
        team.wait_until_behind("ff", "early", "NativeRollout gate is off");
        team.idle();
        assert_eq!(
            ["early", "missed"].map(|name| team.rollouts("Deployment", name)),
            [2, 0]
        );
        eventually(|| team.status("stored")["featureGates"].take(), json!(null));

        team.patch(
            "GitLabFeatureFlags",
            "stored",
            json!({"spec": {"refreshInterval": "1s"}}),
        );
        let denial = |spec| {
            team.try_apply(&team.resource("new", spec))
                .unwrap_err()
                .message
        };
        assert_has(
            &denial(gated),
            &[
                "spec.inject.mode",
                "spec.reload.strategy",
                "spec.flags[0].versions",
            ],
        );
        let mistyped = json!({"gitlabProjectId": 7, "reload": null});
        assert_has(
            &denial(mistyped.clone()),
            &["spec.gitlabProjectId: ProjectNotFound"],
        );
        team.gitlab.fail(Fault::Hang);
        team.apply(&team.resource("new", mistyped));

        let spec =
            json!({"url": "https://gitlab.example.com", "auth": {"secretRef": {"name": "none"}}});
        let store = team
            .try_apply(&json!({"kind": "GitLabStore", "metadata": {"name": "own"}, "spec": spec}));
        assert_has(&store.unwrap_err().message, &["spec.url"]);
    });
}
