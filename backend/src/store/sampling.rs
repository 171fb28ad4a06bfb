//! What the store notes for the sizing policy, and what it is told in return.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Instant;

use super::activity::Counter;
use super::units::Slot;
use crate::sizing::{Refaults, Retention, Sampler, Stack};
use crate::sys::sync::Mutex;

/// Writes are timed for one slot in this many.
const TIMED_EVERY: u32 = 16;
const WHOLE: u32 = 1 << 16;

/// Says yes for a share of the times that it is asked, evenly spaced.
pub struct Fraction {
    share: AtomicU32,
    sum: AtomicU32,
}

impl Fraction {
    fn new() -> Self {
        Self {
            share: AtomicU32::new(0),
            sum: AtomicU32::new(0),
        }
    }

    fn set(&self, share: f64) {
        self.share
            .store((share.min(1.0) * f64::from(WHOLE)) as u32, Relaxed);
    }

    pub fn draw(&self) -> bool {
        let share = self.share.load(Relaxed);
        self.sum.fetch_add(share, Relaxed) % WHOLE + share >= WHOLE
    }
}

pub struct Sampling {
    /// No other lock is taken while this is held.
    stack: Mutex<Stack>,
    /// A copy of the stack's sampler, so that most touches take no lock.
    seed: u64,
    level: AtomicU32,
    pub timed_writes: Counter,
    pub write_nanos: Counter,
    /// As in [`Retention`].
    pub turnover: Fraction,
    pub promotion: Fraction,
    pub refill: AtomicBool,
}

impl Sampling {
    pub fn new(seed: u64) -> Self {
        let sampling = Self {
            stack: Mutex::new(Stack::new(seed)),
            seed,
            level: AtomicU32::new(0),
            timed_writes: Counter::default(),
            write_nanos: Counter::default(),
            turnover: Fraction::new(),
            promotion: Fraction::new(),
            refill: AtomicBool::new(false),
        };
        sampling.retain(Retention::default());
        sampling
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

    /// Replaces `into` with the refaults since the last call.
    pub fn take_refaults(&self, into: &mut Refaults, stored_pages: u64) {
        into.clear();
        let mut stack = self.stack.lock();
        std::mem::swap(&mut stack.refaults, into);
        stack.fit(stored_pages);
        self.level.store(stack.sampler().level, Relaxed);
    }

    pub fn retain(&self, retention: Retention) {
        self.turnover.set(retention.turnover);
        self.promotion.set(retention.promotion);
        self.refill.store(retention.refill, Relaxed);
    }
}
