//! Compressed memory for virtual machines, kept on the host.
//!
//! Imports point one way: `cli → control → device → store → codec`, with `sizing`
//! beneath them all. The supported
//! interfaces are the command line, the metrics and the guest protocol; this
//! library exists for the binary, its tests and its benchmarks.

pub mod cli;
pub mod codec;
pub mod control;
pub mod device;
pub mod metrics;
#[cfg(any(test, fuzzing))]
pub mod properties;
pub mod sizing;
pub mod store;
mod sys;
mod units;
