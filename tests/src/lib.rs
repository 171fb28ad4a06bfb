//! What the black-box tests, the demo and the benchmarks share.

pub mod client;
pub mod daemon;
pub mod metrics;
pub mod pages;
pub mod wait;
