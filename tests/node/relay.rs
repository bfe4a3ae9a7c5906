//! The examples of `glff relay`, with a shell in the application's place.

use crate::{node, node_alone, sync_and_wait};
use serde_json::{Value, json};
use testbed::gitlab::Fault;
use testbed::manifests::{documents, merged};
use testbed::{Team, eventually, items, read, repository, wait_until};

/// Prints the answer of each poll that differs from the last.
const APPLICATION: &str = r#"trap exit TERM; while :; do now=$(wget -qO- $UNLEASH_URL/client/features) || exit 3; [ "$now" = "$last" ] || echo "$now"; last=$now; usleep 300000; done"#;

/// Its resource is called `ff` here, as in the other tests.
fn apply_example(team: &Team, file: &str) {
    let text = read(repository(&format!("examples/unleash/{file}")));
    for mut object in documents(&text) {
        if object["kind"] == "GitLabFeatureFlags" {
            let path = format!(
                "/etc/flags/{}",
                object["metadata"]["name"].as_str().unwrap()
            );
            let inject = merged(object["spec"]["inject"].take(), json!({"mountPath": path}));
            team.flags("ff", json!({"inject": inject}), "Synced");
            continue;
        }
        for list in ["containers", "initContainers"] {
            let containers = object.pointer_mut(&format!("/spec/template/spec/{list}"));
            for container in containers
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
            {
                if container["name"] == "relay" {
                    container["image"] = "localhost/glff:test".into();
                } else {
                    container["image"] = "localhost/busybox:1".into();
                    container["command"] = json!(["/bin/sh", "-c", APPLICATION]);
                }
            }
        }
        if let Some(labels) = object.pointer_mut("/spec/template/metadata/labels") {
            labels["workload"] = "web".into();
        }
        team.kubectl("apply -f -", &object).ok();
    }
}

#[test]
fn a_toggle_a_percentage_and_a_pin_reach_an_application_through_its_sidecar() {
    let node = node_alone();
    let team = node.team();
    apply_example(&team, "sidecar.yaml");
    team.wait_until_available("Deployment", "shop");
    let pod = || team.pods("web").remove(0);
    let containers = || {
        ["initContainerStatuses", "containerStatuses"]
            .map(|list| pod()["status"][list][0]["containerID"].clone())
    };
    let before = containers();
    let log = format!(
        "logs {} -c shop --tail 1",
        pod()["metadata"]["name"].as_str().unwrap()
    );
    let sees = |part: &str| {
        wait_until(part, || {
            team.kubectl(&log, &Value::Null).stdout.contains(part)
        })
    };
    sees(r#""enabled":false"#);
    team.gitlab.set("new_ui", true);
    sees(r#""enabled":true"#);
    team.gitlab
        .set_strategy("other", "userWithId", json!({"userIds": "user-1"}));
    for share in ["10", "50"] {
        let parameters = json!({"rollout": share, "groupId": "default", "stickiness": "userId"});
        team.gitlab
            .set_strategy("new_ui", "flexibleRollout", parameters);
        sees(&format!(r#""rollout":"{share}""#));
    }
    sync_and_wait(&team).ok();

    team.gitlab.fail(Fault::Status(503));
    let pin = |value: bool| {
        let spec = json!({"flags": [{"name": "new_ui", "stage": "Beta"}], "gates": [{"name": "new_ui", "value": value}]});
        team.patch("GitLabFeatureFlags", "ff", json!({"spec": spec}));
        sees(&format!(
            r#""enabled":{value},"name":"new_ui","strategies":[{{"name":"default""#
        ));
        sees("user-1");
    };
    pin(false);
    node.without_operator(|| ());
    pin(true);
    assert_eq!(containers(), before);
}

#[test]
fn the_shared_relay_serves_those_who_have_its_instance_id() {
    let node = node();
    let team = node.team();
    team.apply(&json!({"kind": "Secret", "metadata": {"name": "unleash-relay"}, "stringData": {"instance-id": "ours"}}));
    apply_example(&team, "shared.yaml");
    team.wait_until_available("Deployment", "unleash-relay");
    team.gitlab.set("new_ui", true);
    sync_and_wait(&team).ok();
    // The node has no kube-proxy, so each of the Service's endpoints is asked.
    let slices = team
        .kubectl("get endpointslices -o json", &Value::Null)
        .ok();
    let slice = serde_json::from_str::<Value>(&slices).unwrap()["items"][0].take();
    assert_eq!(items(&slice["endpoints"]).len(), 2);
    for endpoint in items(&slice["endpoints"]) {
        let url = format!(
            "http://{}:{}/client/features",
            endpoint["addresses"][0].as_str().unwrap(),
            slice["ports"][0]["port"]
        );
        let ask = |id| {
            testbed::http()
                .build()
                .unwrap()
                .get(&url)
                .header("UNLEASH-INSTANCEID", id)
                .send()
                .unwrap()
        };
        assert_eq!(ask("theirs").status(), 401);
        eventually(
            || ask("ours").text().unwrap().contains(r#""enabled":true"#),
            true,
        );
    }
}
