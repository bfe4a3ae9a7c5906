//! Go programs, built on first use and kept outside the checkout, so that a fresh clone reuses them.

use crate::{Process, read, repository};
use aws_lc_rs::digest::{SHA256, digest};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

const KUBERNETES: &str = "-s -w -X k8s.io/component-base/version.gitVersion=v1.37.2 \
    -X k8s.io/component-base/version.gitMajor=1 -X k8s.io/component-base/version.gitMinor=37";
const HELM: &str = "helm.sh/helm/v4/cmd/helm@v4.3.2";

pub fn cache() -> PathBuf {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let base = || {
        variable("XDG_CACHE_HOME")
            .or(variable("HOME").map(|home| home.join(".cache")))
            .expect("HOME is not set")
    };
    variable("GLFF_TESTBED_CACHE").unwrap_or_else(|| base().join("glff-testbed"))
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
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("testbed: building {name} once, in {directory:?}\n").as_bytes(),
        );
        build(&directory);
        std::fs::write(directory.join("complete"), "").unwrap();
    }
    directory
}

/// Runs a build step with its progress shown.
pub fn build_step(command: &mut Command) {
    assert!(
        Process::spawn(command).wait().success(),
        "{command:?} failed"
    );
}

fn go(arguments: &[&str]) -> Command {
    let mut command = Command::new("go");
    // -trimpath everywhere lets all the programs share Go's build cache.
    command
        .args(arguments)
        .args(["-v", "-trimpath", "-buildvcs=false"]);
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
            go(&["build"])
                .args(["-ldflags", ldflags, "-o"])
                .arg(into.join(name))
                .current_dir(&source),
        )
    };
    cached(name, &key, build).join(name)
}

/// etcd, kube-apiserver, kube-controller-manager and kubectl, by its first argument. The first build takes 12 minutes.
pub fn control_plane() -> &'static Path {
    static PATH: LazyLock<PathBuf> =
        LazyLock::new(|| go_program("tests/testbed/control-plane", KUBERNETES));
    &PATH
}

pub fn kubectl() -> PathBuf {
    let link = control_plane().with_file_name("kubectl");
    let _ = std::os::unix::fs::symlink("control-plane", &link);
    link
}

pub fn helm() -> PathBuf {
    cached("helm", HELM, |into| {
        build_step(
            go(&["install"])
                .arg(HELM)
                .env("GOBIN", into)
                .current_dir(into),
        )
    })
    .join("helm")
}

pub fn probe() -> PathBuf {
    go_program("tests/testbed/probe", "")
}
