//! The metrics of each resource, written straight from the index. They cost no memory between scrapes, and go with
//! their resource.

use super::SecretController;
use crate::api::ConditionStatus;
use crate::model::state::{Resource, ResourceKey};
use std::fmt::{Display, Write};

impl SecretController {
    /// Each gives one gauge in Prometheus's text format. A scrape sends them in turn, so that it never holds them all.
    pub const GAUGES: [fn(&Self) -> String; 6] = [
        Self::token_expiries,
        Self::ready,
        Self::delivered,
        Self::behind,
        Self::sync_times,
        Self::stale_flags,
    ];

    fn token_expiries(&self) -> String {
        let Gauge { metric, mut text } = Gauge::new(
            "glff_token_expiry_timestamp_seconds",
            "When a store's token expires, if GitLab says.",
        );
        for (key, store) in self.cluster.index.stores() {
            if let Some(expiry) = store.status.token_expiry_time {
                let _ = writeln!(
                    text,
                    "{metric}{{store=\"{}\"}} {}",
                    key.label(),
                    expiry.as_second()
                );
            }
        }
        text
    }

    fn ready(&self) -> String {
        let mut gauge = Gauge::new(
            "glff_resource_ready",
            "Whether a resource is Ready, and why.",
        );
        self.each_resource(|key, resource| {
            if let Some((reason, ready)) = resource.status.reason.zip(resource.status.transition) {
                gauge.series(
                    key,
                    format_args!(",reason=\"{reason}\""),
                    u8::from(ready.status == ConditionStatus::True),
                );
            }
        });
        gauge.text
    }

    fn delivered(&self) -> String {
        let mut gauge = Gauge::new(
            "glff_resource_delivered",
            "Whether a resource's running Pods have its flags, and why.",
        );
        self.each_resource(|key, resource| {
            if let Some(reason) = resource.delivered() {
                gauge.series(
                    key,
                    format_args!(",reason=\"{reason}\""),
                    u8::from(reason.status() == ConditionStatus::True),
                );
            }
        });
        gauge.text
    }

    fn behind(&self) -> String {
        let mut gauge = Gauge::new(
            "glff_workloads_behind",
            "Workloads that lack a resource's current flags.",
        );
        self.each_resource(|key, resource| gauge.series(key, "", resource.status.behind));
        gauge.text
    }

    fn sync_times(&self) -> String {
        let mut gauge = Gauge::new(
            "glff_last_sync_timestamp_seconds",
            "When GitLab last gave a whole list.",
        );
        let pollers: Vec<_> = self.pollers.lock().values().cloned().collect();
        for poller in pollers {
            poller
                .schedule()
                .each_sync_time(|key, time| gauge.series(key, "", time.as_second()));
        }
        gauge.text
    }

    fn stale_flags(&self) -> String {
        let mut gauge = Gauge::new(
            "glff_stale_flags",
            "Flags that have been on everywhere for --stale-after.",
        );
        for (key, reading) in self.readings.lock().iter() {
            gauge.series(key, "", reading.stale_flags);
        }
        gauge.text
    }

    fn each_resource(&self, mut each: impl FnMut(&ResourceKey, &Resource)) {
        for (namespace, state) in self.cluster.index.namespaces() {
            for resource in state.all_resources() {
                each(&(namespace.clone(), resource.name.clone()), resource);
            }
        }
    }
}

struct Gauge {
    metric: &'static str,
    text: String,
}

impl Gauge {
    fn new(metric: &'static str, help: &str) -> Self {
        Self {
            metric,
            text: format!("# HELP {metric} {help}\n# TYPE {metric} gauge\n"),
        }
    }

    /// Kubernetes allows nothing in these names that would need escaping.
    fn series(
        &mut self,
        (namespace, name): &ResourceKey,
        more_labels: impl Display,
        value: impl Display,
    ) {
        let Self { metric, text } = self;
        let _ = writeln!(
            text,
            "{metric}{{name=\"{name}\",namespace=\"{namespace}\"{more_labels}}} {value}"
        );
    }
}
