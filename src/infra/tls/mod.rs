//! The certificate being served: from our own CA, or from files.

mod authority;
pub mod files;
pub mod own_ca;
mod registration;

use crate::infra::telemetry::Metrics;
use anyhow::Context;
use jiff::Timestamp;
use parking_lot::RwLock;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::{ServerConfig, crypto::aws_lc_rs, sign::CertifiedKey};
use std::sync::Arc;

pub struct Certificate {
    current: RwLock<Option<Arc<CertifiedKey>>>,
    metrics: Arc<Metrics>,
}

impl Certificate {
    pub fn new(metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            current: RwLock::default(),
            metrics,
        })
    }

    pub fn is_loaded(&self) -> bool {
        self.current.read().is_some()
    }

    /// Starts serving a new certificate. On an error, such as a key that does not fit it, the old one stays.
    fn replace(
        &self,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> anyhow::Result<()> {
        let (_, expiry) = validity(chain.first().context("there is no certificate")?)?;
        let key = CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider())
            .context("the key does not fit the certificate")?;
        *self.current.write() = Some(Arc::new(key));
        self.metrics.certificate_expiry.set(expiry.as_second());
        tracing::info!(%expiry, "serving a new certificate");
        Ok(())
    }

    pub fn server_config(self: Arc<Self>) -> Result<Arc<ServerConfig>, rustls::Error> {
        let builder = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let mut config = builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Arc::new(config))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        self.current.read().clone()
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Certificate")
    }
}

fn validity(der: &[u8]) -> anyhow::Result<(Timestamp, Timestamp)> {
    let (_, certificate) =
        x509_parser::parse_x509_certificate(der).context("the certificate cannot be read")?;
    let validity = certificate.validity();
    Ok((
        Timestamp::from_second(validity.not_before.timestamp())?,
        Timestamp::from_second(validity.not_after.timestamp())?,
    ))
}
