//! One VM's side of a step: from its sample to its claim, and from a grant to its plan.

use super::budget::{Budget, Denial, Situation};
use super::copies::{self, Sizes};
use super::guest::GuestPolicy;
use super::guest_cost::GuestCost;
use super::pacing::Pacing;
use super::stake::Stake;
use super::stalls::Stalls;
use crate::sizing::cache::CacheModel;
use crate::sizing::forecast::{Holdings, Model, Observation, Retention, Timed, Work};
use crate::sizing::limits::VmLimits;
use crate::sizing::observation::{
    Counters, GuestSample, Sample, StoreSample, Timings, VmObservation,
};
use crate::sizing::plan::{GuestPlan, Phase, VmPlan};
use crate::sizing::share::{Claim, Request};
use crate::sizing::units::{Frames, Seconds};
use crate::sizing::why::Why;
use crate::units::{ByteCount, MIN_TIER_SIZE};

/// A VM that has been quiet this long is sampled only this often.
pub const QUIET: Seconds = Seconds(1.0);
/// If its guest is known to be idle too, or cannot be resized, the pauses grow to this.
const LONGEST_PAUSE: Seconds = Seconds(8.0);
/// Rates are never worked out over less.
const SHORTEST: Seconds = Seconds(1e-3);
/// A smaller change of its allotment, as a share, waits for the next sample.
const CRUMB: f64 = 1.0 / 256.0;
/// Frames of zones for each frame of records in a pool near its limit, which tolerates
/// an eighth of dead space.
const MOST_WASTE: f64 = 1.125;
/// The share of its VM's budget from which a pool's size matters to the guest.
const DEAR_FROM: f64 = 1.0 / 16.0;
/// The share of all that a budget can give it, from which a pool is packed before idle time comes.
const NEAR_THE_END: f64 = 0.75;

/// A pool's part of what the host can give, metadata included.
#[derive(Clone, Copy)]
pub struct Grant {
    /// What it may have now, on its way to `target`.
    pub now: Frames,
    pub target: Frames,
    /// Why the host might have given less than was claimed.
    pub scarcity: Why,
    /// Beside that, for the cache; and an even share of what the host has for all caches.
    pub cache: Frames,
    pub cache_share: Frames,
}

pub struct VmPolicy {
    model: Model,
    cache: CacheModel,
    guest_policy: GuestPolicy,
    pacing: Pacing,
    guest_cost: GuestCost,
    stalls: Stalls,
    releases_reads: bool,
    /// These five are as of the last sample.
    cache_max: ByteCount,
    limits: VmLimits,
    slowdown: Option<f64>,
    budget: Option<Budget>,
    counters: Counters,
    /// Under a total budget: its part now, and as of the last sample.
    is_shared: bool,
    allotment: Option<Frames>,
    kept_allotment: Option<Frames>,
    sampled_at: Seconds,
    active_at: Seconds,
    may_doze: bool,
    reports: u64,
    /// The guest's size when it was last known.
    guest: Option<Frames>,
    guest_plan: GuestPlan,
    /// Why the pool has the size that the VM itself asks for.
    own_why: Why,
    claim: Claim,
    cache_claim: Claim,
    denial: Option<Denial>,
    /// For a pool of that limit. It holds until the next sample, and takes a forecast to work out.
    retention: Option<(ByteCount, Retention)>,
    committed: Frames,
    can_spill: bool,
}

impl VmPolicy {
    /// For a VM that has appeared since `then`.
    pub fn new(then: Seconds, seen: &VmObservation) -> Self {
        let spill = seen.sample.as_ref().and_then(|sample| sample.store.spill);
        Self {
            model: Model::new(spill.unwrap_or_default().read_time.0),
            cache: CacheModel::default(),
            cache_max: seen.cache_max,
            cache_claim: Claim::default(),
            guest_policy: GuestPolicy::default(),
            pacing: Pacing::default(),
            guest_cost: GuestCost::default(),
            stalls: Stalls::default(),
            releases_reads: true,
            limits: seen.limits,
            slowdown: seen.slowdown,
            budget: None,
            counters: Counters::default(),
            is_shared: false,
            allotment: None,
            kept_allotment: None,
            sampled_at: then,
            active_at: then,
            may_doze: false,
            reports: 0,
            guest: None,
            guest_plan: GuestPlan::default(),
            own_why: Why::Demand,
            claim: Claim::default(),
            denial: None,
            retention: None,
            committed: Frames::ZERO,
            can_spill: true,
        }
    }

    pub fn model(&self) -> &Model {
        &self.model
    }

    pub fn held(&self) -> Frames {
        Frames(self.model.holdings.frames)
    }

    /// What the pool holds, or may take at any moment.
    pub fn committed(&self) -> Frames {
        self.committed
    }

    pub fn has_cache(&self) -> bool {
        self.cache.exists()
    }

    pub fn cache_held(&self) -> Frames {
        self.cache.held()
    }

    /// What the pool must have before any cache gets RAM.
    pub fn need(&self) -> Frames {
        let priced = self.claim.savings.last().map_or(0.0, |point| point.0);
        self.usable().max(Frames(priced)).max(self.minimum())
    }

    fn usable(&self) -> Frames {
        Frames(self.claim.max).min(Frames(self.model.need()) + MIN_TIER_SIZE.into())
    }

    pub fn cache_request(&self) -> Request<'_> {
        Request {
            claim: &self.cache_claim,
            floor: 0.0,
            least_saving: 0.0,
        }
    }

    pub fn minimum(&self) -> Frames {
        Frames(self.claim.min)
    }

    /// What the pool counts with when the host's RAM is added up. One that cannot spill
    /// keeps its room, so that is not taken from the others.
    pub fn counted(&self) -> Frames {
        match self.can_spill {
            true => self.held(),
            false => self.held().max(self.minimum()),
        }
    }

    fn overhead(&self) -> Frames {
        Frames(self.model.holdings.overhead)
    }

    pub fn set_shared(&mut self, is_shared: bool) {
        self.is_shared = is_shared;
        self.allotment.take_if(|_| !is_shared);
    }

    /// `None` until it has been sampled under a total budget.
    pub fn stake(&self) -> Option<(&Stake, Option<Frames>)> {
        Some((self.guest_policy.stake.as_ref()?, self.allotment))
    }

    pub fn allot(&mut self, allotment: Frames) {
        self.allotment = Some(allotment);
    }

    /// Whether its allotment has changed, as far as that is under `most`.
    fn is_reallotted_under(&self, most: Frames) -> bool {
        match [self.allotment, self.kept_allotment].map(|frames| Some(frames?.min(most))) {
            [Some(now), Some(kept)] => (now - kept).0.abs() > kept.0 * CRUMB,
            [now, kept] => now != kept || self.is_shared,
        }
    }

    /// Room that it has no use for comes and goes with the host's free memory, and must not wake it.
    fn is_reallotted(&self) -> bool {
        let stake = self.guest_policy.stake.as_ref();
        self.is_reallotted_under(stake.map_or(Frames::UNLIMITED, Stake::enough))
    }

    fn has_changed(&self, seen: &VmObservation) -> bool {
        self.is_reallotted()
            || (seen.counters, seen.limits, seen.slowdown, seen.cache_max)
                != (self.counters, self.limits, self.slowdown, self.cache_max)
    }

    /// When it last did anything, or had something to do.
    pub fn active_at(&self) -> Seconds {
        match self.is_reallotted() {
            true => self.sampled_at + QUIET,
            false => self.active_at,
        }
    }

    pub fn wants_sample(&self, now: Seconds, seen: &VmObservation) -> bool {
        let (quiet, unsampled) = (now - self.active_at, now - self.sampled_at);
        let is_still =
            seen.reports == self.reports && self.stalls.is_still(seen.cpu_time, unsampled);
        let pause = match self.may_doze && is_still {
            true => (self.sampled_at - self.active_at)
                .min(LONGEST_PAUSE)
                .max(QUIET),
            false => QUIET,
        };
        let is_due = quiet <= QUIET || unsampled >= pause;
        is_due || self.has_changed(seen) || self.is_reallotted_under(Frames::UNLIMITED)
    }

    /// Learns from a sample, if there is one, and renews the claim.
    pub fn observe(&mut self, now: Seconds, seen: &VmObservation) {
        let Some(sample) = &seen.sample else {
            // What was to be done has been.
            (self.guest_plan.balloon, self.guest_plan.notice) = (None, None);
            return;
        };
        let since_last = (now - self.sampled_at).max(SHORTEST);
        let (guest, held) = (self.guest_size(sample.guest), sample.store.held.into());
        if self.has_changed(seen) || guest != self.guest || self.held() != held {
            self.active_at = now;
        }
        if let Some(cache) = &sample.cache {
            if self.cache.held() != cache.held.into() {
                self.active_at = now;
            }
            self.cache.observe(cache, seen.cache_max, since_last);
        }
        self.cache_max = seen.cache_max;
        (self.kept_allotment, self.retention) = (self.allotment, None);
        self.budget = (self.guest_policy).budget(&seen.limits, sample, self.allotment);
        self.model.observe(&Observation {
            seconds: since_last.0,
            refaults: &sample.refaults,
            work: work_between(&self.counters, &seen.counters),
            written_pages: (seen.counters.written_pages).saturating_sub(self.counters.written_pages)
                as f64,
            holdings: holdings(&sample.store),
            memory: (guest.zip(self.budget)).map(|(guest, budget)| (guest.0, budget.whole.0)),
        });
        (self.limits, self.slowdown, self.counters) = (seen.limits, seen.slowdown, seen.counters);
        (self.sampled_at, self.guest, self.reports) = (now, guest, seen.reports);
        self.committed = held.max(self.overhead() + sample.store.limit.into());
        if let Some(trips) = self.guest_cost.trips(sample.guest.times, &seen.counters) {
            self.model.observe_in_guest(trips);
        }
        let costs = self.model.costs();
        self.stalls.spare = self.guest_plan.spare.into();
        (self.stalls).observe(
            (now, since_last),
            (&seen.counters, seen.cpu_time),
            &sample.guest,
            costs,
        );
        self.may_doze = !sample.guest.has_monitor || (guest.is_some() && self.stalls.is_idle());
        self.pacing.observe(now, &sample.store);
        self.renew_claim(since_last, sample);
        self.review_copies(sample);
    }

    fn review_copies(&mut self, sample: &Sample) {
        let Some(ram) = self.guest.or(sample.guest.total.map(Frames::from)) else {
            return;
        };
        let floor = self.budget.map(|budget| budget.guest_min);
        let sizes = Sizes {
            anon: ram.min(sample.guest.anon.map_or(ram, Frames::from)).0,
            guest: (self.guest.zip(floor)).map(|(guest, floor)| (guest.0, floor.0)),
            pool: self.committed.0,
        };
        self.releases_reads = copies::should_release(&self.model, &sizes, self.releases_reads);
    }

    /// A guest keeps its last known size while it is connected and its monitor is not.
    fn guest_size(&self, guest: GuestSample) -> Option<Frames> {
        match guest.balloon {
            Some(balloon) => Some(Frames::from(balloon.guest).max(Frames(1.0))),
            None => (self.guest).filter(|_| guest.has_monitor && guest.is_connected),
        }
    }

    fn renew_claim(&mut self, since_last: Seconds, sample: &Sample) {
        let spill = sample.store.spill;
        let pool_min = self.overhead() + self.limits.assured(spill.is_some()).into();
        let pool_max = self.overhead() + self.limits.pool_max.into();
        let wish = self.guest_policy.wish(&Situation {
            now: self.sampled_at,
            since_last,
            sample,
            model: &self.model,
            cache: &self.cache,
            stalls: &self.stalls,
            guest: self.guest,
            denial: self.denial,
            limits: self.limits,
            slowdown: self.slowdown,
            is_shared: self.is_shared,
            allotment: self.allotment,
            budget: self.budget,
            pool_min,
            pool_max,
        });
        // What cannot be spilled cannot be promised to another pool.
        let min = match spill.is_some_and(|spill| spill.is_failing) {
            true => pool_min.max(self.held().min(wish.pool)),
            false => pool_min,
        };
        self.claim = self.model.claim(min.0, wish.pool.max(min).0);
        self.cache_claim = self.cache.claim(wish.cache);
        self.can_spill = spill.is_some_and(|spill| !spill.is_failing);
        if wish.guest.phase == Some(Phase::Taking) {
            self.active_at = self.sampled_at;
        }
        (self.own_why, self.guest_plan) = (wish.why, wish.guest);
    }

    /// If minimums `must_yield`, a pool that can spill is sure only of the smallest size there is.
    pub fn request(&self, must_yield: bool) -> Request<'_> {
        let smallest = self.overhead() + MIN_TIER_SIZE.into();
        let floor = match must_yield && self.can_spill {
            true => smallest.min(self.minimum()),
            false => self.minimum(),
        };
        Request {
            claim: &self.claim,
            floor: floor.0,
            least_saving: 0.0,
        }
    }

    pub fn accept(&mut self, now: Seconds, grant: Grant) -> VmPlan {
        if grant.now < self.held() {
            self.active_at = now;
        }
        let pool_limit = (grant.now - self.overhead()).bytes().max(MIN_TIER_SIZE);
        let whole_zones = ByteCount::of_zones(pool_limit.zones());
        self.committed = self.committed.max(self.overhead() + whole_zones.into());

        self.denial = (grant.target + Frames(1.0) < self.usable()).then_some(Denial {
            granted: grant.target,
            why: grant.scarcity,
        });
        let why = self.denial.map_or(self.own_why, |denial| denial.why);
        let retention = match self.retention {
            Some((limit, retention)) if limit == whole_zones => retention,
            _ => self.model.retention(grant.now.0),
        };
        self.retention = Some((whole_zones, retention));
        let cache_will_yield = self.denial.is_none() && self.cache.has_blocks();
        let will_rise = (why == Why::Demand || cache_will_yield)
            && pool_limit.zones() < self.limits.pool_max.zones();
        let is_near_the_end = (self.budget)
            .is_some_and(|budget| self.held() > (budget.whole - budget.guest_min) * NEAR_THE_END);
        let ceiling =
            (self.budget).map_or(Frames::UNLIMITED, |budget| budget.whole - budget.guest_min);
        VmPlan {
            cache: self
                .cache
                .plan(grant.cache, ceiling.min(grant.cache_share.max(grant.cache))),
            pool_limit: whole_zones,
            is_limit_soft: will_rise && !is_near_the_end,
            defers_spilling: will_rise && grant.now >= self.held() && self.pacing.may_wait(),
            is_ram_dear: (self.budget).is_some_and(|budget| self.held() > budget.whole * DEAR_FROM),
            releases_reads: self.releases_reads,
            is_dozing: self.may_doze && now - self.active_at > LONGEST_PAUSE,
            pool_target: grant.target.bytes(),
            why,
            retention,
            is_looping: retention.turnover < 1.0,
            guest: self.guest_plan,
        }
    }
}

fn work_between(earlier: &Counters, later: &Counters) -> Work {
    let between = |earlier: Timings, later: Timings| Timed {
        count: later.count.saturating_sub(earlier.count) as f64,
        seconds: (later.time - earlier.time).0,
    };
    Work {
        stores: between(earlier.stores, later.stores),
        pool_faults: between(earlier.pool_faults, later.pool_faults),
        disk_faults: between(earlier.disk_faults, later.disk_faults),
    }
}

fn holdings(store: &StoreSample) -> Holdings {
    let spill = store.spill.unwrap_or_default();
    let [held, zones, live, spilled] =
        [store.held, store.zones, store.records, spill.records].map(|bytes| Frames::from(bytes).0);
    let waste = (zones / live.max(1.0)).clamp(1.0, MOST_WASTE);
    Holdings {
        pages: store.stored_pages as f64,
        spilled_pages: spill.pages as f64,
        frames: held,
        overhead: (held - zones).max(0.0),
        frames_per_page: (live + spilled) * waste / store.stored_pages.max(1) as f64,
    }
}
