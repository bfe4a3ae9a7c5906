//! Options that several commands share.

use crate::api::names;
use crate::infra::cluster::{Api, kubeconfig, path};
use crate::infra::telemetry::{self, LogFormat};
use crate::model::config::Gates;
use crate::model::config::OperatorConfig;
use crate::model::spec::resource::DAY;
use crate::model::spec::{duration, syntax};
use anyhow::{Context, anyhow};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tracing::level_filters::LevelFilter;

pub const DEFAULT_ENVIRONMENT: &str = "GITLAB_FF_DEFAULT_ENVIRONMENT_SCOPE";

pub fn object_name(text: &str) -> Result<String, String> {
    syntax::object_name(text).map(|()| text.into())
}

/// Parses a resource's name, alone or as kubectl writes it, such as `glff/portal`.
pub fn resource_name(text: &str) -> Result<String, String> {
    let is_our_kind = |kind: &str| {
        ["glff", names::FLAGS_PLURAL].iter().any(|ours| {
            kind.split('.')
                .next()
                .is_some_and(|kind| kind.eq_ignore_ascii_case(ours))
        })
    };
    match text.split_once('/') {
        Some((kind, name)) if is_our_kind(kind) => object_name(name),
        _ => object_name(text),
    }
}

pub fn key_of_flag(text: &str) -> Result<String, &'static str> {
    crate::model::flags::key_of_name_or_key(text)
        .ok_or("must be a flag's name, such as new_ui, or its key, such as FF_NEW_UI")
}

pub fn namespace(text: &str) -> Result<String, String> {
    syntax::short_name(text).map(|()| text.into())
}

pub fn environment(text: &str) -> Result<String, String> {
    if text == crate::model::flags::ANY_ENVIRONMENT {
        Ok(())
    } else {
        syntax::environment(text)
    }
    .map(|()| text.into())
}

/// Returns the certificates in a PEM file, or an empty list if no file is given.
pub fn certificates_in(file: Option<&Path>) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let Some(file) = file else {
        return Ok(Vec::new());
    };
    let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    let certificates: Vec<_> = read.with_context(|| format!("cannot read {file:?}"))?;
    anyhow::ensure!(
        !certificates.is_empty(),
        "{file:?} holds no PEM certificate"
    );
    Ok(certificates)
}

fn least_interval(text: &str) -> Result<Duration, String> {
    let interval = duration::parse(text)?;
    syntax::require(
        (Duration::from_millis(100)..=DAY).contains(&interval),
        "must be from 100ms to 24h",
    )
    .map(|()| interval)
}

fn host(text: &str) -> Result<String, String> {
    let allowed = "must be a host, a host:port or *.domain, with no scheme or path";
    syntax::require(!text.contains(['/', '@']), allowed).map(|()| text.trim().into())
}

#[derive(clap::Args)]
pub struct Logging {
    /// The logs' format
    #[arg(
        long,
        env = "GLFF_LOG_FORMAT",
        value_enum,
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: LogFormat,
    /// One of error, warn, info, debug, trace and off
    #[arg(
        long,
        env = "GLFF_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log_level: LevelFilter,
}

impl Logging {
    pub fn start(&self) {
        telemetry::start_logging(self.log_format, self.log_level);
    }
}

// The operator's settings that change a verdict.
#[derive(clap::Args)]
pub struct Rules {
    /// The shortest refreshInterval that a resource may have
    #[arg(long, env = "GLFF_MIN_REFRESH_INTERVAL", default_value = "10s", value_name = "DURATION", value_parser = least_interval)]
    min_refresh_interval: Duration,
    /// The hosts that stores may name, such as gitlab.example.com,*.example.org. Default: any that is not link-local
    #[arg(long, env = "GLFF_ALLOWED_GITLAB_HOSTS", value_delimiter = ',', value_name = "HOSTS", value_parser = host)]
    allowed_gitlab_hosts: Vec<String>,
    /// The operator's own gates, such as Preflight=true,Backfill=false. They win over GLFF_FEATURE_<Name>
    #[arg(long, env = "GLFF_FEATURE_GATES", value_name = "GATES")]
    feature_gates: Vec<String>,
}

impl Rules {
    pub fn operator_config(&self) -> anyhow::Result<OperatorConfig> {
        let variables = std::env::vars_os().map(|(name, value)| {
            (
                name.to_string_lossy().into(),
                value.to_string_lossy().into(),
            )
        });
        let default = std::env::var(DEFAULT_ENVIRONMENT)
            .ok()
            .filter(|scope| !scope.trim().is_empty());
        let default = default.map(|scope| environment(scope.trim())).transpose();
        Ok(OperatorConfig {
            min_refresh_interval: self.min_refresh_interval,
            allowed_hosts: self
                .allowed_gitlab_hosts
                .iter()
                .filter(|host| !host.is_empty())
                .cloned()
                .collect(),
            default_environment: default
                .map_err(|allowed| anyhow!("{DEFAULT_ENVIRONMENT} {allowed}"))?,
            gates: Gates::parse(&self.feature_gates.join(","), variables)
                .map_err(anyhow::Error::msg)?,
            ..OperatorConfig::default()
        })
    }
}

// The options that choose a cluster and a namespace in it.
#[derive(clap::Args)]
pub struct Connection {
    /// Its namespace. Default: KUBE_NAMESPACE, or the context's
    #[arg(long, short, value_parser = namespace)]
    namespace: Option<String>,
    /// The kubeconfig's context to use. Default: KUBE_CONTEXT, or the current one
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig to use. Default: as kubectl
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Connection {
    /// Returns a client for the cluster, and the namespace to work in.
    pub fn open(&self) -> anyhow::Result<(Api, String)> {
        let context = self.context.clone().filter(|name| !name.is_empty());
        let context = context.or_else(|| variable("KUBE_CONTEXT"));
        let config = kubeconfig::load(self.kubeconfig.as_deref(), context.as_deref())?;
        let namespace = or_variable(self.namespace.clone(), "KUBE_NAMESPACE", namespace)?
            .unwrap_or_else(|| config.default_namespace.clone());
        let api = Api::new(config).context("the kubeconfig's cluster or user cannot be used")?;
        Ok((api, namespace))
    }
}

/// Returns a variable of the environment. A GitLab job gives one that is not defined as empty, so that counts as not set.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Returns an option's value if it is given, or else that of a variable.
pub fn or_variable<T>(
    given: Option<T>,
    name: &str,
    parse: fn(&str) -> Result<T, String>,
) -> anyhow::Result<Option<T>> {
    let from_variable =
        || variable(name).map(|text| parse(&text).map_err(|allowed| anyhow!("{name} {allowed}")));
    given.map(Ok).or_else(from_variable).transpose()
}

/// Returns the JSON of a resource that the user has named.
pub async fn get_resource(api: &Api, namespace: &str, name: &str) -> anyhow::Result<String> {
    let json = api.get(&path::resource(namespace, name)).await?;
    json.with_context(|| {
        format!(
            "namespace {namespace} has no {} {name}; `kubectl get glff -A` lists them",
            names::FLAGS_KIND
        )
    })
}
