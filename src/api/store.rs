//! The spec that `ClusterGitLabStore` and `GitLabStore` share.

use super::{Labels, NumberOrText, Readiness, SelectorSpec, StoreKind};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{fmt, sync::Arc};

/// Where GitLab is, and how to sign in to it.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoreSpec {
    /// GitLab's address, such as `https://gitlab.example.com`. A sub-path is fine.
    pub url: String,
    /// Allows plain http to a host other than loopback. The token then travels unencrypted.
    pub allow_http: Option<bool>,
    /// How to sign in.
    pub auth: AuthSpec,
    /// PEM certificates of a private CA, trusted beside the system's.
    pub ca_bundle: Option<String>,
    /// The Secret that holds the secret token of GitLab's webhook. It lets GitLab push changes. A value that begins with `whsec_` also serves as the signing token.
    pub webhook_secret_ref: Option<SecretRef>,
    /// The scopes that the built-in keywords stand for: Short gives dev, tst, stg and prd, and Full gives development, test, staging and production. Default: Short.
    pub environment_names: Option<EnvironmentNames>,
    /// What Ready means, for this store and its resources. With Synced, it is False whenever the last fetch failed. With HasValues, it stays True while the Secret holds the last values, so that Helm 4 and Flux go on deploying. Default: Synced.
    pub ready_when: Option<ReadyWhen>,
    /// Keywords and the scopes that they stand for, laid over the built-in table.
    pub environments: Option<Labels>,
    /// Which namespaces may read which projects. Absent: every namespace, every project. Empty: none.
    pub allow: Option<Vec<AllowSpec>>,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum EnvironmentNames {
    #[default]
    Short,
    Full,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum ReadyWhen {
    #[default]
    Synced,
    HasValues,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuthSpec {
    /// The Secret that holds an access token with the `read_api` scope and the Developer role.
    pub secret_ref: SecretRef,
}

#[derive(Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
    /// The key that holds the token. Default: `token`, else `PRIVATE-TOKEN`, else the only key.
    pub key: Option<String>,
    /// The Secret's namespace. Default: the operator's.
    pub namespace: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AllowSpec {
    /// The namespaces that this rule is for. Absent: all.
    pub namespace_selector: Option<SelectorSpec>,
    /// Project numbers, paths, or patterns such as `team-a/*`. Absent: all.
    pub projects: Option<Vec<NumberOrText>>,
}

/// What the operator last found.
#[derive(Serialize, Deserialize, JsonSchema, Clone, Debug, Default, PartialEq)]
#[serde(default, rename_all = "camelCase")]
pub struct StoreStatus {
    #[serde(flatten)]
    pub readiness: Readiness,
    /// When the token expires. Absent if it never does, or GitLab does not say.
    #[schemars(with = "Option<String>")]
    pub token_expiry_time: Option<Timestamp>,
}

/// Identifies a store of either kind.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StoreKey {
    /// The store's namespace, or `None` for a `ClusterGitLabStore`.
    pub namespace: Option<Arc<str>>,
    pub name: Arc<str>,
}

impl StoreKey {
    pub fn new(kind: StoreKind, namespace: &str, name: &str) -> Self {
        Self {
            namespace: (kind == StoreKind::GitLabStore).then(|| namespace.into()),
            name: name.into(),
        }
    }

    pub fn kind(&self) -> StoreKind {
        if self.namespace.is_some() {
            StoreKind::GitLabStore
        } else {
            StoreKind::ClusterGitLabStore
        }
    }

    /// Returns the key of the store of the other kind, which a resource in `namespace` could have meant.
    pub fn other_kind(&self, namespace: &str) -> Self {
        Self {
            namespace: self.namespace.is_none().then(|| namespace.into()),
            name: self.name.clone(),
        }
    }

    /// Returns the value of the `store` label in metrics.
    pub fn label(&self) -> String {
        self.namespace.as_ref().map_or_else(
            || self.name.to_string(),
            |namespace| format!("{namespace}/{}", self.name),
        )
    }
}

impl fmt::Display for StoreKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.kind().name(), self.name)
    }
}

impl StoreKind {
    pub const ALL: [Self; 2] = [Self::ClusterGitLabStore, Self::GitLabStore];

    pub fn named(kind: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.name() == kind)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ClusterGitLabStore => "ClusterGitLabStore",
            Self::GitLabStore => "GitLabStore",
        }
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::ClusterGitLabStore => "clustergitlabstores",
            Self::GitLabStore => "gitlabstores",
        }
    }
}
