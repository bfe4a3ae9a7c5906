//! Checks a spec's `flags`, `gates` and `featureSet`.

use super::Findings;
use crate::api::{FlagSpec, FlagsSpec, Labels, PinSpec, Stage, VersionSpec, names};
use crate::model::config::Gate;
use crate::model::config::OperatorConfig;
use crate::model::flags;
use crate::model::flags::lifecycle::{Declared, Lifecycle, Maturity, Pin, Step};
use crate::model::flags::values::GATE_PREFIX;
use crate::model::flags::version::Version;
use crate::text::{nearest, quoted};
use std::collections::{BTreeMap, HashMap};

const MAX_FLAGS: usize = 1000;
pub const MAX_RANGES: usize = 32;
/// Only this many errors get a suggestion, because each one compares a name with every declared flag.
const MAX_SUGGESTIONS: usize = 20;

pub fn check(spec: &FlagsSpec, operator: &OperatorConfig, findings: &mut Findings) -> Lifecycle {
    let mut lifecycle = Lifecycle {
        pins: BTreeMap::new(),
        feature_set: spec.feature_set,
        flags: Vec::new(),
    };
    let flags = spec.flags.as_deref().unwrap_or_default();
    let pins = spec.gates.as_deref().unwrap_or_default();
    for (field, count) in [("spec.flags", flags.len()), ("spec.gates", pins.len())] {
        if count > MAX_FLAGS {
            findings.deny(
                field,
                format!("Too many: {count}: must have at most {MAX_FLAGS} entries"),
            );
        }
    }
    let mut keys = HashMap::new();
    let mut gates = HashMap::new();
    for (at, flag) in flags.iter().take(MAX_FLAGS).enumerate() {
        let field = format!("spec.flags[{at}]");
        let declared = declare(flag, &field, operator, findings);
        let same_key = keys.insert(declared.key.clone(), &flag.name);
        if let Some(other) = same_key
            && !declared.key.is_empty()
        {
            let message = format!(
                "Duplicate value: {}: {} gives {} too",
                quoted(&flag.name),
                quoted(other),
                declared.key
            );
            findings.deny(format!("{field}.name"), message);
        }
        if let Some(gate) = &flag.gate
            && let Some(other) = gates.insert(gate, &flag.name)
        {
            let message = format!(
                "Duplicate value: {}: {} has this gate too",
                quoted(gate),
                quoted(other)
            );
            findings.deny(format!("{field}.gate"), message);
        }
        lifecycle.flags.push(declared);
    }
    for (at, pin) in pins.iter().take(MAX_FLAGS).enumerate() {
        attach(pin, &format!("spec.gates[{at}]"), &mut lifecycle, findings);
    }
    let ranges = lifecycle.ranges().len();
    if ranges > MAX_RANGES {
        findings.deny(
            "spec.flags",
            format!("Too many: {ranges}: the versions must make at most {MAX_RANGES} ranges"),
        );
    }
    lifecycle
}

/// Reads the pins by annotation. Where two spell one key, false wins, as a pin is most often a kill switch.
pub fn annotated_pins(annotations: &Labels) -> BTreeMap<String, Pin> {
    let mut pins = BTreeMap::<_, Pin>::new();
    let named = annotations
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix(names::PIN_PREFIX)?, value)));
    for (name, value) in named.take(MAX_FLAGS) {
        let (Some(key), value) = (flags::key_of_name_or_key(name), value.parse().ok()) else {
            continue;
        };
        if pins
            .get(&key)
            .is_none_or(|other| other.value.is_none() || value == Some(false))
        {
            let name = if name == key {
                flags::name_of(&key)
            } else {
                flags::split_name(name).0.into()
            };
            pins.insert(key, Pin { name, value });
        }
    }
    pins
}

fn declare(
    flag: &FlagSpec,
    field: &str,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> Declared {
    let name = &flag.name;
    if !flags::is_valid_name(name) {
        let allowed = "must be 2 to 63 of a-z, 0-9, '-' and '_', start with a letter and end with a letter or digit";
        findings.invalid(format!("{field}.name"), name, allowed);
    } else if let (base, Some(_)) = flags::split_name(name) {
        findings.invalid(
            format!("{field}.name"),
            name,
            format!("must have no -- postfix; declare {base}"),
        );
    }
    if let Some(gate) = flag.gate.as_deref().filter(|gate| !is_gate_name(gate)) {
        findings.invalid(
            format!("{field}.gate"),
            gate,
            "must be at most 240 letters, digits and '-', in words joined by '.'",
        );
    }
    let steps = match (flag.versions.as_deref().unwrap_or_default(), flag.stage) {
        ([], Some(stage)) => {
            vec![Step {
                since: None,
                maturity: maturity(stage, flag.default, flag.lock_to_default, field, findings),
            }]
        }
        ([], None) => {
            findings.deny(
                format!("{field}.stage"),
                format!("Required value: {} needs a stage or versions", quoted(name)),
            );
            Vec::new()
        }
        (versions, _) => versioned(
            flag,
            versions,
            &format!("{field}.versions"),
            operator,
            findings,
        ),
    };
    let in_use = |step: &Step| step.maturity.stage == Stage::Deprecated && step.maturity.default;
    if steps.last().is_some_and(in_use) {
        findings.warn(field, format!("{name} is deprecated, and on by default"));
    }
    Declared {
        name: name.clone(),
        key: flags::key_of(name).unwrap_or_default(),
        gate: flag.gate.clone(),
        pin: None,
        steps,
    }
}

fn is_gate_name(gate: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
    };
    GATE_PREFIX.len() + gate.len() <= 253
        && gate
            .strip_suffix('.')
            .unwrap_or(gate)
            .split('.')
            .all(is_word)
}

fn versioned(
    flag: &FlagSpec,
    versions: &[VersionSpec],
    field: &str,
    operator: &OperatorConfig,
    findings: &mut Findings,
) -> Vec<Step> {
    if flag.stage.is_some() || flag.default.is_some() || flag.lock_to_default.is_some() {
        findings.deny(
            field,
            "Forbidden: versions take the place of stage, default and lockToDefault; give one or the other",
        );
    }
    let mut steps = Vec::<Step>::new();
    for (at, entry) in versions.iter().enumerate() {
        let field = format!("{field}[{at}]");
        let read = |text: &str| {
            Version::parse(text).ok_or_else(|| "must be a version such as 1.4.0".to_owned())
        };
        let since = findings.parse(&format!("{field}.since"), &entry.since, read);
        if let Some(previous) = steps.last() {
            if let Some((previous, _)) = previous
                .since
                .zip(since)
                .filter(|(previous, since)| since <= previous)
            {
                findings.invalid(
                    format!("{field}.since"),
                    &entry.since,
                    format!("must be later than {previous}"),
                );
            }
            if entry.stage < previous.maturity.stage {
                findings.warn(
                    format!("{field}.stage"),
                    moved_back(&flag.name, previous.maturity.stage, entry.stage),
                );
            }
        }
        steps.push(Step {
            since,
            maturity: maturity(
                entry.stage,
                entry.default,
                entry.lock_to_default,
                &field,
                findings,
            ),
        });
    }
    if findings.gate_allows(field, Gate::VersionedFlags, operator) {
        steps
    } else {
        steps
            .pop()
            .map(|newest| Step {
                since: None,
                ..newest
            })
            .into_iter()
            .collect()
    }
}

pub fn moved_back(name: &str, from: Stage, to: Stage) -> String {
    format!("{name} moves backwards, from {from} to {to}")
}

fn maturity(
    stage: Stage,
    default: Option<bool>,
    lock: Option<bool>,
    field: &str,
    findings: &mut Findings,
) -> Maturity {
    let usual = Maturity::of(stage);
    let default = default.unwrap_or(usual.default);
    let locked = lock.unwrap_or(usual.locked);
    if stage == Stage::Alpha && default {
        findings.deny(
            format!("{field}.default"),
            "Invalid value: true: an Alpha flag is off by default",
        );
    }
    if matches!(stage, Stage::Alpha | Stage::Beta) && locked {
        findings.deny(
            format!("{field}.lockToDefault"),
            "Invalid value: true: only GA and Deprecated flags can be locked",
        );
    }
    if stage == Stage::Ga && !default && !locked {
        findings.deny(
            format!("{field}.default"),
            "Invalid value: false: a GA flag is on by default, unless it is locked",
        );
    }
    Maturity {
        stage,
        default,
        locked,
    }
}

fn attach(pin: &PinSpec, field: &str, lifecycle: &mut Lifecycle, findings: &mut Findings) {
    let name = &pin.name;
    let name_field = format!("{field}.name");
    let Some(flag) = lifecycle.flags.iter_mut().find(|flag| flag.name == *name) else {
        let declared = lifecycle.flags.iter().map(|flag| flag.name.as_str());
        let suggestion = (findings.errors.len() < MAX_SUGGESTIONS)
            .then(|| nearest(name, declared))
            .flatten();
        let hint = suggestion
            .map(|name| format!("; did you mean {}?", quoted(name)))
            .unwrap_or_default();
        return findings.invalid(
            name_field,
            name,
            format!(
                "must be declared in spec.flags{hint}{}",
                if hint.is_empty() {
                    "; to pin a flag that is not, run `glff pin`"
                } else {
                    " To pin a flag that is not, run `glff pin`"
                }
            ),
        );
    };
    if flag.pin.replace(pin.value).is_some() {
        return findings.deny(
            name_field,
            format!("Duplicate value: {}: it is pinned already", quoted(name)),
        );
    }
    let Some(&Step { maturity, .. }) = flag.newest() else {
        return;
    };
    match (maturity.stage, lifecycle.feature_set) {
        _ if maturity.locked && maturity.default != pin.value => {
            let message = format!(
                "Invalid value: {}: {name} is locked to {}",
                pin.value, maturity.default
            );
            findings.deny(format!("{field}.value"), message);
        }
        (Stage::Alpha, Some(set)) => {
            findings.invalid(
                name_field,
                name,
                format!("an Alpha flag cannot be pinned under feature set {set:?}"),
            );
        }
        (Stage::Ga, _) => findings.warn(field, format!("{name} is GA; remove its pin")),
        (Stage::Deprecated, _) => {
            findings.warn(field, format!("{name} is deprecated; remove its pin"))
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{errors_of, resource};
    use serde_json::{Value, json};

    #[test]
    fn declarations_follow_their_stage() {
        let since = |since: &str| json!({"since": since, "stage": "Beta"});
        for (flag, errors) in [
            (
                json!({"stage": "Alpha", "default": true, "lockToDefault": true}),
                "flags[0].default flags[0].lockToDefault",
            ),
            (json!({"stage": "Beta", "default": false}), ""),
            (
                json!({"stage": "Beta", "lockToDefault": true}),
                "flags[0].lockToDefault",
            ),
            (json!({"stage": "GA", "default": false}), ""),
            (
                json!({"stage": "GA", "default": false, "lockToDefault": false}),
                "flags[0].default",
            ),
            (
                json!({"stage": "Deprecated", "default": true, "lockToDefault": true}),
                "",
            ),
            (json!({}), "flags[0].stage"),
            (json!({"name": "ab--dev", "stage": "Beta"}), "flags[0].name"),
            (json!({"name": "Ab", "stage": "Beta"}), "flags[0].name"),
            (json!({"stage": "Beta", "gate": "a.B-1."}), ""),
            (json!({"stage": "Beta", "gate": "A=b"}), "flags[0].gate"),
            (
                json!({"stage": "Beta", "versions": [since("1")]}),
                "flags[0].versions",
            ),
            (
                json!({"versions": [since("2.0"), since("2.0.0"), since("x")]}),
                "flags[0].versions[1].since flags[0].versions[2].since",
            ),
            (
                json!({"versions": (1..=31).map(|n| since(&n.to_string())).collect::<Value>()}),
                "",
            ),
            (
                json!({"versions": (1..=32).map(|n| since(&n.to_string())).collect::<Value>()}),
                "flags",
            ),
        ] {
            let flag = crate::testing::merged(json!({"name": "ab"}), flag);
            assert_eq!(errors_of(json!({"flags": [flag]})), errors, "{flag}");
        }
    }

    #[test]
    fn keys_gates_and_counts_are_checked_across_flags() {
        let flag = |name: &str| json!({"name": name, "stage": "Beta", "gate": "G"});
        assert_eq!(
            errors_of(json!({"flags": [flag("a-b"), flag("a_b")]})),
            "flags[1].name flags[1].gate"
        );
        let many: Value = (0..1001)
            .map(|n| json!({"name": format!("f{n}"), "stage": "Beta"}))
            .collect();
        assert_eq!(errors_of(json!({"flags": many})), "flags");
        let versioned = json!([{"name": "ab", "versions": [{"since": "1", "stage": "Beta"}]}]);
        assert_eq!(
            errors_of(json!({"targetSecretName": "a".repeat(250), "flags": versioned})),
            "targetSecretName"
        );
    }

    #[test]
    fn pins_are_denied_or_warned_of() {
        for (stage, set, name, value, expected) in [
            ("Alpha", None, "new_ui", true, ""),
            (
                "Alpha",
                Some("Default"),
                "new_ui",
                true,
                "denied: cannot be pinned",
            ),
            (
                "Alpha",
                Some("TechPreviewNoUpgrade"),
                "new_ui",
                false,
                "denied: cannot be pinned",
            ),
            (
                "Beta",
                None,
                "new_iu",
                true,
                "denied: did you mean \"new_ui\"?",
            ),
            ("GA", None, "new_ui", false, "denied: locked to true"),
            ("GA", None, "new_ui", true, "warned: is GA"),
            ("Deprecated", None, "new_ui", false, "warned: is deprecated"),
        ] {
            let flags =
                json!([{"name": "other", "stage": "Beta"}, {"name": "new_ui", "stage": stage}]);
            let spec = json!({"featureSet": set, "flags": flags, "gates": [{"name": name, "value": value}]});
            let findings = resource("a", spec).findings.clone();
            match expected.split_once(": ") {
                Some(("denied", text)) => {
                    assert!(findings.describe_errors().contains(text), "{findings:?}")
                }
                Some((_, text)) => assert!(
                    findings.errors.is_empty() && findings.warnings[0].message.contains(text)
                ),
                None => assert_eq!(findings, Default::default()),
            }
        }
    }
}
