//! A real Prometheus beside the node's cluster, which scrapes and evaluates every second.

use crate::node::NODE_ADDRESS;
use crate::{Cluster, Process, Scratch, free_port, http, items, wait_for};
use serde_json::{Value, json};
use std::{path::Path, process::Command, time::Duration};

pub struct Prometheus {
    pub url: String,
    process: Process,
    files: Scratch,
}

/// Debian builds it without Kubernetes' discovery. This ends when the file's directory goes.
fn discover(file: &Path) -> std::io::Result<()> {
    let cluster = Cluster::of_node();
    let target = |pod: &Value| {
        let ports = items(&pod["spec"]["containers"][0]["ports"]);
        let port = ports
            .iter()
            .find(|port| port["name"] == "metrics" || port["name"] == "admin")?;
        let address = format!(
            "{}:{}",
            pod["status"]["podIP"].as_str()?,
            port["containerPort"]
        );
        Some(
            json!({"targets": [address], "labels": {"namespace": pod["metadata"]["namespace"], "pod": pod["metadata"]["name"]}}),
        )
    };
    loop {
        let pods = cluster.api.get("/api/v1/pods?resourceVersion=0");
        let targets = items(&pods["items"])
            .iter()
            .filter_map(target)
            .collect::<Value>()
            .to_string();
        if std::fs::read_to_string(file)? != targets {
            std::fs::write(file.with_extension("next"), targets)?;
            std::fs::rename(file.with_extension("next"), file)?;
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

impl Prometheus {
    /// With these groups of rules. It scrapes each container's port that is named `metrics` or `admin`.
    pub fn start(groups: Value) -> Self {
        let files = Scratch::default();
        let rules = files.write("rules.yaml", json!({"groups": groups}).to_string());
        let targets = files.write("targets.json", "[]");
        let jobs = json!([{"job_name": "pods", "honor_labels": true, "file_sd_configs": [{"files": [targets]}]}]);
        std::thread::spawn(move || discover(&targets));
        let every_second = json!({"scrape_interval": "1s", "evaluation_interval": "1s"});
        let config = json!({"global": every_second, "rule_files": [rules], "scrape_configs": jobs});
        let listen = format!("{NODE_ADDRESS}:{}", free_port());
        let mut command = Command::new("prometheus");
        command
            .arg("--config.file")
            .arg(files.write("config.yaml", config.to_string()));
        command
            .arg("--storage.tsdb.path")
            .arg(files.path("data"))
            .args(["--web.listen-address", &listen]);
        let mut prometheus = Self {
            url: format!("http://{listen}"),
            process: Process::logging_to(&files.path("log"), &mut command),
            files,
        };
        wait_for("Prometheus", 60, || {
            assert!(
                !prometheus.process.has_ended(),
                "{}",
                crate::read(prometheus.files.path("log"))
            );
            prometheus.try_query("up")
        });
        prometheus
    }

    fn try_query(&self, query: &str) -> Option<Vec<Value>> {
        let url = reqwest::Url::parse_with_params(
            &format!("{}/api/v1/query", self.url),
            [("query", query)],
        )
        .unwrap();
        let answer = http()
            .build()
            .unwrap()
            .get(url)
            .send()
            .ok()?
            .error_for_status()
            .ok()?;
        let answer: Value = serde_json::from_str(&answer.text().ok()?).ok()?;
        Some(items(&answer["data"]["result"]).to_vec())
    }

    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<Value> {
        let log = || crate::read(self.files.path("log"));
        self.try_query(query)
            .unwrap_or_else(|| panic!("{query} fails: {}", log()))
    }
}
