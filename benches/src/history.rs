//! How `glff history -A` grows with the number of resources, each with a full history.

use crate::fixtures::{self, in_parallel};
use crate::report::{Report, Samples};
use crate::{Options, sibling};
use serde_json::{Value, json};
use std::{ops::Range, time::Instant};
use testbed::{Api, Cluster, OPERATOR, run};

const IN_A_NAMESPACE: usize = 10;
const ENTRIES: usize = 20;

pub fn measure(options: &Options, report: &mut Report) {
    eprintln!("The history of many resources");
    let cluster = Cluster::installed();
    cluster.stop_controllers();
    cluster
        .api
        .delete(&Api::path("ValidatingWebhookConfiguration", "", OPERATOR));
    let resources = options.resources as usize;
    let [small, large] = [0..resources / 10, resources / 10..resources].map(|added| {
        let count = added.end;
        store(&cluster, added);
        let once = |_| {
            let start = Instant::now();
            let table = run(cluster.client(sibling("glff")).args(["history", "-A"]), "").ok();
            assert_eq!(table.lines().count(), 1 + count * ENTRIES);
            start.elapsed().as_secs_f64()
        };
        Samples((0..options.rounds).map(once).collect())
    });
    report.figure(
        &format!("glff history -A over {resources} resources, against a tenth"),
        large.over(&small),
        " ×",
    );
    report.note(&format!("It took {large} s, and {small} s over the tenth."));
}

/// The command reads only status, so no operator has to run.
fn store(cluster: &Cluster, numbers: Range<usize>) {
    let namespace_of = |n: usize| format!("team-{}-dev", (numbers.start + n) / IN_A_NAMESPACE);
    in_parallel(numbers.len() / IN_A_NAMESPACE, |n| {
        fixtures::add_namespace(cluster, &namespace_of(n * IN_A_NAMESPACE), json!({}))
    });
    in_parallel(numbers.len(), |n| {
        let (namespace, name) = (namespace_of(n), format!("application-{n}"));
        let path = |name| Api::path("GitLabFeatureFlags", &namespace, name);
        testbed::wait_until("the API server", || {
            cluster
                .api
                .post(&path(""), &fixtures::resource(&name, 1))
                .is_ok()
        });
        let entry = |at| json!({"time": format!("2026-01-01T00:{:02}:{:02}Z", ENTRIES - at, n % 60), "key": format!("FF_FLAG_{at}"), "value": true, "cause": "GitLab"});
        let history: Value = (0..ENTRIES).map(entry).collect();
        cluster
            .api
            .patch(
                &format!("{}/status", path(&name)),
                &json!({"status": {"history": history}}),
            )
            .unwrap();
    });
}
