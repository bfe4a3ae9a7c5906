//! What a release stored in a cluster: recorded once from its binary, and put back for every later one to open.

use crate::gitlab::flag;
use crate::manifests::{merged, workload};
use crate::{Api, Cluster, OPERATOR, Operator, Team, eventually, read, run, wait_until};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;

const CA_SECRET: &str = "gitlab-feature-flags-operator-ca";
/// In the order in which they are put back.
const KINDS: [&str; 6] = [
    "GitLabFeatureFlags",
    "Secret",
    "Deployment",
    "StatefulSet",
    "DaemonSet",
    "CronJob",
];

/// The projects of the resources `held` and `on-trial`. In each, the flag `risky` is on.
const HELD_PROJECT: u64 = 2;
const TRIAL_PROJECT: u64 = 3;

/// The project of the resource `formats`.
const AUDIENCE_PROJECT: u64 = 4;

fn set_audiences(team: &Team, share: &str) {
    let rollout = json!({"rollout": share, "groupId": "default", "stickiness": "userId"});
    let flags = [
        ("named", "userWithId", json!({"userIds": "user-1,user-2"})),
        ("share--dev", "flexibleRollout", rollout),
    ];
    let flags = flags.map(|(name, strategy, parameters)| {
        (name.into(), flag(name, true, "dev", strategy, parameters))
    });
    team.gitlab
        .project(AUDIENCE_PROJECT, |project| project.flags.extend(flags));
}

fn selecting(app: &str, spec: Value) -> Value {
    merged(
        json!({"inject": {"podSelector": {"matchLabels": {"app": app}}}}),
        spec,
    )
}

fn selected(kind: &str, name: &str, app: &str, template: Value) -> Value {
    workload(
        kind,
        name,
        merged(json!({"metadata": {"labels": {"app": app}}}), template),
    )
}

/// Takes a release through every way in which it marks an object, and returns what it stored.
pub fn record(binary: &Path) -> Value {
    let cluster = Cluster::installed();
    let operator = Operator::start(&cluster, binary, &["--min-refresh-interval=200ms"]);
    let team = Team::new(&cluster);
    record_a_hold_and_a_trial(&team);
    set_audiences(&team, "10");
    let versions = json!([{"since": "1.4", "stage": "Beta"}, {"since": "2.0", "stage": "Beta"}]);
    let resources = [
        ("native", json!({})),
        (
            "reloader",
            json!({"reload": {"strategy": "Reloader", "grace": "3s"}}),
        ),
        ("in-pods", json!({"inject": {"mode": "Pod"}})),
        ("files", json!({"inject": {"as": "Files"}})),
        (
            "formats",
            json!({"gitlabProjectId": AUDIENCE_PROJECT, "inject": {"as": "Files", "formats": ["Flagd", "Unleash"]}}),
        ),
        ("never", json!({"reload": {"strategy": "None"}})),
        (
            "versioned",
            json!({"flags": [{"name": "new_ui", "versions": versions}, {"name": "done", "stage": "GA"}]}),
        ),
    ];
    let own_entry = json!({"name": "web", "image": "registry.example.com/web:1", "envFrom": [{"secretRef": {"name": "native-secrets"}}]});
    team.apply(&selected("Deployment", "backfilled", "native", json!({})));
    for (name, spec) in &resources {
        team.flags(name, selecting(name, spec.clone()), "Synced");
        let version = json!({"metadata": {"labels": {"app.kubernetes.io/version": "1.5"}}});
        team.apply(&selected("Deployment", name, name, version));
    }
    for kind in &KINDS[3..] {
        team.apply(&selected(kind, &kind.to_lowercase(), "native", json!({})));
    }
    set_audiences(&team, "25");
    team.toggle(true, "reloader-secrets");
    team.reload("reloader", "reloader-secrets", "FF_NEW_UI=true");
    team.idle();

    let named =
        json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/inject": "late"}}});
    team.apply(&selected("Deployment", "named-early", "none", named));
    team.flags("late", json!({"inject": null}), "Synced");
    team.apply(&selected(
        "Deployment",
        "own-entry",
        "other",
        json!({"spec": {"containers": [own_entry]}}),
    ));
    let both = json!({"matchLabels": null, "matchExpressions": [{"key": "app", "operator": "In", "values": ["native", "other"]}]});
    team.flags("native", json!({"inject": {"podSelector": both}}), "Synced");

    team.flags("deleted", selecting("deleted", json!({})), "Synced");
    team.apply(&selected("Deployment", "orphaned", "deleted", json!({})));
    team.idle();
    team.delete("GitLabFeatureFlags", "deleted");
    wait_until("the orphan", || team.is_orphan("deleted-secrets"));
    eventually(|| team.rollouts("Deployment", "backfilled"), 2);
    team.idle();
    operator.stop();

    let mut objects = Vec::new();
    for kind in KINDS {
        for object in team.list(kind) {
            objects.push(without_identity(merged(object, json!({"kind": kind}))));
        }
    }
    let ca = cluster.api.get(&Api::path("Secret", OPERATOR, CA_SECRET));
    // No private key is committed. `restore` makes one of the same type.
    let ca = without_identity(merged(ca, json!({"data": {"ca.key": ""}})));
    json!({"objects": objects, "ca": ca})
}

/// Leaves one key held, and one on trial in the first of two workloads.
fn record_a_hold_and_a_trial(team: &Team) {
    let set_risky = |on| {
        for project in [HELD_PROJECT, TRIAL_PROJECT] {
            team.gitlab
                .project(project, |project| project.set("risky", on));
        }
    };
    set_risky(false);
    for (name, project) in [("held", HELD_PROJECT), ("on-trial", TRIAL_PROJECT)] {
        let reload = json!({"onFailure": "Revert", "soak": "1h"});
        let spec = json!({"gitlabProjectId": project, "reload": reload});
        team.flags(name, selecting(name, spec), "Synced");
        team.run(&selected("Deployment", name, name, json!({})));
    }
    team.run(&selected("Deployment", "waiting", "on-trial", json!({})));
    // A start within a second or two of a change cannot be told from one after it.
    team.gitlab.wait_for_requests(24);
    set_risky(true);
    team.crash_new_pod("held");
    team.wait_for_delivered("held", "Reverted");
    for (name, rollouts) in [("held", 2), ("on-trial", 1)] {
        eventually(|| team.rollouts("Deployment", name), rollouts);
        team.finish_rollout(name);
    }
    team.wait_until_behind("on-trial", "on-trial", "reload.soak");
}

fn without_identity(object: Value) -> Value {
    let metadata = json!({
        "uid": null, "resourceVersion": null, "namespace": null, "managedFields": null, "creationTimestamp": null,
        "generation": null, "annotations": {"deployment.kubernetes.io/revision": null},
    });
    let status = if object["kind"] == KINDS[0] {
        object["status"].clone()
    } else {
        Value::Null
    };
    merged(object, json!({"metadata": metadata, "status": status}))
}

/// Its Pods get their flags, or those of a trial, only as they are admitted.
pub fn needs_the_webhook(workload: &Value, recording: &Value) -> bool {
    let annotations = &crate::manifests::template(workload)["metadata"]["annotations"];
    let checksum = annotations["gitlab-feature-flags.icvr.xyz/checksum"].as_str();
    annotations["gitlab-feature-flags.icvr.xyz/pod-secrets"].is_string()
        || checksum.is_some_and(|checksum| checksum.contains('/'))
        || (workload["metadata"]["name"] == "on-trial"
            && workload["kind"] == "Deployment"
            && has_a_trial_that_goes_on(recording))
}

/// From version 0.3.0 on, an open trial stores its checksums, so an upgrade need not begin it anew.
pub fn has_a_trial_that_goes_on(recording: &Value) -> bool {
    crate::items(&recording["objects"]).iter().any(|object| {
        let record = &object["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/guard"];
        let record: Value = serde_json::from_str(record.as_str().unwrap_or("{}")).unwrap();
        record["openTrial"]["checksums"].is_object()
    })
}

/// Puts a recording into a team's namespace. No operator may be running, so a workload whose Pods get their flags from
/// the webhook has no replicas yet.
pub fn restore(team: &Team, recording: &Value) {
    let cluster = team.cluster;
    cluster.edit_webhooks(|webhook| webhook["failurePolicy"] = "Ignore".into());
    team.gitlab.set("new_ui", true);
    set_audiences(team, "25");
    for project in [HELD_PROJECT, TRIAL_PROJECT] {
        team.gitlab
            .project(project, |project| project.set("risky", true));
    }
    for mut object in crate::items(&recording["objects"]).iter().cloned() {
        let kind = object["kind"].as_str().unwrap().to_owned();
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        if let Some(store) = object.pointer_mut("/spec/storeRef/name") {
            *store = team.name.clone().into();
        }
        if needs_the_webhook(&object, recording) {
            object["spec"]["replicas"] = 0.into();
        }
        object["metadata"]["ownerReferences"].take();
        wait_until("the webhook to be passed by", || {
            cluster.api.post(&team.path(&kind, ""), &object).is_ok()
        });
        if object["status"].is_object() {
            team.patch(
                &kind,
                &format!("{name}/status"),
                json!({"status": object["status"]}),
            );
        }
    }
    // Owners have new uids, which are known only once every object is back.
    for object in crate::items(&recording["objects"]) {
        restore_owners(team, object);
    }
    cluster
        .api
        .apply(OPERATOR, &with_new_key(cluster, recording["ca"].clone()))
        .unwrap();
}

fn restore_owners(team: &Team, recorded: &Value) {
    let Value::Array(mut owners) = recorded["metadata"]["ownerReferences"].clone() else {
        return;
    };
    for owner in &mut owners {
        let restored = team.get(
            owner["kind"].as_str().unwrap(),
            owner["name"].as_str().unwrap(),
        );
        owner["uid"] = restored["metadata"]["uid"].clone();
    }
    team.patch(
        recorded["kind"].as_str().unwrap(),
        recorded["metadata"]["name"].as_str().unwrap(),
        json!({"metadata": {"ownerReferences": owners}}),
    );
}

/// Signs the recorded certificate anew, with its subject and extensions, so that it has a key and has not expired.
fn with_new_key(cluster: &Cluster, secret: Value) -> Value {
    let recorded = BASE64_STANDARD
        .decode(secret["data"]["ca.crt"].as_str().unwrap())
        .unwrap();
    let key = cluster.files.write(
        "ca.key",
        rcgen::KeyPair::generate().unwrap().serialize_pem(),
    );
    let certificate = run(
        Command::new("openssl")
            .args(["x509", "-days", "365", "-signkey"])
            .arg(&key),
        recorded,
    )
    .ok();
    let data = json!({"ca.crt": BASE64_STANDARD.encode(certificate), "ca.key": BASE64_STANDARD.encode(read(key))});
    merged(secret, json!({"data": data}))
}
