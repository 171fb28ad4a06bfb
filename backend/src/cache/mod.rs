//! Copies of blocks of a guest's disks, in a store of their own that never spills.
//!
//! The guest decides which copies are still right, and the `directory` which are worth keeping.
//! Any block can be dropped at any time, so nothing here waits, and nothing outlives the process.
//!
//! The directory's lock comes before all of the store's. It is held while a slot is read or
//! written, since the slot could otherwise go to another block meanwhile.

mod directory;

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

pub use self::directory::Block;
use self::directory::Directory;
use crate::codec::{PAGE_SIZE, Page};
use crate::sizing::Reuses;
use crate::store::{
    self, ByteCount, Counter, Encoded, MIN_TIER_SIZE, OpenError, Options, Scratch, Slot, Store,
    Tier,
};
use crate::sys::sync::RwLock;

/// The store's slots for each block that it may hold. The rest go to gaps, and to blocks that are only remembered.
const SLOTS_PER_BLOCK: u64 = 4;
pub const MAX_SIZE: ByteCount = ByteCount(1 << 40);
/// A block with a longer record would do as much good in the guest's own RAM.
const LONGEST_RECORD: usize = PAGE_SIZE * 3 / 4;
/// After so many of those in a row, the guest leaves out [`REST`] reads for each that it tells of.
const UNFIT_STREAK: u32 = 128;
const REST: u32 = 63;
/// It does the same once it has told of so many blocks, and the cache has still been given no RAM.
const UNHEEDED: u32 = 1024;
/// The most zones that are dropped at once, which takes about 10 ms.
const MOST_DROPPED: usize = 64;

/// In blocks.
#[derive(Default)]
pub struct Counts {
    /// Read again by the guest.
    pub hits: Counter,
    pub misses: Counter,
    /// What became of its offers.
    pub stored: Counter,
    pub unfit: Counter,
    pub refused: Counter,
    /// Why copies were dropped.
    pub evicted: Counter,
    pub rewritten: Counter,
    pub damaged: Counter,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Lookup {
    Hit,
    Miss,
    /// A miss, and the block should be offered.
    Wanted,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Offer {
    Stored,
    Unfit,
    Refused,
}

#[derive(Clone, Copy)]
pub struct Holdings {
    pub blocks: u64,
    /// All its RAM, and the part of that in zones.
    pub held: ByteCount,
    pub zones: ByteCount,
}

pub struct Cache {
    pub store: Store,
    pub size: ByteCount,
    pub counts: Counts,
    directory: RwLock<Directory>,
    limit: AtomicU64,
    unfit_streak: AtomicU32,
    /// The blocks that were read since it last had a limit, up to [`UNHEEDED`].
    unheeded: AtomicU32,
    disk_nanos: AtomicU32,
}

impl Cache {
    /// An empty cache inside the state directory of the swap, which must be open.
    pub fn open(swap: &Options, size: ByteCount) -> Result<Self, OpenError> {
        Self::remove(&swap.state_dir)?;
        let capacity = ByteCount(size.0 * SLOTS_PER_BLOCK);
        let store = Store::open(&Options {
            name: format!("{}'s cache", swap.name),
            state_dir: swap.state_dir.join(store::CACHE_FOLDER),
            capacity: Some(capacity),
            pool_max: MIN_TIER_SIZE,
            spill: None,
            ..swap.clone()
        })?;
        // Its blocks are packed at once, since it holds only as many as fit.
        store.set_ram_is_dear(true);
        Ok(Self {
            directory: RwLock::new(Directory::new(size.0 / PAGE_SIZE as u64, store.slots())),
            store,
            size,
            counts: Counts::default(),
            limit: AtomicU64::new(0),
            unfit_streak: AtomicU32::new(0),
            unheeded: AtomicU32::new(0),
            disk_nanos: AtomicU32::new(0),
        })
    }

    /// Deletes what an earlier process has left there.
    pub fn remove(state_dir: &Path) -> Result<(), OpenError> {
        store::delete(&state_dir.join(store::CACHE_FOLDER))
    }

    /// For a block that the guest reads again. A copy that it does not count as `held` is dropped.
    pub fn look_up(
        &self,
        block: Block,
        is_held: bool,
        page: &mut Page,
        scratch: &mut Scratch,
    ) -> Lookup {
        let is_wanted = self.note_read(block, is_held);
        if is_held && self.read(block, page, scratch) {
            self.counts.hits.add(1);
            return Lookup::Hit;
        }
        self.counts.misses.add(1);
        if is_wanted {
            Lookup::Wanted
        } else {
            Lookup::Miss
        }
    }

    /// Returns whether there is a place for the block.
    fn note_read(&self, block: Block, is_held: bool) -> bool {
        self.store.stir();
        let mut directory = self.directory.write();
        // The policy must see all that a cache would save, or it might never give this one RAM.
        let reads = if self.is_unheeded() { REST + 1 } else { 1 };
        if self.limit() < MIN_TIER_SIZE && !self.is_unheeded() {
            self.unheeded.fetch_add(1, Relaxed);
        }
        let reading = directory.note_read(block, is_held, reads);
        if let Some(slot) = reading.rewritten {
            self.free(slot, &self.counts.rewritten);
        }
        let has_room = |directory: &Directory| self.has_room() && !directory.is_full();
        if let Some(interval) = reading.missed_after.filter(|_| !has_room(&directory)) {
            directory.evict_idle(interval, |slot| self.free(slot, &self.counts.evicted));
        }
        reading.is_tracked && has_room(&directory)
    }

    fn is_unheeded(&self) -> bool {
        self.unheeded.load(Relaxed) >= UNHEEDED
    }

    fn has_room(&self) -> bool {
        self.limit() >= MIN_TIER_SIZE && self.store.has_room()
    }

    fn free(&self, slot: Slot, reason: &Counter) {
        self.store.free(slot.0..slot.0 + 1);
        reason.add(1);
    }

    /// Returns whether it had the block.
    fn read(&self, block: Block, page: &mut Page, scratch: &mut Scratch) -> bool {
        let directory = self.directory.read();
        let Some(slot) = directory.held(block) else {
            return false;
        };
        if self.store.read(slot, page, scratch) == Ok(Tier::Pool) {
            return true;
        }
        drop(directory);
        let mut directory = self.directory.write();
        directory.release(slot);
        self.free(slot, &self.counts.damaged);
        false
    }

    /// Takes a block that [`Self::look_up`] has asked for. Any older copy goes.
    pub fn offer(&self, block: Block, page: &Page, scratch: &mut Scratch) -> Offer {
        let slot = self.directory.read().slot(block);
        let mut encoded = Encoded::default();
        if let Some(slot) = slot {
            self.store.encode(slot, page, scratch, &mut encoded);
        }
        let mut directory = self.directory.write();
        if let Some(old) = directory.held(block) {
            directory.release(old);
            self.free(old, &self.counts.rewritten);
        }
        let fits = self.has_room() && !directory.is_full();
        match slot.filter(|_| directory.slot(block) == slot) {
            Some(_) if encoded.record_len() > LONGEST_RECORD => {
                let streak = self.unfit_streak.load(Relaxed);
                self.unfit_streak.store(streak.saturating_add(1), Relaxed);
                self.counts.unfit.add(1);
                Offer::Unfit
            }
            Some(slot) if fits && self.store.write_encoded(&encoded).is_ok() => {
                directory.hold(slot);
                self.unfit_streak.store(0, Relaxed);
                self.counts.stored.add(1);
                Offer::Stored
            }
            _ => {
                self.counts.refused.add(1);
                Offer::Refused
            }
        }
    }

    /// How many of its next reads the guest need not tell of.
    pub fn rest(&self) -> u32 {
        let is_futile = self.unfit_streak.load(Relaxed) >= UNFIT_STREAK
            || self.is_unheeded()
            || self.directory.read().is_off();
        if is_futile { REST } else { 0 }
    }

    /// Drops some of a disk's blocks, in bounded time. Start `from` 0, and go on from what it returns.
    pub fn forget(&self, disk: u64, from: usize) -> Option<usize> {
        let mut directory = self.directory.write();
        directory.forget(disk, from, |slot| self.store.free(slot.0..slot.0 + 1))
    }

    /// Nothing of what it held can be read afterwards, or shapes how later blocks are packed.
    pub fn clear(&self) {
        self.unfit_streak.store(0, Relaxed);
        // Freeing them all takes long, and the control thread needs the lock.
        let old = self.directory.write().take();
        if !old.is_empty()
            && let Err(error) = self.store.wipe()
        {
            log::warn!("{}: cannot write its header: {error}", self.store.name());
        }
    }

    /// Clears it, and gives its zones back at once.
    pub fn close(&self) {
        self.clear();
        self.store.drop_empty_zones();
    }

    /// Keeps all its RAM within `limit`, or gets a step nearer to that. Up to `history` goes to
    /// remembering blocks that it does not hold, whatever the limit. Call it often.
    pub fn set_limits(&self, limit: ByteCount, history: ByteCount) {
        let is_lower = self.limit.swap(limit.0, Relaxed) > limit.0;
        if limit >= MIN_TIER_SIZE {
            self.unheeded.store(0, Relaxed);
        }
        let has_less_history = self.directory.write().set_history(history);
        // The guest's next read wakes the store, and the rest can wait until then.
        if self.store.is_asleep() && !is_lower && !has_less_history {
            return;
        }
        let Holdings { held, zones, .. } = self.holdings();
        let room = ByteCount(limit.0.saturating_sub(held.0.saturating_sub(zones.0)));
        self.store.set_pool_max(room, true);
        let allowed = if limit >= MIN_TIER_SIZE {
            room.zones()
        } else {
            0
        };
        for _ in 0..zones.zones().saturating_sub(allowed).min(MOST_DROPPED) {
            let mut directory = self.directory.write();
            self.store.drop_oldest_zone(|slot| {
                directory.release(slot);
                self.counts.evicted.add(1);
            });
        }
        let is_outgrown = self.directory.read().is_outgrown();
        if is_outgrown {
            self.clear();
        }
    }

    pub fn limit(&self) -> ByteCount {
        ByteCount(self.limit.load(Relaxed))
    }

    pub fn holdings(&self) -> Holdings {
        let stats = self.store.stats();
        Holdings {
            blocks: stats.usage.stored_pages(),
            held: ByteCount(stats.pool_bytes.0 + self.directory.read().bytes()),
            zones: ByteCount::of_zones(stats.zones),
        }
    }

    /// Those since the last call, and how many blocks it remembers.
    pub fn take_reuses(&self) -> (Reuses, u64) {
        self.directory.write().take_reuses()
    }

    /// The guest's word for how long a block takes to read from its disk.
    pub fn disk_time(&self) -> Duration {
        Duration::from_nanos(self.disk_nanos.load(Relaxed).into())
    }

    pub fn set_disk_time(&self, nanos: u32) {
        self.disk_nanos.store(nanos, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_without_ram_rests_the_guest_and_counts_the_reads_that_are_left_out() {
        let dir = tempfile::tempdir().unwrap();
        let swap = Options::new("vm".into(), dir.path().into(), MIN_TIER_SIZE);
        let cache = Cache::open(&swap, ByteCount(64 << 20)).unwrap();
        let counted = |blocks: u32| {
            for number in 0..blocks.into() {
                cache.note_read(Block { disk: 1, number }, false);
            }
            cache.take_reuses().0.count() as u32
        };
        let history = ByteCount(1 << 20);
        cache.set_limits(ByteCount(0), history);
        assert_eq!((counted(UNHEEDED - 1), cache.rest()), (UNHEEDED - 1, 0));
        assert_eq!((counted(1), cache.rest()), (1, REST));
        assert_eq!(counted(10), 10 * (REST + 1));

        cache.set_limits(ByteCount(8 << 20), history);
        assert_eq!((counted(2 * UNHEEDED), cache.rest()), (2 * UNHEEDED, 0));
    }
}
