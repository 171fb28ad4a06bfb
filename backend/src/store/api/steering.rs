//! What the sizing policy sets, and the samples that it goes by.

use std::time::Duration;

use super::Store;
use crate::sizing::{Refaults, Retention};
use crate::store::options::Recompression;
use crate::store::stats::Stats;
use crate::store::units::{ByteCount, MIN_TIER_SIZE};

impl Store {
    /// Changes the cap on zones. A pool that is over it spills, and takes writes meanwhile.
    /// Nearing one that `is_soft` does not hurry the packer.
    pub fn set_pool_max(&self, max: ByteCount, is_soft: bool) {
        if self.pool.set_cap(max.max(MIN_TIER_SIZE).zones(), is_soft) {
            self.signals.stir();
        }
    }

    /// For this long, a full pool makes writes wait for a higher limit, and does not spill.
    pub(crate) fn defer_spilling(&self, time: Option<Duration>) {
        if self.tuning.defer_spilling(time) {
            self.signals.spiller.ring();
        }
    }

    /// Whether the guest would gain much from the RAM that packing and cleaning can free.
    pub(crate) fn set_ram_is_dear(&self, is_dear: bool) {
        if self.pool.limit.set_dear(is_dear) {
            self.signals.stir();
        }
    }

    pub fn set_retention(&self, retention: Retention) {
        self.tuning.set_retention(retention);
        if retention.refill {
            self.signals.spiller.ring();
        }
    }

    pub fn set_recompression(&self, recompression: Recompression) {
        self.tuning.set_recompression(recompression);
        self.signals.stir();
    }

    /// How long a page goes unread before it is packed deeply; `None` for never.
    pub fn deep_after(&self) -> Option<Duration> {
        self.tuning.deep_after()
    }

    pub fn set_deep_after(&self, after: Option<Duration>) {
        self.tuning.set_deep_after(after);
        self.signals.stir();
    }

    /// The share of the stored pages that have been read since they were written, from a sample.
    pub(crate) fn read_share(&self) -> f64 {
        self.sampling.read_share()
    }

    /// Replaces `into` with the refaults since the last call.
    pub fn take_refaults(&self, into: &mut Refaults, stats: &Stats) {
        self.sampling
            .take_refaults(into, stats.usage.stored_pages());
    }

    /// How many writes have been timed, and the nanoseconds that they took.
    pub fn timed_writes(&self) -> (u64, u64) {
        self.sampling.timed_writes()
    }

    /// Times a read of the spill, and so waits for the disk. `None` if there is no spill.
    pub fn time_disk(&self) -> Option<Duration> {
        Some(self.spill.as_ref()?.file.time_read())
    }

    /// Whether the last try to spill found the spill full, broken or stalled.
    pub fn spill_is_failing(&self) -> bool {
        self.waiters.spill_is_failing()
    }
}
