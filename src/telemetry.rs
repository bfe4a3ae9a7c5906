//! Logs and metrics.

use crate::cluster::Index;
use crate::gates::{Gate, Gates};
use crate::state::ResourceKey;
use crate::sync::Syncer;
use prometheus::core::Collector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};
use std::fmt::{Display, Write};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn start_logging(format: LogFormat, level: LevelFilter) {
    // Libraries log each failed call, which we report once, and at their lowest levels headers and bodies.
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("glff", level));
    let layer =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Text => registry.with(layer).init(),
        LogFormat::Json => registry.with(layer.json().flatten_event(true)).init(),
    }
}

pub struct Metrics {
    registry: Registry,
    pub admissions: HistogramVec,
    gitlab_requests: IntCounterVec,
    pub restarts: IntCounter,
    pub leader: IntGauge,
    pub certificate_expiry: IntGauge,
}

impl Metrics {
    pub fn new(gates: Gates) -> prometheus::Result<Self> {
        fn registered<C: Collector + Clone + 'static>(
            registry: &Registry,
            collector: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            let collector = collector?;
            registry.register(Box::new(collector.clone())).map(|()| collector)
        }
        let registry = Registry::new();
        let features = IntGaugeVec::new(
            Opts::new("glff_feature_enabled", "Whether an operator's gate is on."),
            &["name", "stage"],
        );
        let features = registered(&registry, features)?;
        for gate in Gate::ALL {
            features.with_label_values(&[gate.name(), gate.stage().to_string()]).set(gates.on(gate).into());
        }
        let admissions =
            HistogramOpts::new("glff_admission_duration_seconds", "Time from a whole review to its answer.")
                .buckets(vec![0.000_025, 0.000_1, 0.000_5, 0.002_5, 0.01, 0.05, 0.25, 1.0, 5.0]);
        let requests = Opts::new("glff_gitlab_requests_total", "Requests to GitLab, by status code or error.");
        let expiry =
            IntGauge::new("glff_certificate_expiry_timestamp_seconds", "When the certificate being served expires.");
        Ok(Self {
            admissions: registered(&registry, HistogramVec::new(admissions, &["webhook", "kind", "outcome"]))?,
            gitlab_requests: registered(&registry, IntCounterVec::new(requests, &["store", "code"]))?,
            restarts: registered(
                &registry,
                IntCounter::new("glff_restarts_total", "Workloads that we restarted for a change of flags."),
            )?,
            leader: registered(&registry, IntGauge::new("glff_leader", "Whether this replica holds the Lease."))?,
            certificate_expiry: registered(&registry, expiry)?,
            registry,
        })
    }

    pub fn count_gitlab_request(&self, store: &str, code: &str) {
        self.gitlab_requests.with_label_values(&[store, code]).inc();
    }

    pub fn forget_store(&self, store: &str) {
        for family in self.gitlab_requests.collect() {
            for code in
                family.get_metric().iter().flat_map(|metric| metric.get_label()).filter(|label| label.name() == "code")
            {
                let _ = self.gitlab_requests.remove_label_values(&[store, code.value()]);
            }
        }
    }

    /// Only the leader, which has a `syncer`, reports on resources.
    pub fn render(&self, index: &Index, syncer: Option<&Syncer>) -> String {
        let mut text = Exposition(TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default(), "");
        let Some(syncer) = syncer else { return text.0 };
        let namespaces = index.namespaces();
        let resources = || {
            let all = namespaces
                .iter()
                .flat_map(|(namespace, state)| state.all_resources().map(move |resource| (namespace, resource)));
            all.map(|(namespace, resource)| ((namespace.clone(), resource.name.clone()), &resource.status))
        };
        text.gauge("glff_resource_ready", "Whether a resource is Ready, and why.");
        for (key, status, reason) in resources().filter_map(|(key, status)| Some((key, status, status.reason?))) {
            let ready = status.transition.is_some_and(|(ready, _)| ready);
            text.series(&key, format_args!(",reason=\"{reason}\""), u8::from(ready));
        }
        text.gauge("glff_workloads_behind", "Workloads that do not have a resource's current flags.");
        resources().for_each(|(key, status)| text.series(&key, "", status.behind));
        text.gauge("glff_last_sync_timestamp_seconds", "When GitLab last gave a resource's whole list.");
        syncer.each_sync_time(|key, time| text.series(key, "", time.as_second()));
        text.gauge("glff_stale_flags", "Flags that have been on everywhere for --stale-after.");
        syncer.each_stale_count(|key, count| text.series(key, "", count));
        text.0
    }
}

/// Writes the series of resources straight from the index. They cost no memory between scrapes, and go with their resource.
struct Exposition(String, &'static str);

impl Exposition {
    fn gauge(&mut self, metric: &'static str, help: &str) {
        self.1 = metric;
        let _ = writeln!(self.0, "# HELP {metric} {help}\n# TYPE {metric} gauge");
    }

    /// Kubernetes allows nothing in these names that would need escaping.
    fn series(&mut self, (namespace, name): &ResourceKey, more_labels: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "{}{{name=\"{name}\",namespace=\"{namespace}\"{more_labels}}} {value}", self.1);
    }
}
