//! Decides which flags the pins by annotation apply to, and what status says of all pins.

use super::inputs::{FlagSource, Inputs};
use crate::api::{PinStatus, Warning, names, whole_seconds};
use crate::model::flags::evaluate::{Decision, Decisions};
use crate::model::flags::lifecycle::Resolved;
use crate::model::flags::{key_of, name_of, version::Version};
use crate::text::{nearest, quoted};
use std::collections::BTreeMap;

/// Adds each pinned flag that the resource is known to have although `decisions` lacks it, so that its pin applies.
/// That is one which was omitted or never accepted while GitLab is down, and one that was deleted after it was pinned.
pub fn add_pinned_flags(inputs: &Inputs, decisions: &mut Decisions) {
    let (resource, status) = (inputs.resource, &inputs.resource.status);
    for key in resource.lifecycle.pins.keys() {
        let is_applied = status.pins.iter().any(|pin| pin.key == *key);
        let is_known = match &inputs.flag_source {
            // A flag that GitLab has and `decisions` lacks is left out by the filter.
            FlagSource::GitLab(flags) => {
                let is_filtered = || {
                    flags
                        .iter()
                        .any(|flag| key_of(&flag.name).as_ref() == Some(key))
                };
                (is_applied || is_in_a_trial(inputs, key)) && !is_filtered()
            }
            FlagSource::LastKnown { .. } => {
                is_applied || is_in_a_trial(inputs, key) || status.omitted.get(key).is_some()
            }
        };
        let is_declared = resource.lifecycle.flags.iter().any(|flag| flag.key == *key);
        if is_known && !is_declared && resource.lifecycle.annotated_pin(key).is_some() {
            let off = || Decision {
                value: false,
                reason: String::new(),
            };
            decisions.entry(key.clone()).or_insert_with(off);
        }
    }
}

fn is_in_a_trial(inputs: &Inputs, key: &str) -> bool {
    let state = inputs.snapshot.namespace.trial_state_of(inputs.resource);
    state.is_some_and(|state| {
        state.holds(key)
            || state
                .trial
                .iter()
                .any(|trial| trial.changes.contains_key(key))
    })
}

/// Returns the pins that decide a value in some version range. Under `suspend`, only those that the Secret has.
pub fn in_force(inputs: &Inputs, ranges: &[(Option<Version>, Resolved)]) -> Vec<PinStatus> {
    let mut pins = BTreeMap::new();
    for (_, resolved) in ranges {
        let has_it =
            |(key, value): &(&String, &bool)| (resolved.values.get(key) == Some("true")) == **value;
        pins.extend(resolved.pinned.iter().filter(has_it));
    }
    let with_its_time = |(key, value): (&String, &bool)| {
        let mut stored = inputs.resource.status.pins.iter();
        let stored = stored.find(|pin| pin.key == *key && pin.value == *value);
        let since = stored.map_or(whole_seconds(inputs.snapshot.now), |pin| pin.since);
        PinStatus {
            key: key.clone(),
            value: *value,
            since,
        }
    };
    pins.into_iter().map(with_its_time).collect()
}

/// Returns a warning for each pin by annotation that changes nothing. `keys` are those of the resource's flags.
pub fn warnings(inputs: &Inputs, in_force: &[PinStatus], keys: &[&str]) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for (key, pin) in &inputs.resource.lifecycle.pins {
        let annotation = quoted(&format!("{}{}", names::PIN_PREFIX, pin.name));
        let remedy = format!("remove it with `glff unpin {}`", name_of(key));
        let (reason, fault) = if pin.value.is_none() {
            ("UnknownPin", "its value is neither true nor false".into())
        } else if in_force.iter().any(|pin| pin.key == *key) {
            continue;
        } else if inputs.config.suspend {
            ("PinIgnored", "spec.suspend is true".into())
        } else if keys.contains(&&**key) {
            (
                "PinIgnored",
                format!("a lock, a feature set or the flag's stage decides {key}"),
            )
        } else {
            let nearest = nearest(key, keys.iter().copied()).map(name_of);
            let hint = nearest.map_or(String::new(), |name| format!(" (the nearest is {name})"));
            ("UnknownPin", format!("{}{hint}", Warning::NO_SUCH_FLAG))
        };
        warnings.push(Warning::new(
            reason,
            format!("the annotation {annotation} changes nothing, as {fault}; {remedy}"),
        ));
    }
    warnings
}
