//! Dividing one VM's budget between its guest, its pool and its cache.

use super::pressure::Price;
use super::tariff::Tariff;
use crate::sizing::cache::Loan;
use crate::sizing::forecast::{Model, cheapest};

/// Target sizes are this share of the budget apart.
const GRID: f64 = 1.0 / 64.0;
/// The most that the guest is asked for at once, as a share of the budget.
const PROBE: f64 = 1.0 / 32.0;
/// While the disk is in use, a move must save this share of the cost. Splits that are far
/// apart can cost nearly the same then, and the balloon would follow the forecast's noise.
const LEAST_SAVING: f64 = 0.1;
/// What it is given back for each report of pressure.
const RELIEF: f64 = 1.0 / 8.0;
/// A pool keeps a guest's files out of RAM if it has more of the budget than this, and the guest
/// has less left to swap.
const CROWDING: f64 = 3.0 / 16.0;
/// Seconds after pressure in which the guest is not made smaller.
const RESPITE: f64 = 30.0;
/// That doubles, up to this, each time that a squeeze soon brings the pressure back.
const LONGEST_RESPITE: f64 = 16.0 * RESPITE;
/// Seconds without progress after which the balloon counts as ignored.
const PATIENCE: f64 = 5.0;

/// In frames.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub budget: f64,
    /// The floor that the operator has set.
    pub guest_min: f64,
    /// The floor that the guest's swap sets. It comes before the budget.
    pub swap_floor: f64,
    pub pool_min: f64,
    pub pool_max: f64,
}

/// The guest, as far as it can be seen.
#[derive(Clone, Copy, Debug)]
pub struct Balloon {
    /// The frames that it has now, and with an empty balloon.
    pub guest: f64,
    pub ram: f64,
    /// It has just reported that it is short of memory in a way that we cannot see.
    pub pressure: bool,
    /// It has just killed a process for want of memory.
    pub killed: bool,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reason {
    /// The pool has room for what it is sent, and the guest has the rest.
    Demand,
    /// A larger pool would cost more in faults than it saves in disk reads.
    Cheapest,
    /// A larger pool would be cheaper, but a limit forbids it.
    Limit,
    Pressure,
    /// The guest's swap could not hold what the balloon would push out.
    Swap,
    /// The guest does not give up what it is asked for.
    Ignored,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    /// The split that is aimed at.
    pub guest_target: f64,
    pub pool_target: f64,
    /// The least that pressure and the swap leave the guest.
    pub guest_need: f64,
    /// What each side may have now. Neither is given what the other has yet to free.
    pub guest: f64,
    pub pool: f64,
    pub reason: Reason,
}

/// A floor that pressure has raised for a while.
#[derive(Default)]
struct Respite {
    floor: f64,
    /// In seconds.
    length: f64,
    age: f64,
}

impl Respite {
    fn raise(&mut self, floor: f64) {
        self.length = match self.age {
            age if age < self.length => self.length,
            _ if self.is_recent() => (2.0 * self.length).clamp(RESPITE, LONGEST_RESPITE),
            _ => RESPITE,
        };
        (self.floor, self.age) = (floor, 0.0);
    }

    fn is_recent(&self) -> bool {
        self.length > 0.0 && self.age < self.length + RESPITE
    }

    fn floor_after(&mut self, seconds: f64) -> f64 {
        self.age += seconds;
        if self.age < self.length {
            self.floor
        } else {
            0.0
        }
    }
}

#[derive(Default)]
pub struct Split {
    /// The guest's size as last asked for, and as last seen.
    last: Option<(f64, f64)>,
    /// The size past which the guest has taken frames unasked. Its OOM handler takes only
    /// a MiB at a time, so this does not follow the guest up.
    allowed: Option<f64>,
    /// The guest was over the budget, and has yet to come down to its target. The pool
    /// must take what it pushes out meanwhile.
    descending: bool,
    respite: Respite,
    /// Seconds for which the guest has owed frames and given none.
    stalled: f64,
    tariff: Tariff,
    /// The guest had too little left to swap. Pages that it reads back into the room that
    /// relief gave it do not change that.
    is_crowded: bool,
    /// The size that was last found cheapest for the guest, unless its need forced that.
    chosen: Option<f64>,
    loan: Loan,
    is_lending: bool,
    /// What the last step left the cache.
    lent: f64,
}

impl Split {
    pub(super) fn set_contested(&mut self, is_contested: bool) {
        self.tariff.is_contested = is_contested;
    }

    pub(super) fn set_loan(&mut self, loan: Loan) {
        self.loan = loan;
    }

    pub(super) fn lent(&self) -> f64 {
        self.lent
    }

    /// The guest has `anon` frames left that it could swap out.
    pub(super) fn price_of_relief(&mut self, model: &Model, limits: &Limits, anon: f64) -> Price {
        let frames = limits.budget * RELIEF;
        let crowding = limits.budget * CROWDING;
        let is_crowded = anon <= crowding && model.holdings.frames > crowding;
        self.is_crowded = is_crowded || (self.is_crowded && self.respite.is_recent());
        self.tariff.relief(model, frames, self.is_crowded)
    }

    /// The cache's part of `spare` frames. While it has any, the pool gets all that it needs, so the
    /// guest loses the `forgone` seconds in a second that spilling would have saved it.
    fn lend(&mut self, model: &Model, spare: f64, forgone: impl FnOnce() -> f64) -> f64 {
        // Otherwise each burst of rereads would fetch the whole spill, only to write it out again.
        let would_refill = !self.is_lending && model.wants_refill();
        let lent = self.loan.wanted.0.min(spare);
        self.is_lending = lent > 0.0 && !would_refill && self.loan.saving >= forgone();
        if self.is_lending { lent } else { 0.0 }
    }

    /// Call it after each observation. `seconds` have passed since the last call.
    pub fn step(&mut self, model: &Model, limits: &Limits, balloon: Balloon, seconds: f64) -> Plan {
        let (budget, guest) = (limits.budget, balloon.guest);
        let (asked, before) = self.last.unwrap_or((guest, guest));
        let close = budget * GRID / 4.0;
        let ceiling = (budget - limits.pool_min)
            .max(limits.guest_min)
            .min(balloon.ram);

        // A balloon that shrinks unasked has been raided by the guest's OOM handler.
        let allowed = self.allowed.unwrap_or(guest);
        let is_dire = balloon.killed || guest > allowed + close;
        if balloon.pressure || is_dire {
            // Only a guest that cannot live in the whole budget is let out of it.
            let most = if is_dire && before + close >= ceiling {
                balloon.ram
            } else {
                ceiling
            };
            self.respite.raise((guest + budget * RELIEF).min(most));
        }
        let raised = self.respite.floor_after(seconds);
        let owes = guest > asked + close && guest >= before;
        self.stalled = if owes { self.stalled + seconds } else { 0.0 };

        let set_floor = limits.guest_min.max(budget - limits.pool_max).min(ceiling);
        let guest_need = raised.max(limits.swap_floor).min(balloon.ram);
        let floor = set_floor.max(guest_need).min(ceiling);
        let need_reason = if raised > limits.swap_floor {
            Reason::Pressure
        } else {
            Reason::Swap
        };
        let top = ceiling.max(floor);
        let steps = (0..).map(|step| top - budget * GRID * f64::from(step));
        let targets = steps.take_while(|&target| target > floor).chain([floor]);
        let largest_pool = (budget - limits.guest_min).min(limits.pool_max);
        self.tariff.review(model, budget, largest_pool);
        let prices = self.tariff.prices(model);
        let cost = |target| model.cost_at(prices, target, budget - target);
        let best = cheapest(targets, cost).unwrap_or(floor);
        let standing = self.chosen.filter(|chosen| {
            self.tariff.needs_disk()
                && (floor..=top).contains(chosen)
                && cost(best) > cost(*chosen) * (1.0 - LEAST_SAVING)
        });
        let best = standing.unwrap_or(best);
        self.chosen = (best > floor || floor <= set_floor).then_some(best);

        // As in the paper, the pool grows towards its target only as pages arrive.
        let need = model.need_at_once().max(limits.pool_min);
        // The cache has only what the guest can spare once the pool has all that it needs.
        let (kept, least) = (need.min(limits.pool_max), limits.guest_min.max(guest_need));
        let unspilled = (budget - need).max(floor).min(best);
        let forgone = || model.each_second(cost(unspilled) - cost(best));
        let lent = self.lend(model, budget - kept - least, forgone);
        let (mut guest_target, floor) = match lent > 0.0 {
            true => ((budget - kept - lent).min(top), least),
            false => (best.max(budget - need).min(top), floor),
        };
        // The balloon is not worked for crumbs, but for the last ones, which may end all paging.
        if (asked..asked + budget * GRID).contains(&guest_target)
            && asked >= floor
            && guest_target < top.min(balloon.ram - budget * GRID)
        {
            guest_target = asked;
        }
        let mut pool_target = (budget - guest_target - lent).max(need.min(budget - guest_target));
        // A pool that is on demand may overdraw, for the guest's writes. One that is mostly read,
        // and cannot hold its spill, would fill that room from the disk and write it out again.
        let is_refilled = model.rates.disk_faults > model.rates.writes;
        let demand = match self.tariff.needs_disk() && is_refilled {
            true => model.need_without_spill(),
            false => need,
        };
        let mut reason = match () {
            () if self.stalled > PATIENCE => Reason::Ignored,
            () if lent > 0.0 => Reason::Demand,
            () if demand <= budget - best + budget * GRID && best > floor => Reason::Demand,
            () if best > floor => Reason::Cheapest,
            () if floor > set_floor => need_reason,
            // The target has been through two subtractions, which round.
            () if demand < pool_target + 1.0 => Reason::Demand,
            () => Reason::Limit,
        };
        if guest_need > ceiling {
            // The budget is lost, and a pool without room would only add to the harm.
            guest_target = guest_need;
            pool_target = need.min(budget - set_floor);
            reason = need_reason;
        }

        let request = if guest_target < guest {
            guest_target.max(guest - budget * PROBE)
        } else {
            let free = budget - model.holdings.frames - self.loan.held.0;
            if guest_need > ceiling {
                guest_need
            } else {
                guest_target.min(free.max(guest).max(limits.swap_floor))
            }
        };
        if guest > ceiling + close {
            self.descending = true;
        } else if guest <= guest_target + close || self.stalled > PATIENCE {
            self.descending = false;
        }
        let room = if self.descending {
            f64::INFINITY
        } else {
            budget - guest.max(request)
        };
        self.lent = lent.min(budget - guest.max(request) - kept).max(0.0);
        self.last = Some((request, guest));
        self.allowed = Some(request.max(if is_dire { guest } else { guest.min(allowed) }));
        Plan {
            guest_target,
            pool_target,
            guest_need,
            guest: request,
            pool: pool_target
                .min(room)
                .min(limits.pool_max)
                .max(limits.pool_min),
            reason,
        }
    }
}
