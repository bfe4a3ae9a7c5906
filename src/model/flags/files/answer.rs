//! Who each flag is on for, in the terms of one file format.

use crate::model::flags::key_of;
use serde_json::Value;
use std::collections::BTreeMap;

#[derive(Clone, PartialEq)]
pub enum Answer {
    Everyone(bool),
    /// The flag is on for some users, by this rule in the format's own syntax.
    Targeted(Value),
    /// The flag has no strategy for this environment, so the document leaves it out.
    Unlisted,
}

/// Each flag's answer, by key and then by the name that the format gives the flag.
pub type Definitions = BTreeMap<String, BTreeMap<String, Answer>>;

pub fn by_key(answers: impl IntoIterator<Item = (String, Answer)>) -> Definitions {
    let mut definitions = Definitions::new();
    for (name, answer) in answers {
        if let Some(key) = key_of(&name) {
            definitions.entry(key).or_default().insert(name, answer);
        }
    }
    definitions
}

pub fn is_on_for_some(definitions: &Definitions, key: &str) -> bool {
    let mut answers = definitions.get(key).into_iter().flat_map(BTreeMap::values);
    answers.any(|answer| matches!(answer, Answer::Targeted(_)))
}
