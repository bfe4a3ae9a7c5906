//! Records what a Secret has held, and when.
//! The history is stored as JSON in an annotation, and written together with the data.

use crate::api::whole_seconds;
use crate::model::flags::values::{Checksum, Values};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fmt;

const REMEMBERED_CHANGES: usize = 8;
const NAMED_KEYS: usize = 12;
const OTHER_KEYS: &str = "other keys";
/// A trial is dated at least this long after the Secret's last change, and every other revision less. So a revision's
/// time tells whether it was made for a trial.
const TRIAL_DELAY: SignedDuration = SignedDuration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct History {
    /// The checksum of our keys as we last wrote them.
    pub checksum: Checksum,
    /// The Secret's first checksum, which a workload that waited for this Secret started with.
    pub first: Checksum,
    pub changed_at: Timestamp,
    /// Since when the Secret has held these values without a break. It is absent until the first change or repair.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    since: Option<Timestamp>,
    /// True if the values are only defaults, because GitLab has not answered yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
    /// The last changes, newest first.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    changes: Box<[Change]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Change {
    from: Checksum,
    keys: Box<[Box<str>]>,
    /// When the Secret came to hold `from`. Format version 1 did not record this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    since: Option<Timestamp>,
    /// True if the Secret did not exist before this change.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    absent: bool,
    /// The trial that this change accepted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trial: Option<TrialId>,
}

/// Identifies a trial by the time of its opening, in milliseconds. Names hold it in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TrialId(i64);

impl TrialId {
    /// Returns an id later than `last` and than the Secrets' last change, whatever the clock says, so that an earlier
    /// template never matches the new trial.
    pub fn next(last: Option<Self>, changed_at: Timestamp, now: Timestamp) -> Self {
        // The write that opens the trial may change the Secret too, and be dated a few moments ahead.
        let earliest = after(now.max(changed_at), 2 * TRIAL_DELAY).as_millisecond();
        Self(earliest.max(last.map_or(0, |last| last.0.saturating_add(1))))
    }

    /// Returns the trial whose Secret for `secret` has this name.
    pub fn of_secret(name: &str, secret: &str) -> Option<Self> {
        Self::parse(name.strip_prefix(secret)?.strip_prefix("-trial-")?)
    }

    fn parse(hex: &str) -> Option<Self> {
        let id = i64::from_str_radix(hex, 16).ok()?;
        (id >= 0).then_some(Self(id))
    }

    pub fn time(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).unwrap_or_default()
    }

    /// Returns the name of the Secret that holds this trial's values for `secret`.
    pub fn secret_for(self, secret: &str) -> String {
        format!("{secret}-trial-{:x}", self.0)
    }
}

/// A past period during which the Secret did not change.
#[derive(Clone, Copy, Debug)]
pub struct Period {
    /// The Secret's checksum, or `None` if it did not exist.
    pub checksum: Option<Checksum>,
    /// The start of the period, or `None` if that was not recorded.
    pub since: Option<Timestamp>,
    pub until: Timestamp,
}

/// A period in which someone else had edited or deleted the Secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Interruption {
    pub since: Timestamp,
    /// The edited values, or `None` if the Secret was deleted.
    pub values: Option<Values>,
}

/// A state of a Secret, as a Pod template names it: `checksum` or `checksum@milliseconds`.
///
/// A template gets a revision only after the Secret has reached that state, and its Pods are created later still.
/// So they started after `since`, whatever any clock says. A workload on trial has the checksum of the values that
/// its Pods read, and the time at which the trial opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Revision {
    pub checksum: Checksum,
    pub since: Option<Timestamp>,
    /// Format version 4 wrote the revision from before a trial, followed by `/id`. `History::resolve` reads that.
    old_trial_id: Option<TrialId>,
}

/// What the history knows of the trial that a revision was made for.
pub struct PastTrial<'a> {
    /// The accepted values during the trial, which is what a container read unless it had the trial's Secret.
    pub accepted: Revision,
    pub pass: Option<Pass<'a>>,
}

/// The change that accepted a trial.
pub struct Pass<'a> {
    pub trial: TrialId,
    pub result: Revision,
    keys: &'a [Box<str>],
}

impl Pass<'_> {
    pub fn may_have_changed(&self, key: &str) -> bool {
        self.has_changed(key) || self.has_changed(OTHER_KEYS)
    }

    pub fn has_changed(&self, key: &str) -> bool {
        self.keys.iter().any(|named| **named == *key)
    }
}

impl Revision {
    pub fn new(checksum: Checksum, since: Option<Timestamp>) -> Self {
        Self {
            checksum,
            since,
            old_trial_id: None,
        }
    }

    /// Returns a revision of the same values that differs from this one, so that a template changes.
    pub fn renewed(self) -> Self {
        Self::new(self.checksum, self.since.map(a_moment_after))
    }

    pub fn names_same_values_as(self, other: Self) -> bool {
        (self.checksum, self.old_trial_id) == (other.checksum, other.old_trial_id)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (text, trial) = text.split_once('/').unwrap_or((text, ""));
        let since = text
            .split_once('@')
            .and_then(|(_, time)| Timestamp::from_millisecond(time.parse().ok()?).ok());
        Some(Self {
            checksum: Checksum::parse(text)?,
            since,
            old_trial_id: TrialId::parse(trial),
        })
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.since {
            Some(since) => write!(f, "{}@{}", self.checksum, since.as_millisecond())?,
            None => self.checksum.fmt(f)?,
        }
        self.old_trial_id
            .map_or(Ok(()), |trial| write!(f, "/{:x}", trial.0))
    }
}

fn after(time: Timestamp, span: SignedDuration) -> Timestamp {
    time.checked_add(span).unwrap_or(time)
}

fn a_moment_after(time: Timestamp) -> Timestamp {
    after(time, SignedDuration::from_millis(1))
}

impl History {
    pub fn starting(values: &Values, now: Timestamp) -> Self {
        let checksum = values.checksum();
        Self {
            checksum,
            first: checksum,
            changed_at: whole_seconds(now),
            since: None,
            provisional: false,
            changes: [].into(),
        }
    }

    pub fn advanced(&self, old: &Values, new: &Values, now: Timestamp) -> Self {
        let mut next = self.clone();
        if new.checksum() != self.checksum {
            next.close_period(old.changed_keys(new), false, now);
            next.checksum = new.checksum();
            next.changed_at = whole_seconds(now);
        }
        next
    }

    /// Records that containers could read other values until `now`, when `last_written` is put back.
    pub fn repaired(
        &self,
        interruption: &Interruption,
        last_written: &Values,
        now: Timestamp,
    ) -> Self {
        let found = interruption.values.clone().unwrap_or_default();
        let mut next = self.clone();
        next.close_period(Vec::new(), false, interruption.since);
        next.checksum = found.checksum();
        next.close_period(
            found.changed_keys(last_written),
            interruption.values.is_none(),
            now,
        );
        next.checksum = self.checksum;
        next
    }

    fn close_period(&mut self, keys: Vec<&str>, absent: bool, at: Timestamp) {
        let others = (keys.len() > NAMED_KEYS).then_some(OTHER_KEYS);
        let keys = keys
            .into_iter()
            .take(NAMED_KEYS)
            .chain(others)
            .map(Box::from)
            .collect();
        let began = self.current_since();
        let newest = Change {
            from: self.checksum,
            keys,
            since: Some(began),
            absent,
            trial: None,
        };
        let changes = std::iter::once(newest).chain(std::mem::take(&mut self.changes));
        self.changes = changes.take(REMEMBERED_CHANGES).collect();
        // Periods follow one another even if a new leader's clock is behind the last one's.
        let at = Timestamp::from_millisecond(at.as_millisecond()).unwrap_or(at);
        self.since = Some(at.max(a_moment_after(began)));
    }

    pub fn current_since(&self) -> Timestamp {
        self.since.unwrap_or(self.changed_at)
    }

    pub fn revision(&self) -> Revision {
        Revision::new(self.checksum, self.since)
    }

    /// Returns a revision for values that Reloader has seen, but this history does not have yet.
    pub fn revision_ahead(&self, checksum: Checksum) -> Revision {
        Revision::new(checksum, Some(a_moment_after(self.current_since())))
    }

    /// Returns a revision of the present values that differs from `previous`, so that a template which is already right
    /// changes all the same. Its time is just after the Secret's own, or after that of `previous`.
    pub fn forced_revision(&self, previous: Option<Revision>) -> Revision {
        let previous = previous.and_then(|previous| previous.since);
        Revision::new(self.checksum, previous.max(Some(self.current_since()))).renewed()
    }

    pub fn is_forced(&self, revision: Revision) -> bool {
        revision.since > self.since
    }

    /// Records that the last change accepted this trial, whose Pods had its values already.
    pub fn note_passed(&mut self, trial: TrialId) {
        if let Some(last) = self.changes.first_mut() {
            last.trial = Some(trial);
        }
    }

    /// Returns when the last change began, which is before its trial if it had one.
    pub fn last_change_began(&self) -> Timestamp {
        let trial = self.changes.first().and_then(|change| change.trial);
        trial.map_or(self.current_since(), TrialId::time)
    }

    /// Returns `None` if `revision` was not made for a trial, or is older than this history.
    pub fn trial_of(&self, revision: Revision) -> Option<PastTrial<'_>> {
        let time = revision.since?;
        let (then, pass) = self.at(time)?;
        let is_for_a_trial =
            then.checksum != revision.checksum && after(then.since?, TRIAL_DELAY) <= time;
        is_for_a_trial.then(|| PastTrial {
            accepted: Revision::new(then.checksum, Some(time)),
            pass: pass.filter(|pass| pass.trial.time() <= time),
        })
    }

    /// Returns the Secret's revision at `time`, and the trial whose acceptance ended that revision, if one did.
    fn at(&self, time: Timestamp) -> Option<(Revision, Option<Pass<'_>>)> {
        let mut revision = Revision::new(self.checksum, Some(self.current_since()));
        let (mut pass, mut changes) = (None, self.changes.iter());
        while time < revision.since? {
            let change = changes.next()?;
            pass = change.trial.map(|trial| Pass {
                trial,
                result: revision,
                keys: &change.keys,
            });
            revision = Revision::new(change.from, change.since);
        }
        Some((revision, pass))
    }

    /// Returns `revision` in today's format. One of format version 4 that is older than this history, as after a
    /// restore, says nothing about the values, and gives `None`.
    pub fn resolve(&self, revision: Revision) -> Option<Revision> {
        let Some(trial) = revision.old_trial_id else {
            return Some(revision);
        };
        let time = trial.time().max(revision.since.unwrap_or_default());
        let (then, pass) = self.at(time)?;
        let checksum = match pass {
            Some(pass) if pass.trial == trial && then.checksum == revision.checksum => {
                pass.result.checksum
            }
            // The values of a trial that did not pass are not recorded, so this checksum matches none.
            _ => Checksum::of([("", &b""[..])].into_iter()),
        };
        let since = time.max(after(then.since?, TRIAL_DELAY));
        Some(Revision::new(checksum, Some(since)))
    }

    /// Returns the past periods, newest first, as far back as their ends are known.
    pub fn periods(&self) -> impl Iterator<Item = Period> {
        let ends = [Some(self.current_since())]
            .into_iter()
            .chain(self.changes.iter().map(|change| change.since));
        self.changes.iter().zip(ends).map_while(|(change, until)| {
            Some(Period {
                checksum: (!change.absent).then_some(change.from),
                since: change.since,
                until: until?,
            })
        })
    }

    /// Returns the checksum of the values that a container read first, if it waited for the Secret from `time` on.
    pub fn first_read_after(&self, time: Timestamp) -> Checksum {
        let later = self.periods().take_while(|period| period.until > time);
        later
            .filter_map(|period| period.checksum)
            .last()
            .unwrap_or(self.checksum)
    }

    /// Returns the time before which changes may have been forgotten, or `None` if the history is not full.
    pub fn forgotten_before(&self) -> Option<Timestamp> {
        self.changes.get(REMEMBERED_CHANGES - 1)?.since
    }

    /// True if the Secret has held its present values ever since `revision`.
    pub fn is_unbroken_since(&self, revision: Revision) -> bool {
        // Format version 1 recorded no times, so the checksum alone decides. An upgrade must roll nothing.
        if self.since.is_none() {
            return revision.checksum == self.checksum;
        }
        let earlier = self
            .periods()
            .find(|period| period.checksum == Some(self.checksum));
        let doubt_until = earlier
            .map(|period| period.until)
            .or(self.forgotten_before());
        revision.checksum == self.checksum && revision.since >= doubt_until
    }

    pub fn remembers(&self, checksum: Checksum) -> bool {
        self.first == checksum || self.changes.iter().any(|change| change.from == checksum)
    }

    /// Returns the keys that changed since the Secret had `checksum`.
    pub fn changed_since(&self, checksum: Checksum) -> BTreeSet<&str> {
        let known = self
            .changes
            .iter()
            .position(|change| change.from == checksum);
        let changes = self
            .changes
            .iter()
            .take(known.map_or(usize::MAX, |last| last + 1));
        keys_of(changes)
    }

    /// Returns the keys that changed from `time` on.
    pub fn changed_from(&self, time: Timestamp) -> BTreeSet<&str> {
        let count = self
            .periods()
            .take_while(|period| period.until >= time)
            .count();
        keys_of(self.changes.iter().take(count.max(1)))
    }
}

fn keys_of<'a>(changes: impl Iterator<Item = &'a Change>) -> BTreeSet<&'a str> {
    changes
        .flat_map(|change| &change.keys)
        .map(|key| &**key)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, values};

    #[test]
    fn the_stored_history_opens_in_both_formats() {
        for stored in [
            r#"{"checksum":"00000000000000b2","first":"00000000000000a1","changedAt":"2026-01-01T00:00:00Z","provisional":true,"changes":[{"from":"00000000000000a1","keys":["FF_A"]}]}"#,
            r#"{"checksum":"00000000000000b2","first":"00000000000000a1","changedAt":"2026-01-01T00:00:00Z","since":"2026-01-01T00:00:00.25Z","changes":[{"from":"00000000000000a1","keys":["FF_A"],"since":"2025-01-01T00:00:00Z","absent":true}]}"#,
        ] {
            let history: History = serde_json::from_str(stored).unwrap();
            assert_eq!(history.changed_since(history.first), ["FF_A"].into());
            assert_eq!(serde_json::to_string(&history).unwrap(), stored);
            assert!(history.is_unbroken_since(Revision::parse("00000000000000b2").unwrap()));
        }
    }

    #[test]
    fn the_history_names_the_keys_that_a_workload_has_missed() {
        let [one, two, three] = ["FF_A=true", "FF_A=false", "FF_A=false FF_B=true"].map(values);
        let history = History::starting(&one, at(0))
            .advanced(&one, &two, at(1))
            .advanced(&two, &three, at(2));
        assert_eq!(
            [&one, &two].map(|seen| history.changed_since(seen.checksum())),
            [["FF_A", "FF_B"].into(), ["FF_B"].into()]
        );
        assert_eq!(history.advanced(&three, &three, at(9)), history);
    }

    #[test]
    fn a_checksum_is_no_proof_once_the_secret_has_held_something_else() {
        let [off, on] = ["FF_A=false", "FF_A=true"].map(values);
        let first = History::starting(&off, at(0));
        let toggled = first.advanced(&off, &on, at(10));
        let back = toggled.advanced(&on, &off, at(10));
        let repaired = first.repaired(
            &Interruption {
                since: at(5),
                values: None,
            },
            &off,
            at(6),
        );
        for history in [&back, &repaired] {
            assert!(!history.is_unbroken_since(first.revision()));
            assert!(
                history
                    .is_unbroken_since(Revision::parse(&history.revision().to_string()).unwrap())
            );
        }
        assert!(
            back.is_unbroken_since(toggled.revision_ahead(off.checksum())),
            "Reloader was ahead of the cache"
        );
    }
}
