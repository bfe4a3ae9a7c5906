//! Sorts a list of Pods by resource and owner, and asks `freshness` and `health` about each.

use super::freshness::{
    self, Freshness, FreshnessCheck, PodTrack, Refresh, STATUS_DELAY, Since, Stale,
};
use super::health::{self, Health, HealthCheck, Period};
use super::timers::later;
use super::workload_info::{PodOwner, WorkloadInfo};
use crate::api::{Strategy, whole_seconds};
use crate::decide::inject::{Injectable, injected_fields::ObservedChecksum};
use crate::model::state::health_baselines::{HealthBaseline, Restarts};
use crate::model::state::{Resource, Snapshot, Track};
use crate::model::workload::{Listing, OwnerReference, PodSummary};
use jiff::Timestamp;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// One Pod at the last look, for one resource.
#[derive(Clone, Debug)]
pub struct PodState {
    pub id: OwnerReference,
    pub created: Timestamp,
    pub is_terminating: bool,
    is_ready: bool,
    pub freshness: Freshness,
    pub pod_track: PodTrack,
    pub health: Health,
    /// The revision that its template had.
    pub made_for: Option<ObservedChecksum>,
}

impl PodState {
    /// It is ready, and a few more seconds will show whether that lasts.
    pub fn is_settling(&self) -> bool {
        self.is_ready && matches!(self.health, Health::Settling | Health::Failing(_))
    }

    pub fn is_failing(&self) -> bool {
        !self.is_ready && matches!(self.health, Health::Failing(_))
    }
}

/// What a list shows of one resource.
#[derive(Default)]
pub struct Sighting<'a> {
    pub owners: BTreeMap<PodOwner, Group<'a>>,
    /// The Pods with old files, be they counted or not.
    pub refreshes: BTreeSet<(Refresh, &'a str)>,
    /// A Pod that counts has no workload that we know, or one with files is outside the selectors.
    pub has_strays: bool,
}

/// The Pods of one owner.
#[derive(Default)]
pub struct Group<'a> {
    pub workload: Option<&'a WorkloadInfo<'a>>,
    pods: Vec<(&'a PodSummary, Freshness, Origin)>,
}

/// Which values a Pod was made for.
type Origin = (PodTrack, Option<ObservedChecksum>);

/// For each of the resources that `is_wanted`, by name.
pub fn sort<'a>(
    listing: &'a Listing,
    workloads: &'a [WorkloadInfo<'a>],
    snapshot: Snapshot,
    is_wanted: impl Fn(&Resource) -> bool,
) -> HashMap<Box<str>, Sighting<'a>> {
    let mut by_owner = HashMap::new();
    for workload in workloads {
        for key in [workload.key].into_iter().chain(workload.rollout) {
            by_owner.insert((key.kind.name, &*key.name), workload);
        }
    }
    let listed_at = listing.listed_at;
    let mut sightings = HashMap::<_, Sighting>::new();
    for pod in listing.unfinished.iter().filter(|one| one.kind.is_pod()) {
        let object = pod.object();
        let Some(injectable) = &Injectable::new(pod.kind, &object) else {
            continue;
        };
        let owner = injectable.pod.workload();
        let workload = owner.and_then(|owner| by_owner.get(&owner).copied());
        // Past the end of its grace period it is gone, or its node is.
        let is_there = pod
            .deletion
            .is_none_or(|end| listed_at <= later(end.ends_by, STATUS_DELAY));
        // Bare and static Pods, and those that run once, are not counted: nothing would replace them.
        let owner = owner.filter(|(kind, _)| is_there && !pod.runs_once && *kind != "Node");
        let owner = owner.map(|(kind, name)| {
            workload.map_or((kind.into(), name.into()), WorkloadInfo::as_owner)
        });
        for resource in resources_of(injectable, workload, snapshot).filter(|one| is_wanted(one)) {
            let freshness_check = FreshnessCheck {
                snapshot,
                resource,
                workload,
                pod,
                injectable,
                listed_at,
            };
            let sighting = sightings.entry(resource.name[..].into()).or_default();
            if let Freshness::OldFiles(refresh) = freshness_check.of_files() {
                sighting.refreshes.insert((refresh, &pod.itself.name));
            }
            let is_followed = workload.is_some_and(|workload| {
                workload
                    .resources
                    .iter()
                    .any(|one| one.name == resource.name)
            });
            sighting.has_strays |=
                !is_followed && resource.has_stray_in(injectable.pod, owner.is_some());
            let Some(owner) = owner.clone() else { continue };
            let binding = workload.and_then(|workload| workload.binding_of(resource));
            let made_for =
                binding.and_then(|binding| injectable.on_pod.checksums.get(&binding.secret));
            let group = sighting.owners.entry(owner).or_default();
            group.workload = workload;
            group.pods.push((
                pod,
                freshness_check.freshness(),
                (freshness_check.pod_track(), made_for),
            ));
        }
    }
    sightings
}

impl Group<'_> {
    /// What the Pods with the present values are compared with. `last` is the answer of the look before.
    pub fn health_baselines(
        &self,
        last: Option<HealthBaseline>,
        resource: &Resource,
        snapshot: Snapshot,
        listed_at: Timestamp,
    ) -> Option<HealthBaseline> {
        let workload = self.workload?;
        if workload.track(resource, snapshot) == Track::OnTrial {
            return workload.stored_baseline(resource).cloned();
        }
        let last = last.map(|last| last.unless_deployed(workload.stored.template));
        let changed_at = snapshot.namespace.changed_at(resource);
        if last
            .as_ref()
            .is_some_and(|last| last.changed_at >= changed_at)
        {
            return last.filter(|_| !self.went_down_while_it_waited(workload, resource, snapshot));
        }
        let pods = self.pods.iter().map(|(pod, ..)| *pod);
        let earlier = pods.filter(|pod| pod.created <= changed_at);
        let (mut earlier, leaving): (Vec<_>, Vec<_>) =
            earlier.partition(|pod| pod.deletion.is_none());
        let is_reloaded = resource.reload().strategy == Strategy::Reloader;
        if earlier.is_empty() && is_reloaded && listed_at < later(changed_at, STATUS_DELAY) {
            // Reloader may have been faster than this look.
            let was_staying = |pod: &&PodSummary| {
                pod.deletion
                    .is_some_and(|end| end.asked_at >= whole_seconds(changed_at))
            };
            earlier.extend(leaving.into_iter().filter(was_staying));
        }
        // A rollout can wait until young Pods have proved themselves. Files do not.
        let trusted_until = resource.secret_names.has_files().then_some(changed_at);
        // If it has yet to get over the change before, it is still judged by how it did before that one.
        self.record(&earlier, changed_at, trusted_until, resource, listed_at)
            .or(last)
    }

    /// What the Pods of a trial would be compared with, if it joined now.
    pub fn current_health(
        &self,
        resource: &Resource,
        listed_at: Timestamp,
    ) -> Option<HealthBaseline> {
        let pods = self.pods.iter().map(|(pod, ..)| *pod);
        let live_pods: Vec<_> = pods.filter(|pod| pod.deletion.is_none()).collect();
        self.record(&live_pods, listed_at, None, resource, listed_at)
    }

    fn record(
        &self,
        pods: &[&PodSummary],
        changed_at: Timestamp,
        trusted_until: Option<Timestamp>,
        resource: &Resource,
        listed_at: Timestamp,
    ) -> Option<HealthBaseline> {
        let workload = self
            .workload
            .filter(|workload| workload.stored.has_run || workload.progress.has_run())?;
        Some(HealthBaseline {
            changed_at,
            template: workload.stored.template,
            restarts: health::usual_restarts(
                pods,
                trusted_until,
                resource.reload().timeout,
                listed_at,
            )?,
        })
    }

    fn went_down_while_it_waited(
        &self,
        workload: &WorkloadInfo,
        resource: &Resource,
        snapshot: Snapshot,
    ) -> bool {
        let name = workload
            .binding_of(resource)
            .map_or("", |binding| &binding.secret);
        let end_of_last_rollout = workload
            .rolled_at(snapshot.now)
            .map(|at| later(at, resource.reload().timeout));
        matches!(
            freshness::of_template(workload, name, snapshot.namespace),
            Some(Stale::OtherValues(_))
        ) && end_of_last_rollout < Some(snapshot.now)
            && self.pods.iter().all(|(pod, freshness, _)| {
                matches!(freshness, Freshness::Stale(_)) && !pod.is_ready
            })
    }

    pub fn seen(
        &self,
        before: Option<&HealthBaseline>,
        resource: &Resource,
        listed_at: Timestamp,
    ) -> Vec<PodState> {
        let none = Restarts::new();
        let usual_restarts = before.map_or(&none, |before| &before.restarts);
        let see = |&(pod, freshness, (pod_track, made_for)): &(&PodSummary, _, _)| {
            let period = match freshness {
                Freshness::Current(Since::Change(time)) => Period::StartsSince(time),
                Freshness::Current(Since::Refresh(time)) => Period::DisturbedAt(time),
                _ => Period::WholeLife,
            };
            let timeout = resource.reload().timeout;
            PodState {
                id: pod.itself.clone(),
                created: pod.created,
                is_terminating: pod.deletion.is_some(),
                is_ready: pod.is_ready,
                freshness,
                pod_track,
                health: HealthCheck {
                    pod,
                    period,
                    usual_restarts,
                    timeout,
                    listed_at,
                }
                .health(),
                made_for,
            }
        };
        self.pods.iter().map(see).collect()
    }
}

/// Those whose flags it has, and those whose flags it should have.
fn resources_of<'a>(
    injectable: &Injectable<'a>,
    workload: Option<&WorkloadInfo<'a>>,
    snapshot: Snapshot<'a>,
) -> impl Iterator<Item = &'a Resource> {
    let (pod, namespace) = (injectable.pod, snapshot.namespace);
    let variables = pod.containers().flat_map(|one| one.variable_sources());
    let has_files = |name: &&str| {
        namespace
            .secret(name)
            .is_some_and(|secret| secret.mount_path.is_some())
    };
    let secrets = variables
        .map(|source| &*source.name)
        .chain(pod.secrets_in_volumes().filter(has_files));
    let mut resources: Vec<_> = namespace.resources_of_secrets(secrets).collect();
    match workload {
        Some(workload) => resources.extend(workload.served_by()),
        None if snapshot.injects_here() => {
            let bindings = injectable.plan_creation(snapshot).bindings;
            resources.extend(bindings.iter().filter_map(|binding| binding.resource));
        }
        None => {}
    }
    resources.sort_by_key(|resource| &resource.name);
    resources.dedup_by_key(|resource| &resource.name);
    resources.into_iter()
}
