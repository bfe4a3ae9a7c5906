use crate::api::names;
use crate::model::workload::KINDS;
use crate::testing::{Scene, merged};
use serde_json::{Value, json};
use testbed::manifests::{deployment, env_from, mounts, template, workload};
use testbed::{items, pairs};

fn scene(inject: Value) -> Scene {
    let mut scene = Scene::default();
    scene.declare(
        "a",
        json!({"inject": merged(json!({"as": "Files"}), inject)}),
    );
    scene.fill("a", "FF_A=false");
    scene
}

fn with_own_volume(path: &str, source: Value) -> Value {
    let container = json!({"name": "web", "volumeMounts": [{"name": "own", "mountPath": path}]});
    workload(
        "Deployment",
        "web",
        json!({"spec": {"containers": [container], "volumes": [merged(source, json!({"name": "own"}))]}}),
    )
}

fn pod_of(workload: &Value) -> Value {
    merged(
        template(workload).clone(),
        json!({"kind": "Pod", "metadata": {"ownerReferences": [{"kind": "ReplicaSet", "controller": true}]}}),
    )
}

#[test]
fn every_kind_gets_a_volume_and_nothing_that_would_restart_it() {
    let scene = scene(json!({}));
    for kind in &KINDS {
        let manifest = workload(
            kind.name,
            "web",
            json!({"spec": {"initContainers": [{"name": "init"}]}}),
        );
        let created = scene.create(&manifest);
        assert_eq!(
            mounts(&created),
            "/etc/flags/a=a-secrets-files | /etc/flags/a=a-secrets-files"
        );
        assert_eq!(env_from(&created), "own | ");
        assert!(
            ![names::CHECKSUM, "reloader"]
                .iter()
                .any(|key| created.to_string().contains(key))
        );
        assert_eq!(scene.create(&created), created);
        assert_eq!(scene.update(&manifest, &created), created, "{}", kind.name);
    }
}

#[test]
fn a_pod_gets_the_volume_once_in_either_mode() {
    for mode in ["Workload", "Pod"] {
        let scene = scene(
            json!({"mode": mode, "mountPath": "/flags", "containers": ["web"], "optional": true}),
        );
        let created = scene.create(&workload(
            "Deployment",
            "web",
            json!({"spec": {"initContainers": [{"name": "init"}]}}),
        ));
        assert_eq!(mounts(&created) == " | ", mode == "Pod");
        let pod = scene.create(&pod_of(&created));
        assert_eq!(mounts(&pod), "/flags=a-secrets-files | ");
        assert_eq!(pod["spec"]["volumes"][0]["secret"]["optional"], true);
    }
}

#[test]
fn a_pod_of_a_template_with_variables_does_not_get_files_too() {
    let mut scene = scene(json!({"as": "Env"}));
    let created = scene.create(&deployment("web"));
    scene.declare("a", json!({"inject": {"as": "Files"}}));
    scene.fill("a", "FF_A=false");
    assert_eq!(scene.create(&pod_of(&created)), pod_of(&created));
}

#[test]
fn a_path_that_is_taken_draws_a_warning_and_is_left_alone() {
    let mut scene = scene(json!({}));
    let taken = with_own_volume("/etc/flags/a/", json!({"emptyDir": {}}));
    let (created, warnings) = scene.review(&taken, None, "kubectl");
    assert_eq!(created, taken);
    assert!(
        warnings.concat().contains("spec.inject.mountPath"),
        "{warnings:?}"
    );

    let first = scene.create(&deployment("web"));
    scene.declare(
        "0",
        json!({"inject": {"as": "Files", "mountPath": "/etc/flags/a"}}),
    );
    scene.fill("0", "FF_A=true");
    let (updated, warnings) = scene.review(&first, Some(&first), "kubectl");
    assert_eq!((updated, warnings.len()), (first, 1));
}

#[test]
fn a_mount_that_the_user_wrote_is_theirs() {
    let own = with_own_volume(
        "/mine",
        json!({"secret": {"secretName": "a-secrets-files"}}),
    );
    assert_eq!(scene(json!({})).create(&own), own);
}

#[test]
fn a_replace_puts_our_volume_back_where_it_stood() {
    let scene = scene(json!({}));
    let manifest = with_own_volume("/data", json!({"emptyDir": {}}));
    let mut stored = scene.create(&manifest);
    // This order follows from a merge that added the user's volume after ours.
    for list in [
        "/spec/template/spec/volumes",
        "/spec/template/spec/containers/0/volumeMounts",
    ] {
        stored
            .pointer_mut(list)
            .unwrap()
            .as_array_mut()
            .unwrap()
            .reverse();
    }
    assert_eq!(scene.update(&stored, &stored), stored);
    assert_eq!(scene.update(&manifest, &stored), stored);
    let opted_out = merged(
        stored.clone(),
        json!({"spec": {"template": {"metadata": {"annotations": {names::INJECT: "false"}}}}}),
    );
    let left = scene.update(&opted_out, &stored);
    assert_eq!(template(&left)["spec"], template(&manifest)["spec"]);
    assert_eq!(items(&template(&stored)["spec"]["volumes"]).len(), 2);
}

/// Returns what a client sends, merged into the stored object. Without `drops_whole_fields` it is a server-side apply.
fn three_way(
    before: &Value,
    after: &Value,
    stored: &Value,
    field: &str,
    drops_whole_fields: bool,
) -> Value {
    let key = match field {
        "containers" | "volumes" => "name",
        "volumeMounts" => "mountPath",
        _ => "",
    };
    let recurse = |before: &Value, after: &Value, stored: &Value, field: &str| {
        three_way(before, after, stored, field, drops_whole_fields)
    };
    match stored {
        _ if before.is_null() && after.is_null() => stored.clone(),
        _ if after.is_null() && drops_whole_fields => Value::Null,
        Value::Array(all) if !key.is_empty() => {
            let find = |list: &Value, item: &Value| {
                items(list)
                    .iter()
                    .find(|other| other[key] == item[key])
                    .cloned()
                    .unwrap_or_default()
            };
            let wanted = items(after)
                .iter()
                .map(|item| recurse(&find(before, item), item, &find(stored, item), ""));
            let others = all
                .iter()
                .filter(|item| find(before, item).is_null() && find(after, item).is_null());
            wanted.chain(others.cloned()).collect()
        }
        Value::Object(all) => {
            let names = all
                .keys()
                .chain(after.as_object().into_iter().flat_map(|after| after.keys()));
            let fields = names.map(|name| {
                (
                    name.clone(),
                    recurse(&before[name], &after[name], &stored[name], name),
                )
            });
            Value::Object(
                fields
                    .filter(|(_, value)| !value.is_null() && *value != json!([]))
                    .collect(),
            )
        }
        _ => after.clone(),
    }
}

#[test]
fn whatever_a_deploy_leaves_of_our_volume_the_result_is_whole_and_the_users_part_is_as_written() {
    let scene = scene(json!({"mountPath": "/etc/flags/ff"}));
    for seed in 0..400 {
        let [before, after] =
            pairs::pair(seed).map(|template| workload("Deployment", "web", template));
        let stored = scene.create(&before);
        let merges = [true, false]
            .map(|drops_whole_fields| three_way(&before, &after, &stored, "", drops_whole_fields));
        for sent in merges.iter().chain([&after]) {
            let admitted = scene.update(sent, &stored);
            let spec = &template(&admitted)["spec"];
            pairs::assert_whole(spec);
            assert_eq!(
                pairs::users_part(spec),
                pairs::users_part(&template(&after)["spec"]),
                "{seed}"
            );
            assert_eq!(scene.update(&admitted, &stored), admitted, "{seed}");
        }
    }
}

#[test]
fn a_mount_of_format_version_2_stays_as_it_is_and_leaves_nothing_in_one_that_takes_its_place() {
    let scene = scene(json!({}));
    let manifest = with_own_volume("/data", json!({"emptyDir": {}}));
    let mut stored = scene.create(&manifest);
    let mounts = "/spec/template/spec/containers/0/volumeMounts";
    stored.pointer_mut(mounts).unwrap()[1]["readOnly"] = true.into();
    assert_eq!(scene.update(&manifest, &stored), stored);
    let mut beside_a_clash = stored.clone();
    beside_a_clash.pointer_mut(mounts).unwrap()[0]["mountPath"] = "/etc/flags/a/cache".into();
    assert_eq!(
        scene.update(&beside_a_clash, &beside_a_clash),
        beside_a_clash
    );

    for is_read_only in [false, true] {
        let mut after = with_own_volume("/etc/flags/a", json!({"emptyDir": {}}));
        if is_read_only {
            after.pointer_mut(mounts).unwrap()[0]["readOnly"] = true.into();
        }
        let sent = three_way(&manifest, &after, &stored, "", true);
        let sent = merged(
            sent,
            json!({"metadata": {"annotations": {names::LAST_APPLIED: after.to_string()}}}),
        );
        assert_eq!(
            template(&scene.update(&sent, &stored))["spec"],
            template(&after)["spec"]
        );
    }
}

#[test]
fn ours_goes_behind_a_volume_and_a_mount_that_a_merge_has_added_after_it() {
    let scene = scene(json!({}));
    let stored = scene.create(&deployment("web"));
    let wanted = scene.create(&with_own_volume("/data", json!({"emptyDir": {}})));
    let mut sent = wanted.clone();
    for list in ["volumes", "containers/0/volumeMounts"] {
        let list = sent
            .pointer_mut(&format!("/spec/template/spec/{list}"))
            .unwrap();
        list.as_array_mut().unwrap().reverse();
    }
    assert_eq!(scene.update(&sent, &stored), wanted);
}

#[test]
fn a_pods_own_token_is_no_obstacle() {
    let scene = scene(json!({"mode": "Pod", "mountPath": "/var/run/secrets"}));
    let mut pod = pod_of(&scene.create(&deployment("web")));
    pod["spec"]["containers"][0]["volumeMounts"] = json!([{"name": "kube-api-access-x", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount"}]);
    assert_eq!(
        mounts(&scene.create(&pod)),
        "/var/run/secrets=a-secrets-files"
    );
}

#[test]
fn a_stored_path_that_the_system_needs_reaches_no_further_workload_and_leaves_none() {
    for mode in ["Workload", "Pod"] {
        let mut scene = scene(json!({"mode": mode}));
        let earlier = scene.create(&deployment("web")).to_string();
        let earlier = earlier.replace("/etc/flags/a", "/run/secrets");
        let earlier: Value = serde_json::from_str(&earlier).unwrap();
        let inject = json!({"as": "Files", "mode": mode, "mountPath": "/run/secrets"});
        scene.declare("a", json!({"inject": inject}));
        scene.fill("a", "FF_A=false");
        let warning = scene.resources["a"]["status"]["warnings"][0].to_string();
        testbed::assert_has(&warning, &["spec.inject.mountPath", "no further workload"]);

        let (created, warnings) = scene.review(&deployment("web"), None, "kubectl");
        assert_eq!(created, deployment("web"), "{mode}");
        testbed::assert_has(&warnings[0], &["serviceaccount", "spec.inject.mountPath"]);
        assert_eq!(mounts(&scene.create(&pod_of(&created))), "");

        assert_eq!(scene.update(&deployment("web"), &earlier), earlier);
        assert_eq!(
            mounts(&scene.create(&pod_of(&earlier))),
            "/run/secrets=a-secrets-files"
        );
    }
}

#[test]
fn the_later_pods_of_a_job_that_came_before_its_resource_get_the_files() {
    let naming = json!({"metadata": {"annotations": {names::INJECT: "a"}}});
    let job = Scene::default().create(&workload("Job", "migrate", naming));
    let owners = json!([{"kind": "Job", "name": "migrate", "controller": true}]);
    let pod = merged(
        pod_of(&job),
        json!({"metadata": {"ownerReferences": owners}}),
    );
    let scene = scene(json!({"podSelector": null}));
    let created = scene.create(&pod);
    assert_eq!(mounts(&created), "/etc/flags/a=a-secrets-files");
    assert_eq!(scene.create(&created), created);
}
