//! Plain calls to the API server, far cheaper than kubectl.

use reqwest::Method;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};

#[derive(Clone)]
pub struct Api {
    pub(crate) client: reqwest::blocking::Client,
    pub server: String,
    pub(crate) token: String,
}

#[derive(Debug)]
pub struct Refusal {
    /// 0 if there was no answer.
    pub code: u16,
    pub message: String,
}

fn api_version(kind: &str) -> &'static str {
    match kind {
        "Deployment" | "StatefulSet" | "DaemonSet" | "ReplicaSet" | "ControllerRevision" => {
            "apps/v1"
        }
        "Job" | "CronJob" => "batch/v1",
        "Rollout" => "argoproj.io/v1alpha1",
        "Lease" => "coordination.k8s.io/v1",
        "Role" | "RoleBinding" | "ClusterRole" | "ClusterRoleBinding" => {
            "rbac.authorization.k8s.io/v1"
        }
        _ if kind.contains("GitLab") => "icvr.xyz/v1alpha1",
        _ if kind.contains("Webhook") || kind.contains("AdmissionPolicy") => {
            "admissionregistration.k8s.io/v1"
        }
        _ => "v1",
    }
}

impl Api {
    /// An empty namespace stands for the cluster, and an empty name for the collection.
    pub fn path(kind: &str, namespace: &str, name: &str) -> String {
        let version = api_version(kind);
        let lower = kind.to_lowercase();
        let plural = lower.strip_suffix('y').map_or_else(
            || format!("{}s", lower.trim_end_matches('s')),
            |stem| format!("{stem}ies"),
        );
        let root = if version == "v1" { "api" } else { "apis" };
        let scope = if namespace.is_empty() {
            String::new()
        } else {
            format!("/namespaces/{namespace}")
        };
        format!("/{root}/{version}{scope}/{plural}/{name}")
            .trim_end_matches('/')
            .into()
    }

    /// Waits while the API server asks for patience, as it does while a cache of its own fills.
    pub fn call(
        &self,
        method: Method,
        path: &str,
        kind: &str,
        body: Option<&Value>,
    ) -> Result<Value, Refusal> {
        let is_final =
            |answer: &Result<Value, Refusal>| !matches!(answer, Err(Refusal { code: 429, .. }));
        crate::wait_for("an answer other than 429", 60, || {
            Some(self.send(method.clone(), path, kind, body)).filter(is_final)
        })
    }

    fn send(
        &self,
        method: Method,
        path: &str,
        kind: &str,
        body: Option<&Value>,
    ) -> Result<Value, Refusal> {
        let request = self
            .client
            .request(method, format!("{}{path}", self.server))
            .bearer_auth(&self.token);
        let request = request
            .header("content-type", format!("application/{kind}"))
            .body(body.map(Value::to_string).unwrap_or_default());
        let response = request.send().map_err(|error| Refusal {
            code: 0,
            message: format!("{error:?}"),
        })?;
        let status = response.status();
        let answer = response.json::<Value>().unwrap_or_default();
        let message = answer["message"].as_str().unwrap_or_default().into();
        if status.is_success() {
            Ok(answer)
        } else {
            Err(Refusal {
                code: status.as_u16(),
                message,
            })
        }
    }

    /// Null if there is no such object.
    pub fn get(&self, path: &str) -> Value {
        self.call(Method::GET, path, "json", None)
            .or_else(|refusal| {
                if refusal.code == 404 {
                    Ok(Value::Null)
                } else {
                    Err(refusal)
                }
            })
            .unwrap()
    }

    /// For what is not JSON, such as a container's log. Empty if it cannot be had yet.
    pub fn text(&self, path: &str) -> String {
        let response = self
            .client
            .get(format!("{}{path}", self.server))
            .bearer_auth(&self.token)
            .send()
            .unwrap();
        if response.status().is_success() {
            response.text().unwrap()
        } else {
            String::new()
        }
    }

    /// Each object of a collection that changes from now on, for ten minutes.
    pub fn watch(&self, collection: &str) -> impl Iterator<Item = Value> + use<> {
        let version =
            self.get(&format!("{collection}?limit=1"))["metadata"]["resourceVersion"].take();
        let url = format!(
            "{}{collection}?watch=true&timeoutSeconds=600&resourceVersion={}",
            self.server,
            version.as_str().unwrap()
        );
        let lines = BufReader::new(
            self.client
                .get(url)
                .bearer_auth(&self.token)
                .timeout(std::time::Duration::from_secs(600))
                .send()
                .unwrap(),
        )
        .lines();
        lines.map_while(|line| {
            Some(serde_json::from_str::<Value>(&line.ok()?).ok()?["object"].take())
        })
    }

    /// Does the kubelet's part.
    pub fn start_pod(&self, pod: &Value) {
        let now = time::OffsetDateTime::now_utc()
            .replace_nanosecond(0)
            .unwrap();
        let now = now
            .format(&time::format_description::well_known::Rfc3339)
            .unwrap();
        let container = |container: &Value| json!({"name": container["name"], "image": "", "imageID": "", "restartCount": 0, "ready": true, "state": {"running": {"startedAt": now}}});
        let containers: Value = crate::items(&pod["spec"]["containers"])
            .iter()
            .map(container)
            .collect();
        let running = json!({"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}], "containerStatuses": containers}});
        let [namespace, name] =
            ["namespace", "name"].map(|field| pod["metadata"][field].as_str().unwrap());
        let _ = self.patch(
            &format!("{}/status", Self::path("Pod", namespace, name)),
            &running,
        );
    }

    /// Starts each new Pod of a namespace at once, for ten minutes or until the cluster ends.
    pub fn keep_starting_pods(&self, namespace: &str) {
        let (api, pods) = (self.clone(), self.watch(&Self::path("Pod", namespace, "")));
        let is_new = |pod: &Value| pod["status"]["phase"] == "Pending";
        // The API server ends a watch that is read too slowly.
        let (sender, new_pods) = std::sync::mpsc::channel();
        std::thread::spawn(move || pods.filter(is_new).try_for_each(|pod| sender.send(pod)));
        std::thread::spawn(move || new_pods.into_iter().for_each(|pod| api.start_pod(&pod)));
    }

    pub fn post(&self, path: &str, object: &Value) -> Result<Value, Refusal> {
        self.call(Method::POST, path, "json", Some(object))
    }

    /// The object needs a kind and a name. Its apiVersion is filled in.
    pub fn apply(&self, namespace: &str, object: &Value) -> Result<Value, Refusal> {
        let kind = object["kind"].as_str().unwrap();
        let mut object = object.clone();
        object["apiVersion"] = api_version(kind).into();
        let path = Self::path(
            kind,
            namespace,
            object["metadata"]["name"].as_str().unwrap(),
        );
        self.call(
            Method::PATCH,
            &format!("{path}?fieldManager=testbed&force=true"),
            "apply-patch+yaml",
            Some(&object),
        )
    }

    /// An array is sent as a JSON patch, and an object as a merge patch.
    pub fn patch(&self, path: &str, patch: &Value) -> Result<Value, Refusal> {
        self.call(
            Method::PATCH,
            path,
            if patch.is_array() {
                "json-patch+json"
            } else {
                "merge-patch+json"
            },
            Some(patch),
        )
    }

    pub fn delete(&self, path: &str) {
        self.call(
            Method::DELETE,
            &format!("{path}?propagationPolicy=Background"),
            "json",
            None,
        )
        .unwrap();
    }
}
