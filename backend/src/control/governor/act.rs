//! Carrying out the sizing policy's plan for a VM.

use std::time::Duration;

use pagepress_protocol::PAGE_SIZE;
use pagepress_protocol::extension::{A_DOZE, A_RELEASE, Advice};

use crate::control::decision::{Decision, PINNED, words};
use crate::control::qemu::Balloon;
use crate::control::vm::Vm;
use crate::sizing::{BalloonOrder, BalloonSample, Notice, TotalPlan, VmPlan};
use crate::store::ByteCount;

/// The next step renews it, even on a host so quiet that steps are left out.
const DEFERRAL: Duration = Duration::from_secs(2);

/// What the monitor said for the sample of this step.
pub enum Heard {
    NotAsked,
    NoMonitor,
    Answer(Result<BalloonSample, String>),
}

pub fn carry_out(plan: &VmPlan, vm: &Vm, balloon: Option<&Balloon>) {
    match balloon.zip(plan.guest.balloon) {
        Some((balloon, BalloonOrder::Leave(bytes))) => {
            vm.device.store.set_squeezed(true);
            balloon.ask(bytes.0);
        }
        // A balloon that the operator has set is left alone.
        Some((balloon, BalloonOrder::Empty)) if vm.device.store.is_squeezed() => {
            balloon.ask(u64::MAX);
            if balloon.reading().is_ok_and(|now| now.guest == now.ram) {
                vm.device.store.set_squeezed(false);
            }
        }
        _ => {}
    }
    if let Some(balloon) = balloon {
        balloon.set_dozing(plan.is_dozing);
    }
    if let Some(cache) = &vm.device.cache {
        cache.set_limits(plan.cache.limit, plan.cache.history);
    }
    vm.device.store.set_retention(plan.retention);
    (vm.device.store).set_pool_max(plan.pool_limit, plan.is_limit_soft);
    (vm.device.store).defer_spilling(plan.defers_spilling.then_some(DEFERRAL));
    vm.device.store.set_ram_is_dear(plan.is_ram_dear);
    vm.device.reports.advise(advice(plan));
}

fn advice(plan: &VmPlan) -> Advice {
    let mut advice = Advice::default();
    let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
    advice.flags = (flag(plan.releases_reads, A_RELEASE) | flag(plan.is_dozing, A_DOZE)).into();
    let slots = plan.guest.spare.0 / PAGE_SIZE as u64;
    advice.spare_slots = u32::try_from(slots).unwrap_or(u32::MAX).into();
    advice
}

/// Tells the operator, in the log and for the status and the metrics.
pub fn publish(plan: &VmPlan, vm: &Vm, heard: Heard) {
    match plan.guest.notice {
        Some(Notice::BudgetUnmet { budget, why }) => {
            let words = words(why, &plan.guest);
            log::warn!("{}: the budget of {budget} is not met: {words}", vm.name());
        }
        Some(Notice::RamPinned) => log::warn!("{}: {PINNED}", vm.name()),
        Some(Notice::BudgetMetAgain) => log::info!("{}: the budget is met", vm.name()),
        None => {}
    }
    *vm.guest_plan.lock() = plan.guest;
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

pub fn tell_of_total(plan: TotalPlan, budget: ByteCount) {
    let [held, floors] = [plan.held, plan.floors].map(|bytes| bytes.0 >> 20);
    match plan {
        TotalPlan { is_news: false, .. } => {}
        TotalPlan { is_met: true, .. } => log::info!("the total budget is met"),
        _ if plan.floors > budget => log::warn!(
            "the total budget of {budget} is not met: the VMs' floors do not fit, as they come to {floors} MiB; \
             raise it, lower a guest-min, or give each VM a monitor and a spill"
        ),
        _ => log::warn!(
            "the total budget of {budget} is not met: the VMs hold {held} MiB, as some guest cannot give up \
             memory or will not; `pagepress status` says which"
        ),
    }
}
