//! One page of GitLab's flag list.

use super::failure::Failure;
use crate::api::null_as_default;
use crate::model::flags::strategy::{Strategy, USER_IDS, USER_IDS_PARAMETER};
use crate::model::flags::{Flag, Rule};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use std::{collections::HashSet, sync::Arc};

/// How much we keep about who a flag is on for.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Eq, Ord)]
pub enum Detail {
    /// Only whether it is nobody, some or everyone, which is all that a variable needs.
    #[default]
    Audience,
    Users,
}

#[derive(Debug)]
pub struct Page {
    pub flags: Arc<[Flag]>,
    pub size: usize,
    pub etag: Option<Box<str>>,
    pub has_next: bool,
    pub total: Option<usize>,
    pub redirected: bool,
}

#[derive(Deserialize)]
struct Entry {
    active: bool,
    #[serde(default, deserialize_with = "null_as_default")]
    strategies: Vec<ScopedStrategy>,
    updated_at: Option<String>,
}

#[derive(Deserialize)]
struct ScopedStrategy {
    name: String,
    #[serde(default)]
    parameters: Value,
    #[serde(default)]
    user_list: Value,
    #[serde(default, deserialize_with = "null_as_default")]
    scopes: Vec<Scope>,
}

#[derive(Deserialize)]
struct Scope {
    environment_scope: Box<str>,
}

impl ScopedStrategy {
    fn split(mut self) -> (Strategy, Vec<Scope>) {
        let list = self.user_list.get_mut("user_xids").map(Value::take);
        if let Some(ids @ Value::String(_)) = list.filter(|_| self.name == "gitlabUserList") {
            self.name = USER_IDS.into();
            self.parameters = [(USER_IDS_PARAMETER, ids)].into_iter().collect();
        }
        let as_text = |(name, value)| match value {
            Value::String(text) => Some((name, text)),
            Value::Number(number) => Some((name, number.to_string())),
            _ => None,
        };
        let parameters = match self.parameters {
            Value::Object(parameters) => parameters.into_iter().filter_map(as_text).collect(),
            _ => Default::default(),
        };
        (
            Strategy {
                name: self.name,
                parameters,
            },
            self.scopes,
        )
    }
}

/// Shares equal strategies and rules, to save memory.
/// GitLab repeats a user list in each flag that has it, and most of a project's flags have the same few rules.
#[derive(Default)]
struct Repeated {
    strategies: HashSet<Arc<Strategy>>,
    rules: Vec<Arc<[Rule]>>,
}

impl Repeated {
    /// Only this many rule sets are kept, which bounds the search.
    const RULE_SETS: usize = 16;

    fn share_strategy(&mut self, strategy: Strategy) -> Arc<Strategy> {
        let known = self.strategies.get(&strategy).cloned();
        let strategy = known.unwrap_or_else(|| strategy.into());
        self.strategies.insert(strategy.clone());
        strategy
    }

    fn share_rules(&mut self, rules: Arc<[Rule]>) -> Arc<[Rule]> {
        if let Some(known) = self.rules.iter().find(|known| **known == rules) {
            return known.clone();
        }
        if self.rules.len() < Self::RULE_SETS {
            self.rules.push(rules.clone());
        }
        rules
    }
}

pub fn parse(body: &[u8], detail: Detail) -> Result<Vec<Flag>, Failure> {
    let entries: Vec<&RawValue> = serde_json::from_slice(body).map_err(|_| {
        Failure::invalid(match body.trim_ascii_start().first() {
            None => "it is empty",
            Some(b'<') => "it is an HTML page",
            Some(b'{') => "it is a JSON object",
            Some(_) => "it is not a whole JSON list",
        })
    })?;
    let mut repeated = Repeated::default();
    let flags: Option<Vec<_>> = entries
        .iter()
        .map(|entry| flag(entry.get(), detail, &mut repeated))
        .collect();
    // One odd flag must not fail the rest, but a list in which none can be read is a list of something else.
    let is_of_flags =
        |flags: &Vec<Flag>| flags.is_empty() || flags.iter().any(|flag| flag.active.is_some());
    flags
        .filter(is_of_flags)
        .ok_or_else(|| Failure::invalid("its entries are not flags"))
}

fn flag(json: &str, detail: Detail, repeated: &mut Repeated) -> Option<Flag> {
    #[derive(Deserialize)]
    struct Named {
        name: Box<str>,
    }
    let Named { name } = serde_json::from_str(json)
        .ok()
        .filter(|_| json.starts_with('{'))?;
    let Ok(entry) = serde_json::from_str::<Entry>(json) else {
        return Some(Flag {
            name,
            active: None,
            rules: [].into(),
            updated_at: None,
        });
    };
    let rules = entry.strategies.into_iter().flat_map(|strategy| {
        let (strategy, scopes) = strategy.split();
        let audience = strategy.audience();
        let strategy = (detail == Detail::Users).then(|| repeated.share_strategy(strategy));
        scopes.into_iter().map(move |scope| Rule {
            scope: scope.environment_scope,
            audience,
            strategy: strategy.clone(),
        })
    });
    let rules = rules.collect();
    let updated_at = entry.updated_at.and_then(|time| time.parse().ok());
    Some(Flag {
        name,
        active: Some(entry.active),
        rules: repeated.share_rules(rules),
        updated_at,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::flags::Audience;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;
    use serde_json::json;

    fn parse(body: &[u8]) -> Result<Vec<Flag>, Failure> {
        super::parse(body, Detail::Audience)
    }

    #[test]
    fn only_all_or_nothing_is_certain() {
        for (name, parameters, audience) in [
            ("default", json!({}), Audience::Everyone),
            (
                "flexibleRollout",
                json!({"rollout": "0100", "stickiness": "USERID"}),
                Audience::Everyone,
            ),
            ("flexibleRollout", json!({"rollout": "0"}), Audience::Nobody),
            ("flexibleRollout", json!({"rollout": "99"}), Audience::Some),
            ("flexibleRollout", json!(null), Audience::Some),
            (
                "gradualRolloutUserId",
                json!({"percentage": "100"}),
                Audience::Everyone,
            ),
            (
                "gradualRolloutUserId",
                json!({"percentage": 0}),
                Audience::Nobody,
            ),
            (
                "userWithId",
                json!({"userIds": "someone@example.com"}),
                Audience::Some,
            ),
            ("userWithId", json!({"userIds": ""}), Audience::Nobody),
            ("userWithId", json!({"userIds": " , "}), Audience::Nobody),
            ("gitlabUserList", json!({}), Audience::Some),
            (
                "gitlabUserList",
                json!({"user_xids": "someone"}),
                Audience::Some,
            ),
            ("gitlabUserList", json!({"user_xids": ""}), Audience::Nobody),
            ("notInventedYet", json!({"rollout": "100"}), Audience::Some),
        ] {
            let strategies = json!([{"name": name, "parameters": parameters, "user_list": parameters, "scopes": [{"environment_scope": "dev"}]}]);
            let flags = parse(
                json!([{"name": "ab", "active": true, "strategies": strategies}])
                    .to_string()
                    .as_bytes(),
            )
            .unwrap();
            assert_eq!(flags[0].audience("dev"), audience, "{name} {parameters}");
            assert_eq!(flags[0].rules[0].strategy, None);
        }
    }

    #[test]
    fn what_is_no_flag_list_is_named_and_not_quoted() {
        let deep = "[".repeat(100_000);
        for (body, cause) in [
            ("<html>private</html>", "HTML page"),
            (r#"{"message": "private"}"#, "JSON object"),
            (r#"[{"name": "private""#, "whole JSON list"),
            (r#"[{"id": 1, "name": "private"}]"#, "not flags"),
            (r#"[["private"]]"#, "not flags"),
            ("null", "whole JSON list"),
            (&deep, "whole JSON list"),
        ] {
            let message = parse(body.as_bytes()).unwrap_err().cause;
            assert!(
                message.contains(cause) && !message.contains("private"),
                "{message}"
            );
        }
    }

    #[test]
    fn one_odd_flag_leaves_the_rest() {
        let flags =
            parse(br#"[{"name": "ab", "active": "yes"}, {"name": "cd", "active": true, "strategies": null}]"#).unwrap();
        assert_eq!(
            flags.iter().map(|flag| flag.active).collect::<Vec<_>>(),
            [None, Some(true)]
        );
    }

    const PAGE: &str = r#"[{"name":"ab","active":true,"updated_at":"2024-05-01T09:30:00.123Z","strategies":[{"name":"flexibleRollout","parameters":{"rollout":"50"},"scopes":[{"environment_scope":"*"}]}]}]"#;

    proptest! {
        #![proptest_config(seeded(3000))]
        #[test]
        fn a_mutated_page_gives_an_error_or_one_flag_an_entry(body in mutated(PAGE)) {
            if let Ok(flags) = parse(body.as_bytes()) {
                prop_assert_eq!(flags.len(), serde_json::from_str::<Vec<&RawValue>>(&body).unwrap().len());
            }
        }
    }
}
