//! The kinds that get flags, and the few fields of theirs that we read.

pub mod borrowed;
mod kind;
pub mod view;

pub use kind::{KINDS, Kind};

/// Borrowed from a review or from the snapshot, wherever that is possible.
pub type SecretName<'a> = std::borrow::Cow<'a, str>;
