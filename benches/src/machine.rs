//! What the kernel knows of a process, and which core it runs on.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use testbed::{read, run};

fn field(file: &str, name: &str) -> String {
    let text = read(file);
    let line = text
        .lines()
        .find(|line| line.starts_with(name))
        .and_then(|line| line.split_once(':'));
    line.map_or("unknown", |(_, value)| value.trim()).into()
}

fn mebibytes(file: &str, name: &str) -> f64 {
    field(file, name)
        .trim_end_matches(" kB")
        .parse::<f64>()
        .unwrap()
        / 1024.0
}

pub fn resident(process: u32) -> f64 {
    mebibytes(&format!("/proc/{process}/status"), "VmRSS")
}

/// Without the mapped binary and libraries, which a node's processes share.
pub fn own_memory(process: u32) -> f64 {
    mebibytes(&format!("/proc/{process}/status"), "RssAnon")
}

pub fn peak_resident(process: u32) -> f64 {
    mebibytes(&format!("/proc/{process}/status"), "VmHWM")
}

/// The user and system time of a process's threads. `stat` counts only in hundredths of a second, so this reads `schedstat`.
pub struct CpuMeter {
    process: u32,
    before: BTreeMap<PathBuf, u64>,
}

impl CpuMeter {
    pub fn start(process: u32) -> Self {
        Self {
            process,
            before: nanoseconds_by_thread(process).collect(),
        }
    }

    pub fn since_its_start(process: u32) -> Self {
        Self {
            process,
            before: BTreeMap::new(),
        }
    }

    pub fn used(&self) -> Duration {
        let since = |(thread, now)| now - self.before.get(&thread).unwrap_or(&0);
        Duration::from_nanos(nanoseconds_by_thread(self.process).map(since).sum())
    }
}

fn nanoseconds_by_thread(process: u32) -> impl Iterator<Item = (PathBuf, u64)> {
    std::fs::read_dir(format!("/proc/{process}/task"))
        .unwrap()
        .filter_map(|entry| {
            let thread = entry.ok()?.path();
            let nanoseconds = std::fs::read_to_string(thread.join("schedstat"))
                .ok()?
                .split(' ')
                .next()?
                .parse()
                .ok()?;
            Some((thread, nanoseconds))
        })
}

/// The cores that this process may use.
pub fn cores() -> Vec<usize> {
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        first.parse::<usize>().unwrap()..=last.parse().unwrap()
    };
    field("/proc/self/status", "Cpus_allowed_list")
        .split(',')
        .flat_map(range)
        .collect()
}

/// A server on the first core.
pub fn pinned(program: impl AsRef<std::ffi::OsStr>, cluster: &testbed::Cluster) -> Command {
    on_the_first_core(cluster.client("taskset"), program)
}

/// One that needs no cluster.
pub fn pinned_alone(program: impl AsRef<std::ffi::OsStr>) -> Command {
    on_the_first_core(Command::new("taskset"), program)
}

fn on_the_first_core(mut command: Command, program: impl AsRef<std::ffi::OsStr>) -> Command {
    command.args(["-c", &cores()[0].to_string()]).arg(program);
    command
}

/// Runs `work` on a thread that stays on the last core.
pub fn on_the_other_core<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let pin_and_work = || {
        let thread = std::fs::read_link("/proc/thread-self").unwrap();
        run(
            Command::new("taskset")
                .args(["-cp", &cores().last().unwrap().to_string()])
                .arg(thread.file_name().unwrap()),
            "",
        )
        .ok();
        work()
    };
    std::thread::scope(|scope| scope.spawn(pin_and_work).join().unwrap())
}

pub fn describe() -> String {
    let model = field("/proc/cpuinfo", "model name");
    let memory = mebibytes("/proc/meminfo", "MemTotal") / 1024.0;
    format!(
        "{model}, {} cores, {memory:.0} GiB, Linux {}",
        cores().len(),
        read("/proc/sys/kernel/osrelease").trim()
    )
}

/// A cgroup whose processes the kernel kills at this many MiB. It needs root.
pub struct MemoryLimit(PathBuf);

impl MemoryLimit {
    pub fn new(mebibytes: u64) -> Self {
        let groups = read("/proc/self/cgroup");
        let of_version_1 = groups.lines().find_map(|line| line.split_once(":memory:"));
        let (parent, file) = match of_version_1 {
            Some((_, own)) => (
                format!("/sys/fs/cgroup/memory{own}"),
                "memory.limit_in_bytes",
            ),
            None => ("/sys/fs/cgroup".into(), "memory.max"),
        };
        let group = PathBuf::from(parent).join(format!("glff-bench-{}", testbed::free_port()));
        std::fs::create_dir(&group).expect("a memory limit needs root");
        std::fs::write(group.join(file), (mebibytes << 20).to_string()).unwrap();
        Self(group)
    }

    /// Has `shell` run glff under the limit.
    pub fn glff(&self, mut shell: Command) -> Command {
        shell.args(["-c", r#"echo $$ >"$0" && exec "$@""#]);
        shell
            .arg(self.0.join("cgroup.procs"))
            .arg(crate::sibling("glff"));
        shell
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir(&self.0);
    }
}
