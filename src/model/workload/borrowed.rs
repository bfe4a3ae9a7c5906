//! Strings, lists and maps that deserialize with few allocations, and take Go's `null` for empty.

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;
use std::{borrow::Cow, fmt, marker::PhantomData, ops::Deref};

/// A string that borrows from the JSON unless it has escapes. A bare `Cow` inside an `Option` or a list never borrows.
#[derive(serde::Deserialize, Serialize, Default, PartialEq)]
#[serde(transparent)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// Decides which items a `List` keeps.
pub trait Relevant {
    fn is_relevant(&self) -> bool {
        true
    }
}

/// A list that keeps only its relevant items.
#[derive(Serialize, Default)]
#[serde(transparent)]
pub struct List<T>(Vec<T>);

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de> + Relevant> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + Relevant> Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(List(Vec::new()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut kept = Vec::new();
        while let Some(item) = items.next_element::<T>()? {
            if item.is_relevant() {
                kept.push(item);
            }
        }
        Ok(List(kept))
    }
}

/// A list that stays raw JSON until someone calls `read`.
#[derive(serde::Deserialize, Default)]
#[serde(transparent, bound(deserialize = "'de: 'a"))]
pub struct Unread<'a, T>(Option<&'a RawValue>, #[serde(skip)] PhantomData<T>);

impl<'a, T: Deserialize<'a>> Unread<'a, T> {
    pub fn read(&self) -> Vec<T> {
        self.0
            .and_then(|json| serde_json::from_str(json.get()).ok())
            .unwrap_or_default()
    }
}

impl<'a, T: Deserialize<'a> + Serialize> Serialize for Unread<'a, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.read().serialize(serializer)
    }
}

/// Labels as a list, which for a handful of them is faster to search than a map.
#[derive(Default)]
pub struct Labels<'a>(Vec<(Text<'a>, Text<'a>)>);

impl<'a> Deref for Labels<'a> {
    type Target = [(Text<'a>, Text<'a>)];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Serialize for Labels<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(key, value)| (key, value)))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Labels<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(LabelsVisitor)
    }
}

struct LabelsVisitor;

impl<'de> Visitor<'de> for LabelsVisitor {
    type Value = Labels<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a map of strings")
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(Labels::default())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let mut labels = Vec::with_capacity(8);
        while let Some((key, value)) = entries.next_entry::<Text, Option<Text>>()? {
            labels.push((key, value.unwrap_or_default()));
        }
        Ok(Labels(labels))
    }
}
