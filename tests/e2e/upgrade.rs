//! The two promises: what a release stored opens whole, and an upgrade rolls nothing.

use crate::{operator, with_own_cluster};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use testbed::manifests::{data, template};
use testbed::{Api, Cluster, OPERATOR, Team, eventually, items, read, release, repository};

/// The template of each workload, and the data of each Secret.
fn templates_and_values(team: &Team, recording: &Value) -> Vec<Value> {
    let current = |recorded: &Value| {
        let object = team.get(
            recorded["kind"].as_str().unwrap(),
            recorded["metadata"]["name"].as_str().unwrap(),
        );
        match recorded["kind"].as_str() {
            Some("Secret") => data(&object).into(),
            Some("GitLabFeatureFlags") => object["status"]["flags"].clone(),
            _ => template(&object).clone(),
        }
    };
    items(&recording["objects"]).iter().map(current).collect()
}

fn rollouts(team: &Team, recording: &Value) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for object in items(&recording["objects"]) {
        let name = object["metadata"]["name"].as_str().unwrap();
        if let Some(kind @ ("Deployment" | "StatefulSet" | "DaemonSet")) = object["kind"].as_str() {
            counts.insert(name.to_owned(), team.rollouts(kind, name));
        }
    }
    counts
}

fn upgrade_from(recording: &Value, cluster: &Cluster) {
    let team = Team::new(cluster);
    release::restore(&team, recording);
    let ca = || {
        cluster
            .api
            .get(&Api::path("Secret", OPERATOR, &format!("{OPERATOR}-ca")))
    };
    let stored_ca = ca();
    let stored = templates_and_values(&team, recording);

    for deployment in team.list("Deployment") {
        team.finish_rollout(deployment["metadata"]["name"].as_str().unwrap());
    }

    // The recorded orphan must not be due for removal, however old the recording.
    let _operator = operator(cluster, &["--removal-delay=36500d"]);
    team.patch("Deployment", "in-pods", json!({"spec": {"replicas": 1}}));
    team.finish_rollout("in-pods");
    team.wait_for_both_loops();
    // Past the recorded `grace`.
    team.gitlab.wait_for_requests(9);
    assert_eq!(templates_and_values(&team, recording), stored);
    assert_eq!(ca(), stored_ca);
    assert!(
        data(&stored_ca).contains(&cluster.ca_bundle()),
        "the webhooks trust another CA"
    );
    let mut expected = rollouts(&team, recording);
    assert!(
        expected.len() == 11 && expected.values().all(|count| *count == 0),
        "{expected:?}"
    );

    team.toggle(false, "native-secrets");
    for (name, count) in &mut expected {
        *count = u64::from(!["never", "orphaned"].contains(&name.as_str()));
    }
    eventually(|| rollouts(&team, recording), expected.clone());
    team.gitlab.wait_for_requests(9);
    assert_eq!(rollouts(&team, recording), expected);
}

#[test]
fn what_each_release_stored_opens_unchanged_and_the_next_toggle_is_one_rollout() {
    let recordings: Vec<_> = std::fs::read_dir(repository("tests/releases"))
        .unwrap()
        .collect();
    assert!(!recordings.is_empty());
    for entry in recordings {
        let recording = serde_json::from_str(&read(entry.unwrap().path())).unwrap();
        with_own_cluster(Cluster::installed, |cluster| {
            upgrade_from(&recording, cluster)
        });
    }
}
