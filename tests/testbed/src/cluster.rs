//! etcd, kube-apiserver and the controller manager, with no kubelet: Pods are admitted, and never run.
//! Under `tests/node/node.sh`, it stands for that script's cluster instead.

use crate::proxy::Proxy;
use crate::service::Service;
use crate::{
    Api, OPERATOR, Output, Process, Scratch, free_port, items, read, repository, run, tools,
    wait_for,
};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, OnceLock, atomic::AtomicUsize};

const CONTROLLERS: &str = "deployment,replicaset,statefulset,daemonset,job,cronjob,garbagecollector,namespace,serviceaccount,clusterrole-aggregation";
const WEBHOOK_KINDS: [&str; 2] = [
    "MutatingWebhookConfiguration",
    "ValidatingWebhookConfiguration",
];

pub struct Cluster {
    pub api: Api,
    pub(crate) service: Service,
    controllers: Mutex<Option<Process>>,
    api_server: Mutex<Option<Process>>,
    etcd: Mutex<Option<Process>>,
    etcd_arguments: Vec<String>,
    proxy: OnceLock<Proxy>,
    audit_log: PathBuf,
    api_server_arguments: Vec<String>,
    /// The namespaces of the chart's list, if it has one.
    pub(crate) served: Vec<String>,
    pub(crate) teams: AtomicUsize,
    pub files: Scratch,
}

/// One request of the operator's.
#[derive(Debug)]
pub struct AuditEntry {
    pub verb: String,
    pub resource: String,
    pub namespace: String,
    pub name: String,
    pub code: u64,
}

impl AuditEntry {
    /// Leases are renewed whatever happens, and an access review stores nothing.
    fn is_write(&self) -> bool {
        !["get", "list", "watch"].contains(&&*self.verb)
            && !["leases", "subjectaccessreviews"].contains(&&*self.resource)
    }
}

fn component(files: &Scratch, name: &str, arguments: &[String]) -> Process {
    Process::logging_to(
        &files.path(&format!("{name}.log")),
        Command::new(tools::kubernetes(name))
            .args(arguments)
            .current_dir(files.path("")),
    )
}

fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(String::from).collect()
}

impl Cluster {
    /// With `deploy/install.yaml` applied, and no operator running yet.
    pub fn installed() -> Self {
        if let Some(namespaces) = crate::namespaces_of_this_run() {
            return Self::installed_for(&namespaces);
        }
        let cluster = Self::empty();
        cluster
            .kubectl(
                &[
                    "apply",
                    "-f",
                    repository("deploy/install.yaml").to_str().unwrap(),
                ],
                "",
            )
            .ok();
        cluster.finish_install();
        cluster
    }

    /// With the chart installed for these namespaces only. Operators that start here are given the list.
    pub fn installed_for(namespaces: &[String]) -> Self {
        let mut cluster = Self::empty();
        cluster.served = namespaces.to_vec();
        cluster.add_namespaces(namespaces);
        let line =
            format!("install glff deploy/charts/{OPERATOR} -n {OPERATOR} --create-namespace -f -");
        let values = json!({"namespaces": namespaces}).to_string();
        cluster
            .helm(&line.split(' ').collect::<Vec<_>>(), &values)
            .ok();
        cluster.finish_install();
        cluster
    }

    /// The path of the ClusterRole that has the operator's rights to Secrets, workloads and Pods.
    pub fn role_for_workloads(&self) -> String {
        let suffix = if self.served.is_empty() {
            ""
        } else {
            "-workloads"
        };
        Api::path("ClusterRole", "", &format!("{OPERATOR}{suffix}"))
    }

    pub fn add_namespaces(&self, names: &[String]) {
        for name in names {
            self.api
                .apply(
                    "",
                    &json!({"kind": "Namespace", "metadata": {"name": name}}),
                )
                .unwrap();
        }
    }

    pub fn empty() -> Self {
        let files = Scratch::default();
        let [client_port, peer_port, port] = [(); 3].map(|()| free_port());
        let token = rcgen::KeyPair::generate()
            .map(|key| tools::short_hash(&key.serialize_der()))
            .unwrap();
        files.write("tokens", format!("{token},admin,1,\"system:masters\"\n"));
        let serving = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        files.write("serving.crt", serving.cert.pem());
        files.write("serving.key", serving.signing_key.serialize_pem());
        let signing = rcgen::KeyPair::generate().unwrap();
        files.write("sa.key", signing.serialize_pem());
        files.write("sa.pub", signing.public_key_pem());
        let rule = json!({"level": "Metadata", "users": [format!("system:serviceaccount:{OPERATOR}:{OPERATOR}")]});
        files.write("audit.json", json!({"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"], "rules": [rule]}).to_string());

        let etcd = format!("http://127.0.0.1:{client_port}");
        let arguments = format!(
            "--data-dir=etcd --unsafe-no-fsync --log-level=error --listen-client-urls={etcd} --advertise-client-urls={etcd}
             --listen-peer-urls=http://127.0.0.1:{peer_port}"
        );
        // The API server dials a webhook Service's cluster IP, so the usual range would send traffic off the machine.
        let api_server_arguments = words(&format!(
            "--etcd-servers={etcd} --secure-port={port} --bind-address=127.0.0.1 --advertise-address=127.0.0.1
             --tls-cert-file=serving.crt --tls-private-key-file=serving.key --cert-dir=certs --endpoint-reconciler-type=none
             --service-cluster-ip-range=127.99.0.0/16 --token-auth-file=tokens --authorization-mode=RBAC
             --service-account-issuer=https://127.0.0.1 --service-account-key-file=sa.pub --service-account-signing-key-file=sa.key
             --disable-admission-plugins=ServiceAccount --enable-admission-plugins=OwnerReferencesPermissionEnforcement
             --audit-policy-file=audit.json --audit-log-path=audit.log --audit-log-maxsize=4096"
        ));
        let trusted = reqwest::Certificate::from_der(serving.cert.der()).unwrap();
        let client = crate::http().tls_certs_only([trusted]).build().unwrap();
        let cluster = Self {
            api: Api {
                client,
                server: format!("https://127.0.0.1:{port}"),
                token,
            },
            service: Service::start(),
            etcd: Some(component(&files, "etcd", &words(&arguments))).into(),
            etcd_arguments: words(&arguments),
            proxy: OnceLock::new(),
            audit_log: files.path("audit.log"),
            api_server: Mutex::default(),
            controllers: Mutex::default(),
            api_server_arguments,
            served: Vec::new(),
            teams: AtomicUsize::new(0),
            files,
        };
        cluster.write_kubeconfig("kubeconfig", &cluster.api.token, "default");
        cluster.start_api_server();
        cluster
    }

    /// The cluster that `tests/node/node.sh` has started around this process. Nothing is installed yet.
    pub fn of_node() -> Self {
        let directory =
            PathBuf::from(std::env::var_os("NODE_DIR").expect("run this with `make test-node`"));
        let authority = read(directory.join("certs/apiserver.crt"));
        let trusted = reqwest::Certificate::from_pem_bundle(authority.as_bytes()).unwrap();
        let client = crate::http().tls_certs_only(trusted).build().unwrap();
        let cluster = Self {
            api: Api {
                client,
                server: "https://10.96.0.1".into(),
                token: "admin".into(),
            },
            service: Service::start(),
            etcd: Mutex::default(),
            etcd_arguments: Vec::new(),
            proxy: OnceLock::new(),
            audit_log: directory.join("audit.log"),
            api_server: Mutex::default(),
            controllers: Mutex::default(),
            api_server_arguments: Vec::new(),
            served: Vec::new(),
            teams: AtomicUsize::new(0),
            files: Scratch::default(),
        };
        cluster.files.write("serving.crt", authority);
        cluster.write_kubeconfig("kubeconfig", &cluster.api.token, "default");
        cluster
    }

    /// Operators that start after the first call reach the API server through it.
    pub fn proxy(&self) -> &Proxy {
        self.proxy.get_or_init(|| {
            let trusted =
                reqwest::Certificate::from_pem(read(self.files.path("serving.crt")).as_bytes())
                    .unwrap();
            Proxy::start(&self.api.server, trusted)
        })
    }

    pub fn back_up_etcd(&self) {
        let etcd = self.etcd.lock().unwrap();
        let etcd = etcd.as_ref().unwrap();
        etcd.signal("STOP");
        run(
            Command::new("cp")
                .args(["-a", "etcd", "etcd-backup"])
                .current_dir(self.files.path("")),
            "",
        )
        .ok();
        etcd.signal("CONT");
    }

    /// Versions go back to where they were, and the API server starts anew.
    pub fn restore_etcd(&self) {
        self.stop_api_server();
        self.etcd.lock().unwrap().take();
        std::fs::remove_dir_all(self.files.path("etcd")).unwrap();
        std::fs::rename(self.files.path("etcd-backup"), self.files.path("etcd")).unwrap();
        *self.etcd.lock().unwrap() = Some(component(&self.files, "etcd", &self.etcd_arguments));
        self.start_api_server();
    }

    pub fn stop_api_server(&self) {
        self.api_server.lock().unwrap().take();
    }

    pub fn start_api_server(&self) {
        let mut process = component(&self.files, "kube-apiserver", &self.api_server_arguments);
        wait_for("the API server", 180, || {
            assert!(
                !process.has_ended(),
                "the API server ended:\n{}",
                read(self.files.path("kube-apiserver.log"))
            );
            self.api
                .call(reqwest::Method::GET, "/readyz", "json", None)
                .ok()
        });
        // Until it has loaded the roles it refuses everyone, which says nothing of ours.
        self.clear_audit_log();
        *self.api_server.lock().unwrap() = Some(process);
    }

    /// The port that the webhooks' Service has here, as 443 would need root.
    pub fn service_port(&self) -> u16 {
        self.service.port
    }

    /// Points the installed Service at loopback, and starts the controllers, which look for new kinds only rarely.
    pub fn finish_install(&self) {
        let external = json!({"spec": {"type": "ExternalName", "externalName": "127.0.0.1", "clusterIP": null, "clusterIPs": null, "ipFamilies": null, "ipFamilyPolicy": null}});
        self.api
            .patch(&Api::path("Service", OPERATOR, OPERATOR), &external)
            .unwrap();
        self.edit_webhooks(|webhook| {
            webhook["clientConfig"]["service"]["port"] = self.service.port.into()
        });
        crate::wait_until("the CRDs", || {
            !self
                .api
                .get(&Api::path("GitLabFeatureFlags", "", ""))
                .is_null()
        });
        let arguments = format!(
            "--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false --kube-api-qps=200 --controllers={CONTROLLERS}"
        );
        *self.controllers.lock().unwrap() = Some(component(
            &self.files,
            "kube-controller-manager",
            &words(&arguments),
        ));
    }

    /// A dry run that fails closed.
    pub fn ask_webhook(&self) -> Result<Value, crate::Refusal> {
        let resource = json!({
            "apiVersion": "icvr.xyz/v1alpha1", "kind": "GitLabFeatureFlags", "metadata": {"name": "probe"},
            "spec": {"storeRef": {"name": "probe"}, "gitlabProjectId": 1},
        });
        self.api.post(
            &(Api::path("GitLabFeatureFlags", "default", "") + "?dryRun=All"),
            &resource,
        )
    }

    pub fn wait_for_webhook(&self) {
        crate::wait_until("the webhook to answer", || self.ask_webhook().is_ok());
    }

    pub fn runs_controllers(&self) -> bool {
        self.controllers.lock().unwrap().is_some()
    }

    pub fn stop_controllers(&self) {
        self.controllers.lock().unwrap().take();
    }

    pub fn edit_webhooks(&self, edit: impl Fn(&mut Value)) {
        for path in WEBHOOK_KINDS.map(|kind| Api::path(kind, "", OPERATOR)) {
            let mut webhooks = items(&self.api.get(&path)["webhooks"]).to_vec();
            webhooks.iter_mut().for_each(&edit);
            self.api
                .patch(&path, &json!({"webhooks": webhooks}))
                .unwrap();
        }
    }

    /// What the API server trusts when it calls the mutating webhook, as PEM.
    pub fn ca_bundle(&self) -> String {
        let configuration = self.api.get(&Api::path(WEBHOOK_KINDS[0], "", OPERATOR));
        let encoded = configuration["webhooks"][0]["clientConfig"]["caBundle"]
            .as_str()
            .unwrap_or_default();
        String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap()
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.files.path("kubeconfig")
    }

    /// Creates the ServiceAccount if need be.
    pub fn kubeconfig_of(&self, namespace: &str, account: &str) -> PathBuf {
        let _ = self.api.post(
            &Api::path("ServiceAccount", namespace, ""),
            &json!({"metadata": {"name": account}}),
        );
        let request = json!({"spec": {"expirationSeconds": 30 * 86_400}});
        let answer = self
            .api
            .post(
                &format!("{}/token", Api::path("ServiceAccount", namespace, account)),
                &request,
            )
            .unwrap();
        self.write_kubeconfig(
            &format!("kubeconfig-{:x}", fastrand::u64(..)),
            answer["status"]["token"].as_str().unwrap(),
            namespace,
        )
    }

    fn write_kubeconfig(&self, file: &str, token: &str, namespace: &str) -> PathBuf {
        let server = self
            .proxy
            .get()
            .map_or(&self.api.server, |proxy| &proxy.url);
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "testbed",
            "clusters": [{"name": "testbed", "cluster": {"server": server, "certificate-authority": self.files.path("serving.crt")}}],
            "users": [{"name": "user", "user": {"token": token}}],
            "contexts": [{"name": "testbed", "context": {"cluster": "testbed", "user": "user", "namespace": namespace}}],
        });
        self.files.write(file, config.to_string())
    }

    /// A client of this cluster, which reads and leaves nothing in the user's home.
    pub fn client(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command
            .env("KUBECONFIG", self.kubeconfig())
            .env("HOME", self.files.path("home"));
        command
    }

    pub fn kubectl(&self, arguments: &[&str], input: &str) -> Output {
        run(self.client(tools::kubectl()).args(arguments), input)
    }

    pub fn helm(&self, arguments: &[&str], input: &str) -> Output {
        run(
            self.client(tools::helm())
                .args(arguments)
                .current_dir(repository("")),
            input,
        )
    }

    /// For a test that has had the operator refused on purpose.
    pub fn clear_audit_log(&self) {
        std::fs::write(&self.audit_log, "").unwrap();
    }

    /// How many writes the operator has made whose line holds `text`.
    pub fn writes(&self, text: &str) -> usize {
        let entries = self.audit_of(text);
        // Every operator lists, so a log without that is not its log.
        assert!(
            !self.audit_of(r#""verb":"list""#).is_empty(),
            "the audit log has nothing of the operator's"
        );
        entries.iter().filter(|entry| entry.is_write()).count()
    }

    /// The requests whose line holds `text`.
    pub fn audit_of(&self, text: &str) -> Vec<AuditEntry> {
        let log = read(&self.audit_log);
        let entry = |line: Value| {
            let field = |name: &str| {
                line["objectRef"][name]
                    .as_str()
                    .unwrap_or_default()
                    .to_owned()
            };
            let verb = line["verb"].as_str().unwrap().into();
            let code = line["responseStatus"]["code"].as_u64().unwrap_or(0);
            AuditEntry {
                verb,
                resource: field("resource"),
                namespace: field("namespace"),
                name: field("name"),
                code,
            }
        };
        log.lines()
            .filter(|line| line.contains(text))
            .filter_map(|line| serde_json::from_str(line).ok())
            .map(entry)
            .collect()
    }
}
