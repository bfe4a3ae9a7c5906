//! Annotates Pods so that the kubelet refreshes their files: at a bounded rate, and for each resource in turn.

use crate::decide::workloads::refresh_patch;
use crate::infra::cluster::{Api, path};
use crate::model::state::{Name, ResourceKey};
use futures::StreamExt;
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;
use tokio::{sync::Notify, time::Instant};

/// 100 Pods a second, after a burst of 50.
const GAP: Duration = Duration::from_millis(10);
const BURST: u32 = 50;
const CONCURRENT_CALLS: usize = 8;
/// Until then a Pod that was refused is not asked for again, so that it takes no other's turn.
const REFUSAL_TIME: Duration = Duration::from_secs(20);

/// A pass may ask for a Pod again before the watch has shown its annotation.
const ECHO_TIME: Duration = Duration::from_millis(300);

/// For each Pod, this has when its patch was refused, and why.
type Refusals = HashMap<String, (Instant, String)>;

#[derive(Default)]
pub struct Refresher {
    waiting: Mutex<VecDeque<(ResourceKey, VecDeque<String>)>>,
    /// The key is the namespace.
    refusals: Mutex<HashMap<Name, Refusals>>,
    /// These Pods were taken within `ECHO_TIME`, the earliest first.
    recent: Mutex<VecDeque<(Instant, Name, String)>>,
    has_work: Notify,
}

impl Refresher {
    /// Replaces what the resource had waiting. A Pod whose patch fails is asked for again by the next pass.
    pub fn set(&self, resource: ResourceKey, mut pods: Vec<String>) {
        let mut recent = self.recent.lock();
        recent.retain(|(at, ..)| at.elapsed() < ECHO_TIME);
        pods.retain(|pod| {
            !recent
                .iter()
                .any(|(_, namespace, own)| own == pod && *namespace == resource.0)
        });
        drop(recent);
        if let Some(refused) = self.refusals.lock().get(&resource.0) {
            pods.retain(|pod| {
                refused
                    .get(pod)
                    .is_none_or(|(at, _)| at.elapsed() >= REFUSAL_TIME)
            });
            pods.sort_by_key(|pod| refused.contains_key(pod));
        }
        let mut waiting = self.waiting.lock();
        waiting.retain(|(other, _)| *other != resource);
        if !pods.is_empty() {
            waiting.push_back((resource, pods.into()));
            self.has_work.notify_one();
        }
    }

    /// Returns why these Pods could not be annotated.
    pub fn refusals(&self, namespace: &str) -> BTreeMap<String, String> {
        let mut all = self.refusals.lock();
        all.retain(|_, refused| {
            refused.retain(|_, (at, _)| at.elapsed() < 2 * REFUSAL_TIME);
            !refused.is_empty()
        });
        let refused = all.get(namespace).into_iter().flatten();
        refused
            .map(|(pod, (_, why))| (pod.clone(), why.clone()))
            .collect()
    }

    fn take(&self) -> Option<(Name, String)> {
        let mut waiting = self.waiting.lock();
        let (resource, mut pods) = waiting.pop_front()?;
        let next = (resource.0.clone(), pods.pop_front()?);
        if !pods.is_empty() {
            waiting.push_back((resource, pods));
        }
        self.recent
            .lock()
            .push_back((Instant::now(), next.0.clone(), next.1.clone()));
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
        tracing::debug!(kind = "Pod", %namespace, name = pod, "is annotated, so that its kubelet refreshes its files");
        let patch = refresh_patch(jiff::Timestamp::now());
        match api.patch(&path::pod(&namespace, &pod), &patch).await {
            Ok(_) => drop(
                self.refusals
                    .lock()
                    .get_mut(&namespace)
                    .map(|refused| refused.remove(&pod)),
            ),
            Err(error) if matches!(error.code(), Some(400 | 403 | 422)) => {
                let mut refusals = self.refusals.lock();
                let refused = refusals.entry(namespace).or_insert_with_key(|namespace| {
                    tracing::warn!(%namespace, pod, %error, "a Pod cannot be annotated, so its files are late");
                    HashMap::new()
                });
                refused.insert(pod, (Instant::now(), error.to_string()));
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

    #[tokio::test(start_paused = true)]
    async fn pods_that_are_refused_hold_up_no_other() {
        let annotated = Arc::new(Mutex::new(0));
        let count = annotated.clone();
        let api = Api::answered_by(axum::Router::new().fallback(move |uri: axum::http::Uri| {
            let is_refused = uri.path().contains("guarded");
            *count.lock() += usize::from(!is_refused);
            let code = if is_refused {
                axum::http::StatusCode::FORBIDDEN
            } else {
                axum::http::StatusCode::OK
            };
            std::future::ready((code, r#"{"code":403,"message":"a policy"}"#))
        }));
        let refresher = Refresher::default();
        let mut running = std::pin::pin!(refresher.run(&api));
        let pods = || {
            (0..500)
                .map(|n| format!("guarded-{n}"))
                .chain(["other".into()])
                .collect()
        };
        // Each pass asks for all of them anew.
        for _ in 0..2 {
            refresher.set(("a".into(), "ff".into()), pods());
            tokio::time::timeout(Duration::from_secs(3), &mut running)
                .await
                .unwrap_err();
        }
        assert_eq!((*annotated.lock(), refresher.refusals("a").len()), (1, 500));
    }
}
