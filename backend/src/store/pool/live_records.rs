//! Finding the live records of a zone, in order to move them.

use smallvec::SmallVec;

use super::zone_state::ZONE_HEADER;
use super::zones::Claim;
use crate::store::format::entry::{Entry, Extent};
use crate::store::format::record::Record;
use crate::store::table::index::Index;
use crate::store::table::slots::Table;
use crate::store::units::Slot;

/// A record, and the slots that pointed to it a moment ago.
#[derive(Clone)]
pub struct LiveRecord {
    /// What those slots' entries were.
    pub entry: Entry,
    pub extent: Extent,
    slots: SmallVec<[Slot; 4]>,
}

impl LiveRecord {
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().copied()
    }

    /// The same record, as if only the `wanted` slots were live. `None` if there are none.
    pub fn only(&self, wanted: impl Fn(Slot) -> bool) -> Option<Self> {
        let slots: SmallVec<_> = self.slots().filter(|&slot| wanted(slot)).collect();
        (!slots.is_empty()).then_some(Self { slots, ..*self })
    }

    pub fn halves(&self) -> [Self; 2] {
        let halves: [_; 2] = self.slots.split_at(self.slots.len() / 2).into();
        halves.map(|slots| Self {
            slots: slots.into(),
            ..*self
        })
    }

    pub fn pages(&self) -> u8 {
        self.slots.len() as u8
    }

    pub fn bytes<'a>(&self, claim: &'a Claim<'_>) -> &'a [u8] {
        &claim.bytes()[self.extent.offset()..][..self.extent.len()]
    }

    /// What it counts for in its zone's live bytes.
    pub fn live_bytes(&self) -> u32 {
        self.extent.share() * u32::from(self.pages())
    }

    /// The live records of a claimed zone, in the order that they were written.
    pub fn in_zone(table: &Table, claim: &mut Claim<'_>) -> Vec<Self> {
        let zone = claim.view.id;
        if claim.live() == 0 {
            return Vec::new();
        }
        let mut records = Vec::new();
        let mut offset = ZONE_HEADER;
        while let Some(record) = Record::parse(&claim.bytes()[offset..]) {
            let address = zone.address() + offset as u64;
            records.extend(Self::find(table, record, |entry| match entry {
                Entry::Pool(extent) if extent.address == address => Some(extent),
                _ => None,
            }));
            offset += record.bytes.len();
        }
        if records.iter().map(Self::live_bytes).sum::<u32>() >= claim.live() {
            return records;
        }

        // Damage, or an append cut short by a crash, hides records from the walk.
        let mut entries: Vec<(Extent, Slot)> = (table.entries())
            .filter_map(|(slot, entry)| match entry {
                Entry::Pool(extent) if extent.zone() == zone => Some((extent, slot)),
                _ => None,
            })
            .collect();
        entries.sort_unstable();
        if entries.is_empty() {
            claim.mark_vacant();
        }
        (entries.chunk_by(|a, b| a.0 == b.0))
            .flat_map(|sharers| sharers.chunks(sharers[0].0.pages.into()))
            .map(|sharers| Self {
                entry: Entry::Pool(sharers[0].0),
                extent: sharers[0].0,
                slots: sharers.iter().map(|sharer| sharer.1).collect(),
            })
            .collect()
    }

    /// `record` with those of its slots whose entry `points_here`, if there are any.
    pub fn find(
        table: &Table,
        record: Record<'_>,
        points_here: impl Fn(Entry) -> Option<Extent>,
    ) -> Option<Self> {
        let mut found: Option<Self> = None;
        for (index, slot) in record.slots().enumerate() {
            let entry = table.read(slot).entry;
            if let Some(extent) = points_here(entry).filter(|extent| index < extent.pages.into()) {
                let live = found.get_or_insert(Self {
                    entry,
                    extent,
                    slots: SmallVec::new(),
                });
                live.slots.push(slot);
            }
        }
        found
    }

    /// Points its slots at its copy, which is counted as live for each. Returns how
    /// many slots that is.
    pub fn point_to(&self, index: &Index, copy: Entry) -> usize {
        for slot in self.slots() {
            index.relocate(slot, self.entry, copy);
        }
        self.pages().into()
    }
}
