//! The variables that we keep in a Secret, and their checksum.

use aws_lc_rs::digest;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock, Weak};
use std::{collections::BTreeMap, fmt};

pub const FLAG_PREFIX: &str = "FF_";
pub const GATE_PREFIX: &str = "KUBE_FEATURE_";
pub const GATE_LIST: &str = "FEATURE_GATES";

pub fn is_our_key(key: &str) -> bool {
    key.starts_with(FLAG_PREFIX) || key.starts_with(GATE_PREFIX) || key == GATE_LIST
}

/// A sorted map held as one string: one allocation, where a map takes two for each entry.
#[derive(Clone, Default)]
pub struct Values(Arc<Text>);

#[derive(Default)]
struct Text {
    lines: Box<str>,
    /// Files can take a megabyte, so their size and checksum are worked out once.
    size: usize,
    checksum: OnceLock<Checksum>,
}

/// Refers to values for as long as something else holds them, so that no user ID outlives its Secret in memory.
pub struct WeakValues(Weak<Text>);

impl WeakValues {
    pub fn upgrade(&self) -> Option<Values> {
        self.0.upgrade().map(Values)
    }
}

impl PartialEq for Values {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.lines == other.0.lines
    }
}

impl Hash for Values {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.lines.hash(state);
    }
}

impl fmt::Debug for Values {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.lines.fmt(f)
    }
}

impl Values {
    /// Returns a copy that is shared with equal values, so that resources with the same flags or files hold them once.
    pub fn shared(self) -> Self {
        static SHARED: Mutex<BTreeMap<Checksum, WeakValues>> = Mutex::new(BTreeMap::new());
        let (checksum, mut shared) = (self.checksum(), SHARED.lock());
        let known = shared.get(&checksum).and_then(WeakValues::upgrade);
        known.filter(|known| *known == self).unwrap_or_else(|| {
            // One insertion in many sweeps the map, which keeps their average cost constant.
            if fastrand::usize(..=shared.len() / 4) == 0 {
                shared.retain(|_, values| values.0.strong_count() > 0);
            }
            shared.insert(checksum, self.downgrade());
            self
        })
    }

    pub fn downgrade(&self) -> WeakValues {
        WeakValues(Arc::downgrade(&self.0))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let (lines, mut start) = (&*self.0.lines, 0);
        memchr::memchr_iter(b'\n', lines.as_bytes()).filter_map(move |end| {
            lines
                .get(std::mem::replace(&mut start, end + 1)..end)?
                .split_once('\0')
        })
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter()
            .find(|(known, _)| *known == key)
            .map(|(_, value)| value)
    }

    /// Returns the size as the API server counts it for a Secret: the values without their keys.
    pub fn size(&self) -> usize {
        self.0.size
    }

    pub fn to_map(&self) -> BTreeMap<&str, &str> {
        self.iter().collect()
    }

    pub fn checksum(&self) -> Checksum {
        let entries = self.iter().map(|(key, value)| (key, value.as_bytes()));
        *self.0.checksum.get_or_init(|| Checksum::of(entries))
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
        if self == other {
            return Vec::new();
        }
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
        let length = |(key, value): &(K, V)| key.as_ref().len() + value.as_ref().len() + 2;
        let mut lines = String::with_capacity(entries.iter().map(length).sum());
        for (key, value) in &entries {
            for (text, separator) in [(key.as_ref(), '\0'), (value.as_ref(), '\n')] {
                // Separators are replaced. No value of ours holds one, so a value that someone has edited to hold one
                // still differs from what we want.
                match memchr::memchr2(b'\0', b'\n', text.as_bytes()) {
                    None => lines.push_str(text),
                    Some(_) => lines.push_str(&text.replace(['\0', '\n'], "\u{fffd}")),
                }
                lines.push(separator);
            }
        }
        Self(Arc::new(Text {
            lines: lines.into(),
            size: entries.iter().map(|(_, value)| value.as_ref().len()).sum(),
            checksum: OnceLock::new(),
        }))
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
            .map(|(key, value)| [key.as_bytes(), b"=", value])
            .collect();
        pairs.sort_by(|a, b| a.iter().copied().flatten().cmp(b.iter().copied().flatten()));
        let mut hash = digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY);
        for (at, pair) in pairs.iter().enumerate() {
            hash.update(if at == 0 { b"" } else { b";" });
            pair.iter().for_each(|part| hash.update(part));
        }
        let hash = hash.finish();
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
