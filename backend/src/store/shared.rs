//! The parts of a store, as the queue threads and the background threads share them.

use std::fs::File;
use std::sync::atomic::AtomicBool;

use super::activity::{Activity, Counter};
use super::format::entry::Entry;
use super::format::header::Header;
use super::format::state_dir::StateDir;
use super::options::Recompression;
use super::pack::dictionaries::Dictionaries;
use super::pool::waiters::Waiters;
use super::pool::zones::Pool;
use super::sampling::Sampling;
use super::spill::segments::Spill;
use super::table::fill_words::FillWords;
use super::table::slots::{Table, WriteGuard};
use super::units::Slot;
use crate::codec::Cascade;
use crate::sys::sync::{Bell, Mutex};

pub struct Shared {
    pub name: String,
    pub codec: Cascade,
    pub recompression: Mutex<Recompression>,
    pub dictionaries: Dictionaries,
    pub table: Table,
    pub fill_words: FillWords,
    pub pool: Pool,
    pub spill: Option<Spill>,
    pub header: Mutex<Header>,
    pub header_file: File,
    /// A copy of the header's flag, for the read path.
    pub lost: AtomicBool,
    pub waiters: Waiters,
    /// Held while a zone is moved within the pool, as there is one zone in reserve.
    pub moving: Mutex<()>,
    pub packer: Bell,
    pub wipes: Counter,
    pub activity: Activity,
    pub sampling: Sampling,
    pub closing: AtomicBool,
    /// Held for its lock.
    pub _dir: StateDir,
}

impl Shared {
    pub fn recompression(&self) -> Recompression {
        *self.recompression.lock()
    }

    /// Points `slot` at `new`, which is already counted as live.
    pub fn publish(&self, guard: &mut WriteGuard<'_>, slot: Slot, new: Entry) {
        let old = guard.swap(slot, new);
        self.retire(old);
    }

    /// Publishes a moved record, unless the guest has changed the slot meanwhile.
    ///
    /// The mover's claim keeps the old place from being reused, so an entry that
    /// still equals `old` is still the same page.
    pub fn relocate(&self, slot: Slot, old: Entry, new: Entry) {
        let mut guard = self.table.write(slot);
        if guard.entry(slot) == old {
            self.publish(&mut guard, slot, new);
        } else {
            self.retire(new);
        }
    }

    /// Stops counting what `entry` points to as live.
    pub fn retire(&self, entry: Entry) {
        match (entry, &self.spill) {
            (Entry::Pool(extent), _) => self.pool.allocator.subtract(extent.zone(), extent.share()),
            (Entry::Spill(extent), Some(spill)) => {
                spill.allocator.subtract(extent.zone(), extent.share())
            }
            (Entry::Word { cell, .. }, _) => self.fill_words.adjust(cell, -1),
            _ => {}
        }
    }
}
