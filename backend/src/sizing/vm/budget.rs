//! Keeping one VM's guest and pool within its own budget.

use super::pressure::Pressure;
use super::split::{Balloon, Limits, Reason, Split};
use super::swap_floor::{Swap, SwapFloor};
use crate::sizing::forecast::Model;
use crate::sizing::observation::{BalloonSample, Sample};
use crate::sizing::plan::{BalloonOrder, GuestPlan, Notice};
use crate::sizing::units::{Frames, Seconds};
use crate::sizing::why::Why;

/// The share of its budget by which a pool may aim past what the host would give it.
const REACH_PAST_DENIAL: f64 = 1.0 / 32.0;
/// The share of its budget by which a growing pool may run ahead of the balloon.
const OVERDRAFT: f64 = 0.035;
/// The share by which a budget may be passed and still count as met.
const TOLERANCE: f64 = 0.02;
/// How long a budget is unmet before the operator is told.
const GRACE: Seconds = Seconds(15.0);

/// The host gave a pool less than it could use.
#[derive(Clone, Copy)]
pub struct Denial {
    pub granted: Frames,
    pub why: Why,
}

/// One VM, as of a new sample.
pub struct Situation<'a> {
    pub now: Seconds,
    pub since_last: Seconds,
    pub sample: &'a Sample,
    pub model: &'a Model,
    /// The guest's size when it was last known.
    pub guest: Option<Frames>,
    pub denial: Option<Denial>,
    pub budget: Frames,
    pub guest_min: Frames,
    /// These two include the metadata.
    pub pool_min: Frames,
    pub pool_max: Frames,
}

/// What a VM would do if the host had RAM for all.
pub struct Wish {
    /// The most that the pool may have.
    pub pool: Frames,
    pub why: Why,
    pub guest: GuestPlan,
}

struct Unmet {
    since: Seconds,
    is_told: bool,
}

#[derive(Default)]
pub struct VmBudget {
    split: Split,
    pressure: Pressure,
    swap_floor: SwapFloor,
    unmet: Option<Unmet>,
}

impl VmBudget {
    pub fn keep(&mut self, vm: &Situation<'_>) -> Wish {
        let mut wish = match vm.sample.guest.balloon {
            Some(balloon) => self.divide(vm, balloon),
            None => without_balloon(vm),
        };
        let held = Frames::from(vm.sample.store.held);
        let is_met = (vm.guest).is_some_and(|guest| guest + held <= vm.budget * (1.0 + TOLERANCE));
        wish.guest.budget_met = Some(is_met);
        wish.guest.notice = self.notice(vm, is_met, wish.why);
        wish
    }

    /// For a VM that has no budget, and may have had one.
    pub fn lift(&mut self) -> GuestPlan {
        self.split = Split::default();
        GuestPlan {
            balloon: Some(BalloonOrder::Empty),
            ..GuestPlan::default()
        }
    }

    /// Moves the balloon a step, and gives the pool what that leaves.
    fn divide(&mut self, vm: &Situation<'_>, balloon: BalloonSample) -> Wish {
        let swap = Swap {
            store: &vm.sample.store,
            largest_pool: vm.pool_max.min(vm.budget - vm.guest_min),
            frames_per_page: vm.model.holdings.frames_per_page,
            is_told_of_frees: vm.sample.guest.oom_kills.is_some(),
        };
        // The guest is not squeezed for frames that the host would not give the pool.
        let reach = |denial: Denial| denial.granted + vm.budget * REACH_PAST_DENIAL;
        let limits = Limits {
            budget: vm.budget.0,
            guest_min: vm.guest_min.0,
            swap_floor: self.swap_floor.at(vm.now, &swap, balloon).0,
            pool_min: vm.pool_min.0,
            pool_max: vm
                .pool_max
                .min(vm.denial.map_or(Frames::UNLIMITED, reach))
                .0,
        };
        let anon = vm.sample.guest.anon.map_or(Frames::UNLIMITED, Frames::from);
        let price = self.split.price_of_relief(vm.model, &limits, anon.0);
        let signs = self.pressure.signs(vm.now, vm.sample.guest, price);
        let balloon = Balloon {
            guest: Frames::from(balloon.guest).0,
            ram: Frames::from(balloon.ram).0,
            pressure: signs.rereads_files,
            killed: signs.has_killed,
        };
        let plan = self.split.step(vm.model, &limits, balloon, vm.since_last.0);
        // What a pool frees for a host in need is not for the guest to take.
        let guest = match vm.denial.map(|denial| denial.why) {
            Some(Why::HostPressure) => plan.guest.min(balloon.guest.max(plan.guest_need)),
            _ => plan.guest,
        };
        let overdraft = match plan.reason {
            Reason::Demand => vm.budget * OVERDRAFT,
            _ => Frames::ZERO,
        };
        let pool = Frames(plan.pool);
        Wish {
            pool: (pool + overdraft).min(vm.pool_max).max(pool),
            why: plan.reason.into(),
            guest: GuestPlan {
                balloon: Some(BalloonOrder::Leave(Frames(guest).bytes())),
                target: Some(Frames(plan.guest_target).bytes()),
                ..GuestPlan::default()
            },
        }
    }

    fn notice(&mut self, vm: &Situation<'_>, is_met: bool, why: Why) -> Option<Notice> {
        let is_absent = vm.sample.store.stored_pages == 0 && vm.guest.is_none();
        if is_met || is_absent {
            let was_told = self.unmet.take().is_some_and(|unmet| unmet.is_told);
            return (was_told && is_met).then_some(Notice::BudgetMetAgain);
        }
        let unmet = self.unmet.get_or_insert(Unmet {
            since: vm.now,
            is_told: false,
        });
        let is_due = vm.now - unmet.since > GRACE && !std::mem::replace(&mut unmet.is_told, true);
        let budget = vm.budget.bytes();
        is_due.then_some(Notice::BudgetUnmet { budget, why })
    }
}

/// The pool keeps to a budget that holds. If none does, it works within the most that
/// it would ever be given.
fn without_balloon(vm: &Situation<'_>) -> Wish {
    let guest = vm.guest.filter(|guest| *guest < vm.budget);
    Wish {
        pool: (vm.pool_max).min(vm.budget - guest.unwrap_or_default().max(vm.guest_min)),
        why: Why::NoBalloon,
        guest: GuestPlan::default(),
    }
}

impl From<Reason> for Why {
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::Demand => Self::Demand,
            Reason::Cheapest => Self::Cheapest,
            Reason::Limit => Self::Limit,
            Reason::Pressure => Self::GuestPressure,
            Reason::Swap => Self::Swap,
            Reason::Ignored => Self::BalloonIgnored,
        }
    }
}
