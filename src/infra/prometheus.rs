//! Asks Prometheus which alerts are pending or firing.

use super::{response::read_at_most, trust};
use crate::api::{Labels, names};
use crate::decide::workloads::QUERY_TIME;
use crate::model::alert::{Alert, IDENTIFYING_LABELS};
use anyhow::Context;
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, de::IgnoredAny};
use std::path::PathBuf;
use url::{Url, form_urlencoded};

/// The largest answer that we read. It holds about 2,000 alerts, whose hashes still fit into an annotation.
const MAX_BYTES: usize = 256 << 10;

pub struct Prometheus {
    http: reqwest::Client,
    url: Url,
    /// The token's file is read for each call, as a projected token is replaced every hour.
    token_file: Option<PathBuf>,
}

impl Prometheus {
    pub fn new(
        base: &Url,
        token_file: Option<PathBuf>,
        headers: HeaderMap,
        ca_bundle: &[CertificateDer],
    ) -> anyhow::Result<Self> {
        let mut url = base.clone();
        url.set_path(&format!(
            "{}/api/v1/query",
            base.path().trim_end_matches('/')
        ));
        let http = reqwest::Client::builder()
            .user_agent(names::USER_AGENT)
            .default_headers(headers)
            .timeout(QUERY_TIME)
            .redirect(trust::same_origin())
            // Any proxy in the environment is meant for GitLab.
            .no_proxy()
            .tls_backend_preconfigured(trust::config(ca_bundle)?)
            .build()?;
        let prometheus = Self {
            http,
            url,
            token_file,
        };
        prometheus
            .token()
            .context("correct --prometheus-token-file")?;
        Ok(prometheus)
    }

    fn token(&self) -> anyhow::Result<Option<String>> {
        let text = self
            .token_file
            .as_ref()
            .map(std::fs::read_to_string)
            .transpose();
        Ok(text
            .context("the token's file cannot be read")?
            .map(|text| text.trim().into()))
    }

    /// Returns the alerts that match `series`. An error's own text names neither the address nor anything of the
    /// answer, so tenants may see it. Its causes are for the log.
    pub async fn alerts(&self, series: &str) -> anyhow::Result<Vec<Alert>> {
        let query = format!(
            "count by (alertstate, {}) ({series})",
            IDENTIFYING_LABELS.join(", ")
        );
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("query", &query)
            .finish();
        let mut request = self
            .http
            .post(self.url.clone())
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        if let Some(token) = self.token()? {
            request = request.bearer_auth(token);
        }
        let response = request.body(form).send().await.map_err(of_transport)?;
        let status = response.status().as_u16();
        anyhow::ensure!(status == 200, "its status is {status}");
        let body = read_at_most(response, MAX_BYTES)
            .await
            .map_err(of_transport)?
            .with_context(|| format!("its answer is larger than {} kB", MAX_BYTES >> 10))?;
        let (alerts, is_partial) = parse(&body).context("its answer is no list of alerts")?;
        anyhow::ensure!(!is_partial, "it has answered only in part");
        Ok(alerts)
    }
}

fn of_transport(error: reqwest::Error) -> anyhow::Error {
    let cause = if error.is_timeout() {
        "it takes too long"
    } else {
        "the connection fails"
    };
    anyhow::Error::new(error).context(cause)
}

/// Also returns whether the answer is partial, which Thanos tells by a warning and VictoriaMetrics by a field.
fn parse(body: &[u8]) -> Option<(Vec<Alert>, bool)> {
    #[derive(Deserialize)]
    #[serde(tag = "status", rename_all = "camelCase")]
    enum Answer {
        Success {
            data: Data,
            warnings: Option<Vec<IgnoredAny>>,
            #[serde(default, rename = "isPartial")]
            is_partial: bool,
        },
    }
    #[derive(Deserialize)]
    #[serde(tag = "resultType", rename_all = "camelCase")]
    enum Data {
        Vector { result: Vec<Series> },
    }
    #[derive(Deserialize)]
    struct Series {
        metric: Labels,
    }
    let Answer::Success {
        data: Data::Vector { result },
        warnings,
        is_partial,
    } = serde_json::from_slice(body).ok()?;
    let mut alerts: Vec<_> = result
        .iter()
        .map(|series| Alert::new(&series.metric))
        .collect::<Option<_>>()?;
    // Prometheus's order is arbitrary, and every leader has to name the same alert.
    alerts.sort_by(|one, other| one.name.cmp(&other.name));
    Some((
        alerts,
        is_partial || warnings.is_some_and(|warnings| !warnings.is_empty()),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn answer(metrics: &[Value]) -> Value {
        let result: Vec<_> = metrics
            .iter()
            .map(|metric| json!({"metric": metric, "value": [1, "1"]}))
            .collect();
        json!({"status": "success", "infos": ["slow"], "data": {"resultType": "vector", "result": result}})
    }

    #[test]
    fn an_alert_is_the_same_in_another_pod_and_another_in_another_service() {
        let of = |service, pod, state| json!({"alertname": "Errors", "service": service, "pod": pod, "alertstate": state});
        let body = answer(&[
            of("web", "1", "pending"),
            of("web", "2", "firing"),
            of("worker", "1", "firing"),
        ]);
        let (alerts, _) = parse(body.to_string().as_bytes()).unwrap();
        assert!(alerts[0].id == alerts[1].id && alerts[1].id != alerts[2].id);
        assert_eq!(
            (&*alerts[0].name, alerts[0].is_firing, alerts[1].is_firing),
            ("Errors (service web)", false, true)
        );
    }

    #[test]
    fn a_critical_alert_is_not_its_twin_of_another_severity_or_cluster() {
        let of = |severity, cluster| json!({"alertname": "Errors", "severity": severity, "cluster": cluster, "alertstate": "firing"});
        let body = answer(&[
            of("warning", "eu"),
            of("critical", "eu"),
            of("critical", "us"),
        ]);
        let (alerts, _) = parse(body.to_string().as_bytes()).unwrap();
        let ids: std::collections::BTreeSet<_> = alerts.iter().map(|alert| alert.id).collect();
        assert_eq!(ids.len(), 3);
    }

    #[test]
    fn a_warning_makes_an_answer_partial() {
        for (more, is_partial) in [
            (json!({}), false),
            (json!({"warnings": [], "isPartial": false}), false),
            (
                json!({"warnings": ["no StoreAPIs matched for this query"]}),
                true,
            ),
            (json!({"isPartial": true}), true),
        ] {
            let body = crate::testing::merged(answer(&[]), more).to_string();
            assert_eq!(parse(body.as_bytes()), Some((Vec::new(), is_partial)));
        }
    }

    #[test]
    fn nonsense_is_not_taken_for_no_alerts() {
        let changed = |patch| crate::testing::merged(answer(&[]), patch);
        for body in [
            json!({}),
            json!("<html>"),
            answer(&[json!({"alertstate": "firing"})]),
            changed(json!({"status": "error"})),
            changed(json!({"data": {"resultType": "matrix"}})),
            changed(json!({"data": {"result": null}})),
        ] {
            assert_eq!(parse(body.to_string().as_bytes()), None, "{body}");
        }
    }
}
