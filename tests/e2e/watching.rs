//! The leader's watch of Pods, and the debug log.

use crate::{SECRET, operator, with_own_cluster};
use serde_json::json;
use testbed::manifests::{deployment, merged, workload};
use testbed::proxy::{Call, Trouble};
use testbed::{Cluster, Team, assert_has, wait_until};

fn is_of_pods(call: &Call) -> bool {
    call.path.contains("/pods?") || call.path.contains("/jobs?")
}

fn native() -> serde_json::Value {
    json!({"reload": {"strategy": "Native", "minInterval": "0s"}})
}

#[test]
fn pods_are_listed_once_and_watched_only_while_their_namespace_has_something_of_ours() {
    with_own_cluster(Cluster::installed, |cluster| {
        let proxy = cluster.proxy();
        let operator = operator(cluster, &["--log-level=debug"]);
        let [team, _without_resources] = [(); 2].map(|()| Team::new(cluster));
        team.flags("ff", native(), "Synced");
        team.run(&deployment("web"));
        team.toggle(true, SECRET);
        wait_until("the rollout", || team.rollouts("Deployment", "web") == 1);
        team.idle();
        team.finish_rollout("web");
        team.wait_for_delivered("ff", "AllCurrent");
        let calls = proxy.calls(is_of_pods);
        let watches = calls.iter().filter(|call| call.is_watch()).count();
        assert_eq!((calls.len(), watches), (4, 2), "{calls:?}");
        assert!(calls.iter().all(|call| call.path.contains(&team.name)));

        let log = operator.log();
        let rolled = log.lines().find(|line| line.contains("rolls (Restarted)"));
        assert_has(rolled.unwrap(), &["Deployment", "web", "FF_NEW_UI"]);
        assert_has(
            &log,
            &[
                "our own patch for a rollout",
                "is written",
                "Delivered is AllCurrent",
            ],
        );
        team.idle();
        let settled = operator.log();
        team.idle();
        assert_eq!(operator.log(), settled, "a settled cluster logs nothing");

        team.delete("Deployment", "web");
        team.delete("GitLabFeatureFlags", "ff");
        wait_until("the watch to stop", || {
            let before = proxy.calls(is_of_pods).len();
            proxy.cut_watches();
            std::thread::sleep(std::time::Duration::from_secs(5));
            proxy.calls(is_of_pods).len() == before
        });
    });
}

#[test]
fn a_foreign_controllers_pod_that_no_webhook_told_of_counts_at_the_next_toggle() {
    with_own_cluster(Cluster::installed, |cluster| {
        let proxy = cluster.proxy();
        let _leader = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", native(), "Synced");
        team.wait_for_delivered("ff", "NoWorkloads");
        proxy.set_rule(|call| {
            call.path
                .contains("operator-push")
                .then_some(Trouble::Refuse(500))
                .filter(|_| call.method != "GET")
        });
        // The leader's webhook never sees this Pod, as if a follower had admitted it.
        cluster.edit_webhooks(|webhook| {
            webhook["objectSelector"] = json!({"matchExpressions": [{"key": "app", "operator": "NotIn", "values": ["other"]}]});
        });
        team.idle();
        let parent = team.apply(&json!({"kind": "ConfigMap", "metadata": {"name": "db"}}));
        let owner = json!({"apiVersion": "v1", "kind": "ConfigMap", "name": "db", "uid": parent["metadata"]["uid"], "controller": true});
        let own = json!({
            "metadata": {"labels": {"app": "other"}, "ownerReferences": [owner]},
            "spec": {"containers": [{"name": "web", "image": "web", "envFrom": [{"secretRef": {"name": SECRET}}]}]},
        });
        let pod = team.apply(&merged(workload("Pod", "db-0", json!({})), own));
        cluster.api.start_pod(&pod);
        team.idle();
        team.toggle(true, SECRET);
        team.wait_until_behind("ff", "db", "another controller owns it");
    });
}

#[test]
fn without_the_right_to_watch_pods_a_toggle_is_delivered_by_lists_and_the_log_says_so() {
    with_own_cluster(Cluster::installed, |cluster| {
        let refusal =
            |call: &Call| (is_of_pods(call) && call.is_watch()).then_some(Trouble::Refuse(403));
        cluster.proxy().set_rule(refusal);
        let operator = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", native(), "Synced");
        team.run(&deployment("web"));
        team.toggle(true, SECRET);
        wait_until("the rollout", || team.rollouts("Deployment", "web") == 1);
        team.finish_rollout("web");
        team.wait_for_delivered("ff", "AllCurrent");
        assert_eq!(operator.log().matches("we may not watch").count(), 1);
        assert_eq!(operator.admin("/readyz").0, 200);
    });
}
