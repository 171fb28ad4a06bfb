//! What the store holds and has done.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::format::entry::{Entry, Tier};
use super::pack::dictionaries::Packing;
use super::units::ByteCount;

/// A number that only grows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Pages and record bytes by [`Tier`].
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Usage {
    pages: [u64; 4],
    bytes: [u64; 4],
    /// Pages in records, by [`Packing`]. The first counts only those in the pool.
    packings: [u64; Packing::COUNT],
}

impl Usage {
    pub fn pages(&self, tier: Tier) -> u64 {
        self.pages[tier as usize]
    }

    pub fn bytes(&self, tier: Tier) -> u64 {
        self.bytes[tier as usize]
    }

    pub fn stored_pages(&self) -> u64 {
        self.pages.iter().sum()
    }

    /// Pages in the pool that are still as they came in.
    pub fn unpacked_pages(&self) -> u64 {
        self.packed_with(Packing::NONE)
    }

    pub fn packed_pages(&self) -> u64 {
        self.packings[1..].iter().sum()
    }

    pub(super) fn packed_with(&self, packing: Packing) -> u64 {
        self.packings[usize::from(packing.0)]
    }

    pub(super) fn add(&mut self, entry: Entry) {
        self.apply(entry, u64::saturating_add);
    }

    /// Saturates, since a damaged entry may claim what was never added.
    pub(super) fn remove(&mut self, entry: Entry) {
        self.apply(entry, u64::saturating_sub);
    }

    fn apply(&mut self, entry: Entry, change: impl Fn(u64, u64) -> u64) {
        let (tier, bytes) = match entry {
            Entry::Empty | Entry::Damaged => return,
            Entry::Filled(_) | Entry::Word { .. } => (Tier::Filled as usize, 0),
            Entry::Pool(extent) => (Tier::Pool as usize, extent.share()),
            Entry::Spill(extent) => (Tier::Spill as usize, extent.share()),
        };
        if let Entry::Pool(extent) | Entry::Spill(extent) = entry
            && (tier == Tier::Pool as usize || extent.packing != Packing::NONE)
        {
            let count = &mut self.packings[usize::from(extent.packing.0)];
            *count = change(*count, 1);
        }
        self.pages[tier] = change(self.pages[tier], 1);
        self.bytes[tier] = change(self.bytes[tier], bytes.into());
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            pages: std::array::from_fn(|tier| a.pages[tier] + b.pages[tier]),
            bytes: std::array::from_fn(|tier| a.bytes[tier] + b.bytes[tier]),
            packings: std::array::from_fn(|packing| a.packings[packing] + b.packings[packing]),
        })
    }
}

/// Background work since the process started.
#[derive(Debug, Default)]
pub struct Activity {
    pub cleaned_zones: Counter,
    pub cleaned_segments: Counter,
    pub packed_pages: Counter,
    pub trained_dictionaries: Counter,
    pub spill_written_bytes: Counter,
    pub spill_reads: Counter,
    pub spill_read_bytes: Counter,
    pub spill_errors: Counter,
    pub promoted_pages: Counter,
    pub refilled_pages: Counter,
}

impl Activity {
    pub(super) fn read_spill(&self, bytes: usize) {
        self.spill_reads.add(1);
        self.spill_read_bytes.add(bytes as u64);
    }
}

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
