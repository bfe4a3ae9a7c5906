//! Which of a namespace's Pods to list. It may take in more than was asked for, and never less.

use std::collections::{BTreeMap, BTreeSet};

/// The API server goes through all of the namespace's Pods for each.
const MAX_SELECTORS: usize = 4;
const MAX_SELECTOR_BYTES: usize = 2000;

/// A Pod matches if, for each key, it has one of the values.
type Alternative = BTreeMap<String, BTreeSet<String>>;

/// The default takes no Pod.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodQuery(Vec<Alternative>);

fn includes(wide: &Alternative, narrow: &Alternative) -> bool {
    wide.iter()
        .all(|(key, values)| narrow.get(key).is_some_and(|own| own.is_subset(values)))
}

impl PodQuery {
    /// With the Jobs.
    pub fn everything() -> Self {
        Self(vec![Alternative::new()])
    }

    pub fn is_everything(&self) -> bool {
        self.0.iter().any(Alternative::is_empty)
    }

    /// Adds the Pods that have these labels. A key that repeats may have any of its values.
    pub fn add<'a>(&mut self, labels: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let mut new = Alternative::new();
        for (key, value) in labels {
            new.entry(key.into()).or_default().insert(value.into());
        }
        self.add_alternative(new);
    }

    pub fn merge(&mut self, other: Self) {
        other
            .0
            .into_iter()
            .for_each(|new| self.add_alternative(new));
    }

    /// Those with the same keys become one, so that a hundred workloads cost one request.
    fn add_alternative(&mut self, mut new: Alternative) {
        if self.0.iter().any(|known| includes(known, &new)) {
            return;
        }
        if let Some(alike) = self.0.iter().position(|known| known.keys().eq(new.keys())) {
            for (values, more) in new.values_mut().zip(self.0.remove(alike).into_values()) {
                values.extend(more);
            }
        }
        self.0.retain(|known| !includes(&new, known));
        let size: usize = new.values().flatten().map(|value| value.len() + 1).sum();
        self.0.push(new);
        if self.0.len() > MAX_SELECTORS || size > MAX_SELECTOR_BYTES {
            *self = Self::everything();
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        other
            .0
            .iter()
            .all(|narrow| self.0.iter().any(|wide| includes(wide, narrow)))
    }

    #[cfg(test)]
    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().any(|wanted| {
            wanted
                .iter()
                .all(|(key, values)| label(key).is_some_and(|value| values.contains(value)))
        })
    }

    /// One label selector for each request. Kubernetes allows nothing in a label that would need escaping there.
    pub fn selectors(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|wanted| {
            let requirement = |(key, values): (&String, &BTreeSet<String>)| {
                format!(
                    "{key} in ({})",
                    Vec::from_iter(values.iter().map(String::as_str)).join(",")
                )
            };
            wanted.iter().map(requirement).collect::<Vec<_>>().join(",")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn of(alternatives: &[&[(&str, &str)]]) -> PodQuery {
        let mut query = PodQuery::default();
        alternatives
            .iter()
            .for_each(|labels| query.add(labels.iter().copied()));
        query
    }

    #[test]
    fn alike_selectors_share_a_request_and_many_kinds_of_them_take_everything() {
        let query = of(&[
            &[("app", "a"), ("tier", "web")],
            &[("name", "x")],
            &[("app", "a")],
            &[("name", "y")],
        ]);
        assert_eq!(
            Vec::from_iter(query.selectors()),
            ["app in (a)", "name in (x,y)"]
        );
        assert!(!query.is_everything() && of(&[&[("app", "a")], &[]]).is_everything());
        assert!(
            of(&[
                &[("a", "1")],
                &[("b", "1")],
                &[("c", "1")],
                &[("d", "1")],
                &[("e", "1")]
            ])
            .is_everything()
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]
        #[test]
        fn a_merged_query_loses_no_pod(
            wanted in prop::collection::vec(prop::collection::btree_map("[a-c]", "[1-3]", 1..3), 1..7),
            pod in prop::collection::btree_map("[a-c]", "[1-3]", 0..4),
        ) {
            let mut all = PodQuery::default();
            let single = |labels: &BTreeMap<String, String>| of(&[&Vec::from_iter(labels.iter().map(|(key, value)| (&**key, &**value)))]);
            wanted.iter().for_each(|labels| all.merge(single(labels)));
            let has = |labels: &BTreeMap<_, _>| labels.iter().all(|(key, value)| pod.get(key) == Some(value));
            prop_assert!(wanted.iter().all(|labels| all.covers(&single(labels))));
            prop_assert!(!wanted.iter().any(has) || all.matches(|key| pod.get(key).map(String::as_str)));
        }
    }
}
