//! Flags as files: one for each key, `flags.json`, and a document in each format that keeps who a flag is on for.

mod answer;
mod flagd;
mod unleash;

pub use answer::{Answer, Definitions, is_on_for_some};

use super::lifecycle::{Lifecycle, Resolved};
use super::values::Values;
use super::{Flag, split_name};
use crate::api::{FileFormat, PartialRollouts};
use serde_json::Value;
use std::collections::BTreeMap;

const FLAGS_JSON: &str = "flags.json";
/// The most that a Secret can hold.
pub const MAX_BYTES: usize = 1 << 20;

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
        let document = serde_json::from_str(files.get(self.file())?).ok()?;
        let answers = match self {
            Self::Flagd => flagd::answers_in(document),
            Self::Unleash => unleash::answers_in(document),
        };
        answers.map(answer::by_key)
    }

    pub fn lists_users(self, answer: &Answer) -> bool {
        match (self, answer) {
            (Self::Flagd, Answer::Targeted(rule)) => flagd::lists_users(rule),
            (Self::Unleash, Answer::Targeted(strategies)) => unleash::lists_users(strategies),
            _ => false,
        }
    }

    /// Returns the same answer in a form that stands whatever the flag's variable says.
    pub fn apart_from_its_variable(self, answer: &Answer) -> Answer {
        match self {
            Self::Flagd => flagd::as_rule(answer),
            Self::Unleash => answer.clone(),
        }
    }

    pub fn document(
        self,
        resolved: &Resolved,
        definitions: &Definitions,
        lifecycle: &Lifecycle,
    ) -> Value {
        match self {
            Self::Flagd => flagd::document(resolved, definitions, lifecycle),
            Self::Unleash => unleash::document(resolved, definitions, lifecycle),
        }
    }
}

/// Returns the contents of every file, by file name.
pub fn render(resolved: &Resolved, documents: &Documents, lifecycle: &Lifecycle) -> Values {
    let decisions = resolved.decisions.iter();
    let booleans: Value = decisions
        .map(|(key, decision)| (key, decision.value))
        .collect();
    let texts: Vec<_> = documents
        .iter()
        .map(|(format, definitions)| {
            (
                format.file(),
                format
                    .document(resolved, definitions, lifecycle)
                    .to_string(),
            )
        })
        .chain([(FLAGS_JSON, booleans.to_string())])
        .collect();
    resolved
        .values
        .iter()
        .chain(texts.iter().map(|(name, text)| (*name, text.as_str())))
        .collect()
}
