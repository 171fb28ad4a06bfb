//! The time that a guest loses for want of RAM.
//!
//! Faults are counted by the host, and known at once. A guest's own times come a second
//! later, and add what the host cannot see.

mod file_reads;

use self::file_reads::FileReads;
use crate::sizing::forecast::Costs;
use crate::sizing::mean::Rate;
use crate::sizing::observation::{Counters, GuestSample, GuestTimes};
use crate::sizing::units::{Frames, Seconds};

/// The most that a file page may have taken to read again, when stalls are not all of one cause.
const SLOW_READ: Seconds = Seconds(10e-3);
/// The least that a fault counts for in a guest that does not time its stalls.
const UNTIMED: Seconds = Seconds(200e-6);
/// Such a guest's part of a trip is a guess, so the trip counts this many times.
const MISTRUST: f64 = 2.0;
/// A guest makes room for the balloon, and reports that, within this time.
const PUSH_ECHO: Seconds = Seconds(2.5);
/// It does so in batches, so it can be behind or ahead by these shares of its RAM.
const MOST_BEHIND: f64 = 1.0 / 16.0;
const MOST_AHEAD: f64 = 1.0 / 32.0;
/// The most CPU time that a page takes to go into the balloon, or to make room for that.
/// An emulated guest needs about this much.
const PUSH_WORK: Seconds = Seconds(50e-6);
/// Shares of a CPU that a VM uses for anything else. Up to the first it is idle, and making room
/// for the balloon is in nobody's way. From the second, all of that time counts as lost.
const IDLE: f64 = 0.05;
const BUSY: f64 = 0.15;
/// The means of [`Stalls`] cover about this long.
const RECENT: Seconds = Seconds(1.0);
const SHOWN: Seconds = Seconds(30.0);

/// Since the last sample.
#[derive(Clone, Copy, Default)]
pub struct Loss {
    /// Because the guest needed pages that it did not have, or room for them.
    pub needing: Seconds,
    /// To making room for the balloon.
    pub yielding: Seconds,
    /// The pages that it moved for its own needs.
    pub pages: Frames,
    /// Those of them that it read from the device, and what they most likely cost it.
    pub faults: f64,
    pub faulting: Seconds,
}

#[derive(Default)]
pub struct Stalls {
    pub last: Loss,
    /// The share of time lost to its needs, and the pages moved for them.
    pub needing: Rate,
    pub pages: Rate,
    /// The part of `needing` that is not faults on the device.
    pub unforeseen: Rate,
    /// The share of time lost in all.
    pub slowdown: Rate,
    pub is_timed: bool,
    /// What the guest has been asked to keep free.
    pub spare: Frames,
    /// The share of a CPU that it uses for its own ends.
    pub work: Rate,
    cpu_time: Option<Seconds>,
    file_reads: FileReads,
    before: Option<(Counters, GuestSample)>,
    /// A report, when it came, and what has been counted by the host since.
    report: Option<(GuestTimes, Seconds, Seconds)>,
    /// Pages that the balloon has taken and the guest may yet write. Negative if it is ahead.
    pushed: Frames,
    pushed_at: Option<Seconds>,
}

impl Stalls {
    pub fn observe(
        &mut self,
        (now, elapsed): (Seconds, Seconds),
        (counters, cpu_time): (&Counters, Option<Seconds>),
        guest: &GuestSample,
        costs: Costs,
    ) {
        let cpu_times = std::mem::replace(&mut self.cpu_time, cpu_time).zip(cpu_time);
        let Some((earlier, was)) = self.before.replace((*counters, *guest)) else {
            return;
        };
        self.is_timed = guest.times.is_some_and(|times| times.stalled.0 > 0.0);
        let trip = match self.is_timed {
            true => Seconds(costs.fault),
            false => Seconds(costs.fault * MISTRUST).max(UNTIMED),
        };
        let disk_faults = added(earlier.disk_faults.count, counters.disk_faults.count);
        let faults = added(earlier.pool_faults.count, counters.pool_faults.count) + disk_faults;
        let written = Frames(added(earlier.written_pages, counters.written_pages));
        let taken = (was.balloon.zip(guest.balloon)).map_or(Frames::ZERO, |(was, balloon)| {
            Frames::from(was.guest) - balloon.guest.into()
        });
        let for_balloon = self.explain(written, taken, now, guest);
        let work = match cpu_times {
            Some((earlier, later)) => later - earlier - PUSH_WORK * (taken.0.abs() + for_balloon.0),
            None => elapsed,
        };
        self.work.follow(work.0, elapsed, RECENT);
        self.work.0 = self.work.0.clamp(0.0, 1.0);
        // A write that makes room for a fault is a part of its trip.
        let for_growth = ((written - for_balloon).0 - faults).max(0.0);
        let (file_pages, file_time) = self.file_reads.observe(elapsed, &was, guest);

        let faulting = trip * faults + Seconds(costs.disk) * disk_faults;
        let mut loss = Loss {
            needing: faulting + trip * (for_growth / 2.0) + file_time,
            yielding: Seconds::default(),
            pages: Frames(faults + for_growth + file_pages),
            faults,
            faulting: Seconds(costs.of(faults, disk_faults)),
        };
        match guest.times.filter(|_| self.is_timed) {
            Some(times) => self.add_reported(&mut loss, times, file_pages, now),
            None => loss.yielding = PUSH_WORK * for_balloon.0,
        }
        loss.yielding = loss.yielding * ((self.work.0 - IDLE) / (BUSY - IDLE)).clamp(0.0, 1.0);
        // No guest loses more than all of its time, whatever it says.
        loss.needing = loss.needing.min(elapsed.max(RECENT));
        self.needing.follow(loss.needing.0, elapsed, RECENT);
        self.pages.follow(loss.pages.0, elapsed, RECENT);
        (self.unforeseen).follow((loss.needing - faulting).0.max(0.0), elapsed, RECENT);
        (self.slowdown).follow((loss.needing + loss.yielding).0, elapsed, SHOWN);
        self.last = loss;
    }

    /// Whether its VMM has been idle, or out of sight, ever since the last sample.
    pub fn is_still(&self, cpu_time: Option<Seconds>, elapsed: Seconds) -> bool {
        match (self.cpu_time, cpu_time) {
            (Some(earlier), Some(later)) => later - earlier < elapsed * IDLE,
            (earlier, later) => earlier == later,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.work.0 <= IDLE && self.last.pages == Frames::ZERO
    }

    /// How many of the `written` pages made room for the balloon.
    fn explain(
        &mut self,
        written: Frames,
        taken: Frames,
        now: Seconds,
        guest: &GuestSample,
    ) -> Frames {
        let ram = guest
            .balloon
            .map_or(Frames::ZERO, |balloon| balloon.ram.into());
        if taken > Frames::ZERO || self.spare > Frames::ZERO {
            self.pushed_at = Some(now);
        }
        if !self.is_pushing(now) {
            self.pushed = Frames::ZERO;
            return Frames::ZERO;
        }
        self.pushed = self.pushed.min(ram * MOST_BEHIND) + taken;
        let explained = written
            .min(self.pushed + ram * MOST_AHEAD + self.spare)
            .max(Frames::ZERO);
        self.pushed = self.pushed - explained;
        explained
    }

    fn is_pushing(&self, now: Seconds) -> bool {
        self.pushed_at.is_some_and(|at| now - at < PUSH_ECHO)
    }

    /// Adds what a new report tells of, beyond what was counted since the last.
    fn add_reported(&mut self, loss: &mut Loss, times: GuestTimes, refaults: f64, now: Seconds) {
        let (earlier, then, counted) = self.report.get_or_insert((times, now, Seconds(0.0)));
        *counted = *counted + loss.needing;
        if *earlier == times {
            // An old count must not hide a later stall.
            *counted = counted.min(Seconds(self.needing.0 * 2.0) + loss.needing);
            return;
        }
        // They all fall at a reboot.
        let waited = times.waited - earlier.waited;
        let lost = (times.stalled - earlier.stalled)
            .max(waited)
            .min((now - *then).max(RECENT));
        let counted = *counted;
        let own = match self.is_pushing(now) {
            true => lost.min(waited + SLOW_READ * refaults),
            false => lost,
        };
        loss.needing = loss.needing + (own - counted).max(Seconds(0.0));
        loss.yielding = (lost - own.max(counted)).max(Seconds(0.0));
        self.report = Some((times, now, Seconds(0.0)));
    }
}

/// Nothing if the count has fallen, as at a reboot.
fn added(earlier: u64, later: u64) -> f64 {
    later.saturating_sub(earlier) as f64
}
