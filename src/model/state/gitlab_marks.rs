//! The marks that GitLab puts on a namespace that it has made for an environment. A tenant can write them too, so a
//! name is checked as a scope is.

use crate::api::{Metadata, names};
use crate::model::flags::environment::Marked;
use crate::model::spec::syntax;
use serde_json::Value;

/// One environment that GitLab says a namespace is for.
#[derive(Clone, Debug, PartialEq)]
pub struct Mark {
    /// The environment's name, or `None` if it cannot be read.
    name: Option<Box<str>>,
    slug: Box<str>,
    /// The project's number and its path in lower case, as far as the mark gives them.
    project: Vec<String>,
}

/// Returns the agent's marks, or else the label of the certificate integration.
pub fn read(namespace: &Metadata) -> Box<[Mark]> {
    let of_agent: Box<[Mark]> = namespace
        .annotations
        .iter()
        .filter_map(|(key, json)| Some(of_agent(key.strip_prefix(names::AGENT_MARK_PREFIX)?, json)))
        .collect();
    match namespace.labels.get(names::GITLAB_SLUG_LABEL) {
        Some(slug) if of_agent.is_empty() => [of_slug(slug)].into(),
        _ => of_agent,
    }
}

/// `key` reads `<slug>-<project>-<agent>`.
fn of_agent(key: &str, json: &str) -> Mark {
    let fields: Value = serde_json::from_str(json).unwrap_or_default();
    let mut from_right = key.rsplitn(3, '-').skip(1);
    let (number, slug) = (from_right.next(), from_right.next());
    let path = fields["project_path"].as_str();
    Mark {
        name: fields["environment_name"].as_str().and_then(checked),
        slug: slug.unwrap_or_default().into(),
        project: number
            .into_iter()
            .chain(path)
            .map(str::to_ascii_lowercase)
            .collect(),
    }
}

/// A slug cannot be turned back into its name, but `review/` and the rest of it matches the scope `review/*`.
fn of_slug(slug: &str) -> Mark {
    let name = slug
        .strip_prefix("review-")
        .map_or(slug.into(), |branch| format!("review/{branch}"));
    Mark {
        name: checked(&name),
        slug: slug.into(),
        project: Vec::new(),
    }
}

fn checked(name: &str) -> Option<Box<str>> {
    syntax::environment(name).ok().map(|()| name.into())
}

/// Returns the environment that the marks of `project` name, or if it has none, that all marks name. Returns `None` if
/// those disagree or one cannot be read.
pub fn agreed<'a>(marks: &'a [Mark], namespace: &str, project: &str) -> Option<Marked<'a>> {
    let is_its_own = |mark: &Mark| mark.project.iter().any(|known| known == project);
    let has_own = marks.iter().any(is_its_own);
    let mut chosen = marks.iter().filter(|mark| !has_own || is_its_own(mark));
    let first = chosen.next()?;
    let marked = Marked {
        name: first.name.as_deref()?,
        has_own_namespace: format!("-{namespace}-").contains(&format!("-{}-", first.slug)),
    };
    chosen.all(|mark| mark.name == first.name).then_some(marked)
}

#[cfg(test)]
mod tests {
    use crate::api::Stored;
    use crate::model::flags::environment::Keywords;
    use crate::model::state::{NamespaceMeta, Resource};
    use crate::testing::{operator_config, resource_json};
    use serde_json::{Value, json};

    const LOGIN: &str = "review-fix-prod-l-y8tfdo";

    /// Returns the scope, source and warning of a resource of project 1217.
    fn environment(namespace: &str, labels: Value, marks: &[(&str, &str)]) -> String {
        let annotation = |(key, name): &(&str, &str)| {
            let json = json!({"environment_name": name, "project_path": "docs/portal"});
            (
                format!("agent.gitlab.com/env-{key}-5"),
                json.to_string().into(),
            )
        };
        let annotations: serde_json::Map<_, _> = marks.iter().map(annotation).collect();
        let json =
            json!({"metadata": {"name": namespace, "labels": labels, "annotations": annotations}})
                .to_string();
        let meta = NamespaceMeta::new(serde_json::from_str::<Stored>(&json).unwrap().metadata);
        let json = resource_json(
            "ff",
            json!({"gitlabProjectId": 1217, "environmentScope": "*"}),
        )
        .to_string();
        let operator = operator_config();
        let resource = Resource::new(&serde_json::from_str(&json).unwrap(), namespace, &operator);
        let found = meta.environment_of(&resource, &Keywords::default(), &operator);
        let warning = found.doubt.map(|doubt| doubt.reason).unwrap_or_default();
        let (scope, source) = (found.environment.scope, found.environment.source);
        format!("{scope} {source:?} {warning}").trim().into()
    }

    #[test]
    fn the_agents_mark_decides_for_a_review_app_and_moves_no_other_environment() {
        for (slug, name, expected) in [
            (
                LOGIN,
                "review/fix-prod-login",
                "review/fix-prod-login GitLabEnvironment",
            ),
            (
                "review-production-a1b2c3",
                "review/production",
                "review/production GitLabEnvironment",
            ),
            (
                "mr-fix-prod-a1b2c3",
                "mr/fix-prod",
                "mr/fix-prod GitLabEnvironment",
            ),
            ("production", "production", "prd NamespaceName"),
            ("staging", "staging", "staging NamespaceName"),
            (
                "production-eu-a1b2c3",
                "production/eu",
                "prd NamespaceName AmbiguousEnvironment",
            ),
            (
                "eu-production-a1b2c3",
                "eu/production",
                "prd NamespaceName AmbiguousEnvironment",
            ),
            (
                "pre-prod",
                "pre-prod",
                "prd NamespaceName AmbiguousEnvironment",
            ),
            ("qa", "qa", "qa GitLabEnvironment"),
            (LOGIN, "review/*", "prd NamespaceName AmbiguousEnvironment"),
            (
                "review-x-a1b2c3",
                "review/\u{1b}[2J",
                "* Wildcard WildcardEnvironment",
            ),
        ] {
            let key = format!("{slug}-1217");
            assert_eq!(
                environment(&format!("{key}-5"), json!({}), &[(&key, name)]),
                expected
            );
        }
    }

    #[test]
    fn a_shared_namespace_goes_by_the_resources_project_and_never_to_a_review_app() {
        let (own, other) = (("qa-1217", "qa"), ("uat-7", "uat"));
        let review = ("review-a-a1b2c3-1217", "review/a");
        for (namespace, marks, expected) in [
            ("shop", &[own, other][..], "qa GitLabEnvironment"),
            ("shop", &[other], "uat GitLabEnvironment"),
            ("shop", &[own, review], "* Wildcard WildcardEnvironment"),
            (
                "shop",
                &[own, ("x-1217", "")],
                "* Wildcard WildcardEnvironment",
            ),
            (
                "shop",
                &[("production-1217", "production")],
                "prd GitLabEnvironment",
            ),
            (
                "shop-prod",
                &[review],
                "prd NamespaceName AmbiguousEnvironment",
            ),
        ] {
            assert_eq!(
                environment(namespace, json!({}), marks),
                expected,
                "{marks:?}"
            );
        }
    }

    #[test]
    fn the_slug_of_the_certificate_integration_stands_for_a_review_app() {
        let namespace = format!("portal-1217-{LOGIN}");
        let mut labels = json!({"app.gitlab.com/env": LOGIN});
        let found = environment(&namespace, labels.clone(), &[]);
        assert_eq!(found, "review/fix-prod-l-y8tfdo GitLabEnvironment");
        labels["gitlab-feature-flags.icvr.xyz/environment"] = "stg".into();
        assert_eq!(environment(&namespace, labels, &[]), "stg EnvironmentLabel");
    }
}
