//! Options that several commands share.

use crate::api::names;
use crate::infra::cluster::{Api, path};
use crate::infra::gitlab;
use crate::infra::gitlab::{Client, FlagList};
use crate::infra::gitlab::{Failure, FailureKind};
use crate::infra::telemetry::{self, LogFormat};
use crate::model::config::Gates;
use crate::model::config::OperatorConfig;
use crate::model::flags::environment::other_spelling;
use crate::model::spec::address::UrlError;
use crate::model::spec::project::Project;
use crate::model::spec::resource::DAY;
use crate::model::spec::{address, duration, syntax};
use anyhow::{Context, anyhow};
use kube::config::{KubeConfigOptions, Kubeconfig, KubeconfigError};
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
    /// Its namespace. Default: the context's
    #[arg(long, short, value_parser = namespace)]
    namespace: Option<String>,
    /// The kubeconfig's context to use
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig to use. Default: as kubectl
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Connection {
    /// Returns a client for the cluster, and the namespace to work in.
    pub async fn open(&self) -> anyhow::Result<(Api, String)> {
        let config = self.config().await?;
        let namespace = self
            .namespace
            .clone()
            .unwrap_or_else(|| config.default_namespace.clone());
        Ok((
            Api::new(config).context("the kubeconfig's cluster or user cannot be used")?,
            namespace,
        ))
    }

    /// Loads the kubeconfig. Like kubectl, this uses the Pod's own cluster only where there is no kubeconfig.
    async fn config(&self) -> anyhow::Result<kube::Config> {
        let read = self
            .kubeconfig
            .as_ref()
            .map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        let kubeconfig = match read {
            Ok(kubeconfig) => kubeconfig,
            // The parser's message is not passed on, because it could quote a token.
            Err(KubeconfigError::Parse(_)) => {
                anyhow::bail!("the kubeconfig is not valid YAML; `kubectl config view` says where")
            }
            Err(error) => {
                let own = kube::Config::incluster()
                    .ok()
                    .filter(|_| self.kubeconfig.is_none() && self.context.is_none());
                return own.with_context(|| {
                    format!("no cluster was found; set KUBECONFIG or --kubeconfig: {error}")
                });
            }
        };
        let context = self
            .context
            .clone()
            .or(kubeconfig.current_context.clone())
            .unwrap_or_default();
        let known: Vec<_> = kubeconfig
            .contexts
            .iter()
            .map(|known| known.name.clone())
            .collect();
        anyhow::ensure!(
            known.contains(&context),
            "the kubeconfig has no context {}; choose one with --context: {}",
            crate::text::quoted(&context),
            crate::text::some_of(&known, 10)
        );
        let choice = KubeConfigOptions {
            context: Some(context),
            ..KubeConfigOptions::default()
        };
        kube::Config::from_custom_kubeconfig(kubeconfig, &choice)
            .await
            .context("the kubeconfig's context cannot be used")
    }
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

/// Prints a warning if the flags spell this environment another way.
pub fn warn_of_other_spelling(environment: &str, list: &FlagList) {
    if let Some(other) = other_spelling(environment, list.flags()) {
        let other = crate::text::quoted(other);
        super::output::message(&format!(
            "warning: UnknownEnvironment: no flag names the scope {environment}, but some name {other}; give that to --environment"
        ));
    }
}

// The options that name a project in GitLab.
#[derive(clap::Args)]
pub struct Remote {
    /// GitLab's address
    #[arg(long, env = "GLFF_URL", hide_env_values = true)]
    url: String,
    /// The project's number or full path
    #[arg(long, env = "GLFF_PROJECT", value_parser = Project::parse)]
    project: Project,
    /// A PEM file with a private CA
    #[arg(long, env = "GLFF_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Allow plain http to a host other than loopback
    #[arg(long)]
    allow_http: bool,
}

impl Remote {
    pub async fn fetch(&self, detail: gitlab::Detail) -> anyhow::Result<FlagList> {
        let url = address::gitlab_url(&self.url, self.allow_http, &[]).map_err(|errors| {
            let errors: Vec<_> = errors.iter().map(explain_url_error).collect();
            anyhow!("--url: {}", errors.join(", and "))
        })?;
        let remedy = "set it to an access token with the read_api scope";
        let token = std::env::var("GITLAB_TOKEN")
            .map_err(|_| anyhow!("GITLAB_TOKEN is not set; {remedy}"))?;
        let token =
            gitlab::token(&token).map_err(|fault| anyhow!("GITLAB_TOKEN {fault}; {remedy}"))?;
        let roots = certificates_in(self.ca_file.as_deref()).context("--ca-file")?;
        let client = Client::new(&url, &roots, &token).map_err(explain_failure)?;
        client
            .keeping(detail)
            .fetch(&self.project, None)
            .await
            .map_err(explain_failure)
    }
}

fn explain_url_error(error: &UrlError) -> String {
    match error {
        UrlError::Credentials => format!("{error}; use GITLAB_TOKEN"),
        UrlError::PlainHttp(_) => format!("{error}; use https, or set --allow-http"),
        _ => error.to_string(),
    }
}

fn explain_failure(failure: Failure) -> anyhow::Error {
    let remedy = match failure.kind {
        FailureKind::NotAnAccessToken => gitlab::MAKE_A_TOKEN,
        FailureKind::LacksPermission => gitlab::GRANT_PERMISSION,
        FailureKind::TooLarge => gitlab::SHORTEN_USER_LISTS,
        FailureKind::ProxyLogin => "put its user and password into HTTPS_PROXY",
        FailureKind::TokenNotFound => "set GITLAB_TOKEN",
        FailureKind::Unauthorized => gitlab::REPLACE_THE_TOKEN,
        FailureKind::Forbidden => gitlab::GRANT_ACCESS,
        FailureKind::ProjectNotFound => "check the project, the token's access and --url",
        FailureKind::RateLimited => "try again later",
        FailureKind::UntrustedCertificate => "set --ca-file for a private CA",
        FailureKind::Unavailable => "if this lasts, check --url and the network",
        FailureKind::InvalidResponse => "check --url, and any proxy in between",
    };
    anyhow!("{}: {failure}; {remedy}", failure.reason())
}
