//! Turns GitLab's flags, an environment and the declared stages into variables, each with the reason for its value.

pub mod environment;
pub mod evaluate;
pub mod files;
pub mod filter;
pub mod lifecycle;
pub mod strategy;
pub mod values;
pub mod version;

pub use strategy::Audience;

use jiff::Timestamp;
use std::sync::Arc;
use strategy::Strategy;

/// The environment that matches every scope.
pub const ANY_ENVIRONMENT: &str = "*";

/// A GitLab flag, reduced to what decides its value.
#[derive(Clone, Debug, PartialEq)]
pub struct Flag {
    pub name: Box<str>,
    /// Whether the flag is active, or `None` if GitLab's entry could not be read, so that its value is unknown.
    pub active: Option<bool>,
    pub rules: Arc<[Rule]>,
    pub updated_at: Option<Timestamp>,
}

/// One scope of one strategy.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub scope: Box<str>,
    pub audience: Audience,
    /// The full strategy, or `None` if no resource reads this project as files.
    pub strategy: Option<Arc<Strategy>>,
}

impl Flag {
    /// Returns the rule that reaches the most users in `environment`, whether or not the flag is active.
    pub fn widest_rule(&self, environment: &str) -> Option<&Rule> {
        let matching = self
            .rules
            .iter()
            .filter(|rule| scope_matches(&rule.scope, environment));
        // GitLab's order is arbitrary, so the scope breaks ties and the reason stays the same from poll to poll.
        matching.max_by_key(|rule| (rule.audience, &rule.scope))
    }

    pub fn audience(&self, environment: &str) -> Audience {
        let rule = self
            .widest_rule(environment)
            .filter(|_| self.active == Some(true));
        rule.map_or(Audience::Nobody, |rule| rule.audience)
    }

    /// True if the flag is on for everyone, in `*` or in every scope of the keyword table.
    pub fn is_on_everywhere(&self, keywords: &environment::Keywords) -> bool {
        keywords
            .scopes()
            .all(|scope| self.audience(scope) == Audience::Everyone)
    }
}

pub fn is_valid_name(name: &str) -> bool {
    (2..=63).contains(&name.len())
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && !name.ends_with(['-', '_'])
        && name
            .bytes()
            .all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
}

/// Splits a flag's name at the first `--` into its base and its postfix.
pub fn split_name(name: &str) -> (&str, Option<&str>) {
    name.split_once("--")
        .map_or((name, None), |(base, postfix)| (base, Some(postfix)))
}

/// Returns a flag's variable name, or `None` if the name is all postfix or too long for a Secret's key.
pub fn key_of(name: &str) -> Option<String> {
    let (base, _) = split_name(name);
    let letters = base.chars().map(|c| {
        if c.is_ascii_alphanumeric() {
            c.to_ascii_uppercase()
        } else {
            '_'
        }
    });
    (1..=250)
        .contains(&base.len())
        .then(|| values::FLAG_PREFIX.chars().chain(letters).collect())
}

/// Returns the key of a flag that someone has given by its name or by its key.
pub fn key_of_name_or_key(text: &str) -> Option<String> {
    key_of(text.strip_prefix(values::FLAG_PREFIX).unwrap_or(text))
}

/// Returns the likeliest name of a key's flag. One with a dash has the same key.
pub fn name_of(key: &str) -> String {
    key.strip_prefix(values::FLAG_PREFIX)
        .unwrap_or(key)
        .to_ascii_lowercase()
}

/// Matches a scope as GitLab does: case matters, and `*` stands for any run of characters.
pub fn scope_matches(scope: &str, environment: &str) -> bool {
    if environment == ANY_ENVIRONMENT {
        return true;
    }
    let Some((head, tail)) = scope.split_once('*') else {
        return scope == environment;
    };
    let (middle, end) = tail.rsplit_once('*').unwrap_or(("", tail));
    let between = environment
        .strip_prefix(head)
        .and_then(|rest| rest.strip_suffix(end));
    between.is_some_and(|rest| {
        middle
            .split('*')
            .try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))
            .is_some()
    })
}

#[cfg(test)]
pub fn flag(name: &str, active: bool, rules: &[(&str, Audience)]) -> Flag {
    let rules = rules
        .iter()
        .map(|&(scope, audience)| Rule {
            scope: scope.into(),
            audience,
            strategy: None,
        })
        .collect();
    Flag {
        name: name.into(),
        active: Some(active),
        rules,
        updated_at: None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn names_become_keys() {
        for (name, key) in [
            ("my-flag", Some("FF_MY_FLAG")),
            ("my-flag-dev", Some("FF_MY_FLAG_DEV")),
            ("maintenance_mode--dev", Some("FF_MAINTENANCE_MODE")),
            ("a--b--c", Some("FF_A")),
            ("é$(x)", Some("FF____X_")),
            ("--dev", None),
        ] {
            assert_eq!(key_of(name).as_deref(), key, "{name}");
        }
    }

    #[test]
    fn names_follow_gitlabs_rule() {
        for name in ["ab", "a1", "a-b_c", "x--dev", &"a".repeat(63)] {
            assert!(is_valid_name(name), "{name}");
        }
        for name in [
            "",
            "a",
            "1a",
            "Ab",
            "a-",
            "a_",
            "a.b",
            "a b",
            &"a".repeat(64),
        ] {
            assert!(!is_valid_name(name), "{name}");
        }
    }

    #[test]
    fn scopes_match_as_in_gitlab() {
        let table: [(&str, &[&str], &[&str]); 9] = [
            ("*", &["dev", "a/b"], &[]),
            (
                "review/*",
                &["review/patch-1", "review/a/b", "review/"],
                &["review", "x/review/a"],
            ),
            (
                "production",
                &["production", "*"],
                &["Production", "production-eu"],
            ),
            ("prod*", &["prod", "production"], &["preprod"]),
            ("*-eu", &["stage-eu"], &["eu"]),
            ("qa_1", &["qa_1"], &["qa-1"]),
            ("v1.0", &["v1.0"], &["v1x0"]),
            ("a*b*c", &["abc", "a-b-b-c"], &["ac", "acb"]),
            ("ab*ba", &["abba"], &["aba"]),
        ];
        for (scope, matched, unmatched) in table {
            assert!(
                matched
                    .iter()
                    .all(|environment| scope_matches(scope, environment)),
                "{scope}"
            );
            assert!(
                !unmatched
                    .iter()
                    .any(|environment| scope_matches(scope, environment)),
                "{scope}"
            );
        }
    }

    fn matches_by_backtracking(scope: &[char], environment: &[char]) -> bool {
        match scope.split_first() {
            None => environment.is_empty(),
            Some(('*', rest)) => {
                (0..=environment.len()).any(|n| matches_by_backtracking(rest, &environment[n..]))
            }
            Some((c, rest)) => {
                environment.first() == Some(c) && matches_by_backtracking(rest, &environment[1..])
            }
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(4000))]
        #[test]
        fn any_scope_agrees_with_a_naive_matcher(scope in "[aé/*]{0,7}", environment in "[aé/]{0,7}") {
            let chars = |text: &str| text.chars().collect::<Vec<_>>();
            let expected = matches_by_backtracking(&chars(&scope), &chars(&environment));
            prop_assert_eq!(scope_matches(&scope, &environment), expected);
        }
    }
}
