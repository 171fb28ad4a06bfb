//! One VM's pages: a slot table, a pool of zones in RAM, and a spill on disk.
//!
//! Every change is a record written somewhere unused, then one atomic store to the
//! table. So the process may die at any instruction, and the next finds each slot
//! either as it was or as it was meant to be.
//!
//! No call here waits for the disk unless it says so. The store knows nothing of
//! virtio.

mod access;
mod activity;
mod allocator;
mod check;
mod error;
mod format;
mod options;
mod pack;
mod pool;
mod recovery;
mod sampling;
mod shared;
mod spill;
mod stats;
mod table;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
mod tuning;
mod units;
mod workers;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

pub use self::access::paths::{Encoded, Fetched, Patch, Scratch};
use self::access::readers::Readers;
pub use self::activity::{Activity, Counter};
pub use self::check::{Findings, check};
pub use self::error::{Error, OpenError};
use self::format::entry::Entry;
pub use self::format::entry::Tier;
pub use self::format::header::{Owner, Tenancy};
use self::format::state_dir::{Mode, StateDir};
use self::format::{header, label, record};
pub use self::options::{Options, Recompression, SpillOptions};
use self::shared::Shared;
pub use self::stats::Stats;
pub use self::table::usage::Usage;
#[cfg(any(test, fuzzing))]
pub use self::tests::properties;
pub use self::units::{ByteCount, MAX_CAPACITY, MAX_TIER_SIZE, MIN_TIER_SIZE, Slot, ZONE_SIZE};
use self::workers::threads::Threads;
use crate::codec::Page;
use crate::sizing::{Refaults, Retention};
use crate::sys::heap;

/// The RAM that a record costs, its table entries included.
pub fn footprint(pages: usize, payload_len: usize) -> usize {
    record::len(pages, payload_len) + pages * size_of::<u64>()
}

/// Slots passed to its methods must be below [`Store::slots`].
pub struct Store {
    shared: Arc<Shared>,
    readers: Arc<Readers>,
    threads: Threads,
}

impl Store {
    /// Opens the state, or makes a new one. Call [`Self::start`] before writing.
    pub fn open(options: &Options) -> Result<Self, OpenError> {
        let shared = Arc::new(recovery::open(
            StateDir::lock(&options.state_dir, Mode::Serve)?,
            options,
        )?);
        Ok(Self {
            threads: Threads::new(shared.signals.clone()),
            shared,
            readers: Arc::default(),
        })
    }

    /// Starts the background threads.
    pub fn start(&mut self) -> io::Result<()> {
        heap::keep_no_large_buffers();
        self.threads.spawn("packer", self.shared.packer())?;
        self.threads.spawn("keeper", self.shared.cleaner())?;
        if let Some(spiller) = self.shared.spiller() {
            self.threads.spawn("spiller", spiller)?;
        }
        Ok(())
    }

    pub fn name(&self) -> &str {
        &self.shared.name
    }

    pub fn slots(&self) -> u32 {
        self.shared.index.table().slots()
    }

    pub fn capacity(&self) -> ByteCount {
        ByteCount::of_pages(self.slots().into())
    }

    /// Reads a page that is in RAM. An empty slot reads as zeroes.
    pub fn read(&self, slot: Slot, page: &mut Page, scratch: &mut Scratch) -> Result<Tier, Error> {
        self.shared.read(slot, page, scratch)
    }

    /// A hint that the page is about to be read.
    pub fn prefetch(&self, slot: Slot) {
        let entry = self.shared.index.table().read(slot).entry;
        if let Entry::Pool(extent) = entry {
            self.shared.pool.prefetch(extent);
        }
    }

    /// Reads a page from any tier, and calls `done` on another thread.
    pub fn fetch(
        &self,
        slot: Slot,
        done: impl FnOnce(Result<Box<Fetched>, Error>) + Send + 'static,
    ) {
        self.readers.submit(&self.shared, slot, Box::new(done));
    }

    /// Returns the length of the page's record, or 0 if it needs none.
    pub fn write(&self, slot: Slot, page: &Page, scratch: &mut Scratch) -> Result<usize, Error> {
        self.shared
            .sampling
            .time(slot, 1, || self.shared.write(slot, page, scratch))
    }

    /// The first half of a write, for any thread to do. It changes nothing, and makes a
    /// record even of a same-filled page.
    pub fn encode(&self, slot: Slot, page: &Page, scratch: &mut Scratch, out: &mut Encoded) {
        self.shared
            .sampling
            .time(slot, 0, || self.shared.encode(slot, page, scratch, out));
    }

    /// The second half, for what [`Self::encode`] has filled.
    pub fn write_encoded(&self, encoded: &Encoded) -> Result<usize, Error> {
        self.shared
            .sampling
            .time(encoded.slot, 1, || self.shared.write_encoded(encoded))
    }

    /// Changes part of a page, atomically. Returns as [`Self::write`] does.
    pub fn patch(
        &self,
        slot: Slot,
        patch: &Patch<'_>,
        scratch: &mut Scratch,
    ) -> Result<usize, Error> {
        self.shared.patch(slot, patch, scratch)
    }

    /// Frees the start of `slots`, in bounded time. Returns the first slot left.
    pub fn free_some(&self, slots: Range<u32>) -> u32 {
        self.shared.free_some(slots)
    }

    pub fn free(&self, mut slots: Range<u32>) {
        while !slots.is_empty() {
            slots.start = self.free_some(slots.clone());
        }
    }

    /// Calls `done` on another thread when a write is worth trying again, or with
    /// the reason why it must be refused.
    pub fn wait_for_room(&self, done: impl FnOnce(Result<(), Error>) + Send + 'static) {
        self.shared.waiters.wait(Box::new(done));
        self.shared.signals.ring_all();
    }

    /// As [`Tenancy::lost`], without a lock.
    pub fn is_lost(&self) -> bool {
        self.shared.header.is_lost()
    }

    pub fn tenancy(&self) -> Tenancy {
        self.shared.header.tenancy()
    }

    pub fn set_tenancy(&self, tenancy: Tenancy) -> io::Result<()> {
        self.shared.header.set_tenancy(tenancy)
    }

    /// Frees every page and forgets the owner. A new key makes what is still on the
    /// disk unreadable. Nothing may be written meanwhile.
    pub fn wipe(&self) -> io::Result<()> {
        self.free(0..self.slots());
        self.shared.index.erase_unused_words();
        self.shared.signals.wipes.add(1);
        let key = header::random()?;
        self.shared.header.set_key(key);
        if let Some(spill) = &self.shared.spill {
            spill.set_key(&key);
        }
        self.shared.signals.ring_all();
        self.set_tenancy(Tenancy::default())
    }

    /// Changes the cap on zones. A pool that is over it spills, and takes writes meanwhile.
    /// Nearing one that `is_soft` does not hurry the packer.
    pub fn set_pool_max(&self, max: ByteCount, is_soft: bool) {
        let pool = &self.shared.pool;
        pool.limit.is_soft.store(is_soft, Release);
        if pool
            .limit
            .set(max.max(MIN_TIER_SIZE).zones(), pool.in_use())
        {
            pool.changed.ring();
        }
    }

    pub fn set_retention(&self, retention: Retention) {
        self.shared.tuning.set_retention(retention);
        if retention.refill {
            self.shared.signals.spiller.ring();
        }
    }

    pub fn set_recompression(&self, recompression: Recompression) {
        self.shared.tuning.set_recompression(recompression);
    }

    /// Replaces `into` with the refaults since the last call.
    pub fn take_refaults(&self, into: &mut Refaults, stats: &Stats) {
        self.shared
            .sampling
            .take_refaults(into, stats.usage.stored_pages());
    }

    /// How many writes have been timed, and the nanoseconds that they took.
    pub fn timed_writes(&self) -> (u64, u64) {
        self.shared.sampling.timed_writes()
    }

    /// Times a read of the spill, and so waits for the disk. `None` if there is no spill.
    pub fn time_disk(&self) -> Option<Duration> {
        Some(self.shared.spill.as_ref()?.file.time_read())
    }

    /// Whether the last try to spill found the spill full, broken or stalled.
    pub fn spill_is_failing(&self) -> bool {
        self.shared.waiters.spill_is_failing()
    }

    pub fn activity(&self) -> &Activity {
        &self.shared.activity
    }

    pub fn stats(&self) -> Stats {
        let Shared {
            index,
            pool,
            spill,
            dictionaries,
            ..
        } = &*self.shared;
        let table = index.table();
        let generations = spill.as_ref().map_or(0, |spill| spill.allocated());
        Stats {
            usage: table.usage(),
            dictionaries: dictionaries.all().count(),
            zones: pool.allocator.taken(),
            pool_bytes: ByteCount(
                label::LABEL_SIZE as u64
                    + table.allocated()
                    + pool.allocated()
                    + dictionaries.allocated()
                    + generations,
            ),
            spill_is_failing: self.spill_is_failing(),
            pool_limit: ByteCount::of_zones(pool.limit.allowed()),
            spill_bytes: ByteCount::of_zones(
                spill.as_ref().map_or(0, |spill| spill.allocator.taken()),
            ),
        }
    }
}

impl Drop for Store {
    /// Waits for the background threads, and so for a disk write under way.
    fn drop(&mut self) {
        self.threads.stop();
    }
}
