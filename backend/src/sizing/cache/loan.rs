//! What a guest under a budget should lend its cache.

use super::model::{CacheModel, sizes_up_to};
use crate::sizing::forecast::{Model, REREAD_WORK, cheapest};
use crate::sizing::units::{Frames, Seconds};

/// The least that a page's trip out of the guest and back is priced at.
const LEAST_TRIP: f64 = 10e-6;
/// The most CPU time that a guest takes to read a block again, from wherever it comes, in trips.
const REREAD_TRIPS: f64 = 4.0;
/// The share of its time that a guest must gain by taking all of its cache's RAM back.
const INERTIA: f64 = 0.002;

/// A guest, and the RAM that it shares with its cache.
pub struct Lender {
    /// What the pool leaves of the budget.
    pub shared: Frames,
    pub floor: Frames,
    pub ram: Frames,
    /// What it has now, and the part of that which holds files, or could.
    pub guest: Frames,
    pub page_cache: Frames,
    /// The share of a CPU that it uses. Any of that may go to reading blocks again.
    pub work: f64,
}

#[derive(Clone, Copy, Default)]
pub struct Loan {
    /// What the cache is worth lending now, and what it has.
    pub wanted: Frames,
    pub held: Frames,
    /// The seconds in a second that it will save when it has grown to its cheapest size.
    pub saving: f64,
}

impl Lender {
    /// The time that the guest's own work on a block costs it. That work is mostly done while it
    /// would wait anyway, unless it is busy.
    fn reread(&self, cache: &CacheModel, trip: f64) -> Seconds {
        let most = Seconds(self.work / cache.mean_reads().max(1.0));
        most.min(Seconds(trip * REREAD_TRIPS)).min(REREAD_WORK) * self.work
    }

    /// A smaller guest swaps more, and reads more blocks again.
    pub fn loan(&self, cache: &CacheModel, swap: &Model) -> Loan {
        let trip = swap.costs().fault.max(LEAST_TRIP);
        let reread = self.reread(cache, trip);
        let faults = |guest: Frames| swap.forecast(guest.0, 0.0).faults.max(1e-9);
        let lack = cache.lack(self.page_cache);
        let held = cache.held();
        let cost = |size: Frames| {
            let guest = (self.shared - size).min(self.ram);
            let rereads = (1.0 + (self.guest - guest).0 / lack).max(0.0);
            let trips = swap.rates.faults * faults(guest) / faults(self.guest)
                + swap.rates.writes * (1.0 - guest.0 / self.shared.min(self.ram).0);
            let kept = size.min(held).0 / self.shared.0;
            rereads * cache.cost(size, reread) + trips * trip - INERTIA * kept
        };
        let most = (self.shared - self.floor).min(cache.enough());
        if most <= Frames::ZERO {
            return Loan {
                held,
                ..Loan::default()
            };
        }
        let sizes = sizes_up_to(most).chain([held.min(most)]);
        let best = cheapest(sizes.map(|size| size.0), |size| cost(Frames(size)))
            .map_or(Frames::ZERO, Frames);
        Loan {
            wanted: best.min(cache.wish()),
            held,
            saving: cost(Frames::ZERO) - cost(best),
        }
    }
}
