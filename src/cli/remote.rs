//! Fetches a project's flags for the commands that ask GitLab themselves. In a GitLab job, they default to its project.

use super::options::{certificates_in, or_variable, variable};
use crate::infra::gitlab::{self, Client, Failure, FailureKind, FlagList};
use crate::model::flags::environment::other_spelling;
use crate::model::spec::address::{self, UrlError};
use crate::model::spec::project::Project;
use anyhow::{Context, anyhow, bail};
use secrecy::SecretString;
use std::path::PathBuf;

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
    /// GitLab's address. Default: the job's CI_SERVER_URL
    #[arg(long, env = "GLFF_URL", hide_env_values = true)]
    url: Option<String>,
    /// The project's number or full path. Default: the job's CI_PROJECT_ID
    #[arg(long, env = "GLFF_PROJECT", value_parser = Project::parse)]
    project: Option<Project>,
    /// A PEM file with a private CA. Default: the job's CI_SERVER_TLS_CA_FILE
    #[arg(long, env = "GLFF_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Allow plain http to a host other than loopback
    #[arg(long)]
    allow_http: bool,
}

impl Remote {
    pub async fn fetch(&self, detail: gitlab::Detail) -> anyhow::Result<FlagList> {
        let jobs_url = variable("CI_SERVER_URL");
        let url = self.url.as_ref().or(jobs_url.as_ref());
        let url = url.context("give GitLab's address with --url or GLFF_URL")?;
        // A job's own GitLab may have only plain http, and the job's variables have come over that already.
        let is_jobs_own = Some(url) == jobs_url.as_ref();
        let url =
            address::gitlab_url(url, self.allow_http || is_jobs_own, &[]).map_err(|errors| {
                let errors: Vec<_> = errors.iter().map(explain_url_error).collect();
                anyhow!("--url: {}", errors.join(", and "))
            })?;
        // The job's number would name a stranger's project in another GitLab.
        let project = match is_jobs_own {
            true => or_variable(self.project.clone(), "CI_PROJECT_ID", Project::parse)?,
            false => self.project.clone(),
        };
        let project = project.context("give the project with --project or GLFF_PROJECT")?;
        let jobs_ca = variable("CI_SERVER_TLS_CA_FILE").filter(|_| is_jobs_own);
        let ca_file = self.ca_file.clone().or(jobs_ca.map(PathBuf::from));
        let roots = certificates_in(ca_file.as_deref()).context("--ca-file")?;
        let client = Client::new(&url, &roots, &token()?).map_err(explain_failure)?;
        let list = client.keeping(detail).fetch(&project, None).await;
        list.map_err(explain_failure)
    }
}

fn token() -> anyhow::Result<SecretString> {
    let remedy = "set it to an access token with the read_api scope";
    let no_job_token = "a CI job token cannot read feature flags";
    match (variable("GITLAB_TOKEN"), variable("CI_JOB_TOKEN")) {
        (None, None) => bail!("GITLAB_TOKEN is not set; {remedy}"),
        (None, Some(_)) => bail!(
            "GITLAB_TOKEN is not set, and {no_job_token}; {remedy}. A protected variable reaches only protected branches"
        ),
        (Some(token), job_token) if job_token.as_deref() == Some(token.trim()) => {
            bail!("GITLAB_TOKEN is the job's own token, and {no_job_token}; {remedy}")
        }
        (Some(token), _) => {
            gitlab::token(&token).map_err(|fault| anyhow!("GITLAB_TOKEN {fault}; {remedy}"))
        }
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
        FailureKind::TooMany => gitlab::SPLIT_THE_PROJECT,
        FailureKind::TooLarge => gitlab::SHORTEN_USER_LISTS,
        FailureKind::ProxyLogin => "put its user and password into HTTPS_PROXY",
        FailureKind::Proxy => "have it let GitLab through, or put GitLab's host into NO_PROXY",
        FailureKind::TokenNotFound | FailureKind::TokenOutOfReach => "set GITLAB_TOKEN",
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
