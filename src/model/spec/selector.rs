//! Label selectors, checked as Kubernetes checks them.

use super::{Findings, syntax};
use crate::api::{Metadata, SelectorSpec, names};
use crate::model::pool;
use crate::model::selector::{Requirement, Selector};
use crate::text::quoted;
use serde_json::Value;

fn has_no_value(label: &str) -> String {
    format!(
        "Required value: label {} has none, and without it the selector would match more; give it one, or \"\"",
        quoted(label)
    )
}

/// Finds labels with no value in the last-applied annotation. `kubectl apply` drops such a label before it sends the
/// object, but leaves it there. What is stored has worked so far, so this is a fault only where it is new.
pub fn check_last_applied(
    metadata: &Metadata,
    selector: &SelectorSpec,
    field: &str,
    findings: &mut Findings,
) {
    let manifest = metadata
        .annotations
        .get(names::LAST_APPLIED)
        .filter(|manifest| manifest.contains("null"));
    let manifest: Value = manifest
        .and_then(|manifest| serde_json::from_str(manifest).ok())
        .unwrap_or_default();
    let written = field.split(['.', '[']).fold(&manifest, |parent, step| {
        match step.strip_suffix(']').map(str::parse::<usize>) {
            Some(Ok(index)) => &parent[index],
            _ => &parent[step],
        }
    });
    for (label, value) in written["matchLabels"].as_object().into_iter().flatten() {
        if value.is_null()
            && !selector
                .match_labels
                .as_ref()
                .is_some_and(|labels| labels.contains_key(label))
        {
            findings.mend(format!("{field}.matchLabels"), has_no_value(label));
        }
    }
}

pub fn check(selector: &SelectorSpec, field: &str, findings: &mut Findings) -> Selector {
    for key in selector.unknown.keys() {
        let key = crate::text::cut(crate::text::printable(key), 80);
        findings.deny(
            format!("{field}.{key}"),
            "unknown field; labels go under matchLabels",
        );
    }
    let mut requirements = Vec::new();
    for (key, value) in selector.match_labels.iter().flatten() {
        let field = format!("{field}.matchLabels");
        findings.parse(&field, key, syntax::label_key);
        let Some(value) = value else {
            findings.deny(field, has_no_value(key));
            continue;
        };
        findings.parse(&field, value, syntax::label_value);
        requirements.push(Requirement {
            key: pool::share(key[..].into()),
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
            key: pool::share(expression.key[..].into()),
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
