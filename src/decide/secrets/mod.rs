//! From a resource and GitLab's answer, or the lack of one, to its Secrets and its status.

pub mod access;
mod contents;
mod files;
pub mod secret;
pub mod status;
#[cfg(test)]
mod tests;

use crate::api::{Contents, Warning};
use crate::model::flags::Flag;
use crate::model::flags::environment::{Keywords, Resolution};
use crate::model::flags::evaluate::{Decision, Decisions, Evaluation, evaluate};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::{FLAG_PREFIX, Values};
use crate::model::flags::version::Version;
use crate::model::spec::resource::Config;
use crate::model::state::Snapshot;
use crate::model::state::Source;
use crate::model::state::{Resource, Secret};
use jiff::Timestamp;

pub struct Inputs<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    pub config: &'a Config,
    pub resolution: &'a Resolution,
    pub keywords: &'a Keywords,
    pub supply: Supply<'a>,
}

pub enum Supply<'a> {
    /// The project's whole list.
    GitLab(Vec<&'a Flag>),
    /// No list is at hand, so the last values stay, under the current pins and stages.
    LastKnown {
        /// For when the Secret is lost too.
        from_status: Option<Values>,
        /// With no last values at all, the declared flags may fill the Secret.
        cold_start: bool,
    },
}

pub struct Publication {
    /// The target comes last, so that once it exists, every range's Secret does.
    pub secrets: Vec<(String, Values)>,
    /// `None` if the values are the last known ones, which keep the source that they had.
    pub source: Option<Source>,
    pub provisional: bool,
    /// Why its files are not these flags.
    pub files_fault: Option<String>,
    pub contents: Contents,
    pub stale_flags: usize,
    /// When the next flag turns stale.
    pub wake: Option<Timestamp>,
}

/// `None` if there is nothing to write: never wrong, only late.
pub fn publish(inputs: &Inputs) -> Option<Publication> {
    let Inputs {
        resource, config, ..
    } = inputs;
    let (evaluation, provisional) = match &inputs.supply {
        Supply::GitLab(flags) => {
            let scope = &inputs.resolution.environment.scope;
            (
                Some(evaluate(
                    flags.iter().copied(),
                    scope,
                    config.partial_rollouts,
                    inputs.keywords,
                )),
                false,
            )
        }
        Supply::LastKnown { .. } if inputs.last_values(None).is_some() => (None, false),
        Supply::LastKnown { cold_start, .. } => {
            // An edited Secret may still hold values from GitLab, and defaults never replace those.
            let is_blank = resource
                .claim
                .names()
                .all(|name| !inputs.snapshot.namespace.is_filled(name));
            (*cold_start && !config.suspend && is_blank && !resource.lifecycle.flags.is_empty())
                .then_some((None, true))?
        }
    };
    let flags = match &inputs.supply {
        Supply::GitLab(flags) => Some(&flags[..]),
        Supply::LastKnown { .. } => None,
    };
    let definitions = files::definitions(inputs, flags.zip(evaluation.as_ref()), provisional);
    let mut files = files::Files::default();
    let mut secrets = Vec::new();
    let mut ranges = Vec::new();
    let mut ignores_the_spec = false;
    for (range, name) in resource.claim.secrets() {
        let mut resolved = resource
            .lifecycle
            .resolve(range, inputs.gitlab_decisions(range, evaluation.as_ref()));
        if config.suspend {
            let kept = inputs.kept_while_suspended(range, name, &resolved);
            ignores_the_spec |= kept.as_ref() != Some(&resolved.values);
            let Some(kept) = kept else { continue };
            resolved = Resolved {
                decisions: decisions_of(&kept, "spec.suspend keeps it at this value"),
                values: kept,
                overruled: Default::default(),
                warnings: Vec::new(),
            };
        }
        files.add(inputs, name, &resolved, definitions.as_ref());
        secrets.push((name.to_owned(), resolved.values.clone()));
        ranges.push((range, resolved));
    }
    let source = evaluation.as_ref().and_then(|_| inputs.source());
    let mut warnings = evaluation
        .map(|evaluation| evaluation.warnings)
        .unwrap_or_default();
    if ignores_the_spec {
        warnings.push(Warning::new("SpecIgnored", "the spec's pins or stages would change the flags, but spec.suspend holds them; set it to false"));
    }
    let report = contents::report(inputs, &ranges, warnings, provisional);
    let files_fault = files.excess.map(|size| {
        format!(
            "the files would take {} kB, and a Secret holds 1 MiB, so the last ones stay; \
            leave out flags that have long lists of users with spec.filter.names, or shorten those lists",
            size / 1000
        )
    });
    Some(Publication {
        secrets: files
            .into_secrets(inputs)
            .into_iter()
            .chain(secrets)
            .collect(),
        files_fault,
        source,
        provisional,
        contents: report.contents,
        stale_flags: report.stale_flags,
        wake: report.wake,
    })
}

fn decisions_of(values: &Values, reason: &str) -> Decisions {
    let flags = values
        .iter()
        .filter(|(key, _)| key.starts_with(FLAG_PREFIX));
    flags
        .map(|(key, value)| {
            (
                key.into(),
                Decision {
                    value: value == "true",
                    reason: reason.into(),
                },
            )
        })
        .collect()
}

impl Inputs<'_> {
    fn source(&self) -> Option<Source> {
        let (_, project) = self.resource.source.as_ref()?;
        Some(Source {
            project: project.clone(),
            scope: self.resolution.environment.scope.clone(),
        })
    }

    fn gitlab_decisions(
        &self,
        range: Option<Version>,
        evaluation: Option<&Evaluation>,
    ) -> Decisions {
        let last_known = || {
            decisions_of(
                &self.last_values(range).unwrap_or_default(),
                "this is the last known value; GitLab has given no newer one",
            )
        };
        let Some(evaluation) = evaluation else {
            return last_known();
        };
        let mut decisions = evaluation.decisions.clone();
        let target = self
            .snapshot
            .namespace
            .secrets
            .get(&*self.resource.claim.target);
        let is_of_another_source =
            target.is_some_and(|secret| secret.source.is_some() && secret.source != self.source());
        if !evaluation.unknown.is_empty() && !is_of_another_source {
            decisions.extend(
                last_known()
                    .into_iter()
                    .filter(|(key, _)| evaluation.unknown.contains(key)),
            );
        }
        decisions
    }

    /// `None` for a range's Secret that does not exist and that nobody waits for: making it would move workloads.
    fn kept_while_suspended(
        &self,
        range: Option<Version>,
        name: &str,
        resolved: &Resolved,
    ) -> Option<Values> {
        let namespace = self.snapshot.namespace;
        let last = namespace
            .secrets
            .get(name)
            .and_then(|secret| last_values_of(secret, self.resource));
        let is_awaited = || {
            namespace.workloads.iter().any(|(key, workload)| {
                key.kind
                    .pod(&workload.object())
                    .is_some_and(|pod| pod.secrets().any(|used| used == name))
            })
        };
        last.or_else(|| (range.is_none() || is_awaited()).then(|| resolved.values.clone()))
    }

    /// A range that has no Secret yet starts from the one that its workloads have now.
    fn last_values(&self, range: Option<Version>) -> Option<Values> {
        let secrets = &self.snapshot.namespace.secrets;
        let claim = &self.resource.claim;
        let lower = range.into_iter().flat_map(|range| {
            let bounds = secrets.iter().filter_map(|(name, secret)| {
                Some((Version::of_secret(name, &claim.target)?, secret))
            });
            bounds
                .filter(move |(bound, _)| *bound <= range)
                .max_by_key(|(bound, _)| *bound)
                .map(|(_, secret)| secret)
        });
        let from_secret = lower
            .chain(secrets.get(&*claim.target))
            .find_map(|secret| last_values_of(secret, self.resource));
        from_secret.or_else(|| match &self.supply {
            Supply::LastKnown { from_status, .. } => from_status.clone(),
            Supply::GitLab(_) => None,
        })
    }
}

/// A deleted Secret speaks only for the resource that owned it: another of the same name may read another project.
pub fn last_values_of(secret: &Secret, resource: &Resource) -> Option<Values> {
    let counts = secret.deleted_at.is_none() || secret.is_owned_by(&resource.uid);
    secret
        .good
        .clone()
        .filter(|_| counts && !secret.history.provisional)
}

/// The values that a stored status lists, if it lists them all and they came from GitLab.
pub fn values_in(status: &crate::api::FlagsStatus) -> Option<Values> {
    let flags = status
        .contents
        .flags
        .as_ref()
        .filter(|flags| Some(flags.len()) == status.contents.flag_count)?;
    let is_cold_start = status
        .contents
        .warnings
        .iter()
        .flatten()
        .any(|warning| warning.reason == contents::COLD_START);
    (!is_cold_start).then(|| {
        flags
            .iter()
            .map(|flag| (&flag.key, flag.value.to_string()))
            .collect()
    })
}
