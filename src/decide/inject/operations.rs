//! The operations of a JSON patch.

use json_patch::jsonptr::PointerBuf;
use json_patch::{AddOperation, PatchOperation, RemoveOperation};
use serde::Serialize;

/// Paths are put together from our own constants and indexes only, so they need no escaping.
#[derive(Default)]
pub struct Patch(Vec<PatchOperation>);

impl Patch {
    /// `None` if there is nothing to change.
    pub fn json(&self) -> Option<Vec<u8>> {
        if self.0.is_empty() {
            return None;
        }
        let mut json = Vec::with_capacity(1000);
        serde_json::to_writer(&mut json, &self.0).ok()?;
        Some(json)
    }

    pub fn apply(&self, object: &mut serde_json::Value) -> anyhow::Result<()> {
        Ok(json_patch::patch(object, &self.0)?)
    }

    pub(super) fn add(&mut self, path: &[&str], value: impl Serialize) {
        let value = serde_json::to_value(value).ok();
        let operation = |(path, value)| PatchOperation::Add(AddOperation { path, value });
        self.0.extend(pointer(path).zip(value).map(operation));
    }

    pub(super) fn remove(&mut self, path: &[&str]) {
        self.0
            .extend(pointer(path).map(|path| PatchOperation::Remove(RemoveOperation { path })));
    }
}

fn pointer(parts: &[&str]) -> Option<PointerBuf> {
    PointerBuf::try_from(parts.concat()).ok()
}
