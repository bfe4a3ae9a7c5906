//! Label selectors, checked and compiled. kube's own neither checks them nor matches borrowed labels.

use super::{Findings, syntax};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;

/// Empty matches everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(Box<[Requirement]>);

#[derive(Clone, Debug, PartialEq)]
struct Requirement {
    key: Box<str>,
    /// Empty stands for any value.
    values: Box<[Box<str>]>,
    negated: bool,
}

impl Selector {
    pub fn check(selector: &LabelSelector, field: &str, findings: &mut Findings) -> Self {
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
        Self(requirements.into())
    }

    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().all(
            |Requirement {
                 key,
                 values,
                 negated,
             }| {
                label(key).is_some_and(|found| {
                    values.is_empty() || values.iter().any(|value| **value == *found)
                }) != *negated
            },
        )
    }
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
            let selector = Selector::check(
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
