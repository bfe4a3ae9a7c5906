//! The largest inputs that the manual allows, with each process under a real memory limit of its chart's or example's size.

use crate::fixtures::{self, HOOK_TOKEN, in_parallel, settled};
use crate::machine::{CpuMeter, MemoryLimit, peak_resident};
use crate::report::{Report, Samples};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};
use testbed::gitlab::{Fault, event, flag};
use testbed::manifests::{data, merged};
use testbed::{
    Api, Cluster, GitLab, Operator, Process, Scratch, Team, free_port, wait_for, wait_until,
};

const NAMESPACES: usize = 150;
const TOGGLES: usize = 7;
/// A project of ordinary flags, which one resource reads.
const OTHER_PROJECT: u64 = 1;

struct Estate<'a> {
    cluster: &'a Cluster,
    gitlab: GitLab,
    leader: &'a Operator,
}

pub fn measure(report: &mut Report) {
    relay(report);
    let cluster = &Cluster::installed();
    let limits = [(); 2].map(|()| MemoryLimit::new(128));
    let serve = |limit: &MemoryLimit| fixtures::serve(cluster, limit.glff(cluster.client("sh"))).0;
    let leader = &serve(&limits[0]);
    cluster.wait_for_webhook();
    wait_until("the Lease", || leader.is_leader());
    let follower = serve(&limits[1]);
    let peak = |report: &mut Report, after: &str| {
        let peaks = [leader, &follower].map(|replica| peak_resident(replica.process.id()));
        report.figure(
            &format!("The leader's peak memory, after {after}"),
            Samples(vec![peaks[0]]),
            " MiB",
        );
        report.note(&format!(
            "The follower's peak after {after} is {:.1} MiB.",
            peaks[1]
        ));
    };
    let estate = Estate {
        cluster,
        gitlab: fixtures::add_store(cluster, 1),
        leader,
    };
    in_parallel(NAMESPACES, |n| {
        fixtures::add_namespace(cluster, &format!("ns-{n}-dev"), json!({}))
    });

    estate.add(20, 20, 10_000, 100, "SecretWriteFailed");
    let refusals = || {
        cluster
            .api
            .get(&Api::path("Event", "", ""))
            .to_string()
            .matches(r#""reason":"SecretWriteFailed""#)
            .count()
    };
    wait_until("one Event for each refusal", || refusals() == 100);
    peak(report, "20 flags that share a list, in 100 namespaces");
    estate.add(40, 40, 10_000, 1, "SecretWriteFailed");
    peak(report, "40 flags that share it");
    estate.toggles(report);
    peak(report, "files of 780 kB in 150 namespaces");
    large_pages(cluster, report);
    peak(report, "pages of tiny values, and 10,000 flags");
    assert!(leader.is_leader() && !leader.log().contains("lost the Lease"));
}

impl Estate<'_> {
    /// Adds a project whose flags share a list of users, and a resource that reads it as files in some namespaces.
    fn add(&self, project: u64, flags: usize, users: usize, namespaces: usize, reason: &str) {
        eprintln!("{flags} flags with {users} users in {namespaces} namespaces");
        let list: Vec<_> = (0..users)
            .map(|n| format!("{n:08x}-7c1e-4b6a-9d2f-5a3b8c0e1f47"))
            .collect();
        self.gitlab.project(project, |project| {
            for name in (0..flags).map(|n| format!("listed_{n}")) {
                let mut flag = flag(&name, true, "dev", "gitlabUserList", json!({}));
                flag["strategies"][0]["user_list"] = json!({"user_xids": list.join(",")});
                project.flags.insert(name, flag);
            }
        });
        // One flag in both formats takes as much room as two in one.
        let spec = json!({"spec": {"refreshInterval": "24h", "inject": {"as": "Files", "formats": ["Flagd", "Unleash"]}}});
        let name = format!("project-{project}");
        let resource = merged(fixtures::resource(&name, project as usize), spec);
        in_parallel(namespaces, |n| {
            drop(
                self.cluster
                    .api
                    .apply(&format!("ns-{n}-dev"), &resource)
                    .unwrap(),
            )
        });
        let is_it = |line: &&str| {
            line.starts_with("glff_resource_ready")
                && line.contains(&format!("\"{name}\""))
                && line.contains(reason)
        };
        wait_for(reason, 300, || {
            (self
                .leader
                .admin("/metrics")
                .1
                .lines()
                .filter(is_it)
                .count()
                == namespaces)
                .then_some(())
        });
        settled(self.leader);
    }

    fn push(&self, project: u64, is_on: bool, scope: &str) {
        let toggled = flag("toggled", is_on, scope, "default", json!({}));
        self.gitlab.project(project, |project| {
            project.flags.insert("toggled".into(), toggled)
        });
        assert_eq!(self.leader.hook(HOOK_TOKEN, event(project)), 202);
    }

    /// Returns the leader's CPU in ms for a toggle in this scope.
    fn cpu(&self, project: u64, is_on: bool, scope: &str) -> f64 {
        let meter = CpuMeter::start(self.leader.process.id());
        self.push(project, is_on, scope);
        settled(self.leader);
        meter.used().as_secs_f64() * 1e3
    }

    fn toggles(&self, report: &mut Report) {
        let (large, short) = ([15, 150], [1015, 1150]);
        for (projects, users) in [(large, 10_000), (short, 1)] {
            for (project, namespaces) in projects.into_iter().zip([15, NAMESPACES]) {
                self.add(project, 1, users, namespaces, "Synced");
                self.cpu(project, true, "elsewhere");
            }
        }
        // A change in another environment has every resource's files made anew, and writes nothing.
        let rendering = |at: usize, round: usize| {
            let [large, short] = [large, short]
                .map(|projects| self.cpu(projects[at], true, &format!("elsewhere-{round}")));
            large - short
        };
        let mut costs = [Samples::default(), Samples::default()];
        for round in 0..TOGGLES {
            (0..2).for_each(|at| costs[at].0.push(rendering(at, round)));
        }
        report.figure(
            "CPU for rendering in 150 namespaces, against 15",
            costs[1].over(&costs[0]),
            " ×",
        );
        let whole = large.map(|project| self.cpu(project, true, "dev"));
        report.note(&format!("Rendering takes {} and {} ms of CPU. A toggle that rewrites each Secret takes {whole:.0?} ms.", costs[0], costs[1]));

        self.cluster
            .api
            .apply(
                "ns-0-dev",
                &fixtures::resource("other", OTHER_PROJECT as usize),
            )
            .unwrap();
        settled(self.leader);
        let secret = Api::path("Secret", "ns-0-dev", "");
        let mut secrets = self
            .cluster
            .api
            .watch(&secret)
            .filter(|secret: &Value| secret["metadata"]["name"] == "other-secrets");
        let mut is_on = false;
        let mut push = || {
            std::thread::sleep(Duration::from_millis(600));
            is_on = !is_on;
            let start = Instant::now();
            self.push(OTHER_PROJECT, is_on, "dev");
            secrets
                .find(|secret| data(secret).contains(&format!("FF_TOGGLED={is_on}")))
                .unwrap();
            start.elapsed().as_secs_f64() * 1e3
        };
        let (mut usual, mut meanwhile) = (Samples::default(), Samples::default());
        for round in 0..3 {
            usual.0.extend([(); 4].map(|()| push()));
            self.push(large[1], round % 2 == 1, "dev");
            meanwhile.0.extend([(); 4].map(|()| push()));
            settled(self.leader);
        }
        let ratio = Samples(vec![meanwhile.median() / usual.median()]);
        report.figure(
            "Another project's push during that toggle, against its usual time",
            ratio,
            " ×",
        );
        report.note(&format!(
            "That push takes {meanwhile} ms, and usually {usual} ms."
        ));
    }
}

fn large_pages(cluster: &Cluster, report: &mut Report) {
    eprintln!("Large pages");
    let files = json!({"refreshInterval": "24h", "inject": {"as": "Files", "formats": ["Flagd", "Unleash"]}});
    let zeros = "0,".repeat(4_000_000) + "0";
    let scopes = r#"{"name":"default","scopes":[SCOPES]}"#
        .replace("SCOPES", &[r#"{"environment_scope":"a"}"#; 1000].join(","));
    let page = |strategies: String| {
        format!(r#"[{{"name":"ab","active":true,"strategies":[{strategies}]}}]"#)
    };
    let teams = [
        (format!("[{zeros}]"), "InvalidResponse"),
        (
            page(format!(
                r#"{{"name":"default","parameters":{{"x":[{zeros}]}}}}"#
            )),
            "Synced",
        ),
        (page(vec![scopes; 300].join(",")), "InvalidResponse"),
    ]
    .map(|(page, reason)| {
        let team = Team::new(cluster);
        team.gitlab.fail(Fault::Body(page));
        team.apply(&team.resource("ff", files.clone()));
        (team, reason)
    });
    teams
        .iter()
        .for_each(|(team, reason)| drop(team.wait_for_reason("ff", reason)));

    let slow = Team::new(cluster);
    (1..10_000).for_each(|n| slow.gitlab.set(&format!("feature_flag_{n}"), n % 2 == 0));
    slow.gitlab.data().delay = Duration::from_millis(700);
    let start = Instant::now();
    slow.apply(&slow.resource("ff", json!({"refreshInterval": "24h"})));
    wait_for("the slow GitLab", 300, || {
        (slow.status("ff")["flagCount"] == 10_000).then_some(())
    });
    report.figure(
        "The first sync of 10,000 flags at 0.7 s a page",
        Samples(vec![start.elapsed().as_secs_f64()]),
        " s",
    );
    slow.gitlab.data().delay = Duration::ZERO;
    slow.apply(&slow.resource("ff", files.clone()));
    testbed::assert_has(
        &slow.wait_for_reason("ff", "SecretWriteFailed"),
        &["spec.filter.names"],
    );
    slow.gitlab.set("one_more", true);
    slow.force_sync("ff");
    testbed::assert_has(
        &slow.wait_for_reason("ff", "InvalidResponse"),
        &["10,000 flags", "another project"],
    );
}

fn relay(report: &mut Report) {
    eprintln!("The relay");
    let (limit, files, port) = (MemoryLimit::new(64), Scratch::default(), free_port());
    let write = |version: usize| {
        let file = files.write(
            "next",
            format!(r#"{{"features": [], "version": {version}}}"#) + &" ".repeat(1 << 20),
        );
        std::fs::rename(file, files.path("file")).unwrap();
    };
    write(0);
    let mut glff = limit.glff(Command::new("sh"));
    glff.args(["relay", &format!("--listen=127.0.0.1:{port}"), "--file"])
        .arg(files.path("file"));
    let relay = Process::logging_to(&files.path("log"), &mut glff);
    let send = |request: &str| {
        let mut client = wait_for("the relay", 10, || {
            TcpStream::connect(("127.0.0.1", port)).ok()
        });
        client.write_all(request.as_bytes()).unwrap();
        client
    };
    let answered = |request: &str| {
        let (mut client, mut head) = (send(request), [0; 12]);
        client.read_exact(&mut head).unwrap();
        assert_eq!(&head, b"HTTP/1.1 200");
        client
    };
    let post = format!(
        "POST /client/metrics HTTP/1.1\r\ncontent-length: 60000\r\n\r\n{}",
        " ".repeat(60_000)
    );
    drop((0..1000).map(|_| answered(&post)).collect::<Vec<_>>());
    let poll = "GET /client/features HTTP/1.1\r\n\r\n";
    let of_changing_file = |version| {
        write(version);
        std::thread::sleep(Duration::from_millis(300));
        send(poll)
    };
    let mut stalled: Vec<_> = (1..=100).map(of_changing_file).collect();
    assert!(
        stalled[0].read_exact(&mut vec![0; 1 << 20]).is_err(),
        "a stalled reader was kept"
    );
    stalled.extend((0..1030).map(|_| send(poll)));
    let start = Instant::now();
    answered("GET /healthz HTTP/1.1\r\n\r\n");
    report.figure(
        "The relay's probe beside 1,030 stalled readers",
        Samples(vec![start.elapsed().as_secs_f64()]),
        " s",
    );
    report.figure(
        "The relay's peak memory",
        Samples(vec![peak_resident(relay.id())]),
        " MiB",
    );
}
