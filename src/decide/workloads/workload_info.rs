//! Which workloads use which Secrets.

use super::clock::{Clock, later};
use super::durations::ROLLOUT_TIME;
use crate::decide::inject::{self, Binding, Injectable, Plan, RollOptions};
use crate::model::state::{
    Key, Namespace, PodIndex, Resource, Snapshot, Track, Workload, WorkloadKey,
    health_baselines::HealthBaseline,
};
use crate::model::workload::{Halt, PodSummary, Progress, view::Object};
use jiff::Timestamp;
use std::collections::BTreeMap;

pub struct WorkloadInfo<'a> {
    pub snapshot: Snapshot<'a>,
    pub key: &'a WorkloadKey,
    pub stored: &'a Workload,
    /// An Argo Rollout that makes Pods from its template.
    pub argo_rollout: Option<&'a WorkloadKey>,
    /// The counts include that Rollout's.
    pub progress: Progress,
    pub injectable: Injectable<'a>,
    pub patching: Patching,
    /// The injected fields that a rollout would leave. Where we patch nothing, only the bindings count.
    pub plan: Plan<'a>,
    pub options: RollOptions,
    /// The resources that serve the workload, and those whose Secrets it refers to by itself.
    pub resources: Vec<&'a Resource>,
    /// A Pod of its that a kubelet has evicted, and the replacement, which was evicted too.
    pub evicted: Option<[&'a PodSummary; 2]>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Patching {
    /// We patch its template.
    Ours,
    /// Another controller owns it, so it is served through its Pods.
    Foreign,
    /// It is being deleted, or its namespace is left out of injection.
    Untouched,
}

/// The kind and name of what Pods belong to: a workload, or a controller that we do not know.
pub type PodOwner = (Box<str>, Box<str>);

/// A workload, with its view read.
pub type ParsedWorkload<'a> = (&'a WorkloadKey, &'a Workload, Object<'a>);

pub fn parse(namespace: &Namespace) -> Vec<ParsedWorkload<'_>> {
    let workloads = namespace.workloads.iter();
    workloads
        .map(|(key, stored)| (key, &**stored, stored.object()))
        .collect()
}

pub fn all<'a>(
    parsed: &'a [ParsedWorkload<'a>],
    pods: &'a PodIndex,
    snapshot: Snapshot<'a>,
    clock: &Clock,
) -> Vec<WorkloadInfo<'a>> {
    let rollouts: BTreeMap<_, _> = parsed
        .iter()
        .filter_map(|(key, stored, object)| {
            let reference = object.spec.workload_ref.as_ref()?;
            Some((
                (&*reference.kind, &*reference.name),
                (*key, stored.progress),
            ))
        })
        .collect();
    let workload = |(key, stored, object): &'a ParsedWorkload<'a>| {
        let mut workload = WorkloadInfo::new(key, stored, object, snapshot, clock)?;
        if let Some((rollout, progress)) = rollouts.get(&(key.kind.name, &*key.name)) {
            workload.argo_rollout = Some(rollout);
            workload.progress = workload.progress.and(*progress);
        }
        workload.evicted = pods.evicted_of(workload.argo_rollout.unwrap_or(key));
        Some(workload)
    };
    parsed.iter().filter_map(workload).collect()
}

impl<'a> WorkloadInfo<'a> {
    fn new(
        key: &'a WorkloadKey,
        stored: &'a Workload,
        object: &'a Object<'a>,
        snapshot: Snapshot<'a>,
        clock: &Clock,
    ) -> Option<Self> {
        let injectable = Injectable::new(key.kind, object)?;
        let patching = if !snapshot.injects_here() || object.metadata.deletion_timestamp.is_some() {
            Patching::Untouched
        } else if injectable.may_be_patched() {
            Patching::Ours
        } else {
            Patching::Foreign
        };
        let options = RollOptions {
            drop_missing: patching == Patching::Ours
                && may_drop_missing(key, &injectable, snapshot, clock),
            ..RollOptions::default()
        };
        let plan = match patching {
            Patching::Ours => injectable.plan_roll(snapshot, &injectable, options),
            Patching::Foreign => injectable.plan_update(snapshot, &injectable),
            Patching::Untouched => Plan::default(),
        };
        let serving = plan.bindings.iter().filter_map(|binding| binding.resource);
        let mut resources: Vec<_> = serving
            .chain(
                snapshot
                    .namespace
                    .resources_of_secrets(injectable.pod.secrets()),
            )
            .collect();
        resources.sort_by_key(|resource| &resource.name);
        resources.dedup_by_key(|resource| &resource.name);
        Some(Self {
            snapshot,
            key,
            stored,
            argo_rollout: None,
            progress: stored.progress,
            injectable,
            patching,
            plan,
            options,
            resources,
            evicted: None,
        })
    }

    pub fn is_scaled_to_zero(&self) -> bool {
        self.key.kind.restarts && self.progress.replicas.wanted == 0
    }

    /// Returns whether Argo Rollouts has aborted a template of its user's, and not just a flag change of ours. Any new template
    /// would start that release again.
    pub fn has_aborted_release(&self) -> bool {
        self.progress.halt == Some(Halt::Aborted) && !self.stored.has_run
    }

    pub fn as_owner(&self) -> PodOwner {
        (self.key.kind.name.into(), self.key.name[..].into())
    }

    pub fn binding_of(&self, resource: &Resource) -> Option<&Binding<'a>> {
        self.plan.bindings.iter().find(|binding| {
            binding
                .resource
                .is_some_and(|own| own.name == resource.name)
        })
    }

    /// Returns the name of the Secret that it gets from `resource`, which is empty if it gets none.
    pub fn secret_of(&self, resource: &Resource) -> &str {
        self.binding_of(resource)
            .map_or("", |binding| &binding.secret)
    }

    /// Returns which of `resource`'s values its template is made for.
    pub fn track(&self, resource: &Resource) -> Track {
        self.track_for(self.secret_of(resource))
    }

    pub fn track_for(&self, secret: &str) -> Track {
        let revision = self.injectable.on_pod.checksums.revision(secret);
        self.snapshot.namespace.track_of(secret, revision)
    }

    pub fn served_by(&self) -> impl Iterator<Item = &'a Resource> {
        self.plan
            .bindings
            .iter()
            .filter_map(|binding| binding.resource)
    }

    /// Returns when we last rolled it. A time far ahead is none that we wrote.
    pub fn rolled_at(&self) -> Option<Timestamp> {
        let stored = self.injectable.on_workload.rolled_at;
        stored.filter(|at| *at < later(self.snapshot.now, ROLLOUT_TIME))
    }

    /// Returns what is stored of its health before a change of `resource`, even if it has been deployed since.
    pub fn any_stored_baseline(&self, resource: &Resource) -> Option<&'a HealthBaseline> {
        let mut stored = self.stored.health_baselines.iter();
        stored.find_map(|(secret, record)| resource.secret_names.includes(secret).then_some(record))
    }

    /// Returns the same, but only if it is for the present template.
    pub fn stored_baseline(&self, resource: &Resource) -> Option<&'a HealthBaseline> {
        self.any_stored_baseline(resource)
            .filter(|record| record.template == self.stored.template)
    }
}

/// Returns whether our entries for Secrets that are gone, with their resources, may be taken out. With no Secret to carry the time
/// of its resource's deletion, the removal delay runs from when we first miss it.
fn may_drop_missing(
    key: &WorkloadKey,
    injectable: &Injectable,
    snapshot: Snapshot,
    clock: &Clock,
) -> bool {
    let mut missing = Vec::new();
    for secret in injectable.on_pod.secrets() {
        // The webhook's plan takes an orphan's entry out at this time.
        clock.wake_at(snapshot.removal_time(secret).unwrap_or_default());
        if inject::is_missing(snapshot.namespace, injectable.pod, secret) {
            missing.push(secret);
        }
    }
    let since = || clock.timer(Key::Workload(key.clone()), &missing);
    !missing.is_empty() && clock.has_passed(snapshot.operator.removal_delay, since())
}
