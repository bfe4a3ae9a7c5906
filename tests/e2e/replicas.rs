//! Two replicas: both admit, one writes.

use crate::{SECRET, operator, with_own_cluster};
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use testbed::gitlab::{PROJECT, event};
use testbed::manifests::deployment;
use testbed::{Api, Cluster, OPERATOR, Operator, Team, eventually, wait_for, wait_until};

/// The leader, and the follower.
fn pair(cluster: &Cluster) -> [Operator; 2] {
    let leader = operator(cluster, &[]);
    wait_until("a leader", || leader.is_leader());
    [leader, operator(cluster, &[])]
}

fn takes_over(follower: &Operator) {
    wait_for("the other replica to lead", 20, || {
        follower.is_leader().then_some(())
    });
}

#[test]
fn a_push_reaches_the_leader_and_a_killed_leader_is_replaced() {
    with_own_cluster(Cluster::installed, |cluster| {
        let [leader, follower] = pair(cluster);
        let team = Team::new(cluster);
        team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
        for (on, replica) in [(true, &follower), (false, &leader), (true, &follower)] {
            team.gitlab.set("new_ui", on);
            wait_until("the hook's token", || {
                replica.hook(&team.name, event(PROJECT)) == 202
            });
            eventually(|| team.data(SECRET), format!("FF_NEW_UI={on}"));
        }
        assert!(!follower.is_leader());
        // The follower may not have heard of the last value yet.
        team.wait_for_delivered("ff", "NoWorkloads");
        assert_eq!(team.admitted(&deployment("web")), "own,ff-secrets");

        drop(leader);
        team.gitlab.set("new_ui", false);
        takes_over(&follower);
        eventually(|| team.data(SECRET), "FF_NEW_UI=false");
        eventually(|| team.rollouts("Deployment", "web"), 1);
    });
}

#[test]
fn a_leader_that_was_paused_overwrites_nothing() {
    with_own_cluster(Cluster::installed, |cluster| {
        let [leader, follower] = pair(cluster);
        let team = Team::new(cluster);
        team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
        leader.process.signal("STOP");
        team.gitlab.set("new_ui", true);
        takes_over(&follower);
        eventually(|| team.status("ff")["enabledCount"].take(), 1);
        let secret = team.get("Secret", SECRET);

        // It wakes with the old list in hand, and a Secret that looks edited.
        leader.process.signal("CONT");
        wait_until("it to step down", || !leader.is_leader());
        team.flags("later", json!({}), "Synced");
        team.idle();
        assert_eq!(team.get("Secret", SECRET), secret);
        assert!(follower.is_leader() && !leader.is_leader());
    });
}

#[test]
fn no_admission_fails_while_the_ca_rotates_or_a_replica_stops() {
    with_own_cluster(Cluster::installed, |cluster| {
        let [leader, follower] = pair(cluster);
        let team = Team::new(cluster);
        let resource = team.resource("ff", json!({}));
        let path = team.path("GitLabFeatureFlags", "") + "?dryRun=All";
        let ca_path = Api::path("Secret", OPERATOR, &format!("{OPERATOR}-ca"));
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            // The API server keeps its connections, so new ones are tried as well.
            let stream = scope.spawn(|| {
                while !done.load(Relaxed) {
                    cluster.api.post(&path, &resource).unwrap();
                    assert_eq!(follower.review(cluster, "/mutate", "").unwrap().0, 400);
                }
            });
            let steps = scope.spawn(|| {
                let served = |replica: &Operator| {
                    replica.metric("glff_certificate_expiry_timestamp_seconds")
                };
                let old_ca = cluster.api.get(&ca_path)["data"].take();
                let old_certificates = [&leader, &follower].map(served);
                cluster.api.delete(&ca_path);
                wait_until("new certificates", || {
                    served(&leader) > old_certificates[0] && served(&follower) > old_certificates[1]
                });
                assert_ne!(
                    cluster.api.get(&ca_path)["data"]["ca.crt"],
                    old_ca["ca.crt"]
                );
                leader.stop();
                // Sooner than the Lease would run out.
                wait_for("the Lease to be handed over", 10, || {
                    follower.is_leader().then_some(())
                });
            });
            let steps = steps.join();
            done.store(true, Relaxed);
            assert!(stream.join().is_ok() && steps.is_ok());
        });
    });
}

#[test]
fn a_wiped_ca_bundle_is_filled_again() {
    with_own_cluster(Cluster::installed, |cluster| {
        let replicas = pair(cluster);
        let team = Team::new(cluster);
        let before = cluster.ca_bundle();
        cluster.edit_webhooks(|webhook| {
            _ = webhook["clientConfig"]
                .as_object_mut()
                .unwrap()
                .remove("caBundle")
        });
        eventually(|| cluster.ca_bundle(), before);
        wait_until("admission", || {
            team.try_apply(&team.resource("ff", json!({}))).is_ok()
        });
        for replica in replicas.iter() {
            wait_until("trust", || replica.review(cluster, "/mutate", "").is_ok());
        }
    });
}
