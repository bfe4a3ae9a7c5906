//! Argo Rollouts' own controller.

use crate::{Cluster, Process, tools};

/// Installs its CRDs and runs it. It listens on every address, so only the node's tests, in their own network, may.
pub fn start(cluster: &Cluster) -> Process {
    let directory = tools::argo_rollouts();
    cluster
        .kubectl(
            &[
                "apply",
                "--server-side",
                "-f",
                directory.join("crds").to_str().unwrap(),
            ],
            "",
        )
        .ok();
    cluster
        .kubectl(&["wait", "--for=condition=Established", "crd", "--all"], "")
        .ok();
    let mut controller = cluster.client(directory.join("rollouts-controller"));
    controller.args([
        "--leader-elect=false",
        "--metricsPort=18090",
        "--healthzPort=18080",
    ]);
    Process::logging_to(&cluster.files.path("argo-rollouts.log"), &mut controller)
}
