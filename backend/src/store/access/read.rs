//! Reading a page that is in RAM. Nothing here waits for the disk.

use std::sync::Arc;

use super::scratch::Scratch;
use crate::codec::{self, Page};
use crate::sizing::Stack;
use crate::store::error::Error;
use crate::store::format::entry::{Entry, Packing, Tier};
use crate::store::format::header_file::HeaderFile;
use crate::store::pack::decoder::Decoder;
use crate::store::pack::dictionaries::Dictionaries;
use crate::store::pool::zones::Pool;
use crate::store::sampling::Sampling;
use crate::store::table::index::Index;
use crate::store::table::slots::SlotLock;
use crate::store::units::Slot;

#[derive(Clone)]
pub struct ReadPath {
    index: Arc<Index>,
    pool: Arc<Pool>,
    dictionaries: Arc<Dictionaries>,
    sampling: Arc<Sampling>,
    header: Arc<HeaderFile>,
}

impl ReadPath {
    pub fn new(
        index: Arc<Index>,
        pool: Arc<Pool>,
        dictionaries: Arc<Dictionaries>,
        sampling: Arc<Sampling>,
        header: Arc<HeaderFile>,
    ) -> Self {
        Self {
            index,
            pool,
            dictionaries,
            sampling,
            header,
        }
    }

    /// Also returns whether the page was in a deep record.
    pub fn read(
        &self,
        slot: Slot,
        page: &mut Page,
        scratch: &mut Scratch,
    ) -> Result<(Tier, bool), Error> {
        let guard = self.index.table().read(slot);
        let tier = self.load(slot, guard.entry, &guard, page, scratch)?;
        self.note(slot, guard.entry);
        Ok((tier, guard.entry.is_deep_in_pool()))
    }

    pub fn peek(&self, slot: Slot, page: &mut Page, scratch: &mut Scratch) -> bool {
        let guard = self.index.table().read(slot);
        matches!(guard.entry, Entry::Pool(extent) if !extent.is_deep())
            && self.load(slot, guard.entry, &guard, page, scratch).is_ok()
    }

    pub fn prefetch(&self, slot: Slot) {
        let entry = self.index.table().read(slot).entry;
        if let Entry::Pool(extent) = entry {
            self.pool.prefetch(extent);
        }
    }

    /// The page of `entry`, which `lock` holds still. It does not count as a guest's read.
    pub(super) fn load(
        &self,
        slot: Slot,
        entry: Entry,
        lock: &impl SlotLock,
        page: &mut Page,
        scratch: &mut Scratch,
    ) -> Result<Tier, Error> {
        let (word, tier) = match entry {
            Entry::Pool(extent) => {
                let record = self.pool.record(extent, lock).ok_or(Error::Damaged)?;
                self.decode(record, extent.packing, slot, page, &mut scratch.decoder)?;
                return Ok(Tier::Pool);
            }
            Entry::Spill(_) => return Err(Error::Spilled),
            Entry::Damaged => return Err(Error::Damaged),
            Entry::Empty if self.is_lost() => return Err(Error::Lost),
            Entry::Empty => (0, Tier::Empty),
            Entry::Filled(half) => (u64::from(half) << 32 | u64::from(half), Tier::Filled),
            Entry::Word { cell, checksum } => (
                self.index.word(cell, checksum).ok_or(Error::Damaged)?,
                Tier::Filled,
            ),
        };
        codec::fill(page, word);
        Ok(tier)
    }

    /// The page of `slot` in a record from either tier.
    pub(super) fn decode(
        &self,
        record: &[u8],
        packing: Packing,
        slot: Slot,
        page: &mut Page,
        decoder: &mut Decoder,
    ) -> Result<(), Error> {
        decoder.page(record, packing, &self.dictionaries, slot, page)
    }

    /// Counts a guest's read that another thread did, unless the slot was freed meanwhile.
    pub fn note_read(&self, slot: Slot) {
        let guard = self.index.table().read(slot);
        self.note(slot, guard.entry);
    }

    fn note(&self, slot: Slot, entry: Entry) {
        if entry != Entry::Empty {
            self.sampling.note(slot, Stack::read);
            self.index.recent_reads.insert(slot);
        }
    }

    pub(super) fn is_lost(&self) -> bool {
        self.header.is_lost()
    }
}
