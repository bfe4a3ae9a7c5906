//! One page of GitLab's flag list.

use super::failure::Failure;
use crate::api::null_as_default;
use crate::model::flags::{Audience, Flag, Rule, Users, user_ids};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use std::{collections::HashSet, sync::Arc};

/// How much of who a flag is on for is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Eq, Ord)]
pub enum Detail {
    /// Nobody, some or everyone, which is all that a variable needs.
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
    strategies: Vec<Strategy>,
    updated_at: Option<String>,
}

#[derive(Deserialize)]
struct Strategy {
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

impl Strategy {
    fn audience(&self) -> (Audience, Option<Users>) {
        let listed = |list: &Value| match list.as_str() {
            Some(list) if user_ids(list).next().is_none() => (Audience::Nobody, None),
            list => (Audience::Some, list.map(|list| Users::Listed(list.into()))),
        };
        let percentage = match self.name.as_str() {
            "default" => return (Audience::Everyone, None),
            "userWithId" => return listed(&self.parameters["userIds"]),
            "gitlabUserList" => return listed(&self.user_list["user_xids"]),
            "flexibleRollout" => &self.parameters["rollout"],
            "gradualRolloutUserId" => &self.parameters["percentage"],
            _ => return (Audience::Some, None),
        };
        match percentage
            .as_u64()
            .or_else(|| percentage.as_str()?.trim().parse().ok())
        {
            Some(0) => (Audience::Nobody, None),
            Some(100) => (Audience::Everyone, None),
            Some(percent @ 1..100) => (Audience::Some, Some(Users::Percent(percent as u8))),
            _ => (Audience::Some, None),
        }
    }
}

/// GitLab repeats a user list in each flag that has it, and most of a project's flags have the same few rules.
#[derive(Default)]
struct Repeated {
    lists: HashSet<Arc<str>>,
    rules: Vec<Arc<[Rule]>>,
}

impl Repeated {
    /// Bounds the search.
    const RULE_SETS: usize = 16;

    fn share_users(&mut self, users: Users) -> Users {
        let Users::Listed(list) = users else {
            return users;
        };
        let list = self.lists.get(&list).cloned().unwrap_or(list);
        self.lists.insert(list.clone());
        Users::Listed(list)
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
        let (audience, users) = strategy.audience();
        let users = users
            .filter(|_| detail == Detail::Users)
            .map(|users| repeated.share_users(users));
        strategy.scopes.into_iter().map(move |scope| Rule {
            scope: scope.environment_scope,
            audience,
            users: users.clone(),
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
            assert_eq!(flags[0].rules[0].users, None);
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
