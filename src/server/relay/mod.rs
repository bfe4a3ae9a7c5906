//! GitLab's routes for Unleash SDKs, answered from a file.

mod file;

pub use file::Follower;

use crate::infra::http;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{
    Router,
    body::{Body, Bytes},
    routing::get,
};
use file::{Latest, Served};
use secrecy::{ExposeSecret, SecretString};
use std::sync::Arc;
use subtle::ConstantTimeEq;

/// The size limit for an SDK's registration and metrics, which are dropped as they arrive.
const MAX_BODY: usize = 1 << 20;
/// A file that is not small is sent in pieces of this size.
const PIECE: usize = 8 << 10;
const SMALL_FILE: usize = 128 << 10;
const JSON: HeaderValue = HeaderValue::from_static("application/json");
/// The answer while there are no flags. At a 503, an SDK keeps its flags and asks again.
const NO_FLAGS: (StatusCode, &str) = (
    StatusCode::SERVICE_UNAVAILABLE,
    "there are no flags to serve yet; the relay's log says why\n",
);

pub struct Relay {
    pub latest: Latest,
    pub instance_id: Option<SecretString>,
}

impl Relay {
    pub fn health_router(self: &Arc<Self>) -> Router {
        Router::new()
            .route("/healthz", get(healthz))
            .with_state(self.clone())
    }

    /// Returns the routes. They accept any prefix, so that an application can keep the path of its URL.
    pub fn router(self: &Arc<Self>) -> Router {
        self.health_router()
            .fallback_service(answer.with_state(self.clone()))
    }

    fn admits(&self, request: &Request) -> bool {
        let Some(wanted) = &self.instance_id else {
            return true;
        };
        let is_right = |given: &[u8]| given.ct_eq(wanted.expose_secret().as_bytes()).into();
        match request.headers().get("unleash-instanceid") {
            Some(given) => is_right(given.as_bytes()),
            None => {
                url::form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes())
                    .any(|(name, given)| name == "instance_id" && is_right(given.as_bytes()))
            }
        }
    }

    fn features(&self, known: Option<&HeaderValue>) -> Response {
        let Some(Served { body, etag }) = self.latest.lock().clone() else {
            return NO_FLAGS.into_response();
        };
        // We search for the ETag, because a proxy may have made it weak, or put it in a list.
        if known
            .is_some_and(|known| memchr::memmem::find(known.as_bytes(), etag.as_bytes()).is_some())
        {
            return (StatusCode::NOT_MODIFIED, [(header::ETAG, etag)]).into_response();
        }
        let headers = [
            (header::CONTENT_TYPE, JSON),
            (header::ETAG, etag),
            (header::CONTENT_LENGTH, body.len().into()),
        ];
        (headers, body_of(&body)).into_response()
    }
}

/// A large file is not kept alive by its readers, or slow ones would each hold another version of it. An answer breaks
/// off once the file has changed twice, and the SDK asks again.
fn body_of(file: &Arc<Bytes>) -> Body {
    if file.len() <= SMALL_FILE {
        return Bytes::clone(file).into();
    }
    let (length, file) = (file.len(), Arc::downgrade(file));
    let piece = move |start: usize| {
        let file = file.upgrade().ok_or("the file has changed")?;
        Ok::<_, &str>(Bytes::copy_from_slice(
            &file[start..length.min(start + PIECE)],
        ))
    };
    Body::from_stream(futures::stream::iter((0..length).step_by(PIECE).map(piece)))
}

async fn healthz(State(relay): State<Arc<Relay>>) -> (StatusCode, &'static str) {
    if relay.latest.lock().is_some() {
        (StatusCode::OK, "ok\n")
    } else {
        NO_FLAGS
    }
}

async fn answer(State(relay): State<Arc<Relay>>, request: Request) -> Response {
    if !relay.admits(&request) {
        let remedy = "the SDK's instance ID must be the relay's GLFF_INSTANCE_ID\n";
        return (StatusCode::UNAUTHORIZED, remedy).into_response();
    }
    let (head, body) = request.into_parts();
    let ends_with = |end| head.uri.path().trim_end_matches('/').ends_with(end);
    match head.method {
        // Early SDKs leave `/client` out.
        Method::GET | Method::HEAD if ends_with("/features") => {
            relay.features(head.headers.get(header::IF_NONE_MATCH))
        }
        Method::POST if ends_with("/client/register") || ends_with("/client/metrics") => {
            let mut size = 0;
            match http::skim(body, 0, |piece| size += piece.len()).await {
                Ok(_) if size <= MAX_BODY => ([(header::CONTENT_TYPE, JSON)], "{}").into_response(),
                Ok(_) => (
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "the body is larger than 1 MiB",
                )
                    .into_response(),
                Err(rejection) => rejection.into_response(),
            }
        }
        _ => (
            StatusCode::NOT_FOUND,
            "the flags are at any path that ends in /client/features\n",
        )
            .into_response(),
    }
}
