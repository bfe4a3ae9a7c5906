//! Application versions as Pods are labelled with them, and the Secret of each range.

use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64, pub u64, pub u64);

impl Version {
    /// Parses one to three numbers, with an optional leading `v`.
    pub fn parse(text: &str) -> Option<Self> {
        Self::separated_by('.', text.strip_prefix(['v', 'V']).unwrap_or(text))
    }

    /// Parses a version label and ignores what follows the numbers, so `1.4.2-alpine` is 1.4.2.
    pub fn of_label(label: &str) -> Option<Self> {
        let numbers = label.split(['-', '+', '_']).next()?;
        Self::parse(
            numbers
                .match_indices('.')
                .nth(2)
                .map_or(numbers, |(fourth, _)| &numbers[..fourth]),
        )
    }

    fn separated_by(separator: char, text: &str) -> Option<Self> {
        let mut parts = text.split(separator);
        let mut number = || match parts.next() {
            Some(part) => part.parse().ok().filter(|_| !part.starts_with('+')),
            None => Some(0),
        };
        let version = Self(number()?, number()?, number()?);
        parts.next().is_none().then_some(version)
    }

    /// Returns the name of the Secret for the range that starts at this version.
    pub fn secret(self, target: &str) -> String {
        format!("{target}-v{}-{}-{}", self.0, self.1, self.2)
    }

    /// Returns the version in the name of a range's Secret. This is the inverse of `secret`.
    pub fn of_secret(secret: &str, target: &str) -> Option<Self> {
        let numbers = secret.strip_prefix(target)?.strip_prefix("-v")?;
        Self::separated_by('-', numbers).filter(|_| numbers.matches('-').count() == 2)
    }

    /// Returns the least number of minor releases that lie between `self` and `later`.
    pub fn releases_until(self, later: Self) -> u64 {
        match later.0.checked_sub(self.0) {
            None => 0,
            Some(0) => later.1.saturating_sub(self.1),
            Some(majors) => majors.saturating_add(later.1),
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{}.{}", self.0, self.1, self.2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_read_as_people_write_them() {
        for label in [
            "1.4",
            "v1.4",
            "1.4.0-alpine",
            "1.4.0_build.7",
            "V1.4.0.12",
            "1.4-rc1",
        ] {
            assert_eq!(Version::of_label(label), Some(Version(1, 4, 0)), "{label}");
        }
        for label in [
            "",
            "latest",
            "1a2b3c4",
            "v",
            "1..2",
            "main-1.4",
            "99999999999999999999999",
        ] {
            assert_eq!(Version::of_label(label), None, "{label}");
        }
    }

    #[test]
    fn a_range_secret_names_its_lower_bound() {
        assert_eq!(Version(1, 4, 0).secret("ff"), "ff-v1-4-0");
        assert_eq!(
            Version::of_secret("ff-v1-4-0", "ff"),
            Some(Version(1, 4, 0))
        );
        assert_eq!(Version::of_secret("ff-v2", "ff"), None);
    }
}
