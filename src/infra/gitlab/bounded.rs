//! Collections that refuse to grow past a limit while they are read, as a page of tiny values would otherwise take many
//! times its size.

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use std::marker::PhantomData;

pub const TOO_MANY: &str = "too many items";

/// The items of a JSON list.
pub struct List<T, const LIMIT: usize>(pub Vec<T>);

/// The fields of a JSON object.
pub struct Fields<T, const LIMIT: usize>(pub Vec<(String, T)>);

impl<T, const LIMIT: usize> Default for List<T, LIMIT> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

fn collect<T, E: Error>(
    limit: usize,
    next: impl FnMut() -> Option<Result<T, E>>,
) -> Result<Vec<T>, E> {
    let items: Vec<_> = std::iter::from_fn(next)
        .take(limit + 1)
        .collect::<Result<_, _>>()?;
    if items.len() > limit {
        Err(E::custom(TOO_MANY))
    } else {
        Ok(items)
    }
}

struct Reader<C>(PhantomData<C>);

impl<'de, T: Deserialize<'de>, const LIMIT: usize> Visitor<'de> for Reader<List<T, LIMIT>> {
    type Value = List<T, LIMIT>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        collect(LIMIT, || items.next_element().transpose()).map(List)
    }
}

impl<'de, T: Deserialize<'de>, const LIMIT: usize> Visitor<'de> for Reader<Fields<T, LIMIT>> {
    type Value = Fields<T, LIMIT>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        collect(LIMIT, || fields.next_entry().transpose()).map(Fields)
    }
}

impl<'de, T: Deserialize<'de>, const LIMIT: usize> Deserialize<'de> for List<T, LIMIT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Reader::<Self>(PhantomData))
    }
}

impl<'de, T: Deserialize<'de>, const LIMIT: usize> Deserialize<'de> for Fields<T, LIMIT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Reader::<Self>(PhantomData))
    }
}
