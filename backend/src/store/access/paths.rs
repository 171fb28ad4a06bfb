//! Reading, writing and freeing pages.

use std::ops::Range;

use crate::codec::{self, Cascade, Chooser, Codec, Coder, Output, PAGE_SIZE, Page};
use crate::sizing::Stack;
use crate::store::error::Error;
use crate::store::format::entry::{Entry, Extent, MAX_EXTENT, Packing, Tier};
use crate::store::format::record;
use crate::store::pack::decoder::Decoder;
use crate::store::pool::zones::{Appended, Appender, Stream};
use crate::store::shared::Shared;
use crate::store::spill::envelope::Generation;
use crate::store::spill::file::{BLOCK, io_buffer};
use crate::store::table::slots::{SlotLock, WriteGuard};
use crate::store::units::{Birth, Slot};

/// One thread's working memory.
#[derive(Default)]
pub struct Scratch {
    decoder: Decoder,
    chooser: Chooser,
    encoded: Encoded,
    disk: Option<memmap2::MmapMut>,
}

/// A page's record, not yet in the pool.
pub struct Encoded {
    pub(in crate::store) slot: Slot,
    stream: Stream,
    len: usize,
    bytes: [u8; record::payload_offset(1) + size_of::<Output>()],
}

impl Default for Encoded {
    fn default() -> Self {
        Self {
            slot: Slot(0),
            stream: Stream::Fresh,
            len: 0,
            bytes: [0; _],
        }
    }
}

impl Encoded {
    fn fill(
        &mut self,
        slot: Slot,
        page: &Page,
        cascade: Cascade,
        (chooser, coder): (&mut Chooser, &mut Coder),
    ) {
        let payload = self
            .bytes
            .last_chunk_mut()
            .expect("there is room for a payload");
        let (codec, len) = chooser.encode(cascade, coder, page, payload);
        self.len = record::frame(&mut self.bytes, &[slot], codec, len).len();
        self.stream = if codec == Codec::Raw {
            Stream::Raw
        } else {
            Stream::Fresh
        };
        self.slot = slot;
    }
}

/// A page that was read from wherever it lay.
pub struct Fetched {
    pub page: Page,
    pub tier: Tier,
    /// Tells the spilled record that it came from from every other, ever.
    origin: Option<(Extent, Generation)>,
}

/// A change to part of a page.
pub struct Patch<'a> {
    pub offset: usize,
    pub bytes: &'a [u8],
    /// Free the slot if this leaves it all zeroes.
    pub unmap: bool,
    /// The page as fetched after an earlier try gave [`Error::Spilled`].
    pub base: Option<&'a Fetched>,
}

/// A page that is written and counted as live, and that no entry points to yet.
struct Staged<'a> {
    entry: Entry,
    appended: Option<Appended<'a>>,
}

impl Shared {
    pub fn read(&self, slot: Slot, page: &mut Page, scratch: &mut Scratch) -> Result<Tier, Error> {
        let guard = self.index.table().read(slot);
        let tier = self.load(slot, guard.entry, &guard, page, scratch)?;
        if tier != Tier::Empty {
            self.sampling.note(slot, Stack::read);
        }
        Ok(tier)
    }

    fn load(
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
                return scratch
                    .decoder
                    .page(record, (extent.packing, &self.dictionaries), slot, page)
                    .map(|()| Tier::Pool);
            }
            Entry::Spill(_) => return Err(Error::Spilled),
            Entry::Damaged => return Err(Error::Damaged),
            Entry::Empty if self.header.is_lost() => return Err(Error::Lost),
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

    /// Reads a page, waiting for the disk if it is spilled.
    pub fn fetch(&self, slot: Slot, scratch: &mut Scratch) -> Result<Box<Fetched>, Error> {
        let mut fetched = Box::new(Fetched {
            page: [0; PAGE_SIZE],
            tier: Tier::Spill,
            origin: None,
        });
        loop {
            let guard = self.index.table().read(slot);
            let (Some(spill), Some((extent, generation))) = (&self.spill, self.origin(guard.entry))
            else {
                return match self.load(slot, guard.entry, &guard, &mut fetched.page, scratch) {
                    Ok(tier) => Ok(Box::new(Fetched { tier, ..*fetched })),
                    // The entry points to a segment that is not in use.
                    Err(Error::Spilled) => Err(Error::Damaged),
                    Err(error) => Err(error),
                };
            };
            drop(guard);

            let buffer = match &mut scratch.disk {
                Some(buffer) => buffer,
                none => {
                    none.insert(io_buffer(MAX_EXTENT + 2 * BLOCK).map_err(|_| Error::SpillFailed)?)
                }
            };
            let skipped = extent.offset() % BLOCK;
            let blocks = &mut buffer[..(skipped + extent.len()).next_multiple_of(BLOCK)];
            let outcome = spill.file.read(blocks, extent.address - skipped as u64);

            let guard = self.index.table().read(slot);
            if self.origin(guard.entry) != Some((extent, generation)) {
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
            scratch.decoder.page(
                record.ok_or(Error::Damaged)?,
                (extent.packing, &self.dictionaries),
                slot,
                &mut fetched.page,
            )?;
            fetched.origin = Some((extent, generation));
            return Ok(fetched);
        }
    }

    /// Fetches a page for the guest, and brings it back to the pool if it is likely to
    /// be read again.
    pub fn fault_in(&self, slot: Slot, scratch: &mut Scratch) -> Result<Box<Fetched>, Error> {
        let fetched = self.fetch(slot, scratch)?;
        let guard = self.index.table().read(slot);
        if guard.entry != Entry::Empty {
            self.sampling.note(slot, Stack::read);
        }
        drop(guard);
        if fetched.origin.is_some() && self.tuning.draw_promotion() {
            self.promote(slot, &fetched, scratch);
        }
        Ok(fetched)
    }

    /// Does nothing if the pool is full, or if the slot has changed since the fetch.
    pub fn promote(&self, slot: Slot, fetched: &Fetched, scratch: &mut Scratch) {
        let coders = (&mut scratch.chooser, &mut scratch.decoder.coder);
        scratch
            .encoded
            .fill(slot, &fetched.page, self.codec, coders);
        let Ok(staged) = self.stage_encoded(&scratch.encoded) else {
            return;
        };
        let mut guard = self.index.table().write(slot);
        if fetched.origin.is_some() && self.origin(guard.entry(slot)) == fetched.origin {
            self.index.publish(&mut guard, slot, staged.entry);
            self.activity.promoted_pages.add(1);
        } else {
            self.index.retire(staged.entry);
        }
    }

    /// The caller holds the stripe of the slot that `entry` is from.
    fn origin(&self, entry: Entry) -> Option<(Extent, Generation)> {
        let Entry::Spill(extent) = entry else {
            return None;
        };
        Some((extent, self.spill.as_ref()?.generation(extent.zone())?))
    }

    /// Returns the length of the page's record, or 0 if it needs none.
    pub fn write(&self, slot: Slot, page: &Page, scratch: &mut Scratch) -> Result<usize, Error> {
        let staged = self.stage(slot, page, scratch)?;
        self.commit(&mut self.index.table().write(slot), slot, staged)
    }

    /// Holds the stripe throughout, so that patches to one page do not undo each other.
    pub fn patch(
        &self,
        slot: Slot,
        patch: &Patch<'_>,
        scratch: &mut Scratch,
    ) -> Result<usize, Error> {
        let mut page = [0; PAGE_SIZE];
        let mut guard = self.index.table().write(slot);
        let entry = guard.entry(slot);
        match patch.base {
            Some(base) if base.origin.is_some() && base.origin == self.origin(entry) => {
                page = base.page
            }
            _ => drop(self.load(slot, entry, &guard, &mut page, scratch)?),
        }
        page[patch.offset..][..patch.bytes.len()].copy_from_slice(patch.bytes);
        if patch.unmap && codec::fill_word(&page) == Some(0) && !self.header.is_lost() {
            self.free(&mut guard, slot);
            return Ok(0);
        }
        let staged = self.stage(slot, &page, scratch)?;
        self.commit(&mut guard, slot, staged)
    }

    fn stage(&self, slot: Slot, page: &Page, scratch: &mut Scratch) -> Result<Staged<'_>, Error> {
        let filled = codec::fill_word(page).and_then(|word| self.index.entry_for_word(word));
        if let Some(entry) = filled {
            return Ok(Staged {
                entry,
                appended: None,
            });
        }
        scratch.encoded.fill(
            slot,
            page,
            self.codec,
            (&mut scratch.chooser, &mut scratch.decoder.coder),
        );
        self.stage_encoded(&scratch.encoded)
    }

    pub fn encode(&self, slot: Slot, page: &Page, scratch: &mut Scratch, out: &mut Encoded) {
        out.fill(
            slot,
            page,
            self.codec,
            (&mut scratch.chooser, &mut scratch.decoder.coder),
        );
    }

    pub fn write_encoded(&self, encoded: &Encoded) -> Result<usize, Error> {
        let staged = self.stage_encoded(encoded)?;
        self.commit(
            &mut self.index.table().write(encoded.slot),
            encoded.slot,
            staged,
        )
    }

    fn stage_encoded(&self, encoded: &Encoded) -> Result<Staged<'_>, Error> {
        let (record, kind) = (
            &encoded.bytes[..encoded.len],
            (encoded.stream, Birth::now()),
        );
        let appended = self
            .pool
            .append(record, (1, Packing::NONE), kind, Appender::Guest);
        let appended = appended.map_err(|_| Error::NoRoom)?;
        Ok(Staged {
            entry: Entry::Pool(appended.extent),
            appended: Some(appended),
        })
    }

    fn commit(
        &self,
        guard: &mut WriteGuard<'_>,
        slot: Slot,
        staged: Staged<'_>,
    ) -> Result<usize, Error> {
        if guard.reserve().is_err() {
            self.index.retire(staged.entry);
            self.pool.freeze();
            return Err(Error::NoRoom);
        }
        self.index.publish(guard, slot, staged.entry);
        self.sampling.note(slot, Stack::write);
        Ok(staged.appended.map_or(0, |appended| appended.extent.len()))
    }

    /// Frees the start of `slots`, in bounded time. Returns the first slot left.
    pub fn free_some(&self, slots: Range<u32>) -> u32 {
        let Some(run) = self.index.table().next_run(slots.clone()) else {
            return slots.end;
        };
        let mut guard = self.index.table().write(Slot(run.start));
        for slot in run.clone() {
            self.free(&mut guard, Slot(slot));
        }
        run.end
    }

    fn free(&self, guard: &mut WriteGuard<'_>, slot: Slot) {
        if self.index.publish(guard, slot, Entry::Empty) != Entry::Empty {
            self.sampling.note(slot, Stack::free);
        }
    }
}
