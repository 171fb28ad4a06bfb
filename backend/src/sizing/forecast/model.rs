//! All that is known of one VM's paging, and what follows for its pool.

use serde::Serialize;

use super::costs::{Costs, Meter, Timed, Work};
use super::curve::{Curve, Forecast, Forecaster};
use super::stack::Refaults;
use crate::sizing::mean;
use crate::sizing::share::Claim;
use crate::sizing::units::Seconds;

/// Rates are means over about this many seconds.
const RATE_TIME: Seconds = Seconds(3.0);
/// Fewer events than this in a second are no activity.
const BUSY: f64 = 10.0;
/// Seconds without activity after which a pool loses its assured share.
const IDLE_AFTER: f64 = 1.0;
/// Its claim fades within about this many. The rates are slower, and would have a guest that has
/// stopped outbid one that has started for seconds.
const CLAIM_FADES: f64 = 0.25;
/// With more faults than this in a second that the budget could have saved, each second
/// counts as a whole window.
const THRASHING: f64 = 500.0;
/// The chance, before there is any evidence, that a stored page will soon be read.
pub(in crate::sizing) const DOUBT: f64 = 0.1;
/// Seconds of growth that the pool has room for: the time to the next step.
const LEAD: f64 = 0.1;
/// The pool's reach is taken short, since a loop that just misses it hits nothing.
const REACH: f64 = 0.96;
/// The spiller keeps the rest of a pool free.
const FILL: f64 = 31.0 / 32.0;
/// The share of what a pool holds that it needs on top, so as not to start spilling.
const HEADROOM: f64 = 1.0 / 24.0;
/// The sizes at which a claim is priced.
const CLAIM_POINTS: u32 = 16;

/// What the store holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holdings {
    /// In all tiers.
    pub pages: f64,
    pub spilled_pages: f64,
    /// RAM held, metadata included.
    pub frames: f64,
    /// The part of that which spilling does not free.
    pub overhead: f64,
    /// What each further page in the pool would take.
    pub frames_per_page: f64,
}

/// One interval, as the host saw it.
pub struct Observation<'a> {
    pub seconds: f64,
    pub refaults: &'a Refaults,
    pub work: Work,
    pub written_pages: f64,
    pub holdings: Holdings,
    /// The guest's frames and the VM's budget, if there is a balloon to tell.
    pub memory: Option<(f64, f64)>,
}

/// Which pages a full pool should keep.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Retention {
    /// The share of its evictions that take the oldest pages. The rest take the newest.
    pub turnover: f64,
    /// The share of the pages read from disk that are brought back to the pool.
    pub promotion: f64,
    /// Whether spare room is filled from the spill, ahead of the faults.
    pub refill: bool,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            turnover: 1.0,
            promotion: 0.0,
            refill: false,
        }
    }
}

#[derive(Clone, Copy)]
pub(in crate::sizing) struct Prices {
    /// Of what the curve foresees.
    pub costs: Costs,
    /// Seconds for a disk read of a page that the curve cannot speak for.
    pub unforeseen_disk: f64,
}

/// Events in a second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rates {
    pub faults: f64,
    pub disk_faults: f64,
    pub writes: f64,
}

pub struct Model {
    curve: Curve,
    forecaster: Forecaster,
    meter: Meter,
    pub holdings: Holdings,
    pub rates: Rates,
    /// 0 without a balloon, so that places are distances.
    guest: f64,
    /// Frames by which the pool has lately grown in a second, or would have.
    growth: f64,
    /// Windows of refaults since the guest last reached further back than its budget.
    calm: f64,
    /// Seconds since the last interval with any activity.
    quiet: f64,
}

impl Model {
    /// `disk` is the seconds that one read of the spill took.
    pub fn new(disk: f64) -> Self {
        let curve = Curve::default();
        Self {
            forecaster: curve.forecaster(0.0),
            curve,
            meter: Meter::new(disk),
            holdings: Holdings::default(),
            rates: Rates::default(),
            guest: 0.0,
            growth: 0.0,
            calm: 0.0,
            quiet: f64::INFINITY,
        }
    }

    pub fn observe(&mut self, seen: &Observation<'_>) {
        let Observation {
            seconds,
            refaults,
            work,
            holdings,
            ..
        } = *seen;
        let (guest, memory) = seen.memory.unwrap_or((0.0, holdings.pages));
        let memory = memory.max(1.0);
        if (guest == 0.0) != (self.guest == 0.0) {
            self.curve = Curve::default();
        }
        self.curve.record(refaults, guest, memory);
        if refaults.count > 0.0 || guest != self.guest {
            self.forecaster = self.curve.forecaster(guest);
        }
        self.meter.record(work, seconds);

        let follow = |rate: &mut f64, count: f64| {
            mean::follow(rate, count / seconds, Seconds(seconds), RATE_TIME);
        };
        follow(
            &mut self.rates.faults,
            work.pool_faults.count + work.disk_faults.count,
        );
        follow(&mut self.rates.disk_faults, work.disk_faults.count);
        follow(&mut self.rates.writes, seen.written_pages);

        let events = work.pool_faults.count + work.disk_faults.count + seen.written_pages;
        self.quiet = if events > BUSY * seconds {
            0.0
        } else {
            self.quiet + seconds
        };

        let added = (holdings.pages - self.holdings.pages).clamp(0.0, seen.written_pages);
        let arrived = (added + work.disk_faults.count) * holdings.frames_per_page;
        self.growth = (arrived / seconds).max(self.growth * (-seconds).exp());

        let counts = refaults.written.counts().chain(refaults.reread.counts());
        let deep: f64 = counts
            .filter(|count| guest + count.0 > memory)
            .map(|count| count.1)
            .sum();
        // A large guest, or a slow one, would take minutes over a window.
        let thrashing = refaults.count - deep > THRASHING * seconds;
        let windows = (refaults.count / memory).max(if thrashing { seconds } else { 0.0 });
        // New pages have not proved cold.
        let old = 1.0 - added / holdings.pages.max(1.0);
        self.calm = (self.calm + windows) * (-deep / memory).exp() * old;
        (self.holdings, self.guest) = (holdings, guest);
    }

    /// Takes the guest's own part of some trips.
    pub(in crate::sizing) fn observe_in_guest(&mut self, trips: Timed) {
        self.meter.record_in_guest(trips);
    }

    pub fn costs(&self) -> Costs {
        self.meter.costs()
    }

    /// The pages that a pool of `frames` holds.
    fn pages_in(&self, frames: f64) -> f64 {
        let zones = (frames - self.holdings.overhead).max(0.0) * FILL;
        zones / self.holdings.frames_per_page.max(1e-3)
    }

    /// The size of pool from which the forecast is that nothing stored goes to disk.
    fn size_without_misses(&self) -> f64 {
        let zones = self.holdings.pages * self.holdings.frames_per_page;
        self.holdings.overhead + zones / REACH / FILL
    }

    fn headroom(&self) -> f64 {
        self.holdings.frames * HEADROOM
    }

    /// The frames that the spilled pages would take in the pool.
    fn spilled_frames(&self) -> f64 {
        self.holdings.spilled_pages * self.holdings.frames_per_page
    }

    /// The room that the pool should have beyond what it holds, so that it need not
    /// spill before it can be given more.
    fn slack(&self) -> f64 {
        self.headroom() + self.growth * LEAD
    }

    /// In the curve's own units, which only compare with each other.
    pub fn forecast(&self, guest: f64, pool: f64) -> Forecast {
        self.forecaster.forecast(guest, self.pages_in(pool) * REACH)
    }

    /// The share of recent faults that came from further back than `distance` pages.
    pub fn miss_ratio(&self, distance: f64) -> f64 {
        self.forecaster.misses(self.guest, distance)
            / self.forecast(self.guest, 0.0).faults.max(1e-9)
    }

    /// Disk faults in a second, at the present pace, with a pool of `pool` frames.
    pub fn disk_faults(&self, pool: f64) -> f64 {
        let forecast = self.forecast(self.guest, pool);
        self.rates.faults * forecast.disk_faults / forecast.faults.max(1e-9)
    }

    /// The size of pool for which a forecast is that of the present one.
    pub fn present_size(&self) -> f64 {
        self.holdings.frames / REACH / FILL
    }

    /// The cost of a split: the forecast's; that of spilling pages which the curve cannot
    /// speak for, as they have not been read yet; and half a trip for each page that the
    /// move would push out of the guest.
    pub fn cost(&self, guest: f64, pool: f64) -> f64 {
        let costs = self.costs();
        let prices = Prices {
            costs,
            unforeseen_disk: costs.disk,
        };
        self.cost_at(prices, guest, pool)
    }

    pub(in crate::sizing) fn cost_at(&self, prices: Prices, guest: f64, pool: f64) -> f64 {
        let forecast = self.forecast(guest, pool);
        let pushed = (self.guest - guest).max(0.0);
        let spilled = (self.holdings.pages + pushed - self.pages_in(pool - self.slack())).max(0.0);
        let doubt = DOUBT / (1.0 + self.calm);
        (prices.costs).of(forecast.faults + pushed / 2.0, forecast.disk_faults)
            + spilled * doubt * prices.unforeseen_disk
    }

    /// What a [`Self::cost`] comes to in each second, at the present pace.
    pub(in crate::sizing) fn each_second(&self, cost: f64) -> f64 {
        cost * self.rates.faults / self.forecast(self.guest, 0.0).faults.max(1.0)
    }

    /// The pages that would go to disk if the pool gave up `frames`.
    pub(in crate::sizing) fn displaced_by(&self, frames: f64) -> f64 {
        let in_pool = self.holdings.pages - self.holdings.spilled_pages;
        (frames / self.holdings.frames_per_page.max(1e-3)).min(in_pool)
    }

    /// The pages that a pool of `frames` would have room for beyond all that it must hold,
    /// with the rest of `budget` left to the guest. Negative if it is too small.
    pub(in crate::sizing) fn spare_pages(&self, budget: f64, frames: f64) -> f64 {
        let pushed = (self.guest.min(budget) - (budget - frames)).max(0.0);
        self.pages_in(frames) - self.holdings.pages - pushed
    }

    pub fn retention(&self, pool: f64) -> Retention {
        let forecast = self.forecast(self.guest, pool);
        // Enough turnover to shed a stale stable part in eight loops.
        let turnover = forecast.loop_share.map_or(1.0, |share| share / 8.0);
        let worthwhile = forecast.reread_hits > forecast.faults / 32.0;
        Retention {
            turnover,
            promotion: if worthwhile { turnover } else { 0.0 },
            refill: self.wants_refill(),
        }
    }

    /// A guest that waits for the disk, or one whose burst has outrun its balloon.
    pub(in crate::sizing) fn wants_refill(&self) -> bool {
        let burst = self.guest > 0.0 && self.rates.writes > BUSY;
        self.holdings.spilled_pages > 0.0 && (self.rates.disk_faults > BUSY || burst)
    }

    /// The frames that the pool could put to use at once.
    pub fn need(&self) -> f64 {
        let frames = self.holdings.frames;
        // The store refills only into the room past a sixteenth of its limit.
        let refill = self.headroom() + self.spilled_frames().min(frames / 8.0);
        frames + self.slack() + if self.wants_refill() { refill } else { 0.0 }
    }

    /// [`Self::need`] of a pool that does not spill as it nears its limit.
    pub(in crate::sizing) fn need_at_once(&self) -> f64 {
        let Holdings {
            pages,
            frames,
            frames_per_page,
            ..
        } = self.holdings;
        let unplaced = pages * frames_per_page - self.spilled_frames() - frames;
        self.need() - self.headroom() + unplaced.max(0.0)
    }

    /// [`Self::need`], with room for all that has been spilled.
    pub(in crate::sizing) fn need_without_spill(&self) -> f64 {
        self.need() + self.spilled_frames()
    }

    /// This pool's case for a part of the host's budget, between `min` and `max` frames.
    pub fn claim(&self, min: f64, max: f64) -> Claim {
        let frames = self.holdings.frames;
        let need = (self.size_without_misses().max(frames) + self.slack() + min)
            .min(max)
            .max(min);
        let disk = self.costs().disk.max(1e-6);
        let activity = (-self.quiet / CLAIM_FADES).exp();
        let saving = |pool: f64| {
            let hits = self.rates.faults - self.disk_faults(pool);
            let unproven = self.rates.writes * DOUBT * pool / need;
            // What it holds counts for a little, so that an idle pool stays if it can.
            let held = 1e-6 * pool.min(frames + self.headroom() + min);
            disk * ((hits + unproven) * activity + held)
        };
        let sizes = (0..=CLAIM_POINTS)
            .map(|step| min + (need - min) * f64::from(step) / f64::from(CLAIM_POINTS));
        Claim {
            min,
            max,
            // The rates would take twenty seconds to fall from a storm to nothing.
            is_busy: self.quiet < IDLE_AFTER,
            savings: sizes.map(|pool| (pool, saving(pool))).collect(),
        }
    }
}
