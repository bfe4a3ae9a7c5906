//! Who each flag is on for, in the terms of one file format.

use crate::model::flags::key_of;
use crate::model::flags::strategy::{Strategy, USER_IDS};
use std::{collections::BTreeMap, sync::Arc};

#[derive(Clone, PartialEq)]
pub enum Answer {
    Everyone(bool),
    /// The flag is on for some users, by this rule in the format's own syntax.
    Targeted(Rule),
    /// The flag has no strategy for this environment, so the document leaves it out.
    Unlisted,
}

/// A rule is turned into JSON only when a document is written, as many flags can share one long list of users.
#[derive(Clone)]
pub struct Rule {
    /// About how many bytes its lists of users take, or `None` if it has none.
    list_bytes: Option<usize>,
    write: Arc<dyn Fn(usize) -> Option<String> + Send + Sync>,
}

impl Rule {
    /// `write` gets a limit in bytes, and may give up by returning `None` once it is past that.
    pub fn new(
        list_bytes: Option<usize>,
        write: impl Fn(usize) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        Self {
            list_bytes,
            write: Arc::new(write),
        }
    }

    pub fn written(lists_users: bool, json: &str) -> Self {
        let json = json.to_owned();
        Self::new(lists_users.then_some(json.len()), move |_| {
            Some(json.clone())
        })
    }

    pub fn json(&self, limit: usize) -> Option<String> {
        (self.write)(limit).filter(|json| json.len() <= limit)
    }
}

impl PartialEq for Rule {
    fn eq(&self, other: &Self) -> bool {
        self.json(usize::MAX) == other.json(usize::MAX)
    }
}

impl Answer {
    pub fn lists_users(&self) -> bool {
        self.has_lists_of_at_least(0)
    }

    pub fn has_lists_of_at_least(&self, bytes: usize) -> bool {
        matches!(self, Self::Targeted(rule) if rule.list_bytes >= Some(bytes))
    }
}

/// Returns the size of these strategies' lists of users, or `None` if they have none.
pub fn list_bytes<'a>(strategies: impl IntoIterator<Item = &'a Arc<Strategy>>) -> Option<usize> {
    let lists = strategies.into_iter().filter(|one| one.name == USER_IDS);
    lists
        .map(|one| one.parameters.values().map(String::len).sum())
        .reduce(usize::saturating_add)
}

/// Joins JSON texts by commas, or returns `None` as soon as they pass `limit`.
pub fn joined(texts: impl Iterator<Item = Option<String>>, limit: usize) -> Option<String> {
    let mut all = String::new();
    for text in texts {
        all += if all.is_empty() { "" } else { "," };
        all += &text.filter(|text| all.len() + text.len() <= limit)?;
    }
    Some(all)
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
