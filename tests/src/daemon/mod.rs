//! The daemon under test: its process, its metrics, its config file and a faulty disk beneath it.

pub mod estimate;
pub mod faulty_disk;
pub mod fleet;
pub mod metrics;
mod process;

pub use process::{Daemon, allocated};
