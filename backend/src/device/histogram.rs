//! Counting values by their size, with no lock and no allocation.

use crate::store::Counter;

const MAX_BOUNDS: usize = 16;

pub struct Histogram {
    pub bounds: &'static [u64],
    /// Not cumulative. The one after the bounds counts what is over them all.
    pub buckets: [Counter; MAX_BOUNDS + 1],
    pub sum: Counter,
}

impl Histogram {
    pub(super) fn new<const BOUNDS: usize>(bounds: &'static [u64; BOUNDS]) -> Self {
        const { assert!(BOUNDS <= MAX_BOUNDS) };
        Self {
            bounds,
            buckets: Default::default(),
            sum: Counter::default(),
        }
    }

    pub fn observe(&self, value: u64) {
        self.buckets[self.bounds.partition_point(|&bound| bound < value)].add(1);
        self.sum.add(value);
    }

    /// The bound that this share of the values is within; the last, if it is within none.
    pub fn quantile(&self, share: f64) -> Option<u64> {
        let (wanted, mut seen) = (self.count() as f64 * share, 0);
        let reaches = |(_, bucket): &(&u64, &Counter)| {
            seen += bucket.get();
            seen as f64 >= wanted
        };
        let found = self
            .bounds
            .iter()
            .zip(&self.buckets)
            .find(reaches)
            .map(|(bound, _)| bound);
        found
            .or(self.bounds.last())
            .copied()
            .filter(|_| wanted > 0.0)
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(Counter::get).sum()
    }
}
