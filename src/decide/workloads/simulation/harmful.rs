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
    ) {
        let mut simulation = Simulation::default();
        let mut flags = [false; 4];
        simulation.scene.declare("a", json!({"reload": {"strategy": "Native", "onFailure": "Revert", "soak": "15s", "timeout": "20s"}}));
        simulation.toggle("a", &in_gitlab(flags));
        for n in present {
            simulation.apply(&merged(workload(KINDS[n], &format!("w{n}"), json!({})), json!({"spec": {"replicas": 1 + n % 2 * usize::from(n < 3)}})));
        }
        simulation.run_for(60);
        let mut causes = 0;
        for (at, step) in steps.into_iter().enumerate() {
            causes += usize::from(matches!(step, Step::Toggle(_) | Step::Retry));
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
        prop_assert!(!expected[2] && !expected[3], "{secret}");
        prop_assert!(simulation.pods.iter().all(|pod| pod.is_ready() && pod.has(&secret)), "{:?}", simulation.behind("a"));
        prop_assert_eq!(simulation.delivered("a"), if held.is_empty() { "AllCurrent" } else { "Reverted" });
        prop_assert!(last.wake.is_none() && simulation.rejections <= causes);
        prop_assert!(simulation.rollouts.values().all(|count| *count <= causes + simulation.rejections), "{:?}", simulation.rollouts);
    }
}
