//! The stages of a trial, as one function of what its workloads have shown.
//!
//! | Stage | Ends when | Or at the latest |
//! |---|---|---|
//! | `Waiting` | its Secrets exist, an urgent change has arrived, and no other trial has its workloads | after `timeout`; the other trial has its own deadlines |
//! | `First`, `Rest` | a workload has passed, or the last one has | after `timeout` for one that cannot join; one that has joined has the deadlines of `phase` |
//! | `Passed` | the sync loop has written the target, which it does at once | |
//!
//! Alerts can fail a trial, and can hold each step up until a deadline of theirs.

use crate::decide::workloads::clock::later;
use crate::model::alert::Alert;
use crate::model::state::trial_state::{Stage, Trial};
use jiff::Timestamp;
use std::time::Duration;

/// The part that one workload has in one trial.
#[derive(Clone, Debug, PartialEq)]
pub enum TrialPhase {
    /// It could join, and give a verdict.
    Fit,
    /// A rollout with accepted values comes first, and has deadlines of its own.
    Rolling,
    /// It may turn fit, if it is given time.
    Unready,
    /// Its deploy cannot start. It is waited for, until a deadline of its own, only if nobody else could try the change.
    Stuck,
    /// It was deployed during the trial, and that deploy has not come up, so it has shown nothing of the change.
    Interrupted,
    Trying,
    Passed,
    Failed(String),
    NoVerdict,
}

/// What Prometheus's alerts say.
#[derive(Clone, Debug, PartialEq)]
pub enum Alerts<'a> {
    /// No alert speaks against the trial, or the resource has none.
    Clear,
    /// The trial waits for this, which has a deadline of its own.
    Wait(String),
    Firing(&'a Alert),
}

pub struct Facts<'a> {
    pub alerts: &'a Alerts<'a>,
    pub has_secrets: bool,
    pub has_turn: bool,
    /// True if the urgent change that ended the last trial has yet to reach a workload, or to work there.
    pub awaits_urgent_change: bool,
    /// Each workload's name and phase, in the order in which they would go first.
    pub phases: &'a [(String, TrialPhase)],
    pub timeout: Duration,
    pub now: Timestamp,
}

#[derive(Debug, PartialEq)]
pub enum Next<'a> {
    /// The trial stays in its stage, until this deadline unless another step has one.
    Stay(Option<Timestamp>),
    First(&'a str),
    Rest,
    Accept,
    /// The text says why no workload has tried the change.
    AcceptUntried(&'static str),
    Reject {
        workload: &'a str,
        how: &'a str,
    },
    /// An alert rejects the change, which this workload has.
    RejectFor(&'a Alert, &'a str),
}

pub fn next<'a>(trial: &'a Trial, facts: &Facts<'a>) -> Next<'a> {
    let deadline = later(trial.stage_since, facts.timeout);
    let has_time = facts.now < deadline;
    let with = |wanted: TrialPhase| {
        facts
            .phases
            .iter()
            .find_map(|(name, phase)| (*phase == wanted).then_some(name))
    };
    let any = |wanted| with(wanted).is_some();
    let may_join = |phase: &TrialPhase| match phase {
        TrialPhase::Fit | TrialPhase::Rolling => true,
        TrialPhase::Unready => has_time || trial.stage == Stage::Waiting,
        _ => false,
    };
    let candidate = facts.phases.iter().find(|(_, phase)| may_join(phase));
    let failure = facts
        .phases
        .iter()
        .find_map(|(workload, phase)| match phase {
            TrialPhase::Failed(how) => Some(Next::Reject { workload, how }),
            _ => None,
        });
    let failure = failure.or_else(|| {
        let Alerts::Firing(alert) = facts.alerts else {
            return None;
        };
        let workload = with(TrialPhase::Trying)
            .or(with(TrialPhase::Passed))
            .or(trial.first.as_ref());
        Some(Next::RejectFor(
            alert,
            workload.or(candidate.map(|(name, _)| name))?,
        ))
    });
    let stay = Next::Stay(has_time.then_some(deadline));
    let untried = match with(TrialPhase::Interrupted) {
        _ if any(TrialPhase::Stuck) => Next::Stay(None),
        // A deploy must not be a way to pass. The change gets a new trial once that workload is healthy.
        Some(workload) => Next::Reject {
            workload,
            how: "it was deployed during the trial, and that deploy has not come up",
        },
        None => Next::AcceptUntried("no workload could give a verdict"),
    };
    match (trial.stage, candidate) {
        (Stage::Passed, _) => Next::Stay(None),
        (Stage::Waiting, _) if facts.awaits_urgent_change && has_time => stay,
        (Stage::Waiting, None) => untried,
        (Stage::Waiting, _) if !facts.has_secrets && !has_time => {
            Next::AcceptUntried("its trial's Secret could not be made")
        }
        // The sync loop makes one that is missing, and cancels a trial that has lost one.
        _ if !facts.has_secrets => stay,
        (Stage::Waiting, _) if !facts.has_turn => stay,
        _ if failure.is_some() => failure.unwrap_or(stay),
        _ if *facts.alerts != Alerts::Clear => stay,
        (Stage::First, Some(_)) if any(TrialPhase::Passed) => Next::Rest,
        _ if any(TrialPhase::Trying) => stay,
        (Stage::Rest, Some(_)) => stay,
        (Stage::First, Some((first, _))) if trial.first.as_ref() == Some(first) => stay,
        (_, Some((first, _))) => Next::First(first),
        (Stage::First, None) if !any(TrialPhase::Passed) => untried,
        (Stage::First | Stage::Rest, None) => Next::Accept,
    }
}

#[cfg(test)]
mod tests {
    use super::{TrialPhase::*, *};
    use crate::model::state::TrialId;
    use crate::testing::at;

    #[test]
    fn each_stage_moves_on_by_its_workloads_or_by_its_deadline() {
        use Stage::{First, Rest, Waiting};
        let until_the_deadline = format!("{:?}", Next::Stay(Some(at(300))));
        let (early, late, waits, stays) = (10, 300, &*until_the_deadline, "Stay(None)");
        let fails = Failed("it exits".into());
        #[rustfmt::skip]
        let cases = [
            (Waiting, [NoVerdict, Fit], "", early, r#"First("b")"#),
            (Waiting, [Fit, Fit], "turn", late, stays),
            (Waiting, [Unready, NoVerdict], "", late, r#"First("a")"#),
            (Waiting, [Fit, Fit], "secrets", early, waits),
            (Waiting, [Fit, Fit], "secrets", late, r#"AcceptUntried("its trial's Secret could not be made")"#),
            (Waiting, [NoVerdict, NoVerdict], "turn", early, r#"AcceptUntried("no workload could give a verdict")"#),
            (Waiting, [NoVerdict, NoVerdict], "urgent change", early, waits),
            (Waiting, [NoVerdict, Fit], "urgent change", late, r#"First("b")"#),
            (First, [Trying, Fit], "", late, stays),
            (First, [Unready, Fit], "", early, waits),
            (First, [Unready, Fit], "", late, r#"First("b")"#),
            (First, [NoVerdict, Rolling], "", late, r#"First("b")"#),
            (First, [NoVerdict, Unready], "", late, r#"AcceptUntried("no workload could give a verdict")"#),
            (First, [Stuck, NoVerdict], "", late, stays),
            (First, [Stuck, Fit], "", early, r#"First("b")"#),
            (First, [Interrupted, NoVerdict], "", late, r#"Reject { workload: "a", how: "it was deployed during the trial, and that deploy has not come up" }"#),
            (First, [Interrupted, Passed], "", late, "Accept"),
            (First, [Passed, Fit], "", early, "Rest"),
            (First, [Passed, Fit], "secrets", early, waits),
            (First, [Passed, NoVerdict], "", early, "Accept"),
            (Rest, [Passed, Trying], "", late, stays),
            (Rest, [Passed, Unready], "", early, waits),
            (Rest, [Passed, Unready], "", late, "Accept"),
            (Rest, [Passed, fails], "", early, r#"Reject { workload: "b", how: "it exits" }"#),
        ];
        for (stage, phases, lacks, now, expected) in cases {
            let trial = Trial {
                id: TrialId::next(None, at(0), at(0)),
                changes: [].into(),
                secrets: [].into(),
                checksums: [].into(),
                is_renewed: false,
                stage,
                stage_since: at(0),
                first: (stage != Waiting).then(|| "a".into()),
            };
            let phases: Vec<_> = ["a", "b"]
                .map(String::from)
                .into_iter()
                .zip(phases)
                .collect();
            let facts = Facts {
                alerts: &Alerts::Clear,
                has_secrets: lacks != "secrets",
                has_turn: lacks != "turn",
                awaits_urgent_change: lacks == "urgent change",
                phases: &phases,
                timeout: Duration::from_mins(5),
                now: at(now),
            };
            let next = format!("{:?}", next(&trial, &facts));
            assert_eq!(next, expected, "{stage:?} {phases:?} {now}");
        }
    }
}
