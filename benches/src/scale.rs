//! Thousands of resources, each with its Secret and its Deployment: a first sync, memory, restarts and pushes.

use crate::fixtures::{self, HOOK_TOKEN, in_parallel, review, settled, synced};
use crate::load::at_a_fixed_rate;
use crate::machine::{CpuMeter, peak_resident, resident};
use crate::peers::{Edit, Peer};
use crate::report::{Report, Samples};
use crate::{Options, sibling};
use serde_json::{Value, json};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use testbed::manifests::{data, env_from, merged, template};
use testbed::{Api, Cluster, GitLab, OPERATOR, Operator, wait_for, wait_until};

/// Both in a namespace, and on a project.
const RESOURCES_TOGETHER: usize = 10;
const REVIEW_PERIOD: Duration = Duration::from_millis(10);
const RESTARTS: usize = 3;
const PUSHES: usize = 200;
const PUSH_PERIOD: Duration = Duration::from_millis(500);

struct Estate {
    cluster: Cluster,
    gitlab: GitLab,
    resources: usize,
    projects: usize,
}

pub fn measure(options: &Options, report: &mut Report) {
    let resources = options.resources as usize;
    let small = Estate::new(resources / 10);
    let (operator, _) = small.first_sync();
    small.add_deployments();
    let (_, small_restarts) = small.restart(operator);
    drop(small);

    let large = Estate::new(resources);
    let (operator, [floor, glff]) = large.first_sync();
    report.compare(
        "p99 of /mutate during a full sync (ms)",
        &[&floor, &glff].map(|latencies| Samples(vec![latencies.quantile(0.99)])),
    );
    report.figure(
        "p99 of /mutate during a full sync, against the floor's",
        Samples(vec![glff.quantile(0.99) / floor.quantile(0.99)]),
        " ×",
    );
    large.add_deployments();
    let mut memory = vec![large.scraped_memory(&operator)];
    let (operator, restarts) = large.restart(operator);
    memory.push(large.scraped_memory(&operator));
    let count = PUSHES.min(large.projects / 2);
    let pushes = large.push(&operator, 0..count, PUSH_PERIOD);
    let burst = large.push(&operator, count..2 * count, Duration::ZERO);
    memory.push(large.scraped_memory(&operator));
    report.note(&format!(
        "Memory after the first sync, the restarts and the pushes: {memory:.1?} MiB."
    ));
    report.figure(
        "Memory that a full history of each adds",
        Samples(vec![large.memory_for_history(operator)]),
        " MiB",
    );

    report.figure(
        &format!("Resident memory with {resources} resources, at its highest"),
        Samples(vec![Samples(memory).quantile(1.0)]),
        " MiB",
    );
    report.figure(
        "Resident memory at the peak of a restart",
        restarts.peak,
        " MiB",
    );
    report.note(&format!(
        "From a restart to caught up: {} s with {resources} resources, and {} s with a tenth.",
        restarts.seconds, small_restarts.seconds
    ));
    report.note(&format!("CPU for that restart: {} s.", restarts.cpu));
    report.note(&format!(
        "A push took {pushes} ms. With no pause between pushes: {burst} ms, and {:.0} ms at p99.",
        burst.quantile(0.99)
    ));
    report.figure(
        "From a restart to caught up, against a tenth of the resources",
        restarts.seconds.over(&small_restarts.seconds),
        " ×",
    );
    report.figure(
        "Writes during those restarts",
        Samples(vec![(restarts.writes + small_restarts.writes) as f64]),
        "",
    );
    report.figure(
        "From a push to the last of its ten Secrets, p99",
        Samples(vec![pushes.quantile(0.99)]),
        " ms",
    );
}

#[derive(Default)]
struct Restarts {
    seconds: Samples,
    cpu: Samples,
    peak: Samples,
    writes: usize,
}

fn namespace_of(n: usize) -> String {
    format!("team-{}-dev", n / RESOURCES_TOGETHER)
}

fn app_of(n: usize) -> String {
    format!("application-{}", n % RESOURCES_TOGETHER)
}

impl Estate {
    /// With the resources stored, and no operator yet.
    fn new(resources: usize) -> Self {
        eprintln!("Storing {resources} resources");
        let cluster = Cluster::installed();
        let projects = resources / RESOURCES_TOGETHER;
        // They would take longer over this many Deployments than all the rest, so `add_deployments` does their part.
        cluster.stop_controllers();
        cluster
            .api
            .delete(&Api::path("ValidatingWebhookConfiguration", "", OPERATOR));
        let gitlab = fixtures::add_store(&cluster, projects);
        in_parallel(projects, |n| {
            fixtures::add_namespace(&cluster, &namespace_of(n * RESOURCES_TOGETHER), json!({}))
        });
        in_parallel(resources, |n| {
            let path = Api::path("GitLabFeatureFlags", &namespace_of(n), "");
            let resource = fixtures::resource(&app_of(n), 1 + n % projects);
            wait_until("the API server", || {
                cluster.api.post(&path, &resource).is_ok()
            });
        });
        Self {
            cluster,
            gitlab,
            resources,
            projects,
        }
    }

    /// The recorded create, as if for resource `n`.
    fn review_for(n: usize) -> String {
        let review = review("create").replace("portal", &app_of(n));
        review.replace(
            &format!(r#""namespace":"{}""#, fixtures::NAMESPACE),
            &format!(r#""namespace":"{}""#, namespace_of(n)),
        )
    }

    /// Returns the floor's latencies and glff's.
    fn first_sync(&self) -> (Operator, [Samples; 2]) {
        eprintln!("The first sync");
        let (operator, glff) = fixtures::serve(&self.cluster, self.cluster.client(sibling("glff")));
        let review = Self::review_for(0);
        let done = AtomicBool::new(false);
        let floor = Peer::start(
            &mut self.cluster.client(sibling("floor")),
            &Edit::by(&glff, &review),
        );
        Edit::by(&floor.endpoint, &review);
        let latencies = std::thread::scope(|scope| {
            let load = scope
                .spawn(|| at_a_fixed_rate([&floor.endpoint, &glff], &review, REVIEW_PERIOD, &done));
            let deadline = Instant::now() + Duration::from_secs(1200);
            while synced(&operator) < self.resources && Instant::now() < deadline {
                std::thread::sleep(Duration::from_secs(5));
            }
            done.store(true, Relaxed);
            load.join().unwrap()
        });
        assert_eq!(synced(&operator), self.resources);
        (operator, latencies.map(Samples))
    }

    fn add_deployments(&self) {
        eprintln!("Storing {} Deployments", self.resources);
        in_parallel(self.resources, |n| {
            let deployment = merged(
                fixtures::object_in(&Self::review_for(n)),
                json!({"metadata": {"namespace": null}, "spec": {"replicas": 1}}),
            );
            let created = self
                .cluster
                .api
                .post(&Api::path("Deployment", &namespace_of(n), ""), &deployment)
                .unwrap();
            assert_eq!(
                env_from(&created),
                format!("web-config,{}-secrets", app_of(n))
            );
            self.run_one_pod(&created);
        });
    }

    fn run_one_pod(&self, deployment: &Value) {
        let api = &self.cluster.api;
        let [namespace, name] =
            ["namespace", "name"].map(|field| deployment["metadata"][field].as_str().unwrap());
        let owner = json!({"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": format!("{name}-hash"), "uid": name, "controller": true});
        let metadata = json!({"name": name, "labels": {"pod-template-hash": "hash"}, "ownerReferences": [owner]});
        let pod = merged(template(deployment).clone(), json!({"metadata": metadata}));
        api.start_pod(&api.post(&Api::path("Pod", namespace, ""), &pod).unwrap());
        let status = json!({"observedGeneration": 1, "replicas": 1, "updatedReplicas": 1, "readyReplicas": 1, "availableReplicas": 1});
        api.patch(
            &format!("{}/status", Api::path("Deployment", namespace, name)),
            &json!({"status": status}),
        )
        .unwrap();
    }

    /// Gives each Secret the longest history that it can have. Returns what a new operator then holds more than one before.
    fn memory_for_history(&self, operator: Operator) -> f64 {
        eprintln!("A full history");
        let restarted = || fixtures::serve(&self.cluster, self.cluster.client(sibling("glff"))).0;
        let measured = |operator: Operator| {
            wait_for("a scrape", 300, || {
                (synced(&operator) == self.resources).then_some(())
            });
            let memory = self.scraped_memory(&operator);
            operator.stop();
            memory
        };
        operator.stop();
        let before = measured(restarted());
        let entry = |n: i64| {
            json!([
                1_700_000_000_000 - n,
                format!("FF_FEATURE_FLAG_{n}"),
                n % 2 == 1,
                "GitLab"
            ])
        };
        let changelog = (0..20).map(entry).collect::<Value>().to_string();
        let patch = json!({"metadata": {"annotations": {"gitlab-feature-flags.icvr.xyz/changelog": changelog}}});
        in_parallel(self.resources, |n| {
            let path = Api::path(
                "Secret",
                &namespace_of(n),
                &format!("{}-secrets", app_of(n)),
            );
            self.cluster.api.patch(&path, &patch).unwrap();
        });
        measured(restarted()) - before
    }

    /// After scrapes, which are part of every operator's life and allocate much text.
    fn scraped_memory(&self, operator: &Operator) -> f64 {
        settled(operator);
        for _ in 0..3 {
            assert_eq!(synced(operator), self.resources);
        }
        resident(operator.process.id())
    }

    fn restart(&self, mut operator: Operator) -> (Operator, Restarts) {
        let mut restarts = Restarts::default();
        let writes = || self.cluster.writes("");
        for _ in 0..RESTARTS {
            eprintln!("A restart");
            operator.stop();
            let written = writes();
            let requests = self.gitlab.requests();
            let start = Instant::now();
            operator = fixtures::serve(&self.cluster, self.cluster.client(sibling("glff"))).0;
            wait_for("every project to be fetched", 300, || {
                (self.gitlab.requests() >= requests + self.projects).then_some(())
            });
            restarts
                .seconds
                .0
                .push((settled(&operator) - start).as_secs_f64());
            restarts.cpu.0.push(
                CpuMeter::since_its_start(operator.process.id())
                    .used()
                    .as_secs_f64(),
            );
            assert_eq!(
                operator
                    .admin("/metrics")
                    .1
                    .matches("glff_last_sync_timestamp_seconds{")
                    .count(),
                self.resources
            );
            restarts.peak.0.push(peak_resident(operator.process.id()));
            restarts.writes += writes() - written;
        }
        (operator, restarts)
    }

    /// Toggles a flag in each of these projects, one a `period`. In milliseconds.
    fn push(&self, operator: &Operator, projects: Range<usize>, period: Duration) -> Samples {
        eprintln!("Pushes");
        // A watch sees a Secret when Reloader would, and adds no requests of its own.
        let mut secrets = self.cluster.api.watch(&Api::path("Secret", "", ""));
        let push = |first: usize| {
            let project = 1 + first as u64;
            self.gitlab
                .project(project, |project| project.set("feature_flag_0", true));
            let start = Instant::now();
            assert_eq!(
                operator.hook(HOOK_TOKEN, testbed::gitlab::event(project)),
                202
            );
            let readers = (first..self.resources).step_by(self.projects).count();
            let arrived = secrets
                .by_ref()
                .filter(|secret| data(secret).contains("FF_FEATURE_FLAG_0=true"));
            assert_eq!(arrived.take(readers).count(), readers);
            let taken = start.elapsed();
            std::thread::sleep(period.saturating_sub(taken));
            taken.as_secs_f64() * 1e3
        };
        Samples(projects.map(push).collect())
    }
}
