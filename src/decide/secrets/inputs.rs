//! What a resource's Secrets are made from: GitLab's answer, or the last values that are known.

use crate::api::{FlagsStatus, Reason};
use crate::model::flags::Flag;
use crate::model::flags::environment::{Keywords, Resolution};
use crate::model::flags::evaluate::{Decision, Decisions, Evaluation};
use crate::model::flags::files::Renderings;
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::values::{FLAG_PREFIX, Values};
use crate::model::flags::version::Version;
use crate::model::spec::resource::Config;
use crate::model::state::{Resource, Secret, Snapshot, Source};

pub(super) const COLD_START: &str = "ColdStart";

pub struct Inputs<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    pub config: &'a Config,
    pub resolution: &'a Resolution,
    pub keywords: &'a Keywords,
    pub flag_source: FlagSource<'a>,
    /// The files that other resources have made from the same answer of GitLab's.
    pub renderings: Option<&'a Renderings>,
    /// The resource's stored status, which has the last values if the Secret is lost.
    pub last_status: Option<&'a FlagsStatus>,
    /// True if GitLab redirects the project's path.
    pub has_moved: bool,
    /// True if GitLab's rate limit stretches this resource's polls.
    pub is_slowed: bool,
    /// This resource's Secrets that have left the index, because someone took our label off them.
    pub unlabelled: &'a [(&'a str, Secret)],
}

pub enum FlagSource<'a> {
    /// GitLab has given the project's whole list of flags.
    GitLab(Vec<&'a Flag>),
    /// No list is at hand, so the last values stay, under the current pins and stages.
    LastKnown {
        /// True if the declared flags may fill the Secret when there are no last values at all.
        cold_start: bool,
    },
}

pub fn decisions_of(values: &Values, reason: &str) -> Decisions {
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
    /// Returns true if the declared defaults may fill the Secrets. An edited Secret may still hold values from GitLab,
    /// and defaults never replace those.
    pub(super) fn may_start_cold(&self) -> bool {
        let is_blank = self
            .resource
            .secret_names
            .names()
            .all(|name| !self.snapshot.namespace.is_filled(name));
        matches!(self.flag_source, FlagSource::LastKnown { cold_start: true })
            && !self.config.suspend
            && is_blank
            && !self.resource.lifecycle.flags.is_empty()
    }

    /// Returns the Secret as it is, or as it was before it was deleted.
    pub(super) fn known_secret(&self, name: &str) -> Option<&Secret> {
        let unlabelled = self.unlabelled.iter().find(|(other, _)| *other == name);
        let indexed = || Some(&**self.snapshot.namespace.secrets.get(name)?);
        unlabelled.map(|(_, secret)| secret).or_else(indexed)
    }

    /// Returns the project and scope of the last known values. A Secret of format version 1 does not record them, so
    /// they then come from status.
    pub(super) fn last_source(&self) -> Option<Source> {
        let Resource {
            secret_names,
            status,
            ..
        } = self.resource;
        let by_status = || {
            let stored = status.environment.as_ref().filter(|_| status.has_flags)?;
            Some(Source {
                scope: stored.scope.clone(),
                ..self.source()?
            })
        };
        let target = self.snapshot.namespace.secrets.get(&*secret_names.target);
        target
            .and_then(|target| target.source.clone())
            .or_else(by_status)
    }

    pub(super) fn source(&self) -> Option<Source> {
        let (_, project) = self.resource.source.as_ref()?;
        Some(Source {
            project: project.clone(),
            scope: self.resolution.environment.scope.clone(),
        })
    }

    pub(super) fn gitlab_decisions(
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
            .get(&*self.resource.secret_names.target);
        if !evaluation.unknown.is_empty()
            && !target.is_some_and(|target| self.is_of_another_source(target))
        {
            decisions.extend(
                last_known()
                    .into_iter()
                    .filter(|(key, _)| evaluation.unknown.contains(key)),
            );
        }
        decisions
    }

    /// Returns the values that a Secret keeps under `spec.suspend`. Returns `None` for a version range's Secret that
    /// does not exist and that no workload waits for, because creating it would move workloads to it.
    pub(super) fn kept_while_suspended(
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

    /// Returns the last known values of a version range. A range that has no Secret yet starts from the Secret that its
    /// workloads have now.
    pub(super) fn last_values(&self, range: Option<Version>) -> Option<Values> {
        let secrets = &self.snapshot.namespace.secrets;
        let secret_names = &self.resource.secret_names;
        let lower = range.into_iter().flat_map(|range| {
            let bounds = secrets.iter().filter_map(|(name, secret)| {
                Some((Version::of_secret(name, &secret_names.target)?, secret))
            });
            bounds
                .filter(move |(bound, _)| *bound <= range)
                .max_by_key(|(bound, _)| *bound)
                .map(|(_, secret)| secret)
        });
        let from_secret = lower
            .chain(secrets.get(&*secret_names.target))
            .find_map(|secret| last_values_of(secret, self.resource));
        from_secret.or_else(|| self.values_in_status().filter(|_| !self.has_list()))
    }

    /// Returns the values in status, or `None` unless status lists them all and they came from GitLab for this spec.
    fn values_in_status(&self) -> Option<Values> {
        let (contents, memo) = (&self.last_status?.contents, &self.resource.status);
        let flags = contents
            .flags
            .as_ref()
            .filter(|flags| Some(flags.len()) == contents.flag_count)?;
        let is_same_spec = memo.is_current
            && memo.environment.as_ref()?.scope == self.resolution.environment.scope;
        let is_cold_start = contents
            .warnings
            .iter()
            .flatten()
            .any(|warning| warning.reason == COLD_START);
        (is_same_spec && !is_cold_start).then(|| {
            flags
                .iter()
                .map(|flag| (&flag.key, flag.value.to_string()))
                .collect()
        })
    }

    /// Returns true if `secret` holds the values of another project or scope. It is false until GitLab has answered for
    /// this spec, because until then the last values stand, wherever they came from.
    pub(super) fn is_of_another_source(&self, secret: &Secret) -> bool {
        self.has_list() && secret.source.is_some() && secret.source != self.source()
    }

    /// Returns true if this is the first sync of an edited spec.
    pub(super) fn is_edited(&self) -> bool {
        let status = &self.resource.status;
        !status.is_current && status.reason != Some(Reason::Suspended)
    }

    fn has_list(&self) -> bool {
        matches!(self.flag_source, FlagSource::GitLab(_))
    }

    /// Returns the target Secret. If that does not exist yet, returns the previous target if it has a trial or holds.
    pub(super) fn last_target(&self) -> Option<&Secret> {
        let target = self
            .snapshot
            .namespace
            .secrets
            .get(&*self.resource.secret_names.target);
        target
            .map(|secret| &**secret)
            .or_else(|| self.earlier_secret(|secret| secret.trial_state.is_some()))
    }

    /// Returns the newest Secret that this resource owns and that `is_wanted` accepts.
    pub(super) fn earlier_secret(&self, is_wanted: impl Fn(&Secret) -> bool) -> Option<&Secret> {
        // The search is skipped for a new resource, which owns no Secret, because its cost grows with the namespace.
        let secrets = self
            .resource
            .status
            .reason
            .into_iter()
            .flat_map(|_| self.snapshot.namespace.secrets.values());
        let own =
            secrets.filter(|secret| is_wanted(secret) && secret.is_owned_by(&self.resource.uid));
        own.max_by_key(|secret| secret.created)
            .map(|secret| &**secret)
    }

    /// Returns the last values, or `None` if there are none or they are another project's or scope's.
    pub(super) fn accepted_values(&self, range: Option<Version>) -> Option<Values> {
        let target = self.last_target();
        if target.is_some_and(|target| self.is_of_another_source(target)) {
            return None;
        }
        self.last_values(range)
            .or_else(|| last_values_of(target?, self.resource))
            .or_else(|| self.values_in_status())
    }
}

/// Returns the last values of `secret`, or `None` if they are unknown or only defaults. A deleted Secret counts only
/// for the resource that owned it, because another resource of the same name may read another project.
pub fn last_values_of(secret: &Secret, resource: &Resource) -> Option<Values> {
    let counts = secret.deleted_at.is_none() || secret.is_owned_by(&resource.uid);
    // `suspend` hands the Secret to its user, so what they wrote counts.
    let values = if resource.is_suspended() {
        Some(&secret.live)
    } else {
        secret.last_written.as_ref()
    };
    values
        .cloned()
        .filter(|_| counts && !secret.history.provisional)
}
