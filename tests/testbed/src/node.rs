//! The image and the chart on the real kubelet that `tests/node/node.sh` starts, and what its containers see.

use crate::manifests::{merged, workload};
use crate::{
    Api, Cluster, GitLab, OPERATOR, Team, eventually, items, repository, run, wait_for, wait_until,
};
use serde_json::{Value, json};
use std::process::Command;

/// The node's address, at which Pods reach a server of ours.
pub const NODE_ADDRESS: &str = "10.88.0.1";

/// Prints the flags that it started with, and ends at once when told to.
pub const PRINT_FLAGS: &str =
    "trap exit TERM; echo started with $(env | grep ^FF_); sleep 99999 & wait";

/// The same, but with `new_ui` it exits at once.
pub fn exits_when_on() -> String {
    format!("test $FF_NEW_UI = true && exit 3; {PRINT_FLAGS}")
}

/// Runs a shell line every second, and gives up at its first failure.
pub fn probe(line: &str) -> Value {
    json!({"exec": {"command": ["/bin/sh", "-c", line]}, "periodSeconds": 1, "timeoutSeconds": 5, "failureThreshold": 1})
}

/// Prints a file whenever it changes.
pub fn print_changes(file: &str) -> String {
    format!(
        r#"trap exit TERM; while :; do read -r now <{file}; [ "$now" = "$last" ] || echo "$now"; last=$now; usleep 50000; done"#
    )
}

pub struct Node {
    pub cluster: Cluster,
    /// Of every installation of the chart.
    values: Value,
}

impl Node {
    /// Builds an image of this binary, and installs the chart under the `restricted` Pod Security level.
    pub fn installed(binary: &str, values: Value) -> Self {
        let namespaces = crate::namespaces_of_this_run().unwrap_or_default();
        let node = Self {
            cluster: Cluster::of_node(),
            values: merged(json!({"namespaces": namespaces}), values),
        };
        node.cluster.add_namespaces(&namespaces);
        run(
            Command::new(repository("tests/node/build-image.sh"))
                .args([binary, "localhost/glff:test"]),
            "",
        )
        .ok();
        node.set_pod_security("restricted");
        node.install(json!({}));
        node
    }

    pub fn set_pod_security(&self, level: &str) {
        let labels = json!({"pod-security.kubernetes.io/enforce": level});
        self.cluster
            .api
            .apply(
                "",
                &json!({"kind": "Namespace", "metadata": {"name": OPERATOR, "labels": labels}}),
            )
            .unwrap();
    }

    /// Installs or upgrades the chart, with `values` laid over short waits. Returns Helm's notes.
    pub fn install(&self, values: Value) -> String {
        let base = json!({
            "image": {"registry": "localhost", "repository": "glff", "tag": "test", "pullPolicy": "Never"},
            "minRefreshInterval": "200ms", "removalDelay": "8s", "hook": {"enabled": true},
        });
        let line = format!("upgrade --install glff deploy/charts/{OPERATOR} -n {OPERATOR} -f -");
        let notes = self
            .cluster
            .helm(
                &line.split(' ').collect::<Vec<_>>(),
                &merged(merged(base, self.values.clone()), values).to_string(),
            )
            .ok();
        self.wait_for_operator();
        notes
    }

    /// Until only the newest Pods are left, and the API server reaches them.
    pub fn wait_for_operator(&self) {
        self.cluster
            .kubectl(
                &[
                    "-n",
                    OPERATOR,
                    "rollout",
                    "status",
                    "deployment",
                    "--timeout=120s",
                ],
                "",
            )
            .ok();
        wait_until("the old Pods to go", || {
            self.operator_pods()
                .iter()
                .all(|pod| pod["metadata"]["deletionTimestamp"].is_null())
        });
        self.cluster.wait_for_webhook();
    }

    pub fn without_operator(&self, meanwhile: impl FnOnce()) {
        let scale = |replicas: &str| {
            let line = [
                "-n",
                OPERATOR,
                "scale",
                "deployment",
                OPERATOR,
                "--replicas",
                replicas,
            ];
            self.cluster.kubectl(&line, "").ok();
        };
        scale("0");
        eventually(|| self.operator_pods().len(), 0);
        meanwhile();
        scale("2");
        self.wait_for_operator();
    }

    pub fn operator_pods(&self) -> Vec<Value> {
        items(&self.cluster.api.get(&Api::path("Pod", OPERATOR, ""))["items"]).to_vec()
    }

    pub fn team(&self) -> Team<'_> {
        let team = Team::with(
            &self.cluster,
            GitLab::start_on(NODE_ADDRESS),
            json!({"allowHttp": true}),
        );
        wait_for("its ServiceAccount", 60, || {
            team.get("ServiceAccount", "default").as_object().cloned()
        });
        team
    }
}

/// A workload that runs a shell script. `patch` is merged into its container.
pub fn running(kind: &str, name: &str, script: &str, patch: Value) -> Value {
    let container = json!({"name": "web", "image": "localhost/busybox:1", "command": ["/bin/sh", "-c", script]});
    workload(
        kind,
        name,
        json!({"spec": {"terminationGracePeriodSeconds": 1, "containers": [merged(container, patch)]}}),
    )
}

impl Team<'_> {
    /// Sends a feature flag event to one of the operator's Pods.
    pub fn push(&self, node: &Node) {
        let url = format!(
            "http://{}:8081/hooks/gitlab",
            node.operator_pods()[0]["status"]["podIP"].as_str().unwrap()
        );
        let request = crate::http()
            .build()
            .unwrap()
            .post(url)
            .header("X-Gitlab-Event", "Feature Flag Hook");
        let answer = request
            .header("X-Gitlab-Token", &self.name)
            .body(crate::gitlab::event(crate::gitlab::PROJECT))
            .send();
        assert_eq!(answer.unwrap().status(), 202);
    }

    /// When the last of a workload's containers printed its last line.
    pub fn last_printed_at(&self, workload: &str) -> std::time::SystemTime {
        let time = |pod: &Value| {
            let line = self.cluster.api.text(&format!(
                "{}/log?tailLines=1&timestamps=true",
                self.path("Pod", pod["metadata"]["name"].as_str()?)
            ));
            time::OffsetDateTime::parse(
                line.split(' ').next()?,
                &time::format_description::well_known::Rfc3339,
            )
            .ok()
        };
        self.pods(workload)
            .iter()
            .filter_map(time)
            .max()
            .unwrap()
            .into()
    }
    pub fn wait_until_available(&self, kind: &str, name: &str) {
        wait_until("every Pod to be new and available", || {
            let workload = self.get(kind, name);
            let status = &workload["status"];
            let is_seen = status["observedGeneration"] == workload["metadata"]["generation"];
            is_seen
                && ["replicas", "updatedReplicas", "availableReplicas"]
                    .iter()
                    .all(|count| status[count] == workload["spec"]["replicas"])
        });
    }
    /// The last line that each running container of a workload has printed.
    pub fn printed(&self, workload: &str) -> Vec<String> {
        let is_running =
            |pod: &&Value| pod["status"]["containerStatuses"][0]["state"]["running"].is_object();
        let last_line = |pod: &Value| {
            let path = self.path("Pod", pod["metadata"]["name"].as_str().unwrap());
            self.cluster
                .api
                .text(&format!("{path}/log?tailLines=1"))
                .trim()
                .to_owned()
        };
        self.pods(workload)
            .iter()
            .filter(is_running)
            .map(last_line)
            .collect()
    }
}
