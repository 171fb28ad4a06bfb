//! Reading a page that may be in the spill, which waits for the disk.

use std::sync::Arc;

use super::fetched::{Fetched, Origin};
use super::read::ReadPath;
use super::scratch::{FetchMemory, scratch_for};
use super::write::WritePath;
use crate::store::activity::Activity;
use crate::store::error::Error;
use crate::store::format::entry::MAX_EXTENT;
use crate::store::spill::file::{BLOCK, kept_buffer};
use crate::store::spill::segments::Spill;
use crate::store::table::index::Index;
use crate::store::tuning::Tuning;
use crate::store::units::Slot;

pub struct FetchPath {
    name: String,
    index: Arc<Index>,
    spill: Option<Arc<Spill>>,
    tuning: Arc<Tuning>,
    activity: Arc<Activity>,
    writes: WritePath,
    reads: ReadPath,
}

impl FetchPath {
    pub fn new(
        name: String,
        index: Arc<Index>,
        spill: Option<Arc<Spill>>,
        tuning: Arc<Tuning>,
        activity: Arc<Activity>,
        writes: WritePath,
        reads: ReadPath,
    ) -> Self {
        Self {
            name,
            index,
            spill,
            tuning,
            activity,
            writes,
            reads,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Fetches a page for the guest, and brings it back to the pool if it is likely to
    /// be read again.
    pub fn fault_in(
        &self,
        slot: Slot,
        blank: Box<Fetched>,
        memory: &mut FetchMemory,
    ) -> Result<Box<Fetched>, Error> {
        let fetched = self.fetch_into(slot, blank, memory)?;
        self.reads.note_read(slot);
        if fetched.origin.is_some()
            && self.tuning.draw_promotion()
            && self.writes.promote(
                slot,
                &fetched,
                &mut scratch_for(&memory.shared, fetched.origin),
            )
        {
            self.activity.promoted_pages.add(1);
        }
        Ok(fetched)
    }

    /// Reads a page from any tier. No lock is held while the disk works, so it starts
    /// again if the slot has changed meanwhile.
    pub fn fetch(&self, slot: Slot, memory: &mut FetchMemory) -> Result<Box<Fetched>, Error> {
        self.fetch_into(slot, Fetched::blank(), memory)
    }

    fn fetch_into(
        &self,
        slot: Slot,
        mut fetched: Box<Fetched>,
        memory: &mut FetchMemory,
    ) -> Result<Box<Fetched>, Error> {
        let (table, spill) = (self.index.table(), self.spill.as_deref());
        loop {
            let origin = Origin::of(table.read(slot).entry, spill);
            let (Some(spill), Some(origin)) = (spill, origin) else {
                let scratch = &mut scratch_for(&memory.shared, None);
                let guard = table.read(slot);
                if Origin::of(guard.entry, spill).is_some() {
                    continue;
                }
                fetched.tier =
                    match self
                        .reads
                        .load(slot, guard.entry, &guard, &mut fetched.page, scratch)
                    {
                        // The entry points to a segment that is not in use.
                        Err(Error::Spilled) => Err(Error::Damaged),
                        outcome => outcome,
                    }?;
                return Ok(fetched);
            };

            let Origin { extent, generation } = origin;
            let buffer = kept_buffer(&mut memory.disk, MAX_EXTENT + 2 * BLOCK)
                .map_err(|_| Error::SpillFailed)?;
            let skipped = extent.offset() % BLOCK;
            let blocks = &mut buffer[..(skipped + extent.len()).next_multiple_of(BLOCK)];
            let outcome = spill.file.read(blocks, extent.address - skipped as u64);

            let mut scratch = scratch_for(&memory.shared, Some(origin));
            // Held through the decoding, it keeps the record's dictionary in use.
            let guard = table.read(slot);
            if Origin::of(guard.entry, Some(spill)) != Some(origin) {
                continue;
            }
            if let Err(error) = outcome {
                self.activity.spill_errors.add(1);
                log::error!("{}: cannot read the spill: {error}", self.name);
                return Err(Error::SpillFailed);
            }
            self.activity.read_spill(blocks.len());
            let envelope = &mut blocks[skipped..][..extent.len()];
            let record = spill.cipher().open(envelope, generation, extent.offset());
            let record = record.ok_or(Error::Damaged)?;
            self.reads.decode(
                record,
                extent.packing,
                slot,
                &mut fetched.page,
                &mut scratch.decoder,
            )?;
            fetched.origin = Some(origin);
            return Ok(fetched);
        }
    }
}
