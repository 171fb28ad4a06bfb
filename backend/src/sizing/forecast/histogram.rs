//! Counts by distance, in buckets of about 3% of the distance.

use serde::{Deserialize, Serialize};

/// Buckets in each doubling.
const STEPS: u64 = 32;
/// Enough for the largest guest and the largest device together.
const BUCKETS: usize = 30 * STEPS as usize;

/// It is written down as its [`Histogram::counts`].
#[derive(Clone, Deserialize, Serialize)]
#[serde(from = "Vec<(f64, f64)>", into = "Vec<(f64, f64)>")]
pub struct Histogram(Box<[f32; BUCKETS]>);

impl Default for Histogram {
    fn default() -> Self {
        Self(Box::new([0.0; BUCKETS]))
    }
}

impl From<Vec<(f64, f64)>> for Histogram {
    fn from(counts: Vec<(f64, f64)>) -> Self {
        let mut histogram = Self::default();
        for (distance, count) in counts {
            histogram.add(distance, count);
        }
        histogram
    }
}

impl From<Histogram> for Vec<(f64, f64)> {
    fn from(histogram: Histogram) -> Self {
        histogram.counts().collect()
    }
}

fn bucket(distance: f64) -> usize {
    let distance = distance as u64;
    let shift = (distance | STEPS).ilog2() - STEPS.ilog2();
    ((u64::from(shift) * STEPS + (distance >> shift)) as usize).min(BUCKETS - 1)
}

fn start(bucket: usize) -> f64 {
    let shift = (bucket as u64 / STEPS).saturating_sub(1);
    ((bucket as u64 - shift * STEPS) << shift) as f64
}

impl Histogram {
    pub fn add(&mut self, distance: f64, count: f64) {
        self.0[bucket(distance)] += count as f32;
    }

    pub fn clear(&mut self) {
        self.0.fill(0.0);
    }

    /// The middle and the count of each bucket that has any.
    pub fn counts(&self) -> impl Iterator<Item = (f64, f64)> {
        (self.0.iter().enumerate())
            .filter(|(_, count)| **count > 0.0)
            .map(|(index, &count)| ((start(index) + start(index + 1)) / 2.0, count.into()))
    }

    /// Multiplies the counts under `distance` by `below`, and the others by `above`.
    pub fn fade(&mut self, distance: f64, below: f64, above: f64) {
        let edge = bucket(distance);
        for (index, count) in self.0.iter_mut().enumerate() {
            let faded = *count * if index < edge { below } else { above } as f32;
            // Subnormal numbers are slow.
            *count = if faded < 1e-6 { 0.0 } else { faded };
        }
    }

    pub fn tail(&self) -> Tail {
        let mut sums = vec![0.0; BUCKETS + 1];
        for index in (0..BUCKETS).rev() {
            sums[index] = sums[index + 1] + f64::from(self.0[index]);
        }
        Tail(sums)
    }
}

/// For each bucket, the count in it and in all later ones.
pub struct Tail(Vec<f64>);

impl Tail {
    /// The count at `distance` and over.
    pub fn above(&self, distance: f64) -> f64 {
        let index = bucket(distance);
        let within = (distance - start(index)) / (start(index + 1) - start(index));
        self.0[index] - (self.0[index] - self.0[index + 1]) * within.clamp(0.0, 1.0)
    }

    /// The distance that at most `count` lie above.
    pub fn leaving(&self, count: f64) -> f64 {
        start(self.0.partition_point(|&sum| sum > count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_distance_lies_in_its_bucket() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let distance = (rng.u64(..1 << 33) >> rng.u32(..33)) as f64;
            let index = bucket(distance);
            assert!((start(index)..start(index + 1)).contains(&distance));
            assert!(start(index + 1) - start(index) <= (distance / 32.0).max(1.0));
        }
    }
}
