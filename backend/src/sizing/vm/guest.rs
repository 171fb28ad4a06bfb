//! How large a guest should be, by all that has a say in it.

use super::budget::{Budget, Situation, VmBudget, Wish};
use super::demand::Demand;
use super::pinning::Pinning;
use super::squeeze::{Scene, Squeeze};
use super::stake::{Range, Stake};
use super::swap_floor::{Swap, SwapFloor};
use crate::sizing::limits::VmLimits;
use crate::sizing::observation::{BalloonSample, Sample};
use crate::sizing::plan::{BalloonOrder, GuestPlan, Notice, Phase};
use crate::sizing::units::Frames;
use crate::sizing::verdict::{self, Verdict};
use crate::sizing::why::Why;

#[derive(Default)]
pub struct GuestPolicy {
    budget: VmBudget,
    squeeze: Option<Squeeze>,
    swap_floor: SwapFloor,
    demand: Demand,
    pinning: Pinning,
    is_pinned: bool,
    has_told_of_pinning: bool,
    verdict: Verdict,
    /// Under a total budget.
    pub stake: Option<Stake>,
}

impl GuestPolicy {
    /// The budget that the VM is to keep to. An `allotment` counts if the balloon can keep it.
    pub fn budget(
        &self,
        limits: &VmLimits,
        sample: &Sample,
        allotment: Option<Frames>,
    ) -> Option<Budget> {
        let own = limits.budget.map(|budget| Budget {
            whole: budget.into(),
            guest_min: limits.floor(budget).into(),
        });
        let Some((allotment, balloon)) = allotment.zip(self.movable(sample)) else {
            return own;
        };
        let whole = own.map_or(allotment, |own| own.whole.min(allotment));
        let floor = Frames::from(limits.shared_floor(balloon.ram));
        let guest_min = match limits.guest_min {
            Some(_) => floor,
            None => floor.max(whole / 2.0).min(balloon.ram.into()),
        };
        Some(Budget { whole, guest_min })
    }

    /// The balloon, if RAM can move between the guest, the pool and other VMs.
    fn movable(&self, sample: &Sample) -> Option<BalloonSample> {
        (sample.guest.balloon).filter(|_| !self.is_pinned && sample.store.spill.is_some())
    }

    pub fn wish(&mut self, vm: &Situation<'_>) -> Wish {
        self.is_pinned = self.pinning.review(vm.now, &vm.sample.guest);
        let balloon = vm.sample.guest.balloon.filter(|_| !self.is_pinned);
        let swap_floor = balloon.map(|balloon| {
            let floor = self.swap_floor.at(vm.now, &swap(vm), balloon);
            // A page that is swapped out now would be sent twice.
            match vm.sample.guest.is_migrating {
                true => floor.max(balloon.guest.into()),
                false => floor,
            }
        });
        let mut wish = match vm.budget {
            Some(budget) => self.budget.keep(vm, budget, balloon.zip(swap_floor)),
            None => self.budget.lift(vm),
        };
        let can_give = vm.is_shared && vm.sample.store.spill.is_some();
        let is_squeezed = vm.budget.is_some() || vm.slowdown.is_some() || can_give;
        // A monitor that is slow to answer is no reason to empty the balloon.
        (wish.guest.balloon).take_if(|order| is_squeezed && *order == BalloonOrder::Empty);
        match (vm.slowdown, balloon.zip(swap_floor)) {
            (Some(target), Some(balloon)) => self.squeeze(vm, target, balloon, &mut wish.guest),
            (target, _) => {
                self.squeeze = None;
                wish.guest.phase = target.map(|_| Phase::NoBalloon);
            }
        }
        self.stake = vm.is_shared.then(|| self.share(vm, swap_floor, &mut wish));
        let is_futile = self.is_pinned && is_squeezed;
        if let Some(balloon) = vm.sample.guest.balloon.filter(|_| is_futile) {
            wish.why = Why::BalloonIgnored;
            wish.guest.balloon = Some(BalloonOrder::Leave(balloon.ram));
        }
        wish.guest.is_pinned = self.is_pinned;
        wish.guest.slowdown = vm.stalls.slowdown.0.min(1.0);
        wish.guest.is_slowdown_timed = vm.stalls.is_timed;
        self.judge(vm, wish.why, &mut wish.guest);
        if !std::mem::replace(&mut self.has_told_of_pinning, is_futile) && is_futile {
            wish.guest.notice = Some(Notice::RamPinned);
        }
        wish
    }

    /// Makes the VM's case, and holds a pool whose guest cannot move within the allotment.
    fn share(&mut self, vm: &Situation<'_>, swap_floor: Option<Frames>, wish: &mut Wish) -> Stake {
        wish.guest.allotment = vm.allotment.map(Frames::bytes);
        let Some(balloon) = self.movable(vm.sample) else {
            let mut stake = Stake::beside_fixed_guest(vm, wish.pool);
            // A guest can make its RAM look pinned, and must not raise its floor by that.
            let is_doubtful = self.is_pinned && !vm.sample.guest.is_hugetlb;
            if let Some(balloon) = vm.sample.guest.balloon.filter(|_| is_doubtful) {
                stake.floor = vm.pool_min + vm.limits.shared_floor(balloon.ram).into();
                stake.is_stubborn = true;
            }
            let room = vm
                .allotment
                .map_or(Frames::UNLIMITED, |all| all - vm.guest_in_all());
            if room < wish.pool.min(Frames(vm.model.need())) {
                wish.why = Why::HostBudget;
            }
            wish.confine(vm, room);
            return stake;
        };
        let range = Range {
            floor: vm.limits.shared_floor(balloon.ram).into(),
            need: wish.guest_need.max(swap_floor.unwrap_or_default()),
            ram: balloon.ram.into(),
        };
        self.demand.observe(vm, balloon.guest.into(), range.ram);
        Stake::new(vm, &self.demand, range, wish.why == Why::BalloonIgnored)
    }

    /// Leaves the guest no more than its budget does.
    fn squeeze(
        &mut self,
        vm: &Situation<'_>,
        target: f64,
        (balloon, swap_floor): (BalloonSample, Frames),
        plan: &mut GuestPlan,
    ) {
        let set_floor = Frames::from(vm.limits.idle_floor(balloon.ram));
        let squeeze = self.squeeze.get_or_insert_with(|| Squeeze::new(balloon));
        let (cap, phase) = squeeze.step(&Scene {
            now: vm.now,
            since_last: vm.since_last,
            target,
            floor: set_floor.max(swap_floor),
            balloon,
            guest: &vm.sample.guest,
            stalls: vm.stalls,
        });
        plan.phase = Some(match phase {
            Phase::AtFloor if vm.sample.guest.is_migrating => Phase::Resting,
            Phase::AtFloor if swap_floor > set_floor && cap <= swap_floor => Phase::NoSwap,
            phase => phase,
        });
        plan.spare = squeeze.spare.bytes();
        let cap = cap.bytes();
        plan.balloon = Some(BalloonOrder::Leave(match plan.balloon {
            Some(BalloonOrder::Leave(bytes)) => bytes.min(cap),
            _ => cap,
        }));
        plan.target = Some(plan.target.map_or(cap, |target| target.min(cap)));
    }

    fn judge(&mut self, vm: &Situation<'_>, why: Why, plan: &mut GuestPlan) {
        let Some(budget) = vm.limits.budget else {
            return;
        };
        let held = vm.guest.map(|_| vm.guest_in_all() + vm.held());
        let is_met = held.is_some_and(|held| verdict::is_within(held, budget.into()));
        plan.budget_met = Some(is_met);
        if vm.sample.store.stored_pages == 0 && vm.guest.is_none() {
            self.verdict = Verdict::default();
        }
        plan.notice = (self.verdict.news(vm.now, is_met)).map(|is_met| match is_met {
            true => Notice::BudgetMetAgain,
            false => Notice::BudgetUnmet { budget, why },
        });
    }
}

fn swap<'a>(vm: &Situation<'a>) -> Swap<'a> {
    let beside_floor = |budget: Budget| budget.whole - budget.guest_min;
    Swap {
        store: &vm.sample.store,
        largest_pool: (vm.pool_max).min(vm.budget.map_or(Frames::UNLIMITED, beside_floor)),
        frames_per_page: vm.model.holdings.frames_per_page,
        is_told_of_frees: vm.sample.guest.oom_kills.is_some(),
    }
}
