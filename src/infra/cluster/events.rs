//! Sends Kubernetes Events in the background. A lost Event fails nothing.

use super::{Api, ApiError, path};
use crate::api::names;
use crate::model::state::digest;
use crate::text::{cut, printable};
use serde_json::{Value, json};
use std::{collections::VecDeque, time::Duration};
use tokio::{sync::mpsc, time::Instant};

const QUEUE: usize = 1024;
/// An Event that repeats one of the last `REMEMBERED`, within `SERIES_TIME`, only raises that Event's count.
const REMEMBERED: usize = 256;
const SERIES_TIME: Duration = Duration::from_mins(10);

struct Sent {
    content: u64,
    path: String,
    count: u32,
    at: Instant,
}

async fn store(
    api: &Api,
    collection: &str,
    event: Value,
    recent: &mut VecDeque<Sent>,
) -> Result<(), ApiError> {
    let content = digest(&["regarding", "reason", "note"].map(|field| &event[field]));
    recent.retain(|sent| sent.at.elapsed() < SERIES_TIME);
    let earlier = recent
        .iter()
        .position(|sent| sent.content == content)
        .and_then(|at| recent.remove(at));
    if let Some(Sent { path, count, .. }) = earlier {
        let count = count.saturating_add(1);
        let series = json!({"series": {"count": count, "lastObservedTime": event["eventTime"]}});
        // The patch fails if the earlier Event has expired, and a new one is then created.
        if api.patch(&path, &series).await.is_ok() {
            recent.push_back(Sent {
                content,
                path,
                count,
                at: Instant::now(),
            });
            return Ok(());
        }
    }
    api.create(collection, &event).await?;
    if recent.len() >= REMEMBERED {
        recent.pop_front();
    }
    let path = format!(
        "{collection}/{}",
        event["metadata"]["name"].as_str().unwrap_or_default()
    );
    recent.push_back(Sent {
        content,
        path,
        count: 1,
        at: Instant::now(),
    });
    Ok(())
}

/// The object that an Event is about.
pub struct Regarding<'a> {
    pub api_version: &'a str,
    pub kind: &'a str,
    pub namespace: Option<&'a str>,
    pub name: &'a str,
    pub uid: &'a str,
}

#[derive(Clone)]
pub struct Events(mpsc::Sender<(String, String)>);

impl Events {
    /// Returns the handle, and a future that sends the Events until it is dropped.
    pub fn start(api: Api) -> (Self, impl Future<Output = ()>) {
        let (sender, mut receiver) = mpsc::channel::<(String, String)>(QUEUE);
        let sending = async move {
            let mut recent = VecDeque::new();
            while let Some((collection, event)) = receiver.recv().await {
                let event = serde_json::from_str(&event).unwrap_or_default();
                if let Err(error) = store(&api, &collection, event, &mut recent).await {
                    tracing::debug!(%error, "an Event was not stored");
                }
            }
        };
        (Self(sender), sending)
    }

    pub fn normal(&self, about: &Regarding, reason: &str, note: &str) {
        let Regarding {
            kind,
            namespace,
            name,
            ..
        } = about;
        tracing::info!(kind, namespace, name, reason, "{}", printable(note));
        self.send("Normal", about, reason, note);
    }

    pub fn warning(&self, about: &Regarding, reason: &str, note: &str) {
        let Regarding {
            kind,
            namespace,
            name,
            ..
        } = about;
        tracing::warn!(kind, namespace, name, reason, "{}", printable(note));
        self.send("Warning", about, reason, note);
    }

    fn send(&self, severity: &str, about: &Regarding, reason: &str, note: &str) {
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
        // The Event is queued as text, which takes a tenth of the memory.
        if self.0.try_send((collection, event.to_string())).is_err() {
            tracing::debug!("the queue of Events is full");
        }
    }
}
