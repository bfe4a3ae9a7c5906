//! Which GitLab environment a resource is in.

use super::ANY_ENVIRONMENT;
use crate::api::{Labels, names};

pub const WILDCARD_WARNING: &str =
    "no environment was found, so a flag that is on anywhere is on here; set spec.environmentScope";

const BUILT_IN: [(&str, &str); 11] = [
    ("dev", "dev"),
    ("development", "dev"),
    ("test", "tst"),
    ("tst", "tst"),
    ("stage", "stg"),
    ("stg", "stg"),
    ("draft", "dft"),
    ("dft", "dft"),
    ("prod", "prd"),
    ("prd", "prd"),
    ("production", "prd"),
];

/// The built-in keywords, with a store's laid over them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keywords(pub Labels);

impl Keywords {
    fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        let kept = BUILT_IN
            .into_iter()
            .filter(|(word, _)| !self.0.keys().any(|own| own.eq_ignore_ascii_case(word)));
        let own = self
            .0
            .iter()
            .map(|(word, scope)| (word.as_str(), scope.as_str()));
        kept.map(|(word, scope)| -> (&str, &str) { (word, scope) })
            .chain(own)
    }

    pub fn scope_of(&self, word: &str) -> Option<&str> {
        self.entries()
            .find(|(keyword, _)| keyword.eq_ignore_ascii_case(word))
            .map(|(_, scope)| scope)
    }

    /// Each scope once, in the table's order.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        let first = |(at, (_, scope)): &(usize, (&str, &str))| {
            !self.entries().take(*at).any(|(_, seen)| seen == *scope)
        };
        self.entries()
            .enumerate()
            .filter(first)
            .map(|(_, (_, scope))| scope)
    }

    fn last_in(&self, name: &str) -> Option<&str> {
        segments_from_right(name).find_map(|segment| self.scope_of(segment))
    }
}

fn segments_from_right(name: &str) -> impl Iterator<Item = &str> {
    name.rsplit(['-', '_', '.'])
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
pub enum Source {
    Spec,
    EnvironmentLabel,
    DeploymentEnvironmentLabel,
    TrackingId,
    NamespaceName,
    InstanceLabel,
    ResourceName,
    OperatorDefault,
    Wildcard,
}

#[derive(Debug, PartialEq)]
pub struct Environment {
    pub scope: String,
    pub source: Source,
}

/// Everything that can name the environment.
#[derive(Clone, Copy)]
pub struct Clues<'a> {
    pub spec: Option<&'a str>,
    pub namespace: &'a str,
    pub namespace_labels: &'a Labels,
    pub tracking_id: Option<&'a str>,
    pub instance: Option<&'a str>,
    pub resource: &'a str,
    pub operator_default: Option<&'a str>,
}

pub fn resolve(clues: Clues, keywords: &Keywords) -> Environment {
    let label = |name: &str| clues.namespace_labels.get(name).map(String::as_str);
    let deployment = label(names::DEPLOYMENT_ENVIRONMENT_LABEL)
        .map(|word| keywords.scope_of(word).unwrap_or(word));
    let application = clues.tracking_id.and_then(|id| id.split(':').next());
    let instance_end = clues
        .instance
        .and_then(|instance| segments_from_right(instance).next());
    let steps = [
        (Source::Spec, clues.spec),
        (Source::EnvironmentLabel, label(names::ENVIRONMENT_LABEL)),
        (Source::DeploymentEnvironmentLabel, deployment),
        (
            Source::TrackingId,
            application.and_then(|name| keywords.last_in(name)),
        ),
        (Source::NamespaceName, keywords.last_in(clues.namespace)),
        (
            Source::InstanceLabel,
            instance_end.and_then(|word| keywords.scope_of(word)),
        ),
        (Source::ResourceName, keywords.last_in(clues.resource)),
        (Source::OperatorDefault, clues.operator_default),
    ];
    let answer = |(source, scope)| {
        Option::filter(scope, |scope| !matches!(*scope, "" | ANY_ENVIRONMENT)).zip(Some(source))
    };
    let (scope, source) = steps
        .into_iter()
        .find_map(answer)
        .unwrap_or((ANY_ENVIRONMENT, Source::Wildcard));
    Environment {
        scope: scope.into(),
        source,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(pairs: &[(&str, &str)]) -> Labels {
        pairs
            .iter()
            .map(|&(key, value)| (key.into(), value.into()))
            .collect()
    }

    fn none(namespace_labels: &Labels) -> Clues<'_> {
        let namespace = "docs";
        let resource = "portal";
        Clues {
            spec: None,
            namespace,
            namespace_labels,
            tracking_id: None,
            instance: None,
            resource,
            operator_default: None,
        }
    }

    #[test]
    fn the_first_step_with_an_answer_decides() {
        let both = labels(&[
            (names::ENVIRONMENT_LABEL, "Prod"),
            (names::DEPLOYMENT_ENVIRONMENT_LABEL, "Test"),
        ]);
        let second = labels(&[(names::DEPLOYMENT_ENVIRONMENT_LABEL, "Test")]);
        let empty = labels(&[]);
        let mut clues = Clues {
            spec: Some("Production"),
            namespace: "tbd-test-frontend-stg",
            namespace_labels: &both,
            tracking_id: Some("dev_docs-draft-x:/Namespace:/a-prod"),
            instance: Some("docs.production"),
            resource: "docs-dev-portal-ff",
            operator_default: Some("lab"),
        };
        let expect = |clues: Clues, scope: &str, source| {
            assert_eq!(
                resolve(clues, &Keywords::default()),
                Environment {
                    scope: scope.into(),
                    source
                }
            );
        };
        expect(clues, "Production", Source::Spec);
        clues.spec = Some("*");
        expect(clues, "Prod", Source::EnvironmentLabel);
        clues.spec = Some("");
        clues.namespace_labels = &second;
        expect(clues, "tst", Source::DeploymentEnvironmentLabel);
        clues.namespace_labels = &empty;
        expect(clues, "dft", Source::TrackingId);
        clues.tracking_id = Some("docs:/Namespace:/a-prod");
        expect(clues, "stg", Source::NamespaceName);
        clues.namespace = "devops";
        expect(clues, "prd", Source::InstanceLabel);
        clues.instance = Some("prod-docs");
        expect(clues, "dev", Source::ResourceName);
        clues.resource = "portal";
        expect(clues, "lab", Source::OperatorDefault);
        clues.operator_default = None;
        expect(clues, "*", Source::Wildcard);
    }

    #[test]
    fn keywords_match_in_any_case() {
        for (scope, words) in [
            ("dev", "dev Development"),
            ("tst", "TEST tst"),
            ("stg", "stage stg"),
            ("dft", "draft dft"),
            ("prd", "prod prd PRODUCTION"),
        ] {
            assert!(
                words
                    .split(' ')
                    .all(|word| Keywords::default().scope_of(word) == Some(scope)),
                "{words}"
            );
        }
        assert_eq!(Keywords::default().scope_of("staging"), None);
    }

    #[test]
    fn a_deployment_environment_that_is_no_keyword_stays_as_written() {
        let namespace = labels(&[(names::DEPLOYMENT_ENVIRONMENT_LABEL, "Lab")]);
        assert_eq!(resolve(none(&namespace), &Keywords::default()).scope, "Lab");
    }

    #[test]
    fn a_stores_keywords_lie_over_the_table() {
        let keywords = Keywords(labels(&[("Production", "production"), ("qa", "qa")]));
        let empty = labels(&[]);
        for (namespace, scope) in [
            ("a-production", "production"),
            ("a_qa", "qa"),
            ("a.prod", "prd"),
        ] {
            assert_eq!(
                resolve(
                    Clues {
                        namespace,
                        ..none(&empty)
                    },
                    &keywords
                )
                .scope,
                scope
            );
        }
        assert_eq!(
            keywords.scopes().collect::<Vec<_>>(),
            ["dev", "tst", "stg", "dft", "prd", "production", "qa"]
        );
    }
}
