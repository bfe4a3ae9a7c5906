//! A `GitLabFeatureFlags`, summarised.

use super::{Name, digest};
use crate::api::{FlagsStatus, Reason, StageClock, StoreKey, Stored, names};
use crate::model::config::OperatorConfig;
use crate::model::flags::lifecycle::Lifecycle;
use crate::model::flags::values::Values;
use crate::model::spec::Findings;
use crate::model::spec::project::Project;
use crate::model::spec::resource;
use crate::model::spec::resource::{Checked, Claim, Config};
use jiff::Timestamp;

#[derive(Debug, PartialEq)]
pub struct Resource {
    pub name: Name,
    pub uid: Box<str>,
    pub resource_version: u64,
    pub generation: i64,
    pub created: Timestamp,
    pub instance: Option<Box<str>>,
    pub force_sync: Option<Box<str>>,
    pub claim: Claim,
    pub source: Option<(StoreKey, Project)>,
    pub lifecycle: Lifecycle,
    /// `None` when `findings` holds a fault that cannot be mended.
    pub config: Option<Config>,
    pub findings: Findings,
    pub status: StatusMemo,
}

/// Enough of the stored status to tell whether a new one differs, and to carry its clocks on.
#[derive(Debug, PartialEq)]
pub struct StatusMemo {
    pub transition: Option<(bool, Timestamp)>,
    pub reason: Option<Reason>,
    pub summary: u64,
    pub contents: u64,
    pub workloads: u64,
    pub behind: usize,
    pub has_flags: bool,
    /// Flag names, each with its Unix time.
    pub on_everywhere: Values,
    pub stages: Box<[StageClock]>,
}

impl Resource {
    pub fn new(object: &Stored, namespace: &str, operator: &OperatorConfig) -> Self {
        let metadata = &object.metadata;
        let Checked {
            claim,
            source,
            lifecycle,
            config,
            findings,
        } = resource::check(object, namespace, operator);
        Self {
            name: metadata.name[..].into(),
            uid: metadata.uid[..].into(),
            resource_version: metadata.version(),
            generation: metadata.generation,
            created: metadata.creation_timestamp.unwrap_or(Timestamp::MAX),
            instance: metadata
                .labels
                .get(names::INSTANCE_LABEL)
                .map(|value| value[..].into()),
            force_sync: metadata
                .annotations
                .get(names::FORCE_SYNC)
                .map(|value| value[..].into()),
            claim,
            source,
            lifecycle,
            config,
            findings,
            status: StatusMemo::new(object.status()),
        }
    }
}

impl StatusMemo {
    fn new(status: FlagsStatus) -> Self {
        let FlagsStatus {
            summary,
            contents,
            workloads,
        } = status;

        let clocks = contents.on_everywhere.iter().flatten();
        Self {
            transition: summary.readiness.transition(),
            reason: summary.readiness.reason(),
            summary: digest(&summary),
            contents: digest(&contents),
            workloads: digest(&workloads),
            behind: workloads.map_or(0, |workloads| workloads.behind_count),
            has_flags: contents.flag_count.is_some(),
            on_everywhere: clocks
                .map(|clock| (&clock.name, clock.since.as_second().to_string()))
                .collect(),
            stages: contents.stages.unwrap_or_default().into(),
        }
    }
}
