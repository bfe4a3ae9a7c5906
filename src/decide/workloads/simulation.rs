//! Plays the loop, the webhook and the API server against each other, with no cluster and no clock.

use super::pods::{Consumer, Listing};
use super::{Action, Decision, Memory, PatchResult, decide};
use crate::api::names;
use crate::decide::inject::Cause;
use crate::testing::{Scene, merged, seeded};
use proptest::prelude::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use testbed::manifests::{env_from, template, workload};

#[derive(Default)]
pub struct Simulation {
    pub scene: Scene,
    pub memory: Memory,
    pub objects: BTreeMap<String, Value>,
    pub rollouts: BTreeMap<String, usize>,
    pub pods: Arc<[Consumer]>,
    /// Rollouts finish only when a test says so.
    pub is_slow: bool,
    pub refusing: Option<&'static str>,
    pub patches: usize,
}

impl Simulation {
    /// A create or a replace.
    pub fn apply(&mut self, manifest: &Value) {
        self.write(manifest.clone(), "kubectl");
    }

    fn write(&mut self, object: Value, field_manager: &str) {
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        let old = self.objects.get(&name);
        let mut new = self.scene.review(&object, old, field_manager).0;
        let has_rolled = old.is_some_and(|old| template(old) != template(&new));
        *self.rollouts.entry(name).or_default() += usize::from(has_rolled);
        if has_rolled && self.is_slow {
            new["status"] = json!({"observedGeneration": -1});
        }
        self.store(new);
    }

    /// Past the webhook.
    pub fn store(&mut self, object: Value) {
        self.scene.store_workload(&object);
        self.objects
            .insert(object["metadata"]["name"].as_str().unwrap().into(), object);
    }

    pub fn finish(&mut self, name: &str) {
        self.store(merged(self.objects[name].clone(), json!({"status": null})));
    }

    /// Runs the loop until it has nothing to do at this instant.
    pub fn settle(&mut self) -> Decision {
        for _ in 0..20 {
            let mut decision = decide(self.scene.snapshot(), &mut self.memory);
            if decision.actions.is_empty() && !decision.wants_pods {
                return decision;
            }
            if decision.wants_pods {
                self.memory.pods = Some(Listing {
                    listed_at: self.scene.now,
                    unfinished: self.pods.clone(),
                });
            }
            for action in decision.actions.drain(..) {
                self.carry_out(action);
            }
        }
        panic!(
            "the loop does not settle: {:?}",
            decide(self.scene.snapshot(), &mut self.memory)
        );
    }

    /// Lets time pass, running the loop only when it has asked to be woken.
    pub fn run_for(&mut self, seconds: u64) -> Decision {
        let end = super::later(self.scene.now, std::time::Duration::from_secs(seconds));
        loop {
            let decision = self.settle();
            self.scene.now = decision.wake.map_or(end, |wake| wake.min(end));
            if decision.wake.is_none_or(|wake| wake > end) {
                return decision;
            }
        }
    }

    fn carry_out(&mut self, action: Action) {
        let (key, cause, budgets, baseline) = match action {
            Action::Roll(roll) => (
                roll.workload,
                Cause::Roll(roll.fingerprint),
                Some(roll.budgets),
                None,
            ),
            Action::SyncAnnotations(key, baseline) => (key, Cause::SyncAnnotations, None, baseline),
            Action::PutBack {
                secret,
                values,
                history,
                orphaned_at,
            } => {
                return self
                    .scene
                    .store_secret(crate::decide::secrets::secret::orphan(
                        &secret,
                        &values,
                        &history,
                        orphaned_at,
                    ));
            }
            Action::MarkOrphaned(name) => {
                return Arc::make_mut(self.scene.namespace.secrets.get_mut(&name).unwrap())
                    .orphaned_at = Some(self.scene.now);
            }
            Action::Delete(name) => return self.scene.delete_secret(&name),
            Action::Forget(name) => return drop(self.scene.namespace.secrets.remove(&name)),
        };
        self.patches += 1;
        let result = if self.refusing == Some(&key.name) {
            PatchResult::Refused("a policy".into())
        } else {
            let patch = baseline.map_or(
                json!({}),
                |baseline| json!({"metadata": {"annotations": {names::BASELINE: baseline}}}),
            );
            self.write(
                merged(self.objects[&*key.name].clone(), patch),
                &cause.field_manager(),
            );
            PatchResult::Done
        };
        self.memory.record(&key, budgets, result, self.scene.now);
    }
}

#[derive(Clone, Debug)]
enum Step {
    /// A workload's number, whether it has the selected label, and its image.
    Apply(usize, bool, u8),
    Reapply(usize),
    /// A resource's number, and which of `specs`.
    Declare(usize, usize),
    Toggle(usize),
    Delete(usize),
    RestartOperator,
    Wait(u64),
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (0..3_usize, any::<bool>(), 0..2_u8).prop_map(|(n, selected, image)| Step::Apply(n, selected, image)),
        2 => (0..3_usize).prop_map(Step::Reapply),
        3 => (0..2_usize, 0..6_usize).prop_map(|(n, spec)| Step::Declare(n, spec)),
        3 => (0..2_usize).prop_map(Step::Toggle),
        1 => (0..2_usize).prop_map(Step::Delete),
        1 => Just(Step::RestartOperator),
        3 => prop::sample::select(vec![0, 5, 40, 700]).prop_map(Step::Wait),
    ]
}

fn spec(resource: &str, choice: usize) -> Value {
    match choice {
        0 => json!({}),
        1 => json!({"reload": {"strategy": "Native", "maxConcurrent": 1}}),
        2 => json!({"reload": {"strategy": "None"}}),
        3 => json!({"inject": {"mode": "Pod"}}),
        4 => json!({"targetSecretName": format!("{resource}-renamed")}),
        _ => json!({"inject": null}),
    }
}

fn manifest(number: usize, selected: bool, image: u8) -> Value {
    let annotations = [None, Some(json!({names::RELOADER_LIST: "own"})), None];
    let patch = json!({
        "metadata": {"labels": {"app": if selected { "portal" } else { "other" }}, "annotations": annotations[number]},
        "spec": {"containers": [{"name": "web", "image": image.to_string(), "envFrom": [{"configMapRef": {"name": "own"}}]}, {"name": "bare"}]},
    });
    workload(
        ["Deployment", "StatefulSet", "CronJob"][number],
        &format!("w{number}"),
        patch,
    )
}

/// What the user has asked for, and how many times that could have given each workload a reason to roll.
#[derive(Default)]
struct Story {
    manifests: BTreeMap<usize, Value>,
    resources: BTreeMap<usize, usize>,
    flags: [bool; 2],
    causes: [usize; 3],
}

impl Story {
    fn play(&mut self, step: Step, simulation: &mut Simulation) {
        let mut affects_all = false;
        match step {
            Step::Apply(n, selected, image) => {
                let new = manifest(n, selected, image);
                simulation.apply(&new);
                self.causes[n] += usize::from(
                    self.manifests
                        .insert(n, new.clone())
                        .is_some_and(|old| old != new),
                );
            }
            Step::Reapply(n) => {
                if let Some(manifest) = self.manifests.get(&n) {
                    simulation.apply(manifest);
                }
            }
            Step::Declare(n, choice) => {
                simulation
                    .scene
                    .declare(&format!("r{n}"), spec(&format!("r{n}"), choice));
                affects_all = self.resources.insert(n, choice) != Some(choice);
                // The Secret of an earlier name is due for removal on a clock of its own.
                for causes in self.causes.iter_mut() {
                    *causes += usize::from(affects_all && choice == 4);
                }
            }
            Step::Toggle(n) => {
                self.flags[n] ^= true;
                affects_all = self
                    .resources
                    .get(&n)
                    .is_some_and(|choice| ![2, 5].contains(choice));
            }
            Step::Delete(n) => {
                simulation.scene.delete(&format!("r{n}"));
                affects_all = self.resources.remove(&n).is_some();
            }
            Step::RestartOperator => {
                simulation.memory = Memory::default();
                simulation
                    .scene
                    .namespace
                    .secrets
                    .retain(|_, secret| secret.deleted_at.is_none());
            }
            Step::Wait(seconds) => _ = simulation.run_for(seconds),
        }
        for n in self.manifests.keys() {
            self.causes[*n] += usize::from(affects_all);
        }
        for n in self.resources.keys() {
            simulation
                .scene
                .fill(&format!("r{n}"), &format!("FF_A={}", self.flags[*n]));
        }
    }

    /// The Secrets that a selected workload's `envFrom` should end with.
    fn expected_secrets(&self) -> String {
        let injected = self
            .resources
            .iter()
            .filter(|(_, choice)| ![3, 5].contains(*choice));
        injected
            .map(|(n, choice)| {
                format!(",r{n}-{}", if *choice == 4 { "renamed" } else { "secrets" })
            })
            .collect()
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_story_settles_rolls_only_for_a_cause_and_can_be_undone(steps in prop::collection::vec(any_step(), 1..30)) {
let mut story = Story::default();
let mut simulation = Simulation::default();
        for step in steps { story.play(step, &mut simulation); }
        let last = simulation.run_for(3600);
        prop_assert!(last.wake.is_none() && last.behind.is_empty(), "{last:?}");
        for (n, manifest) in &story.manifests {
            let name = format!("w{n}");
            prop_assert!(simulation.rollouts[&name] <= story.causes[*n], "{name} rolled {} times", simulation.rollouts[&name]);
            let secrets = if template(manifest)["metadata"]["labels"]["app"] == "portal" { story.expected_secrets() } else { String::new() };
            prop_assert_eq!(env_from(&simulation.objects[&name]), format!("own{secrets} | {}", secrets.trim_start_matches(',')));
            let checksums = template(&simulation.objects[&name])["metadata"]["annotations"][names::CHECKSUM].as_str().unwrap_or_default();
            for (secret, observed) in checksums.split(',').filter_map(|observed| observed.split_once('=')) {
                let secret = simulation.scene.namespace.secret(secret).unwrap();
                let is_exempt = story.resources[&secret.owner_name().unwrap()[1..].parse().unwrap()] == 2;
                prop_assert!(is_exempt || observed == secret.live.checksum().to_string(), "{name} has old flags");
            }
        }

        for n in 0..2 { story.play(Step::Delete(n), &mut simulation); }
        simulation.run_for(3600);
        prop_assert!(simulation.objects.values().eq(story.manifests.values()), "{:#}", json!(simulation.objects));
        prop_assert!(simulation.scene.namespace.secrets.is_empty());
    }
}
