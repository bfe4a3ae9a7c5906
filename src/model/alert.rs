//! A Prometheus alert, reduced to what a trial needs.

use super::flags::values::Checksum;
use crate::api::Labels;

/// Two alerts are the same if these labels agree.
/// Any other label may name a Pod, and a restart would then make an old alert look new.
pub const IDENTIFYING_LABELS: [&str; 11] = [
    "alertname",
    "app",
    "app_kubernetes_io_name",
    "cluster",
    "daemonset",
    "deployment",
    "job",
    "service",
    "severity",
    "statefulset",
    "workload",
];

#[derive(Clone, Debug, PartialEq)]
pub struct Alert {
    pub id: Checksum,
    /// The name for messages, such as `HighErrorRate (service web)`.
    pub name: String,
    /// True if the alert is firing, and false if it is pending.
    pub is_firing: bool,
}

impl Alert {
    /// Returns the alert, or `None` if these are not the labels of an `ALERTS` series.
    pub fn new(labels: &Labels) -> Option<Self> {
        let known = IDENTIFYING_LABELS
            .iter()
            .filter_map(|name| Some((*name, labels.get(*name)?)));
        let place = known
            .clone()
            .skip(1)
            .map(|(name, value)| format!("{name} {value}"));
        let place = place.collect::<Vec<_>>().join(", ");
        let name = labels.get("alertname")?;
        let name = if place.is_empty() {
            name.clone()
        } else {
            format!("{name} ({place})")
        };
        Some(Self {
            id: Checksum::of(known.map(|(name, value)| (name, value.as_bytes()))),
            name: crate::text::cut(crate::text::printable(&name).to_string(), 150),
            is_firing: labels.get("alertstate")? == "firing",
        })
    }
}
