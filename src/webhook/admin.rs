//! `/healthz`, `/readyz` and `/metrics`.

use crate::cluster::watch::Watches;
use crate::http::Shutdown;
use crate::leader::Leadership;
use crate::telemetry::Metrics;
use crate::tls::Certificate;
use axum::http::{StatusCode, header};
use axum::{Router, extract::State, response::IntoResponse, routing::get};
use std::sync::{Arc, atomic::Ordering::Relaxed};

pub struct Admin {
    pub metrics: Arc<Metrics>,
    pub watches: Arc<Watches>,
    pub leadership: Arc<Leadership>,
    pub certificate: Arc<Certificate>,
    pub shutdown: Shutdown,
}

impl Admin {
    pub fn router(self) -> Router {
        let routes = Router::new().route("/healthz", get(healthz)).route("/readyz", get(readyz));
        routes.route("/metrics", get(metrics)).with_state(Arc::new(self))
    }
}

fn first_failure(checks: &[(bool, &'static str)]) -> (StatusCode, &'static str) {
    let failure = checks.iter().find(|(passes, _)| !passes);
    failure.map_or((StatusCode::OK, "ok\n"), |(_, why)| (StatusCode::SERVICE_UNAVAILABLE, why))
}

async fn healthz(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    first_failure(&[(admin.watches.are_alive(), "a watch hangs\n")])
}

async fn readyz(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    first_failure(&[
        (!admin.shutdown.announced.load(Relaxed), "stopping\n"),
        (admin.watches.are_ready(), "the caches are not full, or one is out of date\n"),
        (admin.certificate.is_loaded(), "there is no certificate yet\n"),
    ])
}

async fn metrics(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    // With thousands of resources this takes milliseconds, which admissions on this thread should not wait for.
    let render = move || {
        let mut text = admin.metrics.render();
        admin.leadership.syncer().inspect(|syncer| syncer.write_series(&mut text));
        text
    };
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], tokio::task::spawn_blocking(render).await.unwrap_or_default())
}
