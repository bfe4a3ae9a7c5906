//! Whether a Pod's files are current. The kubelet refreshes them every minute or so, and at once when the Pod changes.

use super::later;
use super::pod_values::Pod;
use crate::model::state::{Resource, Snapshot};
use jiff::Timestamp;
use std::time::Duration;

/// A kubelet hears of the Secret and of the Pod by two watches. A refresh sooner than this may have met the old Secret.
const KUBELET_LAG: Duration = Duration::from_secs(1);
const REMOUNT_TIME: Duration = Duration::from_millis(500);
/// By then the kubelet has come round by itself, with its default settings.
const KUBELETS_OWN_TIME: Duration = Duration::from_secs(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Files {
    Current,
    BeingRefreshed,
    /// It was refreshed, perhaps too soon.
    NeedAnotherRefresh,
    NeedRefresh,
}

/// `Current` for a Pod that mounts no files of `resource`.
pub fn files_of(pod: &Pod, resource: &Resource, snapshot: Snapshot, listed_at: Timestamp) -> Files {
    let mounted = pod
        .subject
        .pod
        .secrets_in_volumes()
        .filter(|name| resource.claim.is_of_files(name));
    let changed = mounted
        .filter_map(|name| Some(snapshot.namespace.secret(name)?.history.current_since()))
        .max();
    let Some(changed) = changed.filter(|_| pod.state.is_scheduled && pod.state.ends_by.is_none())
    else {
        return Files::Current;
    };
    let known_to_kubelets = later(changed, KUBELET_LAG);
    if pod.state.created > known_to_kubelets || listed_at > later(changed, KUBELETS_OWN_TIME) {
        return Files::Current;
    }
    let refreshed = pod
        .subject
        .pod
        .annotation(|a| &a.refreshed_at)
        .and_then(|time| time.parse::<Timestamp>().ok());
    // A time far ahead is none that we wrote.
    match refreshed.filter(|at| (changed..later(snapshot.now, KUBELET_LAG)).contains(at)) {
        None => Files::NeedRefresh,
        Some(at) if at >= known_to_kubelets && listed_at >= later(at, REMOUNT_TIME) => {
            Files::Current
        }
        Some(at) if at < known_to_kubelets && listed_at >= known_to_kubelets => {
            Files::NeedAnotherRefresh
        }
        Some(_) => Files::BeingRefreshed,
    }
}

/// The names of the Pods to annotate, those that have had no refresh first.
pub fn due<'a>(pods: impl Iterator<Item = (&'a Pod<'a>, Files)>) -> Vec<String> {
    let mut due: Vec<_> = pods
        .filter(|(_, files)| *files >= Files::NeedAnotherRefresh)
        .collect();
    due.sort_by_key(|(_, files)| std::cmp::Reverse(*files));
    due.into_iter()
        .map(|(pod, _)| pod.state.itself.name.clone())
        .collect()
}
