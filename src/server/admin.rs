//! `/healthz`, `/readyz` and `/metrics`.

use crate::controllers::leader::Leadership;
use crate::infra::cluster::{Watches, served::ServedNamespaces};
use crate::infra::http::Shutdown;
use crate::infra::telemetry::Metrics;
use crate::infra::tls::Certificate;
use axum::http::{StatusCode, header};
use axum::{Router, body::Body, extract::State, response::IntoResponse, routing::get};
use futures::stream;
use std::convert::Infallible;
use std::sync::{Arc, atomic::Ordering::Relaxed};

pub struct Admin {
    pub metrics: Arc<Metrics>,
    pub watches: Arc<Watches>,
    pub served: Arc<ServedNamespaces>,
    pub leadership: Arc<Leadership>,
    pub certificate: Arc<Certificate>,
    pub shutdown: Shutdown,
}

impl Admin {
    pub fn router(self) -> Router {
        let routes = Router::new()
            .route("/healthz", get(healthz))
            .route("/readyz", get(readyz));
        routes
            .route("/metrics", get(metrics))
            .with_state(Arc::new(self))
    }
}

fn first_failure(checks: &[(bool, &'static str)]) -> (StatusCode, &'static str) {
    let failure = checks.iter().find(|(passes, _)| !passes);
    failure.map_or((StatusCode::OK, "ok\n"), |(_, why)| {
        (StatusCode::SERVICE_UNAVAILABLE, why)
    })
}

async fn healthz(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    first_failure(&[(
        admin.watches.are_alive(),
        "a watch hangs, or the API server no longer accepts our token\n",
    )])
}

async fn readyz(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    first_failure(&[
        (!admin.shutdown.announced.load(Relaxed), "stopping\n"),
        (
            admin.watches.are_ready() && admin.served.have_started(),
            "the caches are not full, or cannot be kept up to date\n",
        ),
        (
            admin.certificate.is_loaded(),
            "there is no certificate yet\n",
        ),
    ])
}

/// Only the leader, which runs the controllers, reports on resources.
async fn metrics(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    for (namespace, is_served) in admin.served.states() {
        admin
            .metrics
            .served
            .with_label_values(&[namespace])
            .set(is_served.into());
    }
    let controllers = admin.leadership.controllers().into_iter();
    let of_resources = controllers.flat_map(|controllers| controllers.secrets.scrape());
    let texts = std::iter::once(admin.metrics.render()).chain(of_resources);
    let body = Body::from_stream(stream::iter(texts.map(Ok::<_, Infallible>)));
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], body)
}
