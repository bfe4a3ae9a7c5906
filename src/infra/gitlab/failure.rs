//! Why a fetch failed. No message holds a token, a response body, or anything that differs from one try to the next.

use super::rate_limit;
use crate::api::Reason;
use crate::model::spec::project::Project;
use reqwest::{StatusCode, header::HeaderMap};
use std::{error::Error, time::Duration};

/// These remedies read the same in a store's status and on the command line.
pub const REPLACE_THE_TOKEN: &str = "replace it with one that has not expired or been revoked";
pub const GRANT_ACCESS: &str = "give it the Developer role and the read_api scope, and turn on the project's Repository and Feature flags features";

pub const MAKE_A_TOKEN: &str =
    "make a project or group access token with the Developer role and the read_api scope";
pub const GRANT_PERMISSION: &str =
    "give this fine-grained token the permission read_feature_flag on the project";
pub const SHORTEN_USER_LISTS: &str =
    "shorten its user lists, which GitLab repeats in each flag that has them, or split the project";
pub const SPLIT_THE_PROJECT: &str =
    "delete the flags that are no longer used, or move some to another project";

/// A failed fetch. Whoever shows it adds the remedy, in the words of their own settings.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{cause}")]
pub struct Failure {
    pub kind: FailureKind,
    pub cause: String,
    pub scope: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureKind {
    TokenNotFound,
    /// The operator has no right to read the Secret of the token.
    TokenOutOfReach,
    NotAnAccessToken,
    Unauthorized,
    Forbidden,
    LacksPermission,
    ProxyLogin,
    Proxy,
    TooLarge,
    TooMany,
    ProjectNotFound,
    RateLimited,
    UntrustedCertificate,
    Unavailable,
    InvalidResponse,
}

/// Why GitLab's host name gave no address to dial.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ResolveError {
    #[error("its name resolves to a link-local address, which is never allowed")]
    LinkLocal,
    #[error("its name does not resolve")]
    Unknown,
}

/// Who has to wait before the next try.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    Project,
    /// The project waits, or the whole store once a second project fails too.
    Outage,
    Token,
    /// The whole store waits for this long, whoever asks for a fetch.
    RateLimit(Duration),
}

impl Failure {
    pub fn unavailable(cause: &str) -> Self {
        Self {
            kind: FailureKind::Unavailable,
            cause: format!("GitLab is unavailable: {cause}"),
            scope: Scope::Outage,
        }
    }

    pub fn invalid(cause: &str) -> Self {
        Self {
            kind: FailureKind::InvalidResponse,
            cause: format!("GitLab's answer is not a flag list: {cause}"),
            scope: Scope::Project,
        }
    }

    pub(super) fn too_large(what: &str) -> Self {
        Self {
            kind: FailureKind::TooLarge,
            cause: format!("the project's flags are too large: {what}"),
            scope: Scope::Project,
        }
    }

    pub(super) fn too_many(what: &str) -> Self {
        Self {
            kind: FailureKind::TooMany,
            cause: format!("the project has more than {what}"),
            scope: Scope::Project,
        }
    }

    /// Returns a failure if the token's prefix shows that it is one of GitLab's other credentials, not an access token.
    pub(super) fn of_token(token: &str) -> Option<Self> {
        let others = [
            ("glffct-", "an Unleash instance ID"),
            ("gldt-", "a deploy token"),
            ("glcbt-", "a CI job token, which cannot read feature flags"),
            ("glrt-", "a runner's token"),
            ("whsec_", "a webhook's signing token"),
        ];
        let (_, what) = others
            .iter()
            .find(|(prefix, _)| token.starts_with(prefix))?;
        Some(Self {
            kind: FailureKind::NotAnAccessToken,
            cause: format!("this is no access token, but {what}"),
            scope: Scope::Token,
        })
    }

    pub(super) fn of_proxy(proxy: &str, what: &str) -> Self {
        Self {
            kind: FailureKind::Proxy,
            ..Self::unavailable(&format!("the proxy {proxy} {what}"))
        }
    }

    /// Tells the proxy's failures from GitLab's. It matches on text, because the type of a tunnel's error is not public.
    pub(super) fn behind_proxy(error: reqwest::Error, proxy: &str) -> Self {
        let text = format!("{error:?}");
        if text.contains("ProxyAuthRequired") {
            Self::of_proxy_login()
        } else if text.contains("Tunnel") {
            Self::of_proxy(proxy, "refuses the connection, or cannot reach GitLab")
        } else if error.is_connect() && find_cause::<rustls::Error>(&error).is_none() {
            Self::of_proxy(proxy, "cannot be reached")
        } else {
            Self::of_transport(error)
        }
    }

    fn of_proxy_login() -> Self {
        Self {
            kind: FailureKind::ProxyLogin,
            ..Self::unavailable("the proxy asks for a login")
        }
    }

    pub fn reason(&self) -> Reason {
        match self.kind {
            FailureKind::TokenNotFound => Reason::TokenNotFound,
            FailureKind::TokenOutOfReach => Reason::NamespaceNotServed,
            FailureKind::Unauthorized | FailureKind::NotAnAccessToken => Reason::Unauthorized,
            FailureKind::Forbidden | FailureKind::LacksPermission => Reason::Forbidden,
            FailureKind::ProjectNotFound => Reason::ProjectNotFound,
            FailureKind::RateLimited => Reason::RateLimited,
            FailureKind::UntrustedCertificate
            | FailureKind::Unavailable
            | FailureKind::Proxy
            | FailureKind::ProxyLogin => Reason::GitLabUnavailable,
            FailureKind::InvalidResponse | FailureKind::TooLarge | FailureKind::TooMany => {
                Reason::InvalidResponse
            }
        }
    }

    pub(super) fn of_status(
        status: StatusCode,
        headers: &HeaderMap,
        body: &[u8],
        project: &Project,
    ) -> Self {
        let lacks_permission =
            String::from_utf8_lossy(body).contains("insufficient_granular_scope");
        match status.as_u16() {
            407 => Self::of_proxy_login(),
            401 => Self {
                kind: FailureKind::Unauthorized,
                cause: "GitLab rejects the token".into(),
                scope: Scope::Token,
            },
            403 => Self {
                kind: if lacks_permission {
                    FailureKind::LacksPermission
                } else {
                    FailureKind::Forbidden
                },
                cause: format!("the token may not read the flags of project {project}"),
                scope: Scope::Project,
            },
            404 => Self {
                kind: FailureKind::ProjectNotFound,
                cause: format!("GitLab has no project {project} that the token can see"),
                scope: Scope::Project,
            },
            429 => Self {
                kind: FailureKind::RateLimited,
                cause: "GitLab's rate limit is used up".into(),
                scope: Scope::RateLimit(rate_limit::wait_after_refusal(
                    headers,
                    jiff::Timestamp::now(),
                )),
            },
            code @ (408 | 500..) => Self::unavailable(&format!("it answers {code}")),
            300..=399 => Self::invalid(
                "it redirects to another origin, or in a loop. A project that has moved is best given by its number",
            ),
            code => Self::invalid(&format!("its status is {code}")),
        }
    }

    /// Describes a transport error in our own words. reqwest's text holds the URL, and changes with the address that
    /// was tried.
    pub(super) fn of_transport(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            Self::unavailable("it did not answer in time")
        } else if let Some(unresolved) = find_cause::<ResolveError>(&error) {
            Self::unavailable(&unresolved.to_string())
        } else if let Some(rustls::Error::InvalidCertificate(_)) = find_cause(&error) {
            Self {
                kind: FailureKind::UntrustedCertificate,
                ..Self::unavailable(
                    "its certificate is not trusted, has expired, or is for another name",
                )
            }
        } else if error.is_connect() {
            Self::unavailable("no connection could be made")
        } else {
            Self::unavailable("the connection broke")
        }
    }
}

fn find_cause<'a, T: Error + 'static>(mut error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    loop {
        if let Some(found) = error.downcast_ref() {
            return Some(found);
        }
        // An I/O error's `source` skips the error that it wraps.
        error = match error.downcast_ref().and_then(std::io::Error::get_ref) {
            Some(wrapped) => wrapped,
            None => error.source()?,
        };
    }
}
