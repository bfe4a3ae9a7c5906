//! The files that were made from one list of flags, so that resources that would get the same render them once.

use super::TooLarge;
use crate::model::flags::values::{Values, WeakValues};
use parking_lot::Mutex;
use std::collections::{BTreeSet, HashMap};

/// One Secret of files.
#[derive(Clone, Default)]
pub struct Rendering {
    /// The files, or `None` if the Secret has to stay as it is.
    pub values: Option<Values>,
    /// Why the files do not have GitLab's audiences, or `None` if they do.
    pub too_large: Option<TooLarge>,
    /// The keys that are on for other users than in the Secret as it is.
    pub changed_audiences: BTreeSet<String>,
}

/// It keeps no files alive. They stay for as long as a Secret in the index has them.
#[derive(Default)]
pub struct Renderings(Mutex<HashMap<u64, (Rendering, Option<WeakValues>)>>);

impl std::fmt::Debug for Renderings {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} renderings", self.0.lock().len())
    }
}

impl Renderings {
    /// `inputs` is a digest of all that `render` reads besides the list.
    pub fn get_or(&self, inputs: u64, render: impl FnOnce() -> Rendering) -> Rendering {
        let known = self.0.lock().get(&inputs).and_then(|(rest, values)| {
            let values = match values {
                Some(values) => Some(values.upgrade()?),
                None => None,
            };
            Some(Rendering {
                values,
                ..rest.clone()
            })
        });
        known.unwrap_or_else(|| {
            let rendering = render();
            let rest = Rendering {
                values: None,
                ..rendering.clone()
            };
            let values = rendering.values.as_ref().map(Values::downgrade);
            self.0.lock().insert(inputs, (rest, values));
            rendering
        })
    }
}
