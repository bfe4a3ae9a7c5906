//! What Prometheus's alerts say of a trial, and of the last one that did not pass.
//!
//! Only an alert that began after a container had the change can fail it. The next trial waits until such an alert has
//! had time to end, because it would take that one for older, and be blind to it.

use super::machine::Alerts;
use super::phase;
use crate::decide::workloads::alert_samples::AlertSample;
use crate::decide::workloads::clock::later;
use crate::decide::workloads::delivery::ResourceDelivery;
use crate::decide::workloads::durations::LONGEST_ALERT_LAG;
use crate::decide::workloads::freshness::{Freshness, Stale};
use crate::decide::workloads::health::Health;
use crate::decide::workloads::state::{DeliveryState, WorkloadDelivery};
use crate::model::alert::Alert;
use crate::model::flags::values::Checksum;
use crate::model::state::trial_state::{AlertRecord, TrialState};
use crate::model::state::{Namespace, Track};
use jiff::Timestamp;
use std::time::Duration;

pub struct AlertAnalysis<'a> {
    pub delivery: &'a ResourceDelivery<'a>,
    pub sample: Option<&'a AlertSample>,
    /// True if only alerts keep the trial from its next step.
    pub is_due: bool,
    /// True if some trial of the namespace waits to begin.
    pub is_hurried: bool,
}

/// What has become of an earlier trial's alerts.
enum Cooldown {
    Open,
    Over,
    /// The alert goes on without the change, or something else may have ended it.
    NotTheCause(Timestamp),
    /// The change was not the cause, as this alert has stopped and fired again. It may well do so during the next trial.
    Recurring(Checksum, Timestamp),
    /// Prometheus has been silent for `timeout`.
    NoAnswer,
}

impl<'a> AlertAnalysis<'a> {
    /// Brings the state's record of alerts up to date.
    pub fn judge(&self, state: &mut TrialState) -> Alerts<'a> {
        let stored = state.alerts.take();
        let Some(selector) = self.delivery.resource.alerts() else {
            return Alerts::Clear;
        };
        let open = state.trial.as_ref().map(|trial| trial.id);
        let mut record = stored.filter(|record| record.series == selector.series);
        // This is for good, as a deploy that is undone can both set off an alert and end it.
        if let Some(record) = record.as_mut().filter(|record| record.has_run) {
            record
                .namespace_state
                .take_if(|then| *then != self.namespace_state());
        }
        let mut waiting_since = None;
        if let Some(mut last) = record.take_if(|record| Some(record.trial) != open) {
            match self.cooldown(&mut last, state.releases == 0) {
                Cooldown::Open => {
                    state.alerts = Some(last);
                    return Alerts::Wait("the alerts of the last trial to end".into());
                }
                Cooldown::NotTheCause(time) => state.release_as_harmless(time),
                Cooldown::Recurring(alert, time) => {
                    state.release_as_harmless(time);
                    state.recurring_alert = Some(alert);
                }
                Cooldown::NoAnswer => waiting_since = last.waiting_since,
                Cooldown::Over => {}
            }
        }
        let Some(trial) = open else {
            return Alerts::Clear;
        };
        let record = state.alerts.insert(record.unwrap_or_else(|| AlertRecord {
            trial,
            series: selector.series.clone(),
            older: None,
            has_run: false,
            namespace_state: Some(self.namespace_state()),
            pending_since: None,
            waiting_since,
            blamed: None,
            gone_since: None,
            has_stopped: false,
        }));
        let Some(sample) = self.sample else {
            return Alerts::Wait("Prometheus to answer".into());
        };
        self.note_older(record, sample, state.recurring_alert);
        if let Some(alert) = self
            .newer(record)
            .find(|alert| alert.is_firing)
            .filter(|_| self.has_joined())
        {
            return Alerts::Firing(alert);
        }
        let timeout = self.delivery.resource.reload().timeout;
        let pending = self.newer(record).next();
        record.pending_since = pending.and(
            record
                .pending_since
                .or(self.is_due.then_some(self.delivery.clock.now)),
        );
        let is_in_time = record
            .pending_since
            .is_none_or(|since| !self.has_passed(since, timeout));
        let unheard = match (pending, self.doubt()) {
            (Some(alert), _) if is_in_time => {
                return Alerts::Wait(format!("the alert {} to fire or end", alert.name));
            }
            (_, Some(awaited)) if self.may_wait(record, self.is_due) => {
                return Alerts::Wait(awaited);
            }
            (_, Some(awaited)) => format!("{awaited}; see the operator's log"),
            (Some(alert), None) => format!(
                "the alert {}, which was still pending; raise reload.soak",
                alert.name
            ),
            (None, None) => {
                state.unheard.take_if(|_| !record.has_run);
                return Alerts::Clear;
            }
        };
        state.unheard.get_or_insert(format!(
            "a trial went on by its Pods alone, after it had waited reload.timeout for {unheard}"
        ));
        Alerts::Clear
    }

    /// Returns a checksum that changes with a deploy or an accepted flag anywhere in the namespace, and when one of its own workloads is scaled.
    /// A rollout of ours leaves it as it is.
    fn namespace_state(&self) -> Checksum {
        let Namespace {
            workloads, secrets, ..
        } = self.delivery.snapshot.namespace;
        let templates = workloads.values().map(|workload| workload.template);
        let accepted = secrets
            .values()
            .filter(|secret| !secret.is_for_trial && secret.deleted_at.is_none());
        let own = self.delivery.served().map(|(_, plan)| plan.workload);
        let replicas =
            own.map(|workload| format!("{}={}", workload.key, workload.progress.replicas.wanted));
        let all: Vec<_> = templates
            .chain(accepted.map(|secret| secret.history.checksum))
            .map(String::from)
            .chain(replicas)
            .collect();
        Checksum::of(all.iter().map(|one| (one.as_str(), &[][..])))
    }

    /// Goes by the time of the last answer, so that each wait ends on one, and needs no timer.
    fn has_passed(&self, since: Timestamp, span: Duration) -> bool {
        self.sample
            .is_some_and(|sample| later(since, span) <= sample.at)
    }

    fn lag(&self) -> Duration {
        self.delivery.resource.reload().soak.min(LONGEST_ALERT_LAG)
    }

    /// Returns what to wait for, if the lack of an alert proves nothing. A Prometheus that has just come back has evaluated no rule yet.
    fn doubt(&self) -> Option<String> {
        let sample = self.sample?;
        match &sample.answer {
            Err(cause) => Some(format!("Prometheus, which gives no answer: {cause}")),
            Ok(_) => (!self.has_passed(sample.last_failure?, self.lag()))
                .then(|| "Prometheus to catch up after a failure".into()),
        }
    }

    /// All of one trial's waits for Prometheus end within `timeout` of the first.
    fn may_wait(&self, record: &mut AlertRecord, is_waiting: bool) -> bool {
        record.waiting_since = record
            .waiting_since
            .or(is_waiting.then_some(self.delivery.clock.now));
        let timeout = self.delivery.resource.reload().timeout;
        record
            .waiting_since
            .is_none_or(|since| !self.has_passed(since, timeout))
    }

    fn has_joined(&self) -> bool {
        self.delivery
            .workloads
            .iter()
            .any(|one| one.track == Track::OnTrial)
    }

    fn note_older(
        &self,
        record: &mut AlertRecord,
        sample: &AlertSample,
        recurring: Option<Checksum>,
    ) {
        let mut pods = self.delivery.workloads.iter().flat_map(phase::on_trial);
        record.has_run |= pods.any(|pod| {
            !matches!(
                pod.health,
                Health::Unscheduled | Health::Blocked(_) | Health::Unready { has_run: false, .. }
            )
        });
        if !record.has_run {
            record.namespace_state = Some(self.namespace_state());
        }
        let Ok(alerts) = &sample.answer else { return };
        let ids = alerts.iter().map(|alert| alert.id).chain(recurring);
        match &mut record.older {
            Some(_) if record.has_run => {}
            Some(older) if self.has_joined() => older.extend(ids),
            older => *older = Some(ids.collect()),
        }
    }

    /// Returns the alerts that may be the change's doing.
    fn newer(&self, record: &AlertRecord) -> impl Iterator<Item = &'a Alert> {
        let alerts = self
            .sample
            .into_iter()
            .flat_map(|sample| sample.answer.iter().flatten());
        alerts.filter(|alert| {
            record.has_run
                && record
                    .older
                    .as_ref()
                    .is_some_and(|older| !older.contains(&alert.id))
        })
    }

    fn cooldown(&self, record: &mut AlertRecord, is_first_rejection: bool) -> Cooldown {
        let has_the_change = |one: &&WorkloadDelivery| {
            one.track == Track::Abandoned
                || one
                    .pods
                    .iter()
                    .any(|pod| pod.freshness == Freshness::Stale(Stale::OfATrial))
        };
        let mut left = self
            .delivery
            .workloads
            .iter()
            .filter(has_the_change)
            .peekable();
        if left.peek().is_none() {
            record.gone_since.get_or_insert(self.delivery.clock.now);
        }
        // While some Pod keeps the change, its alerts prove nothing.
        if !record.has_run
            || left.any(|one| {
                matches!(
                    one.state,
                    DeliveryState::Behind(_) | DeliveryState::Failed(_)
                )
            })
        {
            return Cooldown::Over;
        }
        let is_blamed = |alert: &&Alert| record.blamed.is_none_or(|(id, _)| id == alert.id);
        let active: Vec<_> = self.newer(record).filter(is_blamed).collect();
        let (is_active, is_firing) = (
            !active.is_empty(),
            active.iter().any(|alert| alert.is_firing),
        );
        let has_answer = self.sample.is_some_and(|sample| sample.answer.is_ok());
        if !is_active && self.doubt().is_some() {
            if self.may_wait(record, true) {
                return Cooldown::Open;
            } else if !has_answer {
                return Cooldown::NoAnswer;
            }
        }
        let gone_since = record.gone_since;
        let has_been_gone_for = |span| gone_since.is_some_and(|since| self.has_passed(since, span));
        record.has_stopped |= record.blamed.is_some()
            && !is_firing
            && self.doubt().is_none()
            && has_been_gone_for(Duration::ZERO);
        // A rule's window is often as long as the soak, and Prometheus sees its end late.
        let echo = self.delivery.resource.reload().soak + self.lag();
        let is_in_doubt = is_first_rejection && record.namespace_state.is_none();
        match record.blamed {
            Some((id, time)) if is_firing && record.has_stopped => Cooldown::Recurring(id, time),
            _ if !has_answer || (is_active && !has_been_gone_for(echo)) => Cooldown::Open,
            Some((_, time)) if is_active => Cooldown::NotTheCause(time),
            // Its alert may have yet to show. One about single Pods goes with them, and needs time to come back.
            _ if !has_been_gone_for(self.lag()) => Cooldown::Open,
            Some((_, time)) if is_in_doubt => Cooldown::NotTheCause(time),
            // An alert that comes and goes by itself shows that only later.
            Some(_) if !self.is_hurried && !has_been_gone_for(2 * echo) => Cooldown::Open,
            _ => Cooldown::Over,
        }
    }
}
