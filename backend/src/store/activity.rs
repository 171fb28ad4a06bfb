//! What the store has done.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A number that only grows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Background work since the process started.
#[derive(Debug, Default)]
pub struct Activity {
    pub cleaned_zones: Counter,
    pub cleaned_segments: Counter,
    pub packed_pages: Counter,
    pub trained_dictionaries: Counter,
    pub spill_written_bytes: Counter,
    pub spill_reads: Counter,
    pub spill_read_bytes: Counter,
    pub spill_errors: Counter,
    pub promoted_pages: Counter,
    pub refilled_pages: Counter,
}

impl Activity {
    pub(super) fn read_spill(&self, bytes: usize) {
        self.spill_reads.add(1);
        self.spill_read_bytes.add(bytes as u64);
    }
}

/// The same for the deep level. [`Activity`] was released, and cannot gain fields.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct DeepActivity {
    /// Pages that the packer has been through.
    pub packed_pages: Counter,
    /// Pages that moved back up because they were read.
    pub raised_pages: Counter,
}
