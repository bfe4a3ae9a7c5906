//! Stands between the operator and the API server, and delays, throttles, drops and refuses calls.

use crate::{RUNTIME, free_port};
use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use serde_json::json;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    /// With its query.
    pub path: String,
    pub at: Instant,
}

impl Call {
    pub fn is_watch(&self) -> bool {
        self.path.contains("watch=true")
    }

    pub fn lists(&self, collection: &str) -> bool {
        self.path.starts_with(&format!("{collection}?limit="))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    /// The API server answers at once, and the answer is held back.
    Delay(Duration),
    /// 429, with this many seconds in `Retry-After`.
    Throttle(u64),
    Refuse(u16),
    /// The call is carried out, and the connection breaks before its answer.
    LoseAnswer,
    Hang,
    /// A watch that is accepted, and brings nothing.
    Silence,
}

type Rule = Box<dyn FnMut(&Call) -> Option<Trouble> + Send>;

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    calls: Vec<Call>,
    watches: CancellationToken,
    bytes: Arc<AtomicUsize>,
}

pub struct Proxy {
    pub(crate) url: String,
    state: Arc<Mutex<State>>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub(crate) fn start(server: &str, trusted: reqwest::Certificate) -> Self {
        let port = free_port();
        let listener = RUNTIME
            .block_on(tokio::net::TcpListener::bind(("127.0.0.1", port)))
            .unwrap();
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([trusted])
            .build()
            .unwrap();
        let state = Arc::<Mutex<State>>::default();
        let (shared, server) = (state.clone(), server.to_owned());
        let handle = move |method: Method, uri: Uri, mut headers: HeaderMap, body: Bytes| {
            let call = Call {
                method: method.clone(),
                path: uri.to_string(),
                at: Instant::now(),
            };
            let mut state = shared.lock().unwrap();
            let trouble = state.rule.as_mut().and_then(|rule| rule(&call));
            let end = if call.is_watch() {
                state.watches.clone()
            } else {
                CancellationToken::new()
            };
            state.calls.push(call);
            headers.remove(header::HOST);
            answer(
                client
                    .request(method, format!("{server}{uri}"))
                    .headers(headers)
                    .body(body),
                trouble,
                end,
                state.bytes.clone(),
            )
        };
        let task = RUNTIME.spawn(async {
            axum::serve(listener, axum::Router::new().fallback(handle))
                .await
                .unwrap()
        });
        Self {
            url: format!("http://127.0.0.1:{port}"),
            state,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn set_rule(&self, rule: impl FnMut(&Call) -> Option<Trouble> + Send + 'static) {
        self.state.lock().unwrap().rule = Some(Box::new(rule));
    }

    /// Breaks the connection of every open watch.
    pub fn cut_watches(&self) {
        std::mem::take(&mut self.state.lock().unwrap().watches).cancel();
    }

    /// Of the bodies of all answers so far.
    pub fn bytes(&self) -> usize {
        self.state.lock().unwrap().bytes.load(Relaxed)
    }

    pub fn calls(&self, is_wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        self.state
            .lock()
            .unwrap()
            .calls
            .iter()
            .filter(|call| is_wanted(call))
            .cloned()
            .collect()
    }
}

fn broken() -> impl futures::Stream<Item = std::io::Result<Bytes>> {
    futures::stream::iter([Err(std::io::ErrorKind::ConnectionReset.into())])
}

fn status(code: u16, retry_after: Option<u64>) -> Response {
    let body = json!({"kind": "Status", "status": "Failure", "code": code, "reason": "Proxy", "message": format!("the proxy answers {code}")});
    let mut response = (StatusCode::from_u16(code).unwrap(), body.to_string()).into_response();
    response
        .headers_mut()
        .extend(retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
    response
}

async fn answer(
    request: reqwest::RequestBuilder,
    trouble: Option<Trouble>,
    end: CancellationToken,
    bytes: Arc<AtomicUsize>,
) -> Response {
    match trouble {
        Some(Trouble::Throttle(seconds)) => return status(429, Some(seconds)),
        Some(Trouble::Refuse(code)) => return status(code, None),
        Some(Trouble::Hang) => std::future::pending().await,
        Some(Trouble::Silence) => {
            return Body::from_stream(
                futures::stream::once(end.cancelled_owned()).flat_map(|()| broken()),
            )
            .into_response();
        }
        _ => {}
    }
    let answer = request.send().await;
    if let Some(Trouble::Delay(delay)) = trouble {
        tokio::time::sleep(delay).await;
    }
    let (Ok(answer), false) = (answer, matches!(trouble, Some(Trouble::LoseAnswer))) else {
        return Body::from_stream(broken()).into_response();
    };
    let code = answer.status();
    let chunks = futures::stream::unfold((answer, end), |(mut answer, end)| async move {
        let chunk = match end.run_until_cancelled(answer.chunk()).await {
            Some(chunk) => chunk.transpose()?.map_err(std::io::Error::other),
            None => Err(std::io::ErrorKind::ConnectionReset.into()),
        };
        Some((chunk, (answer, end)))
    });
    let chunks = chunks.inspect(move |chunk| {
        bytes.fetch_add(chunk.as_ref().map_or(0, Bytes::len), Relaxed);
    });
    (code, Body::from_stream(chunks)).into_response()
}
