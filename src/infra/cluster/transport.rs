//! The connections to the API server.

use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::ConfigExt;

/// A connection keeps its largest read buffer for life. With hyper's own limit, a burst leaves megabytes in the watches.
const READ_BUFFER_BYTES: usize = 32 << 10;

/// kube's client with a limit on that buffer, which kube's builder does not offer.
pub fn client(config: kube::Config) -> kube::Result<kube::Client> {
    // Only that builder knows the kinds of proxy.
    if config.proxy_url.is_some() {
        return config.try_into();
    }
    let mut connector = TimeoutConnector::new(config.rustls_https_connector()?);
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_write_timeout(config.write_timeout);
    let http = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .http1_max_buf_size(READ_BUFFER_BYTES)
        .build(connector);
    let service = tower::ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(tower::BoxError::from)
        .service(http);
    Ok(kube::Client::new(service, config.default_namespace))
}
