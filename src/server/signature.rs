//! Verifies GitLab's signed webhook deliveries, which follow the Standard Webhooks specification.

use aws_lc_rs::hmac;
use axum::http::HeaderMap;
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use subtle::ConstantTimeEq;

const TOLERANCE_SECONDS: u64 = 300;

/// Returns the signing key, or `None` if the token is not a signing token.
pub fn key_in(token: &str) -> Option<hmac::Key> {
    let bytes = BASE64_STANDARD
        .decode(token.strip_prefix("whsec_")?)
        .ok()
        .filter(|bytes| !bytes.is_empty())?;
    Some(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

/// The signatures in the headers of one delivery, not yet verified.
pub struct Signature {
    prefix: String,
    offered: Vec<Vec<u8>>,
}

impl Signature {
    /// Returns the signature, or `None` if the delivery is unsigned or its time is over five minutes from `now`.
    pub fn in_headers(headers: &HeaderMap, now: Timestamp) -> Option<Self> {
        let header = |name: &str| headers.get(name)?.to_str().ok();
        let sent = header("webhook-timestamp")?;
        let offered = header("webhook-signature")?
            .split(' ')
            .filter_map(|one| BASE64_STANDARD.decode(one.strip_prefix("v1,")?).ok());
        let signature = Self {
            prefix: format!("{}.{sent}.", header("webhook-id")?),
            offered: offered.collect(),
        };
        (now.as_second().abs_diff(sent.parse().ok()?) <= TOLERANCE_SECONDS).then_some(signature)
    }

    /// Starts the HMAC, to which the caller then feeds the body.
    pub fn start(&self, key: &hmac::Key) -> hmac::Context {
        let mut context = hmac::Context::with_key(key);
        context.update(self.prefix.as_bytes());
        context
    }

    pub fn matches(&self, context: hmac::Context) -> bool {
        let expected = context.sign();
        self.offered
            .iter()
            .any(|offered| offered.ct_eq(expected.as_ref()).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, mutated, seeded};
    use proptest::prelude::*;

    const SIGNED: &str = "v1,7pQGj+xZUVgTYlc8aPoGYfw/zdOW+b36csAshqdAFx0=";

    fn is_accepted(id: &str, sent: &str, signature: &str, body: &str, now: i64) -> bool {
        let key = key_in(&format!("whsec_{}", BASE64_STANDARD.encode([0; 32]))).unwrap();
        let headers = [
            ("webhook-id", id),
            ("webhook-timestamp", sent),
            ("webhook-signature", signature),
        ];
        let headers = headers
            .iter()
            .filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)))
            .collect();
        Signature::in_headers(&headers, at(now)).is_some_and(|signature| {
            let mut context = signature.start(&key);
            context.update(body.as_bytes());
            signature.matches(context)
        })
    }

    #[test]
    fn a_signature_covers_the_id_the_time_and_the_body_for_five_minutes() {
        assert!(is_accepted("a", "1", SIGNED, "{}", 301));
        assert!(is_accepted(
            "a",
            "1",
            &format!("v1,AAAA v2,x {SIGNED}"),
            "{}",
            -299
        ));
        assert!(!is_accepted("a", "1", SIGNED, "{}", 302));
        assert!(!is_accepted("b", "1", SIGNED, "{}", 1));
        assert!(!is_accepted("a", "2", SIGNED, "{}", 1));
        assert!(!is_accepted("a", "1", SIGNED, "{} ", 1));
        assert!(!is_accepted("a", "-9223372036854775808", SIGNED, "{}", 1));
    }

    proptest! {
        #![proptest_config(seeded(2000))]
        #[test]
        fn no_other_signature_passes(signature in prop_oneof![mutated(SIGNED), ".*"]) {
            prop_assert_eq!(is_accepted("a", "1", &signature, "{}", 1), signature.split(' ').any(|one| one == SIGNED));
        }
    }
}
