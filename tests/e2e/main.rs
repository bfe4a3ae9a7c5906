//! The binary on a real control plane, under its shipped ServiceAccount. One module a behaviour.
//!
//! Most tests share one cluster and one operator, each as a team of its own. Those that stop or reconfigure the
//! operator start their own.

mod alerts;
mod api_server;
mod argo_cd;
mod certificates;
mod chaos;
mod charts;
mod check;
mod commands;
mod credentials;
mod delivery;
mod environments;
mod faults;
mod files;
mod gates;
mod injection;
mod keep_flags;
mod lifecycle;
mod monitoring;
mod namespaces;
mod on_call;
mod other_tools;
mod outages;
mod pipelines;
mod production;
mod providers;
mod relay;
mod removal;
mod replicas;
mod restarts;
mod revert;
mod reviews;
mod slips;
mod sync;
mod takeover;
mod tenancy;
mod upgrade;
mod validation;
mod watching;

use std::process::Command;
use std::sync::{Condvar, LazyLock, Mutex};
use testbed::{Cluster, Operator, Team, assert_has};

const GLFF: &str = env!("CARGO_BIN_EXE_glff");
/// The Secret of the resource `ff`, which most tests call theirs.
const SECRET: &str = "ff-secrets";
/// More at once would only starve each other.
const MAX_OWN_CLUSTERS: usize = 3;

static SHARED: LazyLock<(Cluster, Operator)> = LazyLock::new(|| {
    let cluster = Cluster::installed();
    let operator = operator(&cluster, &[]);
    (cluster, operator)
});

fn team() -> Team<'static> {
    Team::new(&SHARED.0)
}

fn operator(cluster: &Cluster, flags: &[&str]) -> Operator {
    let short_waits = [
        "--min-refresh-interval=200ms",
        "--removal-delay=8s",
        "--shutdown-delay=1s",
    ];
    let name = |flag: &&str| flag.split('=').next().map(String::from);
    let kept = short_waits
        .into_iter()
        .filter(|wait| !flags.iter().any(|flag| name(flag) == name(wait)));
    Operator::start(
        cluster,
        GLFF,
        &kept.chain(flags.iter().copied()).collect::<Vec<_>>(),
    )
}

/// A command line that sees nothing of the user's environment. `line` is split at spaces.
fn glff(line: &str) -> Command {
    let mut command = Command::new(GLFF);
    command
        .env_clear()
        .args(line.split_whitespace())
        .current_dir(testbed::repository(""));
    command
}

fn with_own_cluster(start: fn() -> Cluster, test: impl FnOnce(&Cluster)) {
    static RUNNING: (Mutex<usize>, Condvar) = (Mutex::new(0), Condvar::new());
    struct Slot;
    impl Drop for Slot {
        fn drop(&mut self) {
            *RUNNING.0.lock().unwrap() -= 1;
            RUNNING.1.notify_one();
        }
    }
    *RUNNING
        .1
        .wait_while(RUNNING.0.lock().unwrap(), |count| {
            *count >= MAX_OWN_CLUSTERS
        })
        .unwrap() += 1;
    let _slot = Slot;
    test(&start());
}
