//! One small cluster: idle memory, CPU for a review, and the time added to a create.

use crate::fixtures::{self, NAMESPACE, review};
use crate::load::{Endpoint, cpu_for_an_answer};
use crate::machine::{pinned, resident};
use crate::peers::{self, Edit, Peer};
use crate::report::{self, Report, Samples};
use crate::{Options, sibling};
use serde_json::{Value, json};
use std::time::Instant;
use testbed::manifests::{merged, template};
use testbed::{Api, Cluster, OPERATOR, Operator, eventually, items, repository, tools};

const RESOURCES: usize = 20;
const CREATES_A_ROUND: usize = 400;
const FOREIGN_SECRETS: usize = 10_000;
/// In the order of every list of servers here.
const SERVERS: [&str; 4] = ["floor", "glff", "controller-runtime", "kopf"];

pub fn measure(options: &Options, report: &mut Report) {
    let controller_runtime = tools::go_program("benches/controller-runtime", "-s -w");
    let kopf = peers::kopf();
    let cluster = &Cluster::installed();
    cluster.stop_controllers();
    let (operator, glff) = fixtures::serve(cluster, pinned(sibling("glff"), cluster));
    // Straight to glff, as to the peers, and not through the stand-in for its Service.
    cluster.edit_webhooks(|webhook| {
        webhook["clientConfig"]["service"]["port"] = glff.port.into();
        let others = items(&webhook["namespaceSelector"]["matchExpressions"])
            .iter()
            .cloned();
        webhook["namespaceSelector"]["matchExpressions"] = others
            .chain([json!({"key": peers::LABEL, "operator": "DoesNotExist"})])
            .collect();
    });
    let _gitlab = fixtures::add_store(cluster, 1);
    fixtures::add_namespace(cluster, NAMESPACE, json!({}));
    for app in (1..RESOURCES)
        .map(|n| format!("app-{n}"))
        .chain(["portal".into()])
    {
        testbed::wait_until("the webhook", || {
            cluster
                .api
                .apply(NAMESPACE, &fixtures::resource(&app, 1))
                .is_ok()
        });
    }
    eventually(|| fixtures::synced(&operator), RESOURCES);

    let edit = Edit::by(&glff, &review("create"));
    let [floor, go, python] = [
        &mut pinned(sibling("floor"), cluster),
        &mut pinned(controller_runtime, cluster),
        // Python would otherwise leave its bytecode in the checkout.
        pinned(kopf, cluster)
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .args(["run", "--standalone", "--all-namespaces", "--quiet"])
            .arg(repository("benches/kopf/webhook.py")),
    ]
    .map(|command| Peer::start(command, &edit));
    for (name, peer) in [
        (SERVERS[0], &floor),
        (SERVERS[2], &go),
        (SERVERS[3], &python),
    ] {
        for review in ["create", "update"].map(review) {
            testbed::wait_until(name, || peer.endpoint.ask(&review).is_some());
            assert_eq!(
                Edit::by(&peer.endpoint, &review).result,
                Edit::by(&glff, &review).result,
                "{name} makes another edit"
            );
        }
        peer.register(cluster, name);
    }
    if has_policies(cluster) {
        peers::register_policy(cluster, "policy", &edit);
    }

    let servers = [
        (&floor.endpoint, floor.process.id()),
        (&glff, operator.process.id()),
        (&go.endpoint, go.process.id()),
        (&python.endpoint, python.process.id()),
    ];
    let idle = servers.map(|(_, process)| resident(process));
    report.compare(
        "Resident memory, idle (MiB)",
        &idle.map(|one| Samples(vec![one])),
    );
    report.figure("Resident memory, idle", Samples(vec![idle[1]]), " MiB");
    cpu(options, &servers, report);
    added_time(options, cluster, &edit, report);
    foreign_secrets(cluster, &operator, report);
}

/// An older API server has no mutating policies.
fn has_policies(cluster: &Cluster) -> bool {
    !cluster
        .api
        .get(&Api::path("MutatingAdmissionPolicy", "", ""))
        .is_null()
}

fn cpu(options: &Options, servers: &[(&Endpoint, u32); 4], report: &mut Report) {
    let reviews = [
        review("create"),
        review("update"),
        fixtures::with_many_settings(&review("create")),
    ];
    let large = fixtures::ten_times(&review("create"));
    let mut costs = <[[Samples; 4]; 3]>::default();
    let mut large_cost = Samples::default();
    let loads: Vec<_> = reviews
        .iter()
        .flat_map(|review| servers.map(|server| (server, review)))
        .chain([(servers[1], &large)])
        .collect();
    for round in 1..=options.rounds {
        eprintln!("CPU, round {round}");
        let measured = cpu_for_an_answer(&loads, |((endpoint, process), review), span| {
            endpoint.saturate(*process, review, span)
        });
        let all = costs.iter_mut().flatten().chain([&mut large_cost]);
        for (samples, cost) in all.zip(measured) {
            samples.0.push(cost);
        }
    }
    for (name, costs) in ["create", "update", "create with many settings"]
        .iter()
        .zip(&costs)
    {
        report.compare(&format!("CPU for a Deployment {name} (µs)"), costs);
        report.figure(
            &format!("CPU for a Deployment {name}, against the floor"),
            costs[1].over(&costs[0]),
            " ×",
        );
    }
    report.figure(
        "CPU for a review ten times the size",
        large_cost.over(&costs[0][1]),
        " ×",
    );
    let ratios: Vec<_> = SERVERS
        .into_iter()
        .zip(&costs[0])
        .map(|(name, cost)| (name, cost.over(&costs[0][0]).median()))
        .collect();
    std::fs::write(
        options
            .chart
            .clone()
            .unwrap_or_else(|| sibling("performance.svg")),
        report::chart(&ratios),
    )
    .unwrap();
}

fn added_time(options: &Options, cluster: &Cluster, edit: &Edit, report: &mut Report) {
    peers::selector(cluster, "none");
    let deployment = merged(
        fixtures::object_in(&review("create")),
        json!({"metadata": {"namespace": null}}),
    );
    let create = |namespace: &str| {
        cluster.api.post(
            &(Api::path("Deployment", namespace, "") + "?dryRun=All"),
            &deployment,
        )
    };
    let namespaces = [SERVERS[0], NAMESPACE, SERVERS[2], SERVERS[3], "policy"];
    let namespaces = &namespaces[..4 + usize::from(has_policies(cluster))];
    let effect = |object: &Value| {
        (
            template(object).clone(),
            object["metadata"]["annotations"].clone(),
        )
    };
    for namespace in namespaces {
        eventually(
            || {
                create(namespace)
                    .map(|created| effect(&created))
                    .map_err(|refusal| refusal.message)
            },
            Ok(effect(&edit.result)),
        );
    }

    let mut added = Vec::from_iter(namespaces.iter().map(|_| Samples::default()));
    for round in 1..=options.rounds {
        eprintln!("Added time, round {round}");
        let mut times: Vec<_> = namespaces
            .iter()
            .copied()
            .chain(["none"])
            .map(|namespace| (namespace, Samples::default()))
            .collect();
        for _ in 0..CREATES_A_ROUND {
            // Whoever follows a slow server finds the caches cold, so no one always does.
            let mut order: Vec<_> = times.iter_mut().collect();
            fastrand::shuffle(&mut order);
            for (namespace, samples) in order {
                let start = Instant::now();
                create(namespace).unwrap();
                samples.0.push(start.elapsed().as_secs_f64() * 1e3);
            }
        }
        for (added, (_, time)) in added.iter_mut().zip(&times) {
            added
                .0
                .push(time.median() - times[namespaces.len()].1.median());
        }
    }
    report.compare("Time added to a dry-run create (ms)", &added);
    report.figure(
        "Time added to a dry-run create, against the floor's",
        added[1].over(&added[0]),
        " ×",
    );
}

fn foreign_secrets(cluster: &Cluster, operator: &Operator, report: &mut Report) {
    eprintln!("Secrets that are not ours");
    let before = resident(operator.process.id());
    fixtures::in_parallel(FOREIGN_SECRETS, |n| {
        let secret = json!({"metadata": {"name": format!("foreign-{n}")}, "stringData": {"key": "x".repeat(2048)}});
        cluster
            .api
            .post(
                &Api::path("Secret", [NAMESPACE, OPERATOR][n % 2], ""),
                &secret,
            )
            .unwrap();
    });

    report.figure(
        "Growth from 10,000 Secrets that are not ours",
        Samples(vec![resident(operator.process.id()) - before]),
        " MiB",
    );
}
