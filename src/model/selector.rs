//! Label selectors, compiled. kube's own does not match borrowed labels.

/// Empty matches everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(pub Box<[Requirement]>);

#[derive(Clone, Debug, PartialEq)]
pub struct Requirement {
    pub key: Box<str>,
    /// Empty stands for any value.
    pub values: Box<[Box<str>]>,
    pub negated: bool,
}

impl Selector {
    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().all(|wanted| {
            let is_listed = |found: &str| {
                wanted.values.is_empty() || wanted.values.iter().any(|value| **value == *found)
            };
            label(&wanted.key).is_some_and(is_listed) != wanted.negated
        })
    }
}
