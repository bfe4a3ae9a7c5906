//! The AdmissionReview that the API server sends. `T` is what to make of its objects.

use crate::model::workload::borrowed::Text;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a, T: Deserialize<'de>"))]
pub struct Review<'a, T> {
    pub request: Request<'a, T>,
}

#[derive(Deserialize)]
#[serde(
    rename_all = "camelCase",
    bound(deserialize = "'de: 'a, T: Deserialize<'de>")
)]
pub struct Request<'a, T> {
    pub uid: Text<'a>,
    pub kind: GroupKind<'a>,
    pub operation: Operation,
    /// The name is empty on a create with `generateName`.
    pub name: Option<Text<'a>>,
    /// The object's own namespace may be empty on a create.
    pub namespace: Option<Text<'a>>,
    pub dry_run: Option<bool>,
    pub object: Option<T>,
    pub old_object: Option<T>,
    options: Option<Options<'a>>,
}

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct GroupKind<'a> {
    #[serde(default)]
    pub group: Text<'a>,
    pub kind: Text<'a>,
}

#[derive(Deserialize, Clone, Copy, Debug, PartialEq)]
#[serde(rename_all = "UPPERCASE")]
pub enum Operation {
    Create,
    Update,
    Delete,
    Connect,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct Options<'a> {
    field_manager: Option<Text<'a>>,
}

impl<'a, T: Deserialize<'a>> Request<'a, T> {
    pub fn parse(body: &'a str) -> serde_json::Result<Self> {
        serde_json::from_str(body).map(|review: Review<T>| review.request)
    }
}

impl<T> Request<'_, T> {
    pub fn namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or_default()
    }

    pub fn field_manager(&self) -> &str {
        self.options
            .as_ref()
            .and_then(|options| options.field_manager.as_deref())
            .unwrap_or_default()
    }
}
