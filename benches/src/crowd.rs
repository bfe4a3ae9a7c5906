//! One namespace with many resources and Deployments: does the cost follow the change, or the namespace?

use crate::fixtures::{self, HOOK_TOKEN, NAMESPACE, in_parallel, review, settled, synced};
use crate::machine::{self, CpuMeter, peak_resident};
use crate::report::{Report, Samples};
use crate::sibling;
use serde_json::{Value, json};
use std::process::Command;
use std::time::{Duration, Instant};
use testbed::manifests::{merged, template};
use testbed::{Api, Cluster, GitLab, OPERATOR, Operator, Scratch, run, wait_for, wait_until};

const TOGGLES: usize = 9;
const LARGE_DEPLOYMENTS: usize = 250;

pub fn measure(report: &mut Report) {
    check(report);
    let small = Crowd::filled(100);
    let large = Crowd::filled(1000);
    report.figure(
        "CPU to fill a namespace, 1,000 pairs against 100",
        Samples(vec![large.cpu_to_fill / small.cpu_to_fill]),
        " ×",
    );
    let [few, many] = toggles([&small, &large]);
    report.figure("CPU for one toggle there", many.over(&few), " ×");
    report.note(&format!(
        "Filling took {:.2} s of CPU for 1,000 pairs, and one toggle there {many} ms.",
        large.cpu_to_fill
    ));
    drop(small);

    let usual = Crowd::filled(20);
    reviews([&usual, &large], report);
    let requests = usual.requests_in_a_minute_of(|| large.toggle_for_all(report));
    report.figure(
        "Requests to the API server in a settled minute, watches and the Lease aside",
        Samples(vec![requests as f64]),
        "",
    );
    drop(large);
    usual.large_deployments(report);
}

fn app(n: usize) -> String {
    format!("application-{n}")
}

fn deployment(n: usize) -> Value {
    merged(
        fixtures::object_in(&review("create").replace("portal", &app(n))),
        json!({"metadata": {"namespace": null}, "spec": {"replicas": 1}}),
    )
}

/// Each resource has a project and a Deployment of its own, with one Pod.
struct Crowd {
    operator: Operator,
    endpoint: crate::load::Endpoint,
    gitlab: GitLab,
    cluster: Cluster,
    pairs: usize,
    cpu_to_fill: f64,
}

impl Crowd {
    fn filled(pairs: usize) -> Self {
        eprintln!("A namespace of {pairs} pairs");
        let cluster = Cluster::installed();
        cluster.api.keep_starting_pods(NAMESPACE);
        let gitlab = fixtures::add_store(&cluster, pairs + 1);
        fixtures::add_namespace(&cluster, NAMESPACE, json!({}));
        let (operator, endpoint) =
            fixtures::serve(&cluster, machine::pinned(sibling("glff"), &cluster));
        cluster.wait_for_webhook();
        settled(&operator);
        let meter = CpuMeter::start(operator.process.id());
        let create = |kind, object: Value| {
            wait_until("the API server", || {
                cluster
                    .api
                    .post(&Api::path(kind, NAMESPACE, ""), &object)
                    .is_ok()
            })
        };
        let spec = json!({"spec": {"refreshInterval": "24h", "reload": {"strategy": "Native"}}});
        in_parallel(pairs, |n| {
            create(
                "GitLabFeatureFlags",
                merged(fixtures::resource(&app(n), 1 + n), spec.clone()),
            )
        });
        in_parallel(pairs, |n| create("Deployment", deployment(n)));
        for n in 0..pairs {
            let path = Api::path("Deployment", NAMESPACE, &app(n));
            wait_for("the Pods", 300, || {
                (cluster.api.get(&path)["status"]["availableReplicas"] == 1).then_some(())
            });
        }
        settled(&operator);
        let cpu_to_fill = meter.used().as_secs_f64();
        assert_eq!(synced(&operator), pairs);
        Self {
            operator,
            endpoint,
            gitlab,
            cluster,
            pairs,
            cpu_to_fill,
        }
    }

    fn push(&self, project: usize) {
        self.gitlab.project(project as u64, |project| {
            project.set("feature_flag_0", true)
        });
        assert_eq!(
            self.operator
                .hook(HOOK_TOKEN, testbed::gitlab::event(project as u64)),
            202
        );
    }

    /// In milliseconds.
    fn cpu_for_a_toggle(&self, n: usize) -> f64 {
        let stored = || {
            template(
                &self
                    .cluster
                    .api
                    .get(&Api::path("Deployment", NAMESPACE, &app(n))),
            )
            .clone()
        };
        let before = stored();
        let meter = CpuMeter::start(self.operator.process.id());
        self.push(1 + n);
        wait_until("the rollout", || stored() != before);
        let resource = Api::path("GitLabFeatureFlags", NAMESPACE, &app(n));
        wait_until("the delivery", || {
            self.cluster.api.get(&resource)["status"]["conditions"][1]["status"] == "True"
        });
        settled(&self.operator);
        meter.used().as_secs_f64() * 1e3
    }

    /// One more resource selects every Deployment.
    fn toggle_for_all(&self, report: &mut Report) {
        eprintln!("One toggle for {} workloads", self.pairs);
        // A thousand rollouts would measure the controllers.
        self.cluster.stop_controllers();
        let api = &self.cluster.api;
        let collection = Api::path("Deployment", NAMESPACE, "");
        let until_all_have_changed = |change: &dyn Fn()| {
            let changes = api.watch(&collection);
            let start = Instant::now();
            change();
            assert_eq!(changes.take(self.pairs).count(), self.pairs);
            let taken = start.elapsed().as_secs_f64();
            settled(&self.operator);
            taken
        };
        let spec = json!({
            "refreshInterval": "24h", "reload": {"strategy": "Native", "minInterval": "0s", "maxConcurrent": self.pairs},
            "inject": {"podSelector": {"matchLabels": {"app.kubernetes.io/name": null}}},
        });
        until_all_have_changed(&|| {
            drop(
                api.apply(
                    NAMESPACE,
                    &merged(
                        fixtures::resource("common", self.pairs + 1),
                        json!({"spec": spec}),
                    ),
                )
                .unwrap(),
            )
        });
        let writes = self.cluster.writes("");
        let ours = until_all_have_changed(&|| self.push(self.pairs + 1));
        let writes = self.cluster.writes("") - writes;

        // The same patches by a client that decides nothing, past no webhook.
        self.operator.process.signal("STOP");
        api.delete(&Api::path("MutatingWebhookConfiguration", "", OPERATOR));
        let patch =
            json!({"spec": {"template": {"metadata": {"annotations": {"restarted": "now"}}}}});
        let start = Instant::now();
        in_parallel(self.pairs, |n| {
            drop(
                api.patch(&format!("{collection}/{}", app(n)), &patch)
                    .unwrap(),
            )
        });
        let own = start.elapsed().as_secs_f64();
        report.figure(
            "Writes for one toggle that reaches 1,000 workloads",
            Samples(vec![writes as f64]),
            "",
        );
        report.figure(
            "Its time, against the API server's own for 1,000 patches",
            Samples(vec![ours / own]),
            " ×",
        );
        report.note(&format!(
            "That toggle took {ours:.1} s to patch the last of its 1,000 workloads."
        ));
    }

    /// `other_work` passes the time on another cluster.
    fn requests_in_a_minute_of(&self, other_work: impl FnOnce()) -> usize {
        let requests = || {
            self.cluster
                .audit_of("")
                .iter()
                .filter(|entry| entry.verb != "watch" && entry.resource != "leases")
                .count()
        };
        let before = requests();
        let start = Instant::now();
        other_work();
        std::thread::sleep(Duration::from_secs(65).saturating_sub(start.elapsed()));
        requests() - before
    }

    fn large_deployments(self, report: &mut Report) {
        eprintln!("Large Deployments");
        self.operator.stop();
        self.cluster.stop_controllers();
        let variables: Value = (0..500)
            .map(|n| json!({"name": format!("SETTING_{n}"), "value": "x".repeat(130)}))
            .collect();
        in_parallel(LARGE_DEPLOYMENTS, |n| {
            let mut large = deployment(self.pairs + n);
            large["spec"]["template"]["spec"]["containers"][0]["env"] = variables.clone();
            let stored = wait_for("the API server", 60, || {
                self.cluster
                    .api
                    .post(&Api::path("Deployment", NAMESPACE, ""), &large)
                    .ok()
            });
            assert!(
                (115_000..130_000).contains(&stored.to_string().len()),
                "{}",
                stored.to_string().len()
            );
        });
        let (operator, _) = fixtures::serve(&self.cluster, self.cluster.client(sibling("glff")));
        settled(&operator);
        report.figure(
            "Peak memory at the start, with 250 Deployments of 120 kB",
            Samples(vec![peak_resident(operator.process.id())]),
            " MiB",
        );
    }
}

/// In turn, so that the machine's drift cancels out.
fn toggles(crowds: [&Crowd; 2]) -> [Samples; 2] {
    let mut costs = <[Samples; 2]>::default();
    for n in 0..TOGGLES {
        for (crowd, costs) in crowds.iter().zip(&mut costs) {
            costs.0.push(crowd.cpu_for_a_toggle(n));
        }
    }
    costs
}

fn reviews(crowds: [&Crowd; 2], report: &mut Report) {
    let review = review("create").replace("portal", &app(10));
    let cost = |crowd: &Crowd| {
        let (time, answers) = crowd.endpoint.saturate(
            crowd.operator.process.id(),
            &review,
            Duration::from_millis(100),
        );
        time.as_secs_f64() / f64::from(answers)
    };
    let ratios = machine::on_the_other_core(|| {
        (0..40)
            .map(|_| crowds.map(cost))
            .map(|[few, many]| many / few)
            .collect()
    });
    report.figure(
        "CPU for a review, 1,000 resources in the namespace against 20",
        Samples(vec![Samples(ratios).median()]),
        " ×",
    );
}

fn check(report: &mut Report) {
    eprintln!("glff check");
    let directories = [1000, 10_000].map(|pairs| {
        let directory = Scratch::default();
        for n in 0..pairs {
            let deployment = merged(
                deployment(n),
                json!({"metadata": {"managedFields": null, "annotations": null}}),
            );
            directory.write(
                &format!("{n}.json"),
                format!("{}\n{deployment}", fixtures::resource(&app(n), 1)),
            );
        }
        directory
    });
    let seconds = |directory: &Scratch| {
        let start = Instant::now();
        run(
            Command::new(sibling("glff"))
                .args(["check", "-n", NAMESPACE, "-f"])
                .arg(directory.path("")),
            "",
        )
        .ok();
        start.elapsed().as_secs_f64()
    };
    let ratios = (0..9)
        .map(|_| directories.each_ref().map(seconds))
        .map(|[few, many]| many / few);
    report.figure(
        "`glff check`, 10,000 pairs in one namespace against 1,000",
        Samples(ratios.collect()),
        " ×",
    );
}
