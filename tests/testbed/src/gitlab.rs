//! A stand-in for GitLab's feature flags API. It shares no type with the client, so that it can catch the client's mistakes.

use crate::{RUNTIME, free_port, tools::short_hash};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use futures::StreamExt;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use tokio_util::task::AbortOnDropHandle;

pub const TOKEN: &str = "glpat-stand-in-0000";
pub const INSTANCE_ID: &str = "glffct-stand-in-0000";
pub const PROJECT: u64 = 1217;
/// In the bodies of errors, and never to be seen anywhere else.
pub const BODY_MARK: &str = "text-of-a-response-body";

#[derive(Clone, Debug)]
pub enum Fault {
    Hang,
    Reset,
    Trickle,
    Status(u16),
    Answer(u16, &'static str),
    /// 429, with this `Retry-After`.
    RateLimit(u64),
    /// 200, with this body.
    Body(String),
    Oversized,
    EndlessPages,
    /// To the same route at this origin.
    Redirect(String),
    OnPage(usize, Box<Fault>),
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub project: String,
    pub page: usize,
    pub token: Option<String>,
    /// Mimir's header, for when this stands in for Prometheus.
    pub tenant: Option<String>,
    pub status: u16,
    pub at: Instant,
}

#[derive(Default)]
pub struct Project {
    pub path: String,
    /// Paths that it has moved from.
    pub old_paths: Vec<String>,
    pub flags: BTreeMap<String, Value>,
}

type Edit = Box<dyn FnOnce(&mut Project) + Send>;

#[derive(Default)]
pub struct Data {
    pub projects: BTreeMap<u64, Project>,
    /// Each with the projects that it can see, or `None` for all.
    pub tokens: BTreeMap<String, Option<Vec<u64>>>,
    /// The date on which a token expires. One that has none here may not ask.
    pub expiries: BTreeMap<String, String>,
    pub expiry_requests: usize,
    pub fault: Option<Fault>,
    /// Runs once, between a first page and a second.
    pub between_pages: Option<Edit>,
    pub seen: Vec<Seen>,
    /// How long each page of flags takes.
    pub delay: Duration,
    /// How many requests for flags it allows in how many seconds. Its periods follow the clock, as GitLab's do.
    pub rate_limit: Option<(u64, u64)>,
    /// When the present period ends, and the requests in it.
    counted: (u64, u64),
    base: String,
}

pub struct GitLab {
    pub url: String,
    /// The PEM of its private CA, if it serves TLS.
    pub ca: Option<String>,
    data: Arc<Mutex<Data>>,
    _server: AbortOnDropHandle<std::io::Result<()>>,
}

/// A flag as the API gives it, with one strategy.
pub fn flag(name: &str, active: bool, scope: &str, strategy: &str, parameters: Value) -> Value {
    json!({
        "name": name, "description": null, "active": active, "version": "new_version_flag", "scopes": [],
        "created_at": "2024-05-01T09:30:00.123Z", "updated_at": "2024-05-01T09:30:00.123Z",
        "strategies": [{"id": 1, "name": strategy, "parameters": parameters, "user_list": null, "scopes": [{"id": 1, "environment_scope": scope}]}],
    })
}

/// The body of a feature flag event. It claims that the flag is off, which nobody should believe.
pub fn event(project: u64) -> String {
    let project = json!({"id": project, "path_with_namespace": format!("team/app-{project}")});
    json!({"object_kind": "feature_flag", "project": project, "object_attributes": {"id": 1, "name": "new_ui", "active": false}}).to_string()
}

impl Project {
    /// For everyone in `dev`.
    pub fn set(&mut self, name: &str, active: bool) {
        self.flags
            .insert(name.into(), flag(name, active, "dev", "default", json!({})));
    }
}

impl GitLab {
    /// An active flag in `dev`, with this strategy. `parameters` is a user list's content too.
    pub fn set_strategy(&self, name: &str, strategy: &str, parameters: Value) {
        let mut flag = flag(name, true, "dev", strategy, parameters.clone());
        if strategy == "gitlabUserList" {
            flag["strategies"][0]["parameters"] = json!({});
            flag["strategies"][0]["user_list"] = parameters;
        }
        self.project(PROJECT, |project| project.flags.insert(name.into(), flag));
    }

    pub fn start() -> Self {
        Self::start_on("127.0.0.1")
    }

    /// For the node's cluster, whose Pods have a loopback of their own.
    pub fn start_on(address: &str) -> Self {
        Self::serve("http", address, "", None, |listener, app| {
            RUNTIME.spawn(async {
                axum_server::from_tcp(listener)?
                    .serve(app.into_make_service())
                    .await
            })
        })
    }

    /// Under a sub-path, with a certificate from a private CA.
    pub fn start_private() -> Self {
        let mut params = rcgen::CertificateParams::default();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, "private CA");
        let ca = rcgen::CertifiedIssuer::self_signed(params, rcgen::KeyPair::generate().unwrap())
            .unwrap();
        let key = rcgen::KeyPair::generate().unwrap();
        let leaf = rcgen::CertificateParams::new(["127.0.0.1".into()])
            .unwrap()
            .signed_by(&key, &ca)
            .unwrap();
        Self::start_tls(leaf.pem(), key.serialize_pem(), ca.pem())
    }

    /// Each is PEM.
    pub fn start_tls(certificate: String, key: String, ca: String) -> Self {
        Self::serve(
            "https",
            "127.0.0.1",
            "/gitlab",
            Some(ca),
            |listener, app| {
                RUNTIME.spawn(async move {
                    let tls = axum_server::tls_rustls::RustlsConfig::from_pem(
                        certificate.into(),
                        key.into(),
                    )
                    .await?;
                    axum_server::from_tcp_rustls(listener, tls)?
                        .serve(app.into_make_service())
                        .await
                })
            },
        )
    }

    fn serve(
        scheme: &str,
        address: &str,
        sub_path: &str,
        ca: Option<String>,
        run: impl FnOnce(
            std::net::TcpListener,
            axum::Router,
        ) -> tokio::task::JoinHandle<std::io::Result<()>>,
    ) -> Self {
        let listener = std::net::TcpListener::bind((address, free_port())).unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("{scheme}://{}{sub_path}", listener.local_addr().unwrap());
        let data = Arc::new(Mutex::new(Data {
            tokens: [(TOKEN.into(), None)].into(),
            base: url.clone(),
            ..Data::default()
        }));
        let route = format!("{sub_path}/api/v4/projects/{{id}}/feature_flags");
        let app = axum::Router::new()
            .route(&route, axum::routing::get(list_flags))
            .route(&format!("{route}/{{name}}"), axum::routing::put(toggle))
            .route(
                &format!("{sub_path}/api/v4/personal_access_tokens/self"),
                axum::routing::get(describe_token),
            )
            .route(
                &format!("{sub_path}/api/v4/feature_flags/unleash/{{id}}/client/features"),
                axum::routing::get(unleash_features),
            )
            .route(
                &format!("{sub_path}/api/v1/query"),
                axum::routing::post(fail_a_query),
            )
            .with_state(data.clone());
        Self {
            url,
            ca,
            data,
            _server: AbortOnDropHandle::new(run(listener, app)),
        }
    }

    pub fn data(&self) -> MutexGuard<'_, Data> {
        self.data.lock().unwrap()
    }

    /// Creates it if need be, at the path `team/app-<id>`.
    pub fn project<T>(&self, id: u64, edit: impl FnOnce(&mut Project) -> T) -> T {
        edit(self.data().projects.entry(id).or_insert_with(|| Project {
            path: format!("team/app-{id}"),
            ..Project::default()
        }))
    }

    pub fn set(&self, name: &str, active: bool) {
        self.project(PROJECT, |project| project.set(name, active));
    }

    pub fn fail(&self, fault: impl Into<Option<Fault>>) {
        self.data().fault = fault.into();
    }

    pub fn requests(&self) -> usize {
        self.data().seen.len()
    }

    pub fn requests_for(&self, project: u64) -> usize {
        self.data()
            .seen
            .iter()
            .filter(|seen| seen.project == project.to_string())
            .count()
    }

    pub fn wait_for_requests(&self, more: usize) {
        let goal = self.requests() + more;
        crate::wait_until("requests to GitLab", || self.requests() >= goal);
    }
}

fn respond(status: u16, headers: &[(&str, String)], body: impl Into<Body>) -> Response {
    headers
        .iter()
        .fold(
            Response::builder().status(status),
            |response, (name, value)| response.header(*name, value),
        )
        .body(body.into())
        .unwrap()
}

fn error(status: u16) -> Response {
    respond(
        status,
        &[("content-type", "application/json".into())],
        json!({"message": format!("{status} {BODY_MARK}")}).to_string(),
    )
}

async fn describe_token(State(data): State<Arc<Mutex<Data>>>, request: Request) -> Response {
    let mut data = data.lock().unwrap();
    data.expiry_requests += 1;
    match data
        .expiries
        .get(request.headers()["private-token"].to_str().unwrap())
    {
        Some(date) => respond(
            200,
            &[],
            json!({"id": 1, "name": "flags", "active": true, "expires_at": date}).to_string(),
        ),
        None => error(403),
    }
}

async fn toggle(
    State(data): State<Arc<Mutex<Data>>>,
    axum::extract::Path((project, name)): axum::extract::Path<(u64, String)>,
    headers: axum::http::HeaderMap,
    form: String,
) -> Response {
    let mut data = data.lock().unwrap();
    if headers
        .get("private-token")
        .is_none_or(|token| token != TOKEN)
    {
        return error(401);
    }
    match data
        .projects
        .get_mut(&project)
        .and_then(|project| project.flags.get_mut(&name))
    {
        Some(flag) => {
            flag["active"] = (form == "active=true").into();
            respond(200, &[], flag.to_string())
        }
        None => error(404),
    }
}

/// What GitLab answers an SDK, whose application name is the environment. Only `*` is a wildcard here.
async fn unleash_features(
    State(data): State<Arc<Mutex<Data>>>,
    axum::extract::Path(project): axum::extract::Path<u64>,
    headers: axum::http::HeaderMap,
) -> Response {
    if headers["unleash-instanceid"] != INSTANCE_ID {
        return error(401);
    }
    let environment = headers["unleash-appname"].to_str().unwrap();
    let applies = |strategy: &&Value| {
        let is_it = |scope: &Value| {
            scope["environment_scope"] == "*" || scope["environment_scope"] == environment
        };
        crate::items(&strategy["scopes"]).iter().any(is_it)
    };
    let as_served = |strategy: &Value| match strategy["name"].as_str() {
        Some("gitlabUserList") => {
            json!({"name": "userWithId", "parameters": {"userIds": strategy["user_list"]["user_xids"]}})
        }
        name => json!({"name": name, "parameters": strategy["parameters"]}),
    };
    let feature = |flag: &Value| {
        let strategies: Vec<_> = crate::items(&flag["strategies"])
            .iter()
            .filter(applies)
            .map(as_served)
            .collect();
        (!strategies.is_empty()).then(
            || json!({"name": flag["name"], "enabled": flag["active"], "strategies": strategies}),
        )
    };
    let features: Value = data.lock().unwrap().projects[&project]
        .flags
        .values()
        .filter_map(feature)
        .collect();
    respond(
        200,
        &[("content-type", "application/json".into())],
        json!({"version": 1, "features": features}).to_string(),
    )
}

/// Its faults serve for a Prometheus in trouble too.
async fn fail_a_query(State(data): State<Arc<Mutex<Data>>>, request: Request) -> Response {
    let header = |name| Some(request.headers().get(name)?.to_str().unwrap().to_owned());
    let seen = Seen {
        project: String::new(),
        page: 1,
        token: header("authorization"),
        tenant: header("x-scope-orgid"),
        status: 0,
        at: Instant::now(),
    };
    let mut data = data.lock().unwrap();
    let response = data
        .fault
        .as_ref()
        .and_then(|fault| misbehave(fault, &seen, request.uri()));
    data.seen.push(seen);
    response.unwrap_or_else(|| error(404))
}

async fn list_flags(
    State(data): State<Arc<Mutex<Data>>>,
    axum::extract::Path(project): axum::extract::Path<String>,
    request: Request,
) -> Response {
    let delay = data.lock().unwrap().delay;
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    let number = |name: &str| {
        request
            .uri()
            .query()?
            .split('&')
            .find_map(|pair| pair.strip_prefix(name)?.parse().ok())
    };
    let header = |name: &str| {
        request
            .headers()
            .get(name)
            .map(|value| value.to_str().unwrap().to_owned())
    };
    let page = number("page=").unwrap_or(1);
    let per_page = number("per_page=").unwrap_or(20).min(100);
    let mut seen = Seen {
        project,
        page,
        token: header("private-token"),
        tenant: None,
        status: 0,
        at: Instant::now(),
    };
    let mut data = data.lock().unwrap();
    let response = data
        .fault
        .as_ref()
        .and_then(|fault| misbehave(fault, &seen, request.uri()));
    let mut response =
        response.unwrap_or_else(|| data.answer(&seen, per_page, header("if-none-match")));
    if let Some((remaining, reset)) = data.count_request() {
        if remaining.is_none() {
            response = error(429);
        }
        let headers = response.headers_mut();
        headers.insert("ratelimit-remaining", remaining.unwrap_or(0).into());
        headers.insert("ratelimit-reset", reset.into());
    }
    seen.status = response.status().as_u16();
    data.seen.push(seen);
    response
}

fn misbehave(fault: &Fault, seen: &Seen, uri: &axum::http::Uri) -> Option<Response> {
    let chunk = |text| Ok::<_, std::io::Error>(text);
    let start = || futures::stream::iter([chunk("[")]);
    Some(match fault {
        Fault::Hang => respond(
            200,
            &[],
            Body::from_stream(futures::stream::pending::<std::io::Result<&str>>()),
        ),
        Fault::Reset => respond(
            200,
            &[],
            Body::from_stream(start().chain(futures::stream::iter([Err(
                std::io::ErrorKind::ConnectionReset.into(),
            )]))),
        ),
        Fault::Trickle => {
            let drip = futures::stream::repeat(()).then(move |()| async move {
                tokio::time::sleep(Duration::from_millis(200)).await;
                chunk(" ")
            });
            respond(200, &[], Body::from_stream(start().chain(drip)))
        }
        Fault::Status(status) => error(*status),
        Fault::Answer(status, body) => respond(*status, &[], *body),
        Fault::RateLimit(seconds) => {
            respond(429, &[("retry-after", seconds.to_string())], BODY_MARK)
        }
        Fault::Body(body) => respond(200, &[], body.clone()),
        Fault::Oversized => respond(200, &[], format!("[{}]", " ".repeat(9 << 20))),
        Fault::EndlessPages => {
            let flags: Value = (0..100)
                .map(|n| json!({"name": format!("endless_{}_{n}", seen.page), "active": true}))
                .collect();
            respond(
                200,
                &[("x-next-page", (seen.page + 1).to_string())],
                flags.to_string(),
            )
        }
        Fault::Redirect(origin) => {
            respond(302, &[("location", format!("{origin}{uri}"))], BODY_MARK)
        }
        Fault::OnPage(page, fault) => {
            return misbehave(fault, seen, uri).filter(|_| *page == seen.page);
        }
    })
}

impl Data {
    /// Returns what is left of the limit, or `None` if this request is over it, and when it resets.
    fn count_request(&mut self) -> Option<(Option<u64>, u64)> {
        let (requests, seconds) = self.rate_limit?;
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let reset = (now / seconds + 1) * seconds;
        self.counted = (
            reset,
            1 + if self.counted.0 == reset {
                self.counted.1
            } else {
                0
            },
        );
        Some((requests.checked_sub(self.counted.1), reset))
    }

    fn answer(&mut self, seen: &Seen, per_page: usize, if_none_match: Option<String>) -> Response {
        // Without a token the caller is anonymous, and sees no private project.
        let Some(token) = &seen.token else {
            return error(404);
        };
        let Some(visible) = self.tokens.get(token) else {
            return error(401);
        };
        let wanted = seen.project.to_lowercase();
        let page = seen.page;
        let mut projects = self
            .projects
            .iter_mut()
            .filter(|(id, _)| visible.as_ref().is_none_or(|visible| visible.contains(id)));
        let is_wanted = |id: u64, project: &Project| {
            id.to_string() == wanted
                || project.path == wanted
                || project.old_paths.contains(&wanted)
        };
        let Some((id, project)) = projects.find(|(id, project)| is_wanted(**id, project)) else {
            return error(404);
        };
        if project.old_paths.contains(&wanted) {
            let location = format!(
                "{}/api/v4/projects/{id}/feature_flags?per_page={per_page}&page={page}",
                self.base
            );
            return respond(
                301,
                &[("location", location)],
                "This resource has been moved permanently",
            );
        }
        if let Some(edit) = self.between_pages.take_if(|_| page == 2) {
            edit(project);
        }

        let body = serde_json::to_string(
            &project
                .flags
                .values()
                .skip((page - 1) * per_page)
                .take(per_page)
                .collect::<Vec<_>>(),
        )
        .unwrap();
        let total = project.flags.len();
        let etag = format!("W/\"{}\"", short_hash(body.as_bytes()));
        let headers = [
            ("etag", etag.clone()),
            ("x-page", page.to_string()),
            ("x-per-page", per_page.to_string()),
            (
                "x-next-page",
                if page * per_page < total {
                    (page + 1).to_string()
                } else {
                    String::new()
                },
            ),
            ("x-total", total.to_string()),
            ("x-total-pages", total.div_ceil(per_page).max(1).to_string()),
        ];
        if if_none_match == Some(etag) {
            respond(304, &headers, "")
        } else {
            respond(200, &headers, body)
        }
    }
}
