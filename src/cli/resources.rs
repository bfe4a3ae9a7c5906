//! Finds the resources that a command is about, in one namespace or in all.

use super::{options, output};
use crate::api::{FlagsStatus, Stored, names};
use crate::infra::cluster::{Api, WatchedKind, path};
use crate::model::{config::OperatorConfig, state::Resource};
use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;
use std::process::ExitCode;

/// A new leader may take this much longer than the Lease lasts, and this machine's clock may be off.
const LEASE_SLACK: SignedDuration = SignedDuration::from_secs(15);

#[derive(clap::Args)]
pub struct Choice {
    /// The GitLabFeatureFlags resource. Default: every one
    #[arg(value_parser = options::resource_name)]
    pub name: Option<String>,
    /// Take every namespace that you have the right to use, be it another team's
    #[arg(long, short = 'A')]
    pub all_namespaces: bool,
    #[command(flatten)]
    connection: options::Connection,
}

/// One resource, with its status as it was listed.
pub struct Found {
    pub namespace: String,
    pub resource: Resource,
    pub status: FlagsStatus,
    /// The names of its annotations that pin a flag.
    pub pin_annotations: Vec<String>,
}

impl Found {
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        let object: Stored = serde_json::from_str(json)?;
        let namespace = object.metadata.namespace.clone();
        let annotations = object.metadata.annotations.keys();
        Ok(Self {
            resource: Resource::new(&object, &namespace, &OperatorConfig::default()),
            status: object.status(),
            pin_annotations: annotations
                .filter(|name| name.starts_with(names::PIN_PREFIX))
                .cloned()
                .collect(),
            namespace,
        })
    }

    pub fn project(&self) -> String {
        let source = self.resource.source.as_ref();
        source.map_or("-".into(), |(_, project)| project.to_string())
    }

    pub fn environment(&self) -> &str {
        self.status
            .summary
            .environment_scope
            .as_deref()
            .unwrap_or("-")
    }
}

/// The cluster that the resources were found in.
pub struct Search {
    pub api: Api,
    /// The words for where the search looked.
    pub place: String,
    /// If the operator's Lease has run out, this warns that status may be old.
    pub outage: Option<String>,
    pub has_failed: bool,
}

impl Search {
    /// Names a failure that stops nothing else, and has the command exit with 1 in the end.
    pub fn fail(&mut self, message: &str) {
        output::message(&format!("error: {message}"));
        self.has_failed = true;
    }

    pub fn exit_code(&self) -> ExitCode {
        u8::from(self.has_failed).into()
    }
}

impl Choice {
    /// Hands each resource to `each` as its page arrives, so that a large cluster is never held whole.
    pub async fn search(&self, mut each: impl FnMut(Found)) -> anyhow::Result<Search> {
        let (api, namespace) = self.connection.open()?;
        let (mut count, mut failures) = (0, Vec::new());
        let mut read = |json: &str| match Found::parse(json) {
            Ok(found) => {
                count += 1;
                each(found)
            }
            Err(error) => failures.push(format!("a resource cannot be read: {error}")),
        };
        let query = self.name.as_ref().map_or(String::new(), |name| {
            format!("fieldSelector=metadata.name%3D{name}")
        });
        let mut place = format!("namespace {namespace}");
        let mut unlisted = Vec::new();
        match &self.name {
            _ if self.all_namespaces => {
                (place, unlisted) = list_everywhere(&api, &query, &mut read).await?
            }
            Some(name) => read(&options::get_resource(&api, &namespace, name).await?),
            None => drop(
                api.list(
                    &WatchedKind::Resources.path(Some(&namespace)),
                    "",
                    &mut read,
                )
                .await?,
            ),
        }
        let hint = if self.all_namespaces {
            ""
        } else {
            "; give another with -n, or look in all with -A"
        };
        let named = self
            .name
            .as_ref()
            .map_or(String::new(), |name| format!(" {name}"));
        anyhow::ensure!(
            count + failures.len() + unlisted.len() > 0,
            "{place} has no {}{named}{hint}",
            names::FLAGS_KIND
        );
        let outage = operator_outage(&api).await;
        outage
            .iter()
            .for_each(|outage| output::message(&format!("warning: {outage}")));
        let mut search = Search {
            api,
            place,
            outage,
            has_failed: false,
        };
        failures
            .iter()
            .chain(&unlisted)
            .for_each(|failure| search.fail(failure));
        Ok(search)
    }
}

/// Someone who may not list the whole cluster gets the namespaces that they may use. Returns the words for where
/// that was, and the namespaces that failed for another reason.
async fn list_everywhere(
    api: &Api,
    query: &str,
    read: &mut impl FnMut(&str),
) -> anyhow::Result<(String, Vec<String>)> {
    match api
        .list(&WatchedKind::Resources.path(None), query, &mut *read)
        .await
    {
        Err(error) if error.code() == Some(403) => {}
        listed => return Ok(listed.map(|_| ("the cluster".into(), Vec::new()))?),
    }
    let mut namespaces = Vec::new();
    let note = |json: &str| {
        namespaces.extend(serde_json::from_str::<Stored>(json).map(|one| one.metadata.name))
    };
    let listed = api
        .list(&path::collection("v1", "namespaces", None), "", note)
        .await;
    listed.with_context(|| {
        format!(
            "you may list neither the {} of all namespaces, nor the namespaces; name one with -n",
            names::FLAGS_KIND
        )
    })?;
    let (mut refused, mut failures) = (0, Vec::new());
    for namespace in &namespaces {
        match api
            .list(
                &WatchedKind::Resources.path(Some(namespace)),
                query,
                &mut *read,
            )
            .await
        {
            Ok(_) => {}
            Err(error) if error.code() == Some(403) => refused += 1,
            Err(error) => failures.push(format!("namespace {namespace} cannot be listed: {error}")),
        }
    }
    output::message(&format!(
        "warning: you may not use {refused} of the {} namespaces, so those are left out",
        namespaces.len()
    ));
    Ok(("the part of the cluster that you may use".into(), failures))
}

/// Returns a warning if the Lease can be read and has run out.
pub async fn operator_outage(api: &Api) -> Option<String> {
    let mut leases = Vec::new();
    let all = path::collection("coordination.k8s.io/v1", "leases", None);
    let query = format!("fieldSelector=metadata.name%3D{}", names::OPERATOR);
    if api
        .list(&all, &query, |json| leases.push(json.to_owned()))
        .await
        .is_err()
    {
        let usual = format!("{}/{}", path::leases(names::OPERATOR), names::OPERATOR);
        leases.extend(api.get(&usual).await.ok()?);
    }
    let times = |json: &String| {
        let spec = serde_json::from_str::<Value>(json).ok()?["spec"].take();
        let renewed: Timestamp = spec["renewTime"].as_str()?.parse().ok()?;
        Some((
            renewed,
            SignedDuration::from_secs(spec["leaseDurationSeconds"].as_i64()?),
        ))
    };
    let (renewed, lasts) = leases.iter().filter_map(times).max()?;
    (Timestamp::now().duration_since(renewed) > lasts.saturating_add(LEASE_SLACK)).then(|| {
        format!("the operator has not run since {renewed:.0}, so status may be old, and no toggle or pin takes effect; look at its Pods")
    })
}
