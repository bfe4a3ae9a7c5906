//! The variables that we keep in a Secret, and their checksum.

use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt, sync::Arc};

pub const FLAG_PREFIX: &str = "FF_";
pub const GATE_PREFIX: &str = "KUBE_FEATURE_";
pub const GATE_LIST: &str = "FEATURE_GATES";

pub fn is_our_key(key: &str) -> bool {
    key.starts_with(FLAG_PREFIX) || key.starts_with(GATE_PREFIX) || key == GATE_LIST
}

/// A small sorted map held as one string: one allocation, where a map takes two for each entry.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Values(Arc<str>);

impl Values {
    /// Returns a copy that is shared with equal values, to save memory on those that are kept.
    /// A shared copy can outlive its last user, so this is not for user IDs.
    pub fn shared(self) -> Self {
        Self(crate::model::pool::share(self.0))
    }
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.split('\n').filter_map(|line| line.rsplit_once('\0'))
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter()
            .find(|(known, _)| *known == key)
            .map(|(_, value)| value)
    }

    /// Returns the size as the API server counts it for a Secret: the values without their keys.
    pub fn size(&self) -> usize {
        self.iter().map(|(_, value)| value.len()).sum()
    }

    pub fn to_map(&self) -> BTreeMap<&str, &str> {
        self.iter().collect()
    }

    pub fn checksum(&self) -> Checksum {
        Checksum::of(self.iter().map(|(key, value)| (key, value.as_bytes())))
    }

    /// Words these keys with their present values, for a message. Any other text among them stays as it is.
    pub fn describe<'a>(&self, keys: impl IntoIterator<Item = &'a str>) -> String {
        let describe = |key| match self.get(key) {
            Some(value @ ("true" | "false")) => format!("{key}={value}"),
            None if is_our_key(key) => format!("{key} unset"),
            // A file can hold user IDs.
            _ => key.into(),
        };
        crate::text::some_of(keys.into_iter().map(describe), 13)
    }

    /// Returns the keys that were added, removed or changed.
    pub fn changed_keys<'a>(&'a self, other: &'a Self) -> Vec<&'a str> {
        let ours = self.to_map();
        let theirs = other.to_map();
        let keys = ours
            .keys()
            .chain(theirs.keys().filter(|key| !ours.contains_key(*key)));
        keys.filter(|key| ours.get(*key) != theirs.get(*key))
            .copied()
            .collect()
    }
}

impl<K: AsRef<str>, V: AsRef<str>> FromIterator<(K, V)> for Values {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut entries: Vec<_> = entries.into_iter().collect();
        entries.sort_by(|a, b| a.0.as_ref().cmp(b.0.as_ref()));
        let mut lines = String::new();
        for (key, value) in &entries {
            // Separators are replaced. No value of ours holds one, so a value that someone has edited to hold one still
            // differs from what we want.
            let inert = |c| {
                if matches!(c, '\0' | '\n') {
                    char::REPLACEMENT_CHARACTER
                } else {
                    c
                }
            };
            lines.extend(
                key.as_ref()
                    .chars()
                    .map(inert)
                    .chain(['\0'])
                    .chain(value.as_ref().chars().map(inert)),
            );
            lines.push('\n');
        }
        Self(lines.into())
    }
}

/// The first 64 bits of the hash that Reloader computes, so that Reloader's variable or annotation on a workload can
/// stand for our checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "&str")]
pub struct Checksum(u64);

impl Checksum {
    pub fn of<'a>(entries: impl Iterator<Item = (&'a str, &'a [u8])>) -> Self {
        let mut pairs: Vec<_> = entries
            .map(|(key, value)| [key.as_bytes(), b"=", value].concat())
            .collect();
        pairs.sort();
        let hash = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &pairs.join(&b';'));
        Self(
            hash.as_ref()
                .first_chunk()
                .copied()
                .map_or(0, u64::from_be_bytes),
        )
    }

    /// Parses our 16 hex digits, or the start of Reloader's longer hash.
    pub fn parse(hex: &str) -> Option<Self> {
        u64::from_str_radix(hex.get(..16)?, 16).ok().map(Self)
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl From<Checksum> for String {
    fn from(checksum: Checksum) -> Self {
        checksum.to_string()
    }
}

impl TryFrom<&str> for Checksum {
    type Error = &'static str;

    fn try_from(hex: &str) -> Result<Self, Self::Error> {
        Self::parse(hex).ok_or("expected 16 hexadecimal digits")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Workloads store this value. If it changes, an upgrade rolls every one of them.
    #[test]
    fn the_checksum_is_the_start_of_reloaders_hash() {
        let values: Values = [("FF_A", "true"), ("FF_A1", "false")].into_iter().collect();
        // printf 'FF_A1=false;FF_A=true' | sha1sum
        assert_eq!(
            Some(values.checksum()),
            Checksum::parse("f82b390e898bb9adef03b79b86d222cd90129555")
        );
    }

    #[test]
    fn an_edited_value_cannot_pose_as_two_keys() {
        let edited: Values = [("FF_A", "true\nFF_B\0true")].into_iter().collect();
        assert_eq!(edited.iter().count(), 1);
    }
}
