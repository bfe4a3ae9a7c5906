//! Decides a resource's Secrets and status from its spec and from GitLab's answer, or the lack of one.

pub mod access;
mod changes;
pub mod conditions;
mod contents;
mod files;
mod hold;
mod inputs;
mod pending;
mod pins;
pub mod secret;
mod secrets_plan;
pub mod status;
#[cfg(test)]
mod tests;
mod trial;

pub use inputs::{FlagSource, Inputs, last_values_of};
#[cfg(test)]
pub use secrets_plan::SecretsPlan;
pub use secrets_plan::publish;
