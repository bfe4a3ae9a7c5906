//! The three listeners' routes: admission, GitLab's hook, and the probes.

pub mod admin;
mod answer;
pub mod hook;
pub mod relay;
mod signature;
mod validate;

use crate::decide::inject;
use crate::decide::inject::review::Request;
use crate::infra::cluster::{Cluster, Watches};
use crate::infra::http::{Received, Rejection};
use crate::model::workload::Kind;
use crate::model::workload::view::Object;
use answer::Answer;
use axum::http::StatusCode;
use axum::{Router, body::Body, extract::State, response::Response, routing::post};
use std::{sync::Arc, time::Instant};

const MAX_REVIEW: usize = 8 << 20;

struct Admission {
    cluster: Cluster,
    watches: Arc<Watches>,
}

pub fn router(cluster: Cluster, watches: Arc<Watches>) -> Router {
    let routes = Router::new()
        .route("/mutate", post(mutate))
        .route("/validate", post(validate));
    routes.with_state(Arc::new(Admission { cluster, watches }))
}

impl Admission {
    async fn receive(&self, body: Body) -> Result<Received, Rejection> {
        let body = Received::read(body, MAX_REVIEW).await?;
        if self.watches.can_be_trusted() {
            Ok(body)
        } else {
            Err((
                StatusCode::SERVICE_UNAVAILABLE,
                "the caches are still filling, or the API server refuses this replica".into(),
            ))
        }
    }

    fn observe(&self, labels: [&str; 3], start: Instant) {
        self.cluster
            .metrics
            .admissions
            .with_label_values(&labels)
            .observe(start.elapsed().as_secs_f64());
    }

    /// Logs an answered review, and counts it.
    fn record<T>(
        &self,
        request: &Request<T>,
        labels: [&str; 3],
        why: impl FnOnce() -> String,
        start: Instant,
    ) {
        let [webhook, kind, outcome] = labels;
        tracing::debug!(
            kind,
            namespace = request.namespace(),
            name = request.name.as_deref(),
            uid = &*request.uid,
            dry_run = request.dry_run.filter(|is_dry| *is_dry),
            "{webhook}: {outcome}, {}",
            crate::text::printable(&why())
        );
        self.observe(labels, start);
    }

    fn malformed(&self, webhook: &str, start: Instant, error: &serde_json::Error) -> Rejection {
        self.observe([webhook, "unknown", "malformed"], start);
        (
            StatusCode::BAD_REQUEST,
            crate::text::cut(format!("the body is not an AdmissionReview: {error}"), 300),
        )
    }
}

/// This handler awaits nothing but the body, and never denies.
async fn mutate(
    State(admission): State<Arc<Admission>>,
    body: Body,
) -> Result<Response, Rejection> {
    let body = admission.receive(body).await?;
    let start = Instant::now();
    let text = body.text()?;
    let malformed = |error| admission.malformed("mutate", start, &error);
    let trimmed = inject::trim::without_bulk(text);
    let request = Request::<Object>::parse(&trimmed).map_err(malformed)?;
    let namespace = admission
        .cluster
        .index
        .read(request.namespace(), |namespace_index| {
            namespace_index.for_pods(inject::pods_in(&request))
        });
    let snapshot = admission.cluster.snapshot(&namespace);
    let mut mutation = inject::mutate(&request, text, snapshot);
    if mutation.needs_last_applied {
        mutation = inject::mutate(&Request::parse(text).map_err(malformed)?, text, snapshot);
    }
    let response = Answer::allow(&request.uid, &mutation.warnings)
        .with_patch(mutation.patch.json())
        .into_response();

    let kind =
        Kind::named(&request.kind.group, &request.kind.kind).map_or("unknown", |kind| kind.name);
    let outcome = if mutation.patch.json().is_some() {
        "patched"
    } else {
        "unchanged"
    };
    let why = || inject::explain(&request, text, snapshot);
    admission.record(&request, ["mutate", kind, outcome], why, start);
    Ok(response)
}

async fn validate(
    State(admission): State<Arc<Admission>>,
    body: Body,
) -> Result<Response, Rejection> {
    let body = admission.receive(body).await?;
    let start = Instant::now();
    let text = body.text()?;
    let request =
        Request::parse(text).map_err(|error| admission.malformed("validate", start, &error))?;
    let (kind, findings) = validate::verdict(&admission.cluster, &request, text).await;
    let name = request
        .object
        .as_ref()
        .map_or("", |object| &object.metadata.name);
    let warnings: Vec<_> = findings
        .warnings
        .iter()
        .map(|warning| warning.message.clone())
        .collect();
    let response = Answer::allow(&request.uid, &warnings)
        .unless_invalid(kind, name, &findings)
        .into_response();

    let outcome = if findings.errors.is_empty() {
        "allowed"
    } else {
        "denied"
    };
    // The messages can quote a spec, which may hold a token by mistake, so only the fields are named.
    let why = || {
        let fields: Vec<_> = findings.errors.iter().map(|error| &*error.field).collect();
        let (write, by) = (request.operation, request.field_manager());
        format!(
            "on {write:?} by {by:?}, with {} warnings and errors in {fields:?}",
            warnings.len()
        )
    };
    admission.record(&request, ["validate", kind, outcome], why, start);
    Ok(response)
}
