//! What an update may do to a flag's lifecycle.

use super::{Findings, lifecycle::moved_back};
use crate::api::{FeatureSet, Stage, StageClock};
use crate::model::flags::lifecycle::{Declared, Lifecycle};
use crate::model::flags::version::Version;
use jiff::Timestamp;

const MONTH_SECONDS: i64 = 2_629_746;

/// Checks an update from `old` to `new`.
/// `clocks` come from the stored status, and `newest` is the newest version that is declared or deployed.
pub fn check(
    old: &Lifecycle,
    new: &Lifecycle,
    clocks: &[StageClock],
    newest: Option<Version>,
    now: Timestamp,
    findings: &mut Findings,
) {
    if old.feature_set == Some(FeatureSet::TechPreviewNoUpgrade)
        && new.feature_set != old.feature_set
    {
        findings.deny(
            "spec.featureSet",
            "Forbidden: TechPreviewNoUpgrade cannot be taken back; make a new resource",
        );
    }
    for before in &old.flags {
        let Some(at) = new.flags.iter().position(|flag| flag.name == before.name) else {
            if let Some(warning) = early_removal(before, clocks, newest, now) {
                findings.warn("spec.flags", warning);
            }
            continue;
        };
        let stage = |flag: &Declared| flag.newest().map(|step| step.maturity.stage);
        if let Some((from, to)) = stage(before)
            .zip(stage(&new.flags[at]))
            .filter(|(from, to)| to < from)
        {
            findings.warn(
                format!("spec.flags[{at}]"),
                moved_back(&before.name, from, to),
            );
        }
    }
}

fn early_removal(
    flag: &Declared,
    clocks: &[StageClock],
    newest: Option<Version>,
    now: Timestamp,
) -> Option<String> {
    let name = &flag.name;
    let step = flag.newest()?;
    let stage = step.maturity.stage;
    let (months, releases, rule) = match stage {
        Stage::Alpha => return None,
        Stage::Beta => {
            return Some(format!(
                "{name} is removed early: a Beta flag should be deprecated first"
            ));
        }
        Stage::Ga => (6, 2, "6 months and 2 versions"),
        Stage::Deprecated => (3, 1, "3 months and 1 version"),
    };
    let since = clocks
        .iter()
        .find(|clock| clock.name == *name && clock.stage == stage)
        .map_or(now, |clock| clock.since);
    let too_young = now.as_second() - since.as_second() < months * MONTH_SECONDS;
    let too_few_releases = step
        .since
        .zip(newest)
        .is_some_and(|(since, newest)| since.releases_until(newest) < releases);
    (too_young || too_few_releases)
        .then(|| format!("{name} is removed early: a {stage} flag should stay for {rule}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, resource};
    use serde_json::{Value, json};

    fn update(
        old: Value,
        new: Value,
        clocks: &[StageClock],
        newest: Option<Version>,
        days: i64,
    ) -> Findings {
        let lifecycle = |spec| resource("a", spec).lifecycle.clone();
        let mut findings = Findings::default();
        check(
            &lifecycle(old),
            &lifecycle(new),
            clocks,
            newest,
            at(days * 86_400),
            &mut findings,
        );
        findings
    }

    #[test]
    fn a_removal_is_early_until_both_the_time_and_the_versions_have_passed() {
        for (stage, days, newest, early) in [
            (Stage::Alpha, 0, Version(1, 4, 0), false),
            (Stage::Beta, 999, Version(9, 0, 0), true),
            (Stage::Ga, 180, Version(1, 6, 0), true),
            (Stage::Ga, 185, Version(1, 5, 9), true),
            (Stage::Ga, 185, Version(1, 6, 0), false),
            (Stage::Deprecated, 90, Version(2, 0, 0), true),
            (Stage::Deprecated, 93, Version(1, 4, 7), true),
            (Stage::Deprecated, 93, Version(2, 0, 0), false),
        ] {
            let old =
                json!({"flags": [{"name": "ab", "versions": [{"since": "1.4", "stage": stage}]}]});
            let clocks = [StageClock {
                name: "ab".into(),
                stage,
                since: at(0),
            }];
            let findings = update(old, json!({}), &clocks, Some(newest), days);
            assert_eq!(
                findings.warnings.len(),
                usize::from(early),
                "{stage} {days} {newest}"
            );
        }
    }

    #[test]
    fn a_stage_that_moves_backwards_draws_a_warning() {
        let spec = |stage: &str| json!({"flags": [{"name": "ab", "stage": stage}]});
        assert_eq!(
            update(spec("GA"), spec("Beta"), &[], None, 0).warnings[0].message,
            "ab moves backwards, from GA to Beta"
        );
        assert_eq!(
            update(spec("Beta"), spec("GA"), &[], None, 0),
            Findings::default()
        );
    }

    #[test]
    fn the_tech_preview_cannot_be_taken_back() {
        let preview = json!({"featureSet": "TechPreviewNoUpgrade"});
        let default = json!({"featureSet": "Default"});
        for (old, new, errors) in [
            (&preview, &default, 1),
            (&preview, &json!({}), 1),
            (&default, &preview, 0),
        ] {
            assert_eq!(
                update(old.clone(), new.clone(), &[], None, 0).errors.len(),
                errors,
                "{old} {new}"
            );
        }
    }
}
