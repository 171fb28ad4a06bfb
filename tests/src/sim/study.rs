//! The policy against its rivals, over a range of memory sizes.

use super::machine::{Outcome, Policy, run};
use super::trace::Trace;

/// Seconds for a read: the paper's disk, and an SSD.
pub const SLOW_DISK: f64 = 5e-3;
pub const FAST_DISK: f64 = 100e-6;
/// The fixed splits that hindsight chooses from: up to half of RAM, as in the paper.
const FIXED_STEPS: u32 = 16;
/// How many times slower the paper's 168 MHz SPARC computes than the traces do.
const PAPER_SLOWNESS: f64 = 4000.0 / 168.0;

/// One trace at one size, over one disk.
pub struct Point {
    /// RAM, as a share of the footprint.
    pub memory: f64,
    pub uncompressed: Outcome,
    pub adaptive: Outcome,
    /// The best fixed split in hindsight: the pool's share, and its cost.
    pub best_share: f64,
    pub best_seconds: f64,
}

impl Point {
    pub fn new(trace: &Trace, memory: f64, disk: f64) -> Self {
        let run = |policy| run(trace, (trace.pages as f64 * memory) as usize, disk, policy);
        let uncompressed = run(Policy::Uncompressed);
        let shares = (0..=FIXED_STEPS).map(|step| f64::from(step) / f64::from(2 * FIXED_STEPS));
        let (best_share, best_seconds) = shares
            .map(|share| (share, run(Policy::Fixed(share)).seconds))
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .expect("there are splits");
        Self {
            memory,
            uncompressed,
            adaptive: run(Policy::Adaptive),
            best_share,
            best_seconds,
        }
    }

    pub fn against_best(&self) -> f64 {
        self.adaptive.seconds / self.best_seconds
    }

    pub fn against_uncompressed(&self) -> f64 {
        self.adaptive.seconds / self.uncompressed.seconds
    }
}

/// The paper's "interesting" sizes, as shares of the footprint: from where its machine,
/// without compression, would spend 90% of its time paging, to where it would spend 10%.
pub fn interesting(trace: &Trace, count: u32) -> Vec<f64> {
    let computing = trace.compute_seconds() * PAPER_SLOWNESS;
    let sizes: Vec<usize> = (1..=trace.pages).collect();
    let [least, most] = [9.0, 1.0 / 9.0].map(|times| {
        let pages = |&frames: &usize| {
            run(trace, frames, SLOW_DISK, Policy::Uncompressed).seconds > computing * times
        };
        sizes.partition_point(pages) as f64 / trace.pages as f64
    });
    let step = (most - least) / f64::from(count - 1);
    (0..count)
        .map(|index| least + step * f64::from(index))
        .collect()
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values: Vec<_> = values.into_iter().collect();
    values.iter().sum::<f64>() / values.len() as f64
}
