//! From a resource and GitLab's answer, or the lack of one, to its Secrets and its status.

pub mod access;
mod contents;
pub mod secret;
#[cfg(test)]
mod tests;

use crate::api::Contents;
use crate::model::flags::Flag;
use crate::model::flags::environment::{Environment, Keywords};
use crate::model::flags::evaluate::{Decision, Decisions, Evaluation, evaluate};
use crate::model::flags::values::{FLAG_PREFIX, Values};
use crate::model::flags::version::Version;
use crate::model::spec::resource::Config;
use crate::model::state::Snapshot;
use crate::model::state::{Resource, Secret};
use jiff::Timestamp;

pub struct Inputs<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    pub config: &'a Config,
    pub environment: &'a Environment,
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
    /// In the order of the resource's claim. The target comes last, so that once it exists, every range's Secret does.
    pub secrets: Vec<Values>,
    pub provisional: bool,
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
            let scope = &inputs.environment.scope;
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
                .secrets()
                .all(|(_, name)| !inputs.snapshot.namespace.is_filled(name));
            (*cold_start && is_blank && !resource.lifecycle.flags.is_empty())
                .then_some((None, true))?
        }
    };
    let resolved = resource.claim.secrets().map(|(range, _)| {
        (
            range,
            resource
                .lifecycle
                .resolve(range, inputs.gitlab_decisions(range, evaluation.as_ref())),
        )
    });
    let resolved: Vec<_> = resolved.collect();
    let warnings = evaluation
        .map(|evaluation| evaluation.warnings)
        .unwrap_or_default();
    let report = contents::report(inputs, &resolved, warnings, provisional);
    Some(Publication {
        secrets: resolved
            .into_iter()
            .map(|(_, resolved)| resolved.values)
            .collect(),
        provisional,
        contents: report.contents,
        stale_flags: report.stale_flags,
        wake: report.wake,
    })
}

impl Inputs<'_> {
    fn gitlab_decisions(
        &self,
        range: Option<Version>,
        evaluation: Option<&Evaluation>,
    ) -> Decisions {
        let mut decisions = evaluation
            .map(|evaluation| evaluation.decisions.clone())
            .unwrap_or_default();
        if evaluation.is_some_and(|evaluation| evaluation.unknown.is_empty()) {
            return decisions;
        }
        let last = self.last_values(range).unwrap_or_default();
        let is_unknown = |key: &str| {
            evaluation.map_or(key.starts_with(FLAG_PREFIX), |evaluation| {
                evaluation.unknown.contains(key)
            })
        };
        for (key, value) in last.iter().filter(|(key, _)| is_unknown(key)) {
            let reason = "this is the last known value; GitLab has given no newer one".into();
            decisions.insert(
                key.into(),
                Decision {
                    value: value == "true",
                    reason,
                },
            );
        }
        decisions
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
