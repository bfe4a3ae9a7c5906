//! The ways in which a Secret reaches a container. Each plans its own marks and patches them.

mod mount_point;
#[cfg(test)]
mod tests;
pub mod variables;
pub mod volume;
