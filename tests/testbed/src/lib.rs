//! A real Kubernetes control plane and a GitLab stand-in, on loopback, for the tests, the demo and the benchmark.
//!
//! Everything here blocks, and panics on trouble. Nothing that it starts outlives the calling process.

mod api;
pub mod argo;
mod cluster;
pub mod gitlab;
pub mod manifests;
pub mod node;
mod operator;
pub mod pairs;
mod pipeline;
mod process;
pub mod prometheus;
pub mod proxy;
pub mod release;
mod service;
mod team;
pub mod tools;

pub use api::{Api, Refusal};
pub use cluster::{AuditEntry, Cluster};
pub use gitlab::GitLab;
pub use operator::Operator;
pub use pipeline::Pipeline;
pub use process::{Output, Process, Scratch, free_port, run};
pub use team::Team;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// The name of the operator's namespace, and of most things in it.
pub const OPERATOR: &str = "gitlab-feature-flags-operator";

/// The name that a webhook's certificate must have.
pub fn server_name() -> String {
    format!("{OPERATOR}.{OPERATOR}.svc")
}

/// The namespaces of a cluster's first teams.
pub fn team_namespaces(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("team{n}-dev")).collect()
}

/// With `GLFF_SERVED_TEAMS=N`, each installation has rights only in the namespaces of its first N teams.
fn namespaces_of_this_run() -> Option<Vec<String>> {
    Some(team_namespaces(
        std::env::var("GLFF_SERVED_TEAMS").ok()?.parse().unwrap(),
    ))
}

/// Runs the stand-ins.
static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap()
});

/// A path in the checkout.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .unwrap()
        .join(path)
}

pub fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(&path)
        .unwrap_or_else(|error| panic!("cannot read {:?}: {error}", path.as_ref()))
}

/// Polls until `probe` has an answer.
#[track_caller]
pub fn wait_for<T>(what: &str, seconds: u64, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(answer) = probe() {
            return answer;
        }
        assert!(
            start.elapsed().as_secs() < seconds,
            "waited {seconds} s for {what}"
        );
        std::thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(20), Duration::from_millis(250)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, 60, || holds().then_some(()));
}

/// Like `assert_eq!`, once `probe` has had time.
#[track_caller]
pub fn eventually<T: PartialEq<E> + std::fmt::Debug, E: std::fmt::Debug>(
    mut probe: impl FnMut() -> T,
    expected: E,
) {
    let start = Instant::now();
    let found = wait_for("a value", u64::MAX, || {
        Some(probe()).filter(|found| *found == expected || start.elapsed().as_secs() >= 60)
    });
    assert_eq!(found, expected);
}

/// The items of a JSON list, or none.
pub fn items(list: &serde_json::Value) -> &[serde_json::Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A client for loopback, whatever proxy the environment names.
pub fn http() -> reqwest::blocking::ClientBuilder {
    reqwest::blocking::Client::builder()
        .no_proxy()
        .timeout(Duration::from_secs(60))
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
