//! `glff serve`, under the shipped ServiceAccount and behind the shipped Service.

use crate::{Cluster, OPERATOR, Process, free_port, read, wait_for};

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use tokio_util::task::AbortOnDropHandle;

static CLIENT: LazyLock<reqwest::blocking::Client> =
    LazyLock::new(|| crate::http().pool_max_idle_per_host(0).build().unwrap());

pub struct Operator {
    pub process: Process,
    pub port: u16,
    admin_port: u16,
    hook_port: u16,
    log: PathBuf,
    _probe: AbortOnDropHandle<()>,
}

impl Operator {
    /// Returns once the API server can call it.
    pub fn start(cluster: &Cluster, binary: impl AsRef<Path>, flags: &[&str]) -> Self {
        let operator = Self::launch(
            cluster,
            cluster.client(binary.as_ref()).arg("serve").args(flags),
        );
        cluster.wait_for_webhook();
        operator
    }

    /// Runs a `glff serve` command, and returns once it is ready.
    pub fn launch(cluster: &Cluster, command: &mut Command) -> Self {
        let [port, admin_port, hook_port] = [(); 3].map(|()| free_port());
        for (name, port) in [
            ("GLFF_LISTEN", port),
            ("GLFF_ADMIN_LISTEN", admin_port),
            ("GLFF_HOOK_LISTEN", hook_port),
        ] {
            command.env(name, format!("127.0.0.1:{port}"));
        }
        command
            .env("KUBECONFIG", cluster.kubeconfig_of(OPERATOR, OPERATOR))
            .current_dir(cluster.files.path(""));
        if !cluster.served.is_empty() {
            command.env("GLFF_NAMESPACES", cluster.served.join(","));
        }
        let log = cluster.files.path(&format!("glff-{port}.log"));
        let process = Process::logging_to(&log, command);
        let _probe = cluster.service.probe(port, admin_port);
        let mut operator = Self {
            process,
            port,
            admin_port,
            hook_port,
            log,
            _probe,
        };
        wait_for("the operator to be ready", 120, || {
            assert!(!operator.process.has_ended(), "the operator ended");
            cluster.service.routes_to(port).then_some(())
        });
        operator
    }

    pub fn stop(mut self) {
        self.process.signal("TERM");
        assert!(
            self.process.wait().success(),
            "the operator did not stop cleanly"
        );
    }

    pub fn log(&self) -> String {
        read(&self.log)
    }

    /// The status and body of a route of `--admin-listen`.
    pub fn admin(&self, path: &str) -> (u16, String) {
        let response = CLIENT
            .get(format!("http://127.0.0.1:{}{path}", self.admin_port))
            .send()
            .unwrap();
        (response.status().as_u16(), response.text().unwrap())
    }

    /// The value of the first series that starts with `prefix`.
    pub fn metric(&self, prefix: &str) -> Option<f64> {
        self.admin("/metrics")
            .1
            .lines()
            .find(|line| line.starts_with(prefix))?
            .rsplit_once(' ')?
            .1
            .parse()
            .ok()
    }

    pub fn is_leader(&self) -> bool {
        self.metric("glff_leader") == Some(1.0)
    }

    /// Sends what GitLab's webhook would, and returns the status.
    pub fn hook(&self, token: &str, body: String) -> u16 {
        self.hook_with(&[("X-Gitlab-Token", token)], body)
    }

    pub fn hook_with(&self, headers: &[(&str, &str)], body: String) -> u16 {
        let request = CLIENT
            .post(format!("http://127.0.0.1:{}/hooks/gitlab", self.hook_port))
            .header("X-Gitlab-Event", "Feature Flag Hook");
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        request.body(body).send().unwrap().status().as_u16()
    }

    /// Posts to a route of `--listen` on a new connection, trusting only `caBundle`, as the API server does.
    pub fn review(
        &self,
        cluster: &Cluster,
        route: &str,
        body: impl Into<String>,
    ) -> reqwest::Result<(u16, String)> {
        let name = crate::server_name();
        let client = crate::http().tls_certs_only(reqwest::Certificate::from_pem_bundle(
            cluster.ca_bundle().as_bytes(),
        )?);
        let client = client
            .resolve(&name, ([127, 0, 0, 1], self.port).into())
            .build()?;
        let response = client
            .post(format!("https://{name}:{}{route}?timeout=5s", self.port))
            .body(body.into())
            .send()?;
        Ok((response.status().as_u16(), response.text()?))
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "the end of the operator's log:\n{}",
                &log[log.ceil_char_boundary(log.len().saturating_sub(4000))..]
            );
        }
    }
}
