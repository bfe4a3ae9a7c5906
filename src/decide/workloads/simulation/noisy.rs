//! Random histories of a busy namespace. Status is judged by the world's own record of what each Pod has and whether
//! it works, and by nothing that the operator computes.

use super::Simulation;
use super::controllers::replicas;
use super::epilogues;
use super::excuse::Excuse;
use super::kubelet::{App, HARMFUL, Pod};
use super::prometheus::RAISES_ERRORS;
use crate::api::names;
use crate::testing::merged;
use jiff::{SignedDuration, Timestamp};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use testbed::items;
use testbed::manifests::{data, template, workload};

/// The fourth skips trials.
const KEYS: [&str; 5] = ["FF_A", "FF_CRASH", "FF_HANG", "FF_URGENT", "FF_WRONG"];
/// Of a second resource, which serves the same workloads.
const OTHER: &str = "FF_OTHER";
/// This flag is on, or does not exist.
const DELETED: &str = "FF_ZZ=true";
const NAMES: [&str; 3] = ["w", "x", "y"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Variables,
    Revert,
    Files,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Rolling,
    Recreate,
    StatefulSet,
    DaemonSet,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Release {
    Good,
    /// By an annotation of the template.
    BrokenConfig,
    MissingImage,
}

#[derive(Clone, Debug)]
struct Setting {
    form: Form,
    is_in_pods: bool,
    /// Only the init container gets the variables, and writes them into a file.
    is_rendered: bool,
    is_large: bool,
    has_alerts: bool,
    has_reloader: bool,
    /// The first workload also reads the first flag by `secretKeyRef`.
    reads_by_key: bool,
    /// The alert goes on for ten minutes after the last error.
    keeps_firing: bool,
    clock_offset: i64,
    workloads: Vec<(Kind, usize, App)>,
}

/// The first number of most is that of a workload.
#[derive(Clone, Debug)]
enum Event {
    Wait(u64),
    Toggle(usize),
    Scale(usize, usize),
    Evict(usize),
    Drain(usize),
    Lapse(usize),
    Kill(usize, i64),
    Deploy(usize, Release),
    PauseOrResume(usize),
    Task,
    ToggleOther,
    CreateOrDeleteFlag,
    Retry,
    DeleteTrialSecret,
    DeleteSecret,
    /// The workload is deleted, and applied again a few seconds later.
    Reinstall(usize),
    NewLeader,
    /// Each of these begins or ends a trouble.
    Operator,
    Runtime,
    Database,
    Incident,
    Prometheus,
    Reloader,
    Quota(usize),
}

fn any_setting() -> impl Strategy<Value = Setting> {
    use prop::{bool::weighted, sample::select};
    let app = (
        weighted(0.25),
        select(vec![None, None, Some(0), Some(137)]),
        select(vec![0, 0, 2, 12]),
        select(vec![0, 0, 0, 2]),
        select(vec![0, 0, 5, 120]),
    );
    let app = app.prop_map(
        |(
            has_no_readiness_probe,
            liveness_exit,
            seconds_to_start,
            false_starts,
            seconds_to_drain,
        )| App {
            has_no_readiness_probe,
            liveness_exit,
            seconds_to_start,
            false_starts,
            seconds_to_drain,
            flaps: false,
        },
    );
    let kind = select(vec![
        Kind::Rolling,
        Kind::Rolling,
        Kind::Recreate,
        Kind::StatefulSet,
        Kind::DaemonSet,
    ]);
    let workloads = prop::collection::vec((kind, 1..4_usize, app), 1..=NAMES.len());
    let form = select(vec![
        Form::Variables,
        Form::Revert,
        Form::Revert,
        Form::Files,
    ]);
    (
        form,
        weighted(0.2),
        weighted(0.2),
        weighted(0.2),
        weighted(0.5),
        select(vec![0, 0, -20, 20]),
        workloads,
        [weighted(0.3); 2],
    )
        .prop_map(
            |(
                form,
                is_in_pods,
                is_rendered,
                is_large,
                has_extra,
                clock_offset,
                workloads,
                [reads_by_key, keeps_firing],
            )| {
                Setting {
                    form,
                    is_in_pods,
                    is_rendered: is_rendered && form != Form::Files,
                    is_large,
                    has_alerts: has_extra && form == Form::Revert,
                    has_reloader: has_extra && form == Form::Variables,
                    reads_by_key: reads_by_key && form == Form::Revert,
                    keeps_firing,
                    clock_offset,
                    workloads,
                }
            },
        )
}

fn any_event() -> impl Strategy<Value = Event> {
    use prop::sample::select;
    let one = || 0..NAMES.len();
    let release = select(vec![
        Release::Good,
        Release::BrokenConfig,
        Release::MissingImage,
    ]);
    prop_oneof![
        16 => select(vec![0, 1, 3, 8, 20, 70, 400]).prop_map(Event::Wait),
        12 => select(vec![0, 0, 1, 1, 2, 2, 3, 4, 4]).prop_map(Event::Toggle),
        2 => Just(Event::ToggleOther),
        3 => Just(Event::CreateOrDeleteFlag),
        1 => Just(Event::Retry),
        1 => Just(Event::DeleteTrialSecret),
        1 => Just(Event::DeleteSecret),
        2 => one().prop_map(Event::Reinstall),
        1 => Just(Event::Reloader),
        4 => (one(), 0..5_usize).prop_map(|(n, count)| Event::Scale(n, count)),
        2 => one().prop_map(Event::Evict),
        2 => one().prop_map(Event::Drain),
        2 => one().prop_map(Event::Lapse),
        2 => (one(), select(vec![0, 1, 137])).prop_map(|(n, code)| Event::Kill(n, code)),
        3 => (one(), release).prop_map(|(n, release)| Event::Deploy(n, release)),
        1 => one().prop_map(Event::PauseOrResume),
        1 => Just(Event::Task),
        3 => Just(Event::NewLeader),
        1 => Just(Event::Operator),
        1 => Just(Event::Runtime),
        1 => Just(Event::Database),
        1 => Just(Event::Incident),
        1 => Just(Event::Prometheus),
        1 => one().prop_map(Event::Quota),
    ]
}

struct World {
    setting: Setting,
    simulation: Simulation,
    flags: [bool; 5],
    /// `None` until it is first toggled.
    other_flag: Option<bool>,

    has_deleted_flag: bool,
    /// The holds by alerts, which nothing may end but a change in GitLab or a retry.
    held_by_alerts: Vec<Value>,
    /// An outage, or a harmful flag that nobody could judge, may be taken for the doing of a harmless one.
    other_harm: Excuse,
    /// These are the times of the rejections that such harm excuses.
    excused_rejections: BTreeSet<String>,
    /// A workload has no Pods, or the other resource is rolling it, so Delivered may look again.
    other_rollout: Excuse,
    is_reloader_down: bool,
    /// What each workload's user has written, before the webhook.
    manifests: BTreeMap<&'static str, Value>,
    /// The flags in the Secret at the last check.
    values: String,
    /// The workloads in which a Pod has worked with those.
    reached: BTreeSet<&'static str>,
    /// Something has happened that a verdict may rightly follow: a harmful flag, or an outage that looks like one.
    cause_for_blame: Excuse,
    /// The last check counted this many rejections.
    rejections: usize,
    /// The workloads that were well when a harmful flag came, and that nothing has excused since.
    owe_a_verdict: BTreeSet<&'static str>,
    /// The same, for a flag that only raises errors.
    owe_an_alert: BTreeSet<&'static str>,
    /// The values and templates that Delivered was last True for.
    delivered: Option<(String, BTreeMap<String, usize>)>,
    toggled_at: Timestamp,
    /// How often anything could have given the operator a reason to roll one workload.
    causes: usize,
    deploys: usize,
}

fn is_harmful(values: &str) -> bool {
    HARMFUL.iter().any(|pair| values.contains(pair))
}

impl World {
    fn new(setting: Setting) -> Self {
        let mut simulation = Simulation {
            clock_offset: setting.clock_offset,
            is_small: !setting.is_large,
            ..Simulation::default()
        };
        simulation.prometheus.keeps_firing_for =
            SignedDuration::from_mins(if setting.keeps_firing { 10 } else { 0 });
        let inject = json!({
        "as": (setting.form == Form::Files).then_some("Files"), "mode": setting.is_in_pods.then_some("Pod"),
                   "containers": setting.is_rendered.then_some(["render"]),
               });
        let on_failure = (setting.form == Form::Revert).then_some("Revert");
        let strategy = if setting.has_reloader {
            "Reloader"
        } else {
            "Native"
        };
        let reload = json!({"strategy": strategy, "onFailure": on_failure, "soak": "20s", "timeout": "60s", "minInterval": "10s", "skipTrial": ["urg*"], "alerts": setting.has_alerts.then(|| json!({}))});
        if setting.form == Form::Revert {
            simulation.scene.declare("b", json!({"gitlabProjectId": 2, "reload": {"strategy": "Native", "minInterval": "0s"}}));
        }
        simulation
            .scene
            .declare("a", json!({"inject": inject, "reload": reload}));
        let mut world = Self {
            toggled_at: simulation.scene.now,
            setting,
            simulation,
            flags: [false; 5],
            other_flag: None,

            has_deleted_flag: true,
            held_by_alerts: Vec::new(),
            other_harm: Excuse::default(),
            excused_rejections: BTreeSet::new(),
            other_rollout: Excuse::default(),
            is_reloader_down: false,
            manifests: BTreeMap::new(),
            values: String::new(),
            reached: BTreeSet::new(),
            cause_for_blame: Excuse::default(),
            rejections: 0,
            owe_a_verdict: BTreeSet::new(),
            owe_an_alert: BTreeSet::new(),
            delivered: None,
            causes: 0,
            deploys: 0,
        };
        world.sync();
        for (name, (kind, count, app)) in NAMES.into_iter().zip(world.setting.workloads.clone()) {
            let init = world
                .setting
                .is_rendered
                .then(|| json!([{"name": "render", "image": "render"}]));
            let known_as = match kind {
                Kind::Rolling | Kind::Recreate => "Deployment".into(),
                _ => format!("{kind:?}"),
            };
            let mut manifest = workload(&known_as, name, json!({"spec": {"initContainers": init}}));
            if world.setting.reads_by_key && name == NAMES[0] {
                let reference = json!({"secretKeyRef": {"name": "a-secrets", "key": KEYS[0]}});
                manifest["spec"]["template"]["spec"]["containers"][0]["env"] =
                    json!([{"name": "A", "valueFrom": reference}]);
            }
            let spec = json!({"replicas": count, "strategy": {"type": (kind == Kind::Recreate).then_some("Recreate")}});
            world.simulation.apps.insert(name, app);
            let manifest = merged(manifest, json!({"spec": spec}));
            world.simulation.apply(&manifest);
            world.manifests.insert(name, manifest);
        }
        world.simulation.run_for(120);
        world.check();
        world
    }

    fn names(&self) -> &'static [&'static str] {
        &NAMES[..self.setting.workloads.len()]
    }

    fn name(&self, number: usize) -> &'static str {
        NAMES[number % self.names().len()]
    }

    fn sync(&mut self) {
        let pairs = KEYS
            .iter()
            .zip(self.flags)
            .map(|(key, on)| format!("{key}={on}"));
        let pairs = pairs.chain(self.has_deleted_flag.then(|| DELETED.into()));
        if !self.simulation.is_operator_down {
            let before = self.simulation.scene.secrets.get("a-secrets").map(data);
            self.simulation
                .toggle("a", &pairs.collect::<Vec<_>>().join(" "));
            let has_changed = before
                .is_some_and(|before| before != data(&self.simulation.scene.secrets["a-secrets"]));
            if has_changed && self.setting.has_reloader && !self.is_reloader_down {
                self.simulation.reload("a-secrets");
            }
            if self.setting.form == Form::Revert {
                self.simulation
                    .toggle("b", &format!("{OTHER}={}", self.other_flag == Some(true)));
            }
        }
    }

    /// It has a working Pod of its present template, no Pod in trouble, and nothing that would stop a rollout.
    fn could_judge(&self, name: &str, key: usize) -> bool {
        let simulation = &self.simulation;
        let (workload, app) = (&simulation.objects[name], simulation.apps[name]);
        let pods = || simulation.pods_of(name);
        (key == 1 || !app.has_no_readiness_probe || app.liveness_exit.is_some())
            && replicas(workload) > 0
            && workload["spec"]["paused"] != true
            && !simulation.over_quota.contains(name)
            && pods().any(|pod| pod.has_worked_for_a_while(simulation.scene.now))
            && pods()
                .all(|pod| pod.template == *template(workload) && !pod.has_restarted_unusually())
    }

    fn toggle(&mut self, key: usize) {
        let Simulation {
            weather,
            is_operator_down,
            ..
        } = self.simulation;
        let is_calm = !weather.is_database_down
            && !weather.is_runtime_broken
            && !is_operator_down
            && !is_harmful(&self.values)
            && self.flags[1..3] == [false; 2];
        // Nobody could tell such a Pod from one that the files bring down.
        let only_seems_to_work = |pod: &Pod| pod.is_ready() && !pod.works();
        if self.setting.form == Form::Files && self.simulation.pods.iter().any(only_seems_to_work) {
            self.cause_for_blame.grant(self.simulation.scene.now);
        }
        let open_trial = self.simulation.trial_secrets();
        self.flags[key] ^= true;
        self.toggled_at = self.simulation.scene.now;
        self.causes += 1;
        if key == 1 || key == 2 {
            let judges = self
                .names()
                .iter()
                .filter(|name| is_calm && self.flags[key] && self.could_judge(name, key));
            self.owe_a_verdict = judges.copied().collect();
        }
        if key == 4 {
            let has_answer =
                self.setting.has_alerts && self.simulation.prometheus.is_quiet() && self.flags[4];
            let is_new = !self.values.contains(RAISES_ERRORS);
            let judges = self
                .names()
                .iter()
                .filter(|name| is_calm && has_answer && is_new && self.could_judge(name, 1));
            self.owe_an_alert = judges.copied().collect();
        }
        self.sync();
        if key == 3 && !is_operator_down {
            self.simulation.settle();
            let has_ended = |secret| !self.simulation.scene.secrets.contains_key(secret);
            assert!(
                open_trial.iter().all(has_ended),
                "a trial outlasts an urgent change"
            );
        }
    }

    fn deploy(&mut self, name: &'static str, release: Release) {
        self.deploys += 1;
        // The way back to the accepted values corrects this verdict, as the end of the story checks.
        if release != Release::Good && self.status()["trial"].is_object() {
            self.cause_for_blame.grant(self.simulation.scene.now);
        }

        let config = if release == Release::BrokenConfig {
            "broken".into()
        } else {
            self.deploys.to_string()
        };
        let mut manifest = self.simulation.objects[name].clone();
        let template = &mut manifest["spec"]["template"];
        template["metadata"]["annotations"]["config"] = config.into();
        template["spec"]["containers"][0]["image"] = if release == Release::MissingImage {
            "missing"
        } else {
            "web"
        }
        .into();
        self.simulation.apply(&manifest);
    }

    fn play(&mut self, event: Event) {
        let now = self.simulation.scene.now;
        if matches!(
            event,
            Event::Toggle(_) | Event::CreateOrDeleteFlag | Event::Retry
        ) {
            self.held_by_alerts.clear();
        }
        let is_the_only_one_and_on_trial = self.names().len() == 1
            && self.simulation.pods.iter().any(|pod| {
                pod.object.to_string().contains("-trial-")
                    && is_harmful(&pod.flags().cloned().collect::<String>())
            })
            && self.status()["trial"].is_object()
            && !self.simulation.is_operator_down;
        match event {
            Event::Deploy(n, Release::Good)
                if self.simulation.apps[self.name(n)].false_starts == 0 => {}
            Event::Scale(n, 0)
            | Event::Deploy(n, _)
            | Event::PauseOrResume(n)
            | Event::Quota(n)
            | Event::Reinstall(n)
            | Event::Kill(n, _) => {
                self.owe_an_alert.remove(self.name(n));
            }
            Event::Operator
            | Event::Runtime
            | Event::Database
            | Event::Incident
            | Event::Prometheus => self.owe_an_alert.clear(),
            _ => {}
        }
        match event {
            // A deploy is never a way for a harmful flag to pass.
            Event::Deploy(..) if is_the_only_one_and_on_trial => {}
            // False starts look like a deploy that crashes, whose cure the change may be.
            Event::Deploy(n, Release::Good)
                if self.setting.form == Form::Revert
                    && self.simulation.apps[self.name(n)].false_starts == 0 => {}
            Event::Scale(n, 0)
            | Event::Deploy(n, _)
            | Event::PauseOrResume(n)
            | Event::Quota(n) => drop(self.owe_a_verdict.remove(self.name(n))),
            // With its false starts, one more exit puts it into back-off, and then no Pod of it may be ready.
            Event::Kill(n, _)
                if self.setting.form == Form::Revert
                    && self.simulation.apps[self.name(n)].false_starts > 0 =>
            {
                self.owe_a_verdict.remove(self.name(n));
            }
            Event::Reinstall(n) => drop(self.owe_a_verdict.remove(self.name(n))),
            Event::Operator | Event::Runtime | Event::Database => self.owe_a_verdict.clear(),
            // How Pods did before a change of files is stored only once they are seen in trouble.
            Event::NewLeader
                if self.setting.form == Form::Files
                    && now < self.toggled_at + SignedDuration::from_secs(15) =>
            {
                self.owe_a_verdict.clear()
            }
            _ => {}
        }
        match event {
            Event::Wait(seconds) => self.wait(seconds),
            Event::Toggle(key) => self.toggle(key),
            Event::Scale(n, count) => self.simulation.patch(
                self.name(n),
                json!({"spec": {"replicas": count}}),
                "autoscaler",
            ),
            Event::Evict(n) => self.simulation.evict(self.name(n), 1),
            Event::Drain(n) => self.simulation.evict(self.name(n), usize::MAX),
            Event::Lapse(n) => {
                let name = self.name(n);
                let pods = self
                    .simulation
                    .pods
                    .iter_mut()
                    .filter(|pod| pod.workload == name);
                pods.take(1)
                    .for_each(|pod| pod.lapse(now + SignedDuration::from_secs(9)));
            }
            // Twice would be a failure by any measure.
            Event::Kill(n, code) => self.simulation.kill(self.name(n), code, |pod| {
                pod.works() && !pod.has_restarted_unusually()
            }),
            Event::Deploy(n, release) => self.deploy(self.name(n), release),
            Event::PauseOrResume(n) => {
                let workload = &self.simulation.objects[self.name(n)];
                let paused = workload["kind"] == "Deployment" && workload["spec"]["paused"] != true;
                self.simulation
                    .patch(self.name(n), json!({"spec": {"paused": paused}}), "kubectl");
            }
            Event::ToggleOther => {
                self.other_flag = Some(self.other_flag != Some(true));
                self.other_rollout.grant(now);
                self.causes += 1;
                self.sync();
            }
            Event::CreateOrDeleteFlag => {
                self.has_deleted_flag ^= true;
                self.toggled_at = now;
                // A trial tries the key as false, and a second rollout removes it.
                self.causes += if self.has_deleted_flag { 1 } else { 2 };
                self.sync();
            }
            Event::Retry | Event::DeleteTrialSecret if self.setting.form != Form::Revert => {}
            Event::Retry => {
                let retry = json!({"metadata": {"annotations": {names::RETRY: now}}});
                self.simulation.scene.patch_resource("a", retry);
                self.causes += 1;
                self.sync();
            }
            Event::DeleteTrialSecret => {
                for name in self.simulation.trial_secrets() {
                    self.simulation.scene.delete_secret(&name);
                }
                self.causes += 1;
                self.sync();
            }
            Event::DeleteSecret if self.simulation.is_operator_down => {}
            Event::DeleteSecret => {
                self.simulation.scene.delete_secret("a-secrets");
                self.toggled_at = now;
                self.causes += 1;
                self.sync();
            }
            Event::Reinstall(n) => {
                let name = self.name(n);
                self.simulation.delete_workload(name);
                self.simulation.run_for(3);
                self.simulation.apply(&self.manifests[name]);
                // A workload that is younger than the change does not have to show that it works with it.
                self.note_values();
                self.reached.insert(name);
                self.other_rollout.grant(now);
                self.causes += 1;
            }
            Event::Reloader => self.is_reloader_down ^= true,
            Event::Task => self.simulation.run_a_task(),
            Event::NewLeader => self.simulation.restart_operator(),
            Event::Operator => self.set_operator_down(!self.simulation.is_operator_down),
            Event::Runtime => self.simulation.weather.is_runtime_broken ^= true,
            Event::Database => self.simulation.weather.is_database_down ^= true,
            Event::Incident => self.simulation.prometheus.has_incident ^= true,
            Event::Prometheus => self.simulation.prometheus.is_down ^= true,
            Event::Quota(n) => {
                if !self.simulation.over_quota.remove(self.name(n)) {
                    self.simulation.over_quota.insert(self.name(n));
                }
            }
        }
        self.simulation.scene.now += SignedDuration::from_millis(130);
        self.wait(0);
    }

    fn set_operator_down(&mut self, is_down: bool) {
        self.held_by_alerts.clear();
        self.simulation.is_operator_down = is_down;
        self.simulation.is_webhook_down_for_pods = is_down;
        self.simulation.restart_operator();
        self.causes += 1;
        self.sync();
    }

    fn wait(&mut self, seconds: u64) {
        let end = self.simulation.scene.now + std::time::Duration::from_secs(seconds);
        loop {
            let next = self.simulation.step().filter(|next| *next <= end);
            self.check();
            self.simulation.scene.now = next.unwrap_or(end);
            if next.is_none() {
                return;
            }
        }
    }

    fn status(&self) -> &Value {
        &self.simulation.scene.resources["a"]["status"]
    }

    fn counted_pods(&self) -> impl Iterator<Item = &Pod> {
        self.simulation
            .pods
            .iter()
            .filter(|pod| pod.workload != "task")
    }

    fn are_current(&self, flags: &str) -> bool {
        flags == self.values || flags.starts_with(OTHER)
    }

    fn check_trials(&mut self) {
        let simulation = &self.simulation;

        if self.setting.form != Form::Revert {
            return;
        }
        for pod in &simulation.pods {
            let is_made_for_a_trial = pod.object.to_string().contains("-trial-");
            let is_untried = |flags: &&String| {
                !flags.starts_with(OTHER) && !simulation.accepted.contains(*flags)
            };
            let untried = pod
                .flags()
                .find(is_untried)
                .filter(|_| !is_made_for_a_trial);
            assert!(
                untried.is_none(),
                "{} is outside the trial, and has {untried:?}",
                pod.name()
            );
        }
        if !simulation.is_operator_down {
            assert!(
                self.values
                    .contains(&format!("{}={}", KEYS[3], self.flags[3])),
                "an urgent flag waits"
            );
            let open = usize::from(self.status()["trial"].is_object());
            assert_eq!(
                simulation.trial_secrets().len(),
                open,
                "a trial's Secret outlives it"
            );
        }
        let held = items(&self.status()["rejected"]).to_vec();
        assert!(
            self.held_by_alerts.iter().all(|one| held.contains(one)),
            "an alert's rejection does not stand"
        );
        let is_by_an_alert = |one: &Value| one["message"].to_string().contains("the alert");
        self.held_by_alerts = held.into_iter().filter(is_by_an_alert).collect();
    }

    fn update_excuses(&mut self) {
        let (simulation, has_alerts) = (&self.simulation, self.setting.has_alerts);
        let (now, is_any_pod_down) = (
            simulation.scene.now,
            self.counted_pods().any(|pod| !pod.works()),
        );
        // Nobody guesses whether an alert has another cause.
        let has_other_harm = is_harmful(&self.values)
            || simulation.weather.is_database_down
            || has_alerts
                && (simulation.prometheus.has_incident
                    || self.values.contains(RAISES_ERRORS)
                    || (self.setting.keeps_firing && !simulation.prometheus.is_quiet()));
        self.other_harm.update(has_other_harm, is_any_pod_down, now);
        if self.other_harm.holds(now) {
            let held = items(&self.status()["rejected"]).iter();
            let times: Vec<_> = held.map(|one| one["time"].to_string()).collect();
            self.excused_rejections.extend(times);
        }
        let has_cause = self.flags[1]
            || self.flags[2]
            || self.other_harm.holds(now)
            || has_alerts && self.flags[4]
 // A deploy whose Pods a quota refuses has not come up.
 || self.deploys > 0 && !simulation.over_quota.is_empty();
        self.cause_for_blame.update(has_cause, is_any_pod_down, now);
        let is_empty = |name: &&str| replicas(&simulation.objects[*name]) == 0;
        let is_any_empty = self.names().iter().any(is_empty);
        self.other_rollout
            .update(is_any_empty, is_any_pod_down, now);
    }

    fn note_values(&mut self) {
        let values = data(&self.simulation.scene.secrets["a-secrets"]);
        if values != self.values {
            self.values = values;
            self.reached.clear();
        }
    }

    /// Brings the record up to date, and holds status to it.
    fn check(&mut self) {
        self.note_values();
        self.check_trials();
        self.update_excuses();
        let simulation = &self.simulation;
        for name in self.names() {
            let has_them = |pod: &Pod| {
                pod.works() && pod.flags().all(|flags| self.are_current(flags)) && pod.has("FF_A=")
            };
            if simulation.pods_of(name).any(has_them) {
                self.reached.insert(name);
            }
        }
        assert!(
            self.owe_an_alert.is_empty()
                || is_harmful(&self.values)
                || !self.values.contains(RAISES_ERRORS),
            "a flag that sets off an alert is accepted"
        );
        if simulation.is_operator_down {
            return;
        }
        let reason = simulation.delivered("a");
        let before = std::mem::replace(&mut self.rejections, simulation.rejections);
        let is_blamed = reason == "RolloutFailed" || simulation.rejections > before;
        assert!(
            !is_blamed || self.cause_for_blame.holds(simulation.scene.now),
            "a harmless flag is blamed: {}",
            self.status()["conditions"][1]["message"]
        );
        let lacks_flags =
            |pod: &&Pod| pod.deleted.is_none() && !pod.object.to_string().contains("\"a-secrets");
        let without_flags = self
            .counted_pods()
            .filter(|_| self.setting.is_in_pods)
            .find(lacks_flags);
        let state = (self.values.clone(), simulation.rollouts.clone());
        if self.status()["conditions"][1]["status"] != "True" {
            // A new leader looks again after any rollout of ours, and a workload without Pods has yet to show anything.
            let may_look_again = self.setting.is_in_pods
                || self.other_rollout.holds(simulation.scene.now)
                || !self.status()["trial"].is_null()
                || !self.status()["rejected"].is_null()
                || simulation.scene.now <= self.toggled_at + SignedDuration::from_secs(15);
            let is_later_trouble = self.delivered.as_ref() == Some(&state) && !may_look_again;
            assert!(
                !is_later_trouble,
                "later trouble undoes a delivery: {:?}",
                simulation.behind("a")
            );
            self.delivered = None;
            return;
        }
        for pod in self.counted_pods() {
            let other = pod
                .flags_in_use()
                .into_iter()
                .find(|flags| !self.are_current(flags));
            let mut renamed = pod.renamed.iter().filter(|_| pod.is_running());
            let other = other.or(renamed.find(|pair| !self.values.contains(*pair)));
            assert!(
                other.is_none(),
                "Delivered is True, and {} has {other:?}",
                pod.name()
            );
        }
        assert!(
            without_flags.is_none(),
            "Delivered is True, and a Pod has no flags"
        );
        for name in self.names() {
            assert!(
                self.reached.contains(name) || replicas(&simulation.objects[*name]) == 0,
                "Delivered is True, and no Pod of {name} has worked with the flags"
            );
        }
        self.delivered = Some(state);
    }

    /// Ends every trouble but the flags, as an owner would.
    fn calm_down(&mut self) {
        if self.simulation.is_operator_down {
            self.set_operator_down(false);
        }
        self.simulation.weather = Default::default();
        self.simulation.over_quota.clear();
        for name in self.names() {
            self.simulation
                .patch(name, json!({"spec": {"paused": false}}), "kubectl");
            let template = template(&self.simulation.objects[*name]);
            if template["metadata"]["annotations"]["config"] == "broken"
                || template["spec"]["containers"][0]["image"] == "missing"
            {
                self.deploy(name, Release::Good);
            }
        }
        self.wait(900);
        // A StatefulSet never replaces a Pod that is unready.
        let is_advised = self
            .simulation
            .behind("a")
            .iter()
            .any(|line| line.contains("delete that Pod"));
        if is_advised || !is_harmful(&self.values) {
            self.simulation.delete_pods(|pod| !pod.works());
        }
        // A webhook that is lost right after the restart for a rejection looks like one that cannot be reached.
        if self.simulation.rejections > 0
            && self
                .simulation
                .behind("a")
                .concat()
                .contains("then restart it")
        {
            self.simulation.delete_pods(|pod| !pod.has("FF_A="));
        }
        self.wait(1800);
    }

    fn check_the_end(&mut self) {
        let simulation = &self.simulation;
        let (reason, behind) = (simulation.delivered("a"), simulation.behind("a"));
        let held = items(&self.status()["rejected"]);
        let value = |(key, on): (&&str, bool)| {
            format!(
                "{key}={}",
                on != held.iter().any(|held| held["key"] == *key)
            )
        };
        let has_deleted_flag =
            self.has_deleted_flag != held.iter().any(|held| held["key"] == "FF_ZZ");
        let expected = KEYS
            .iter()
            .zip(self.flags)
            .map(value)
            .chain(has_deleted_flag.then(|| DELETED.into()));
        assert_eq!(self.values, expected.collect::<Vec<_>>().join(" "));
        assert!(
            self.status()["trial"].is_null(),
            "a trial does not end: {behind:?}"
        );
        let is_with_a_harmful_one = |one: &Value| {
            let is_harmful = |other: &Value| {
                let pair = format!("{}={}", other["key"].as_str().unwrap(), other["value"]);
                is_harmful(&pair) || pair == RAISES_ERRORS
            };
            held.iter()
                .any(|other| other["time"] == one["time"] && is_harmful(other))
        };
        assert!(
            held.iter().all(|one| is_with_a_harmful_one(one)
                || self.excused_rejections.contains(&one["time"].to_string())),
            "a harmless change is lost: {held:?}"
        );
        if !is_harmful(&self.values) {
            assert_eq!(
                (reason, &behind[..]),
                (
                    if held.is_empty() {
                        "AllCurrent"
                    } else {
                        "Reverted"
                    },
                    &[][..]
                ),
                "harmless flags are not delivered"
            );
            assert!(
                self.counted_pods()
                    .all(|pod| pod.works() && pod.has(&self.values)),
                "a Pod is left without the flags"
            );
        } else if !self.owe_a_verdict.is_empty() {
            assert!(
                self.setting.form != Form::Revert,
                "a harmful flag is not taken back: {behind:?}"
            );
            assert_eq!(
                reason, "RolloutFailed",
                "a harmful flag gets no verdict: {behind:?}"
            );
        }
        simulation.assert_applying_again_changes_nothing();
        // A trial that passes costs what any change does, and one that does not costs a way there and back.
        let abandoned = simulation.trials.len().saturating_sub(simulation.passes);
        // A reference by key sees a change only once it is accepted.
        let for_references = if self.setting.reads_by_key {
            simulation.passes
        } else {
            0
        };
        let most = self.causes + self.deploys + 2 * abandoned + for_references;
        assert!(
            simulation.trials.len() <= 2 * self.causes + 3,
            "trials without a cause: {}",
            simulation.trials.len()
        );
        assert!(
            simulation.rollouts.values().all(|count| *count <= most),
            "rollouts without a cause: {:?}",
            simulation.rollouts
        );
    }
}

/// `GLFF_STORIES=10000` plays that many seeds, and `GLFF_SEED` names the first.
#[test]
fn in_a_noisy_world_delivered_is_true_only_if_it_is_and_blame_is_fair() {
    let number =
        |name, usual| std::env::var(name).map_or(usual, |text| text.parse::<u64>().unwrap());
    let first = number("GLFF_SEED", 0);
    let seeds = parking_lot::Mutex::new(first..first + number("GLFF_STORIES", 60));
    let failure = |seed| {
        let mut runner = TestRunner::new(Config {
            rng_seed: RngSeed::Fixed(seed),
            ..crate::testing::seeded(1)
        });
        let stories = (
            any_setting(),
            prop::collection::vec(any_event(), 1..24),
            0..epilogues::ALL.len(),
        );
        let result = runner.run(&stories, |(setting, events, epilogue)| {
            let mut world = World::new(setting);
            events.into_iter().for_each(|event| world.play(event));
            world.calm_down();
            world.check_the_end();
            let requests = world.simulation.prometheus.requests;
            world.wait(600);
            assert_eq!(
                world.simulation.prometheus.requests, requests,
                "Prometheus is asked with no trial open"
            );
            if world.setting.form == Form::Revert && !is_harmful(&world.values) {
                epilogues::a_wiped_history_changes_no_decision(&mut world.simulation);
                epilogues::ALL[epilogue](&mut world.simulation);
            }
            Ok(())
        });
        result.err().map(|error| format!("seed {seed}: {error:?}"))
    };
    let failures: Vec<_> = std::thread::scope(|scope| {
        let play = || {
            std::iter::from_fn(|| seeds.lock().next())
                .filter_map(failure)
                .collect::<Vec<_>>()
        };
        let players: Vec<_> = (0..std::thread::available_parallelism().unwrap().get())
            .map(|_| scope.spawn(play))
            .collect();
        players
            .into_iter()
            .flat_map(|player| player.join().unwrap())
            .collect()
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
