//! The marks that a workload should carry.

use super::marks::{Entry, PodMarks, Stamp, Stamps, WorkloadMarks};
use super::reload::{self, Levels};
use super::serving;
use super::serving::{Licence, Serving, Via};
use crate::api::{Strategy, names};
use crate::model::config::Gate;
use crate::model::flags::values::Checksum;
use crate::model::state::World;
use crate::model::workload::Kind;
use crate::model::workload::view::{Container, Object, Pod, comma_separated};

/// Who is writing. The loop says what it wants through its field manager's name, which an empty patch leaves no trace of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Anyone but the loop.
    Apply,
    /// The loop: leave the template alone, and bring the workload's own annotations up to date.
    Tidy,
    /// The loop: roll, if that leads to the marks with this fingerprint. A replica whose cache is behind does nothing.
    Roll(Checksum),
}

impl Cause {
    pub fn of(field_manager: &str) -> Self {
        match field_manager.strip_prefix(names::FIELD_MANAGER) {
            Some("") => Self::Tidy,
            Some(rest) => rest.strip_prefix("-").and_then(Checksum::parse).map_or(Self::Apply, Self::Roll),
            None => Self::Apply,
        }
    }

    pub fn field_manager(self) -> String {
        match self {
            Self::Roll(fingerprint) => format!("{}-{fingerprint}", names::FIELD_MANAGER),
            Self::Apply | Self::Tidy => names::FIELD_MANAGER.into(),
        }
    }
}

/// An object, with our marks on it read.
pub struct Subject<'a> {
    pub kind: &'static Kind,
    pub object: &'a Object<'a>,
    pub pod: Pod<'a>,
    pub on_pod: PodMarks<'a>,
    pub on_workload: WorkloadMarks<'a>,
}

pub struct Plan<'a> {
    pub servings: Vec<Serving<'a>>,
    pub on_pod: PodMarks<'a>,
    pub on_workload: WorkloadMarks<'a>,
}

impl<'a> Subject<'a> {
    pub fn new(kind: &'static Kind, object: &'a Object<'a>) -> Option<Self> {
        let pod = kind.pod(object)?;
        let on_workload = if kind.restarts { WorkloadMarks::read(&object.metadata) } else { WorkloadMarks::default() };
        Some(Self { kind, object, pod, on_pod: PodMarks::read(kind, pod), on_workload })
    }

    /// A controller would revert our edit, so what it owns is served through its Pods. A CronJob never looks back at
    /// its Jobs. A Node's Pods mirror static ones, which cannot refer to a Secret.
    pub fn may_be_patched(&self) -> bool {
        let metadata = &self.object.metadata;
        metadata.deletion_timestamp.is_none()
            && metadata.controller().is_none_or(|owner| match self.kind.name {
                "Pod" => owner != "Node",
                kind => kind == "Job" && owner == "CronJob",
            })
    }

    pub fn levels(&self) -> Levels<'a> {
        Levels::read(&self.object.metadata, self.pod)
    }

    pub fn plan_creation(&self, world: World<'a>) -> Plan<'a> {
        let wait = self.object.metadata.controller().is_none();
        // A Pod or Job that a controller makes has what its template was given, and keeps it.
        let is_own_source = wait && !self.kind.is_pod();
        self.plan(world, None, Licence { add: true, wait, remove: is_own_source, relabelled: is_own_source })
    }

    /// For a template that changes anyway.
    pub fn plan_update(&self, world: World<'a>, old: &Subject<'a>) -> Plan<'a> {
        let inject = |subject: &Subject<'a>| subject.pod.annotation(|a| &a.inject);
        let relabelled = self.pod.labels() != old.pod.labels() || inject(self) != inject(old);
        self.plan(world, Some(old), Licence { add: true, wait: false, remove: relabelled, relabelled })
    }

    pub fn plan_roll(&self, world: World<'a>, old: &Subject<'a>) -> Plan<'a> {
        let licence = Licence { add: world.policy.gates.on(Gate::Backfill), remove: true, ..Licence::default() };
        let mut plan = self.plan(world, Some(old), licence);
        if self.kind.restarts && !plan.servings.is_empty() && plan.on_pod != old.on_pod {
            plan.on_workload.rolled_at = Some(world.now);
        }
        plan
    }

    /// Gives the template exactly the marks that it has in `old`, so that nothing rolls.
    pub fn plan_hold(&self, world: World<'a>, old: &Subject<'a>) -> Plan<'a> {
        let mut plan = self.plan(world, Some(old), Licence::default());
        plan.on_pod = old.on_pod.clone();
        plan.on_workload.baseline = self.baseline(old, &plan);
        plan
    }

    fn plan(&self, world: World<'a>, old: Option<&Subject<'a>>, licence: Licence) -> Plan<'a> {
        let before = old.unwrap_or(self);
        let mut servings = serving::servings(world, self.pod, before.pod, &self.on_pod, &before.on_pod, licence);
        if self.kind.is_pod() {
            servings
                .iter_mut()
                .filter(|serving| serving.via == Via::PodAnnotation)
                .for_each(|serving| serving.via = Via::EnvFrom);
        }
        let entries = self.entries(world, &servings, before);
        let is_placed = |serving: &Serving| entries.iter().any(|entry| entry.secret == serving.secret);
        servings.retain(|serving| serving.via != Via::EnvFrom || is_placed(serving));
        let secrets =
            |via| servings.iter().filter(|serving| serving.via == via).map(|serving| serving.secret.clone()).collect();
        let (injected, pod_secrets) = (secrets(Via::EnvFrom), secrets(Via::PodAnnotation));
        let mut plan = Plan {
            on_pod: PodMarks { injected, entries, pod_secrets, ..PodMarks::default() },
            on_workload: WorkloadMarks::default(),
            servings,
        };
        if self.kind.is_pod() {
            // These came from the template, and are not a Pod's to change.
            let PodMarks { injected, entries, .. } = plan.on_pod;
            plan.on_pod = PodMarks { injected, entries, ..self.on_pod.clone() };
        } else if self.kind.restarts && !plan.servings.is_empty() {
            self.plan_restarts(world, old, &mut plan);
        }
        plan
    }

    fn entries(&self, world: World<'a>, servings: &[Serving<'a>], before: &Subject<'a>) -> Vec<Entry<'a>> {
        let mut entries = Vec::new();
        for container in self.pod.containers() {
            let wanted = servings.iter().filter(|serving| serving.via == Via::EnvFrom);
            let wanted = wanted.filter_map(|serving| Some((serving, optional_in(container, serving, before)?)));
            for (placed, (serving, optional)) in wanted.enumerate() {
                let position = self.entries_ahead_of(world, serving, container) + placed;
                entries.push(Entry { container: &container.name, position, secret: serving.secret.clone(), optional });
            }
        }
        entries
    }

    /// All that are not ours; but in a Pod, what its template got from a higher rank stays behind.
    fn entries_ahead_of(&self, world: World<'a>, serving: &Serving, container: &Container) -> usize {
        let outranks = |secret: &str| {
            self.kind.is_pod()
                && comma_separated(self.pod.annotation(|a| &a.injected)).any(|inherited| inherited == secret)
                && Serving { secret: secret.into(), resource: world.namespace.holder(secret), via: Via::EnvFrom }.rank()
                    > serving.rank()
        };
        let secrets = container.env_from.iter().map(|source| source.plain_secret());
        let others = secrets.filter(|secret| !self.on_pod.injected.iter().any(|ours| Some(&**ours) == *secret));
        others.take_while(|secret| !secret.is_some_and(outranks)).count()
    }

    fn plan_restarts(&self, world: World<'a>, old: Option<&Subject<'a>>, plan: &mut Plan<'a>) {
        let before = old.unwrap_or(self);
        // With no resource to ask, a Secret keeps the treatment that it had, and a new one gets the default.
        let is_new = |serving: &Serving| !before.on_pod.has(&serving.secret);
        let stamped = plan.servings.iter().filter(|serving| match serving.strategy() {
            Some(strategy) => strategy != Strategy::None,
            None => is_new(serving) || before.on_pod.stamps.get(&serving.secret).is_some(),
        });
        let stamps = stamped.map(|serving| (serving.secret.clone(), self.stamp(world, old, &serving.secret)));
        plan.on_pod.stamps = Stamps(stamps.collect());

        let reloaded = plan.servings.iter().filter(|serving| match serving.strategy() {
            Some(strategy) => strategy == Strategy::Reloader,
            None => {
                is_new(serving)
                    || [&before.on_workload.reload, &before.on_pod.reload]
                        .iter()
                        .any(|added| added.covers(&serving.secret))
            }
        });
        let reloaded = reloaded.map(|serving| (serving.secret.clone(), serving.via != Via::PodAnnotation));
        [plan.on_workload.reload, plan.on_pod.reload] = self.levels().additions(reloaded);
        plan.on_workload.rolled_at = before.on_workload.rolled_at;
        plan.on_workload.baseline = self.baseline(before, plan);
    }

    fn stamp(&self, world: World, old: Option<&Subject>, name: &str) -> Stamp {
        let secret = world.namespace.secret(name);
        // Reloader's patch can arrive here before the new Secret does, so its hash is the better witness.
        // `rollout undo` changes that hash too, but not without changing our stamps.
        let reloaded = old.filter(|old| old.on_pod.stamps == self.on_pod.stamps).and_then(|old| {
            reload::reloaded_hash(self.pod, name).filter(|hash| Some(*hash) != reload::reloaded_hash(old.pod, name))
        });
        let is_news = |hash: &Checksum| {
            secret.is_none_or(|secret| secret.whole != *hash || secret.good.as_ref() != Some(&secret.live))
        };
        match reloaded.filter(is_news).or(secret.map(|secret| secret.history.checksum)) {
            Some(checksum) => Stamp::Sum(checksum),
            None => old.and_then(|old| old.on_pod.stamps.get(name)).unwrap_or(Stamp::Pending),
        }
    }

    /// A baseline lasts until the template has a checksum of its own.
    fn baseline(&self, before: &Subject<'a>, plan: &Plan<'a>) -> Stamps<'a> {
        let newest = if self.on_workload.baseline.0.is_empty() { before } else { self };
        let needed = |secret: &str| {
            let is_stamped = |serving: &Serving| serving.secret == secret && serving.strategy() != Some(Strategy::None);
            plan.servings.iter().any(is_stamped) && !matches!(plan.on_pod.stamps.get(secret), Some(Stamp::Sum(_)))
        };
        Stamps(newest.on_workload.baseline.0.iter().filter(|(secret, _)| needed(secret)).cloned().collect())
    }
}

/// Whether the entry of `serving` in `container` is optional, or `None` if the container gets none.
fn optional_in(container: &Container, serving: &Serving, before: &Subject) -> Option<bool> {
    if let Some(config) = serving.config() {
        let names = &config.inject.containers;
        return (names.is_empty() || names.iter().any(|name| *name == *container.name))
            .then_some(config.inject.optional);
    }
    // With no resource to ask, the containers that had it keep it. If all had it, or none, all get it.
    let had = || before.on_pod.entries.iter().filter(|entry| entry.secret == serving.secret);
    let everywhere = had().count() == 0 || had().count() == before.pod.containers().count();
    (everywhere || had().any(|entry| *entry.container == *container.name)).then(|| had().any(|entry| entry.optional))
}
