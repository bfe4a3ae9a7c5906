//! Sorts the Pods by resource and by owner, and asks `freshness` which values each has.

use super::action::Action;
use super::clock::{Clock, later};
use super::durations::{STATUS_DELAY, WATCH_LAG};
use super::freshness::{Freshness, FreshnessCheck, PodTrack, Refresh};
use super::health::Health;
use super::workload_info::{PodOwner, WorkloadInfo};
use crate::decide::inject::{self, Injectable, injected_fields::ObservedChecksum};
use crate::model::state::{Key, PodIndex, Resource, Snapshot};
use crate::model::workload::PodSummary;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// One Pod, with the values that it has and whether it works.
#[derive(Clone, Debug)]
pub struct PodState<'a> {
    pub summary: &'a PodSummary,
    pub freshness: Freshness,
    pub track: PodTrack,
    /// The revision that its template had.
    pub made_for: Option<ObservedChecksum>,
    /// `observation` fills this in, once it knows what to compare the Pod with.
    pub health: Health,
}

impl PodState<'_> {
    pub fn is_terminating(&self) -> bool {
        self.summary.deletion.is_some()
    }

    /// True if the Pod is ready, and a few more seconds will show whether that lasts.
    pub fn is_settling(&self) -> bool {
        self.summary.is_ready && matches!(self.health, Health::Settling | Health::Failing(_))
    }

    pub fn is_failing(&self) -> bool {
        !self.summary.is_ready && matches!(self.health, Health::Failing(_))
    }
}

/// The Pods that have one resource's flags, or should have them.
#[derive(Default)]
pub struct ResourcePods<'a> {
    /// Each workload that uses the resource is here, even with no Pod. So are controllers that we do not know.
    pub owners: BTreeMap<PodOwner, (Option<&'a WorkloadInfo<'a>>, Vec<PodState<'a>>)>,
    /// The Pods to annotate so that their kubelets refresh their files, with the longest overdue first.
    pub refreshes: BTreeSet<(Refresh, &'a str)>,
    /// The Jobs and bare Pods that were given the wrong Secret before the resource existed are warned by these.
    pub warnings: Vec<Action>,
}

/// Returns the Pods of each resource, by its name.
pub fn by_resource<'a>(
    index: &'a PodIndex,
    workloads: &'a [WorkloadInfo<'a>],
    snapshot: Snapshot<'a>,
    clock: &Clock,
) -> HashMap<&'a str, ResourcePods<'a>> {
    let mut all = HashMap::<_, ResourcePods>::new();
    let mut by_key = HashMap::new();
    let resources = snapshot.namespace.all_resources();
    let mut summaries: Vec<_> = resources.flat_map(|one| index.of_resource(one)).collect();
    for workload in workloads {
        for key in [workload.key].into_iter().chain(workload.argo_rollout) {
            by_key.insert((key.kind.name, &*key.name), workload);
            if !workload.resources.is_empty() {
                summaries.extend(index.of_workload(key));
            }
        }
        for resource in &workload.resources {
            let owners = &mut all.entry(&*resource.name).or_default().owners;
            owners.insert(workload.as_owner(), (Some(workload), Vec::new()));
        }
    }
    summaries.retain(|summary| summary.kind.is_pod());
    summaries.sort_unstable_by_key(|summary| &summary.name);
    summaries.dedup_by_key(|summary| &summary.name);
    for summary in summaries {
        let object = summary.object();
        let Some(injectable) = &Injectable::new(summary.kind, &object) else {
            continue;
        };
        let owner = injectable.pod.workload();
        let workload = owner.and_then(|owner| by_key.get(&owner).copied());
        for resource in resources_of(summary, injectable, workload, snapshot) {
            let check = FreshnessCheck {
                snapshot,
                resource,
                workload,
                pod: summary,
                injectable,
                clock,
            };
            let pods = all.entry(&*resource.name).or_default();
            if let Freshness::OldFiles(refresh @ (Refresh::Due | Refresh::DueAgain)) =
                check.of_files()
            {
                pods.refreshes.insert((refresh, &summary.name));
                // The annotation may be refused or get lost.
                clock.wake_at(later(clock.now, WATCH_LAG));
            }
            let Some((kind, name)) = owner.filter(|(kind, _)| is_counted(summary, kind, clock))
            else {
                continue;
            };
            let owner = workload.map_or((kind.into(), name.into()), WorkloadInfo::as_owner);
            let binding = workload.and_then(|workload| workload.binding_of(resource));
            let (_, of_owner) = pods.owners.entry(owner).or_insert((workload, Vec::new()));
            of_owner.push(PodState {
                summary,
                freshness: check.freshness(),
                track: check.pod_track(),
                health: Health::Unscheduled,
                made_for: binding.and_then(|one| injectable.on_pod.checksums.get(&one.secret)),
            });
        }
        if summary.runs_once || owner.is_none() {
            let named = injectable.pod.named_resources();
            for resource in named.filter_map(|name| snapshot.namespace.resources.get(name)) {
                let found = wrong_secret(summary, injectable, resource, clock);
                let pods = all.entry(&*resource.name).or_default();
                pods.warnings.extend(found);
            }
        }
    }
    all
}

/// Static Pods and those that run once are not counted, as nothing would replace them. Past the end of its grace period
/// a Pod is gone, or its node is.
fn is_counted(pod: &PodSummary, owner_kind: &str, clock: &Clock) -> bool {
    let is_gone = |ends_by| clock.has_passed(STATUS_DELAY, ends_by);
    !pod.runs_once && owner_kind != "Node" && !pod.deletion.is_some_and(|end| is_gone(end.ends_by))
}

/// Nothing can change a Pod's spec, so its owner is told, once.
fn wrong_secret(
    pod: &PodSummary,
    injectable: &Injectable,
    resource: &Resource,
    clock: &Clock,
) -> Option<Action> {
    let fault = inject::wrong_guess(resource, injectable.pod)?;
    let is_new = clock.is_new(Key::Resource(resource.name.clone()), &pod.uid);
    let owner = pod.owner_or_itself();
    let note = format!("Pod {} {fault}; create this {} again", pod.name, owner.kind);
    is_new.then_some(Action::WarnOfWrongSecret(owner, note))
}

/// Returns the resources whose flags a Pod has, and those whose flags it should have.
fn resources_of<'a>(
    summary: &PodSummary,
    injectable: &Injectable,
    workload: Option<&WorkloadInfo<'a>>,
    snapshot: Snapshot<'a>,
) -> Vec<&'a Resource> {
    let (pod, namespace) = (injectable.pod, snapshot.namespace);
    let variables = pod.containers().flat_map(|one| one.variable_sources());
    let has_files = |name: &&str| {
        namespace
            .secret(namespace.original_of(name))
            .is_some_and(|secret| secret.mount_path.is_some())
    };
    let secrets = variables
        .map(|source| &*source.name)
        .chain(pod.secrets_in_volumes().filter(has_files));
    let mut resources: Vec<_> = namespace.resources_of_secrets(secrets).collect();
    if let Some(workload) = workload {
        resources.extend(workload.served_by());
    } else if summary.has_unknown_controller && snapshot.injects_here() {
        let bindings = injectable.plan_creation(snapshot).bindings;
        let names = bindings
            .iter()
            .filter_map(|binding| Some(&binding.resource?.name));
        resources.extend(names.filter_map(|name| Some(&**namespace.resources.get(name)?)));
    }
    resources.sort_by_key(|resource| &resource.name);
    resources.dedup_by_key(|resource| &resource.name);
    resources
}
