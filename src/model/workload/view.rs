//! The few fields of a workload that injection looks at, borrowed from its JSON in one pass.
//!
//! Every other field is skipped without recursion, and no type here contains itself, so no nesting can overflow the
//! stack.

use super::borrowed::{Labels, List, Relevant, Text, Unread};
use crate::api::names;
use crate::model::flags::values;
use crate::model::flags::version::Version;
use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};

/// The prefix of the variables that Reloader writes to restart a workload.
pub const RELOADER_PREFIX: &str = "STAKATER_";

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct Object<'a> {
    pub metadata: Meta<'a>,
    pub spec: Spec<'a>,
}

impl Object<'_> {
    /// Returns compact JSON that parses back to this view, and holds nothing more.
    pub fn to_compact_json(&self) -> serde_json::Result<Box<str>> {
        Ok(without_blanks(serde_json::to_value(self)?)
            .to_string()
            .as_str()
            .into())
    }
}

fn without_blanks(value: Value) -> Value {
    let is_blank = |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    match value {
        Value::Array(items) => items.into_iter().map(without_blanks).collect(),
        Value::Object(fields) => {
            let kept = fields.into_iter().filter(|(_, value)| !is_blank(value));
            kept.map(|(key, value)| (key, without_blanks(value)))
                .collect()
        }
        scalar => scalar,
    }
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct Meta<'a> {
    pub labels: Labels<'a>,
    pub annotations: Option<Box<Annotations<'a>>>,
    pub owner_references: List<Owner<'a>>,
    pub deletion_timestamp: Option<Text<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct Annotations<'a> {
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/inject")]
    pub inject: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/canary")]
    pub canary: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/injected")]
    pub injected: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/injected-in-pod")]
    pub injected_in_pod: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/pod-secrets")]
    pub pod_secrets: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/checksum")]
    pub checksum: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/baseline")]
    pub assumed_revisions: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/rolled-at")]
    pub rolled_at: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/healthy-before")]
    pub health_baselines: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/before-trial")]
    pub before_trial: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/refreshed-at")]
    pub refreshed_at: Option<Text<'a>>,
    #[serde(rename = "gitlab-feature-flags.icvr.xyz/reload-added")]
    pub reload_added: Option<Text<'a>>,
    #[serde(rename = "reloader.stakater.com/auto")]
    pub auto: Option<Text<'a>>,
    #[serde(rename = "secret.reloader.stakater.com/auto")]
    pub secret_auto: Option<Text<'a>>,
    #[serde(rename = "secret.reloader.stakater.com/reload")]
    pub reload_list: Option<Text<'a>>,
    #[serde(rename = "reloader.stakater.com/search")]
    pub search: Option<Text<'a>>,
    #[serde(rename = "reloader.stakater.com/last-reloaded-from")]
    pub last_reloaded: Option<Text<'a>>,
    #[serde(rename = "secrets.exclude.reloader.stakater.com/reload")]
    pub excluded_secrets: Option<Text<'a>>,
    #[serde(rename = "configmaps.exclude.reloader.stakater.com/reload")]
    pub excluded_config_maps: Option<Text<'a>>,
    #[serde(rename = "configmap.reloader.stakater.com/auto")]
    pub config_map_auto: Option<Text<'a>>,
    #[serde(rename = "configmap.reloader.stakater.com/reload")]
    pub config_map_list: Option<Text<'a>>,
    #[serde(rename = "secretproviderclasses.exclude.reloader.stakater.com/reload")]
    pub excluded_providers: Option<Text<'a>>,
    #[serde(rename = "secretproviderclass.reloader.stakater.com/auto")]
    pub provider_auto: Option<Text<'a>>,
    #[serde(rename = "secretproviderclass.reloader.stakater.com/reload")]
    pub provider_list: Option<Text<'a>>,
    #[serde(rename = "reloader.stakater.com/ignore")]
    pub reloader_ignore: Option<Text<'a>>,
    #[serde(rename = "reloader.stakater.com/rollout-strategy")]
    pub rollout_strategy: Option<Text<'a>>,
    #[serde(rename = "deployment.reloader.stakater.com/pause-period")]
    pub pause_period: Option<Text<'a>>,
    #[serde(rename = "deployment.reloader.stakater.com/paused-at")]
    pub paused_at: Option<Text<'a>>,
    #[serde(rename = "helm.sh/hook")]
    pub helm_hook: Option<Text<'a>>,
    #[serde(rename = "argocd.argoproj.io/hook")]
    pub argo_hook: Option<Text<'a>>,
    /// kubectl's last-applied manifest. It is left escaped, because it is large and read only when an entry is removed.
    #[serde(
        rename = "kubectl.kubernetes.io/last-applied-configuration",
        skip_serializing
    )]
    pub last_applied: Option<&'a RawValue>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct Owner<'a> {
    pub kind: Text<'a>,
    pub name: Text<'a>,
    controller: Option<bool>,
}

impl Relevant for Owner<'_> {
    fn is_relevant(&self) -> bool {
        self.controller == Some(true)
    }
}

/// The spec of any kind. The last three fields are a Pod's.
#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct Spec<'a> {
    pub template: Option<Template<'a>>,
    pub job_template: Option<Box<JobTemplate<'a>>>,
    pub workload_ref: Option<Box<WorkloadReference<'a>>>,
    pub containers: List<Container<'a>>,
    pub init_containers: List<Container<'a>>,
    pub volumes: List<Volume<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct WorkloadReference<'a> {
    pub kind: Text<'a>,
    pub name: Text<'a>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct JobTemplate<'a> {
    pub spec: JobSpec<'a>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct JobSpec<'a> {
    pub template: Option<Template<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct Template<'a> {
    metadata: Option<Meta<'a>>,
    spec: PodSpec<'a>,
}

impl<'a> Template<'a> {
    pub fn pod(&'a self) -> Pod<'a> {
        Pod::new(
            self.metadata.as_ref(),
            &self.spec.containers,
            &self.spec.init_containers,
            &self.spec.volumes,
        )
    }
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct PodSpec<'a> {
    containers: List<Container<'a>>,
    init_containers: List<Container<'a>>,
    volumes: List<Volume<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct Container<'a> {
    pub name: Text<'a>,
    #[serde(skip_serializing)]
    pub image: Option<Text<'a>>,
    pub env: List<Variable<'a>>,
    pub env_from: List<Source<'a>>,
    pub volume_mounts: Unread<'a, VolumeMount<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct VolumeMount<'a> {
    pub name: Text<'a>,
    pub mount_path: Text<'a>,
    pub read_only: Option<bool>,
    sub_path: Option<Text<'a>>,
    sub_path_expr: Option<Text<'a>>,
}

impl VolumeMount<'_> {
    /// True if the mount follows changes. The kubelet never refreshes a `subPath`.
    pub fn is_live(&self) -> bool {
        [&self.sub_path, &self.sub_path_expr]
            .iter()
            .all(|path| path.as_deref().is_none_or(str::is_empty))
    }
}

impl Relevant for Container<'_> {}

impl<'a> Container<'a> {
    /// Returns the Secrets that the container takes variables from each time it starts.
    pub fn variable_sources(&self) -> impl Iterator<Item = &Reference<'a>> {
        let whole = self
            .env_from
            .iter()
            .filter_map(|source| source.secret_ref.as_ref());
        whole.chain(self.env.iter().filter_map(Variable::secret))
    }

    /// Returns the references by key or with a prefix, which no later entry of `envFrom` overrides.
    pub fn renaming_sources(&self) -> impl Iterator<Item = &Reference<'a>> {
        let prefixed = self
            .env_from
            .iter()
            .filter(|source| source.plain_secret().is_none());
        let prefixed = prefixed.filter_map(|source| source.secret_ref.as_ref());
        prefixed.chain(self.env.iter().filter_map(Variable::secret))
    }
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct Variable<'a> {
    pub name: Text<'a>,
    value: Option<Text<'a>>,
    value_from: Option<ValueFrom<'a>>,
}

impl<'a> Variable<'a> {
    /// Returns the value, or `None` if it comes from elsewhere.
    pub fn literal(&self) -> Option<&str> {
        self.value_from
            .is_none()
            .then(|| self.value.as_deref().unwrap_or_default())
    }
    pub fn secret(&self) -> Option<&Reference<'a>> {
        self.value_from.as_ref()?.secret_key_ref.as_ref()
    }

    fn reloaded_secret(&self) -> Option<&str> {
        self.name
            .strip_prefix(RELOADER_PREFIX)?
            .strip_suffix("_SECRET")
    }
}

impl Relevant for Variable<'_> {
    fn is_relevant(&self) -> bool {
        values::is_our_key(&self.name)
            || self.name.starts_with(RELOADER_PREFIX)
            || self.secret().is_some()
    }
}

#[derive(Deserialize, Serialize, Default)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct ValueFrom<'a> {
    secret_key_ref: Option<Reference<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct Source<'a> {
    prefix: Option<Text<'a>>,
    pub secret_ref: Option<Reference<'a>>,
}

impl Relevant for Source<'_> {}

impl Source<'_> {
    /// Returns the Secret whose keys this entry turns into variables of the same names, so `None` if it has a prefix.
    pub fn plain_secret(&self) -> Option<&str> {
        let unprefixed = self.prefix.as_deref().is_none_or(str::is_empty);
        self.secret_ref
            .as_ref()
            .filter(|_| unprefixed)
            .map(|secret| &*secret.name)
    }
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub struct Reference<'a> {
    #[serde(alias = "secretName")]
    pub name: Text<'a>,
    pub optional: Option<bool>,
    /// Only a `secretKeyRef` has a key.
    pub key: Option<Text<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub struct Volume<'a> {
    pub name: Text<'a>,
    pub secret: Option<Reference<'a>>,
    projected: Option<Projected<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    config_map: Option<Unexamined>,
    #[serde(rename = "downwardAPI", skip_serializing_if = "Option::is_none")]
    downward_api: Option<Unexamined>,
    #[serde(skip_serializing_if = "Option::is_none")]
    image: Option<Unexamined>,
    #[serde(alias = "nfs", alias = "csi", skip_serializing_if = "Option::is_none")]
    persistent_volume_claim: Option<Access>,
}

#[derive(Deserialize, Serialize)]
struct Unexamined {}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Access {
    read_only: Option<bool>,
}

impl Relevant for Volume<'_> {}

impl<'a> Volume<'a> {
    /// True if the kubelet writes the volume's files, and so also makes the mount points that are needed in it.
    pub fn is_written_by_kubelet(&self) -> bool {
        self.secret.is_some()
            || self.projected.is_some()
            || self.config_map.is_some()
            || self.downward_api.is_some()
    }

    pub fn is_read_only(&self) -> bool {
        self.image.is_some()
            || self
                .persistent_volume_claim
                .as_ref()
                .is_some_and(|source| source.read_only == Some(true))
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Reference<'a>> {
        let projected = self
            .projected
            .iter()
            .flat_map(|volume| volume.sources.iter());
        self.secret
            .iter()
            .chain(projected.flat_map(|source| &source.secret))
    }
}

#[derive(Deserialize, Serialize, Default)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Projected<'a> {
    sources: List<Projection<'a>>,
}

#[derive(Deserialize, Serialize, Default)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Projection<'a> {
    secret: Option<Reference<'a>>,
}

impl Relevant for Projection<'_> {
    fn is_relevant(&self) -> bool {
        self.secret.is_some()
    }
}

impl<'a> Meta<'a> {
    pub fn annotation(
        &'a self,
        field: impl FnOnce(&'a Annotations<'a>) -> &'a Option<Text<'a>>,
    ) -> Option<&'a str> {
        field(self.annotations.as_ref()?).as_deref()
    }

    pub fn controller(&self) -> Option<&Owner<'a>> {
        self.owner_references.first()
    }
}

/// A Pod or a Pod template, wherever its kind keeps it.
#[derive(Clone, Copy)]
pub struct Pod<'a> {
    pub meta: Option<&'a Meta<'a>>,
    /// Each list of containers, with its field's name.
    pub lists: [(&'static str, &'a [Container<'a>]); 2],
    pub volumes: &'a [Volume<'a>],
}

impl<'a> Pod<'a> {
    pub fn new(
        meta: Option<&'a Meta<'a>>,
        containers: &'a [Container<'a>],
        init_containers: &'a [Container<'a>],
        volumes: &'a [Volume<'a>],
    ) -> Self {
        Self {
            meta,
            lists: [
                ("containers", containers),
                ("initContainers", init_containers),
            ],
            volumes,
        }
    }

    pub fn containers(self) -> impl Iterator<Item = &'a Container<'a>> {
        self.lists[0].1.iter().chain(self.lists[1].1)
    }

    pub fn labels(self) -> &'a [(Text<'a>, Text<'a>)] {
        self.meta.map_or(&[], |meta| &meta.labels)
    }

    pub fn label(self, key: &str) -> Option<&'a str> {
        self.labels()
            .iter()
            .find(|(name, _)| **name == *key)
            .map(|(_, value)| &**value)
    }

    pub fn version(self) -> Option<Version> {
        Version::of_label(self.label(names::VERSION_LABEL)?)
    }

    pub fn annotation(
        self,
        field: impl FnOnce(&'a Annotations<'a>) -> &'a Option<Text<'a>>,
    ) -> Option<&'a str> {
        self.meta?.annotation(field)
    }

    pub fn opts_out(self) -> bool {
        self.annotation(|a| &a.inject)
            .is_some_and(|value| value.trim().eq_ignore_ascii_case("false"))
    }

    /// Returns the resources that the `inject` annotation names.
    pub fn named_resources(self) -> impl Iterator<Item = &'a str> {
        comma_separated(self.annotation(|a| &a.inject).filter(|_| !self.opts_out()))
    }

    /// Returns the kind and name of the workload that made this Pod, by way of a ReplicaSet if need be.
    pub fn workload(self) -> Option<(&'a str, &'a str)> {
        let owner = self.meta?.controller()?;
        let without_hash = |label| {
            owner
                .name
                .strip_suffix(self.label(label)?)?
                .strip_suffix('-')
        };
        let by_replica_set = [
            ("Deployment", "pod-template-hash"),
            ("Rollout", "rollouts-pod-template-hash"),
        ]
        .into_iter()
        .filter(|_| &*owner.kind == "ReplicaSet")
        .find_map(|(kind, label)| Some((kind, without_hash(label)?)));
        by_replica_set.or(Some((&owner.kind, &owner.name)))
    }

    /// Returns every Secret that the Pods need, however they refer to it.
    pub fn secrets(self) -> impl Iterator<Item = &'a str> {
        let variables = self
            .containers()
            .flat_map(Container::variable_sources)
            .map(|secret| &*secret.name);
        variables
            .chain(self.secrets_in_volumes())
            .chain(comma_separated(self.annotation(|a| &a.pod_secrets)))
    }

    pub fn secrets_in_volumes(self) -> impl Iterator<Item = &'a str> {
        self.volumes
            .iter()
            .flat_map(Volume::secrets)
            .map(|secret| &*secret.name)
    }

    /// Returns each mount of a Secret: the container's name, the Secret, and whether the mount follows changes.
    pub fn mounted_secrets(self) -> impl Iterator<Item = (&'a str, &'a Reference<'a>, bool)> {
        self.containers().flat_map(move |container| {
            container
                .volume_mounts
                .read()
                .into_iter()
                .flat_map(move |mount| {
                    let is_live = mount.is_live();
                    let volume = self.volumes.iter().find(|volume| volume.name == mount.name);
                    volume
                        .into_iter()
                        .flat_map(Volume::secrets)
                        .map(move |secret| (&*container.name, secret, is_live))
                })
        })
    }

    /// Returns what Reloader has written. Each of its variables gives the Secret's name in Reloader's spelling, and the
    /// hash. Its annotation gives "" and the annotation's value.
    pub fn reloader_fields(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let variables = self.containers().flat_map(|container| container.env.iter());
        let variables = variables
            .filter_map(|variable| variable.reloaded_secret().zip(variable.value.as_deref()));
        variables.chain(
            self.annotation(|a| &a.last_reloaded)
                .map(|annotation| ("", annotation)),
        )
    }
}

pub fn comma_separated(list: Option<&str>) -> impl Iterator<Item = &str> {
    list.into_iter()
        .flat_map(|list| list.split(','))
        .map(str::trim)
        .filter(|item| !item.is_empty())
}
