//! What a team would otherwise run. Each makes the same edit as glff, with no lookup behind it.

use crate::fixtures::{add_namespace, object_in};
use crate::load::Endpoint;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use std::path::PathBuf;
use std::process::Command;
use testbed::manifests::{merged, template};
use testbed::tools;
use testbed::{Api, Cluster, OPERATOR, Process, Scratch, free_port, items, server_name, wait_for};

/// A namespace with this label is served by the peer that it names, and not by glff.
pub const LABEL: &str = "peer";

/// glff's answer to a review.
pub struct Edit {
    patch: Value,
    pub result: Value,
}

impl Edit {
    pub fn by(endpoint: &Endpoint, review: &str) -> Self {
        let answer = wait_for("an answer", 60, || endpoint.ask(review));
        let patch = answer["response"]["patch"]
            .as_str()
            .unwrap_or_else(|| panic!("no patch in {answer}"));
        let patch =
            serde_json::from_slice::<Value>(&BASE64_STANDARD.decode(patch).unwrap()).unwrap();
        let mut result = object_in(review);
        json_patch::patch(
            &mut result,
            &serde_json::from_value::<json_patch::Patch>(patch.clone()).unwrap(),
        )
        .unwrap();
        Self { patch, result }
    }
}

pub struct Peer {
    pub endpoint: Endpoint,
    pub process: Process,
    _files: Scratch,
}

pub fn kopf() -> PathBuf {
    tools::python_environment("kopf", "benches/kopf/requirements.txt").join("kopf")
}

impl Peer {
    pub fn start(command: &mut Command, edit: &Edit) -> Self {
        let files = Scratch::default();
        let port = free_port();
        let identity = rcgen::generate_simple_self_signed([server_name()]).unwrap();
        files.write("tls.crt", identity.cert.pem());
        files.write("tls.key", identity.signing_key.serialize_pem());
        let checksum = &template(&edit.result)["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/checksum"];
        command
            .current_dir(files.path(""))
            .env("PORT", port.to_string())
            .env("CHECKSUM", checksum.as_str().unwrap());
        let process = Process::logging_to(
            &files.path("log"),
            command.env("PATCH", BASE64_STANDARD.encode(edit.patch.to_string())),
        );
        Self {
            endpoint: Endpoint {
                port,
                trusted: identity.cert.pem(),
            },
            process,
            _files: files,
        }
    }

    /// Registers it as glff is registered, for a namespace of this name.
    pub fn register(&self, cluster: &Cluster, name: &str) {
        let ours = cluster
            .api
            .get(&Api::path("MutatingWebhookConfiguration", "", OPERATOR))["webhooks"][0]
            .take();
        let client = json!({"caBundle": BASE64_STANDARD.encode(&self.endpoint.trusted), "service": {"port": self.endpoint.port}});
        let mut webhook = merged(
            ours,
            json!({"clientConfig": client, "failurePolicy": "Fail"}),
        );
        webhook["namespaceSelector"] = selector(cluster, name);
        cluster
            .api
            .apply(
                "",
                &json!({"kind": "MutatingWebhookConfiguration", "metadata": {"name": name}, "webhooks": [webhook]}),
            )
            .unwrap();
    }
}

pub fn selector(cluster: &Cluster, name: &str) -> Value {
    add_namespace(cluster, name, json!({LABEL: name}));
    json!({"matchLabels": {LABEL: name}})
}

/// A MutatingAdmissionPolicy with glff's patch as a constant.
pub fn register_policy(cluster: &Cluster, name: &str, edit: &Edit) {
    let step = |step: &Value| {
        format!(
            "JSONPatch{{op: {}, path: {}, value: {}}}",
            step["op"], step["path"], step["value"]
        )
    };
    let expression = format!(
        "[{}]",
        items(&edit.patch)
            .iter()
            .map(step)
            .collect::<Vec<_>>()
            .join(", ")
    );
    let rule = json!({"apiGroups": ["apps"], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["deployments"]});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": selector(cluster, name)}, "reinvocationPolicy": "Never",
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": expression}}],
    });
    for (kind, spec) in [
        ("MutatingAdmissionPolicy", policy),
        (
            "MutatingAdmissionPolicyBinding",
            json!({"policyName": name}),
        ),
    ] {
        cluster
            .api
            .apply(
                "",
                &json!({"kind": kind, "metadata": {"name": name}, "spec": spec}),
            )
            .unwrap();
    }
}
