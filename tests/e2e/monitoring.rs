//! The dashboard and the alerts, against what a running operator gives them.

use crate::charts::OPERATOR_CHART;
use crate::{SHARED, team};
use serde_json::json;
use testbed::{read, repository, wait_until};

#[test]
fn every_metric_that_is_named_is_exported_and_a_deleted_resources_series_go() {
    let team = team();
    team.gitlab
        .data()
        .expiries
        .insert(testbed::gitlab::TOKEN.into(), "2999-01-01".into());
    team.flags("ff", json!({}), "Synced");
    team.toggle(true, crate::SECRET);
    team.kubectl(
        "annotate glff ff pin.gitlab-feature-flags.icvr.xyz/new_ui=true",
        &serde_json::Value::Null,
    )
    .ok();
    team.wait_for_delivered("ff", "NoWorkloads");
    team.idle();
    let files = ["alerts.yaml", "flag-changes.yaml", "dashboard.json"]
        .map(|file| read(repository(&format!("{OPERATOR_CHART}/files/{file}"))))
        .concat();
    let text = files + &read(repository("docs/operations.md"));
    let named: Vec<_> = text
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        // That gauge needs `--namespaces`, whose tests read it.
        .filter(|word| word.starts_with("glff_") && *word != "glff_namespace_served")
        .collect();
    assert!(named.len() > 15);
    let metrics = || SHARED.1.admin("/metrics").1;
    let exported = metrics();
    for name in named {
        assert!(
            exported.lines().any(|line| line.starts_with(name)),
            "{name} is not exported"
        );
    }
    let series = format!("namespace=\"{}\"", team.name);
    assert_eq!(exported.matches(&series).count(), 8);
    team.delete("GitLabFeatureFlags", "ff");
    wait_until("the series to go", || !metrics().contains(&series));
}

#[test]
fn each_alert_links_to_its_remedy() {
    let alerts = read(repository(&format!("{OPERATOR_CHART}/files/alerts.yaml")));
    let manual = read(repository("docs/operations.md"));
    let names: Vec<_> = alerts
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(names.len() >= 6);
    for name in names {
        assert!(
            alerts.contains(&format!("operations.md#{}\n", name.to_lowercase()))
                && manual.contains(&format!("### {name}\n")),
            "{name}"
        );
    }
}
