//! Both charts, under Helm.

use crate::{assert_has, glff, operator, with_own_cluster};
use serde_json::{Value, json};
use std::process::Command;
use testbed::manifests::{documents, workload};
use testbed::{Api, Cluster, OPERATOR, Output, Scratch, Team, eventually, repository, run};

pub const OPERATOR_CHART: &str = "deploy/charts/gitlab-feature-flags-operator";
pub const APPLICATION_CHART: &str = "deploy/charts/gitlab-feature-flags";

pub fn render(chart: &str, values: &Value) -> Output {
    let mut helm = Command::new(testbed::tools::helm());
    run(
        helm.args(["template", "docs", "--kube-version=1.30.0", "-f", "-"])
            .arg(repository(chart)),
        values.to_string(),
    )
}

#[test]
fn both_charts_pass_helms_linter() {
    let mut helm = Command::new(testbed::tools::helm());
    let charts = [OPERATOR_CHART, APPLICATION_CHART].map(repository);
    let report = run(
        helm.args(["lint", "--strict", "--kube-version=1.30.0"])
            .args(charts),
        "",
    )
    .ok();
    assert_has(&report, &["2 chart(s) linted, 0 chart(s) failed"]);
}

#[test]
fn install_upgrade_and_uninstall_each_work_in_one_go() {
    with_own_cluster(Cluster::empty, |cluster| {
        let gitlab = testbed::GitLab::start();
        let store =
            json!({"name": "icvr", "url": gitlab.url, "auth": {"existingSecret": "gitlab-token"}});
        let mut values = json!({"clusterStores": [store], "service": {"port": cluster.service_port()}, "imagePullSecrets": [{"name": "pull"}]});
        let helm = |line: String, values: &Value| {
            cluster
                .helm(&line.split(' ').collect::<Vec<_>>(), &values.to_string())
                .ok()
        };
        helm(
            format!("install glff {OPERATOR_CHART} -n {OPERATOR} --create-namespace -f -"),
            &values,
        );
        cluster.finish_install();
        cluster.api.apply(OPERATOR, &json!({"kind": "Secret", "metadata": {"name": "gitlab-token"}, "stringData": {"token": testbed::gitlab::TOKEN}})).unwrap();
        let running = operator(cluster, &[]);
        let team = Team::with(cluster, gitlab, json!({}));

        helm(
            format!("install docs {APPLICATION_CHART} -n {} -f -", team.name),
            &json!({"gitlabProjectId": 1217}),
        );
        eventually(|| team.data("docs-common-ff-secrets"), "FF_NEW_UI=false");
        let member = workload(
            "Deployment",
            "web",
            json!({"metadata": {"labels": {"app.kubernetes.io/instance": "docs"}}}),
        );
        assert_eq!(team.admitted(&member), "own,docs-common-ff-secrets");

        let configuration = Api::path("MutatingWebhookConfiguration", "", OPERATOR);
        let webhooks = cluster.api.get(&configuration)["webhooks"].take();
        cluster
            .kubectl(
                &["apply", "--server-side", "--force-conflicts", "-f", "-"],
                &run(&mut glff("crds"), "").ok(),
            )
            .ok();
        values["image"] = json!({"tag": "0.2.0"});
        values["networkPolicy"] = json!({"enabled": true, "egress": [{}]});
        values["hook"] =
            json!({"enabled": true, "ingress": {"enabled": true, "host": "glff.example.com"}});
        values["monitoring"] = json!({"dashboard": {"enabled": true}});
        helm(
            format!("upgrade glff {OPERATOR_CHART} -n {OPERATOR} -f -"),
            &values,
        );
        assert_eq!(cluster.api.get(&configuration)["webhooks"], webhooks);
        running.stop();
        let running = operator(cluster, &[]);
        team.wait_for_both_loops();
        assert_eq!(team.rollouts("Deployment", "web"), 0);

        helm(format!("uninstall docs -n {}", team.name), &Value::Null);
        running.stop();
        helm(format!("uninstall glff -n {OPERATOR}"), &Value::Null);
        assert!(cluster.api.get(&configuration).is_null());
    });
}

#[test]
fn the_operators_chart_renders_its_options_and_refuses_a_misspelt_value() {
    let on = json!({"enabled": true});
    let values = json!({
        "certManager": on, "monitoring": {"serviceMonitor": on, "alerts": on}, "featureGates": {"Preflight": true},
        "proxy": {"httpsProxy": "http://proxy.example.com:3128"}, "nodeSelector": {"pool": "system"}, "extraEnv": [{"name": "A", "value": "b"}],
    });
    let rendered = Value::from(documents(&render(OPERATOR_CHART, &values).ok())).to_string();
    let parts = [
        "Certificate",
        "ServiceMonitor",
        "PrometheusRule",
        "--tls-cert-file",
        "Preflight=true",
        "HTTPS_PROXY",
        "\"pool\"",
    ];
    assert_has(&rendered, &parts);
    assert!(
        !rendered.contains("mutatingwebhookconfigurations")
            && !rendered.contains(r#""kind":"Namespace""#)
    );
    assert_has(
        &render(OPERATOR_CHART, &json!({"replicaCont": 3})).failed(),
        &["replicaCont"],
    );
}

fn specs(values: &Value) -> Vec<Value> {
    let rendered = render(APPLICATION_CHART, values).ok();
    run(&mut glff("check -f -"), &rendered).ok();
    documents(&rendered)
        .into_iter()
        .map(|mut resource| resource["spec"].take())
        .collect()
}

#[test]
fn each_scope_wins_over_those_below_it() {
    let mut values = json!({
        "gitlabProjectId": {"projectId": 1, "environmentScope": "common", "deploymentEnvironment": "test"},
        "applications": [{"name": "web", "gitlabProjectId": {"projectId": 2, "environmentScope": "app"}, "deploymentEnvironment": "Stage"}],
        "featureFlagsEnvironmentScope": "shared", "deploymentEnvironment": "production",
    });
    let steps: [(&[&str], _); 5] = [
        (&[], json!(["common", "app"])),
        (
            &[
                "/gitlabProjectId/environmentScope",
                "/applications/0/gitlabProjectId/environmentScope",
            ],
            json!(["tst", "stg"]),
        ),
        (
            &[
                "/gitlabProjectId/deploymentEnvironment",
                "/applications/0/deploymentEnvironment",
            ],
            json!(["shared", "shared"]),
        ),
        (&["/featureFlagsEnvironmentScope"], json!(["prd", "prd"])),
        (&["/deploymentEnvironment"], json!([null, null])),
    ];
    for (emptied, expected) in steps {
        for pointer in emptied.iter() {
            *values.pointer_mut(pointer).unwrap() = "".into();
        }
        assert_eq!(
            specs(&values)
                .iter()
                .map(|spec| spec["environmentScope"].clone())
                .collect::<Value>(),
            expected
        );
    }
    for (word, scope) in [
        ("pathBase", None),
        ("__PATH_BASE__", None),
        ("qa", Some("*")),
        ("review/New-cart", Some("review/New-cart")),
        ("draft", Some("dft")),
        ("development", Some("dev")),
    ] {
        assert_eq!(
            specs(&json!({"gitlabProjectId": 1, "deploymentEnvironment": word}))[0]["environmentScope"].as_str(),
            scope
        );
    }
}

#[test]
fn full_names_are_those_of_gitlab() {
    for (word, scope) in [
        ("prod", "production"),
        ("production", "production"),
        ("staging", "staging"),
        ("dev", "development"),
        ("qa", "*"),
    ] {
        let values = json!({"gitlabProjectId": 1, "deploymentEnvironment": word, "gitlabFeatureFlagsDefaults": {"environmentNames": "Full"}});
        assert_eq!(specs(&values)[0]["environmentScope"], scope);
    }
    let at_the_top =
        json!({"gitlabProjectId": 1, "deploymentEnvironment": "prod", "environmentNames": "Full"});
    assert_eq!(specs(&at_the_top)[0]["environmentScope"], "production");
}

#[test]
fn a_project_is_a_number_of_any_length_or_a_path_and_defaults_reach_every_resource() {
    let values = json!({
        "gitlabProjectId": 12_345_678, "gitlabFeatureFlagsDefaults": {"refreshInterval": "1m", "storeRef": {"name": "other"}},
        "applications": [{"name": "web", "gitlabProjectId": {"projectId": "docs/web", "reload": {"strategy": "Native"}}}, {"name": "none"}],
    });
    let [common, web] = specs(&values).try_into().unwrap();
    assert_eq!(
        (&common["gitlabProjectId"], &common["targetSecretName"]),
        (&json!(12_345_678), &json!("docs-common-ff-secrets"))
    );
    let selector = json!({"matchLabels": {"app.kubernetes.io/instance": "docs", "app.kubernetes.io/name": "web"}});
    let expected = json!({
        "gitlabProjectId": "docs/web", "targetSecretName": "docs-web-ff-secrets", "refreshInterval": "1m", "reload": {"strategy": "Native"},
        "storeRef": {"name": "other", "kind": "ClusterGitLabStore"}, "inject": {"podSelector": selector, "priority": 10},
    });
    assert_eq!(web, expected);
}

#[test]
fn an_application_chart_calls_the_named_templates_with_its_own_values() {
    let parent = Scratch::default();
    parent.write(
        "Chart.yaml",
        "{apiVersion: v2, name: app, version: 1.0.0, dependencies: [{name: gitlab-feature-flags, version: '*'}]}",
    );
    parent.write(
        "templates/flags.yaml",
        r#"{{ include "gitlab-feature-flags.resources" . }}"#,
    );
    let annotations =
        r#"{{ include "gitlab-feature-flags.podAnnotations" (dict "root" $ "app" "web") }}"#;
    parent.write(
        "templates/pod.yaml",
        format!(
            "apiVersion: v1\nkind: Pod\nmetadata:\n  name: web\n  annotations:\n    {annotations}\n"
        ),
    );
    std::fs::create_dir(parent.path("charts")).unwrap();
    run(
        Command::new("cp")
            .arg("-R")
            .arg(repository(APPLICATION_CHART))
            .arg(parent.path("charts")),
        "",
    )
    .ok();
    let values = json!({"gitlabProjectId": 1, "applications": [{"name": "web", "gitlabProjectId": 2}, {"name": "api", "gitlabProjectId": 3}]});
    let rendered = documents(&render(parent.path("").to_str().unwrap(), &values).ok());
    assert_eq!(rendered.len(), 4);
    assert_eq!(
        rendered[0]["metadata"]["annotations"]["gitlab-feature-flags.icvr.xyz/inject"],
        "docs-common-ff,docs-web-ff"
    );
}

fn rendered(values: Value, kind: &str) -> Value {
    let all = documents(&render(OPERATOR_CHART, &values).ok());
    all.into_iter()
        .find(|object| object["kind"] == kind)
        .unwrap()
}

#[test]
fn an_image_may_name_its_own_registry_or_a_digest() {
    let digest = format!("sha256:{}", "0".repeat(64));
    for (image, expected) in [
        (
            json!({"repository": "harbor.example.com/infra/glff"}),
            "harbor.example.com/infra/glff:1".into(),
        ),
        (
            json!({"repository": "localhost:5000/glff"}),
            "localhost:5000/glff:1".into(),
        ),
        (
            json!({"repository": "team/glff"}),
            "registry.example.com/infra/team/glff:1".into(),
        ),
        (
            json!({"registry": "mirror.example.com", "repository": "example.org/glff"}),
            "mirror.example.com/example.org/glff:1".into(),
        ),
        (
            json!({"registry": "", "repository": "glff", "digest": digest}),
            format!("glff:1@{digest}"),
        ),
    ] {
        let values = json!({"enabled": true, "image": testbed::manifests::merged(image, json!({"tag": "1"}))});
        assert_eq!(
            rendered(values, "Deployment")["spec"]["template"]["spec"]["containers"][0]["image"],
            expected
        );
    }
}

#[test]
fn a_clusters_own_settings_reach_their_objects() {
    let values = json!({
        "commonLabels": {"team": "platform"}, "certManager": {"enabled": true}, "dnsPolicy": "Default",
        "clusterStores": [{"name": "gitlab", "url": "https://gitlab.example.com", "auth": {"existingSecret": "token"}}],
        "podSecurityContext": {"runAsUser": 1000}, "securityContext": {"readOnlyRootFilesystem": false},
        "serviceAccount": {"annotations": {"role": "glff"}},
        "extraVolumes": [{"name": "roots", "emptyDir": {}}], "extraVolumeMounts": [{"name": "roots", "mountPath": "/roots"}],
        "webhook": {"timeoutSeconds": 3, "annotations": {"note": "x"}, "excludeNamespaces": ["istio-system"]},
        "monitoring": {"serviceMonitor": {"enabled": true, "metricRelabelings": [{"action": "drop"}]}},
    });
    let all = documents(&render(OPERATOR_CHART, &values).ok());
    assert!(
        all.iter()
            .all(|object| object["metadata"]["labels"]["team"] == "platform")
    );
    let of = |kind: &str| {
        all.iter()
            .find(|object| object["kind"] == kind)
            .unwrap()
            .to_string()
    };
    let pod = [
        r#""dnsPolicy":"Default""#,
        r#""runAsNonRoot":true,"runAsUser":1000"#,
        r#""readOnlyRootFilesystem":false"#,
        "/roots",
        "/tls",
        "emptyDir",
        "--exclude-namespaces=istio-system",
    ];
    assert_has(&of("Deployment"), &pod);
    assert_has(&of("ServiceAccount"), &[r#""role":"glff""#]);
    assert_has(&of("ServiceMonitor"), &[r#""action":"drop""#]);
    assert_eq!(
        of("MutatingWebhookConfiguration")
            .matches("istio-system")
            .count(),
        6
    );
    for kind in [
        "MutatingWebhookConfiguration",
        "ValidatingWebhookConfiguration",
    ] {
        assert_has(
            &of(kind),
            &[
                r#""timeoutSeconds":3"#,
                r#""note":"x""#,
                r#""admissions.enforcer/disabled":"true""#,
                "inject-ca-from",
            ],
        );
    }
}

/// `helm upgrade --reuse-values` renders the chart without the values that it has gained.
#[test]
fn the_newer_values_may_be_missing() {
    let newer = [
        "webhook",
        "admin",
        "commonLabels",
        "serviceAccount",
        "podSecurityContext",
        "securityContext",
        "extraVolumes",
        "extraVolumeMounts",
        "hostNetwork",
        "dnsPolicy",
    ];
    let without: Value = newer.into_iter().map(|name| (name, Value::Null)).collect();
    assert_eq!(
        render(OPERATOR_CHART, &without).ok(),
        render(OPERATOR_CHART, &json!({})).ok()
    );
}

#[test]
fn the_applications_chart_passes_the_newer_fields_on_and_leaves_a_database_alone() {
    let shared = json!({"partialRollouts": "Disabled", "featureSet": "Default", "filter": {"omitDisabled": true}, "inject": {"as": "Files"}});
    let own = json!({"filter": {"names": ["a_*"]}, "flags": [{"name": "ab", "stage": "Beta"}], "gates": [{"name": "ab", "value": false}]});
    let exclude = json!({"exclude": ["postgresql"]});
    let merged = testbed::manifests::merged;
    let values = json!({
        "gitlabProjectId": merged(own.clone(), json!({"projectId": 1})), "gitlabFeatureFlagsDefaults": shared,
        "applications": [{"name": "web", "gitlabProjectId": 2}],
    });
    for place in [
        exclude.clone(),
        json!({"gitlabProjectId": exclude}),
        json!({"gitlabFeatureFlagsDefaults": exclude}),
    ] {
        let specs = specs(&merged(values.clone(), place));
        assert_eq!(
            merged(merged(specs[0].clone(), shared.clone()), own.clone()),
            specs[0]
        );
        let others = json!([{"key": "app.kubernetes.io/name", "operator": "NotIn", "values": ["postgresql"]}]);
        assert_eq!(
            specs
                .iter()
                .map(|spec| &spec["inject"]["podSelector"]["matchExpressions"])
                .collect::<Vec<_>>(),
            [&others, &Value::Null]
        );
        assert_eq!(
            (&specs[1]["filter"], &specs[1]["flags"]),
            (&shared["filter"], &Value::Null)
        );
    }
}

#[test]
fn the_applications_chart_refuses_a_misspelt_value_and_lets_a_parents_pass() {
    for (values, named) in [
        (
            json!({"gitlabProjectID": 1}),
            "did you mean gitlabProjectId?",
        ),
        (
            json!({"applications": [{"name": "web", "gitlab_project_id": 1}]}),
            "did you mean gitlabProjectId?",
        ),
        (
            json!({"gitlabFeatureFlagDefaults": {}}),
            "did you mean gitlabFeatureFlagsDefaults?",
        ),
        (
            json!({"gitlabProjectId": {"projectId": 1, "filter": {"name": []}}}),
            "name",
        ),
    ] {
        assert_has(&render(APPLICATION_CHART, &values).failed(), &[named]);
    }
    assert_eq!(
        specs(&json!({"gitlabProjectId": 1, "gitlabProjectUrl": "x", "replicas": 2})).len(),
        1
    );
}
