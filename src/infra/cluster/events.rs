//! Kubernetes Events, sent in the background. One that is lost fails nothing.

use super::{Api, path};
use crate::api::names;
use crate::text::{cut, printable};
use serde_json::{Value, json};
use tokio::sync::mpsc;

const QUEUE: usize = 1024;

/// What an Event is about.
pub struct Subject<'a> {
    pub api_version: &'a str,
    pub kind: &'a str,
    pub namespace: Option<&'a str>,
    pub name: &'a str,
    pub uid: &'a str,
}

#[derive(Clone)]
pub struct Events(mpsc::Sender<(String, String)>);

impl Events {
    /// The future sends them, until it is dropped.
    pub fn start(api: Api) -> (Self, impl Future<Output = ()>) {
        let (sender, mut receiver) = mpsc::channel::<(String, String)>(QUEUE);
        let sending = async move {
            while let Some((collection, event)) = receiver.recv().await {
                if let Err(error) = api
                    .create(
                        &collection,
                        &serde_json::from_str::<Value>(&event).unwrap_or_default(),
                    )
                    .await
                {
                    tracing::debug!(%error, "an Event was not stored");
                }
            }
        };
        (Self(sender), sending)
    }

    pub fn normal(&self, about: &Subject, reason: &str, note: &str) {
        let Subject {
            kind,
            namespace,
            name,
            ..
        } = about;
        tracing::info!(kind, namespace, name, reason, "{}", printable(note));
        self.send("Normal", about, reason, note);
    }

    pub fn warning(&self, about: &Subject, reason: &str, note: &str) {
        let Subject {
            kind,
            namespace,
            name,
            ..
        } = about;
        tracing::warn!(kind, namespace, name, reason, "{}", printable(note));
        self.send("Warning", about, reason, note);
    }

    fn send(&self, severity: &str, about: &Subject, reason: &str, note: &str) {
        let stem = about.name[..about.name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        let event = json!({
            "metadata": {"name": format!("{stem}.{:016x}", fastrand::u64(..))},
            "regarding": {
                "apiVersion": about.api_version, "kind": about.kind, "namespace": about.namespace, "name": about.name, "uid": about.uid,
            },
            "type": severity,
            "reason": reason,
            "action": "Reconcile",
            "note": cut(note.into(), 1024),
            "eventTime": format!("{:.6}", jiff::Timestamp::now()),
            "reportingController": names::FIELD_MANAGER,
            "reportingInstance": names::OPERATOR,
        });
        let collection = path::collection(
            "events.k8s.io/v1",
            "events",
            about.namespace.or(Some("default")),
        );
        // Queued as text, which is a tenth of the size.
        if self.0.try_send((collection, event.to_string())).is_err() {
            tracing::debug!("the queue of Events is full");
        }
    }
}
