//! The ways in which a Secret reaches a container. Each module plans its own injected fields and patches them.

mod mount_point;
#[cfg(test)]
mod tests;
pub mod variables;
pub mod volume;
