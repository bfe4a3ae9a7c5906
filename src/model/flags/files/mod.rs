//! Flags as files: one for each key, `flags.json`, and a document in each format that keeps who a flag is on for.

mod answer;
mod flagd;
mod renderings;
mod too_large;
mod unleash;

pub use answer::{Answer, Definitions, is_on_for_some};
pub use renderings::{Rendering, Renderings};
pub use too_large::TooLarge;

use super::lifecycle::{Lifecycle, Resolved};
use super::values::Values;
use super::{Flag, split_name};
use crate::api::{FileFormat, PartialRollouts};
use std::collections::BTreeMap;

const FLAGS_JSON: &str = "flags.json";
/// The most that a Secret can hold.
const MAX_BYTES: usize = 1 << 20;

pub type Documents = BTreeMap<FileFormat, Definitions>;

pub fn is_document(name: &str) -> bool {
    name == FLAGS_JSON || FileFormat::ALL.iter().any(|format| format.file() == name)
}

impl FileFormat {
    pub const ALL: [Self; 2] = [Self::Flagd, Self::Unleash];

    pub fn file(self) -> &'static str {
        match self {
            Self::Flagd => "flagd.json",
            Self::Unleash => "unleash.json",
        }
    }

    pub fn name_of(self, flag: &Flag) -> &str {
        match self {
            Self::Flagd => split_name(&flag.name).0,
            Self::Unleash => &flag.name,
        }
    }

    pub fn definitions(
        self,
        flags: &[&Flag],
        environment: &str,
        partial: PartialRollouts,
    ) -> Definitions {
        let mut by_name = BTreeMap::<&str, Vec<&Flag>>::new();
        for flag in flags {
            by_name.entry(self.name_of(flag)).or_default().push(flag);
        }
        let answer = |flags: &[&Flag]| match self {
            Self::Flagd => flagd::answer(flags, environment, partial == PartialRollouts::Enabled),
            Self::Unleash => unleash::answer(flags, environment),
        };
        answer::by_key(
            by_name
                .into_iter()
                .map(|(name, flags)| (name.into(), answer(&flags))),
        )
    }

    /// Reads back the definitions that `render` wrote, or returns `None` if the file is missing or unreadable.
    pub fn definitions_in(self, files: &Values) -> Option<Definitions> {
        let document = files.get(self.file())?;
        let answers = match self {
            Self::Flagd => flagd::answers_in(document),
            Self::Unleash => unleash::answers_in(document),
        };
        answers.map(answer::by_key)
    }

    /// Returns the same answer in a form that stands whatever the flag's variable says.
    pub fn apart_from_its_variable(self, answer: &Answer) -> Answer {
        match self {
            Self::Flagd => flagd::as_rule(answer),
            Self::Unleash => answer.clone(),
        }
    }

    /// Returns the document as JSON, or gives up with `None` once it is past `limit`.
    pub fn document(
        self,
        resolved: &Resolved,
        definitions: &Definitions,
        lifecycle: &Lifecycle,
        limit: usize,
    ) -> Option<String> {
        match self {
            Self::Flagd => flagd::document(resolved, definitions, lifecycle, limit),
            Self::Unleash => unleash::document(resolved, definitions, lifecycle, limit),
        }
    }
}

/// Returns the contents of every file by file name, or `None` if they do not fit into a Secret.
pub fn render(resolved: &Resolved, documents: &Documents, lifecycle: &Lifecycle) -> Option<Values> {
    let decisions = resolved.decisions.iter();
    let booleans: BTreeMap<_, _> = decisions
        .map(|(key, decision)| (key, decision.value))
        .collect();
    let booleans = serde_json::to_string(&booleans).ok()?;
    let mut room = MAX_BYTES.checked_sub(resolved.values.size() + booleans.len())?;
    let mut texts = vec![(FLAGS_JSON, booleans)];
    for (format, definitions) in documents {
        let text = format.document(resolved, definitions, lifecycle, room)?;
        room = room.checked_sub(text.len())?;
        texts.push((format.file(), text));
    }
    let texts = texts.iter().map(|(name, text)| (*name, text.as_str()));
    Some(
        resolved
            .values
            .iter()
            .chain(texts)
            .collect::<Values>()
            .shared(),
    )
}
