//! The advice for each kind of failed fetch, worded in terms of a store's fields.

use crate::api::Outcome;
use crate::infra::gitlab::{self, Failure, FailureKind};

pub fn outcome_of(failure: &Failure) -> Outcome {
    let remedy = match failure.kind {
        FailureKind::NotAnAccessToken => gitlab::MAKE_A_TOKEN,
        FailureKind::LacksPermission => gitlab::GRANT_PERMISSION,
        FailureKind::TooMany => gitlab::SPLIT_THE_PROJECT,
        FailureKind::TooLarge => gitlab::SHORTEN_USER_LISTS,
        FailureKind::ProxyLogin => "put its user and password into the chart's proxy.httpsProxy",
        FailureKind::Proxy => {
            "have it let GitLab through, or put GitLab's host into the chart's proxy.noProxy"
        }
        // The cause already names the Secret and what it lacks, so it needs no advice.
        FailureKind::TokenNotFound | FailureKind::TokenOutOfReach => {
            return Outcome::failed(failure.reason(), &failure.cause);
        }
        FailureKind::Unauthorized => gitlab::REPLACE_THE_TOKEN,
        FailureKind::Forbidden => gitlab::GRANT_ACCESS,
        FailureKind::ProjectNotFound => "check the project, the token's access and the store's url",
        FailureKind::RateLimited => {
            "the store waits for it to reset; if this recurs, raise refreshInterval"
        }
        FailureKind::UntrustedCertificate => "set caBundle for a private CA",
        FailureKind::Unavailable => {
            "it is retried; if this lasts, check the store's url and the network"
        }
        FailureKind::InvalidResponse => "check the store's url, and any proxy in between",
    };
    Outcome::failed(failure.reason(), format!("{failure}; {remedy}"))
}
