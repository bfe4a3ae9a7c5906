//! Compiled label selectors. We have our own because kube's cannot match borrowed labels.

use std::sync::Arc;

/// A label selector. An empty one matches everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(pub Box<[Requirement]>);

#[derive(Clone, Debug, PartialEq)]
pub struct Requirement {
    pub key: Arc<str>,
    /// The values to match. An empty list matches any value.
    pub values: Box<[Box<str>]>,
    pub negated: bool,
}

/// Formats the selector as kubectl does.
impl std::fmt::Display for Selector {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let describe = |Requirement {
                            key,
                            values,
                            negated,
                        }: &Requirement| match (&values[..], negated) {
            ([], false) => key.to_string(),
            ([], true) => format!("!{key}"),
            ([value], false) => format!("{key}={value}"),
            (_, false) => format!("{key} in ({})", values.join(",")),
            (_, true) => format!("{key} notin ({})", values.join(",")),
        };
        f.write_str(
            &self
                .0
                .iter()
                .map(describe)
                .reduce(|all, more| format!("{all},{more}"))
                .unwrap_or("{}".into()),
        )
    }
}

impl Selector {
    /// Returns the requirements that a Pod meets only by having a label with one of the listed values.
    pub fn needed_labels(&self) -> impl Iterator<Item = &Requirement> {
        self.0
            .iter()
            .filter(|wanted| !wanted.negated && !wanted.values.is_empty())
    }

    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().all(|wanted| {
            let is_listed = |found: &str| {
                wanted.values.is_empty() || wanted.values.iter().any(|value| **value == *found)
            };
            label(&wanted.key).is_some_and(is_listed) != wanted.negated
        })
    }
}
