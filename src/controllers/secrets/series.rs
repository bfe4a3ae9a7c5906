//! The metrics of each resource, written straight from the index. They cost no memory between scrapes, and go with
//! their resource.

use super::SecretController;
use crate::api::ConditionStatus;
use crate::model::state::{Name, Resource, ResourceKey};
use std::fmt::Write;
use std::iter::once;
use std::sync::Arc;

struct Gauge {
    metric: &'static str,
    help: &'static str,
    read: fn(&SecretController, &ResourceKey, &Resource) -> Option<Sample>,
}

/// The value, and the label `reason` if the gauge has one.
type Sample = (i64, Option<String>);

static GAUGES: [Gauge; 5] = [
    Gauge {
        metric: "glff_resource_ready",
        help: "Whether a resource is Ready, and why.",
        read: |_, _, resource| {
            let (reason, ready) = resource.status.reason.zip(resource.status.transition)?;
            Some(of_condition(ready.status, reason))
        },
    },
    Gauge {
        metric: "glff_resource_delivered",
        help: "Whether a resource's running Pods have its flags, and why.",
        read: |_, _, resource| {
            let reason = resource.delivered()?;
            Some(of_condition(reason.status(), reason))
        },
    },
    Gauge {
        metric: "glff_workloads_behind",
        help: "Workloads that lack a resource's current flags.",
        read: |_, _, resource| of_count(resource.status.behind),
    },
    Gauge {
        metric: "glff_last_sync_timestamp_seconds",
        help: "When GitLab last gave a whole list.",
        read: |controller, key, _| {
            let (poller, project) = controller.read_by(key)?;
            let time = poller.schedule().sync_time(&project, key)?;
            Some((time.as_second(), None))
        },
    },
    Gauge {
        metric: "glff_stale_flags",
        help: "Flags that have been on everywhere for --stale-after.",
        read: |controller, key, _| of_count(controller.readings.lock().get(key)?.stale_flags),
    },
];

fn of_condition(status: ConditionStatus, reason: impl ToString) -> Sample {
    let is_true = status == ConditionStatus::True;
    (is_true.into(), Some(reason.to_string()))
}

fn of_count(count: usize) -> Option<Sample> {
    Some((count.try_into().ok()?, None))
}

fn heading(metric: &str, help: &str) -> String {
    format!("# HELP {metric} {help}\n# TYPE {metric} gauge\n")
}

impl SecretController {
    /// Prometheus's text format, a namespace at a time, so that a scrape neither holds it all nor keeps admissions waiting.
    pub fn scrape(self: Arc<Self>) -> impl Iterator<Item = String> {
        let stores = self.token_expiries();
        let resources = GAUGES.iter().flat_map(move |gauge| {
            let controller = self.clone();
            let namespaces = self.cluster.index.namespace_names().into_iter();
            let series = namespaces.map(move |namespace| controller.series(gauge, &namespace));
            once(heading(gauge.metric, gauge.help)).chain(series)
        });
        once(stores).chain(resources.filter(|text| !text.is_empty()))
    }

    fn token_expiries(&self) -> String {
        let metric = "glff_token_expiry_timestamp_seconds";
        let mut text = heading(metric, "When a store's token expires, if GitLab says.");
        for (key, store) in self.cluster.index.stores() {
            if let Some(expiry) = store.status.token_expiry_time {
                let (store, expiry) = (key.label(), expiry.as_second());
                let _ = writeln!(text, "{metric}{{store=\"{store}\"}} {expiry}");
            }
        }
        text
    }

    /// Kubernetes allows nothing in these names that would need escaping.
    fn series(&self, Gauge { metric, read, .. }: &Gauge, namespace: &Name) -> String {
        let mut text = String::new();
        for resource in self.cluster.index.namespace(namespace).all_resources() {
            let name = &resource.name;
            let Some((value, reason)) = read(self, &(namespace.clone(), name.clone()), resource)
            else {
                continue;
            };
            let reason = reason.map_or_else(String::new, |reason| format!(",reason=\"{reason}\""));
            let _ = writeln!(
                text,
                "{metric}{{name=\"{name}\",namespace=\"{namespace}\"{reason}}} {value}"
            );
        }
        text
    }
}
