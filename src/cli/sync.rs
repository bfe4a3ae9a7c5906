//! `glff sync`: has the operator fetch now, and can wait until the running Pods have what it fetched.

use super::{options, output};
use crate::api::{
    Condition, DELIVERED, DeliveredReason, FlagsStatus, Reason, Stored, names, variant_named,
};
use crate::infra::cluster::{ApiError, path};
use crate::model::spec::duration;
use serde_json::json;
use std::{process::ExitCode, time::Duration};
use tokio::time::{Instant, sleep};

const POLL: Duration = Duration::from_millis(250);

/// A verdict from before the fetch stands in status until the operator has looked at the Pods again.
const SECOND_LOOK: Duration = Duration::from_secs(3);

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
    /// Also try the values that were rejected again
    #[arg(long)]
    retry: bool,
    /// How long to wait at most
    #[arg(long, default_value = "5m", value_name = "DURATION", value_parser = duration::parse)]
    timeout: Duration,
}

#[derive(Debug, PartialEq)]
enum Step {
    Waiting(String),
    Delivered(String),
    Failed(String),
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (api, namespace) = args.connection.open().await?;
    let name = &args.name;
    options::get_resource(&api, &namespace, name).await?;
    let request = format!("{:.6}", jiff::Timestamp::now());
    let mut patch = json!({"metadata": {"annotations": {names::FORCE_SYNC: request}}});
    if args.retry {
        patch["metadata"]["annotations"][names::RETRY] = request.into();
    }
    api.patch_as("glff-sync", &path::resource(&namespace, name), &patch)
        .await?;
    if !args.wait {
        output::print(&format!("{name}: a fetch is requested\n"))?;
        return Ok(ExitCode::SUCCESS);
    }

    let deadline = Instant::now() + args.timeout;
    let mut shown = String::new();
    let mut last_hope = Instant::now();
    let failure = loop {
        let step = match api.get(&path::resource(&namespace, name)).await {
            Ok(Some(json)) => step_of(&serde_json::from_str(&json)?),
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

fn step_of(resource: &Stored) -> Step {
    let FlagsStatus { summary, .. } = resource.status();
    let generation = Some(resource.metadata.generation);
    let describe = |condition: &Condition| format!("{}: {}", condition.reason, condition.message);
    let ready = summary
        .readiness
        .ready()
        .filter(|_| summary.readiness.observed_generation == generation);
    // If someone else has asked since, their fetch is later than ours, and serves as well.
    let is_fetched = summary.observed_force_sync.as_ref()
        == resource.metadata.annotations.get(names::FORCE_SYNC);
    match ready {
        Some(_) if is_fetched && summary.readiness.reason() == Some(Reason::Synced) => {}
        Some(ready) if is_fetched => return Step::Failed(describe(ready)),
        Some(ready) if !ready.is_true() => {
            return Step::Waiting(format!("waiting for the fetch; {}", describe(ready)));
        }
        _ => return Step::Waiting("waiting for the operator to fetch".into()),
    }
    let delivered = summary
        .readiness
        .condition(DELIVERED)
        .filter(|delivered| delivered.observed_generation == generation);
    let Some(delivered) = delivered else {
        return Step::Waiting("waiting for the operator to look at the Pods".into());
    };
    match variant_named(&delivered.reason) {
        Some(DeliveredReason::AllCurrent | DeliveredReason::NoWorkloads) => {
            Step::Delivered(delivered.message.clone())
        }
        Some(DeliveredReason::InProgress) => Step::Waiting(delivered.message.clone()),
        _ => Step::Failed(describe(delivered)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let step = step_of(&serde_json::from_str(&resource.to_string()).unwrap());
            assert!(
                format!("{step:?}").starts_with(expected),
                "{fetched} {ready} {delivered}: {step:?}"
            );
        }
    }
}
