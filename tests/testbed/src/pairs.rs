//! Seeded pairs of Pod specs, as before and after a deploy, whose volumes and mounts come near `/etc/flags/ff`.

use crate::items;
use serde_json::{Value, json};

const PATHS: [&str; 6] = [
    "/data",
    "/cache",
    "/etc",
    "/etc/flags",
    "/etc/flags/ff",
    "/etc/flags/ff/app.yaml",
];

pub fn pair(seed: u64) -> [Value; 2] {
    let mut random = fastrand::Rng::with_seed(seed);
    [(); 2].map(|()| template(&mut random))
}

fn template(random: &mut fastrand::Rng) -> Value {
    let all = [
        json!({"name": "scratch", "emptyDir": {}}),
        json!({"name": "config", "configMap": {"name": "own"}}),
    ];
    let volumes: Vec<_> = all.into_iter().filter(|_| random.bool()).collect();
    let names: Vec<_> = ["web", "proxy"]
        .into_iter()
        .filter(|name| *name == "web" || random.u8(..3) == 0)
        .collect();
    let container = |name| {
        let mut mounts = Vec::new();
        for path in PATHS {
            if let Some(volume) = random.choice(&volumes).filter(|_| random.u8(..5) == 0) {
                let sub_path = path.ends_with(".yaml").then_some("app.yaml");
                mounts.push(without_nulls(json!({"name": volume["name"], "mountPath": path, "subPath": sub_path, "readOnly": random.bool().then_some(true)})));
            }
        }
        let env_from = random
            .bool()
            .then(|| json!([{"configMapRef": {"name": "own"}}]));
        without_nulls(
            json!({"name": name, "image": "registry.example.com/web:1", "envFrom": env_from, "volumeMounts": (!mounts.is_empty()).then_some(mounts)}),
        )
    };
    let containers: Vec<_> = names.into_iter().map(container).collect();
    let mut spec =
        json!({"containers": containers, "volumes": (!volumes.is_empty()).then_some(volumes)});
    // Helm's templates often leave a bare `volumes:`.
    if random.bool() {
        spec = without_nulls(spec);
    }
    json!({"metadata": without_nulls(json!({"annotations": random.bool().then(|| json!({"note": "own"}))})), "spec": spec})
}

fn without_nulls(mut object: Value) -> Value {
    object
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null() && *value != json!([]));
    object
}

fn is_ours(item: &Value) -> bool {
    item["name"].as_str().unwrap().starts_with("glff-")
}

/// The volumes and containers of a Pod spec as its user knows them. The order of volumes and mounts means nothing.
pub fn users_part(spec: &Value) -> Value {
    let own = |list: &Value| {
        let mut own: Vec<_> = items(list)
            .iter()
            .filter(|item| !is_ours(item))
            .cloned()
            .collect();
        own.sort_by_key(Value::to_string);
        own
    };
    let container = |one: &Value| json!({"name": one["name"], "envFrom": one["envFrom"], "volumeMounts": own(&one["volumeMounts"])});
    json!({"volumes": own(&spec["volumes"]), "containers": own(&items(&spec["containers"]).iter().map(container).collect())})
}

/// Our volume is there just if it is mounted, and each container has it unless one of its own mounts is in the way.
#[track_caller]
pub fn assert_whole(spec: &Value) {
    let mut mounted = 0;
    for container in items(&spec["containers"]) {
        let (ours, own): (Vec<_>, Vec<_>) = items(&container["volumeMounts"])
            .iter()
            .partition(|mount| is_ours(mount));
        let at = |path: &str| own.iter().find(|mount| mount["mountPath"] == path);
        let around = at("/etc/flags").or(at("/etc"));
        let is_blocked = at(PATHS[4]).or(at(PATHS[5])).is_some()
            || around.is_some_and(|mount| mount["name"] == "scratch" && mount["readOnly"] == true);
        assert_eq!(ours.len(), usize::from(!is_blocked), "{spec}");
        mounted += ours.len();
    }
    assert_eq!(
        items(&spec["volumes"])
            .iter()
            .filter(|volume| is_ours(volume))
            .count(),
        mounted.min(1),
        "{spec}"
    );
}
