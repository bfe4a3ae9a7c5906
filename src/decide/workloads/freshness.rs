//! What a workload's Pods have, from when their containers started and when the Secret held what.
//!
//! A container reads its variables each time it starts, so a template's checksum is no proof. Restarts,
//! `status.workloads` and the Delivered condition all go by this one answer.

use super::later;
use super::member::{Control, Member};
use super::pace::SLOT_TIME;
use super::refresh::{self, Files};
use crate::api::DeliveredReason;
use crate::decide::inject::Subject;
use crate::decide::inject::marks::ObservedChecksum;
use crate::model::flags::values::Checksum;
use crate::model::state::{Resource, Revision, Secret, Snapshot};
use crate::model::workload::{Consumer, OwnerReference, view::Reference};
use jiff::Timestamp;
use std::time::Duration;

/// A change is dated just before it is written, and a kubelet hears of it just after.
const WRITE_DELAY: Duration = Duration::from_millis(500);
/// How long a kubelet may take to report a container's start.
const STATUS_DELAY: Duration = Duration::from_secs(4);
/// With no readiness probe, a container that exits at once is ready until its kubelet reports the exit.
const STEADY_TIME: Duration = Duration::from_secs(5);
/// An autoscaler may find a node meanwhile.
const SCHEDULING_TIME: Duration = Duration::from_mins(2);

pub struct Pod<'a> {
    pub state: &'a Consumer,
    pub subject: Subject<'a>,
}

/// What the Pods of one workload have of one resource's values. The default stands for: all is well.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodsHave {
    /// Pods that run with other values or lack the Secret, and are not being deleted.
    pub outdated: usize,
    /// Such Pods that are shutting down.
    pub terminating: usize,
    /// One of them was made from the present template, so only a new template replaces it.
    pub restart: Option<Restart>,
    /// A container may have started under other values without its kubelet having said so yet.
    pub is_unsure: bool,
    /// A Pod that has the change is not ready yet, or started too recently for that to mean anything.
    pub is_starting: bool,
    /// Pods whose files the kubelet has yet to refresh.
    pub unrefreshed: usize,
    pub trouble: Option<Trouble>,
    /// During a trial: a Pod that has the change has not been healthy for `reload.soak` yet.
    pub is_soaking: bool,
    /// During a trial that it has not taken part in: one of its containers keeps crashing.
    pub was_failing: bool,
    /// Unready Pods that were made for an earlier revision, and that keep their controller from replacing any.
    pub blocking: Vec<OwnerReference>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Restart {
    /// What the template had. Once that changes, the restart is under way.
    pub template: Option<ObservedChecksum>,
    pub has: Has,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    /// A new Pod cannot run, for a cause that is not the change.
    Stuck(String),
    /// Pods came without flags even after we restarted them for that.
    NotInjected,
    /// The change has failed.
    Failed(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Has {
    Current,
    /// With their checksum, if that is known.
    Other(Option<Checksum>),
    /// It is optional, and did not exist when the container started.
    Nothing,
    /// The Pod does not refer to the Secret that has its values.
    NoEntry,
}

pub struct Question<'a> {
    pub snapshot: Snapshot<'a>,
    pub resource: &'a Resource,
    /// `None` for the Pods of a controller that we do not know.
    pub member: Option<&'a Member<'a>>,
    pub listed_at: Timestamp,
}

pub fn pods_have(pods: &[&Pod], question: &Question) -> PodsHave {
    let mut found = PodsHave::default();
    let mut with_the_change = Vec::new();
    let Question {
        snapshot,
        resource,
        member,
        listed_at,
    } = *question;
    let trial = snapshot
        .namespace
        .guard_of(resource)
        .and_then(|guard| guard.trial.as_ref());
    let has_tried = trial
        .zip(member)
        .is_some_and(|(trial, member)| member.has_tried(resource, trial, snapshot));
    for pod in pods {
        let has = question.pod_has(pod);
        found.unrefreshed +=
            usize::from(refresh::files_of(pod, resource, snapshot, listed_at) != Files::Current);
        let is_crashing = || {
            pod.state
                .containers
                .iter()
                .any(|container| container.crashes_with(listed_at).is_some())
        };
        found.was_failing |= trial.is_some() && !has_tried && is_crashing();
        if question.blocks_its_controller(pod) {
            found.blocking.push(pod.state.itself.clone());
        }
        match (has, pod.state.ends_by) {
            (Has::Current, None) => {
                found.is_unsure |= !question.all_marks(pod, Secret::is_proven_by)
                    && question.may_have_started_unseen(pod);
                // Other values may have come and gone since, which excuses none of its crashes.
                if question.all_marks(pod, |secret, mark| secret.is_current(mark.checksum)) {
                    with_the_change.push(*pod);
                }
            }
            (Has::Current, Some(_)) => {}
            // Past that time it is gone, or its node is.
            (_, Some(ends_by)) => {
                found.terminating += usize::from(question.listed_at <= later(ends_by, STATUS_DELAY))
            }
            (_, None) => {
                found.outdated += 1;
                question.note_restart(pod, has, &mut found);
            }
        }
    }
    let blames_the_change = question.blames_the_change(found.outdated > 0 || has_tried);
    for pod in with_the_change {
        let trouble = question.trouble_of(pod, blames_the_change);
        found.is_starting |= blames_the_change && trouble.is_none() && !question.is_steady(pod);
        found.is_soaking |= has_tried && trouble.is_none() && !question.has_soaked(pod);
        // A Pod that cannot run has no wrong values, and matters only while it holds up the rest.
        if found.outdated > 0 || has_tried || matches!(trouble, Some(Trouble::Failed(_))) {
            found.trouble = found.trouble.take().max(trouble);
        }
    }
    found
}

impl<'a> Question<'a> {
    /// What its containers read only when they start: each one's name and reference to the Secret that has this Pod's
    /// values, with that Secret.
    fn readings<'p>(
        &self,
        pod: &'p Pod,
    ) -> impl Iterator<Item = (&'p str, &'p Reference<'p>, Option<&'a Secret>)> {
        let template = pod.subject.pod;
        let references = template.containers().flat_map(|container| {
            container
                .variable_sources()
                .map(|source| (&*container.name, source))
        });
        let claim = &self.resource.claim;
        let mounts = claim
            .has_files()
            .then(|| template.mounted_secrets())
            .into_iter()
            .flatten();
        let frozen_files =
            mounts.filter(|(_, source, is_live)| !is_live && claim.is_of_files(&source.name));
        let references =
            references.chain(frozen_files.map(|(container, source, _)| (container, source)));
        let right = references.filter(move |(_, source)| {
            self.resource.claim.serves(&source.name, template.version())
        });
        right.map(|(container, source)| {
            (
                container,
                source,
                self.snapshot.namespace.secret(&source.name),
            )
        })
    }

    fn pod_has(&self, pod: &Pod) -> Has {
        let template = pod.subject.pod;
        let claim = &self.resource.claim;
        let has_files = template
            .secrets_in_volumes()
            .any(|name| claim.is_of_files(name) && claim.serves(name, template.version()));
        let binding = self
            .member
            .and_then(|member| member.binding_of(self.resource));
        let needs_files = binding.is_some_and(|binding| claim.is_of_files(&binding.secret));
        if !has_files && (needs_files || self.readings(pod).next().is_none()) {
            return Has::NoEntry;
        }
        for (container, source, secret) in self.readings(pod) {
            let state = pod
                .state
                .containers
                .iter()
                .find(|state| state.name == container);
            // One that does not run reads the Secret anew when it starts.
            let Some((secret, started)) = secret.zip(state.and_then(|state| state.started)) else {
                continue;
            };
            let baseline = self
                .member
                .and_then(|member| member.subject.on_workload.baseline.revision(&source.name));
            let start = ContainerStart {
                between: pod.state.reading_time(started),
                mark: pod.subject.on_pod.checksums.get(&source.name),
                baseline: baseline.map(|baseline| baseline.checksum),
                is_optional: source.optional == Some(true),
            };
            let has = start.has(secret);
            if has != Has::Current {
                return has;
            }
        }
        Has::Current
    }

    /// Whether it carries a revision of each Secret that it reads, and all of them pass.
    fn all_marks(&self, pod: &Pod, passes: fn(&Secret, Revision) -> bool) -> bool {
        self.readings(pod).all(|(_, source, secret)| {
            let revision = pod.subject.on_pod.checksums.revision(&source.name);
            secret
                .zip(revision)
                .is_some_and(|(secret, revision)| passes(secret, revision))
        })
    }

    fn may_have_started_unseen(&self, pod: &Pod) -> bool {
        let is_recent = |secret: &Secret, is_optional: bool| {
            let changed = later(secret.history.current_since(), WRITE_DELAY);
            let had_other_values = is_optional || secret.history.periods().next().is_some();
            had_other_values
                && pod.state.created <= changed
                && self.listed_at < later(changed, STATUS_DELAY)
        };
        pod.state.is_scheduled
            && self.readings(pod).any(|(_, source, secret)| {
                secret.is_some_and(|secret| is_recent(secret, source.optional == Some(true)))
            })
    }

    fn note_restart(&self, pod: &Pod, has: Has, found: &mut PodsHave) {
        let Some(member) = self.member.filter(|member| member.control == Control::Ours) else {
            return;
        };
        let Some(secret) = member
            .binding_of(self.resource)
            .map(|binding| &binding.secret)
        else {
            return;
        };
        let template = member.subject.on_pod.checksums.get(secret);
        let was_to_be_injected = pod.subject.on_pod.pod_secrets.contains(secret);
        if pod.subject.on_pod.checksums.get(secret) != template
            || (has == Has::NoEntry && !was_to_be_injected)
        {
            return;
        }
        // Files have no checksum to raise, so only a person can restart such a Pod.
        if template.is_none() && self.resource.claim.is_of_files(secret) {
            found.trouble = (has == Has::NoEntry).then_some(Trouble::NotInjected);
            return;
        }
        // If a restart for missing flags brings Pods without flags, another would too.
        let current = self
            .snapshot
            .namespace
            .secret(secret)
            .and_then(|secret| secret.history.revision().since);
        let was_forced = template
            .and_then(ObservedChecksum::revision)
            .is_some_and(|revision| revision.since > current);
        let came_with_it = member
            .subject
            .on_workload
            .rolled_at
            .is_some_and(|at| pod.state.created < later(at, SLOT_TIME));
        if has == Has::NoEntry && was_forced && came_with_it {
            found.trouble = Some(Trouble::NotInjected);
        } else {
            found.restart = Some(Restart { template, has });
        }
    }

    /// Whether `span` has surely passed since a time that the Pod's node gave.
    fn has_passed(&self, span: Duration, since: Timestamp, pod: &Pod) -> bool {
        later(pod.state.reading_time(since)[1], span) <= self.listed_at
    }

    fn is_steady(&self, pod: &Pod) -> bool {
        let last_start = pod.state.last_start();
        pod.state.is_ready && last_start.is_none_or(|at| self.has_passed(STEADY_TIME, at, pod))
    }

    fn has_soaked(&self, pod: &Pod) -> bool {
        let healthy_since = pod.state.last_start().max(pod.state.readiness_changed);
        let soak = self.resource.reload().soak;
        self.is_steady(pod) && healthy_since.is_some_and(|at| self.has_passed(soak, at, pod))
    }

    fn blocks_its_controller(&self, pod: &Pod) -> bool {
        let is_unready = !pod.state.is_ready && pod.state.ends_by.is_none();
        let member = self.member.filter(|member| {
            member.key.kind.waits_for_unready_pods
                && member.control == Control::Ours
                && member.progress.halt.is_none()
        });
        let Some(member) = member.filter(|_| is_unready && self.resource.reverts()) else {
            return false;
        };
        self.readings(pod).any(|(_, source, secret)| {
            let revision = |subject: &Subject| subject.on_pod.checksums.revision(&source.name);
            let (Some(secret), Some(own), Some(wanted)) =
                (secret, revision(&pod.subject), revision(&member.subject))
            else {
                return false;
            };
            // Unless the workload was healthy before our rollouts, this Pod's trouble is not ours to end.
            own != wanted
                && secret.is_current(wanted.checksum)
                && member.tried_change_at(self.resource).is_some()
        })
    }

    fn blames_the_change(&self, is_still_rolling: bool) -> bool {
        let has_failed = match self.resource.delivered() {
            Some(DeliveredReason::RolloutFailed) => true,
            // While a key is held, this reason stands in for any other.
            Some(DeliveredReason::Reverted) => self.resource.status.behind > 0,
            _ => false,
        };
        self.member.is_some_and(|member| {
            member.is_on_probation(self.resource, self.snapshot)
                || (member.tried_change_at(self.resource).is_some()
                    && (is_still_rolling || has_failed))
        })
    }

    fn trouble_of(&self, pod: &Pod, blames_the_change: bool) -> Option<Trouble> {
        let Consumer {
            itself,
            containers,
            created,
            ..
        } = pod.state;
        let name = &itself.name;
        let has_waited = |span| later(*created, span) <= self.listed_at;
        if let Some(reason) = containers
            .iter()
            .find_map(|container| container.cannot_start)
        {
            return Some(Trouble::Stuck(format!(
                "Pod {name} cannot start ({reason})"
            )));
        }
        let timeout = self.resource.reload().timeout;
        if pod.state.is_unschedulable && has_waited(SCHEDULING_TIME.min(timeout)) {
            return Some(Trouble::Stuck(format!("Pod {name} cannot be scheduled")));
        }
        if has_waited(timeout) && !containers.iter().any(|container| container.has_ever_run) {
            return Some(Trouble::Stuck(format!("Pod {name} has not started")));
        }
        let reads_flags =
            |container: &str| self.readings(pod).any(|(reader, _, _)| reader == container);
        let blame = |container: &str, what: String| {
            if blames_the_change && reads_flags(container) {
                Trouble::Failed(what)
            } else {
                Trouble::Stuck(what)
            }
        };
        let troubles = containers.iter().filter_map(|container| {
            let is_overdue = container
                .started
                .is_some_and(|started| self.has_passed(timeout, started, pod));
            let what = match container.crashes_with(self.listed_at) {
                Some(code) => format!(
                    "container {} of Pod {name} keeps exiting with code {code}",
                    container.name
                ),
                None if is_overdue && !container.is_ready => format!(
                    "container {} of Pod {name} is not ready after reload.timeout",
                    container.name
                ),
                None => return None,
            };
            Some(blame(&container.name, what))
        });
        troubles.max()
    }
}

struct ContainerStart {
    /// The earliest and the latest time at which it can have read the Secret.
    between: [Timestamp; 2],
    mark: Option<ObservedChecksum>,
    baseline: Option<Checksum>,
    is_optional: bool,
}

impl ContainerStart {
    /// Where clocks leave a doubt, it counts as having other values.
    fn has(&self, secret: &Secret) -> Has {
        let revision = self.mark.and_then(ObservedChecksum::revision);
        if revision.is_some_and(|revision| secret.is_proven_by(revision)) {
            return Has::Current;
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
                    return Has::Other(Some(checksum));
                }
                None if overlaps && self.is_optional => return Has::Nothing,
                _ => {}
            }
        }
        if history
            .forgotten_before()
            .is_some_and(|time| earliest < time)
        {
            return Has::Other(None);
        }
        if self.is_optional && marked.is_none() && earliest <= secret.created {
            return Has::Nothing;
        }
        let (history_begins, oldest) = before_history;
        match marked.or(oldest) {
            Some(checksum) if earliest < history_begins && !secret.is_current(checksum) => {
                Has::Other(Some(checksum))
            }
            _ => Has::Current,
        }
    }
}
