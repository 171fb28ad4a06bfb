//! What requests do with pages.

use std::ops::Range;
use std::sync::Arc;

use super::Store;
use crate::codec::Page;
use crate::store::access::fetched::Fetched;
use crate::store::access::scratch::{Encoded, Scratch};
use crate::store::access::write::Patch;
use crate::store::error::Error;
use crate::store::format::entry::Tier;
use crate::store::units::Slot;

impl Store {
    /// Reads a page that is in RAM. An empty slot reads as zeroes.
    pub fn read(&self, slot: Slot, page: &mut Page, scratch: &mut Scratch) -> Result<Tier, Error> {
        self.signals.stir();
        let (tier, is_deep) = self.reads.read(slot, page, scratch)?;
        if is_deep && self.writes.raise(slot, scratch) {
            self.deep_activity.raised_pages.add(1);
        }
        Ok(tier)
    }

    /// The first half of a read, for any thread to do. It changes nothing, and returns
    /// `false` for a page that needs [`Self::read`].
    pub(crate) fn peek(&self, slot: Slot, page: &mut Page, scratch: &mut Scratch) -> bool {
        self.reads.peek(slot, page, scratch)
    }

    /// The second half.
    pub(crate) fn note_read(&self, slot: Slot) {
        self.signals.stir();
        self.reads.note_read(slot);
    }

    /// A hint that the page is about to be read.
    pub fn prefetch(&self, slot: Slot) {
        self.reads.prefetch(slot);
    }

    /// Reads a page from any tier, and calls `done` on another thread.
    pub fn fetch(
        &self,
        slot: Slot,
        done: impl FnOnce(Result<Box<Fetched>, Error>) + Send + 'static,
    ) {
        self.signals.stir();
        let signals = Arc::clone(&self.signals);
        // The page may come back to the pool, and long after this.
        let done = move |page: Result<Box<Fetched>, Error>| {
            signals.stir();
            done(page);
        };
        self.readers.submit(&self.fetches, slot, Box::new(done));
    }

    /// Returns the length of the page's record, or 0 if it needs none.
    pub fn write(&self, slot: Slot, page: &Page, scratch: &mut Scratch) -> Result<usize, Error> {
        self.signals.stir();
        self.writes.write(slot, page, scratch)
    }

    /// The first half of a write, for any thread to do. It changes nothing, and makes a
    /// record even of a same-filled page.
    pub fn encode(&self, slot: Slot, page: &Page, scratch: &mut Scratch, out: &mut Encoded) {
        self.writes.encode(slot, page, scratch, out);
    }

    /// The second half, for what [`Self::encode`] has filled.
    pub fn write_encoded(&self, encoded: &Encoded) -> Result<usize, Error> {
        self.signals.stir();
        self.writes.write_encoded(encoded)
    }

    /// Changes part of a page, atomically. Returns as [`Self::write`] does.
    pub fn patch(
        &self,
        slot: Slot,
        patch: &Patch<'_>,
        scratch: &mut Scratch,
    ) -> Result<usize, Error> {
        self.signals.stir();
        self.writes.patch(slot, patch, scratch)
    }

    /// Frees the start of `slots`, in bounded time. Returns the first slot left.
    pub fn free_some(&self, slots: Range<u32>) -> u32 {
        self.signals.stir();
        self.writes.free_some(slots)
    }

    pub fn free(&self, mut slots: Range<u32>) {
        while !slots.is_empty() {
            slots.start = self.free_some(slots.clone());
        }
    }

    /// Calls `done` on another thread when a write is worth trying again, or with
    /// the reason why it must be refused.
    pub fn wait_for_room(&self, done: impl FnOnce(Result<(), Error>) + Send + 'static) {
        self.waiters.wait(Box::new(done));
        self.signals.ring_all();
    }
}
