//! Cuts `managedFields` and the last-applied annotation out of a review, before serde_json walks it byte by byte.
//!
//! They are well over half of a review. The loops here are of the kind that the compiler turns into
//! vector instructions.

use memchr::memmem::Finder;
use std::sync::LazyLock;

const MANAGED_FIELDS: &str = r#""managedFields":["#;
const LAST_APPLIED: &str = r#""kubectl.kubernetes.io/last-applied-configuration":""#;
const BLOCK: usize = 64;

/// Returns the same JSON with those two values emptied. They may stay if the text is not as the API server writes it.
pub fn without_bulk(json: &str) -> String {
    static FINDERS: LazyLock<[Finder; 2]> =
        LazyLock::new(|| [MANAGED_FIELDS, LAST_APPLIED].map(Finder::new));
    let bytes = json.as_bytes();
    let find = |which: usize, from: usize| Some(from + FINDERS[which].find(bytes.get(from..)?)?);
    let mut trimmed = String::with_capacity(json.len() / 2);
    let mut copied = 0;
    let mut next = [find(0, 0), find(1, 0)];
    while let Some((key, which)) = [0, 1]
        .into_iter()
        .filter_map(|which| Some((next[which]?, which)))
        .min()
    {
        let start = key + FINDERS[which].needle().len();
        // After any other byte, the first quote would be an escaped one inside a string.
        let is_key = matches!(bytes.get(key.wrapping_sub(1)), Some(b',' | b'{'));
        let mut searched = key + 1;
        if is_key {
            let Some(end) = (if which == 0 {
                end_of_list(bytes, start)
            } else {
                end_of_string(bytes, start)
            }) else {
                break;
            };
            trimmed.push_str(json.get(copied..start).unwrap_or_default());
            (copied, searched) = (end, end);
        }
        for which in [0, 1] {
            if next[which].is_some_and(|at| at < searched) {
                next[which] = find(which, searched);
            }
        }
    }
    trimmed + json.get(copied..).unwrap_or_default()
}

/// Returns how many quotes in the block at `at` follow no backslash. Returns `None` if the block is not whole, or needs
/// a closer look because of a bracket or an escaped backslash.
fn plain_quotes(bytes: &[u8], at: usize, minds_brackets: bool) -> Option<u8> {
    let before: &[u8; BLOCK] = bytes.get(at.checked_sub(1)?..)?.first_chunk()?;
    let block: &[u8; BLOCK] = bytes.get(at..)?.first_chunk()?;
    let (mut quotes, mut odd) = (0_u8, 0_u8);
    for (before, byte) in before.iter().zip(block) {
        let is_after_backslash = *before == b'\\';
        quotes += u8::from((*byte == b'"') & !is_after_backslash);
        odd |= u8::from(
            ((*byte == b'\\') & is_after_backslash)
                | (minds_brackets & ((*byte == b'[') | (*byte == b']'))),
        );
    }
    (odd == 0).then_some(quotes)
}

/// Returns the index of the first byte from `start` that `stops` accepts. It passes over whole blocks while `skips`
/// allows that, and otherwise shows `stops` each byte that is not escaped.
fn scan<S>(
    bytes: &[u8],
    start: usize,
    mut state: S,
    skips: impl Fn(&mut S, usize) -> bool,
    stops: impl Fn(&mut S, u8) -> bool,
) -> Option<usize> {
    let mut at = start;
    loop {
        // A block's count is right only if no escape reaches into it. A block that ends in a backslash has begun one.
        if bytes.get(at.checked_sub(1)?) != Some(&b'\\') && skips(&mut state, at) {
            at += BLOCK + usize::from(bytes.get(at + BLOCK - 1) == Some(&b'\\'));
            continue;
        }
        let end = at + BLOCK;
        while at < end {
            match *bytes.get(at)? {
                b'\\' => at += 1,
                byte if stops(&mut state, byte) => return Some(at),
                _ => {}
            }
            at += 1;
        }
    }
}

/// Returns the index of the closing quote.
fn end_of_string(bytes: &[u8], start: usize) -> Option<usize> {
    scan(
        bytes,
        start,
        (),
        |(), at| plain_quotes(bytes, at, false) == Some(0),
        |(), byte| byte == b'"',
    )
}

/// Returns the index of the closing bracket.
fn end_of_list(bytes: &[u8], start: usize) -> Option<usize> {
    struct Inside {
        string: bool,
        lists: usize,
    }
    let skips = |inside: &mut Inside, at| {
        plain_quotes(bytes, at, true)
            .inspect(|quotes| inside.string ^= quotes % 2 == 1)
            .is_some()
    };
    let stops = |inside: &mut Inside, byte| {
        match byte {
            b'"' => inside.string = !inside.string,
            b'[' if !inside.string => inside.lists += 1,
            b']' if !inside.string => inside.lists -= 1,
            _ => {}
        }
        inside.lists == 0
    };
    scan(
        bytes,
        start,
        Inside {
            string: false,
            lists: 1,
        },
        skips,
        stops,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::names;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;
    use serde_json::{Value, json};

    fn emptied(value: Value) -> Value {
        let field = |(key, value): (String, Value)| match (key.as_str(), value) {
            ("managedFields", Value::Array(_)) => (key, json!([])),
            (names::LAST_APPLIED, Value::String(_)) => (key, json!("")),
            (_, value) => (key, emptied(value)),
        };
        match value {
            Value::Array(items) => items.into_iter().map(emptied).collect(),
            Value::Object(fields) => fields.into_iter().map(field).collect(),
            scalar => scalar,
        }
    }

    fn any_json() -> impl Strategy<Value = Value> {
        let pieces = prop::sample::select(vec![
            "\"",
            "\\",
            "[",
            "]",
            ",",
            "{",
            "é",
            "\n",
            "a",
            "0123456789012345678901234567890",
            MANAGED_FIELDS,
            LAST_APPLIED,
        ]);
        let text = prop::collection::vec(pieces, 0..24)
            .prop_map(|pieces| pieces.concat())
            .boxed();
        let key = prop_oneof![
            Just("managedFields".into()),
            Just(names::LAST_APPLIED.into()),
            Just(",\"managedFields".into()),
            text.clone()
        ]
        .boxed();
        text.prop_map(Value::from)
            .prop_recursive(4, 40, 5, move |inner| {
                prop_oneof![
                    prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
                    prop::collection::vec((key.clone(), inner), 0..5)
                        .prop_map(|fields| fields.into_iter().collect()),
                ]
            })
    }

    fn review() -> String {
        testbed::read(testbed::repository("tests/reviews/deployment-update.json"))
    }

    #[test]
    fn a_real_review_loses_half_and_no_nesting_is_too_deep() {
        assert!(without_bulk(&review()).len() < review().len() / 2);
        let deep = format!(
            "{{{MANAGED_FIELDS}{}{}]}}",
            "[".repeat(1 << 20),
            "]".repeat(1 << 20)
        );
        assert_eq!(without_bulk(&deep), r#"{"managedFields":[]}"#);
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn it_agrees_with_serde_json_on_any_json(value in any_json()) {
            prop_assert_eq!(serde_json::from_str::<Value>(&without_bulk(&value.to_string())).unwrap(), emptied(value));
        }

        #[test]
        fn any_other_text_that_serde_json_takes_keeps_its_meaning(text in prop_oneof![mutated(&review()), ".*"]) {
            let trimmed = serde_json::from_str(&without_bulk(&text)).ok().map(emptied);
            if let Ok(value) = serde_json::from_str(&text) {
                prop_assert_eq!(trimmed, Some(emptied(value)));
            }
        }
    }
}
