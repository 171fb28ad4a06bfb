//! How soon a guest reads the same blocks again.

use serde::{Deserialize, Serialize};

/// Some reads, by their *interval*: the number of reads since the last one of the same block.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Reuses {
    /// For each power of two, how many intervals reach it and not the next, and their sum.
    pub(in crate::sizing) known: [(f64, f64); u32::BITS as usize],
    /// Of blocks that the host does not remember.
    pub(in crate::sizing) unknown: f64,
}

impl Reuses {
    pub(crate) fn note(&mut self, interval: Option<u32>, reads: u32) {
        let reads = f64::from(reads);
        let Some(interval) = interval else {
            self.unknown += reads;
            return;
        };
        let (count, sum) = &mut self.known[interval.max(1).ilog2() as usize];
        (*count, *sum) = (*count + reads, *sum + reads * f64::from(interval));
    }

    pub(crate) fn count(&self) -> f64 {
        self.unknown + self.known.iter().map(|bucket| bucket.0).sum::<f64>()
    }

    /// Sizes of cache in blocks, each with the reads that it would serve.
    ///
    /// Keeping each block for T reads serves those with an interval up to T, and takes as many
    /// blocks as the mean of the intervals, each cut off at T.
    pub(in crate::sizing) fn curve(&self) -> Vec<(f64, f64)> {
        let all = self.count();
        let (mut longer, mut served, mut sums) = (all - self.unknown, 0.0, 0.0);
        let buckets = self.known.iter().filter(|bucket| bucket.0 > all * 1e-4);
        let point = |&(count, sum): &(f64, f64)| {
            (longer, served, sums) = (longer - count, served + count, sums + sum);
            (
                ((sums + longer * sum / count) / (all - self.unknown)).max(1.0),
                served,
            )
        };
        buckets.map(point).collect()
    }
}
