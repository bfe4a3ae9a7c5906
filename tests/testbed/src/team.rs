//! One team: a namespace in the environment `dev`, with a GitLab and a cluster store of its own.

use crate::gitlab::{PROJECT, TOKEN};
use crate::manifests::{self, merged};
use crate::{Api, Cluster, GitLab, OPERATOR, Output, Refusal, eventually, items, wait_for};
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;

pub struct Team<'a> {
    pub cluster: &'a Cluster,
    /// Of the namespace, the store, and the token's Secret.
    pub name: String,
    /// Its project starts with one flag, `new_ui`, which is off.
    pub gitlab: GitLab,
}

impl<'a> Team<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self::with(cluster, GitLab::start(), json!({}))
    }

    /// `store` is merged into the store's spec.
    pub fn with(cluster: &'a Cluster, gitlab: GitLab, store: Value) -> Self {
        Self {
            cluster,
            name: format!("team{}-dev", cluster.teams.fetch_add(1, Relaxed)),
            gitlab,
        }
        .set_up(store)
    }

    /// In a namespace of this name, which no other test may use.
    pub fn named(cluster: &'a Cluster, name: &str) -> Self {
        Self {
            cluster,
            name: name.into(),
            gitlab: GitLab::start(),
        }
        .set_up(json!({}))
    }

    fn set_up(self, store: Value) -> Self {
        let team = self;
        let cluster = team.cluster;
        team.gitlab.set("new_ui", false);
        cluster
            .api
            .apply(
                "",
                &json!({"kind": "Namespace", "metadata": {"name": team.name}}),
            )
            .unwrap();
        team.set_token(TOKEN);
        team.set_store(store);
        team
    }

    pub fn set_token(&self, token: &str) {
        let secret = json!({"kind": "Secret", "metadata": {"name": self.name}, "stringData": {"token": format!("{token}\n"), "hook": self.name}});
        self.cluster.api.apply(OPERATOR, &secret).unwrap();
    }

    /// The store takes pushes whose token is the team's name.
    pub fn set_store(&self, patch: Value) {
        let spec = json!({
            "url": self.gitlab.url, "caBundle": self.gitlab.ca, "auth": {"secretRef": {"name": self.name}},
            "webhookSecretRef": {"name": self.name, "key": "hook"},
        });
        let spec = merged(json!({}), merged(spec, patch));
        self.cluster
            .api
            .apply("", &json!({"kind": "ClusterGitLabStore", "metadata": {"name": self.name}, "spec": spec}))
            .unwrap();
    }

    /// A resource that polls often, selects `app: portal` and restarts without delay. `patch` is merged into its spec.
    pub fn resource(&self, name: &str, patch: Value) -> Value {
        let spec = json!({
            "storeRef": {"name": self.name}, "gitlabProjectId": PROJECT, "refreshInterval": "500ms",
            "inject": {"podSelector": {"matchLabels": {"app": "portal"}}},
            "reload": {"strategy": "Native", "minInterval": "0s", "maxConcurrent": 100},
        });
        json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabFeatureFlags", "metadata": {"name": name}, "spec": merged(spec, patch)})
    }

    /// Applies a resource, and waits for this reason.
    #[track_caller]
    pub fn flags(&self, name: &str, patch: Value, reason: &str) {
        self.apply(&self.resource(name, patch));
        self.wait_for_reason(name, reason);
    }

    pub fn try_apply(&self, object: &Value) -> Result<Value, Refusal> {
        self.cluster.api.apply(&self.name, object)
    }

    /// Applies an object, and waits until a workload's controller has seen it. A template that changes sooner gets no
    /// revision, and `rollouts` would then count one too few.
    #[track_caller]
    pub fn apply(&self, object: &Value) -> Value {
        let applied = self.try_apply(object).unwrap();
        let kind = applied["kind"].as_str().unwrap();
        let has_revisions = ["Deployment", "StatefulSet", "DaemonSet"].contains(&kind);
        if has_revisions && self.cluster.runs_controllers() {
            let name = applied["metadata"]["name"].as_str().unwrap();
            crate::wait_until("the controller", || {
                is_seen_by_its_controller(&self.get(kind, name))
            });
        }
        applied
    }

    /// Applies a workload, and returns what its `envFrom` was admitted with.
    #[track_caller]
    pub fn admitted(&self, workload: &Value) -> String {
        manifests::env_from(&self.apply(workload))
    }

    pub fn path(&self, kind: &str, name: &str) -> String {
        Api::path(kind, &self.name, name)
    }

    pub fn get(&self, kind: &str, name: &str) -> Value {
        self.cluster.api.get(&self.path(kind, name))
    }

    pub fn list(&self, kind: &str) -> Vec<Value> {
        items(&self.get(kind, "")["items"]).to_vec()
    }

    #[track_caller]
    pub fn patch(&self, kind: &str, name: &str, patch: Value) -> Value {
        self.cluster
            .api
            .patch(&self.path(kind, name), &patch)
            .unwrap()
    }

    /// Works once for a resource, as only a new value fetches.
    pub fn force_sync(&self, resource: &str) {
        let annotations = json!({"gitlab-feature-flags.icvr.xyz/force-sync": "1"});
        self.patch(
            "GitLabFeatureFlags",
            resource,
            json!({"metadata": {"annotations": annotations}}),
        );
    }

    pub fn delete(&self, kind: &str, name: &str) {
        self.cluster.api.delete(&self.path(kind, name));
    }

    pub fn kubectl(&self, line: &str, input: &Value) -> Output {
        self.cluster.kubectl(
            &["-n", &self.name]
                .into_iter()
                .chain(line.split(' '))
                .collect::<Vec<_>>(),
            &input.to_string(),
        )
    }

    pub fn status(&self, resource: &str) -> Value {
        self.get("GitLabFeatureFlags", resource)["status"].take()
    }

    /// Returns the Ready condition's message.
    #[track_caller]
    pub fn wait_for_reason(&self, resource: &str, reason: &str) -> String {
        let mut ready = Value::Null;
        let current = || {
            let mut object = self.get("GitLabFeatureFlags", resource);
            let is_current =
                object["status"]["observedGeneration"] == object["metadata"]["generation"];
            ready = object
                .pointer_mut("/status/conditions/0")
                .map(Value::take)
                .unwrap_or_default();
            if is_current && ready["reason"] == reason {
                reason.into()
            } else {
                ready.to_string()
            }
        };
        eventually(current, reason);
        ready["message"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn wait_until_behind(&self, resource: &str, workload: &str, reason: &str) {
        let is_it = |behind: &Value| {
            behind["name"] == workload && behind["reason"].as_str().unwrap().contains(reason)
        };
        crate::wait_until(reason, || {
            items(&self.status(resource)["workloads"]["behind"])
                .iter()
                .any(is_it)
        });
    }

    /// Returns the Delivered condition's message.
    #[track_caller]
    pub fn wait_for_delivered(&self, resource: &str, reason: &str) -> String {
        let delivered = || self.status(resource)["conditions"][1].clone();
        let mut last = Value::Null;
        eventually(
            || {
                last = delivered();
                if last["reason"] == reason {
                    reason.into()
                } else {
                    last.to_string()
                }
            },
            reason,
        );
        last["message"].as_str().unwrap().into()
    }

    pub fn trial_secrets(&self) -> Vec<String> {
        let name = |secret: Value| secret["metadata"]["name"].as_str().unwrap().to_owned();
        self.list("Secret")
            .into_iter()
            .map(name)
            .filter(|name| name.contains("-trial-"))
            .collect()
    }

    /// By the ResourceQuota `none`.
    pub fn forbid_more_secrets(&self) {
        let count = json!({"secrets": self.list("Secret").len().to_string()});
        self.apply(&json!({"kind": "ResourceQuota", "metadata": {"name": "none"}, "spec": {"hard": count}}));
        self.patch(
            "ResourceQuota",
            "none/status",
            json!({"status": {"hard": count, "used": count}}),
        );
        let (path, probe) = (
            self.path("Secret", "") + "?dryRun=All",
            json!({"metadata": {"name": "probe"}}),
        );
        crate::wait_until("the quota", || {
            self.cluster.api.post(&path, &probe).is_err()
        });
    }

    pub fn is_orphan(&self, secret: &str) -> bool {
        self.get("Secret", secret)["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/orphaned-at"].is_string()
    }

    /// Waits until a workload keeps a Secret from the garbage collector.
    pub fn wait_until_kept(&self, secret: &str, workload: &str) {
        crate::wait_until("the owner", || {
            items(&self.get("Secret", secret)["metadata"]["ownerReferences"])
                .iter()
                .any(|owner| owner["name"] == workload)
        });
    }

    pub fn warnings(&self, resource: &str) -> Vec<String> {
        items(&self.status(resource)["warnings"])
            .iter()
            .map(|warning| warning["reason"].as_str().unwrap().into())
            .collect()
    }

    pub fn label_namespace(&self, labels: Value) {
        self.cluster
            .api
            .patch(
                &Api::path("Namespace", "", &self.name),
                &json!({"metadata": {"labels": labels}}),
            )
            .unwrap();
    }

    pub fn data(&self, secret: &str) -> String {
        manifests::data(&self.get("Secret", secret))
    }

    /// Sets `new_ui` in GitLab, and waits for it in a Secret. Then in status, which shows that the webhook knows too.
    #[track_caller]
    pub fn toggle(&self, on: bool, secret: &str) {
        self.gitlab.set("new_ui", on);
        crate::wait_until("the toggle to arrive", || {
            self.data(secret).contains(&format!("FF_NEW_UI={on}"))
        });
        let owner = self.get("Secret", secret)["metadata"]["ownerReferences"][0]["name"].take();
        let is_it = |flag: &Value| flag["key"] == "FF_NEW_UI" && flag["value"] == on;
        crate::wait_until("its status", || {
            items(&self.status(owner.as_str().unwrap())["flags"])
                .iter()
                .any(is_it)
        });
    }

    pub fn env_from(&self, kind: &str, name: &str) -> String {
        manifests::env_from(&self.get(kind, name))
    }

    pub fn pods(&self, workload: &str) -> Vec<Value> {
        items(
            &self.cluster.api.get(&format!(
                "{}?labelSelector=workload%3D{workload}",
                self.path("Pod", "")
            ))["items"],
        )
        .to_vec()
    }

    /// How often a workload has rolled, by its controller's count.
    pub fn rollouts(&self, kind: &str, name: &str) -> u64 {
        let revision = |object: Value| {
            if let Some((_, key)) = [
                ("Deployment", "deployment.kubernetes.io/revision"),
                ("Rollout", "rollout.argoproj.io/revision"),
            ]
            .iter()
            .find(|(known, _)| *known == kind)
            {
                return object["metadata"]["annotations"][key]
                    .as_str()?
                    .parse()
                    .ok();
            }
            let revisions = self.list("ControllerRevision").into_iter();
            let own = revisions.filter(|revision| {
                revision["metadata"]["ownerReferences"][0]["uid"] == object["metadata"]["uid"]
            });
            own.filter_map(|revision| revision["revision"].as_u64())
                .max()
        };
        wait_for("the controller", 60, || {
            Some(self.get(kind, name))
                .filter(is_seen_by_its_controller)
                .and_then(revision)
        }) - 1
    }

    /// Does the kubelet's part for a workload's Pods that have not started, and returns how many it has.
    pub fn start_pods(&self, workload: &str) -> usize {
        let pods = self.pods(workload);
        for pod in pods
            .iter()
            .filter(|pod| pod["status"]["phase"] == "Pending")
        {
            self.cluster.api.start_pod(pod);
        }
        pods.len()
    }

    /// Does the kubelet's part for a workload's new Pod, which keeps crashing.
    pub fn crash_new_pod(&self, workload: &str) {
        let is_new = |pod: &Value| pod["status"]["phase"] == "Pending";
        let pod = wait_for("the new Pod", 60, || {
            self.pods(workload).into_iter().find(is_new)
        });
        let container = json!({
            "name": "web", "image": "", "imageID": "", "ready": false, "restartCount": 2,
            "state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": {"terminated": {"exitCode": 3}},
        });
        let path = format!("{}/status", pod["metadata"]["name"].as_str().unwrap());
        let status = json!({"status": {"phase": "Running", "containerStatuses": [container]}});
        self.patch("Pod", &path, status);
    }

    /// Applies a Deployment, and has it running.
    pub fn run(&self, deployment: &Value) {
        self.apply(deployment);
        self.finish_rollout(deployment["metadata"]["name"].as_str().unwrap());
    }

    /// Does the kubelet's part until a Deployment has rolled out.
    pub fn finish_rollout(&self, name: &str) {
        crate::wait_until("the rollout", || {
            self.start_pods(name);
            let deployment = self.get("Deployment", name);
            let status = &deployment["status"];
            let wanted = &deployment["spec"]["replicas"];
            status["observedGeneration"] == deployment["metadata"]["generation"]
                && ["replicas", "updatedReplicas", "availableReplicas"]
                    .iter()
                    .all(|count| *wanted == status[count].as_u64().unwrap_or(0))
        });
    }

    /// Plays Reloader for one Deployment, as if the Secret held `data`.
    pub fn reload(&self, deployment: &str, secret: &str, data: &str) {
        let path = self.path("Deployment", deployment) + "?fieldManager=Reloader";
        let patch = manifests::reloader_patch(secret, data);
        self.cluster
            .api
            .call(
                reqwest::Method::PATCH,
                &path,
                "strategic-merge-patch+json",
                Some(&patch),
            )
            .unwrap();
    }

    /// Our Events about an object, as `Reason: note` lines, each as often as it happened.
    pub fn events(&self, name: &str) -> String {
        let ours = |event: &Value| {
            event["involvedObject"]["name"] == name && event["reportingComponent"] == "glff"
        };
        let line = |event: Value| {
            format!(
                "{}: {}\n",
                event["reason"].as_str().unwrap(),
                event["message"].as_str().unwrap()
            )
            .repeat(event["series"]["count"].as_u64().unwrap_or(1) as usize)
        };
        self.list("Event")
            .into_iter()
            .filter(ours)
            .map(line)
            .collect()
    }

    /// Events are sent in the background. Returns them once they hold all of `parts`.
    #[track_caller]
    pub fn wait_for_events(&self, name: &str, parts: &[&str]) -> String {
        let has_all = |events: &String| parts.iter().all(|part| events.contains(part));
        wait_for(&format!("Events with {parts:?}"), 60, || {
            Some(self.events(name)).filter(has_all)
        })
    }

    /// How many writes the operator has made in this namespace.
    pub fn writes(&self) -> usize {
        self.cluster.writes(&format!("/namespaces/{}/", self.name))
    }

    /// Has the operator sync a new resource and backfill a workload here. Both loops have then seen all that came before.
    pub fn wait_for_both_loops(&self) {
        const WITNESS_PROJECT: u64 = 9999;
        let name = format!("witness{:x}", fastrand::u32(..));
        let labels = json!({"app": name});
        self.gitlab
            .project(WITNESS_PROJECT, |project| project.set("seen", true));
        self.apply(&manifests::workload(
            "CronJob",
            &name,
            json!({"metadata": {"labels": labels}}),
        ));
        let spec = json!({"gitlabProjectId": WITNESS_PROJECT, "refreshInterval": "1h", "inject": {"podSelector": {"matchLabels": labels}}});
        self.flags(&name, spec, "Synced");
        eventually(
            || self.env_from("CronJob", &name),
            format!("own,{name}-secrets"),
        );
    }

    /// How often the operator has listed the Pods of this namespace.
    pub fn pod_lists(&self) -> usize {
        self.cluster
            .audit_of(&format!("/namespaces/{}/pods?", self.name))
            .len()
    }

    /// Lets the operator poll a few times, which is ample for it to do whatever it would.
    pub fn idle(&self) {
        self.gitlab.wait_for_requests(3);
    }
}

fn is_seen_by_its_controller(workload: &Value) -> bool {
    // Argo writes the observed generation as a string.
    let observed = workload["status"]["observedGeneration"].to_string();
    observed.trim_matches('"').parse().ok() == workload["metadata"]["generation"].as_u64()
}

impl Drop for Team<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                self.kubectl("get glff,deployments,events -o wide", &Value::Null)
                    .stdout
            );
        } else {
            let refused = self
                .cluster
                .audit_of(r#""authorization.k8s.io/decision":"forbid""#);
            assert!(refused.is_empty(), "the shipped RBAC refused {refused:?}");
        }
        // So that the operator stops polling for a test that is over.
        let _ = self.cluster.api.call(
            reqwest::Method::DELETE,
            &Api::path("ClusterGitLabStore", "", &self.name),
            "json",
            None,
        );
    }
}
