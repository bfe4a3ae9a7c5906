//! Calls to the API server. Each has a deadline and returns JSON text, which the caller reads as far as it needs.

use super::transport::{self, Protocol};
use crate::api::{names, null_as_default};
use axum::http::{Method, Request, header};
use futures::{AsyncBufRead, AsyncReadExt};
use kube::client::retry::RetryPolicy;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, timeout};

/// This is longer than our own webhook's timeout, so that a patch reports that timeout and not this one.
const DEADLINE: Duration = Duration::from_secs(15);
/// The API server's own limit for a request.
const LIST_DEADLINE: Duration = Duration::from_secs(60);
/// A page is held whole while it is converted, so its size bounds the memory of a start. Each asks for as many objects
/// as the last one's would fit, and one that turns out far larger is given up.
const PAGE_BYTES: usize = 1 << 20;
const MAX_PAGE_BYTES: usize = 4 << 20;
const FIRST_PAGE: usize = 100;
const LONGEST_PAGE: usize = 250;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{message}")]
    Refused { code: u16, message: String },
    #[error("the API server did not answer: {0}")]
    Unreachable(String),
    #[error("the API server's answer cannot be read at line {}, column {}", .0.line(), .0.column())]
    Unreadable(#[from] serde_json::Error),
    #[error("this replica no longer holds the Lease")]
    Deposed,
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        if let Self::Refused { code, .. } = self {
            Some(*code)
        } else {
            None
        }
    }

    /// A quota or a policy answers 403 too, and only the wording tells RBAC's refusal from theirs.
    pub fn is_denied_by_rbac(&self) -> bool {
        matches!(self, Self::Refused { code: 403, message } if message.contains("is forbidden: User "))
    }

    /// The object was changed, made or deleted since we looked. The watch will tell.
    pub fn is_race(&self) -> bool {
        matches!(self.code(), Some(404 | 409))
    }
}

impl From<kube::Error> for ApiError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => {
                // Only the cause of a refused eviction names the budget.
                let mut causes = status.details.iter().flat_map(|details| &details.causes);
                let budget = causes.find(|cause| cause.reason == "DisruptionBudget");
                Self::Refused {
                    code: status.code,
                    message: budget
                        .map_or(&status.message, |cause| &cause.message)
                        .clone(),
                }
            }
            other => Self::Unreachable(anyhow::Error::from(other).root_cause().to_string()),
        }
    }
}

/// The time until which this replica may write. It runs out by itself, even while the process is paused.
pub struct Fence(Mutex<Instant>);

impl Fence {
    pub fn until(deadline: Instant) -> Arc<Self> {
        Arc::new(Self(Mutex::new(deadline)))
    }

    pub fn deadline(&self) -> Instant {
        *self.0.lock()
    }

    pub fn extend(&self, deadline: Instant) {
        *self.0.lock() = deadline;
    }
}

#[derive(Clone)]
pub struct Api {
    client: kube::Client,
    /// This client asks again when the API server says when. A write is never repeated, as its fence may have run out meanwhile.
    patient_client: kube::Client,
    fence: Option<Arc<Fence>>,
    /// This is kept to open further connections.
    config: Option<Arc<kube::Config>>,
}

impl Api {
    pub fn new(mut config: kube::Config) -> kube::Result<Self> {
        config.default_retry = false;
        config.headers.push((
            header::USER_AGENT,
            header::HeaderValue::from_static(crate::api::names::USER_AGENT),
        ));
        Ok(Self {
            config: Some(config.clone().into()),
            ..Self::over(transport::client(config, Protocol::Http1)?)
        })
    }

    /// Returns a client with connections of its own, which the present runtime drives.
    pub(super) fn with_own_connection(&self, protocol: Protocol) -> Self {
        let connect = |config: &kube::Config| transport::client(config.clone(), protocol).ok();
        // The same settings have worked before. If a file that they name has gone since, the old client still has it.
        match self.config.as_deref().and_then(connect) {
            Some(client) => Self {
                fence: self.fence.clone(),
                ..Self::over(client)
            },
            None => self.clone(),
        }
    }

    fn over(client: kube::Client) -> Self {
        let sender = client.clone();
        let send = tower::service_fn(move |request| {
            let sender = sender.clone();
            async move { sender.send(request).await.map_err(tower::BoxError::from) }
        });
        Self {
            client,
            patient_client: kube::Client::new(
                tower::retry::Retry::new(RetryPolicy::server_retry(), send),
                "",
            ),
            fence: None,
            config: None,
        }
    }

    #[cfg(test)]
    pub fn answered_by(router: axum::Router) -> Self {
        Self::over(kube::Client::new(router, "default"))
    }

    /// Returns a client whose calls fail once `fence` has run out.
    pub fn behind(&self, fence: Arc<Fence>) -> Self {
        Self {
            fence: Some(fence),
            ..self.clone()
        }
    }

    fn request(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, &Value)>,
    ) -> Result<Request<Vec<u8>>, ApiError> {
        if self
            .fence
            .as_ref()
            .is_some_and(|fence| fence.deadline() <= Instant::now())
        {
            return Err(ApiError::Deposed);
        }
        let request = Request::builder().method(method).uri(path);
        let request = match body {
            Some((kind, body)) => request
                .header(header::CONTENT_TYPE, kind)
                .body(serde_json::to_vec(body)?),
            None => request.body(Vec::new()),
        };
        request.map_err(|error| ApiError::Unreachable(error.to_string()))
    }

    async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, &Value)>,
    ) -> Result<String, ApiError> {
        within(
            DEADLINE,
            self.client.request_text(self.request(method, path, body)?),
        )
        .await
    }

    async fn read(&self, path: &str, deadline: Duration) -> Result<String, ApiError> {
        within(
            deadline,
            self.patient_client
                .request_text(self.request(Method::GET, path, None)?),
        )
        .await
    }

    pub async fn stream(&self, path: &str) -> Result<impl AsyncBufRead + use<>, ApiError> {
        within(
            DEADLINE,
            self.client
                .request_stream(self.request(Method::GET, path, None)?),
        )
        .await
    }

    pub async fn get(&self, path: &str) -> Result<Option<String>, ApiError> {
        match self.read(path, DEADLINE).await {
            Err(error) if error.code() == Some(404) => Ok(None),
            answer => answer.map(Some),
        }
    }

    pub async fn create(&self, collection: &str, object: &Value) -> Result<String, ApiError> {
        self.call(
            Method::POST,
            &format!("{collection}?fieldManager={}", names::FIELD_MANAGER),
            Some(("application/json", object)),
        )
        .await
    }

    pub async fn patch(&self, path: &str, patch: &Value) -> Result<String, ApiError> {
        self.patch_as(names::FIELD_MANAGER, path, patch).await
    }

    /// An array is sent as a JSON patch, and an object as a merge patch.
    pub async fn patch_as(
        &self,
        field_manager: &str,
        path: &str,
        patch: &Value,
    ) -> Result<String, ApiError> {
        let kind = if patch.is_array() {
            "application/json-patch+json"
        } else {
            "application/merge-patch+json"
        };
        self.call(
            Method::PATCH,
            &format!("{path}?fieldManager={field_manager}"),
            Some((kind, patch)),
        )
        .await
    }

    /// This works only for built-in kinds. Lists such as `ownerReferences` are merged by their keys.
    pub async fn patch_strategically(&self, path: &str, patch: &Value) -> Result<String, ApiError> {
        let path = format!("{path}?fieldManager={}", names::FIELD_MANAGER);
        self.call(
            Method::PATCH,
            &path,
            Some(("application/strategic-merge-patch+json", patch)),
        )
        .await
    }

    pub async fn delete(&self, path: &str, resource_version: u64) -> Result<String, ApiError> {
        let options =
            serde_json::json!({"preconditions": {"resourceVersion": resource_version.to_string()}});
        self.call(Method::DELETE, path, Some(("application/json", &options)))
            .await
    }

    /// Returns whether the API server's present is no earlier than `version`.
    pub async fn has_reached(
        &self,
        collection: &str,
        query: &str,
        version: &str,
    ) -> Result<bool, ApiError> {
        let text = self
            .read(&format!("{collection}?limit=1&{query}"), LIST_DEADLINE)
            .await?;
        let present = serde_json::from_str::<Page>(&text)?
            .metadata
            .resource_version;
        Ok(present.parse::<u64>().ok() >= version.parse().ok())
    }

    /// Returns `None` if the page is longer than `limit`.
    async fn read_page(&self, path: &str, limit: usize) -> Result<Option<Vec<u8>>, ApiError> {
        let request = self.request(Method::GET, path, None)?;
        let mut page = Vec::new();
        let reading = async {
            let body = std::pin::pin!(self.patient_client.request_stream(request).await?);
            body.take(limit as u64)
                .read_to_end(&mut page)
                .await
                .map_err(kube::Error::ReadEvents)
        };
        let length = within(LIST_DEADLINE, reading).await?;
        Ok((length < limit).then_some(page))
    }

    /// Hands each item to `each`, a page at a time, and returns the list's version. `query` is encoded already.
    pub async fn list(
        &self,
        collection: &str,
        query: &str,
        mut each: impl FnMut(&str),
    ) -> Result<String, ApiError> {
        let mut token = String::new();
        let mut limit = FIRST_PAGE;
        loop {
            let path = format!("{collection}?limit={limit}&continue={token}&{query}");
            let Some(bytes) = self
                .read_page(
                    &path,
                    if limit > 1 {
                        MAX_PAGE_BYTES
                    } else {
                        usize::MAX
                    },
                )
                .await?
            else {
                limit = limit.div_ceil(8);
                continue;
            };
            let page: Page = serde_json::from_slice(&bytes)?;
            limit =
                (page.items.len().max(1) * PAGE_BYTES / bytes.len().max(1)).clamp(1, LONGEST_PAGE);
            for item in page.items.iter() {
                each(item.get());
            }
            if page.metadata.r#continue.is_empty() {
                return Ok(page.metadata.resource_version);
            }
            token =
                url::form_urlencoded::byte_serialize(page.metadata.r#continue.as_bytes()).collect();
        }
    }
}

#[derive(Deserialize)]
struct Page<'a> {
    metadata: Position,
    #[serde(borrow, default, deserialize_with = "null_as_default")]
    items: Vec<&'a RawValue>,
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct Position {
    resource_version: String,
    r#continue: String,
}

async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = kube::Result<T>>,
) -> Result<T, ApiError> {
    Ok(timeout(deadline, call)
        .await
        .map_err(|_| ApiError::Unreachable("the call timed out".into()))??)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[tokio::test]
    async fn pages_follow_the_size_of_the_objects_and_lose_none() {
        let sizes = [
            vec![100; 400],
            vec![120_000; 80],
            vec![5 << 20],
            vec![100; 400],
        ]
        .concat();
        let served = Arc::new(Mutex::new(0));
        let (all, count) = (sizes.clone(), served.clone());
        let api = Api::answered_by(axum::Router::new().fallback(move |uri: axum::http::Uri| {
            *count.lock() += 1;
            let number = |name| {
                uri.query()
                    .unwrap()
                    .split('&')
                    .find_map(|pair| pair.strip_prefix(name)?.parse::<usize>().ok())
            };
            let start = number("continue=").unwrap_or(0);
            let end = all.len().min(start + number("limit=").unwrap());
            let items: Vec<_> = all[start..end]
                .iter()
                .map(|size| "x".repeat(size - 2))
                .collect();
            let token = if end < all.len() {
                end.to_string()
            } else {
                String::new()
            };
            std::future::ready(json!({"metadata": {"continue": token}, "items": items}).to_string())
        }));
        let mut listed = Vec::new();
        api.list("/things", "", |item| listed.push(item.len()))
            .await
            .unwrap();
        assert_eq!(listed, sizes);
        assert!((10..40).contains(&*served.lock()), "{served:?}");
    }
}
