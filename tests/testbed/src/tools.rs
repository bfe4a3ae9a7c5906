//! Kubernetes' programs and Helm: from a directory that the user names, else from conda-forge, else built with Go.
//!
//! They are kept outside the checkout, so that a fresh clone reuses them.

use crate::{Process, read, repository};
use aws_lc_rs::digest::{SHA256, digest};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// A directory that holds every program, each under its usual name.
const DIRECTORY_VARIABLE: &str = "GLFF_TOOLS_DIR";
/// Other versions than the pinned ones, such as `kubernetes=1.30.3,helm=3.19.0`.
const VERSIONS_VARIABLE: &str = "GLFF_TOOL_VERSIONS";

const KUBERNETES: &str = "1.34.3";
const ETCD: &str = "3.4.16";
const HELM: &str = "4.2.0";
/// What `control-plane/go.mod` requires. conda-forge does not have it, so it is always built.
const KUBERNETES_FROM_GO: &str = "1.37.2";
const HELM_FROM_GO: &str = "4.3.2";

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn chosen_version(tool: &str) -> Option<String> {
    let choices = variable(VERSIONS_VARIABLE)?;
    let mut chosen = None;
    for choice in choices.split(',') {
        match choice.trim().split_once('=') {
            Some((name, version)) if name == tool => chosen = Some(version.to_owned()),
            Some(("kubernetes" | "etcd" | "helm", _)) => {}
            _ => panic!(
                "{VERSIONS_VARIABLE} must read like kubernetes=1.30.3,helm=3.19.0, not {choices:?}"
            ),
        }
    }
    chosen
}

pub fn cache() -> PathBuf {
    if let Some(directory) = variable("GLFF_TESTBED_CACHE") {
        return directory.into();
    }
    let home = || variable("HOME").expect("HOME is not set") + "/.cache";
    PathBuf::from(variable("XDG_CACHE_HOME").unwrap_or_else(home)).join("glff-testbed")
}

pub fn short_hash(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref()[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// Has `build` fill a directory of the cache, unless one for this `key` is there.
pub fn cached(name: &str, key: &str, build: impl FnOnce(&Path)) -> PathBuf {
    let directory = cache().join(format!("{name}-{}", short_hash(key.as_bytes())));
    std::fs::create_dir_all(&directory).unwrap();
    let lock = std::fs::File::create(directory.join("lock")).unwrap();
    lock.lock().unwrap();
    if !directory.join("complete").exists() {
        // Past the test harness, which would hold this back.
        let notice = format!("testbed: getting {name} once, into {directory:?}\n");
        let _ = std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes());
        build(&directory);
        std::fs::write(directory.join("complete"), "").unwrap();
    }
    directory
}

/// Runs a build step with its progress shown on stderr, as callers may print a path on stdout.
pub fn build_step(command: &mut Command) {
    let status = Process::spawn(command.stdout(std::io::stderr())).wait();
    assert!(status.success(), "{command:?} failed");
}

fn installer() -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let find = |name| {
        std::env::split_paths(&path)
            .map(|directory| directory.join(name))
            .find(|file| file.is_file())
    };
    ["micromamba", "mamba", "conda"].into_iter().find_map(find)
}

/// The directory of these packages' programs.
fn from_conda_forge(installer: &Path, name: &str, packages: &[String]) -> PathBuf {
    let install = |into: &Path| {
        let prefix = into.join("environment");
        // An installer refuses a prefix that an interrupted run has left.
        let _ = std::fs::remove_dir_all(&prefix);
        let mut command = Command::new(installer);
        command.args([
            "create",
            "--yes",
            "--quiet",
            "--override-channels",
            "--channel",
            "conda-forge",
            "--prefix",
        ]);
        build_step(command.arg(prefix).args(packages));
    };
    cached(name, &packages.join(" "), install).join("environment/bin")
}

fn go(verb: &str) -> Command {
    let mut command = Command::new("go");
    // -trimpath everywhere lets all the programs share Go's build cache.
    command.args([verb, "-v", "-trimpath", "-buildvcs=false"]);
    command
}

/// The program of the Go module in this directory of the checkout.
pub fn go_program(module: &str, ldflags: &str) -> PathBuf {
    let source = repository(module);
    let name = source.file_name().unwrap().to_str().unwrap();
    let key = ["go.mod", "go.sum", "main.go"]
        .map(|file| read(source.join(file)))
        .concat()
        + ldflags;
    let build = |into: &Path| {
        build_step(
            go("build")
                .args(["-ldflags", ldflags, "-o"])
                .arg(into.join(name))
                .current_dir(&source),
        )
    };
    cached(name, &key, build).join(name)
}

/// One binary that runs the program that it is called by. It has no kubelet and no scheduler.
fn kubernetes_from_go() -> PathBuf {
    let package = "k8s.io/component-base/version";
    let minor = KUBERNETES_FROM_GO.split('.').nth(1).unwrap();
    let ldflags = format!(
        "-s -w -X {package}.gitVersion=v{KUBERNETES_FROM_GO} -X {package}.gitMajor=1 -X {package}.gitMinor={minor}"
    );
    let binary = go_program("tests/testbed/control-plane", &ldflags);
    for name in [
        "etcd",
        "kube-apiserver",
        "kube-controller-manager",
        "kubectl",
    ] {
        let _ = std::os::unix::fs::symlink("control-plane", binary.with_file_name(name));
    }
    binary.parent().unwrap().into()
}

fn find_kubernetes() -> PathBuf {
    if let Some(directory) = variable(DIRECTORY_VARIABLE) {
        return std::path::absolute(directory).unwrap();
    }
    let chosen = chosen_version("kubernetes");
    match (chosen.as_deref(), installer()) {
        (Some(KUBERNETES_FROM_GO), _) | (None, None) => kubernetes_from_go(),
        (Some(version), None) => panic!(
            "Kubernetes {version} needs micromamba, mamba or conda, or {DIRECTORY_VARIABLE}; Go builds only {KUBERNETES_FROM_GO}"
        ),
        (version, Some(installer)) => {
            let version = version.unwrap_or(KUBERNETES);
            let mut packages = ["server", "node", "client"]
                .map(|part| format!("kubernetes-{part}=={version}"))
                .to_vec();
            packages.push(format!(
                "etcd=={}",
                chosen_version("etcd").as_deref().unwrap_or(ETCD)
            ));
            from_conda_forge(&installer, "kubernetes", &packages)
        }
    }
}

fn find_helm() -> PathBuf {
    if let Some(directory) = variable(DIRECTORY_VARIABLE) {
        return std::path::absolute(directory).unwrap();
    }
    let chosen = chosen_version("helm");
    if let Some(installer) = installer() {
        let package = format!("kubernetes-helm=={}", chosen.as_deref().unwrap_or(HELM));
        return from_conda_forge(&installer, "helm", &[package]);
    }
    let version = chosen.as_deref().unwrap_or(HELM_FROM_GO);
    let major = version.split('.').next().unwrap();
    let package = format!("helm.sh/helm/v{major}/cmd/helm@v{version}");
    cached("helm", &package, |into| {
        build_step(
            go("install")
                .arg(&package)
                .env("GOBIN", into)
                .current_dir(into),
        )
    })
}

fn program_in(directory: &Path, name: &str) -> PathBuf {
    let program = directory.join(name);
    assert!(
        program.is_file(),
        "{directory:?} has no {name}; install micromamba, or put it into {DIRECTORY_VARIABLE}"
    );
    program
}

/// etcd, kubectl, or one of Kubernetes' components.
pub fn kubernetes(name: &str) -> PathBuf {
    static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(find_kubernetes);
    program_in(&DIRECTORY, name)
}

pub fn kubectl() -> PathBuf {
    kubernetes("kubectl")
}

pub fn helm() -> PathBuf {
    static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(find_helm);
    program_in(&DIRECTORY, "helm")
}

/// A directory with the program `rollouts-controller`, and its CRDs in `crds`.
pub fn argo_rollouts() -> PathBuf {
    const MODULE: &str = "github.com/argoproj/argo-rollouts";
    let source = repository("tests/testbed/argo-rollouts");
    cached("argo-rollouts", &read(source.join("go.sum")), |into| {
        build_step(
            go("build")
                .arg("-o")
                .arg(into)
                .arg(format!("{MODULE}/cmd/rollouts-controller"))
                .current_dir(&source),
        );
        let module = crate::run(
            Command::new("go")
                .args(["list", "-m", "-f", "{{.Dir}}", MODULE])
                .current_dir(&source),
            "",
        )
        .ok();
        std::fs::create_dir_all(into.join("crds")).unwrap();
        for file in std::fs::read_dir(Path::new(module.trim()).join("manifests/crds"))
            .unwrap()
            .flatten()
        {
            if file.file_name().to_string_lossy().ends_with("-crd.yaml") {
                std::fs::write(into.join("crds").join(file.file_name()), read(file.path()))
                    .unwrap();
            }
        }
    })
}

/// The directory of programs of a Python environment with the packages that this file of the checkout names.
pub fn python_environment(name: &str, requirements: &str) -> PathBuf {
    let requirements = repository(requirements);
    let install = |into: &Path| {
        build_step(
            Command::new("python3")
                .args(["-m", "venv"])
                .arg(into.join("venv")),
        );
        build_step(
            Command::new(into.join("venv/bin/pip"))
                .args(["install", "--quiet", "--disable-pip-version-check", "-r"])
                .arg(&requirements),
        );
    };
    cached(name, &read(&requirements), install).join("venv/bin")
}

/// Python, with OpenFeature's flagd provider.
pub fn openfeature_python() -> PathBuf {
    python_environment("openfeature", "examples/openfeature/requirements.txt").join("python")
}

pub fn openfeature_go() -> PathBuf {
    go_program("tests/providers/go", "")
}

/// Has `build` work on a copy of a directory of the checkout, which then stays clean.
fn built_copy(name: &str, directory: &str, build: impl FnOnce(&Path)) -> PathBuf {
    let files = std::fs::read_dir(repository(directory)).unwrap();
    let mut files: Vec<_> = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.is_file())
        .collect();
    files.sort();
    cached(name, &files.iter().map(read).collect::<String>(), |into| {
        for file in &files {
            std::fs::copy(file, into.join(file.file_name().unwrap())).unwrap();
        }
        build(into);
    })
}

fn install_packages(mut npm: Command, into: &Path) {
    build_step(
        npm.args(["ci", "--silent", "--ignore-scripts"])
            .current_dir(into),
    )
}

/// A directory with the programs of `tests/providers/node`, and their packages.
pub fn node_clients() -> PathBuf {
    built_copy("node-clients", "tests/providers/node", |into| {
        install_packages(Command::new("npm"), into)
    })
}

/// One program of a package of conda-forge's.
fn conda_program(name: &str, package: &str) -> PathBuf {
    let installer =
        installer().unwrap_or_else(|| panic!("{name} needs micromamba, mamba or conda"));
    program_in(&from_conda_forge(&installer, name, &[package.into()]), name)
}

/// For gitlab-ci-local, which needs a newer one than the other programs.
pub fn node() -> PathBuf {
    conda_program("node", "nodejs==22.22.3")
}

/// A script for `node`.
pub fn gitlab_ci_local() -> PathBuf {
    let install = |into: &Path| {
        let mut npm = Command::new(node());
        npm.arg(node().with_file_name("npm"));
        install_packages(npm, into);
    };
    built_copy("gitlab-ci-local", ".ci/gitlab-ci-local", install)
        .join("node_modules/.bin/gitlab-ci-local")
}

pub fn lychee() -> PathBuf {
    conda_program("lychee", "lychee==0.23.0")
}

pub fn cargo_deny() -> PathBuf {
    conda_program("cargo-deny", "cargo-deny==0.19.0")
}

pub fn cosign() -> PathBuf {
    conda_program("cosign", "cosign==3.0.4")
}

pub fn syft() -> PathBuf {
    conda_program("syft", "syft==1.44.0")
}

/// Python, with Unleash's SDK.
pub fn unleash_python() -> PathBuf {
    python_environment("unleash", "tests/providers/python/requirements.txt").join("python")
}

/// A directory with the class `Selected` and its jars.
pub fn openfeature_java() -> PathBuf {
    built_copy("openfeature-java", "tests/providers/java", |into| {
        let goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies";
        build_step(
            Command::new("mvn")
                .args(["--quiet", "--batch-mode", goal, "-DoutputDirectory=."])
                .current_dir(into),
        );
        build_step(
            Command::new("javac")
                .args([
                    "-Xlint:all,-classfile,-path",
                    "-Werror",
                    "-cp",
                    "*",
                    "Selected.java",
                ])
                .current_dir(into),
        );
    })
}

pub fn probe() -> PathBuf {
    go_program("tests/testbed/probe", "")
}
