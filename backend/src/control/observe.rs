//! A VM's counts and sizes, in the policy's units.

use crate::codec::PAGE_SIZE;
use crate::device::{Device, Traffic};
use crate::sizing::{Holdings, Timed, Work};
use crate::store::{ByteCount, Stats, Tier};

pub const FRAME: f64 = PAGE_SIZE as f64;

pub fn frames(bytes: ByteCount) -> f64 {
    bytes.0 as f64 / FRAME
}

pub fn bytes(frames: f64) -> ByteCount {
    ByteCount::of_pages(frames.round().min(f64::from(u32::MAX) * 1024.0) as u64)
}

/// Counts since the process started, each with its nanoseconds.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Totals {
    pub written: u64,
    timed: [(u64, u64); 3],
}

impl Totals {
    pub fn of(device: &Device) -> Self {
        let faults = |tiers: &[Tier]| {
            let times = Traffic::fault_times(&device.traffic, tiers);
            (times.count(), times.sum.get())
        };
        Self {
            written: device
                .traffic
                .iter()
                .map(|worker| worker.record_sizes.count())
                .sum(),
            timed: [
                device.store.timed_writes(),
                faults(&[Tier::Filled, Tier::Pool]),
                faults(&[Tier::Spill]),
            ],
        }
    }

    pub fn work_since(&self, before: &Self) -> Work {
        let [stores, pool_faults, disk_faults] = [0, 1, 2].map(|index| Timed {
            count: (self.timed[index].0 - before.timed[index].0) as f64,
            seconds: (self.timed[index].1 - before.timed[index].1) as f64 / 1e9,
        });
        Work {
            stores,
            pool_faults,
            disk_faults,
        }
    }
}

pub fn holdings(stats: &Stats) -> Holdings {
    let usage = stats.usage;
    let (held, zones) = (
        frames(stats.pool_bytes),
        frames(ByteCount::of_zones(stats.zones)),
    );
    let live = frames(ByteCount(usage.bytes(Tier::Pool)));
    let records = live + frames(ByteCount(usage.bytes(Tier::Spill)));
    // A pool near its cap tolerates an eighth of dead space.
    let waste = (zones / live.max(1.0)).clamp(1.0, 1.125);
    Holdings {
        pages: usage.stored_pages() as f64,
        spilled_pages: usage.pages(Tier::Spill) as f64,
        frames: held,
        overhead: (held - zones).max(0.0),
        frames_per_page: records * waste / usage.stored_pages().max(1) as f64,
    }
}
