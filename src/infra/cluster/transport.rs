//! The connections to the API server.

use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::ConfigExt;
use std::time::Duration;

/// A connection keeps its largest read buffer for life. With hyper's own limit, a burst leaves megabytes in the watches.
const READ_BUFFER_BYTES: usize = 32 << 10;

/// Pings find a dead HTTP/2 connection long before its watches end.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// The API server may send this much on one HTTP/2 connection before we have read it.
const WINDOW_BYTES: u32 = 256 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    /// Each call has a connection to itself, so a long list delays no write.
    Http1,
    /// All calls share one connection if the server agrees, so thousands of watches take little memory.
    Http2,
}

/// Builds kube's client with a choice of protocol and limits on its buffers, which kube's builder does not offer.
pub fn client(config: kube::Config, protocol: Protocol) -> kube::Result<kube::Client> {
    // Only that builder knows the kinds of proxy.
    if config.proxy_url.is_some() {
        return config.try_into();
    }
    let mut tls = hyper_rustls::HttpsConnectorBuilder::new()
        .with_tls_config(config.rustls_client_config()?)
        .https_or_http();
    if let Some(name) = config.tls_server_name.clone() {
        let name = rustls::pki_types::ServerName::try_from(name)
            .map_err(|error| kube::Error::Service(error.into()))?;
        tls = tls.with_server_name_resolver(hyper_rustls::FixedServerNameResolver::new(name));
    }
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(protocol == Protocol::Http2);
    let mut connector = TimeoutConnector::new(match protocol {
        Protocol::Http1 => tls.enable_http1().wrap_connector(tcp),
        Protocol::Http2 => tls.enable_all_versions().wrap_connector(tcp),
    });
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_write_timeout(config.write_timeout);
    let http = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .timer(TokioTimer::new())
        .http1_max_buf_size(READ_BUFFER_BYTES)
        .http2_keep_alive_interval(PING_INTERVAL)
        .http2_initial_stream_window_size(WINDOW_BYTES / 2)
        .http2_initial_connection_window_size(WINDOW_BYTES)
        .build(connector);
    let service = tower::ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(tower::BoxError::from)
        .service(http);
    Ok(kube::Client::new(service, config.default_namespace))
}
