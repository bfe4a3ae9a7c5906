//! Checks the spec of a `GitLabFeatureFlags`.

use super::alerts::{self, AlertSelector};
use super::project::Project;
use super::secret_names::SecretNames;
use super::selector;
use super::{Findings, duration, lifecycle, syntax, system_paths};
use crate::api::{
    FileFormat, FilterSpec, FlagsSpec, InjectAs, InjectSpec, Mode, OnFailure, PartialRollouts,
    ReloadSpec, StoreKey, Stored, Strategy, names,
};
use crate::model::config::Gate;
use crate::model::config::OperatorConfig;
use crate::model::flags::ANY_ENVIRONMENT;
use crate::model::flags::filter::Filter;
use crate::model::flags::lifecycle::Lifecycle;
use std::sync::Arc;

use crate::model::selector::Selector;
use crate::text::quoted;
use std::time::Duration;

pub const DAY: Duration = Duration::from_secs(24 * 3600);
/// The default soak with alerts is longer, because an alert needs a scrape, an evaluation and its `for` time to fire.
const SOAK_WITH_ALERTS: Duration = Duration::from_mins(5);
const MAX_PATTERNS: usize = 1000;
const DEFAULT_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub environment: Option<Box<str>>,
    pub interval: Duration,
    pub suspend: bool,
    pub partial_rollouts: PartialRollouts,
    pub filter: Filter,
    pub inject: Inject,
    pub reload: Reload,
    /// Patterns of the flags whose changes get no trial.
    pub skip_trial: Box<[String]>,
    pub alerts: Option<Arc<AlertSelector>>,
}

/// The result of checking a spec. Every field but `config` survives a fault elsewhere in the spec, so that a denial can
/// list what is wrong with those fields too.
pub struct Checked {
    pub secret_names: SecretNames,
    pub source: Option<(StoreKey, Project)>,
    pub lifecycle: Lifecycle,
    /// The settings, or `None` if `findings` holds a fault that has no workaround.
    pub config: Option<Config>,
    pub findings: Findings,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inject {
    pub selector: Option<Selector>,
    /// The containers that get the Secret. An empty list means all.
    pub containers: Box<[String]>,
    pub mode: Mode,
    pub priority: i64,
    pub optional: bool,
    /// Where the files are mounted, or `None` if the flags are delivered as variables.
    pub mount_path: Option<Box<str>>,
    /// Whether each format of `FileFormat::ALL` is chosen.
    has_format: [bool; FileFormat::ALL.len()],
}

impl Inject {
    pub fn formats(&self) -> impl Iterator<Item = FileFormat> {
        let formats = FileFormat::ALL.into_iter().zip(self.has_format);
        formats.filter_map(|(format, is_chosen)| is_chosen.then_some(format))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reload {
    pub strategy: Strategy,
    pub grace: Duration,
    pub min_interval: Duration,
    pub max_concurrent: usize,
    pub timeout: Duration,
    pub on_failure: OnFailure,
    pub soak: Duration,
}

impl Default for Reload {
    fn default() -> Self {
        let half_a_minute = Duration::from_secs(30);
        Self {
            strategy: Strategy::default(),
            grace: half_a_minute,
            min_interval: half_a_minute,
            max_concurrent: 5,
            timeout: Duration::from_mins(5),
            on_failure: OnFailure::default(),
            soak: half_a_minute,
        }
    }
}

pub fn check(object: &Stored, namespace: &str, operator: &OperatorConfig) -> Checked {
    #[derive(serde::Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct TargetOnly {
        target_secret_name: String,
    }
    let target = |named: Option<String>| {
        named
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| names::default_secret(&object.metadata.name))
    };
    let spec: FlagsSpec = match object.spec() {
        Ok(spec) => spec,
        Err(error) => {
            let target = target(
                object
                    .spec()
                    .ok()
                    .map(|spec: TargetOnly| spec.target_secret_name),
            );
            let secret_names = SecretNames::of_target(target);
            let findings = Findings::unreadable(&error);
            return Checked {
                secret_names,
                source: None,
                lifecycle: Lifecycle::default(),
                config: None,
                findings,
            };
        }
    };
    let mut findings = Findings::default();
    let store = findings.parse(
        "spec.storeRef.name",
        &spec.store_ref.name,
        syntax::object_name,
    );
    let store = store.map(|()| {
        StoreKey::new(
            spec.store_ref.kind.unwrap_or_default(),
            namespace,
            &spec.store_ref.name,
        )
    });
    let project = findings.parse(
        "spec.gitlabProjectId",
        &spec.gitlab_project_id.to_string(),
        Project::parse,
    );
    let environment = spec
        .environment_scope
        .as_deref()
        .filter(|scope| !matches!(*scope, "" | ANY_ENVIRONMENT));
    if let Some(scope) = environment {
        findings.parse("spec.environmentScope", scope, syntax::environment);
    }
    let interval = refresh_interval(spec.refresh_interval.as_deref(), operator, &mut findings);
    let lifecycle = Lifecycle {
        pins: lifecycle::annotated_pins(&object.metadata.annotations),
        ..lifecycle::check(&spec, operator, &mut findings)
    };
    let inject_spec = spec.inject.unwrap_or_default();
    if let Some(written) = &inject_spec.pod_selector {
        selector::check_last_applied(
            &object.metadata,
            written,
            "spec.inject.podSelector",
            &mut findings,
        );
    }
    let secret_names = SecretNames::check(
        target(spec.target_secret_name),
        &lifecycle,
        inject_spec.r#as.unwrap_or_default(),
        &mut findings,
    );
    let inject = inject(inject_spec, &object.metadata.name, operator, &mut findings);
    let mut reload_spec = spec.reload.unwrap_or_default();
    let skip_trial = patterns(
        "spec.reload.skipTrial",
        reload_spec.skip_trial.take(),
        &mut findings,
    );
    let reload = reload(&reload_spec, &secret_names, operator, &mut findings);
    let alerts = reload_spec.alerts.and_then(|spec| {
        alerts::check(
            spec,
            namespace,
            reload_spec.on_failure,
            operator,
            &mut findings,
        )
    });
    let filter = filter(spec.filter.unwrap_or_default(), &mut findings);
    let config = findings.is_usable().then(|| Config {
        environment: environment.map(Box::from),
        interval,
        suspend: spec.suspend.unwrap_or(false),
        partial_rollouts: spec.partial_rollouts.unwrap_or_default(),
        filter,
        inject,
        reload,
        skip_trial,
        alerts: alerts.map(Arc::new),
    });
    Checked {
        secret_names,
        source: store.zip(project),
        lifecycle,
        config,
        findings,
    }
}

fn refresh_interval(
    text: Option<&str>,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> Duration {
    const FIELD: &str = "spec.refreshInterval";
    let clamp = |interval: Duration| interval.min(DAY).max(operator.min_refresh_interval);
    let Some(text) = text else {
        return clamp(DEFAULT_INTERVAL);
    };
    let Some(interval) = findings.parse(FIELD, text, duration::parse) else {
        return DEFAULT_INTERVAL;
    };
    if clamp(interval) != interval {
        let least = duration::display(operator.min_refresh_interval);
        findings.mend(
            FIELD,
            format!(
                "Invalid value: {}: must be from {least} to 24h",
                quoted(text)
            ),
        );
    }
    clamp(interval)
}

fn filter(spec: FilterSpec, findings: &mut Findings) -> Filter {
    Filter {
        names: patterns("spec.filter.names", spec.names, findings),
        omit_disabled: spec.omit_disabled.unwrap_or(false),
    }
}

fn patterns(field: &str, list: Option<Vec<String>>, findings: &mut Findings) -> Box<[String]> {
    let list = list.unwrap_or_default();
    if list.len() > MAX_PATTERNS {
        findings.deny(
            field,
            format!(
                "Too many: {}: must have at most {MAX_PATTERNS} patterns",
                list.len()
            ),
        );
    }
    for (at, pattern) in list.iter().enumerate().take(MAX_PATTERNS) {
        findings.parse(&format!("{field}[{at}]"), pattern, syntax::flag_pattern);
    }
    list.into()
}

fn mount_path(spec: &InjectSpec, resource: &str, findings: &mut Findings) -> Option<Box<str>> {
    const FIELD: &str = "spec.inject.mountPath";
    match (spec.r#as.unwrap_or_default(), &spec.mount_path) {
        (InjectAs::Env, None) => None,
        (InjectAs::Env, Some(_)) => {
            findings.deny(
                FIELD,
                "Forbidden: only files have a path; set spec.inject.as to Files, or remove this",
            );
            None
        }
        (InjectAs::Files, None) => Some(format!("/etc/flags/{resource}").into()),
        (InjectAs::Files, Some(written)) => {
            let path = findings.parse(FIELD, written, syntax::mount_path)?;
            if let Some(needed) = system_paths::in_the_way_of(&path) {
                let message = format!(
                    "Invalid value: {}: containers need {needed}, which a volume there would hide or block; give the flags a directory of their own, such as /etc/flags",
                    quoted(written)
                );
                findings.deny_where_new(FIELD, message, "no further workload gets the files");
            }
            Some(path)
        }
    }
}

fn inject(
    spec: InjectSpec,
    resource: &str,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> Inject {
    let mount_path = mount_path(&spec, resource, findings);
    let has_files = spec.r#as == Some(InjectAs::Files);
    if spec.formats.is_some() && !has_files {
        findings.deny(
            "spec.inject.formats",
            "Forbidden: only files have formats; set spec.inject.as to Files, or remove this",
        );
    }
    let formats = spec.formats.as_deref().unwrap_or(&[FileFormat::Flagd]);
    let has_format = FileFormat::ALL.map(|format| has_files && formats.contains(&format));
    let containers = spec.containers.unwrap_or_default();
    for (at, name) in containers.iter().enumerate() {
        findings.parse(
            &format!("spec.inject.containers[{at}]"),
            name,
            syntax::short_name,
        );
    }
    let mut mode = spec.mode.unwrap_or_default();
    if mode == Mode::Pod && !findings.gate_allows("spec.inject.mode", Gate::PodInjection, operator)
    {
        mode = Mode::default();
    }
    Inject {
        mode,
        selector: spec
            .pod_selector
            .map(|selector| selector::check(&selector, "spec.inject.podSelector", findings)),
        containers: containers.into(),
        priority: spec.priority.unwrap_or(0),
        optional: spec.optional.unwrap_or(false),
        mount_path,
        has_format,
    }
}

fn on_failure(spec: &ReloadSpec, secret_names: &SecretNames, findings: &mut Findings) -> OnFailure {
    const FIELD: &str = "spec.reload.onFailure";
    let on_failure = spec.on_failure.unwrap_or_default();
    if on_failure == OnFailure::Revert && spec.strategy != Some(Strategy::Native) {
        findings.deny(FIELD, "Forbidden: only our own restarts can go one workload first; set spec.reload.strategy to Native");
    }
    if on_failure == OnFailure::Revert && secret_names.has_files() {
        findings.deny(FIELD, "Forbidden: files reach every Pod at once, so no change can be tried first; set spec.inject.as to Env");
    }
    on_failure
}

fn reload(
    spec: &ReloadSpec,
    secret_names: &SecretNames,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> Reload {
    let default = Reload::default();
    let up_to_a_day = |text: &str| {
        duration::parse(text)
            .and_then(|span| syntax::require(span <= DAY, "must be at most 24h").map(|()| span))
    };
    let mut span =
        |field, text: &Option<String>| findings.parse(field, text.as_deref()?, up_to_a_day);
    let grace = span("spec.reload.grace", &spec.grace).unwrap_or(default.grace);
    let min_interval =
        span("spec.reload.minInterval", &spec.min_interval).unwrap_or(default.min_interval);
    let timeout = span("spec.reload.timeout", &spec.timeout).unwrap_or(default.timeout);
    let usual_soak = if spec.alerts.is_some() {
        SOAK_WITH_ALERTS
    } else {
        default.soak
    };
    let soak = span("spec.reload.soak", &spec.soak).unwrap_or(usual_soak);
    if timeout < Duration::from_secs(1) {
        findings.invalid(
            "spec.reload.timeout",
            &duration::display(timeout),
            "must be at least 1s",
        );
    }
    if let Some(count) = spec.max_concurrent.filter(|count| *count < 1) {
        findings.deny(
            "spec.reload.maxConcurrent",
            format!("Invalid value: {count}: must be at least 1"),
        );
    }
    let mut on_failure = on_failure(spec, secret_names, findings);
    let mut strategy = spec.strategy.unwrap_or_default();
    if strategy == Strategy::Native
        && !findings.gate_allows("spec.reload.strategy", Gate::NativeRollout, operator)
    {
        strategy = Strategy::default();
        on_failure = OnFailure::default();
    }
    let max_concurrent = spec
        .max_concurrent
        .and_then(|count| count.try_into().ok())
        .unwrap_or(default.max_concurrent);
    Reload {
        strategy,
        grace,
        min_interval,
        max_concurrent,
        timeout,
        on_failure,
        soak,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::config::Gates;
    use crate::testing::{errors_of, operator_config, resource, resource_under};
    use serde_json::{Value, json};

    #[test]
    fn the_shortest_spec_gets_the_defaults() {
        let resource = resource("portal", json!({}));
        let config = resource.config.as_ref().unwrap();
        assert_eq!(
            (&*resource.secret_names.target, config.interval.as_secs()),
            ("portal-secrets", 300)
        );
        assert_eq!(
            resource.source.clone().unwrap().0.kind(),
            crate::api::StoreKind::ClusterGitLabStore
        );
        let Reload {
            strategy,
            grace,
            min_interval,
            max_concurrent,
            timeout,
            on_failure,
            soak,
        } = config.reload;
        assert_eq!((on_failure, soak.as_secs()), (OnFailure::Continue, 30));
        assert_eq!(timeout.as_secs(), 300);
        assert_eq!(
            (
                strategy,
                grace.as_secs(),
                min_interval.as_secs(),
                max_concurrent
            ),
            (Strategy::Reloader, 30, 30, 5)
        );
        let inject = Inject {
            selector: None,
            containers: [].into(),
            mode: Mode::Workload,
            priority: 0,
            optional: false,
            mount_path: None,
            has_format: Default::default(),
        };
        assert_eq!(config.inject, inject);
        assert_eq!(
            (config.suspend, config.partial_rollouts),
            (false, PartialRollouts::Enabled)
        );
    }

    #[test]
    fn every_fault_is_listed_with_its_field() {
        let spec = json!({
            "storeRef": {"name": ""}, "gitlabProjectId": -4, "environmentScope": "review/*", "refreshInterval": "soon",
            "targetSecretName": "Upper", "reload": {"grace": "25h", "minInterval": "-1s", "maxConcurrent": 0},
            "inject": {"containers": ["a b"], "podSelector": {"matchLabels": {"a": "-"}, "matchExpressions": [{"key": "a", "operator": "In"}]}},
        });
        let expected = "storeRef.name gitlabProjectId environmentScope refreshInterval targetSecretName inject.containers[0] \
            inject.podSelector.matchLabels inject.podSelector.matchExpressions[0].values reload.grace reload.minInterval reload.maxConcurrent";
        assert_eq!(errors_of(spec), expected);
    }

    #[test]
    fn a_mount_path_is_absolute_and_goes_with_files() {
        let files = |path: Value| json!({"inject": {"as": "Files", "mountPath": path}});
        for path in [
            "flags",
            "",
            "/",
            "//",
            "/a/../b",
            "/a:b",
            "/a\"",
            "/proc/flags",
            "/dev",
            "/etc",
            "/etc/hosts/flags",
            "/run/secrets/",
            "/var/run/secrets/kubernetes.io/serviceaccount/flags",
            "/var",
            "/usr/local",
            "/bin",
            "/tmp",
        ] {
            assert_eq!(errors_of(files(path.into())), "inject.mountPath", "{path}");
        }
        assert_eq!(
            errors_of(json!({"inject": {"mountPath": "/flags"}})),
            "inject.mountPath"
        );
        for (path, expected) in [
            (Value::Null, "/etc/flags/a"),
            ("/run//flags/".into(), "/run/flags"),
            ("/run/secrets/flags".into(), "/run/secrets/flags"),
            ("/etc/host".into(), "/etc/host"),
            ("/tmp/flags".into(), "/tmp/flags"),
        ] {
            assert_eq!(
                resource("a", files(path.clone())).mount_path_of("a-secrets-files"),
                Some(expected)
            );
            assert_eq!(errors_of(files(path)), "");
        }
        assert_eq!(
            errors_of(json!({"inject": {"formats": []}})),
            "inject.formats"
        );
        let long = json!({"targetSecretName": "a".repeat(250), "inject": {"as": "Files"}});
        assert_eq!(errors_of(long), "targetSecretName");
    }

    #[test]
    fn a_revert_needs_native_restarts_and_variables_and_a_filter_needs_names() {
        let revert = |strategy, form| {
            errors_of(
                json!({"reload": {"onFailure": "Revert", "strategy": strategy}, "inject": {"as": form}}),
            )
        };
        assert_eq!(revert(Some("Native"), "Env"), "");
        for (strategy, form) in [
            (None, "Env"),
            (Some("None"), "Env"),
            (Some("Native"), "Files"),
        ] {
            assert_eq!(revert(strategy, form), "reload.onFailure");
        }
        assert_eq!(
            errors_of(json!({"reload": {"skipTrial": ["kill_*", "FF_X"]}})),
            "reload.skipTrial[1]"
        );
        let filter = json!({"filter": {"names": ["checkout_*", "FF_X", "x--dev", ""]}});
        assert_eq!(
            errors_of(filter),
            "filter.names[1] filter.names[2] filter.names[3]"
        );
    }

    #[test]
    fn a_stored_interval_out_of_range_is_clamped() {
        for (text, seconds) in [("1s", 10), ("48h", 86_400)] {
            let resource = resource("a", json!({"refreshInterval": text}));
            assert_eq!(
                resource.config.as_ref().unwrap().interval.as_secs(),
                seconds
            );
            assert!(resource.findings.errors[0].workaround.is_some());
        }
    }

    #[test]
    fn an_unreadable_spec_keeps_its_claim() {
        let resource = resource("a", json!({"targetSecretName": "mine", "suspend": "yes"}));
        assert_eq!(
            (&*resource.secret_names.target, &resource.config),
            ("mine", &None)
        );
    }

    #[test]
    fn the_fields_of_a_gate_that_is_off_are_as_if_absent() {
        let gates = Gates::parse(
            "PodInjection=false,NativeRollout=false,VersionedFlags=false",
            [],
        )
        .unwrap();
        let flags = json!([{"name": "ab", "versions": [{"since": "1.0", "stage": "Beta"}]}]);
        let spec =
            json!({"inject": {"mode": "Pod"}, "reload": {"strategy": "Native"}, "flags": flags});
        let resource = resource_under(
            &OperatorConfig {
                gates,
                ..operator_config()
            },
            "a",
            spec.clone(),
        );
        let config = resource.config.as_ref().unwrap();
        assert_eq!(
            (
                config.inject.mode,
                config.reload.strategy,
                resource.secret_names.ranges.len()
            ),
            (Mode::Workload, Strategy::Reloader, 0)
        );
        assert_eq!(
            (resource.findings.errors.len(), errors_of(spec).as_str()),
            (3, "")
        );
    }
}
