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
const PRE_PRODUCTION: Row = Row {
    keywords: &["stage", "stg", STAGING],
    short: "stg",
    full: STAGING,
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
    PRE_PRODUCTION,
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
const REVIEW: &str = "review";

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

    fn is_production(&self, word: &str) -> bool {
        PRODUCTION.has(word)
            || self
                .scope_of(word)
                .is_some_and(|scope| PRODUCTION.has(scope))
    }

    fn last_in(&self, name: &str) -> Option<&str> {
        segments_from_right(name).find_map(|segment| self.scope_of(segment))
    }
}

fn segments_from_right(name: &str) -> impl Iterator<Item = &str> {
    name.rsplit(['-', '_', '.'])
}

/// The steps, in the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, serde::Deserialize)]
pub enum Source {
    Spec,
    EnvironmentLabel,
    DeploymentEnvironmentLabel,
    GitLabEnvironment,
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

/// The environment that GitLab's marks on the namespace name.
#[derive(Clone, Copy)]
pub struct Marked<'a> {
    pub name: &'a str,
    /// True if the environment's slug is part of the namespace's name, so that no other environment shares it.
    pub has_own_namespace: bool,
}

impl Marked<'_> {
    /// A name with a folder is a review app's, unless it reads like `production/eu` or `eu/production`.
    fn is_review_app(self, keywords: &Keywords) -> bool {
        let is_lasting = |word| keywords.is_production(word) || PRE_PRODUCTION.has(word);
        self.has_own_namespace
            && self.name.split_once('/').is_some_and(|(folder, rest)| {
                folder.to_ascii_lowercase().contains(REVIEW)
                    || !segments_from_right(folder).chain([rest]).any(is_lasting)
            })
    }

    fn disagreement(self, found: &Environment, keywords: &Keywords) -> Option<Warning> {
        let Environment { scope, source } = found;
        let is_same = self.name == &**scope
            || keywords.scope_of(self.name) == Some(scope)
            || BUILT_IN
                .iter()
                .any(|row| row.has(self.name) && row.has(scope));
        // These two sources are the remedy, so the warning must end with them.
        let is_chosen = matches!(source, Source::Spec | Source::EnvironmentLabel);
        (!is_same && !is_chosen).then(|| {
            doubt(&format!(
                "{source:?} gives the scope {scope}, but GitLab has marked the namespace for the environment {}",
                quoted(self.name)
            ))
        })
    }
}

/// Everything that can name the environment.
#[derive(Clone, Copy)]
pub struct EnvironmentHints<'a> {
    pub spec: Option<&'a str>,
    pub namespace: &'a str,
    pub namespace_labels: &'a Labels,
    pub marked: Option<Marked<'a>>,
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
        let review_app = self.marked.filter(|marked| marked.is_review_app(keywords));
        let steps = [
            (Source::Spec, self.spec),
            (Source::EnvironmentLabel, label(names::ENVIRONMENT_LABEL)),
            (Source::DeploymentEnvironmentLabel, deployment),
            (
                Source::GitLabEnvironment,
                review_app.map(|marked| marked.name),
            ),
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
    // Any other mark comes last, so that it changes the scope of no resource that has one.
    let by_mark = hints.marked.map(|marked| Environment {
        scope: keywords.scope_of(marked.name).unwrap_or(marked.name).into(),
        source: Source::GitLabEnvironment,
    });
    let is_lost = |previous: &&Environment| match previous.source {
        Source::Wildcard => false,
        Source::GitLabEnvironment if by_mark.is_some() => false,
        // A review app's namespace has its branch's name, whose keywords say nothing of the environment.
        Source::GitLabEnvironment if previous.scope.contains('/') => decided
            .as_ref()
            .is_none_or(|found| found.source > Source::GitLabEnvironment),
        _ => decided.is_none(),
    };
    let previous = hints.previous.filter(is_lost);
    match (
        decided
            .or_else(|| hints.first_answer(&only_staging()))
            .or(by_mark),
        previous,
    ) {
        (found, Some(previous))
            if found
                .as_ref()
                .is_none_or(|found| found.scope != previous.scope) =>
        {
            let Environment { scope, source } = previous;
            let remedy = match source {
                Source::GitLabEnvironment => "leave one mark of GitLab's on the namespace".into(),
                _ => format!("restore what {source:?} read"),
            };
            let message = format!(
                "nothing names one environment any more, so it stays {scope} until the spec changes; {remedy}, or set spec.environmentScope"
            );
            Resolution {
                environment: previous.clone(),
                doubt: Some(Warning::new("EnvironmentLost", message)),
            }
        }
        (Some(environment), _) => {
            let doubt = match hints.marked {
                Some(marked) => marked.disagreement(&environment, keywords),
                None => hints
                    .name(environment.source)
                    .and_then(|name| ambiguity(name, &environment.scope, keywords)),
            };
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
/// `pre` or `non`, or stands inside a review app's slug.
fn ambiguity(name: &str, scope: &str, keywords: &Keywords) -> Option<Warning> {
    let segments: Vec<_> = segments_from_right(name).collect();
    let at = segments
        .iter()
        .position(|segment| keywords.scope_of(segment).is_some())?;
    let (winner, earlier) = segments.get(at..)?.split_first()?;
    let is_among =
        |words: &[&str], segment: &str| words.iter().any(|word| word.eq_ignore_ascii_case(segment));
    let is_doubtful = if keywords.is_production(winner) {
        earlier
            .first()
            .is_some_and(|before| is_among(&["pre", "non"], before))
            || (at > 0 && earlier.iter().any(|segment| is_among(&[REVIEW], segment)))
    } else {
        earlier
            .iter()
            .any(|segment| keywords.is_production(segment))
    };
    is_doubtful.then(|| {
        doubt(&format!(
            "{} is read as {scope}, but could mean another environment",
            quoted(name)
        ))
    })
}

fn doubt(cause: &str) -> Warning {
    let label = names::ENVIRONMENT_LABEL;
    let message = format!("{cause}; set spec.environmentScope, or the namespace's label {label}");
    Warning::new("AmbiguousEnvironment", message)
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
mod tests;
