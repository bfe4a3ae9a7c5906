//! Reads and plans Reloader's annotations.
//!
//! Reloader reads the template's keys only while the workload has none. A key of ours on the workload would switch off
//! the user's keys on the template, so we write at the level that the user does.

use crate::model::flags::values::Checksum;
use crate::model::spec::duration;
use crate::model::workload::SecretName;
use crate::model::workload::view::{Meta, Pod, comma_separated};
use jiff::Timestamp;
use std::borrow::Cow;
use std::time::Duration;

/// The word that stands for `auto: "true"` in our `reload-added` annotation. No Secret can have this name.
const AUTO: &str = "AUTO";

/// What we added to Reloader's annotations at one level: the workload or its template.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ReloaderAdditions<'a> {
    pub auto: bool,
    pub listed: Vec<SecretName<'a>>,
}

impl<'a> ReloaderAdditions<'a> {
    pub fn read(meta: Option<&'a Meta<'a>>) -> Self {
        let record = || comma_separated(meta.and_then(|meta| meta.annotation(|a| &a.reload_added)));
        Self {
            auto: record().any(|item| item == AUTO),
            listed: record()
                .filter(|item| *item != AUTO)
                .map(Cow::from)
                .collect(),
        }
    }

    pub fn covers(&self, secret: &str) -> bool {
        self.auto || self.listed.iter().any(|listed| listed == secret)
    }

    pub fn record(&self) -> Option<Cow<'static, str>> {
        if self.listed.is_empty() {
            return self.auto.then_some(AUTO.into());
        }
        let items: Vec<_> = self
            .auto
            .then_some(AUTO)
            .into_iter()
            .chain(self.listed.iter().map(|secret| &**secret))
            .collect();
        Some(items.join(",").into())
    }
}

/// The Reloader annotations that the user wrote at one level: the workload or its template.
#[derive(Default)]
pub struct UserKeys<'a> {
    auto: Option<&'a str>,
    secret_auto: Option<&'a str>,
    search: Option<&'a str>,
    /// The entries of the user's list of Secrets. They are not trimmed, so that the list can be restored exactly.
    list: Vec<&'a str>,
    meta: Option<&'a Meta<'a>>,
}

/// Escapes a Secret's name, because Reloader reads each entry of its list as a regular expression.
fn pattern(secret: &str) -> String {
    secret.replace('.', r"\.")
}

/// Parses a value as Go's `ParseBool` does, and returns `None` where that fails.
fn truth(value: Option<&str>) -> Option<bool> {
    match value? {
        "1" | "t" | "T" | "true" | "TRUE" | "True" => Some(true),
        "0" | "f" | "F" | "false" | "FALSE" | "False" => Some(false),
        _ => None,
    }
}

impl<'a> UserKeys<'a> {
    pub fn read(meta: Option<&'a Meta<'a>>) -> Self {
        let Some(meta) = meta else {
            return Self::default();
        };
        let added = ReloaderAdditions::read(Some(meta));
        let list = meta
            .annotation(|a| &a.reload_list)
            .into_iter()
            .flat_map(|list| list.split(','));
        Self {
            auto: meta
                .annotation(|a| &a.auto)
                .filter(|value| !(added.auto && *value == "true")),
            secret_auto: meta.annotation(|a| &a.secret_auto),
            search: meta.annotation(|a| &a.search),
            meta: Some(meta),
            list: list
                .filter(|entry| {
                    !added
                        .listed
                        .iter()
                        .any(|ours| pattern(ours) == entry.trim())
                })
                .collect(),
        }
    }

    /// Returns true if the user has other keys that say what restarts the workload, such as those for ConfigMaps. Our
    /// `auto` would override them.
    fn has_other_keys(&self) -> bool {
        self.meta
            .and_then(|meta| meta.annotations.as_ref())
            .is_some_and(|a| {
                [
                    &a.config_map_auto,
                    &a.config_map_list,
                    &a.excluded_config_maps,
                    &a.provider_auto,
                    &a.provider_list,
                    &a.excluded_providers,
                    &a.excluded_secrets,
                ]
                .iter()
                .any(|key| key.is_some())
            })
    }

    fn rule_out(&self, secret: &str) -> bool {
        self.meta.is_some_and(|meta| {
            comma_separated(meta.annotation(|a| &a.excluded_secrets))
                .any(|excluded| excluded == secret)
                || truth(meta.annotation(|a| &a.reloader_ignore)) == Some(true)
        })
    }

    /// Returns true if the user has any of the four keys that Reloader reads for a Secret.
    fn exist(&self) -> bool {
        self.auto.or(self.secret_auto).or(self.search).is_some() || !self.list.is_empty()
    }

    fn lists(&self, secret: &str) -> bool {
        self.list
            .iter()
            .any(|entry| entry.trim() == secret || entry.trim() == pattern(secret))
    }

    /// Returns the values of the `auto` and list annotations, with `added` joined to the user's own.
    pub fn with(&self, added: &ReloaderAdditions) -> (Option<&'a str>, Option<String>) {
        let entries = self
            .list
            .iter()
            .map(|entry| entry.to_string())
            .chain(added.listed.iter().map(|secret| pattern(secret)));
        let entries: Vec<_> = entries.collect();
        (
            self.auto.or(added.auto.then_some("true")),
            (!entries.is_empty()).then(|| entries.join(",")),
        )
    }
}

/// The user's Reloader annotations on the workload and on its template, in that order.
pub struct ReloaderSettings<'a>([UserKeys<'a>; 2]);

impl<'a> ReloaderSettings<'a> {
    pub fn read(workload: &'a Meta<'a>, pod: Pod<'a>) -> Self {
        Self([UserKeys::read(Some(workload)), UserKeys::read(pod.meta)])
    }

    /// Returns true if the user has asked anything of Reloader.
    pub fn exist(&self) -> bool {
        self.0.iter().any(UserKeys::exist)
    }

    /// Returns true if the user forbids restarts for `secret`, by `auto: "false"` or an exclusion. Reloader would still
    /// honour a list, so we have to enforce this ourselves.
    pub fn forbid_restarts(&self, secret: &str) -> bool {
        self.0
            .iter()
            .find_map(|keys| truth(keys.auto).or(truth(keys.secret_auto)))
            == Some(false)
            || self.0.iter().any(|keys| keys.rule_out(secret))
    }

    /// Returns true if Reloader is told to restart an Argo Rollout's Pods in place, without the steps that a new
    /// template starts.
    pub fn restart_in_place(&self) -> bool {
        self.exist()
            && self.0[0]
                .meta
                .and_then(|meta| meta.annotation(|a| &a.rollout_strategy))
                == Some("restart")
    }

    /// Returns Reloader's pause period, within which all changes are meant to make one rollout.
    pub fn pause_period(&self) -> Option<Duration> {
        duration::parse(self.0[0].meta?.annotation(|a| &a.pause_period)?).ok()
    }

    /// Returns when Reloader is due to resume a Deployment that it has paused, or `None` if it has not paused it.
    pub fn end_of_pause(&self) -> Option<Timestamp> {
        let paused_at: Timestamp = self.0[0].meta?.annotation(|a| &a.paused_at)?.parse().ok()?;
        paused_at.checked_add(self.pause_period()?).ok()
    }

    /// Returns what to add to the workload and to the template. Each of `secrets` comes with whether
    /// the template refers to it.
    pub fn additions(
        &self,
        secrets: impl Iterator<Item = (SecretName<'a>, bool)>,
    ) -> [ReloaderAdditions<'a>; 2] {
        let mut additions = [ReloaderAdditions::default(), ReloaderAdditions::default()];
        let has_other_keys = self.0.iter().any(UserKeys::has_other_keys);
        let used = self.0.iter().position(UserKeys::exist);
        let keys = &self.0[used.unwrap_or(0)];
        let added = &mut additions[used.unwrap_or(0)];
        let auto = truth(keys.auto) == Some(true) || truth(keys.secret_auto) == Some(true);
        for (secret, referred_to) in secrets.filter(|(secret, _)| !self.forbid_restarts(secret)) {
            if referred_to && used.is_none() && !has_other_keys {
                added.auto = true;
            } else if !(referred_to && auto || keys.lists(&secret)) {
                added.listed.push(secret);
            }
        }
        additions
    }
}

/// Returns the hash of `secret` that Reloader last restarted this template for, or `None` if the template shows none.
pub fn reloaded_hash(pod: Pod, secret: &str) -> Option<Checksum> {
    let words = secret
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty());
    pod.reloader_fields().find_map(|(name, value)| {
        if name.is_empty() {
            let source: serde_json::Value = serde_json::from_str(value).ok()?;
            Checksum::parse(
                source["hash"]
                    .as_str()
                    .filter(|_| source["name"] == secret)?,
            )
        } else {
            Checksum::parse(value).filter(|_| {
                name.split('_')
                    .eq(words.clone().map(str::to_ascii_uppercase))
            })
        }
    })
}
