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
        marked: None,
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
        marked: None,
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
        (
            "review-fix-prod-l-y8tfdo-1217-5",
            "prd AmbiguousEnvironment",
            "production AmbiguousEnvironment",
        ),
        ("code-review-prod", "prd", "production"),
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
        (
            "review-fix-prod-l",
            "review/fix-prod-login",
            Source::GitLabEnvironment,
            "review/fix-prod-login EnvironmentLost",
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
