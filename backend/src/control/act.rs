//! Carrying out the sizing policy's plan for a VM.

use super::decision::Decision;
use super::qemu::Balloon;
use super::vm::Vm;
use crate::sizing::{BalloonOrder, BalloonSample, Notice, VmPlan};

/// What the monitor said for the sample of this step.
pub enum Heard {
    NotAsked,
    NoMonitor,
    Answer(Result<BalloonSample, String>),
}

pub fn carry_out(plan: &VmPlan, vm: &Vm, balloon: Option<&Balloon>) {
    match balloon.zip(plan.guest.balloon) {
        Some((balloon, BalloonOrder::Leave(bytes))) => balloon.ask(bytes.0),
        Some((balloon, BalloonOrder::Empty)) => balloon.release(),
        None => {}
    }
    vm.device.store.set_retention(plan.retention);
    (vm.device.store).set_pool_max(plan.pool_limit, plan.is_limit_soft);
}

/// Tells the operator, in the log and for the status and the metrics.
pub fn publish(plan: &VmPlan, vm: &Vm, heard: Heard) {
    match plan.guest.notice {
        Some(Notice::BudgetUnmet { budget, why }) => {
            log::warn!(
                "{}: the budget of {budget} is not met: {}",
                vm.name(),
                why.words()
            );
        }
        Some(Notice::BudgetMetAgain) => log::info!("{}: the budget is met", vm.name()),
        None => {}
    }
    let mut decision = vm.decision.lock();
    *decision = Decision {
        why: plan.why,
        pool_target: plan.pool_target,
        guest_target: plan.guest.target,
        guest: match heard {
            Heard::NotAsked => decision.guest.take(),
            Heard::NoMonitor => None,
            Heard::Answer(answer) => Some(answer.map(|balloon| balloon.guest)),
        },
        budget_met: plan.guest.budget_met,
        looping: plan.is_looping,
    };
}
