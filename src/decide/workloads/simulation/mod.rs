//! Plays the loop, the webhook and a cluster against each other, with no API server and no clock.

mod controllers;
mod kubelet;
mod noisy;
mod prometheus;
mod stories;

use super::{
    Action, Effects, Memory, PatchResult, SecretAction, TrialEvent, decide, decide_parts, later,
    refresh_patch,
};
use crate::api::whole_seconds;
use crate::decide::inject::Cause;
use crate::model::state::{Indexed, NamespaceIndex};
use crate::model::workload::{Kind, Listing, PodQuery};
use crate::testing::{Scene, merged};
use jiff::Timestamp;
pub use kubelet::App;
use kubelet::{Pod, Weather};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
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
    pub listings: usize,
    pub whole_listings: usize,
    /// The Secrets of all trials so far.
    pub trials: BTreeSet<String>,
    pub passes: usize,
    pub rejections: usize,
    pub evictions: usize,
    pods_made: usize,
    /// What `toggle` last set for each resource.
    gitlab: BTreeMap<String, String>,
    /// The template that each workload last made Pods from.
    active_templates: BTreeMap<String, Value>,
    /// As the loop last saw the namespace. `None` at the start of a term.
    namespace_index: Option<NamespaceIndex>,
}

impl Simulation {
    /// A create or a replace.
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

    /// Past the webhook.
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

    /// Like the scene's `fill`, but the sync loop also answers each verdict of the guard.
    pub fn toggle(&mut self, resource: &str, flags: &str) {
        self.gitlab.insert(resource.into(), flags.into());
        self.sync(resource);
    }

    pub fn sync(&mut self, resource: &str) {
        if let Some(flags) = self.gitlab.get(resource) {
            self.scene.fill(resource, flags);
            self.trials.extend(self.trial_secrets());
        }
    }

    /// Those that exist.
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
        self.scene
            .namespace
            .secrets
            .retain(|_, secret| secret.deleted_at.is_none());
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

    fn list(&mut self, query: PodQuery) -> Listing {
        self.listings += 1;
        self.whole_listings += usize::from(query.is_everything());
        let pods = self
            .pods
            .iter()
            .filter(|pod| query.matches(|key| pod.object["metadata"]["labels"][key].as_str()))
            .map(|pod| (Kind::named("", "Pod"), pod.to_json(self.clock_offset)));
        let jobs = self
            .jobs
            .iter()
            .filter(|_| query.is_everything())
            .map(|job| (Kind::named("batch", "Job"), job.clone()));
        let mut listing = Listing::new(self.scene.now, query.clone());
        for (kind, json) in pods.chain(jobs) {
            listing.add(kind.unwrap(), &json.to_string());
        }
        listing
    }

    /// Decides the parts that are due, as the controller does. `again` are those that wanted the listing, and then those that want one.
    fn pass(&mut self, listing: Option<Listing>, again: &mut Vec<Indexed>) -> Effects {
        let (now, listing) = (self.scene.now, listing.as_ref());
        let new = if self.is_small {
            NamespaceIndex::default
        } else {
            NamespaceIndex::always_linked
        };
        let namespace_index = self.namespace_index.get_or_insert_with(new);
        for before in self.scene.update_index(namespace_index) {
            self.memory.backlog.add(before);
        }
        let in_full = (!self.is_small)
            .then(|| decide(self.scene.snapshot(), &mut self.memory.clone(), listing));
        // A full pass also lets parts that are not due use a listing that happens to be at hand.
        let of_every_part = listing.filter(|_| !self.is_small).map(|_| {
            let (mut memory, whole) = (self.memory.clone(), namespace_index.whole());
            let everything = whole.keys().filter_map(|key| whole.get(&key)).collect();
            let parts = memory.parts_due(namespace_index, everything, listing, now);
            described(
                decide_parts(parts, &self.scene.operator, &mut memory, now)
                    .iter()
                    .map(|(_, effects)| effects),
            )
        });
        let parts = self
            .memory
            .parts_due(namespace_index, std::mem::take(again), listing, now);
        let decided = decide_parts(parts, &self.scene.operator, &mut self.memory, now);
        if let Some(in_full) = in_full {
            let by_parts = of_every_part
                .unwrap_or_else(|| described(decided.iter().map(|(_, effects)| effects)));
            assert_eq!(by_parts, described([&in_full].into_iter()));
        }
        let mut all = Effects::default();
        for (part, effects) in decided {
            let wake = if effects.actions.is_empty() {
                effects.wake
            } else {
                Some(now)
            };
            self.memory.backlog.schedule(&part, self.is_small, wake);
            if let Some(query) = effects.wants_pods {
                all.wants_pods.get_or_insert_default().merge(query);
                again.extend(part.keys().filter_map(|key| part.get(&key)));
            }
            all.actions.extend(effects.actions);
            all.reports.extend(effects.reports);
            all.refreshes.extend(effects.refreshes);
            all.alert_queries.extend(effects.alert_queries);
        }
        Effects {
            wake: self.memory.next_due(now),
            ..all
        }
    }

    /// Runs the loop until it has nothing to do at this instant.
    pub fn settle(&mut self) -> Effects {
        let mut listing = None;
        let mut again = Vec::new();
        let raises_errors = |pod: &Pod| pod.is_running() && pod.has(prometheus::RAISES_ERRORS);
        self.prometheus
            .scrape(self.pods.iter().any(raises_errors), self.scene.now);
        for _ in 0..30 {
            let mut effects = self.pass(listing.take(), &mut again);
            for name in &effects.alert_queries {
                let (resource, now) =
                    (self.scene.namespace.resources[name].clone(), self.scene.now);
                let series = resource.alerts().unwrap().series.clone();
                self.memory.alert_samples.record(
                    name.clone(),
                    series,
                    self.prometheus.answer(&self.pods, now),
                    now,
                );
                self.memory.backlog.add(Indexed::Resource(resource));
            }
            for name in effects.refreshes.iter().flat_map(|(_, pods)| pods) {
                let pod = self.pods.iter_mut().find(|pod| pod.name() == name);
                pod.unwrap()
                    .annotate(refresh_patch(self.scene.now), self.scene.now);
            }
            if effects.actions.is_empty()
                && effects.reports.is_empty()
                && effects.alert_queries.is_empty()
                && effects.wants_pods.is_none()
            {
                return effects;
            }
            for action in effects.actions.drain(..) {
                self.carry_out(action);
            }
            for report in effects.reports {
                let resource = &self.scene.namespace.resources[&report.resource];
                let patch = report.patch(resource);
                self.scene.patch_resource(&report.resource, patch);
            }
            listing = effects.wants_pods.map(|query| self.list(query));
        }
        panic!(
            "the loop does not settle: {:?}",
            decide(self.scene.snapshot(), &mut self.memory, None)
        );
    }

    /// Gives the cluster and the loop their turns at this instant. Returns when either has more to do.
    fn step(&mut self) -> Option<Timestamp> {
        if self.is_operator_down {
            self.step_cluster();
            return self.next_event();
        }
        self.settle();
        self.step_cluster();
        self.settle()
            .wake
            .into_iter()
            .chain(self.next_event())
            .min()
    }

    /// Lets time pass, running the loop only when it has asked to be woken or something has moved.
    pub fn run_for(&mut self, seconds: u64) -> Effects {
        let end = later(self.scene.now, Duration::from_secs(seconds));
        while let Some(next) = self.step().filter(|next| *next <= end) {
            self.scene.now = next;
        }
        self.scene.now = end;
        if self.is_operator_down {
            Effects::default()
        } else {
            self.settle()
        }
    }

    fn carry_out(&mut self, action: Action) {
        let (key, cause, slots, patch) = match action {
            Action::Roll(roll) => (roll.workload, roll.cause, Some(roll.slots), roll.patch),
            Action::SyncAnnotations(key, patch) => (key, Cause::SyncAnnotations, None, patch),
            Action::SecretAction(SecretAction::ChangeOwners(change)) => {
                return self
                    .scene
                    .patch_secret(&change.secret, change.patch(&self.scene.namespace).unwrap());
            }
            Action::UpdateTrial(verdict) => {
                self.rejections +=
                    usize::from(matches!(verdict.event, Some(TrialEvent::Reverted(_))));
                let before = data(&self.scene.secrets[&*verdict.secret]);
                self.scene.patch_secret(
                    &verdict.secret,
                    verdict.patch(&self.scene.namespace).unwrap(),
                );
                if !self.is_sync_loop_late {
                    self.sync(&verdict.resource);
                }
                self.passes += usize::from(data(&self.scene.secrets[&*verdict.secret]) != before);
                return;
            }
            Action::Evict(workload, _) if self.has_tight_budget => {
                let refusal = "The disruption budget db needs 1 healthy pods and has 0 currently";
                return drop(
                    self.memory
                        .patches
                        .evictions
                        .insert(workload, refusal.into()),
                );
            }
            Action::Evict(_, evicted) => {
                self.evictions += 1;
                return self.delete_pods(|pod| pod.name() == evicted.name);
            }
            Action::SecretAction(SecretAction::Delete(name)) => {
                return self.scene.delete_secret(&name);
            }
            Action::SecretAction(SecretAction::Forget(name)) => {
                return drop(self.scene.namespace.secrets.remove(&name));
            }
        };
        self.patches += 1;
        let result = if self.refusing == Some(&key.name) {
            PatchResult::Refused("a policy".into())
        } else {
            self.patch(&key.name, patch, &cause.field_manager());
            PatchResult::Done
        };
        self.memory
            .patches
            .record(&key, slots, result, self.scene.now);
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
        lines.extend(effects.refreshes.iter().map(|pods| format!("{pods:?}")));
    }
    lines
}
