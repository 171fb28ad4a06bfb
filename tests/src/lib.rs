//! What the black-box tests, the demo and the benchmarks share.
//!
//! The harness, with each folder using only those before it: [`host`], [`client`], [`daemon`],
//! [`verify`] and [`guest`]. Built on it are the [`demo`], the [`capture`] of real programs' pages,
//! and [`sim`], the simulator of the sizing policy.

pub mod capture;
pub mod client;
pub mod daemon;
pub mod demo;
pub mod guest;
pub mod host;
pub mod sim;
pub mod verify;
