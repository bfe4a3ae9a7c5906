//! Processes, directories and ports that are given back however the caller ends.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Runs a shell command once our end of its input closes, which the kernel sees to even after Ctrl-C or SIGKILL.
struct LastWill(Child);

impl LastWill {
    fn new(script: &str, argument: impl AsRef<std::ffi::OsStr>) -> Self {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("read -r _; {script}"), "sh"])
            .arg(argument)
            .process_group(0);
        Self(
            shell
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .expect("cannot run sh"),
        )
    }
}

impl Drop for LastWill {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A child in a process group of its own, which ends with this value or with this process.
pub struct Process {
    child: Child,
    will: Option<LastWill>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let child = command.process_group(0).stdin(Stdio::null()).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!(
                "cannot run {:?}: {error}; is it installed?",
                command.get_program()
            )
        });
        Self {
            will: Some(LastWill::new(
                r#"kill -s KILL -- "-$1""#,
                child.id().to_string(),
            )),
            child,
        }
    }

    pub fn logging_to(log: &Path, command: &mut Command) -> Self {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(log)
            .unwrap();
        Self::spawn(command.stdout(log.try_clone().unwrap()).stderr(log))
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        if self.will.is_some() {
            let _ = Command::new("sh")
                .args([
                    "-c",
                    r#"kill -s "$1" -- "-$2""#,
                    "sh",
                    name,
                    &self.id().to_string(),
                ])
                .output();
        }
    }

    pub fn has_ended(&mut self) -> bool {
        let ended = self.child.try_wait().unwrap().is_some();
        // Its id may be someone else's from here on.
        self.will.take_if(|_| ended);
        ended
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = self.child.wait().unwrap();
        self.will = None;
        status
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal("KILL");
        self.wait();
    }
}

/// A temporary directory.
pub struct Scratch {
    directory: tempfile::TempDir,
    _will: LastWill,
}

impl Default for Scratch {
    fn default() -> Self {
        let directory = tempfile::Builder::new()
            .prefix("glff-testbed-")
            .tempdir()
            .unwrap();
        // The pause lets whatever writes there be killed first.
        Self {
            _will: LastWill::new(r#"sleep 1; rm -rf -- "$1""#, directory.path()),
            directory,
        }
    }
}

impl Scratch {
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, contents).unwrap();
        path
    }
}

/// From below the kernel's range for outgoing connections, so that none takes it before it is bound.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..20_000).into());
    let mut ports =
        std::iter::repeat_with(|| (10_000 + NEXT.fetch_add(1, Relaxed) % 20_000) as u16)
            .take(20_000);
    // It does not listen: a child that another thread forks just then would keep the port for a moment.
    let bind = |port: u16| {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind(([127, 0, 0, 1], port).into())
    };
    ports
        .find(|port| bind(*port).is_ok())
        .expect("no port is free")
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Its stdout.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Its stderr.
    #[track_caller]
    pub fn failed(self) -> String {
        assert_ne!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stderr
    }
}

/// For a command that ends by itself.
pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Output {
    let child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = child.unwrap_or_else(|error| {
        panic!(
            "cannot run {:?}: {error}; is it installed?",
            command.get_program()
        )
    });
    let mut stdin = child.stdin.take().unwrap();
    let input = input.as_ref();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}
