//! One VM's case for a part of the total budget.

use super::budget::Situation;
use super::demand::Demand;
use crate::sizing::forecast::Costs;
use crate::sizing::share::Claim;
use crate::sizing::units::{Frames, Seconds};

/// The sizes at which the case is priced.
const POINTS: u32 = 16;
/// Fewer pages moved in a second are no activity.
const BUSY: f64 = 10.0;
/// Seconds in a second that a frame is worth to a VM that loses no time. RAM that is in use
/// stays where it is, unless it saves another VM more.
const IN_USE: f64 = 1e-9;
const WELCOME: f64 = IN_USE / 256.0;
/// The share of its RAM that counts as in use beyond what is, as the kernel keeps some free.
const HEADROOM: f64 = 1.0 / 16.0;
/// Stalls that the curve cannot speak for are taken to end with this share of its RAM more.
const UNFORESEEN_REACH: f64 = 1.0 / 4.0;
/// A move costs both sides, so what a VM would lose counts for this much more than a gain.
const INERTIA: f64 = 2.0;

#[derive(Clone, Default)]
pub struct Stake {
    /// Its minimum is what the VM cannot give up, or will not.
    pub claim: Claim,
    /// What it is sure of.
    pub floor: Frames,
    /// Its guest, its pool and its cache now.
    pub footprint: Frames,
    /// It is asked for RAM, and gives none.
    pub is_stubborn: bool,
}

/// What the balloon can do with a guest.
#[derive(Clone, Copy)]
pub struct Range {
    pub floor: Frames,
    /// What pressure and its swap leave it for now.
    pub need: Frames,
    pub ram: Frames,
}

impl Stake {
    /// All that the VM has a use for.
    pub fn enough(&self) -> Frames {
        Frames((self.claim.savings.last()).map_or(self.claim.max, |&(size, _)| size))
    }

    /// Only the pool and the cache can give way.
    pub fn beside_fixed_guest(vm: &Situation<'_>, pool_max: Frames) -> Self {
        let guest = vm.guest_in_all();
        let pool = vm.model.claim(vm.pool_min.0, pool_max.max(vm.pool_min).0);
        let cache = vm.cache.claim(vm.cache.enough());
        let (full, saved) = pool.savings.last().copied().unwrap_or_default();
        let cached = (cache.savings.iter().filter(|point| point.0 > 0.0))
            .map(|(size, saving)| (full + size, saved + saving));
        Self {
            claim: Claim {
                min: guest.0 + pool.min,
                max: guest.0 + pool.max + cache.max,
                is_busy: pool.is_busy,
                savings: (pool.savings.iter().copied().chain(cached))
                    .map(|(size, saving)| (guest.0 + size, saving))
                    .collect(),
            },
            floor: guest + vm.pool_min,
            footprint: guest + vm.held(),
            is_stubborn: false,
        }
    }

    pub fn new(vm: &Situation<'_>, demand: &Demand, guest: Range, is_stubborn: bool) -> Self {
        let (model, held) = (vm.model, vm.held());
        let footprint = vm.guest_in_all() + held;
        let floor = guest.floor + vm.pool_min;
        let least_guest = if is_stubborn {
            vm.guest_in_all()
        } else {
            guest.need
        };
        let min = floor.max(least_guest + vm.pool_min);
        let own_budget = vm.limits.budget.map_or(Frames::UNLIMITED, Frames::from);
        let cache = vm.cache.enough();
        let max = (guest.ram + vm.pool_max + cache).min(own_budget).max(min);
        let wanted = guest.ram + Frames(model.need_without_spill()) + vm.pool_min + cache;
        let wanted = wanted.min(max).max(min);
        let allotted = vm.allotment.unwrap_or(footprint).min(wanted).max(min);
        let free = vm.sample.guest.balloon.and_then(|balloon| balloon.free);
        let touched = (vm.sample.guest.resident).map_or(footprint, |ram| held + ram.into());
        let in_use =
            touched.min(footprint - free.map_or(Frames::ZERO, Frames::from)) + guest.ram * HEADROOM;

        let loss = |size: Frames| {
            let with_cache = |cache: Frames| {
                let waiting = vm.cache.cost(cache, Seconds(0.0)).min(1.0);
                (loss_at(vm, demand, guest, allotted - vm.cache.held(), size - cache) + waiting)
                    .min(1.0)
            };
            let most = cache.min(size - min - Frames(model.need()));
            let caches = [most, most / 2.0, vm.cache.held().min(most)];
            (caches.into_iter().filter(|cache| *cache > Frames::ZERO))
                .map(with_cache)
                .fold(with_cache(Frames::ZERO), f64::min)
        };
        let loss_now = loss(allotted);
        let saving = |size: Frames, loss: f64| {
            let gain = loss_now - loss;
            // Concave, so that VMs which are alike get alike.
            let up_to = |most: Frames| 2.0 * (size.min(most).0 * wanted.0).sqrt();
            gain.min(gain * INERTIA)
                + IN_USE * up_to(in_use.min(allotted))
                + WELCOME * up_to(wanted)
        };
        let step = (wanted - min) / f64::from(POINTS);
        let grid = (0..=POINTS).map(|point| min + step * f64::from(point));
        let mut sizes: Vec<_> = grid.chain([allotted]).collect();
        sizes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let priced = |size| (size, loss(size));
        let losses: Vec<_> = sizes.into_iter().map(priced).collect();
        Self {
            claim: Claim {
                min: min.0,
                max: max.0,
                is_busy: vm.stalls.pages.0 > BUSY,
                savings: (losses.iter())
                    .map(|&(size, loss)| (size.0, saving(size, loss)))
                    .collect(),
            },
            floor,
            footprint,
            is_stubborn,
        }
    }
}

/// The share of its time that the guest would lose, with `size` frames well divided.
fn loss_at(
    vm: &Situation<'_>,
    demand: &Demand,
    guest: Range,
    allotted: Frames,
    size: Frames,
) -> f64 {
    let model = vm.model;
    let largest = guest.ram.min(size - vm.pool_min);
    let more = (size - allotted).min(guest.ram - vm.guest_in_all());
    let cured = more.0 / (guest.ram.0 * UNFORESEEN_REACH);
    let unforeseen = vm.stalls.unforeseen.0 * (1.0 - cured).max(0.0);
    // No more than all of it, which limits what a guest can gain by lying.
    let unforeseen = unforeseen.min(1.0);
    if demand.faults(guest.floor) < 1.0 {
        return unforeseen;
    }
    let Costs { fault, disk } = model.costs();
    let costs = Costs {
        fault,
        disk: disk.max(fault),
    };
    let smallest = vm
        .limits
        .guest_min
        .map_or(size / 2.0, Frames::from)
        .max(guest.floor);
    let now = vm.guest.unwrap_or(largest);
    let cost = |guest: Frames| {
        let guest = guest.max(smallest).min(largest);
        let forecast = model.forecast(guest.0, (size - guest).0);
        let faults = demand.faults(guest);
        let foreseen = faults * forecast.disk_faults / forecast.faults.max(1e-9);
        // The curve forgets the pages that the guest has had for a while.
        let reach = guest + (size - guest) / model.holdings.frames_per_page.max(1e-3);
        let remembered = demand.faults(reach) - demand.faults(reach.max(now));
        costs.of(faults, foreseen.max(remembered))
    };
    let without_spill = size - Frames(model.need_without_spill());
    let splits = [
        largest,
        now,
        without_spill,
        (largest + smallest) / 2.0,
        smallest,
    ];
    let least = splits.map(cost).into_iter().fold(f64::INFINITY, f64::min);
    (unforeseen + least / (1.0 + least)).min(1.0)
}
