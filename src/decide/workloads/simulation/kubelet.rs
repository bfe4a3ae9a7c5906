//! The kubelet's part, and the applications'. Each Pod keeps the record of what it has read and of whether it works.

use crate::api::whole_seconds;
use crate::testing::{Scene, merged};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use testbed::items;
use testbed::manifests::data;

/// A container with the first of these exits with an error, and one with the second fails its probes.
pub const HARMFUL: [&str; 2] = ["FF_CRASH=true", "FF_HANG=true"];
/// A container with this works for eight seconds, and then exits.
pub const EXITS_LATE: &str = "FF_LATE=true";
/// A container with this fills its disk, and after eight seconds the kubelet evicts its Pod.
pub const FILLS_THE_DISK: &str = "FF_HOG=true";
const LATE: SignedDuration = SignedDuration::from_secs(8);
/// How long the controllers and the kubelet take for a step. It is no whole second, so that rounding shows.
pub const STEP: SignedDuration = SignedDuration::from_millis(700);
/// How long a busy kubelet takes to report the exit of a container that has no readiness probe.
const EXIT_DELAY: SignedDuration = SignedDuration::from_secs(3);
const PROBE_PERIOD: i64 = 3;
/// Three failures in a row.
const PROBE_TIME: SignedDuration = SignedDuration::from_secs(3 * PROBE_PERIOD);
const REMOUNT_TIME: SignedDuration = SignedDuration::from_millis(250);
const SYNC_PERIOD: SignedDuration = SignedDuration::from_secs(80);

/// How one workload's containers behave.
#[derive(Clone, Copy, Debug, Default)]
pub struct App {
    /// It is ready as soon as it runs, even if it exits at once.
    pub has_no_readiness_probe: bool,
    /// The code that it exits with when its liveness probe has it killed.
    pub liveness_exit: Option<i64>,
    pub seconds_to_start: i64,
    /// In each new Pod, it exits this often before it runs.
    pub false_starts: u32,
    pub seconds_to_drain: i64,
    /// It fails its readiness probe for 5 seconds in every 17, with any flags.
    pub flaps: bool,
}

/// Trouble that is no flag's doing.
#[derive(Clone, Copy, Default)]
pub struct Weather {
    /// Every container that starts crashes.
    pub is_database_down: bool,
    /// Every container ends with `StartError`.
    pub is_runtime_broken: bool,
    /// The containers of this Pod do not start until a test says so.
    pub is_stalled: bool,
}

/// By Secret. An optional one that was missing gave nothing.
pub type Read = BTreeMap<String, String>;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Waiting,
    Running { since: Timestamp },
    BackingOff { until: Timestamp },
}

pub struct Pod {
    pub workload: String,
    pub template: Value,
    pub object: Value,
    pub app: App,
    pub created: Timestamp,
    /// When it was deleted.
    pub deleted: Option<Timestamp>,
    state: State,
    restarts: u32,
    last_exit: Option<Value>,
    is_ready: bool,
    readiness_changed: Timestamp,
    met_an_outage: bool,
    /// Since when it has had a harmful flag, in this run.
    harmed_since: Option<Timestamp>,
    lapse_ends: Option<Timestamp>,
    /// The variables of its container's last start.
    pub read: Read,
    /// What that start read by `secretKeyRef` or with a prefix, as `KEY=value`.
    pub renamed: Vec<String>,
    pub is_evicted: bool,
    /// When its init container ran, and the variables that it had.
    init: Option<(Timestamp, Read)>,
    files: Read,
    next_sync: Timestamp,
}

fn seconds(count: i64) -> SignedDuration {
    SignedDuration::from_secs(count)
}

/// `None` while it has to wait for a Secret.
fn read<'a>(references: impl Iterator<Item = &'a Value>, scene: &Scene) -> Option<Read> {
    let one = |reference: &Value| {
        let name = reference["name"]
            .as_str()
            .or(reference["secretName"].as_str())
            .unwrap();
        let nothing = (reference["optional"] == true).then(String::new);
        let flags = |secret| {
            let all = data(secret);
            all.split(' ')
                .filter(|pair| pair.starts_with("FF_"))
                .collect::<Vec<_>>()
                .join(" ")
        };
        Some((
            name.to_owned(),
            scene.secrets.get(name).map(flags).or(nothing)?,
        ))
    };
    let mut all = Read::new();
    let mut last = String::new();
    for reference in references.filter(|reference| reference.is_object()) {
        let (name, flags) = one(reference)?;
        // As a container sees it: a later entry overrides an earlier one.
        match all
            .get_mut(&last)
            .filter(|_| name.starts_with(&format!("{last}-trial-")))
        {
            Some(earlier) => {
                let pairs = earlier
                    .split(' ')
                    .chain(flags.split(' '))
                    .filter_map(|pair| pair.split_once('='));
                let pairs: BTreeMap<_, _> = pairs.collect();
                *earlier = pairs
                    .iter()
                    .map(|(key, value)| format!("{key}={value}"))
                    .collect::<Vec<_>>()
                    .join(" ");
            }
            None => {
                all.insert(name.clone(), flags);
                last = name;
            }
        }
    }
    Some(all)
}

impl Pod {
    pub fn new(
        workload: &str,
        template: Value,
        mut object: Value,
        app: App,
        now: Timestamp,
    ) -> Self {
        let probe = json!({"periodSeconds": PROBE_PERIOD, "failureThreshold": 3});
        let container = &mut object["spec"]["containers"][0];
        container["readinessProbe"] = json!((!app.has_no_readiness_probe).then_some(&probe));
        container["livenessProbe"] = json!(app.liveness_exit.map(|_| &probe));
        Self {
            workload: workload.into(),
            template,
            object,
            app,
            created: now,
            deleted: None,
            state: State::Waiting,
            restarts: 0,
            last_exit: None,
            is_ready: false,
            readiness_changed: now,
            met_an_outage: false,
            harmed_since: None,
            lapse_ends: None,
            read: Read::new(),
            renamed: Vec::new(),
            is_evicted: false,
            init: None,
            files: Read::new(),
            next_sync: now,
        }
    }

    pub fn name(&self) -> &str {
        self.object["metadata"]["name"].as_str().unwrap()
    }

    pub fn is_selected(&self) -> bool {
        self.template["metadata"]["labels"]["app"] == "portal"
    }

    /// Each set of flags that its application goes by.
    pub fn flags(&self) -> impl Iterator<Item = &String> {
        let rendered = self.init.iter().flat_map(|(_, read)| read.values());
        self.read
            .values()
            .chain(rendered)
            .chain(self.files.values())
    }

    /// The same, less what its container is going to read anew.
    pub fn flags_in_use(&self) -> Vec<&String> {
        let anew = if self.is_running() {
            0
        } else {
            self.read.len()
        };
        self.flags().skip(anew).collect()
    }

    pub fn has(&self, pair: &str) -> bool {
        self.flags().any(|data| data.contains(pair))
    }

    fn image(&self) -> &Value {
        &self.object["spec"]["containers"][0]["image"]
    }

    fn crashes(&self) -> bool {
        (self.has(HARMFUL[0]) && self.image() != "immune")
            || self.met_an_outage
            || self.image() == "crashing"
            || self.template["metadata"]["annotations"]["config"] == "broken"
            || self.restarts < self.app.false_starts
    }

    /// No probe of its would notice otherwise.
    fn hangs(&self) -> bool {
        self.has(HARMFUL[1])
            && (!self.app.has_no_readiness_probe || self.app.liveness_exit.is_some())
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }

    /// By its status, which may be late or wrong.
    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    /// In truth.
    pub fn works(&self) -> bool {
        self.is_ready && !self.crashes() && !self.hangs()
    }

    /// For long enough that anyone could tell.
    pub fn has_worked_for_a_while(&self, now: Timestamp) -> bool {
        self.works() && self.readiness_changed + seconds(40) <= now
    }

    pub fn has_restarted_unusually(&self) -> bool {
        self.restarts + u32::from(matches!(self.state, State::BackingOff { .. }))
            > self.app.false_starts
    }

    pub fn is_gone(&self, now: Timestamp) -> bool {
        let draining = if self.is_running() {
            self.app.seconds_to_drain
        } else {
            0
        };
        self.deleted.is_some_and(|at| at + seconds(draining) <= now)
    }

    fn variables(&self, list: &str, scene: &Scene) -> Option<Read> {
        let containers = items(&self.object["spec"][list]).iter();
        let sources = containers.flat_map(|container| items(&container["envFrom"]));
        let sources = sources.filter(|source| source["prefix"].is_null());
        read(sources.map(|source| &source["secretRef"]), scene)
    }

    fn read_under_other_names(&self, scene: &Scene) -> Vec<String> {
        let container = &self.object["spec"]["containers"][0];
        let by_key = items(&container["env"])
            .iter()
            .map(|one| &one["valueFrom"]["secretKeyRef"]);
        let prefixed = items(&container["envFrom"])
            .iter()
            .filter(|one| one["prefix"].is_string());
        let mut pairs = Vec::new();
        for reference in by_key.chain(prefixed.map(|one| &one["secretRef"])) {
            let secret = reference["name"]
                .as_str()
                .and_then(|name| scene.secrets.get(name));
            let all = secret.map(data).unwrap_or_default();
            let start = reference["key"]
                .as_str()
                .map_or("FF_".into(), |key| format!("{key}="));
            pairs.extend(
                all.split(' ')
                    .filter(|pair| pair.starts_with(&start))
                    .map(String::from),
            );
        }
        pairs
    }

    fn volumes(&self, scene: &Scene) -> Option<Read> {
        let volumes = items(&self.object["spec"]["volumes"]).iter();
        read(volumes.map(|volume| &volume["secret"]), scene)
    }

    /// Any change of a Pod has its kubelet refresh its volumes.
    pub fn annotate(&mut self, patch: Value, now: Timestamp) {
        json_patch::merge(&mut self.object, &patch);
        self.next_sync = self.next_sync.min(now + REMOUNT_TIME);
    }

    pub fn lapse(&mut self, until: Timestamp) {
        self.lapse_ends = Some(until).filter(|_| self.is_ready && !self.app.has_no_readiness_probe);
    }

    /// The first restart is at once, and later ones wait ever longer.
    pub fn exit(&mut self, code: i64, reason: &str, now: Timestamp) {
        let started = match self.state {
            State::Running { since } => since,
            _ => now,
        };
        self.last_exit = Some(
            json!({"exitCode": code, "reason": reason, "startedAt": started, "finishedAt": now}),
        );
        let delay = if self.restarts == 0 {
            0
        } else {
            300.min(5 << self.restarts.min(8))
        };
        self.state = State::BackingOff {
            until: now + seconds(delay),
        };
        self.set_ready(false, now);
    }

    fn set_ready(&mut self, is_ready: bool, now: Timestamp) {
        if self.is_ready != is_ready {
            (self.is_ready, self.readiness_changed) = (is_ready, now);
        }
    }

    /// What it would read now. `None` if it cannot start.
    fn inputs(&self, scene: &Scene, weather: Weather) -> Option<[Read; 3]> {
        let is_new = self.state == State::Waiting;
        if self.image() == "missing" || (is_new && weather.is_stalled) || self.deleted.is_some() {
            return None;
        }
        let files = self
            .volumes(scene)
            .or((!is_new).then(|| self.files.clone()))?;
        Some([
            self.variables("initContainers", scene)?,
            self.variables("containers", scene)?,
            files,
        ])
    }

    pub fn start(&mut self, scene: &Scene, weather: Weather) {
        let now = scene.now;
        let Some([rendered, variables, files]) = self.inputs(scene, weather) else {
            return;
        };
        if self.state == State::Waiting {
            self.init = self.object["spec"]["initContainers"]
                .is_array()
                .then_some((now, rendered));
        } else {
            self.restarts += 1;
        }
        (self.read, self.files, self.next_sync) = (variables, files, now + SYNC_PERIOD);
        self.renamed = self.read_under_other_names(scene);
        self.state = State::Running { since: now };
        self.met_an_outage = weather.is_database_down;
        self.harmed_since = None;
        if weather.is_runtime_broken {
            self.exit(128, "StartError", now);
        }
        self.run(now);
    }

    /// The times at which a running container is going to exit, and turn ready or unready.
    fn fate(&self, since: Timestamp) -> (Option<(Timestamp, i64)>, Timestamp, Option<Timestamp>) {
        let harmed = self.harmed_since.unwrap_or(since);
        let has_probe = !self.app.has_no_readiness_probe;
        let exit = if self.crashes() {
            Some((harmed + if has_probe { STEP } else { EXIT_DELAY }, 1))
        } else if self.has(EXITS_LATE) || self.has(FILLS_THE_DISK) {
            Some((since + LATE, 1))
        } else {
            self.app
                .liveness_exit
                .filter(|_| self.hangs())
                .map(|code| (harmed + PROBE_TIME, code))
        };
        let ready = since
            + seconds(if has_probe {
                self.app.seconds_to_start
            } else {
                0
            });
        let unready = (has_probe && (self.crashes() || self.hangs())).then(|| {
            if harmed <= ready {
                since
            } else {
                harmed + PROBE_TIME
            }
        });
        (exit, ready.max(self.lapse_ends.unwrap_or(ready)), unready)
    }

    fn next_flap(&self, started: Timestamp) -> Option<Timestamp> {
        (self.app.flaps && self.is_ready && !self.app.has_no_readiness_probe)
            .then(|| self.readiness_changed.max(started) + seconds(12))
    }

    fn run(&mut self, now: Timestamp) {
        let State::Running { since } = self.state else {
            return;
        };
        if self.next_flap(since).is_some_and(|at| at <= now) {
            self.lapse(now + seconds(5));
        }
        self.harmed_since = self
            .harmed_since
            .or(Some(now))
            .filter(|_| self.crashes() || self.hangs());
        match self.fate(since) {
            (Some((at, code)), ..) if at <= now => {
                self.exit(code, "Error", now);
                self.is_evicted = self.has(FILLS_THE_DISK);
                // Its controller replaces it, as it does a deleted one.
                self.deleted = self.deleted.or(self.is_evicted.then_some(now));
            }
            (_, ready, unready) => {
                self.set_ready(ready <= now && unready.is_none_or(|at| now < at), now)
            }
        }
    }

    /// Returns whether its status has changed.
    pub fn step(&mut self, scene: &Scene, weather: Weather) -> bool {
        let now = scene.now;
        let before = (self.state, self.is_ready);
        // Once a Pod is being deleted, its kubelet refreshes nothing.
        if self.next_sync <= now && self.deleted.is_none() && self.state != State::Waiting {
            self.files = self.volumes(scene).unwrap_or(self.files.clone());
            self.next_sync = now + SYNC_PERIOD;
        }
        match self.state {
            State::Waiting if self.created + STEP <= now => self.start(scene, weather),
            State::BackingOff { until } if until <= now => self.start(scene, weather),
            _ => self.run(now),
        }
        before != (self.state, self.is_ready)
    }

    /// When `step` would next do anything.
    pub fn next_event(&self, scene: &Scene, weather: Weather) -> Option<Timestamp> {
        let now = scene.now;
        let start = |at: Timestamp| {
            self.inputs(scene, weather)
                .map(|_| if at > now { at } else { now + STEP })
        };
        let events = match self.state {
            State::Waiting => [start(self.created + STEP), None, None],
            State::BackingOff { until } => [start(until), None, None],
            State::Running { since } => {
                let (exit, ready, unready) = self.fate(since);
                [
                    exit.map(|(at, _)| at),
                    Some(ready),
                    unready.or(self.next_flap(since)),
                ]
            }
        };
        let has_old_files =
            !self.files.is_empty() && self.volumes(scene).is_some_and(|files| files != self.files);
        let sync = has_old_files.then_some(self.next_sync);
        let end = self
            .deleted
            .map(|at| at + seconds(self.app.seconds_to_drain));
        events
            .into_iter()
            .chain([sync, end])
            .flatten()
            .filter(|at| *at > now)
            .min()
    }

    /// As the API server has it.
    pub fn to_json(&self, clock_offset: i64) -> Value {
        let by_the_node = |time: Timestamp| whole_seconds(time + seconds(clock_offset));
        let state = match self.state {
            State::Running { since } => json!({"running": {"startedAt": by_the_node(since)}}),
            State::BackingOff { .. } => json!({"waiting": {"reason": "CrashLoopBackOff"}}),
            State::Waiting if self.image() == "missing" => {
                json!({"waiting": {"reason": "ImagePullBackOff"}})
            }
            State::Waiting => json!({"waiting": {"reason": "ContainerCreating"}}),
        };
        let last_exit = self.last_exit.clone().map(|mut exit| {
            for field in ["startedAt", "finishedAt"] {
                exit[field] = json!(by_the_node(exit[field].as_str().unwrap().parse().unwrap()));
            }
            exit
        });
        let of_container = json!({"ready": self.is_ready, "state": state, "lastState": {"terminated": last_exit}, "restartCount": self.restarts});
        let of_init = match self.init {
            Some((at, _)) => {
                json!({"ready": true, "state": {"terminated": {"exitCode": 0, "startedAt": by_the_node(at), "finishedAt": by_the_node(at)}}})
            }
            None => json!({"state": state}),
        };
        let statuses = |list: &str, status: Value| -> Value {
            let named =
                |container: &Value| merged(status.clone(), json!({"name": container["name"]}));
            items(&self.object["spec"][list])
                .iter()
                .map(named)
                .collect()
        };
        let ready = json!({"type": "Ready", "status": if self.is_ready { "True" } else { "False" }, "lastTransitionTime": by_the_node(self.readiness_changed)});
        let mut object = self.object.clone();
        object["metadata"]["creationTimestamp"] = json!(whole_seconds(self.created));
        if let Some(at) = self.deleted {
            let grace = self.app.seconds_to_drain + 30;
            object["metadata"]["deletionTimestamp"] = json!(whole_seconds(at + seconds(grace)));
            object["metadata"]["deletionGracePeriodSeconds"] = grace.into();
        }
        object["spec"]["nodeName"] = "node".into();
        object["status"] = json!({
            "startTime": by_the_node(self.created), "conditions": [ready],
            "containerStatuses": statuses("containers", of_container), "initContainerStatuses": statuses("initContainers", of_init),
        });
        // A kubelet gives no reason for a Pod whose containers end well when they are told to.
        if self.is_evicted {
            object["status"]["phase"] = "Succeeded".into();
            object["metadata"]["deletionTimestamp"].take();
        }
        object
    }
}
