//! Which values a Pod has. Nothing else reads checksums, assumed revisions, the Secret's history, start times or refreshes.
//!
//! A container reads its variables each time it starts, so a template's checksum is no proof. The first of these decides:
//! the Pod lacks the Secret; it is on the wrong track of a trial; its revision has held ever since; what the Secret held when each container started; its
//! checksum or its workload's assumed revision, for a start before the Secret's history.

use super::clock::{Clock, later};
use super::durations::{
    KUBELET_LAG, KUBELETS_OWN_REFRESH, REMOUNT_TIME, STATUS_DELAY, WRITE_DELAY,
};
use super::workload_info::WorkloadInfo;
use crate::decide::inject::{Injectable, injected_fields::ObservedChecksum};
use crate::model::flags::values::Checksum;
use crate::model::state::{Resource, Revision, Secret, Snapshot, Track, TrialId};
use crate::model::workload::{ContainerState, PodSummary, view::Reference};
use jiff::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    /// It has the present values, or reads them when it starts.
    Current(Since),
    /// Only a new Pod gets them.
    Stale(Stale),
    OldFiles(Refresh),
    /// A container may have started under other values without its kubelet having said so yet.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Since {
    Creation,
    /// It may have had others before this change.
    Change(Timestamp),
    /// Its running containers got them as files.
    Refresh(Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stale {
    /// It has other values, whose checksum this is if that is known.
    OtherValues(Option<Checksum>),
    /// It was made for a trial that its workload is not on, or no longer.
    OfATrial,
    /// It is from before its workload joined the open trial.
    NotOnTrial,
    /// It reads Flagger's copy of the Secret, which only a promotion brings up to date.
    OldCopy,
    /// It is optional, and did not exist when the container started.
    NoSecret,
    /// The Pod does not refer to the Secret that has its values.
    NoEntry,
    /// It lacks that Secret, as it was admitted without the webhook that was to add that.
    NotInjected,
    /// It lacks that Secret, as the webhook finds no container or no path to give it to.
    NoPlace,
}

/// Which of a resource's values a Pod's health says something about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PodTrack {
    Accepted,
    Trial,
    /// It has the values of another trial.
    Neither,
}

/// The kubelet refreshes files every minute or so, and at once when the Pod changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refresh {
    Due,
    /// The last one may have come too soon.
    DueAgain,
    UnderWay,
}

/// Returns the patch that has a Pod's kubelet refresh its files.
pub fn refresh_patch(now: Timestamp) -> serde_json::Value {
    serde_json::json!({"metadata": {"annotations": {crate::api::names::REFRESHED_AT: format!("{now:.3}")}}})
}

/// Returns the revision that a template was made for, by its checksum or else by the one that its workload assumes.
pub fn revision_of(injectable: &Injectable, secret: &str) -> Option<ObservedChecksum> {
    match injectable.on_pod.checksums.get(secret) {
        known @ Some(ObservedChecksum::Known(_)) => known,
        unknown => injectable
            .on_workload
            .assumed_revisions
            .get(secret)
            .or(unknown),
    }
}

/// Returns `None` unless the template is known to be made for other values.
pub fn of_template(workload: &WorkloadInfo, name: &str) -> Option<Stale> {
    let namespace = workload.snapshot.namespace;
    let secret = namespace.secret(name)?;
    match workload.track_for(name) {
        Track::Abandoned => return Some(Stale::OfATrial),
        Track::OnTrial => return None,
        Track::Accepted => {}
    }
    let revision = revision_of(&workload.injectable, name)?.revision();
    let checksum = match revision.and_then(|revision| secret.history.resolve(revision)) {
        Some(revision) => revision.checksum,
        // A Secret from a backup has a past, which a workload that is younger never saw.
        None => secret.history.first_read_after(workload.stored.created),
    };
    (!secret.is_current(checksum)).then_some(Stale::OtherValues(Some(checksum)))
}

/// One Pod, and one resource's values.
pub struct FreshnessCheck<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    /// This is `None` for the Pod of a controller that we do not know.
    pub workload: Option<&'a WorkloadInfo<'a>>,
    pub pod: &'a PodSummary,
    pub injectable: &'a Injectable<'a>,
    pub clock: &'a Clock,
}

/// What a container reads only when it starts.
struct ReadAtStart<'a> {
    container: &'a str,
    source: &'a Reference<'a>,
    /// The Secret and its name. Where the source is Flagger's copy, these are the original's.
    name: &'a str,
    secret: &'a Secret,
    /// The container has had this revision's values or later ones.
    made_for: Option<Revision>,
}

impl<'a> FreshnessCheck<'a> {
    pub fn freshness(&self) -> Freshness {
        let staleness = |reading: ReadAtStart| match *reading.source.name == *reading.name {
            true => self.staleness(&reading),
            false => self.has_old_copy(&reading).then_some(Stale::OldCopy),
        };
        let stale = || self.readings().find_map(staleness);
        if let Some(stale) = self
            .lack_of_entry()
            .or_else(|| self.of_a_trial())
            .or_else(|| self.with_removed_key())
            .or_else(stale)
            .or_else(|| self.not_on_trial())
        {
            return Freshness::Stale(stale);
        }
        match self.of_files() {
            Freshness::Current(_)
                if self
                    .readings()
                    .any(|one| self.may_have_started_unseen(&one)) =>
            {
                Freshness::Unknown
            }
            Freshness::Current(Since::Creation) => {
                let unproven = self.readings().filter(|one| !self.is_proven(one));
                let changed = unproven.map(|one| one.secret.history.current_since()).max();
                Freshness::Current(changed.map_or(Since::Creation, Since::Change))
            }
            of_files => of_files,
        }
    }

    /// Returns each container's references to the Secret that has this Pod's values, but for files that follow changes.
    fn references(&self) -> impl Iterator<Item = (&'a str, &'a Reference<'a>)> {
        let (pod, secret_names) = (self.injectable.pod, &self.resource.secret_names);
        let namespace = self.snapshot.namespace;
        let variables = pod.containers().flat_map(|container| {
            container
                .variable_sources()
                .map(|source| (&*container.name, source))
        });
        let mounts = secret_names
            .has_files()
            .then(|| pod.mounted_secrets())
            .into_iter()
            .flatten();
        let mounts: Vec<_> = mounts
            .filter(|(_, source, _)| secret_names.is_of_files(namespace.original_of(&source.name)))
            .collect();
        let has_completed = |name: &str| {
            self.container(name)
                .is_some_and(ContainerState::has_completed)
        };
        // By default every init container gets the files, and few read them.
        let chosen = self
            .resource
            .config
            .iter()
            .flat_map(|config| &config.inject.containers);
        let is_the_only_reader = mounts.iter().all(|(name, ..)| has_completed(name));
        let has_read_them = move |name: &str| {
            has_completed(name) && (is_the_only_reader || chosen.clone().any(|one| one == name))
        };
        let frozen = mounts.into_iter().filter(move |(name, source, is_live)| {
            !is_live || !secret_names.is_of_files(&source.name) || has_read_them(name)
        });
        variables
            .chain(frozen.map(|(container, source, _)| (container, source)))
            .filter(move |(_, source)| {
                secret_names.serves(namespace.original_of(&source.name), pod.version())
            })
    }

    fn container(&self, name: &str) -> Option<&'a ContainerState> {
        self.pod.containers.iter().find(|one| one.name == name)
    }

    fn readings(&self) -> impl Iterator<Item = ReadAtStart<'a>> {
        self.references().filter_map(|(container, source)| {
            let name = self.snapshot.namespace.original_of(&source.name);
            Some(ReadAtStart {
                container,
                source,
                name,
                secret: self.snapshot.namespace.secret(name)?,
                made_for: self.revision_read_by(source, name),
            })
        })
    }

    fn revision(&self, secret: &str) -> Option<Revision> {
        let history = &self.snapshot.namespace.secrets.get(secret)?.history;
        history.resolve(self.injectable.on_pod.checksums.revision(secret)?)
    }

    /// A revision that was made for a trial counts only for a reference that has read the trial's values.
    fn revision_read_by(&self, source: &Reference, secret: &str) -> Option<Revision> {
        let revision = self.revision(secret)?;
        let Some(trial) = self
            .snapshot
            .namespace
            .secret(secret)?
            .history
            .trial_of(revision)
        else {
            return Some(revision);
        };
        let mut renaming = self
            .injectable
            .pod
            .containers()
            .flat_map(|one| one.renaming_sources());
        let is_renaming = renaming.any(|other| std::ptr::addr_eq(other, source));
        let pass = trial.pass.filter(|pass| match &source.key {
            Some(key) => !pass.may_have_changed(key),
            None => !is_renaming && self.trial_entry(secret) == Some(pass.trial),
        });
        Some(pass.map_or(trial.accepted, |pass| pass.result))
    }

    /// A Pod's checksum may be a trial's, but only its own spec says that it has been given that trial's Secret.
    fn trial_entry(&self, secret: &str) -> Option<TrialId> {
        let mut entries = self.injectable.on_pod.entries.iter();
        entries.find_map(|entry| TrialId::of_secret(&entry.secret, secret))
    }

    /// For each trial that the Pod was given and that has not passed, returns whether it is this resource's, and how it stands.
    fn trials(&self) -> impl Iterator<Item = (bool, Track)> {
        let checksums = self.injectable.on_pod.checksums.0.iter();
        checksums.filter_map(|(secret, observed)| {
            self.trial_entry(secret)?;
            let track = self
                .snapshot
                .namespace
                .track_of(secret, observed.revision());
            (track != Track::Accepted).then(|| (self.resource.secret_names.includes(secret), track))
        })
    }

    /// A trial tries a key that goes as false. Under `omitDisabled` that is the same, unless an earlier entry then shows through.
    fn with_removed_key(&self) -> Option<Stale> {
        self.readings()
            .find_map(|ReadAtStart { name, secret, .. }| {
                let revision = self.trial_entry(name).and_then(|_| self.revision(name))?;
                let pass = secret.history.trial_of(revision)?.pass?;
                let earlier = self.injectable.pod.containers().flat_map(|container| {
                    let entries = container
                        .env_from
                        .iter()
                        .filter_map(|source| source.plain_secret());
                    entries.take_while(|other| *other != name)
                });
                let mut of_earlier = earlier
                    .filter_map(|other| self.snapshot.namespace.secret(other))
                    .flat_map(|other| other.live.iter());
                let shows_through = of_earlier.any(|(key, value)| {
                    value == "true" && pass.has_changed(key) && secret.live.get(key).is_none()
                });
                let differs = pass.result.checksum != revision.checksum
                    && !secret.is_current(revision.checksum);
                (differs || shows_through).then_some(Stale::OtherValues(Some(revision.checksum)))
            })
    }

    /// Flagger copies the Secret together with the template, so the checksum tells more than a container's start.
    fn has_old_copy(&self, reading: &ReadAtStart) -> bool {
        match self.revision(reading.name) {
            Some(revision) if !reading.secret.is_current(revision.checksum) => true,
            Some(revision) if reading.made_for == Some(revision) => false,
            _ => self.staleness(reading).is_some(),
        }
    }

    pub fn pod_track(&self) -> PodTrack {
        match self.trials().max_by_key(|(is_its_own, _)| *is_its_own) {
            None => PodTrack::Accepted,
            Some((true, Track::OnTrial)) => PodTrack::Trial,
            Some(_) => PodTrack::Neither,
        }
    }

    fn workloads_track(&self) -> Option<Track> {
        Some(self.workload?.track(self.resource))
    }

    fn of_a_trial(&self) -> Option<Stale> {
        let (_, track) = self.trials().find(|(is_its_own, _)| *is_its_own)?;
        (track == Track::Abandoned || self.workloads_track().is_some_and(|wanted| wanted != track))
            .then_some(Stale::OfATrial)
    }

    /// A Pod that has the template's checksum without the trial's Secret has the accepted values, and no rollout mends that.
    fn not_on_trial(&self) -> Option<Stale> {
        let secret = self.workload?.secret_of(self.resource);
        let track = self
            .snapshot
            .namespace
            .track_of(secret, self.revision(secret));
        (self.workloads_track() == Some(Track::OnTrial) && track != Track::OnTrial)
            .then_some(Stale::NotOnTrial)
    }

    fn lack_of_entry(&self) -> Option<Stale> {
        let (pod, secret_names) = (self.injectable.pod, &self.resource.secret_names);
        let is_its_files =
            |name: &str| secret_names.is_of_files(name) && secret_names.serves(name, pod.version());
        let wanted = self
            .workload
            .and_then(|workload| workload.binding_of(self.resource))
            .map(|binding| &binding.secret);
        let needs_files = wanted.is_some_and(|secret| secret_names.is_of_files(secret));
        if pod.secrets_in_volumes().any(is_its_files)
            || (!needs_files && self.references().next().is_some())
        {
            return None;
        }
        Some(
            match wanted.filter(|secret| self.injectable.on_pod.pod_secrets.contains(secret)) {
                Some(secret)
                    if self
                        .injectable
                        .plan_creation(self.snapshot)
                        .on_pod
                        .injected
                        .contains(secret) =>
                {
                    Stale::NotInjected
                }
                Some(_) => Stale::NoPlace,
                None => Stale::NoEntry,
            },
        )
    }

    fn is_proven(&self, reading: &ReadAtStart) -> bool {
        reading
            .made_for
            .is_some_and(|revision| reading.secret.is_proven_by(revision))
    }

    /// Judges one container by the time of its start. Where clocks leave a doubt, it counts as having other values.
    fn staleness(&self, reading: &ReadAtStart) -> Option<Stale> {
        let (secret, revision) = (&reading.secret, reading.made_for);
        let started = self.container(reading.container)?.started();
        let [earliest, latest] = self
            .pod
            .reading_time(started.filter(|_| !self.is_proven(reading))?);
        let on_workload = self.workload.map(|one| &one.injectable.on_workload);
        let assumed = on_workload.and_then(|own| own.assumed_revisions.revision(reading.name));
        let is_optional = reading.source.optional == Some(true);
        let made_for_since = revision.and_then(|revision| revision.since);
        let [earliest, latest] =
            [earliest, latest].map(|time| time.max(made_for_since.unwrap_or(time)));
        let history = &secret.history;
        // What it had if it started before the history begins, where only its annotations can tell.
        let made_for_checksum = revision
            .map(|revision| revision.checksum)
            .or(assumed.map(|assumed| assumed.checksum));
        let mut before_history = (history.current_since(), Some(history.checksum));
        for period in history.periods() {
            let Some(since) = period.since else {
                before_history = (later(period.until, WRITE_DELAY), period.checksum);
                break;
            };
            before_history = (since, period.checksum);
            let overlaps = earliest < later(period.until, WRITE_DELAY)
                && since <= latest
                && made_for_since < Some(period.until);
            match period.checksum {
                Some(checksum) if overlaps && checksum != history.checksum => {
                    return Some(Stale::OtherValues(Some(checksum)));
                }
                None if overlaps && is_optional => return Some(Stale::NoSecret),
                _ => {}
            }
        }
        if history
            .forgotten_before()
            .is_some_and(|time| earliest < time)
        {
            return Some(Stale::OtherValues(None));
        }
        if is_optional && made_for_checksum.is_none() && earliest <= secret.created {
            return Some(Stale::NoSecret);
        }
        let (history_begins, oldest) = before_history;
        match made_for_checksum.or(oldest) {
            Some(checksum) if earliest < history_begins && !secret.is_current(checksum) => {
                Some(Stale::OtherValues(Some(checksum)))
            }
            _ => None,
        }
    }

    fn may_have_started_unseen(&self, reading: &ReadAtStart) -> bool {
        let history = &reading.secret.history;
        let changed = later(history.current_since(), WRITE_DELAY);
        let had_other_values =
            reading.source.optional == Some(true) || history.periods().next().is_some();
        had_other_values
            && !self.is_proven(reading)
            && self.pod.is_scheduled
            && self.pod.created <= changed
            && !self.clock.has_passed(STATUS_DELAY, changed)
    }

    /// Judges the Pod by its files alone.
    pub fn of_files(&self) -> Freshness {
        let Self { pod, clock, .. } = *self;
        let volumes = self.injectable.pod.secrets_in_volumes();
        let changed = volumes
            .filter(|name| self.resource.secret_names.is_of_files(name))
            .filter_map(|name| {
                Some(
                    self.snapshot
                        .namespace
                        .secret(name)?
                        .history
                        .current_since(),
                )
            })
            .max();
        let Some(changed) =
            changed.filter(|at| pod.is_scheduled && pod.created <= later(*at, KUBELET_LAG))
        else {
            return Freshness::Current(Since::Creation);
        };
        let (known_to_kubelets, own_refresh) = (
            later(changed, KUBELET_LAG),
            later(changed, KUBELETS_OWN_REFRESH),
        );
        let refreshed = self.injectable.pod.annotation(|a| &a.refreshed_at);
        let refreshed = refreshed.and_then(|time| time.parse::<Timestamp>().ok());
        // A time far ahead is none that we wrote.
        let refreshed =
            refreshed.filter(|at| (changed..later(self.snapshot.now, KUBELET_LAG)).contains(at));
        let sure = refreshed
            .filter(|at| *at >= known_to_kubelets)
            .map_or(own_refresh, |at| later(at, REMOUNT_TIME));
        // Once a Pod is being deleted, its kubelet refreshes nothing.
        if pod
            .deletion
            .map_or_else(|| clock.has_reached(sure), |end| sure <= end.asked_at)
        {
            return Freshness::Current(Since::Refresh(sure));
        }
        match refreshed {
            _ if pod.deletion.is_some() => Freshness::Stale(Stale::OtherValues(None)),
            None => Freshness::OldFiles(Refresh::Due),
            Some(at) if at < known_to_kubelets && clock.has_reached(known_to_kubelets) => {
                Freshness::OldFiles(Refresh::DueAgain)
            }
            Some(_) => Freshness::OldFiles(Refresh::UnderWay),
        }
    }
}
