use super::review::Request;
use crate::api::{Outcome, Reason, names};
use crate::decide::secrets::FlagSource;
use crate::testing::{Scene, merged, mutated, seeded};
use proptest::prelude::*;
use serde_json::{Value, json};
use testbed::manifests::{
    deployment, env_from, reloader_patch, template, template_pointer, workload,
};

/// Returns a scene that has the resource `a`, already synced.
fn scene(spec: Value) -> Scene {
    let mut scene = Scene::default();
    scene.declare("a", spec);
    scene.fill("a", "FF_A=false");
    scene
}

fn with_template(object: &Value, patch: Value) -> Value {
    merged(object.clone(), json!({"spec": {"template": patch}}))
}

fn annotated(annotations: Value) -> Value {
    json!({"metadata": {"annotations": annotations}})
}

fn pod_of(workload: &Value) -> Value {
    let owner = json!([{"kind": "ReplicaSet", "controller": true}]);
    merged(
        template(workload).clone(),
        json!({"kind": "Pod", "metadata": {"ownerReferences": owner}}),
    )
}

fn with_sidecar(mut object: Value) -> Value {
    let pointer = format!(
        "{}/spec/containers",
        template_pointer(object["kind"].as_str().unwrap())
    );
    object
        .pointer_mut(&pointer)
        .unwrap()
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "sidecar"}));
    object
}

/// These annotations are in users' templates. If one changes, an upgrade rolls every workload.
#[test]
fn the_stored_marks_keep_their_form() {
    let injected = scene(json!({})).create(&deployment("web"));
    let on_template = json!({
        "gitlab-feature-flags.icvr.xyz/injected": "a-secrets",
        "gitlab-feature-flags.icvr.xyz/checksum": "a-secrets=44b92a756363852d",
    });
    assert_eq!(template(&injected)["metadata"]["annotations"], on_template);
    let on_workload = json!({"reloader.stakater.com/auto": "true", "gitlab-feature-flags.icvr.xyz/reload-added": "AUTO"});
    assert_eq!(injected["metadata"]["annotations"], on_workload);
    assert_eq!(
        template(&injected)["spec"]["containers"][0]["envFrom"][1],
        json!({"secretRef": {"name": "a-secrets"}})
    );
}

#[test]
fn each_kind_gets_what_the_table_says() {
    for kind in &crate::model::workload::KINDS {
        let scene = scene(json!({}));
        let plain = workload(kind.name, "web", json!({}));
        let created = scene.create(&plain);
        let updated = scene.update(&plain, &plain);
        let restarts = ["Deployment", "StatefulSet", "DaemonSet"].contains(&kind.name);
        assert_eq!(env_from(&created), "own,a-secrets", "{}", kind.name);
        assert_eq!(
            [names::RELOADER_AUTO, names::CHECKSUM].map(|key| created.to_string().contains(key)),
            [restarts, restarts || kind.name == "Rollout"]
        );
        assert_eq!(
            updated == plain,
            ["Job", "Pod"].contains(&kind.name),
            "{}",
            kind.name
        );
    }
}

#[test]
fn secrets_go_in_by_priority_then_name_and_only_where_asked() {
    let mut scene = scene(json!({"inject": {"priority": 5}}));
    scene.declare(
        "c",
        json!({"inject": {"optional": true, "containers": ["init"]}}),
    );
    scene.declare("b", json!({}));
    scene.declare("unselective", json!({"inject": null}));
    let injected = scene.create(&workload(
        "Deployment",
        "web",
        json!({"spec": {"initContainers": [{"name": "init"}]}}),
    ));
    assert_eq!(
        env_from(&injected),
        "own,b-secrets,a-secrets | b-secrets,c-secrets,a-secrets"
    );
    assert_eq!(
        template(&injected)["spec"]["initContainers"][0]["envFrom"][1]["secretRef"]["optional"],
        true
    );
}

#[test]
fn only_what_is_new_and_uncontrolled_waits_for_a_secret() {
    let mut scene = Scene::default();
    let plain = deployment("web");
    scene.declare("a", json!({}));
    let found = [
        scene.create(&plain),
        scene.create(&workload("Pod", "web", json!({}))),
        scene.update(&plain, &plain),
        scene.create(&pod_of(&plain)),
    ];
    assert_eq!(
        found.each_ref().map(env_from),
        ["own,a-secrets", "own,a-secrets", "own", "own"]
    );
}

#[test]
fn the_annotation_names_resources_or_opts_out() {
    let scene = scene(json!({"inject": null}));
    let ask = |value: &str| {
        scene.review(
            &workload(
                "Deployment",
                "web",
                annotated(json!({names::INJECT: value})),
            ),
            None,
            "",
        )
    };
    assert_eq!(env_from(&ask("a").0), "own,a-secrets");
    let (injected, warnings) = ask("later, a, Not/A/Name");
    assert_eq!(
        (env_from(&injected).as_str(), warnings.len()),
        ("own,a-secrets,later-secrets", 2)
    );
    assert!(warnings[0].contains("wait for Secret later-secrets"));

    let (misplaced, warnings) = scene.review(
        &merged(deployment("web"), annotated(json!({names::INJECT: "a"}))),
        None,
        "",
    );
    assert!(env_from(&misplaced) == "own" && warnings[0].contains("move it to the Pod template"));

    let scene = self::scene(json!({}));
    let opted_out = annotated(json!({names::INJECT: "false"}));
    let injected = scene.create(&deployment("web"));
    assert_eq!(
        scene.update(&with_template(&injected, opted_out.clone()), &injected),
        with_template(&deployment("web"), opted_out)
    );
}

#[test]
fn a_resource_in_conflict_or_not_allowed_injects_nothing_new() {
    for reason in ["SecretConflict", "NotAllowed"] {
        let mut scene = scene(json!({}));
        let injected = scene.create(&deployment("web"));
        let object = crate::testing::resource_json("a", json!({"inject": {"podSelector": {}}}));
        let object = merged(
            object,
            json!({"status": {"conditions": [{"type": "Ready", "reason": reason}]}}),
        );
        scene.namespace.resources.insert(
            "a".into(),
            crate::testing::resource_from(&scene.operator, &object),
        );
        assert_eq!(scene.create(&deployment("web")), deployment("web"));
        assert_eq!(scene.update(&deployment("web"), &injected), injected);
    }
}

#[test]
fn the_users_own_entry_is_neither_doubled_nor_removed() {
    let scene = scene(json!({}));
    let own = |source: Value| {
        with_sidecar(workload(
            "Deployment",
            "web",
            json!({"spec": {"containers": [{"name": "web", "envFrom": [source]}]}}),
        ))
    };
    let manifest = own(json!({"secretRef": {"name": "a-secrets"}}));
    assert_eq!(env_from(&scene.create(&manifest)), "a-secrets | ");
    assert_eq!(
        env_from(&scene.create(&own(
            json!({"prefix": "X_", "secretRef": {"name": "a-secrets"}})
        ))),
        "a-secrets,a-secrets | a-secrets"
    );

    let relabel = |object: &Value| {
        env_from(&scene.update(
            &with_template(object, json!({"metadata": {"labels": {"app": "other"}}})),
            object,
        ))
    };
    assert_eq!(relabel(&scene.create(&manifest)), "a-secrets | ");
    let written_later = annotated(
        json!({"kubectl.kubernetes.io/last-applied-configuration": manifest.to_string()}),
    );
    assert_eq!(
        relabel(&merged(
            scene.create(&with_sidecar(deployment("web"))),
            written_later
        )),
        "own,a-secrets | "
    );
}

#[test]
fn a_sidecar_gets_the_secret_only_where_the_pod_itself_was_injected() {
    let scene = scene(json!({}));
    assert_eq!(
        env_from(&scene.create(&with_sidecar(pod_of(&scene.create(&deployment("web")))))),
        "own,a-secrets | "
    );
    assert_eq!(
        env_from(&scene.create(&with_sidecar(scene.create(&pod_of(&deployment("web")))))),
        "own,a-secrets | a-secrets"
    );
}

#[test]
fn pod_mode_leaves_env_from_to_the_pods_and_keeps_the_priorities() {
    let mut scene = scene(json!({"inject": {"mode": "Pod"}}));
    let injected = scene.create(&deployment("web"));
    assert_eq!(
        (
            env_from(&injected).as_str(),
            &injected["metadata"]["annotations"][names::RELOADER_LIST]
        ),
        ("own", &json!("a-secrets"))
    );
    assert_eq!(
        env_from(&Scene::default().create(&pod_of(&injected))),
        "own,a-secrets"
    );
    scene.declare("higher", json!({"inject": {"priority": 1}}));
    assert_eq!(
        env_from(&scene.create(&pod_of(&scene.create(&deployment("web"))))),
        "own,a-secrets,higher-secrets"
    );
}

#[test]
fn reloaders_keys_are_added_at_the_users_level_and_only_if_needed() {
    let auto = names::RELOADER_AUTO;
    let list = names::RELOADER_LIST;
    let search = "reloader.stakater.com/search";
    let scene = scene(json!({"targetSecretName": "a.b"}));
    for (keys, expected) in [
        (json!({auto: "true"}), None),
        (json!({auto: "false"}), None),
        (json!({list: "x, y"}), Some(r"x, y,a\.b")),
        (json!({list: "a.b"}), Some("a.b")),
        (json!({search: "true"}), Some(r"a\.b")),
    ] {
        let on_workload = scene.create(&merged(deployment("web"), annotated(keys.clone())));
        assert_eq!(
            on_workload["metadata"]["annotations"][list].as_str(),
            expected,
            "{keys}"
        );
        assert_eq!(on_workload["metadata"]["annotations"][auto], keys[auto]);
        let on_template = scene.create(&workload("Deployment", "web", annotated(keys.clone())));
        assert_eq!(
            template(&on_template)["metadata"]["annotations"][list].as_str(),
            expected,
            "{keys}"
        );
        assert!(on_template["metadata"]["annotations"].is_null());
    }
    for (strategy, checksum) in [("Native", true), ("None", false)] {
        let injected = self::scene(json!({"reload": {"strategy": strategy}}))
            .create(&deployment("web"))
            .to_string();
        assert_eq!(
            (
                injected.contains("reloader"),
                injected.contains(names::CHECKSUM)
            ),
            (false, checksum)
        );
    }
}

#[test]
fn the_checksum_moves_only_with_a_template_that_changes_anyway() {
    let mut scene = scene(json!({}));
    let injected = scene.create(&deployment("web"));
    scene.fill("a", "FF_A=true");
    assert_eq!(scene.update(&injected, &injected), injected);
    assert_eq!(
        scene.update(&deployment("web"), &injected),
        injected,
        "a replace"
    );
    let change = json!({"spec": {"hostname": "other"}});
    assert_eq!(
        scene.update(&with_template(&injected, change.clone()), &injected),
        scene.create(&with_template(&deployment("web"), change))
    );
}

#[test]
fn reloaders_hash_is_believed_over_a_cache_that_is_behind() {
    let behind = scene(json!({}));
    let mut current = scene(json!({}));
    current.fill("a", "FF_A=true");
    let injected = behind.create(&deployment("web"));
    let variables = &reloader_patch("a-secrets", "FF_A=true")["spec"]["template"]["spec"]["containers"]
        [0]["env"];
    let mut by_variable = injected.clone();
    by_variable["spec"]["template"]["spec"]["containers"][0]["env"] = variables.clone();
    let source = json!({"name": "a-secrets", "hash": variables[0]["value"]}).to_string();
    let by_annotation = with_template(
        &injected,
        annotated(json!({"reloader.stakater.com/last-reloaded-from": source})),
    );
    let observed = |object: &Value| {
        template(object)["metadata"]["annotations"][names::CHECKSUM]
            .as_str()
            .unwrap()
            .split('@')
            .next()
            .map(String::from)
    };
    for reloaded in [by_variable, by_annotation] {
        assert_eq!(
            observed(&behind.update(&reloaded, &injected)),
            observed(&current.create(&deployment("web")))
        );
    }
}

#[test]
fn applying_a_rollout_again_keeps_its_checksum_although_argo_has_filled_in_defaults() {
    let mut scene = Scene::default();
    scene.declare("a", json!({}));
    scene.fill("a", "FF_A=true");
    let written = scene.create(&workload("Rollout", "web", json!({})));
    let mut stored = written.clone();
    stored["spec"]["template"]["metadata"]["creationTimestamp"] = Value::Null;
    stored["spec"]["template"]["spec"]["containers"][0]["resources"] = json!({});
    scene.fill("a", "FF_A=false");
    assert_eq!(scene.update(&written, &stored), written);
}

#[test]
fn an_undo_that_changes_nothing_draws_a_warning() {
    let mut scene = scene(json!({}));
    let earlier = scene.create(&deployment("web"));
    scene.fill("a", "FF_A=true");
    let stored = scene.create(&deployment("web"));
    let (admitted, warnings) = scene.review(&earlier, Some(&stored), "kubectl");
    assert!(
        admitted == stored && warnings[0].contains("--to-revision"),
        "{warnings:?}"
    );
    assert_eq!(
        scene.review(&deployment("web"), Some(&stored), "kubectl").1,
        [""; 0]
    );
}

#[test]
fn a_replica_with_an_empty_cache_keeps_what_was_added() {
    let injected = scene(json!({})).create(&deployment("web"));
    let change = json!({"spec": {"hostname": "other"}});
    assert_eq!(
        Scene::default().update(
            &with_template(&deployment("web"), change.clone()),
            &injected
        ),
        with_template(&injected, change)
    );
    assert_eq!(
        Scene::default()
            .review(&injected, Some(&injected), "glff-0123456789abcdef")
            .0,
        injected
    );
}

#[test]
fn the_version_label_picks_the_secret() {
    let versions = json!([{"since": "1.4", "stage": "Alpha"}, {"since": "2", "stage": "GA"}]);
    let scene =
        scene(json!({"targetSecretName": "ff", "flags": [{"name": "ab", "versions": versions}]}));
    let newest = scene.create(&deployment("web"));
    for (label, secret) in [
        ("1.3.9", "ff-v0-0-0"),
        ("v1.4", "ff-v1-4-0"),
        ("2.1.0-alpine", "ff-v2-0-0"),
        ("latest", "ff"),
    ] {
        let relabelled = with_template(
            &newest,
            json!({"metadata": {"labels": {names::VERSION_LABEL: label}}}),
        );
        assert_eq!(
            env_from(&scene.update(&relabelled, &newest)),
            format!("own,{secret}")
        );
    }
}

#[test]
fn an_env_that_hides_a_flag_draws_a_warning() {
    let env =
        json!([{"name": "FF_A", "value": "true"}, {"name": "FF_NOT_A_FLAG", "value": "true"}]);
    let object = workload(
        "Deployment",
        "web",
        json!({"spec": {"containers": [{"name": "web", "env": env}]}}),
    );
    assert_eq!(
        scene(json!({})).review(&object, None, "").1,
        ["env FF_A of container web hides the flag of that name; to force a value, use `glff pin`"]
    );
}

#[test]
fn what_another_controller_owns_and_mirror_pods_are_left_alone() {
    for (kind, owner) in [
        ("Deployment", "Database"),
        ("Job", "Backup"),
        ("Pod", "Node"),
    ] {
        let owned = merged(
            workload(kind, "web", json!({})),
            json!({"metadata": {"ownerReferences": [{"kind": owner, "controller": true}]}}),
        );
        assert_eq!(scene(json!({})).create(&owned), owned);
    }
}

fn any_workload() -> impl Strategy<Value = Value> {
    let one_of = |values: Vec<Value>| prop::sample::select(values);
    let sources = one_of(vec![
        Value::Null,
        json!([{"configMapRef": {"name": "own"}, "future": 1}]),
        json!([{"secretRef": {"name": "own", "optional": true}}, {"secretRef": {"name": "b-secrets"}}]),
    ]);
    let containers = |prefix: &'static str, least| {
        let container = move |(at, sources)| {
            merged(
                json!({"name": format!("{prefix}{at}"), "restartPolicy": "Always", "env": null}),
                json!({"envFrom": sources}),
            )
        };
        prop::collection::vec(sources.clone(), least..3).prop_map(move |all| {
            all.into_iter()
                .enumerate()
                .map(container)
                .collect::<Value>()
        })
    };
    let annotations = || {
        one_of(vec![
            Value::Null,
            json!({"a/b~c": "\"é\n"}),
            json!({names::RELOADER_LIST: "x, y"}),
            json!({names::RELOADER_AUTO: "true"}),
        ])
    };
    let kind = prop::sample::select(
        crate::model::workload::KINDS
            .each_ref()
            .map(|kind| kind.name)
            .to_vec(),
    );
    (kind, containers("c", 1), containers("i", 0), annotations(), annotations()).prop_map(
        |(kind, containers, init, inner, outer)| {
            let spec = json!({"containers": containers, "initContainers": init, "future": {"field": [null, 1.5]}});
            merged(
                workload(
                    kind,
                    "web",
                    merged(annotated(json!({})), json!({"metadata": {"annotations": inner}, "spec": spec})),
                ),
                json!({"metadata": {"annotations": outer}}),
            )
        },
    )
}

/// Returns true if `outer` has every field of `inner`, and every item in its place. A string may have more at its end.
fn contains(outer: &Value, inner: &Value) -> bool {
    match inner {
        Value::Object(fields) => fields
            .iter()
            .all(|(key, value)| contains(&outer[key], value)),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .all(|(at, item)| contains(&outer[at], item)),
        Value::String(text) => outer
            .as_str()
            .is_some_and(|outer| outer == text || outer.starts_with(&format!("{text},"))),
        scalar => outer == scalar,
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_users_fields_survive_and_a_second_pass_is_empty(object in any_workload(), in_pods: bool, only_first: bool) {
        let mut scene = scene(json!({}));
        let inject = json!({"mode": in_pods.then_some("Pod"), "containers": only_first.then_some(["c0"]), "priority": -1});
        scene.declare("b", json!({"inject": inject}));
        let injected = scene.create(&object);
        prop_assert!(env_from(&injected).split(" | ").all(|names| names.ends_with("a-secrets")));
        prop_assert!(contains(&injected, &object), "{injected}");
        prop_assert_eq!(&scene.create(&injected), &injected);
        prop_assert_eq!(&scene.update(&injected, &injected), &injected);
        if !["Job", "Pod"].contains(&object["kind"].as_str().unwrap()) {
            prop_assert_eq!(&scene.update(&object, &injected), &injected);
        }
    }

    #[test]
    fn a_mutated_review_gets_an_error_or_a_patch_that_applies(body in mutated(&testbed::read(testbed::repository("tests/reviews/deployment-update.json")))) {
        if let (Ok(request), Ok(mut review)) = (Request::parse(&body), serde_json::from_str::<Value>(&body)) {
            let mutation = super::mutate(&request, &body, scene(json!({})).snapshot());
            prop_assert!(mutation.patch.apply(&mut review["request"]["object"]).is_ok());
        }
    }
}

#[test]
fn every_key_of_reloaders_counts_as_the_users_own() {
    let scene = scene(json!({}));
    let list = Some("a-secrets");
    for (key, value, listed) in [
        ("configmap.reloader.stakater.com/reload", "settings", list),
        ("configmap.reloader.stakater.com/auto", "true", list),
        (
            "configmaps.exclude.reloader.stakater.com/reload",
            "big",
            list,
        ),
        (
            "secretproviderclass.reloader.stakater.com/auto",
            "true",
            list,
        ),
        (
            "secrets.exclude.reloader.stakater.com/reload",
            "other",
            list,
        ),
        (
            "secrets.exclude.reloader.stakater.com/reload",
            "other, a-secrets",
            None,
        ),
        ("reloader.stakater.com/ignore", "true", None),
    ] {
        let own = annotated(json!({key: value}));
        for manifest in [
            merged(deployment("web"), own.clone()),
            with_template(&deployment("web"), own),
        ] {
            let annotations = &scene.create(&manifest)["metadata"]["annotations"];
            assert_eq!(annotations[names::RELOADER_LIST].as_str(), listed, "{key}");
            assert!(annotations[names::RELOADER_AUTO].is_null(), "{key}");
        }
    }
}

#[test]
fn a_replace_that_drops_only_what_reloader_wrote_changes_nothing() {
    let mut scene = scene(json!({}));
    let own = json!({"name": "OWN", "value": "1"});
    let manifest = |env: Value| {
        with_template(
            &deployment("web"),
            json!({"spec": {"containers": [{"name": "web", "env": env}]}}),
        )
    };
    let created = scene.create(&manifest(json!([own])));
    scene.fill("a", "FF_A=true");
    let variable = &reloader_patch("a-secrets", "FF_A=true")["spec"]["template"]["spec"]["containers"]
        [0]["env"][0];
    let mut by_variables = created.clone();
    by_variables["spec"]["template"]["spec"]["containers"][0]["env"] =
        json!([variable, own, {"name": "STAKATER_OWN_CONFIGMAP", "value": "1"}]);
    let by_annotation = with_template(
        &created,
        annotated(json!({"reloader.stakater.com/last-reloaded-from": "{}"})),
    );
    for reloaded in [by_variables, by_annotation] {
        let stored = scene.update(&reloaded, &created);
        assert_eq!(
            template(&scene.update(&manifest(json!([own])), &stored)),
            template(&stored)
        );
        let changed = scene.update(&manifest(json!([{"name": "OWN", "value": "2"}])), &stored);
        assert!(
            !changed.to_string().contains("STAKATER")
                && !changed.to_string().contains("last-reloaded")
        );
    }
}

#[test]
fn an_entry_that_came_with_an_export_from_another_namespace_draws_a_warning() {
    let exported = scene(json!({})).create(&deployment("web"));
    let mut other_activity = Scene::default();
    other_activity.declare("b", json!({}));
    other_activity.fill("b", "FF_A=true");
    let (_, warnings) = other_activity.review(&exported, None, "kubectl");
    assert!(
        warnings
            .concat()
            .contains("Secret a-secrets, which no resource"),
        "{warnings:?}"
    );
}

#[test]
fn only_a_hook_that_cannot_wait_for_its_resource_gets_an_optional_entry() {
    for (key, phases, is_optional) in [
        ("helm.sh/hook", "post-install, pre-upgrade", true),
        ("helm.sh/hook", "post-delete", true),
        ("helm.sh/hook", "post-install", false),
        ("argocd.argoproj.io/hook", "PreSync", true),
        ("argocd.argoproj.io/hook", "PostSync", false),
    ] {
        for kind in ["Job", "Pod"] {
            let hook = merged(
                workload(kind, "hook", annotated(json!({names::INJECT: "a"}))),
                annotated(json!({key: phases})),
            );
            let optional = |scene: Scene| {
                scene
                    .create(&hook)
                    .to_string()
                    .contains(r#""optional":true"#)
            };
            assert_eq!(
                [optional(Scene::default()), optional(scene(json!({})))],
                [is_optional, false],
                "{phases}"
            );
        }
    }
}

/// The deploy that would mend the resource comes after its hook.
#[test]
fn a_hook_before_the_resources_gets_what_the_running_application_has() {
    let hook = merged(
        workload("Job", "hook", json!({})),
        annotated(json!({"helm.sh/hook": "pre-upgrade"})),
    );
    let mut never_synced = Scene::default();
    never_synced.declare("a", json!({}));
    let (admitted, warnings) = never_synced.review(&hook, None, "");
    assert!(admitted.to_string().contains(r#""optional":true"#));
    assert!(warnings.concat().contains("runs without flags"));

    let mut mistyped = scene(json!({}));
    mistyped.declare("a", json!({"gitlabProjectId": 9001}));
    assert_eq!(env_from(&mistyped.create(&hook)), "own,a-secrets");
    assert_eq!(env_from(&mistyped.create(&deployment("web"))), "own");
}

#[test]
fn a_hook_waits_for_a_secret_that_needs_only_gitlabs_answer() {
    for (phase, store, reason, is_optional) in [
        (
            "pre-upgrade",
            "ClusterGitLabStore",
            Reason::GitLabUnavailable,
            false,
        ),
        (
            "pre-upgrade",
            "ClusterGitLabStore",
            Reason::RateLimited,
            false,
        ),
        (
            "pre-upgrade",
            "ClusterGitLabStore",
            Reason::ProjectNotFound,
            true,
        ),
        (
            "pre-upgrade",
            "GitLabStore",
            Reason::GitLabUnavailable,
            true,
        ),
        (
            "pre-delete",
            "ClusterGitLabStore",
            Reason::GitLabUnavailable,
            true,
        ),
    ] {
        let mut scene = Scene::default();
        scene.declare("a", json!({"storeRef": {"kind": store}}));
        let down = FlagSource::LastKnown { cold_start: true };
        scene.sync("a", down, Outcome::failed(reason, ""));
        let hook = merged(
            workload("Job", "hook", json!({})),
            annotated(json!({"helm.sh/hook": phase})),
        );
        let admitted = scene.create(&hook);
        assert_eq!(env_from(&admitted), "own,a-secrets");
        let has_optional_entry = admitted.to_string().contains(r#""optional":true"#);
        assert_eq!(has_optional_entry, is_optional, "{phase} {store} {reason}");
    }
}
