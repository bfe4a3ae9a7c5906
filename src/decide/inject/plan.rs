//! The marks that a workload should carry.

use super::RollOptions;
use super::binding;
use super::binding::{AllowedChanges, Binding, Via};
use super::delivery::{variables, volume};
use super::marks::{ObservedChecksum, ObservedChecksums, PodMarks, WorkloadMarks};
use super::reload::{self, Levels};
use crate::api::Strategy;
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::state::{Revision, Snapshot};
use crate::model::workload::Kind;
use crate::model::workload::view::{Container, Object, Pod, comma_separated};

/// An object, with our marks on it read.
pub struct Subject<'a> {
    pub kind: &'static Kind,
    pub object: &'a Object<'a>,
    pub pod: Pod<'a>,
    pub on_pod: PodMarks<'a>,
    pub on_workload: WorkloadMarks<'a>,
}

#[derive(Default)]
pub struct Plan<'a> {
    pub bindings: Vec<Binding<'a>>,
    pub on_pod: PodMarks<'a>,
    pub on_workload: WorkloadMarks<'a>,
    pub obstacles: Vec<volume::Obstacle<'a>>,
    /// What Reloader wrote into the template and this update dropped, by JSON pointer.
    pub restored: Vec<(String, serde_json::Value)>,
}

impl<'a> Subject<'a> {
    pub fn new(kind: &'static Kind, object: &'a Object<'a>) -> Option<Self> {
        let pod = kind.pod(object)?;
        let on_workload = if kind.restarts {
            WorkloadMarks::read(&object.metadata)
        } else {
            WorkloadMarks::default()
        };
        Some(Self {
            kind,
            object,
            pod,
            on_pod: PodMarks::read(kind, pod),
            on_workload,
        })
    }

    /// Most controllers would revert our edit, so what they own is served through its Pods.
    pub fn may_be_patched(&self) -> bool {
        let metadata = &self.object.metadata;
        metadata.deletion_timestamp.is_none()
            && metadata
                .controller()
                .is_none_or(|owner| (self.kind.may_be_patched_under)(&owner.kind))
    }

    /// Helm or Argo CD waits for it to end before it applies the resources, or runs it after deleting them.
    pub fn is_hook_without_resources(&self) -> bool {
        let meta = &self.object.metadata;
        let mut phases = comma_separated(meta.annotation(|a| &a.helm_hook))
            .chain(comma_separated(meta.annotation(|a| &a.argo_hook)));
        !self.kind.mutable
            && phases.any(|phase| {
                phase.starts_with("pre-")
                    || ["post-delete", "PreSync", "PostDelete"].contains(&phase)
            })
    }

    /// We injected the template that this was made from, and it has that Secret in another form: as its template had it
    /// then, or as a copy that a controller has pointed the entry at.
    fn has_inherited(&self, binding: &Binding, snapshot: Snapshot) -> bool {
        let is_its_secret = |secret: &str| {
            secret == binding.secret
                || binding
                    .resource
                    .is_some_and(|resource| snapshot.namespace.belongs(secret, resource))
        };
        let would_be_added =
            self.kind.is_pod() && matches!(binding.via, Via::Spec | Via::PodAnnotation);
        comma_separated(self.pod.annotation(|a| &a.injected)).any(|secret| {
            is_its_secret(secret)
                && (would_be_added || !self.pod.secrets().any(|used| used == secret))
        })
    }

    /// Whether `binding` is optional in `container`, or `None` if the container does not get it.
    pub(super) fn optional_in(
        &self,
        container: &Container,
        binding: &Binding,
        before: &Subject,
    ) -> Option<bool> {
        if let Some(config) = binding.config() {
            let names = &config.inject.containers;
            return (names.is_empty() || names.iter().any(|name| *name == *container.name))
                .then_some(config.inject.optional);
        }
        // With no resource to ask, the containers that had it keep it. If all had it, or none, all get it.
        let had = || before.on_pod.containers_with(&binding.secret);
        let everywhere = had().count() == 0 || had().count() == before.pod.containers().count();
        (everywhere || had().any(|(name, _)| *name == *container.name))
            .then(|| had().any(|(_, optional)| optional) || self.is_hook_without_resources())
    }

    pub fn levels(&self) -> Levels<'a> {
        Levels::read(&self.object.metadata, self.pod)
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
                remove: is_own_source,
                relabelled: is_own_source,
                drop_missing: false,
            },
        )
    }

    /// For a template that changes anyway.
    pub fn plan_update(&self, snapshot: Snapshot<'a>, old: &Subject<'a>) -> Plan<'a> {
        let inject = |subject: &Subject<'a>| subject.pod.annotation(|a| &a.inject);
        let relabelled = self.pod.labels() != old.pod.labels() || inject(self) != inject(old);
        self.plan(
            snapshot,
            Some(old),
            AllowedChanges {
                add: true,
                wait: false,
                remove: relabelled,
                relabelled,
                drop_missing: false,
            },
        )
    }

    pub fn plan_roll(
        &self,
        snapshot: Snapshot<'a>,
        old: &Subject<'a>,
        options: RollOptions,
    ) -> Plan<'a> {
        let allowed = AllowedChanges {
            add: snapshot.operator.gates.on(Gate::Backfill),
            remove: true,
            drop_missing: options.drop_missing,
            ..AllowedChanges::default()
        };
        let mut plan = self.plan(snapshot, Some(old), allowed);
        if options.restart && plan.on_pod == old.on_pod {
            for (name, observed) in &mut plan.on_pod.checksums.0 {
                if let Some(secret) = snapshot.namespace.secret(name) {
                    let next = secret
                        .history
                        .next_revision(secret.history.checksum, observed.revision());
                    *observed = ObservedChecksum::Known(next);
                }
            }
        }
        if self.kind.restarts && !plan.bindings.is_empty() && plan.on_pod != old.on_pod {
            plan.on_workload.rolled_at = Some(snapshot.now);
        }
        plan
    }

    /// Gives the template exactly the marks that it has in `old`, so that nothing rolls.
    pub fn plan_hold(&self, snapshot: Snapshot<'a>, old: &Subject<'a>) -> Plan<'a> {
        let mut plan = self.plan(snapshot, Some(old), AllowedChanges::default());
        plan.on_pod = old.on_pod.clone();
        plan.on_workload.baseline = self.baseline(old, &plan);
        plan
    }

    fn plan(
        &self,
        snapshot: Snapshot<'a>,
        old: Option<&Subject<'a>>,
        allowed: AllowedChanges,
    ) -> Plan<'a> {
        let before = old.unwrap_or(self);
        let mut bindings = binding::bindings(
            snapshot,
            self.pod,
            before.pod,
            &self.on_pod,
            &before.on_pod,
            allowed,
        );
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
        let entries = variables::plan(self, snapshot, &bindings, before);
        let (files, obstacles) = volume::plan(self, before, &bindings);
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
            on_pod: PodMarks {
                injected,
                entries,
                files,
                pod_secrets,
                ..PodMarks::default()
            },
            bindings,
            obstacles,
            ..Plan::default()
        };
        if self.kind.is_pod() {
            // These came from the template, and are not a Pod's to change.
            let PodMarks {
                injected,
                entries,
                files,
                ..
            } = plan.on_pod;
            plan.on_pod = PodMarks {
                injected,
                entries,
                files,
                ..self.on_pod.clone()
            };
            self.note_revisions_on_pod(snapshot, &mut plan);
        } else if self.kind.restarts && !plan.bindings.is_empty() {
            self.plan_restarts(snapshot, old, &mut plan);
        }
        plan
    }

    /// A Pod whose template we could not mark says itself what it starts with. Its start time is too coarse for that.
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
        old: Option<&Subject<'a>>,
        plan: &mut Plan<'a>,
    ) {
        let before = old.unwrap_or(self);
        // With no resource to ask, a Secret keeps the treatment that it had, and a new one gets the default.
        let is_new = |binding: &Binding| !before.on_pod.has(&binding.secret);
        // A restart would give a misdirected workload values that were not meant for it.
        let restarted = || {
            plan.bindings.iter().filter(|binding| {
                binding.via != Via::WrongEntry && binding.delivery.needs_restart()
            })
        };
        let checksummed = restarted().filter(|binding| match binding.strategy() {
            Some(strategy) => strategy != Strategy::None,
            None => is_new(binding) || before.on_pod.checksums.get(&binding.secret).is_some(),
        });
        let checksums = checksummed.map(|binding| {
            (
                binding.secret.clone(),
                self.observed(snapshot, old, &binding.secret),
            )
        });
        plan.on_pod.checksums = ObservedChecksums(checksums.collect());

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
        [plan.on_workload.reload, plan.on_pod.reload] = self.levels().additions(reloaded);
        plan.on_workload.rolled_at = before.on_workload.rolled_at;
        plan.on_workload.healthy_before = before.on_workload.healthy_before.clone();
        plan.on_workload.baseline = self.baseline(before, plan);
    }

    fn observed(&self, snapshot: Snapshot, old: Option<&Subject>, name: &str) -> ObservedChecksum {
        let secret = snapshot.namespace.secret(name);
        // Reloader's patch can arrive here before the new Secret does, so its hash is the better witness.
        // `rollout undo` changes that hash too, but not without changing our checksums.
        let reloaded = old
            .filter(|old| old.on_pod.checksums == self.on_pod.checksums)
            .and_then(|old| {
                reload::reloaded_hash(self.pod, name)
                    .filter(|hash| Some(*hash) != reload::reloaded_hash(old.pod, name))
            });
        let is_news = |hash: &Checksum| {
            secret.is_none_or(|secret| {
                secret.whole != *hash || secret.good.as_ref() != Some(&secret.live)
            })
        };
        let before = old.and_then(|old| old.on_pod.checksums.get(name));
        let revision = match (reloaded.filter(is_news), secret) {
            (Some(hash), Some(secret)) => secret.history.next_revision(hash, None),
            (Some(hash), None) => Revision {
                checksum: hash,
                since: None,
            },
            (None, Some(secret)) => {
                let still_valid = before
                    .and_then(ObservedChecksum::revision)
                    .filter(|revision| secret.is_proven_by(*revision));
                still_valid.unwrap_or(secret.history.revision())
            }
            (None, None) => return before.unwrap_or(ObservedChecksum::Pending),
        };
        ObservedChecksum::Known(revision)
    }

    /// A baseline lasts until the template has a checksum of its own.
    fn baseline(&self, before: &Subject<'a>, plan: &Plan<'a>) -> ObservedChecksums<'a> {
        let newest = if self.on_workload.baseline.0.is_empty() {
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
                .baseline
                .0
                .iter()
                .filter(|(secret, _)| needed(secret))
                .cloned()
                .collect(),
        )
    }
}
