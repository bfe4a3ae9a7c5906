//! Checks that the webhook configurations fit our command-line flags.
//! They do not after an installation is renamed, as by kustomize's `namePrefix`.

use serde_json::Value;
use std::collections::BTreeSet;

const KINDS: [&str; 2] = [
    "MutatingWebhookConfiguration",
    "ValidatingWebhookConfiguration",
];

/// Returns the reasons why the API server will not trust our certificate, each with its remedy.
/// `found` has the configurations that exist.
pub fn faults(found: &[&Value], certificate_names: &[String]) -> Vec<String> {
    let mut faults = Vec::new();
    for kind in KINDS {
        if !found.iter().any(|found| found["kind"] == kind) {
            faults.push(format!(
                "no {kind} has a name of --webhook-config, so the API server does not get our CA; if the installation was renamed, \
                put the new name into --webhook-config and our ClusterRole's resourceNames, and SERVICE.NAMESPACE.svc into --tls-san"
            ));
        }
    }
    let webhooks = found
        .iter()
        .filter_map(|found| found["webhooks"].as_array())
        .flatten();
    let hosts: BTreeSet<_> = webhooks.filter_map(host_of).collect();
    for host in hosts {
        if !certificate_names
            .iter()
            .any(|name| name.eq_ignore_ascii_case(&host))
        {
            faults.push(format!(
                "the webhooks of --webhook-config call {host}, which our certificate does not name, so every call fails; add that name to --tls-san"
            ));
        }
    }
    faults
}

/// Returns the name that the API server expects in the certificate.
fn host_of(webhook: &Value) -> Option<String> {
    let client = &webhook["clientConfig"];
    if let Some(url) = client["url"].as_str() {
        let url = url::Url::parse(url).ok()?;
        return Some(url.host_str()?.trim_matches(['[', ']']).into());
    }
    let service = &client["service"];
    let (name, namespace) = (service["name"].as_str()?, service["namespace"].as_str()?);
    Some(format!("{name}.{namespace}.svc"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_missing_configuration_and_a_host_that_the_certificate_lacks_are_faults() {
        let calling = |client: Value| {
            KINDS.map(|kind| json!({"kind": kind, "webhooks": [{"clientConfig": client}]}))
        };
        let service = |name| calling(json!({"service": {"name": name, "namespace": "ops"}}));
        let names = ["glff.ops.svc".into(), "::1".into()];
        for fitting in [
            service("glff"),
            calling(json!({"url": "https://[::1]:8443/mutate"})),
        ] {
            assert_eq!(faults(&fitting.each_ref(), &names), [""; 0]);
        }
        let [renamed] = faults(&service("eu-glff").each_ref(), &names)
            .try_into()
            .unwrap();
        testbed::assert_has(&renamed, &["eu-glff.ops.svc", "--tls-san"]);
        let [missing] = faults(&[&service("glff")[0]], &names).try_into().unwrap();
        testbed::assert_has(&missing, &[KINDS[1], "--webhook-config", "--tls-san"]);
    }
}
