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

/// What a variable does not tell of one key.
#[derive(Clone, Default)]
pub struct Definition {
    /// GitLab's, less their postfixes.
    names: BTreeSet<String>,
    /// JsonLogic. `None` if every user gets the variable's value.
    pub targeting: Option<Value>,
}

/// By key.
pub type Definitions = BTreeMap<String, Definition>;

fn variant(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

pub fn definitions<'a>(
    flags: impl IntoIterator<Item = &'a Flag>,
    environment: &str,
    partial: PartialRollouts,
) -> Definitions {
    let mut by_key = BTreeMap::<String, Vec<&Flag>>::new();
    for flag in flags {
        if let Some(key) = key_of(&flag.name) {
            by_key.entry(key).or_default().push(flag);
        }
    }
    let define = |flags: Vec<&Flag>| Definition {
        names: flags
            .iter()
            .map(|flag| split_name(&flag.name).0.into())
            .collect(),
        targeting: targeting(&flags, environment, partial == PartialRollouts::Enabled),
    };
    by_key
        .into_iter()
        .map(|(key, flags)| (key, define(flags)))
        .collect()
}

/// Strategies, and flags that share a key, are ORed.
fn targeting(flags: &[&Flag], environment: &str, counts_as_on: bool) -> Option<Value> {
    let mut ids = BTreeSet::new();
    let mut percent = 0;
    let active = flags.iter().filter(|flag| flag.active == Some(true));
    for rule in active
        .flat_map(|flag| flag.rules.iter())
        .filter(|rule| scope_matches(&rule.scope, environment))
    {
        match (rule.audience, &rule.users) {
            (Audience::Everyone, _) => return None,
            (Audience::Some, None) if counts_as_on => return None,
            (Audience::Some, Some(Users::Listed(list))) => ids.extend(user_ids(list)),
            (Audience::Some, Some(Users::Percent(share))) => percent = percent.max(*share),
            (Audience::Some, None) | (Audience::Nobody, _) => {}
        }
    }
    if ids.is_empty() && percent == 0 {
        return None;
    }
    let user = json!({"var": "targetingKey"});
    let mut branches = vec![json!({"!": [user]}), variant(counts_as_on).into()];
    if !ids.is_empty() {
        // Against a list, `in` compares whole strings, and evaluates none.
        branches.extend([json!({"in": [user, ids]}), "on".into()]);
    }
    branches.push(match percent {
        0 => "off".into(),
        // "on" takes the lowest buckets, so a larger share keeps every user of a smaller one.
        _ => json!({"fractional": [["on", percent], ["off", 100_u8.saturating_sub(percent)]]}),
    });
    Some(json!({"if": branches}))
}

pub fn is_on_for_some(definitions: &Definitions, key: &str) -> bool {
    definitions
        .get(key)
        .is_some_and(|definition| definition.targeting.is_some())
}

/// Reads back what `render` wrote.
pub fn definitions_in(files: &Values) -> Option<Definitions> {
    let mut document: Value = serde_json::from_str(files.get(FLAGD_JSON)?).ok()?;
    let mut definitions = Definitions::new();
    for (name, flag) in document.get_mut("flags")?.as_object_mut()? {
        let definition = definitions.entry(key_of(name)?).or_default();
        definition.names.insert(name.clone());
        definition.targeting = flag.get_mut("targeting").map(Value::take);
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
        let definition = definitions.get(key);
        // DISABLED would give the caller's default, and not false.
        let mut flag = json!({"state": "ENABLED", "variants": {"on": true, "off": false}, "defaultVariant": variant(decision.value)});
        if let Some(targeting) = definition.and_then(|definition| definition.targeting.as_ref())
            && !resolved.overruled.contains(key)
        {
            flag["targeting"] = targeting.clone();
        }
        let names = definition
            .into_iter()
            .flat_map(|definition| &definition.names);
        for name in names.chain(declared.get(key).copied()) {
            flags.insert(name.clone(), flag.clone());
        }
    }
    json!({"flags": flags})
}

/// Every file, by its name.
pub fn render(resolved: &Resolved, definitions: &Definitions, lifecycle: &Lifecycle) -> Values {
    let booleans: Value = resolved
        .decisions
        .iter()
        .map(|(key, decision)| (key, decision.value))
        .collect();
    let documents = [
        (FLAGS_JSON, booleans.to_string()),
        (
            FLAGD_JSON,
            flagd(resolved, definitions, lifecycle).to_string(),
        ),
    ];
    resolved
        .values
        .iter()
        .chain(documents.iter().map(|(name, text)| (*name, text.as_str())))
        .collect()
}
