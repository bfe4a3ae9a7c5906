//! Plays the loop, the webhook and a cluster against each other, with no API server and no clock.

mod client;
mod controllers;
mod epilogues;
mod excuse;
mod kubelet;
mod noisy;
mod prometheus;
mod reloader;
mod stories;

use super::{Effects, Memory, decide, decide_due, later};
use crate::api::whole_seconds;
use crate::controllers::workloads::pass;
use crate::model::state::{Indexed, NamespaceIndex};
use crate::model::workload::{Kind, PodSummary};
use crate::testing::{Scene, merged};
use client::SimulatedClient;
use jiff::Timestamp;
pub use kubelet::{App, EXITS_LATE, FILLS_THE_DISK};
use kubelet::{Pod, Weather};
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::task::{Context, Waker};
use std::time::Duration;
use testbed::items;
use testbed::manifests::{data, template};

#[derive(Default)]
pub struct Simulation {
    pub scene: Scene,
    pub memory: Memory,
    /// Workloads by name. The index never shows those of a kind that we do not know.
    pub objects: BTreeMap<String, Value>,
    pub rollouts: BTreeMap<String, usize>,
    pub pods: Vec<Pod>,
    /// The Pods that a kubelet has just evicted. They are deleted a step later, as a StatefulSet does it.
    evicted: Vec<Pod>,
    pub jobs: Vec<Value>,
    /// The workloads whose new Pods do not start until a test says so.
    pub stalled: BTreeSet<&'static str>,
    /// How many seconds the node's clock is ahead.
    pub clock_offset: i64,
    pub is_webhook_down_for_pods: bool,
    pub is_operator_down: bool,
    /// The index decides on all of it at once.
    pub is_small: bool,
    pub weather: Weather,
    pub prometheus: prometheus::Prometheus,
    /// The workloads that can make no Pods.
    pub over_quota: BTreeSet<&'static str>,
    /// By workload.
    pub apps: BTreeMap<&'static str, App>,
    pub usual_app: App,
    pub refusing: Option<&'static str>,
    pub has_tight_budget: bool,
    /// It does not answer verdicts until a test says so.
    pub is_sync_loop_late: bool,
    pub patches: usize,
    /// The loop has decided this many groups.
    pub decisions: usize,
    /// The Secrets of all trials so far.
    pub trials: BTreeSet<String>,
    /// All that the resources' target Secrets have ever held.
    pub accepted: BTreeSet<String>,
    pub passes: usize,
    pub rejections: usize,
    pub evictions: usize,
    /// What each delivery would have added to `glff_delivery_seconds`.
    pub delivery_times: Vec<Duration>,
    pods_made: usize,
    /// What `toggle` last set for each resource.
    gitlab: BTreeMap<String, String>,
    /// The template that each workload last made Pods from.
    active_templates: BTreeMap<String, Value>,
    /// The namespace as the loop last saw it, or `None` at the start of a term.
    namespace_index: Option<NamespaceIndex>,
    /// The Pods and Jobs as the watch last gave them to that index.
    watched: BTreeMap<(&'static Kind, String), Value>,
}

impl Simulation {
    /// Creates or replaces a workload.
    pub fn apply(&mut self, manifest: &Value) {
        self.write(manifest.clone(), "kubectl");
    }

    pub fn patch(&mut self, name: &str, patch: Value, field_manager: &str) {
        self.write(merged(self.objects[name].clone(), patch), field_manager);
    }

    fn write(&mut self, object: Value, field_manager: &str) {
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        let old = self.objects.get(&name);
        let new = if self.is_operator_down {
            object
        } else {
            self.scene.review(&object, old, field_manager).0
        };
        let has_rolled = old.is_some_and(|old| template(old) != template(&new));
        *self.rollouts.entry(name).or_default() += usize::from(has_rolled);
        self.store(new);
    }

    /// Stores a workload without calling the webhook.
    pub fn store(&mut self, mut object: Value) {
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        let created = self
            .objects
            .get(&name)
            .map(|old| old["metadata"]["creationTimestamp"].clone());
        object["metadata"]["creationTimestamp"] =
            created.unwrap_or(json!(whole_seconds(self.scene.now)));
        object["metadata"]["uid"] = format!("uid-of-{name}").into();
        object["status"] = self.status_of(&object);
        if object["kind"] != "ReplicaSet" {
            // The API server fills that in.
            let spec = json!({"spec": {"replicas": controllers::replicas(&object)}});
            self.scene.store_workload(&merged(object.clone(), spec));
        }
        self.objects.insert(name, object);
    }

    /// Deletes a workload with its Pods, as `kubectl delete --cascade=foreground` does.
    pub fn delete_workload(&mut self, name: &str) {
        self.pods.retain(|pod| pod.workload != name);
        self.active_templates.remove(name);
        let uid = self.objects.remove(name).unwrap()["metadata"]["uid"].take();
        self.scene
            .namespace
            .workloads
            .retain(|key, _| *key.name != *name);
        self.scene.collect_garbage(&uid);
    }

    /// A workload as its user would see it, without what the API server adds.
    pub fn manifest(&self, name: &str) -> Value {
        merged(
            self.objects[name].clone(),
            json!({"metadata": {"uid": null, "creationTimestamp": null}, "status": null}),
        )
    }

    /// Or else a diff by dry run, such as Argo CD's, would show a change that nobody has made.
    #[track_caller]
    pub fn assert_applying_again_changes_nothing(&self) {
        for object in self.objects.values() {
            assert_eq!(&self.scene.update(object, object), object);
        }
    }

    /// Like the scene's `fill`, but the sync loop also answers each step of a trial.
    pub fn toggle(&mut self, resource: &str, flags: &str) {
        self.gitlab.insert(resource.into(), flags.into());
        self.sync(resource);
    }

    pub fn sync(&mut self, resource: &str) {
        if let Some(flags) = self.gitlab.get(resource) {
            self.scene.fill(resource, flags);
            self.trials.extend(self.trial_secrets());
            let target = self.scene.secrets.get(&format!("{resource}-secrets"));
            self.accepted.extend(target.map(data));
        }
    }

    /// Returns the names of the trials' Secrets that exist.
    pub fn trial_secrets(&self) -> Vec<String> {
        self.scene
            .secrets
            .keys()
            .filter(|name| name.contains("-trial-"))
            .cloned()
            .collect()
    }

    pub fn restart_operator(&mut self) {
        self.memory = Memory::default();
        self.namespace_index = None;
        self.watched.clear();
        self.scene
            .namespace
            .secrets
            .retain(|_, secret| secret.deleted_at.is_none());
    }

    /// Forbids or allows restarts for a Secret, by Reloader's annotation.
    pub fn forbid_restarts(&mut self, workload: &str, is_forbidden: bool) {
        let annotations = json!({"reloader.stakater.com/auto": is_forbidden.then_some("false")});
        self.patch(
            workload,
            json!({"metadata": {"annotations": annotations}}),
            "kubectl",
        );
    }

    /// Edits one of our annotations on the Secret of the resource `a` while no operator runs.
    pub fn edit_record(&mut self, name: &str, edit: impl Fn(&str) -> Option<&str>) {
        let stored = self.scene.secrets["a-secrets"]["metadata"]["annotations"][name]
            .as_str()
            .and_then(edit);
        let patch = json!({"metadata": {"annotations": {name: stored}}});
        self.scene.namespace.secrets.remove("a-secrets");
        self.scene.patch_secret("a-secrets", patch);
        self.restart_operator();
        self.sync("a");
    }

    /// Does what Flagger does at a promotion: the workload's template and Secret go to its stable twin.
    pub fn promote(&mut self, workload: &str) {
        let copy = json!({"data": self.scene.secrets["a-secrets"]["data"]});
        self.scene.secrets.insert("a-secrets-primary".into(), copy);
        let template = template(&self.objects[workload]).to_string();
        let template =
            template.replace(r#"{"name":"a-secrets"}"#, r#"{"name":"a-secrets-primary"}"#);
        let template = merged(
            serde_json::from_str(&template).unwrap(),
            json!({"metadata": {"labels": {"app": "portal-primary"}}}),
        );
        let owner = json!({"kind": "Canary", "name": workload, "controller": true});
        let metadata = json!({"name": format!("{workload}-primary"), "ownerReferences": [owner]});
        self.apply(
            &json!({"kind": "Deployment", "metadata": metadata, "spec": {"template": template}}),
        );
    }

    /// The messages of a resource's warnings of this reason.
    pub fn warnings(&self, resource: &str, reason: &str) -> Vec<&str> {
        let warnings = items(&self.scene.resources[resource]["status"]["warnings"]).iter();
        warnings
            .filter(|one| one["reason"] == reason)
            .filter_map(|one| one["message"].as_str())
            .collect()
    }

    /// The reason of a resource's Delivered condition.
    pub fn delivered(&self, resource: &str) -> &str {
        self.scene.resources[resource]["status"]["conditions"][1]["reason"]
            .as_str()
            .unwrap_or_default()
    }

    /// Each workload that a resource's status names, as `name: reason`.
    pub fn behind(&self, resource: &str) -> Vec<String> {
        let behind = items(&self.scene.resources[resource]["status"]["workloads"]["behind"]);
        behind
            .iter()
            .map(|one| {
                format!(
                    "{}: {}",
                    one["name"].as_str().unwrap(),
                    one["reason"].as_str().unwrap()
                )
            })
            .collect()
    }

    /// Brings the index up to date as the watches would, and queues what has changed.
    fn deliver_changes(&mut self) -> NamespaceIndex {
        let new = if self.is_small {
            NamespaceIndex::default
        } else {
            NamespaceIndex::always_linked
        };
        let mut index = self.namespace_index.take().unwrap_or_else(new);
        let mut changed = self.scene.update_index(&mut index);
        let pods = self
            .pods
            .iter()
            .chain(&self.evicted)
            .map(|pod| (Kind::named("", "Pod"), pod.to_json(self.clock_offset)));
        let jobs = self
            .jobs
            .iter()
            .map(|job| (Kind::named("batch", "Job"), job.clone()));
        let name = |json: &Value| json["metadata"]["name"].as_str().unwrap().to_owned();
        let present = pods
            .chain(jobs)
            .map(|(kind, json)| ((kind.unwrap(), name(&json)), json));
        let mut before = std::mem::replace(&mut self.watched, present.collect());
        for (key @ (kind, name), json) in &self.watched {
            if before.remove(key).as_ref() != Some(json) {
                let read = PodSummary::parse(kind, &json.to_string());
                changed.extend(index.set_pod(kind, name[..].into(), read));
            }
        }
        for (kind, name) in before.into_keys() {
            changed.extend(index.set_pod(kind, name.into(), Ok(None)));
        }
        changed
            .into_iter()
            .for_each(|object| self.memory.queue.add(object));
        index
    }

    /// Runs one pass as the controller does, and returns what it has decided to do.
    fn pass(&mut self) -> BTreeSet<String> {
        let (index, now) = (self.deliver_changes(), self.scene.now);
        // Deciding only the groups that are due must lose nothing. That checks the index and every deadline.
        let in_full = decide(
            self.scene.snapshot(),
            index.pods(),
            &mut self.memory.clone(),
        );
        let decisions = decide_due(&index, &self.scene.operator, &mut self.memory, now);
        let decided = described(decisions.iter().map(|(_, effects)| effects));
        assert_eq!(decided, described([&in_full].into_iter()), "at {now}");
        self.decisions += decisions.len();
        let reports = decisions.iter().flat_map(|(_, effects)| &effects.reports);
        self.delivery_times
            .extend(reports.filter_map(|report| report.delivery_time));
        self.namespace_index = Some(index);

        let memory = Mutex::new(std::mem::take(&mut self.memory));
        let client = SimulatedClient {
            namespace: "simulated".into(),
            operator: self.scene.operator.clone(),
            alert_queries: Default::default(),
            simulation: self.into(),
        };
        {
            let mut calls = std::pin::pin!(pass::carry_out(&client, &memory, decisions));
            while calls
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
            {}
        }
        let alert_queries = client.alert_queries.take();
        self.memory = memory.into_inner();
        for name in alert_queries {
            let resource = self.scene.namespace.resources[&name].clone();
            let series = resource.alerts().unwrap().series.clone();
            let answer = self.prometheus.answer(&self.pods, now);
            self.memory.alert_samples.record(name, series, answer, now);
            self.memory.queue.add(Indexed::Resource(resource));
        }
        decided
    }

    /// Runs the loop until it has nothing to do at this instant, and returns when it has asked to be woken.
    pub fn settle(&mut self) -> Option<Timestamp> {
        let raises_errors = |pod: &Pod| pod.is_running() && pod.has(prometheus::RAISES_ERRORS);
        self.prometheus
            .scrape(self.pods.iter().any(raises_errors), self.scene.now);
        for _ in 0..30 {
            if self.pass().is_empty() {
                return self.memory.queue.next_due(self.scene.now);
            }
        }
        panic!("the loop does not settle: {:?}", self.pass());
    }

    /// Gives the cluster and the loop their turns at this instant. Returns when either has more to do.
    fn step(&mut self) -> Option<Timestamp> {
        if self.is_operator_down {
            self.step_cluster();
            return self.next_event();
        }
        self.settle();
        self.step_cluster();
        self.settle().into_iter().chain(self.next_event()).min()
    }

    /// Lets time pass, running the loop only when it has asked to be woken or something has moved.
    pub fn run_for(&mut self, seconds: u64) -> Option<Timestamp> {
        let end = later(self.scene.now, Duration::from_secs(seconds));
        while let Some(next) = self.step().filter(|next| *next <= end) {
            self.scene.now = next;
        }
        self.scene.now = end;
        if self.is_operator_down {
            None
        } else {
            self.settle()
        }
    }
}

fn described<'a>(all: impl Iterator<Item = &'a Effects>) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for effects in all {
        lines.extend(effects.actions.iter().map(|action| format!("{action:?}")));
        lines.extend(effects.reports.iter().map(|report| format!("{report:?}")));
        lines.extend(
            effects
                .alert_queries
                .iter()
                .map(|name| format!("ask for {name}")),
        );
        lines.extend(
            effects
                .refreshes
                .iter()
                .flat_map(|(_, pods)| pods)
                .map(|pod| format!("refresh {pod}")),
        );
    }
    lines
}
