//! The two promises: what a release stored opens whole, and an upgrade rolls nothing.

use crate::{operator, with_own_cluster};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use testbed::manifests::{data, env_from, template};
use testbed::{
    Api, Cluster, OPERATOR, Team, eventually, items, read, release, repository, wait_for,
};

/// An upgrade may try an open trial anew, so its resource, Secrets and workloads are left out.
fn untouched(recording: &Value) -> impl Iterator<Item = &Value> {
    let is_tried_anew = |object: &Value| {
        let name = object["metadata"]["name"].as_str().unwrap();
        name.starts_with("on-trial") || name == "waiting"
    };
    items(&recording["objects"])
        .iter()
        .filter(move |object| !is_tried_anew(object))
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
                json!(
                    ["flags", "rejected", "trial", "history"].map(|field| &object["status"][field])
                )
            }
            _ => template(&object).clone(),
        }
    };
    untouched(recording).map(current).collect()
}

fn rollouts(team: &Team, recording: &Value) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for object in untouched(recording) {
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

    // The release before still leads, while the Pods that need a webhook are made.
    let lease = json!({"holderIdentity": "earlier", "leaseDurationSeconds": 3600});
    cluster
        .api
        .apply(
            OPERATOR,
            &json!({"kind": "Lease", "metadata": {"name": OPERATOR}, "spec": lease}),
        )
        .unwrap();
    // The recorded orphan must not be due for removal, however old the recording.
    let _operator = operator(cluster, &["--removal-delay=36500d"]);
    for deployment in items(&recording["objects"])
        .iter()
        .filter(|one| release::needs_the_webhook(one, recording))
    {
        let name = deployment["metadata"]["name"].as_str().unwrap();
        team.patch("Deployment", name, json!({"spec": {"replicas": 1}}));
        team.finish_rollout(name);
    }
    cluster.api.delete(&Api::path("Lease", OPERATOR, OPERATOR));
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
        let untouched = [
            "never", "orphaned", "files", "formats", "held", "on-trial", "waiting",
        ];
        *count = u64::from(!untouched.contains(&name.as_str()));
    }
    eventually(|| rollouts(&team, recording), expected.clone());
    team.gitlab.wait_for_requests(9);
    assert_eq!(rollouts(&team, recording), expected);
    if release::has_a_trial_that_goes_on(recording) {
        the_open_trial_goes_on(&team);
    } else if expected.contains_key("held") {
        the_open_trial_begins_anew(&team, recording);
    }
}

fn the_open_trial_goes_on(team: &Team) {
    assert_eq!(team.status("held")["rejected"][0]["key"], "FF_RISKY");
    let names = ["on-trial", "waiting"];
    assert_eq!(names.map(|name| team.rollouts("Deployment", name)), [0, 0]);
    let pod = team.pods("on-trial").remove(0);
    assert!(env_from(&pod).contains("-secrets-trial-"));
    team.delete("Pod", pod["metadata"]["name"].as_str().unwrap());
    team.crash_new_pod("on-trial");
    team.wait_for_delivered("on-trial", "Reverted");
    assert_eq!(team.data("on-trial-secrets"), "FF_RISKY=false");
}

fn the_open_trial_begins_anew(team: &Team, recording: &Value) {
    assert_eq!(team.status("held")["rejected"][0]["key"], "FF_RISKY");
    assert_eq!(team.data("on-trial-secrets"), "FF_RISKY=false");
    // In format version 2, the Pods of both have started while the Secret had the untried value.
    let has_trial_secret = recording.to_string().contains("on-trial-secrets-trial-");
    for name in ["on-trial", "waiting"]
        .into_iter()
        .take(if has_trial_secret { 1 } else { 2 })
    {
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
    let upgrade = |file: std::path::PathBuf| {
        let recording = serde_json::from_str(&read(file)).unwrap();
        with_own_cluster(Cluster::installed, |cluster| {
            upgrade_from(&recording, cluster)
        });
    };
    // A thread's panic names its recording.
    std::thread::scope(|scope| {
        for file in recordings.into_iter().map(|entry| entry.unwrap().path()) {
            let thread = std::thread::Builder::new().name(file.display().to_string());
            thread.spawn_scoped(scope, move || upgrade(file)).unwrap();
        }
    });
}
