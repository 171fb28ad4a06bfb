//! Keeping one VM's guest and pool within its own budget.

use super::pressure::{Pressure, Price};
use super::split::{Balloon, Limits, Reason, Split};
use super::stalls::Stalls;
use crate::sizing::cache::{CacheModel, Lender, Loan};
use crate::sizing::forecast::Model;
use crate::sizing::limits::VmLimits;
use crate::sizing::observation::{BalloonSample, Sample};
use crate::sizing::plan::{BalloonOrder, GuestPlan};
use crate::sizing::units::{Frames, Seconds};
use crate::sizing::why::Why;

/// The share of its budget by which a pool may aim past what the host would give it.
const REACH_PAST_DENIAL: f64 = 1.0 / 32.0;
/// The share of its budget by which a growing pool may run ahead of the balloon.
const OVERDRAFT: f64 = 0.035;
/// The share of its budget by which a cache may be over its part before it drops blocks.
const CACHE_CRUMB: f64 = 0.01;
/// The guest's count of file pages that it reads again comes late, so the cache's counts this many times.
const CACHED_REREADS: f64 = 2.0;

/// The host gave a pool less than it could use.
#[derive(Clone, Copy)]
pub struct Denial {
    pub granted: Frames,
    pub why: Why,
}

/// For guest RAM and the pool together.
#[derive(Clone, Copy)]
pub struct Budget {
    pub whole: Frames,
    pub guest_min: Frames,
}

/// One VM, as of a new sample.
pub struct Situation<'a> {
    pub now: Seconds,
    pub since_last: Seconds,
    pub sample: &'a Sample,
    pub model: &'a Model,
    /// Without a cache, it holds and wants nothing.
    pub cache: &'a CacheModel,
    pub stalls: &'a Stalls,
    /// The guest's size when it was last known.
    pub guest: Option<Frames>,
    pub denial: Option<Denial>,
    pub limits: VmLimits,
    pub slowdown: Option<f64>,
    /// It is under a total budget, and has been allotted this much of that.
    pub is_shared: bool,
    pub allotment: Option<Frames>,
    /// The less of that and its own.
    pub budget: Option<Budget>,
    /// These two include the metadata.
    pub pool_min: Frames,
    pub pool_max: Frames,
}

impl Situation<'_> {
    /// What the host holds of the guest, or may at any moment.
    pub fn guest_in_all(&self) -> Frames {
        let resident = self
            .sample
            .guest
            .resident
            .map_or(Frames::ZERO, Frames::from);
        self.guest.unwrap_or_default().max(resident)
    }

    /// Its pool and its cache.
    pub fn held(&self) -> Frames {
        self.cache.held() + self.sample.store.held.into()
    }

    /// What the pool must have before the cache gets any.
    pub fn pool_need(&self) -> Frames {
        Frames(self.model.need_at_once())
            .max(self.pool_min)
            .min(self.pool_max)
    }
}

/// What a VM would do if the host had RAM for all.
pub struct Wish {
    /// The most that the pool may have.
    pub pool: Frames,
    pub why: Why,
    pub guest: GuestPlan,
    /// The least that pressure and the swap leave the guest.
    pub guest_need: Frames,
    pub cache: Frames,
}

impl Wish {
    /// Keeps the pool and the cache within `room` together.
    pub fn confine(&mut self, vm: &Situation<'_>, room: Frames) {
        let pool = Frames(vm.model.need()).max(vm.pool_need()).min(self.pool);
        self.cache = self.cache.min(room - pool).max(Frames::ZERO);
        self.pool = self.pool.min(room - self.cache);
    }
}

#[derive(Default)]
pub struct VmBudget {
    split: Split,
    pressure: Pressure,
}

impl VmBudget {
    /// A balloon that is of use comes with the floor that the guest's swap sets.
    pub fn keep(
        &mut self,
        vm: &Situation<'_>,
        budget: Budget,
        balloon: Option<(BalloonSample, Frames)>,
    ) -> Wish {
        match balloon {
            Some((balloon, swap_floor)) => self.divide(vm, budget, balloon, swap_floor),
            None => without_balloon(vm, budget),
        }
    }

    /// For a VM that has no budget, and may have had one.
    pub fn lift(&mut self, vm: &Situation<'_>) -> Wish {
        self.split = Split::default();
        Wish {
            pool: vm.pool_max,
            why: match Frames(vm.model.need_without_spill()) > vm.pool_max {
                true => Why::Limit,
                false => Why::Demand,
            },
            guest: GuestPlan {
                balloon: Some(BalloonOrder::Empty),
                ..GuestPlan::default()
            },
            guest_need: Frames::ZERO,
            cache: vm.cache.wish(),
        }
    }

    /// Moves the balloon a step, and gives the pool what that leaves.
    fn divide(
        &mut self,
        vm: &Situation<'_>,
        budget: Budget,
        balloon: BalloonSample,
        swap_floor: Frames,
    ) -> Wish {
        // The guest is not squeezed for frames that the host would not give the pool.
        let reach = |denial: Denial| denial.granted + budget.whole * REACH_PAST_DENIAL;
        let limits = Limits {
            budget: budget.whole.0,
            guest_min: budget.guest_min.0,
            swap_floor: swap_floor.0,
            pool_min: vm.pool_min.0,
            pool_max: vm
                .pool_max
                .min(vm.denial.map_or(Frames::UNLIMITED, reach))
                .0,
        };
        let anon = vm.sample.guest.anon.map_or(Frames::UNLIMITED, Frames::from);
        (self.split).set_contested(vm.allotment.is_some_and(|part| part <= budget.whole));
        let price = self.split.price_of_relief(vm.model, &limits, anon.0);
        let loan = loan(vm, budget, balloon);
        let price = beside_cache(loan, vm, budget, price);
        let signs = self.pressure.signs(vm.now, vm.sample.guest, price);
        self.split.set_loan(loan);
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
            Reason::Demand => budget.whole * OVERDRAFT,
            _ => Frames::ZERO,
        };
        let pool = Frames(plan.pool);
        let (cache, held) = (Frames(self.split.lent()), vm.cache.held());
        let is_crumb =
            cache > Frames::ZERO && cache < held && held < cache + budget.whole * CACHE_CRUMB;
        Wish {
            cache: if is_crumb { held } else { cache }.min(vm.cache.wish()),
            pool: (pool + overdraft).min(vm.pool_max).max(pool),
            why: plan.reason.into(),
            guest_need: Frames(plan.guest_need),
            guest: GuestPlan {
                balloon: Some(BalloonOrder::Leave(Frames(guest).bytes())),
                target: Some(Frames(plan.guest_target).bytes()),
                ..GuestPlan::default()
            },
        }
    }
}

fn loan(vm: &Situation<'_>, budget: Budget, balloon: BalloonSample) -> Loan {
    let guest = Frames::from(balloon.guest);
    let lender = Lender {
        shared: budget.whole - vm.pool_need(),
        floor: budget.guest_min,
        ram: balloon.ram.into(),
        guest,
        page_cache: (balloon.available).map_or(guest / 2.0, |bytes| guest.min(bytes.into())),
        work: vm.stalls.work.0,
    };
    lender.loan(vm.cache, vm.model)
}

/// Files that the guest reads again through a cache that is worth a loan are no pressure, since the
/// loan has weighed them. For others, relief comes from the cache first, and so spills nothing.
fn beside_cache(loan: Loan, vm: &Situation<'_>, budget: Budget, mut price: Price) -> Price {
    if loan.held > budget.whole * CACHE_CRUMB {
        price.each_second = 0.0;
    } else if loan.wanted == Frames::ZERO {
        return price;
    }
    price.each_second += vm.cache.peak_reads() * CACHED_REREADS;
    price
}

/// The pool keeps to a budget that holds. If none does, it works within the most that
/// it would ever be given.
fn without_balloon(vm: &Situation<'_>, budget: Budget) -> Wish {
    let guest = vm.guest.filter(|guest| *guest < budget.whole);
    let mut wish = Wish {
        pool: vm.pool_max,
        why: Why::NoBalloon,
        guest: GuestPlan::default(),
        guest_need: Frames::ZERO,
        cache: vm.cache.wish(),
    };
    wish.confine(
        vm,
        budget.whole - guest.unwrap_or_default().max(budget.guest_min),
    );
    wish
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
