//! What the store holds.

use super::format::entry::Tier;
use super::table::usage::Usage;
use super::units::ByteCount;

/// The store at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Stats {
    pub usage: Usage,
    /// Zones that hold RAM, spare ones included.
    pub zones: usize,
    /// RAM really held: the state files, the dictionaries and the bookkeeping for each zone.
    pub pool_bytes: ByteCount,
    /// What the zones may take now: the cap, or more while the pool shrinks to it.
    pub pool_limit: ByteCount,
    pub dictionaries: usize,
    /// Spill segments in use.
    pub spill_bytes: ByteCount,
    pub spill_is_failing: bool,
}

impl Stats {
    /// Bytes of pages in RAM for each byte of RAM held.
    pub fn ratio(&self) -> f64 {
        let in_ram =
            ByteCount::of_pages(self.usage.pages(Tier::Filled) + self.usage.pages(Tier::Pool));
        in_ram.0 as f64 / self.pool_bytes.0 as f64
    }
}
