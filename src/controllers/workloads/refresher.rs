//! Annotates Pods so that the kubelet refreshes their files: at a bounded rate, and for each resource in turn.

use crate::decide::workloads::refresh_patch;
use crate::infra::cluster::{Api, path};
use crate::model::state::{Name, ResourceKey};
use futures::StreamExt;
use parking_lot::Mutex;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;
use tokio::{sync::Notify, time::Instant};

/// 100 Pods a second, after a burst of 50.
const GAP: Duration = Duration::from_millis(10);
const BURST: u32 = 50;
const CONCURRENT_CALLS: usize = 8;

#[derive(Default)]
pub struct Refresher {
    waiting: Mutex<VecDeque<(ResourceKey, VecDeque<String>)>>,
    /// By namespace.
    refusals: Mutex<HashMap<Name, String>>,
    has_work: Notify,
}

impl Refresher {
    /// Replaces what the resource had waiting. A Pod whose patch fails is asked for again by the next look at the Pods.
    pub fn set(&self, resource: ResourceKey, pods: Vec<String>) {
        let mut waiting = self.waiting.lock();
        waiting.retain(|(other, _)| *other != resource);
        if !pods.is_empty() {
            waiting.push_back((resource, pods.into()));
            self.has_work.notify_one();
        }
    }

    pub fn refusal(&self, namespace: &str) -> Option<String> {
        self.refusals.lock().get(namespace).cloned()
    }

    fn take(&self) -> Option<(Name, String)> {
        let mut waiting = self.waiting.lock();
        let (resource, mut pods) = waiting.pop_front()?;
        let next = (resource.0.clone(), pods.pop_front()?);
        if !pods.is_empty() {
            waiting.push_back((resource, pods));
        }
        Some(next)
    }

    pub async fn run(&self, api: &Api) {
        let turns = futures::stream::unfold(Instant::now(), |mut free_at| async move {
            tokio::time::sleep_until(free_at.checked_sub(GAP * BURST).unwrap_or(free_at)).await;
            loop {
                if let Some(next) = self.take() {
                    free_at = free_at.max(Instant::now()) + GAP;
                    return Some((next, free_at));
                }
                self.has_work.notified().await;
            }
        });
        turns
            .for_each_concurrent(CONCURRENT_CALLS, |(namespace, pod)| {
                self.annotate(api, namespace, pod)
            })
            .await;
    }

    async fn annotate(&self, api: &Api, namespace: Name, pod: String) {
        let patch = refresh_patch(jiff::Timestamp::now());
        match api.patch(&path::pod(&namespace, &pod), &patch).await {
            Ok(_) => drop(self.refusals.lock().remove(&namespace)),
            Err(error) if matches!(error.code(), Some(400 | 403 | 422)) => {
                // The rest would be refused too.
                if error.code() == Some(403) {
                    self.waiting
                        .lock()
                        .retain(|((other, _), _)| *other != namespace);
                }
                self.refusals.lock().entry(namespace).or_insert_with_key(|namespace| {
                    tracing::warn!(%namespace, %error, "Pods cannot be annotated, so their files are late");
                    error.to_string()
                });
            }
            Err(error) => tracing::debug!(%namespace, pod, %error, "a Pod was not annotated"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;

    #[tokio::test(start_paused = true)]
    async fn a_thousand_pods_are_paced_and_hold_up_no_other_resource() {
        let calls = Arc::new(Mutex::new(Vec::new()));
        let seen = calls.clone();
        let api = Api::answered_by(axum::Router::new().fallback(move |uri: axum::http::Uri| {
            seen.lock().push(uri.path().to_owned());
            std::future::ready("{}")
        }));
        let refresher = Refresher::default();
        let mut running = std::pin::pin!(refresher.run(&api));
        let mut run_for =
            async |millis| tokio::time::timeout(Duration::from_millis(millis), &mut running).await;
        refresher.set(
            ("a".into(), "large".into()),
            (0..1000).map(|n| format!("large-{n}")).collect(),
        );
        refresher.set(("a".into(), "small".into()), vec!["small".into()]);
        run_for(2000).await.unwrap_err();
        assert!(
            (200..=260).contains(&calls.lock().len()),
            "{}",
            calls.lock().len()
        );
        assert!(calls.lock()[1].ends_with("/small"));
        run_for(9000).await.unwrap_err();
        assert_eq!(calls.lock().len(), 1001);
    }
}
