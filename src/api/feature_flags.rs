//! The spec of `GitLabFeatureFlags`.

use super::SelectorSpec;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;

/// Which GitLab project to read, which Secret to fill, and which workloads get it.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FlagsSpec {
    /// The store that holds GitLab's address and token.
    pub store_ref: StoreRef,
    /// The project: a number such as 1217, or a full path such as `group/sub/app`.
    pub gitlab_project_id: NumberOrText,
    /// The GitLab environment to evaluate flags for. Absent, empty or `*`: inferred from the namespace and this resource's name.
    pub environment_scope: Option<String>,
    /// The Secret to fill. Default: `<name>-secrets`.
    pub target_secret_name: Option<String>,
    /// How often to ask GitLab: a Go duration from the operator's `--min-refresh-interval` to 24h. Default: 5m.
    pub refresh_interval: Option<String>,
    /// If true, the Secret is yours: GitLab and this spec do not change it, and an edit by hand stays. A deleted Secret is still put back.
    pub suspend: Option<bool>,
    /// Whether a flag that is on for only some users counts as on. Default: Enabled.
    pub partial_rollouts: Option<PartialRollouts>,
    /// Which of the project's flags get a key. Default: all.
    pub filter: Option<FilterSpec>,
    /// Which workloads get the Secret, and how.
    pub inject: Option<InjectSpec>,
    /// How workloads are restarted after the Secret changes.
    pub reload: Option<ReloadSpec>,
    /// Default holds every Alpha flag off. TechPreviewNoUpgrade turns every Alpha flag on, and cannot be taken back.
    pub feature_set: Option<FeatureSet>,
    /// Flags with a declared stage, at most 1000. Other flags follow GitLab alone.
    pub flags: Option<Vec<FlagSpec>>,
    /// Pins of declared flags. A pin beats GitLab, and works while GitLab is down.
    pub gates: Option<Vec<PinSpec>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct StoreRef {
    /// The store's name.
    pub name: String,
    /// The store's kind. A GitLabStore must be in this namespace. Default: ClusterGitLabStore.
    pub kind: Option<StoreKind>,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum StoreKind {
    #[default]
    ClusterGitLabStore,
    GitLabStore,
}

#[derive(Deserialize, Clone, Debug)]
#[serde(untagged, expecting = "expected a whole number or a string")]
pub enum NumberOrText {
    Number(i64),
    Text(String),
}

impl fmt::Display for NumberOrText {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for NumberOrText {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "NumberOrText".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"x-kubernetes-int-or-string": true})
    }
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum PartialRollouts {
    #[default]
    Enabled,
    Disabled,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(rename_all = "camelCase")]
pub struct FilterSpec {
    /// Keeps the flags whose name, without its `--` postfix, matches one of these patterns. `*` stands for any run of characters. Declared flags always stay.
    pub names: Option<Vec<String>>,
    /// If true, a flag that is off gets no key, unless it is declared.
    pub omit_disabled: Option<bool>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(rename_all = "camelCase")]
pub struct InjectSpec {
    /// Selects workloads by their Pods' labels. `{}` selects every Pod of the namespace. Absent: only workloads that name this resource in the `inject` annotation.
    pub pod_selector: Option<SelectorSpec>,
    /// The containers that get the Secret. Default: all containers and init containers.
    pub containers: Option<Vec<String>>,
    /// Workload writes `envFrom` into the template. Pod writes it into Pods only, which keeps a GitOps diff clean. Default: Workload.
    pub mode: Option<Mode>,
    /// Where two Secrets hold one key, the higher priority wins; on a tie, the resource whose name sorts last. Default: 0.
    pub priority: Option<i64>,
    /// If true, a container starts without flags when the Secret is missing. Default: it waits.
    pub optional: Option<bool>,
    /// Env gives variables, and a change restarts the Pods. Files mounts a read-only volume, which follows changes with no restart. Default: Env.
    pub r#as: Option<InjectAs>,
    /// Where the files are, with `as: Files`. Default: `/etc/flags/<name>`.
    /// With `mode: Pod`, a new path applies to new Pods only.
    pub mount_path: Option<String>,
    /// With `as: Files`, the documents that say who a flag is on for: Flagd for OpenFeature, and Unleash for `glff relay`. With `[]` no user ID is stored. Default: `[Flagd]`.
    pub formats: Option<Vec<FileFormat>>,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileFormat {
    Flagd,
    Unleash,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum InjectAs {
    #[default]
    Env,
    Files,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum Mode {
    #[default]
    Workload,
    Pod,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(rename_all = "camelCase")]
pub struct ReloadSpec {
    /// Reloader leaves the restart to Stakater's Reloader, and steps in after `grace`. Native restarts at once. None never restarts. Default: Reloader.
    pub strategy: Option<Strategy>,
    /// How long to wait for Reloader, up to 24h. Default: 30s.
    pub grace: Option<String>,
    /// The least time between two of our rollouts of one workload, up to 24h. Default: 30s.
    pub min_interval: Option<String>,
    /// How many of this resource's workloads we roll at a time. Default: 5.
    pub max_concurrent: Option<i64>,
    /// How long a Pod that started with a change may take to become ready before the change has failed, from 1s to 24h. Default: 5m.
    pub timeout: Option<String>,
    /// Continue only reports a change that fails. Revert tries each change on one workload first, and takes a failed one back. It needs `strategy: Native` and `inject.as: Env`. Default: Continue.
    pub on_failure: Option<OnFailure>,
    /// With `onFailure: Revert`, how long the Pods that have a change must stay healthy, up to 24h. Default: 30s, or 5m with `alerts`.
    /// Less than 5s counts as 5s.
    pub soak: Option<String>,
    /// With `onFailure: Revert`, flags whose changes get no trial, and are never taken back. Patterns, as in `filter.names`.
    pub skip_trial: Option<Vec<String>>,
    /// With `onFailure: Revert`, the Prometheus alerts of this namespace that fail a trial by beginning to fire during it. It needs the operator's `--prometheus-url`.
    pub alerts: Option<AlertsSpec>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AlertsSpec {
    /// The labels that such an alert has, such as `severity: page`. Default: none, so every alert of the namespace counts.
    pub match_labels: Option<std::collections::BTreeMap<String, String>>,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum OnFailure {
    #[default]
    Continue,
    Revert,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, Default, PartialEq)]
pub enum Strategy {
    #[default]
    Reloader,
    Native,
    None,
}

#[derive(Deserialize, JsonSchema, Clone, Copy, Debug, PartialEq)]
pub enum FeatureSet {
    Default,
    TechPreviewNoUpgrade,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FlagSpec {
    /// The flag's name in GitLab, without a `--` postfix.
    pub name: String,
    /// The flag's stage. Required unless `versions` is given.
    pub stage: Option<Stage>,
    /// The value when GitLab has no such flag. Default: true for Beta and GA, else false.
    pub default: Option<bool>,
    /// If true, nothing changes the default. Default: true for GA, else false.
    pub lock_to_default: Option<bool>,
    /// A Kubernetes-style gate name. Also writes `KUBE_FEATURE_<gate>` and an entry in `FEATURE_GATES`.
    pub gate: Option<String>,
    /// Stages by application version, ascending, in place of `stage`, `default` and `lockToDefault`.
    pub versions: Option<Vec<VersionSpec>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VersionSpec {
    /// The first application version that this entry applies to, such as 1.4.0.
    pub since: String,
    /// The flag's stage from that version on.
    pub stage: Stage,
    /// The value when GitLab has no such flag. Default: true for Beta and GA, else false.
    pub default: Option<bool>,
    /// If true, nothing changes the default. Default: true for GA, else false.
    pub lock_to_default: Option<bool>,
}

#[derive(
    Deserialize, Serialize, JsonSchema, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash,
)]
pub enum Stage {
    Alpha,
    Beta,
    #[serde(rename = "GA")]
    Ga,
    Deprecated,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct PinSpec {
    /// The name of a flag in `flags`.
    pub name: String,
    /// The value to hold it at.
    pub value: bool,
}
