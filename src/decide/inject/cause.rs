//! Tells who is writing a workload. The workload controller encodes what it wants in the name of its field manager,
//! because an empty patch leaves no trace of that name.

use crate::api::names;
use crate::model::flags::values::Checksum;
use crate::model::state::Revision;

const RESTART: &str = "-restart";
const DROP_MISSING: &str = "-drop";
const JOIN: &str = "-join";

const BACK_TO: &str = "-back-";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Anyone but the workload controller is writing.
    Apply,
    /// The workload controller wants the workload's own annotations brought up to date, and the template left alone.
    SyncAnnotations,
    /// The workload controller wants a rollout, if that leads to the injected fields with this fingerprint. A replica
    /// whose cache is behind gets another fingerprint, and so does nothing.
    Roll(Checksum, RollOptions),
}

/// The details of a rollout that only the workload controller knows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RollOptions {
    /// True to replace the Pods although the template is right.
    pub restart: bool,
    /// True to take out the Secrets that are gone along with their resources, as they have been gone for long enough.
    pub drop_missing: bool,
    pub joins_trial: bool,
    /// An earlier revision under which running Pods have the present values. With it in the template, those Pods stay.
    pub back_to: Option<Revision>,
}

impl Cause {
    pub fn of(field_manager: &str) -> Self {
        let Some(rest) = field_manager.strip_prefix(names::FIELD_MANAGER) else {
            return Self::Apply;
        };
        if rest.is_empty() {
            return Self::SyncAnnotations;
        }
        let options = RollOptions {
            restart: rest.contains(RESTART),
            drop_missing: rest.contains(DROP_MISSING),
            joins_trial: rest.contains(JOIN),
            back_to: rest
                .split_once(BACK_TO)
                .and_then(|(_, text)| Revision::parse(text)),
        };
        match rest.strip_prefix('-').and_then(Checksum::parse) {
            Some(fingerprint) => Self::Roll(fingerprint, options),
            None => Self::Apply,
        }
    }

    pub fn field_manager(self) -> String {
        let Self::Roll(fingerprint, options) = self else {
            return names::FIELD_MANAGER.into();
        };
        let suffixes = [
            (options.restart, RESTART),
            (options.drop_missing, DROP_MISSING),
            (options.joins_trial, JOIN),
        ];
        let back_to = options
            .back_to
            .map(|revision| format!("{BACK_TO}{revision}"));
        let suffixes: String = suffixes
            .iter()
            .filter(|(is_set, _)| *is_set)
            .map(|(_, suffix)| *suffix)
            .chain(back_to.as_deref())
            .collect();
        format!("{}-{fingerprint}{suffixes}", names::FIELD_MANAGER)
    }
}
