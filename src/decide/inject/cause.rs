//! Who is writing. The loop says what it wants through its field manager's name, which an empty patch leaves no trace of.

use crate::api::names;
use crate::model::flags::values::Checksum;
use crate::model::state::Revision;

const RESTART: &str = "-restart";
const DROP_MISSING: &str = "-drop";
const JOIN: &str = "-join";
const LEAVE: &str = "-leave";
const BACK_TO: &str = "-back-";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Anyone but the loop.
    Apply,
    /// The loop: leave the template alone, and bring the workload's own annotations up to date.
    SyncAnnotations,
    /// The loop: roll, if that leads to the marks with this fingerprint. A replica whose cache is behind does nothing.
    Roll(Checksum, RollOptions),
}

/// What only the loop knows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RollOptions {
    /// Replace the Pods although the template is right.
    pub restart: bool,
    /// Secrets that are gone, with their resources, have been so for long enough.
    pub drop_missing: bool,
    pub trial: TrialMove,
    /// Running Pods have the present values under this earlier name. With it in the template, they stay.
    pub back_to: Option<Revision>,
}

/// Only the loop moves a workload into an open trial, or out of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum TrialMove {
    #[default]
    Stay,
    Join,
    Leave,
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
            trial: match rest {
                _ if rest.contains(JOIN) => TrialMove::Join,
                _ if rest.contains(LEAVE) => TrialMove::Leave,
                _ => TrialMove::Stay,
            },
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
            (options.trial == TrialMove::Join, JOIN),
            (options.trial == TrialMove::Leave, LEAVE),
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
