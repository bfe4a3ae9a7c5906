//! The AdmissionReview that we send back.
//! We write our own because kube's type encodes a patch as an array of numbers, three times the size.

use crate::api::names;
use crate::model::spec::Findings;
use crate::text::{cut, printable};
use axum::http::{HeaderValue, header};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

/// The API server passes on 4,096 characters of warnings, and cuts each to 256 beyond that.
const MAX_WARNINGS: usize = 16;

pub struct Answer<'a> {
    uid: &'a str,
    warnings: &'a [String],
    patch: Option<&'a [u8]>,
    denial: Option<Value>,
}

impl<'a> Answer<'a> {
    pub fn allow(uid: &'a str, warnings: &'a [String]) -> Self {
        Self {
            uid,
            warnings,
            patch: None,
            denial: None,
        }
    }

    pub fn with_patch(self, patch: Option<&'a [u8]>) -> Self {
        Self { patch, ..self }
    }

    /// Turns the answer into a denial if there are errors. They go into both the causes and the message, because
    /// kubectl shows only the causes, and other clients only the message.
    pub fn unless_invalid(self, kind: &str, name: &str, findings: &Findings) -> Self {
        let causes = findings
            .errors
            .iter()
            .map(|error| json!({"reason": "FieldValueInvalid", "field": error.field, "message": error.message}));
        let denial = (!findings.errors.is_empty()).then(|| {
            let details = json!({"group": names::GROUP, "kind": kind, "name": name, "causes": causes.collect::<Value>()});
            json!({"status": "Failure", "code": 422, "reason": "Invalid", "message": findings.describe_errors(), "details": details})
        });
        Self { denial, ..self }
    }

    pub fn into_response(self) -> Response {
        let mut json =
            String::with_capacity(256 + self.patch.map_or(0, |patch| patch.len() * 4 / 3));
        json.push_str(
            r#"{"apiVersion":"admission.k8s.io/v1","kind":"AdmissionReview","response":{"uid":"#,
        );
        json.push_str(&serde_json::to_string(self.uid).unwrap_or_default());
        match self.denial {
            Some(status) => json.push_str(&format!(r#","allowed":false,"status":{status}"#)),
            None => json.push_str(r#","allowed":true"#),
        }
        if let Some(patch) = self.patch {
            json.push_str(r#","patchType":"JSONPatch","patch":""#);
            BASE64_STANDARD.encode_string(patch, &mut json);
            json.push('"');
        }
        if !self.warnings.is_empty() {
            let warnings: Value = self
                .warnings
                .iter()
                .take(MAX_WARNINGS)
                .map(|warning| cut(printable(warning), 256))
                .collect();
            json.push_str(&format!(r#","warnings":{warnings}"#));
        }
        json.push_str("}}");
        let mut response = Response::new(json.into());
        response.headers_mut().insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        );
        response
    }
}
