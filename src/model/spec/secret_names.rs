//! The names of the Secrets that a resource fills.

use super::{Findings, lifecycle, syntax};
use crate::api::{InjectAs, names::FILES_SUFFIX};
use crate::model::flags::lifecycle::Lifecycle;
use crate::model::flags::version::Version;

/// A resource's Secret names. They are known even when the rest of the spec is invalid, so that no Secret is given up.
#[derive(Clone, Debug, PartialEq)]
pub struct SecretNames {
    pub target: Box<str>,
    /// Each version range's lower bound and Secret name, ascending.
    pub ranges: Box<[(Version, String)]>,
    /// With `as: Files`, the Secret of files for each range, followed by the one for the target.
    files: Box<[String]>,
}

impl SecretNames {
    pub fn of_target(target: String) -> Self {
        Self {
            target: target.into(),
            ranges: [].into(),
            files: [].into(),
        }
    }

    pub fn check(
        target: String,
        lifecycle: &Lifecycle,
        delivery: InjectAs,
        findings: &mut Findings,
    ) -> Self {
        const FIELD: &str = "spec.targetSecretName";
        let ranges = lifecycle.ranges().into_iter().take(lifecycle::MAX_RANGES);
        let mut secret_names = Self {
            ranges: ranges.map(|since| (since, since.secret(&target))).collect(),
            ..Self::of_target(target)
        };
        if delivery == InjectAs::Files {
            secret_names.files = secret_names
                .secrets()
                .map(|(_, name)| format!("{name}{FILES_SUFFIX}"))
                .collect();
        }
        if findings
            .parse(FIELD, &secret_names.target, syntax::object_name)
            .is_some()
            && let Some(name) = secret_names.names().find(|name| name.len() > 253)
        {
            let suffix = name.strip_prefix(&*secret_names.target).unwrap_or_default();
            findings.invalid(
                FIELD,
                &secret_names.target,
                format!(
                    "with {suffix} it would have {} characters, of at most 253",
                    name.len()
                ),
            );
        }
        secret_names
    }

    /// Returns each Secret of variables with its range. The target, which has no range, comes last.
    pub fn secrets(&self) -> impl Iterator<Item = (Option<Version>, &str)> {
        self.ranges
            .iter()
            .map(|(since, name)| (Some(*since), name.as_str()))
            .chain([(None, &*self.target)])
    }

    /// Returns the name of every Secret, including the Secrets of files.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.files
            .iter()
            .map(String::as_str)
            .chain(self.secrets().map(|(_, name)| name))
    }

    pub fn includes(&self, secret: &str) -> bool {
        self.names().any(|name| name == secret)
    }

    pub fn has_files(&self) -> bool {
        !self.files.is_empty()
    }

    /// Returns the Secret of files that goes with this Secret of variables.
    pub fn files_of(&self, secret: &str) -> Option<&str> {
        self.files
            .iter()
            .map(String::as_str)
            .find(|name| name.strip_suffix(FILES_SUFFIX) == Some(secret))
    }

    /// True if `secret` is one of the resource's Secrets of files, now or under earlier ranges.
    pub fn is_of_files(&self, secret: &str) -> bool {
        self.variables_of(secret) != secret
    }

    fn variables_of<'s>(&self, secret: &'s str) -> &'s str {
        let stem = secret.strip_suffix(FILES_SUFFIX);
        stem.filter(|stem| self.has_files() && self.is_target_or_range(stem))
            .unwrap_or(secret)
    }

    fn is_target_or_range(&self, secret: &str) -> bool {
        *self.target == *secret || Version::of_secret(secret, &self.target).is_some()
    }

    fn variables_for(&self, version: Option<Version>) -> &str {
        let range = self
            .ranges
            .iter()
            .rev()
            .find(|(since, _)| Some(*since) <= version);
        range.map_or(&self.target, |(_, name)| name)
    }

    /// Words the fault of a user's entry that names `secret` in a Pod of this version.
    pub fn describe_wrong_entry(&self, secret: &str, version: Option<Version>) -> String {
        let right = self.secret_for(version);
        format!(
            "an entry of its own names Secret {secret}, but its flags are in {right}; remove that entry or correct it"
        )
    }

    /// Returns the Secret that is injected into a Pod of this application version.
    pub fn secret_for(&self, version: Option<Version>) -> &str {
        let variables = self.variables_for(version);
        self.files_of(variables).unwrap_or(variables)
    }

    /// True if `secret` has the values for this version, as variables or as files.
    /// The target has the same values as the newest range.
    pub fn serves(&self, secret: &str, version: Option<Version>) -> bool {
        let secret = self.variables_of(secret);
        let newest = self.ranges.last().map_or(&*self.target, |(_, name)| name);
        let is_newest = |name: &str| name == newest || name == &*self.target;
        let wanted = self.variables_for(version);
        secret == wanted || (is_newest(secret) && is_newest(wanted))
    }

    /// True if `secret` is the target, a range's Secret or the files of either, now or under earlier ranges.
    pub fn is_family(&self, secret: &str) -> bool {
        self.is_target_or_range(self.variables_of(secret))
    }
}
