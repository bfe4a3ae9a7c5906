//! Parses Go's durations. We have our own parser because kube's accepts "", "--5m" and "1h0", and reads -5m as 5m.

use std::time::Duration;

const UNITS: [(&str, u64); 9] = [
    ("ns", 1),
    ("us", 1_000),
    ("µs", 1_000),
    ("μs", 1_000),
    ("ms", 1_000_000),
    ("s", 1_000_000_000),
    ("m", 60_000_000_000),
    ("h", 3_600_000_000_000),
    ("d", 86_400_000_000_000),
];

pub fn parse(text: &str) -> Result<Duration, String> {
    sum(text, &UNITS[..UNITS.len() - 1])
        .ok_or_else(|| "must be a Go duration such as 30s, 5m or 1h30m".into())
}

/// Also accepts days. This is for the command line, where `28d` reads better than `672h`.
pub fn parse_with_days(text: &str) -> Result<Duration, String> {
    sum(text, &UNITS).ok_or_else(|| "must be a duration such as 30s, 1h30m or 28d".into())
}

fn sum(text: &str, units: &[(&str, u64)]) -> Option<Duration> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let mut nanoseconds = 0.0;
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        let (_, scale) = units.iter().find(|(name, _)| *name == unit)?;
        nanoseconds += number.parse::<f64>().ok()? * *scale as f64;
        rest = tail;
        if rest.is_empty() {
            return (nanoseconds <= i64::MAX as f64)
                .then(|| Duration::from_nanos(nanoseconds.round() as u64));
        }
    }
}

/// Formats a duration in the largest unit that divides it, up to hours.
pub fn display(duration: Duration) -> String {
    let nanoseconds = duration.as_nanos();
    let mut units = UNITS
        .iter()
        .rev()
        .skip(1)
        .map(|&(name, scale)| (name, u128::from(scale)));
    let (name, scale) = units
        .find(|(_, scale)| nanoseconds > 0 && nanoseconds.is_multiple_of(*scale))
        .unwrap_or(("s", 1));
    format!("{}{name}", nanoseconds / scale)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{mutated, seeded};
    use proptest::prelude::*;

    #[test]
    fn durations_follow_go() {
        for (text, ms) in [
            ("0", 0),
            ("90s", 90_000),
            ("1h30m", 5_400_000),
            ("1.5h", 5_400_000),
            (".5s", 500),
            ("+2ms", 2),
        ] {
            assert_eq!(parse(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        for text in [
            "",
            "-",
            "5",
            "-5m",
            "--5m",
            "1h0",
            "5 m",
            "m",
            ".s",
            "1d",
            "1e3s",
            "1.2.3s",
            "9999999999h",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
        assert_eq!(parse_with_days("28d"), parse("672h"));
    }

    proptest! {
        #![proptest_config(seeded(2000))]
        #[test]
        fn a_mutated_duration_is_refused_or_prints_as_itself(text in mutated("1h30.5m20µs")) {
            if let Ok(duration) = parse(&text) {
                prop_assert!(parse(&display(duration)).unwrap().abs_diff(duration) < Duration::from_millis(1));
            }
        }
    }
}
