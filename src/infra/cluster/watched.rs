//! The kinds that are kept in the index, and where the API server has them.

use super::{path, watch::Collection};
use crate::api::{StoreKind, names};
use crate::model::workload::{KINDS, Kind};

#[derive(Clone, Copy, Debug)]
pub enum WatchedKind {
    Namespaces,
    Resources,
    Stores(StoreKind),
    Secrets,
    Workloads(&'static Kind),
    /// Pods or Jobs, whose specs cannot change.
    Pods(&'static Kind),
}

impl WatchedKind {
    /// Every replica watches these kinds across the cluster.
    pub fn of_cluster() -> impl Iterator<Item = Self> {
        [Self::Namespaces, Self::Resources]
            .into_iter()
            .chain(StoreKind::ALL.map(Self::Stores))
    }

    /// Every replica watches these kinds in each namespace of `--namespaces`, or without that across the cluster.
    pub fn of_served_namespace() -> impl Iterator<Item = Self> {
        let workloads = KINDS
            .iter()
            .filter(|kind| kind.mutable)
            .map(Self::Workloads);
        [Self::Secrets].into_iter().chain(workloads)
    }

    /// Only the leader watches these kinds, and only in the namespaces that hold a resource or a Secret of ours.
    pub fn pods_and_jobs() -> impl Iterator<Item = Self> {
        KINDS.iter().filter(|kind| !kind.mutable).map(Self::Pods)
    }

    pub fn path(self, namespace: Option<&str>) -> String {
        let (api_version, plural) = match self {
            Self::Namespaces => ("v1", "namespaces"),
            Self::Resources => (names::API_VERSION, names::FLAGS_PLURAL),
            Self::Stores(kind) => (names::API_VERSION, kind.plural()),
            Self::Secrets => ("v1", "secrets"),
            Self::Workloads(kind) | Self::Pods(kind) => (kind.api_version, kind.plural),
        };
        path::collection(api_version, plural, namespace)
    }

    pub fn path_of(self, namespace: &str, name: &str) -> String {
        format!("{}/{name}", self.path(Some(namespace)))
    }

    pub fn collection(self, namespace: Option<&str>) -> Collection {
        Collection {
            path: self.path(namespace),
            namespaced: None,
            query: match self {
                Self::Secrets => format!("labelSelector={}%3Dtrue", names::MANAGED_LABEL),
                _ => String::new(),
            },
            absent_on: match self {
                Self::Resources | Self::Stores(_) => &[404],
                // In one namespace, a refusal means that its RoleBinding is gone, and not that it has no such workload.
                Self::Workloads(kind) if kind.is_optional && namespace.is_some() => &[404],
                // A role from before we knew the kind must not keep us from starting.
                Self::Workloads(kind) if kind.is_optional => &[403, 404],
                _ => &[],
            },
        }
    }
}
