//! Words the warnings about containers that have a resource's Secret, and see another value all the same.

use super::delivery::ResourceDelivery;
use crate::api::Warning;
use crate::decide::inject::overrides;
use crate::text::{cut, printable, some_of};
use std::collections::{BTreeMap, BTreeSet};

const MOST_WARNINGS: usize = 8;

/// Workloads that have the same values from the same source share a warning.
pub fn warnings(delivery: &ResourceDelivery) -> Vec<Warning> {
    let namespace = delivery.snapshot.namespace;
    let mut workloads_by_cause = BTreeMap::<_, Vec<_>>::new();
    for workload in delivery.served().map(|(_, plan)| plan.workload) {
        let own = workload.binding_of(delivery.resource);
        let Some((own, secret)) = own.and_then(|own| Some((own, namespace.secret(&own.secret)?)))
        else {
            continue;
        };
        let mut by_source = BTreeMap::<_, BTreeSet<_>>::new();
        for one in overrides::of(
            workload.injectable.pod,
            &workload.plan,
            own,
            &secret.live,
            namespace,
        ) {
            if one.is_worth_a_warning(own, namespace) {
                // Any other value is the user's text, and may be long or private.
                let value = one.value.filter(|value| ["true", "false"].contains(value));
                let key = printable(one.key);
                let pair = value.map_or(key.to_string(), |value| format!("{key}={value}"));
                by_source
                    .entry(one.source.map(|other| &*other.secret))
                    .or_default()
                    .insert(pair);
            }
        }
        for cause in by_source {
            workloads_by_cause
                .entry(cause)
                .or_default()
                .push(workload.key);
        }
    }
    let warning = |((source, pairs), workloads)| {
        let (source, remedy) = match source {
            None => ("an env entry".into(), "remove that entry"),
            Some(secret) => (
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
