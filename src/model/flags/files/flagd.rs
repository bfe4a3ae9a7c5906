//! flagd's flag definitions, in which a targeted answer is JsonLogic.

use super::answer::{Answer, Definitions, Rule, joined, list_bytes};
use crate::model::flags::lifecycle::{Lifecycle, Resolved};
use crate::model::flags::strategy::{Strategy, Users, user_ids};
use crate::model::flags::{Audience, Flag, scope_matches};
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

fn variant(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

/// Returns who these flags are on for. Their strategies, and flags that differ only in their postfixes, are ORed.
pub fn answer(flags: &[&Flag], environment: &str, unknown_counts_as_on: bool) -> Answer {
    let mut lists = Vec::new();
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
            (Audience::Some, Some(Users::Listed(_))) => lists.extend(rule.strategy.clone()),
            (Audience::Some, Some(Users::Percent(share))) => percent = percent.max(share),
            (Audience::Some, None) | (Audience::Nobody, _) => {}
        }
    }
    if lists.is_empty() && percent == 0 {
        return Answer::Everyone(false);
    }
    Answer::Targeted(Rule::new(list_bytes(&lists), move |limit| {
        rule(&lists, percent, limit)
    }))
}

/// Returns the users of these strategies as a JSON list, or `None` if they pass `limit`.
fn users_in(lists: &[Arc<Strategy>], limit: usize) -> Option<String> {
    let (mut ids, mut size) = (BTreeSet::new(), 0);
    for strategy in lists {
        let Some(Users::Listed(list)) = strategy.users() else {
            continue;
        };
        for id in user_ids(list).filter(|id| ids.insert(*id)) {
            size += id.len() + r#""","#.len();
            if size > limit {
                return None;
            }
        }
    }
    serde_json::to_string(&ids).ok()
}

fn rule(lists: &[Arc<Strategy>], percent: u8, limit: usize) -> Option<String> {
    // `cat` turns a numeric targeting key into a string.
    let user = json!({"cat": [{"var": ["targetingKey", ""]}]});
    // With a list, `in` compares whole strings, and evaluates none of them.
    let if_listed = match lists {
        [] => String::new(),
        _ => format!(r#"{{"in":[{user},{}]}},"on","#, users_in(lists, limit)?),
    };
    let otherwise = if percent > 0 {
        // "on" takes the lowest buckets, so a larger share keeps every user of a smaller one.
        let (on, off) = (
            json!(["on", percent]),
            json!(["off", 100_u8.saturating_sub(percent)]),
        );
        // Providers differ in what they hash by default for a string key.
        // Naming a value would reshuffle their users, so we name one only for a number.
        let is_string = json!({"===": [{"var": "targetingKey"}, user]});
        let of_number = json!({"cat": [{"var": "$flagd.flagKey"}, {"var": "targetingKey"}]});
        let (by_default, by_number) = (
            json!({"fractional": [on, off]}),
            json!({"fractional": [of_number, on, off]}),
        );
        format!("{is_string},{by_default},{by_number}")
    } else {
        json!("off").to_string()
    };
    let is_anonymous = json!({"===": [user, ""]});
    Some(format!(
        r#"{{"if":[{is_anonymous},"off",{if_listed}{otherwise}]}}"#
    ))
}

/// Turns a fixed answer into a rule, so that it stands whatever the flag's variable says.
pub fn as_rule(answer: &Answer) -> Answer {
    match answer {
        Answer::Everyone(is_on) => Answer::Targeted(Rule::written(
            false,
            &json!({"if": [is_on, "on", "off"]}).to_string(),
        )),
        other => other.clone(),
    }
}

pub fn answers_in(document: &str) -> Option<Vec<(String, Answer)>> {
    #[derive(Deserialize)]
    struct Document<'a> {
        #[serde(borrow)]
        flags: BTreeMap<String, Written<'a>>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Written<'a> {
        #[serde(borrow)]
        targeting: Option<&'a RawValue>,
        default_variant: Option<&'a str>,
    }
    let read = |(name, flag): (String, Written)| match flag.targeting.map(RawValue::get) {
        Some(rule) => (
            name,
            Answer::Targeted(Rule::written(rule.contains(r#"{"in":"#), rule)),
        ),
        None => (
            name,
            Answer::Everyone(flag.default_variant == Some(variant(true))),
        ),
    };
    let Document { flags } = serde_json::from_str(document).ok()?;
    Some(flags.into_iter().map(read).collect())
}

pub fn document(
    resolved: &Resolved,
    definitions: &Definitions,
    lifecycle: &Lifecycle,
    limit: usize,
) -> Option<String> {
    let declared = lifecycle.names_by_key(|key| definitions.contains_key(key));
    let mut flags = BTreeMap::new();
    for (key, decision) in &resolved.decisions {
        let of_key = Answer::Everyone(decision.value);
        let named = definitions.get(key);
        let shares_its_key = named.is_some_and(|named| named.len() > 1);
        let declared = declared.get(key).map(|name| (*name, &of_key));
        for (name, own) in declared.into_iter().chain(named.into_iter().flatten()) {
            let is_its_own = !resolved.overruled.contains(key)
                && (shares_its_key || matches!(own, Answer::Targeted(_)));
            flags.insert(name.clone(), if is_its_own { own } else { &of_key }.clone());
        }
    }
    let write = |(name, answer): (String, Answer)| {
        // The state is always ENABLED, as DISABLED would give the caller's default instead of false.
        // The default variant also applies when a rule cannot be evaluated.
        let default = variant(answer == Answer::Everyone(true));
        let targeting = match answer {
            Answer::Targeted(rule) => format!(r#""targeting":{},"#, rule.json(limit)?),
            _ => String::new(),
        };
        let name = json!(name);
        Some(format!(
            r#"{name}:{{"defaultVariant":"{default}","state":"ENABLED",{targeting}"variants":{{"off":false,"on":true}}}}"#
        ))
    };
    let flags = joined(flags.into_iter().map(write), limit)?;
    Some(format!(r#"{{"flags":{{{flags}}}}}"#))
}
