//! The API server's part: answers the calls of the controller's own pass.

use super::Simulation;
use crate::controllers::workloads::client::{Client, SecretWrite};
use crate::decide::workloads::refresh_patch;
use crate::infra::cluster::{ApiError, events::Regarding};
use crate::infra::telemetry::Metrics;
use crate::model::config::OperatorConfig;
use crate::model::state::{Name, Resource, WorkloadKey};
use crate::model::workload::OwnerReference;
use jiff::Timestamp;
use serde_json::Value;
use std::cell::RefCell;
use testbed::manifests::data;

pub struct SimulatedClient<'a> {
    pub simulation: RefCell<&'a mut Simulation>,
    pub namespace: Name,
    pub operator: OperatorConfig,
    /// These resources have asked for their alerts.
    pub alert_queries: RefCell<Vec<Name>>,
}

fn refused(code: u16, message: &str) -> ApiError {
    let message = message.into();
    ApiError::Refused { code, message }
}

impl Client for SimulatedClient<'_> {
    fn namespace(&self) -> &Name {
        &self.namespace
    }

    fn now(&self) -> Timestamp {
        self.simulation.borrow().scene.now
    }

    fn operator(&self) -> &OperatorConfig {
        &self.operator
    }

    fn metrics(&self) -> Option<&Metrics> {
        None
    }

    fn is_about_to_sync(&self, _: &Name) -> bool {
        false
    }

    async fn patch_workload(
        &self,
        key: &WorkloadKey,
        field_manager: &str,
        patch: Value,
    ) -> Result<String, ApiError> {
        let mut simulation = self.simulation.borrow_mut();
        simulation.patches += 1;
        if simulation.refusing == Some(&key.name) {
            return Err(refused(403, "a policy"));
        }
        simulation.patch(&key.name, patch, field_manager);
        Ok(simulation.objects[&*key.name].to_string())
    }

    async fn write_secret(
        &self,
        name: &Name,
        _: Option<u64>,
        write: SecretWrite,
    ) -> Result<(), ApiError> {
        let mut simulation = self.simulation.borrow_mut();
        match write {
            SecretWrite::Delete => simulation.scene.delete_secret(name),
            SecretWrite::StrategicPatch(patch) => simulation.scene.patch_secret(name, patch),
            // A trial has moved on, and the sync loop answers that.
            SecretWrite::Patch(patch) => {
                let before = data(&simulation.scene.secrets[&**name]);
                simulation.scene.patch_secret(name, patch);
                let owner = simulation.scene.namespace.secrets[name].owner_name();
                let resource = owner.unwrap().to_owned();
                if !simulation.is_sync_loop_late {
                    simulation.sync(&resource);
                }
                let has_changed = data(&simulation.scene.secrets[&**name]) != before;
                simulation.passes += usize::from(has_changed);
            }
        }
        Ok(())
    }

    async fn patch_status(&self, resource: &Resource, patch: Value) -> Result<(), ApiError> {
        let scene = &mut self.simulation.borrow_mut().scene;
        if scene.namespace.resources[&resource.name].resource_version != resource.resource_version {
            return Err(refused(409, "the resource has changed"));
        }
        scene.patch_resource(&resource.name, patch);
        Ok(())
    }

    async fn evict(&self, evicted: &OwnerReference) -> Result<(), ApiError> {
        let mut simulation = self.simulation.borrow_mut();
        if simulation.has_tight_budget {
            let message = "The disruption budget db needs 1 healthy pods and has 0 currently";
            return Err(refused(429, message));
        }
        simulation.evictions += 1;
        simulation.delete_pods(|pod| pod.name() == evicted.name);
        Ok(())
    }

    fn forget_deleted_secret(&self, name: &Name) {
        self.simulation
            .borrow_mut()
            .scene
            .namespace
            .secrets
            .remove(name);
    }

    fn refresh_files(&self, _: Name, names: Vec<String>) {
        let (now, mut simulation) = (self.now(), self.simulation.borrow_mut());
        for name in names {
            let pod = simulation.pods.iter_mut().find(|pod| pod.name() == name);
            pod.unwrap().annotate(refresh_patch(now), now);
        }
    }

    fn ask_for_alerts(&self, resource: Name) {
        self.alert_queries.borrow_mut().push(resource);
    }

    fn normal_event(&self, _: &Regarding, _: &str, _: &str) {}

    fn warning_event(&self, _: &Regarding, reason: &str, _: &str) {
        self.simulation.borrow_mut().rejections += usize::from(reason == "Reverted");
    }
}
