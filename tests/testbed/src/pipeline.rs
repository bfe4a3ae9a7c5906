//! An application's project with `examples/gitlab-ci.yml`, whose jobs gitlab-ci-local runs in this machine's shell.

use crate::{Output, Scratch, Team, read, repository, run, tools};
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;

pub struct Pipeline<'a> {
    team: &'a Team<'a>,
    /// The project's checkout, which also has a copy of `deploy`.
    pub project: Scratch,
    runner: Scratch,
}

impl<'a> Pipeline<'a> {
    pub fn new(team: &'a Team, glff: &str) -> Self {
        let (project, runner) = (Scratch::default(), Scratch::default());
        let example = read(repository("examples/gitlab-ci.yml"))
            .replace("project: devops/glff\n    file:", "local:")
            .replace("portal-production", &team.name)
            .replace("portal-review", &team.name);
        project.write(".gitlab-ci.yml", example);
        run(
            Command::new("cp")
                .arg("-R")
                .arg(repository("deploy"))
                .arg(project.path("")),
            "",
        )
        .ok();
        for (name, program) in [
            ("glff", Path::new(glff)),
            ("helm", &tools::helm()),
            ("kubectl", &tools::kubectl()),
        ] {
            std::os::unix::fs::symlink(program, runner.path(name)).unwrap();
        }
        // GitLab's agents each have a context, and none is current.
        let mut kubeconfig: Value = serde_json::from_str(&read(team.cluster.kubeconfig())).unwrap();
        let context =
            |name, cluster| json!({"name": name, "context": {"cluster": cluster, "user": "user"}});
        kubeconfig["contexts"] = json!([
            context("devops/agents:other", "other"),
            context("devops/agents:main", "testbed")
        ]);
        kubeconfig["current-context"] = "".into();
        runner.write("kubeconfig", kubeconfig.to_string());
        let pipeline = Self {
            team,
            project,
            runner,
        };
        pipeline.git("init --quiet --initial-branch=main");
        pipeline.git("remote add origin https://gitlab.example.com/docs/portal.git");
        pipeline.git("symbolic-ref refs/remotes/origin/HEAD refs/remotes/origin/main");
        pipeline
    }

    pub fn git(&self, line: &str) {
        run(self.command("git").args(line.split(' ')), "").ok();
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = self.team.cluster.client(program);
        let path = format!(
            "{}:{}",
            self.runner.path("").display(),
            std::env::var("PATH").unwrap()
        );
        command
            .env("PATH", path)
            .env("NO_COLOR", "1")
            .current_dir(self.project.path(""));
        command.env("KUBECONFIG", self.runner.path("kubeconfig"));
        command
    }

    /// Commits the project, and runs gitlab-ci-local with these arguments and `NAME=value` variables.
    pub fn run(&self, arguments: &str, variables: &[&str]) -> Output {
        self.git("add --all");
        self.git(
            "-c user.name=test -c user.email=test@example.com commit --quiet --allow-empty -m test",
        );
        let url = &self.team.gitlab.url;
        let of_gitlab = [
            format!("CI_SERVER_URL={url}"),
            format!("CI_API_V4_URL={url}/api/v4"),
            "CI_PROJECT_ID=1217".into(),
        ];
        let mut command = self.command(tools::node());
        command
            .arg(tools::gitlab_ci_local())
            .args(arguments.split(' '))
            .arg("--force-shell-executor");
        for variable in of_gitlab
            .iter()
            .map(String::as_str)
            .chain(variables.iter().copied())
        {
            command.args(["--variable", variable]);
        }
        run(&mut command, "")
    }
}
