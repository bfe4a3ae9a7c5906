//! Plans the injected fields that a workload should have.

use super::binding::{Admitted, AllowedChanges, Binding, Via};
use super::cause::RollOptions;
use super::delivery::{variables, volume};
use super::injected_fields::{
    InjectedPodFields, InjectedWorkloadFields, ObservedChecksum, ObservedChecksums,
};
use super::{injectable::Injectable, stamp};
use crate::api::{Strategy, names::FILES_SUFFIX};
use crate::model::state::{Revision, Snapshot};
use crate::model::workload::view::{Pod, comma_separated};

/// The injected fields that a workload or Pod should have, with what the patch and the warnings need besides.
#[derive(Default)]
pub struct Plan<'a> {
    pub bindings: Vec<Binding<'a>>,
    pub on_pod: InjectedPodFields<'a>,
    pub on_workload: InjectedWorkloadFields<'a>,
    pub obstacles: Vec<volume::Obstacle<'a>>,
    /// The container and path of each mount of the user's that a merge has laid over one of ours.
    pub merged_mounts: Vec<(&'a str, &'a str)>,
    /// True if the user's own volumes or mounts have changed.
    pub user_volumes_changed: bool,
    /// The values that Reloader wrote into the template and that this update dropped, each with its JSON pointer.
    pub restored: Vec<(String, serde_json::Value)>,
}

impl<'a> Injectable<'a> {
    /// Returns true if we injected the template that this object was made from, and the object has the binding's Secret
    /// in another form: as the template had it then, or as a copy that a controller has pointed the entry at.
    fn has_inherited(&self, binding: &Binding, snapshot: Snapshot) -> bool {
        let is_its_secret = |secret: &str| {
            secret == binding.secret
                || binding.resource.is_some_and(|resource| {
                    snapshot.namespace.is_or_was_filled_by(secret, resource)
                })
        };
        let would_be_added =
            self.kind.is_pod() && matches!(binding.via, Via::Spec | Via::PodAnnotation);
        // No rollout ever brings files to a Job whose template has variables, so its new Pods get them directly.
        let lacks_files = |secret: &str| {
            self.pod.workload().is_some_and(|(kind, _)| kind == "Job")
                && !binding.delivery.needs_restart()
                && !secret.ends_with(FILES_SUFFIX)
        };
        comma_separated(self.pod.annotation(|a| &a.injected)).any(|secret| {
            is_its_secret(secret)
                && !lacks_files(secret)
                && (would_be_added || !self.pod.secrets().any(|used| used == secret))
        })
    }

    pub fn plan_creation(&self, snapshot: Snapshot<'a>) -> Plan<'a> {
        let wait = self.object.metadata.controller().is_none();
        // A Pod or Job that a controller makes has what its template was given, and keeps it.
        let is_own_source = wait && !self.kind.is_pod();
        self.plan(
            snapshot,
            None,
            AllowedChanges {
                add: true,
                wait,
                accept_other_source: self.is_hook_without_resources(),
                remove: is_own_source,
                relabelled: is_own_source,
                ..AllowedChanges::default()
            },
        )
    }

    /// Returns the plan for an update that changes the template anyway.
    pub fn plan_update(&self, snapshot: Snapshot<'a>, old: &Injectable<'a>) -> Plan<'a> {
        let inject = |injectable: &Injectable<'a>| injectable.pod.annotation(|a| &a.inject);
        let relabelled = self.pod.labels() != old.pod.labels() || inject(self) != inject(old);
        self.plan(
            snapshot,
            Some(old),
            AllowedChanges {
                add: true,
                wait: false,
                remove: relabelled,
                relabelled,
                ..AllowedChanges::default()
            },
        )
    }

    /// Returns the plan for a rollout that the workload controller asks for.
    pub fn plan_roll(
        &self,
        snapshot: Snapshot<'a>,
        old: &Injectable<'a>,
        options: RollOptions,
    ) -> Plan<'a> {
        let allowed = AllowedChanges {
            drop_missing: options.drop_missing,
            joins_trial: options.joins_trial,
            ..AllowedChanges::of_workload_controller(snapshot)
        };
        // An opt-out that was admitted without us leaves only our annotations, which no container sees.
        if self.pod.opts_out()
            && old.on_pod.entries.is_empty()
            && old.on_pod.files.volumes.is_empty()
        {
            return self.plan_unchanged(snapshot, old);
        }
        let mut plan = self.plan(snapshot, Some(old), allowed);
        if let Some(earlier) = options.back_to {
            for (secret, wanted) in &mut plan.on_pod.checksums.0 {
                // The other Secrets keep their revisions too, or the template would not equal the earlier one.
                let mut names = old
                    .on_pod
                    .checksums
                    .revision(secret)
                    .into_iter()
                    .chain([earlier]);
                let same = names.find(|own| {
                    wanted
                        .revision()
                        .is_some_and(|wanted| wanted.names_same_values_as(*own))
                });
                *wanted = same.map_or(*wanted, ObservedChecksum::Known);
            }
        }
        if options.restart {
            let forced = |binding: &Binding<'a>| {
                let had = plan.on_pod.checksums.get(&binding.secret);
                let secret = snapshot.namespace.secret(&binding.secret);
                let secret = secret.filter(|_| had.is_some() || binding.gives_files_to_pods());
                let previous = had.and_then(ObservedChecksum::revision);
                let on_trial = previous.filter(|own| {
                    snapshot
                        .namespace
                        .open_trial_in(&binding.secret, *own)
                        .is_some()
                });
                let accepted = || Some(secret?.history.forced_revision(previous));
                let revision = on_trial.map(Revision::renewed).or_else(accepted);
                Some((
                    binding.secret.clone(),
                    revision.map(ObservedChecksum::Known).or(had)?,
                ))
            };
            plan.on_pod.checksums.0 = plan.bindings.iter().filter_map(forced).collect();
        }
        if self.kind.restarts && !plan.bindings.is_empty() && plan.on_pod != old.on_pod {
            plan.on_workload.rolled_at = Some(snapshot.now);
        }
        plan
    }

    /// Returns the plan that the workload controller will follow once the resources have filled their Secrets.
    pub fn plan_ahead(&self, snapshot: Snapshot<'a>) -> Plan<'a> {
        let allowed = AllowedChanges {
            once_filled: true,
            ..AllowedChanges::of_workload_controller(snapshot)
        };
        self.plan(snapshot, Some(self), allowed)
    }

    /// Returns a plan that gives the template exactly the injected fields of `old`, so that no Pod restarts.
    pub fn plan_unchanged(&self, snapshot: Snapshot<'a>, old: &Injectable<'a>) -> Plan<'a> {
        let mut plan = self.plan(snapshot, Some(old), AllowedChanges::default());
        plan.on_pod = old.on_pod.clone();
        plan.on_workload.assumed_revisions = self.assumed_revisions(old, &plan);
        plan.on_workload.before_trial = old.on_workload.before_trial.clone();
        plan
    }

    fn plan(
        &self,
        snapshot: Snapshot<'a>,
        old: Option<&Injectable<'a>>,
        allowed: AllowedChanges,
    ) -> Plan<'a> {
        let before = old.unwrap_or(self);
        let admitted = Admitted {
            snapshot,
            pod: self.pod,
            found: &self.on_pod,
            old_pod: before.pod,
            before: &before.on_pod,
            allowed,
        };
        let mut bindings = admitted.bindings();
        if self.object.metadata.controller().is_some() {
            bindings.retain(|binding| !self.has_inherited(binding, snapshot));
        }
        if self.kind.is_pod() {
            for binding in bindings
                .iter_mut()
                .filter(|binding| binding.via == Via::PodAnnotation)
            {
                binding.via = Via::Spec;
            }
        }
        let mut obstacles = volume::leave_out_system_paths(&mut bindings, before);
        let entries = variables::plan(self, snapshot, &bindings, before);
        let (files, clashes) = volume::plan(self, before, &bindings);
        obstacles.extend(clashes);
        obstacles.splice(
            ..0,
            bindings.iter().filter_map(|one| wrong_entry(one, self.pod)),
        );
        let is_placed = |binding: &Binding| {
            entries.iter().any(|entry| entry.secret == binding.secret)
                || files.path_of(&binding.secret).is_some()
        };
        bindings.retain(|binding| binding.via != Via::Spec || is_placed(binding));
        let secrets = |via| {
            bindings
                .iter()
                .filter(|binding| binding.via == via)
                .map(|binding| binding.secret.clone())
                .collect()
        };
        let injected = secrets(Via::Spec);
        let pod_secrets = secrets(Via::PodAnnotation);
        let mut plan = Plan {
            on_pod: InjectedPodFields {
                injected,
                entries,
                files,
                pod_secrets,
                ..InjectedPodFields::default()
            },
            bindings,
            obstacles,
            user_volumes_changed: old.is_some_and(|old| volume::user_volumes_changed(self, old)),
            merged_mounts: volume::merged_mounts(self, before),
            ..Plan::default()
        };
        if self.kind.is_pod() {
            // The remaining fields came from the template, so the plan for a Pod keeps them as they are.
            let InjectedPodFields {
                injected,
                entries,
                files,
                ..
            } = plan.on_pod;
            plan.on_pod = InjectedPodFields {
                injected,
                entries,
                files,
                ..self.on_pod.clone()
            };
            self.note_revisions_on_pod(snapshot, &mut plan);
        } else if self.kind.restarts && !plan.bindings.is_empty() {
            self.plan_restarts(snapshot, old, allowed.joins_trial, &mut plan);
        }
        plan
    }

    /// Records on a Pod the revisions that it starts with, if we could not put them into its template. The Pod's start
    /// time is too coarse to tell them.
    fn note_revisions_on_pod(&self, snapshot: Snapshot, plan: &mut Plan<'a>) {
        if self
            .object
            .metadata
            .controller()
            .is_none_or(|owner| &*owner.kind == "Job")
        {
            return;
        }
        for name in plan
            .on_pod
            .injected
            .iter()
            .filter(|name| plan.on_pod.files.path_of(name).is_none())
        {
            if let (None, Some(secret)) = (
                self.on_pod.checksums.get(name),
                snapshot.namespace.secret(name),
            ) {
                plan.on_pod.checksums.0.push((
                    name.clone(),
                    ObservedChecksum::Known(secret.history.revision()),
                ));
            }
        }
    }

    fn plan_restarts(
        &self,
        snapshot: Snapshot<'a>,
        old: Option<&Injectable<'a>>,
        joins_trial: bool,
        plan: &mut Plan<'a>,
    ) {
        let before = old.unwrap_or(self);
        // With no resource to ask, a Secret keeps the reload strategy that it had, and a new one gets the default.
        let is_new = |binding: &Binding| !before.on_pod.has(&binding.secret);
        // A restart would give a workload with a wrong entry values that were not meant for it.
        let is_restarted =
            |binding: &&Binding| binding.via != Via::WrongEntry && binding.delivery.needs_restart();
        let restarted = || plan.bindings.iter().filter(is_restarted);
        let checksum = |binding: &Binding<'a>| {
            let had = before.on_pod.checksums.get(&binding.secret);
            let is_followed = match binding.strategy() {
                Some(strategy) => strategy != Strategy::None,
                None => is_new(binding) || had.is_some(),
            };
            let checksum = if is_restarted(&binding) && is_followed {
                stamp::for_template(self, snapshot, old, binding, joins_trial)
            } else {
                // A Secret of files has a checksum only after a restart for a Pod that came without the files. That
                // checksum never follows the values.
                had.filter(|_| binding.gives_files_to_pods())?
            };
            Some((binding.secret.clone(), checksum))
        };
        plan.on_pod.checksums =
            ObservedChecksums(plan.bindings.iter().filter_map(checksum).collect());

        let reloaded = restarted().filter(|binding| match binding.strategy() {
            Some(strategy) => strategy == Strategy::Reloader,
            None => {
                is_new(binding)
                    || [&before.on_workload.reload, &before.on_pod.reload]
                        .iter()
                        .any(|added| added.covers(&binding.secret))
            }
        });
        let reloaded = reloaded
            .filter(|_| self.kind.is_known_to_reloader)
            .map(|binding| (binding.secret.clone(), binding.via != Via::PodAnnotation));
        [plan.on_workload.reload, plan.on_pod.reload] =
            self.reloader_settings().additions(reloaded);
        plan.on_workload.before_trial =
            stamp::before_trial(snapshot, before, &plan.on_pod.checksums);
        plan.on_workload.rolled_at = before.on_workload.rolled_at;
        plan.on_workload.health_baselines = self
            .on_workload
            .health_baselines
            .or(before.on_workload.health_baselines);
        plan.on_workload.assumed_revisions = self.assumed_revisions(before, plan);
    }

    /// Returns the assumed revisions that are still needed. Each lasts until the template has a checksum of its own.
    fn assumed_revisions(&self, before: &Injectable<'a>, plan: &Plan<'a>) -> ObservedChecksums<'a> {
        let newest = if self.on_workload.assumed_revisions.0.is_empty() {
            before
        } else {
            self
        };
        let needed = |secret: &str| {
            let has_checksum = |binding: &Binding| {
                binding.secret == secret
                    && binding.delivery.needs_restart()
                    && binding.strategy() != Some(Strategy::None)
            };
            plan.bindings.iter().any(has_checksum)
                && !matches!(
                    plan.on_pod.checksums.get(secret),
                    Some(ObservedChecksum::Known(_))
                )
        };
        ObservedChecksums(
            newest
                .on_workload
                .assumed_revisions
                .0
                .iter()
                .filter(|(secret, _)| needed(secret))
                .cloned()
                .collect(),
        )
    }
}

/// An entry of the user's that names the wrong one of a resource's Secrets stands in the way of the right one.
fn wrong_entry<'a>(binding: &Binding<'a>, pod: Pod) -> Option<volume::Obstacle<'a>> {
    let resource = binding
        .resource
        .filter(|_| binding.via == Via::WrongEntry)?;
    Some(volume::Obstacle {
        binding: binding.clone(),
        message: resource
            .secret_names
            .describe_wrong_entry(&binding.secret, pod.version()),
    })
}
