//! What the guest has asked of the device.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pagepress_protocol::MAX_QUEUES;

use super::error::Refusal;
use super::histogram::Histogram;
use crate::store::{Counter, Tier};

/// Nanoseconds: from a same-filled page to a disk that seeks.
const FAULT_BOUNDS: [u64; 16] = [
    1_000,
    2_000,
    4_000,
    8_000,
    16_000,
    32_000,
    64_000,
    125_000,
    250_000,
    500_000,
    1_000_000,
    2_500_000,
    10_000_000,
    50_000_000,
    250_000_000,
    1_000_000_000,
];
/// Bytes: the first is for same-filled pages; those past the last are stored raw.
const SIZE_BOUNDS: [u64; 12] = [
    0, 64, 128, 256, 512, 768, 1024, 1536, 2048, 2560, 3072, 4096,
];

/// One worker's counts, on cache lines of their own. They outlast its connection.
#[repr(align(64))]
pub struct Traffic {
    /// By [`Tier`].
    pub fault_nanos: [Histogram; Tier::ALL.len()],
    pub record_sizes: Histogram,
    /// Written pages that a queue thread's second thread compressed.
    pub assisted: Counter,
    pub requests: [Counter; MAX_QUEUES],
    /// By [`Refusal::index`].
    pub refused: [Counter; Refusal::REASONS.len()],
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            fault_nanos: Tier::ALL.map(|_| Histogram::new(&FAULT_BOUNDS)),
            record_sizes: Histogram::new(&SIZE_BOUNDS),
            assisted: Counter::default(),
            requests: std::array::from_fn(|_| Counter::default()),
            refused: Default::default(),
        }
    }
}

impl Traffic {
    /// The faults of all `workers` on these tiers.
    pub fn fault_times(workers: &[Arc<Self>], tiers: &[Tier]) -> Histogram {
        let all = Histogram::new(&FAULT_BOUNDS);
        for part in workers
            .iter()
            .flat_map(|worker| tiers.iter().map(|&tier| &worker.fault_nanos[tier as usize]))
        {
            all.buckets
                .iter()
                .zip(&part.buckets)
                .for_each(|(sum, bucket)| sum.add(bucket.get()));
            all.sum.add(part.sum.get());
        }
        all
    }

    /// Writes refused because there was nowhere to put them.
    pub fn refused_for_room(&self) -> u64 {
        use crate::store::Error::{PoolFull, SpillFailed, SpillFull, SpillStalled, StateFull};
        let causes = [SpillFailed, SpillStalled, SpillFull, PoolFull, StateFull];
        causes
            .map(|cause| self.refused[Refusal::Store(cause).index()].get())
            .iter()
            .sum()
    }

    pub fn fault(&self, tier: Tier, began: Instant) {
        self.fault_took(tier, began.elapsed());
    }

    pub(crate) fn fault_took(&self, tier: Tier, time: Duration) {
        self.fault_nanos[tier as usize].observe(time.as_nanos() as u64);
    }
}
