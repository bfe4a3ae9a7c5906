//! The API server is slow, throttles, refuses us, or goes back in time.

use crate::{SECRET, assert_has, operator, with_own_cluster};
use serde_json::json;
use std::time::Duration;
use testbed::manifests::deployment;
use testbed::proxy::{Call, Trouble};
use testbed::{Api, Cluster, OPERATOR, Operator, Team, eventually, wait_for, wait_until};

const SECRETS: &str = "/api/v1/secrets";

fn a_secret_that_is_created_during_a_slow_list_follows_gitlab(cluster: &Cluster) {
    let proxy = cluster.proxy();
    let team = Team::new(cluster);
    let lists = || proxy.calls(|call| call.lists(SECRETS)).len();
    let before = lists();
    proxy.set_rule(|call| {
        call.lists(SECRETS)
            .then_some(Trouble::Delay(Duration::from_secs(6)))
    });
    proxy.cut_watches();
    wait_until("the list", || lists() > before);
    team.flags("ff", json!({}), "Synced");
    team.wait_for_both_loops();
    team.toggle(true, SECRET);
    assert!(
        cluster
            .audit_of(&team.name)
            .iter()
            .all(|entry| !(entry.verb == "create" && entry.code == 409))
    );
}

fn a_stale_cache_is_mended_by_the_write_that_conflicts(cluster: &Cluster) {
    let proxy = cluster.proxy();
    let team = Team::new(cluster);
    team.flags("ff", json!({}), "Synced");
    let is_watch = |call: &Call| call.is_watch() && call.path.starts_with(SECRETS);
    let before = proxy.calls(is_watch).len();
    proxy.set_rule(move |call| is_watch(call).then_some(Trouble::Silence));
    proxy.cut_watches();
    wait_until("the silent watch", || proxy.calls(is_watch).len() > before);
    team.patch(
        "Secret",
        SECRET,
        json!({"metadata": {"labels": {"unseen": "edit"}}}),
    );
    team.gitlab.set("new_ui", true);
    wait_for("the toggle", 30, || {
        (team.data(SECRET) == "FF_NEW_UI=true").then_some(())
    });
    team.delete("Secret", SECRET);
    team.gitlab.set("new_ui", false);
    wait_for("the Secret", 30, || {
        (team.data(SECRET) == "FF_NEW_UI=false").then_some(())
    });
    proxy.set_rule(|_| None);
    proxy.cut_watches();
}

fn a_write_that_keeps_failing_is_never_reported_as_synced(cluster: &Cluster) {
    for code in [409, 500] {
        let team = Team::new(cluster);
        team.flags("ff", json!({}), "Synced");
        let path = team.path("Secret", SECRET);
        cluster.proxy().set_rule(move |call| {
            (call.method == "PATCH" && call.path.starts_with(&path))
                .then_some(Trouble::Refuse(code))
        });
        team.gitlab.set("new_ui", true);
        assert_has(
            &team.wait_for_reason("ff", "SecretWriteFailed"),
            &[&code.to_string()],
        );
        cluster.proxy().set_rule(|_| None);
        team.wait_for_reason("ff", "Synced");
        assert_eq!(team.data(SECRET), "FF_NEW_UI=true");
    }
}

fn one_lease_request_that_hangs_does_not_end_the_term(cluster: &Cluster, operator: &Operator) {
    let is_renewal = |call: &Call| call.method == "PATCH" && call.path.contains("/leases/");
    let before = cluster.proxy().calls(is_renewal).len();
    let mut trouble = Some(Trouble::Hang);
    cluster
        .proxy()
        .set_rule(move |call| trouble.take_if(|_| is_renewal(call)));
    wait_until("renewals past the deadline", || {
        cluster.proxy().calls(is_renewal).len() > before + 5
    });
    assert_has(&operator.log(), &["the Lease cannot be renewed"]);
    assert!(!operator.log().contains("lost the Lease"));
}

#[test]
fn a_leader_gets_through_slow_lists_stale_caches_and_lost_requests() {
    with_own_cluster(Cluster::installed, |cluster| {
        cluster.proxy();
        let operator = operator(cluster, &[]);
        a_secret_that_is_created_during_a_slow_list_follows_gitlab(cluster);
        a_stale_cache_is_mended_by_the_write_that_conflicts(cluster);
        a_write_that_keeps_failing_is_never_reported_as_synced(cluster);
        one_lease_request_that_hangs_does_not_end_the_term(cluster, &operator);
    });
}

#[test]
fn a_start_waits_for_a_slow_list_and_asks_for_a_throttled_page_again_when_told() {
    with_own_cluster(Cluster::installed, |cluster| {
        let labels = json!({"reconcile.gitlab-feature-flags.icvr.xyz/managed": "true"});
        for n in 0..600 {
            cluster
                .api
                .post(
                    &Api::path("Secret", "default", ""),
                    &json!({"metadata": {"name": format!("s{n}"), "labels": labels}}),
                )
                .unwrap();
        }
        let mut pages = 0;
        cluster.proxy().set_rule(move |call| {
            pages += usize::from(call.lists(SECRETS));
            if call.lists("/api/v1/namespaces") {
                Some(Trouble::Delay(Duration::from_secs(16)))
            } else {
                (call.lists(SECRETS) && pages % 3 == 0).then_some(Trouble::Throttle(3))
            }
        });
        let _operator = operator(cluster, &[]);
        let pages = cluster.proxy().calls(|call| call.lists(SECRETS));
        assert_eq!(pages[2].path, pages[3].path);
        assert!(pages[3].at - pages[2].at >= Duration::from_secs(3));
        assert_eq!(
            pages
                .iter()
                .filter(|page| page.path.contains("continue=&"))
                .count(),
            1
        );
    });
}

#[test]
fn a_replica_whose_token_is_void_stops_admitting_and_then_asks_to_be_restarted() {
    with_own_cluster(Cluster::installed, |cluster| {
        let proxy = cluster.proxy();
        let operator = operator(cluster, &[]);
        cluster
            .api
            .delete(&Api::path("ServiceAccount", OPERATOR, OPERATOR));
        cluster.kubeconfig_of(OPERATOR, OPERATOR);
        // An open watch would last up to a minute more.
        wait_until("the first refusal", || {
            operator.log().contains("Unauthorized")
        });
        proxy.cut_watches();
        eventually(|| operator.admin("/readyz").0, 503);
        let review = testbed::read(testbed::repository("tests/reviews/pod-create.json"));
        assert_eq!(operator.review(cluster, "/mutate", review).unwrap().0, 503);
        assert_eq!(operator.admin("/healthz").0, 200);
        eventually(|| operator.admin("/healthz").0, 503);
    });
}

#[test]
fn after_a_restore_of_etcd_new_resources_are_seen_and_secrets_follow_gitlab() {
    with_own_cluster(Cluster::installed, |cluster| {
        let _operator = operator(cluster, &[]);
        let team = Team::new(cluster);
        team.flags("ff", json!({}), "Synced");
        team.apply(&deployment("web"));
        cluster.back_up_etcd();
        team.flags("lost", json!({"inject": null}), "Synced");
        for n in 0..500 {
            team.patch(
                "Secret",
                "lost-secrets",
                json!({"metadata": {"labels": {"n": n.to_string()}}}),
            );
        }
        team.toggle(true, SECRET);
        cluster.stop_controllers();
        cluster.restore_etcd();
        cluster.wait_for_webhook();
        eventually(|| team.data(SECRET), "FF_NEW_UI=true");
        team.flags("lost", json!({"inject": null}), "Synced");
        team.toggle(false, "lost-secrets");
    });
}
