//! The parts of the workload controllers and the kubelet. A container reads its Secrets each time it starts.

use super::Simulation;
use crate::api::whole_seconds;
use crate::testing::merged;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use testbed::items;
use testbed::manifests::{data, template};

/// A container with the first of these exits with an error, and one with the second never becomes ready.
const HARMFUL: [&str; 2] = ["FF_CRASH=true", "FF_HANG=true"];
const BACK_OFF: SignedDuration = SignedDuration::from_secs(10);
/// How long a busy kubelet takes to report a container's first exit.
const EXIT_DELAY: SignedDuration = SignedDuration::from_secs(3);

pub struct Pod {
    pub workload: String,
    template: Value,
    object: Value,
    created: Timestamp,
    started: Option<Timestamp>,
    crashes: u32,
    met_an_outage: bool,
    /// It has crashed, and its status still says that it runs and is ready.
    seems_well: bool,
    /// What its containers read at their last start, by Secret. An optional one that was missing gave nothing.
    pub read: BTreeMap<String, String>,
}

impl Pod {
    pub fn has(&self, pair: &str) -> bool {
        self.read.values().any(|data| data.contains(pair))
    }

    pub fn name(&self) -> &str {
        self.object["metadata"]["name"].as_str().unwrap()
    }

    pub fn is_selected(&self) -> bool {
        self.template["metadata"]["labels"]["app"] == "portal"
    }

    fn image(&self) -> &Value {
        &self.object["spec"]["containers"][0]["image"]
    }

    fn is_crashing(&self) -> bool {
        let is_harmed = self.has(HARMFUL[0]) && self.image() != "immune";
        self.started.is_some() && (is_harmed || self.met_an_outage || self.image() == "crashing")
    }

    pub fn is_running(&self) -> bool {
        self.started.is_some() && !self.is_crashing()
    }

    pub fn is_ready(&self) -> bool {
        self.seems_well || (self.is_running() && !self.has(HARMFUL[1]))
    }

    pub fn to_json(&self, clock_offset: i64) -> Value {
        let by_the_node =
            |time: Timestamp| whole_seconds(time + SignedDuration::from_secs(clock_offset));
        let state = match self.started {
            Some(_) if self.is_crashing() && !self.seems_well => {
                json!({"waiting": {"reason": "CrashLoopBackOff"}})
            }
            Some(started) => json!({"running": {"startedAt": by_the_node(started)}}),
            None if self.image() == "missing" => json!({"waiting": {"reason": "ImagePullBackOff"}}),
            None => json!({"waiting": {"reason": "ContainerCreating"}}),
        };
        let has_exited = self.crashes > 0 && !self.seems_well;
        let last_state = json!({"terminated": has_exited.then(|| json!({"exitCode": 1}))});
        let status = |container: &Value| json!({"name": container["name"], "ready": self.is_ready(), "state": state, "lastState": last_state, "restartCount": self.crashes.saturating_sub(1)});
        let statuses: Value = items(&self.object["spec"]["containers"])
            .iter()
            .map(status)
            .collect();
        let ready =
            json!({"type": "Ready", "status": if self.is_ready() { "True" } else { "False" }});
        let patch = json!({
            "metadata": {"creationTimestamp": whole_seconds(self.created)}, "spec": {"nodeName": "node"},
            "status": {"startTime": by_the_node(self.created), "containerStatuses": statuses, "conditions": [ready]},
        });
        merged(self.object.clone(), patch)
    }
}

fn is_paused(workload: &Value) -> bool {
    workload["spec"]["paused"] == true
}

fn replicas(workload: &Value) -> usize {
    let usual = u64::from(workload["kind"] != "CronJob");
    workload["spec"]["replicas"].as_u64().unwrap_or(usual) as usize
}

enum Step {
    Create(Value),
    Delete(usize),
}

impl Simulation {
    pub fn pods_of(&self, workload: &str) -> impl Iterator<Item = &Pod> {
        self.pods.iter().filter(move |pod| pod.workload == workload)
    }

    pub(super) fn status_of(&self, workload: &Value) -> Value {
        let pods = || self.pods_of(workload["metadata"]["name"].as_str().unwrap());
        let updated = pods()
            .filter(|pod| pod.template == *template(workload))
            .count();
        let ready = pods().filter(|pod| pod.is_ready()).count();
        let all = if workload["kind"] == "DaemonSet" {
            1
        } else {
            pods().count()
        };
        json!({"replicas": all, "updatedReplicas": updated, "readyReplicas": ready, "availableReplicas": ready})
    }

    /// A Deployment surges by one Pod. The other kinds replace one in place, and only while all are ready.
    fn next_step(&self, name: &str, workload: &Value) -> Option<Step> {
        let wanted = replicas(workload);
        let active = self
            .active_templates
            .get(name)
            .filter(|_| is_paused(workload))
            .unwrap_or(template(workload));
        let own: Vec<_> = self
            .pods
            .iter()
            .enumerate()
            .filter(|(_, pod)| pod.workload == name)
            .collect();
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
        let new_are_ready = new.iter().all(|(_, pod)| pod.is_ready());
        if own.len() < wanted {
            Some(Step::Create(active.clone()))
        } else if !replaces {
            (own.len() > wanted && !is_paused(workload)).then(|| Step::Delete(own[0].0))
        } else if workload["kind"] == "StatefulSet" {
            own.iter()
                .all(|(_, pod)| pod.is_ready())
                .then(|| Step::Delete(old[0].0))
        } else if !old[0].1.is_ready()
            || (new_are_ready && (own.len() > wanted || workload["kind"] != "Deployment"))
        {
            Some(Step::Delete(old[0].0))
        } else {
            (new_are_ready && new.len() < wanted).then(|| Step::Create(active.clone()))
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.objects
            .iter()
            .any(|(name, workload)| self.next_step(name, workload).is_some())
            || self.pods.iter().any(|pod| self.is_about_to_start(pod))
    }

    /// A crashing container is restarted for as long as that can change anything.
    fn is_about_to_start(&self, pod: &Pod) -> bool {
        let Some(read) = self.read_by(pod) else {
            return false;
        };
        let is_waiting = pod.started.is_none()
            && pod.image() != "missing"
            && !self.stalled.contains(pod.workload.as_str());
        is_waiting || (pod.is_crashing() && (pod.crashes < 3 || read != pod.read))
    }

    /// `None` while it waits for a Secret.
    fn read_by(&self, pod: &Pod) -> Option<BTreeMap<String, String>> {
        let sources = items(&pod.object["spec"]["containers"])
            .iter()
            .flat_map(|container| items(&container["envFrom"]));
        let mut read = BTreeMap::new();
        for reference in sources
            .map(|source| &source["secretRef"])
            .filter(|reference| reference.is_object())
        {
            let name = reference["name"].as_str().unwrap();
            let found = self.scene.secrets.get(name).map(data);
            read.insert(
                name.to_owned(),
                found.or((reference["optional"] == true).then(String::new))?,
            );
        }
        Some(read)
    }

    /// One step of each controller, and of the kubelet. Returns whether anything moved.
    pub(super) fn step_pods(&mut self) -> bool {
        let mut has_moved = false;
        for at in 0..self.pods.len() {
            let pod = &self.pods[at];
            let is_within = |span| pod.started.is_some_and(|at| self.scene.now < at + span);
            let is_backing_off = pod.crashes >= 2 && is_within(BACK_OFF);
            let is_unnoticed = pod.seems_well && is_within(EXIT_DELAY);
            if self.is_about_to_start(pod) && !is_backing_off && !is_unnoticed {
                self.start(at);
                has_moved = true;
            }
        }
        for (name, workload) in self.objects.clone() {
            if !is_paused(&workload) || !self.active_templates.contains_key(&name) {
                self.active_templates
                    .insert(name.clone(), template(&workload).clone());
            }
            let step = self.next_step(&name, &workload);
            has_moved |= step.is_some();
            match step {
                Some(Step::Create(template)) => self.create_pod(&name, &workload, template),
                Some(Step::Delete(at)) => drop(self.pods.remove(at)),
                None => {}
            }
        }
        if has_moved {
            self.update_statuses();
        }
        has_moved
    }

    fn update_statuses(&mut self) {
        for workload in self.objects.clone().into_values() {
            self.store(workload);
        }
    }

    fn create_pod(&mut self, name: &str, workload: &Value, template: Value) {
        let owner = match workload["kind"].as_str() {
            Some("Deployment") => {
                json!({"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": format!("{name}-hash"), "uid": "replica-set", "controller": true})
            }
            kind => {
                json!({"apiVersion": "apps/v1", "kind": kind, "name": name, "uid": workload["metadata"]["uid"], "controller": true})
            }
        };
        let id = format!("{name}-{}", self.scene.now.as_millisecond());
        let metadata = json!({"name": id, "uid": id, "labels": {"pod-template-hash": (workload["kind"] == "Deployment").then_some("hash")}, "ownerReferences": [owner]});
        let mut object = merged(
            template.clone(),
            json!({"kind": "Pod", "metadata": metadata}),
        );
        if !self.is_webhook_down_for_pods {
            object = self.scene.create(&object);
            if workload["kind"] == "ReplicaSet" {
                self.memory.expect_a_user(self.scene.now);
            }
        }
        self.pods.push(Pod {
            workload: name.into(),
            template,
            object,
            created: self.scene.now,
            started: None,
            crashes: 0,
            met_an_outage: false,
            seems_well: false,
            read: BTreeMap::new(),
        });
    }

    fn start(&mut self, at: usize) {
        let read = self.read_by(&self.pods[at]);
        let pod = &mut self.pods[at];
        pod.started = read.is_some().then_some(self.scene.now);
        pod.read = read.unwrap_or_default();
        pod.met_an_outage = self.is_database_down;
        pod.crashes += u32::from(pod.is_crashing());
        pod.seems_well = self.has_no_probes && pod.is_crashing() && pod.crashes == 1;
    }

    /// As after a failed liveness probe. The workload's counts may show nothing.
    pub fn restart_containers(&mut self, workload: &str) {
        if let Some(at) = self
            .pods
            .iter()
            .position(|pod| pod.workload == workload && pod.started.is_some())
        {
            self.start(at);
            self.update_statuses();
        }
    }

    pub fn delete_pods(&mut self, is_chosen: impl Fn(&Pod) -> bool) {
        self.pods.retain(|pod| !is_chosen(pod));
        self.update_statuses();
    }
}
