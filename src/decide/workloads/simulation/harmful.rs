//! Random histories with flags that crash or hang their containers, under `onFailure: Revert`.

use super::Simulation;
use crate::api::names;
use crate::testing::{merged, seeded};
use proptest::prelude::*;
use serde_json::json;
use testbed::manifests::{data, workload};

const KEYS: [&str; 4] = ["FF_A", "FF_B", "FF_CRASH", "FF_HANG"];
const KINDS: [&str; 4] = ["Deployment", "Deployment", "StatefulSet", "DaemonSet"];

#[derive(Clone, Debug)]
enum Step {
    Toggle(usize),
    Retry,
    RestartOperator,
    Wait(u64),
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        5 => (0..KEYS.len()).prop_map(Step::Toggle),
        1 => Just(Step::Retry),
        2 => Just(Step::RestartOperator),
        6 => prop::sample::select(vec![0, 1, 3, 12, 40, 200]).prop_map(Step::Wait),
    ]
}

fn in_gitlab(flags: [bool; 4]) -> String {
    KEYS.iter()
        .zip(flags)
        .map(|(key, on)| format!("{key}={on}"))
        .collect::<Vec<_>>()
        .join(" ")
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn any_story_with_harmful_flags_ends_healthy_with_no_loop_of_tries_and_reverts(
        present in prop::sample::subsequence(vec![0, 1, 2, 3], 1..=4),
        steps in prop::collection::vec(any_step(), 1..16),
        has_no_probes in any::<bool>(),
    ) {
        let mut simulation = Simulation::default();
        simulation.usual_app.has_no_readiness_probe = has_no_probes;
        // Without a probe, nothing would show that it hangs.
        simulation.usual_app.liveness_exit = has_no_probes.then_some(137);
        let mut flags = [false; 4];
        simulation.scene.declare("a", json!({"reload": {"strategy": "Native", "onFailure": "Revert", "soak": "15s", "timeout": "20s"}}));
        simulation.toggle("a", &in_gitlab(flags));
        for n in present {
            simulation.apply(&merged(workload(KINDS[n], &format!("w{n}"), json!({})), json!({"spec": {"replicas": 1 + n % 2 * usize::from(n < 3)}})));
        }
        simulation.run_for(60);
        let mut causes = 0;
        // A change that finds no healthy workload goes to all, and is at most reported.
        let mut went_untried = false;
        for (at, step) in steps.into_iter().enumerate() {
            let is_a_change = matches!(step, Step::Toggle(_) | Step::Retry);
            let workloads = &simulation.scene.namespace.workloads;
            let has_trial = simulation.scene.namespace.secrets["a-secrets"].guard.as_ref().is_some_and(|guard| guard.trial.is_some());
            went_untried |= is_a_change && !has_trial && !workloads.values().any(|workload| workload.progress.is_healthy());
            causes += usize::from(is_a_change);
            match step {
                Step::Toggle(n) => flags[n] ^= true,
                Step::Retry => simulation.scene.patch_resource("a", json!({"metadata": {"annotations": {names::RETRY: at.to_string()}}})),
                Step::RestartOperator => simulation.restart_operator(),
                Step::Wait(seconds) => drop(simulation.run_for(seconds)),
            }
            simulation.toggle("a", &in_gitlab(flags));
            simulation.scene.now += jiff::SignedDuration::from_millis(130);
        }
        let last = simulation.run_for(3600);

        let held = &simulation.scene.namespace.resources["a"].status.rejected;
        let expected = [0, 1, 2, 3].map(|n| flags[n] != held.iter().any(|held| held.key == KEYS[n]));
        let secret = data(&simulation.scene.secrets["a-secrets"]);
        prop_assert_eq!(&secret, &in_gitlab(expected));
        if expected[2] || expected[3] {
            prop_assert!(went_untried && !simulation.behind("a").is_empty(), "{secret}");
        } else {
            prop_assert!(simulation.pods.iter().all(|pod| pod.is_ready() && pod.has(&secret)), "{:?}", simulation.behind("a"));
            prop_assert_eq!(simulation.delivered("a"), if held.is_empty() { "AllCurrent" } else { "Reverted" });
            prop_assert!(last.wake.is_none());
        }
        prop_assert!(simulation.rejections <= causes);
        prop_assert!(simulation.rollouts.values().all(|count| *count <= causes + simulation.rejections), "{:?}", simulation.rollouts);
    }
}
