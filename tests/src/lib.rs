//! What the black-box tests, the demo and the benchmarks share.

pub mod daemon;
pub mod metrics;
pub mod wait;
