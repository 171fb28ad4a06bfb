//! Sizes that the store and the sizing policy both count in.

use std::fmt;

use pagepress_protocol::PAGE_SIZE;
use serde::{Deserialize, Serialize};

/// The size of a zone, and of a spill segment. Small enough that the few
/// part-filled zones cost little, large enough to be one efficient disk write.
pub const ZONE_SIZE: usize = 256 << 10;
/// One zone each to write to, to spill from, to clean into and to spare.
pub const MIN_TIER_SIZE: ByteCount = ByteCount(4 * ZONE_SIZE as u64);

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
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
