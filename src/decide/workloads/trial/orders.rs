//! The rollouts that a trial asks for: into it, and back to the accepted values.

use super::machine::TrialPhase;
use super::phase::{self, Participant};
use crate::decide::inject::RollOptions;
use crate::decide::workloads::rollout::RolloutPlan;
use crate::decide::workloads::state::{DeliveryState, Step};
use crate::decide::workloads::{action::RollReason, drift::Drift};
use crate::model::state::health_baselines::HealthBaseline;
use crate::model::state::trial_state::{Stage, Trial};
use crate::model::state::{Resource, WorkloadKey};
use crate::text::some_of;

/// A rollout that a trial asks for. `pace` makes it in place of the plan's own, and it mends the plan's drifts too.
pub struct TrialOrder<'a> {
    pub options: RollOptions,
    pub drift: Option<Drift<'a>>,
    /// The target Secret's name, with what the trial's Pods are to be compared with.
    pub baseline: Option<(String, HealthBaseline)>,
}

type Order<'a> = (&'a WorkloadKey, TrialOrder<'a>);

/// A workload that has joined already gets new Pods.
fn join<'a>(
    one: &Participant<'_, 'a>,
    resource: &'a Resource,
    trial: &Trial,
    restart: bool,
) -> Order<'a> {
    let (workload, target) = (one.rollout.workload, &resource.secret_names.target);
    let note = format!(
        "its Pods are replaced to try {}, which is taken back if they fail; to stop that now, run `glff pin`",
        some_of(trial.keys(), 12)
    );
    let order = TrialOrder {
        options: RollOptions {
            joins_trial: true,
            restart,
            ..workload.options
        },
        drift: Some(Drift::new(
            target,
            Some(resource),
            RollReason::Restarted,
            note,
        )),
        baseline: one
            .delivery
            .current_health()
            .map(|health| (target.to_string(), health.clone())),
    };
    (workload.key, order)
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
    let next = participants.iter().filter(is_next).take(room);
    let next = next.filter(|one| one.delivery.current_health().is_some());
    let again = participants.iter().filter(|one| {
        one.phase == TrialPhase::Trying
            && phase::has_lost_its_pods(one.delivery, one.rollout.workload)
    });
    let again = again.map(|one| join(one, resource, trial, true));
    next.map(|one| join(one, resource, trial, false))
        .chain(again)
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
    // An Argo Rollout goes back to its stable Pods. If they all stay, an outage there looks like a bad flag.
    let keeps_its_pods = workload.key.kind.name == "Deployment" && workload.argo_rollout.is_none();
    keeps_its_pods.then_some((workload.key, order))
}
