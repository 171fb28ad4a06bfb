//! The daemon under test: its process, its metrics, its config file and a faulty disk beneath it.

pub mod estimate;
pub mod faulty_disk;
pub mod fleet;
pub mod metrics;
pub mod pair;
mod process;
pub mod relay;

pub use process::{Daemon, allocated};
