//! One namespace, with the parts of the API server, the garbage collector and the sync loop played by plain functions.

use super::{at, merged, operator_config, resource_from, resource_json, values};
use crate::api::{Outcome, ReadyWhen, Reason};
use crate::decide::inject::{self, review::Request};
use crate::decide::secrets::secret::{Body, Write};
use crate::decide::secrets::{self, FlagSource, Inputs, SecretsPlan, status};
use crate::model::config::OperatorConfig;
use crate::model::flags::environment::{Keywords, Resolution};
use crate::model::flags::{Audience, flag};
use crate::model::state::{
    Indexed, Namespace, NamespaceIndex, NamespaceMeta, Resource, Secret, Snapshot, Workload,
    WorkloadKey,
};
use crate::model::workload::{KINDS, Kind};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use testbed::items;

pub struct Scene {
    pub namespace: Namespace,
    pub operator: OperatorConfig,
    pub now: Timestamp,
    pub resources: BTreeMap<String, Value>,
    pub secrets: BTreeMap<String, Value>,
    pub refuses_trial_secrets: bool,
    pub ready_when: ReadyWhen,
    /// A test that sets this gives every sync the same list.
    pub renderings: Option<crate::model::flags::files::Renderings>,
}

impl Default for Scene {
    fn default() -> Self {
        let meta = Some(
            NamespaceMeta {
                name: "team-dev".into(),
                ..NamespaceMeta::default()
            }
            .into(),
        );
        Self {
            namespace: Namespace {
                meta,
                ..Namespace::default()
            },
            operator: operator_config(),
            now: at(1000),
            resources: BTreeMap::new(),
            secrets: BTreeMap::new(),
            refuses_trial_secrets: false,
            renderings: None,
            ready_when: ReadyWhen::default(),
        }
    }
}

impl Scene {
    pub fn snapshot(&self) -> Snapshot<'_> {
        Snapshot {
            namespace: &self.namespace,
            operator: &self.operator,
            now: self.now,
        }
    }

    pub fn namespace_index(&self) -> NamespaceIndex {
        let mut namespace_index = NamespaceIndex::always_linked();
        self.update_index(&mut namespace_index);
        namespace_index
    }

    /// Returns what the index would report: the last version of each object that has changed.
    pub fn update_index(&self, namespace_index: &mut NamespaceIndex) -> Vec<Indexed> {
        namespace_index.set_meta(self.namespace.meta.as_deref().cloned());
        let keys: std::collections::BTreeSet<_> = namespace_index
            .whole()
            .keys()
            .chain(self.namespace.keys())
            .collect();
        let update = |key| match self.namespace.get(&key) {
            Some(object) if namespace_index.whole().is_present_version(&object) => None,
            Some(object) => namespace_index.insert(object.clone()).or(Some(object)),
            None => namespace_index.remove(&key),
        };
        keys.into_iter().filter_map(update).collect()
    }

    pub fn wait(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
    }

    /// It selects `app: portal` unless `spec` says otherwise.
    pub fn declare(&mut self, name: &str, spec: Value) {
        let spec = merged(
            json!({"inject": {"podSelector": {"matchLabels": {"app": "portal"}}}}),
            spec,
        );
        let new = resource_json(name, spec);
        let metadata = json!({"name": name, "uid": format!("{name}-{}", self.now), "resourceVersion": "0", "generation": 0});
        let mut object = self
            .resources
            .remove(name)
            .unwrap_or(json!({"metadata": metadata}));
        if object["spec"] != new["spec"] {
            object["metadata"]["generation"] =
                (object["metadata"]["generation"].as_i64().unwrap() + 1).into();
            object["spec"] = new["spec"].clone();
        }
        self.store_resource(object);
    }

    fn store_resource(&mut self, object: Value) {
        let resource = resource_from(&self.operator, &object);
        self.resources.insert(resource.name.to_string(), object);
        self.namespace
            .resources
            .insert(resource.name.clone(), resource);
    }

    /// An array is a JSON patch, and an object a merge patch.
    pub fn patch_resource(&mut self, name: &str, patch: Value) {
        let mut object = self.resources[name].clone();
        match serde_json::from_value::<json_patch::Patch>(patch.clone()) {
            Ok(operations) => json_patch::patch(&mut object, &operations).unwrap(),
            Err(_) => json_patch::merge(&mut object, &patch),
        }
        self.store_resource(object);
    }

    pub fn resolution(&self, resource: &Resource) -> Resolution {
        self.namespace.active().unwrap().environment_of(
            resource,
            &Keywords::default(),
            &self.operator,
        )
    }

    pub fn secrets_plan(
        &self,
        name: &str,
        flag_source: FlagSource,
    ) -> Option<(SecretsPlan, Vec<Write>)> {
        let resource = &self.namespace.resources[name];
        let resolution = &self.resolution(resource);
        let status = serde_json::from_value(self.resources[name]["status"].clone()).ok();
        let inputs = Inputs {
            snapshot: self.snapshot(),
            resource,
            config: resource.config.as_ref()?,
            resolution,
            keywords: &Keywords::default(),
            flag_source,
            last_status: status.as_ref(),
            renderings: self.renderings.as_ref(),
            has_moved: false,
            is_slowed: false,
            unlabelled: &[],
        };
        let mut secrets_plan = secrets::publish(&inputs)?;
        let mut writes = secrets_plan.writes(&inputs);
        writes.extend(
            secrets_plan
                .trial_writes
                .drain(..)
                .filter(|_| !self.refuses_trial_secrets),
        );
        Some((secrets_plan, writes))
    }

    /// Syncs a resource with a GitLab whose flags give these keys, such as `FF_A=true FF_B=false`.
    pub fn fill(&mut self, name: &str, text: &str) {
        let flag = |(key, value): (&str, &str)| {
            flag(
                &key[3..].to_lowercase(),
                value == "true",
                &[("dev", Audience::Everyone)],
            )
        };
        let flags: Vec<_> = values(text).iter().map(flag).collect();
        let outcome = Outcome::ready(Reason::Synced, "");
        self.sync(name, FlagSource::GitLab(flags.iter().collect()), outcome);
    }

    pub fn sync(&mut self, name: &str, flag_source: FlagSource, outcome: Outcome) {
        let resource = self.namespace.resources[name].clone();
        let (secrets_plan, writes) = self.secrets_plan(name, flag_source).unzip();
        let created =
            json!({"metadata": {"creationTimestamp": crate::api::whole_seconds(self.now)}});
        for write in writes.into_iter().flatten() {
            match write.body {
                Body::Create(object) => self.store_secret(merged(object, created.clone())),
                Body::Patch(patch) => self.patch_secret(&write.secret, patch),
            }
        }
        let report = status::Reconciled {
            outcome,
            too_large: secrets_plan
                .as_ref()
                .and_then(|plan| plan.too_large.clone()),
            contents: secrets_plan.map(|secrets_plan| secrets_plan.contents),
            answers_force_sync: true,
        };
        if let Some(patch) = status::sync_patch(
            &resource,
            &self.resolution(&resource).environment,
            report,
            self.ready_when,
            self.snapshot(),
        ) {
            self.patch_resource(name, patch);
        }
    }

    fn store_secret(&mut self, object: Value) {
        let name = object["metadata"]["name"].as_str().unwrap().to_owned();
        let mut secret = Secret::parse(&object.to_string()).unwrap();
        if let Some(known) = self.namespace.secrets.get(name.as_str()) {
            secret = secret.after(known, Some(self.now));
        }
        self.namespace
            .secrets
            .insert(name[..].into(), secret.into());
        self.secrets.insert(name, object);
    }

    /// A strategic merge patch.
    pub fn patch_secret(&mut self, name: &str, mut patch: Value) {
        let mut owners = items(&self.secrets[name]["metadata"]["ownerReferences"]).to_vec();
        for owner in items(&patch["metadata"]["ownerReferences"]) {
            owners.retain(|known| known["uid"] != owner["uid"]);
            owners.extend(owner["$patch"].is_null().then(|| owner.clone()));
        }
        patch["metadata"]["ownerReferences"] = owners.into();
        self.store_secret(merged(self.secrets[name].clone(), patch));
    }

    pub fn delete_secret(&mut self, name: &str) {
        if self.secrets.remove(name).is_some() {
            Arc::make_mut(self.namespace.secrets.get_mut(name).unwrap()).deleted_at =
                Some(self.now);
        }
    }

    pub fn delete(&mut self, name: &str) {
        self.namespace.resources.remove(name);
        if let Some(resource) = self.resources.remove(name) {
            self.collect_garbage(&resource["metadata"]["uid"]);
        }
    }

    /// Takes an owner that has gone off its Secrets, and deletes those that had no other.
    pub fn collect_garbage(&mut self, uid: &Value) {
        for (name, secret) in self.secrets.clone() {
            match items(&secret["metadata"]["ownerReferences"]) {
                [only] if only["uid"] == *uid => self.delete_secret(&name),
                _ => self.patch_secret(
                    &name,
                    json!({"metadata": {"ownerReferences": [{"uid": uid, "$patch": "delete"}]}}),
                ),
            }
        }
    }

    /// The object as it would be stored, and the warnings.
    pub fn review(
        &self,
        new: &Value,
        old: Option<&Value>,
        field_manager: &str,
    ) -> (Value, Vec<String>) {
        let kind = kind_of(new);
        let body = review_of(new, old, field_manager);
        let mut object = new.clone();
        let request = Request::parse(&body).unwrap();
        let mutation = inject::mutate(&request, &body, self.snapshot());
        // Every review of every test also shows that the indexed answer is the same.
        let part = self.namespace_index().for_pods(inject::pods_in(&request));
        let indexed = inject::mutate(
            &request,
            &body,
            Snapshot {
                namespace: &part,
                ..self.snapshot()
            },
        );
        assert_eq!(
            (indexed.patch.json(), &indexed.warnings),
            (mutation.patch.json(), &mutation.warnings)
        );
        mutation.patch.apply(&mut object).unwrap();
        for pointer in ["/metadata".into(), format!("{}/metadata", kind.pointer())] {
            if let Some(Value::Object(metadata)) = object.pointer_mut(&pointer) {
                metadata.retain(|_, value| *value != json!({}));
            }
        }
        (object, mutation.warnings)
    }

    pub fn create(&self, object: &Value) -> Value {
        self.review(object, None, "kubectl").0
    }

    pub fn update(&self, new: &Value, old: &Value) -> Value {
        self.review(new, Some(old), "kubectl").0
    }

    pub fn store_workload(&mut self, object: &Value) {
        let key = WorkloadKey {
            kind: kind_of(object),
            name: object["metadata"]["name"].as_str().unwrap().into(),
        };
        let workloads = &mut self.namespace.workloads;
        let new = Workload::parse(key.kind, &object.to_string()).unwrap();
        let new = new.after(workloads.get(&key).map(|old| &**old));
        workloads.insert(key, new.into());
    }
}

fn kind_of(object: &Value) -> &'static Kind {
    KINDS
        .iter()
        .find(|kind| object["kind"] == kind.name)
        .unwrap()
}

fn review_of(new: &Value, old: Option<&Value>, field_manager: &str) -> String {
    let kind = kind_of(new);
    let operation = if old.is_some() { "UPDATE" } else { "CREATE" };
    let body = json!({"request": {
        "uid": "1", "kind": {"group": kind.group(), "kind": kind.name}, "operation": operation,
        "object": new, "oldObject": old, "options": {"fieldManager": field_manager},
    }});
    body.to_string()
}
