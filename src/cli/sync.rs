//! `glff sync`: has the operator fetch now, and can wait until the running Pods have what it fetched.

use super::progress::{self, POLL, SECOND_LOOK, Step, USUAL_TIMEOUT, describe};
use super::{options, output, resources};
use crate::api::{FlagsStatus, Reason, Stored, names};
use crate::infra::cluster::{ApiError, path};
use crate::model::{config::OperatorConfig, spec::duration, state::Resource};
use serde_json::json;
use std::{process::ExitCode, time::Duration};
use tokio::time::{Instant, sleep};

#[derive(clap::Args)]
pub struct Args {
    /// The GitLabFeatureFlags resource
    #[arg(value_parser = options::resource_name)]
    name: String,
    #[command(flatten)]
    connection: options::Connection,
    /// Show progress until the running Pods have the fetched flags. Exits with 1 if they will not get them
    #[arg(long)]
    wait: bool,
    /// Wait for this flag alone, whatever else is held or on trial. Give its name in GitLab or its key, and add =true or =false to fail on the other value
    #[arg(long, value_name = "FLAG[=VALUE]", value_parser = awaited_flag)]
    flag: Option<AwaitedFlag>,
    /// Also try the values that were rejected again
    #[arg(long)]
    retry: bool,
    /// How long to wait at most. Default: 5m, and on for as long as a trial makes progress
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
}

#[derive(Clone)]
struct AwaitedFlag {
    key: String,
    value: Option<bool>,
}

fn awaited_flag(text: &str) -> Result<AwaitedFlag, &'static str> {
    let (name, value) = text
        .split_once('=')
        .map_or((text, None), |(name, value)| (name, Some(value)));
    let value = value.map(str::parse).transpose();
    Ok(AwaitedFlag {
        key: options::key_of_flag(name)?,
        value: value
            .map_err(|_| "must be a flag, alone or with true or false, such as new_ui=true")?,
    })
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (api, namespace) = args.connection.open()?;
    let name = &args.name;
    let before = options::get_resource(&api, &namespace, name).await?;
    let before: Stored = serde_json::from_str(&before)?;
    if let Some(outage) = resources::operator_outage(&api).await {
        output::message(&format!("warning: {outage}"));
    }
    let request = format!("{:.6}", jiff::Timestamp::now());
    let mut patch = json!({"metadata": {"annotations": {names::FORCE_SYNC: request}}});
    if args.retry {
        patch["metadata"]["annotations"][names::RETRY] = request.into();
    }
    api.patch_as("glff-sync", &path::resource(&namespace, name), &patch)
        .await?;
    if !args.wait && args.flag.is_none() {
        output::print(&format!("{name}: a fetch is requested\n"))?;
        return Ok(ExitCode::SUCCESS);
    }

    let mut deadline = Instant::now() + args.timeout.unwrap_or(USUAL_TIMEOUT);
    let mut shown = String::new();
    let mut last_hope = Instant::now();
    let failure = loop {
        let mut patience = None;
        let step = match api.get(&path::resource(&namespace, name)).await {
            Ok(Some(json)) => {
                let resource = serde_json::from_str(&json)?;
                patience =
                    patience_for_trial(&resource, &namespace).filter(|_| args.timeout.is_none());
                step_of(&resource, args.flag.as_ref(), &before)
            }
            Ok(None) => Step::Failed("the resource was deleted".into()),
            Err(
                error @ ApiError::Refused {
                    code: 401 | 403, ..
                },
            ) => return Err(error.into()),
            // A pipeline should outlast a restart of the API server.
            Err(error) => Step::Waiting(error.to_string()),
        };
        if !matches!(step, Step::Failed(_)) {
            last_hope = Instant::now();
        }
        match step {
            Step::Delivered(message) => {
                output::print(&format!("{name}: {}\n", crate::text::printable(&message)))?;
                return Ok(ExitCode::SUCCESS);
            }
            Step::Failed(reason) if last_hope.elapsed() >= SECOND_LOOK => break reason,
            Step::Waiting(what) if Instant::now() >= deadline => {
                break format!("--timeout has passed: {what}");
            }
            Step::Waiting(what) if what != shown => {
                output::message(&format!("{name}: {what}"));
                shown = what;
                deadline = deadline.max(Instant::now() + patience.unwrap_or_default());
            }
            Step::Waiting(_) | Step::Failed(_) => {}
        }
        sleep(POLL).await;
    };
    output::message(&format!(
        "error: the flags of {name} were not delivered: {failure}"
    ));
    Ok(ExitCode::FAILURE)
}

/// Returns how long an open trial may show no progress, or `None` if there is no trial.
/// A trial can wait for another trial's two rollouts and soaks, and for its alerts to end.
fn patience_for_trial(resource: &Stored, namespace: &str) -> Option<Duration> {
    let resource = Resource::new(resource, namespace, &OperatorConfig::default());
    let reload = resource.reload();
    resource
        .status
        .has_trial
        .then(|| USUAL_TIMEOUT + 4 * (reload.soak + reload.timeout))
}

/// Returns whether to wait, succeed or fail. `before` is the resource as it was before the fetch.
fn step_of(resource: &Stored, flag: Option<&AwaitedFlag>, before: &Stored) -> Step {
    let status: FlagsStatus = resource.status();
    let summary = &status.summary;
    let generation = Some(resource.metadata.generation);
    let synced = summary
        .readiness
        .synced()
        .filter(|_| summary.readiness.observed_generation == generation);
    // If someone else has asked since, their fetch is later than ours, and serves as well.
    let is_fetched = summary.observed_force_sync.as_ref()
        == resource.metadata.annotations.get(names::FORCE_SYNC);
    let key = flag.map(|flag| &*flag.key);
    let is_written = match summary.readiness.reason() {
        Some(Reason::SecretWriteFailed) => {
            key.is_some_and(|key| status.only_others_are_oversized(key))
        }
        reason => reason == Some(Reason::Synced),
    };
    match synced {
        Some(_) if is_fetched && is_written => {}
        Some(synced) if is_fetched => return Step::Failed(describe(synced)),
        Some(synced) if !synced.is_true() => {
            return Step::Waiting(format!("waiting for the fetch; {}", describe(synced)));
        }
        _ => return Step::Waiting("waiting for the operator to fetch".into()),
    }
    // A flag that was deleted has no key any more.
    let is_unknown = |key: &&str| {
        !status.contents.has_key(key) && !before.status::<FlagsStatus>().contents.has_key(key)
    };
    if let Some(key) = key.filter(is_unknown) {
        return Step::Failed(format!(
            "it has no flag with the key {key}; `glff explain` lists those that it has"
        ));
    }
    let step = progress::of(&status, resource.metadata.generation, key);
    match (step, flag.and_then(|flag| other_value(&status, flag))) {
        (Step::Delivered(_), Some(cause)) => Step::Failed(cause),
        (step, _) => step,
    }
}

/// Returns why the flag is not known to have the value that is waited for. A flag with no key counts as off.
fn other_value(status: &FlagsStatus, AwaitedFlag { key, value }: &AwaitedFlag) -> Option<String> {
    let (contents, wanted) = (&status.contents, (*value)?);
    let scope = status.summary.environment_scope.as_deref().unwrap_or("-");
    let listed = contents.flags.iter().flatten().find(|one| one.key == *key);
    let cause = match (contents.value_of(key), listed) {
        (Some(value), _) if value == wanted => return None,
        (Some(value), Some(flag)) => {
            format!(
                "{key} is {value} in the environment {scope}: {}",
                flag.reason
            )
        }
        (Some(value), None) => format!(
            "{key} is {} in the environment {scope}; check its strategies and any pin",
            if value { "on" } else { "off" }
        ),
        (None, _) => format!(
            "the Pods have its present value, but status is cut short and does not show that of {key}; leave out ={wanted}, or choose fewer flags with spec.filter.names"
        ),
    };
    Some(crate::text::printable(&cause).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;

    #[test]
    fn only_the_delivery_of_this_fetch_ends_the_wait_well() {
        for (fetched, ready, delivered, expected) in [
            ("earlier", "Synced", "AllCurrent", "Waiting"),
            ("earlier", "RateLimited", "AllCurrent", "Waiting"),
            ("ours", "GitLabUnavailable", "AllCurrent", "Failed"),
            ("ours", "Suspended", "AllCurrent", "Failed"),
            ("ours", "Synced", "InProgress", "Waiting"),
            ("ours", "Synced", "Behind", "Failed"),
            ("ours", "Synced", "RolloutFailed", "Failed"),
            ("ours", "Synced", "NotTracked", "Failed"),
            ("ours", "Synced", "NoWorkloads", "Delivered"),
            ("ours", "Synced", "AllCurrent", "Delivered"),
        ] {
            let conditions = json!([{"type": "Ready", "reason": ready}, {"type": "Delivered", "reason": delivered, "observedGeneration": 2}]);
            let resource = json!({
                "metadata": {"generation": 2, "annotations": {names::FORCE_SYNC: "ours"}},
                "status": {"observedGeneration": 2, "observedForceSync": fetched, "conditions": conditions},
            });
            let json = resource.to_string();
            let resource = serde_json::from_str(&json).unwrap();
            let step = step_of(&resource, None, &resource);
            assert!(
                format!("{step:?}").starts_with(expected),
                "{fetched} {ready} {delivered}: {step:?}"
            );
        }
    }

    #[test]
    fn an_open_trial_is_waited_for_beyond_its_soaks() {
        let reload = json!({"strategy": "Native", "onFailure": "Revert", "alerts": {}});
        let mut resource = crate::testing::resource_json("a", json!({"reload": reload}));
        let patience = |resource: &Value| {
            patience_for_trial(&serde_json::from_str(&resource.to_string()).unwrap(), "dev")
        };
        assert_eq!(patience(&resource), None);
        resource["status"] = json!({"trial": {"keys": [], "since": crate::testing::at(1)}});
        assert_eq!(patience(&resource), Some(Duration::from_mins(45)));
    }

    #[test]
    fn one_flag_is_waited_for_whatever_else_is_held_or_on_trial() {
        let time = |second| crate::testing::at(second).to_string();
        let held = json!([{"key": "FF_HELD", "value": true, "workload": "w", "message": "m", "time": time(1)}]);
        let trial = json!({"keys": [{"key": "FF_TRIED"}], "waiting": [{"key": "FF_NEXT"}], "since": time(1)});
        for (flag, delivered_up_to, expected) in [
            ("good", 10, "Delivered"),
            ("good=true", 10, "Delivered"),
            ("good=false", 10, "Failed(\"FF_GOOD is true"),
            ("off=false", 10, "Delivered"),
            ("off=true", 10, "Failed(\"FF_OFF is off"),
            ("FF_GOOD", 9, "Waiting"),
            ("tried", 10, "Waiting"),
            ("next", 10, "Waiting"),
            ("held", 10, "Failed(\"Reverted"),
            ("typo", 10, "Failed(\"it has no flag"),
        ] {
            let conditions = json!([{"type": "Ready", "reason": "Synced"}, {"type": "Delivered", "reason": "Reverted", "observedGeneration": 2}]);
            let status = json!({
                "observedGeneration": 2, "conditions": conditions, "flagCount": 1, "flags": [{"key": "FF_GOOD", "value": true, "reason": ""}],
                "omitted": ["FF_OFF"], "rejected": held, "trial": trial, "lastChangeTime": time(10), "deliveredUpTo": time(delivered_up_to),
            });
            let resource = json!({"metadata": {"generation": 2}, "spec": {}, "status": status});
            let json = resource.to_string();
            let resource = serde_json::from_str(&json).unwrap();
            let step = step_of(&resource, Some(&awaited_flag(flag).unwrap()), &resource);
            assert!(
                format!("{step:?}").starts_with(expected),
                "{flag}: {step:?}"
            );
        }
    }
}
