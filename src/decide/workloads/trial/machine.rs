//! The stages of a trial, as one function of what its workloads have shown.
//!
//! | Stage | Ends when | Or at the latest |
//! |---|---|---|
//! | `Waiting` | its Secrets exist, and no other trial has its workloads | after `timeout` for the Secrets; the other trial has its own deadlines |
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
    /// Its user has changed it during the trial, or its Pods lack the change. It comes up with the accepted values, and then joins again.
    Leaving,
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
    let any = |wanted: TrialPhase| facts.phases.iter().any(|(_, phase)| *phase == wanted);
    let may_join = |phase: &TrialPhase| match phase {
        TrialPhase::Fit | TrialPhase::Rolling | TrialPhase::Leaving => true,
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
        let with = |wanted: TrialPhase| {
            facts
                .phases
                .iter()
                .find(|(_, phase)| *phase == wanted)
                .map(|(name, _)| name)
        };
        let workload = with(TrialPhase::Trying)
            .or(with(TrialPhase::Passed))
            .or(trial.first.as_ref())?;
        Some(Next::RejectFor(alert, workload))
    });
    let stay = Next::Stay(has_time.then_some(deadline));
    let untried = if any(TrialPhase::Stuck) {
        Next::Stay(None)
    } else {
        Next::AcceptUntried("no workload could give a verdict")
    };
    match (trial.stage, candidate) {
        (Stage::Passed, _) => Next::Stay(None),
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
        let (early, late) = (10, 300);
        let (waits, stays) = (|| Next::Stay(Some(at(300))), || Next::Stay(None));
        let untried = || Next::AcceptUntried("no workload could give a verdict");
        for (stage, phases, has_secrets, has_turn, now, expected) in [
            (
                Stage::Waiting,
                [NoVerdict, Fit],
                true,
                true,
                early,
                Next::First("b"),
            ),
            (Stage::Waiting, [Fit, Fit], true, false, late, stays()),
            (
                Stage::Waiting,
                [Unready, NoVerdict],
                true,
                true,
                late,
                Next::First("a"),
            ),
            (Stage::Waiting, [Fit, Fit], false, true, early, waits()),
            (
                Stage::Waiting,
                [Fit, Fit],
                false,
                true,
                late,
                Next::AcceptUntried("its trial's Secret could not be made"),
            ),
            (
                Stage::Waiting,
                [NoVerdict, NoVerdict],
                true,
                false,
                early,
                untried(),
            ),
            (Stage::First, [Trying, Fit], true, true, late, stays()),
            (Stage::First, [Unready, Fit], true, true, early, waits()),
            (
                Stage::First,
                [Unready, Fit],
                true,
                true,
                late,
                Next::First("b"),
            ),
            (
                Stage::First,
                [NoVerdict, Rolling],
                true,
                true,
                late,
                Next::First("b"),
            ),
            (
                Stage::First,
                [NoVerdict, Unready],
                true,
                true,
                late,
                untried(),
            ),
            (Stage::First, [Stuck, NoVerdict], true, true, late, stays()),
            (
                Stage::First,
                [Stuck, Fit],
                true,
                true,
                early,
                Next::First("b"),
            ),
            (
                Stage::First,
                [Leaving, NoVerdict],
                true,
                true,
                late,
                stays(),
            ),
            (Stage::First, [Passed, Fit], true, true, early, Next::Rest),
            (Stage::First, [Passed, Fit], false, true, early, waits()),
            (
                Stage::First,
                [Passed, NoVerdict],
                true,
                true,
                early,
                Next::Accept,
            ),
            (Stage::Rest, [Passed, Trying], true, true, late, stays()),
            (Stage::Rest, [Passed, Unready], true, true, early, waits()),
            (
                Stage::Rest,
                [Passed, Unready],
                true,
                true,
                late,
                Next::Accept,
            ),
            (
                Stage::Rest,
                [Passed, Failed("it exits".into())],
                true,
                true,
                early,
                Next::Reject {
                    workload: "b",
                    how: "it exits",
                },
            ),
        ] {
            let trial = Trial {
                id: TrialId::next(None, at(0)),
                changes: [].into(),
                secrets: [].into(),
                stage,
                stage_since: at(0),
                first: (stage != Stage::Waiting).then(|| "a".into()),
            };
            let phases: Vec<_> = ["a", "b"]
                .map(String::from)
                .into_iter()
                .zip(phases)
                .collect();
            let facts = Facts {
                alerts: &Alerts::Clear,
                has_secrets,
                has_turn,
                phases: &phases,
                timeout: Duration::from_mins(5),
                now: at(now),
            };
            assert_eq!(next(&trial, &facts), expected, "{stage:?} {phases:?} {now}");
        }
    }
}
