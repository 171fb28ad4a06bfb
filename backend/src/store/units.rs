//! The store's units, each with a type of its own.

use std::fmt;
use std::time::Duration;

use crate::codec::PAGE_SIZE;

/// The size of a zone, and of a spill segment. Small enough that the few
/// part-filled zones cost little, large enough to be one efficient disk write.
pub const ZONE_SIZE: usize = 256 << 10;
/// Records start at multiples of this.
pub const ALIGN: usize = 8;
/// What a slot table entry can address, in the pool and in the spill each.
pub const MAX_TIER_SIZE: ByteCount = ByteCount(1 << 40);
/// Slot numbers have 32 bits, and one past the last must fit.
pub const MAX_CAPACITY: ByteCount = ByteCount(1 << 43);
/// One zone each to write to, to spill from, to clean into and to spare.
pub const MIN_TIER_SIZE: ByteCount = ByteCount(4 * ZONE_SIZE as u64);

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

#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct ByteCount(pub u64);

impl ByteCount {
    pub fn of_pages(pages: u64) -> Self {
        Self(pages * PAGE_SIZE as u64)
    }

    pub fn of_zones(zones: usize) -> Self {
        Self(zones as u64 * ZONE_SIZE as u64)
    }

    /// Whole zones in this many bytes.
    pub fn zones(self) -> usize {
        (self.0 / ZONE_SIZE as u64) as usize
    }
}

/// Exact, in the largest unit that divides it, as the command line takes it.
impl fmt::Display for ByteCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = if self.0 == 0 {
            0
        } else {
            (self.0.trailing_zeros() / 10).min(4)
        };
        let unit = ["", "K", "M", "G", "T"][power as usize];
        write!(f, "{}{unit}", self.0 >> (10 * power))
    }
}
