//! The two promises: what a release stored opens whole, and an upgrade rolls nothing.

use crate::{operator, with_own_cluster};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use testbed::manifests::{data, env_from, template};
use testbed::{
    Api, Cluster, OPERATOR, Team, eventually, items, read, release, repository, wait_for,
};

/// The resource with the open trial, its Secret and its workloads. An upgrade from format version 2 tries that change anew.
fn is_on_trial(object: &Value) -> bool {
    ["on-trial", "on-trial-secrets", "waiting"]
        .contains(&object["metadata"]["name"].as_str().unwrap())
}

/// The template of each workload, and the data of each Secret.
fn templates_and_values(team: &Team, recording: &Value) -> Vec<Value> {
    let current = |recorded: &Value| {
        let object = team.get(
            recorded["kind"].as_str().unwrap(),
            recorded["metadata"]["name"].as_str().unwrap(),
        );
        match recorded["kind"].as_str() {
            Some("Secret") => data(&object).into(),
            Some("GitLabFeatureFlags") => {
                json!([object["status"]["flags"], object["status"]["rejected"]])
            }
            _ => template(&object).clone(),
        }
    };
    let untouched = items(&recording["objects"])
        .iter()
        .filter(|object| !is_on_trial(object));
    untouched.map(current).collect()
}

fn rollouts(team: &Team, recording: &Value) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for object in items(&recording["objects"])
        .iter()
        .filter(|object| !is_on_trial(object))
    {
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
        expected.len() >= 11 && expected.values().all(|count| *count == 0),
        "{expected:?}"
    );

    team.toggle(false, "native-secrets");
    for (name, count) in &mut expected {
        let untouched = ["never", "orphaned", "files", "held"];
        *count = u64::from(!untouched.contains(&name.as_str()));
    }
    eventually(|| rollouts(&team, recording), expected.clone());
    team.gitlab.wait_for_requests(9);
    assert_eq!(rollouts(&team, recording), expected);
    if expected.contains_key("held") {
        the_open_trial_still_gets_its_verdict(&team);
    }
}

fn the_open_trial_still_gets_its_verdict(team: &Team) {
    assert_eq!(team.status("held")["rejected"][0]["key"], "FF_RISKY");
    assert_eq!(team.data("on-trial-secrets"), "FF_RISKY=false");
    // Here the Pods of both have started while the Secret had the untried value.
    for name in ["on-trial", "waiting"] {
        eventually(|| team.rollouts("Deployment", name), 1);
        team.finish_rollout(name);
    }
    let first = wait_for("the first workload", 60, || {
        let is_joined = |name: &&str| {
            team.pods(name)
                .iter()
                .any(|pod| env_from(pod).contains("-secrets-trial-"))
        };
        ["on-trial", "waiting"].into_iter().find(is_joined)
    });
    assert_eq!(
        team.status("on-trial")["trial"]["keys"],
        json!([{"key": "FF_RISKY", "value": true}])
    );
    team.crash_new_pod(first);
    team.wait_for_delivered("on-trial", "Reverted");
    assert_eq!(team.data("on-trial-secrets"), "FF_RISKY=false");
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
