//! What a fault costs, as measured.

use crate::sizing::units::Seconds;

/// A guest's own work for a file page that it reads again, often by itself. An emulated guest
/// needs about this much.
pub const REREAD_WORK: Seconds = Seconds(200e-6);
/// Means cover about this many of the latest events.
const WINDOW: f64 = 2000.0;
/// An interval with fewer faults says little about the guest's pace.
const BUSY: f64 = 200.0;
/// If the guest does not tell, its part of a fault is taken to be at most this many times the host's.
const MOST_IN_GUEST: f64 = 3.0;

/// Some events, and the time that they took together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timed {
    pub count: f64,
    pub seconds: f64,
}

impl Timed {
    fn absorb(&mut self, later: Self) {
        let fade = (-later.count / WINDOW).exp();
        self.count = self.count * fade + later.count;
        self.seconds = self.seconds * fade + later.seconds;
    }

    fn mean(self) -> f64 {
        if self.count > 0.0 {
            self.seconds / self.count
        } else {
            0.0
        }
    }
}

/// The host's work for a guest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// Pages compressed and stored; perhaps a sample.
    pub stores: Timed,
    pub pool_faults: Timed,
    pub disk_faults: Timed,
}

/// In seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Costs {
    /// One page's trip out of the guest and back.
    pub fault: f64,
    /// What the disk adds to that.
    pub disk: f64,
}

impl Costs {
    pub fn of(self, faults: f64, disk_faults: f64) -> f64 {
        faults * self.fault + disk_faults * self.disk
    }
}

pub struct Meter {
    means: Work,
    /// The least time for each fault in any busy interval. The guest's own part fits in this.
    pace: f64,
    /// The guest's part of trips, as it has timed them.
    in_guest: Timed,
}

impl Meter {
    /// `disk` is a timed read, to go by until the guest has waited for some.
    pub fn new(disk: f64) -> Self {
        let disk_faults = Timed {
            count: 1.0,
            seconds: disk,
        };
        let means = Work {
            disk_faults,
            ..Work::default()
        };
        Self {
            means,
            pace: f64::INFINITY,
            in_guest: Timed::default(),
        }
    }

    pub fn record(&mut self, work: Work, seconds: f64) {
        self.means.stores.absorb(work.stores);
        self.means.pool_faults.absorb(work.pool_faults);
        self.means.disk_faults.absorb(work.disk_faults);
        if work.pool_faults.count >= BUSY && work.disk_faults.seconds < seconds / 2.0 {
            let faults = work.pool_faults.count + work.disk_faults.count;
            // It creeps up, in case the guest or the host has become slower.
            self.pace = (self.pace * 1.01).min((seconds - work.disk_faults.seconds) / faults);
        }
    }

    pub fn record_in_guest(&mut self, trips: Timed) {
        self.in_guest.absorb(trips);
    }

    pub fn costs(&self) -> Costs {
        let from_pool = self.means.pool_faults.mean();
        let host = self.means.stores.mean() + from_pool;
        let most = match self.in_guest.count >= BUSY {
            true => host + self.in_guest.mean(),
            false => host * (1.0 + MOST_IN_GUEST),
        };
        Costs {
            fault: self.pace.clamp(host, most),
            disk: (self.means.disk_faults.mean() - from_pool).max(0.0),
        }
    }
}

/// The target of least cost. A tie goes to the earlier one.
pub fn cheapest(targets: impl IntoIterator<Item = f64>, cost: impl Fn(f64) -> f64) -> Option<f64> {
    let priced = targets.into_iter().map(|target| (target, cost(target)));
    Some(priced.min_by(|a, b| a.1.total_cmp(&b.1))?.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn costs_follow_what_is_measured() {
        let timed = |count: f64, each: f64| Timed {
            count,
            seconds: count * each,
        };
        let mut meter = Meter::new(0.25);
        assert_eq!(
            meter.costs(),
            Costs {
                fault: 0.0,
                disk: 0.25
            }
        );
        let work = Work {
            stores: timed(100.0, 6e-6),
            pool_faults: timed(49_000.0, 4e-6),
            disk_faults: timed(1000.0, 104e-6),
        };
        (0..50).for_each(|_| meter.record(work, 1.104));
        let Costs { fault, disk } = meter.costs();
        assert!(
            (fault - 20e-6).abs() < 1e-7 && (disk - 100e-6).abs() < 1e-7,
            "{fault} {disk}"
        );
    }
}
