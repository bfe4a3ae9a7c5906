//! From a resource and GitLab's answer, or the lack of one, to its Secrets and its status.

pub mod access;
mod changes;
pub mod conditions;
mod contents;
mod files;
mod hold;
mod inputs;
mod pending;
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
