//! Flags as files: one for each key, `flags.json`, and flagd's definitions, which keep who a flag is on for.

use super::lifecycle::{Lifecycle, Resolved};
use super::values::Values;
use super::{Audience, Flag, Users, key_of, scope_matches, split_name, user_ids};
use crate::api::PartialRollouts;
use serde_json::{Map, Value, json};
use std::collections::{BTreeMap, BTreeSet};

pub const FLAGS_JSON: &str = "flags.json";
pub const FLAGD_JSON: &str = "flagd.json";
pub const DOCUMENTS: [&str; 2] = [FLAGS_JSON, FLAGD_JSON];
/// What a Secret can hold.
pub const MAX_BYTES: usize = 1 << 20;

/// Who one flag is on for.
#[derive(Clone, PartialEq)]
pub enum Answer {
    Everyone(bool),
    /// JsonLogic.
    Targeted(Value),
}

/// By key, then by GitLab's name less its postfix.
pub type Definitions = BTreeMap<String, BTreeMap<String, Answer>>;

fn variant(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

pub fn definitions<'a>(
    flags: impl IntoIterator<Item = &'a Flag>,
    environment: &str,
    partial: PartialRollouts,
) -> Definitions {
    let mut by_name = BTreeMap::<&str, Vec<&Flag>>::new();
    for flag in flags {
        by_name
            .entry(split_name(&flag.name).0)
            .or_default()
            .push(flag);
    }
    let mut definitions = Definitions::new();
    for (name, flags) in by_name {
        if let Some(key) = key_of(name) {
            let answer = answer(&flags, environment, partial == PartialRollouts::Enabled);
            definitions
                .entry(key)
                .or_default()
                .insert(name.into(), answer);
        }
    }
    definitions
}

/// Strategies, and flags that differ only in their postfixes, are ORed.
fn answer(flags: &[&Flag], environment: &str, unknown_counts_as_on: bool) -> Answer {
    let mut ids = BTreeSet::new();
    let mut percent = 0;
    let active = flags.iter().filter(|flag| flag.active == Some(true));
    for rule in active
        .flat_map(|flag| flag.rules.iter())
        .filter(|rule| scope_matches(&rule.scope, environment))
    {
        match (rule.audience, &rule.users) {
            (Audience::Everyone, _) => return Answer::Everyone(true),
            (Audience::Some, None) if unknown_counts_as_on => return Answer::Everyone(true),
            (Audience::Some, Some(Users::Listed(list))) => ids.extend(user_ids(list)),
            (Audience::Some, Some(Users::Percent(share))) => percent = percent.max(*share),
            (Audience::Some, None) | (Audience::Nobody, _) => {}
        }
    }
    if ids.is_empty() && percent == 0 {
        return Answer::Everyone(false);
    }
    // `cat` makes text of a number.
    let user = json!({"cat": [{"var": ["targetingKey", ""]}]});
    let mut branches = vec![json!({"===": [user, ""]}), "off".into()];
    if !ids.is_empty() {
        // Against a list, `in` compares whole strings, and evaluates none.
        branches.extend([json!({"in": [user, ids]}), "on".into()]);
    }
    if percent > 0 {
        // "on" takes the lowest buckets, so a larger share keeps every user of a smaller one.
        let (on, off) = (
            json!(["on", percent]),
            json!(["off", 100_u8.saturating_sub(percent)]),
        );
        // Providers differ in what they hash for a string by themselves, and naming a value would reshuffle their users.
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

impl Answer {
    /// The same as a rule, which stands whatever the flag's variable says.
    pub fn as_rule(&self) -> Self {
        match self {
            Self::Everyone(is_on) => Self::Targeted(json!({"if": [is_on, "on", "off"]})),
            Self::Targeted(_) => self.clone(),
        }
    }

    pub fn lists_users(&self) -> bool {
        let Self::Targeted(rule) = self else {
            return false;
        };
        rule["if"]
            .as_array()
            .into_iter()
            .flatten()
            .any(|branch| branch.get("in").is_some())
    }
}

pub fn is_on_for_some(definitions: &Definitions, key: &str) -> bool {
    let mut answers = definitions.get(key).into_iter().flat_map(BTreeMap::values);
    answers.any(|answer| matches!(answer, Answer::Targeted(_)))
}

/// Reads back what `render` wrote.
pub fn definitions_in(files: &Values) -> Option<Definitions> {
    let mut document: Value = serde_json::from_str(files.get(FLAGD_JSON)?).ok()?;
    let mut definitions = Definitions::new();
    for (name, flag) in document.get_mut("flags")?.as_object_mut()? {
        let targeted = flag
            .get_mut("targeting")
            .map(|rule| Answer::Targeted(rule.take()));
        let answer = targeted.unwrap_or(Answer::Everyone(flag["defaultVariant"] == variant(true)));
        definitions
            .entry(key_of(name)?)
            .or_default()
            .insert(name.clone(), answer);
    }
    Some(definitions)
}

/// flagd's document.
pub fn flagd(resolved: &Resolved, definitions: &Definitions, lifecycle: &Lifecycle) -> Value {
    let declared: BTreeMap<_, _> = lifecycle
        .flags
        .iter()
        .map(|flag| (&flag.key, &flag.name))
        .collect();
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
            // DISABLED would give the caller's default, and not false. A rule that cannot be evaluated gives this default.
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

/// Every file, by its name. Without `definitions` there is no `flagd.json`.
pub fn render(
    resolved: &Resolved,
    definitions: Option<&Definitions>,
    lifecycle: &Lifecycle,
) -> Values {
    let booleans: Value = resolved
        .decisions
        .iter()
        .map(|(key, decision)| (key, decision.value))
        .collect();
    let flagd = definitions.map(|definitions| {
        (
            FLAGD_JSON,
            flagd(resolved, definitions, lifecycle).to_string(),
        )
    });
    let documents: Vec<_> = flagd
        .into_iter()
        .chain([(FLAGS_JSON, booleans.to_string())])
        .collect();
    resolved
        .values
        .iter()
        .chain(documents.iter().map(|(name, text)| (*name, text.as_str())))
        .collect()
}
