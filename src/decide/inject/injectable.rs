//! A workload or Pod, together with the injected fields that were found on it.

use super::binding::Binding;
use super::injected_fields::{InjectedPodFields, InjectedWorkloadFields};
use super::reload::ReloaderSettings;
use crate::model::state::Resource;
use crate::model::workload::Kind;
use crate::model::workload::view::{Container, Object, Pod, comma_separated};

pub struct Injectable<'a> {
    pub kind: &'static Kind,
    pub object: &'a Object<'a>,
    pub pod: Pod<'a>,
    pub on_pod: InjectedPodFields<'a>,
    pub on_workload: InjectedWorkloadFields<'a>,
}

impl<'a> Injectable<'a> {
    pub fn new(kind: &'static Kind, object: &'a Object<'a>) -> Option<Self> {
        let pod = kind.pod(object)?;
        let on_workload = if kind.restarts {
            InjectedWorkloadFields::read(&object.metadata)
        } else {
            InjectedWorkloadFields::default()
        };
        Some(Self {
            kind,
            object,
            pod,
            on_pod: InjectedPodFields::read(kind, pod),
            on_workload,
        })
    }

    /// Returns false if the object is being deleted, or has a controller that would revert our edit, as most would.
    /// What such a controller owns gets its flags through its Pods.
    pub fn may_be_patched(&self) -> bool {
        let metadata = &self.object.metadata;
        metadata.deletion_timestamp.is_none()
            && metadata
                .controller()
                .is_none_or(|owner| (self.kind.may_be_patched_under)(&owner.kind))
    }

    /// Returns true for a hook that Helm or Argo CD waits for before it applies the resources, or runs
    /// after it has deleted them.
    pub fn is_hook_without_resources(&self) -> bool {
        !self.kind.mutable
            && self.hook_phases().any(|phase| {
                phase.starts_with("pre-")
                    || ["post-delete", "PreSync", "PostDelete"].contains(&phase)
            })
    }

    fn hook_phases(&self) -> impl Iterator<Item = &str> {
        let meta = &self.object.metadata;
        comma_separated(meta.annotation(|a| &a.helm_hook))
            .chain(comma_separated(meta.annotation(|a| &a.argo_hook)))
    }

    /// Returns true if the deploy that would bring the Secret about waits for this hook. A Secret that needs only
    /// GitLab's answer comes without that deploy, but no uninstall should wait for it.
    pub(super) fn cannot_wait_for(&self, binding: &Binding) -> bool {
        let is_worth_waiting_for = || {
            binding
                .resource
                .is_some_and(Resource::waits_only_for_gitlab)
                && !self
                    .hook_phases()
                    .any(|phase| phase.ends_with("-delete") || phase.ends_with("Delete"))
        };
        !binding.was_written && self.is_hook_without_resources() && !is_worth_waiting_for()
    }

    /// Returns whether the Secret of `binding` is optional in `container`, or `None` if the container does not get it.
    pub(super) fn optional_in(
        &self,
        container: &Container,
        binding: &Binding,
        before: &Injectable,
    ) -> Option<bool> {
        if let Some(config) = binding.config() {
            let names = &config.inject.containers;
            return (names.is_empty() || names.iter().any(|name| *name == *container.name))
                .then(|| config.inject.optional || self.cannot_wait_for(binding));
        }
        // With no resource to ask, the containers that had the Secret keep it. If all had it, or none, all get it.
        let had = || before.on_pod.containers_with(&binding.secret);
        let everywhere = had().count() == 0 || had().count() == before.pod.containers().count();
        (everywhere || had().any(|(name, _)| *name == *container.name))
            .then(|| had().any(|(_, optional)| optional) || self.is_hook_without_resources())
    }

    /// Returns the manifest that `kubectl apply` was last given. It is empty in a trimmed review.
    pub(super) fn last_applied(&self) -> String {
        let annotations = self.object.metadata.annotations.as_ref();
        let escaped = annotations.and_then(|annotations| annotations.last_applied);
        escaped
            .and_then(|escaped| serde_json::from_str(escaped.get()).ok())
            .unwrap_or_default()
    }

    pub fn reloader_settings(&self) -> ReloaderSettings<'a> {
        ReloaderSettings::read(&self.object.metadata, self.pod)
    }
}
