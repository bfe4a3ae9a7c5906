//! With `--namespaces`, watches the Secrets and workloads of each of those namespaces, and says whether we may work in one.

use super::{Api, Index, NamespaceWatch, NamespaceWatches, WatchedKind};
use crate::model::{config::OperatorConfig, state::Name};
use parking_lot::RwLock;
use std::collections::{BTreeMap, btree_map::Entry};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How far the index can be relied on for one namespace.
#[derive(Debug, PartialEq)]
pub enum Access {
    Current,
    /// A watch is behind. The text tells of its failure if that lasts.
    Behind(Option<String>),
    /// The first lists are still to come.
    Unlisted,
    /// We have no rights there. The text has the cause and the remedy.
    Denied(String),
}

pub struct ServedNamespaces {
    operator: Arc<OperatorConfig>,
    index: Arc<Index>,
    starter: NamespaceWatches,
    /// A namespace of the list that does not exist has `None`.
    watches: RwLock<BTreeMap<Name, Option<NamespaceWatch>>>,
    has_started: AtomicBool,
}

/// Returns the message for a namespace in which the API server refuses us.
pub fn lost_rights(namespace: &str) -> String {
    format!(
        "the operator has lost its rights in namespace {namespace}; upgrade the operator's chart again, which puts its RoleBinding back"
    )
}

impl ServedNamespaces {
    pub fn new(api: Api, index: Arc<Index>, operator: Arc<OperatorConfig>) -> Self {
        Self {
            starter: NamespaceWatches::new(api, index.clone()),
            index,
            operator,
            watches: RwLock::default(),
            has_started: AtomicBool::new(false),
        }
    }

    /// Starts the watches of each namespace of the list that exists, and stops the others.
    pub fn follow_namespaces(&self) {
        for name in &self.operator.namespaces {
            let exists = self.index.namespace(name).active().is_some();
            let mut watches = self.watches.write();
            let entry = watches.entry(name[..].into());
            if matches!(&entry, Entry::Occupied(known) if known.get().is_some() == exists) {
                continue;
            }
            if !exists {
                tracing::warn!(
                    namespace = name,
                    "this namespace of --namespaces does not exist; create it, or take it out of the list"
                );
            }
            let watch = exists.then(|| {
                self.starter
                    .start(entry.key(), WatchedKind::of_served_namespace())
            });
            entry.insert_entry(watch);
        }
    }

    pub fn access(&self, namespace: &str) -> Access {
        if self.operator.namespaces.is_empty() {
            return Access::Current;
        }
        if let Some(cause) = self.operator.why_not_served(namespace) {
            return Access::Denied(cause);
        }
        let watches = self.watches.read();
        let Some(Some(NamespaceWatch { health, .. })) = watches.get(namespace) else {
            return Access::Unlisted;
        };
        if health.are_refused_for_good() {
            Access::Denied(lost_rights(namespace))
        } else if !health.have_listed() {
            Access::Unlisted
        } else if health.are_current() {
            Access::Current
        } else {
            Access::Behind(health.lasting_failure())
        }
    }

    /// The readiness check: each namespace has been listed or refused once. Later trouble concerns that namespace alone.
    pub fn have_started(&self) -> bool {
        let watches = self.watches.read();
        if watches.len() == self.operator.namespaces.len()
            && watches
                .values()
                .flatten()
                .all(|watch| watch.health.have_listed_or_been_refused())
        {
            self.has_started.store(true, Relaxed);
        }
        self.has_started.load(Relaxed)
    }

    /// Returns each namespace of the list, and whether we can work in it.
    pub fn states(&self) -> impl Iterator<Item = (&str, bool)> {
        self.operator.namespaces.iter().map(|name| {
            let is_served = matches!(self.access(name), Access::Current | Access::Behind(None));
            (&name[..], is_served)
        })
    }
}
