//! Decides which servers a client that carries a token trusts.

use reqwest::redirect::Policy;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use rustls_platform_verifier::Verifier;
use std::sync::Arc;

/// Follows redirects only within the origin, because reqwest would carry a token in a custom header to any host.
pub fn same_origin() -> Policy {
    Policy::custom(|attempt| match attempt.previous() {
        [first, rest @ ..] if rest.len() < 3 && first.origin() == attempt.url().origin() => {
            attempt.follow()
        }
        _ => attempt.stop(),
    })
}

pub fn config(bundle: &[CertificateDer]) -> Result<ClientConfig, Error> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let bundle: Vec<_> = bundle
        .iter()
        .map(|certificate| certificate.clone().into_owned())
        .collect();
    let trust = Trust {
        usual: Verifier::new_with_extra_roots(bundle.clone(), provider.clone())?,
        bundle,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust))
        .with_no_client_auth())
}

/// Trusts the system's roots and the bundle's. `openssl req -x509` labels a server's own certificate as a CA, which
/// rustls refuses. So a certificate that is itself in the bundle is checked only for its name and its dates.
#[derive(Debug)]
struct Trust {
    usual: Verifier,
    bundle: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.bundle.iter().any(|trusted| trusted == certificate) {
            return self
                .usual
                .verify_server_cert(certificate, intermediates, name, ocsp, now);
        }
        // The host must be among the certificate's alternative names, as its common name does not count.
        rustls::client::verify_server_name(&certificate.try_into()?, name)?;
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate)
            .map_err(|_| CertificateError::BadEncoding)?;
        let validity =
            parsed.validity().not_before.timestamp()..=parsed.validity().not_after.timestamp();
        if !i64::try_from(now.as_secs()).is_ok_and(|now| validity.contains(&now)) {
            return Err(CertificateError::Expired.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual
            .verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual
            .verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
