//! The least that a relay can do: axum, and the bytes of the file in `FILE`.

use axum::serve::ListenerExt;
use axum::{Router, body::Bytes, http::header::CONTENT_TYPE, routing::get};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let body = Bytes::from(std::fs::read(std::env::var("FILE")?)?);
    let answer = async move || ([(CONTENT_TYPE, "application/json")], body);
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], std::env::var("PORT")?.parse()?));
    let listener = tokio::net::TcpListener::bind(address).await?;
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let app = Router::new().route("/client/features", get(answer));
    Ok(axum::serve(listener, app).await?)
}
