//! There is one production set-up, wherever it is written down.

use crate::charts::{APPLICATION_CHART, OPERATOR_CHART, render};
use serde_json::{Value, json};
use testbed::manifests::{documents, merged};
use testbed::{read, repository};

fn production_values(chart: &str) -> Value {
    documents(&read(repository(chart).join("values-production.yaml"))).remove(0)
}

fn spec_in(yaml: &str, kind: &str) -> Value {
    let mut all = documents(yaml).into_iter();
    all.find(|object| object["kind"] == kind).unwrap()["spec"].take()
}

/// The manifest of a shell line that applies a here-document.
fn applied_in(text: &str, end: &str) -> String {
    let (_, rest) = text.split_once(&format!("apply -f - <<{end}\n")).unwrap();
    rest.split(end).next().unwrap().into()
}

#[test]
fn the_readme_the_notes_and_the_examples_have_the_charts_production_values() {
    let operator = production_values(OPERATOR_CHART);
    assert_eq!(
        spec_in(
            &render(OPERATOR_CHART, &operator).ok(),
            "ClusterGitLabStore"
        ),
        spec_in(
            &read(repository("examples/stores.yaml")),
            "ClusterGitLabStore"
        )
    );

    // The chart names its Secret, and selects by Helm's labels.
    let settings = |yaml: &str| {
        let own = json!({"inject": null, "targetSecretName": null, "storeRef": {"kind": null}});
        merged(spec_in(yaml, "GitLabFeatureFlags"), own)
    };
    let expected = settings(&render(APPLICATION_CHART, &production_values(APPLICATION_CHART)).ok());
    assert_eq!(expected["filter"]["omitDisabled"], true);
    let notes = read(repository(OPERATOR_CHART).join("templates/NOTES.txt"));
    let store = operator["clusterStores"][0]["name"].as_str().unwrap();
    let notes = notes.replace("{{ (first .Values.clusterStores).name }}", store);
    let (readme, example) = (
        read(repository("README.md")),
        read(repository("examples/portal.yaml")),
    );
    for manifest in [
        &applied_in(&readme, "EOF"),
        &applied_in(&notes, "END"),
        &example,
    ] {
        assert_eq!(settings(manifest), expected, "{manifest}");
    }
    for text in [readme, notes, example] {
        testbed::assert_has(&text, &["gitlab-feature-flags.icvr.xyz/canary"]);
    }
}
