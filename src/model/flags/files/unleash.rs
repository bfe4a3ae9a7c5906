//! The document that GitLab serves to an Unleash SDK.
//! A targeted answer is the list of strategies, which the SDK evaluates.

use super::answer::{Answer, Definitions, Rule, joined, list_bytes};
use crate::model::flags::lifecycle::{Lifecycle, Resolved};
use crate::model::flags::strategy::{ALL_USERS, USER_IDS};
use crate::model::flags::{Flag, scope_matches};
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use std::collections::{BTreeMap, BTreeSet};

const FOR_ALL_USERS: &str = r#"[{"name":"default","parameters":{}}]"#;

/// Returns who these flags are on for.
/// Even a 100 % rollout stays a strategy, because an SDK turns it off for a call that lacks the ID that it sticks to.
pub fn answer(flags: &[&Flag], environment: &str) -> Answer {
    let rules = flags.iter().flat_map(|flag| flag.rules.iter());
    // The set sorts the strategies, because GitLab's order is arbitrary.
    let strategies: BTreeSet<_> = rules
        .filter(|rule| scope_matches(&rule.scope, environment))
        .filter_map(|rule| rule.strategy.clone())
        .collect();
    // The flag is left out, because an SDK takes an enabled flag with no strategy to be on for everyone.
    if strategies.is_empty() {
        return Answer::Unlisted;
    }
    let is_enabled = flags.iter().all(|flag| flag.active == Some(true));
    let is_for_all = strategies
        .iter()
        .all(|one| one.name == ALL_USERS && one.parameters.is_empty());
    if !is_enabled || is_for_all {
        return Answer::Everyone(is_enabled);
    }
    Answer::Targeted(Rule::new(list_bytes(&strategies), move |limit| {
        let texts = strategies.iter().map(|one| serde_json::to_string(one).ok());
        Some(format!("[{}]", joined(texts, limit)?))
    }))
}

pub fn answers_in(document: &str) -> Option<Vec<(String, Answer)>> {
    #[derive(Deserialize)]
    struct Document<'a> {
        #[serde(borrow)]
        features: Vec<Feature<'a>>,
    }
    #[derive(Deserialize)]
    struct Feature<'a> {
        name: String,
        enabled: bool,
        #[serde(borrow)]
        strategies: &'a RawValue,
    }
    let read = |Feature {
                    name,
                    enabled,
                    strategies,
                }| {
        let strategies = strategies.get();
        if !enabled || strategies == FOR_ALL_USERS {
            return (name, Answer::Everyone(enabled));
        }
        let lists_users = strategies.contains(&format!(r#"{{"name":"{USER_IDS}""#));
        (
            name,
            Answer::Targeted(Rule::written(lists_users, strategies)),
        )
    };
    let Document { features } = serde_json::from_str(document).ok()?;
    Some(features.into_iter().map(read).collect())
}

pub fn document(
    resolved: &Resolved,
    definitions: &Definitions,
    lifecycle: &Lifecycle,
    limit: usize,
) -> Option<String> {
    let declared = lifecycle.names_by_key(|key| definitions.contains_key(key));
    let mut features = BTreeMap::new();
    for (key, decision) in &resolved.decisions {
        let of_key = Answer::Everyone(decision.value);
        let is_overruled = resolved.overruled.contains(key);
        let named = definitions.get(key);
        let is_on_by_default = named.is_none() && decision.value;
        let declared = declared
            .get(key)
            .filter(|_| is_overruled || is_on_by_default);
        let declared = declared.map(|name| (*name, &of_key));
        for (name, own) in declared.into_iter().chain(named.into_iter().flatten()) {
            let answer = if is_overruled { &of_key } else { own };
            if *answer != Answer::Unlisted {
                features.insert(name.clone(), answer.clone());
            }
        }
    }
    let write = |(name, answer): (String, Answer)| {
        let (name, enabled) = (json!(name), answer != Answer::Everyone(false));
        let strategies = match answer {
            Answer::Targeted(rule) => rule.json(limit)?,
            _ => FOR_ALL_USERS.into(),
        };
        Some(format!(
            r#"{{"enabled":{enabled},"name":{name},"strategies":{strategies}}}"#
        ))
    };
    let features = joined(features.into_iter().map(write), limit)?;
    Some(format!(r#"{{"features":[{features}],"version":1}}"#))
}
