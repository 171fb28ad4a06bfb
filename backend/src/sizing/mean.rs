//! Means in which the past fades.

use super::units::Seconds;

/// Moves `mean`, which covers about `memory`, towards a `value` that has held for `elapsed`.
pub fn follow(mean: &mut f64, value: f64, elapsed: Seconds, memory: Seconds) {
    *mean += (1.0 - (-elapsed.0 / memory.0).exp()) * (value - *mean);
}

/// Such a mean of some amount in a second.
#[derive(Clone, Copy, Default)]
pub struct Rate(pub f64);

impl Rate {
    pub fn follow(&mut self, amount: f64, elapsed: Seconds, memory: Seconds) {
        follow(&mut self.0, amount / elapsed.0, elapsed, memory);
    }
}
