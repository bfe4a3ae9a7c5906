//! Clients for the API server and GitLab, and the process's plumbing.

pub mod cluster;
pub mod gitlab;
pub mod http;
pub mod listen;
pub mod prometheus;
mod proxy;
pub mod queue;
mod response;
pub mod signals;
pub mod telemetry;
pub mod tls;
mod trust;
