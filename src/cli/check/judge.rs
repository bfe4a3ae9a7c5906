//! Treats the manifests as a small cluster, and asks the webhook's own functions about each.

use super::document::{Content, Node};
use super::kinds::group_of;
use super::{kinds, schema};
use crate::api::{StoreKey, StoreKind, Stored, names};
use crate::decide::admission;
use crate::decide::admission::ClusterState;
use crate::decide::inject;
use crate::decide::inject::review::Request;
use crate::model::config::OperatorConfig;
use crate::model::spec;
use crate::model::spec::Findings;
use crate::model::state::Snapshot;
use crate::model::state::{
    Indexed, NamespaceIndex, NamespaceMeta, Resource, Secret, Store, Workload, WorkloadKey,
};
use crate::model::workload::{Kind, view::Pod};
use serde_json::{Value, json};
use std::{collections::HashMap, sync::Arc};

pub struct Manifest<'a> {
    pub file: &'a str,
    pub node: &'a Node,
}

impl<'a> Manifest<'a> {
    /// Adds a document to `manifests`, or its items if it is a `List`.
    pub fn collect(file: &'a str, node: &'a Node, manifests: &mut Vec<Self>) {
        match node
            .get("items")
            .map(|items| &items.content)
            .filter(|_| node.text("kind").is_some_and(|kind| kind.ends_with("List")))
        {
            Some(Content::List(items)) => {
                for item in items.iter() {
                    Self::collect(file, item, manifests);
                }
            }
            _ => manifests.push(Self { file, node }),
        }
    }

    fn kind(&self) -> &'a str {
        self.node.text("kind").unwrap_or_default()
    }

    fn api_version(&self) -> &'a str {
        self.node.text("apiVersion").unwrap_or_default()
    }

    fn metadata(&self, field: &str) -> Option<&'a str> {
        self.node
            .get("metadata")?
            .text(field)
            .filter(|value| !value.is_empty())
    }
}

pub struct Verdict {
    pub findings: Findings,
    /// For a workload, the object as it would be injected.
    pub injected: Option<Value>,
}

pub struct Judge<'a> {
    operator: &'a OperatorConfig,
    default_namespace: &'a str,
    schemas: Vec<(String, Value)>,
    namespaces: HashMap<String, NamespaceIndex>,
    stores: HashMap<StoreKey, Store>,
    /// The Secrets among the files, by namespace and name.
    secrets: HashMap<(String, String), Secret>,
}

impl<'a> Judge<'a> {
    pub fn new(
        manifests: &[Manifest],
        default_namespace: &'a str,
        operator: &'a OperatorConfig,
    ) -> Self {
        let mut judge = Self {
            operator,
            default_namespace,
            schemas: schema::all(),
            namespaces: HashMap::new(),
            stores: HashMap::new(),
            secrets: HashMap::new(),
        };
        for manifest in manifests.iter() {
            judge.learn(manifest);
        }
        judge
    }

    fn namespace_of<'m>(&'m self, manifest: &Manifest<'m>) -> &'m str {
        manifest
            .metadata("namespace")
            .unwrap_or(self.default_namespace)
    }

    fn learn(&mut self, manifest: &Manifest) -> Option<()> {
        let namespace = self.namespace_of(manifest).to_owned();
        let name = manifest.metadata("name")?;
        let text = || manifest.node.to_json().to_string();
        match (manifest.api_version(), manifest.kind()) {
            ("v1", "Namespace") => {
                let meta =
                    NamespaceMeta::new(serde_json::from_str::<Stored>(&text()).ok()?.metadata);
                let labels = meta
                    .labels
                    .clone()
                    .into_iter()
                    .chain([("kubernetes.io/metadata.name".into(), name.into())])
                    .collect();
                self.namespaces
                    .entry(name.into())
                    .or_default()
                    .set_meta(Some(NamespaceMeta { labels, ..meta }));
            }
            ("v1", "Secret") => {
                let head = json!({"metadata": manifest.node.get("metadata")?.to_json(), "type": manifest.node.text("type")});
                self.secrets.insert(
                    (namespace, name.into()),
                    Secret::parse(&head.to_string()).ok()?,
                );
            }
            (names::API_VERSION, names::FLAGS_KIND) => {
                let resource = Resource::new(
                    &serde_json::from_str(&text()).ok()?,
                    &namespace,
                    self.operator,
                );
                self.namespaces
                    .entry(namespace)
                    .or_default()
                    .insert(Indexed::Resource(resource.into()));
            }
            (names::API_VERSION, kind) => {
                let key = StoreKey::new(StoreKind::named(kind)?, &namespace, name);
                self.stores.insert(
                    key.clone(),
                    Store::new(&key, &serde_json::from_str(&text()).ok()?, self.operator),
                );
            }
            (api_version, kind) => {
                let kind = Kind::named(group_of(api_version), kind).filter(|kind| kind.mutable)?;
                let workload = self.as_applied_first(kind, manifest)?;
                self.namespaces
                    .entry(namespace)
                    .or_default()
                    .insert(Indexed::Workload(
                        WorkloadKey {
                            kind,
                            name: name.into(),
                        },
                        workload.into(),
                    ));
            }
        }
        Some(())
    }

    /// Returns the workload as it would be stored if it were applied first.
    /// One that names its resource is injected even before that resource exists.
    fn as_applied_first(&self, kind: &'static Kind, manifest: &Manifest) -> Option<Workload> {
        let parse = |json: Value| Workload::parse(kind, &json.to_string()).ok();
        let written = parse(manifest.node.to_json())?;
        let names_one = |pod: Pod| pod.named_resources().next().is_some();
        if !kind.pod(&written.object()).is_some_and(names_one) {
            return Some(written);
        }
        parse(workload(kind, manifest, &NamespaceIndex::default(), self.operator).injected?)
    }

    /// Returns the findings for a manifest, or `None` for a kind that we do not check.
    pub fn verdict(&self, manifest: &Manifest) -> Option<Verdict> {
        let api_version = manifest.api_version();
        let kind = manifest.kind();
        let group = group_of(api_version);
        let empty = NamespaceIndex::default();
        let namespace_index = self
            .namespaces
            .get(self.namespace_of(manifest))
            .unwrap_or(&empty);
        if let Some(kind) = Kind::named(group, kind) {
            return Some(workload(kind, manifest, namespace_index, self.operator));
        }
        let Some((_, schema)) = self.schemas.iter().find(|(ours, _)| ours == kind) else {
            let ours = self.schemas.iter().map(|(ours, _)| ours.as_str());
            let findings = kinds::near_miss(api_version, kind, ours)
                .filter(|_| manifest.node.get("metadata").is_some() || group == names::GROUP)?;
            return Some(Verdict {
                findings,
                injected: None,
            });
        };
        let mut findings = Findings::default();
        if api_version != names::API_VERSION {
            findings.deny(
                "apiVersion",
                format!(
                    "Unsupported value: {}: must be {}",
                    crate::text::quoted(api_version),
                    names::API_VERSION
                ),
            );
        }
        let by_schema = schema::check(manifest.node, schema);
        findings.errors.extend(by_schema.errors);
        let mut ours = self.admit(manifest, namespace_index).unwrap_or_default();
        // Drop the errors that the schema has reported already, and more exactly.
        ours.errors.retain(|error| {
            !findings
                .errors
                .iter()
                .any(|known| known.field.starts_with(&error.field))
        });
        findings.errors.extend(ours.errors);
        findings.warnings = [by_schema.warnings, ours.warnings].concat();
        Some(Verdict {
            findings,
            injected: None,
        })
    }

    /// Returns a warning if the files have workloads and the selector matches none, which is likely a slip.
    /// In a cluster, by contrast, the workloads may come later.
    fn selects_nothing(
        &self,
        resource: &Resource,
        namespace: &str,
        snapshot: Snapshot,
    ) -> Option<String> {
        let selector = resource.selector()?;
        let is_selected = |(key, workload): (&WorkloadKey, &Arc<Workload>)| {
            key.kind
                .pod(&workload.object())
                .is_some_and(|pod| inject::selects(resource, pod))
        };
        (!self.namespaces.get(namespace)?.whole().workloads.is_empty()
            && !snapshot.namespace.workloads.iter().any(is_selected))
        .then(|| format!("{selector} matches the Pod labels of no workload in these files"))
    }

    fn admit(&self, manifest: &Manifest, namespace_index: &NamespaceIndex) -> Option<Findings> {
        let mut json = manifest.node.to_json();
        if let Some(prefix) = manifest
            .metadata("generateName")
            .filter(|_| manifest.metadata("name").is_none())
        {
            json["metadata"]["name"] = format!("{prefix}xxxxx").into();
        }
        let text = json.to_string();
        let namespace = self.namespace_of(manifest);
        let object: Stored = serde_json::from_str(&text).ok()?;
        if let Some(kind) = StoreKind::named(manifest.kind()) {
            return Some(
                spec::store::check(
                    &StoreKey::new(kind, namespace, &object.metadata.name),
                    &object,
                    self.operator,
                )
                .1,
            );
        }
        let resource = Resource::new(&object, namespace, self.operator);
        let unseen = NamespaceMeta {
            name: namespace.into(),
            ..NamespaceMeta::default()
        };
        let store = resource
            .source
            .as_ref()
            .and_then(|(key, _)| self.stores.get(key));
        let in_the_files = |name: &str| {
            Some((
                name.to_owned(),
                self.secrets.get(&(namespace.into(), name.into()))?.clone(),
            ))
        };
        let other_secrets: &Vec<_> = &resource
            .secret_names
            .names()
            .filter_map(in_the_files)
            .collect();
        let reached = namespace_index.reached_by([&resource]);
        let snapshot = Snapshot {
            namespace: &reached,
            operator: self.operator,
            now: jiff::Timestamp::now(),
        };
        let around = ClusterState {
            snapshot,
            namespace: snapshot.namespace.meta.as_deref().unwrap_or(&unseen),
            is_namespace_unseen: false,
            store,
            has_store_of_other_kind: resource
                .source
                .as_ref()
                .is_some_and(|(key, _)| self.stores.contains_key(&key.other_kind(namespace))),
            other_secrets,
        };
        let mut findings = admission::write(&resource, None, &around);
        // A store that is not among the files may well be in the cluster.
        findings
            .warnings
            .retain(|warning| warning.field != "spec.storeRef");
        if let Some(warning) = self.selects_nothing(&resource, namespace, snapshot) {
            findings.warn("spec.inject.podSelector", warning);
        }
        let config = store.and_then(|store| store.config.as_ref().ok());
        let may_be_allowed = config
            .zip(resource.source.as_ref())
            .is_some_and(|(store, (_, project))| store.allows_somewhere(project));
        if snapshot.namespace.meta.is_none() && may_be_allowed {
            findings.errors.retain(|error| {
                !["spec.storeRef", "spec.gitlabProjectId"].contains(&&*error.field)
            });
        }
        Some(findings)
    }
}

fn workload(
    kind: &Kind,
    manifest: &Manifest,
    namespace_index: &NamespaceIndex,
    operator: &OperatorConfig,
) -> Verdict {
    let mut object = manifest.node.to_json();
    let mut findings = schema::check_workload(manifest.node, kind);
    let review = json!({"request": {"uid": "", "operation": "CREATE", "kind": {"group": kind.group(), "kind": kind.name}, "object": object}});
    let review = review.to_string();
    let field = kind.pointer().trim_start_matches('/').replace('/', ".");
    let field = if field.is_empty() { "spec" } else { &field };
    match Request::parse(&review) {
        _ if manifest
            .metadata("namespace")
            .is_some_and(|namespace| operator.excludes(namespace, &Default::default())) => {}
        Ok(request) => {
            let namespace = namespace_index.for_pods(inject::pods_in(&request));
            let mutation = inject::mutate(
                &request,
                &review,
                Snapshot {
                    namespace: &namespace,
                    operator,
                    now: jiff::Timestamp::now(),
                },
            );
            for warning in mutation.warnings {
                findings.warn(field, warning);
            }
            if let Err(error) = mutation.patch.apply(&mut object) {
                findings.warn(field, format!("cannot be injected: {error}"));
            }
        }
        Err(_) if findings.errors.is_empty() => findings.deny(
            field,
            "Invalid value: a field of an envFrom, a volume or an owner has the wrong type",
        ),
        Err(_) => {}
    }
    Verdict {
        findings,
        injected: Some(object),
    }
}
