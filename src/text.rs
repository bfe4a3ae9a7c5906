//! Keeps text from outside short and safe to print in messages.

use std::fmt::Display;

/// Cuts `text` to at most `limit` bytes, and ends it with "..." if it was longer.
pub fn cut(mut text: String, limit: usize) -> String {
    if text.len() > limit {
        text.truncate(text.floor_char_boundary(limit.saturating_sub(3)));
        text.push_str("...");
    }
    text
}

/// Returns a value as it appears in a message: quoted, escaped and short.
pub fn quoted(value: &str) -> String {
    format!("{:?}", cut(value.to_owned(), 100))
}

/// True for control characters and for those that change the writing direction.
pub fn steers_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| {
            if steers_terminal(c) {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

/// Lists up to `limit` items and counts the rest, as in "a, b, c and 2 more".
pub fn some_of<T: Display>(items: impl IntoIterator<Item = T>, limit: usize) -> String {
    let mut items = items.into_iter();
    let shown = items
        .by_ref()
        .take(limit)
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// Returns the candidate that `typo` most likely meant.
pub fn nearest<'a>(typo: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The distance costs the product of the lengths, and no name worth suggesting is longer than this.
    if typo.len() > 80 {
        return None;
    }
    let candidates = candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= 80);
    candidates.min_by_key(|candidate| strsim::levenshtein(typo, candidate))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_never_splits_a_character() {
        assert_eq!(cut("ééééé".into(), 8), "éé...");
        assert_eq!(cut("short".into(), 8), "short");
    }

    #[test]
    fn terminal_escapes_are_spelled_out() {
        assert_eq!(
            printable("a\u{1b}[2J\n\u{202e}é"),
            "a\\u{1b}[2J\\n\\u{202e}é"
        );
    }
}
