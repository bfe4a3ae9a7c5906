//! GitLab feature flags as Kubernetes Secrets.
//!
//! Each module imports only from those listed before it, and `tests/layout.rs` holds them to that.
//! `docs/architecture.md` has the map.

mod text;

mod api;

mod model;

mod decide;

mod infra;

mod controllers;

mod server;

mod cli;

#[cfg(test)]
mod testing;

fn main() -> std::process::ExitCode {
    cli::run()
}
