//! From a resource and GitLab's answer, or the lack of one, to its Secrets and its status.

pub mod access;
mod changes;
pub mod conditions;
mod contents;
mod files;
mod hold;
mod inputs;
mod pending;
mod publication;
pub mod secret;
pub mod status;
#[cfg(test)]
mod tests;
mod trial;

pub use inputs::{Inputs, Supply, last_values_of};
#[cfg(test)]
pub use publication::Publication;
pub use publication::publish;
