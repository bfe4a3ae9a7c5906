//! The example chart with the production values, under Helm 4's own waits.

use crate::{node, node_alone};
use serde_json::{Value, json};
use std::process::Command;
use testbed::gitlab::{Fault, PROJECT, TOKEN, flag};
use testbed::manifests::{merged, template};
use testbed::node::{Node, exits_when_on, running};
use testbed::{Output, Scratch, Team, assert_has, eventually, repository, run, wait_until};

const RESOURCE: &str = "portal-common-ff";
const DEPLOYMENTS: [&str; 2] = ["portal-scheduler", "portal-web"];

/// The release `portal` of a copy of the example chart.
struct Release<'a> {
    team: Team<'a>,
    copy: Scratch,
    values: Value,
}

impl<'a> Release<'a> {
    fn new(node: &'a Node) -> Self {
        let (team, copy) = (node.team(), Scratch::default());
        team.set_store(json!({"allowHttp": true, "readyWhen": "HasValues"}));
        let mut cp = Command::new("cp");
        run(
            cp.arg("-R").arg(repository("deploy/.")).arg(copy.path("")),
            "",
        )
        .ok();
        let short_waits = json!({"soak": "1s", "minInterval": "0s"});
        let defaults = json!({"storeRef": {"name": team.name}, "refreshInterval": "500ms", "reload": short_waits});
        let values =
            json!({"image": "localhost/busybox:1", "gitlabFeatureFlagsDefaults": defaults});
        let release = Self { team, copy, values };
        release
            .helm("dependency build example-chart", json!({}))
            .ok();
        release
    }

    fn add_template(&self, name: &str, object: &Value) {
        self.copy.write(
            &format!("example-chart/templates/{name}.yaml"),
            object.to_string(),
        );
    }

    /// `values` are laid over the release's own, for a line that reads standard input.
    fn helm(&self, line: &str, values: Value) -> Output {
        let mut helm = self.team.cluster.client(testbed::tools::helm());
        helm.args(["-n", &self.team.name]).args(line.split(' '));
        let values = merged(self.values.clone(), values);
        run(helm.current_dir(self.copy.path("")), values.to_string())
    }

    fn deploy(&self, values: Value) -> Output {
        let files = "-f charts/gitlab-feature-flags/values-production.yaml -f -";
        let waits = "--wait --rollback-on-failure --timeout=90s";
        self.helm(
            &format!("upgrade --install portal example-chart {files} {waits}"),
            values,
        )
    }

    fn set_flag(&self, name: &str, active: bool, scope: &str) {
        let flag = flag(name, active, scope, "default", json!({}));
        self.team
            .gitlab
            .project(PROJECT, |project| project.flags.insert(name.into(), flag));
    }

    /// What the containers of one of the chart's workloads print, without those that are being deleted.
    fn printed(&self, app: &str) -> Vec<String> {
        let pods = self.team.list("Pod").into_iter().filter(|pod| {
            pod["metadata"]["labels"]["app.kubernetes.io/name"] == app
                && pod["metadata"]["deletionTimestamp"].is_null()
        });
        let log = |pod: Value| {
            let path = self
                .team
                .path("Pod", pod["metadata"]["name"].as_str().unwrap());
            self.team
                .cluster
                .api
                .text(&format!("{path}/log"))
                .trim()
                .to_owned()
        };
        pods.map(log).collect()
    }

    fn rollouts(&self) -> [u64; 2] {
        DEPLOYMENTS.map(|name| self.team.rollouts("Deployment", name))
    }

    fn wait_until_at_rest(&self) {
        // A start within a second or two of a change cannot be told from one after it.
        std::thread::sleep(std::time::Duration::from_secs(3));
        self.team.wait_for_delivered(RESOURCE, "AllCurrent");
    }

    #[track_caller]
    fn upgrades_and_rolls_back(&self, values: Value) {
        self.deploy(merged(values, json!({"greeting": "new"}))).ok();
        eventually(|| self.printed("web"), ["new with FF_OLD=true"]);
        eventually(|| self.printed("migrate"), ["ran with FF_OLD=true"]);
        self.helm("rollback portal --wait --timeout=90s", json!({}))
            .ok();
        eventually(|| self.printed("web"), ["hello with FF_OLD=true"]);
    }
}

#[test]
fn a_week_with_one_change_in_production_costs_each_workload_one_rollout() {
    let node = node();
    let release = Release::new(&node);
    let (team, gitlab) = (&release.team, &release.team.gitlab);
    release.deploy(json!({})).ok();
    assert_eq!(release.printed("migrate"), ["ran with"]);
    release.wait_until_at_rest();

    release.set_flag("cart", false, "staging");
    team.idle();
    release.set_flag("cart", true, "staging");
    team.idle();
    assert_eq!(release.rollouts(), [0, 0]);

    release.set_flag("cart", true, "production");
    eventually(
        || team.status(RESOURCE)["trial"]["workload"].take(),
        "Deployment/portal-web",
    );
    eventually(|| team.data("portal-common-ff-secrets"), "FF_CART=true");
    gitlab.project(PROJECT, |project| {
        project.flags.get_mut("cart").unwrap()["description"] = "The new cart".into()
    });
    team.idle();
    gitlab.project(PROJECT, |project| project.flags.remove("new_ui"));
    team.idle();
    release.wait_until_at_rest();
    assert_eq!(release.rollouts(), [1, 1]);
    for app in ["scheduler", "web"] {
        assert_eq!(release.printed(app), ["hello with FF_CART=true"]);
    }
    team.kubectl("create job now --from=cronjob/portal-report", &Value::Null)
        .ok();
    eventually(|| release.printed("report"), ["ran with FF_CART=true"]);
}

#[test]
fn a_chart_with_its_own_store_is_deployed_while_gitlab_or_the_token_fails() {
    let node = node();
    let mut release = Release::new(&node);
    let token = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "token"}, "stringData": {"token": TOKEN}});
    let spec = json!({"url": release.team.gitlab.url, "allowHttp": true, "auth": {"secretRef": {"name": "token"}}, "readyWhen": "HasValues"});
    let store = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabStore", "metadata": {"name": "own"}, "spec": spec});
    release.add_template("token", &token);
    release.add_template("store", &store);
    release.values["gitlabFeatureFlagsDefaults"]["storeRef"] =
        json!({"name": "own", "kind": "GitLabStore"});
    release.set_flag("old", true, "production");
    release.deploy(json!({})).ok();

    let team = &release.team;
    for (status, reason) in [(503, "GitLabUnavailable"), (401, "Unauthorized")] {
        team.gitlab.fail(Fault::Status(status));
        wait_until(reason, || {
            team.status(RESOURCE).to_string().contains(reason)
        });
        // The resource's spec changes too, so Helm waits for a new status.
        release.upgrades_and_rolls_back(
            json!({"gitlabFeatureFlagsDefaults": {"refreshInterval": "600ms"}}),
        );
    }
    let store = team.get("GitLabStore", "own")["status"]["conditions"].take();
    assert_eq!(
        [&store[0]["reason"], &store[1]["reason"]],
        ["LastKnownValues", "Unauthorized"]
    );
}

#[test]
fn a_release_is_deployed_while_a_flag_is_held_and_under_suspend() {
    let node = node();
    let release = Release::new(&node);
    let labels = json!({"spec": {"template": {"metadata": {"labels": {"app.kubernetes.io/instance": "portal"}}}}});
    let fragile = running("Deployment", "fragile", &exits_when_on(), json!({}));
    release.add_template("fragile", &merged(fragile, labels));
    release.set_flag("old", true, "production");
    release.deploy(json!({})).ok();
    release.wait_until_at_rest();

    let team = &release.team;
    release.set_flag("new_ui", true, "production");
    team.wait_for_delivered(RESOURCE, "Reverted");
    release.upgrades_and_rolls_back(json!({}));
    assert_eq!(team.status(RESOURCE)["rejected"][0]["key"], "FF_NEW_UI");

    team.patch(
        "GitLabFeatureFlags",
        RESOURCE,
        json!({"spec": {"suspend": true}}),
    );
    release.upgrades_and_rolls_back(json!({}));
    team.wait_for_reason(RESOURCE, "Suspended");
}

#[test]
fn an_install_fails_for_a_project_that_does_not_exist() {
    let node = node();
    let release = Release::new(&node);
    // This chart has no workload, whose wait would hide ours.
    let line = "install portal charts/gitlab-feature-flags --wait --timeout=60s -f -";
    let error = release.helm(line, json!({"gitlabProjectId": 404})).failed();
    assert_has(&error, &[RESOURCE, "Failed", "404"]);
}

#[test]
fn with_the_operator_stopped_an_upgrade_takes_no_flags_away() {
    let node = node_alone();
    let release = Release::new(&node);
    release.set_flag("old", true, "production");
    release.deploy(json!({})).ok();
    let templates = || {
        let all = [
            ("Deployment", DEPLOYMENTS[0]),
            ("Deployment", DEPLOYMENTS[1]),
            ("CronJob", "portal-report"),
        ];
        all.map(|(kind, name)| template(&release.team.get(kind, name)).clone())
    };
    let before = templates();
    node.without_operator(|| {
        let error = release.deploy(json!({"greeting": "new"})).failed();
        assert_has(&error, &["keep-flags.gitlab-feature-flags.icvr.xyz"]);
        assert_eq!(templates(), before);
        assert_eq!(release.printed("web"), ["hello with FF_OLD=true"]);
        assert_eq!(release.printed("migrate"), ["ran with"]);
    });
    release.deploy(json!({"greeting": "new"})).ok();
    eventually(|| release.printed("web"), ["new with FF_OLD=true"]);
}
