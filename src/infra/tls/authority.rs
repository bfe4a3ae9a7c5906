//! Our own CA as its Secret holds it, and when to replace it. The time is passed in.

use super::validity;
use jiff::{SignedDuration, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

const CA_LIFE: SignedDuration = SignedDuration::from_hours(365 * 24);
const CA_RENEWAL: SignedDuration = SignedDuration::from_hours(90 * 24);
const LEAF_LIFE: SignedDuration = SignedDuration::from_hours(60 * 24);
pub const LEAF_RENEWAL: SignedDuration = SignedDuration::from_hours(30 * 24);
/// Certificates start this early, for clocks that are behind ours.
const SKEW: SignedDuration = SignedDuration::from_hours(1);
/// How long earlier CAs stay trusted, so that every replica has time to move on.
const OVERLAP: SignedDuration = SignedDuration::from_hours(1);
const END_OF_CERTIFICATE: &str = "-----END CERTIFICATE-----\n";

/// Our CA. All three fields are PEM.
#[derive(Clone, Default, PartialEq)]
pub struct Authority {
    pub certificate: String,
    pub key: String,
    /// Earlier CAs that a replica may still be serving under.
    pub previous: String,
}

impl Authority {
    /// Returns what should be stored in place of `self`, if anything. `trusted` holds the CAs in use right now.
    pub fn successor(&self, trusted: &str, now: Timestamp) -> anyhow::Result<Option<Self>> {
        Ok(match self.validity() {
            Some((start, end)) if now < end - CA_RENEWAL => {
                let overlap_is_over = !self.previous.is_empty() && now > start + SKEW + OVERLAP;
                overlap_is_over.then(|| Self {
                    previous: String::new(),
                    ..self.clone()
                })
            }
            _ => Some(Self::generate(&[&self.certificate, trusted].concat(), now)?),
        })
    }

    /// Returns when the CA's validity starts and ends, or `None` if it cannot sign.
    fn validity(&self) -> Option<(Timestamp, Timestamp)> {
        let certificate = CertificateDer::from_pem_slice(self.certificate.as_bytes()).ok()?;
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).ok()?;
        let span = validity(&certificate).ok()?;
        rustls::sign::CertifiedKey::from_der(
            vec![certificate],
            key,
            &rustls::crypto::aws_lc_rs::default_provider(),
        )
        .ok()
        .map(|_| span)
    }

    fn generate(trusted: &str, now: Timestamp) -> anyhow::Result<Self> {
        let mut params = params(
            &format!("glff CA {:08x}", fastrand::u32(..)),
            Vec::new(),
            now,
            CA_LIFE,
        )?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![
            KeyUsagePurpose::KeyCertSign,
            KeyUsagePurpose::DigitalSignature,
        ];
        let key = KeyPair::generate()?;
        let mut previous = Vec::new();
        for pem in trusted.split_inclusive(END_OF_CERTIFICATE) {
            if previous.len() < 3
                && !previous.contains(&pem)
                && CertificateDer::from_pem_slice(pem.as_bytes()).is_ok()
            {
                previous.push(pem);
            }
        }
        Ok(Self {
            certificate: params.self_signed(&key)?.pem(),
            key: key.serialize_pem(),
            previous: previous.concat(),
        })
    }

    pub fn bundle(&self) -> String {
        [&*self.certificate, &self.previous].concat()
    }

    pub fn issue(
        &self,
        names: &[String],
        now: Timestamp,
    ) -> anyhow::Result<(CertificateDer<'static>, PrivateKeyDer<'static>)> {
        let mut params = params("glff", names.into(), now, LEAF_LIFE)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?;
        let key = KeyPair::generate()?;
        Ok((params.signed_by(&key, &issuer)?.into(), key.into()))
    }
}

fn params(
    common_name: &str,
    names: Vec<String>,
    now: Timestamp,
    life: SignedDuration,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.not_before = time::OffsetDateTime::from_unix_timestamp((now - SKEW).as_second())?;
    params.not_after = time::OffsetDateTime::from_unix_timestamp((now + life).as_second())?;
    Ok(params)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ca_is_replaced_well_before_it_expires_and_overlaps_with_the_next() {
        let hour = |hours: i64| crate::testing::at(1_800_000_000 + hours * 3600);
        let first = Authority::default()
            .successor("", hour(0))
            .unwrap()
            .unwrap();
        assert!(
            first.previous.is_empty() && first.successor("", hour(270 * 24)).unwrap().is_none()
        );

        let second = first
            .successor(&first.bundle(), hour(280 * 24))
            .unwrap()
            .unwrap();
        assert_eq!(
            second.bundle(),
            [&*second.certificate, &first.certificate].concat()
        );
        assert!(second.successor("", hour(280 * 24)).unwrap().is_none());

        let settled = second.successor("", hour(280 * 24 + 2)).unwrap().unwrap();
        assert_eq!(settled.bundle(), second.certificate);
    }

    #[test]
    fn a_ca_with_the_wrong_key_is_replaced() {
        let now = Timestamp::now();
        let [one, other] = [(); 2].map(|()| Authority::generate("", now).unwrap());
        assert!(
            Authority {
                key: other.key,
                ..one
            }
            .successor("", now)
            .unwrap()
            .is_some()
        );
    }
}
