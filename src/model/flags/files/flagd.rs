//! flagd's flag definitions, in which a targeted answer is JsonLogic.

use super::answer::{Answer, Definitions};
use crate::model::flags::lifecycle::{Lifecycle, Resolved};
use crate::model::flags::strategy::{Strategy, Users, user_ids};
use crate::model::flags::{Audience, Flag, scope_matches};
use serde_json::{Map, Value, json};
use std::collections::BTreeSet;

fn variant(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

/// Returns who these flags are on for. Their strategies, and flags that differ only in their postfixes, are ORed.
pub fn answer(flags: &[&Flag], environment: &str, unknown_counts_as_on: bool) -> Answer {
    let mut ids = BTreeSet::new();
    let mut percent = 0;
    let active = flags.iter().filter(|flag| flag.active == Some(true));
    for rule in active
        .flat_map(|flag| flag.rules.iter())
        .filter(|rule| scope_matches(&rule.scope, environment))
    {
        match (
            rule.audience,
            rule.strategy.as_deref().and_then(Strategy::users),
        ) {
            (Audience::Everyone, _) => return Answer::Everyone(true),
            (Audience::Some, None) if unknown_counts_as_on => return Answer::Everyone(true),
            (Audience::Some, Some(Users::Listed(list))) => ids.extend(user_ids(list)),
            (Audience::Some, Some(Users::Percent(share))) => percent = percent.max(share),
            (Audience::Some, None) | (Audience::Nobody, _) => {}
        }
    }
    if ids.is_empty() && percent == 0 {
        return Answer::Everyone(false);
    }
    // `cat` turns a numeric targeting key into a string.
    let user = json!({"cat": [{"var": ["targetingKey", ""]}]});
    let mut branches = vec![json!({"===": [user, ""]}), "off".into()];
    if !ids.is_empty() {
        // With a list, `in` compares whole strings, and evaluates none of them.
        branches.extend([json!({"in": [user, ids]}), "on".into()]);
    }
    if percent > 0 {
        // "on" takes the lowest buckets, so a larger share keeps every user of a smaller one.
        let (on, off) = (
            json!(["on", percent]),
            json!(["off", 100_u8.saturating_sub(percent)]),
        );
        // Providers differ in what they hash by default for a string key.
        // Naming a value would reshuffle their users, so we name one only for a number.
        let is_string = json!({"===": [{"var": "targetingKey"}, user]});
        let of_number = json!({"cat": [{"var": "$flagd.flagKey"}, {"var": "targetingKey"}]});
        branches.extend([
            is_string,
            json!({"fractional": [on, off]}),
            json!({"fractional": [of_number, on, off]}),
        ]);
    } else {
        branches.push("off".into());
    }
    Answer::Targeted(json!({"if": branches}))
}

/// Turns a fixed answer into a rule, so that it stands whatever the flag's variable says.
pub fn as_rule(answer: &Answer) -> Answer {
    match answer {
        Answer::Everyone(is_on) => Answer::Targeted(json!({"if": [is_on, "on", "off"]})),
        other => other.clone(),
    }
}

pub fn lists_users(rule: &Value) -> bool {
    let mut branches = rule["if"].as_array().into_iter().flatten();
    branches.any(|branch| branch.get("in").is_some())
}

pub fn answers_in(mut document: Value) -> Option<Vec<(String, Answer)>> {
    let read = |(name, flag): (&String, &mut Value)| {
        let targeted = flag
            .get_mut("targeting")
            .map(|rule| Answer::Targeted(rule.take()));
        let answer = targeted.unwrap_or(Answer::Everyone(flag["defaultVariant"] == variant(true)));
        (name.clone(), answer)
    };
    Some(
        document
            .get_mut("flags")?
            .as_object_mut()?
            .iter_mut()
            .map(read)
            .collect(),
    )
}

pub fn document(resolved: &Resolved, definitions: &Definitions, lifecycle: &Lifecycle) -> Value {
    let declared = lifecycle.names_by_key(|key| definitions.contains_key(key));
    let mut flags = Map::new();
    for (key, decision) in &resolved.decisions {
        let of_key = Answer::Everyone(decision.value);
        let named = definitions.get(key);
        let shares_its_key = named.is_some_and(|named| named.len() > 1);
        let declared = declared.get(key).map(|name| (*name, &of_key));
        for (name, own) in declared.into_iter().chain(named.into_iter().flatten()) {
            let is_its_own = !resolved.overruled.contains(key)
                && (shares_its_key || matches!(own, Answer::Targeted(_)));
            let answer = if is_its_own { own } else { &of_key };
            // The state is always ENABLED, as DISABLED would give the caller's default instead of false.
            // The default variant also applies when a rule cannot be evaluated.
            let default = variant(*answer == Answer::Everyone(true));
            let mut flag = json!({"state": "ENABLED", "variants": {"on": true, "off": false}, "defaultVariant": default});
            if let Answer::Targeted(rule) = answer {
                flag["targeting"] = rule.clone();
            }
            flags.insert(name.clone(), flag);
        }
    }
    json!({"flags": flags})
}
