//! Why a fetch failed. No message holds a token, a response body, or anything that differs from one try to the next.

use crate::api::{Outcome, Reason};
use crate::model::spec::project::Project;
use reqwest::{StatusCode, header::HeaderMap};
use std::time::Duration;

pub const LINK_LOCAL: &str = "its name resolves to a link-local address, which is never allowed";

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub reason: Reason,
    pub message: String,
    pub scope: Scope,
}

/// Who has to wait before the next try.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    Project,
    /// The project; or the store, once a second project fails too.
    Outage,
    Token,
    /// The store, for this long, whoever asks.
    RateLimit(Duration),
}

impl Failure {
    pub fn unavailable(cause: &str) -> Self {
        let message = format!(
            "GitLab is unavailable: {cause}. It is retried; if this lasts, check the store's url and the network"
        );
        Self { reason: Reason::GitLabUnavailable, message, scope: Scope::Outage }
    }

    pub fn invalid(cause: &str) -> Self {
        let message =
            format!("GitLab's answer is not a flag list: {cause}. Check the store's url, and any proxy in between");
        Self { reason: Reason::InvalidResponse, message, scope: Scope::Project }
    }

    pub fn outcome(&self) -> Outcome {
        Outcome::failed(self.reason, &self.message)
    }

    pub(super) fn of_status(status: StatusCode, headers: &HeaderMap, project: &Project) -> Self {
        let (reason, scope, message) = match status.as_u16() {
            401 => (Reason::Unauthorized, Scope::Token, "GitLab rejects the token; replace it with one that has not expired or been revoked".into()),
            403 => (
                Reason::Forbidden,
                Scope::Project,
                format!("the token may not read the flags of project {project}; give it the Developer role and the read_api scope, and turn on the project's Repository and Feature flags features"),
            ),
            404 => (
                Reason::ProjectNotFound,
                Scope::Project,
                format!("GitLab has no project {project} that the token can see; check the project, the token's access and the store's url"),
            ),
            429 => (
                Reason::RateLimited,
                Scope::RateLimit(rate_limit_wait(headers, jiff::Timestamp::now())),
                "GitLab's rate limit is used up, so the store waits for it to reset; if this recurs, raise refreshInterval".into(),
            ),
            code @ (408 | 500..) => return Self::unavailable(&format!("it answers {code}")),
            300..=399 => return Self::invalid("it redirects to another origin, or in a loop. A project that has moved is best given by its number"),
            code => return Self::invalid(&format!("its status is {code}")),
        };
        Self { reason, message, scope }
    }

    /// reqwest's own text holds the URL, and changes with the address that was tried.
    pub(super) fn of_transport(error: reqwest::Error) -> Self {
        let (is_timeout, is_connect, is_dns) =
            (error.is_timeout(), error.is_connect(), format!("{error:?}").contains("dns error"));
        let cause = anyhow::Error::from(error).root_cause().to_string();
        Self::unavailable(match () {
            () if is_timeout => "it did not answer in time",
            () if cause == LINK_LOCAL => LINK_LOCAL,
            () if is_dns => "its name does not resolve",
            () if cause.contains("certificate") => {
                "its certificate is not trusted, or is for another name; set caBundle for a private CA"
            }
            () if is_connect => "no connection could be made",
            () => "the connection broke",
        })
    }
}

fn rate_limit_wait(headers: &HeaderMap, now: jiff::Timestamp) -> Duration {
    let text = |name: &str| headers.get(name)?.to_str().ok().map(str::trim);
    let until = |time: i64| time.saturating_sub(now.as_second());
    let date = |text| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok();
    let retry_after =
        text("retry-after").and_then(|text| text.parse().ok().or_else(|| Some(until(date(text)?.as_second()))));
    let seconds = retry_after.or_else(|| text("ratelimit-reset")?.parse().ok().map(until)).unwrap_or(60);
    Duration::from_secs(seconds.clamp(1, 3600).unsigned_abs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_limit_lasts_until_retry_after_or_else_the_reset() {
        let table: [(&[(&'static str, &str)], u64); 6] = [
            (&[("retry-after", "7"), ("ratelimit-reset", "1100")], 7),
            (&[("retry-after", "Thu, 01 Jan 1970 00:17:00 GMT")], 20),
            (&[("ratelimit-reset", "1100")], 100),
            (&[("ratelimit-reset", "5")], 1),
            (&[("retry-after", "999999")], 3600),
            (&[], 60),
        ];
        for (headers, seconds) in table {
            let map = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            assert_eq!(rate_limit_wait(&map, crate::testing::at(1000)).as_secs(), seconds, "{headers:?}");
        }
    }
}
