//! The operations of a JSON patch.

use serde::Serialize;

/// A JSON patch, written as bytes because the json-patch crate's operations cost 8 % more CPU for a Deployment create
/// in `make bench`. Paths are made only of our own constants and indexes, so they need no escaping as JSON.
#[derive(Default)]
pub struct Patch(Vec<u8>);

impl Patch {
    /// Returns the patch as JSON, or `None` if there is nothing to change.
    pub fn json(&self) -> Option<&[u8]> {
        (!self.0.is_empty()).then_some(&self.0)
    }

    pub fn apply(&self, object: &mut serde_json::Value) -> anyhow::Result<()> {
        let operations: json_patch::Patch = serde_json::from_slice(self.json().unwrap_or(b"[]"))?;
        Ok(json_patch::patch(object, &operations)?)
    }

    pub(super) fn push(&mut self, op: &str, path: &[&str], value: Option<impl Serialize>) {
        if self.0.pop().is_none() {
            self.0.reserve(1000);
        }
        let head = [
            if self.0.is_empty() { "[" } else { "," },
            r#"{"op":""#,
            op,
            r#"","path":""#,
        ];
        for part in head.iter().chain(path) {
            self.0.extend_from_slice(part.as_bytes());
        }
        self.0.push(b'"');
        if let Some(value) = value {
            self.0.extend_from_slice(br#","value":"#);
            // This cannot fail, because strings and maps of strings always serialize, and a Vec takes every write.
            let _ = serde_json::to_writer(&mut self.0, &value);
        }
        self.0.extend_from_slice(b"}]");
    }

    pub(super) fn add(&mut self, path: &[&str], value: impl Serialize) {
        self.push("add", path, Some(value));
    }

    pub(super) fn remove(&mut self, path: &[&str]) {
        self.push("remove", path, None::<()>);
    }
}
