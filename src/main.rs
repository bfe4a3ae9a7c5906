//! GitLab feature flags as Kubernetes Secrets. `docs/architecture.md` has the map.

// Decide: no I/O, no async, and the time is passed in.
mod admit;
mod api;
mod flags;
mod gates;
mod inject;
mod publish;
mod rollout;
mod state;
mod text;
mod validate;

// Talk.
mod cluster;
mod gitlab;
mod http;
mod queue;
mod telemetry;
mod tls;

// Run.
mod cli;
mod leader;
mod sync;
mod webhook;
mod workloads;

#[cfg(test)]
mod testing;

const USER_AGENT: &str = concat!("glff/", env!("CARGO_PKG_VERSION"));

fn main() -> std::process::ExitCode {
    cli::run()
}
