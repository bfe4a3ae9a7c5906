//! Works out which GitLab environment a resource is in.

use super::ANY_ENVIRONMENT;
use super::{Flag, scope_matches};
use crate::api::{EnvironmentNames, Labels, Warning, names};
use crate::text::quoted;

const WILDCARD_WARNING: &str =
    "no environment was found, so a flag that is on anywhere is on here; set spec.environmentScope";

/// The spellings of one environment.
struct Row {
    keywords: &'static [&'static str],
    short: &'static str,
    full: &'static str,
}

const PRODUCTION: Row = Row {
    keywords: &["prod", "prd", "production"],
    short: "prd",
    full: "production",
};
const BUILT_IN: [Row; 5] = [
    Row {
        keywords: &["dev", "development"],
        short: "dev",
        full: "development",
    },
    Row {
        keywords: &["test", "tst"],
        short: "tst",
        full: "test",
    },
    Row {
        keywords: &["stage", "stg", STAGING],
        short: "stg",
        full: STAGING,
    },
    Row {
        keywords: &["draft", "dft"],
        short: "dft",
        full: "draft",
    },
    PRODUCTION,
];
/// With short names, `staging` is a keyword only where nothing else decides, so that it never changes the scope of a
/// resource that has one.
const STAGING: &str = "staging";

impl Row {
    fn has(&self, word: &str) -> bool {
        self.keywords
            .iter()
            .any(|keyword| keyword.eq_ignore_ascii_case(word))
    }
}

/// The table from keywords to scopes: the built-in entries, overridden by a store's own.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keywords {
    pub names: EnvironmentNames,
    pub own: Labels,
}

impl Keywords {
    fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        let is_full = self.names == EnvironmentNames::Full;
        let built_in = BUILT_IN.iter().flat_map(move |row| {
            let scope = if is_full { row.full } else { row.short };
            row.keywords.iter().map(move |keyword| (*keyword, scope))
        });
        let kept = built_in.filter(move |(word, _)| {
            (is_full || *word != STAGING)
                && !self.own.keys().any(|own| own.eq_ignore_ascii_case(word))
        });
        kept.chain(
            self.own
                .iter()
                .map(|(word, scope)| (word.as_str(), scope.as_str())),
        )
    }

    pub fn scope_of(&self, word: &str) -> Option<&str> {
        self.entries()
            .find(|(keyword, _)| keyword.eq_ignore_ascii_case(word))
            .map(|(_, scope)| scope)
    }

    /// Returns each scope once, in the table's order.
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

#[derive(Clone, Debug, PartialEq)]
pub struct Environment {
    pub scope: Box<str>,
    pub source: Source,
}

pub struct Resolution {
    pub environment: Environment,
    /// A warning if the environment may be wrong.
    pub doubt: Option<Warning>,
}

/// Everything that can name the environment.
#[derive(Clone, Copy)]
pub struct EnvironmentHints<'a> {
    pub spec: Option<&'a str>,
    pub namespace: &'a str,
    pub namespace_labels: &'a Labels,
    pub tracking_id: Option<&'a str>,
    pub instance: Option<&'a str>,
    pub resource: &'a str,
    pub operator_default: Option<&'a str>,
    /// The environment that was found last time, under the same spec.
    pub previous: Option<&'a Environment>,
}

impl<'a> EnvironmentHints<'a> {
    /// Returns the name that this source searches for keywords, or `None` if it has no such name.
    fn name(self, source: Source) -> Option<&'a str> {
        match source {
            Source::TrackingId => self.tracking_id?.split(':').next(),
            Source::NamespaceName => Some(self.namespace),
            Source::InstanceLabel => self.instance,
            Source::ResourceName => Some(self.resource),
            _ => None,
        }
    }

    fn first_answer(self, keywords: &Keywords) -> Option<Environment> {
        let label = |name: &str| self.namespace_labels.get(name).map(String::as_str);
        let deployment = label(names::DEPLOYMENT_ENVIRONMENT_LABEL)
            .map(|word| keywords.scope_of(word).unwrap_or(word));
        let instance_end = self
            .instance
            .and_then(|instance| segments_from_right(instance).next());
        let in_name = |source| {
            (
                source,
                self.name(source).and_then(|name| keywords.last_in(name)),
            )
        };
        let steps = [
            (Source::Spec, self.spec),
            (Source::EnvironmentLabel, label(names::ENVIRONMENT_LABEL)),
            (Source::DeploymentEnvironmentLabel, deployment),
            in_name(Source::TrackingId),
            in_name(Source::NamespaceName),
            (
                Source::InstanceLabel,
                instance_end.and_then(|word| keywords.scope_of(word)),
            ),
            in_name(Source::ResourceName),
            (Source::OperatorDefault, self.operator_default),
        ];
        steps.into_iter().find_map(|(source, scope)| match scope? {
            "" | ANY_ENVIRONMENT => None,
            scope => Some(Environment {
                scope: scope.into(),
                source,
            }),
        })
    }
}

pub fn resolve(hints: EnvironmentHints, keywords: &Keywords) -> Resolution {
    let only_staging = || Keywords {
        own: [(STAGING.into(), STAGING.into())].into(),
        ..keywords.clone()
    };
    let decided = hints.first_answer(keywords);
    let previous = hints
        .previous
        .filter(|previous| previous.source != Source::Wildcard && decided.is_none());
    match (
        decided.or_else(|| hints.first_answer(&only_staging())),
        previous,
    ) {
        (found, Some(previous))
            if found
                .as_ref()
                .is_none_or(|found| found.scope != previous.scope) =>
        {
            let Environment { scope, source } = previous;
            let message = format!(
                "nothing names the environment any more, so it stays {scope} until the spec changes; restore what {source:?} read, or set spec.environmentScope"
            );
            Resolution {
                environment: previous.clone(),
                doubt: Some(Warning::new("EnvironmentLost", message)),
            }
        }
        (Some(environment), _) => {
            let doubt = hints
                .name(environment.source)
                .and_then(|name| ambiguity(name, &environment.scope, keywords));
            Resolution { environment, doubt }
        }
        (None, _) => Resolution {
            environment: Environment {
                scope: ANY_ENVIRONMENT.into(),
                source: Source::Wildcard,
            },
            doubt: Some(Warning::new("WildcardEnvironment", WILDCARD_WARNING)),
        },
    }
}

/// Returns a warning if `name` has a production keyword that lost to another keyword, or that won although it follows
/// `pre` or `non`.
fn ambiguity(name: &str, scope: &str, keywords: &Keywords) -> Option<Warning> {
    let is_production = |word: &str| {
        PRODUCTION.has(word)
            || keywords
                .scope_of(word)
                .is_some_and(|scope| PRODUCTION.has(scope))
    };
    let mut segments =
        segments_from_right(name).skip_while(|segment| keywords.scope_of(segment).is_none());
    let is_doubtful = if is_production(segments.next()?) {
        segments.next().is_some_and(|before| {
            ["pre", "non"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(before))
        })
    } else {
        segments.any(is_production)
    };
    let message = format!(
        "{} is read as {scope}, but could mean another environment; set spec.environmentScope, or the namespace's label {}",
        quoted(name),
        names::ENVIRONMENT_LABEL
    );
    is_doubtful.then(|| Warning::new("AmbiguousEnvironment", message))
}

/// Returns another spelling of `environment` that flags use as a scope, or `None` if some scope other than `*` matches
/// `environment` itself.
pub fn other_spelling<'a>(
    environment: &str,
    flags: impl IntoIterator<Item = &'a Flag>,
) -> Option<&'a str> {
    let row = BUILT_IN.iter().find(|row| row.has(environment));
    let mut other = None;
    for rule in flags
        .into_iter()
        .flat_map(|flag| flag.rules.iter())
        .filter(|rule| &*rule.scope != ANY_ENVIRONMENT)
    {
        if scope_matches(&rule.scope, environment) {
            return None;
        }
        let lower = rule.scope.to_ascii_lowercase();
        let mut spellings = row.iter().flat_map(|row| row.keywords.iter());
        if scope_matches(&lower, &environment.to_ascii_lowercase())
            || spellings.any(|word| scope_matches(&lower, word))
        {
            other = other.max(Some(&*rule.scope));
        }
    }
    other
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

    fn none(namespace_labels: &Labels) -> EnvironmentHints<'_> {
        let namespace = "docs";
        let resource = "portal";
        EnvironmentHints {
            spec: None,
            namespace,
            namespace_labels,
            tracking_id: None,
            instance: None,
            resource,
            operator_default: None,
            previous: None,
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
        let mut hints = EnvironmentHints {
            spec: Some("Production"),
            namespace: "tbd-test-frontend-stg",
            namespace_labels: &both,
            tracking_id: Some("dev_docs-draft-x:/Namespace:/a-prod"),
            instance: Some("docs.production"),
            resource: "docs-dev-portal-ff",
            operator_default: Some("lab"),
            previous: None,
        };
        let expect = |hints: EnvironmentHints, scope: &str, source| {
            assert_eq!(
                resolve(hints, &Keywords::default()).environment,
                Environment {
                    scope: scope.into(),
                    source
                }
            );
        };
        expect(hints, "Production", Source::Spec);
        hints.spec = Some("*");
        expect(hints, "Prod", Source::EnvironmentLabel);
        hints.spec = Some("");
        hints.namespace_labels = &second;
        expect(hints, "tst", Source::DeploymentEnvironmentLabel);
        hints.namespace_labels = &empty;
        expect(hints, "dft", Source::TrackingId);
        hints.tracking_id = Some("docs:/Namespace:/a-prod");
        expect(hints, "stg", Source::NamespaceName);
        hints.namespace = "devops";
        expect(hints, "prd", Source::InstanceLabel);
        hints.instance = Some("prod-docs");
        expect(hints, "dev", Source::ResourceName);
        hints.resource = "portal";
        expect(hints, "lab", Source::OperatorDefault);
        hints.operator_default = None;
        expect(hints, "*", Source::Wildcard);
    }

    fn scope_and_doubt(hints: EnvironmentHints, names: EnvironmentNames) -> String {
        let Resolution { environment, doubt } = resolve(
            hints,
            &Keywords {
                names,
                ..Keywords::default()
            },
        );
        format!(
            "{} {}",
            environment.scope,
            doubt.map(|doubt| doubt.reason).unwrap_or_default()
        )
        .trim()
        .into()
    }

    #[test]
    fn names_give_a_scope_and_a_doubtful_one_is_never_silent() {
        let empty = labels(&[]);
        for (namespace, short, full) in [
            ("production", "prd", "production"),
            ("shop-Dev", "dev", "development"),
            ("tst", "tst", "test"),
            ("stg", "stg", "staging"),
            ("staging", "staging", "staging"),
            ("dev-staging", "dev", "staging"),
            (
                "prod-test-results",
                "tst AmbiguousEnvironment",
                "test AmbiguousEnvironment",
            ),
            (
                "pre-prod",
                "prd AmbiguousEnvironment",
                "production AmbiguousEnvironment",
            ),
            (
                "shop.non.PRD.eu",
                "prd AmbiguousEnvironment",
                "production AmbiguousEnvironment",
            ),
            ("test-results-prod", "prd", "production"),
            ("payments", "* WildcardEnvironment", "* WildcardEnvironment"),
        ] {
            let found = [EnvironmentNames::Short, EnvironmentNames::Full].map(|names| {
                scope_and_doubt(
                    EnvironmentHints {
                        namespace,
                        ..none(&empty)
                    },
                    names,
                )
            });
            assert_eq!(found, [short, full], "{namespace}");
        }
        let with_default = EnvironmentHints {
            namespace: "staging",
            operator_default: Some("lab"),
            ..none(&empty)
        };
        assert_eq!(
            scope_and_doubt(with_default, EnvironmentNames::Short),
            "lab"
        );
    }

    #[test]
    fn a_scope_never_falls_to_the_wildcard_by_itself() {
        let empty = labels(&[]);
        for (namespace, scope, source, expected) in [
            (
                "payments",
                "prd",
                Source::EnvironmentLabel,
                "prd EnvironmentLost",
            ),
            (
                "payments",
                "prd",
                Source::OperatorDefault,
                "prd EnvironmentLost",
            ),
            ("staging", "prd", Source::TrackingId, "prd EnvironmentLost"),
            ("staging", "staging", Source::NamespaceName, "staging"),
            ("staging", "*", Source::Wildcard, "staging"),
            ("payments-dev", "prd", Source::EnvironmentLabel, "dev"),
        ] {
            let previous = Environment {
                scope: scope.into(),
                source,
            };
            let hints = EnvironmentHints {
                namespace,
                previous: Some(&previous),
                ..none(&empty)
            };
            assert_eq!(
                scope_and_doubt(hints, EnvironmentNames::Short),
                expected,
                "{namespace} {source:?}"
            );
        }
    }

    #[test]
    fn another_spelling_is_found_only_if_no_flag_names_the_scope() {
        let table: [(&str, &[&str], _); 8] = [
            ("prd", &["production", "*"], Some("production")),
            ("prd", &["prod*"], Some("prod*")),
            ("stg", &["staging"], Some("staging")),
            ("qa", &["QA"], Some("QA")),
            ("production", &["Prd"], Some("Prd")),
            ("prd", &["production", "prd"], None),
            ("prd", &["dev", "review/*"], None),
            ("*", &["production"], None),
        ];
        for (environment, scopes, expected) in table {
            let rules: Vec<_> = scopes
                .iter()
                .map(|scope| (*scope, super::super::Audience::Everyone))
                .collect();
            assert_eq!(
                other_spelling(environment, [&super::super::flag("ab", true, &rules)]),
                expected,
                "{scopes:?}"
            );
        }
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
        assert_eq!(
            &*resolve(none(&namespace), &Keywords::default())
                .environment
                .scope,
            "Lab"
        );
    }

    #[test]
    fn a_stores_keywords_lie_over_the_table() {
        let keywords = Keywords {
            own: labels(&[("Production", "production"), ("qa", "qa")]),
            ..Keywords::default()
        };
        let empty = labels(&[]);
        for (namespace, scope) in [
            ("a-production", "production"),
            ("a_qa", "qa"),
            ("a.prod", "prd"),
        ] {
            assert_eq!(
                &*resolve(
                    EnvironmentHints {
                        namespace,
                        ..none(&empty)
                    },
                    &keywords
                )
                .environment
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
