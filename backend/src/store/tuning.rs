//! What background work is told while the store runs, by the operator and by the
//! sizing policy.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use super::options::{DEFAULT_DEEP_AFTER, Recompression};
use crate::sizing::Retention;
use crate::sys::sync::Mutex;

/// A share of 1, in the fixed point of a [`Fraction`].
const WHOLE: u32 = 1 << 16;

/// Says yes for a share of the times that it is asked, evenly spaced.
#[derive(Default)]
struct Fraction {
    share: AtomicU32,
    sum: AtomicU32,
}

impl Fraction {
    fn set(&self, share: f64) {
        self.share
            .store((share.min(1.0) * f64::from(WHOLE)) as u32, Relaxed);
    }

    fn draw(&self) -> bool {
        let share = self.share.load(Relaxed);
        self.sum.fetch_add(share, Relaxed) % WHOLE + share >= WHOLE
    }
}

pub struct Tuning {
    recompression: Mutex<Recompression>,
    deep_after: Mutex<Option<Duration>>,
    // As in `Retention`.
    turnover: Fraction,
    promotion: Fraction,
    refill: AtomicBool,
    spill_deferred_until: Mutex<Option<Instant>>,
}

impl Tuning {
    pub fn new(recompression: Recompression) -> Self {
        let tuning = Self {
            recompression: Mutex::new(recompression),
            deep_after: Mutex::new(Some(DEFAULT_DEEP_AFTER)),
            turnover: Fraction::default(),
            promotion: Fraction::default(),
            refill: AtomicBool::default(),
            spill_deferred_until: Mutex::default(),
        };
        tuning.set_retention(Retention::default());
        tuning
    }

    pub fn recompression(&self) -> Recompression {
        *self.recompression.lock()
    }

    pub fn set_recompression(&self, recompression: Recompression) {
        *self.recompression.lock() = recompression;
    }

    pub fn deep_after(&self) -> Option<Duration> {
        *self.deep_after.lock()
    }

    pub fn set_deep_after(&self, after: Option<Duration>) {
        *self.deep_after.lock() = after;
    }

    pub fn set_retention(&self, retention: Retention) {
        self.turnover.set(retention.turnover);
        self.promotion.set(retention.promotion);
        self.refill.store(retention.refill, Relaxed);
    }

    /// Returns whether that ends a deferral early.
    pub fn defer_spilling(&self, time: Option<Duration>) -> bool {
        let until = time.map(|time| Instant::now() + time);
        let before = std::mem::replace(&mut *self.spill_deferred_until.lock(), until);
        before.is_some() && until.is_none()
    }

    /// How much longer a full pool waits for a higher limit, and does not spill.
    pub fn spill_deferral(&self) -> Option<Duration> {
        (*self.spill_deferred_until.lock())?.checked_duration_since(Instant::now())
    }

    /// Whether the next segment is filled from the oldest zones, and not the newest.
    /// Each call counts as a draw.
    pub fn draw_turnover(&self) -> bool {
        self.turnover.draw()
    }

    /// Whether a page just read from the spill goes back to the pool. Each call counts
    /// as a draw.
    pub fn draw_promotion(&self) -> bool {
        self.promotion.draw()
    }

    /// Whether spare room in the pool is filled from the spill.
    pub fn refills(&self) -> bool {
        self.refill.load(Relaxed)
    }
}
