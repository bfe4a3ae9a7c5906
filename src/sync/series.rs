//! The metrics of each resource, written straight from the index. They cost no memory between scrapes, and go with
//! their resource.

use super::Syncer;
use crate::state::ResourceKey;
use std::fmt::{Display, Write};

impl Syncer {
    /// Appends them in Prometheus's text format.
    pub fn write_series(&self, text: &mut String) {
        let namespaces = self.cluster.index.namespaces();
        let statuses = || {
            namespaces.iter().flat_map(|(namespace, state)| {
                state.all_resources().map(|resource| ((namespace.clone(), resource.name.clone()), &resource.status))
            })
        };

        let mut ready = Gauge::start(text, "glff_resource_ready", "Whether a resource is Ready, and why.");
        for (key, status, reason) in statuses().filter_map(|(key, status)| Some((key, status, status.reason?))) {
            let is_ready = status.transition.is_some_and(|(ready, _)| ready);
            ready.series(&key, format_args!(",reason=\"{reason}\""), u8::from(is_ready));
        }

        let mut behind = Gauge::start(text, "glff_workloads_behind", "Workloads that lack a resource's current flags.");
        statuses().for_each(|(key, status)| behind.series(&key, "", status.behind));

        let mut synced = Gauge::start(text, "glff_last_sync_timestamp_seconds", "When GitLab last gave a whole list.");
        let pollers: Vec<_> = self.pollers.lock().values().cloned().collect();
        for poller in pollers {
            poller.schedule().each_sync_time(|key, time| synced.series(key, "", time.as_second()));
        }

        let mut stale = Gauge::start(text, "glff_stale_flags", "Flags that have been on everywhere for --stale-after.");
        self.readings.lock().iter().for_each(|(key, reading)| stale.series(key, "", reading.stale_flags));
    }
}

struct Gauge<'a> {
    text: &'a mut String,
    metric: &'static str,
}

impl<'a> Gauge<'a> {
    fn start(text: &'a mut String, metric: &'static str, help: &str) -> Self {
        let _ = writeln!(text, "# HELP {metric} {help}\n# TYPE {metric} gauge");
        Self { text, metric }
    }

    /// Kubernetes allows nothing in these names that would need escaping.
    fn series(&mut self, (namespace, name): &ResourceKey, more_labels: impl Display, value: impl Display) {
        let _ =
            writeln!(self.text, "{}{{name=\"{name}\",namespace=\"{namespace}\"{more_labels}}} {value}", self.metric);
    }
}
