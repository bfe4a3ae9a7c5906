//! From a resource and GitLab's answer, or the lack of one, to its Secrets and its status.

pub mod access;
mod contents;
mod files;
mod hold;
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
use crate::model::state::guard::Guard;
use crate::model::state::{Resource, Secret};
use jiff::Timestamp;

pub struct Inputs<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    pub config: &'a Config,
    pub resolution: &'a Resolution,
    pub keywords: &'a Keywords,
    pub supply: Supply<'a>,
    /// GitLab redirects the project's path.
    pub has_moved: bool,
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
    /// For the target.
    pub guard: Guard,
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
    let (flags, mut warnings) = match &inputs.supply {
        Supply::GitLab(flags) => {
            let (flags, warnings) = config.filter.select(flags, &resource.lifecycle);
            (Some(flags), warnings)
        }
        Supply::LastKnown { .. } => (None, Vec::new()),
    };
    let provisional = flags.is_none() && inputs.last_values(None).is_none();
    if provisional && !inputs.may_start_cold() {
        return None;
    }
    let scope = &inputs.resolution.environment.scope;
    let evaluation = flags.as_ref().map(|flags| {
        evaluate(
            flags.iter().copied(),
            scope,
            config.partial_rollouts,
            inputs.keywords,
        )
    });
    let definitions = files::definitions(
        inputs,
        flags.as_deref().zip(evaluation.as_ref()),
        provisional,
    );
    let mut guard = hold::still_held(inputs, evaluation.as_ref());

    let mut files = files::Files::default();
    let mut secrets = Vec::new();
    let mut ranges = Vec::new();
    let mut ignores_the_spec = false;
    for (range, name) in resource.claim.secrets() {
        let decisions = hold::lay_over(&guard, inputs.gitlab_decisions(range, evaluation.as_ref()));
        let mut resolved = resource.lifecycle.resolve(range, decisions);
        files.add(inputs, name, &resolved, definitions.as_ref());
        config
            .filter
            .omit(&mut resolved, &resource.lifecycle, |_| false);
        if config.suspend {
            let kept = inputs.kept_while_suspended(range, name, &resolved);
            ignores_the_spec |= kept.as_ref() != Some(&resolved.values);
            let Some(kept) = kept else { continue };
            resolved = Resolved {
                decisions: decisions_of(&kept, "spec.suspend keeps it at this value"),
                values: kept,
                warnings: Vec::new(),
                ..resolved
            };
        }
        secrets.push((name.to_owned(), resolved.values.clone()));
        ranges.push((range, resolved));
    }
    if let Some(evaluation) = evaluation.as_ref().filter(|_| resource.reverts()) {
        guard = hold::with_trial(guard, inputs, evaluation, &ranges);
    }

    let source = evaluation.as_ref().and_then(|_| inputs.source());
    warnings.extend(
        evaluation
            .into_iter()
            .flat_map(|evaluation| evaluation.warnings),
    );
    if ignores_the_spec {
        warnings.push(Warning::new("SpecIgnored", "the spec's pins or stages would change the flags, but spec.suspend holds them; set it to false"));
    }
    let findings = contents::Findings {
        flags: flags.as_deref(),
        warnings,
        rejected: hold::in_force(&guard, &ranges),
        provisional,
    };
    let report = contents::report(inputs, &ranges, findings);
    Some(Publication {
        files_fault: files.fault(),
        secrets: files
            .into_secrets(inputs)
            .into_iter()
            .chain(secrets)
            .collect(),
        guard,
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
    /// An edited Secret may still hold values from GitLab, and defaults never replace those.
    fn may_start_cold(&self) -> bool {
        let is_blank = self
            .resource
            .claim
            .names()
            .all(|name| !self.snapshot.namespace.is_filled(name));
        matches!(
            self.supply,
            Supply::LastKnown {
                cold_start: true,
                ..
            }
        ) && !self.config.suspend
            && is_blank
            && !self.resource.lifecycle.flags.is_empty()
    }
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
