//! The least that a webhook can do: axum, rustls, and one scan of the review for its uid, and the fixed patch in `PATCH`.

use axum::{
    Router, body::Bytes, http::header::CONTENT_TYPE, response::IntoResponse, routing::post,
};
use axum_server::accept::NoDelayAcceptor;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
use serde::Deserialize;

#[derive(Deserialize)]
struct Review<'a> {
    #[serde(borrow)]
    request: Request<'a>,
}

#[derive(Deserialize)]
struct Request<'a> {
    uid: &'a str,
}

fn answer(body: &[u8], patch: &str) -> impl IntoResponse + use<> {
    let uid = serde_json::from_slice::<Review>(body).map_or("", |review| review.request.uid);
    let head = r#"{"apiVersion":"admission.k8s.io/v1","kind":"AdmissionReview","response":{"allowed":true,"uid":""#;
    (
        [(CONTENT_TYPE, "application/json")],
        [head, uid, "\"", patch, "}}"].concat(),
    )
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let patch: &str = format!(
        r#","patchType":"JSONPatch","patch":"{}""#,
        std::env::var("PATCH")?
    )
    .leak();
    let app = Router::new().route(
        "/mutate",
        post(async move |body: Bytes| answer(&body, patch)),
    );
    let acceptor = RustlsAcceptor::new(RustlsConfig::from_pem_file("tls.crt", "tls.key").await?)
        .acceptor(NoDelayAcceptor::new());
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], std::env::var("PORT")?.parse()?));
    Ok(axum_server::bind(address)
        .acceptor(acceptor)
        .serve(app.into_make_service())
        .await?)
}
