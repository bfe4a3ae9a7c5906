//! One page of GitLab's flag list.

use super::bounded::{Fields, List, TOO_MANY};
use super::failure::Failure;
use crate::api::null_as_default;
use crate::model::flags::strategy::{Strategy, USER_IDS, USER_IDS_PARAMETER};
use crate::model::flags::{Flag, Rule};
use serde::Deserialize;
use serde_json::value::RawValue;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

pub const MAX_FLAGS: usize = 10_000;
/// A scope or a parameter takes up to a hundred bytes of memory however short it is, so their number is limited too.
pub const MAX_PARTS: usize = 200_000;
/// What a strategy that is kept takes, counted in those parts.
const PARTS_OF_A_STRATEGY: usize = 6;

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
    pub parts: usize,
    pub etag: Option<Box<str>>,
    pub has_next: bool,
    pub total: Option<usize>,
    pub redirected: bool,
}

#[derive(Deserialize)]
struct Entry<'a> {
    active: bool,
    #[serde(default, borrow, deserialize_with = "null_as_default")]
    strategies: List<&'a RawValue, 10_000>,
    updated_at: Option<String>,
}

#[derive(Deserialize)]
struct ScopedStrategy<'a> {
    name: String,
    #[serde(borrow)]
    parameters: Option<&'a RawValue>,
    #[serde(borrow)]
    user_list: Option<&'a RawValue>,
    #[serde(default, deserialize_with = "null_as_default")]
    scopes: List<Scope, 10_000>,
}

#[derive(Deserialize)]
struct Scope {
    environment_scope: Box<str>,
}

impl ScopedStrategy<'_> {
    /// Returns the strategy as GitLab gives it to an SDK, or `None` if it cannot be read.
    fn strategy(&self) -> Option<Strategy> {
        #[derive(Deserialize)]
        struct UserList {
            user_xids: String,
        }
        let as_object =
            |json: Option<&RawValue>| json.is_some_and(|json| json.get().starts_with('{'));
        let list = self
            .user_list
            .filter(|_| self.name == "gitlabUserList" && as_object(self.user_list));
        if let Some(Ok(UserList { user_xids })) = list.map(|list| serde_json::from_str(list.get()))
        {
            let parameters = [(USER_IDS_PARAMETER.into(), user_xids)].into();
            return Some(Strategy {
                name: USER_IDS.into(),
                parameters,
            });
        }
        let mut parameters = BTreeMap::new();
        if let Some(json) = self.parameters.filter(|_| as_object(self.parameters)) {
            let Fields::<&RawValue, 100>(fields) = serde_json::from_str(json.get()).ok()?;
            for (name, value) in fields {
                let number = || {
                    serde_json::from_str(value.get())
                        .map(|number: serde_json::Number| number.to_string())
                };
                let text = serde_json::from_str(value.get()).or_else(|_| number());
                parameters.extend(text.map(|text| (name, text)));
            }
        }
        Some(Strategy {
            name: self.name.clone(),
            parameters,
        })
    }
}

/// Shares equal strategies and rules, to save memory.
/// GitLab repeats a user list in each flag that has it, and most of a project's flags have the same few rules.
#[derive(Default)]
pub struct Repeated {
    /// How many scopes and parameters have been kept.
    pub parts: usize,
    strategies: HashSet<Arc<Strategy>>,
    rules: Vec<Arc<[Rule]>>,
}

impl Repeated {
    /// Only this many rule sets are kept, which bounds the search.
    const RULE_SETS: usize = 16;

    fn share_strategy(&mut self, strategy: Strategy) -> Arc<Strategy> {
        self.strategies.get(&strategy).cloned().unwrap_or_else(|| {
            self.parts += PARTS_OF_A_STRATEGY + strategy.parameters.len();
            let strategy = Arc::new(strategy);
            self.strategies.insert(strategy.clone());
            strategy
        })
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

pub fn parse(body: &[u8], detail: Detail, repeated: &mut Repeated) -> Result<Vec<Flag>, Failure> {
    let List::<&RawValue, MAX_FLAGS>(entries) = serde_json::from_slice(body).map_err(|error| {
        if error.is_data() && error.to_string().starts_with(TOO_MANY) {
            return Failure::too_many("10,000 flags");
        }
        Failure::invalid(match body.trim_ascii_start().first() {
            None => "it is empty",
            Some(b'<') => "it is an HTML page",
            Some(b'{') => "it is a JSON object",
            Some(_) => "it is not a whole JSON list",
        })
    })?;
    let flags: Option<Vec<_>> = entries
        .iter()
        .map(|entry| flag(entry.get(), detail, repeated))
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
    let read = serde_json::from_str::<Entry>(json)
        .ok()
        .and_then(|entry| Some((rules(&entry, detail, repeated)?, entry)));
    Some(match read {
        Some((rules, entry)) => Flag {
            name,
            active: Some(entry.active),
            rules,
            updated_at: entry.updated_at.and_then(|time| time.parse().ok()),
        },
        None => Flag {
            name,
            active: None,
            rules: [].into(),
            updated_at: None,
        },
    })
}

fn rules(entry: &Entry, detail: Detail, repeated: &mut Repeated) -> Option<Arc<[Rule]>> {
    let mut rules = Vec::new();
    for json in &entry.strategies.0 {
        // The whole list is refused once it has too many parts, so the rest need not be kept.
        if repeated.parts > MAX_PARTS {
            break;
        }
        let scoped: ScopedStrategy = serde_json::from_str(json.get()).ok()?;
        let strategy = scoped.strategy()?;
        let audience = strategy.audience();
        let strategy = (detail == Detail::Users).then(|| repeated.share_strategy(strategy));
        repeated.parts += scoped.scopes.0.len();
        rules.extend(scoped.scopes.0.into_iter().map(|scope| Rule {
            scope: scope.environment_scope,
            audience,
            strategy: strategy.clone(),
        }));
    }
    Some(repeated.share_rules(rules.into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::flags::Audience;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;
    use serde_json::json;

    fn parse(body: &[u8]) -> Result<Vec<Flag>, Failure> {
        super::parse(body, Detail::Audience, &mut Repeated::default())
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
    fn tiny_values_are_passed_over_or_counted() {
        let zeros = vec![0; 20_000];
        let strategy = json!({"name": "default", "parameters": {"x": zeros}, "user_list": zeros, "scopes": [{"environment_scope": "*"}]});
        let page = json!([{"name": "ab", "active": true, "strategies": [strategy]}]);
        assert_eq!(
            parse(page.to_string().as_bytes()).unwrap()[0].audience("dev"),
            Audience::Everyone
        );
        let refusal = parse(json!(zeros).to_string().as_bytes()).unwrap_err();
        assert_eq!(refusal.cause, "the project has more than 10,000 flags");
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
