//! A seeded run that mixes toggles and applies with API faults, restarts of the API server and killed replicas.
//!
//! `GLFF_CHAOS_SECONDS` and `GLFF_CHAOS_SEED` choose a longer or another one. With `--nocapture` it prints its counts.

use crate::{GLFF, SECRET, with_own_cluster};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use testbed::manifests::{deployment, merged, template};
use testbed::proxy::Trouble;
use testbed::{Cluster, Operator, Team, eventually};

const WORKLOADS: [&str; 2] = ["api", "web"];
static FAULTS: AtomicUsize = AtomicUsize::new(0);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn manifest(name: &str) -> Value {
    merged(
        deployment(name),
        json!({"spec": {"revisionHistoryLimit": 10_000}}),
    )
}

/// No two toggles lead to the same values, so a checksum that two ReplicaSets share is a rollout too many.
fn toggle(team: &Team, count: usize) -> String {
    let flags: Vec<_> = (0..10)
        .map(|bit| (format!("bit{bit}"), (count ^ (count >> 1)) >> bit & 1 == 1))
        .collect();
    team.gitlab.project(testbed::gitlab::PROJECT, |project| {
        flags.iter().for_each(|(name, on)| project.set(name, *on))
    });
    let keys = flags
        .iter()
        .map(|(name, on)| format!("FF_{}={on} ", name.to_uppercase()));
    keys.collect::<String>() + "FF_NEW_UI=false"
}

fn make_trouble(cluster: &Cluster, seed: u64, percent: u8) {
    let mut random = fastrand::Rng::with_seed(seed);
    cluster.proxy().set_rule(move |_| {
        let troubles = [
            Trouble::Delay(Duration::from_secs(2)),
            Trouble::Throttle(1),
            Trouble::Refuse(500),
            Trouble::Refuse(503),
            Trouble::LoseAnswer,
            Trouble::Hang,
        ];
        let trouble = random
            .choice(troubles)
            .filter(|_| random.u8(..100) < percent);
        FAULTS.fetch_add(trouble.is_some().into(), Relaxed);
        trouble
    });
}

fn checksums_of_replica_sets(team: &Team, name: &str) -> Vec<String> {
    let sets = team.list("ReplicaSet");
    let own = sets
        .iter()
        .map(|set| &set["spec"]["template"]["metadata"])
        .filter(|pod| pod["labels"]["workload"] == name);
    let mark = |pod: &Value| {
        pod["annotations"]["gitlab-feature-flags.icvr.xyz/checksum"]
            .as_str()
            .unwrap()
            .split('@')
            .next()
            .unwrap()
            .into()
    };
    own.map(mark).collect()
}

#[test]
fn every_toggle_arrives_with_one_rollout_at_most_whatever_fails() {
    with_own_cluster(Cluster::installed, |cluster| {
        let mut random = fastrand::Rng::with_seed(setting("GLFF_CHAOS_SEED", 1217));
        let proxy = cluster.proxy();
        let replica = || {
            Operator::launch(
                cluster,
                cluster
                    .client(GLFF)
                    .args(["serve", "--min-refresh-interval=200ms"]),
            )
        };
        let mut replicas = vec![replica(), replica()];
        cluster.wait_for_webhook();
        let mut teams = ["Native", "Native", "Reloader"].map(|strategy| {
            let team = Team::new(cluster);
            // Without it, an apply that finds the webhook down rightly costs a rollout.
            team.label_namespace(
                json!({"gitlab-feature-flags.icvr.xyz/require-injection": "true"}),
            );
            let values = toggle(&team, 0);
            team.flags(
                "ff",
                json!({"reload": {"strategy": strategy, "grace": "1s"}}),
                "Synced",
            );
            team.idle();
            WORKLOADS.iter().for_each(|name| team.run(&manifest(name)));
            (team, 0, values)
        });

        let mut counts = BTreeMap::<&str, usize>::new();
        let end = Instant::now() + Duration::from_secs(setting("GLFF_CHAOS_SECONDS", 40));
        // Even the shortest run has one of each.
        let mut forced = BTreeMap::from([(10, 97), (25, 99)]);
        for step in (0..).take_while(|step| Instant::now() < end || *step <= 30) {
            let (team, toggles, values) = &mut teams[random.usize(..3)];
            let name = WORKLOADS[random.usize(..2)];
            let what = match forced.remove(&step).unwrap_or(random.u8(..100)) {
                0..40 => {
                    *toggles += 1;
                    *values = toggle(team, *toggles);
                    "toggles"
                }
                40..65 => team
                    .try_apply(&manifest(name))
                    .map_or("refused applies", |_| "applies"),
                65..85 => {
                    team.start_pods(name);
                    "starts of Pods"
                }
                85..93 => {
                    make_trouble(cluster, random.u64(..), random.choice([0, 5, 20]).unwrap());
                    "changes of fault rate"
                }
                93..97 => {
                    proxy.cut_watches();
                    "cuts of every watch"
                }
                97..99 => {
                    drop(replicas.remove(random.usize(..2)));
                    make_trouble(cluster, random.u64(..), 2);
                    replicas.push(replica());
                    "killed replicas"
                }
                _ => {
                    cluster.stop_api_server();
                    cluster.start_api_server();
                    "restarts of the API server"
                }
            };
            *counts.entry(what).or_default() += 1;
            std::thread::sleep(Duration::from_millis(random.u64(100..900)));
        }

        proxy.set_rule(|_| None);
        for (team, toggles, values) in &teams {
            eventually(|| team.data(SECRET), values.clone());
            testbed::wait_for("every workload to be current", 180, || {
                for name in WORKLOADS {
                    team.start_pods(name);
                }
                (team.status("ff")["conditions"][1]["reason"] == "AllCurrent").then_some(())
            });
            // Delivered is what is being tested, so the Pods are asked too.
            let fresh = team
                .cluster
                .api
                .post(
                    &(team.path("Deployment", "") + "?dryRun=All"),
                    &manifest("fresh"),
                )
                .unwrap();
            let mark = |pod: &Value| {
                pod["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/checksum"].clone()
            };
            for name in WORKLOADS {
                eventually(|| team.start_pods(name), 1);
                eventually(|| mark(&team.pods(name)[0]), mark(template(&fresh)));
                let checksums = checksums_of_replica_sets(team, name);
                let rollouts = team.rollouts("Deployment", name) as usize;
                assert_eq!(
                    checksums.iter().collect::<BTreeSet<_>>().len(),
                    rollouts + 1,
                    "{checksums:?}"
                );
                assert!(rollouts <= *toggles);
                *counts.entry("rollouts").or_default() += rollouts;
            }
        }
        counts.insert("faulted calls", FAULTS.load(Relaxed));
        counts.insert("calls", proxy.calls(|_| true).len());
        println!("{counts:?}");
        assert!(counts["rollouts"] > 0 && counts["faulted calls"] > 0);
        // An API server that has just started refuses everyone for a moment.
        cluster.clear_audit_log();
    });
}
