//! Telling those who copy the store which slots the guest has changed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::bitmap::Bitmap;
use super::slots::SlotLock;
use crate::store::units::Slot;
use crate::sys::heap::lazy_array;
use crate::sys::sync::RwLock;

/// The slots that one copy lacks. Any thread adds to it, and one takes from it.
pub struct Pending {
    slots: Box<[AtomicU64]>,
    /// The words of `slots` that may not be zero, so that a few slots are found at once.
    words: Box<[AtomicU64]>,
}

impl Pending {
    pub fn new(slots: u32) -> io::Result<Self> {
        let words = (slots as usize).div_ceil(64);
        Ok(Self {
            slots: lazy_array(words)?,
            words: lazy_array(words.div_ceil(64))?,
        })
    }

    pub fn insert(&self, slot: Slot) {
        Bitmap(&self.slots).insert(slot.0 as usize);
        Bitmap(&self.words).insert(slot.0 as usize / 64);
    }

    pub fn contains(&self, slot: Slot) -> bool {
        Bitmap(&self.slots).contains(slot.0 as usize)
    }

    /// For a slot whose page has been read under this lock.
    pub fn remove(&self, slot: Slot, _lock: &impl SlotLock) {
        Bitmap(&self.slots).remove(slot.0 as usize);
    }

    /// The lowest member from `from` on.
    pub fn next(&self, mut from: usize) -> Option<Slot> {
        let (slots, words) = (Bitmap(&self.slots), Bitmap(&self.words));
        loop {
            let word = words.next(from / 64, self.slots.len())?;
            let end = 64 * word + 64;
            if let Some(slot) = slots.next(from.max(64 * word), end) {
                return Some(Slot(slot as u32));
            }
            words.remove(word);
            if slots.next(64 * word, end).is_some() {
                words.insert(word);
            }
            from = end;
        }
    }
}

#[derive(Default)]
pub struct Watchers {
    all: RwLock<Vec<Arc<Pending>>>,
    /// So that a write takes no lock otherwise.
    are_any: AtomicBool,
}

impl Watchers {
    #[inline]
    pub fn note(&self, slot: Slot, _lock: &impl SlotLock) {
        if self.are_any.load(Acquire) {
            self.all
                .read()
                .iter()
                .for_each(|pending| pending.insert(slot));
        }
    }

    pub fn add(&self, pending: &Arc<Pending>) {
        let mut all = self.all.write();
        all.push(Arc::clone(pending));
        self.are_any.store(true, Release);
    }

    pub fn remove(&self, pending: &Arc<Pending>) {
        let mut all = self.all.write();
        all.retain(|other| !Arc::ptr_eq(other, pending));
        self.are_any.store(!all.is_empty(), Release);
    }
}
