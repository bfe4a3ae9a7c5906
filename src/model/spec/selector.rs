//! Label selectors, checked as Kubernetes checks them.

use super::{Findings, syntax};
use crate::model::selector::{Requirement, Selector};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;

pub fn check(selector: &LabelSelector, field: &str, findings: &mut Findings) -> Selector {
    let mut requirements = Vec::new();
    for (key, value) in selector.match_labels.iter().flatten() {
        let field = format!("{field}.matchLabels");
        findings.parse(&field, key, syntax::label_key);
        findings.parse(&field, value, syntax::label_value);
        requirements.push(Requirement {
            key: key[..].into(),
            values: [value[..].into()].into(),
            negated: false,
        });
    }
    for (at, expression) in selector.match_expressions.iter().flatten().enumerate() {
        let field = |name: &str| format!("{field}.matchExpressions[{at}].{name}");
        let operator = expression.operator.as_str();
        let values = expression.values.as_deref().unwrap_or_default();
        findings.parse(&field("key"), &expression.key, syntax::label_key);
        match (operator, values.is_empty()) {
            ("In" | "NotIn", false) | ("Exists" | "DoesNotExist", true) => {}
            ("In" | "NotIn", true) => findings.deny(
                field("values"),
                format!("Required value: {operator} needs values"),
            ),
            ("Exists" | "DoesNotExist", false) => {
                findings.deny(
                    field("values"),
                    format!("Forbidden: {operator} takes no values"),
                );
            }
            _ => findings.invalid(
                field("operator"),
                operator,
                "must be In, NotIn, Exists or DoesNotExist",
            ),
        }
        for value in values {
            findings.parse(&field("values"), value, syntax::label_value);
        }
        requirements.push(Requirement {
            key: expression.key[..].into(),
            values: values.iter().map(|value| value[..].into()).collect(),
            negated: matches!(operator, "NotIn" | "DoesNotExist"),
        });
    }
    Selector(requirements.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn all_four_operators_match_as_in_kubernetes() {
        for (operator, values, expected) in [
            ("In", json!(["a"]), [true, false, false]),
            ("NotIn", json!(["a"]), [false, true, true]),
            ("Exists", json!([]), [true, true, false]),
            ("DoesNotExist", json!(null), [false, false, true]),
        ] {
            let selector = json!({"matchExpressions": [{"key": "app", "operator": operator, "values": values}]});
            let selector = check(
                &serde_json::from_value(selector).unwrap(),
                "",
                &mut Findings::default(),
            );
            assert_eq!(
                [Some("a"), Some("b"), None].map(|label| selector.matches(|_| label)),
                expected,
                "{operator}"
            );
        }
    }
}
