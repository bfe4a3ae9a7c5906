//! Secrets that no resource fills any more: put back while Pods need them, and deleted once none does.

use super::drift::observed_checksum;
use super::memory::Fact;
use super::{Action, Member, Pass};
use crate::decide::inject::marks::ObservedChecksum;
use crate::model::flags::values::Values;
use crate::model::state::{History, Name, Secret};
use std::collections::BTreeSet;
use std::time::Duration;

/// A workload can reach the cache a moment before the resource that it was injected for.
const CACHE_LAG: Duration = Duration::from_secs(2);

impl Pass<'_, '_> {
    pub(super) fn tend_orphans(&mut self, members: &[Member]) {
        let namespace = self.snapshot.namespace;
        let used: BTreeSet<_> = members
            .iter()
            .flat_map(|member| member.subject.pod.secrets())
            .collect();
        for (name, secret) in &namespace.secrets {
            let claimant = namespace.claimant(name);
            let was_ours = secret.owner.is_some() || secret.orphaned_at.is_some();
            let action = match (secret.deleted_at, claimant) {
                (None, Some(_)) => None,
                (None, None) => self.retire(name, secret, used.contains(&**name), members),
                // The sync loop repairs its own. A new claimant may not be able to fill it yet.
                (Some(_), Some(claimant)) if secret.is_owned_by(&claimant.uid) => None,
                (Some(_), _) if !was_ours => Some(Action::Forget(name.clone())),
                (Some(_), _) => match used
                    .contains(&**name)
                    .then_some(true)
                    .or_else(|| self.used_by_pods(name))
                {
                    Some(true) => Some(self.put_back(name, Some(secret))),
                    Some(false) => Some(Action::Forget(name.clone())),
                    None => None,
                },
            };
            self.decision.actions.extend(action);
        }

        let mut missing = BTreeSet::new();
        for subject in members.iter().map(|member| &member.subject) {
            let checksummed = subject
                .on_pod
                .checksums
                .0
                .iter()
                .chain(&subject.on_workload.baseline.0)
                .map(|(secret, _)| secret);
            let known_as_ours = subject
                .on_pod
                .secrets()
                .chain(checksummed)
                .filter(|secret| used.contains(&***secret));
            missing.extend(
                known_as_ours
                    .filter(|secret| !namespace.secrets.contains_key(&***secret))
                    .filter(|secret| {
                        let is_awaited = subject
                            .pod
                            .named_resources()
                            .any(|name| namespace.stands_in_for(secret, name));
                        !is_awaited
                            || matches!(
                                observed_checksum(subject, secret),
                                Some(ObservedChecksum::Known(_))
                            )
                    }),
            );
        }
        for name in missing
            .into_iter()
            .filter(|name| namespace.claimant(name).is_none())
        {
            if self.lasted(
                Fact::SecretMissing {
                    secret: Name::from(&**name),
                },
                CACHE_LAG,
            ) {
                let action = self.put_back(&Name::from(&**name), None);
                self.decision.actions.push(action);
            }
        }
    }

    fn retire(
        &mut self,
        name: &Name,
        secret: &Secret,
        used_by_workloads: bool,
        members: &[Member],
    ) -> Option<Action> {
        let namespace = self.snapshot.namespace;
        let was_renamed = namespace
            .all_resources()
            .any(|resource| secret.is_owned_by(&resource.uid));
        if was_renamed || secret.orphaned_at.is_some() {
            return (!used_by_workloads && !self.used_by_pods(name)?)
                .then(|| Action::Delete(name.clone()));
        }
        // One with a dead owner is the garbage collector's. One that nobody owns may be waiting to be adopted, and
        // is an orphan only if we injected it.
        let is_ownerless = secret.owner.is_none() && secret.other_owners.is_empty();
        (is_ownerless && members.iter().any(|member| member.subject.on_pod.has(name)))
            .then(|| Action::MarkOrphaned(name.clone()))
    }

    /// An unfinished rollout shows as Pods of the old template.
    fn used_by_pods(&mut self, name: &str) -> Option<bool> {
        Some(
            self.pods(Fact::MayBeUnused {
                secret: name.into(),
            })?
            .iter()
            .any(|pod| pod.uses(name)),
        )
    }

    fn put_back(&self, name: &Name, deleted: Option<&Secret>) -> Action {
        let now = self.snapshot.now;
        let known = deleted.and_then(|secret| Some((secret.good.clone()?, secret.history.clone())));
        let (values, history) = known.unwrap_or_else(|| {
            let mut history = History::starting(&Values::default(), now);
            history.provisional = true;
            (Values::default(), history)
        });
        let orphaned_at = deleted.and_then(|secret| secret.orphaned_at).unwrap_or(now);
        Action::PutBack {
            secret: name.clone(),
            values,
            history,
            orphaned_at,
        }
    }
}
