//! The call to Prometheus, against a stand-in that can misbehave, and the history across leaders.

use crate::{SECRET, glff, operator, with_own_cluster};
use serde_json::{Value, json};
use testbed::gitlab::Fault;
use testbed::manifests::deployment;
use testbed::{Cluster, GitLab, Scratch, Team, assert_has, run, wait_for, wait_until};

#[test]
fn a_prometheus_in_trouble_rejects_nothing_and_a_new_leader_has_the_same_history() {
    with_own_cluster(Cluster::installed, |cluster| {
        let (prometheus, elsewhere, files) =
            (GitLab::start_private(), GitLab::start(), Scratch::default());
        let flags = [
            format!("--prometheus-url={}", prometheus.url),
            "--prometheus-header=X-Scope-OrgID: shop".into(),
            format!(
                "--prometheus-token-file={}",
                files.write("token", "first\n").display()
            ),
            format!(
                "--prometheus-ca-file={}",
                files.write("ca", prometheus.ca.as_ref().unwrap()).display()
            ),
        ];
        let start = || operator(cluster, &flags.each_ref().map(String::as_str));
        let leader = start();
        let team = Team::new(cluster);
        let reload = json!({"onFailure": "Revert", "soak": "0s", "timeout": "20s", "alerts": {}});
        team.flags("ff", json!({"reload": reload}), "Synced");
        team.run(&deployment("web"));
        team.wait_for_delivered("ff", "AllCurrent");
        assert_eq!(prometheus.requests(), 0);

        files.write("token", "second");
        prometheus.fail(Fault::Status(503));
        team.gitlab.set("new_ui", true);
        for (fault, cause) in [
            (Fault::Status(503), "its status is 503"),
            (Fault::Body("<html>".into()), "no list of alerts"),
            (Fault::Body(json!({"status": "success", "warnings": ["a store is down"], "data": {"resultType": "vector", "result": []}}).to_string()), "only in part"),
 (Fault::Oversized, "larger than 256 kB"),
            (Fault::Redirect(elsewhere.url.clone()), "its status is 302"),
            (Fault::Trickle, "takes too long"),
        ] {
            prometheus.fail(fault);
            // On a slow machine the trial may have gone on meanwhile, and then status no longer names each cause.
            wait_until(cause, || {
                team.status("ff").to_string().contains(cause)
                    || team.rollouts("Deployment", "web") == 1
            });
        }
        wait_for("the trial to pass", 90, || {
            team.start_pods("web");
            (team.data(SECRET) == "FF_NEW_UI=true").then_some(())
        });
        team.wait_for_delivered("ff", "AllCurrent");
        assert_has(&team.warnings("ff").concat(), &["AlertsUnheard"]);
        assert!(
            prometheus
                .data()
                .seen
                .iter()
                .all(|seen| seen.token.as_deref() == Some("Bearer second")
                    && seen.tenant.as_deref() == Some("shop"))
        );
        assert!(elsewhere.requests() == 0 && !leader.log().contains("second"));

        let history = team.status("ff")["history"].take();
        assert_eq!(
            (&history[0]["cause"], &history[1]),
            (&json!("GitLab"), &Value::Null)
        );
        let series = format!(
            r#"glff_flag_change_timestamp_seconds{{name="ff",namespace="{}",key="FF_NEW_UI",value="true"}}"#,
            team.name
        );
        let (time, writes, requests) = (
            leader.metric(&series).unwrap(),
            team.writes(),
            prometheus.requests(),
        );
        leader.stop();
        let leader = start();
        team.idle();
        assert_eq!(
            (leader.metric(&series), &team.status("ff")["history"]),
            (Some(time), &history)
        );
        assert_eq!((team.writes(), prometheus.requests()), (writes, requests));
        let explained = run(
            cluster
                .client(crate::GLFF)
                .args(["explain", "-n", &team.name]),
            "",
        )
        .ok();
        assert_has(
            &explained,
            &[&format!(
                "{}  FF_NEW_UI  true  GitLab",
                history[0]["time"].as_str().unwrap()
            )],
        );
    });
}

#[test]
fn a_wrong_setting_for_prometheus_stops_the_start() {
    for (flags, cause) in [
        ("prometheus:9090", "must read like http://"),
        ("http://user:hidden@127.0.0.1", "no credentials"),
        (
            "http://127.0.0.1 --prometheus-token-file /nonexistent",
            "--prometheus-token-file",
        ),
        ("http://127.0.0.1 --prometheus-ca-file Cargo.toml", "no PEM"),
        (
            "http://127.0.0.1 --prometheus-header hidden",
            "must read like `X-Scope-OrgID",
        ),
    ] {
        let message = run(&mut glff(&format!("serve --prometheus-url {flags}")), "").failed();
        assert!(
            message.contains(cause) && !message.contains("hidden"),
            "{message}"
        );
    }
}
