//! Tokens that expire or are of the wrong kind, signed hooks, and certificates and proxies as people have them.

use crate::{SECRET, SHARED, assert_has, glff, team};
use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use std::io::{Read, Write};
use testbed::gitlab::{Fault, PROJECT, TOKEN, event};
use testbed::{Api, GitLab, OPERATOR, Scratch, eventually, run, wait_until};

#[test]
fn a_tokens_expiry_is_asked_once_and_shown_and_no_answer_is_no_fault() {
    let team = team();
    let soon = (Timestamp::now() + SignedDuration::from_hours(5 * 24)).to_string()[..10].to_owned();
    team.gitlab
        .data()
        .expiries
        .insert(TOKEN.into(), soon.clone());
    let status = || {
        team.cluster
            .api
            .get(&Api::path("ClusterGitLabStore", "", &team.name))["status"]
            .take()
    };
    let metric = || {
        SHARED.1.metric(&format!(
            "glff_token_expiry_timestamp_seconds{{store=\"{}\"}}",
            team.name
        ))
    };
    eventually(|| status()["conditions"][0]["reason"].clone(), "TokenFound");
    assert_eq!(team.gitlab.data().expiry_requests, 0);

    team.flags("ff", json!({}), "Synced");
    let midnight: Timestamp = format!("{soon}T00:00:00Z").parse().unwrap();
    eventually(|| status()["tokenExpiryTime"].take(), midnight.to_string());
    eventually(metric, Some(midnight.as_second() as f64));
    let events = format!(
        "{}?fieldSelector=involvedObject.name%3D{}",
        Api::path("Event", "default", ""),
        team.name
    );
    wait_until("the Event", || {
        team.cluster
            .api
            .get(&events)
            .to_string()
            .contains("TokenExpiring")
    });
    team.idle();
    assert_eq!(team.gitlab.data().expiry_requests, 1);

    team.set_token("glpat-fine-grained");
    team.gitlab.data().tokens = [("glpat-fine-grained".into(), None)].into();
    eventually(|| team.gitlab.data().expiry_requests, 2);
    eventually(metric, None);
    assert_eq!(status()["tokenExpiryTime"], Value::Null);
    eventually(|| status()["conditions"][0]["reason"].clone(), "Synced");
}

#[test]
fn a_signed_delivery_is_taken_without_the_token_and_only_while_it_is_fresh() {
    let team = team();
    let key = [7; 32];
    let secret = json!({"kind": "Secret", "metadata": {"name": format!("{}-signing", team.name)}, "stringData": {"token": format!("whsec_{}", BASE64_STANDARD.encode(key))}});
    team.cluster.api.apply(OPERATOR, &secret).unwrap();
    team.set_store(json!({"webhookSecretRef": {"name": secret["metadata"]["name"], "key": null}}));
    team.flags("ff", json!({"refreshInterval": "1h"}), "Synced");
    let deliver = |key: &[u8], age: i64, body: String| {
        let sent = (Timestamp::now().as_second() - age).to_string();
        let tag = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, key),
            format!("id.{sent}.{body}").as_bytes(),
        );
        let signature = format!("v1,{}", BASE64_STANDARD.encode(tag));
        SHARED.1.hook_with(
            &[
                ("webhook-id", "id"),
                ("webhook-timestamp", &sent),
                ("webhook-signature", &signature),
            ],
            body,
        )
    };
    eventually(|| deliver(&key, 0, " ".repeat(1_200_000)), 200);
    team.gitlab.set("new_ui", true);
    assert_eq!(
        [
            deliver(&[8; 32], 0, event(PROJECT)),
            deliver(&key, 400, event(PROJECT))
        ],
        [401; 2]
    );
    assert_eq!(deliver(&key, 200, event(PROJECT)), 202);
    eventually(|| team.data(SECRET), "FF_NEW_UI=true");
}

fn env(url: &str) -> std::process::Command {
    let mut command = glff(&format!("env --url {url} --project 1217 -e dev"));
    command.env("GITLAB_TOKEN", TOKEN);
    command
}

#[test]
fn each_wrong_credential_gets_its_own_remedy() {
    let team = team();
    team.flags("ff", json!({}), "Synced");
    team.gitlab.fail(Fault::Answer(
        403,
        r#"{"error": "insufficient_granular_scope"}"#,
    ));
    assert_has(
        &team.wait_for_reason("ff", "Forbidden"),
        &["read_feature_flag"],
    );
    team.gitlab.fail(Fault::Status(407));
    assert_has(
        &run(&mut env(&team.gitlab.url), "").failed(),
        &["the proxy asks for a login", "HTTPS_PROXY"],
    );
    team.set_token("glffct-0000");
    assert_has(
        &team.wait_for_reason("ff", "Unauthorized"),
        &["this is no access token", "instance ID"],
    );
}

#[test]
fn a_proxys_refusal_is_named_as_such() {
    // The proxy refuses each request, so GitLab's name is never looked up.
    for (scheme, answer, message) in [
        (
            "https",
            "407 Proxy Authentication Required",
            "asks for a login",
        ),
        ("https", "403 Forbidden", "refuses the connection"),
        ("http", "403 Forbidden", "refuses the request"),
    ] {
        let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("http://me:private@{}", proxy.local_addr().unwrap());
        let refusal = std::thread::spawn(move || {
            let (mut client, _) = proxy.accept().unwrap();
            assert!(client.read(&mut [0; 1000]).unwrap() > 0);
            write!(client, "HTTP/1.1 {answer}\r\n\r\n").unwrap();
        });
        let mut command = env(&format!("{scheme}://gitlab.invalid --allow-http"));
        command.env(format!("{scheme}_proxy"), address);
        let error = run(&mut command, "").failed();
        assert_has(&error, &["the proxy", message]);
        assert!(!error.contains("private"), "{error}");
        refusal.join().unwrap();
        assert_has(
            &run(&mut command, "").failed(),
            &["the proxy 127.0.0.1:", "cannot be reached"],
        );
    }
}

#[test]
fn a_self_signed_certificate_is_trusted_if_it_is_the_given_one_and_has_the_name_and_the_date() {
    let files = Scratch::default();
    let identity = |name: &str, last_year| {
        let mut params = rcgen::CertificateParams::new([name.into()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
    };
    for (name, last_year, is_given, is_trusted) in [
        ("127.0.0.1", 2999, true, true),
        ("127.0.0.1", 2999, false, false),
        ("other", 2999, true, false),
        ("127.0.0.1", 2020, true, false),
    ] {
        let (certificate, key) = identity(name, last_year);
        let given = if is_given {
            certificate.clone()
        } else {
            identity(name, last_year).0
        };
        let gitlab = GitLab::start_tls(certificate, key, given.clone());
        gitlab.set("new_ui", true);
        let output = run(
            env(&gitlab.url)
                .arg("--ca-file")
                .arg(files.write("ca.pem", given)),
            "",
        );
        assert_eq!(
            (
                output.stdout == "FF_NEW_UI=true\n",
                output.stderr.contains("is not trusted")
            ),
            (is_trusted, !is_trusted),
            "{output:?}"
        );
    }
}
