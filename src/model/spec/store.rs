//! Checks a store's spec.

use super::address::UrlError;
use super::project::{Pattern, Project};
use super::selector;
use super::{Findings, address, syntax};
use crate::api::{AllowSpec, Labels, ReadyWhen, SecretRef, StoreKey, StoreSpec, Stored};
use crate::model::config::OperatorConfig;
use crate::model::flags::environment::Keywords;
use crate::model::selector::Selector;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use url::Url;

const TOKEN_FIELD: &str = "spec.auth.secretRef";
const HOOK_FIELD: &str = "spec.webhookSecretRef";

#[derive(Clone, Debug, PartialEq)]
pub struct StoreConfig {
    pub url: Url,
    pub ca_bundle: Vec<CertificateDer<'static>>,
    pub token: SecretKey,
    pub hook_token: Option<SecretKey>,
    pub keywords: Keywords,
    pub ready_when: ReadyWhen,
    allow: Option<Vec<Grant>>,
}

/// The Secret and the key that hold a token.
#[derive(Clone, Debug, PartialEq)]
pub struct SecretKey {
    pub namespace: String,
    pub name: String,
    pub key: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
struct Grant {
    namespaces: Selector,
    projects: Vec<Pattern>,
}

#[derive(Debug, PartialEq)]
pub enum Refusal {
    Namespace,
    Project,
}

impl StoreConfig {
    pub fn allows(&self, namespace_labels: &Labels, project: &Project) -> Result<(), Refusal> {
        self.grants(namespace_labels, |pattern| pattern.matches(project))
    }

    pub fn allows_any_project(&self, namespace_labels: &Labels) -> bool {
        self.grants(namespace_labels, |pattern| *pattern == Pattern::Any)
            .is_ok()
    }

    pub fn allows_somewhere(&self, project: &Project) -> bool {
        self.allow.as_ref().is_none_or(|grants| {
            grants
                .iter()
                .flat_map(|grant| &grant.projects)
                .any(|pattern| pattern.matches(project))
        })
    }

    fn grants(
        &self,
        namespace_labels: &Labels,
        fits: impl Fn(&Pattern) -> bool,
    ) -> Result<(), Refusal> {
        let Some(grants) = &self.allow else {
            return Ok(());
        };
        let label = |key: &str| namespace_labels.get(key).map(String::as_str);
        let mut grants = grants
            .iter()
            .filter(|grant| grant.namespaces.matches(label))
            .peekable();
        grants.peek().ok_or(Refusal::Namespace)?;
        let allowed = grants.flat_map(|grant| &grant.projects).any(fits);
        if allowed {
            Ok(())
        } else {
            Err(Refusal::Project)
        }
    }
}

pub fn check(
    key: &StoreKey,
    object: &Stored,
    operator: &OperatorConfig,
) -> (Option<StoreConfig>, Findings) {
    let spec: StoreSpec = match object.spec() {
        Ok(spec) => spec,
        Err(error) => return (None, Findings::unreadable(&error)),
    };
    let mut findings = Findings::default();
    let url = address::gitlab_url(
        &spec.url,
        spec.allow_http.unwrap_or(false),
        &operator.allowed_hosts,
    );
    if let Err(errors) = &url {
        let errors: Vec<_> = errors.iter().map(with_remedy).collect();
        findings.deny(
            "spec.url",
            format!("Invalid value: {}", errors.join(", and ")),
        );
    }
    let mut secret =
        |field: &str, reference| secret_key(field, reference, key, operator, &mut findings);
    let token = secret(TOKEN_FIELD, spec.auth.secret_ref);
    let hook_token = spec
        .webhook_secret_ref
        .map(|reference| secret(HOOK_FIELD, reference));
    let ca_bundle = certificates(spec.ca_bundle.as_deref().unwrap_or_default(), &mut findings);
    let keywords = Keywords {
        names: spec.environment_names.unwrap_or_default(),
        own: own_keywords(spec.environments.unwrap_or_default(), &mut findings),
    };
    if spec.allow.is_some() && key.namespace.is_some() {
        findings.deny(
            "spec.allow",
            "Forbidden: only a ClusterGitLabStore has this field",
        );
    }
    let allow = spec.allow.map(|rules| {
        rules
            .iter()
            .enumerate()
            .map(|(at, rule)| grant(at, rule, object, &mut findings))
            .collect()
    });
    let config = url.ok().map(|url| StoreConfig {
        url,
        ca_bundle,
        token,
        hook_token,
        keywords,
        ready_when: spec.ready_when.unwrap_or_default(),
        allow,
    });
    (config.filter(|_| findings.is_usable()), findings)
}

fn with_remedy(error: &UrlError) -> String {
    match error {
        UrlError::Credentials => format!("{error}; use auth.secretRef"),
        UrlError::PlainHttp(_) => format!("{error}; use https, or set allowHttp"),
        _ => error.to_string(),
    }
}

/// Returns the Secrets that a store refers to, each with its field, even if the spec has other faults.
pub fn secrets_named_by(
    key: &StoreKey,
    object: &Stored,
    operator: &OperatorConfig,
) -> Vec<(&'static str, SecretKey)> {
    let Ok(spec) = object.spec::<StoreSpec>() else {
        return Vec::new();
    };
    let references = [
        (TOKEN_FIELD, Some(spec.auth.secret_ref)),
        (HOOK_FIELD, spec.webhook_secret_ref),
    ];
    let named = |(field, reference): (_, Option<_>)| {
        Some((
            field,
            secret_key(field, reference?, key, operator, &mut Findings::default()),
        ))
    };
    references.into_iter().filter_map(named).collect()
}

fn secret_key(
    field: &str,
    reference: SecretRef,
    store: &StoreKey,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> SecretKey {
    findings.parse(
        &format!("{field}.name"),
        &reference.name,
        syntax::object_name,
    );
    let key = reference.key.filter(|key| !key.is_empty());
    if let Some(key) = &key {
        findings.parse(&format!("{field}.key"), key, syntax::secret_key);
    }
    let field = format!("{field}.namespace");
    let named = reference.namespace.filter(|name| !name.is_empty());
    match &named {
        Some(_) if store.namespace.is_some() => {
            findings.deny(field, "Forbidden: a GitLabStore reads its own namespace")
        }
        Some(namespace) => {
            findings.parse(&field, namespace, syntax::short_name);
        }
        None => {}
    }
    let namespace = store
        .namespace
        .as_deref()
        .or(named.as_deref())
        .unwrap_or(&operator.namespace);
    SecretKey {
        namespace: namespace.into(),
        name: reference.name,
        key,
    }
}

fn certificates(pem: &str, findings: &mut Findings) -> Vec<CertificateDer<'static>> {
    let parsed: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .unwrap_or_default();
    let (_, unusable) =
        rustls::RootCertStore::empty().add_parsable_certificates(parsed.iter().cloned());
    if !pem.trim().is_empty() && (parsed.is_empty() || unusable > 0) {
        findings.deny(
            "spec.caBundle",
            "Invalid value: must be PEM certificates, not encoded in base64 once more",
        );
    }
    parsed
}

fn own_keywords(table: Labels, findings: &mut Findings) -> Labels {
    if table.len() > 64 {
        findings.deny(
            "spec.environments",
            format!("Too many: {}: must have at most 64 keywords", table.len()),
        );
    }
    for (keyword, scope) in &table {
        if keyword.is_empty() || !keyword.bytes().all(|c| c.is_ascii_alphanumeric()) {
            findings.invalid(
                "spec.environments",
                keyword,
                "a keyword must be letters and digits, to match one segment",
            );
        }
        findings.parse("spec.environments", scope, syntax::environment);
    }
    table
}

fn grant(at: usize, rule: &AllowSpec, object: &Stored, findings: &mut Findings) -> Grant {
    let field = format!("spec.allow[{at}].namespaceSelector");
    if let Some(written) = &rule.namespace_selector {
        selector::check_last_applied(&object.metadata, written, &field, findings);
    }
    let namespaces = rule
        .namespace_selector
        .as_ref()
        .map(|selector| selector::check(selector, &field, findings));
    let pattern = |(n, project): (usize, &crate::api::NumberOrText)| {
        findings.parse(
            &format!("spec.allow[{at}].projects[{n}]"),
            &project.to_string(),
            Pattern::parse,
        )
    };
    let projects = rule
        .projects
        .as_ref()
        .map(|projects| projects.iter().enumerate().filter_map(pattern).collect());
    Grant {
        namespaces: namespaces.unwrap_or_default(),
        projects: projects.unwrap_or_else(|| vec![Pattern::Any]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::StoreKind;
    use crate::testing::{merged, operator_config};
    use serde_json::{Value, json};

    fn checked(kind: StoreKind, spec: Value) -> (Option<StoreConfig>, Vec<String>) {
        let base =
            json!({"url": "https://gitlab.example.com", "auth": {"secretRef": {"name": "token"}}});
        let object = json!({"spec": merged(base, spec)}).to_string();
        let (config, findings) = check(
            &StoreKey::new(kind, "team", "s"),
            &serde_json::from_str(&object).unwrap(),
            &operator_config(),
        );
        (
            config,
            findings
                .errors
                .into_iter()
                .map(|error| error.field)
                .collect(),
        )
    }

    #[test]
    fn a_namespaced_store_stays_in_its_namespace() {
        let elsewhere = json!({"auth": {"secretRef": {"namespace": "other"}}});
        assert_eq!(
            checked(StoreKind::GitLabStore, json!({}))
                .0
                .unwrap()
                .token
                .namespace,
            "team"
        );
        assert_eq!(
            checked(StoreKind::GitLabStore, elsewhere.clone()),
            (None, vec!["spec.auth.secretRef.namespace".into()])
        );
        assert_eq!(
            checked(StoreKind::ClusterGitLabStore, json!({}))
                .0
                .unwrap()
                .token
                .namespace,
            "operator"
        );
        assert_eq!(
            checked(StoreKind::ClusterGitLabStore, elsewhere)
                .0
                .unwrap()
                .token
                .namespace,
            "other"
        );
    }

    #[test]
    fn every_fault_is_listed() {
        let spec = json!({
            "url": "nope", "auth": {"secretRef": {"name": "../x"}}, "caBundle": "LS0t",
            "environments": {"q-a": "qa"}, "allow": [{"projects": ["team-*"]}],
        });
        let fields = [
            "spec.url",
            "spec.auth.secretRef.name",
            "spec.caBundle",
            "spec.environments",
            "spec.allow[0].projects[0]",
        ];
        assert_eq!(checked(StoreKind::ClusterGitLabStore, spec).1, fields);
    }

    #[test]
    fn a_grant_joins_its_namespaces_with_its_projects() {
        let rule = |team: &str, project| json!({"namespaceSelector": {"matchLabels": {"team": team}}, "projects": [project]});
        let store = checked(
            StoreKind::ClusterGitLabStore,
            json!({"allow": [rule("a", 1), rule("b", 2)]}),
        )
        .0
        .unwrap();
        let ask = |store: &StoreConfig, team: &str, id| {
            store.allows(&[("team".into(), team.into())].into(), &Project::Id(id))
        };
        assert_eq!(
            [("a", 1), ("a", 2), ("c", 1)].map(|(team, id)| ask(&store, team, id)),
            [Ok(()), Err(Refusal::Project), Err(Refusal::Namespace)]
        );
        let closed = checked(StoreKind::ClusterGitLabStore, json!({"allow": []}))
            .0
            .unwrap();
        assert_eq!(ask(&closed, "a", 1), Err(Refusal::Namespace));
    }
}
