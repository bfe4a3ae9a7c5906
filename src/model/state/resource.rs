//! The summary of a `GitLabFeatureFlags` that the index keeps.

use super::{Name, digest};
use crate::api::{
    Condition, Contents, DELIVERED, DeliveredReason, FlagsStatus, OnFailure, Oversized, PinStatus,
    READY, Reason, Rejected, STALLED, SYNCED, StageClock, StoreKey, Stored, Strategy, Transition,
    Transitions, Warning, names, variant_named,
};
use crate::model::config::OperatorConfig;
use crate::model::flags::{environment::Environment, lifecycle::Lifecycle, values::Values};
use crate::model::selector::Selector;
use crate::model::spec::resource::{self, Checked, Config, Reload};
use crate::model::spec::{
    Findings, alerts::AlertSelector, project::Project, secret_names::SecretNames,
};
use crate::model::workload::view::Pod;
use jiff::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub struct Resource {
    pub name: Name,
    pub uid: Box<str>,
    pub resource_version: u64,
    pub generation: i64,
    pub created: Timestamp,
    pub instance: Option<Box<str>>,
    pub force_sync: Option<Box<str>>,
    pub retry: Option<Box<str>>,
    pub secret_names: SecretNames,
    pub source: Option<(StoreKey, Project)>,
    pub lifecycle: Lifecycle,
    /// The settings, or `None` if `findings` holds an error that has no workaround.
    pub config: Option<Config>,
    pub findings: Findings,
    pub status: StoredStatus,
}

/// Enough of the stored status to tell whether a new one differs, and to carry its clocks on.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredStatus {
    /// True if the status describes the present generation of the spec.
    pub is_current: bool,
    pub transitions: Transitions,
    /// The reason of Synced, or `None` if the conditions are not in our order: Ready, Delivered, Synced, Stalled.
    pub reason: Option<Reason>,
    /// How many of the conditions Synced and Stalled are stored.
    pub last_conditions: usize,
    pub delivered: Option<StoredDelivered>,
    pub environment: Option<Environment>,
    pub observed_force_sync: Option<Box<str>>,
    pub oversized: Option<Box<Oversized>>,
    /// This field and the next three are digests: of the summary without Delivered, of the contents, of the values in
    /// the contents, and of the workloads.
    pub summary: u64,
    pub contents: u64,
    pub values: u64,
    pub workloads: u64,
    pub behind: usize,
    pub delivered_up_to: Option<Timestamp>,
    pub has_flags: bool,
    pub has_trial: bool,
    /// For each flag name, the Unix time since which the flag has been on everywhere.
    pub on_everywhere: Values,
    pub stages: Box<[StageClock]>,
    pub rejected: Box<[Rejected]>,
    /// The workload controller's warnings, which the digest of the contents leaves out.
    pub overridden: Box<[Warning]>,
    pub has_other_warnings: bool,
    pub pins: Box<[PinStatus]>,
    /// The keys that `omitDisabled` leaves out, so that they can be pinned while GitLab is down.
    pub omitted: Values,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StoredDelivered {
    pub reason: Option<DeliveredReason>,
    pub transition: Option<Transition>,
    pub digest: u64,
}

impl Resource {
    pub fn new(object: &Stored, namespace: &str, operator: &OperatorConfig) -> Self {
        let metadata = &object.metadata;
        let annotation = |name| {
            metadata
                .annotations
                .get(name)
                .map(|value| crate::text::cut(value.clone(), 1000).into())
        };
        let Checked {
            secret_names,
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
            force_sync: annotation(names::FORCE_SYNC),
            retry: annotation(names::RETRY),
            secret_names,
            source,
            lifecycle,
            config,
            findings,
            status: StoredStatus::new(object.status(), metadata.generation),
        }
    }

    pub fn reload(&self) -> Reload {
        self.config
            .as_ref()
            .map_or_else(Reload::default, |config| config.reload)
    }

    pub fn is_suspended(&self) -> bool {
        self.config.as_ref().is_some_and(|config| config.suspend)
    }

    /// True if the last sync failed for a cause that passes by itself. A namespace's own store may instead have a wrong
    /// address, which its next deploy corrects.
    pub fn waits_only_for_gitlab(&self) -> bool {
        let (status, mut stores) = (&self.status, self.source.iter().map(|(store, _)| store));
        status.is_current
            && matches!(
                status.reason,
                Some(Reason::GitLabUnavailable | Reason::RateLimited)
            )
            && stores.any(|store| store.namespace.is_none())
    }

    /// True if some Secret may lack what was to be written to it.
    pub fn has_unwritten_flags(&self) -> bool {
        self.status.reason == Some(Reason::SecretWriteFailed) || self.status.oversized.is_some()
    }

    pub fn reverts(&self) -> bool {
        self.reload().on_failure == OnFailure::Revert
    }

    pub fn selector(&self) -> Option<&Selector> {
        self.config.as_ref()?.inject.selector.as_ref()
    }

    pub fn matches_labels_of(&self, pod: Pod) -> bool {
        self.selector()
            .is_some_and(|selector| selector.matches(|key| pod.label(key)))
    }

    pub fn alerts(&self) -> Option<&AlertSelector> {
        self.config.as_ref()?.alerts.as_deref()
    }

    /// True if we follow which values the resource's Pods have.
    pub fn is_tracked(&self) -> bool {
        self.reload().strategy != Strategy::None || self.secret_names.has_files()
    }

    /// Returns where containers mount `secret`, or `None` if it is not one of this resource's Secrets of files.
    pub fn mount_path_of(&self, secret: &str) -> Option<&str> {
        self.config
            .as_ref()?
            .inject
            .mount_path
            .as_deref()
            .filter(|_| self.secret_names.is_of_files(secret))
    }

    /// Returns the environment scope. One that the spec does not give is `None` until the sync loop has worked it out
    /// from the namespace and the store.
    pub fn scope(&self) -> Option<&str> {
        let found = self
            .status
            .environment
            .as_ref()
            .filter(|_| self.status.is_current);
        self.config
            .as_ref()?
            .environment
            .as_deref()
            .or(found.map(|found| &*found.scope))
    }

    pub fn unanswered_force_sync(&self) -> Option<&str> {
        self.force_sync
            .as_deref()
            .filter(|_| self.force_sync != self.status.observed_force_sync)
    }

    /// True if a pin by annotation is not in status, as it is new or names no flag of this resource.
    pub fn has_unapplied_pin(&self) -> bool {
        let is_applied = |key: &str, value| {
            self.status
                .pins
                .iter()
                .any(|pin| pin.key == key && Some(pin.value) == value)
        };
        self.lifecycle
            .pins
            .iter()
            .any(|(key, pin)| !is_applied(key, pin.value))
    }

    pub fn delivered(&self) -> Option<DeliveredReason> {
        self.status.delivered?.reason
    }

    /// Returns the next Delivered condition, which keeps the stored transition time unless its status flips.
    pub fn next_delivered(
        &self,
        reason: DeliveredReason,
        message: &str,
        now: Timestamp,
    ) -> Condition {
        let before = self
            .status
            .delivered
            .and_then(|delivered| delivered.transition);
        Condition::delivered(reason, message, self.generation, before, now)
    }
}

impl StoredStatus {
    fn new(status: FlagsStatus, generation: i64) -> Self {
        let FlagsStatus {
            mut summary,
            mut contents,
            workloads,
            delivered_up_to,
        } = status;
        let mut warnings = contents.warnings.take().unwrap_or_default();
        let of_workloads = warnings
            .iter()
            .take_while(|one| one.reason == Warning::OVERRIDDEN);
        let overridden = warnings.drain(..of_workloads.count()).collect();
        contents.warnings = (!warnings.is_empty()).then_some(warnings);
        let conditions = &mut summary.readiness.conditions;
        let types: Vec<_> = conditions
            .iter()
            .map(|condition| condition.r#type.as_str())
            .collect();
        let (has_delivered, last) = match &types[..] {
            [READY, DELIVERED, last @ ..] => (true, Some(last)),
            [READY, last @ ..] => (false, Some(last)),
            _ => (false, None),
        };
        let is_ours = matches!(last, Some([] | [SYNCED] | [SYNCED, STALLED]));
        let last_conditions = last.map_or(0, <[_]>::len);
        let delivered = (is_ours && has_delivered).then(|| conditions.remove(1));
        let source = summary
            .environment_source
            .as_deref()
            .and_then(variant_named);
        let environment = summary.environment_scope.as_deref().zip(source);
        let clocks = contents.on_everywhere.iter().flatten();
        Self {
            is_current: summary.readiness.observed_generation == Some(generation),
            transitions: summary.readiness.transitions(),
            reason: summary.readiness.reason().filter(|_| is_ours),
            last_conditions,
            delivered: delivered.map(|delivered| StoredDelivered {
                reason: variant_named(&delivered.reason),
                transition: delivered.transition(),
                digest: digest(&delivered),
            }),
            environment: environment.map(|(scope, source)| Environment {
                scope: scope.into(),
                source,
            }),
            observed_force_sync: summary.observed_force_sync.as_deref().map(Box::from),
            oversized: summary.oversized.clone().map(Box::new),
            summary: digest(&summary),
            contents: digest(&contents),
            values: Self::digest_of_values(&contents),
            workloads: digest(&workloads),
            behind: workloads.map_or(0, |workloads| workloads.behind_count),
            delivered_up_to,
            has_trial: contents.trial.is_some(),
            has_flags: contents.flag_count.is_some(),
            overridden,
            has_other_warnings: contents.warnings.is_some(),
            pins: contents.pins.clone().unwrap_or_default().into(),
            omitted: contents
                .omitted
                .iter()
                .flatten()
                .map(|key| (key, ""))
                .collect::<Values>()
                .shared(),
            on_everywhere: clocks
                .map(|clock| (&clock.name, clock.since.as_second().to_string()))
                .collect::<Values>()
                .shared(),
            stages: contents.stages.unwrap_or_default().into(),
            rejected: contents.rejected.unwrap_or_default().into(),
        }
    }

    /// Returns a digest that changes with any value, but not with a reason or a warning.
    /// It includes the time of the last change, which covers lists that were cut short.
    pub fn digest_of_values(contents: &Contents) -> u64 {
        let flags: Vec<_> = contents
            .flags
            .iter()
            .flatten()
            .map(|flag| (&flag.key, flag.value))
            .collect();
        digest(&(
            flags,
            contents.trial.as_ref().map(|trial| trial.since),
            &contents.feature_gates,
            contents.enabled_count,
            contents.last_change_time,
        ))
    }
}
