//! The rollouts that a trial asks for: into it, out of it, and back to the accepted values.

use super::machine::TrialPhase;
use super::phase::{self, Participant};
use crate::decide::inject::{RollOptions, TrialMove};
use crate::decide::workloads::rollout::RolloutPlan;
use crate::decide::workloads::state::{DeliveryState, Step};
use crate::decide::workloads::{action::RollReason, drift::Drift};
use crate::model::state::health_baselines::HealthBaseline;
use crate::model::state::trial_state::{Stage, Trial};
use crate::model::state::{Resource, Track, WorkloadKey};
use crate::text::some_of;

/// A rollout that a trial asks for. `pace` makes it in place of the plan's own, and it mends the plan's drifts too.
pub struct TrialOrder<'a> {
    pub options: RollOptions,
    pub drift: Option<Drift<'a>>,
    /// The target Secret's name, with what the trial's Pods are to be compared with.
    pub baseline: Option<(String, HealthBaseline)>,
}

type Order<'a> = (&'a WorkloadKey, TrialOrder<'a>);

fn order<'a>(
    one: &Participant<'_, 'a>,
    resource: &'a Resource,
    trial: TrialMove,
    note: String,
) -> Order<'a> {
    let (workload, target) = (one.rollout.workload, &resource.secret_names.target);
    let mut drift = Drift::new(target, Some(resource), RollReason::Restarted, note);
    drift.is_urgent = trial == TrialMove::Leave;
    let baseline = match trial {
        TrialMove::Join => one.delivery.current_health(),
        TrialMove::Leave | TrialMove::Stay => None,
    };
    let order = TrialOrder {
        options: RollOptions {
            trial,
            ..workload.options
        },
        drift: Some(drift),
        baseline: baseline.map(|baseline| (target.to_string(), baseline.clone())),
    };
    (workload.key, order)
}

pub fn to_leave<'a>(
    participants: &[Participant<'_, 'a>],
    resource: &'a Resource,
) -> Vec<Order<'a>> {
    let has_to_leave = |one: &&Participant| {
        let mut drifts = one.rollout.drifts.iter();
        // Where the trial's Pods do not come up, the older ones would not get an urgent change until it has ended.
        let holds_up_a_change = one.delivery.track == Track::OnTrial
            && drifts.any(|drift| drift.is_urgent && drift.is_for(resource))
            && !phase::on_trial(one.delivery).any(|pod| pod.health.is_ready());
        one.phase == TrialPhase::Leaving || holds_up_a_change
    };
    let note = "it leaves the trial until it has come up with the accepted values";
    let leave = |one| order(one, resource, TrialMove::Leave, note.into());
    participants
        .iter()
        .filter(has_to_leave)
        .map(leave)
        .collect()
}

pub fn to_join<'a>(
    participants: &[Participant<'_, 'a>],
    resource: &'a Resource,
    trial: &Trial,
) -> Vec<Order<'a>> {
    let trying = participants
        .iter()
        .filter(|one| one.phase == TrialPhase::Trying);
    let is_rolling =
        |one: &&Participant| one.delivery.state != DeliveryState::InProgress(Step::Soaking);
    let slots = resource.reload().max_concurrent;
    let room = match trial.stage {
        Stage::First => usize::from(trying.count() == 0),
        Stage::Rest => slots.saturating_sub(trying.filter(is_rolling).count()),
        Stage::Waiting | Stage::Passed => 0,
    };
    let is_next = |one: &&Participant| {
        // A workload that has refused the patch is asked again, for as long as it is waited for.
        let is_asked_again =
            one.phase == TrialPhase::Unready && one.refuses_patches && one.delivery.is_idle();
        (one.phase == TrialPhase::Fit || is_asked_again)
            && (trial.stage == Stage::Rest
                || trial.first == Some(one.rollout.workload.key.to_string()))
    };
    let note = format!("it tries {}", some_of(trial.keys(), 12));
    let next = participants.iter().filter(is_next).take(room);
    next.filter(|one| one.delivery.current_health().is_some())
        .map(|one| order(one, resource, TrialMove::Join, note.clone()))
        .collect()
}

/// A Deployment would go back to the Pods that it has kept, and those show nothing of how a new one does.
pub fn for_new_pods<'a>(plan: &RolloutPlan<'a>) -> Option<Order<'a>> {
    let workload = plan.workload;
    let order = TrialOrder {
        options: RollOptions {
            restart: true,
            ..plan.roll?
        },
        drift: None,
        baseline: None,
    };
    let keeps_its_pods = workload.key.kind.name == "Deployment" && workload.argo_rollout.is_none();
    keeps_its_pods.then_some((workload.key, order))
}
