//! `onFailure: Revert` across changes of leader, and `filter`.

use crate::{GLFF, SECRET, assert_has, glff, operator, team, with_own_cluster};
use serde_json::{Value, json};
use testbed::gitlab::{PROJECT, TOKEN, flag};
use testbed::manifests::{deployment, env_from, merged};
use testbed::{Api, Cluster, OPERATOR, Team, eventually, run, wait_until};

#[test]
fn killing_the_leader_at_each_step_neither_repeats_the_trial_nor_loses_the_hold() {
    with_own_cluster(Cluster::installed, |cluster| {
        let mut leader = operator(cluster, &[]);
        let kill = |old| {
            drop(old);
            // The next one need not wait for the Lease to lapse.
            cluster.api.delete(&Api::path("Lease", OPERATOR, OPERATOR));
            operator(cluster, &[])
        };
        let team = Team::new(cluster);
        let command = |line: &str| {
            run(
                cluster
                    .client(GLFF)
                    .args(line.split(' '))
                    .args(["-n", &team.name]),
                "",
            )
        };
        let spec = json!({"reload": {"onFailure": "Revert", "soak": "3s"}});
        team.flags("ff", spec.clone(), "Synced");
        ["a", "b"]
            .iter()
            .for_each(|name| team.run(&deployment(name)));
        team.gitlab.wait_for_requests(6);
        let rollouts = || ["a", "b"].map(|name| team.rollouts("Deployment", name));

        team.gitlab.set("new_ui", true);
        wait_until("the trial", || team.status("ff")["trial"].is_object());
        leader = kill(leader);
        eventually(rollouts, [1, 0]);
        leader = kill(leader);
        assert_eq!(
            (team.data(SECRET), team.trial_secrets().len()),
            ("FF_NEW_UI=false".into(), 1)
        );
        assert_has(
            &command("explain ff").ok(),
            &["ON TRIAL", "FF_NEW_UI=true", "on trial: "],
        );
        team.crash_new_pod("a");
        team.wait_for_delivered("ff", "Reverted");
        assert_eq!(leader.metric("glff_reverts_total"), Some(1.0));
        leader = kill(leader);
        eventually(rollouts, [2, 0]);
        team.finish_rollout("a");
        leader = kill(leader);
        team.wait_for_both_loops();
        assert_eq!(
            (rollouts(), team.data(SECRET)),
            ([2, 0], "FF_NEW_UI=false".into())
        );
        assert_eq!(team.trial_secrets(), [""; 0]);
        assert_has(
            &command("explain ff").ok(),
            &[
                "HELD BACK",
                "FF_NEW_UI=true",
                "Deployment/a",
                "code 3",
                "held at false",
            ],
        );

        eventually(|| team.status("ff")["workloads"].take(), Value::Null);
        team.gitlab.set("other", true);
        eventually(rollouts, [3, 0]);
        team.finish_rollout("a");
        leader = kill(leader);
        eventually(rollouts, [3, 1]);
        team.finish_rollout("b");
        leader = kill(leader);
        command("sync ff --flag other").ok();
        assert_has(&command("sync ff --flag FF_NEW_UI").failed(), &["Reverted"]);
        assert_has(&command("sync ff --wait").failed(), &["Reverted"]);
        assert_eq!(team.data(SECRET), "FF_NEW_UI=false FF_OTHER=true");

        eventually(|| team.status("ff")["workloads"].take(), Value::Null);
        command("sync ff --retry").ok();
        eventually(rollouts, [4, 1]);
        team.crash_new_pod("a");
        eventually(rollouts, [5, 1]);
        team.finish_rollout("a");

        let pin = json!({"flags": [{"name": "new_ui", "stage": "Beta"}], "gates": [{"name": "new_ui", "value": true}]});
        team.flags("ff", merged(spec.clone(), pin), "Synced");
        eventually(rollouts, [6, 2]);
        ["a", "b"].iter().for_each(|name| team.finish_rollout(name));
        team.wait_for_delivered("ff", "AllCurrent");
        team.flags("ff", spec, "Synced");
        team.idle();
        assert_eq!(
            (
                team.status("ff")["rejected"].take(),
                team.data(SECRET),
                rollouts()
            ),
            (Value::Null, "FF_NEW_UI=true FF_OTHER=true".into(), [6, 2])
        );
        drop(leader);
    });
}

fn guarded_with_a_workload(timeout: &str) -> Team<'static> {
    let team = team();
    team.flags(
        "ff",
        json!({"reload": {"onFailure": "Revert", "timeout": timeout}}),
        "Synced",
    );
    team.run(&deployment("web"));
    team
}

#[test]
fn a_trials_secret_is_made_anew_if_it_is_deleted_and_goes_with_its_resource() {
    let team = guarded_with_a_workload("5m");
    team.gitlab.set("new_ui", true);
    eventually(|| team.rollouts("Deployment", "web"), 1);
    let first = team.trial_secrets().remove(0);
    assert_eq!(team.data(&first), "FF_NEW_UI=true");
    assert_eq!(team.env_from("Deployment", "web"), "own,ff-secrets");
    let entries = || team.pods("web").iter().map(env_from).collect::<Vec<_>>();
    wait_until("the trial's Pod", || {
        entries().contains(&format!("own,ff-secrets,{first}"))
    });

    team.delete("Secret", &first);
    wait_until(
        "the next trial",
        || matches!(&team.trial_secrets()[..], [next] if *next != first),
    );
    eventually(|| team.rollouts("Deployment", "web"), 3);
    team.delete("GitLabFeatureFlags", "ff");
    eventually(|| team.trial_secrets(), [""; 0]);
    eventually(entries, ["own,ff-secrets"]);
}

#[test]
fn a_quota_that_refuses_the_trials_secret_is_reported_and_so_is_the_untried_change() {
    let team = guarded_with_a_workload("8s");
    team.forbid_more_secrets();
    team.gitlab.set("new_ui", true);
    assert_has(
        &team.wait_for_reason("ff", "SecretWriteFailed"),
        &["-trial-", "exceeded quota"],
    );
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");
    team.wait_for_events("ff", &["Untried: FF_NEW_UI=true was accepted untried"]);
    eventually(|| team.warnings("ff"), ["Untried"]);
    eventually(|| team.rollouts("Deployment", "web"), 1);
}

#[test]
fn other_peoples_flags_restart_nothing_under_a_filter() {
    let team = team();
    team.flags(
        "ff",
        json!({"filter": {"names": ["new_*", "typo"], "omitDisabled": true}}),
        "Synced",
    );
    team.apply(&deployment("web"));
    assert_eq!(
        (team.data(SECRET), team.warnings("ff")),
        (String::new(), vec!["FilterUnmatched".into()])
    );
    team.gitlab.set("search", true);
    team.gitlab.project(PROJECT, |project| {
        project.flags.insert(
            "new_cart".into(),
            flag("new_cart", true, "prd", "default", json!({})),
        )
    });
    team.idle();
    team.toggle(true, SECRET);
    wait_until("the toggle's rollout", || {
        team.rollouts("Deployment", "web") > 0
    });
    team.wait_for_both_loops();
    assert_eq!(
        (team.data(SECRET), team.rollouts("Deployment", "web")),
        ("FF_NEW_UI=true".into(), 1)
    );

    let line = format!(
        "env --url {} --project 1217 -e dev --names new_*,typo --omit-disabled",
        team.gitlab.url
    );
    let printed = run(glff(&line).env("GITLAB_TOKEN", TOKEN), "");
    assert_has(&printed.stderr, &["FilterUnmatched", "typo"]);
    assert_eq!(printed.ok(), "FF_NEW_UI=true\n");
}
