//! What is measured. Each file prints one or more sections of the report.

pub mod builds;
pub mod codecs;
pub mod crashes;
pub mod density;
pub mod driver;
pub mod fleet;
pub mod idle;
pub mod large_guest;
pub mod levels;
pub mod memory;
pub mod migration;
pub mod overtaking;
pub mod sizing;
pub mod speed;
pub mod strain;
