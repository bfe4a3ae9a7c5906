//! Tells a misspelt kind from one that belongs to somebody else.

use crate::api::names;
use crate::model::spec::Findings;
use crate::model::workload::KINDS;
use crate::text::{cut, quoted};

pub fn group_of(api_version: &str) -> &str {
    api_version.split_once('/').map_or("", |(group, _)| group)
}

/// Returns an error if a kind that we do not check looks like a misspelling of one that we do.
/// `ours` are the kinds of our own group.
pub fn near_miss<'a>(
    api_version: &str,
    kind: &str,
    ours: impl Iterator<Item = &'a str>,
) -> Option<Findings> {
    let mut findings = Findings::default();
    if kind.is_empty() && group_of(api_version) == names::GROUP {
        findings.deny("kind", "Required value");
        return Some(findings);
    }
    let (group, written) = (group_of(api_version), cut(kind.to_lowercase(), 40));
    let written = match written.as_str() {
        "glff" if group == names::GROUP => names::FLAGS_PLURAL.into(),
        "gls" if group == names::GROUP => "gitlabstore".into(),
        "cgls" if group == names::GROUP => "clustergitlabstore".into(),
        _ => written,
    };
    let known = ours.map(|name| (name, names::API_VERSION));
    let known = known.chain(KINDS.iter().map(|kind| (kind.name, kind.api_version)));
    let distance = |(name, wanted): (&str, &str)| {
        let lower = name.to_lowercase();
        let distance = strsim::osa_distance(&lower, &written)
            .min(strsim::osa_distance(&(lower + "s"), &written));
        let is_its_group = group == group_of(wanted);
        let tolerance = match name.len() {
            _ if wanted == names::API_VERSION && is_its_group => 3,
            // A group with a dot is somebody's own, in which any name may be right.
            _ if group.contains('.') && !is_its_group => return None,
            // A short name must match exactly, or Node would be taken for a misspelt Pod.
            ..=6 => 0,
            _ => 2,
        };
        (distance <= tolerance).then_some(distance)
    };
    let (_, (name, wanted)) = known.filter_map(|one| Some((distance(one)?, one))).min()?;
    if kind == name {
        findings.deny(
            "apiVersion",
            format!(
                "Unsupported value: {}: a {name} has {wanted}",
                quoted(api_version)
            ),
        );
    } else {
        findings.deny(
            "kind",
            format!("Unsupported value: {}; did you mean {name}?", quoted(kind)),
        );
    }
    Some(findings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_named_and_another_kind_is_passed_over() {
        let fault = |api_version, kind| {
            near_miss(api_version, kind, [names::FLAGS_KIND].into_iter())
                .map(|found| found.describe_errors())
        };
        for (api_version, kind, remedy) in [
            ("apps/v1", "deployment", "mean Deployment?"),
            ("apps/v1", "Deploymnet", "mean Deployment?"),
            ("apps/v1", "Statefulset", "mean StatefulSet?"),
            ("batch/v1", "Cronjob", "mean CronJob?"),
            ("batch/v1", "jobs", "mean Job?"),
            ("v1", "pod", "mean Pod?"),
            ("argoproj.io/v1alpha1", "rollout", "mean Rollout?"),
            ("icvr.xyz/v1alpha1", "glff", "mean GitLabFeatureFlags?"),
            ("v1", "Deployment", "has apps/v1"),
            ("extensions/v1beta1", "DaemonSet", "has apps/v1"),
            (
                "icvr.xyz/v1alpha1",
                "GitlabFeatureFlag",
                "mean GitLabFeatureFlags?",
            ),
        ] {
            testbed::assert_has(&fault(api_version, kind).unwrap(), &[remedy]);
        }
        for (api_version, kind) in [
            ("v1", "Node"),
            ("v1", "PodTemplate"),
            ("apps/v1", "ReplicaSet"),
            ("batch.volcano.sh/v1alpha1", "Job"),
            ("apps.kruise.io/v1beta1", "StatefulSet"),
            ("icvr.xyz/v1", "Database"),
            ("", ""),
        ] {
            assert_eq!(fault(api_version, kind), None, "{kind}");
        }
    }
}
