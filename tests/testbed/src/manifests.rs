//! Small manifests, and ways to look into them.

use crate::items;
use serde_json::{Value, json};

/// `base` with a JSON merge patch applied.
pub fn merged(mut base: Value, patch: Value) -> Value {
    json_patch::merge(&mut base, &patch);
    base
}

pub fn documents(yaml: &str) -> Vec<Value> {
    serde_saphyr::from_str_multiple(yaml).unwrap()
}

/// The JSON pointer of a kind's Pod template.
pub fn template_pointer(kind: &str) -> &'static str {
    match kind {
        "Pod" => "",
        "CronJob" => "/spec/jobTemplate/spec/template",
        _ => "/spec/template",
    }
}

pub fn template(object: &Value) -> &Value {
    object
        .pointer(template_pointer(object["kind"].as_str().unwrap_or("Pod")))
        .unwrap_or(&Value::Null)
}

/// A workload with the Pod label `app: portal`, and an `envFrom` of its own. `patch` is merged into its template.
pub fn workload(kind: &str, name: &str, patch: Value) -> Value {
    let container = json!({"name": "web", "image": "registry.example.com/web:1", "envFrom": [{"configMapRef": {"name": "own"}}]});
    let restart = if kind.ends_with("Job") {
        "Never"
    } else {
        "Always"
    };
    let template = json!({"metadata": {"labels": {"app": "portal", "workload": name}}, "spec": {"restartPolicy": restart, "containers": [container]}});
    let template = merged(template, patch);
    let (version, body) = match kind {
        "Pod" => ("v1", template),
        "Job" => ("batch/v1", json!({"spec": {"template": template}})),
        "CronJob" => (
            "batch/v1",
            json!({"spec": {"schedule": "0 0 1 1 *", "jobTemplate": {"spec": {"template": template}}}}),
        ),
        _ => (
            if kind == "Rollout" {
                "argoproj.io/v1alpha1"
            } else {
                "apps/v1"
            },
            json!({"spec": {"selector": {"matchLabels": {"workload": name}}, "template": template}}),
        ),
    };
    merged(
        body,
        json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}}),
    )
}

pub fn deployment(name: &str) -> Value {
    workload("Deployment", name, json!({}))
}

/// What each container's `envFrom` names, containers first and init containers last: `own,a | b`.
pub fn env_from(object: &Value) -> String {
    let spec = &template(object)["spec"];
    let name = |source: &Value| {
        source["secretRef"]["name"]
            .as_str()
            .or(source["configMapRef"]["name"].as_str())
            .unwrap_or("?")
            .to_owned()
    };
    let names = |container: &Value| {
        items(&container["envFrom"])
            .iter()
            .map(name)
            .collect::<Vec<_>>()
            .join(",")
    };
    items(&spec["containers"])
        .iter()
        .chain(items(&spec["initContainers"]))
        .map(names)
        .collect::<Vec<_>>()
        .join(" | ")
}

/// Each container's mounts of Secrets, in the manner of `env_from`: `/etc/flags/a=a-secrets-files | `.
pub fn mounts(object: &Value) -> String {
    let spec = &template(object)["spec"];
    let describe = |mount: &Value| {
        let volume = items(&spec["volumes"])
            .iter()
            .find(|volume| volume["name"] == mount["name"])?;
        Some(format!(
            "{}={}",
            mount["mountPath"].as_str()?,
            volume["secret"]["secretName"].as_str()?
        ))
    };
    let of_container = |container: &Value| {
        items(&container["volumeMounts"])
            .iter()
            .filter_map(describe)
            .collect::<Vec<_>>()
            .join(",")
    };
    items(&spec["containers"])
        .iter()
        .chain(items(&spec["initContainers"]))
        .map(of_container)
        .collect::<Vec<_>>()
        .join(" | ")
}

/// One key of a Secret.
pub fn value_in(secret: &Value, key: &str) -> Option<String> {
    use base64::prelude::{BASE64_STANDARD, Engine};
    String::from_utf8(BASE64_STANDARD.decode(secret["data"][key].as_str()?).ok()?).ok()
}

/// A Secret's data as `KEY=value KEY=value`.
pub fn data(secret: &Value) -> String {
    secret["data"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, _)| format!("{key}={}", value_in(secret, key).unwrap()))
        .collect::<Vec<_>>()
        .join(" ")
}

/// The strategic merge patch that Reloader 1.4 sends when a Secret with this `data` has changed.
pub fn reloader_patch(secret: &str, data: &str) -> Value {
    let mut pairs: Vec<_> = data.split(' ').collect();
    pairs.sort_unstable();
    let hash = aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY,
        pairs.join(";").as_bytes(),
    );
    let value: String = hash
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let name = format!(
        "STAKATER_{}_SECRET",
        secret.to_uppercase().replace(['-', '.'], "_")
    );
    json!({"spec": {"template": {"spec": {"containers": [{"name": "web", "env": [{"name": name, "value": value}]}]}}}})
}

/// A namespace as GitLab's agent 5 makes it for an environment of project 1217.
pub fn agents_namespace(environment: &str, slug: &str) -> Value {
    let name = format!("{slug}-1217-5");
    let key = format!("agent.gitlab.com/env-{name}");
    let mark = json!({"environment_name": environment, "environment_slug": slug, "project_id": 1217, "project_path": "team/app-1217"});
    let labels =
        json!({&key: "", "agent.gitlab.com/id-5": "", "agent.gitlab.com/project_id-1217": ""});
    json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels, "annotations": {key: mark.to_string()}}})
}
