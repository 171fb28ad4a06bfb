//! Totals over the entries of the table.

use crate::store::format::entry::{Entry, Packing, Tier};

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

    pub(crate) fn packed_with(&self, packing: Packing) -> u64 {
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
