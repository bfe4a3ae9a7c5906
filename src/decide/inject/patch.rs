//! Builds the JSON patch from the injected fields found to those wanted. It touches nothing else, so
//! unknown fields survive.

use super::delivery::{variables, volume};
use super::injectable::Injectable;
use super::operations::Patch;
use super::plan::Plan;
use super::reload::{ReloaderAdditions, UserKeys};
use crate::api::names;
use crate::model::state::Snapshot;
use crate::model::workload::SecretName;
use crate::model::workload::view::Meta;
use serde::Serialize;
use std::borrow::Cow;

impl Patch {
    pub fn between(injectable: &Injectable, plan: &Plan) -> Self {
        let mut patch = Self::default();
        variables::patch(&mut patch, injectable, &plan.on_pod);
        volume::remove_merged_read_only(&mut patch, injectable, &plan.merged_mounts);
        volume::patch(
            &mut patch,
            injectable,
            &plan.on_pod.files,
            plan.user_volumes_changed,
        );
        patch.pod_annotations(injectable, plan);
        if injectable.kind.restarts {
            patch.workload_annotations(injectable, plan);
        }
        for (pointer, value) in &plan.restored {
            patch.add(&[pointer], value);
        }
        patch
    }

    fn pod_annotations(&mut self, injectable: &Injectable, plan: &Plan) {
        let found = &injectable.on_pod;
        let wanted = &plan.on_pod;
        let record = if injectable.kind.is_pod() {
            names::INJECTED_IN_POD
        } else {
            names::INJECTED
        };
        let mut edits = Edits::default();
        edits.compare(record, &found.injected, &wanted.injected, |secrets| {
            joined(secrets)
        });
        edits.compare(
            names::POD_SECRETS,
            &found.pod_secrets,
            &wanted.pod_secrets,
            |secrets| joined(secrets),
        );
        edits.compare(
            names::CHECKSUM,
            &found.checksums,
            &wanted.checksums,
            |checksums| checksums.text().map(Cow::from),
        );
        edits.reload(injectable.pod.meta, &found.reload, &wanted.reload);
        self.annotations(injectable.kind.pointer(), injectable.pod.meta, edits);
    }

    fn workload_annotations(&mut self, injectable: &Injectable, plan: &Plan) {
        let found = &injectable.on_workload;
        let wanted = &plan.on_workload;
        let meta = Some(&injectable.object.metadata);
        let mut edits = Edits::default();
        edits.reload(meta, &found.reload, &wanted.reload);
        edits.compare(
            names::ASSUMED_REVISIONS,
            &found.assumed_revisions,
            &wanted.assumed_revisions,
            |checksums| checksums.text().map(Cow::from),
        );
        edits.compare(
            names::BEFORE_TRIAL,
            &found.before_trial,
            &wanted.before_trial,
            |checksums| checksums.text().map(Cow::from),
        );
        edits.compare(
            names::ROLLED_AT,
            &found.rolled_at,
            &wanted.rolled_at,
            |time| time.map(|time| time.to_string().into()),
        );
        edits.compare(
            names::HEALTHY_BEFORE,
            &found.health_baselines,
            &wanted.health_baselines,
            |record| record.map(Cow::from),
        );
        self.annotations("", meta, edits);
    }

    /// Adds the operations for `edits`. It creates missing parents, because a patch that does not apply fails the
    /// user's write, whatever the failure policy.
    fn annotations(&mut self, pointer: &str, meta: Option<&Meta>, edits: Edits) {
        if edits.0.is_empty() {
            return;
        }
        if meta.is_none() {
            self.add(&[pointer, "/metadata"], Edits::default());
        }
        if meta.is_none_or(|meta| meta.annotations.is_none()) {
            return self.add(&[pointer, "/metadata/annotations"], edits);
        }
        for (key, value) in edits.0 {
            let (prefix, name) = key.split_once('/').unwrap_or_default();
            let path = [pointer, "/metadata/annotations/", prefix, "~1", name];
            self.push(if value.is_some() { "add" } else { "remove" }, &path, value);
        }
    }
}

impl<'a> Injectable<'a> {
    /// Returns true if an update that restarts no Pod would leave the workload as it is.
    pub fn has_current_annotations(&self, snapshot: Snapshot<'a>) -> bool {
        Patch::between(self, &self.plan_unchanged(snapshot, self))
            .json()
            .is_none()
    }
}

fn joined<'a>(secrets: &'a [SecretName]) -> Option<Cow<'a, str>> {
    match secrets {
        [] => None,
        [only] => Some(Cow::Borrowed(only)),
        several => Some(several.join(",").into()),
    }
}

/// The annotations to set. A value of `None` removes the annotation.
#[derive(Default)]
struct Edits<'a>(Vec<(&'static str, Option<Cow<'a, str>>)>);

impl<'a> Edits<'a> {
    fn compare<T: PartialEq>(
        &mut self,
        key: &'static str,
        found: &T,
        wanted: &'a T,
        text: impl Fn(&'a T) -> Option<Cow<'a, str>>,
    ) {
        if found != wanted {
            self.0.push((key, text(wanted)));
        }
    }

    fn reload(
        &mut self,
        meta: Option<&'a Meta<'a>>,
        found: &ReloaderAdditions,
        wanted: &'a ReloaderAdditions<'a>,
    ) {
        let (auto, list) = UserKeys::read(meta).with(wanted);
        if meta.and_then(|meta| meta.annotation(|a| &a.auto)) != auto {
            self.0.push((names::RELOADER_AUTO, auto.map(Cow::from)));
        }
        if meta.and_then(|meta| meta.annotation(|a| &a.reload_list)) != list.as_deref() {
            self.0.push((names::RELOADER_LIST, list.map(Cow::from)));
        }
        if found != wanted {
            self.0.push((names::RELOAD_ADDED, wanted.record()));
        }
    }
}

impl Serialize for Edits<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(
            self.0
                .iter()
                .filter_map(|(key, value)| Some((key, value.as_ref()?))),
        )
    }
}
