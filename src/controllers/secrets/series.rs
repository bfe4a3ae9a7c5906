//! The metrics of each resource, read straight from the index. They cost no memory between scrapes, and
//! disappear with their resource.
//!
//! This is not a `Collector`, because a registry gathers every series before it writes one, and
//! `make bench` has 50,000 series.

use super::SecretController;
use crate::api::{ConditionStatus, PinStatus};
use crate::model::state::trial_state::{Stage, Trial};
use crate::model::state::{Changelog, Name, Namespace, Resource, ResourceKey};
use jiff::{SignedDuration, Timestamp};
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use std::collections::BTreeMap;
use std::iter::once;
use std::sync::Arc;

/// How long a flag's change has a series. A lasting series for every flag would make millions.
const CHANGES_ARE_SHOWN_FOR: SignedDuration = SignedDuration::from_hours(1);

struct Gauge {
    name: &'static str,
    help: &'static str,
    read: fn(&Scraped) -> Option<Vec<Sample>>,
}

struct Scraped<'a> {
    controller: &'a SecretController,
    namespace: &'a Namespace,
    key: ResourceKey,
    resource: &'a Resource,
}

/// A value, with the labels that it has besides `name` and `namespace`.
type Sample = (f64, Vec<(&'static str, String)>);

static GAUGES: [Gauge; 8] = [
    Gauge {
        name: "glff_resource_ready",
        help: "Whether a resource's last fetch and write succeeded, and why.",
        read: |Scraped { resource, .. }| {
            of_condition(
                resource.status.transitions.synced?.status,
                resource.status.reason?,
            )
        },
    },
    Gauge {
        name: "glff_resource_delivered",
        help: "Whether a resource's running Pods have its flags, and why.",
        read: |Scraped { resource, .. }| {
            of_condition(resource.delivered()?.status(), resource.delivered()?)
        },
    },
    Gauge {
        name: "glff_workloads_behind",
        help: "Workloads that lack a resource's current flags.",
        read: |Scraped { resource, .. }| plain(resource.status.behind as f64),
    },
    Gauge {
        name: "glff_last_sync_timestamp_seconds",
        help: "When GitLab last gave a whole list.",
        read: |Scraped {
                   controller, key, ..
               }| {
            let (poller, project) = controller.read_by(key)?;
            let time = poller.schedule().sync_time(&project, key)?;
            plain(time.as_second() as f64)
        },
    },
    Gauge {
        name: "glff_stale_flags",
        help: "Flags that have been on everywhere for --stale-after.",
        read: |Scraped {
                   controller, key, ..
               }| plain(controller.readings.lock().get(key)?.stale_flags as f64),
    },
    Gauge {
        name: "glff_flag_change_timestamp_seconds",
        help: "When a flag or its audience last changed, if that was within the hour.",
        read: |Scraped {
                   namespace,
                   resource,
                   ..
               }| {
            let omits = resource
                .config
                .as_ref()
                .is_some_and(|config| config.filter.omit_disabled);
            let changelog = namespace.changelog_of(resource)?;
            Some(recent_changes(
                changelog,
                namespace.trial_of(resource),
                omits,
                Timestamp::now(),
            ))
        },
    },
    Gauge {
        name: "glff_pin_timestamp_seconds",
        help: "Since when a flag has been pinned, by an annotation or by spec.gates.",
        read: |Scraped { resource, .. }| {
            let sample =
                |pin: &PinStatus| (pin.since.as_second() as f64, vec![("key", pin.key.clone())]);
            Some(resource.status.pins.iter().map(sample).collect())
        },
    },
    Gauge {
        name: "glff_pin_by_annotation",
        help: "1 for each pin that an annotation sets, and that no manifest records.",
        read: |Scraped { resource, .. }| {
            let pins = resource.status.pins.iter();
            let annotated = pins.filter(|pin| resource.lifecycle.annotated_pin(&pin.key).is_some());
            Some(
                annotated
                    .map(|pin| (1.0, vec![("key", pin.key.clone())]))
                    .collect(),
            )
        },
    },
];

fn plain(value: f64) -> Option<Vec<Sample>> {
    Some(vec![(value, Vec::new())])
}

fn of_condition(status: ConditionStatus, reason: impl ToString) -> Option<Vec<Sample>> {
    Some(vec![(
        (status == ConditionStatus::True).into(),
        vec![("reason", reason.to_string())],
    )])
}

/// A change on trial counts once a workload may have it, and keeps the same time when it is accepted.
fn recent_changes(
    changelog: &Changelog,
    trial: Option<&Trial>,
    omits: bool,
    now: Timestamp,
) -> Vec<Sample> {
    let mut latest: BTreeMap<&str, _> = changelog
        .latest()
        .map(|entry| (entry.key, (entry.value, entry.time())))
        .collect();
    if let Some(trial) = trial.filter(|trial| trial.stage != Stage::Waiting) {
        for (key, change) in &trial.changes {
            latest.insert(
                key,
                (
                    change.value.filter(|is_on| *is_on || !omits),
                    trial.id.time(),
                ),
            );
        }
    }
    latest.retain(|_, (_, time)| now.duration_since(*time) < CHANGES_ARE_SHOWN_FOR);
    let sample = |(key, (value, time)): (&str, (Option<bool>, Timestamp))| {
        let value = value.map(|value| value.to_string()).unwrap_or_default();
        (
            time.as_second() as f64,
            vec![("key", key.into()), ("value", value)],
        )
    };
    latest.into_iter().map(sample).collect()
}

/// Returns one gauge in Prometheus's text format, or an empty string if it has no samples.
fn encode(name: &str, help: &str, samples: impl Iterator<Item = Sample>) -> String {
    let label = |(name, value): (&str, String)| {
        let mut label = LabelPair::default();
        label.set_name(name.into());
        label.set_value(value);
        label
    };
    let metric = |(value, labels): Sample| {
        let (mut metric, mut gauge) = (Metric::default(), proto::Gauge::default());
        gauge.set_value(value);
        metric.set_gauge(gauge);
        metric.set_label(labels.into_iter().map(label).collect());
        metric
    };
    let mut family = MetricFamily::default();
    family.set_name(name.into());
    family.set_help(help.into());
    family.set_field_type(MetricType::GAUGE);
    family.set_metric(samples.map(metric).collect());
    prometheus::TextEncoder::new()
        .encode_to_string(&[family])
        .unwrap_or_default()
}

impl SecretController {
    /// Returns the metrics in Prometheus's text format. They come one namespace at a time, so that a scrape neither
    /// holds them all in memory nor keeps admissions waiting.
    pub fn scrape(self: Arc<Self>) -> impl Iterator<Item = String> {
        let stores = self.token_expiries();
        let resources = GAUGES.iter().flat_map(move |gauge| {
            let controller = self.clone();
            let namespaces = self.cluster.index.namespace_names().into_iter();
            let texts = namespaces.map(move |namespace| controller.series(gauge, &namespace));
            // A metric may have its HELP and TYPE lines only once, so they are cut from each text after the first.
            let texts = texts.filter(|text| !text.is_empty()).enumerate();
            texts.map(|(at, text)| {
                if at == 0 {
                    text
                } else {
                    text.split_inclusive('\n').skip(2).collect()
                }
            })
        });
        once(stores).chain(resources)
    }

    fn token_expiries(&self) -> String {
        let stores = self.cluster.index.stores().into_iter();
        let samples = stores.filter_map(|(key, store)| {
            Some((
                store.status.token_expiry_time?.as_second() as f64,
                vec![("store", key.label().to_string())],
            ))
        });
        encode(
            "glff_token_expiry_timestamp_seconds",
            "When a store's token expires, if GitLab says.",
            samples,
        )
    }

    fn series(&self, gauge: &Gauge, name: &Name) -> String {
        let namespace = self.cluster.index.namespace(name);
        let of_resource = |resource: &Resource| {
            let key = (name.clone(), resource.name.clone());
            let labels = [
                ("name", key.1.to_string()),
                ("namespace", key.0.to_string()),
            ];
            let samples = (gauge.read)(&Scraped {
                controller: self,
                namespace: &namespace,
                key,
                resource,
            });
            samples
                .into_iter()
                .flatten()
                .map(move |(value, own)| (value, [labels.to_vec(), own].concat()))
        };
        encode(
            gauge.name,
            gauge.help,
            namespace.all_resources().flat_map(of_resource),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::ChangeCause::{GitLab, Rejected};
    use crate::testing::at;

    #[test]
    fn each_keys_latest_change_is_shown_for_an_hour_and_a_key_stays_text() {
        let changelog = Changelog::default()
            .with(
                [
                    ("FF_OLD", Some(true), GitLab),
                    ("FF_\"\n", Some(false), GitLab),
                ],
                at(0),
            )
            .with([("FF_\"\n", None, GitLab)], at(10))
            .with([("FF_\"\n", Some(true), Rejected)], at(20));
        let text = encode(
            "changed",
            "When.",
            recent_changes(&changelog, None, false, at(3605)).into_iter(),
        );
        let series: Vec<_> = text.lines().skip(2).collect();
        assert_eq!(
            series,
            [format!(
                r#"changed{{key="FF_\"\n",value=""}} {}"#,
                at(10).as_second()
            )]
        );
    }

    #[test]
    fn a_change_on_trial_is_shown_once_a_workload_may_have_it() {
        let changelog = Changelog::default().with([("FF_A", Some(false), GitLab)], at(0));
        for (stage, time, value) in [("Waiting", 0.0, "false"), ("First", 9.0, "true")] {
            let trial = serde_json::json!({"id": 9000, "changes": {"FF_A": {"value": true}}, "secrets": {}, "stage": stage, "stageSince": at(9)});
            let trial = serde_json::from_value(trial).unwrap();
            let labels = vec![("key", "FF_A".into()), ("value", value.into())];
            assert_eq!(
                recent_changes(&changelog, Some(&trial), false, at(10)),
                [(time, labels)]
            );
        }
    }
}
