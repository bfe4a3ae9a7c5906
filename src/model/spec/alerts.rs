//! Which Prometheus alerts judge a resource's trials.

use super::{Findings, syntax};
use crate::api::{AlertsSpec, Labels, OnFailure};
use crate::model::config::OperatorConfig;
use serde_json::Value;
use std::sync::Arc;

const FIELD: &str = "spec.reload.alerts";
const MAX_LABELS: usize = 16;
const MAX_VALUE_BYTES: usize = 256;

#[derive(Debug, PartialEq)]
pub struct AlertSelector {
    labels: Labels,
    /// The PromQL selector for the series of these alerts.
    pub series: Arc<str>,
}

impl AlertSelector {
    /// Builds the PromQL selector.
    /// The label names have been checked already, and the values are quoted as JSON, which is valid PromQL too.
    fn new(namespace: &str, labels: Labels) -> Self {
        let matchers = labels
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()));
        let matchers = matchers.chain([("namespace", namespace)]);
        let matchers: String = matchers
            .map(|(name, value)| format!("{name}={},", Value::from(value)))
            .collect();
        // Alerts of these severities report no harm, and our own fire because of a trial.
        let harmful = if labels.contains_key("severity") {
            ""
        } else {
            r#"severity!~"none|info","#
        };
        let series = format!(r#"ALERTS{{{matchers}{harmful}alertname!~"Glff.*"}}"#).into();
        Self { labels, series }
    }

    /// True if one alert could match both selectors.
    pub fn overlaps(&self, other: &Self) -> bool {
        let agrees = |(name, value)| other.labels.get(name).is_none_or(|theirs| theirs == value);
        self.labels.iter().all(agrees)
    }
}

fn label_name(name: &str) -> Result<(), String> {
    let is_a_name = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.len() <= 128
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    syntax::require(
        is_a_name,
        "must be a Prometheus label's name: up to 128 letters, digits and underscores, with no digit first",
    )?;
    syntax::require(
        !name.starts_with("__") && !["namespace", "alertstate"].contains(&name),
        "is ours to set: only this namespace's alerts count, once they fire; remove it",
    )
}

pub fn check(
    spec: AlertsSpec,
    namespace: &str,
    on_failure: Option<OnFailure>,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> Option<AlertSelector> {
    let labels = spec.match_labels.unwrap_or_default();
    let field = format!("{FIELD}.matchLabels");
    if labels.len() > MAX_LABELS {
        findings.deny(
            &field,
            format!(
                "Too many: {}: must have at most {MAX_LABELS} labels",
                labels.len()
            ),
        );
    }
    for (name, value) in labels.iter().take(MAX_LABELS) {
        findings.parse(&field, name, label_name);
        if value.len() > MAX_VALUE_BYTES {
            findings.invalid(
                &field,
                value,
                format!("must have at most {MAX_VALUE_BYTES} bytes"),
            );
        }
    }
    let obstacle = if on_failure != Some(OnFailure::Revert) {
        "Forbidden: alerts judge only a trial; set spec.reload.onFailure to Revert, or remove this"
    } else if !operator.has_prometheus {
        "Forbidden: the operator has no Prometheus to ask; set prometheus.url in its chart (--prometheus-url), or remove this"
    } else {
        return Some(AlertSelector::new(namespace, labels));
    };
    findings.mend(FIELD, obstacle.into());
    None
}

#[cfg(test)]
mod tests {
    use crate::model::config::OperatorConfig;
    use crate::testing::{resource, resource_under};
    use serde_json::{Value, json};

    fn spec(labels: Value) -> Value {
        json!({"reload": {"strategy": "Native", "onFailure": "Revert", "alerts": {"matchLabels": labels}}})
    }

    #[test]
    fn a_value_stays_text_and_the_namespace_is_ours_to_set() {
        let resource = resource("a", spec(json!({"team": "x\"} or ALERTS{a=\"\\\n"})));
        assert_eq!(
            &*resource.alerts().unwrap().series,
            r#"ALERTS{team="x\"} or ALERTS{a=\"\\\n",namespace="team-dev",severity!~"none|info",alertname!~"Glff.*"}"#
        );
        assert_eq!(resource.reload().soak.as_secs(), 300);
    }

    #[test]
    fn what_could_widen_the_query_or_has_no_effect_is_denied() {
        let without = OperatorConfig {
            has_prometheus: false,
            ..OperatorConfig::default()
        };
        let mut cases: Vec<_> = [
            "namespace",
            "__name__",
            "alertstate",
            "a=\"b\",c",
            "app.kubernetes.io/name",
            "",
        ]
        .map(|name| {
            (
                resource("a", spec(json!({name: "b"}))),
                "matchLabels: Invalid value",
            )
        })
        .into();
        cases.push((resource("a", json!({"reload": {"alerts": {}}})), "Revert"));
        cases.push((
            resource_under(&without, "a", spec(json!({}))),
            "prometheus.url",
        ));
        for (resource, part) in cases {
            testbed::assert_has(&resource.findings.describe_errors(), &[part]);
            assert!(resource.alerts().is_none());
        }
    }
}
