//! Argo CD's health check, run on the statuses that an operator really writes.

use crate::{SECRET, team};
use serde_json::{Value, json};
use std::process::Command;
use testbed::gitlab::{Fault, TOKEN};
use testbed::manifests::{deployment, merged};
use testbed::{Api, Team, eventually, repository, run, wait_until};

/// A reason, and what brings it about.
type Trouble<'a> = (&'a str, &'a (dyn Fn(&Team) + Sync));

/// The status, and then the message.
pub fn health(object: &Value) -> String {
    let mut probe = Command::new(testbed::tools::probe());
    let printed = run(
        probe
            .arg("health")
            .arg(repository("deploy/argocd/health.lua")),
        object.to_string(),
    );
    serde_json::from_str(&printed.ok()).unwrap()
}

#[track_caller]
fn assert_health(team: &Team, name: &str, status: &str, part: &str) {
    let found = health(&team.get("GitLabFeatureFlags", name));
    assert!(
        found.starts_with(status) && found.contains(part),
        "{name}: {found}"
    );
}

#[test]
fn whatever_keeps_a_resource_from_being_ready_it_is_degraded_only_without_its_secret() {
    let fail = |status| move |team: &Team| team.gitlab.fail(Fault::Status(status));
    let troubles: [Trouble; 10] = [
        ("Unauthorized", &fail(401)),
        ("Forbidden", &fail(403)),
        ("ProjectNotFound", &fail(404)),
        ("RateLimited", &fail(429)),
        ("GitLabUnavailable", &fail(503)),
        ("InvalidResponse", &|team| {
            team.gitlab.fail(Fault::Body("<html>".into()))
        }),
        ("TokenNotFound", &|team| {
            team.set_store(json!({"auth": {"secretRef": {"name": "absent"}}}))
        }),
        ("NotAllowed", &|team| {
            team.apply(&team.resource("fresh", json!({"gitlabProjectId": 2, "suspend": true})));
            team.set_store(json!({"allow": [{"namespaceSelector": {}, "projects": [7]}]}))
        }),
        ("StoreNotFound", &|team| {
            team.cluster
                .api
                .delete(&Api::path("ClusterGitLabStore", "", &team.name))
        }),
        ("SecretWriteFailed", &|team| team.forbid_more_secrets()),
    ];
    let play = |(reason, cause): Trouble| {
        let team = team();
        team.flags("ff", json!({}), "Synced");
        assert_health(&team, "ff", "Healthy", "Synced");
        // No answer for this project is at hand, so the second resource gets no Secret.
        team.gitlab
            .project(2, |project| project.set("new_ui", true));
        cause(&team);
        if reason != "SecretWriteFailed" {
            team.wait_for_reason("ff", reason);
            assert_health(&team, "ff", "Healthy", reason);
        }
        wait_until("the apply", || {
            team.try_apply(&team.resource("fresh", json!({"gitlabProjectId": 2})))
                .is_ok()
        });
        team.wait_for_reason("fresh", reason);
        assert_health(
            &team,
            "fresh",
            "Degraded",
            "Secret fresh-secrets does not exist",
        );
        team.flags(
            "fresh",
            json!({"gitlabProjectId": 2, "inject": {"optional": true}}),
            reason,
        );
        assert_health(&team, "fresh", "Healthy", reason);
        let store = team
            .cluster
            .api
            .get(&Api::path("ClusterGitLabStore", "", &team.name));
        assert!(
            store.is_null() || !health(&store).starts_with("Degraded"),
            "{reason}"
        );
    };
    std::thread::scope(|scope| {
        for some in troubles.chunks(4) {
            scope.spawn(move || some.iter().copied().for_each(play));
        }
    });
}

#[test]
fn a_failed_or_held_flag_suspend_and_a_rename_stop_no_deploy() {
    let team = team();
    let applied = team.apply(&team.resource("ff", json!({})));
    assert!(health(&applied).starts_with("Progressing"));
    team.wait_for_delivered("ff", "NoWorkloads");
    let edited = merged(
        team.get("GitLabFeatureFlags", "ff"),
        json!({"metadata": {"generation": 99}}),
    );
    assert!(health(&edited).starts_with("Progressing"));

    for (on_failure, reason, is_on) in [
        ("Revert", "Reverted", true),
        ("Continue", "RolloutFailed", false),
    ] {
        let team = crate::team();
        team.gitlab.set("new_ui", !is_on);
        team.flags("ff", json!({"reload": {"onFailure": on_failure}}), "Synced");
        team.run(&deployment("web"));
        // A start within a second or two of a change cannot be told from one after it.
        team.gitlab.wait_for_requests(14);
        team.gitlab.set("new_ui", is_on);
        team.wait_for_delivered("ff", "InProgress");
        assert_health(&team, "ff", "Healthy", "");
        team.crash_new_pod("web");
        team.wait_for_delivered("ff", reason);
        assert_health(&team, "ff", "Healthy", reason);
    }

    team.flags("ff", json!({"suspend": true}), "Suspended");
    assert_health(&team, "ff", "Healthy", "Suspended");
    team.flags(
        "renamed",
        json!({"targetSecretName": SECRET}),
        "SecretConflict",
    );
    assert_health(&team, "renamed", "Healthy", "SecretConflict");

    // A new scope waits for GitLab, and its workloads keep the Secret meanwhile.
    team.gitlab.data().tokens.remove(TOKEN);
    team.flags(
        "ff",
        json!({"environmentScope": "other", "gitlabProjectId": 7}),
        "Unauthorized",
    );
    eventually(|| team.warnings("ff"), ["PreviousValues"]);
    assert_health(&team, "ff", "Healthy", "Unauthorized");
}
