//! The workload controllers' part.

use super::Simulation;
use super::kubelet::{Pod, STEP, Weather};
use crate::testing::merged;
use jiff::Timestamp;
use serde_json::{Value, json};
use testbed::manifests::template;

fn is_paused(workload: &Value) -> bool {
    workload["spec"]["paused"] == true
}

pub fn replicas(workload: &Value) -> usize {
    let usual = u64::from(workload["kind"] != "CronJob");
    workload["spec"]["replicas"].as_u64().unwrap_or(usual) as usize
}

enum Step {
    Create(Value),
    Delete(usize),
}

impl Simulation {
    /// Without those that are being deleted.
    pub fn pods_of(&self, workload: &str) -> impl Iterator<Item = &Pod> {
        self.pods
            .iter()
            .filter(move |pod| pod.workload == workload && pod.deleted.is_none())
    }

    pub(super) fn status_of(&self, workload: &Value) -> Value {
        let pods = || self.pods_of(workload["metadata"]["name"].as_str().unwrap());
        let updated = pods()
            .filter(|pod| pod.template == *template(workload))
            .count();
        let ready = pods().filter(|pod| pod.is_ready()).count();
        let all = if workload["kind"] == "DaemonSet" {
            replicas(workload).max(pods().count())
        } else {
            pods().count()
        };
        json!({"replicas": all, "updatedReplicas": updated, "readyReplicas": ready, "availableReplicas": ready})
    }

    /// A Deployment surges by one Pod, or with `Recreate` ends them all first. The other kinds replace one in place,
    /// and only while all are ready.
    fn next_step(&self, name: &str, workload: &Value) -> Option<Step> {
        let wanted = replicas(workload);
        let active = self
            .active_templates
            .get(name)
            .filter(|_| is_paused(workload));
        let active = active.unwrap_or(template(workload));
        let all = self
            .pods
            .iter()
            .enumerate()
            .filter(|(_, pod)| pod.workload == name);
        let (own, leaving): (Vec<_>, Vec<_>) = all.partition(|(_, pod)| pod.deleted.is_none());
        let (new, mut old): (Vec<_>, Vec<_>) = own
            .iter()
            .copied()
            .partition(|(_, pod)| pod.template == *active);
        old.sort_by_key(|(_, pod)| pod.is_ready());
        let strategy = &workload["spec"]["updateStrategy"];
        let partition = strategy["rollingUpdate"]["partition"].as_u64().unwrap_or(0) as usize;
        let replaces = !is_paused(workload)
            && strategy["type"] != "OnDelete"
            && workload["kind"] != "ReplicaSet"
            && old.len() > partition;
        let recreates = workload["spec"]["strategy"]["type"] == "Recreate";
        let awaits_the_end =
            |pod: &Pod| workload["kind"] == "StatefulSet" || (recreates && pod.template != *active);
        let create = || {
            let may = !leaving.iter().any(|(_, pod)| awaits_the_end(pod))
                && !self.over_quota.contains(name);
            may.then(|| Step::Create(active.clone()))
        };
        let new_are_ready = new.iter().all(|(_, pod)| pod.is_ready());
        if replaces && recreates {
            Some(Step::Delete(old[0].0))
        } else if own.len() < wanted {
            create()
        } else if !replaces || new.len() > wanted {
            (own.len() > wanted && !is_paused(workload)).then(|| Step::Delete(own[own.len() - 1].0))
        } else if workload["kind"] == "StatefulSet" {
            let may = own.len() > wanted || own.iter().all(|(_, pod)| pod.is_ready());
            may.then(|| Step::Delete(old[0].0))
        } else if !old[0].1.is_ready()
            || (new_are_ready && (own.len() > wanted || workload["kind"] != "Deployment"))
        {
            Some(Step::Delete(old[0].0))
        } else {
            create().filter(|_| new_are_ready && new.len() < wanted)
        }
    }

    fn weather_of(&self, pod: &Pod) -> Weather {
        Weather {
            is_stalled: self.stalled.contains(pod.workload.as_str()),
            ..self.weather
        }
    }

    /// When a controller or the kubelet would next do anything.
    pub(super) fn next_event(&self) -> Option<Timestamp> {
        let has_work = self
            .objects
            .iter()
            .any(|(name, workload)| self.next_step(name, workload).is_some());
        let events = self
            .pods
            .iter()
            .filter_map(|pod| pod.next_event(&self.scene, self.weather_of(pod)));
        events.chain(has_work.then(|| self.scene.now + STEP)).min()
    }

    /// One step of the kubelet, and of each controller.
    pub(super) fn step_cluster(&mut self) {
        let mut has_moved = false;
        for at in 0..self.pods.len() {
            let weather = self.weather_of(&self.pods[at]);
            has_moved |= self.pods[at].step(&self.scene, weather);
        }
        for name in self.objects.keys().cloned().collect::<Vec<_>>() {
            let workload = &self.objects[&name];
            let active = self.active_templates.get(&name);
            if active.is_none_or(|active| !is_paused(workload) && active != template(workload)) {
                self.active_templates
                    .insert(name.clone(), template(workload).clone());
            }
            let step = self.next_step(&name, workload);
            has_moved |= step.is_some();
            match step {
                Some(Step::Create(template)) => self.create_pod(&name, template),
                Some(Step::Delete(at)) => self.pods[at].deleted = Some(self.scene.now),
                None => {}
            }
        }
        let gone = self.pods.extract_if(.., |pod| pod.is_gone(self.scene.now));
        self.evicted = gone.filter(|pod| pod.is_evicted).collect();
        if has_moved {
            self.update_statuses();
        }
    }

    fn update_statuses(&mut self) {
        let has_news = |workload: &&Value| workload["status"] != self.status_of(workload);
        let changed: Vec<_> = self.objects.values().filter(has_news).cloned().collect();
        changed
            .into_iter()
            .for_each(|workload| self.store(workload));
    }

    fn create_pod(&mut self, name: &str, template: Value) {
        let workload = &self.objects[name];
        let (kind, uid) = (&workload["kind"], &workload["metadata"]["uid"]);
        let owner = if kind == "Deployment" {
            json!({"kind": "ReplicaSet", "name": format!("{name}-hash"), "uid": "replica-set"})
        } else {
            json!({"kind": kind, "name": name, "uid": uid})
        };
        let labels = json!({"pod-template-hash": (kind == "Deployment").then_some("hash")});
        self.admit_pod(name, template, owner, labels);
    }

    fn admit_pod(&mut self, name: &str, template: Value, owner: Value, labels: Value) {
        self.pods_made += 1;
        let id = format!("{name}-{}", self.pods_made);
        let owner = merged(owner, json!({"apiVersion": "apps/v1", "controller": true}));
        let metadata = json!({"name": id, "uid": id, "labels": labels, "ownerReferences": [owner]});
        let mut object = merged(
            template.clone(),
            json!({"kind": "Pod", "metadata": metadata}),
        );
        if !self.is_webhook_down_for_pods {
            object = self.scene.create(&object);
        }
        let app = self.apps.get(name).copied().unwrap_or(self.usual_app);
        self.pods
            .push(Pod::new(name, template, object, app, self.scene.now));
    }

    /// A workflow engine's Pod, which runs once.
    pub fn run_a_task(&mut self) {
        let pod = testbed::manifests::workload("Job", "task", json!({}));
        let owner = json!({"kind": "Workflow", "name": "task", "uid": "uid-of-task"});
        self.admit_pod("task", template(&pod).clone(), owner, json!({}));
    }

    /// As after a failed liveness probe. The workload's counts may show nothing.
    pub fn restart_containers(&mut self, workload: &str) {
        self.kill(workload, 137, |_| true);
    }

    pub fn kill(&mut self, workload: &str, code: i64, is_chosen: impl Fn(&Pod) -> bool) {
        let is_it = |pod: &Pod| {
            pod.workload == workload && pod.deleted.is_none() && pod.is_running() && is_chosen(pod)
        };
        if let Some(at) = self.pods.iter().position(is_it) {
            let weather = self.weather_of(&self.pods[at]);
            self.pods[at].exit(code, "Error", self.scene.now);
            self.pods[at].start(&self.scene, weather);
            self.update_statuses();
        }
    }

    pub fn delete_pods(&mut self, is_chosen: impl Fn(&Pod) -> bool) {
        let now = self.scene.now;
        for pod in self.pods.iter_mut().filter(|pod| is_chosen(pod)) {
            pod.deleted.get_or_insert(now);
        }
        self.pods.retain(|pod| !pod.is_gone(now));
        self.update_statuses();
    }

    /// An old ReplicaSet replaces its Pods from its own template, and they read the Secret as it is now.
    pub fn evict(&mut self, workload: &str, count: usize) {
        let chosen = self.pods_of(workload).take(count);
        let chosen: Vec<_> = chosen
            .map(|pod| (pod.name().to_owned(), pod.template.clone()))
            .collect();
        for (name, template) in chosen {
            self.delete_pods(|pod| pod.name() == name);
            if self.objects[workload]["kind"] == "Deployment" && !self.over_quota.contains(workload)
            {
                self.create_pod(workload, template);
            }
        }
        self.update_statuses();
    }
}
