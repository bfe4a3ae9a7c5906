//! `glff serve`: wires the operator together.
//!
//! The watches and the loops share the main thread. The listeners have threads of their own, so that no admission ever
//! waits behind a sync.

use super::options::{self, Logging, Rules};
use crate::api::names;
use crate::controllers::leader::Leadership;
use crate::controllers::push::PushForwarder;
use crate::infra::cluster::{Api, Cluster, Index, WatchedKind, Watches, kubeconfig};
use crate::infra::cluster::{served::ServedNamespaces, watch::Event};
use crate::infra::http;
use crate::infra::http::Shutdown;
use crate::infra::listen::Address;
use crate::infra::prometheus::Prometheus;
use crate::infra::signals::StopSignals;
use crate::infra::telemetry::Metrics;
use crate::infra::tls::Certificate;
use crate::infra::tls::files::Files;
use crate::infra::tls::own_ca::OwnCa;
use crate::model::config::Gate;
use crate::model::config::OperatorConfig;
use crate::model::selector::Selector;
use crate::model::spec::duration;
use crate::model::spec::{Findings, address, selector};
use crate::server;
use crate::server::admin::Admin;
use crate::server::hook::Hooks;
use anyhow::Context;
use reqwest::header::{HeaderName, HeaderValue};
use std::sync::atomic::Ordering::Relaxed;
use std::{path::PathBuf, sync::Arc, time::Duration};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

const DRAIN_TIME: Duration = Duration::from_secs(10);
/// One handles tens of thousands of reviews a second.
const MAX_LISTENER_THREADS: usize = 2;

#[derive(clap::Args)]
pub struct Args {
    /// Where to serve /mutate and /validate, over TLS. An address with no host means IPv4 and IPv6
    #[arg(
        long,
        env = "GLFF_LISTEN",
        default_value = ":8443",
        value_name = "ADDRESS"
    )]
    listen: Address,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(
        long,
        env = "GLFF_ADMIN_LISTEN",
        default_value = ":8080",
        value_name = "ADDRESS"
    )]
    admin_listen: Address,
    /// Where to serve /hooks/gitlab, over plain HTTP. Default: off
    #[arg(long, env = "GLFF_HOOK_LISTEN", value_name = "ADDRESS")]
    hook_listen: Option<Address>,
    /// Holds the Lease, the CA and cluster stores' tokens. Default: the Pod's own, or the kubeconfig context's
    #[arg(long, env = "GLFF_NAMESPACE", value_parser = options::namespace)]
    namespace: Option<String>,
    /// The only namespaces whose Secrets, workloads and Pods we read and change. Default: all
    #[arg(long, env = "GLFF_NAMESPACES", value_delimiter = ',', value_name = "NAMES", value_parser = options::namespace)]
    namespaces: Vec<String>,
    /// Serve this certificate, and reload it when it changes, in place of our own CA
    #[arg(
        long,
        env = "GLFF_TLS_CERT_FILE",
        value_name = "FILE",
        requires = "tls_key_file"
    )]
    tls_cert_file: Option<PathBuf>,
    /// The key of --tls-cert-file
    #[arg(
        long,
        env = "GLFF_TLS_KEY_FILE",
        value_name = "FILE",
        requires = "tls_cert_file"
    )]
    tls_key_file: Option<PathBuf>,
    /// The webhook configurations, mutating and validating, whose caBundle we fill
    #[arg(long, env = "GLFF_WEBHOOK_CONFIG", default_value = names::OPERATOR, value_delimiter = ',', value_name = "NAMES", value_parser = options::object_name)]
    webhook_config: Vec<String>,
    /// The names or addresses in our own certificate. Default: gitlab-feature-flags-operator.<namespace>.svc
    #[arg(long, env = "GLFF_TLS_SAN", value_delimiter = ',', value_name = "NAMES", value_parser = certificate_name)]
    tls_san: Vec<String>,
    /// Namespaces that the mutating webhook is not registered for, besides our own and kube-system
    #[arg(long, env = "GLFF_EXCLUDE_NAMESPACES", value_delimiter = ',', value_name = "NAMES", value_parser = options::namespace)]
    exclude_namespaces: Vec<String>,
    /// The label selector, as JSON, of the namespaces that the mutating webhook is registered for. Default: all
    #[arg(long, env = "GLFF_NAMESPACE_SELECTOR", value_name = "JSON", value_parser = namespace_selector)]
    namespace_selector: Option<Selector>,
    /// The Prometheus whose alerts can judge trials, such as http://prometheus.monitoring:9090. Default: none
    #[arg(long, env = "GLFF_PROMETHEUS_URL", value_name = "URL")]
    prometheus_url: Option<String>,
    /// A bearer token for Prometheus. The file is read for each call
    #[arg(
        long,
        env = "GLFF_PROMETHEUS_TOKEN_FILE",
        value_name = "FILE",
        requires = "prometheus_url"
    )]
    prometheus_token_file: Option<PathBuf>,
    /// PEM certificates to trust for Prometheus, beside the system's
    #[arg(
        long,
        env = "GLFF_PROMETHEUS_CA_FILE",
        value_name = "FILE",
        requires = "prometheus_url"
    )]
    prometheus_ca_file: Option<PathBuf>,
    /// A header for each call to Prometheus, such as `X-Scope-OrgID: team` for Mimir. It can be given more than once
    #[arg(
        long,
        env = "GLFF_PROMETHEUS_HEADER",
        value_name = "NAME: VALUE",
        requires = "prometheus_url"
    )]
    prometheus_header: Vec<String>,
    #[command(flatten)]
    rules: Rules,
    /// How long workloads keep a deleted resource's Secret, so that a new resource can adopt it
    #[arg(long, env = "GLFF_REMOVAL_DELAY", default_value = "5m", value_name = "DURATION", value_parser = duration::parse_with_days)]
    removal_delay: Duration,
    /// How long a flag must be on everywhere to be reported as stale
    #[arg(long, env = "GLFF_STALE_AFTER", default_value = "28d", value_name = "DURATION", value_parser = duration::parse_with_days)]
    stale_after: Duration,
    /// How long to keep serving after SIGTERM, while unready
    #[arg(long, env = "GLFF_SHUTDOWN_DELAY", default_value = "5s", value_name = "DURATION", value_parser = duration::parse)]
    shutdown_delay: Duration,
    #[command(flatten)]
    logging: Logging,
}

fn certificate_name(text: &str) -> Result<String, &'static str> {
    rustls::pki_types::ServerName::try_from(text)
        .map(|_| text.into())
        .map_err(|_| "must be a DNS name or an IP address")
}

fn namespace_selector(json: &str) -> Result<Selector, String> {
    let written = serde_json::from_str(json).map_err(|error| {
        format!(r#"must read like {{"matchLabels": {{"pilot": "true"}}}}: {error}"#)
    })?;
    let mut findings = Findings::default();
    let selector = selector::check(&written, "selector", &mut findings);
    if findings.errors.is_empty() {
        Ok(selector)
    } else {
        Err(findings.describe_errors())
    }
}

fn prometheus(args: &Args) -> anyhow::Result<Option<Prometheus>> {
    let Some(text) = &args.prometheus_url else {
        return Ok(None);
    };
    // The message does not repeat it, as it may hold a password.
    let url = address::gitlab_url(text, true, &[]).ok().context(
        "--prometheus-url must read like http://prometheus.monitoring:9090, with no credentials, query or link-local address",
    )?;
    let ca_bundle = options::certificates_in(args.prometheus_ca_file.as_deref())
        .context("--prometheus-ca-file")?;
    let headers = args.prometheus_header.iter().map(|text| header(text));
    let headers = headers
        .collect::<Option<_>>()
        .context("--prometheus-header must read like `X-Scope-OrgID: team`, with no line break")?;
    Prometheus::new(
        &url,
        args.prometheus_token_file.clone(),
        headers,
        &ca_bundle,
    )
    .map(Some)
}

fn header(text: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once([':', '='])?;
    let mut value = HeaderValue::from_str(value.trim()).ok()?;
    value.set_sensitive(true);
    Some((name.trim().parse().ok()?, value))
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let leadership = Arc::new(Leadership::new(prometheus(&args)?));
    let cluster = connect(&args)?;
    let certificate = Certificate::new(cluster.metrics.clone());
    let files = args.tls_cert_file.clone().zip(args.tls_key_file.clone());
    let files = files
        .map(|(chain, key)| Files::load(chain, key, certificate.clone()))
        .transpose()?;
    let watches = Arc::<Watches>::default();
    let shutdown = Shutdown::default();
    let push_forwarder = Arc::new(PushForwarder::new(leadership.clone()));
    let hooks = Hooks::new(push_forwarder.clone());

    let mut tasks = JoinSet::new();
    start_watches(&cluster, &watches, &mut tasks);
    tasks.spawn(push_forwarder.receive(&cluster, &watches));
    tasks.spawn(sweep(cluster.index.clone()));
    match files {
        Some(files) => tasks.spawn(files.follow()),
        None => {
            let namespace = &cluster.operator.namespace;
            let names = if args.tls_san.is_empty() {
                vec![format!("{}.{namespace}.svc", names::OPERATOR)]
            } else {
                args.tls_san.clone()
            };
            tasks.spawn(
                OwnCa::new(
                    cluster.api.clone(),
                    namespace,
                    &args.webhook_config,
                    names,
                    certificate.clone(),
                )
                .run(&watches),
            )
        }
    };
    if args.hook_listen.is_some() {
        tasks.spawn(hooks.clone().follow_tokens(cluster.clone()));
    }
    tasks.spawn({
        let push_forwarder = push_forwarder.clone();
        let cluster = cluster.clone();
        async move { push_forwarder.send(&cluster).await }
    });

    let tls = TlsAcceptor::from(certificate.clone().server_config()?);
    let admin = Admin {
        metrics: cluster.metrics.clone(),
        watches: watches.clone(),
        served: cluster.served.clone(),
        leadership: leadership.clone(),
        certificate,
        shutdown: shutdown.clone(),
    };
    let listeners = [
        (
            "--listen",
            Some(args.listen),
            Some(tls),
            server::router(cluster.clone(), watches.clone()),
        ),
        (
            "--admin-listen",
            Some(args.admin_listen),
            None,
            admin.router(),
        ),
        ("--hook-listen", args.hook_listen, None, hooks.router()),
    ];
    let _listening = Listening::start(listeners, &shutdown)?;

    args.logging.start();
    let gates = Gate::ALL
        .map(|gate| format!("{}={}", gate.name(), cluster.operator.gates.on(gate)))
        .join(",");
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace = cluster.operator.namespace, listen = %args.listen, gates, "started");
    let stopped = CancellationToken::new();
    let stopping = async {
        let result = stop_gracefully(&mut tasks, &shutdown, args.shutdown_delay).await;
        stopped.cancel();
        result
    };
    tokio::join!(leadership.run(&cluster, &watches, &stopped), stopping).1
}

fn start_watches(cluster: &Cluster, watches: &Arc<Watches>, tasks: &mut JoinSet<()>) {
    let everywhere =
        WatchedKind::of_served_namespace().filter(|_| cluster.operator.namespaces.is_empty());
    for watched in WatchedKind::of_cluster().chain(everywhere) {
        let (mut into_index, served) = (
            cluster.index.clone().sink(watched, None),
            cluster.served.clone(),
        );
        let sink = move |event: Event| {
            let is_complete = matches!(
                event,
                Event::ListEnds(_) | Event::Applied(_) | Event::Deleted(_)
            );
            into_index(event);
            if is_complete && matches!(watched, WatchedKind::Namespaces) {
                served.follow_namespaces();
            }
        };
        tasks.spawn(watches.follow(cluster.api.clone(), watched.collection(None), sink));
    }
}

fn connect(args: &Args) -> anyhow::Result<Cluster> {
    let operator = args.rules.operator_config()?;
    let config = kubeconfig::load(None, None)?;
    let namespace = args
        .namespace
        .clone()
        .unwrap_or_else(|| config.default_namespace.clone());
    let operator = Arc::new(OperatorConfig {
        namespace,
        namespaces: args.namespaces.iter().cloned().collect(),
        removal_delay: args.removal_delay,
        stale_after: args.stale_after,
        excluded_namespaces: args.exclude_namespaces.clone(),
        namespace_selector: args.namespace_selector.clone().unwrap_or_default(),
        has_prometheus: args.prometheus_url.is_some(),
        ..operator
    });
    let (api, index) = (Api::new(config)?, Arc::new(Index::new(operator.clone())));
    let metrics = Metrics::new(operator.gates)?.into();
    Ok(Cluster {
        served: ServedNamespaces::new(api.clone(), index.clone(), operator.clone()).into(),
        api,
        index,
        operator,
        metrics,
    })
}

async fn sweep(index: Arc<Index>) {
    loop {
        sleep(Duration::from_secs(60)).await;
        index.forget_long_deleted_secrets(jiff::Timestamp::now());
    }
}

async fn stop_gracefully(
    tasks: &mut JoinSet<()>,
    shutdown: &Shutdown,
    delay: Duration,
) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    tokio::select! {
        () = signals.next() => tracing::info!("stopping"),
        ended = tasks.join_next() => anyhow::bail!("a task that should run for good has ended: {ended:?}"),
    }
    shutdown.announced.store(true, Relaxed);
    // A second signal cuts the wait short.
    let _ = timeout(delay, signals.next()).await;
    shutdown.drain(DRAIN_TIME).await;
    Ok(())
}

/// The listeners' threads.
struct Listening(Option<tokio::runtime::Runtime>);

type Listener = (
    &'static str,
    Option<Address>,
    Option<TlsAcceptor>,
    axum::Router,
);

impl Listening {
    fn start(listeners: [Listener; 3], shutdown: &Shutdown) -> anyhow::Result<Self> {
        let threads = std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(MAX_LISTENER_THREADS);
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(threads)
            .max_blocking_threads(2)
            .thread_name("listener")
            .enable_all()
            .build()?;
        let handle = runtime.handle().clone();
        let listening = Self(Some(runtime));
        let _inside = handle.enter();
        for (flag, address, tls, router) in listeners {
            let Some(address) = address else { continue };
            let listener = address.bind_for(flag)?;
            handle.spawn(http::serve(
                listener.try_into()?,
                tls,
                router,
                shutdown.clone(),
            ));
        }
        Ok(listening)
    }
}

impl Drop for Listening {
    /// A runtime may not wait for its threads from inside another.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
