//! The store's units, each with a type of its own.

use std::time::Duration;

pub use crate::units::{ByteCount, MIN_TIER_SIZE, ZONE_SIZE};

/// Records start at multiples of this.
pub const ALIGN: usize = 8;
/// The length of a deep record is a multiple of this.
pub const DEEP_ALIGN: usize = 128;
/// In the spill, a record is this much longer.
pub const ENVELOPE: usize = 24;
/// What a slot table entry can address, in the pool and in the spill each.
pub const MAX_TIER_SIZE: ByteCount = ByteCount(1 << 40);
/// Slot numbers have 32 bits, and one past the last must fit.
pub const MAX_CAPACITY: ByteCount = ByteCount(1 << 43);

/// A page's place on the device.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Slot(pub u32);

/// A zone of the pool, or a segment of the spill.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct ZoneId(pub u32);

impl ZoneId {
    pub fn containing(address: u64) -> Self {
        Self((address / ZONE_SIZE as u64) as u32)
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn address(self) -> u64 {
        u64::from(self.0) * ZONE_SIZE as u64
    }
}

/// When records were written: microseconds on a clock that outlives the process.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Birth(pub u64);

impl Birth {
    pub fn now() -> Self {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
        Self(now.tv_sec as u64 * 1_000_000 + now.tv_nsec as u64 / 1000)
    }

    pub fn age(self, now: Self) -> Duration {
        Duration::from_micros(now.0.saturating_sub(self.0))
    }
}
