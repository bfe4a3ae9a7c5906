//! Random histories of a namespace, and what must hold at the end of each.

use super::Simulation;
use crate::api::names;
use crate::testing::{merged, seeded};
use proptest::prelude::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use testbed::manifests::{data, env_from, template, workload};

/// Each workload's kind, and what keeps its Pods from being replaced. Only the first four can always be restarted.
fn shape(number: usize) -> (&'static str, Value) {
    match number {
        0 => ("Deployment", json!({"spec": {"replicas": 2}})),
        1 => ("StatefulSet", json!({})),
        2 => ("CronJob", json!({})),
        3 => ("DaemonSet", json!({})),
        4 => ("Deployment", json!({"spec": {"paused": true}})),
        5 => (
            "StatefulSet",
            json!({"spec": {"updateStrategy": {"type": "OnDelete"}}}),
        ),
        6 => (
            "StatefulSet",
            json!({"spec": {"replicas": 2, "updateStrategy": {"rollingUpdate": {"partition": 1}}}}),
        ),
        7 => (
            "Deployment",
            json!({"metadata": {"annotations": {names::RELOADER_AUTO: "false"}}}),
        ),
        8 => (
            "Deployment",
            json!({"metadata": {"ownerReferences": [{"kind": "Database", "controller": true}]}}),
        ),
        _ => ("ReplicaSet", json!({})),
    }
}
const WORKLOADS: usize = 10;
const RESTARTABLE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Spec {
    Reloader,
    Native,
    NoRestarts,
    InPods,
    Renamed,
    NoSelector,
    Optional,
}

impl Spec {
    const ALL: [Self; 7] = [
        Self::Reloader,
        Self::Native,
        Self::NoRestarts,
        Self::InPods,
        Self::Renamed,
        Self::NoSelector,
        Self::Optional,
    ];

    fn json(self, resource: usize) -> Value {
        match self {
            Self::Reloader => json!({}),
            Self::Native => json!({"reload": {"strategy": "Native", "maxConcurrent": 1}}),
            Self::NoRestarts => json!({"reload": {"strategy": "None"}}),
            Self::InPods => json!({"inject": {"mode": "Pod"}}),
            Self::Renamed => json!({"targetSecretName": self.secret(resource)}),
            Self::NoSelector => json!({"inject": null}),
            Self::Optional => json!({"inject": {"optional": true}}),
        }
    }

    fn secret(self, resource: usize) -> String {
        format!(
            "r{resource}-{}",
            if self == Self::Renamed {
                "renamed"
            } else {
                "secrets"
            }
        )
    }
}

/// The numbers are those of a workload, or of a resource.
#[derive(Clone, Debug)]
enum Step {
    Apply {
        workload: usize,
        is_selected: bool,
        image: u8,
    },
    Reapply(usize),
    RestartContainers(usize),
    DeletePods(usize),
    Declare(usize, Spec),
    Toggle(usize),
    /// A value that is there for a moment, in which a container starts.
    Blink {
        resource: usize,
        workload: usize,
        is_an_edit: bool,
    },
    Delete(usize),
    RestartOperator,
    Wait(u64),
}

fn any_step() -> impl Strategy<Value = Step> {
    let workload = || prop_oneof![0..RESTARTABLE, 0..WORKLOADS];
    let resource = || 0..2_usize;
    prop_oneof![
        5 => (workload(), prop::bool::weighted(0.8), 0..2_u8).prop_map(|(workload, is_selected, image)| Step::Apply { workload, is_selected, image }),
        1 => workload().prop_map(Step::Reapply),
        2 => workload().prop_map(Step::RestartContainers),
        1 => workload().prop_map(Step::DeletePods),
        3 => (resource(), prop::sample::select(&Spec::ALL[..])).prop_map(|(n, spec)| Step::Declare(n, spec)),
        3 => resource().prop_map(Step::Toggle),
        2 => (resource(), workload(), any::<bool>()).prop_map(|(resource, workload, is_an_edit)| Step::Blink { resource, workload, is_an_edit }),
        1 => resource().prop_map(Step::Delete),
        1 => Just(Step::RestartOperator),
        6 => prop::sample::select(vec![0, 1, 5, 40, 700]).prop_map(Step::Wait),
    ]
}

fn manifest(number: usize, is_selected: bool, image: u8) -> Value {
    let annotations = (number == 1).then(|| json!({names::RELOADER_LIST: "own"}));
    let patch = json!({
        "metadata": {"labels": {"app": if is_selected { "portal" } else { "other" }}, "annotations": annotations},
        "spec": {"containers": [{"name": "web", "image": image.to_string(), "envFrom": [{"configMapRef": {"name": "own"}}]}, {"name": "bare"}]},
    });
    let (kind, shape) = shape(number);
    merged(workload(kind, &format!("w{number}"), patch), shape)
}

/// What the user has asked for, and how many times that could have given each workload a reason to roll.
#[derive(Default)]
struct Story {
    manifests: BTreeMap<usize, Value>,
    resources: BTreeMap<usize, Spec>,
    flags: [bool; 2],
    causes: [usize; WORKLOADS],
}

impl Story {
    fn apply(simulation: &mut Simulation, manifest: &Value) {
        if manifest["kind"] == "ReplicaSet" {
            simulation.store(manifest.clone())
        } else {
            simulation.apply(manifest)
        }
    }

    fn sync(&self, simulation: &mut Simulation) {
        for n in self.resources.keys() {
            simulation
                .scene
                .fill(&format!("r{n}"), &format!("FF_A={}", self.flags[*n]));
        }
    }

    fn play(&mut self, step: Step, simulation: &mut Simulation) {
        let restarts = |resource| {
            self.resources
                .get(&resource)
                .is_some_and(|spec| ![Spec::NoRestarts, Spec::NoSelector].contains(spec))
        };
        let mut causes_for_all = 0;
        match step {
            Step::Apply {
                workload,
                is_selected,
                image,
            } => {
                let new = manifest(workload, is_selected, image);
                Self::apply(simulation, &new);
                self.causes[workload] += usize::from(
                    self.manifests
                        .insert(workload, new.clone())
                        .is_some_and(|old| old != new),
                );
            }
            Step::Reapply(n) => {
                if let Some(manifest) = self.manifests.get(&n) {
                    Self::apply(simulation, manifest);
                }
            }
            Step::RestartContainers(n) => simulation.restart_containers(&format!("w{n}")),
            Step::DeletePods(n) => simulation.delete_pods(|pod| pod.workload == format!("w{n}")),
            Step::Declare(n, spec) => {
                simulation.scene.declare(&format!("r{n}"), spec.json(n));
                // The Secret of an earlier name is due for removal on a clock of its own.
                if self.resources.insert(n, spec) != Some(spec) {
                    causes_for_all = 1 + usize::from(spec == Spec::Renamed);
                }
            }
            Step::Toggle(n) => {
                causes_for_all = usize::from(restarts(n));
                self.flags[n] ^= true;
            }
            Step::Blink {
                resource,
                workload,
                is_an_edit,
            } => {
                causes_for_all = usize::from(restarts(resource));
                self.blink(resource, workload, is_an_edit, simulation);
            }
            Step::Delete(n) => {
                simulation.scene.delete(&format!("r{n}"));
                causes_for_all = usize::from(self.resources.remove(&n).is_some());
            }
            Step::RestartOperator => simulation.restart_operator(),
            Step::Wait(seconds) => drop(simulation.run_for(seconds)),
        }
        for n in self.manifests.keys() {
            self.causes[*n] += causes_for_all;
        }
        self.sync(simulation);
        simulation.scene.now += jiff::SignedDuration::from_millis(130);
        self.assert_delivered_is_true_only_if_it_is(simulation);
    }

    fn blink(
        &self,
        resource: usize,
        workload: usize,
        is_an_edit: bool,
        simulation: &mut Simulation,
    ) {
        let Some(spec) = self.resources.get(&resource) else {
            return;
        };
        if is_an_edit {
            simulation
                .scene
                .patch_secret(&spec.secret(resource), json!({"data": {"FF_A": "b2Rk"}}));
        } else {
            simulation.scene.fill(
                &format!("r{resource}"),
                &format!("FF_A={}", !self.flags[resource]),
            );
        }
        simulation.scene.now += jiff::SignedDuration::from_millis(300);
        simulation.restart_containers(&format!("w{workload}"));
        simulation.scene.now += jiff::SignedDuration::from_millis(300);
    }

    /// The workloads with a running container that has other values than the resource's Secret.
    fn outdated(&self, resource: usize, simulation: &Simulation) -> Vec<String> {
        let secret = self.resources[&resource].secret(resource);
        let current = data(&simulation.scene.secrets[&secret]);
        let differs = |pod: &&super::Pod| {
            pod.is_running() && pod.read.get(&secret).is_some_and(|read| *read != current)
        };
        simulation
            .pods
            .iter()
            .filter(differs)
            .map(|pod| pod.workload.clone())
            .collect()
    }

    /// Holds at any moment at which the loop has had its turn.
    fn assert_delivered_is_true_only_if_it_is(&self, simulation: &mut Simulation) {
        simulation.settle();
        for n in self.resources.keys() {
            let resource = &simulation.scene.resources[&format!("r{n}")];
            let delivered = &resource["status"]["conditions"][1];
            if delivered["status"] == "True"
                && delivered["observedGeneration"] == resource["metadata"]["generation"]
            {
                assert_eq!(
                    self.outdated(*n, simulation),
                    [""; 0],
                    "r{n} is {delivered}"
                );
            }
        }
    }

    fn assert_every_pod_is_current_or_reported(&self, simulation: &Simulation) {
        for (n, spec) in self
            .resources
            .iter()
            .filter(|(_, spec)| **spec != Spec::NoRestarts)
        {
            let behind = simulation.behind(&format!("r{n}"));
            let is_reported = |workload: &str| {
                behind
                    .iter()
                    .any(|line| line.starts_with(&format!("{workload}:")))
            };
            for workload in self.outdated(*n, simulation) {
                assert!(
                    is_reported(&workload),
                    "{workload} keeps other values than r{n} in silence"
                );
            }
            for number in self.manifests.keys().filter(|_| *spec != Spec::NoSelector) {
                let name = format!("w{number}");
                let lacks_it = simulation
                    .pods_of(&name)
                    .any(|pod| pod.is_selected() && !pod.read.contains_key(&spec.secret(*n)));
                assert!(
                    !lacks_it || is_reported(&name) || !self.is_selected(*number),
                    "{name} lacks r{n} in silence"
                );
            }
            assert!(
                (0..RESTARTABLE).all(|number| !is_reported(&format!("w{number}"))),
                "{behind:?}"
            );
            let expected: &[_] = if behind.is_empty() {
                &["AllCurrent", "NoWorkloads"]
            } else {
                &["Behind"]
            };
            assert!(
                expected.contains(&simulation.delivered(&format!("r{n}"))),
                "{}",
                simulation.scene.resources[&format!("r{n}")]
            );
        }
    }

    fn is_selected(&self, workload: usize) -> bool {
        template(&self.manifests[&workload])["metadata"]["labels"]["app"] == "portal"
    }

    /// What a workload's `envFrom` should end with.
    fn expected_secrets(&self, workload: usize) -> String {
        let is_injected = |spec: &Spec| {
            self.is_selected(workload) && ![Spec::InPods, Spec::NoSelector].contains(spec)
        };
        self.resources
            .iter()
            .filter(|(_, spec)| is_injected(spec))
            .map(|(n, spec)| format!(",{}", spec.secret(*n)))
            .collect()
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn any_story_settles_with_no_silent_difference_rolls_only_for_a_cause_and_can_be_undone(
        steps in prop::collection::vec(any_step(), 1..40),
        clock_offset in prop::sample::select(vec![0, 0, -30, 30]),
    ) {
        let mut story = Story::default();
        let mut simulation = Simulation { clock_offset, ..Simulation::default() };
        for step in steps {
            story.play(step, &mut simulation);
        }
        let last = simulation.run_for(3600);
        story.assert_every_pod_is_current_or_reported(&simulation);
        let is_all_delivered = story.manifests.keys().all(|n| *n < RESTARTABLE);
        prop_assert!(!is_all_delivered || last.is_none(), "{last:?}");
        for (n, manifest) in &story.manifests {
            let name = format!("w{n}");
            let rollouts = simulation.rollouts.get(&name).copied().unwrap_or(0);
            prop_assert!(rollouts <= story.causes[*n], "{name} rolled {rollouts} times");
            if manifest["kind"] != "ReplicaSet" && manifest["metadata"]["ownerReferences"].is_null() {
                let secrets = story.expected_secrets(*n);
                prop_assert_eq!(env_from(&simulation.objects[&name]), format!("own{secrets} | {}", secrets.trim_start_matches(',')));
            }
        }

        for n in 0..2 {
            story.play(Step::Delete(n), &mut simulation);
        }
        simulation.run_for(3600);
        for (n, manifest) in &story.manifests {
            prop_assert_eq!(&simulation.manifest(&format!("w{n}")), manifest);
        }
        prop_assert!(!is_all_delivered || simulation.scene.secrets.is_empty());
    }
}
