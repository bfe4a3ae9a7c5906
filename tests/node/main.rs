//! The image and the chart on a real kubelet: what containers see. `make test-node` runs this under `node.sh`.

mod alerts;
mod delivery;
mod files;
mod helm;
mod on_call;
mod operator;
mod relay;
mod revert;
mod review_apps;
mod rollouts;
mod variables;

use std::sync::{LazyLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use testbed::node::Node;

const GLFF: &str = env!("CARGO_BIN_EXE_glff");
const SECRET: &str = "ff-secrets";

static NODE: LazyLock<RwLock<Node>> = LazyLock::new(|| {
    // The control plane shares this node's two cores, and would starve a debug build that has the chart's share.
    let resources = serde_json::json!({"requests": {"cpu": "400m"}});
    let values = serde_json::json!({
        "prometheus": {"url": alerts::PROMETHEUS.url}, "resources": resources, "webhook": {"keepFlags": true},
    });
    Node::installed(GLFF, values).into()
});

fn node() -> RwLockReadGuard<'static, Node> {
    NODE.read().unwrap_or_else(PoisonError::into_inner)
}

/// For a test that stops or reconfigures the operator.
fn node_alone() -> RwLockWriteGuard<'static, Node> {
    NODE.write().unwrap_or_else(PoisonError::into_inner)
}

fn sync_and_wait(team: &testbed::Team) -> testbed::Output {
    testbed::run(
        team.cluster
            .client(GLFF)
            .args(["sync", "ff", "--wait", "--timeout=90s", "-n", &team.name]),
        "",
    )
}

/// Applies workloads, and lets them run for a moment.
fn start(team: &testbed::Team, workloads: &[serde_json::Value]) {
    for workload in workloads {
        team.apply(workload);
    }
    for workload in workloads {
        team.wait_until_available(
            workload["kind"].as_str().unwrap(),
            workload["metadata"]["name"].as_str().unwrap(),
        );
    }
    // A start within a second or two of a change cannot be told from one after it.
    std::thread::sleep(std::time::Duration::from_secs(3));
    // Or else a trial would begin with whichever workload came to rest first.
    testbed::wait_until("the workloads to be at rest", || {
        team.status("ff")["conditions"][1]["reason"] != "InProgress"
    });
}
