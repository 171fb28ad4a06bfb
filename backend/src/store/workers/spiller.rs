//! The worker that writes the spill: it moves records out of the pool ahead of need,
//! joins segments that are mostly dead, and brings records back when the pool has room
//! to spare.

use std::sync::Arc;
use std::time::Duration;

use super::signals::Signals;
use super::worker::{Next, Worker};
use crate::store::error::Error;
use crate::store::pool::waiters::Waiters;
use crate::store::pool::watermarks::spill_mark;
use crate::store::pool::zones::Pool;
use crate::store::spill::mover::{Order, SpillMover};
use crate::store::tuning::Tuning;
use crate::store::units::ZONE_SIZE;
use crate::sys::sync::Bell;

const TICK: Duration = Duration::from_secs(1);

pub struct Spiller {
    pool: Arc<Pool>,
    waiters: Arc<Waiters>,
    signals: Arc<Signals>,
    tuning: Arc<Tuning>,
    mover: SpillMover,
    /// Between falling under the spill mark and reaching twice that.
    spilling: bool,
}

impl Spiller {
    pub fn new(
        pool: Arc<Pool>,
        waiters: Arc<Waiters>,
        signals: Arc<Signals>,
        tuning: Arc<Tuning>,
        mover: SpillMover,
    ) -> Self {
        Self {
            pool,
            waiters,
            signals,
            tuning,
            mover,
            spilling: false,
        }
    }

    /// Returns whether there may be more to do.
    fn move_next(&mut self) -> Result<bool, Error> {
        let (pool, mover) = (&*self.pool, &mut self.mover);
        mover.space.free_emptied();
        let mark = spill_mark(pool.limit.goal());
        // The smallest pools cannot spare twice the mark.
        let stop_at = (2 * mark).min(pool.limit.goal() / 4).max(mark);
        self.spilling = pool.room_under_cap() < if self.spilling { stop_at } else { mark }
            && (pool.limit.is_frozen() || self.tuning.spill_deferral().is_none());
        if !self.spilling {
            mover.forget_queues();
        }

        // Disk is cheap, so half may be dead, unless the spill is full.
        let full = mover.space.is_at_cap();
        let tight = self.spilling && (full || mover.space.disk_is_full());
        let cleaned = mover.clean(if tight { ZONE_SIZE / 16 } else { ZONE_SIZE / 2 });
        if self.spilling && !full && !(tight && cleaned == Ok(true)) {
            let order = if self.tuning.draw_turnover() {
                Order::Oldest
            } else {
                Order::Newest
            };
            let outcome = mover.spill(order);
            // A disk that has just turned out full is cleaned before any write is refused.
            return if mover.space.disk_is_full() && !tight {
                Ok(true)
            } else {
                outcome
            };
        }
        if cleaned? {
            return Ok(true);
        }
        // Stopping two zones short of the spiller's own mark, it undoes none of that work.
        if self.tuning.refills() && pool.room_under_cap() > 2 * mark + 2 && mover.refill() {
            return Ok(true);
        }
        if mover.space.since_last_write() >= TICK {
            mover.release_memory();
            mover.space.shrink();
        }
        if self.spilling {
            Err(Error::SpillFull)
        } else {
            Ok(false)
        }
    }
}

impl Worker for Spiller {
    fn step(&mut self) -> Next {
        match Arc::clone(&self.waiters).track_spilling(|| self.move_next()) {
            Ok(true) => {
                self.signals.stir();
                return Next::Continue;
            }
            Ok(false) if self.signals.is_asleep() && !self.pool.is_under_spill_mark() => {
                return Next::Sleep;
            }
            // The cleaner decides what this means for the writes that wait.
            Err(_) if self.waiters.waiting().is_some() => self.signals.cleaner.ring(),
            _ => {}
        }
        Next::Wait(self.tuning.spill_deferral().unwrap_or(TICK))
    }

    fn bell(&self) -> &Bell {
        &self.signals.spiller
    }
}
