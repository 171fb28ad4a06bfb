//! What the store notes for the sizing policy: refaults, and the time that writes take.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::activity::Counter;
use super::units::Slot;
use crate::sizing::{Refaults, Sampler, Stack};
use crate::sys::sync::Mutex;

/// Writes are timed for one slot in this many.
const TIMED_EVERY: u32 = 16;

pub struct Sampling {
    stack: Mutex<Stack>,
    /// A copy of the stack's sampler, so that most touches take no lock.
    seed: u64,
    level: AtomicU32,
    timed_writes: Counter,
    write_nanos: Counter,
}

impl Sampling {
    pub fn new(seed: u64) -> Self {
        Self {
            stack: Mutex::new(Stack::new(seed)),
            seed,
            level: AtomicU32::new(0),
            timed_writes: Counter::default(),
            write_nanos: Counter::default(),
        }
    }

    /// Shows a touch to the stack, if the slot is in its sample.
    pub fn note(&self, slot: Slot, touch: fn(&mut Stack, u32)) {
        let level = self.level.load(Relaxed);
        if (Sampler {
            seed: self.seed,
            level,
        })
        .picks(slot.0)
        {
            let mut stack = self.stack.lock();
            touch(&mut stack, slot.0);
            if stack.sampler().level != level {
                self.level.store(stack.sampler().level, Relaxed);
            }
        }
    }

    /// Runs a part of a write, and may time it. `writes` is 1 for the last part.
    pub fn time<T>(&self, slot: Slot, writes: u64, work: impl FnOnce() -> T) -> T {
        let began = slot.0.is_multiple_of(TIMED_EVERY).then(Instant::now);
        let outcome = work();
        if let Some(began) = began {
            self.write_nanos.add(began.elapsed().as_nanos() as u64);
            self.timed_writes.add(writes);
        }
        outcome
    }

    /// How many writes have been timed, and the nanoseconds that they took.
    pub fn timed_writes(&self) -> (u64, u64) {
        (self.timed_writes.get(), self.write_nanos.get())
    }

    pub fn read_share(&self) -> f64 {
        self.stack.lock().read_share()
    }

    /// Replaces `into` with the refaults since the last call.
    pub fn take_refaults(&self, into: &mut Refaults, stored_pages: u64) {
        into.clear();
        let mut stack = self.stack.lock();
        std::mem::swap(&mut stack.refaults, into);
        stack.fit(stored_pages);
        self.level.store(stack.sampler().level, Relaxed);
    }
}
