//! Reloader's part.

use super::Simulation;
use crate::api::names;
use serde_json::json;
use testbed::manifests::{data, reloader_patch, template};

impl Simulation {
    /// Restarts each workload that has asked for it, as Reloader does when `secret` has changed.
    pub fn reload(&mut self, secret: &str) {
        let patch = reloader_patch(secret, &data(&self.scene.secrets[secret]));
        let variables =
            &template(&json!({"kind": "Deployment", "spec": patch["spec"]}))["spec"]["containers"]
                [0]["env"]
                .clone();
        for mut workload in self.objects.values().cloned().collect::<Vec<_>>() {
            let annotations = &workload["metadata"]["annotations"];
            if annotations[names::RELOADER_AUTO] == "true"
                || annotations[names::RELOADER_LIST] == secret
            {
                workload["spec"]["template"]["spec"]["containers"][0]["env"] = variables.clone();
                self.write(workload, "Reloader");
            }
        }
    }
}
