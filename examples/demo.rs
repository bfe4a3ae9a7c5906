//! `make demo`: the shipped manifests on a local control plane, one step at a time. A step that goes wrong panics.

use clap::Parser;
use serde_json::{Value, json};
use testbed::gitlab::{PROJECT, TOKEN, event};
use testbed::manifests::{documents, env_from, merged};
use testbed::{
    Api, Cluster, GitLab, OPERATOR, Operator, Output, eventually, read, repository, wait_for,
    wait_until,
};

const NAMESPACE: &str = "docs-dev";

#[derive(Parser)]
struct Options {
    /// Keep running until Ctrl-C, and print the kubeconfig
    #[arg(long)]
    keep: bool,
    /// Use this GitLab in place of the stand-in. The token comes from GITLAB_TOKEN, and you toggle the flag
    #[arg(long, requires = "project")]
    gitlab_url: Option<String>,
    /// Its project's number or path
    #[arg(long, requires = "gitlab_url")]
    project: Option<String>,
    /// The environment whose flags are read. Default: dev, from the namespace's name
    #[arg(long, requires = "gitlab_url")]
    environment: Option<String>,
}

struct Demo {
    operator: Operator,
    cluster: Cluster,
    stand_in: GitLab,
    options: Options,
}

fn main() {
    let options = Options::parse();
    let token = options
        .gitlab_url
        .as_ref()
        .map_or(Ok(TOKEN.into()), |_| std::env::var("GITLAB_TOKEN"));
    let token =
        token.unwrap_or_else(|_| fail("--gitlab-url needs an access token in GITLAB_TOKEN"));
    let binary = std::env::current_exe()
        .unwrap()
        .parent()
        .unwrap()
        .with_file_name("glff");

    step(
        "Start a control plane, apply deploy/install.yaml, and run `glff serve` under its ServiceAccount",
    );
    let cluster = Cluster::installed();
    let demo = Demo {
        operator: Operator::start(&cluster, binary, &[]),
        cluster,
        stand_in: GitLab::start(),
        options,
    };
    let [resource, deployment] = documents(&read(repository("examples/portal.yaml")))
        .try_into()
        .unwrap();
    demo.add_store(&token);
    demo.refuse(&resource);
    demo.sync(resource);
    demo.inject(&deployment);
    demo.toggle();
    if demo.options.keep {
        step("Running until Ctrl-C. In another terminal:");
        println!("export KUBECONFIG={}", demo.cluster.kubeconfig().display());
        println!(
            "{} -n {NAMESPACE} get glff",
            testbed::tools::kubectl().display()
        );
        loop {
            std::thread::park();
        }
    }
}

fn step(title: &str) {
    println!("\n== {title}");
}

fn fail(message: &str) -> ! {
    eprintln!("error: {message}");
    std::process::exit(1)
}

impl Demo {
    /// Shows the command and what it prints. Its last argument may be in single quotes.
    fn kubectl(&self, line: &str, input: &Value) -> Output {
        let (words, quoted) = line.split_once(" '").map_or((line, None), |(words, rest)| {
            (words, rest.strip_suffix('\''))
        });
        let arguments: Vec<_> = ["-n", NAMESPACE]
            .into_iter()
            .chain(words.split(' '))
            .chain(quoted)
            .collect();
        let output = self.cluster.kubectl(&arguments, &input.to_string());
        println!(
            "$ kubectl {line}\n{}",
            format!("{}{}", output.stderr, output.stdout).trim_end()
        );
        output
    }

    fn show(&self, line: &str) {
        self.kubectl(line, &Value::Null).ok();
    }

    fn show_secret(&self) {
        self.show(r#"get secret portal-secrets -o 'go-template={{range $k, $v := .data}}{{$k}}={{base64decode $v}}{{"\n"}}{{end}}'"#);
    }

    fn get(&self, kind: &str, name: &str) -> Value {
        self.cluster.api.get(&Api::path(kind, NAMESPACE, name))
    }

    fn add_store(&self, token: &str) {
        step("The platform team adds a store");
        self.stand_in.set("dark_mode", true);
        self.stand_in.set("new_ui", false);
        let secret = json!({"kind": "Secret", "metadata": {"name": "gitlab"}, "stringData": {"token": token, "hook": "demo"}});
        self.cluster.api.apply(OPERATOR, &secret).unwrap();
        self.cluster
            .api
            .apply(
                "",
                &json!({"kind": "Namespace", "metadata": {"name": NAMESPACE}}),
            )
            .unwrap();
        let url = self
            .options
            .gitlab_url
            .as_ref()
            .unwrap_or(&self.stand_in.url);
        let spec = json!({"url": url, "auth": {"secretRef": {"name": "gitlab"}}, "webhookSecretRef": {"name": "gitlab", "key": "hook"}});
        let store = json!({"apiVersion": "icvr.xyz/v1alpha1", "kind": "ClusterGitLabStore", "metadata": {"name": "company-gitlab"}, "spec": spec});
        if self.kubectl("apply -f -", &store).code != Some(0) {
            fail("the store was refused; correct --gitlab-url");
        }
    }

    fn refuse(&self, resource: &Value) {
        step("A bad resource is refused, with every fault");
        let spec = json!({"gitlabProjectId": 0, "refreshInterval": "soon", "flags": [{"name": "New UI", "stage": "Beta"}]});
        let denial = self
            .kubectl(
                "apply -f -",
                &merged(resource.clone(), json!({"spec": spec})),
            )
            .failed();
        assert_eq!(denial.matches("* spec.").count(), 3);
    }

    fn sync(&self, resource: Value) {
        step("A good one fills a Secret");
        let project = self
            .options
            .project
            .as_ref()
            .map_or(json!(PROJECT), |project| json!(project));
        // There is no kubelet here, so no Pod could pass a trial, and no Reloader to wait for.
        let spec = json!({"gitlabProjectId": project, "environmentScope": self.options.environment, "refreshInterval": "10s", "reload": {"strategy": null, "grace": "0s", "onFailure": null, "skipTrial": null}});
        if self
            .kubectl("apply -f -", &merged(resource, json!({"spec": spec})))
            .code
            != Some(0)
        {
            fail("the resource was refused; correct --project or --environment");
        }
        let ready = wait_for("a status", 150, || {
            self.get("GitLabFeatureFlags", "portal")
                .pointer("/status/conditions/0")
                .cloned()
        });
        self.show("get glff");
        if ready["status"] != "True" {
            fail(ready["message"].as_str().unwrap());
        }
        self.show_secret();
    }

    fn inject(&self, deployment: &Value) {
        step("A Deployment that names no Secret gets it, and so does its Pod");
        self.kubectl("apply -f -", deployment).ok();
        eventually(
            || env_from(&self.get("Pod", "")["items"][0]),
            "portal-secrets",
        );
        assert_eq!(
            self.get("Deployment", "portal")["metadata"]["annotations"]["reloader.stakater.com/auto"],
            "true"
        );
        self.show(r"get deployment -o 'custom-columns=NAME:.metadata.name,SECRET:..secretRef.name,RELOAD:.metadata.annotations.reloader\.stakater\.com/auto'");
        self.show("get pods -o custom-columns=NAME:.metadata.name,SECRET:..secretRef.name");
    }

    fn toggle(&self) {
        let before = self.get("Secret", "portal-secrets")["data"].take();
        let has_changed = || (self.get("Secret", "portal-secrets")["data"] != before).then_some(());
        if self.options.gitlab_url.is_some() {
            step("Toggle a flag of that environment in GitLab, within five minutes");
            wait_for("a flag to change", 300, has_changed);
        } else {
            step("new_ui is turned on in the GitLab stand-in, which calls the hook");
            self.stand_in.set("new_ui", true);
            wait_until("the hook", || {
                self.operator.hook("demo", event(PROJECT)) == 202
            });
            wait_for("the Secret to change", 60, has_changed);
        }
        self.show_secret();

        step("One flag change is one rollout");
        eventually(
            || {
                self.get("Deployment", "portal")["metadata"]["annotations"]["deployment.kubernetes.io/revision"].take()
            },
            "2",
        );
        wait_until("the Event", || {
            self.get("Event", "").to_string().contains("Restarted")
        });
        self.show("get events --field-selector reason=Restarted");
        self.show("rollout history deployment portal");
        assert_eq!(
            testbed::items(&self.get("ReplicaSet", "")["items"]).len(),
            2
        );
    }
}
