//! Finds the cluster as kubectl does. kube's own loader fails on a missing file in `KUBECONFIG`, and has other rules for proxies.

use crate::infra::proxy;
use crate::text::{quoted, some_of};
use anyhow::{Context, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use kube::config::{Cluster, Kubeconfig, KubeconfigError};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::path::{Path, PathBuf};

/// Returns the settings of a context, or of the Pod's own cluster if there is no kubeconfig.
pub fn load(file: Option<&Path>, context: Option<&str>) -> anyhow::Result<kube::Config> {
    let files = file.map_or_else(usual_files, |file| vec![file.into()]);
    if files.is_empty() {
        let own = kube::Config::incluster().ok().filter(|_| context.is_none());
        return own.context("no cluster was found; set KUBECONFIG to a file that exists");
    }
    let mut merged = Kubeconfig::default();
    for file in files {
        merged = match Kubeconfig::read_from(&file).and_then(|next| merged.merge(next)) {
            Ok(merged) => merged,
            // The parser's message is not passed on, because it could quote a token.
            Err(KubeconfigError::Parse(_)) => {
                bail!("the kubeconfig {file:?} is not valid YAML; `kubectl config view` says where")
            }
            Err(error) => bail!("the kubeconfig {file:?} cannot be used: {error}"),
        };
    }
    let context = choose_context(&merged, context)?;
    settings(&merged, context)
        .with_context(|| format!("the context {} cannot be used", quoted(context)))
}

/// Returns those files of `KUBECONFIG` that exist, or the one in the home directory if the variable is empty.
fn usual_files() -> Vec<PathBuf> {
    let mut files: Vec<_> = match std::env::var_os("KUBECONFIG").filter(|list| !list.is_empty()) {
        Some(list) => std::env::split_paths(&list).collect(),
        None => Vec::from_iter(std::env::home_dir().map(|home| home.join(".kube/config"))),
    };
    files.retain(|file| !matches!(file.try_exists(), Ok(false)));
    files
}

/// The kubeconfig of a GitLab job has no current context, so a kubeconfig's only context needs no choosing.
fn choose_context<'a>(
    kubeconfig: &'a Kubeconfig,
    given: Option<&'a str>,
) -> anyhow::Result<&'a str> {
    let known: Vec<_> = kubeconfig
        .contexts
        .iter()
        .map(|known| &*known.name)
        .collect();
    let current = kubeconfig
        .current_context
        .as_deref()
        .filter(|name| !name.is_empty());
    let problem = match (given.or(current), &known[..]) {
        (Some(name), _) if known.contains(&name) => return Ok(name),
        (None, [only]) => return Ok(only),
        (_, []) => bail!("the kubeconfig has no context; set KUBECONFIG to one that has"),
        (Some(name), _) => format!("no context {}", quoted(name)),
        (None, _) => "no current context".into(),
    };
    let known: Vec<_> = known.into_iter().map(quoted).collect();
    bail!(
        "the kubeconfig has {problem}; choose one with --context or KUBE_CONTEXT: {}",
        some_of(&known, 20)
    )
}

fn settings(kubeconfig: &Kubeconfig, name: &str) -> anyhow::Result<kube::Config> {
    let context = kubeconfig.contexts.iter().find(|known| known.name == name);
    let context = context
        .and_then(|known| known.context.as_ref())
        .context("it is empty")?;
    let cluster = kubeconfig
        .clusters
        .iter()
        .find(|known| known.name == context.cluster);
    let cluster = cluster
        .and_then(|known| known.cluster.as_ref())
        .with_context(|| format!("there is no cluster {}", quoted(&context.cluster)))?;
    let user = kubeconfig
        .auth_infos
        .iter()
        .find(|known| Some(&known.name) == context.user.as_ref());
    let mut user = user
        .and_then(|known| known.auth_info.clone())
        .unwrap_or_default();
    if let Some(exec) = user.exec.as_mut().filter(|exec| exec.provide_cluster_info) {
        exec.cluster = Some(cluster.try_into()?);
    }
    let server = set(&cluster.server).context("its cluster has no server")?;
    let not_a_url = "its cluster's server is no URL";
    let proxy = match set(&cluster.proxy_url) {
        Some(own) => Some(own.to_owned()),
        None => proxy::from_environment(&server.parse().context(not_a_url)?)?.map(String::from),
    };
    let mut config = kube::Config::new(server.parse().context(not_a_url)?);
    config.default_namespace = set(&context.namespace).unwrap_or("default").into();
    config.root_cert = certificate_authority(cluster)
        .context("its cluster's certificate authority cannot be read")?;
    config.accept_invalid_certs = cluster.insecure_skip_tls_verify.unwrap_or_default();
    config.tls_server_name = set(&cluster.tls_server_name).map(String::from);
    config.proxy_url = proxy
        .map(|proxy| proxy.parse())
        .transpose()
        .context("its proxy is no URL")?;
    config.auth_info = user;
    Ok(config)
}

fn certificate_authority(cluster: &Cluster) -> anyhow::Result<Option<Vec<Vec<u8>>>> {
    let pem = match (
        set(&cluster.certificate_authority_data),
        set(&cluster.certificate_authority),
    ) {
        (Some(data), _) => BASE64_STANDARD.decode(data.replace(['\r', '\n'], ""))?,
        (None, Some(file)) => std::fs::read(file).map_err(|error| anyhow!("{file:?}: {error}"))?,
        (None, None) => return Ok(None),
    };
    let certificates = CertificateDer::pem_slice_iter(&pem).map(|one| one.map(|one| one.to_vec()));
    Ok(Some(certificates.collect::<Result<_, _>>()?))
}

fn set(field: &Option<String>) -> Option<&str> {
    field.as_deref().filter(|text| !text.is_empty())
}
