//! A certificate from files, as cert-manager mounts it, and our own one where the names do not fit.

use crate::{GLFF, with_own_cluster};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::os::unix::fs::symlink;
use std::process::Command;
use testbed::{Cluster, Operator, Scratch, read, repository, run, wait_until};

#[test]
fn a_swap_of_symlinks_is_followed_and_a_bad_file_is_not() {
    with_own_cluster(Cluster::installed, |cluster| {
        let volume = Scratch::default();
        for version in ["first", "second"].iter() {
            run(
                Command::new(repository("certs/generate.sh")).arg(volume.path(version)),
                "",
            )
            .ok();
        }
        volume.write("broken/tls.crt", read(volume.path("first/tls.crt")));
        volume.write("broken/tls.key", read(volume.path("second/tls.key")));
        let mount = |version| {
            symlink(version, volume.path("..data_tmp")).unwrap();
            std::fs::rename(volume.path("..data_tmp"), volume.path("..data")).unwrap();
        };
        let trust = |version: &str| {
            let bundle = BASE64_STANDARD.encode(read(volume.path(version).join("ca.crt")));
            cluster
                .edit_webhooks(|webhook| webhook["clientConfig"]["caBundle"] = bundle[..].into());
        };
        mount("first");
        trust("first");
        let flags = [("cert", "crt"), ("key", "key")].map(|(flag, extension)| {
            let file = volume.path(&format!("tls.{extension}"));
            symlink(format!("..data/tls.{extension}"), &file).unwrap();
            format!("--tls-{flag}-file={}", file.display())
        });
        let operator = Operator::start(cluster, GLFF, &[&flags[0], &flags[1]]);
        let is_trusted = || operator.review(cluster, "/mutate", "").is_ok();

        mount("broken");
        wait_until("the complaint", || {
            operator.log().contains("the old one stays")
        });
        assert!(is_trusted());
        trust("second");
        assert!(!is_trusted());
        mount("second");
        wait_until("the new certificate", is_trusted);
    });
}

#[test]
fn the_log_of_a_renamed_installation_names_the_flags_to_set() {
    with_own_cluster(Cluster::installed, |cluster| {
        let operator = Operator::start(cluster, GLFF, &[]);
        assert!(!operator.log().contains("--tls-san"));
        cluster
            .edit_webhooks(|webhook| webhook["clientConfig"]["service"]["name"] = "eu-glff".into());
        wait_until("the Service's name", || {
            operator.log().contains("call eu-glff.")
        });
        let path = testbed::Api::path("ValidatingWebhookConfiguration", "", testbed::OPERATOR);
        cluster.api.delete(&path);
        wait_until("the missing configuration", || {
            operator.log().contains("no ValidatingWebhookConfiguration")
        });
        testbed::assert_has(&operator.log(), &["--webhook-config", "--tls-san"]);
    });
}
