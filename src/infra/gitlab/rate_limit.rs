//! Reads GitLab's rate limit from the headers of an answer.

use jiff::Timestamp;
use reqwest::header::HeaderMap;
use std::time::Duration;

/// No header makes us wait for longer than this.
const LONGEST_SECONDS: i64 = 3600;

/// What is left of the tightest limit that applies to a token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimit {
    pub remaining: u32,
    pub resets_in: Duration,
}

impl RateLimit {
    pub(super) fn read(headers: &HeaderMap, now: Timestamp) -> Option<Self> {
        let reset = text(headers, "ratelimit-reset")?.parse().ok()?;
        Some(Self {
            remaining: text(headers, "ratelimit-remaining")?.parse().ok()?,
            resets_in: bounded(seconds_until(reset, headers, now)),
        })
    }
}

/// Returns how long to wait after a 429.
pub(super) fn wait_after_refusal(headers: &HeaderMap, now: Timestamp) -> Duration {
    let until = |time| seconds_until(time, headers, now);
    let retry_after = text(headers, "retry-after")
        .and_then(|text| text.parse().ok().or_else(|| date(text).map(until)));
    let reset = || text(headers, "ratelimit-reset")?.parse().ok().map(until);
    bounded(retry_after.or_else(reset).unwrap_or(60))
}

/// Counts from the answer's own date, because GitLab's clock may differ from ours.
fn seconds_until(time: i64, headers: &HeaderMap, now: Timestamp) -> i64 {
    let sent = text(headers, "date").and_then(date);
    time.saturating_sub(sent.unwrap_or(now.as_second()))
}

fn bounded(seconds: i64) -> Duration {
    Duration::from_secs(seconds.clamp(1, LONGEST_SECONDS).unsigned_abs())
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}

fn date(text: &str) -> Option<i64> {
    let parser = jiff::fmt::rfc2822::DateTimeParser::new();
    parser.parse_timestamp(text).ok().map(Timestamp::as_second)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_limit_lasts_until_retry_after_or_else_the_reset() {
        let table: [(&[(&'static str, &str)], u64); 7] = [
            (&[("retry-after", "7"), ("ratelimit-reset", "1100")], 7),
            (&[("retry-after", "Thu, 01 Jan 1970 00:17:00 GMT")], 20),
            (&[("ratelimit-reset", "1100")], 100),
            (&[("ratelimit-reset", "5")], 1),
            (&[("retry-after", "999999")], 3600),
            (
                &[
                    ("ratelimit-reset", "1100"),
                    ("date", "Thu, 01 Jan 1970 00:17:00 GMT"),
                ],
                80,
            ),
            (&[], 60),
        ];
        for (headers, seconds) in table {
            let map = headers
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect();
            assert_eq!(
                wait_after_refusal(&map, crate::testing::at(1000)).as_secs(),
                seconds,
                "{headers:?}"
            );
        }
    }
}
