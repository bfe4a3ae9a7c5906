//! The document that GitLab serves to an Unleash SDK.
//! A targeted answer is the list of strategies, which the SDK evaluates.

use super::answer::{Answer, Definitions};
use crate::model::flags::lifecycle::{Lifecycle, Resolved};
use crate::model::flags::strategy::{ALL_USERS, USER_IDS};
use crate::model::flags::{Flag, scope_matches};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

fn for_all_users() -> Value {
    json!([{"name": ALL_USERS, "parameters": {}}])
}

fn answer_of(enabled: bool, strategies: Value) -> Answer {
    if !enabled || strategies == for_all_users() {
        Answer::Everyone(enabled)
    } else {
        Answer::Targeted(strategies)
    }
}

/// Returns who these flags are on for.
/// Even a 100 % rollout stays a strategy, because an SDK turns it off for a call that lacks the ID that it sticks to.
pub fn answer(flags: &[&Flag], environment: &str) -> Answer {
    let rules = flags.iter().flat_map(|flag| flag.rules.iter());
    // The set sorts the strategies, because GitLab's order is arbitrary.
    let strategies: BTreeSet<_> = rules
        .filter(|rule| scope_matches(&rule.scope, environment))
        .filter_map(|rule| rule.strategy.as_deref())
        .collect();
    // The flag is left out, because an SDK takes an enabled flag with no strategy to be on for everyone.
    if strategies.is_empty() {
        return Answer::Unlisted;
    }
    answer_of(
        flags.iter().all(|flag| flag.active == Some(true)),
        json!(strategies),
    )
}

pub fn lists_users(strategies: &Value) -> bool {
    let mut strategies = strategies.as_array().into_iter().flatten();
    strategies.any(|strategy| strategy["name"] == USER_IDS)
}

pub fn answers_in(mut document: Value) -> Option<Vec<(String, Answer)>> {
    let read = |feature: &mut Value| {
        let strategies = feature.get_mut("strategies")?.take();
        let answer = answer_of(feature["enabled"].as_bool()?, strategies);
        Some((feature["name"].as_str()?.into(), answer))
    };
    document
        .get_mut("features")?
        .as_array_mut()?
        .iter_mut()
        .map(read)
        .collect()
}

pub fn document(resolved: &Resolved, definitions: &Definitions, lifecycle: &Lifecycle) -> Value {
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
            let (enabled, strategies) = match if is_overruled { &of_key } else { own } {
                Answer::Everyone(is_on) => (*is_on, for_all_users()),
                Answer::Targeted(strategies) => (true, strategies.clone()),
                Answer::Unlisted => continue,
            };
            features.insert(
                name.clone(),
                json!({"name": name, "enabled": enabled, "strategies": strategies}),
            );
        }
    }
    json!({"version": 1, "features": features.into_values().collect::<Value>()})
}
