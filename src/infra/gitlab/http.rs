//! One request to GitLab, with its limits and safety checks.

use super::failure::{Failure, ResolveError};
use super::page::{self, Detail, Page, Repeated};
use super::rate_limit::RateLimit;
use crate::infra::{proxy, response::read_at_most, trust};
use crate::model::spec::address;
use crate::model::spec::project::Project;
use jiff::Timestamp;
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{CONTENT_TYPE, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{RequestBuilder, Response, StatusCode};
use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};
use std::collections::{BTreeMap, btree_map::Entry};
use std::{net::SocketAddr, sync::Arc, time::Duration};
use url::Url;

const MAX_PAGE_BYTES: usize = 8 << 20;
/// The size limit for any answer other than a page of flags.
const MAX_SHORT_BYTES: usize = 64 << 10;
/// The timeout covers a whole request, so it also ends a body that trickles in.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    token: HeaderValue,
    pub(super) detail: Detail,
    observer: Arc<Observer>,
    /// The host and port of the proxy that requests go through.
    proxy: Option<Arc<str>>,
}

/// This is called with each request's status code or "error", and with the rate limit that its answer gives.
type Observer = dyn Fn(&str, Option<RateLimit>) + Send + Sync;

impl Client {
    pub fn new(
        base: &Url,
        ca_bundle: &[CertificateDer],
        token: &SecretString,
    ) -> Result<Self, Failure> {
        if let Some(failure) = Failure::of_token(token.expose_secret()) {
            return Err(failure);
        }
        let unusable =
            |cause: String| Failure::unavailable(&format!("no client can be set up ({cause})"));
        let mut token = HeaderValue::from_str(token.expose_secret())
            .map_err(|error| unusable(error.to_string()))?;
        token.set_sensitive(true);
        let proxy = proxy::from_environment(base).map_err(|error| unusable(error.to_string()))?;
        let http = transport(ca_bundle, proxy.as_ref())
            .map_err(|error| unusable(error.root_cause().to_string()))?;
        Ok(Self {
            http,
            base: base.clone(),
            token,
            detail: Detail::default(),
            observer: Arc::new(|_, _| ()),
            proxy: proxy.map(|proxy| proxy::address(&proxy).into()),
        })
    }

    pub fn keeping(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }

    pub fn observed(
        self,
        observer: impl Fn(&str, Option<RateLimit>) + Send + Sync + 'static,
    ) -> Self {
        Self {
            observer: Arc::new(observer),
            ..self
        }
    }

    /// Builds the URL from our own base, because GitLab's Link header can name a host that we cannot reach.
    fn url_of(&self, route: &str) -> Url {
        let mut url = self.base.clone();
        url.set_path(&format!(
            "{}/api/v4/{route}",
            self.base.path().trim_end_matches('/')
        ));
        url
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, Failure> {
        let response = request.header("PRIVATE-TOKEN", &self.token).send().await;
        match &response {
            Ok(answer) => (self.observer)(
                answer.status().as_str(),
                RateLimit::read(answer.headers(), Timestamp::now()),
            ),
            Err(_) => (self.observer)("error", None),
        }
        match (response, &self.proxy) {
            (Ok(answer), Some(proxy)) if is_proxys_refusal(&answer) => {
                Err(Failure::of_proxy(proxy, "refuses the request"))
            }
            (Err(error), Some(proxy)) => Err(Failure::behind_proxy(error, proxy)),
            (response, _) => response.map_err(Failure::of_transport),
        }
    }

    /// Returns when the token expires, or `None` if it never does or is of a kind that may not ask.
    /// After an error it is worth asking again.
    pub async fn token_expiry(&self) -> Result<Option<Timestamp>, Failure> {
        let response = self
            .send(self.http.get(self.url_of("personal_access_tokens/self")))
            .await?;
        match response.status().as_u16() {
            200 => Ok(expiry_in(&read_body(response, MAX_SHORT_BYTES).await?)),
            400 | 403 | 404 => Ok(None),
            code => Err(Failure::unavailable(&format!("it answers {code}"))),
        }
    }

    pub(super) async fn page(
        &self,
        project: &Project,
        number: usize,
        per_page: usize,
        cached: Option<&Page>,
        repeated: &mut Repeated,
    ) -> Result<Page, Failure> {
        let mut url = self.url_of(&format!("projects/{}/feature_flags", project.encoded()));
        url.set_query(Some(&format!("per_page={per_page}&page={number}")));
        let mut request = self.http.get(url.clone());
        if let Some(etag) = cached.and_then(|page| page.etag.as_deref()) {
            request = request.header(IF_NONE_MATCH, etag);
        }
        let response = self.send(request).await?;

        let header = |name: &str| {
            response
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
                .map(|value| value.trim().to_owned())
        };
        let next = header("x-next-page");
        let total = header("x-total");
        let etag = header(ETAG.as_str()).map(Box::from);
        let redirected = response.url().path() != url.path();
        let (flags, [size, parts], etag) = match (response.status(), cached) {
            (StatusCode::NOT_MODIFIED, Some(cached)) => (
                cached.flags.clone(),
                [cached.size, cached.parts],
                cached.etag.clone(),
            ),
            (StatusCode::OK, _) => {
                let body = read_body(response, MAX_PAGE_BYTES).await?;
                let before = repeated.parts;
                let flags = page::parse(&body, self.detail, repeated)?;
                (flags.into(), [body.len(), repeated.parts - before], etag)
            }
            (status, _) => {
                let headers = response.headers().clone();
                // The body is read only for a 403, the one status whose cause is in it.
                let body = if status == StatusCode::FORBIDDEN {
                    read_body(response, MAX_SHORT_BYTES)
                        .await
                        .unwrap_or_default()
                } else {
                    Vec::new()
                };
                return Err(Failure::of_status(status, &headers, &body, project));
            }
        };
        let has_next = match next.as_deref() {
            // A 304 or a proxy can leave the header out, and a page's ETag says nothing about the next page.
            None => {
                flags.len() >= per_page
                    || cached.is_some_and(|cached| cached.has_next && !flags.is_empty())
            }
            Some("") => false,
            Some(next) if next.parse() == Ok(number + 1) && !flags.is_empty() => true,
            Some(_) => return Err(Failure::invalid("its pages do not follow one another")),
        };
        Ok(Page {
            flags,
            size,
            parts,
            etag,
            has_next,
            total: total.and_then(|total| total.parse().ok()),
            redirected,
        })
    }
}

/// Over plain http a proxy answers in GitLab's place. GitLab's API gives its own refusals as JSON.
fn is_proxys_refusal(answer: &Response) -> bool {
    let kind = answer.headers().get(CONTENT_TYPE);
    answer.url().scheme() == "http"
        && answer.status() == StatusCode::FORBIDDEN
        && !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"))
}

/// Returns the expiry in GitLab's answer. A token expires as its date begins, in UTC.
pub(super) fn expiry_in(body: &[u8]) -> Option<Timestamp> {
    let token: serde_json::Value = serde_json::from_slice(body).ok()?;
    let text = token["expires_at"].as_str()?;
    let time = text
        .parse()
        .or_else(|_| format!("{text}T00:00:00Z").parse())
        .ok()?;
    Some(crate::api::whole_seconds(time))
}

async fn read_body(response: Response, limit: usize) -> Result<Vec<u8>, Failure> {
    read_at_most(response, limit)
        .await
        .map_err(Failure::of_transport)?
        .ok_or_else(|| Failure::too_large("a single flag takes more than 8 MiB"))
}

/// Returns an HTTP client. Stores without a CA of their own share one for each proxy, as each client holds a copy of
/// the system's roots. A client keeps no cookie or answer.
fn transport(ca_bundle: &[CertificateDer], proxy: Option<&Url>) -> anyhow::Result<reqwest::Client> {
    static SHARED: Mutex<BTreeMap<Option<Url>, reqwest::Client>> = Mutex::new(BTreeMap::new());
    let mut builder = reqwest::Client::builder()
        .user_agent(crate::api::names::USER_AGENT)
        .timeout(TIMEOUT)
        .redirect(trust::same_origin())
        .dns_resolver(GuardedResolver)
        .no_proxy();
    if let Some(proxy) = proxy {
        builder = builder.proxy(reqwest::Proxy::all(proxy.clone())?);
    }
    if !ca_bundle.is_empty() {
        return Ok(builder
            .tls_backend_preconfigured(trust::config(ca_bundle)?)
            .build()?);
    }
    Ok(match SHARED.lock().entry(proxy.cloned()) {
        Entry::Occupied(shared) => shared.get().clone(),
        Entry::Vacant(place) => place.insert(builder.build()?).clone(),
    })
}

/// Drops link-local addresses.
/// It checks the very addresses that are then dialled, so DNS cannot change its answer in between.
struct GuardedResolver;

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await;
            let addresses = permitted(found.map_err(|_| ResolveError::Unknown)?.collect())?;
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

pub(super) fn permitted(addresses: Vec<SocketAddr>) -> Result<Vec<SocketAddr>, ResolveError> {
    let permitted: Vec<_> = addresses
        .into_iter()
        .filter(|address| !address::is_link_local(address.ip()))
        .collect();
    if permitted.is_empty() {
        Err(ResolveError::LinkLocal)
    } else {
        Ok(permitted)
    }
}
