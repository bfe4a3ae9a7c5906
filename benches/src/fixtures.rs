//! The objects that the benchmark sends and stores.

use crate::load::Endpoint;
use crate::machine::CpuMeter;
use serde_json::{Value, json};
use std::process::Command;
use std::time::{Duration, Instant};
use testbed::manifests::merged;
use testbed::{Api, Cluster, GitLab, OPERATOR, Operator, read, repository};

/// Of the recorded reviews.
pub const NAMESPACE: &str = "docs-dev";
pub const HOOK_TOKEN: &str = "hook";
const FLAGS_A_PROJECT: usize = 20;

pub fn review(name: &str) -> String {
    read(repository(&format!("tests/reviews/deployment-{name}.json")))
}

pub fn object_in(review: &str) -> Value {
    serde_json::from_str::<Value>(review).unwrap()["request"]["object"].take()
}

/// Grown by containers, each of which has to be read and patched.
pub fn ten_times(review: &str) -> String {
    let mut large: Value = serde_json::from_str(review).unwrap();
    while large.to_string().len() < 10 * review.len() {
        let containers = large["request"]["object"]["spec"]["template"]["spec"]["containers"]
            .as_array_mut()
            .unwrap();
        containers.push(merged(
            containers[0].clone(),
            json!({"name": format!("web-{}", containers.len())}),
        ));
    }
    large.to_string()
}

/// Grown to 11 kB by what a larger application has: variables, mounts, annotations and a sidecar.
pub fn with_many_settings(review: &str) -> String {
    let mut review: Value = serde_json::from_str(review).unwrap();
    let template = &mut review["request"]["object"]["spec"]["template"];
    template["metadata"]["annotations"] = json!({"prometheus.io/scrape": "true", "prometheus.io/port": "9090", "checksum/config": "5".repeat(64)});
    let containers = template["spec"]["containers"].as_array_mut().unwrap();
    containers.push(merged(containers[0].clone(), json!({"name": "proxy"})));
    let variable = |n: usize| match n % 5 {
        0 => {
            json!({"name": format!("PASSWORD_{n}"), "valueFrom": {"secretKeyRef": {"name": "credentials", "key": format!("key-{n}")}}})
        }
        _ => {
            json!({"name": format!("SETTING_{n}"), "value": format!("https://service-{n}.example.com")})
        }
    };
    containers[0]["env"]
        .as_array_mut()
        .unwrap()
        .extend((0..35).map(variable));
    let mount = |n| json!({"name": format!("config-{n}"), "mountPath": format!("/etc/config-{n}")});
    containers[0]["volumeMounts"]
        .as_array_mut()
        .unwrap()
        .extend((0..3).map(mount));
    let volume = |n| json!({"name": format!("config-{n}"), "configMap": {"name": format!("config-{n}"), "defaultMode": 420}});
    template["spec"]["volumes"]
        .as_array_mut()
        .unwrap()
        .extend((0..3).map(volume));
    review.to_string()
}

/// With the defaults, and a selector for the Pods of `app`.
pub fn resource(app: &str, project: usize) -> Value {
    let selector = json!({"matchLabels": {"app.kubernetes.io/instance": NAMESPACE, "app.kubernetes.io/name": app}});
    let spec = json!({"storeRef": {"name": "icvr"}, "gitlabProjectId": project, "inject": {"podSelector": selector}});
    json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabFeatureFlags", "metadata": {"name": app}, "spec": spec})
}

pub fn add_namespace(cluster: &Cluster, name: &str, labels: Value) {
    cluster
        .api
        .post(
            &Api::path("Namespace", "", ""),
            &json!({"metadata": {"name": name, "labels": labels}}),
        )
        .unwrap();
}

/// The store `icvr`, with projects numbered from 1.
pub fn add_store(cluster: &Cluster, projects: usize) -> GitLab {
    let gitlab = GitLab::start_private();
    for id in 1..=projects {
        gitlab.project(id as u64, |project| {
            for n in 0..FLAGS_A_PROJECT {
                project.set(&format!("feature_flag_{n}"), n % 2 == 1);
            }
        });
    }
    let tokens = json!({"token": testbed::gitlab::TOKEN, "hook": HOOK_TOKEN});
    cluster
        .api
        .apply(
            OPERATOR,
            &json!({"kind": "Secret", "metadata": {"name": "gitlab"}, "stringData": tokens}),
        )
        .unwrap();
    let spec = json!({"url": gitlab.url, "caBundle": gitlab.ca, "auth": {"secretRef": {"name": "gitlab"}}, "webhookSecretRef": {"name": "gitlab", "key": "hook"}});
    cluster
        .api
        .apply(
            "",
            &json!({"kind": "ClusterGitLabStore", "metadata": {"name": "icvr"}, "spec": spec}),
        )
        .unwrap();
    gitlab
}

/// Runs `glff serve` with its defaults.
pub fn serve(cluster: &Cluster, mut glff: Command) -> (Operator, Endpoint) {
    let operator = Operator::launch(cluster, glff.arg("serve"));
    let endpoint = Endpoint {
        port: operator.port,
        trusted: cluster.ca_bundle(),
    };
    (operator, endpoint)
}

/// Returns when the operator last used the CPU, once it has used next to none for a second.
pub fn settled(operator: &Operator) -> Instant {
    let mut meter = CpuMeter::start(operator.process.id());
    let mut busy_at = Instant::now();
    while busy_at.elapsed() < Duration::from_secs(1) {
        if meter.used() > Duration::from_millis(20) {
            meter = CpuMeter::start(operator.process.id());
            busy_at = Instant::now();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    busy_at
}

/// How many resources are in sync, by a scrape.
pub fn synced(operator: &Operator) -> usize {
    operator
        .admin("/metrics")
        .1
        .matches("reason=\"Synced\"")
        .count()
}

/// Calls `work` for each number below `count`, a few at a time.
pub fn in_parallel(count: usize, work: impl Fn(usize) + Sync) {
    const THREADS: usize = 8;
    let work = &work;
    std::thread::scope(|scope| {
        for first in 0..THREADS {
            scope.spawn(move || (first..count).step_by(THREADS).for_each(work));
        }
    });
}
