//! Totals over the entries of the table.

use crate::store::format::entry::{Entry, Extent, Packing, Tier};

/// Pages and record bytes by [`Tier`].
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Usage {
    pages: [u64; 4],
    bytes: [u64; 4],
    /// Pages in records, by [`Packing`]. The first counts only those in the pool.
    packings: [u64; Packing::COUNT],
    /// Of the pool, by [`Level`].
    level_pages: [u64; Level::ALL.len()],
    level_bytes: [u64; Level::ALL.len()],
}

/// How far a page in the pool has been compressed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Level {
    Fresh,
    Packed,
    Deep,
}

impl Level {
    pub const ALL: &[Self] = &[Self::Fresh, Self::Packed, Self::Deep];

    pub fn name(self) -> &'static str {
        ["fresh", "packed", "deep"][self as usize]
    }

    fn of(extent: Extent) -> Self {
        match extent.packing {
            Packing::NONE => Self::Fresh,
            _ if extent.is_deep() => Self::Deep,
            _ => Self::Packed,
        }
    }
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

    /// Pages in the pool at that level.
    pub fn pages_at(&self, level: Level) -> u64 {
        self.level_pages[level as usize]
    }

    pub fn bytes_at(&self, level: Level) -> u64 {
        self.level_bytes[level as usize]
    }

    /// Pages that have been recompressed at all, in the pool or the spill.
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
        if let Entry::Pool(extent) = entry {
            let level = Level::of(extent) as usize;
            self.level_pages[level] = change(self.level_pages[level], 1);
            self.level_bytes[level] = change(self.level_bytes[level], bytes.into());
        }
        self.pages[tier] = change(self.pages[tier], 1);
        self.bytes[tier] = change(self.bytes[tier], bytes.into());
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        fn sum<const N: usize>(a: [u64; N], b: [u64; N]) -> [u64; N] {
            std::array::from_fn(|index| a[index] + b[index])
        }
        parts.fold(Self::default(), |a, b| Self {
            pages: sum(a.pages, b.pages),
            bytes: sum(a.bytes, b.bytes),
            packings: sum(a.packings, b.packings),
            level_pages: sum(a.level_pages, b.level_pages),
            level_bytes: sum(a.level_bytes, b.level_bytes),
        })
    }
}
