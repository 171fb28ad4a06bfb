//! Compressed memory for virtual machines, kept on the host.
//!
//! Imports point one way: `cli → metrics → control → device → peer, cache → store → codec`, with
//! `sizing`, `sys` and `units` beneath them. `checks/tests/layout.rs` holds that order.
//!
//! Operators depend on the command line, the metrics and the guest protocol. This library
//! serves the binary, its tests and its benchmarks, and `scripts/check-release` holds
//! its public items to what was released.

mod cache;
pub mod cli;
pub mod codec;
pub mod control;
pub mod device;
pub mod metrics;
mod peer;
#[cfg(any(test, fuzzing))]
pub mod properties;
pub mod sizing;
pub mod store;
mod sys;
mod units;

pub use sys::files::allow_all_descriptors;
