//! Gets the named programs ahead of the tests that need them, and prints their paths.

use testbed::tools;

fn main() {
    for name in std::env::args().skip(1) {
        let path = match name.as_str() {
            "helm" => tools::helm(),
            "probe" => tools::probe(),
            "openfeature-go" => tools::openfeature_go(),
            "openfeature-python" => tools::openfeature_python(),
            "node-clients" => tools::node_clients(),
            "unleash-python" => tools::unleash_python(),
            "openfeature-java" => tools::openfeature_java(),
            "node" => tools::node(),
            "gitlab-ci-local" => tools::gitlab_ci_local(),
            "lychee" => tools::lychee(),
            "cargo-deny" => tools::cargo_deny(),
            "cosign" => tools::cosign(),
            "syft" => tools::syft(),
            "argo-rollouts" => tools::argo_rollouts(),
            component => tools::kubernetes(component),
        };
        println!("{}", path.display());
    }
}
