//! Words the warnings about containers that have a resource's Secret, and see another value all the same.

use super::{delivery::ResourceDelivery, rollout::RolloutPlan};
use crate::api::Warning;
use crate::decide::inject::overrides;
use crate::model::workload::view::Pod;
use crate::text::{cut, printable, some_of};
use std::collections::{BTreeMap, BTreeSet};

const MOST_WARNINGS: usize = 8;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Env,
    EnvOfOldPods,
    Secret(String),
}

/// Workloads that have the same values from the same source share a warning.
pub fn warnings(delivery: &ResourceDelivery) -> Vec<Warning> {
    let namespace = delivery.snapshot.namespace;
    let mut workloads_by_cause = BTreeMap::<_, Vec<_>>::new();
    for (one, RolloutPlan { workload, .. }) in delivery.served() {
        let own = workload.binding_of(delivery.resource);
        let Some((own, secret)) = own.and_then(|own| Some((own, namespace.secret(&own.secret)?)))
        else {
            continue;
        };
        let pairs_in = |pod: Pod| {
            let mut by_source = BTreeMap::<_, BTreeSet<_>>::new();
            for one in overrides::of(pod, &workload.plan, own, &secret.live, namespace) {
                if one.is_worth_a_warning(own, namespace) {
                    // Any other value is the user's text, and may be long or private.
                    let value = one.value.filter(|value| ["true", "false"].contains(value));
                    let key = printable(one.key);
                    let pair = value.map_or(key.to_string(), |value| format!("{key}={value}"));
                    let source = one.source.map_or(Source::Env, |other| {
                        Source::Secret(other.secret.to_string())
                    });
                    by_source.entry(source).or_default().insert(pair);
                }
            }
            by_source
        };
        let mut causes = pairs_in(workload.injectable.pod);
        // An entry that has left the template stays in its Pods for as long as the rollout takes, or is stuck.
        let mut of_old_pods = BTreeSet::new();
        for summary in one
            .live_pods()
            .map(|pod| pod.summary)
            .filter(|_| !workload.progress.rolled_out)
        {
            let object = summary.object();
            of_old_pods.extend(
                summary
                    .kind
                    .pod(&object)
                    .and_then(|pod| pairs_in(pod).remove(&Source::Env))
                    .into_iter()
                    .flatten(),
            );
        }
        of_old_pods.retain(|pair| {
            causes
                .get(&Source::Env)
                .is_none_or(|pairs| !pairs.contains(pair))
        });
        causes.extend((!of_old_pods.is_empty()).then_some((Source::EnvOfOldPods, of_old_pods)));
        for cause in causes {
            workloads_by_cause
                .entry(cause)
                .or_default()
                .push(workload.key);
        }
    }
    let warning = |((source, pairs), workloads)| {
        let (source, remedy) = match source {
            Source::EnvOfOldPods => (
                "an env entry of its old Pods".into(),
                "see why its rollout has not replaced them",
            ),
            Source::Env => (
                "an env entry".into(),
                "remove that entry, and use `glff pin` to force a value",
            ),
            Source::Secret(secret) => (
                format!("Secret {secret}, which has the same priority,"),
                "narrow a podSelector, or set inject.priority",
            ),
        };
        let (workloads, pairs) = (some_of(workloads, 10), some_of(pairs, 40));
        let message =
            format!("in {workloads}, {source} sets {pairs} over this resource's flags; {remedy}");
        Warning::new(Warning::OVERRIDDEN, cut(message, 1500))
    };
    workloads_by_cause
        .into_iter()
        .take(MOST_WARNINGS)
        .map(warning)
        .collect()
}
