//! Logs and metrics.

use crate::model::config::{Gate, Gates};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn start_logging(format: LogFormat, level: LevelFilter) {
    // Only our own logs are kept.
    // Libraries log each failed call, which we report once, and at their lowest levels they log headers and bodies.
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("glff", level));
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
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
    pub reverts: IntCounter,
    pub deliveries: Histogram,
    pub leader: IntGauge,
    pub served: IntGaugeVec,
    pub certificate_expiry: IntGauge,
}

impl Metrics {
    pub fn new(gates: Gates) -> prometheus::Result<Self> {
        fn registered<C: Collector + Clone + 'static>(
            registry: &Registry,
            collector: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            let collector = collector?;
            registry
                .register(Box::new(collector.clone()))
                .map(|()| collector)
        }
        let registry = Registry::new();
        let features = IntGaugeVec::new(
            Opts::new("glff_feature_enabled", "Whether an operator's gate is on."),
            &["name", "stage"],
        );
        let features = registered(&registry, features)?;
        for gate in Gate::ALL {
            features
                .with_label_values(&[gate.name(), gate.stage().to_string()])
                .set(gates.on(gate).into());
        }
        let admissions = HistogramOpts::new(
            "glff_admission_duration_seconds",
            "Time from a whole review to its answer.",
        )
        .buckets(vec![
            0.000_025, 0.000_1, 0.000_5, 0.002_5, 0.01, 0.05, 0.25, 1.0, 5.0,
        ]);
        let requests = Opts::new(
            "glff_gitlab_requests_total",
            "Requests to GitLab, by status code or error.",
        );
        let expiry = IntGauge::new(
            "glff_certificate_expiry_timestamp_seconds",
            "When the certificate being served expires.",
        );
        let deliveries = HistogramOpts::new(
            "glff_delivery_seconds",
            "Time from a Secret's change to its last Pod.",
        )
        .buckets(vec![
            1.0, 2.5, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 900.0, 3600.0,
        ]);
        let served = Opts::new(
            "glff_namespace_served",
            "Whether a namespace of --namespaces exists, and we have our rights in it.",
        );
        Ok(Self {
            served: registered(&registry, IntGaugeVec::new(served, &["namespace"]))?,
            deliveries: registered(&registry, Histogram::with_opts(deliveries))?,
            admissions: registered(
                &registry,
                HistogramVec::new(admissions, &["webhook", "kind", "outcome"]),
            )?,
            gitlab_requests: registered(
                &registry,
                IntCounterVec::new(requests, &["store", "code"]),
            )?,
            reverts: registered(
                &registry,
                IntCounter::new(
                    "glff_reverts_total",
                    "Changes of flags that failed, and were taken back.",
                ),
            )?,
            restarts: registered(
                &registry,
                IntCounter::new(
                    "glff_restarts_total",
                    "Workloads that we restarted for a change of flags.",
                ),
            )?,
            leader: registered(
                &registry,
                IntGauge::new("glff_leader", "Whether this replica holds the Lease."),
            )?,
            certificate_expiry: registered(&registry, expiry)?,
            registry,
        })
    }

    pub fn count_gitlab_request(&self, store: &str, code: &str) {
        self.gitlab_requests.with_label_values(&[store, code]).inc();
    }

    pub fn forget_store(&self, store: &str) {
        for family in self.gitlab_requests.collect() {
            for code in family
                .get_metric()
                .iter()
                .flat_map(|metric| metric.get_label())
                .filter(|label| label.name() == "code")
            {
                let _ = self
                    .gitlab_requests
                    .remove_label_values(&[store, code.value()]);
            }
        }
    }

    pub fn render(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .unwrap_or_default()
    }
}
