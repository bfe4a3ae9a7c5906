//! Which values a Pod has. Nothing else reads checksums, baselines, the Secret's history, start times or refreshes.
//!
//! A container reads its variables each time it starts, so a template's checksum is no proof. The first of these decides:
//! the Pod lacks the Secret; its revision has held ever since; what the Secret held when each container started; its
//! checksum or its workload's baseline, for a start before the Secret's history.

use super::members::Member;
use super::timers::later;
use crate::decide::inject::{Subject, marks::ObservedChecksum};
use crate::model::flags::values::Checksum;
use crate::model::state::{Resource, Revision, Secret, Snapshot};
use crate::model::workload::{Consumer, view::Reference};
use jiff::Timestamp;
use std::time::Duration;

/// A change is dated just before it is written, and a kubelet hears of it just after.
const WRITE_DELAY: Duration = Duration::from_millis(500);
/// How long a kubelet may take to report a container's start or end.
pub const STATUS_DELAY: Duration = Duration::from_secs(4);
/// A kubelet hears of the Secret and of the Pod by two watches. A refresh sooner than this may have met the old Secret.
const KUBELET_LAG: Duration = Duration::from_secs(1);
const REMOUNT_TIME: Duration = Duration::from_millis(500);
/// By then the kubelet has refreshed the files by itself, with its default settings.
const KUBELETS_OWN_TIME: Duration = Duration::from_secs(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    /// It has the present values, or reads them when it starts.
    Current,
    /// Only a new Pod gets them.
    Stale(Stale),
    OldFiles(Refresh),
    /// A container may have started under other values without its kubelet having said so yet.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stale {
    /// With their checksum, if that is known.
    OtherValues(Option<Checksum>),
    /// It is optional, and did not exist when the container started.
    NoSecret,
    /// The Pod does not refer to the Secret that has its values.
    NoEntry,
}

/// The kubelet refreshes files every minute or so, and at once when the Pod changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refresh {
    Due,
    /// The last one may have come too soon.
    DueAgain,
    UnderWay,
}

/// The revision that a template was made for, by its checksum or else by its workload's baseline.
pub fn revision_of(subject: &Subject, secret: &str) -> Option<ObservedChecksum> {
    match subject.on_pod.checksums.get(secret) {
        known @ Some(ObservedChecksum::Known(_)) => known,
        unknown => subject.on_workload.baseline.get(secret).or(unknown),
    }
}

/// `None` unless the template is known to be made for other values.
pub fn of_template(member: &Member, name: &str, secret: &Secret) -> Option<Stale> {
    let checksum = match revision_of(&member.subject, name)? {
        ObservedChecksum::Known(revision) => revision.checksum,
        // A Secret from a backup has a past, which a workload that is younger never saw.
        ObservedChecksum::Pending => secret.history.first_read_after(member.workload.created),
    };
    (!secret.is_current(checksum)).then_some(Stale::OtherValues(Some(checksum)))
}

/// One Pod, and one resource's values.
pub struct Evidence<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    /// `None` for the Pod of a controller that we do not know.
    pub member: Option<&'a Member<'a>>,
    pub pod: &'a Consumer,
    pub subject: &'a Subject<'a>,
    pub listed_at: Timestamp,
}

/// What a container reads only when it starts.
struct Reading<'a> {
    container: &'a str,
    source: &'a Reference<'a>,
    secret: &'a Secret,
}

impl<'a> Evidence<'a> {
    pub fn freshness(&self) -> Freshness {
        if self.lacks_entry() {
            Freshness::Stale(Stale::NoEntry)
        } else if let Some(stale) = self.readings().find_map(|one| self.staleness(&one)) {
            Freshness::Stale(stale)
        } else if let Some(refresh) = self.refresh() {
            Freshness::OldFiles(refresh)
        } else if self
            .readings()
            .any(|one| self.may_have_started_unseen(&one))
        {
            Freshness::Unknown
        } else {
            Freshness::Current
        }
    }

    /// Each container's references to the Secret that has this Pod's values, but for files that follow changes.
    fn references(&self) -> impl Iterator<Item = (&'a str, &'a Reference<'a>)> {
        let (pod, claim) = (self.subject.pod, &self.resource.claim);
        let variables = pod.containers().flat_map(|container| {
            container
                .variable_sources()
                .map(|source| (&*container.name, source))
        });
        let mounts = claim
            .has_files()
            .then(|| pod.mounted_secrets())
            .into_iter()
            .flatten();
        let frozen =
            mounts.filter(|(_, source, is_live)| !is_live && claim.is_of_files(&source.name));
        variables
            .chain(frozen.map(|(container, source, _)| (container, source)))
            .filter(move |(_, source)| claim.serves(&source.name, pod.version()))
    }

    fn readings(&self) -> impl Iterator<Item = Reading<'a>> {
        self.references().filter_map(|(container, source)| {
            let secret = self.snapshot.namespace.secret(&source.name)?;
            Some(Reading {
                container,
                source,
                secret,
            })
        })
    }

    /// The containers that read the values, if the Pod was made for the present ones.
    pub fn readers_of_the_change(&self) -> Option<Vec<String>> {
        let reader = |one: Reading| {
            let revision = self.subject.on_pod.checksums.revision(&one.source.name)?;
            one.secret
                .is_current(revision.checksum)
                .then(|| one.container.to_owned())
        };
        self.readings().map(reader).collect()
    }

    fn lacks_entry(&self) -> bool {
        let (pod, claim) = (self.subject.pod, &self.resource.claim);
        let is_its_files =
            |name: &str| claim.is_of_files(name) && claim.serves(name, pod.version());
        let binding = self
            .member
            .and_then(|member| member.binding_of(self.resource));
        let needs_files = binding.is_some_and(|binding| claim.is_of_files(&binding.secret));
        !pod.secrets_in_volumes().any(is_its_files)
            && (needs_files || self.references().next().is_none())
    }

    fn staleness(&self, reading: &Reading) -> Option<Stale> {
        let name = &reading.source.name;
        let mut containers = self.pod.containers.iter();
        // One that does not run reads the Secret anew when it starts.
        let started = containers
            .find(|one| one.name == reading.container)?
            .started?;
        let baseline = self
            .member
            .and_then(|member| member.subject.on_workload.baseline.revision(name));
        let start = ContainerStart {
            between: self.pod.reading_time(started),
            mark: self.subject.on_pod.checksums.revision(name),
            baseline: baseline.map(|baseline| baseline.checksum),
            is_optional: reading.source.optional == Some(true),
        };
        start.staleness(reading.secret)
    }

    fn may_have_started_unseen(&self, Reading { source, secret, .. }: &Reading) -> bool {
        let revision = self.subject.on_pod.checksums.revision(&source.name);
        let changed = later(secret.history.current_since(), WRITE_DELAY);
        let had_other_values =
            source.optional == Some(true) || secret.history.periods().next().is_some();
        had_other_values
            && !revision.is_some_and(|revision| secret.is_proven_by(revision))
            && self.pod.is_scheduled
            && self.pod.created <= changed
            && self.listed_at < later(changed, STATUS_DELAY)
    }

    /// `None` if its files are current, or it mounts none of this resource's.
    pub fn refresh(&self) -> Option<Refresh> {
        let Self { pod, listed_at, .. } = *self;
        let volumes = self.subject.pod.secrets_in_volumes();
        let changed = volumes
            .filter(|name| self.resource.claim.is_of_files(name))
            .filter_map(|name| {
                Some(
                    self.snapshot
                        .namespace
                        .secret(name)?
                        .history
                        .current_since(),
                )
            })
            .max()
            .filter(|_| pod.is_scheduled && pod.ends_by.is_none())?;
        let known_to_kubelets = later(changed, KUBELET_LAG);
        if pod.created > known_to_kubelets || listed_at > later(changed, KUBELETS_OWN_TIME) {
            return None;
        }
        let refreshed = self.subject.pod.annotation(|a| &a.refreshed_at);
        let refreshed = refreshed.and_then(|time| time.parse::<Timestamp>().ok());
        // A time far ahead is none that we wrote.
        match refreshed.filter(|at| (changed..later(self.snapshot.now, KUBELET_LAG)).contains(at)) {
            None => Some(Refresh::Due),
            Some(at) if at >= known_to_kubelets && listed_at >= later(at, REMOUNT_TIME) => None,
            Some(at) if at < known_to_kubelets && listed_at >= known_to_kubelets => {
                Some(Refresh::DueAgain)
            }
            Some(_) => Some(Refresh::UnderWay),
        }
    }
}

struct ContainerStart {
    /// The earliest and the latest time at which it can have read the Secret.
    between: [Timestamp; 2],
    mark: Option<Revision>,
    baseline: Option<Checksum>,
    is_optional: bool,
}

impl ContainerStart {
    /// Where clocks leave a doubt, it counts as having other values.
    fn staleness(&self, secret: &Secret) -> Option<Stale> {
        let revision = self.mark;
        if revision.is_some_and(|revision| secret.is_proven_by(revision)) {
            return None;
        }
        let [earliest, latest] = self.between;
        let earliest = revision
            .and_then(|revision| revision.since)
            .map_or(earliest, |since| since.max(earliest));
        let history = &secret.history;
        // What it had if it started before the history begins, where only its marks can tell.
        let marked = revision.map(|revision| revision.checksum).or(self.baseline);
        let mut before_history = (history.current_since(), Some(history.checksum));
        for period in history.periods() {
            let Some(since) = period.since else {
                before_history = (later(period.until, WRITE_DELAY), period.checksum);
                break;
            };
            before_history = (since, period.checksum);
            let overlaps = earliest < later(period.until, WRITE_DELAY) && since <= latest;
            match period.checksum {
                Some(checksum) if overlaps && checksum != history.checksum => {
                    return Some(Stale::OtherValues(Some(checksum)));
                }
                None if overlaps && self.is_optional => return Some(Stale::NoSecret),
                _ => {}
            }
        }
        if history
            .forgotten_before()
            .is_some_and(|time| earliest < time)
        {
            return Some(Stale::OtherValues(None));
        }
        if self.is_optional && marked.is_none() && earliest <= secret.created {
            return Some(Stale::NoSecret);
        }
        let (history_begins, oldest) = before_history;
        match marked.or(oldest) {
            Some(checksum) if earliest < history_begins && !secret.is_current(checksum) => {
                Some(Stale::OtherValues(Some(checksum)))
            }
            _ => None,
        }
    }
}
