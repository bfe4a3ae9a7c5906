//! Parses YAML or JSON, and keeps the line number of every field.

use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

/// Nodes are counted after aliases are expanded, so that a YAML bomb is refused long before it fills the memory.
const MAX_NODES: usize = 1_000_000;
const MAX_ALIASED: usize = 100_000;
const MAX_DEPTH: usize = 100;
/// Repairs are limited because each costs another pass over the file.
const MAX_REPAIRS: usize = 100;

pub struct Node {
    pub line: u64,
    pub content: Content,
    /// True if the node's key appears earlier in the same map too. As in kubectl, the last one counts.
    pub is_repeated: bool,
}

pub enum Content {
    Scalar(Value),
    List(Vec<Node>),
    /// A map, in which each value has the line number of its key.
    Map(Vec<(String, Node)>),
}

/// Returns the documents in `text`, or an error with its line number.
pub fn parse(text: &str) -> Result<Vec<Node>, (u64, String)> {
    let options = || {
        serde_saphyr::options! {
            duplicate_keys: serde_saphyr::DuplicateKeyPolicy::PassThrough,
            // Errors quote no source text, which could show a Secret.
            with_snippet: false,
            legacy_octal_numbers: true,
            alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_ALIASED },
            budget: serde_saphyr::budget! {
                max_nodes: MAX_NODES,
                max_events: 3 * MAX_NODES,
                max_documents: MAX_NODES,
                max_depth: MAX_DEPTH,
                enforce_alias_anchor_ratio: false,
            },
        }
    };
    let mut source = separate_json_objects(text);
    let mut repairs = 0..MAX_REPAIRS;
    let parsed = loop {
        match serde_saphyr::from_str_multiple_with_options(&source, options()) {
            Err(error) if repairs.next().is_some() && repair(&mut source, &error).is_some() => {}
            parsed => break parsed,
        }
    };
    parsed.map_err(|error| {
        let message = error.to_string();
        let advice = if exceeds_a_limit(&error) {
            "the limits are 1,000,000 nodes, 100,000 of them through aliases, and a depth of 100"
        } else if text.contains('\u{a0}') {
            "the file holds a no-break space, which YAML does not take for a space"
        } else if text.contains("{{") {
            "if this is a template, check its rendered output"
        } else {
            "the file is not valid YAML or JSON"
        };
        (
            error
                .location()
                .map_or(1, |location| location.line().max(1)),
            format!("{}; {advice}", crate::text::cut(message, 200)),
        )
    })
}

/// Rewrites what kubectl's older YAML parser takes and ours does not: a comment with no space before it, and a word
/// such as 1234e5678, which is too large for a number and so is text.
fn repair(source: &mut String, error: &serde_saphyr::Error) -> Option<()> {
    let location = error.location()?;
    let lines_before: usize = source
        .split_inclusive('\n')
        .take(usize::try_from(location.line()).ok()?.checked_sub(1)?)
        .map(str::len)
        .sum();
    let (column, _) = source
        .get(lines_before..)?
        .char_indices()
        .nth(usize::try_from(location.column()).ok()?.checked_sub(1)?)?;
    let at = lines_before + column;
    let rest = source.get(at..)?;
    let word = rest
        .split(|c: char| !c.is_ascii_digit() && !"eE+-._".contains(c))
        .next()?;
    if rest.starts_with('#')
        && source
            .get(..at)?
            .ends_with(['"', '\'', ']', '}', '|', '>', '-', '+'])
    {
        source.insert(at, ' ');
    } else if word
        .replace('_', "")
        .parse::<f64>()
        .is_ok_and(f64::is_infinite)
    {
        source.replace_range(at..at + word.len(), &format!("\"{word}\""));
    } else {
        return None;
    }
    Some(())
}

fn exceeds_a_limit(error: &serde_saphyr::Error) -> bool {
    use serde_saphyr::Error::*;
    match error {
        AliasError { error, .. } => exceeds_a_limit(error),
        Budget { .. }
        | AliasReplayLimitExceeded { .. }
        | AliasExpansionLimitExceeded { .. }
        | AliasReplayStackDepthExceeded { .. } => true,
        _ => false,
    }
}

/// Puts `---` between JSON objects. kubectl reads them one after another, but YAML needs the separator.
fn separate_json_objects(text: &str) -> String {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let mut separated = String::new();
    let mut start = 0;
    while let Some(Ok(_)) = stream.next().filter(|_| text.trim_start().starts_with('{')) {
        let piece = &text[start..stream.byte_offset()];
        let newlines = piece[..piece.len() - piece.trim_start().len()]
            .matches('\n')
            .count();
        separated.extend([
            &"\n".repeat(newlines.max(usize::from(start > 0))),
            "--- ",
            piece.trim_start(),
        ]);
        start = stream.byte_offset();
    }
    separated + &text[start..]
}

impl Node {
    pub fn get(&self, key: &str) -> Option<&Node> {
        let Content::Map(fields) = &self.content else {
            return None;
        };
        fields
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, node)| node)
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        if let Content::Scalar(value) = &self.get(key)?.content {
            value.as_str()
        } else {
            None
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Scalar(Value::Null))
    }

    /// Returns the line of a field such as `spec.flags[1].name`, or of its nearest parent that is there.
    pub fn line_of(&self, field: &str) -> u64 {
        let mut node = self;
        for step in field.split(['.', '[']) {
            let child = match (&node.content, step.strip_suffix(']')) {
                (Content::List(items), Some(index)) => {
                    index.parse().ok().and_then(|index: usize| items.get(index))
                }
                _ => node.get(step),
            };
            let Some(child) = child else { break };
            node = child;
        }
        node.line
    }

    /// Converts to JSON and drops null fields, as the API server does.
    /// Those in `matchLabels` stay, as they do there, so that we can refuse them.
    pub fn to_json(&self) -> Value {
        self.to_json_under("")
    }

    fn to_json_under(&self, parent: &str) -> Value {
        match &self.content {
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(Self::to_json).collect(),
            Content::Map(fields) => fields
                .iter()
                .filter(|(_, node)| !node.is_null() || parent == "matchLabels")
                .map(|(key, node)| (key, node.to_json_under(key)))
                .collect(),
        }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Spanned::deserialize(deserializer).map(|spanned| Self {
            line: spanned.defined.line(),
            content: spanned.value,
            is_repeated: false,
        })
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ContentVisitor)
    }
}

struct ContentVisitor;

impl<'de> Visitor<'de> for ContentVisitor {
    type Value = Content;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a YAML value")
    }

    fn visit_unit<E: Error>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    /// Reads a whole float as an integer, as kubectl does. Helm prints a large number as 1.2345678e+07.
    fn visit_f64<E: Error>(self, value: f64) -> Result<Content, E> {
        if value.fract() == 0.0 && value.abs() < 1e15 {
            self.visit_i64(value as i64)
        } else {
            Ok(Content::Scalar(value.into()))
        }
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Content, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Content::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Content, A::Error> {
        let mut fields = Vec::<(String, Node)>::new();
        let mut places = std::collections::HashMap::new();
        while let Some((key, content)) = entries.next_entry::<Spanned<String>, Content>()? {
            let earlier = {
                let place = *places.entry(key.value.clone()).or_insert(fields.len());
                fields.get_mut(place)
            };
            let node = Node {
                line: key.defined.line(),
                content,
                is_repeated: earlier.is_some(),
            };
            match earlier {
                Some((_, earlier)) => *earlier = node,
                None => fields.push((key.value, node)),
            }
        }
        Ok(Content::Map(fields))
    }
}
