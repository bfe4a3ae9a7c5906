//! What the watch of Pods costs: as a rollout grows, while nothing moves, and with many Pods or namespaces.

use crate::fixtures::{self, in_parallel, review, settled, synced};
use crate::machine::own_memory;
use crate::report::{Report, Samples};
use crate::rollouts::{cost, serve, toggle_costs};
use serde_json::{Value, json};
use std::time::Duration;
use testbed::gitlab::{PROJECT, event};
use testbed::manifests::{deployment, merged, template};
use testbed::{Api, Cluster, Operator, Team, wait_for};

const WORKLOADS: [usize; 2] = [20, 200];
const TOGGLES: usize = 3;
const CHURNING_PODS: usize = 300;
const QUIET_TIME: Duration = Duration::from_secs(30);
const WATCHED_PODS: usize = 10_000;
const REPLICAS: usize = 10;
const NAMESPACES: usize = 1000;

fn requests(cluster: &Cluster) -> usize {
    let calls = cluster
        .proxy()
        .calls(|call| !call.is_watch() && !call.path.contains("/leases"));
    calls.len()
}

pub fn rollouts(report: &mut Report) {
    eprintln!("A toggle through 20 and 200 workloads");
    let cluster = &Cluster::installed();
    cluster.proxy();
    let operator = &serve(cluster);
    let running = |count: usize| {
        let team = Team::new(cluster);
        let spec = json!({"refreshInterval": "24h", "reload": {"strategy": "Native", "minInterval": "0s"}});
        team.flags("ff", spec, "Synced");
        // A team that begins with no workload is the one whose Pods never start.
        if count > 0 {
            cluster.api.keep_starting_pods(&team.name);
        }
        in_parallel(count, |n| {
            drop(team.apply(&deployment(&format!("web-{n}"))))
        });
        team
    };
    let teams = WORKLOADS.map(running);
    for team in &teams {
        wait_for("the first Pods", 90, || {
            let is_running = |pod: &Value| pod["status"]["phase"] == "Running";
            let (pods, wanted) = (team.list("Pod"), team.list("Deployment").len());
            (pods.iter().filter(|pod| is_running(pod)).count() == wanted).then_some(())
        });
    }
    // A Pod counts as working after five seconds.
    std::thread::sleep(Duration::from_secs(8));
    let [cpu, bytes] = toggle_costs(&teams, operator, TOGGLES);
    report.figure(
        "CPU for a toggle through 200 workloads, against 20",
        cpu[1].over(&cpu[0]),
        " ×",
    );
    report.figure(
        "Bytes from the API server for that toggle",
        bytes[1].over(&bytes[0]),
        " ×",
    );
    report.note(&format!(
        "Through 200 workloads, it took {} ms of CPU and {} kB.",
        cpu[1], bytes[1]
    ));

    // Nothing starts this team's Pods, so its rollout hangs.
    let hanging = running(0);
    hanging.run(&deployment("web"));
    std::thread::sleep(Duration::from_secs(8));
    hanging.gitlab.set("new_ui", true);
    assert_eq!(operator.hook(&hanging.name, event(PROJECT)), 202);
    std::thread::sleep(Duration::from_secs(10));
    let before = requests(cluster);
    let [_, quiet] = cost(cluster, operator, || std::thread::sleep(QUIET_TIME));
    assert_eq!(
        hanging.status("ff")["conditions"][1]["reason"],
        "InProgress"
    );
    let count = (requests(cluster) - before) as f64;
    report.figure(
        "Requests in 30 s of a rollout that hangs",
        Samples(vec![count]),
        "",
    );

    fixtures::add_namespace(cluster, "churn", json!({}));
    let pod = merged(
        template(&deployment("web")).clone(),
        json!({"metadata": {"generateName": "web-"}}),
    );
    let before = requests(cluster);
    let [_, churning] = cost(cluster, operator, || {
        let start = std::time::Instant::now();
        in_parallel(CHURNING_PODS, |_| {
            let created = wait_for("a Pod", 30, || {
                cluster.api.post(&Api::path("Pod", "churn", ""), &pod).ok()
            });
            cluster.api.start_pod(&created);
            cluster.api.delete(&Api::path(
                "Pod",
                "churn",
                created["metadata"]["name"].as_str().unwrap(),
            ));
        });
        std::thread::sleep(QUIET_TIME.saturating_sub(start.elapsed()));
    });
    let count = (requests(cluster) - before) as f64;
    report.figure(
        "Requests for 300 Pods that come and go where no resource is",
        Samples(vec![count]),
        "",
    );
    report.note(&format!("The API server sent {churning:.0} kB in those 30 s, and {quiet:.0} kB in 30 s without them."));
}

/// Starts a leader and a follower, and returns the MiB of each and the leader's connections to the API server.
fn start_and_weigh(cluster: &Cluster, resources: usize) -> ([f64; 2], usize) {
    let leader = serve(cluster);
    wait_for("the sync", 600, || {
        std::thread::sleep(Duration::from_secs(1));
        (synced(&leader) == resources).then_some(())
    });
    let follower = serve(cluster);
    std::thread::sleep(Duration::from_secs(5));
    let replicas = [leader, follower];
    replicas.iter().for_each(|replica| _ = settled(replica));
    let memory = replicas
        .each_ref()
        .map(|replica| own_memory(replica.process.id()));
    let connections = connections(cluster, replicas[0].process.id());
    replicas.into_iter().rev().for_each(Operator::stop);
    (memory, connections)
}

fn connections(cluster: &Cluster, process: u32) -> usize {
    let port: u16 = cluster
        .api
        .server
        .rsplit(':')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    let files = std::fs::read_dir(format!("/proc/{process}/fd")).unwrap();
    let files: Vec<_> = files
        .filter_map(|file| std::fs::read_link(file.ok()?.path()).ok())
        .collect();
    let is_to_the_api_server = |line: &&str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        fields[2].ends_with(&format!(":{port:04X}"))
            && files.contains(&format!("socket:[{}]", fields[9]).into())
    };
    testbed::read("/proc/net/tcp")
        .lines()
        .skip(1)
        .filter(is_to_the_api_server)
        .count()
}

pub fn memory(report: &mut Report) {
    eprintln!("Many Pods, and many namespaces");
    let cluster = &Cluster::installed();
    fixtures::add_namespace(cluster, fixtures::NAMESPACE, json!({}));
    let accounts = Api::path("ServiceAccount", fixtures::NAMESPACE, "default");
    wait_for("the ServiceAccount", 30, || {
        cluster.api.get(&accounts).is_object().then_some(())
    });
    cluster.stop_controllers();
    // Resources are stored while no operator runs.
    cluster.edit_webhooks(|webhook| webhook["failurePolicy"] = "Ignore".into());
    let _gitlab = fixtures::add_store(cluster, 1);
    let add_resource = |namespace: &str| {
        let path = Api::path("GitLabFeatureFlags", namespace, "");
        cluster
            .api
            .post(&path, &fixtures::resource("portal", 1))
            .unwrap();
    };
    add_resource(fixtures::NAMESPACE);
    let (with_none, _) = start_and_weigh(cluster, 1);

    // The operator has to inject the Pods, and they have to be Pods of watched workloads, as most are.
    let operator = serve(cluster);
    let path = |kind| Api::path(kind, fixtures::NAMESPACE, "");
    let mut workloads = Vec::new();
    for n in 0..WATCHED_PODS / REPLICAS {
        let own = json!({"metadata": {"name": format!("web-{n}")}, "spec": {"template": {"metadata": {"labels": {"shard": n.to_string()}}}}});
        let manifest = merged(fixtures::object_in(&review("create")), own);
        workloads.push(cluster.api.post(&path("Deployment"), &manifest).unwrap());
    }
    operator.stop();
    let (without_pods, _) = start_and_weigh(cluster, 1);
    cluster.edit_webhooks(|webhook| webhook["rules"] = json!([]));
    in_parallel(WATCHED_PODS, |n| {
        let workload = &workloads[n / REPLICAS];
        let replica_set = format!("{}-hash", workload["metadata"]["name"].as_str().unwrap());
        let owner = json!({"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": replica_set, "uid": workload["metadata"]["uid"], "controller": true});
        let metadata = json!({"generateName": format!("{replica_set}-"), "labels": {"pod-template-hash": "hash"}, "ownerReferences": [owner]});
        let pod = merged(template(workload).clone(), json!({"metadata": metadata}));
        cluster
            .api
            .start_pod(&cluster.api.post(&path("Pod"), &pod).unwrap());
    });
    let (with_pods, _) = start_and_weigh(cluster, 1);
    for (at, replica) in ["the leader", "a follower"].into_iter().enumerate() {
        let added = Samples(vec![with_pods[at] - without_pods[at]]);
        report.figure(
            &format!("Memory that 10,000 Pods add to {replica}"),
            added,
            " MiB",
        );
    }

    in_parallel(NAMESPACES, |n| {
        fixtures::add_namespace(cluster, &format!("team-{n}-dev"), json!({}));
        add_resource(&format!("team-{n}-dev"));
    });
    let (in_many, connections) = start_and_weigh(cluster, 1 + NAMESPACES);
    let [leader, follower] = [0, 1].map(|at| in_many[at] - with_pods[at]);
    report.figure(
        "Memory that 1,000 namespaces with a resource add to the leader",
        Samples(vec![leader]),
        " MiB",
    );
    report.note(&format!(
        "They add {follower:.1} MiB to a follower, and the leader then has {connections} connections to the API server. With one resource it has {:.1} MiB of its own.",
        with_none[0]
    ));
}

/// Measures an operator with `--namespaces`, whose namespaces each have a resource and a Deployment.
pub fn listed_namespaces(report: &mut Report) {
    eprintln!("Rights in chosen namespaces only");
    for count in [1, 10, 100] {
        let namespaces = testbed::team_namespaces(count);
        let cluster = &Cluster::installed_for(&namespaces);
        cluster.stop_controllers();
        let operator = serve(cluster);
        let _gitlab = fixtures::add_store(cluster, 1);
        in_parallel(count, |n| {
            let path = |kind| Api::path(kind, &namespaces[n], "");
            cluster
                .api
                .post(
                    &path("GitLabFeatureFlags"),
                    &fixtures::resource("portal", 1),
                )
                .unwrap();
            cluster
                .api
                .post(&path("Deployment"), &deployment("web"))
                .unwrap();
        });
        operator.stop();
        let ([leader, follower], connections) = start_and_weigh(cluster, count);
        let start = || {
            let begun = std::time::Instant::now();
            let operator = serve(cluster);
            let time = begun.elapsed().as_secs_f64();
            operator.stop();
            time
        };
        let times = Samples((0..3).map(|_| start()).collect());
        report.note(&format!(
            "With {count} namespaces, the leader has {leader:.1} MiB of its own and {connections} connections, and a follower {follower:.1} MiB. A replica is ready after {times} s."
        ));
    }
}
