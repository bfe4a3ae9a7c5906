//! The three kinds as they are stored, and the public names.
//!
//! Doc comments on the fields become the CRDs' descriptions and the field reference in the manual.

mod condition;
pub mod crds;
mod feature_flags;
pub mod names;
mod selector;
mod status;
mod store;

pub use condition::*;
pub use feature_flags::*;
pub use selector::SelectorSpec;
pub use status::*;
pub use store::*;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

pub type Labels = BTreeMap<String, String>;

/// An API object whose spec and status are not parsed yet, so that a fault in one spoils neither the other nor the
/// metadata.
#[derive(Deserialize)]
pub struct Stored<'a> {
    #[serde(default)]
    pub metadata: Metadata,
    #[serde(borrow)]
    spec: Option<&'a RawValue>,
    #[serde(borrow)]
    status: Option<&'a RawValue>,
}

impl<'a> Stored<'a> {
    pub fn spec<T: Deserialize<'a>>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.spec.map_or("{}", RawValue::get))
    }

    /// Returns the status, or an empty one if it cannot be parsed. That is safe because we own it and write it again.
    pub fn status<T: Deserialize<'a> + Default>(&self) -> T {
        self.status
            .and_then(|status| serde_json::from_str(status.get()).ok())
            .unwrap_or_default()
    }

    pub fn has_spec_of(&self, other: &Stored) -> bool {
        self.spec.map(RawValue::get) == other.spec.map(RawValue::get)
    }
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub resource_version: String,
    pub generation: i64,
    pub creation_timestamp: Option<Timestamp>,
    pub deletion_timestamp: Option<Timestamp>,
    pub deletion_grace_period_seconds: Option<i64>,
    #[serde(deserialize_with = "null_as_default")]
    pub labels: Labels,
    #[serde(deserialize_with = "null_as_default")]
    pub annotations: Labels,
    #[serde(deserialize_with = "null_as_default")]
    pub owner_references: Vec<serde_json::Value>,
}

impl Metadata {
    pub fn version(&self) -> u64 {
        self.resource_version.parse().unwrap_or(0)
    }
}

/// Reads `null` as the default value, because Go writes an empty list or map as `null`.
pub fn null_as_default<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: serde::Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}
