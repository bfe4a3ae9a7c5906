//! `glff relay`, and what Unleash's own SDKs make of it.

use crate::{glff, team};
use reqwest::blocking::{RequestBuilder, Response};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::process::Command;
use testbed::gitlab::{INSTANCE_ID, PROJECT, TOKEN, flag};
use testbed::manifests::value_in;
use testbed::{
    GitLab, Process, Scratch, assert_has, eventually, free_port, items, read, repository, run,
    tools, wait_until,
};

const FILE: &str = "unleash.json";

struct Relay {
    process: Process,
    files: Scratch,
    port: u16,
}

impl Relay {
    fn start(contents: Option<&str>) -> Self {
        let (files, port) = (Scratch::default(), free_port());
        contents.map(|contents| files.write(FILE, contents));
        let mut command = glff(&format!(
            "relay --log-level trace --listen 127.0.0.1:{port} --file"
        ));
        command
            .arg(files.path(FILE))
            .env("GLFF_INSTANCE_ID", format!("{INSTANCE_ID}\n"));
        let process = Process::logging_to(&files.path("log"), &mut command);
        let relay = Self {
            process,
            files,
            port,
        };
        wait_until("the relay", || relay.request("/healthz").send().is_ok());
        relay
    }

    fn url(&self) -> String {
        format!(
            "http://127.0.0.1:{}/api/v4/feature_flags/unleash/{PROJECT}",
            self.port
        )
    }

    fn request(&self, path: &str) -> RequestBuilder {
        testbed::http()
            .build()
            .unwrap()
            .get(format!("http://127.0.0.1:{}{path}", self.port))
    }

    fn poll(&self, etag: &str) -> Response {
        let request = self
            .request("/any/client/features")
            .header("if-none-match", etag);
        request
            .header("UNLEASH-INSTANCEID", INSTANCE_ID)
            .send()
            .unwrap()
    }

    fn body(&self) -> String {
        self.poll("").text().unwrap()
    }

    fn status(&self, path: &str) -> u16 {
        self.request(path).send().unwrap().status().as_u16()
    }

    fn replace(&self, contents: impl AsRef<[u8]>) {
        std::fs::rename(self.files.write("next", contents), self.files.path(FILE)).unwrap();
    }

    fn log(&self) -> String {
        read(self.files.path("log"))
    }
}

fn at_percent(percent: u8) -> String {
    let strategy =
        json!({"name": "flexibleRollout", "parameters": {"rollout": percent.to_string()}});
    json!({"version": 1, "features": [{"name": "ab", "enabled": true, "strategies": [strategy]}]})
        .to_string()
}

#[test]
fn the_probe_is_answered_while_stalled_readers_take_every_connection() {
    let large = at_percent(10) + &" ".repeat(1 << 20);
    let relay = Relay::start(Some(&large));
    let stall = |_| {
        let mut reader = std::net::TcpStream::connect(("127.0.0.1", relay.port)).unwrap();
        write!(
            reader,
            "GET /client/features HTTP/1.1\r\nunleash-instanceid: {INSTANCE_ID}\r\n\r\n"
        )
        .unwrap();
        reader
    };
    let mut stalled: Vec<_> = (0..1030).map(stall).collect();
    assert_eq!(relay.status("/healthz"), 200);
    assert!(relay.body() == large);
    // The first reader has not been dropped yet, so the probe has not just waited for that.
    stalled[0].read_exact(&mut vec![0; 1 << 20]).unwrap();
}

#[test]
fn a_bad_file_leaves_the_last_one_serving_and_is_reported_once() {
    let mut relay = Relay::start(None);
    assert_eq!(
        [relay.status("/healthz"), relay.poll("").status().as_u16()],
        [503; 2]
    );
    relay.replace(format!("\u{feff}{}", at_percent(10)));
    eventually(|| relay.body(), at_percent(10));
    let etag = relay.poll("").headers()["etag"]
        .to_str()
        .unwrap()
        .to_owned();
    assert_eq!(relay.poll(&format!("W/{etag}")).status(), 304);

    let secret = r#"{"features": [{"name": "ab", "enabled": "user-7", "strategies": []}]}"#;
    for (contents, cause) in [
        (Some(String::new()), "it is empty"),
        (Some(at_percent(50)[..40].into()), "cut short"),
        (
            Some(at_percent(50) + &" ".repeat(8 << 20)),
            "larger than 8 MiB",
        ),
        (Some(secret.into()), "not a list of Unleash's features"),
        (None, "stay, as the file is of no use: it cannot be read"),
    ] {
        match contents {
            Some(contents) => relay.replace(contents),
            None => std::fs::remove_file(relay.files.path(FILE)).unwrap(),
        }
        wait_until(cause, || relay.log().contains(cause));
        std::thread::sleep(std::time::Duration::from_millis(600));
        assert_eq!(relay.log().matches(cause).count(), 1);
        assert_eq!(
            (relay.body(), relay.status("/healthz")),
            (at_percent(10), 200)
        );
    }
    assert!(!relay.log().contains("user-7") && !relay.log().contains(INSTANCE_ID));

    // The same size, and in the same place.
    for percent in [10, 50] {
        relay.files.write(FILE, at_percent(percent));
        eventually(|| relay.body(), at_percent(percent));
    }
    assert_eq!(relay.poll(&etag).status(), 200);
    relay.process.signal("TERM");
    assert!(relay.process.wait().success());
}

#[test]
fn the_instance_id_is_demanded_and_a_crowd_locks_nobody_out() {
    let relay = Relay::start(Some(&at_percent(10)));
    let by_query = format!("/client/features?instance_id={INSTANCE_ID}");
    let paths = [
        "/client/features",
        "/client/features?instance_id=other",
        &by_query,
        "/healthz",
    ];
    assert_eq!(paths.map(|path| relay.status(path)), [401, 401, 200, 200]);
    for (path, size, status) in [
        ("register", 10, 200),
        ("metrics", 10, 200),
        ("metrics", 2 << 20, 413),
        ("other", 0, 404),
    ] {
        let request = testbed::http()
            .build()
            .unwrap()
            .post(format!("{}/client/{path}", relay.url()));
        let answer = request
            .header("UNLEASH-INSTANCEID", INSTANCE_ID)
            .body(" ".repeat(size))
            .send();
        assert_eq!(answer.unwrap().status(), status);
    }
    let message = run(glff("relay --file none").env("GLFF_INSTANCE_ID", " "), "").failed();
    assert_has(&message, &["GLFF_INSTANCE_ID", "unset"]);

    let mut kept_open = Vec::new();
    for _ in 0..1100 {
        let mut stream = std::net::TcpStream::connect(("127.0.0.1", relay.port)).unwrap();
        stream
            .set_read_timeout(Some(std::time::Duration::from_secs(20)))
            .unwrap();
        stream
            .write_all(b"GET /healthz HTTP/1.1\r\nhost: relay\r\n\r\n")
            .unwrap();
        let mut answer = [0; 512];
        let length = stream.read(&mut answer).unwrap();
        if !String::from_utf8_lossy(&answer[..length]).contains("connection: close") {
            kept_open.push(stream);
        }
    }
    assert!(kept_open.len() > 800);
}

fn sdks() -> [Command; 2] {
    let mut python = Command::new(tools::unleash_python());
    python
        .arg("-B")
        .arg(repository("tests/providers/python/unleash.py"));
    let mut node = Command::new("node");
    node.arg(tools::node_clients().join("unleash.js"));
    [python, node]
}

fn ask(sdk: &mut Command, url: &str, flags: &[String], contexts: &[Value]) -> Value {
    let question =
        json!({"url": url, "instanceId": INSTANCE_ID, "flags": flags, "contexts": contexts});
    serde_json::from_str(&run(sdk, question.to_string()).ok()).unwrap()
}

#[test]
fn unleashs_sdks_give_the_same_answers_through_the_relay_as_from_gitlab() {
    let team = team();
    let gitlab = &team.gitlab;
    gitlab.set("on--dev", true);
    gitlab.set("off", false);
    gitlab.set_strategy(
        "named",
        "userWithId",
        json!({"userIds": "user-1,user-22,o\"brien"}),
    );
    gitlab.set_strategy(
        "listed",
        "gitlabUserList",
        json!({"user_xids": "user-7,user-8"}),
    );
    gitlab.set_strategy(
        "gradual",
        "gradualRolloutUserId",
        json!({"percentage": "40", "groupId": "other"}),
    );
    for (name, share, stickiness) in [
        ("by_user", "25", "userId"),
        ("by_session", "25", "sessionId"),
        ("by_either", "25", "default"),
        ("all_with_an_id", "100", "userId"),
        ("all_at_random", "100", "random"),
        ("none", "0", "default"),
    ] {
        let parameters = json!({"rollout": share, "groupId": "default", "stickiness": stickiness});
        gitlab.set_strategy(name, "flexibleRollout", parameters);
    }
    let flags: Vec<_> = gitlab.project(PROJECT, |project| {
        let elsewhere = flag("elsewhere", true, "prd", "default", json!({}));
        let mut mixed = flag(
            "mixed",
            true,
            "*",
            "userWithId",
            json!({"userIds": "user-3"}),
        );
        mixed["strategies"] = json!([
            mixed["strategies"][0],
            elsewhere["strategies"][0],
            project.flags["gradual"]["strategies"][0]
        ]);
        project
            .flags
            .extend([("elsewhere".into(), elsewhere), ("mixed".into(), mixed)]);
        project.flags.keys().cloned().chain(["on".into()]).collect()
    });
    team.flags(
        "ff",
        json!({"inject": {"as": "Files", "formats": ["Unleash"]}}),
        "Synced",
    );
    let stored = value_in(&team.get("Secret", "ff-secrets-files"), FILE).unwrap();
    assert_eq!(
        serde_json::from_str::<Value>(&printed(gitlab))
            .unwrap()
            .to_string(),
        stored
    );
    let relay = Relay::start(Some(&stored));
    let without = team.resource(
        "ff",
        json!({"inject": {"as": "Files", "formats": ["Flagd"]}}),
    );
    assert_has(
        &team
            .kubectl(
                "apply --dry-run=server --server-side --force-conflicts -f -",
                &without,
            )
            .stderr,
        &["unleash.json is taken away"],
    );

    let users = (0..10_000)
        .map(|n| json!({"userId": format!("user-{n}"), "sessionId": format!("session-{n}")}));
    let contexts: Vec<_> = users
        .chain([
            json!({"sessionId": "anonymous"}),
            json!({"userId": "o\"brien"}),
        ])
        .collect();
    let direct = format!("{}/api/v4/feature_flags/unleash/{PROJECT}", gitlab.url);
    for mut sdk in sdks() {
        let [ours, gitlabs] =
            [&relay.url(), &direct].map(|url| ask(&mut sdk, url, &flags, &contexts));
        let differing: Vec<_> = flags
            .iter()
            .filter(|flag| ours[flag] != gitlabs[flag])
            .collect();
        assert!(differing.is_empty(), "{sdk:?}: {differing:?}");
        let count = |flag: &str| ours[flag].as_str().unwrap().matches('1').count();
        assert_eq!(
            [
                "on--dev",
                "all_with_an_id",
                "named",
                "listed",
                "elsewhere",
                "off"
            ]
            .map(count),
            [10_002, 10_001, 3, 2, 0, 0]
        );
        assert!((2300..2700).contains(&count("by_user")) && (3800..4200).contains(&count("mixed")));
    }
}

fn printed(gitlab: &GitLab) -> String {
    let line = format!(
        "env --url {} --project {PROJECT} -e dev -o unleash",
        gitlab.url
    );
    run(glff(&line).env("GITLAB_TOKEN", TOKEN), "").ok()
}

/// One of the specification's features as GitLab would list it, if GitLab can express it.
fn in_gitlab(feature: &Value, name: &str) -> Option<Value> {
    let is_absent = |value: &Value| value.as_array().is_none_or(Vec::is_empty);
    let is_gitlabs = |strategy: &Value| {
        let stickiness = strategy["parameters"]["stickiness"]
            .as_str()
            .unwrap_or("default");
        [
            "default",
            "userWithId",
            "gradualRolloutUserId",
            "flexibleRollout",
        ]
        .contains(&strategy["name"].as_str().unwrap())
            && ["default", "userId", "sessionId", "random"].contains(&stickiness)
            && ["constraints", "segments", "variants"]
                .iter()
                .all(|field| is_absent(&strategy[field]))
    };
    let strategies = items(&feature["strategies"]);
    let is_plain = ["variants", "dependencies"]
        .iter()
        .all(|field| is_absent(&feature[field]));
    (is_plain && !strategies.is_empty() && strategies.iter().all(is_gitlabs)).then(|| {
        let scoped = |one: &Value| json!({"name": one["name"], "parameters": one["parameters"], "scopes": [{"environment_scope": "*"}]});
        json!({"name": name, "active": feature["enabled"], "strategies": strategies.iter().map(scoped).collect::<Value>()})
    })
}

#[test]
fn the_cases_of_unleashs_client_specification_that_gitlab_can_express_pass() {
    let directory =
        tools::node_clients().join("node_modules/@unleash/client-specification/specifications");
    let load = |file: &str| serde_json::from_str::<Value>(&read(directory.join(file))).unwrap();
    let gitlab = GitLab::start();
    let (mut flags, mut contexts, mut cases) = (Vec::new(), Vec::new(), Vec::new());
    for file in items(&load("index.json")) {
        let specification = load(file.as_str().unwrap());
        for case in items(&specification["tests"]) {
            // Names repeat from one file to the next.
            let name = format!("{}-{}", flags.len(), case["toggleName"].as_str().unwrap());
            let feature = items(&specification["state"]["features"])
                .iter()
                .find(|feature| feature["name"] == case["toggleName"]);
            if let Some(flag) = feature.and_then(|feature| in_gitlab(feature, &name)) {
                gitlab.project(PROJECT, |project| project.flags.insert(name.clone(), flag));
                flags.push(name);
                contexts.push(case["context"].clone());
                cases.push(case.clone());
            }
        }
    }
    assert!(cases.len() >= 25, "{}", cases.len());
    let relay = Relay::start(Some(&printed(&gitlab)));
    for mut sdk in sdks() {
        let answers = ask(&mut sdk, &relay.url(), &flags, &contexts);
        for (at, case) in cases.iter().enumerate() {
            let is_on = answers[&flags[at]].as_str().unwrap().as_bytes()[at] == b'1';
            assert_eq!(
                is_on, case["expectedResult"],
                "{sdk:?}: {}",
                case["description"]
            );
        }
    }
    println!("{} cases", cases.len());
}
