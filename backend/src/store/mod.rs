//! One VM's pages: a slot table, a pool of zones in RAM, and a spill on disk.
//!
//! Every change is a record written somewhere unused, then one atomic store to the
//! table. So the process may die at any instruction, and the next finds each slot
//! either as it was or as it was meant to be.
//!
//! No call here waits for the disk unless it says so. The store knows nothing of
//! virtio.
//!
//! Imports point one way: `vault → transfer → api → workers, access → spill → pack → pool →
//! table, lineage → format`. `api` owns the parts, and gives each path and worker those that it uses.
//!
//! # Lock order
//!
//! 1. The pool's reserve (`Pool::lock_reserve`). Only the cleaner and the packer take it,
//!    so it may be held across compression. Or else a scratch that the spill's readers share,
//!    or the dictionaries' pins.
//! 2. One stripe of the slot table, never two.
//! 3. One of the rest: the pool's open zones, an allocator's free or emptied list, the
//!    fill words, a dictionary's cell, the spill's cipher, the sampling stack, the
//!    waiters, the readers' queue, the header, the tuning, the table's watchers, or a team of workers. No lock of the
//!    store is taken under any of these.
//!
//! A claim on a zone is not a lock: whoever finds a zone claimed passes it by. Callbacks
//! run with no lock held.

mod access;
mod activity;
mod allocator;
mod api;
mod check;
mod error;
mod format;
mod growth;
pub(crate) mod lineage;
mod options;
mod pack;
mod pool;
mod recovery;
mod sampling;
mod spill;
mod stats;
mod table;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
pub(crate) mod transfer;
mod tuning;
mod units;
pub(crate) mod vault;
mod workers;

pub use self::access::fetched::Fetched;
pub use self::access::scratch::{Encoded, Scratch};
pub use self::access::write::Patch;
pub use self::activity::{Activity, Counter, DeepActivity};
pub use self::api::Store;
pub use self::check::{Findings, check};
pub(crate) use self::check::{ram_bytes, unserved_bytes};
pub use self::error::{Error, OpenError};
pub use self::format::entry::Tier;
pub use self::format::header::{Owner, Tenancy};
pub(crate) use self::format::label::VERSION as FORMAT_VERSION;
pub use self::format::record::footprint;
pub(crate) use self::format::state_dir::{CACHE_FOLDER, delete};
pub use self::options::{Options, Recompression, SpillOptions};
pub use self::stats::Stats;
pub use self::table::usage::{Level, Usage};
#[cfg(any(test, fuzzing))]
pub use self::tests::properties;
pub use self::units::{ByteCount, MAX_CAPACITY, MAX_TIER_SIZE, MIN_TIER_SIZE, Slot, ZONE_SIZE};
