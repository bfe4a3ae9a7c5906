//! What Prometheus's alerts say of a trial. `docs/revert.md` lists the rules.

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
use crate::model::state::Track;
use crate::model::state::trial_state::{AlertRecord, TrialState};
use jiff::Timestamp;
use std::time::Duration;

pub struct AlertAnalysis<'a> {
    pub delivery: &'a ResourceDelivery<'a>,
    pub sample: Option<&'a AlertSample>,
    /// True if only alerts keep the trial from its next step.
    pub is_due: bool,
}

impl<'a> AlertAnalysis<'a> {
    /// Brings the state's record of alerts up to date.
    pub fn judge(&self, state: &mut TrialState) -> Alerts<'a> {
        let stored = state.alerts.take();
        let Some(selector) = self.delivery.resource.alerts() else {
            state.suspects.clear();
            return Alerts::Clear;
        };
        if self.sample.is_some() && self.doubt().is_none() {
            state
                .suspects
                .retain(|id| self.active().any(|alert| alert.id == *id));
        }
        let open = state
            .trial
            .as_ref()
            .map(|trial| (trial.id, trial.turns_a_key_on()));
        let mut record = stored.filter(|record| record.series == selector.series);
        if let Some(last) = record.take_if(|record| Some(record.trial) != open.unzip().0) {
            state.alerts = self.follow_ended_trial(last, state);
            if state.alerts.is_some() {
                return Alerts::Wait("the alerts of the last trial to show".into());
            }
        }
        let Some((trial, turns_a_key_on)) = open else {
            return Alerts::Clear;
        };
        let record = state
            .alerts
            .insert(record.unwrap_or_else(|| AlertRecord::new(trial, selector.series.clone())));
        let is_suspect = |alert: &&Alert| turns_a_key_on && state.suspects.contains(&alert.id);
        self.note_older(record, self.active().filter(|alert| !is_suspect(alert)));
        // An outage that grows worse must not take back the kill switch that is meant to end it.
        if !turns_a_key_on && record.older.as_ref().is_some_and(|older| !older.is_empty()) {
            return Alerts::Clear;
        }
        if self.sample.is_none() {
            return Alerts::Wait("Prometheus to answer".into());
        }
        if let Some(alert) = self
            .newer(record)
            .find(|alert| alert.is_firing && self.has_joined())
        {
            return Alerts::Firing(alert);
        }
        let suspect = self.active().find(is_suspect);
        let awaited = suspect.or(self.newer(record).next());
        record.pending_since.take_if(|_| awaited.is_none());
        let doubt = self.doubt();
        record.waiting_since.take_if(|_| doubt.is_none());
        let unheard = match (awaited, doubt) {
            (Some(Alert { name, .. }), _) if self.may_wait(&mut record.pending_since) => {
                return Alerts::Wait(match suspect {
                    Some(_) => format!("the alert {name} of an earlier trial to end"),
                    None => format!("the alert {name} to fire or end"),
                });
            }
            (Some(alert), _) if suspect.is_some() => return Alerts::Firing(alert),
            (_, Some(doubt)) if self.may_wait(&mut record.waiting_since) => {
                return Alerts::Wait(doubt);
            }
            (_, Some(doubt)) => format!("{doubt}; see the operator's log"),
            (Some(Alert { name, .. }), None) => {
                format!("the alert {name}, which was still pending; raise reload.soak")
            }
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

    /// Notes the alerts that began in a trial that did not pass, and returns its record while more of them may show.
    /// With no trial open, the record stays for another `timeout` so that their end is seen.
    fn follow_ended_trial(
        &self,
        mut record: AlertRecord,
        state: &mut TrialState,
    ) -> Option<AlertRecord> {
        let is_leaving = |one: &WorkloadDelivery| {
            let has_the_change = one.track == Track::Abandoned
                || one
                    .pods
                    .iter()
                    .any(|pod| pod.freshness == Freshness::Stale(Stale::OfATrial));
            has_the_change
                && !matches!(
                    one.state,
                    DeliveryState::Behind(_) | DeliveryState::Failed(_)
                )
        };
        if !self.delivery.workloads.iter().any(is_leaving) {
            record.gone_since.get_or_insert(self.delivery.clock.now);
        }
        state
            .suspects
            .extend(self.newer(&record).map(|alert| alert.id));
        let is_within = |span| {
            record
                .gone_since
                .is_none_or(|since| !self.has_passed(since, span))
        };
        let awaits_their_end = state.trial.is_none()
            && !state.suspects.is_empty()
            && is_within(self.lag() + self.delivery.resource.reload().timeout);
        record.has_run &= is_within(self.lag());
        (record.has_run || awaits_their_end).then_some(record)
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

    /// A wait begins when nothing else holds the trial up, and lasts for `timeout`.
    fn may_wait(&self, since: &mut Option<Timestamp>) -> bool {
        *since = since.or(self.is_due.then_some(self.delivery.clock.now));
        since.is_none_or(|since| !self.has_passed(since, self.delivery.resource.reload().timeout))
    }

    fn has_joined(&self) -> bool {
        self.delivery
            .workloads
            .iter()
            .any(|one| one.track == Track::OnTrial)
    }

    fn note_older(&self, record: &mut AlertRecord, alerts: impl Iterator<Item = &'a Alert>) {
        let mut pods = self.delivery.workloads.iter().flat_map(phase::on_trial);
        record.has_run |= pods.any(|pod| {
            !matches!(
                pod.health,
                Health::Unscheduled | Health::Blocked(_) | Health::Unready { has_run: false, .. }
            )
        });
        if self.sample.is_some_and(|sample| sample.answer.is_ok()) {
            let ids = alerts.map(|alert| alert.id);
            match &mut record.older {
                Some(_) if record.has_run => {}
                Some(older) if self.has_joined() => older.extend(ids),
                older => *older = Some(ids.collect()),
            }
        }
    }

    fn active(&self) -> impl Iterator<Item = &'a Alert> + use<'a> {
        self.sample
            .into_iter()
            .flat_map(|sample| sample.answer.iter().flatten())
    }

    /// Returns the alerts that may be the change's doing.
    fn newer(&self, record: &AlertRecord) -> impl Iterator<Item = &'a Alert> {
        let older = record.older.as_ref().filter(|_| record.has_run);
        self.active()
            .filter(move |alert| older.is_some_and(|older| !older.contains(&alert.id)))
    }
}
