//! Plays the loop, the webhook and a cluster against each other, with no API server and no clock.

mod harmful;
mod pods;
mod stories;

use super::{Action, Effects, Memory, PatchResult, Upkeep, decide, later};
use crate::api::{names, whole_seconds};
use crate::decide::inject::Cause;
use crate::decide::secrets::status;
use crate::model::state::{Catalog, Indexed, Snapshot};
use crate::model::workload::{Consumer, Kind, Listing};
use crate::testing::{Scene, merged};
use pods::Pod;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use testbed::items;
use testbed::manifests::template;

/// How long the controllers and the kubelet take for a step. It is no whole second, so that rounding shows.
const STEP: Duration = Duration::from_millis(700);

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
    /// Every container that starts crashes, whatever its flags.
    pub is_database_down: bool,
    /// With no readiness probe, a container that crashes at once is ready until its kubelet notices.
    pub has_no_probes: bool,
    pub refusing: Option<&'static str>,
    pub patches: usize,
    pub listings: usize,
    pub rejections: usize,
    pub evictions: usize,
    /// What `toggle` last set for each resource.
    gitlab: BTreeMap<String, String>,
    /// The template that each workload last made Pods from.
    active_templates: BTreeMap<String, Value>,
    /// As the loop last saw the namespace. `None` at the start of a term.
    catalog: Option<Catalog>,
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
        let new = self.scene.review(&object, old, field_manager).0;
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
            self.scene.store_workload(&object);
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

    /// Like the scene's `fill`, but the sync loop also answers each verdict of the guard.
    pub fn toggle(&mut self, resource: &str, flags: &str) {
        self.gitlab.insert(resource.into(), flags.into());
        self.scene.fill(resource, flags);
    }

    pub fn restart_operator(&mut self) {
        self.memory = Memory::default();
        self.catalog = None;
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

    fn list(&mut self) -> Listing {
        self.listings += 1;
        let pods = self
            .pods
            .iter()
            .map(|pod| (Kind::named("", "Pod"), pod.to_json(self.clock_offset)));
        let jobs = self
            .jobs
            .iter()
            .map(|job| (Kind::named("batch", "Job"), job.clone()));
        let unfinished = pods
            .chain(jobs)
            .filter_map(|(kind, json)| Consumer::parse(kind.unwrap(), &json.to_string()).unwrap());
        Listing {
            listed_at: self.scene.now,
            unfinished: unfinished.map(Into::into).collect(),
        }
    }

    /// Decides the parts that are due, as the controller does. `again` are those that wanted the listing, and then those that want one.
    fn pass(&mut self, listing: Option<Listing>, again: &mut Vec<Indexed>) -> Effects {
        let catalog = self.catalog.get_or_insert_with(Catalog::always_linked);
        for before in self.scene.update_catalog(catalog) {
            self.memory.backlog.add(before);
        }
        let consumers = listing
            .as_ref()
            .map_or(&[][..], |listing| &listing.unfinished);
        let parts =
            self.memory
                .parts_due(catalog, std::mem::take(again), consumers, self.scene.now);
        let in_full = decide(
            self.scene.snapshot(),
            &mut self.memory.clone(),
            listing.as_ref(),
        );
        let mut all = Effects::default();
        for part in parts {
            let listing = listing.as_ref().map(|listing| Listing {
                listed_at: listing.listed_at,
                unfinished: part.consumers,
            });
            let snapshot = Snapshot {
                namespace: &part.namespace,
                ..self.scene.snapshot()
            };
            let decision = decide(snapshot, &mut self.memory, listing.as_ref());
            let wake = if decision.actions.is_empty() {
                decision.wake
            } else {
                Some(self.scene.now)
            };
            self.memory.backlog.schedule(&part.namespace, false, wake);
            if decision.wants_pods {
                again.extend(
                    part.namespace
                        .keys()
                        .filter_map(|key| part.namespace.get(&key)),
                );
            }
            all.actions.extend(decision.actions);
            all.reports.extend(decision.reports);
        }
        let effects = |decision: &Effects| -> BTreeSet<_> {
            decision
                .actions
                .iter()
                .map(|action| format!("{action:?}"))
                .chain(decision.reports.iter().map(|report| format!("{report:?}")))
                .collect()
        };
        // A full pass also lets parts that are not due use a listing that happens to be at hand.
        let is_equal = effects(&all) == effects(&in_full)
            || (listing.is_some() && effects(&all).is_subset(&effects(&in_full)));
        assert!(is_equal, "by parts: {all:#?}\nin full: {in_full:#?}");
        Effects {
            wants_pods: !again.is_empty(),
            wake: self.memory.next_due(self.scene.now),
            ..all
        }
    }

    /// Runs the loop until it has nothing to do at this instant.
    pub fn settle(&mut self) -> Effects {
        let mut listing = None;
        let mut again = Vec::new();
        for _ in 0..20 {
            let mut decision = self.pass(listing.take(), &mut again);
            if decision.actions.is_empty() && decision.reports.is_empty() && !decision.wants_pods {
                return decision;
            }
            for action in decision.actions.drain(..) {
                self.carry_out(action);
            }
            for report in decision.reports {
                let resource = &self.scene.namespace.resources[&report.resource];
                let patch =
                    status::of_workloads(resource, &report.condition, report.workloads.as_ref());
                self.scene.patch_resource(&report.resource, patch);
            }
            if decision.wants_pods {
                listing = Some(self.list());
            }
        }
        panic!(
            "the loop does not settle: {:?}",
            decide(self.scene.snapshot(), &mut self.memory, None)
        );
    }

    /// Lets time pass, running the loop only when it has asked to be woken or something has moved.
    pub fn run_for(&mut self, seconds: u64) -> Effects {
        let end = later(self.scene.now, Duration::from_secs(seconds));
        loop {
            self.settle();
            let has_moved = self.step_pods();
            let decision = self.settle();
            let next_step = (has_moved || self.has_work()).then(|| later(self.scene.now, STEP));
            match decision.wake.into_iter().chain(next_step).min() {
                Some(next) if next <= end => self.scene.now = next,
                _ => {
                    self.scene.now = end;
                    return decision;
                }
            }
        }
    }

    fn carry_out(&mut self, action: Action) {
        let (key, cause, budgets, baseline) = match action {
            Action::Roll(roll) => (roll.workload, roll.cause, Some(roll.budgets), None),
            Action::SyncAnnotations(key, baseline) => (key, Cause::SyncAnnotations, None, baseline),
            Action::Upkeep(Upkeep::ChangeOwners(change)) => {
                return self
                    .scene
                    .patch_secret(&change.secret, change.patch(&self.scene.namespace).unwrap());
            }
            Action::Judge(verdict) => {
                self.rejections += usize::from(verdict.note.is_some());
                self.scene.patch_secret(
                    &verdict.secret,
                    verdict.patch(&self.scene.namespace).unwrap(),
                );
                if let Some(flags) = self.gitlab.get(&*verdict.resource) {
                    self.scene.fill(&verdict.resource, flags);
                }
                return;
            }
            Action::Evict(evicted) => {
                self.evictions += 1;
                return self.delete_pods(|pod| pod.name() == evicted.name);
            }
            Action::Upkeep(Upkeep::Delete(name)) => return self.scene.delete_secret(&name),
            Action::Upkeep(Upkeep::Forget(name)) => {
                return drop(self.scene.namespace.secrets.remove(&name));
            }
        };
        self.patches += 1;
        let result = if self.refusing == Some(&key.name) {
            PatchResult::Refused("a policy".into())
        } else {
            let patch = baseline.map_or(
                json!({}),
                |baseline| json!({"metadata": {"annotations": {names::BASELINE: baseline}}}),
            );
            self.patch(&key.name, patch, &cause.field_manager());
            PatchResult::Done
        };
        self.memory
            .patches
            .record(&key, budgets, result, self.scene.now);
    }
}
