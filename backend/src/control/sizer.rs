//! One VM's side of the sizing policy: it gathers what the policy observes, and
//! carries out its plan.

use std::time::{Duration, Instant};

use super::decision::{Decision, Why};
use super::observe::{Totals, bytes, frames, holdings};
use super::qemu::{Balloon, Reading};
use super::settings::VmSettings;
use super::symptoms::Symptoms;
use crate::device::Device;
use crate::sizing::{
    self, Claim, Costs, Holdings, Limits, Model, Observation, Rates, Refaults, Split,
};
use crate::store::{ByteCount, MIN_TIER_SIZE};

/// A VM that has been quiet this long is looked at only this often.
const QUIET: Duration = Duration::from_secs(1);
/// The share of the swap's capacity that the balloon leaves free.
const SWAP_MARGIN: f64 = 1.0 / 16.0;
/// The share by which a budget may be passed and still count as met.
const TOLERANCE: f64 = 0.02;
/// How long a budget is unmet before that is logged.
const GRACE: Duration = Duration::from_secs(15);

/// The what-if figures, in events a second.
pub struct Outlook {
    pub costs: Costs,
    pub rates: Rates,
    /// The share of faults that come from further back than each distance.
    pub curve: Vec<(ByteCount, f64)>,
    /// Disk faults with the pool at each multiple of its present size.
    pub disk_faults: Vec<(f64, f64)>,
}

pub struct Sizer {
    pub balloon: Option<Balloon>,
    pub decision: Decision,
    /// The pool's case, as of the last look.
    pub claim: Claim,
    /// Frames that the pool holds, and that it holds or may take at any moment.
    pub held: f64,
    pub committed: f64,
    pub can_spill: bool,
    model: Model,
    split: Split,
    symptoms: Symptoms,
    refaults: Refaults,
    totals: Totals,
    looked_at: Instant,
    active_at: Instant,
    /// The guest's frames when they were last known.
    guest: Option<f64>,
    /// What the host could give, if that was less than the pool could use, and why.
    denied: Option<(f64, Why)>,
    /// Why the pool has the size that the VM itself asks for.
    own_why: Why,
    unmet_since: Option<(Instant, bool)>,
}

impl Sizer {
    /// `disk` is the time of one read of the spill.
    pub fn new(disk: Duration) -> Self {
        let now = Instant::now();
        Self {
            balloon: None,
            decision: Decision::default(),
            claim: Claim::default(),
            held: 0.0,
            committed: 0.0,
            can_spill: true,
            model: Model::new(disk.as_secs_f64()),
            split: Split::default(),
            symptoms: Symptoms::default(),
            refaults: Refaults::default(),
            totals: Totals::default(),
            looked_at: now,
            active_at: now,
            guest: None,
            denied: None,
            own_why: Why::Demand,
            unmet_since: None,
        }
    }

    /// Makes the next [`Self::look`] count.
    pub fn wake(&mut self) {
        self.active_at = Instant::now();
    }

    /// Observes the VM, moves its balloon, and renews its claim.
    pub fn look(&mut self, device: &Device, settings: &VmSettings) {
        let totals = Totals::of(device);
        if totals != self.totals {
            self.wake();
        } else if self.active_at.elapsed() > QUIET && self.looked_at.elapsed() < QUIET {
            return;
        }
        let seconds = std::mem::replace(&mut self.looked_at, Instant::now())
            .elapsed()
            .as_secs_f64()
            .max(1e-3);
        let reading = self.balloon.as_ref().map(Balloon::reading);
        let guest = match &reading {
            Some(Ok(reading)) => Some(frames(ByteCount(reading.guest)).max(1.0)),
            _ => self
                .guest
                .filter(|_| reading.is_some() && device.is_connected()),
        };
        let stats = device.store.stats();
        let holdings = holdings(&stats);
        if std::mem::replace(&mut self.guest, guest) != guest || holdings.frames != self.held {
            self.wake();
        }
        device.store.take_refaults(&mut self.refaults, &stats);
        let before = std::mem::replace(&mut self.totals, totals);
        self.model.observe(&Observation {
            seconds,
            refaults: &self.refaults,
            work: totals.work_since(&before),
            written_pages: (totals.written - before.written) as f64,
            holdings,
            memory: guest.zip(settings.limits.budget.map(frames)),
        });
        self.held = holdings.frames;
        self.committed = self.held.max(holdings.overhead + frames(stats.pool_limit));

        let min = holdings.overhead + frames(settings.assured());
        let mut max = holdings.overhead + frames(settings.limits.pool_max);
        (self.decision.guest_target, self.decision.budget_met) = (None, None);
        let everything = self.model.need() + holdings.spilled_pages * holdings.frames_per_page;
        self.own_why = if everything > max {
            Why::Limit
        } else {
            Why::Demand
        };
        if let Some(budget) = settings.limits.budget {
            let limits = Limits {
                budget: frames(budget),
                guest_min: frames(settings.limits.floor(budget)),
                swap_floor: 0.0,
                pool_min: min,
                pool_max: max,
            };
            max = match &reading {
                Some(Ok(reading)) => self.divide((device, settings), limits, *reading, seconds),
                _ => self.hold(limits),
            };
            self.judge(settings.name(), limits.budget);
        } else if let Some(balloon) = &self.balloon {
            balloon.release();
            self.split = Split::default();
        }
        self.decision.guest =
            reading.map(|reading| reading.map(|reading| ByteCount(reading.guest)));
        // What cannot be spilled cannot be promised to another pool.
        let min = if stats.spill_is_failing {
            min.max(self.held.min(max))
        } else {
            min
        };
        self.claim = self.model.claim(min, max.max(min));
        self.can_spill = settings.store.spill.is_some() && !stats.spill_is_failing;
    }

    /// Moves the balloon a step, and returns the frames that this leaves the pool.
    fn divide(
        &mut self,
        (device, settings): (&Device, &VmSettings),
        mut limits: Limits,
        reading: Reading,
        seconds: f64,
    ) -> f64 {
        let (guest, ram) = (
            frames(ByteCount(reading.guest)),
            frames(ByteCount(reading.ram)),
        );
        let Holdings {
            pages: stored,
            frames_per_page,
            ..
        } = self.model.holdings;
        let spill = settings
            .store
            .spill
            .as_ref()
            .map_or(0.0, |spill| frames(spill.max));
        let room = spill + limits.pool_max.min(limits.budget - limits.guest_min);
        let capacity = frames(device.store.capacity()).min(room / frames_per_page.max(1e-3));
        // A guest that swaps on the device has at least its header there.
        limits.swap_floor = if self.symptoms.swap_is_full(device) || stored == 0.0 {
            ram
        } else {
            (ram - capacity)
                .max(guest - (capacity * (1.0 - SWAP_MARGIN) - stored))
                .min(ram)
        };
        // The guest is not squeezed for frames that the host would not give the pool.
        if let Some((granted, _)) = self.denied {
            limits.pool_max = limits.pool_max.min(granted + limits.budget / 32.0);
        }
        let (pressure, killed) =
            self.symptoms
                .report_pressure(device, reading, self.model.rates.disk_faults);
        let plan = self.split.step(
            &self.model,
            &limits,
            sizing::Balloon {
                guest,
                ram,
                pressure,
                killed,
            },
            seconds,
        );
        self.own_why = plan.reason.into();
        self.decision.guest_target = Some(bytes(plan.guest_target));
        // What a pool frees for a host in need is not for the guest to take.
        let is_spare = self
            .denied
            .is_none_or(|denied| denied.1 != Why::HostPressure);
        if let Some(balloon) = &self.balloon {
            balloon.ask(
                bytes(if is_spare {
                    plan.guest
                } else {
                    plan.guest.min(guest.max(plan.guest_need))
                })
                .0
                .max(1),
            );
        }
        plan.pool
    }

    /// Without a balloon, the pool keeps to a budget that holds. If none does, it works
    /// within the most that it would ever be given.
    fn hold(&mut self, limits: Limits) -> f64 {
        self.own_why = Why::NoBalloon;
        let guest = self.guest.filter(|guest| *guest < limits.budget);
        limits
            .pool_max
            .min(limits.budget - guest.unwrap_or(0.0).max(limits.guest_min))
    }

    fn judge(&mut self, name: &str, budget: f64) {
        let is_met = self
            .guest
            .is_some_and(|guest| guest + self.held <= budget * (1.0 + TOLERANCE));
        self.decision.budget_met = Some(is_met);
        if is_met || self.model.holdings.pages == 0.0 && self.guest.is_none() {
            if self.unmet_since.take().is_some_and(|unmet| unmet.1) && is_met {
                log::info!("{name}: the budget is met");
            }
            return;
        }
        let (since, is_logged) = self.unmet_since.get_or_insert((Instant::now(), false));
        if since.elapsed() > GRACE && !std::mem::replace(is_logged, true) {
            log::warn!(
                "{name}: the budget of {} is not met: {}",
                bytes(budget),
                self.own_why.words()
            );
        }
    }

    /// Caps the pool at `now`, on its way to `target`. `scarcity` is why the host might
    /// have given less than was claimed.
    pub fn grant(
        &mut self,
        (device, pool_max): (&Device, ByteCount),
        (now, target): (f64, f64),
        scarcity: Why,
    ) {
        let overhead = self.model.holdings.overhead;
        let zones = bytes((now - overhead).max(0.0)).max(MIN_TIER_SIZE);
        if now < self.held {
            self.wake();
        }
        self.committed = self
            .committed
            .max(overhead + frames(ByteCount::of_zones(zones.zones())));
        let retention = self.model.retention(now);
        device.store.set_retention(retention);
        let is_denied = target + 1.0
            < self
                .claim
                .max
                .min(self.model.need() + frames(MIN_TIER_SIZE));
        self.denied = is_denied.then_some((target, scarcity));
        self.decision.why = if is_denied { scarcity } else { self.own_why };
        // A cap that only waits for the balloon or for the next step is no reason to hurry.
        let is_soft = self.decision.why == Why::Demand && zones.zones() < pool_max.zones();
        device.store.set_pool_max(zones, is_soft);
        self.decision.pool_target = bytes(target);
        self.decision.looping = retention.turnover < 1.0;
    }

    /// The least that the pool can be given, whatever its minimum.
    pub fn least(&self) -> f64 {
        self.model.holdings.overhead + frames(MIN_TIER_SIZE)
    }

    pub fn outlook(&self, capacity: ByteCount) -> Outlook {
        let distances = (0..).map(|power| ByteCount(1 << (20 + 2 * power)));
        Outlook {
            costs: self.model.costs(),
            rates: self.model.rates,
            curve: (distances.take_while(|distance| *distance <= capacity))
                .map(|distance| (distance, self.model.miss_ratio(frames(distance))))
                .collect(),
            disk_faults: [0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 4.0]
                .map(|scale| {
                    (
                        scale,
                        self.model.disk_faults(self.model.present_size() * scale),
                    )
                })
                .into(),
        }
    }
}
