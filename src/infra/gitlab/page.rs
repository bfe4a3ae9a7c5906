//! One page of GitLab's flag list.

use super::failure::Failure;
use crate::api::null_as_default;
use crate::model::flags::{Audience, Flag, Rule};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use std::sync::Arc;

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
    #[serde(default, deserialize_with = "null_as_default")]
    scopes: Vec<Scope>,
}

#[derive(Deserialize)]
struct Scope {
    environment_scope: Box<str>,
}

impl Strategy {
    fn audience(&self) -> Audience {
        let percentage = match self.name.as_str() {
            "default" => return Audience::Everyone,
            "flexibleRollout" => &self.parameters["rollout"],
            "gradualRolloutUserId" => &self.parameters["percentage"],
            _ => return Audience::Some,
        };
        match percentage
            .as_u64()
            .or_else(|| percentage.as_str()?.trim().parse().ok())
        {
            Some(0) => Audience::Nobody,
            Some(100) => Audience::Everyone,
            _ => Audience::Some,
        }
    }
}

pub fn parse(body: &[u8]) -> Result<Vec<Flag>, Failure> {
    let entries: Vec<&RawValue> = serde_json::from_slice(body).map_err(|_| {
        Failure::invalid(match body.trim_ascii_start().first() {
            None => "it is empty",
            Some(b'<') => "it is an HTML page",
            Some(b'{') => "it is a JSON object",
            Some(_) => "it is not a whole JSON list",
        })
    })?;
    let flags: Option<Vec<_>> = entries.iter().map(|entry| flag(entry.get())).collect();
    // One odd flag must not fail the rest, but a list in which none can be read is a list of something else.
    let is_of_flags =
        |flags: &Vec<Flag>| flags.is_empty() || flags.iter().any(|flag| flag.active.is_some());
    flags
        .filter(is_of_flags)
        .ok_or_else(|| Failure::invalid("its entries are not flags"))
}

fn flag(json: &str) -> Option<Flag> {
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
        let audience = strategy.audience();
        strategy.scopes.into_iter().map(move |scope| Rule {
            scope: scope.environment_scope,
            audience,
        })
    });
    let updated_at = entry.updated_at.and_then(|time| time.parse().ok());
    Some(Flag {
        name,
        active: Some(entry.active),
        rules: rules.collect(),
        updated_at,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;
    use serde_json::json;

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
            ("gitlabUserList", json!({}), Audience::Some),
            ("notInventedYet", json!({"rollout": "100"}), Audience::Some),
        ] {
            let strategies = json!([{"name": name, "parameters": parameters, "scopes": [{"environment_scope": "dev"}]}]);
            let flags = parse(
                json!([{"name": "ab", "active": true, "strategies": strategies}])
                    .to_string()
                    .as_bytes(),
            )
            .unwrap();
            assert_eq!(flags[0].audience("dev"), audience, "{name} {parameters}");
            assert!(!format!("{flags:?}").contains("someone"));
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
