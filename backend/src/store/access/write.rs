//! Writing and freeing pages. Nothing here waits for the disk, or for room.

use std::ops::Range;
use std::sync::Arc;

use super::fetched::Fetched;
use super::read::ReadPath;
use super::scratch::{Encoded, Scratch};
use crate::codec::{self, Cascade, PAGE_SIZE, Page};
use crate::sizing::Stack;
use crate::store::error::Error;
use crate::store::format::entry::{Entry, Packing};
use crate::store::format::record::Record;
use crate::store::pool::zone_state::Stream;
use crate::store::pool::zones::{Appended, Appender, Pool};
use crate::store::sampling::Sampling;
use crate::store::spill::segments::Spill;
use crate::store::table::index::Index;
use crate::store::table::slots::WriteGuard;
use crate::store::units::{Birth, Slot};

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

#[derive(Clone)]
pub struct WritePath {
    cascade: Cascade,
    index: Arc<Index>,
    pool: Arc<Pool>,
    /// Only to tell whether a fetched page is still the slot's.
    spill: Option<Arc<Spill>>,
    sampling: Arc<Sampling>,
    reads: ReadPath,
}

impl WritePath {
    pub fn new(
        cascade: Cascade,
        index: Arc<Index>,
        pool: Arc<Pool>,
        spill: Option<Arc<Spill>>,
        sampling: Arc<Sampling>,
        reads: ReadPath,
    ) -> Self {
        Self {
            cascade,
            index,
            pool,
            spill,
            sampling,
            reads,
        }
    }

    /// Returns the length of the page's record, or 0 if it needs none.
    pub fn write(&self, slot: Slot, page: &Page, scratch: &mut Scratch) -> Result<usize, Error> {
        self.sampling.time(slot, 1, || {
            let staged = self.stage(slot, page, scratch)?;
            self.commit(&mut self.index.table().write(slot), slot, staged)
        })
    }

    pub fn encode(&self, slot: Slot, page: &Page, scratch: &mut Scratch, out: &mut Encoded) {
        self.sampling.time(slot, 0, || {
            scratch.encode(self.cascade, slot, page, Some(out));
        });
    }

    pub fn write_encoded(&self, encoded: &Encoded) -> Result<usize, Error> {
        let slot = encoded.slot;
        self.sampling.time(slot, 1, || {
            let staged = self.stage_encoded(encoded)?;
            self.commit(&mut self.index.table().write(slot), slot, staged)
        })
    }

    /// Takes a record of another store as it is, for those of its slots whose index `is_live`.
    /// After an error, some of them may have it.
    pub fn write_record(
        &self,
        record: Record<'_>,
        packing: Packing,
        is_live: impl Fn(usize) -> bool,
    ) -> Result<(), Error> {
        let shape = (record.slots().len() as u8, packing);
        let kind = (Stream::of_moved(shape, record.bytes.len()), Birth::now());
        let appended = (self.pool.append(record.bytes, shape, kind, Appender::Guest))
            .map_err(|_| Error::NoRoom)?;
        let (entry, mut outcome) = (Entry::Pool(appended.extent), Ok(()));
        for (index, slot) in record.slots().enumerate() {
            match is_live(index) && outcome.is_ok() {
                true => outcome = self.set(slot, entry),
                false => self.index.retire(entry),
            }
        }
        outcome
    }

    /// Makes reads of the slot fail, until it is written or freed.
    pub fn spoil(&self, slot: Slot) -> Result<(), Error> {
        self.set(slot, Entry::Damaged)
    }

    fn set(&self, slot: Slot, entry: Entry) -> Result<(), Error> {
        let staged = Staged {
            entry,
            appended: None,
        };
        (self.commit(&mut self.index.table().write(slot), slot, staged)).map(drop)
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
            Some(base) if base.came_from(entry, self.spill.as_deref()) => page = base.page,
            _ => drop(self.reads.load(slot, entry, &guard, &mut page, scratch)?),
        }
        page[patch.offset..][..patch.bytes.len()].copy_from_slice(patch.bytes);
        if patch.unmap && codec::fill_word(&page) == Some(0) && !self.reads.is_lost() {
            self.free(&mut guard, slot);
            return Ok(0);
        }
        let staged = self.stage(slot, &page, scratch)?;
        self.commit(&mut guard, slot, staged)
    }

    /// Brings a page back from the spill. Returns `false`, and changes nothing, if the
    /// pool is full or the slot has changed since the fetch.
    pub fn promote(&self, slot: Slot, fetched: &Fetched, scratch: &mut Scratch) -> bool {
        let encoded = scratch.encode(self.cascade, slot, &fetched.page, None);
        let Ok(staged) = self.stage_encoded(encoded) else {
            return false;
        };
        let mut guard = self.index.table().write(slot);
        let is_current = fetched.came_from(guard.entry(slot), self.spill.as_deref());
        if is_current {
            self.index.publish(&mut guard, slot, staged.entry);
        } else {
            self.index.retire(staged.entry);
        }
        is_current
    }

    /// Gives a page of a deep record a fresh one of its own. Returns `false`, and changes
    /// nothing, if the pool is full or the page is no longer deep.
    ///
    /// The slot may have changed since it was read, so it is read again under the stripe.
    /// That is quick, as `scratch` still has the group.
    pub fn raise(&self, slot: Slot, scratch: &mut Scratch) -> bool {
        let mut page = [0; PAGE_SIZE];
        let mut guard = self.index.table().write(slot);
        let entry = guard.entry(slot);
        if !entry.is_deep_in_pool()
            || self
                .reads
                .load(slot, entry, &guard, &mut page, scratch)
                .is_err()
        {
            return false;
        }
        let staged = self.stage_encoded(scratch.encode(self.cascade, slot, &page, None));
        staged
            .map(|staged| self.index.publish(&mut guard, slot, staged.entry))
            .is_ok()
    }

    fn stage(&self, slot: Slot, page: &Page, scratch: &mut Scratch) -> Result<Staged<'_>, Error> {
        let filled = codec::fill_word(page).and_then(|word| self.index.entry_for_word(word));
        if let Some(entry) = filled {
            return Ok(Staged {
                entry,
                appended: None,
            });
        }
        self.stage_encoded(scratch.encode(self.cascade, slot, page, None))
    }

    fn stage_encoded(&self, encoded: &Encoded) -> Result<Staged<'_>, Error> {
        let (shape, kind) = ((1, Packing::NONE), (encoded.stream, Birth::now()));
        let appended = self
            .pool
            .append(encoded.record(), shape, kind, Appender::Guest);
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
        self.index.watchers.note(slot, guard);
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
            self.index.watchers.note(slot, guard);
            self.sampling.note(slot, Stack::free);
        }
    }
}
