//! The kinds that get flags, and the few fields of theirs that we read.

pub mod borrowed;
mod container;
mod defaults;
mod kind;
mod pod_summary;
mod progress;
pub mod view;

pub use container::{ContainerState, Phase};
pub use defaults::normalize;
pub use kind::{KINDS, Kind};
pub use pod_summary::{OwnerReference, PodSummary};
pub use progress::{Halt, Progress};

/// Borrowed from a review or from the snapshot, wherever that is possible.
pub type SecretName<'a> = std::borrow::Cow<'a, str>;
