//! Whole deliveries, with Kubernetes' controllers and Pods that start at once: what one costs beside other Pods, and how long a trial takes.

use crate::fixtures::{self, in_parallel, review};
use crate::machine::CpuMeter;
use crate::report::{Report, Samples};
use crate::sibling;
use serde_json::{Value, json};
use std::time::{Duration, Instant};
use testbed::gitlab::{PROJECT, event};
use testbed::manifests::{deployment, env_from, merged, template};
use testbed::{Cluster, Operator, Team, wait_for};

const OWN_PODS: usize = 3;
const OTHER_PODS: usize = 2000;
const TOGGLES: usize = 7;
const WORKLOADS: [&str; 4] = ["a", "b", "c", "d"];
/// The default.
const SOAK: Duration = Duration::from_secs(30);

pub fn measure(report: &mut Report) {
    let cluster = &Cluster::installed();
    cluster.proxy();
    let operator = serve(cluster);
    trials(cluster, &operator, report);
    undo(cluster, &operator, report);
    beside_other_pods(cluster, &operator, report);
}

fn running<'a>(cluster: &'a Cluster, reload: Value, workloads: &[&str]) -> Team<'a> {
    let team = Team::new(cluster);
    team.flags(
        "ff",
        json!({"refreshInterval": "24h", "reload": reload}),
        "Synced",
    );
    for name in workloads {
        team.run(&merged(
            deployment(name),
            json!({"spec": {"replicas": OWN_PODS}}),
        ));
    }
    // A Pod counts as working after five seconds.
    std::thread::sleep(Duration::from_secs(8));
    team
}

/// Returns once Delivered is True for it.
fn toggle(team: &Team, operator: &Operator, on: bool) {
    team.gitlab.set("new_ui", on);
    assert_eq!(operator.hook(&team.name, event(PROJECT)), 202);
    wait_until_delivered(team, on);
}

fn wait_until_delivered(team: &Team, on: bool) {
    wait_for("the delivery", 300, || {
        let status = team.status("ff");
        (status["flags"][0]["value"] == on && status["conditions"][1]["status"] == "True")
            .then_some(())
    });
}

pub fn serve(cluster: &Cluster) -> Operator {
    let (operator, _) = fixtures::serve(cluster, cluster.client(sibling("glff")));
    cluster.wait_for_webhook();
    operator
}

/// Returns the operator's CPU in ms, and the kB that it got from the API server, during `work`.
pub fn cost(cluster: &Cluster, operator: &Operator, work: impl FnOnce()) -> [f64; 2] {
    let (meter, before) = (
        CpuMeter::start(operator.process.id()),
        cluster.proxy().bytes(),
    );
    work();
    let bytes = cluster.proxy().bytes() - before;
    [meter.used().as_secs_f64() * 1e3, bytes as f64 / 1e3]
}

/// Toggles two teams in turn, and returns the CPU for each team's toggles, and then the bytes.
pub fn toggle_costs(teams: &[Team; 2], operator: &Operator, toggles: usize) -> [[Samples; 2]; 2] {
    let [mut cpu, mut bytes] = <[[Samples; 2]; 2]>::default();
    for n in 0..toggles {
        for (at, team) in teams.iter().enumerate() {
            let [ms, kilobytes] = cost(team.cluster, operator, || {
                toggle(team, operator, n % 2 == 0)
            });
            cpu[at].0.push(ms);
            bytes[at].0.push(kilobytes);
        }
    }
    [cpu, bytes]
}

fn trials(cluster: &Cluster, operator: &Operator, report: &mut Report) {
    eprintln!("Trials");
    let ratio = || {
        let team = running(cluster, json!({"onFailure": "Revert"}), &WORKLOADS);
        cluster.api.keep_starting_pods(&team.name);
        let start = Instant::now();
        toggle(&team, operator, true);
        let ours = start.elapsed();

        let start = Instant::now();
        let restart =
            json!({"spec": {"template": {"metadata": {"annotations": {"restarted": "now"}}}}});
        for stage in [&WORKLOADS[..1], &WORKLOADS[1..]] {
            stage
                .iter()
                .for_each(|name| drop(team.patch("Deployment", name, restart.clone())));
            stage.iter().for_each(|name| team.finish_rollout(name));
        }
        ours.as_secs_f64() / (start.elapsed() + 2 * SOAK).as_secs_f64()
    };
    let ratios = std::thread::scope(|scope| {
        [(); 3]
            .map(|()| scope.spawn(ratio))
            .map(|run| run.join().unwrap())
    });
    report.figure(
        "A change under Revert through four workloads, against its rollouts and soaks",
        Samples(ratios.into()),
        " ×",
    );
}

/// Times each way of switching a flag off, until Delivered is True for it.
fn undo(cluster: &Cluster, operator: &Operator, report: &mut Report) {
    eprintln!("An undo and a pin");
    let team = running(
        cluster,
        json!({"onFailure": "Revert", "soak": "5s"}),
        &WORKLOADS,
    );
    cluster.api.keep_starting_pods(&team.name);
    let glff = |line: &str| {
        testbed::run(
            cluster
                .client(sibling("glff"))
                .args(line.split(' '))
                .args(["-n", &team.name]),
            "",
        )
        .ok()
    };
    let time = |switch_off: &dyn Fn()| {
        let start = Instant::now();
        switch_off();
        wait_until_delivered(&team, false);
        start.elapsed().as_secs_f64()
    };
    let (mut undos, mut pins) = (Samples::default(), Samples::default());
    for _ in 0..3 {
        toggle(&team, operator, true);
        pins.0.push(time(&|| drop(glff("pin new_ui=false"))));
        glff("unpin new_ui");
        wait_until_delivered(&team, true);
        undos.0.push(time(&|| toggle(&team, operator, false)));
    }
    report.figure(
        "An undo through four workloads, against a pin",
        undos.over(&pins),
        " ×",
    );
    report.note(&format!("The undo took {undos} s, and the pin {pins} s."));
}

fn beside_other_pods(cluster: &Cluster, operator: &Operator, report: &mut Report) {
    eprintln!("A toggle beside other Pods");
    let teams = [(); 2].map(|()| running(cluster, json!({}), &["web"]));
    let pod = template(&fixtures::object_in(
        &review("create").replace("portal", "other"),
    ))
    .clone();
    in_parallel(OTHER_PODS, |n| {
        let pod = merged(
            pod.clone(),
            json!({"metadata": {"name": format!("other-{n}")}}),
        );
        cluster
            .api
            .start_pod(&cluster.api.post(&teams[1].path("Pod", ""), &pod).unwrap());
    });
    teams
        .iter()
        .for_each(|team| cluster.api.keep_starting_pods(&team.name));
    let other = teams[1].get("Pod", "other-0");
    assert!(!env_from(&other).contains("secrets"), "it uses the Secret");
    let [cpu, bytes] = toggle_costs(&teams, operator, TOGGLES);
    report.figure(
        "CPU for a toggle beside 2,000 other Pods, against none",
        cpu[1].over(&cpu[0]),
        " ×",
    );
    report.figure(
        "Bytes from the API server for it",
        bytes[1].over(&bytes[0]),
        " ×",
    );
    report.note(&format!(
        "Alone, that toggle took {} ms of CPU and {} kB.",
        cpu[0], bytes[0]
    ));
}
