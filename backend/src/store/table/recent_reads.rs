//! Which slots the guest has read lately. It is a hint, and is not stored.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::bitmap::Bitmap;
use super::slots::Table;
use crate::store::units::Slot;
use crate::sys::heap::lazy_array;

/// The slots read in one period.
struct Period {
    slots: Box<[AtomicU64]>,
    has_any: AtomicBool,
}

/// A read is remembered for the rest of its period, and through the next.
pub struct RecentReads {
    periods: [Period; 2],
    current: AtomicUsize,
    inserted: AtomicU64,
}

impl RecentReads {
    pub fn new(slots: u32) -> io::Result<Self> {
        let period = || -> io::Result<Period> {
            Ok(Period {
                slots: lazy_array((slots as usize).div_ceil(64))?,
                has_any: AtomicBool::new(false),
            })
        };
        Ok(Self {
            periods: [period()?, period()?],
            current: AtomicUsize::new(0),
            inserted: AtomicU64::new(0),
        })
    }

    pub fn insert(&self, slot: Slot) {
        let period = &self.periods[self.current.load(Relaxed)];
        // Only looking leaves the cache lines shared among the queue threads.
        if !Bitmap(&period.slots).contains(slot.0 as usize) {
            Bitmap(&period.slots).insert(slot.0 as usize);
            self.inserted.fetch_add(1, Relaxed);
        }
        if !period.has_any.load(Relaxed) {
            period.has_any.store(true, Relaxed);
        }
    }

    /// Counts each slot once for each period in which it was read.
    pub fn inserted(&self) -> u64 {
        self.inserted.load(Relaxed)
    }

    pub fn contains(&self, slot: Slot) -> bool {
        (self.periods.iter()).any(|period| Bitmap(&period.slots).contains(slot.0 as usize))
    }

    pub fn is_empty(&self) -> bool {
        !self
            .periods
            .iter()
            .any(|period| period.has_any.load(Relaxed))
    }

    /// For one thread at a time. It visits only the parts of `table` that hold pages, so a
    /// slot that was freed may be remembered for longer.
    pub fn start_period(&self, table: &Table) {
        let next = 1 - self.current.load(Relaxed);
        let period = &self.periods[next];
        let mut start = 0;
        period.has_any.store(false, Relaxed);
        while let Some(run) = table.next_run(start..table.slots()) {
            let words = &period.slots[run.start as usize / 64..(run.end as usize).div_ceil(64)];
            // A store would make the array take RAM where nothing was read.
            let marked = words.iter().filter(|word| word.load(Relaxed) != 0);
            marked.for_each(|word| word.store(0, Relaxed));
            start = run.end;
        }
        self.current.store(next, Relaxed);
    }
}
