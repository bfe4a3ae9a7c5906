//! Everything that a pass does to the world. The simulation has a client of its own, and so runs the same pass.

use super::WorkloadController;
use crate::infra::cluster::{ApiError, WatchedKind, events::Regarding, path};
use crate::infra::telemetry::Metrics;
use crate::model::config::OperatorConfig;
use crate::model::state::{Name, Resource, WorkloadKey};
use crate::model::workload::OwnerReference;
use jiff::Timestamp;
use serde_json::{Value, json};

pub enum SecretWrite {
    Patch(Value),
    /// Lists in this patch are merged by their keys.
    StrategicPatch(Value),
    Delete,
}

/// A client works in one namespace. The answer to each write is in the index when the call returns.
pub trait Client {
    fn namespace(&self) -> &Name;
    fn now(&self) -> Timestamp;
    fn operator(&self) -> &OperatorConfig;
    fn metrics(&self) -> Option<&Metrics>;
    /// Returns whether the sync loop is about to write this resource's Secrets.
    fn is_about_to_sync(&self, resource: &Name) -> bool;

    /// Returns the workload as it was stored.
    async fn patch_workload(
        &self,
        key: &WorkloadKey,
        field_manager: &str,
        patch: Value,
    ) -> Result<String, ApiError>;
    async fn write_secret(
        &self,
        name: &Name,
        version: Option<u64>,
        write: SecretWrite,
    ) -> Result<(), ApiError>;
    async fn patch_status(&self, resource: &Resource, patch: Value) -> Result<(), ApiError>;
    async fn evict(&self, pod: &OwnerReference) -> Result<(), ApiError>;

    fn forget_deleted_secret(&self, name: &Name);
    /// Has these Pods annotated, so that their kubelets refresh the resource's files.
    fn refresh_files(&self, resource: Name, pods: Vec<String>);
    fn ask_for_alerts(&self, resource: Name);
    fn normal_event(&self, about: &Regarding, reason: &str, note: &str);
    fn warning_event(&self, about: &Regarding, reason: &str, note: &str);
}

pub(super) struct ClusterClient<'a> {
    pub controller: &'a WorkloadController,
    pub namespace: &'a Name,
}

impl Client for ClusterClient<'_> {
    fn namespace(&self) -> &Name {
        self.namespace
    }

    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn operator(&self) -> &OperatorConfig {
        &self.controller.cluster.operator
    }

    fn metrics(&self) -> Option<&Metrics> {
        Some(&self.controller.cluster.metrics)
    }

    fn is_about_to_sync(&self, resource: &Name) -> bool {
        let key = (self.namespace.clone(), resource.clone());
        self.controller.secrets.is_about_to_write(&key)
    }

    async fn patch_workload(
        &self,
        key: &WorkloadKey,
        field_manager: &str,
        patch: Value,
    ) -> Result<String, ApiError> {
        let (cluster, watched) = (&self.controller.cluster, WatchedKind::Workloads(key.kind));
        let path = watched.path_of(self.namespace, &key.name);
        let json = cluster.api.patch_as(field_manager, &path, &patch).await?;
        cluster.index.learn(watched, &json);
        Ok(json)
    }

    async fn write_secret(
        &self,
        name: &Name,
        version: Option<u64>,
        write: SecretWrite,
    ) -> Result<(), ApiError> {
        let (cluster, path) = (&self.controller.cluster, path::secret(self.namespace, name));
        let answer = match write {
            SecretWrite::Patch(patch) => cluster.api.patch(&path, &patch).await,
            SecretWrite::StrategicPatch(patch) => {
                cluster.api.patch_strategically(&path, &patch).await
            }
            SecretWrite::Delete => match cluster.api.delete(&path, version.unwrap_or(0)).await {
                Ok(_) => return Ok(()),
                failed => failed,
            },
        };
        cluster
            .learn(
                WatchedKind::Secrets,
                (self.namespace, name),
                version,
                answer,
            )
            .await
    }

    async fn patch_status(&self, resource: &Resource, patch: Value) -> Result<(), ApiError> {
        let cluster = &self.controller.cluster;
        let path = path::status(self.namespace, &resource.name);
        let answer = cluster.api.patch(&path, &patch).await;
        let (key, version) = (
            (&**self.namespace, &*resource.name),
            resource.resource_version,
        );
        cluster
            .learn(WatchedKind::Resources, key, Some(version), answer)
            .await
    }

    async fn evict(&self, pod: &OwnerReference) -> Result<(), ApiError> {
        let eviction = json!({
            "apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod.name},
            "deleteOptions": {"preconditions": {"uid": pod.uid}},
        });
        let path = format!("{}/eviction", path::pod(self.namespace, &pod.name));
        self.controller
            .cluster
            .api
            .create(&path, &eviction)
            .await
            .map(drop)
    }

    fn forget_deleted_secret(&self, name: &Name) {
        self.controller
            .cluster
            .index
            .forget_deleted_secret(self.namespace, name);
    }

    fn refresh_files(&self, resource: Name, pods: Vec<String>) {
        self.controller
            .refresher
            .set((self.namespace.clone(), resource), pods);
    }

    fn ask_for_alerts(&self, resource: Name) {
        let key = (self.namespace.clone(), resource);
        if !self.controller.alert_queries.is_busy(&key) {
            self.controller.alert_queries.push(key);
        }
    }

    fn normal_event(&self, about: &Regarding, reason: &str, note: &str) {
        self.controller.events.normal(about, reason, note);
    }

    fn warning_event(&self, about: &Regarding, reason: &str, note: &str) {
        self.controller.events.warning(about, reason, note);
    }
}
