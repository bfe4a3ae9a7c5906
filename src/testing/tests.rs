//! Every parser of ours, on arbitrary and on nearly valid input: no panic, an error that says what is allowed, and a
//! result that reads back the same.

use super::{merged, mutated, seeded};
use crate::api::names;
use crate::decide::inject::Cause;
use crate::decide::workloads::simulation::Simulation;
use crate::infra::listen::Address;
use crate::model::flags::version::Version;
use crate::model::spec::{address, duration, project::Project, syntax};
use crate::model::state::Revision;
use proptest::prelude::*;
use serde_json::json;
use testbed::manifests::deployment;

fn near(valid: &'static str) -> impl Strategy<Value = String> {
    let bytes = any::<Vec<u8>>().prop_map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let large_numbers = ("[0-9]{1,25}", any::<prop::sample::Index>()).prop_map(|(digits, at)| {
        let (head, tail) = valid.split_at(at.index(valid.len()));
        format!("{head}{digits}{tail}")
    });
    prop_oneof![3 => mutated(valid), 1 => large_numbers, 1 => bytes, 1 => ".{0,20}"]
}

#[track_caller]
fn clearly<T>(result: Result<T, impl ToString>) -> Option<T> {
    result
        .map_err(|error| {
            assert!(
                error.to_string().starts_with("must "),
                "{}",
                error.to_string()
            )
        })
        .ok()
}

const REVISIONS: &str = "a-secrets=44b92a756363852d@1000000/2328,b=pending";
const HISTORY: &str = r#"{"checksum":"44b92a756363852d","first":"44b92a756363852d","changedAt":"1970-01-01T00:16:40Z","since":"9999-12-30T00:00:00Z","changes":[{"from":"04b92a756363852d","keys":["FF_A"],"since":"1970-01-01T00:00:00Z"}]}"#;
const RECORD: &str = r#"{"a-secrets":{"changedAt":"9999-12-30T00:00:00Z","template":"44b92a756363852d","restarts":{"web":2}}}"#;
const TRIAL_STATE: &str = r#"{"openTrial":{"id":9000,"changes":{"FF_A":{"value":true,"previous":false}},"secrets":{"a-secrets":"44b92a756363852d"},"stage":"Rest","stageSince":"9999-12-30T00:00:00Z"},"controls":[{"workload":"w","time":"9999-12-30T00:00:00Z","hasFailed":true}],"acquittals":2,"trial":{"changes":{"FF_A":{"value":false,"previous":true}},"hasPassed":true},"rejected":[{"key":"FF_B","value":true,"workload":"w","message":"m","time":"9999-12-30T00:00:00Z"}]}"#;

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn durations(text in near("1h30m0.5s")) {
        clearly(duration::parse(&text));
        if let Some(span) = clearly(duration::parse_with_days(&text)) {
            prop_assert!(duration::parse_with_days(&duration::display(span)).is_ok_and(|again| again.abs_diff(span).as_secs() == 0));
        }
    }

    #[test]
    fn versions(text in near("v1.4.2-alpine")) {
        if let Some(version) = Version::of_label(&text) {
            prop_assert_eq!(Version::of_label(&version.to_string()), Some(version));
            prop_assert_eq!(Version::of_secret(&version.secret("a"), "a"), Some(version));
        }
    }

    #[test]
    fn scopes_patterns_and_paths(text in near("/review/eu_1")) {
        clearly(syntax::environment(&text));
        clearly(syntax::flag_pattern(&text));
        if let Some(path) = clearly(syntax::mount_path(&text)) {
            prop_assert_eq!(syntax::mount_path(&path), Ok(path));
        }
    }

    #[test]
    fn projects_and_addresses(text in prop_oneof![near("https://gitlab.example.com/team/app.git"), near("team/app"), near("[::1]:8443")]) {
        if let Some(project) = clearly(Project::parse(&text)) {
            prop_assert_eq!(Project::parse(&project.to_string()), Ok(project));
        }
        if let Some(address) = clearly(text.parse::<Address>()) {
            prop_assert_eq!(address.to_string().parse(), Ok(address));
        }
        if let Ok(url) = address::gitlab_url(&text, false, &[]) {
            prop_assert!(url.scheme() == "https" || address::is_loopback(&url));
            prop_assert!(url.username().is_empty() && url.password().is_none() && url.query().is_none());
            prop_assert_eq!(address::gitlab_url(url.as_str(), false, &[]), Ok(url));
        }
    }

    #[test]
    fn revisions_and_field_managers(revision in near("44b92a756363852d@1000/2328"), manager in near("glff-44b92a756363852d-restart")) {
        if let Some(revision) = Revision::parse(&revision) {
            prop_assert_eq!(Revision::parse(&revision.to_string()), Some(revision));
        }
        let cause = Cause::of(&manager);
        prop_assert!(cause == Cause::Apply || Cause::of(&cause.field_manager()) == cause);
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn our_annotations_on_workloads_and_secrets(
        lists in [near("a-secrets,a"), near("a-secrets"), near("AUTO,a-secrets")],
        revisions in near(REVISIONS),
        time in near("9999-12-30T22:00:00Z"),
        record in prop_oneof![near("44b92a756363852d 9999-12-30T22:00:00Z a-secrets"), near(RECORD)],
        history in near(HISTORY),
        guard in near(TRIAL_STATE),
    ) {
        let mut simulation = Simulation::default();
        let scene = &mut simulation.scene;
        scene.declare("a", json!({"reload": {"strategy": "Native", "onFailure": "Revert", "timeout": "20s", "soak": "5s"}}));
        scene.fill("a", "FF_A=false");
        let on_secret = json!({names::HISTORY: history, names::TRIAL_STATE: guard, names::ORPHANED_AT: time, names::PRIORITY: lists[0]});
        scene.patch_secret("a-secrets", json!({"metadata": {"annotations": on_secret}}));
        let on_template = json!({names::INJECT: lists[0], names::INJECTED: lists[1], names::CHECKSUM: revisions});
        let on_workload = json!({names::RELOAD_ADDED: lists[2], names::ASSUMED_REVISIONS: revisions, names::ROLLED_AT: time, names::HEALTHY_BEFORE: record});
        let odd = merged(deployment("web"), json!({"metadata": {"annotations": on_workload}, "spec": {"template": {"metadata": {"annotations": on_template}}}}));
        simulation.store(odd.clone());
        simulation.run_for(20);
        simulation.toggle("a", "FF_A=true");
        simulation.run_for(120);
        // Whatever they say, the toggle reaches every Pod or status says that it has not.
        let has_arrived = !simulation.pods.is_empty() && simulation.pods.iter().all(|pod| pod.has("FF_A=true"));
        prop_assert!(has_arrived || !simulation.behind("a").is_empty(), "{}", simulation.delivered("a"));
        let (scene, stored) = (&simulation.scene, simulation.scene.update(&odd, &odd));
        prop_assert_eq!(scene.update(&stored, &stored), stored);
    }
}
