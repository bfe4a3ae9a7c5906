//! GitLab misbehaves: the Secret stays, status says why, and nobody else is held up.

use crate::{SECRET, SHARED, assert_has, team};
use serde_json::json;
use testbed::gitlab::{BODY_MARK, Fault, PROJECT, TOKEN};
use testbed::{GitLab, Team, eventually};

/// Each fault gets a team of its own, so that they all run at once.
#[test]
fn no_fault_changes_the_secret_or_reaches_another_store() {
    let elsewhere = GitLab::start();
    let bystander = team();
    bystander.flags("ff", json!({}), "Synced");
    let faults = [
        (Fault::Reset, "GitLabUnavailable"),
        (Fault::Status(503), "GitLabUnavailable"),
        (
            Fault::OnPage(2, Fault::Status(500).into()),
            "GitLabUnavailable",
        ),
        (Fault::Status(403), "Forbidden"),
        (Fault::Status(404), "ProjectNotFound"),
        (Fault::RateLimit(2), "RateLimited"),
        (
            Fault::Body(format!("<html>{BODY_MARK}</html>")),
            "InvalidResponse",
        ),
        (
            Fault::Body(json!({"message": BODY_MARK}).to_string()),
            "InvalidResponse",
        ),
        (Fault::Oversized, "InvalidResponse"),
        (Fault::EndlessPages, "InvalidResponse"),
        (Fault::Redirect(elsewhere.url.clone()), "InvalidResponse"),
        (Fault::Hang, "GitLabUnavailable"),
        (Fault::Trickle, "GitLabUnavailable"),
    ];
    let start = |(fault, reason): (Fault, &'static str)| {
        let team = team();
        for n in 0..120 {
            team.gitlab.set(&format!("flag_{n}"), true);
        }
        team.flags("ff", json!({"refreshInterval": "2s"}), "Synced");
        let secret = team.get("Secret", SECRET);
        team.gitlab.fail(fault);
        team.gitlab.set("new_ui", true);
        (team, reason, secret)
    };
    let troubled = faults.map(start);
    bystander.toggle(true, SECRET);
    for (team, reason, secret) in &troubled {
        team.wait_for_reason("ff", reason);
        assert_eq!(team.get("Secret", SECRET), *secret, "{reason}");
        team.gitlab.fail(None);
    }
    for (team, reason, _) in &troubled {
        team.force_sync("ff");
        team.wait_for_reason("ff", "Synced");
        assert_has(&team.data(SECRET), &["FF_NEW_UI=true"]);
        team.wait_for_events("ff", &[reason]);
        assert_keeps_secrets(team);
    }
    assert_eq!(elsewhere.requests(), 0);
}

fn assert_keeps_secrets(team: &Team) {
    let told = format!(
        "{}{}{}",
        team.status("ff"),
        team.events("ff"),
        SHARED.1.log()
    );
    assert!(!told.contains(BODY_MARK) && !told.contains(TOKEN));
}

#[test]
fn a_change_between_two_pages_drops_no_key_that_still_exists() {
    let team = team();
    for n in 100..250 {
        team.gitlab.set(&format!("flag_{n}"), true);
    }
    team.flags("ff", json!({}), "Synced");
    // A deletion, a rename across the pages, and an addition.
    for (gone, new) in [
        (Some("flag_100"), None),
        (Some("flag_101"), Some("renamed")),
        (None, Some("added")),
    ] {
        team.gitlab.data().between_pages = Some(Box::new(move |project| {
            gone.map(|name| project.flags.remove(name));
            if let Some(name) = new {
                project.set(name, true);
            }
        }));
        team.gitlab.wait_for_requests(8);
    }
    eventually(
        || team.data(SECRET).split(' ').count(),
        team.gitlab.project(PROJECT, |project| project.flags.len()),
    );
    let changes = team.wait_for_events(
        "ff",
        &["FF_FLAG_100", "FF_FLAG_101", "FF_RENAMED", "FF_ADDED"],
    );
    assert_eq!(changes.matches("FF_").count(), 4, "{changes}");
}

#[test]
fn a_revoked_token_costs_few_requests_and_its_replacement_is_found() {
    let team = team();
    for id in 1..=10 {
        team.gitlab
            .project(id, |project| project.set("new_ui", true));
        team.flags(
            &format!("other{id}"),
            json!({"gitlabProjectId": id}),
            "Synced",
        );
    }
    team.flags("ff", json!({}), "Synced");
    team.gitlab.data().tokens = [("glpat-replacement".into(), None)].into();
    team.gitlab.set("new_ui", true);
    team.wait_for_reason("ff", "Unauthorized");
    team.gitlab.wait_for_requests(3);
    let times: Vec<_> = team
        .gitlab
        .data()
        .seen
        .iter()
        .filter(|seen| seen.status == 401)
        .map(|seen| seen.at)
        .collect();
    // Eleven projects at their usual pace would leave a twentieth of a second, and one alone half a second.
    let last_gap = times[times.len() - 1] - times[times.len() - 2];
    assert!(last_gap.as_secs_f64() > 1.5, "no back-off: {last_gap:?}");
    assert_eq!(team.data(SECRET), "FF_NEW_UI=false");

    team.set_token("glpat-replacement");
    testbed::wait_for("the new token", 30, || {
        (team.status("ff")["conditions"][0]["reason"] == "Synced").then_some(())
    });
    assert_eq!(team.data(SECRET), "FF_NEW_UI=true");
    assert_keeps_secrets(&team);
}

#[test]
fn a_quota_that_refuses_the_secret_is_reported() {
    let team = team();
    team.forbid_more_secrets();
    team.apply(&team.resource("ff", json!({})));
    assert_has(
        &team.wait_for_reason("ff", "SecretWriteFailed"),
        &["exceeded quota"],
    );
    team.delete("ResourceQuota", "none");
    team.wait_for_reason("ff", "Synced");
}

#[test]
fn an_immutable_secret_is_left_behind_by_a_new_name() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.patch("Secret", SECRET, json!({"immutable": true}));
    team.gitlab.set("new_ui", true);
    assert_has(
        &team.wait_for_reason("ff", "SecretWriteFailed"),
        &["another spec.targetSecretName", "do not delete it"],
    );
    team.flags("ff", json!({"targetSecretName": "renamed"}), "Synced");
    assert_eq!(team.data("renamed"), "FF_NEW_UI=true");
}
