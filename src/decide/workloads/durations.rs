//! Every fixed duration of the pass, with its reason. The others come from a resource's `reload`.

use std::time::Duration;

/// A change is dated just before it is written, and a kubelet hears of it just after.
pub const WRITE_DELAY: Duration = Duration::from_millis(500);
/// A kubelet may take this long to report a container's start or end.
pub const STATUS_DELAY: Duration = Duration::from_secs(4);
/// A kubelet hears of the Secret and of the Pod by two watches. A refresh sooner than this may have met the old Secret.
pub const KUBELET_LAG: Duration = Duration::from_secs(1);
/// A kubelet rewrites a Pod's files within this time of a change of the Pod.
pub const REMOUNT_TIME: Duration = Duration::from_millis(500);
/// With its default settings, a kubelet has refreshed the files by itself within this time.
pub const KUBELETS_OWN_REFRESH: Duration = Duration::from_secs(100);
/// A kubelet tries again this often to start a container, at the slowest.
pub const START_RETRY: Duration = Duration::from_secs(20);
/// A kubelet waits five minutes at most before it restarts a container.
pub const LONGEST_BACK_OFF: Duration = Duration::from_mins(6);

/// With no readiness probe, a container that exits at once is ready until its kubelet reports the exit.
pub const STEADY_TIME: Duration = Duration::from_secs(5);
/// No container has to prove itself for longer, whatever its probes and its past.
pub const LONGEST_PROOF: Duration = Duration::from_mins(1);
/// An autoscaler may find a node for an unschedulable Pod within this time.
pub const SCHEDULING_TIME: Duration = Duration::from_mins(2);
/// A controller that makes no Pod in this time is being refused.
pub const CREATION_TIME: Duration = Duration::from_mins(1);
/// A workload that has been unready for longer is down, and the change may be its cure.
pub const LAPSE: Duration = Duration::from_secs(30);

/// A rollout of ours counts as under way for this long at most: it holds its slot, and its new Pods are put down to it.
pub const ROLLOUT_TIME: Duration = Duration::from_mins(10);
/// A patch that failed is retried after the first of these, and then ever later up to the second.
pub const FIRST_RETRY: Duration = Duration::from_millis(200);
pub const LONGEST_RETRY: Duration = Duration::from_mins(2);
/// An eviction is not repeated sooner, so that the watch can show its result or a disruption budget can recover.
pub const EVICTION_RETRY: Duration = Duration::from_secs(15);
/// Two watches, or the sync loop and this one, are at most this far apart on an ordinary day.
pub const WATCH_LAG: Duration = Duration::from_secs(2);
/// Two reports that differ only in their details are this far apart. Most steps of a delivery are over sooner.
pub const REPORT_GAP: Duration = Duration::from_secs(2);

/// One call to Prometheus may take this long.
pub const QUERY_TIME: Duration = Duration::from_secs(5);
/// An alert shows after a scrape and an evaluation, which take this long at Prometheus's default intervals.
pub const LONGEST_ALERT_LAG: Duration = Duration::from_mins(2);
