//! A page that was read with no lock held, and whether it is still the slot's.

use crate::codec::{PAGE_SIZE, Page};
use crate::store::format::entry::{Entry, Extent, Tier};
use crate::store::spill::envelope::Generation;
use crate::store::spill::segments::Spill;

/// Tells a spilled record from every other, ever.
#[derive(Clone, Copy, Eq, PartialEq)]
pub struct Origin {
    pub extent: Extent,
    pub generation: Generation,
}

impl Origin {
    /// `None` unless `entry` points to a segment in use. The caller holds the stripe of
    /// the slot that it is from.
    pub fn of(entry: Entry, spill: Option<&Spill>) -> Option<Self> {
        let Entry::Spill(extent) = entry else {
            return None;
        };
        let generation = spill?.generation(extent.zone())?;
        Some(Self { extent, generation })
    }
}

/// A page that was read from wherever it lay.
pub struct Fetched {
    pub page: Page,
    pub tier: Tier,
    /// `None` if it was not in the spill.
    pub(super) origin: Option<Origin>,
}

impl Fetched {
    pub(super) fn blank() -> Box<Self> {
        Box::new(Self {
            page: [0; PAGE_SIZE],
            tier: Tier::Spill,
            origin: None,
        })
    }

    /// Whether it came from the spilled record that `entry` points to.
    pub(super) fn came_from(&self, entry: Entry, spill: Option<&Spill>) -> bool {
        self.origin.is_some() && self.origin == Origin::of(entry, spill)
    }
}
