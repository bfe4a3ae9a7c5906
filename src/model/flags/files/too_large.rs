//! What gives way when the files do not fit into a Secret, and how status tells of it.

use crate::api::Oversized;
use crate::model::flags::key_of;
use crate::text::some_of;
use std::collections::BTreeSet;
use std::fmt;

const LISTED_IN_STATUS: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub enum TooLarge {
    /// The files were written without the new lists of users of these flags.
    Lists {
        names: BTreeSet<String>,
        are_off: bool,
    },
    /// The files were not written, as this many flags do not fit even with no list.
    Flags(usize),
}

impl TooLarge {
    /// Joins the faults of two version ranges, so that neither hides the other.
    pub fn and(mut self, other: Self) -> Self {
        match (&mut self, other) {
            (Self::Flags(_), _) => {}
            (_, worse @ Self::Flags(_)) => self = worse,
            (
                Self::Lists { names, are_off },
                Self::Lists {
                    names: more_names,
                    are_off: more_are_off,
                },
            ) => {
                names.extend(more_names);
                *are_off |= more_are_off;
            }
        }
        self
    }

    pub fn for_status(&self) -> Oversized {
        let Self::Lists { names, .. } = self else {
            return Oversized::default();
        };
        let keys: BTreeSet<_> = names.iter().filter_map(|name| key_of(name)).collect();
        Oversized {
            written: true,
            count: keys.len(),
            keys: keys.into_iter().take(LISTED_IN_STATUS).collect(),
        }
    }
}

impl fmt::Display for TooLarge {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let cause = "the files would take more than the 1 MiB that a Secret holds";
        match self {
            Self::Lists { names, are_off } => write!(
                f,
                "{cause}, so these flags {}: {}; leave them out with spec.filter.names, or shorten their lists of users",
                if *are_off {
                    "are off"
                } else {
                    "keep their last audiences"
                },
                some_of(names, 8)
            ),
            Self::Flags(count) => write!(
                f,
                "with {count} flags, {cause}, so they are not written; choose fewer flags with spec.filter.names, or fewer spec.inject.formats"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::FlagsStatus;
    use serde_json::json;

    fn lists(numbers: std::ops::Range<usize>) -> TooLarge {
        TooLarge::Lists {
            names: numbers.map(|n| format!("list-{n}--dev")).collect(),
            are_off: false,
        }
    }

    #[test]
    fn a_flag_counts_as_written_only_where_status_shows_that() {
        let too_many = || lists(0..LISTED_IN_STATUS + 1);
        for (too_large, key, is_written) in [
            (lists(0..2), "FF_LIST", true),
            (lists(0..2), "FF_LIST_1", false),
            (lists(0..1).and(lists(1..2)), "FF_LIST_0", false),
            (lists(0..1).and(lists(1..2)), "FF_LIST_1", false),
            (too_many(), "FF_OTHER", false),
            (too_many(), "FF_PINNED", true),
            (lists(0..1).and(TooLarge::Flags(9000)), "FF_PINNED", false),
            (TooLarge::Flags(9000).and(lists(0..1)), "FF_PINNED", false),
        ] {
            let pin = json!({"key": "FF_PINNED", "value": false, "since": "2026-01-01T00:00:00Z"});
            let status = json!({"oversized": too_large.for_status(), "pins": [pin]});
            let status: FlagsStatus = serde_json::from_value(status).unwrap();
            assert_eq!(
                status.only_others_are_oversized(key),
                is_written,
                "{key}: {too_large}"
            );
        }
    }
}
